"""A few phases that keep the transform of a long chain's counts at given tilts."""

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qcore._checks import Array
from qcore._kernels.tails import Band, applied
from qcore.analysis.tails.streams import Streams, growth, tilted

# Where on the circle of each tilt no mode may outgrow the resolvent's shift.
_ANGLES = np.array([np.exp(0.5j), 1j])[:, None, None]
FAILED = 3.0
"""The misfit of a reduction that finds nothing better than Poisson streams."""
REFERENCE = 3
"""The row of the tilts at which the receivers fill."""


class Effort(NamedTuple):
    """The most phases that a reduction keeps, and the most weightings that it tries."""

    phases: int
    attempts: int
    powers: int = 3
    """Of each resolvent."""
    weakest: float = 1e-8
    """The least singular value that is kept, as a share of the greatest."""
    margin: float = 0.2
    """A resolvent is taken beyond the growth rate by this multiple of λ (z - 1) ln z."""
    close: float = 0.003
    """The misfit at which no fewer phases are tried; at seven times that, no other weightings."""
    shared: float = math.inf
    """A receiver takes another's reduction if it tilts their stream at least this share as much."""
    widest: int = 200
    """The most states in a level for which several servers are counted by phase."""
    thorough: bool = True
    """Whether modes are checked on the circle of every tilt, or of the reference alone."""


class Moves:
    """A chain as a list of moves, all between states with nearby numbers."""

    def __init__(self, size: int, origins: NDArray[Any], targets: NDArray[Any], rates: Array):
        self.size, self.origins, self.targets, self.rates = size, origins, targets, rates

    @cached_property
    def stationary(self) -> Array:
        mass = Band(self.origins, self.targets, self.rates, np.zeros(self.size)).stationary()
        if not np.isfinite(total := mass.sum()):
            raise FloatingPointError("the chain has no stationary distribution")
        return mass / total

    def reduced(
        self, marks: tuple[int, ...], marked: Array, tilts: Array, bounds: Array, effort: Effort
    ) -> Streams:
        """A few phases for the events, which are the ``marked`` parts of the rates.

        ``tilts`` has a column for each mark, and ``bounds`` are at least its rows' growth rates.
        """
        usual = self.stationary
        intensities = np.array([np.bincount(self.origins, part, self.size) for part in marked])
        shifts = bounds + effort.margin * ((tilts - 1) * np.log(tilts)) @ (intensities @ usual)
        pasts, futures, transforms = [], [], []
        for tilt, shift in zip(tilts - 1, shifts, strict=True):
            exits = shift - tilt @ intensities
            band = Band(self.origins, self.targets, self.rates + tilt @ marked, exits)
            past, future = usual, np.ones(self.size)
            for _ in range(effort.powers):
                past, future = band.left(past), band.right(future)
                transforms.append(past.sum())
                past, future = past / transforms[-1], future / (usual @ future)
                scale = abs(past @ future) ** -0.5
                pasts.append((past - usual) * scale)
                futures.append((future - 1) * scale)
        W, V = np.array(pasts), np.array(futures)
        if not np.isfinite(hankel := W @ V.T).all():
            raise FloatingPointError("the tilted chain has no resolvent")
        known = np.reshape(transforms, (len(tilts), -1))
        rows, columns = np.vstack([usual, W]), np.vstack([np.ones(self.size), V]).T.copy()
        ends = self.origins, self.targets
        events = np.array([rows @ applied(*ends, part, columns, False) for part in marked])
        generator = rows @ applied(*ends, self.rates, columns, True)
        tried = []
        for weights in islice(_weightings(hankel, len(tilts)), effort.attempts):
            full = _balanced(Streams(generator, events, marks), hankel, weights, effort)
            tried.append(_best_order(full, tilts, shifts, known, effort))
            if tried[-1].misfit < 7 * effort.close:
                break
        return min(tried, key=lambda streams: streams.misfit)


