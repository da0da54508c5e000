"""The loop that every decomposition method shares (Sadre 2006, chapter 2).

Strong components are taken upstream first. Within one, merge, serve and split are repeated until
the streams that close its loops settle.
"""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Generic

import numpy as np

from qcore import _checks as check
from qcore._checks import Array
from qcore.analysis.anderson import Anderson
from qcore.analysis.decomposition.base import Decomposition, Stream
from qcore.analysis.measures.totals import network_result
from qcore.errors import ConvergenceError, QcoreError, UnstableError
from qcore.network.graph import Links
from qcore.network.results import UNVISITED, Result
from qcore.network.station import locate
from qcore.queues.stability import FULL_LOAD

# While a loop settles, an overloaded station is fed at this load instead.
_RELIEVED_LOAD = 0.999
# A stream this much slower than its station's service is no traffic at all.
_NEGLIGIBLE = 1e-100
_RUNAWAY = 1e15
# In a loop, a stream this much thinner than what enters need not settle to all its digits.
_FAINT = 1e-7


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
        self.outlets: list[Stream | None] = [None] * (2 * len(self.graph.stations))
        self.sources: dict[int, Stream] = {}
        self.results = [UNVISITED] * len(self.graph.stations)
        self.warnings: dict[int, tuple[str, ...]] = {}
        self.overloads: dict[int, float] = {}
        # Within a loop: the streams that stations read before their senders have been solved.
        self.guesses: dict[int, Stream | None] = {}
        self.wave_of: Mapping[int, int] = {}
        self.sweeps, self.residual = 1, 0.0

    def solve(self) -> Result:
        for singles, loops in self._stages():
            self._visit_all(singles)
            self._refuse_overload()
            for loop in loops:
                self._settle(loop)
        warnings = [
            f"station {self.graph.names[i]!r}: {note}"
            for i in sorted(self.warnings)
            for note in self.warnings[i]
        ]
        return network_result(
            self.graph,
            self.results,
            method=self.method.name,
            iterations=self.sweeps,
            residual=self.residual,
            warnings=warnings,
        )

    def _stages(self) -> list[tuple[list[int], list[list[int]]]]:
        """Lone stations and loops, grouped so that each stage depends on earlier ones only."""
        stages: list[tuple[list[int], list[list[int]]]] = []
        depths = [-1] * len(self.graph.stations)
        inlets = self.wiring.inlets
        for component in self.graph.components:
            depth = 1 + max([depths[o >> 1] for i in component for o, _ in inlets[i]], default=-1)
            for i in component:
                depths[i] = depth
            if depth == len(stages):
                stages.append(([], []))
            if self.wiring.is_loop(component):
                stages[depth][1].append(sorted(component))
            else:
                stages[depth][0].append(component[0])
        return stages

    def _visit_all(self, stations: Sequence[int]) -> None:
        if self.pool is None or len(stations) < 2 * self.workers:
            self._visit_each(stations)
        else:
            size = min(-(-len(stations) // self.workers), 64)
            chunks = [stations[start : start + size] for start in range(0, len(stations), size)]
            list(self.pool.map(self._visit_each, chunks))
        self.method.conclude(stations)

    def _visit_each(self, stations: Sequence[int]) -> None:
        for i in stations:
            try:
                self._visit(i)
            except QcoreError as error:
                locate(error, self.graph.names[i])
                raise

    def _source(self, i: int) -> Stream:
        if i not in self.sources:
            self.sources[i] = self.method.source(i)
        return self.sources[i]

    def _visit(self, i: int) -> None:
        method, station, wave_of = self.method, self.graph.stations[i], self.wave_of
        parts = [] if station.arrivals is None else [self._source(i)]
        for outlet, share in self.wiring.inlets[i]:
            early = wave_of and wave_of.get(outlet >> 1, -1) >= wave_of[i]
            stream = self.guesses[outlet] if early else self.outlets[outlet]
            if stream is not None:
                parts.append(stream if share == 1 else method.split(stream, share))
        if not parts:
            self.results[i] = UNVISITED
            self.outlets[2 * i] = self.outlets[2 * i + 1] = None
            return
        stream = parts[0] if len(parts) == 1 else method.merge(i, parts)
        if station.capacity is None:
            load = method.rate(stream) / self.wiring.capacity(i)
            self.overloads.pop(i, None)
            if load >= FULL_LOAD:
                self.overloads[i] = load
                if not wave_of:
                    return
                stream = method.split(stream, _RELIEVED_LOAD / load)
        visit = method.serve(i, stream)
        refused = visit.refused
        if refused is not None and not self._matters(method.rate(refused), i):
            refused = None
        self.results[i] = visit.result
        self.outlets[2 * i], self.outlets[2 * i + 1] = visit.departures, refused
        if visit.warnings or i in self.warnings:
            self.warnings[i] = visit.warnings

    def _matters(self, rate: float, station: int) -> bool:
        return rate * self.graph.stations[station].service.mean > _NEGLIGIBLE

    def _refuse_overload(self) -> None:
        if self.overloads:
            worst = max(sorted(self.overloads), key=self.overloads.__getitem__)
            raise overload_error(self.graph.names[worst], self.overloads[worst])

    def _entering(self, i: int) -> float:
        """The rate that reaches a station from outside its loop, which has not been solved yet."""
        rate = 0.0 if self.graph.stations[i].arrivals is None else self.method.rate(self._source(i))
        for outlet, share in self.wiring.inlets[i]:
            if (stream := self.outlets[outlet]) is not None:
                rate += share * self.method.rate(stream)
        return rate

    def _settle(self, loop: list[int]) -> None:
        wiring, stations = self.wiring, self.graph.stations
        entering = {i: self._entering(i) for i in loop}
        if not any(entering.values()):
            return  # only overflow leads here, and there is none
        rates = wiring.estimate_rates(entering)
        if all(stations[i].capacity is None for i in loop):
            loads = {i: rates[2 * i] / wiring.capacity(i) for i in loop}
            self.overloads = {i: load for i, load in loads.items() if load >= FULL_LOAD}
            self._refuse_overload()
        for i in loop:  # spare the sweeps where what enters is already too much
            if stations[i].capacity is None and entering[i] >= FULL_LOAD * wiring.capacity(i):
                least = entering[i] / wiring.capacity(i)
                raise overload_error(stations[i].name, least, bound="at least ")
        waves = wiring.waves(entering, rates)
        wave_of = self.wave_of = {i: depth for depth, wave in enumerate(waves) for i in wave}
        closing = sorted(
            {o for i in loop for o, _ in wiring.inlets[i] if wave_of.get(o >> 1, -1) >= wave_of[i]}
        )
        self.guesses = {
            o: self.method.poisson(rates[o]) if self._matters(rates[o], o >> 1) else None
            for o in closing
        }
        self._iterate(waves, closing, sum(entering.values()))
        self.wave_of = {}
        self._refuse_overload()

    def _iterate(self, waves: list[list[int]], closing: list[int], entering: float) -> None:
        accelerator = Anderson()
        receivers: dict[int, Links] = {outlet: [] for outlet in closing}
        for j in self.wave_of:
            for outlet, share in self.wiring.inlets[j]:
                if outlet in receivers:
                    receivers[outlet].append((j, share))
        point = self._coordinates(list(self.guesses.values()), entering)
        for sweep in range(1, self.max_iter + 1):
            for wave in waves:
                self._visit_all(wave)
            streams = [self.outlets[outlet] for outlet in closing]
            image = self._coordinates(streams, entering)
            runaway = not np.abs(image).max() < _RUNAWAY
            changes = image[:, 0]
            if runaway:
                break
            weights = self._weights(list(receivers.values()), image, entering)
            moves = np.abs(image - point) * weights
            changes = moves.max(axis=1)
            residual = float(changes.max())
            # A loop that jobs go round many times magnifies what is left of a change in rate.
            rounds = min(image[:, 0].max(), self.tol * 1e12)
            if max(residual, moves[:, 0].max() * rounds) <= self.tol:
                self.sweeps, self.residual = max(self.sweeps, sweep), max(self.residual, residual)
                return
            proposal = accelerator.propose(point.ravel(), image.ravel(), weights.ravel())
            if sweep > 1:
                streams = self._restored(streams, proposal.reshape(image.shape), entering)
                image = self._coordinates(streams, entering)
            self.guesses, point = dict(zip(closing, streams, strict=True)), image
        self._refuse_overload()
        name = self.graph.names[closing[int(np.argmax(changes))] >> 1]
        state = "diverges" if runaway else f"still changes by {residual:.2g}"
        raise ConvergenceError(
            f"{self.method.name} did not settle: after {sweep} sweeps the traffic that leaves "
            f"station {name!r} {state}; try another method, a larger max_iter, or simulate"
        )

    def _coordinates(self, streams: list[Stream | None], unit: float) -> Array:
        """A row for each stream: its rate in this unit, and then its shape."""
        method = self.method
        silent = method.coordinates(method.poisson(unit))
        table = np.empty((len(streams), 1 + len(silent)))
        for row, stream in zip(table, streams, strict=True):
            row[0] = 0.0 if stream is None else method.rate(stream) / unit
            row[1:] = silent if stream is None else method.coordinates(stream)
        return table

    def _weights(self, receivers: list[Links], image: Array, unit: float) -> Array:
        """A change in a stream counts as much as the stream does where it arrives."""
        results = self.results
        scales = [min([results[j].arrival_rate / p for j, p in links]) for links in receivers]
        weights = np.empty_like(image)
        weights[:, 0] = 1 / np.maximum(np.maximum(np.divide(scales, unit), image[:, 0]), _FAINT)
        weights[:, 1:] = weights[:, :1] * image[:, :1]
        return weights

    def _restored(
        self, streams: list[Stream | None], proposal: Array, unit: float
    ) -> list[Stream | None]:
        restored: list[Stream | None] = []
        for stream, row in zip(streams, proposal, strict=True):
            if stream is not None:
                # A leap may not change a rate by more than a factor of two.
                rate = self.method.rate(stream)
                leap = min(max(float(row[0]) * unit, rate / 2), rate * 2)
                stream = self.method.restore(leap, row[1:], stream)
            restored.append(stream)
        return restored


def overload_error(name: str, load: float, bound: str = "") -> UnstableError:
    return UnstableError(
        f"station {name!r} is unstable: its load is {bound}{load:.6g}, and without a capacity it "
        "must be below 1; give it a capacity, more servers or faster service",
        name,
    )
