"""From the last visit to each station to the result of the network.

Numbers in brackets are the equations of docs/class-analysis.md.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from qcore._checks import Array
from qcore._kernels.records import records
from qcore._warnings import summarised
from qcore.analysis.classes.distributions import Detail, StationLaws
from qcore.analysis.classes.figures import Figures, Tally, journey_table, quotient
from qcore.analysis.classes.intervals import Intervals
from qcore.analysis.classes.layout import Layout
from qcore.analysis.classes.sources import Sources
from qcore.analysis.classes.station import Outcome, Visitor
from qcore.analysis.measures.end_to_end import APPROXIMATE, JourneyTimes, Trip
from qcore.analysis.measures.prospects import Prospects
from qcore.network.graph import Graph
from qcore.network.results import UNVISITED, Result, StationResult, absent_classes, own_loads

_JOBS, _VARIANCE = 4, 5


def _at_frequencies(rows: Array, grid: Array, frequencies: Array) -> Array:
    """Each row's value at its own frequency."""
    place = np.clip(np.log(grid[0] / frequencies) / np.log(grid[0] / grid[1]), 0, len(grid) - 1.001)
    below, every = place.astype(np.intp), np.arange(len(rows))
    return rows[every, below] + (place - below) * (rows[every, below + 1] - rows[every, below])


def _figures(tally: Tally, outcomes: Sequence[Outcome]) -> Figures:
    """Waits are cut, if they must be, to what the capacity holds."""
    layout = tally.layout
    columns = (np.concatenate([getattr(x, key) for x in outcomes]) for key in Figures._fields[:4])
    stretch = np.array([x.stretch for x in outcomes])[layout.station]
    figures = Figures(*columns, layout.moments[0] * stretch)  # type: ignore[call-arg]
    *_, held, waiting = tally.by_station(tally.sums(figures))
    room = np.maximum(np.minimum(tally.capacity - np.maximum(held, 0), waiting), 0)
    return figures._replace(wait=figures.wait * quotient(room, waiting)[layout.station])


def _add_variances(
    tally: Tally,
    figures: Figures,
    outcomes: Sequence[Outcome],
    grid: Array,
    tables: Sequence[Array],
) -> None:
    """(19)"""
    station, size = tally.layout.station, len(grid)
    own, excess = np.zeros((2, len(station), size))
    weights, chain = np.ones(len(station)), np.zeros((2, len(outcomes)))
    for i, outcome in enumerate(outcomes):
        if outcome.feed is not None:
            span = slice(*tally.layout.starts[i : i + 2].tolist())
            own[span], excess[span] = outcome.own, outcome.feed.excess
            weights[span] = outcome.feed.weights
        if outcome.solved is not None:
            chain[:, i] = (
                outcome.solved.visit.result.mean_jobs,
                outcome.solved.visit.result.var_jobs,
            )
    served, _, _, held, waiting = tally.sums(figures)
    # Two jobs that come together overlap for the shorter of their stays.
    stay, moments = figures.wait + figures.holding, tally.layout.moments
    overlap = 1 / (1 + np.sqrt(np.maximum(moments[1] / moments[0] ** 2 - 1, 0)))
    own, excess = (_at_frequencies(x, grid, 2 * overlap / stay) for x in (own, excess))
    pairs, queued = 2 * (held + waiting) * overlap, (chain[0] > 0)[station]
    share = quotient(served, np.bincount(station, weights * served)[station])
    mean = np.bincount(station, share * weights * excess)[station]
    extra = pairs * (own + queued * share * (mean - 2 * excess))
    stations, classes = tables[:2]
    jobs = stations[_JOBS]
    free = jobs + np.bincount(station, pairs * excess / weights, len(jobs))
    free = np.where(np.isinf(tally.servers), free, jobs * (1 - jobs))
    scaled = chain[1] * quotient(jobs * (1 + jobs), chain[0] * (1 + chain[0]))
    stations[_VARIANCE] = _possible(np.where(chain[0] > 0, scaled, free), jobs, tally.capacity)
    at = tally.pair_station
    part = quotient(classes[_JOBS], jobs[at])
    pooled = np.where(np.isinf(tally.servers) & (chain[0] == 0), jobs, stations[_VARIANCE])
    variance = part * (part * pooled[at] + (1 - part) * jobs[at]) + np.bincount(tally.pair, extra)
    variance = np.where(part > 1 - 1e-12, stations[_VARIANCE, at], variance)
    most = np.where((chain[0] == 0) & (tally.servers < np.inf), 1, tally.capacity)
    classes[_VARIANCE] = _possible(variance, classes[_JOBS], most[at])


def _possible(variance: Array, mean: Array, most: Array) -> Array:
    """Within what a whole number up to ``most`` can have."""
    least = mean % 1 * (1 - mean % 1)
    return np.maximum(np.minimum(variance, mean * (np.minimum(most, 1e100) - mean)), least)


