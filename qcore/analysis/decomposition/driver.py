"""The loop that every decomposition method shares (Sadre 2006, chapter 2).

Strong components are taken upstream first. Within one, merge, serve and split are repeated until
the streams that close its loops, and the messages that go upstream, settle.
"""

import math
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from operator import attrgetter
from typing import Generic

from qcore import _checks as check
from qcore._checks import Array
from qcore._kernels.outlets import DEPARTURES, Outlet
from qcore.analysis.decomposition.base import Decomposition, Stream, Visit
from qcore.analysis.decomposition.guesses import Guesses, largest_change
from qcore.analysis.decomposition.wiring import Group, Rates
from qcore.analysis.measures.evidence import NO_EVIDENCE, Findings
from qcore.errors import ConvergenceError, QcoreError
from qcore.network.results import UNVISITED, Result
from qcore.network.station import locate
from qcore.queues.stability import FULL_LOAD, overload_error

# While a loop settles, an overloaded station is fed at this load instead.
_RELIEVED_LOAD = 0.999
# A stream this much slower than its station's service is no traffic at all.
_NEGLIGIBLE = 1e-100


def decompose(
    method: Decomposition[Stream], *, tol: float = 1e-9, max_iter: int = 200, workers: int = 1
) -> Result:
    """Run a method on its network. The result does not depend on ``workers``."""
    tol, max_iter = check.positive(tol, "tol"), check.count(max_iter, "max_iter")
    workers = check.count(workers, "workers", most=check.MAX_WORKERS)
    if workers == 1:
        return _Run(method, tol, max_iter).solve()
    pool = ThreadPoolExecutor(workers)
    try:
        return _Run(method, tol, max_iter, pool, workers).solve()
    finally:
        pool.shutdown(cancel_futures=True)


