"""What share of each mean comes from times too rare for a run to have drawn.

A run of n draws can be counted on to reach only the time x with P(X > x) = 3 / n. A time t adds
t to the work, and t² to the waits behind it, until the queue is full. The part of those two
means that lies beyond x is known from the law, though the run shows no sign of it.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qcore._checks import Array
from qcore.network.graph import Graph
from qcore.processes import (
    Deterministic,
    Erlang,
    HyperExponential,
    HypoExponential,
    Normal,
    Process,
    Sampler,
    Trace,
    Uniform,
)
from qcore.simulation import loads
from qcore.simulation.distributions import UNSEEN
from qcore.simulation.estimates import Estimates
from qcore.simulation.plan import Plan
from qcore.simulation.stages import ACCOUNT

_LIGHT = (Erlang, HypoExponential, Deterministic, Uniform, Normal)
# Up to this E[X⁴] / E[X²]², the batches' own spread covers the tail. An exponential law has 6.
_MILD_KURTOSIS = 100
_MOST_PHASES = 128
_FAINTEST = 1e-14  # of the tails that 1 - cdf resolves
_POINTS_A_DECADE = 24
_MOST_UNSEEN = 1 - 1e-9
_NEGLIGIBLE = 1e-3


class _Law:
    """A law's tail on a logarithmic grid."""

    def __init__(self, process: Process) -> None:
        self.process = process
        self.square = process.moment(2) if process.has_variance else math.inf

    @cached_property
    def _grid(self) -> tuple[Array, Array]:
        mean = self.process.mean
        reach = min(math.sqrt(self.square / _FAINTEST) / mean, 1 / _FAINTEST)
        times = mean * np.geomspace(1e-3, reach, int(_POINTS_A_DECADE * math.log10(1e3 * reach)))
        tail = 1 - self.process.cdf(times)
        # Rounding must not lift a tail above Markov's bound.
        tail = np.minimum(tail, self.process.moment(4) / times**4)
        return np.append(0, times), np.append(1, np.where(tail > _FAINTEST, tail, 0))

    def parts(self, draws: float, limit: float) -> Array:
        """Rows for the work and for the waits, each with what is seen and what is not.

        A time longer than ``limit`` has filled the queue, and from then on adds linearly.
        """
        times, tail = self._grid
        replayed = isinstance(self.process, Trace) and draws > len(self.process)
        beyond = (tail[:-1] * draws <= UNSEEN) & (not replayed)
        slopes = np.array([np.ones_like(times), 2 * np.minimum(times, limit)]) * tail
        areas = (slopes[:, 1:] + slopes[:, :-1]) / 2 * np.diff(times)
        parts = np.array([areas @ ~beyond, areas @ beyond]).T
        if limit == math.inf and 1.05 * parts[1].sum() < self.square < math.inf and not replayed:
            parts[1, 1] = self.square - parts[1, 0]  # the rest lies beyond the grid
        return parts


def _is_heavy(process: Process) -> bool:
    if isinstance(process, (*_LIGHT, Sampler)) or getattr(process, "phases", 0) > _MOST_PHASES:
        return False
    if process.has_batches or not process.mean:
        return False
    if not process.has_variance:
        return True
    if isinstance(process, HyperExponential):  # in plain floats, since there may be one a flow
        means, chances = (process.rate / process.rates).tolist(), process.alpha.tolist()
        second = [p * mean * mean for p, mean in zip(chances, means, strict=True)]
        fourth = sum(x * mean * mean for x, mean in zip(second, means, strict=True))
        return not 6 * fourth <= _MILD_KURTOSIS * sum(second) * sum(second)
    square = process.moment(2)
    return process.moment(4) > _MILD_KURTOSIS * square * square


class _Shares(NamedTuple):
    waits: Array
    work: Array
    gaps: Array