class _Journeys:
    """What the end-to-end quantiles need, made when the first is asked for."""

    def __init__(self, tally: Tally, figures: Figures, laws: Sequence[StationLaws]) -> None:
        self.tally, self.figures, self.laws = tally, figures, laws

    @cached_property
    def ahead(self) -> Prospects:
        tally, layout = self.tally, self.tally.layout
        rows = tally.table(tally.sums(self.figures), layout.station).T.tolist()
        visits = []
        for k in layout.place.tolist():
            i = layout.station[k]
            detail = Detail(self.laws[i], [k - int(layout.starts[i])], rows[k][_JOBS], 0.0)
            visits.append(StationResult(*rows[k], detail))  # type: ignore[call-arg]
        return Prospects(tally.graph, visits, {}, {})

    @cached_property
    def entries(self) -> dict[int, list[tuple[int, float]]]:
        stages, entries = self.tally.graph.stages, dict[int, list[tuple[int, float]]]()
        for k in stages.sources:
            for c in (-1, stages.job_class[k]):
                entries.setdefault(c, []).append((k, stages.arrivals[k].rate))
        return entries


class _Journey:
    """The end-to-end time of one class, or for -1 of all."""

    __slots__ = ("job_class", "journeys", "mean", "times")
    caveats = (APPROXIMATE,)
    journeys: _Journeys
    job_class: int
    mean: float
    times: JourneyTimes | None

    def _times(self) -> JourneyTimes:
        if self.times is None:
            trip = Trip(self.journeys.entries.get(self.job_class, []))
            self.times = JourneyTimes(self.journeys.ahead, [trip], self.mean)
        return self.times

    def __reduce__(self) -> Any:
        return self._times().__reduce__()

    def response_quantile(self, p: float) -> float:
        return self._times().response_quantile(p)


def _details(
    tally: Tally, figures: Figures, tables: Sequence[Array], laws: Sequence[StationLaws]
) -> list[list[Any]]:
    """By station, by pair, and by class with the network last."""
    layout, starts, at = tally.layout, tally.pair_starts, tally.pair_station
    rows = zip(laws, *tables[0][[0, _JOBS, _VARIANCE]].tolist(), strict=True)
    wholes = [x.whole(*moments) if rate else UNVISITED.detail for x, rate, *moments in rows]
    members, sizes = tally.members - layout.starts[layout.station], np.diff(starts)
    singles = [(k,) for k in range(members.max() + 1)]
    stages: list[Sequence[int]] = [singles[k] for k in members[starts[:-1]].tolist()]
    for p in np.flatnonzero(sizes > 1).tolist():
        stages[p] = tuple(members[starts[p] : starts[p + 1]].tolist())
    jobs, variances = tables[1][_JOBS : _VARIANCE + 1].tolist()
    columns = {"laws": [laws[i] for i in at.tolist()], "stages": stages, "jobs": jobs}
    pairs: list[Any] = records(Detail, columns | {"variance": variances}, {"_made": None})
    for p in np.flatnonzero(sizes == np.diff(layout.starts)[at]).tolist():
        pairs[p] = wholes[at[p]]
    means = tables[2][-1].tolist()
    columns = {"job_class": [*range(len(means) - 1), -1], "mean": means}
    common = {"journeys": _Journeys(tally, figures, laws), "times": None}
    return [wholes, pairs, records(_Journey, columns, common)]


def _notes(graph: Graph, sources: Sources, outcomes: Sequence[Outcome]) -> list[str]:
    notes: list[str] = []
    for i, (name, outcome) in enumerate(zip(graph.names, outcomes, strict=True)):
        own = [
            *sources.notes.get(i, ()),
            *(outcome.solved.visit.warnings if outcome.solved else ()),
        ]
        own += () if outcome.entering.any() else ("no job reaches it",)
        notes += (f"station {name!r}: {note}" for note in own)
    return summarised(notes)


def assembled(
    graph: Graph,
    layout: Layout,
    sources: Sources,
    visitors: Sequence[Visitor],
    iterations: int,
    residual: float,
) -> Result:
    outcomes = [visitor.outcome for visitor in visitors]
    tally = Tally(graph, layout, sources.rates)
    figures = _figures(tally, outcomes)
    sums = tally.sums(figures)
    tables = (
        tally.table(tally.by_station(sums), slice(None)),
        tally.table(tally.by_pair(sums), tally.pair_station),
        journey_table(tally.journeys(figures)),
    )
    _add_variances(tally, figures, outcomes, visitors[0].grid, tables)
    laws = [StationLaws(x, layout, figures, sums[0]) for x in visitors]
    down = [
        station.failures.down_share(utilization) if station.failures else 0.0
        for station, utilization in zip(graph.stations, tables[0][3].tolist(), strict=True)
    ]
    found = tally.measures(tables, down, _details(tally, figures, tables, laws))
    return Result(
        found.stations,
        found.network,
        found.classes,
        method="multiscale",
        iterations=iterations,
        residual=residual,
        warnings=(*_notes(graph, sources, outcomes), *absent_classes(graph)),
        own_loads=own_loads(graph, found.stations.values(), found.network.loss_probability),
        error_model=Intervals(tally, figures, tables, visitors, sources, down),
    )
