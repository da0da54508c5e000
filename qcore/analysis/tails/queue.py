"""One station's chain, together with the phases of the streams that reach or pass it."""

import math
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from qcore._checks import Array
from qcore.analysis.tails.reduction import Effort, Moves
from qcore.analysis.tails.streams import Streams

_BLENDS = np.linspace(0, 1, 5)[:, None]
# A probability is trusted if it is so many times the largest negative one.
_CLEAR = 30


class Queue:
    """A state is the number of jobs, the streams' phase and the service's, in that order.

    The station takes the streams' events with its ``mark``. Several servers are one that works as
    many times faster as there are busy ones. At an empty station the service's phase stands still.
    """

    def __init__(
        self, streams: Streams, mark: int, service: Streams, servers: float, levels: int
    ) -> None:
        self.streams, self.service, self.levels = streams, service, levels
        self.servers, self.own = min(servers, levels), streams.marks.index(mark)
        m, s = streams.size, service.size
        arriving, leaving = streams.events[self.own], service.events[0]
        jobs = np.arange(levels + 1)[:, None]
        busy, always = np.minimum(jobs, self.servers), np.ones((levels + 1, 1))
        inner, outer = np.arange(s)[:, None], s * np.arange(m)[:, None]
        origins, targets, rates = [], [], []
        for matrix, stride, others, after, speed, every in (
            (streams.generator - arriving, s, inner, jobs, always, True),
            (service.generator - leaving, 1, outer, jobs, busy, False),
            (leaving, 1, outer, np.maximum(jobs - 1, 0), busy, False),
            (arriving, s, inner, np.minimum(jobs + 1, levels), always, False),
        ):
            i, j = np.nonzero((matrix != 0) | every)
            origins.append((jobs * m * s + (stride * i + others).ravel()).ravel())
            targets.append((after * m * s + (stride * j + others).ravel()).ravel())
            rates.append((speed * (matrix[i, j] + 0 * others).ravel()).ravel())
        ends = np.cumsum([len(part) for part in rates])
        self.passing, self.served = slice(ends[0]), slice(ends[1], ends[2])
        self.refused = slice(ends[3] - len(rates[3]) // (levels + 1), None)
        self.moves = Moves((levels + 1) * m * s, *map(np.concatenate, (origins, targets, rates)))

    @cached_property
    def found(self) -> Array:
        """The rate of the arrivals that find each number of jobs."""
        mass = self.moves.stationary.reshape(self.levels + 1, self.streams.size, -1)
        return mass.sum(axis=2) @ self.streams.events[self.own].sum(axis=1)

    @property
    def decay(self) -> float:
        """By how much the logarithm of the tail falls a place, short of the full station."""
        tail = np.abs(np.cumsum(self.found[::-1])[::-1]) + 1e-300
        last = max(self.levels * 7 // 8, 1)
        first = min(self.levels * 5 // 8, last - 1)
        return math.log(tail[first] / tail[last]) / (last - first)

    def continued(self) -> tuple[float, float]:
        """The rate of refusals if the tail goes on as it does well above its swings below zero.

        Also by how much its logarithm falls on the way.
        """
        clear = np.flatnonzero(self.found < -_CLEAR * self.found.min())
        clear = clear[clear > self.found.argmax()]
        last = int(clear[0]) - 1 if len(clear) else 0
        if last < 1 or not 0 < self.found[last] < self.found[last - 1]:
            return 0.0, 0.0
        fall = math.log(self.found[last - 1] / self.found[last]) * (self.levels - last)
        return self.found[last] * math.exp(-fall), fall

    def outflow(
        self,
        tilts: Mapping[int, Array],
        routes: Mapping[int, float],
        overflow: Mapping[int, float],
        effort: Effort,
    ) -> Streams:
        """All that goes on to the stations that have ``tilts``, whether it came here or passed."""
        marks, rates = tuple(tilts), self.moves.rates
        z = np.transpose(list(tilts.values()))
        served, refused = (np.array([to.get(j, 0.0) for j in marks]) for to in (routes, overflow))
        marked = np.zeros((len(marks), len(rates)))
        marked[:, self.served] = served[:, None] * rates[self.served]
        marked[:, self.refused] = refused[:, None] * rates[self.refused]
        inflow = np.ones((len(_BLENDS), len(z), len(self.streams.marks)))
        for k, mark in enumerate(self.streams.marks):
            if mark in tilts:
                copies = (self.levels + 1) * self.service.size
                marked[marks.index(mark), self.passing] = np.tile(
                    self.streams.events[k].ravel(), copies
                )
                inflow[..., k] = tilts[mark]
        # Departures are no more than the arrivals, nor than the services, nor than any blend.
        leaving = 1 + (z - 1) @ served
        inflow[..., self.own] = np.maximum(leaving**_BLENDS, 1 + (z - 1) @ refused)
        serving = self.servers * self.service.growth((leaving ** (1 - _BLENDS))[..., None])
        bounds = (self.streams.growth(inflow) + serving).min(axis=0)
        small = self.moves.reduced(marks, marked, z, bounds, effort)
        return small._replace(misfit=small.misfit + self.streams.misfit / 2)
