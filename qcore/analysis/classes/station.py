"""One station's visit: from the streams of its stages to their measures, and to what leaves.

Numbers in brackets are the equations of docs/class-analysis.md.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from qcore._checks import Array, frozen
from qcore._kernels import flow_streams, multiscale
from qcore._kernels.flow_streams import FlowStreams, count_copies
from qcore._kernels.multiscale import FREE_VISITS, Stream
from qcore.analysis.classes import constants
from qcore.analysis.classes.equivalent import Equivalent, Feed, Solution, job_law
from qcore.analysis.classes.priorities import NEGLIGIBLE, Levels
from qcore.analysis.classes.work import Work
from qcore.analysis.multiscale.batches import ramp
from qcore.queues.stability import FULL_LOAD

# While a loop settles, an overloaded station is fed at this load instead.
_RELIEVED_LOAD = 0.999


@lru_cache(maxsize=256)
def _filled(count: int) -> tuple[Array, Array]:
    """Zeros and ones, which all stations with so many stages share."""
    return frozen(np.zeros(count)), frozen(np.ones(count))


@dataclass(slots=True)
class Outcome:
    """Arrays have an entry for each of the station's stages."""

    entering: Array
    loss: Array
    kept: Array
    wait: Array
    """Of one visit."""
    feed: Feed | None = None
    own: Array | None = None
    """Each stage's own c2, over its rate."""
    solved: Solution | None = None
    delayed: Array | None = None
    """The chance of a wait, where that is not the station's."""

    @classmethod
    def of(cls, rates: Array) -> "Outcome":
        """With no loss and no wait."""
        zeros, ones = _filled(len(rates))
        return cls(rates, zeros, ones, zeros)

    @property
    def stretch(self) -> float:
        return self.solved.stretch if self.solved else 1.0


