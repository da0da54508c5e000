"""Marie's fixed point, with the variability that the routes add to each station's arrivals.

Marie (1979) replaces each station by a load-dependent exponential one, whose rates are the true
station's conditional throughputs under the load-dependent Poisson arrivals that the others imply.
"""

import math
from typing import NamedTuple

import numpy as np

from qcore._checks import Array
from qcore._kernels import marie as kernel
from qcore._kernels.servers import Servers
from qcore._kernels.sparse_chain import transpose
from qcore.analysis.anderson import Anderson
from qcore.analysis.closed.estimate import Estimate
from qcore.analysis.closed.variability import added_variability
from qcore.analysis.closed.visits import visit_ratios
from qcore.errors import ConvergenceError
from qcore.fit.stand_in import stand_in
from qcore.fit.three_moments import nearest_law
from qcore.network.graph import Graph
from qcore.processes import Exponential, PhaseType, Process
from qcore.processes.markovian import MatrixProcess
from qcore.queues.servers import compiled_servers, state_count

# The states of a station's servers. Variability that so few cannot hold is added to its arrivals.
_MOST_STATES = 12
_MOST_STAGES = 6
_MOST_CORRELATED_STATES = 40
_FLOATS_A_STATION = 2 * 10**7
# No stream is more regular than a constant one, whose excess is -1.
_LEAST_ADDED = -0.95
_ROUGH_SWEEPS = 3


class _Servers(NamedTuple):
    """A station's servers, with a job's immediate returns counted as one long service."""

    law: Process
    compiled: Servers | None
    """None at a delay, where only the mean matters."""
    excess: float
    """The service's long-run SCV less 1."""
    missing: float
    """The part of that which ``law`` does not have."""


def _dispersion(law: Process) -> float:
    return law.index_of_dispersion() if isinstance(law, MatrixProcess) else law.scv


