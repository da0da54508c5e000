"""The distributions behind the means of a station and its classes. Nothing is found until read.

docs/class-analysis.md says how each is made, and how far off it is.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from qcore import _checks as check
from qcore._checks import Array
from qcore._kernels.flow_streams import at_frequency
from qcore.analysis.classes.figures import Figures
from qcore.analysis.classes.layout import Layout
from qcore.analysis.classes.station import Visitor
from qcore.network.results import UNVISITED, StationDetail
from qcore.processes import Process
from qcore.queues.transforms import Transform, transform_of

# A service is integrated over so many of its quantiles, and a wait is tabulated at so many times.
_NODES, _TIMES = 160, 96
_FARTHEST = 1e-9
_MOST_JOBS = 2_000_000


def tilted(weights: Array, mean: float) -> Array:
    """The weights times a geometric sequence, as a distribution with this mean."""
    from scipy.optimize import brentq

    jobs, logs = np.arange(len(weights)), np.log(np.maximum(weights, 1e-300))

    def mass(tilt: float) -> Array:
        values = np.exp((raised := logs + tilt * jobs) - raised.max())
        return np.asarray(values / values.sum())

    if not 1e-200 < mean < jobs[-1] - 1e-12:
        return check.frozen((jobs == round(mean)).astype(float))
    return check.frozen(mass(brentq(lambda x: mass(x) @ jobs - mean, -1500, 1500, xtol=1e-14)))


def two_moment_mass(mean: float, variance: float, capacity: int | None) -> Array:
    """Binomial, Poisson or negative binomial, cut at the capacity."""
    dispersion = max(variance / mean, 1e-6) if mean else 1.0
    reach = mean + 10 * math.sqrt(variance) + 25 * dispersion + 2
    jobs = np.arange(capacity or int(min(reach, _MOST_JOBS)))
    steps = np.maximum(mean + (dispersion - 1) * jobs, 1e-300) / (dispersion * (jobs + 1))
    logs = np.append(0, np.cumsum(np.log(steps)))
    return tilted(np.exp(logs - logs.max()), mean)


class StationLaws:
    """What the details of one station share. ``chain`` is the result of its equivalent queue."""

    def __init__(self, visitor: Visitor, layout: Layout, figures: Figures, served: Array) -> None:
        work, outcome, span = visitor.work, visitor.outcome, visitor.work.span
        self.count, self.services = span.stop - span.start, layout.services[span]
        self.served, self.wait, self.stretch = served[span], figures.wait[span], outcome.stretch
        self.capacity, self.servers = visitor.capacity, visitor.servers
        self.chain = outcome.solved and outcome.solved.visit.result
        self.feed, self.own, self.delayed = outcome.feed, outcome.own, outcome.delayed
        self.level = work.level if visitor.upper else None
        ordered = work.discipline in ("priority", "preemptive") and not visitor.upper
        self.discipline = "fcfs" if ordered else work.discipline
        self.plain = work.alike and self.discipline == "fcfs"

    def whole(self, jobs: float, variance: float) -> StationDetail | None:
        if self.plain and self.chain:
            return self.chain.detail
        return Detail(self, range(self.count), jobs, variance)

    @cached_property
    def ordered_wait(self) -> tuple[Array, Array, float]:
        """Of the chain's jobs that wait: times over their mean, the tail's logs, the SCV."""
        assert self.chain is not None
        delayed = self.chain.wait_probability
        if not (delayed > 1e-6 and self.chain.mean_wait > 0):
            return np.array([0.0, 30.0]), np.array([0.0, -30.0]), 1.0
        last = self.chain.wait_quantile(1 - 1e-6 * delayed)
        times = last * np.linspace(0, 1, _TIMES) ** 1.5
        tail = np.array([1 - self.chain.wait_cdf(time) for time in times]) / delayed
        logs = np.log(np.minimum.accumulate(np.clip(tail, 1e-7, 1)))
        times, logs = np.append(times, 2 * last), np.append(logs, logs[-1] - 14)
        fine = np.linspace(0, times[-1], 4001)
        fine, step = (fine[1:] + fine[:-1]) / 2, fine[1]
        tail = np.exp(np.interp(fine, times, logs)) * step
        return times / tail.sum(), logs, max(2 * (fine @ tail) / tail.sum() ** 2 - 1, 1e-3)

    def chance(self, k: int) -> float:
        """That a job of the stage waits. It grows with the stage's mean, as odds do."""
        if not (self.chain and self.wait[k] > 0):
            return 0.0
        if self.delayed is not None:
            return float(max(self.delayed[k], 1e-12))
        chance = max(self.chain.wait_probability, 1e-12)
        if self.discipline == "ps":  # or others come during its service
            coming = chance * self.services[k].mean / self._step
            return chance + (1 - chance) * coming / (coming + self.servers)
        odds = chance * self.wait[k] / max(self.chain.mean_wait, 1e-300)
        return float(odds / (odds + 1 - chance))

    @property
    def _step(self) -> float:
        assert self.feed is not None
        return self.feed.mean * self.stretch / self.servers

    def wait_scv(self, k: int) -> float:
        """Among the stage's jobs that wait; under sharing, for a given service (20)."""
        assert self.chain is not None
        assert self.feed is not None
        loads = self.served * [law.mean for law in self.services] * self.stretch / self.servers
        chance, load = self.chance(k), float(loads.sum())
        if self.discipline == "ps":
            slowdown = self.wait[k] / self.services[k].mean
            spread = self.chain.var_jobs / (self.servers + self.chain.mean_jobs * load) ** 2
            spread *= load ** (1 - 1 / self.servers) / (2 - load)
            return float(max(chance * (1 + spread * (1 + 1 / slowdown) ** 2) - 1, 0.05))
        scv, least = self.ordered_wait[2], 2 / ((self.capacity or math.inf) - self.servers + 2)
        if self.discipline == "lcfs":
            return (1 + scv) / max(1 - load, least * (1 + least) / 2) - 1
        if self.level is None:
            return scv
        above = float(loads[self.level < self.level[k]].sum())
        ahead = self.wait[k] / chance * max(1 - above, least) ** 2
        scv = scv if self.level[k] == self.level.max() else max(scv, (1 + 2 * self.feed.scv) / 3)
        return float(scv + above * self._step * (1 + self.feed.scv) / ahead)

    def wait_tail(self, k: int) -> Callable[[Any], Any]:
        """P(wait > t), among the stage's jobs that wait."""
        from scipy.special import gammaincc

        mean = self.wait[k] / self.chance(k)
        if self.discipline == "fcfs":
            times, logs, _ = self.ordered_wait
            return lambda t: np.exp(np.interp(t / mean, times, logs, right=-np.inf))
        shape = 1 / self.wait_scv(k)
        return lambda t: gammaincc(shape, np.maximum(t, 0) * shape / mean)


