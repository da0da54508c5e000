"""FiFiQueues for closed networks (Sadre 2006, chapter 7).

One route into the bottleneck is cut, and the open network that remains is fed at the rate at
which it holds the population. Every station gets the population as its capacity: that, and not
Figure 7.5 as it is written, gives the thesis's tables.
"""

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from qcore import _checks as check
from qcore.analysis.closed.visits import visit_ratios
from qcore.analysis.decomposition.base import Visit
from qcore.analysis.decomposition.driver import decompose
from qcore.analysis.measures.totals import network_result
from qcore.analysis.moments.fifiqueues.open import CONTINUOUS_FIT, FiFiQueues
from qcore.analysis.moments.streams import Moments
from qcore.errors import ConvergenceError
from qcore.network.fields import Routes
from qcore.network.graph import Graph
from qcore.network.results import Result, StationResult
from qcore.processes import Exponential


class _Opened(FiFiQueues):
    """The cut network. ``feed`` enters the bottleneck, and ``scv`` is what reaches the cut."""

    def __init__(self, graph: Graph, *, continuous: bool) -> None:
        jobs, visits = graph.population or 0, visit_ratios(graph)
        stations = [
            dataclasses.replace(s, capacity=jobs, servers=min(s.servers, jobs), overflow=Routes())
            for s in graph.stations
        ]
        loads = visits * [s.service.mean / s.servers for s in stations]
        # Of equal bottlenecks, the first after the reference station is taken.
        tied = np.flatnonzero(loads >= loads.max() * (1 - 1e-12)).tolist()
        bottleneck = next(filter(None, tied), 0)
        flow, self.sender, self.share = max(
            (visits[i] * p, i, p)
            for i, links in enumerate(graph.routes)
            for j, p in links
            if j == bottleneck != i
        )
        kept = Routes((graph.names[j], p) for j, p in graph.routes[self.sender] if j != bottleneck)
        stations[self.sender] = dataclasses.replace(stations[self.sender], routes=kept)
        stations[bottleneck] = dataclasses.replace(stations[bottleneck], arrivals=Exponential(1.0))
        super().__init__(Graph(tuple(stations), None, "continuous"), continuous=continuous)
        self.saturating = float(flow / loads.max())
        self.feed, self.scv = (self.saturating, 1.0), 1.0

    def source(self, station: int) -> Moments:
        return self.feed

    def serve(self, station: int, stream: Moments) -> Visit[Moments]:
        visit = super().serve(station, stream)
        if station == self.sender and visit.departures is not None:
            self.scv = self.split(visit.departures, self.share)[1]
        return visit


def _solve(graph: Graph, tol: float, max_iter: int, *, continuous: bool) -> Result:
    from scipy.optimize import brentq

    method, jobs = _Opened(graph, continuous=continuous), graph.population or 0

    @functools.cache
    def fed(log_load: float) -> Result:
        for _ in range(max_iter):
            method.feed = method.saturating * math.exp(log_load), method.scv
            result = decompose(method, tol=tol, max_iter=max_iter)
            if abs(method.scv - method.feed[1]) <= tol * (1 + method.scv):
                return result
        raise ConvergenceError(
            f"fifiqueues did not settle: after {max_iter} rounds the SCV at the cut still goes "
            f"from {method.feed[1]:.6g} to {method.scv:.6g}; try method='marie'"
        )

    def surplus(log_load: float) -> float:
        return math.log(fed(log_load).network.mean_jobs / jobs)

    near, far = 0.0, math.copysign(0.25, -surplus(0.0))
    while surplus(near) * surplus(far) > 0:
        near, far = far, 2 * far
        if abs(far) > 100:
            raise ConvergenceError(f"fifiqueues found no rate that gives {jobs} jobs")
    root = brentq(surplus, near, far, xtol=tol / jobs, disp=False)
    if abs(surplus(root)) > max(1e3 * tol, 1e-6):
        raise ConvergenceError(
            f"fifiqueues came no nearer to {jobs} jobs than {fed(root).network.mean_jobs:.6g}"
        )
    return network_result(
        graph,
        _balanced(graph, list(fed(root).stations.values())),
        method="fifiqueues",
        iterations=fed.cache_info().currsize,
        residual=abs(surplus(root)),
        warnings=[*fed(root).warnings, *[CONTINUOUS_FIT] * continuous],
    )


def _balanced(graph: Graph, results: list[StationResult]) -> list[StationResult]:
    """What the capacities turn away is an artefact of the cut: all flows follow from the first.

    The utilizations stay those of the cut network, which are what the thesis gives.
    """
    visits = (visit_ratios(graph) / visit_ratios(graph)[0]).tolist()
    parts = list(zip(graph.stations, results, visits, strict=True))
    limits = (min(r.mean_jobs, s.servers) / s.service.mean / v for s, r, v in parts if r.throughput)
    cycles, balanced = min(results[0].throughput, *limits), []
    for station, result, visit in parts:
        rate, mean = cycles * visit, station.service.mean
        response = max(result.mean_jobs / rate, mean) if result.throughput else 0.0
        flows = {"arrival_rate": rate, "throughput": rate, "loss_probability": 0.0}
        times = {"mean_wait": max(response - mean, 0.0), "mean_response": response}
        # The cut network keeps only as many servers as there are jobs.
        kept = min((graph.population or 0) / station.servers, 1)
        changes: dict[str, Any] = flows | times | {"utilization": result.utilization * kept}
        balanced.append(dataclasses.replace(result, **changes) if result.throughput else result)
    return balanced


def solve_closed(graph: Graph, *, tol: float, max_iter: int) -> Result:
    tol, max_iter = check.positive(tol, "tol"), check.count(max_iter, "max_iter")
    try:
        return _solve(graph, tol, max_iter, continuous=False)
    except ConvergenceError:
        # The fit jumps at each SCV of 1 / k, and the root can fall into the gap.
        return _solve(graph, tol, max_iter, continuous=True)