def _small_law(service: Process, servers: int, jobs: int) -> tuple[MatrixProcess, str | None]:
    law, note = stand_in(service, max_phases=_MOST_STAGES, service=True)
    renewal = isinstance(law, PhaseType)
    most = _MOST_STATES if renewal else _MOST_CORRELATED_STATES
    most = min(most, math.isqrt(_FLOATS_A_STATION // jobs))
    if max(state_count(law, servers), state_count(law, servers, servers // 2)) <= most:
        return law, note
    phases = max(m for m in range(1, _MOST_STAGES + 1) if math.comb(servers + m - 1, m - 1) <= most)
    small: MatrixProcess = Exponential(mean=law.mean)
    if phases > 1:
        small = nearest_law(law.mean, _dispersion(law), law.skewness, max_phases=phases)
    return small, (
        f"{type(service).__name__} is replaced by a law with {small.phases} phase(s) and SCV "
        f"{small.scv:.4g}, and the rest of its variability is approximated"
    )


def delay_note(service: Process) -> str | None:
    """What is lost when only the mean of a delay is used, if that needs saying."""
    correlated = isinstance(service, MatrixProcess) and not isinstance(service, PhaseType)
    return "its correlation is ignored" if correlated else None


def _servers(service: Process, servers: int, jobs: int, back: float) -> tuple[_Servers, str | None]:
    if servers == jobs:
        return _Servers(service, None, 0.0, 0.0), delay_note(service)
    law, note = _small_law(service, servers, jobs)
    wanted = _dispersion(service if isinstance(law, PhaseType) else law)
    missing = 0.0 if note is None else (1 - back) * (wanted - _dispersion(law))
    if back:
        law = law.split(1 - back)
    compiled = compiled_servers(law, servers)
    return _Servers(law, compiled, (1 - back) * (wanted - 1), missing), note


class Iteration:
    """The fixed point. Times are in units of the largest demand, and rates per visit ratio."""

    def __init__(self, graph: Graph) -> None:
        self.graph, self.jobs = graph, graph.population or 0
        stations, count = graph.stations, len(graph.stations)
        self.visits = visit_ratios(graph)
        self.counts = np.array([min(station.servers, self.jobs) for station in stations], int)
        self.demands = self.visits * [station.service.mean for station in stations]
        self.unit = float(self.demands.max())
        self.demands = np.maximum(self.demands / self.unit, 1e-60)
        self.notes: list[str] = []
        self.servers: list[_Servers] = []
        onward = [[(j, p) for j, p in links if j != i] for i, links in enumerate(graph.routes)]
        away = np.array([min(math.fsum(p for _, p in links), 1.0) for links in onward])
        for station, c, leaves in zip(stations, self.counts.tolist(), away.tolist(), strict=True):
            back = min(1 - leaves, 1 - 1e-12) if station.name in station.routes else 0.0
            servers, note = _servers(station.service, c, self.jobs, back)
            self.servers.append(servers)
            if note:
                self.notes.append(f"station {station.name!r}, service: {note}")
        self.flows = self.visits * away
        self.senders = transpose(
            np.cumsum([0, *map(len, onward)], dtype=np.int64),
            np.array([j for links in onward for j, _ in links], np.int32),
            np.array([p / away[i] for i, links in enumerate(onward) for _, p in links]),
        )
        bound = min((self.counts / self.demands).min(), self.jobs / self.demands.sum())
        self.network = kernel.Equivalent(count, self.jobs, bound)
        self.moments = np.empty((count, 3))
        # The exponential network shows how many jobs each station must be solved for.
        self._lay_out(self.counts)
        means, _, most = self.moments.T
        most = np.where((most < 40) | (5 * means > most), most, np.maximum(0.6 * most, 40))
        self._lay_out(np.minimum(np.maximum(most, self.counts) + 4, self.jobs))
        self.excess = np.array([servers.excess for servers in self.servers])
        self.add(np.zeros(count))
        self.sweeps, self.residual = 0, 0.0

    def _lay_out(self, levels: Array) -> None:
        lengths = levels.astype(np.int64)
        self.bounds = np.append(0, np.cumsum(lengths))
        owner = np.repeat(np.arange(len(lengths)), lengths)
        present = np.arange(len(owner)) - self.bounds[owner] + 1
        rates = np.log(np.minimum(present, self.counts[owner]) / self.demands[owner])
        # The logarithms of the product form's rates, and of the true conditional ones.
        self.rates = np.array([rates, rates])
        self.begin()

    def begin(self) -> None:
        self.arrivals, self.chances = np.empty((2, self.bounds[-1]))
        self.solve_network()

    def lengthen(self) -> bool:
        """Solve stations for more jobs where far more turn out to be likely; say if any do."""
        lengths = np.diff(self.bounds)
        short = (self.chances[self.bounds[1:] - 1] * lengths > 2e-3) & (lengths < self.jobs)
        if not short.any():
            return False
        wanted = np.minimum(np.maximum(self.moments[:, 2], 2 * lengths), self.jobs)
        longer = np.where(short, wanted, lengths).astype(np.int64)
        parts = zip(self.bounds[:-1], lengths, longer, strict=True)
        kept = np.concatenate([at + np.minimum(np.arange(new), old - 1) for at, old, new in parts])
        self.rates = np.ascontiguousarray(self.rates[:, kept])
        self.bounds = np.append(0, np.cumsum(longer))
        self.begin()
        return True

    def solve_network(self) -> None:
        self.network.solve(self.bounds, self.rates[0], self.arrivals, self.chances, self.moments)

    def _solve_stations(self) -> Array:
        new, bounds = self.rates.copy(), self.bounds.tolist()
        for i, (servers, added) in enumerate(zip(self.servers, self.added.tolist(), strict=True)):
            if servers.compiled is None or (not added and servers.compiled.states == 1):
                continue
            part = slice(bounds[i], bounds[i + 1])
            kernel.serve(
                servers.compiled,
                self.demands[i] / servers.law.mean,
                added,
                part.stop - part.start == self.jobs,
                self.arrivals[part],
                self.rates[1, part],
                new[1, part],
                new[0, part],
            )
        return new

    def settle(self, tol: float, max_iter: int, damping: float = 0.0) -> bool:
        accelerator = Anderson()
        weights = np.sqrt(self.chances) + 1e-3
        if self.added.any():
            # Bring the lagged rates up to date first, which spares the network a sweep.
            self.rates = np.array([self.rates[0], self._solve_stations()[1]])
        for _ in range(max_iter):
            new = self._solve_stations()
            self.sweeps += 1
            changes = np.abs(new[0] - self.rates[0]) * self.chances
            self.residual = float(np.add.reduceat(changes, self.bounds[:-1]).max())
            if not math.isfinite(self.residual):
                return False
            if self.residual > tol:
                if damping:
                    new += damping * (self.rates - new)
                leap = accelerator.propose((self.rates * weights).ravel(), (new * weights).ravel())
                new = np.clip(leap.reshape(new.shape) / weights, new - 0.3, new + 0.3)
            self.rates = new
            self.solve_network()
            if self.residual <= tol:
                return True
        return False

    def traced(self) -> Array:
        """The variability that the routes add to each station's arrivals."""
        # A set number of sweeps keeps the result smooth in the rates.
        self.settle(0.0, _ROUGH_SWEEPS)
        busy = self.network.throughput * self.demands
        return added_variability(
            self.senders, self.flows, self.excess, self.counts, self.moments[:, 0], busy, self.jobs
        )

    def add(self, excess: Array) -> None:
        """Add this much to the SCV of each station's arrivals."""
        self.added = np.maximum(
            excess + [servers.missing for servers in self.servers], _LEAST_ADDED
        )

    def conserves_work(self) -> bool:
        """Whether the servers are about as busy as the throughput needs them to be."""
        for i, (c, demand) in enumerate(zip(self.counts, self.demands, strict=True)):
            fewest, chances = self.network.distribution(i)
            busy = chances @ np.minimum(np.arange(fewest, fewest + len(chances)), c)
            if not abs(busy - self.network.throughput * demand) <= 0.05 * busy + 1e-6:
                return False
        return True

    def solve(self, tol: float, max_iter: int) -> Estimate:
        """``tol`` bounds the mean relative change of each station's rates in the last sweep."""
        self.add(self.traced())
        added, rates, bounds = self.added, self.rates, self.bounds
        throughput, uncorrected = self.network.throughput, self.moments[:, 0].copy()
        for share in (1.0, 0.5, 0.0):
            if share < 1:
                self.added, self.rates, self.bounds = share * added, rates, bounds
                self.network = kernel.Equivalent(len(added), self.jobs, throughput)
                self.begin()
            settled = self.settle(tol, max_iter, damping=0.0 if share == 1 else 0.3)
            while settled and self.lengthen():
                settled = self.settle(tol, max_iter, damping=0.3)
            if settled and self.conserves_work():
                if share < 1:
                    self.notes.append(
                        f"the iteration settled only with {share:.0%} of its correction for "
                        "variability, so expect larger errors"
                    )
                return self.estimate(uncorrected)
        problem = f"the rates still change by {self.residual:.2g}; try a larger max_iter, or"
        if not self.residual > tol:
            problem = "the stations' flows disagree, as they can with extreme variability; use"
        raise ConvergenceError(
            f"marie did not settle: after {self.sweeps} sweeps {problem} simulate"
        )

    def estimate(self, coarser: Array) -> Estimate:
        """The network as it stands, with the means of a coarser solution for its doubts."""
        throughput = min(self.network.throughput, (self.counts / self.demands).min())
        # The cutoff of the convolutions leaves the sum off in its last digits.
        means = self.moments[:, 0] * (self.jobs / self.moments[:, 0].sum())
        return Estimate(
            self.visits * throughput / self.unit,
            means,
            [self.network.distribution(i) for i in range(len(means))],
            np.abs(means - coarser) / 2,
            self.sweeps,
            self.residual,
            self.notes,
        )
