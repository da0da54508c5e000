"""Measures as arrays with a column for each stage, and the results that they add up to."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from qcore._checks import Array
from qcore.analysis.classes.layout import Layout, accumulated
from qcore.network.graph import Graph
from qcore.network.results import (
    UNVISITED,
    ByClass,
    Measures,
    NetworkResult,
    StationResult,
)


class Figures(NamedTuple):
    """``entering`` is the rate from outside the station, and ``loss`` the share of that refused."""

    entering: Array
    loss: Array
    kept: Array
    wait: Array
    holding: Array
    """The time for which a visit has a server."""


def quotient(parts: Any, wholes: Any) -> Array:
    return np.divide(parts, wholes, out=np.zeros(parts.shape), where=wholes > 0)


class Tally:
    """A *pair* is a class at a station. Its stages are ``members[pair_starts[p]:…[p + 1]]``."""

    def __init__(self, graph: Graph, layout: Layout, rates: Array) -> None:
        self.graph, self.layout, self.rates = graph, layout, rates
        classes = max(len(graph.classes), 1)
        keys, self.pair = np.unique(
            layout.station * classes + layout.job_class, return_inverse=True
        )
        self.pair_station, self.pair_class = np.divmod(keys, classes)
        self.members = np.argsort(self.pair, kind="stable")
        self.pair_starts = np.searchsorted(self.pair[self.members], np.arange(len(keys) + 1))
        stations = graph.stations
        self.servers = np.array([x.servers for x in stations], dtype=float)
        self.capacity = np.array([x.capacity or math.inf for x in stations], dtype=float)

    def sums(self, figures: Figures) -> Array:
        """Rows of the rates served and refused, and of the jobs served, held and waiting."""
        layout = self.layout
        served = (figures.entering * figures.kept) @ layout.visits
        refused = figures.entering * figures.loss * layout.attempts
        times = layout.moments[0], figures.holding, figures.wait
        return np.array([served, refused, *(served * time for time in times)])

    def by_pair(self, sums: Array) -> Array:
        return np.array([np.bincount(self.pair, row) for row in sums])

    def by_station(self, sums: Array) -> Array:
        return np.array([np.bincount(self.layout.station, x, len(self.servers)) for x in sums])

    def table(self, sums: Array, station: Any) -> Array:
        """A row for each of ``MEASURES``. The variance is left at 0."""
        served, refused, busy, held, waiting = sums
        offered, jobs = served + refused, np.minimum(held + waiting, self.capacity[station])
        utilization = np.minimum(busy / self.servers[station], 1)
        times = quotient(waiting, served), quotient(held + waiting, served)
        return np.array(
            [offered, served, quotient(refused, offered), utilization, jobs, 0 * jobs, *times]
        )

    def journeys(self, figures: Figures) -> Array:
        """By class: the rates finished and lost, the jobs, and the jobs that will finish."""
        layout, kept, visits = self.layout, figures.kept, self.layout.visits
        step = sparse.csr_array(
            layout.onward * kept[:, None] + layout.spilling * figures.loss[:, None]
        )
        response, lost = figures.wait + figures.holding, layout.attempts * layout.dropped
        here = [kept * (visits @ layout.leaving), figures.loss * lost, kept * (visits @ response)]
        ahead = accumulated(step, np.column_stack(here))
        finishing = visits @ (layout.leaving + layout.moving @ ahead[:, 0])
        times = accumulated(step, kept * (visits @ (response * finishing)))
        entered, count = layout.job_class[layout.sources], max(len(self.graph.classes), 1)
        columns = (*ahead.T, times)
        return np.array(
            [np.bincount(entered, self.rates * x[layout.sources], count) for x in columns]
        )

    def measures(
        self,
        tables: tuple[Array, Array, Array],
        down: Sequence[float],
        detail: Callable[[int, int], Any] = lambda *_: None,
        journey: Callable[[int, float], Any] = lambda *_: None,
    ) -> Measures:
        """From tables by station, by pair, and by class with the network last.

        ``detail`` takes a station and a pair, and ``journey`` a class and its mean; -1 is all.
        """
        graph, shown = self.graph, self.graph.optional_measures
        names = [each.name for each in graph.classes]
        parts: list[dict[str, StationResult]] = [{} for _ in graph.stations]
        values = zip(*tables[1].tolist(), strict=True)  # no row outlives its result
        pairs = self.pair_station.tolist(), self.pair_class.tolist(), values
        for p, (i, c, row) in enumerate(zip(*pairs, strict=True)) if names else ():
            parts[i][names[c]] = StationResult(*row, detail(i, p), 0.0, 0.0, shown)  # type: ignore[call-arg]
        stations = {}
        for i, (name, row) in enumerate(zip(graph.names, tables[0].T.tolist(), strict=True)):
            own = detail(i, -1) if row[0] else UNVISITED.detail
            stations[name] = StationResult(*row, own, 0.0, down[i], shown, 0.0, ByClass(parts[i]))  # type: ignore[call-arg]
        *rows, whole = tables[2].T.tolist()
        classes = {
            name: NetworkResult(*row, journey(c, row[-1]))  # type: ignore[call-arg]
            for c, (name, row) in enumerate(zip(names, rows, strict=False))
        }
        return Measures(stations, NetworkResult(*whole, journey(-1, whole[-1])), classes)  # type: ignore[call-arg]


def journey_table(sums: Array) -> Array:
    """A row for each of ``NETWORK_MEASURES``, with a last column for the network."""
    finished, lost, jobs, time = np.column_stack([sums, sums.sum(axis=1)])
    return np.array([finished, quotient(lost, lost + finished), jobs, quotient(time, finished)])