class Visitor:
    """What a station keeps from one visit to the next."""

    def __init__(self, work: Work, queue: Equivalent, grid: Array) -> None:
        self.work, self.queue, self.grid = work, queue, grid
        station = queue.station
        self.capacity = station.capacity
        self.servers = min(station.servers, station.capacity or math.inf)
        self.available = station.failures.availability if station.failures else 1.0
        self.upper = [
            Equivalent(queue.bench, queue.index + queue.bench.count) for _ in work.levels[1:]
        ]
        self.routed, self.spills = (
            bool(links[queue.index]) for links in (queue.bench.routes, queue.bench.overflow)
        )
        self.source: Stream | None = None
        """The stream of a source that alone feeds the station."""
        self.unhindered = False
        self.overload = 0.0
        self.visits = 0
        self.places: float | None = self.capacity
        self.solved_for = _filled(work.span.stop - work.span.start)[0]
        self.outcome = Outcome.of(self.solved_for)

    def visit(self, streams: FlowStreams) -> Outcome:
        work, rates = self.work, streams.gather(self.queue.index)
        load = float(rates.dot(work.moments[0]))
        self.visits += 1
        if self._has_settled(rates):
            self.outcome.entering = rates
            streams.pass_rates(self.outcome.kept, self.outcome.loss)
            return self.outcome
        self.solved_for = rates
        self.outcome = outcome = Outcome.of(rates)
        relief = 1.0
        if self.capacity is None:
            self.overload = load / (self.servers * self.available)
            if self.overload >= FULL_LOAD:
                relief = _RELIEVED_LOAD / self.overload
        if load > NEGLIGIBLE:
            chained = self.servers < math.inf and not self.unhindered
            if chained or self.queue.station.failures:
                self._solve(streams, outcome, relief)
            else:
                outcome.feed, outcome.own = self._feed(streams, self.queue, rates, work.moments, 1)
        if self.routed or self.spills:
            self._pass_on(streams, outcome, relief)
        return outcome

    def _has_settled(self, rates: Array) -> bool:
        """A loop that flips between two fits keeps one, if its rates stay ever more loosely put."""
        if self.visits <= FREE_VISITS or self.overload >= FULL_LOAD:
            return False
        slack = min(1e-5 * 2 ** min((self.visits - FREE_VISITS) / 2, 30), constants.MOST_SLACK)
        return bool(np.abs(rates - self.solved_for).sum() <= slack * rates.sum())

    def _feed(
        self, streams: FlowStreams, queue: Equivalent, rates: Array, moments: Array, kept: float
    ) -> tuple[Feed, Array]:
        """Give the queue the work with these moments, of which a share is ``kept`` (6)."""
        size, work = len(self.grid), self.work
        if work.alike and queue is self.queue:
            weights = _filled(len(rates))[1]
            profile, excess, own = streams.combine(weights)
        else:
            weights = moments[0] / (unit := float(moments[0].max()))
            profile, excess, own = streams.combine(weights)
            if work.sharing:
                queue.reshape(float(rates @ moments[1] / (rates @ moments[0])) / 2, 1.0, 2.0)
            else:
                queue.reshape(*job_law(rates, moments, float(profile[:size].min()) * unit**2))
            factor = unit / queue.law.mean
            weights, excess = weights * factor, excess * factor
            profile[:size] *= factor**2
            profile[size:] *= factor**3
        rate = float(weights.dot(rates))
        stream = multiscale.profiled(rate, profile, size)
        if self.source is not None and abs(rate / self.source.rate - 1) < 1e-12:
            stream = self.source
        if kept < 1:
            stream, rates, excess = stream.split(kept), rates * kept, excess * kept
            own = own * kept
        law = queue.law
        frequency = constants.COPY_PACE * min(self.servers, 1e6) / law.mean
        queue.feed(stream, count_copies(weights, rates, excess, own, self.grid, frequency))
        return Feed(
            weights, rates, excess, own, rate * kept, law.mean, law.scv, self.servers, self.grid
        ), own

    def _solve(self, streams: FlowStreams, outcome: Outcome, relief: float) -> None:
        work, rates = self.work, outcome.entering
        feed, outcome.own = self._feed(streams, self.queue, rates, work.moments, relief)
        for _ in range(8):
            solved = self.queue.solve(self.places, shares=len(rates) > 1)
            room = (self.capacity or 0) - self.servers
            place = (solved.capacity - self.servers) / room if room > 0 else 1.0
            outcome.loss, outcome.kept = flow_streams.losses(feed, solved, place, constants)
            if work.alike or room <= 0:
                break
            before, self.places = self.places or 0, self._places(feed, solved, outcome)
            if abs(self.places - before) < 1e-5 * before:
                break
        outcome.feed, outcome.solved = feed, solved
        if self.servers == math.inf or not solved.wait > 0:
            return
        served = work.served(accepted := feed.rates * outcome.kept)
        if self.upper:
            self._wait_by_priority(streams, feed, solved, relief)
            return
        offsets = flow_streams.wait_offsets(feed, solved, outcome.kept, constants)
        offsets = work.by_visit(offsets, accepted)
        if work.sharing:
            outcome.wait = self._wait_in_sharing(feed, solved, offsets, served)
        else:
            outcome.wait = flow_streams.positive_waits(
                solved.wait, offsets, served * work.moments[0]
            )
            if work.repeating:
                outcome.wait *= feed.rate * solved.kept * feed.mean / (served @ work.moments[0])

    def _wait_by_priority(
        self, streams: FlowStreams, feed: Feed, solved: Solution, relief: float
    ) -> None:
        outcome, work = self.outcome, self.work
        levels = Levels(work, solved, feed.rates * outcome.kept, outcome.kept, self.servers)
        for level in levels.loaded():
            if level == len(self.upper):
                levels.add(level, feed, solved)
                continue
            part, alone = self._solve_upper(streams, levels, level, relief)
            load = float(feed.rates @ work.levels[level][0]) * levels.scale
            starving = ramp((load - 1) / constants.STARVING_LOAD) if self.capacity else 0.0
            if starving:
                wait = self._wait_in_overload(streams, level)
                alone = alone._replace(wait=alone.wait + starving * (wait - alone.wait))
            levels.add(level, part, alone, starving)
        outcome.wait, outcome.delayed = levels.wait, levels.delayed

    def _wait_in_overload(self, streams: FlowStreams, level: int) -> float:
        """Starved jobs fill the station, until those above lose enough to let them be served."""
        queue, moments, outcome = self.upper[level], self.work.levels[level], self.outcome
        offered = outcome.entering * moments[0]
        kept = float(offered @ outcome.kept / offered.sum())
        self._feed(streams, queue, outcome.entering, moments, 1)
        scale = self.queue.law.mean / queue.law.mean
        least = self.servers
        most = least + max((self.places or 0) - least, 0) * scale
        for _ in range(20):
            solved = queue.solve(places := math.sqrt(least * most), shares=False)
            least, most = (places, most) if solved.kept < kept else (least, places)
        return solved.wait

    def _wait_in_sharing(
        self, feed: Feed, solved: Solution, offsets: Array, served: Array
    ) -> Array:
        """A job's wait is in step with its service (13)."""
        loads = served * self.work.own[0]
        slowdown = flow_streams.positive_waits(solved.wait, offsets, loads) / feed.mean
        return slowdown * self.work.own[0]

    def _places(self, feed: Feed, solved: Solution, outcome: Outcome) -> float:
        """The capacity in equivalent jobs that holds as much work as the full station does (11)."""
        work, capacity = self.work, self.capacity or 0
        present = work.served(
            feed.rates * ((outcome.loss + 1e-300) / (solved.loss + 1e-300)) ** constants.FULL_POWER
        )
        mean, square = work.moments[:2]
        if work.sharing:
            present = present * work.own[0]
            left = work.own[1] / work.own[0] / 2 + mean - work.own[0]
            size = float(present @ left / present.sum()) / feed.mean
            return self.servers + (capacity - self.servers) * size
        if self.upper:
            loads = work.served(feed.rates * outcome.kept) * work.own[0]
            loads *= solved.stretch / self.servers
            least = 1 / (capacity - self.servers + 1)
            free = np.hypot(1 - np.cumsum(np.bincount(work.level, loads)), least)
            waits = 1 / (free * np.append(1, free[:-1]))
            if work.preemptive:  # a level waits for no service of a lower one
                rests = np.cumsum(np.bincount(work.level, loads * work.own[1] / work.own[0]))
                waits *= np.clip(constants.REST_SLACK * rests / rests[-1], 1e-30, 1)
            present = present * waits[work.level] ** constants.QUEUE_POWER
        size, square = (float(present @ x / present.sum()) for x in (mean, square))
        decay = math.log1p(solved.kept / (solved.loss + 1e-300)) / solved.capacity
        decay *= constants.VARIANCE_WEIGHT * max(1 - feed.rate * feed.mean / self.servers, 0) ** 0.5
        tilt = decay / (1 + decay * feed.scv / 2) / feed.mean / 2
        ratio = (
            (size + tilt * (square - size * size)) / feed.mean / (1 + tilt * feed.mean * feed.scv)
        )
        return self.servers + (capacity - self.servers) * ratio

    def _solve_upper(
        self, streams: FlowStreams, levels: Levels, level: int, relief: float
    ) -> tuple[Feed, Solution]:
        """The levels down to this one alone, with as many losses as they have in the station."""
        queue, moments, outcome = self.upper[level], self.work.levels[level], self.outcome
        rates = outcome.entering
        offered = rates * moments[0]
        kept = float(offered @ outcome.kept / offered.sum())
        thinned, places = kept * relief, None
        if self.capacity is not None:
            taken = constants.PLACES_TAKEN * levels.jobs_below(level)
            room = self.capacity - self.servers
            places = self.servers + room * room / (room + taken)
        for _ in range(3):
            feed, _ = self._feed(streams, queue, rates, moments, thinned)
            solved = queue.solve(places)
            if solved.loss < 1e-3 * (1 - kept) + 1e-12:
                break
            thinned = min(kept / solved.kept, 1) * relief
        return feed, solved

    def _pass_on(self, streams: FlowStreams, outcome: Outcome, relief: float) -> None:
        work, solved, feed = self.work, outcome.solved, outcome.feed
        wait = work.by_entry(outcome.wait)
        table = flow_streams.leaving_table(
            work.table, outcome.kept, relief, wait, feed, solved, constants
        )
        outlets: list[Any] = [(None, None)] * 2
        if solved is not None:
            outlets[: len(solved.outlets)] = solved.outlets
        if self.spills:
            refused = np.zeros_like(table)
            refused[0], refused[1], refused[2] = table[0], outcome.loss, 1.0
            streams.pass_on(1, refused, outlets[1][0], outlets[1][1], False)
        if work.shuffling:
            table[3] += constants.SHUFFLING * wait
        if self.upper and solved is not None:
            weights = outcome.entering * table[0]
            table[2] = table[4] * (weights.sum() / (weights @ table[4]))
        ordered = not work.sharing and self.servers == 1 and solved is not None
        streams.pass_on(0, table, outlets[0][0], outlets[0][1], ordered)