def _nodes(law: Process) -> tuple[Array, Array]:
    """Times and weights that stand for a law, far into its tail."""
    edges = np.linspace(0, math.sqrt(-math.log(_FARTHEST)), _NODES + 1) ** 2
    weights = -np.diff(np.exp(-edges))
    return np.asarray(
        law.quantile(-np.expm1(-(edges[1:] + edges[:-1]) / 2))
    ), weights / weights.sum()


class Detail:
    """That of some ``stages`` of a station, whose jobs have this mean number and variance."""

    __slots__ = ("_made", "jobs", "laws", "stages", "variance")

    def __init__(self, laws: StationLaws, stages: Sequence[int], jobs: float, variance: float):
        self.laws, self.stages, self.jobs, self.variance = laws, stages, jobs, variance
        self._made: list[Any] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Detail, (self.laws, self.stages, self.jobs, self.variance)

    @property
    def _shares(self) -> list[tuple[int, float]]:
        served = self.laws.served[list(self.stages)]
        return [(k, x / served.sum()) for k, x in zip(self.stages, served, strict=True) if x > 0]

    @property
    def _parts(self) -> list[Any]:
        """For each stage: its share, its chance of a wait, that wait's tail, and its service."""
        if self._made is None:
            laws, nodes, self._made = self.laws, {}, []
            for k, share in self._shares:
                chance, law = laws.chance(k), laws.services[k]
                if chance and id(law) not in nodes:
                    nodes[id(law)] = _nodes(law)
                tail = laws.wait_tail(k) if chance else None
                self._made.append((share, chance, tail, law, nodes.get(id(law))))
        return self._made

    @property
    def jobs_distribution(self) -> Array:
        laws = self.laws
        if not self.jobs:
            return UNVISITED.jobs_distribution
        if len(self.stages) < laws.count or not laws.chain:
            return two_moment_mass(self.jobs, self.variance, laws.capacity)
        mass, servers = laws.chain.jobs_distribution, int(min(laws.servers, _MOST_JOBS))
        if len(mass) <= servers + 1:
            return tilted(mass, self.jobs)
        # The places in the queue are stretched, from those of the chain to the station's.
        places = len(mass) - 1 - servers
        wanted = laws.capacity - servers if laws.capacity else places
        if not laws.capacity and (waiting := laws.chain.mean_wait * laws.chain.throughput):
            wanted = min(math.ceil(places * (laws.served @ laws.wait) / waiting), _MOST_JOBS)
        beyond = np.log(np.maximum(np.cumsum(mass[:servers:-1])[::-1], 1e-300))
        at = np.arange(max(wanted, 1)) * (places - 1) / max(wanted - 1, 1)
        tail = np.exp(np.interp(at, np.arange(places), beyond))
        return tilted(np.append(mass[: servers + 1], -np.diff(tail, append=0)), self.jobs)

    @property
    def departure_scv(self) -> float:
        """The station's, thinned, with what the class's own bursts add over one of its gaps."""
        laws, stages = self.laws, list(self.stages)
        if laws.feed is None or laws.own is None or not (rate := laws.served[stages].sum()):
            return 0.0
        own = at_frequency(laws.own, laws.feed.grid, rate / 2)
        excess = at_frequency(laws.feed.excess, laws.feed.grid, rate / 2)
        if not laws.chain:
            bursts = excess / laws.feed.weights if len(stages) == laws.count else own
            return max(1 + 2 * float(bursts[stages] @ laws.served[stages]) / rate, 0.0)
        share, whole = rate / laws.served.sum(), laws.served @ excess / laws.served.sum()
        bursts = float(own[stages] @ laws.served[stages]) / rate - share * whole
        return max(1 + share * (laws.chain.departure_scv - 1) + 2 * (1 - share) * bursts, 0.0)

    @property
    def wait_probability(self) -> float:
        return float(sum(share * self.laws.chance(k) for k, share in self._shares))

    def _tail(self, time: float, served: bool) -> float:
        total, stretch = 0.0, self.laws.stretch
        for share, chance, tail, law, nodes in self._parts:
            if served:
                total += share * (1 - chance) * (1 - law.cdf(time / stretch))
            if chance:
                times, weights = nodes
                left = time - served * stretch * times
                if self.laws.discipline == "ps":
                    left = left * law.mean / np.maximum(times, 1e-300)
                total += share * chance * (weights @ tail(left))
        return min(float(total), 1.0)

    def wait_cdf(self, time: float) -> float:
        return 1 - self._tail(time, False)

    def response_cdf(self, time: float) -> float:
        return 1 - self._tail(time, True)

    def _quantile(self, p: float, served: bool) -> float:
        from scipy.optimize import brentq

        if not self._parts or self._tail(0.0, served) <= 1 - p + 1e-15:
            return 0.0
        high = max(self.laws.wait[k] + self.laws.services[k].mean for k in self.stages)
        while self._tail(high, served) > 1 - p and high < 1e300:
            high *= 4
        return float(brentq(lambda t: self._tail(t, served) - (1 - p), 0, high, xtol=1e-10 * high))

    def wait_quantile(self, p: float) -> float:
        return self._quantile(p, False)

    def response_quantile(self, p: float) -> float:
        return self._quantile(p, True)

    def response_transform(self) -> tuple[Transform, float]:
        parts = [(share, *self._transform(k)) for k, share in self._shares]
        mean = sum(share * each for share, _, each in parts)
        return lambda s: sum(share * transform(s) for share, transform, _ in parts), mean

    def _transform(self, k: int) -> tuple[Transform, float]:
        """The wait is a gamma law. Under sharing the whole response is."""
        laws, law = self.laws, self.laws.services[k]
        service, mean = transform_of(law.with_mean(law.mean * laws.stretch))
        if not (chance := laws.chance(k)):
            return service, mean
        wait, scv = laws.wait[k], laws.wait_scv(k)
        if laws.discipline == "ps":
            spread = ((1 + scv) / chance - 1) * (wait / (wait + mean)) ** 2
            scv, mean = (1 + law.scv) * (1 + spread) - 1, mean + wait
            return lambda s: np.exp(-np.log(1 + s * mean * scv) / scv), mean

        def transform(s: Any) -> Any:
            waited = np.exp(-np.log(1 + s * wait / chance * scv) / scv)
            return (1 - chance + chance * waited) * service(s)

        return transform, mean + wait
