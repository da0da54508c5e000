"""What a model can use. Each engine lists the features that it takes, and refuses all others."""

import math
from collections.abc import Callable, Collection, Iterable
from enum import StrEnum
from typing import TYPE_CHECKING

from qcore.network.station import Station

if TYPE_CHECKING:
    from qcore.network.graph import Graph


class Feature(StrEnum):
    """In the order in which a refusal looks for its reason."""

    SAMPLERS = "samplers"
    SLOTTED_TIME = "slotted time"
    CONTINUOUS_TIME = "continuous time"
    OPEN = "open"
    CLOSED = "closed"
    CAPACITIES = "capacities"
    SEVERAL_SERVERS = "several servers"
    INFINITE_SERVERS = "infinite servers"
    OVERFLOW = "overflow"
    BATCHES = "batches"
    BLOCKING = "blocking"


_OF_THE_WHOLE = {
    Feature.SLOTTED_TIME: "its time is slotted",
    Feature.CONTINUOUS_TIME: "its time is continuous",
    Feature.OPEN: "it is open",
    Feature.CLOSED: "it is closed",
}
Users = Callable[["Graph"], Iterable[int]]


def _where(test: Callable[[Station], object]) -> Users:
    return lambda graph: (i for i, station in enumerate(graph.stations) if test(station))


# The stations that use a feature, and what a refusal says of the first.
_OF_A_STATION: dict[Feature, tuple[Users, str]] = {
    Feature.SAMPLERS: (
        _where(lambda s: not all(process.can_be_analysed for process in s.processes)),
        "has a sampler function",
    ),
    Feature.CAPACITIES: (
        lambda graph: _where(graph.can_fill)(graph),
        "has a capacity of {0.capacity}",
    ),
    Feature.SEVERAL_SERVERS: (_where(lambda s: s.servers > 1), "has more than one server"),
    Feature.INFINITE_SERVERS: (
        _where(lambda s: s.servers == math.inf),
        "has infinitely many servers",
    ),
    Feature.OVERFLOW: (
        lambda graph: (i for i, links in enumerate(graph.overflow) if links),
        "has overflow routes",
    ),
    Feature.BATCHES: (
        _where(lambda s: s.arrivals is not None and s.arrivals.has_batches),
        "has batch arrivals",
    ),
    Feature.BLOCKING: (lambda graph: graph.blocking, "blocks its senders when it is full"),
}


def features_of(graph: "Graph") -> dict[Feature, str]:
    """The features that the model uses, each with a clause that says where."""
    time = Feature.SLOTTED_TIME if graph.slotted else Feature.CONTINUOUS_TIME
    kind = Feature.OPEN if graph.population is None else Feature.CLOSED
    used = {feature: _OF_THE_WHOLE[feature] for feature in (time, kind)}
    for feature, (users, clause) in _OF_A_STATION.items():
        if (first := next(iter(users(graph)), None)) is not None:
            station = graph.stations[first]
            used[feature] = f"station {station.name!r} {clause.format(station)}"
    return {feature: used[feature] for feature in Feature if feature in used}


def obstacles(graph: "Graph", taken: Collection[Feature]) -> list[str]:
    """A clause for each feature of the model that is not among those ``taken``."""
    return [clause for feature, clause in graph.features.items() if feature not in taken]
