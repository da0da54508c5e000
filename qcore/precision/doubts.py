"""How far a result is from a precision."""

from collections.abc import Mapping
from typing import Any

from qcore.network import Result
from qcore.network.results import StationResult
from qcore.simulation.estimates import UNGOVERNED, floors


def distances(part: Any, *others: Any) -> dict[str, float]:
    """For each measure of a station, or of the totals, how far the others differ from it."""
    values, found = part.to_dict(), {}
    least = floors(values["mean_response"])
    for key, value in values.items():
        if key not in UNGOVERNED:
            gap = max([abs(getattr(other, key) - value) for other in others])
            found[key] = gap and gap / (max(value, least.get(key, 0.0)) or gap)
    return found


def distance(part: Any, *others: Any) -> float:
    return max(distances(part, *others).values())


def station_doubts(result: Result) -> Mapping[str, float]:
    """The precision of each station; 1 if the method gives no intervals."""
    low, high = result.low, result.high
    if low is None or high is None:
        return dict.fromkeys(result.stations, 1.0)
    return {
        name: _with_classes(each, low.stations[name], high.stations[name])
        for name, each in result.stations.items()
    }


def _with_classes(*stations: StationResult) -> float:
    by_class = (distance(*(each.classes[c] for each in stations)) for c in stations[0].classes)
    return max([distance(*stations), *by_class])


def total_doubt(result: Result) -> float:
    """The precision of the network's measures, those by class included."""
    if result.low is None or result.high is None:
        return 1.0
    every = result, result.low, result.high
    by_class = (distance(*(each.classes[c] for each in every)) for c in result.classes)
    return max([distance(*(each.network for each in every)), *by_class])
