"""The queue without classes that holds the same work as a station, or as some of its classes.

Numbers in brackets are the equations of docs/class-analysis.md.
"""

import math
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from qcore._checks import Array
from qcore._kernels import multiscale
from qcore._kernels.flow_streams import add_missed, full_and_busy
from qcore._kernels.multiscale import LinearisedNetwork, Stream
from qcore.analysis.classes import constants
from qcore.analysis.classes.copies import CopyingNetwork, profile_of
from qcore.analysis.decomposition.base import Visit
from qcore.analysis.multiscale.batches import ramp
from qcore.analysis.multiscale.grid import Effort
from qcore.analysis.multiscale.station import StationSolver
from qcore.analysis.multiscale.unreliable import UnreliableSolver
from qcore.fit.three_moments import nearest_law
from qcore.network.graph import Graph
from qcore.processes import Deterministic, Exponential, Gamma, Process

# Below this SCV a gamma law is solved as a signed law, which needs fewer states.
_SMOOTH = 1 / 3


class Feed(NamedTuple):
    """What the stages send to an equivalent queue, in that queue's jobs."""

    weights: Array
    rates: Array
    """Of the stages' own jobs."""
    excess: Array
    """By stage and frequency: the extra jobs that come shortly before one of the stage's."""
    own: Array
    """The same for the stage's own jobs."""
    rate: float
    mean: float
    scv: float
    servers: float
    grid: Array


class Solution(NamedTuple):
    """Each loss and wait is a mean over the work that comes, and not over the jobs."""

    loss: float
    kept: float
    """1 - loss, with all its digits."""
    wait: float
    stretch: float
    """The time for which a job holds a server, over its service; more than 1 with failures."""
    full: float
    """The share of the time in which the queue is full."""
    busy: float
    """That in which all servers are taken."""
    capacity: float
    visit: Visit[Stream]
    """The nearest queue with a whole number of places."""
    outlets: list[tuple[Array, Array]]
    """The profile and the gains of the departures, and then of the refusals."""


def _between(lower: Solution, upper: Solution, share: float) -> Solution:
    def mean(a: Array, b: Array) -> Array:
        return a + share * (b - a)

    def geometric(a: float, b: float) -> float:
        return float(a ** (1 - share) * b**share)

    loss = geometric(lower.loss, upper.loss)
    kept = 1 - loss if loss < 0.5 else geometric(lower.kept, upper.kept)
    numbers = (np.array([x.wait, x.stretch, x.busy, x.capacity]) for x in (lower, upper))
    wait, stretch, busy, capacity = mean(*numbers).tolist()
    loss, full = loss if loss < 0.5 else 1 - kept, geometric(lower.full, upper.full)
    pairs = zip(lower.outlets, upper.outlets, strict=True)
    outlets = [(mean(a, b), mean(g, h)) for (a, g), (b, h) in pairs]
    visit = (upper if share > 0.5 else lower).visit
    return Solution(loss, kept, wait, stretch, full, busy, capacity, visit, outlets)


def job_law(rates: Array, work: Array, least_c2: float) -> tuple[float, float, float]:
    """The mean, SCV and skewness of the equivalent job (6), from the moments of each stage's work.

    ``least_c2`` is that of the stream of work, at the frequency where it is most regular.
    """
    load, square, cube = (work @ rates).tolist()
    plain, typical = load / float(rates @ (work[0] > 0)), float(rates @ work[0] ** 2) / load
    regular = -2 * least_c2 / (plain * load)
    mean = plain + (typical - plain) * ramp(regular / constants.SMOOTHEST_WORK)
    scv = max(square / load / mean - 1, 0.0)
    third = cube / load / mean**2 - 1 - 3 * scv
    return mean, scv, max(third / scv**1.5, 2 * math.sqrt(scv)) if scv > _SMOOTH else 0.0


