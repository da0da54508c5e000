"""One station's chain, together with the phases of the streams that reach or pass it."""

import math
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from qcore._checks import Array
from qcore.analysis.tails.laws import Service
from qcore.analysis.tails.reduction import Effort, Moves
from qcore.analysis.tails.streams import Streams

_BLENDS = np.linspace(0, 1, 5)[:, None]
# A probability is trusted if it is so many times the largest negative one.
_CLEAR = 30
# A full buffer may add so much to the logarithm of a transform.
_DRAINED = 5.0


class Queue:
    """A state is the number of jobs, the streams' phase and the service's, in that order.

    The station takes the streams' events with its ``mark``.
    """

    def __init__(self, streams: Streams, mark: int, service: Service, levels: int) -> None:
        self.streams, self.service, self.levels = streams, service, levels
        self.own, arriving = streams.marks.index(mark), streams.events[streams.marks.index(mark)]
        m, s = streams.size, service.start.shape[1]
        jobs = np.arange(levels + 1)
        kind, same = np.minimum(jobs, len(service.start) - 1), np.eye(s)[None]
        origins, targets, rates = [], [], []
        # Each part is the Kronecker product of a move of the streams and one of the servers.
        for outer, every, inner, kinds, before, after in (
            (streams.generator - arriving, True, same, 0 * jobs, jobs, jobs),
            (np.eye(m), False, service.silent * (1 - same), kind, jobs, jobs),
            (np.eye(m), False, service.finish, kind[1:], jobs[1:], jobs[:-1]),
            (arriving, False, service.start, kind[:-1], jobs[:-1], jobs[1:]),
            (arriving, False, same, [0], jobs[-1:], jobs[-1:]),
        ):
            (a, b), (i, j) = np.nonzero((outer != 0) | every), np.nonzero(inner.any(axis=0))
            origins.append(np.add.outer(before * m * s, np.add.outer(i, s * a).ravel()).ravel())
            targets.append(np.add.outer(after * m * s, np.add.outer(j, s * b).ravel()).ravel())
            rates.append(np.multiply.outer(inner[:, i, j], outer[a, b])[kinds].ravel())
        ends = np.cumsum([len(part) for part in rates])
        self.passing, self.served = slice(ends[0]), slice(ends[1], ends[2])
        self.refused = slice(ends[3], None)
        self.moves = Moves((levels + 1) * m * s, *map(np.concatenate, (origins, targets, rates)))

    @cached_property
    def found(self) -> Array:
        """The rate of the arrivals that find each number of jobs."""
        mass = self.moves.stationary.reshape(self.levels + 1, self.streams.size, -1)
        return mass.sum(axis=2) @ self.streams.events[self.own].sum(axis=1)

    @cached_property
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
                copies = self.moves.size // self.streams.size
                marked[marks.index(mark), self.passing] = np.tile(
                    self.streams.events[k].ravel(), copies
                )
                inflow[..., k] = tilts[mark]
        # Departures are no more than the arrivals, nor than the services, nor than any blend.
        leaving = 1 + (z - 1) @ served
        # Beyond the station's own decay, a blend holds only once a full buffer has drained.
        most = math.exp(max(self.decay, 0.0) + _DRAINED / self.levels)
        passed = np.minimum(leaving, most) ** _BLENDS
        inflow[..., self.own] = np.maximum(passed, 1 + (z - 1) @ refused)
        serving = self.service.servers * self.service.one.growth((leaving / passed)[..., None])
        bounds = (self.streams.growth(inflow) + serving).min(axis=0)
        small = self.moves.reduced(marks, marked, z, bounds, effort)
        return small._replace(misfit=small.misfit + self.streams.misfit / 2)
