"""A station's external arrivals as a MAP or BMAP, and as a stream."""

import numpy as np

from qcore._checks import Array
from qcore._kernels import multiscale
from qcore._kernels.multiscale import BATCH_SPEED, MOST_UNROLLED, Stream
from qcore.analysis.multiscale.batches import Batches
from qcore.analysis.multiscale.grid import LOWEST_SIGNED
from qcore.fit.stand_in import batch_stand_in, compact_stand_in
from qcore.processes import BMAP, MAP, MEP, Process
from qcore.processes.markovian import MatrixProcess

Source = MatrixProcess | BMAP


def markovian_source(arrivals: Process, states: int) -> tuple[Source, str | None]:
    """The MAP or BMAP, and a note if it is a fit. A smooth law gets so many ``states``."""
    return batch_stand_in(arrivals) or compact_stand_in(arrivals, states)


def with_restarts(source: Source, rate: float) -> Source:
    """The source with its phase drawn afresh at this rate, so that the grid spans its memory."""
    redraw = rate * (source.phase_distribution - np.eye(source.phases))
    if isinstance(source, BMAP):
        return BMAP.unchecked(np.concatenate([source.D[:1] + redraw, source.D[1:]]))
    kind = MAP if isinstance(source, MAP) else MEP
    return kind.unchecked(source.D0 + redraw, source.D1)


def source_stream(station: int, source: Source, grid: Array, speed: float | None) -> Stream:
    """``speed`` is the rate of the station's servers, if its chain is short."""
    if not isinstance(source, BMAP):
        if not isinstance(source, MAP) and grid[-1] < LOWEST_SIGNED * source.rate:
            profile = _profile(np.array([source.D0, source.D1]), source.phase_distribution, grid)
            return multiscale.profiled(source.rate, profile, len(grid), source)
        D0, D1, pi = map(np.ascontiguousarray, (source.D0, source.D1, source.phase_distribution))
        return multiscale.source(source, D0, D1, pi, grid)
    small = speed is not None and (len(source.D) - 1) * source.phases <= MOST_UNROLLED
    unrolled = _unrolled(source, speed or 0) if small else None
    profile = _profile(source.D, source.phase_distribution, grid)
    stream = multiscale.profiled(source.rate, profile, len(grid), unrolled)
    stream.batches = Batches({station: (source, 1.0)}, source.rate * (source.poisson_part - 1))
    return stream


def _profile(D: Array, pi: Array, grid: Array) -> Array:
    """c2 and then c3, as in (3), with the pairs and triples of jobs that share a batch."""
    k, eye = np.arange(len(D), dtype=float), np.eye(len(pi))
    counts = [k**0, k, k * (k - 1) / 2, k * (k - 1) * (k - 2) / 6]
    Q, singles, pairs, triples = np.tensordot(counts, D, 1)
    # The resolvents without their stationary part, which would drown the rest at low frequencies.
    shifted = grid[:, None, None] * eye - Q + np.abs(D[0]).max() * pi
    resolvents = (eye - pi) @ np.linalg.inv(shifted) @ (eye - pi)
    left, right = pi @ singles @ resolvents, resolvents @ singles.sum(axis=1)
    c2 = pi @ pairs.sum(axis=1) + left @ singles.sum(axis=1)
    c3 = pi @ triples.sum(axis=1) + np.add.outer(left @ pairs.sum(axis=1), right @ (pi @ pairs))
    c3 += left @ (singles - pi @ singles.sum(axis=1) * eye) @ right.T
    return np.concatenate([c2, c3.ravel()])


def _unrolled(source: BMAP, speed: float) -> MatrixProcess:
    """Single jobs in quick succession. In state (k, phase), k jobs of the batch are to come."""
    m = source.phases
    size = (len(source.D) - 1) * m
    D0, D1 = np.zeros((2, size, size))
    D0[:m, :m] = source.D[0]
    D1[:m] = np.hstack(list(source.D[1:]))
    later = np.arange(m, size)
    fast = BATCH_SPEED * max(speed, source.rate)
    D0[later, later], D1[later, later - m] = -fast, fast
    factor = source.rate / MAP.unchecked(D0, D1).rate
    return MAP.unchecked(D0 * factor, D1 * factor)
