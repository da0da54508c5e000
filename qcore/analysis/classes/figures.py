"""Measures as arrays with a column for each stage, and the results that they add up to."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from qcore._checks import Array
from qcore._kernels.records import records
from qcore.analysis.classes.layout import Layout, accumulated
from qcore.network.graph import Graph
from qcore.network.results import (
    NETWORK_MEASURES,
    NO_CLASSES,
    STATION_MEASURES,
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
        details: Sequence[list[Any]] | None = None,
    ) -> Measures:
        """From tables by station, by pair, and by class with the network last.

        ``details`` has a list for each table.
        """
        graph = self.graph
        names = [each.name for each in graph.classes]
        keys = STATION_MEASURES, STATION_MEASURES, NETWORK_MEASURES
        stations, pairs, journeys = (
            dict(zip(own, table.tolist(), strict=True))
            | {"detail": details[k] if details else [None] * table.shape[1]}
            for k, (own, table) in enumerate(zip(keys, tables, strict=True))
        )
        common: dict[str, Any] = {"optional_measures": graph.optional_measures}
        common |= {"blocked_share": 0.0, "abandon_probability": 0.0}
        by_class = [NO_CLASSES] * len(down)
        if names:
            parts = records(
                StationResult, pairs, common | {"down_share": 0.0, "classes": NO_CLASSES}
            )
            labels = np.array(names, dtype=object)[self.pair_class].tolist()
            starts = np.searchsorted(self.pair_station, np.arange(len(down) + 1)).tolist()
            by_class = [
                ByClass(zip(labels[a:b], parts[a:b], strict=True)) for a, b in pairwise(starts)
            ]
        stations |= {"down_share": list(down), "classes": by_class}
        totals = dict(zip(graph.names, records(StationResult, stations, common), strict=True))
        *classes, whole = records(NetworkResult, journeys, {})
        return Measures(totals, whole, ByClass(zip(names, classes, strict=False)))


def journey_table(sums: Array) -> Array:
    """A row for each of ``NETWORK_MEASURES``, with a last column for the network."""
    finished, lost, jobs, time = np.column_stack([sums, sums.sum(axis=1)])
    return np.array([finished, quotient(lost, lost + finished), jobs, quotient(time, finished)])
