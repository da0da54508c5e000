"""Batches, which a stream keeps beside its profile for as long as they stay together.

Cumulants say too little about how much of a batch finds room. See "Batches" in docs/multiscale.md.
"""

import contextlib
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from qcore._checks import Array
from qcore._kernels import multiscale
from qcore._kernels.multiscale import (
    BROKEN_BATCH,
    LEAST_LONGEST_BATCH,
    LONGEST_BATCH,
    MOST_BATCH_PHASES,
    MOST_BATCH_SOURCES,
    Inflow,
    LinearisedNetwork,
    Stream,
)
from qcore.analysis.multiscale.detail import LoneQueue
from qcore.errors import QcoreError
from qcore.processes import BMAP
from qcore.queues.result import QueueResult


class Batches(NamedTuple):
    """A stream as shares of external BMAPs, and an independent ``rest`` of single jobs."""

    shares: dict[int, tuple[BMAP, float]]
    """By the station at which they enter the network."""
    strength: float
    """The rate of ordered pairs of jobs that share a batch."""
    rest: Stream | None = None
    duration: float = 0.0
    """The time over which the stations so far have spread a batch."""
    intact: float = 1.0
    """From 1 down to 0, as those stations refuse jobs."""

    def split(self, probability: float) -> "Batches":
        if probability == 1:
            return self
        shares = {i: (source, share * probability) for i, (source, share) in self.shares.items()}
        rest = self.rest and self.rest.split(probability)
        return self._replace(shares=shares, strength=self.strength * probability**2, rest=rest)

    @property
    def rate(self) -> float:
        return sum(source.rate * share for source, share in self.shares.values())

    @property
    def size(self) -> float:
        """The mean size of the batch that a job is in."""
        return 1 + self.strength / self.rate

    def solve(
        self, network: LinearisedNetwork, inflow: Inflow, lone: LoneQueue
    ) -> tuple[LoneQueue, QueueResult]:
        """The queue with these batches and a fit to the rest, of which ``inflow`` is the whole."""
        rate = inflow.rate - self.rate  # without the jobs that return at once
        if self.rest is None or rate < 1e-9 * inflow.rate:
            lone = lone._replace(arrivals=self.process(None))
            return lone, self._solve(lone)
        rest = self.rest.split(min(rate / self.rest.rate, 1))
        for caution in 0, 1, 2:
            fit = network.fit_part(inflow, rest, caution).matrices()
            lone = lone._replace(arrivals=self.process(fit))
            with contextlib.suppress(*[QcoreError] if caution < 2 else []):
                queue = self._solve(lone)
                if min(queue.throughput, queue.var_jobs) > 0 and queue.loss_probability <= 1:
                    break
        return lone, queue

    def _solve(self, lone: LoneQueue) -> QueueResult:
        """Batches that are themselves a signed fit do not repay the finest laws."""
        fitted = any((source.D[1:] < 0).any() for source, _ in self.shares.values())
        return lone.detail().solve_as_given() if fitted else lone.detail().solve()

    def process(self, rest: Array | None) -> BMAP:
        """The BMAP of the batches together with a fit to the rest, given as a flat D0 and D1."""
        parts = [(b if share == 1 else b.split(share)).D for b, share in self.shares.values()]
        if rest is not None:
            parts.append(rest.reshape(2, math.isqrt(len(rest) // 2), -1))
        total: Any
        total, *others = sorted(parts, key=len, reverse=True)
        for D in others:
            before, total = total, np.kron(total, np.eye(D.shape[1]))
            total[: len(D)] += np.kron(np.eye(before.shape[1]), D)
        return BMAP.unchecked(total)


Parts = Sequence[tuple[Stream, Batches | None]]


def ramp(x: float) -> float:
    """S(x) of docs/multiscale.md."""
    x = min(max(x, 0.0), 1.0)
    return x * x * (3 - 2 * x)


def parts_of(stream: Stream, share: float = 1.0) -> Iterator[tuple[Stream, Batches | None]]:
    """The streams that were merged into this one, each with its batches if it has any."""
    if isinstance(stream.batches, list):
        for part in stream.batches:
            yield from parts_of(part, share * stream.share)
    else:
        batches = stream.batches and stream.batches.split(share * stream.share)
        yield stream.split(share), batches if batches and batches.strength > 0 else None


def joined(parts: Sequence[Batches], singles: Sequence[Stream], frequencies: int) -> Batches | None:
    """All of them as one, unless that needs too many phases."""
    shares: dict[int, tuple[BMAP, float]] = {}
    for part in parts:
        for i, (source, share) in part.shares.items():
            shares[i] = source, min(share + shares.get(i, (source, 0.0))[1], 1.0)
    phases = math.prod(source.phases for source, _ in shares.values())
    if len(shares) > MOST_BATCH_SOURCES or (len(shares) > 1 and phases > MOST_BATCH_PHASES):
        return None
    rests = [*singles, *(part.rest for part in parts if part.rest)]
    rest = multiscale.merge(rests, frequencies) if rests else None
    if rest is not None:
        rest.batches = None
    strength = sum(part.strength for part in parts)
    duration = sum(part.strength * part.duration for part in parts) / strength
    intact = sum(part.strength * part.intact for part in parts) / strength
    return Batches(shares, strength, rest, duration, intact)


def passed_on(parts: Parts, kept: float, delay: float, frequencies: int) -> Batches | None:
    """The batches behind a station that passes a share ``kept`` and spreads them by ``delay``."""
    batched = [batches for _, batches in parts if batches]
    singles = [part for part, batches in parts if not batches]
    intact = 1 - ramp((1 - kept) / BROKEN_BATCH)
    if not (batched and intact and (batches := joined(batched, singles, frequencies))):
        return None
    batches = batches.split(min(kept, 1))
    return batches._replace(duration=batches.duration + delay, intact=batches.intact * intact)


def layers_of(
    parts: Parts, speed: float, capacity: float, frequencies: int
) -> list[tuple[float, Batches]]:
    """Ways to take the parts as batches and a rest, with weights that sum to at most 1.

    The first takes only the most compact batches as such, and each further one takes more.
    """
    weights = [_weight(batches, speed, capacity) if batches else 0.0 for _, batches in parts]
    levels, layers = sorted({0.0, *weights}, reverse=True), []
    for level, below in itertools.pairwise(levels):
        taken = [b for (_, b), w in zip(parts, weights, strict=True) if b and w >= level]
        singles = [part for (part, _), w in zip(parts, weights, strict=True) if w < level]
        if batches := joined(taken, singles, frequencies):
            layers.append((level - below, batches))
    return layers


def _weight(batches: Batches, speed: float, capacity: float) -> float:
    """How far the batches count as instants: the jobs served while one comes must be few (41)."""
    served = speed * batches.duration / min(batches.size, capacity)
    # The more of a batch is refused, the worse a fit does, and the longer a batch may be.
    longest = LEAST_LONGEST_BATCH + LONGEST_BATCH * batches.size / (batches.size + capacity)
    return batches.intact * (1 - ramp(served / longest))
