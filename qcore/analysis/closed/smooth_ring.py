"""Rings of nearly constant single servers and delays, followed job by job.

Such servers work in step, which no product of the stations' states describes well. But the jobs'
departure times obey a recursion of maxima and sums, and each maximum can be replaced by its linear
regression and a noise, as Clark (1961) does for normal variables.
"""

from typing import Any

import numpy as np

from qcore._checks import Array
from qcore._kernels.marie import match
from qcore._kernels.smooth_ring import Ring
from qcore.analysis.anderson import Anderson
from qcore.analysis.closed.estimate import Estimate
from qcore.network.graph import Graph
from qcore.processes import Process

# Above this SCV, Galerkin's method is the more accurate.
_ROUGHEST = 0.2
# Jobs leave a variable delay at random; Galerkin's method is better for so few queues behind it.
_FEW_QUEUES = 3
# Constant times get this SCV, so that every lead has a variance.
_LEAST_SCV = 1e-8
_FREQUENCIES = 384
# Long queues are slow, so the frequencies crowd towards 0.
_STEPS = (np.arange(_FREQUENCIES) + 0.5) / _FREQUENCIES
_GRID = np.pi * _STEPS**3, 3 * _STEPS**2 / _FREQUENCIES
_DAMPING = 0.4
# Acceleration that has not finished after so many sweeps is going round in circles.
_ACCELERATED = 40
# Sweeps are cheap, so they go on to this share of the tolerance: the results then have no steps.
_POLISH = 1e-4


def _is_smooth(service: Process) -> bool:
    return service.scv <= _ROUGHEST and abs(float(service.autocorrelation(1))) < 0.05


def suits(graph: Graph) -> bool:
    """Whether the network is one ring, and each of its queues has one nearly constant server."""
    queues = [s for s in graph.stations if s.servers < (graph.population or 0)]
    scattered = any(s.service.scv > 0.5 for s in graph.stations)
    return (
        len(queues) > _FEW_QUEUES * scattered
        and all(len(links) == 1 for links in graph.routes)
        and all(s.servers == 1 and _is_smooth(s.service) for s in queues)
    )


def _cumulants(service: Process, unit: float) -> list[float]:
    mean, scv = service.mean / unit, max(service.scv, _LEAST_SCV)
    skewness = min(service.skewness, 3.0) if service.scv > _LEAST_SCV else 0.0
    return [mean, scv * mean**2, skewness * scv**1.5 * mean**3]


def _settle(ring: Ring, leads: Array, tol: float, max_iter: int) -> tuple[int, float]:
    """Iterate on ``leads`` in place; return the sweeps and the last change."""
    accelerator, new, change = Anderson(), np.empty_like(leads), np.inf
    for sweep in range(1, max_iter + 1):
        ring.step(leads, new)
        change = float(np.abs(new - leads).max())
        if not change > tol * _POLISH:
            return sweep, change
        new += _DAMPING * (leads - new)
        if sweep > _ACCELERATED:
            accelerator = Anderson()
        leap = accelerator.propose(leads.flatten(), new.flatten()).reshape(new.shape)
        leads[:] = np.clip(leap, new - 0.3, new + 0.3)
    return max_iter, change


def _waits(ring: Ring, service: Array, queues: Any, jobs: int) -> Array:
    """The waits, where the slowest servers hold all the jobs that the others do not."""
    waits = np.array(ring.waits)
    slowest = queues * service[:, 0] >= 1 - 1e-12
    waits[slowest] += (jobs * ring.interval - waits.sum() - service[:, 0].sum()) / slowest.sum()
    return np.maximum(waits, 0)


def _distribution(
    busy: float, waiting: float, deviation: float, servers: int, jobs: int
) -> tuple[int, Array]:
    """A logistic bell, which has a queue's geometric tail, bent to have these means."""
    mean, width = busy + waiting, max(0.55 * deviation, 0.3)
    fewest = max(int(mean - 30 * width), 0)
    away = np.arange(fewest, min(int(mean + 30 * width), jobs) + 1) - mean
    chances = np.cosh(away / (2 * width)) ** -2
    match(chances, fewest, servers, busy, waiting)
    return fewest, chances


def solve(graph: Graph, tol: float, max_iter: int) -> Estimate | None:
    """The ring's measures, or None if the iteration does not settle."""
    jobs, order = graph.population or 0, [0]
    while len(order) < len(graph.stations):
        order.append(graph.routes[order[-1]][0][0])
    stations = [graph.stations[i] for i in order]
    queues = np.array([station.servers < jobs for station in stations], np.uint8)
    unit = max(station.service.mean for station in stations if station.servers < jobs)
    service = np.array([_cumulants(station.service, unit) for station in stations])
    ring = Ring(service, queues, jobs, *_GRID)
    leads = np.zeros((2, len(order)))
    leads[0] = np.log(np.minimum(service[:, 1], 1).sum())
    sweeps, change = _settle(ring, leads, tol, max_iter)
    if not change <= tol:
        return None
    interval, waits = ring.interval, _waits(ring, service, queues, jobs)
    busy, waiting = service[:, 0] / interval, waits / interval
    # The coarser level of detail takes the leads as normal.
    ring.step(leads * [[1], [0]], np.empty_like(leads))
    coarse = (service[:, 0] + _waits(ring, service, queues, jobs)) / ring.interval
    spread = np.minimum(np.exp(leads[0] / 2) / interval, np.sqrt(waiting * (1 + waiting)))
    deviations = np.where(queues, spread, np.sqrt(busy * np.maximum(1 - busy / jobs, 0)))
    back = np.argsort(order)
    distributions = [
        _distribution(busy[k], waiting[k], deviations[k], 1 if queues[k] else jobs, jobs)
        for k in back
    ]
    flows, means = np.full(len(order), 1 / (interval * unit)), busy + waiting
    doubts = np.abs(means - coarse) / 2
    return Estimate(flows, means[back], distributions, doubts[back], sweeps, change, [], True)
