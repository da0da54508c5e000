"""Closed networks with any service: Marie's fixed point, and the best refinement that is cheap."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qcore import _checks as check
from qcore._checks import Array
from qcore.analysis.closed import galerkin, smooth_ring
from qcore.analysis.closed.estimate import Estimate
from qcore.analysis.closed.fixed_point import Iteration
from qcore.analysis.closed.visits import station_result, visit_ratios
from qcore.analysis.measures.evidence import Evidence, Findings
from qcore.analysis.measures.occupancy import Occupancy
from qcore.analysis.measures.totals import network_result
from qcore.errors import ConvergenceError
from qcore.network.graph import Graph
from qcore.network.results import Result
from qcore.processes import MEP

MAX_POPULATION = 100_000
MAX_JOBS_TIMES_STATIONS = 10**9
_AFFORDABLE_WORK = 1e10
_SWEEPS = 100
# So few jobs are no measure for a change.
_FEW_JOBS = 0.01


def preferred(graph: Graph) -> bool:
    """False where equal bottlenecks share so many jobs that their convolutions take minutes."""
    jobs = graph.population or 0
    if jobs < 10_000:
        return True
    loads = visit_ratios(graph) * [s.service.mean / min(s.servers, jobs) for s in graph.stations]
    tied = int((loads >= loads.max() * (1 - 50 / jobs)).sum())
    return jobs**2 * min(tied - 2, 1000 / tied) <= _AFFORDABLE_WORK


def refusal(graph: Graph) -> str | None:
    jobs, count = graph.population or 0, len(graph.stations)
    if count == 1:
        return "it has only one station"
    if jobs > MAX_POPULATION or jobs * count > MAX_JOBS_TIMES_STATIONS:
        return (
            f"it has {jobs:,} jobs at {count:,} stations; the limits are {MAX_POPULATION:,} jobs, "
            f"and {MAX_JOBS_TIMES_STATIONS:,} for the product"
        )
    for station in graph.stations:
        if isinstance(station.service, MEP):
            return f"station {station.name!r} has a service process without a Markov chain"
    return None


@dataclass
class _Detail(Occupancy):
    fewest: int
    chances: Array
    population: int

    @cached_property
    def jobs_distribution(self) -> Array:
        most = self.fewest + len(self.chances) - 1
        return check.frozen(np.pad(self.chances, (self.fewest, self.population - most)))


def estimate(graph: Graph, tol: float, max_iter: int) -> Estimate:
    """The most accurate answer that costs less than a simulation."""
    if smooth_ring.suits(graph) and (found := smooth_ring.solve(graph, tol, max_iter)):
        return found
    iteration = Iteration(graph)
    try:
        first = iteration.solve(tol, max_iter)
    except ConvergenceError:
        if max_iter < _SWEEPS or not galerkin.suits(graph):
            raise
        # More sweeps would not help, but Galerkin's method can start from exponential servers too.
        iteration = Iteration(graph)
        found = galerkin.refine(iteration, iteration.estimate(iteration.moments[:, 0]))
        note = "the fixed point did not settle, so expect larger errors"
        return found._replace(notes=[*found.notes, note], refined=False)
    return galerkin.refine(iteration, first) if galerkin.suits(graph) else first


def solve(graph: Graph, *, tol: float = 1e-4, max_iter: int = _SWEEPS) -> Result:
    """``tol`` and ``max_iter`` bound the relative change and the sweeps of the fixed point."""
    found = estimate(graph, check.positive(tol, "tol"), check.count(max_iter, "max_iter"))
    jobs, results = graph.population or 0, []
    rows = found.flows.tolist(), found.means.tolist(), found.distributions
    for station, flow, mean, (fewest, chances) in zip(graph.stations, *rows, strict=True):
        if fewest == 0 and len(chances) == 1:  # so light that the cutoff left no job
            chances = np.array([1 - mean, mean])
        variance = float(chances @ (np.arange(len(chances)) + (fewest - mean)) ** 2)
        servers = int(min(station.servers, jobs))
        detail = _Detail(station.service, servers, flow, mean, fewest, chances, jobs)
        results.append(station_result(station, flow, mean, variance, detail))
    changes = (found.doubts / (found.means + _FEW_JOBS)).tolist()
    evidence = [Evidence(change=change, unrefined=not found.refined) for change in changes]
    return network_result(
        graph,
        results,
        method="marie",
        iterations=found.sweeps,
        residual=found.residual,
        warnings=found.notes,
        findings=Findings(evidence),
    )
