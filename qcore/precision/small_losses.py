"""Keeps the analysis's losses where they are too small for a simulation to count."""

import dataclasses
from collections.abc import Iterable
from typing import Any

from qcore.network import Result
from qcore.network.results import KnownErrors, Measures
from qcore.simulation.diagnosis import NO_LOSS_SEEN


def _losses(result: Result, name: str | None) -> list[float]:
    """The low end, the value and the high end at a station, or for the network."""
    ends: Any = result.low, result, result.high
    return [(x.network if name is None else x.stations[name]).loss_probability for x in ends]


def _is_better(solved: list[float], simulated: list[float]) -> bool:
    """Whether the run cannot tell the loss from 0, and the analysis lies within what it allows."""
    return simulated[0] == 0 and 0 < solved[2] <= simulated[2]


def _with_losses(measures: Any, losses: dict[str | None, float]) -> Measures:
    def taken(name: str | None, part: Any) -> Any:
        return dataclasses.replace(part, loss_probability=losses[name]) if name in losses else part

    stations = {name: taken(name, each) for name, each in measures.stations.items()}
    return Measures(stations, taken(None, measures.network), measures.classes)


def with_small_losses(
    run: Result, analysis: Result, names: Iterable[str | None]
) -> tuple[Result, list[str | None]]:
    """The run with such losses replaced, and their places. None stands for the network."""
    # With classes, a station's loss must stay the mean of theirs.
    if analysis.low is None or run.half_width is None or run.classes:
        return run, []
    solved = {name: _losses(analysis, name) for name in names}
    kept = {name: x for name, x in solved.items() if _is_better(x, _losses(run, name))}
    if not kept:
        return run, []
    low, values, high = (
        _with_losses(measures, {name: x[place] for name, x in kept.items()})
        for place, measures in enumerate((run.low, run, run.high))
    )
    widths = {name: (x[2] - x[0]) / 2 for name, x in kept.items()}
    unseen = any(
        name and _losses(run, name)[1] == 0 < _losses(run, name)[2] for name in solved.keys() - kept
    )
    result = dataclasses.replace(
        run,
        stations=values.stations,
        network=values.network,
        half_width=_with_losses(run.half_width, widths),
        error_model=KnownErrors((low, high)),
        warnings=tuple(note for note in run.warnings if unseen or NO_LOSS_SEEN not in note),
    )
    return result, list(kept)