def _weightings(hankel: Array, tilts: int) -> Iterator[Array]:
    """Weights for the snapshots. No choice is certain to give stable phases."""
    tilt, power = np.divmod(np.arange(len(hankel)), len(hankel) // tilts)
    alike: Array = (np.abs(np.diag(hankel)) + 1e-9) ** -0.5
    yield np.ones(len(hankel))
    yield alike
    yield alike * (tilt <= REFERENCE)
    yield (power == 0).astype(float)
    yield alike * (power == power[-1])
    yield ((tilt == 0) | (tilt == REFERENCE)).astype(float)
    yield (tilt < tilts - 1).astype(float)


def _balanced(projected: Streams, hankel: Array, weights: Array, effort: Effort) -> Streams:
    left, values, right = np.linalg.svd(weights[:, None] * hankel * weights)
    kept = min(effort.phases - 1, int((values > effort.weakest * max(values[0], 1e-3)).sum()))
    rows, columns = np.zeros((2, kept + 1, len(hankel) + 1))
    rows[0, 0] = columns[0, 0] = 1
    scales = weights * values[:kept, None] ** -0.5
    rows[1:, 1:], columns[1:, 1:] = scales * left.T[:kept], scales * right[:kept]
    generator, events = (rows @ each @ columns.T for each in projected[:2])
    return Streams(generator, events, projected.marks)


def shrunk(streams: Streams, tilts: Array, effort: Effort) -> Streams:
    if streams.size <= effort.phases:
        return streams
    origins, targets = np.array(np.divmod(np.arange(streams.size**2), streams.size))
    moves = Moves(streams.size, origins, targets, streams.generator.ravel())
    marked = streams.events.reshape(len(streams.marks), -1)
    small = moves.reduced(streams.marks, marked, tilts, streams.growth(tilts), effort)
    return small._replace(misfit=small.misfit + streams.misfit)


def _steadied(generator: Array, events: Array, z: Array) -> tuple[Array, Array]:
    """With every growing mode mirrored, and the matrix at the tilt z as it was."""
    if len(generator) == 1:
        return generator, events
    values, vectors = np.linalg.eig(generator[1:, 1:])
    if values.real.max() < 0:
        return generator, events
    change = np.zeros_like(generator)
    change[1:, 1:] = (vectors * (-2 * np.maximum(values.real, 0)) @ np.linalg.inv(vectors)).real
    shares = events[:, 0, 0] / (events[:, 0, 0] @ (z - 1))
    return generator + change, events - shares[:, None, None] * change


def _misfit(generator: Array, events: Array, tilts: Array, shifts: Array, known: Array) -> float:
    """The mean error of the transforms' logarithms."""
    eye = np.eye(len(generator))
    resolvents = np.linalg.inv(shifts[:, None, None] * eye - tilted(generator, events, tilts))
    first = resolvents[:, 0, 0]
    ratios = np.array([first, (resolvents @ resolvents)[:, 0, 0] / first]) / known.T[:2]
    return float(np.abs(np.log(ratios)).mean()) if (ratios > 0).all() else math.inf


def _is_within(
    generator: Array, events: Array, tilts: Array, shifts: Array, effort: Effort
) -> bool:
    """Whether no mode outgrows a shift."""
    if not (growth(generator, events, tilts) < shifts).all():
        return False
    rows = slice(None) if effort.thorough else [REFERENCE]
    return bool((growth(generator, events, _ANGLES * tilts[rows]) < shifts[rows]).all())


def _best_order(
    full: Streams, tilts: Array, shifts: Array, known: Array, effort: Effort
) -> Streams:
    """Of the leading parts in which no mode outgrows a shift, the closest."""
    best, chosen = math.inf, (full.generator[:1, :1], full.events[:, :1, :1])
    for size in range(full.size, 0, -1):
        pair = _steadied(
            full.generator[:size, :size], full.events[:, :size, :size], tilts[REFERENCE]
        )
        misfit = _misfit(*pair, tilts, shifts, known)
        if misfit < best and _is_within(*pair, tilts, shifts, effort):
            best, chosen = misfit, pair
        if best < effort.close:
            break
    # In this basis the phases' functions sum to 1, as those of a Markov chain do.
    into, back = np.eye(len(chosen[0])), np.eye(len(chosen[0]))
    into[1:, 0], back[1:, 0] = 1, -1
    return Streams(into @ chosen[0] @ back, into @ chosen[1] @ back, full.marks, min(best, FAILED))
