"""Stations with a constant service, whose arrivals are too evenly spaced for any job to wait."""

from collections.abc import Container, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qcore import _checks as check
from qcore._checks import Array
from qcore._kernels.multiscale import LinearisedNetwork, Stream
from qcore._kernels.outlets import DEPARTURES
from qcore.analysis.decomposition.base import Visit
from qcore.analysis.decomposition.wiring import Inlets, self_share
from qcore.network.graph import Graph
from qcore.network.ordering import reachable
from qcore.network.results import StationResult
from qcore.processes import Deterministic, Process
from qcore.queues.measures import station_measures
from qcore.queues.transforms import Transform, transform_of
from qcore.queues.unhindered import TIE, time_range


def _origins(graph: Graph, inlets: Inlets, taken: Container[int]) -> dict[int, tuple[int, float]]:
    """For each such station, the one that spaces its jobs, and the share of them that arrive.

    One server's departures are at least its shortest service apart, whatever share of them is
    taken, and a station that delays all jobs alike keeps that. A source is its station's own.
    """
    stations, arrays = graph.stations, graph.arrays
    origins: dict[int, tuple[int, float]] = {}
    spacing: dict[int, float] = {}
    if arrays.shapes.scv.all():
        return origins
    constant = arrays.shapes.scv[arrays.service_shape] == 0
    lone, order = inlets.counts + (arrays.arrival_shape >= 0) == 1, arrays.components.stations
    for i in order[(constant & lone)[order]].tolist():
        station = stations[i]
        if type(station.service) is not Deterministic or station.failures or i in taken:
            continue
        if self_share(graph.routes[i], i):
            continue
        if station.arrivals is not None:
            origin, share, gap = i, 1.0, time_range(station.arrivals)[0]
        else:
            ((outlet, share),) = inlets[i].items()
            origin, gap = outlet.station, 0.0
            if outlet.kind != DEPARTURES:
                continue
            if origin in origins:
                gap, share = spacing[origin], share * origins[origin][1]
                origin = origins[origin][0]
            elif stations[origin].servers == 1 or stations[origin].capacity == 1:
                gap = time_range(stations[origin].service)[0]
        if station.service.mean <= TIE * gap:
            origins[i], spacing[i] = (origin, share), gap
    return origins


def without_idle_overflow(graph: Graph) -> Graph:
    """The network, less the overflow of stations that only their own refused jobs could fill."""
    sources, (starts, targets, _) = graph.arrays.sources, graph.arrays.overflow
    if not len(targets):
        return graph
    spaced = {
        i
        for i in sources[starts[sources + 1] > starts[sources]].tolist()
        if not (station := graph.stations[i]).failures and station.arrivals
        if time_range(station.service)[1] <= TIE * time_range(station.arrivals)[0]
    }
    while spaced:
        onward = [
            [j for j, _ in graph.routes[i]] if i in spaced else targets
            for i, targets in enumerate(graph.successors)
        ]
        fed = reachable(onward, (j for i in graph.sources for j in onward[i]))
        if not (filled := {i for i in spaced if fed[i]}):
            stations = (
                replace(s, overflow={}) if i in spaced else s for i, s in enumerate(graph.stations)
            )
            return Graph(tuple(stations), None, "continuous")
        spaced -= filled
    return graph


class UnhinderedStations:
    """They need no chain, and pass their streams on unchanged. Those ``taken`` are left out."""

    def __init__(self, graph: Graph, inlets: Inlets, taken: Container[int]) -> None:
        self.graph, self.origins = graph, _origins(graph, inlets, taken)
        # The latest details of the stations that space the jobs.
        self.details: dict[int, Any] = {origin: None for origin, _ in self.origins.values()}

    def __contains__(self, i: object) -> bool:
        return i in self.origins

    def record(self, stations: Sequence[int], visits: Sequence[Visit[Stream]]) -> None:
        for i, visit in zip(stations, visits, strict=True):
            if i in self.details:
                self.details[i] = visit.result.detail

    def result(self, i: int, rate: float) -> StationResult:
        station, (origin, share) = self.graph.stations[i], self.origins[i]
        time = station.service.mean
        busy = min(rate * time, 1.0)
        sums = 0.0, rate, busy, 0.0, busy * (1 - busy)
        spacer = self.graph.stations[origin].arrivals if origin in self else self.details[origin]
        detail = UnhinderedDetail(time, busy, station.capacity, spacer, share)
        return StationResult(*station_measures(rate, time, station.servers, *sums), detail)

    def visit(self, i: int, network: LinearisedNetwork, stream: Stream) -> Visit[Stream]:
        """The kernel must have been told that the station's delay is 0."""
        inflow = network.inflow(i, stream, True, 0)
        answer = network.respond(inflow, None, 0, 0.0, 0.0, stream.rate)
        return Visit(self.result(i, stream.rate), answer and answer[3])


@dataclass(eq=False, slots=True)
class UnhinderedDetail:
    """The jobs are a ``share`` of those of the ``origin``: a source, or the detail of a station."""

    time: float
    busy: float
    capacity: int | None
    origin: Any
    share: float

    @property
    def jobs_distribution(self) -> Array:
        return check.frozen(np.pad([1 - self.busy, self.busy], (0, (self.capacity or 1) - 1)))

    @property
    def departure_scv(self) -> float:
        scv = self.origin.scv if isinstance(self.origin, Process) else self.origin.departure_scv
        return 1 + self.share * (scv - 1)

    def wait_quantile(self, p: float) -> float:
        return 0.0

    def response_quantile(self, p: float) -> float:
        return self.time

    def response_transform(self) -> tuple[Transform, float]:
        return transform_of(Deterministic(self.time))
