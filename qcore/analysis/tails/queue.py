"""One station's chain, together with the phases of the streams that reach or pass it."""

import math
from collections.abc import Mapping

import numpy as np

from qcore._checks import Array
from qcore._kernels.tails import Chain
from qcore.analysis.tails.laws import Service
from qcore.analysis.tails.reduction import Effort
from qcore.analysis.tails.streams import Streams

# A probability is trusted if it is so many times the largest negative one.
_CLEAR = 30


class Queue:
    """The station takes the streams' events with its ``mark``. See ``Chain`` for the attributes."""

    def __init__(self, streams: Streams, mark: int, service: Service, levels: int) -> None:
        self.streams, self.service, self.levels = streams, service, levels
        own = streams.marks.index(mark)
        self.chain = Chain(streams.generator, streams.events, own, service.moves, levels)
        self.found, self.decay = self.chain.found, self.chain.decay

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
        places = {mark: k for k, mark in enumerate(self.streams.marks)}
        ways = [(routes.get(j, 0.0), overflow.get(j, 0.0), places.get(j, -1)) for j in tilts]
        z, service = np.array([*tilts.values()]).T.copy(), self.service
        generator, events, misfit = self.chain.outflow(
            ways, z, service.one, service.servers, effort
        )
        return Streams(generator, events, tuple(tilts), misfit + self.streams.misfit / 2)