class Tails:
    """The heavy laws of a model. Most models have none, and then this costs nothing."""

    def __init__(self, graph: Graph, plan: Plan) -> None:
        self.graph, self.plan = graph, plan
        stations = [graph.stations[i] for i in plan.order]
        flows = [each.arrivals for each in graph.classes if each.arrivals is not None]
        distinct = {id(process): process for each in stations for process in each.processes}
        distinct.update((id(process), process) for process in flows)
        self.heavy = {key for key, process in distinct.items() if _is_heavy(process)}
        self.suspects = [
            (number, station)
            for number, station in enumerate(stations if self.heavy else ())
            if not self.heavy.isdisjoint(map(id, (*station.processes, *self._arrivals(number))))
        ]
        self.laws: dict[int, _Law] = {}

    def _arrivals(self, number: int) -> list[Process]:
        i = self.plan.order[number]
        if self.plan.stages is None:
            return list(filter(None, [self.graph.stations[i].arrivals]))
        return list(
            filter(None, map(self.graph.stages.arrivals.get, self.graph.stages.at_station[i]))
        )

    def _services(self, number: int, estimates: Estimates) -> list[tuple[Process, float]]:
        """The laws of a station's service, each with its share of the jobs."""
        i, layout, classes = self.plan.order[number], self.plan.stages, estimates.classes
        if layout is None or classes is None:
            return [(self.graph.stations[i].service, 1.0)]
        # The stages of one class at one station have one law.
        stages = self.graph.stages
        laws = {
            layout.rows[layout.number[k], ACCOUNT]: stages.service[k] for k in stages.at_station[i]
        }
        shares: dict[int, tuple[Process, float]] = {}
        for account, law in laws.items():
            before = shares.get(id(law), (law, 0.0))[1]
            shares[id(law)] = (
                law,
                before + classes.departures[account] / estimates.departures[number],
            )
        return [pair for pair in shares.values() if pair[1]]

    def _parts(self, process: Process, draws: float, limit: float) -> Array:
        if id(process) not in self.laws:
            self.laws[id(process)] = _Law(process)
        return self.laws[id(process)].parts(draws, limit)

    def _unseen_mean(self, process: Process, draws: float) -> float:
        if id(process) not in self.heavy:
            return 0.0
        seen, unseen = self._parts(process, draws, 0.0)[0]
        return float(unseen / (seen + unseen))

    def _filling_time(self, number: int, service: float, estimates: Estimates) -> float:
        """How long a server can be held up before the jobs behind it stop piling up."""
        graph, i = self.graph, self.plan.order[number]
        station, rate = graph.stations[i], estimates.stations["arrival_rate"][0][number]
        busy = estimates.stations["utilization"][0][number] * min(station.servers, 1e18)
        if busy < station.servers - 1 or station.discipline == "ps":  # the other jobs get past
            return service
        if (layout := self.plan.stages) is not None:
            here = layout.station == number
            if layout.sheds[here].all():
                return float(layout.mean_patiences[here].max() * self.plan.tick)
        room = station.capacity or math.inf
        if i in graph.blocking:
            room = self._all_room
        return float(min(room, graph.population or math.inf) / rate)

    @cached_property
    def _all_room(self) -> float:
        grows = loads.can_grow(self.plan).any()
        return math.inf if grows else sum(each.capacity or 1 for each in self.graph.stations)

    def _own_shares(self, estimates: Estimates) -> _Shares:
        shares = _Shares(*np.zeros((3, len(self.plan.order))))
        for number, station in self.suspects:
            for law in self._arrivals(number):
                if id(law) in self.heavy:
                    rest = self._unseen_mean(law, estimates.time * law.rate)
                    shares.gaps[number] = max(shares.gaps[number], rest)
            if not (jobs := estimates.departures[number]) or self.plan.sampled[number]:
                continue
            # The laws that hold a server, each with its draws for a job.
            holding = self._services(number, estimates)
            service = sum(share * law.mean for law, share in holding)
            if failures := station.failures:
                count = jobs * service / failures.up.mean
                if failures.always:
                    cycle = failures.up.mean + failures.repair.mean
                    count = estimates.time * station.servers / cycle
                holding.append((failures.repair, count / jobs))
                rest = self._unseen_mean(failures.up, count) * (1 - failures.availability)
                shares.gaps[number] = max(shares.gaps[number], rest)
            if any(id(law) in self.heavy for law, _ in holding):
                limit = self._filling_time(number, service, estimates)
                parts = sum(n * self._parts(law, n * jobs, limit) for law, n in holding if law.mean)
                shares.work[number], shares.waits[number] = parts[:, 1] / np.sum(parts, axis=1)  # type: ignore[index]
        return shares

    def _pass_on(self, shares: Array, estimates: Estimates) -> None:
        """A station inherits a share from each sender, by the part of its jobs that come from it.

        Through blocking, or round a closed network, it goes upstream too.
        """
        graph, order = self.graph, self.plan.order
        number, blocking = {i: n for n, i in enumerate(order)}, set(graph.blocking)
        offered, served = np.maximum(estimates.offered, 1), estimates.departures
        senders, targets, weights = [], [], []
        for n, i in enumerate(order):
            for links, count in (
                (graph.routes, served[n]),
                (graph.overflow, offered[n] - served[n]),
            ):
                for j, p in links[i]:
                    senders.append(n)
                    targets.append(number[j])
                    weights.append(min(p * count / offered[number[j]], 1))
                    if j in blocking or self.plan.closed:
                        senders.append(number[j])
                        targets.append(n)
                        weights.append(p)
        while senders:
            before = shares.copy()
            for row in shares:
                np.maximum.at(row, targets, row[senders] * weights)
            if (shares - before).max() < _NEGLIGIBLE:
                break

    def widen(self, estimates: Estimates) -> None:
        """Add to the half-widths what the run may have missed."""
        if not self.suspects:
            return
        shares = np.minimum(np.array(self._own_shares(estimates)), _MOST_UNSEEN)
        if shares.max() > _NEGLIGIBLE:
            self._pass_on(shares, estimates)
            estimates.allow_for(*shares, self.plan)  # type: ignore[call-arg]