class _Run(Generic[Stream]):
    def __init__(
        self,
        method: Decomposition[Stream],
        tol: float,
        max_iter: int,
        pool: Executor | None = None,
        workers: int = 1,
    ) -> None:
        self.method, self.graph = method, method.graph
        self.tol, self.max_iter, self.pool, self.workers = tol, max_iter, pool, workers
        self.wiring = method.wiring
        count = len(self.graph.stations)
        self.departures: list[Stream | None] = [None] * count
        self.refusals: list[Stream | None] = [None] * count
        self.streams = self.departures, self.refusals  # by an outlet's kind
        self.results, self.evidence = [UNVISITED] * count, [NO_EVIDENCE] * count
        self.warnings: dict[int, tuple[str, ...]] = {}
        self.overloads: dict[int, float] = {}
        self.sweeps, self.residual = 1, 0.0
        # The rest is about the loop at hand.
        self.sources: dict[int, Stream] = {}
        self.wave_of: Mapping[int, int] = {}
        self.guesses: Mapping[Outlet, Stream | None] = {}
        self.listens_to: dict[int, list[int]] = {}
        # The messages of the sweep before, which senders receive, and those of this one.
        self.delivered: dict[int, Array] = {}
        self.posted: dict[int, Array] = {}

    def solve(self) -> Result:
        singles, loops = self.wiring.stages()
        for stage, stations in enumerate(singles):
            if stations:
                self._visit_all(stations)
                self._refuse_overload()
            for loop in loops.get(stage, ()):
                self._settle(loop)
        warnings = [
            f"station {self.graph.names[i]!r}: {note}"
            for i in sorted(self.warnings)
            for note in self.warnings[i]
        ]
        return self.method.result(
            self.results,
            iterations=self.sweeps,
            residual=self.residual,
            warnings=warnings,
            findings=Findings(self.evidence),
        )

    def _visit_all(self, stations: Sequence[int]) -> None:
        if self.pool is None or len(stations) < 2 * self.workers:
            self._visit_each(stations)
        else:
            size = min(-(-len(stations) // self.workers), 64)
            chunks = [stations[start : start + size] for start in range(0, len(stations), size)]
            list(self.pool.map(self._visit_each, chunks))
        self.method.conclude(self.wiring.members(stations))

    def _visit_each(self, stations: Sequence[int]) -> None:
        method, model, wiring = self.method, self.graph.stations, self.wiring
        group_of, overloads = wiring.group_of, self.overloads
        try:
            for i in stations:
                if i in group_of:
                    self._visit_group(group_of[i])
                    continue
                stream = self._arrivals(i)
                if stream is None:
                    self._record(i, Visit(UNVISITED, None))
                    continue
                if model[i].capacity is None:
                    load = method.rate(stream) / wiring.max_rate(i)
                    if load >= FULL_LOAD:
                        overloads[i] = load
                        if not self.wave_of:
                            continue
                        stream = method.split(stream, _RELIEVED_LOAD / load)
                    elif i in overloads:
                        del overloads[i]
                if i in self.listens_to:
                    self._deliver(i)
                self._record(i, method.serve(i, stream))
        except QcoreError as error:
            if i not in group_of or not getattr(error, "station", None):
                locate(error, self.graph.names[i])
            raise

    def _visit_group(self, group: Group) -> None:
        streams = [self._arrivals(i) for i in group]
        visits: Sequence[Visit[Stream]] = [Visit(UNVISITED, None)] * len(group)
        if any(stream is not None for stream in streams):
            for i in group:
                if i in self.listens_to:
                    self._deliver(i)
            visits = self.method.serve_group(group, streams)
        for i, visit in zip(group, visits, strict=True):
            self._record(i, visit)

    def _deliver(self, i: int) -> None:
        messages = {j: self.delivered[j] for j in self.listens_to[i] if j in self.delivered}
        self.method.receive(i, messages)

    def _arrivals(self, i: int) -> Stream | None:
        """All that reaches a station from outside its group, if anything does."""
        method, streams, wave_of = self.method, self.streams, self.wave_of
        parts = []
        if self.graph.stations[i].arrivals is not None:
            parts.append(self.sources[i] if wave_of else method.source(i))
        for outlet, share in self.wiring.outer_inlets[i].items():
            if wave_of and wave_of.get(outlet.station, -1) >= wave_of[i]:
                stream = self.guesses[outlet]
            else:
                stream = streams[outlet.kind][outlet.station]
            if stream is not None:
                parts.append(stream if share == 1 else method.split(stream, share))
        if len(parts) == 1:
            return parts[0]
        return method.merge(i, parts) if parts else None

    def _record(self, i: int, visit: Visit[Stream]) -> None:
        refused = visit.refused
        if refused is not None and not self._matters(self.method.rate(refused), i):
            refused = None
        self.results[i], self.departures[i] = visit.result, visit.departures
        self.refusals[i], self.evidence[i] = refused, visit.evidence
        if visit.warnings or i in self.warnings:
            self.warnings[i] = visit.warnings
        if visit.message is not None and i in self.wiring.messengers:
            self.posted[i] = visit.message

    def _matters(self, rate: float, station: int) -> bool:
        return rate * self.graph.stations[station].service.mean > _NEGLIGIBLE

    def _refuse_overload(self) -> None:
        if self.overloads:
            worst = max(sorted(self.overloads), key=self.overloads.__getitem__)
            raise overload_error(self.graph.names[worst], self.overloads[worst])

    def _entering(self, i: int) -> float:
        """The rate that reaches a station from outside its loop, which has not been solved yet."""
        method, rate = self.method, 0.0
        if self.graph.stations[i].arrivals is not None:
            self.sources[i] = method.source(i)
            rate = method.rate(self.sources[i])
        for outlet, share in self.wiring.inlets[i].items():
            if (stream := self.streams[outlet.kind][outlet.station]) is not None:
                rate += share * method.rate(stream)
        return rate

    def _settle(self, loop: list[int]) -> None:
        wiring = self.wiring
        entering = {i: self._entering(i) for i in loop}
        if not any(entering.values()):
            return  # only overflow leads here, and there is none
        rates = wiring.estimate_rates(entering)
        messengers = [j for j in loop if j in wiring.messengers] if wiring.messengers else []
        # Groups and messages can change the flows in ways that the estimate does not know.
        if not messengers and wiring.group_of.keys().isdisjoint(loop):
            self._refuse_evident_overload(entering, rates)
        if loop[0] not in self.method.whole_loops:
            self._sweep(entering, rates, messengers)
            return

        def settle() -> list[Visit[Stream]]:
            self._sweep(entering, rates, messengers)
            return [
                Visit(
                    self.results[i],
                    self.departures[i],
                    self.refusals[i],
                    self.warnings.get(i, ()),
                    evidence=self.evidence[i],
                )
                for i in loop
            ]

        streams = [self._from_outside(i) for i in loop]
        for i, visit in zip(loop, self.method.serve_loop(loop, streams, settle), strict=True):
            self._record(i, visit)
        self.sources = {}

    def _from_outside(self, i: int) -> Stream | None:
        """All that reaches a station from outside its loop, which has not been solved yet."""
        parts = [self.sources[i]] if i in self.sources else []
        for outlet, share in self.wiring.inlets[i].items():
            if (stream := self.streams[outlet.kind][outlet.station]) is not None:
                parts.append(stream if share == 1 else self.method.split(stream, share))
        return self.method.merge(i, parts) if len(parts) > 1 else next(iter(parts), None)

    def _sweep(self, entering: Mapping[int, float], rates: Rates, messengers: list[int]) -> None:
        wiring, inlets, loop = self.wiring, self.wiring.outer_inlets, list(entering)
        for j in messengers:
            for sender in {outlet.station for outlet in inlets[j]}:
                self.listens_to.setdefault(sender, []).append(j)
        waves = wiring.waves(entering, rates)
        wave_of = {i: depth for depth, wave in enumerate(waves) for i in wiring.members(wave)}
        closing = {o for i in loop for o in inlets[i] if wave_of.get(o.station, -1) >= wave_of[i]}
        first: dict[Outlet, Stream | None] = {}
        for outlet in sorted(closing, key=attrgetter("station", "kind")):
            rate = rates[outlet.kind][outlet.station]
            matters = self._matters(rate, outlet.station)
            first[outlet] = self.method.poisson(rate) if matters else None
        self.wave_of = wave_of
        self._iterate(waves, Guesses(self.method, first, loop, sum(entering.values())))
        self.wave_of, self.sources, self.listens_to, self.delivered = {}, {}, {}, {}
        self._refuse_overload()

    def _refuse_evident_overload(self, entering: Mapping[int, float], rates: Rates) -> None:
        """Spare the sweeps where the rates are known, or what enters is already too much."""
        stations = self.graph.stations
        max_rate = {i: self.wiring.max_rate(i) for i in entering if stations[i].capacity is None}
        if len(max_rate) == len(entering):
            for i, rate in rates[DEPARTURES].items():
                if rate / max_rate[i] >= FULL_LOAD:
                    self.overloads[i] = rate / max_rate[i]
            self._refuse_overload()
        for i in max_rate:
            if entering[i] >= FULL_LOAD * max_rate[i]:
                raise overload_error(stations[i].name, entering[i] / max_rate[i], bound="at least ")

    def _iterate(self, waves: list[list[int]], guesses: Guesses[Stream]) -> None:
        for sweep in range(1, self.max_iter + 1):
            self.guesses, self.posted = guesses.streams, {}
            for wave in waves:
                self._visit_all(wave)
            latest = [self.streams[outlet.kind][outlet.station] for outlet in guesses.streams]
            settled = guesses.agree(latest, self.results, self.tol)
            change, messenger = 0.0, -1
            if self.listens_to:
                change, messenger = largest_change(self.delivered, self.posted)
                self.delivered = self.posted
            if settled and change <= self.tol:
                self.sweeps = max(self.sweeps, sweep)
                self.residual = max(self.residual, guesses.residual, change)
                return
            if guesses.residual == math.inf:
                break
            guesses.advance(extrapolate=sweep > 1)
        self._refuse_overload()
        if change > guesses.residual:
            what, station = "the message of", messenger
        else:
            what, station = "the traffic that leaves", guesses.least_settled().station
            change = guesses.residual
        state = "diverges" if guesses.residual == math.inf else f"still changes by {change:.2g}"
        raise ConvergenceError(
            f"{self.method.name} did not settle: after {sweep} sweeps {what} station "
            f"{self.graph.names[station]!r} {state}; try another method, a larger max_iter, or "
            "simulate"
        )