class Bench:
    """The network without its classes, as the solvers of single stations read a graph.

    Each station is there twice. Its second entry, a *probe*, leads nowhere, and so is cheaper.
    """

    network: CopyingNetwork

    def __init__(self, plain: Graph, effort: Effort) -> None:
        self.effort, self.count = effort, len(plain.stations)
        self.stations = list(plain.stations) * 2
        self.routes, self.overflow = (x + [[]] * self.count for x in (plain.routes, plain.overflow))

    def solver(self, index: int, law: Process, capacity: int | None) -> StationSolver:
        station = self.stations[index]
        if law is not station.service or capacity != station.capacity:
            self.stations[index] = replace(station, service=law, capacity=capacity)
        try:
            kind = UnreliableSolver if station.failures else StationSolver
            return kind(cast(Graph, self), index, self.effort)
        finally:
            self.stations[index] = station


class Equivalent:
    """One of the bench's entries, whose law and capacity may change."""

    def __init__(self, bench: Bench, index: int) -> None:
        self.bench, self.index, self.station = bench, index, bench.stations[index]
        self.law: Process = self.station.service
        self.shape: tuple[float, float, float] | None = None
        self.solvers: dict[int | None, StationSolver] = {}
        self.solved: dict[int | None, Solution] = {}

    def reshape(self, mean: float, scv: float, skewness: float) -> None:
        """Take a law with these moments, unless the present one is close to them."""
        wanted = mean, 1 + scv, 1 + 3 * scv + skewness * scv**1.5
        if self.shape is not None and all(
            abs(new / old - 1) < constants.LAW_DRIFT
            for new, old in zip(wanted, self.shape, strict=True)
        ):
            return
        self.shape, self.solvers = wanted, {}
        if scv < 1e-9:
            self.law = Deterministic(mean)
        elif scv <= _SMOOTH:
            self.law = Gamma(mean=mean, scv=scv)
        elif abs(scv - 1) + abs(skewness - 2) < 1e-9:
            self.law = Exponential(mean=mean)
        else:
            self.law = nearest_law(mean, scv, skewness, max_phases=6)

    def solver(self, capacity: int | None) -> StationSolver:
        if capacity not in self.solvers:
            self.solvers[capacity] = self.bench.solver(self.index, self.law, capacity)
        return self.solvers[capacity]

    def feed(self, stream: Stream, copies: float = 1.0) -> None:
        self.stream, self.copies, self.solved = stream, copies, {}

    def solve(self, capacity: float | None, *, shares: bool = True) -> Solution:
        """For the stream last fed. Without ``shares``, ``full`` and ``busy`` are not found."""
        if capacity is None:
            return self._whole(None, shares)
        lower = self._whole(int(capacity), shares)
        if not (share := capacity % 1):
            return lower
        return _between(lower, self._whole(int(capacity) + 1, shares), share)

    def _whole(self, capacity: int | None, shares: bool) -> Solution:
        if capacity in self.solved:
            return self.solved[capacity]
        solver, network = self.solver(capacity), self.bench.network
        solver.visits, network.copies = 0, self.copies  # so it keeps no fit
        visit = solver.visit(cast(LinearisedNetwork, network), self.stream)
        result, outlets = visit.result, []
        if solver.outlets:
            network.network.publish((self.index,))
            leaving = (visit.departures, visit.refused)[: solver.outlets]
            for stream, gains in zip(leaving, network.network.gains(self.index), strict=False):
                profile = profile_of(stream or multiscale.poisson(1), network.size)
                if network.fitted is not None and stream is not None:
                    arriving = profile_of(self.stream, network.size)
                    add_missed(profile, arriving, network.fitted, gains)
                outlets.append((profile, gains))
        holding = result.mean_response - result.mean_wait
        stretch = holding / self.law.mean if self.station.failures else 1.0
        full, busy = result.loss_probability, result.utilization * stretch
        if shares and solver.servers < math.inf and (full > 0 or solver.servers > 1):
            mass = getattr(result.detail, "mass", None)
            mass = result.jobs_distribution if mass is None else mass
            full, busy = full_and_busy(mass, capacity or len(mass), int(solver.servers), full)
        loss, kept = result.loss_probability, result.throughput / result.arrival_rate
        self.solved[capacity] = Solution(
            loss, kept, result.mean_wait, stretch, full, busy, capacity or math.inf, visit, outlets
        )
        return self.solved[capacity]
