"""Finding the tick of the clock that measured a series of times, and undoing its ties."""

import numpy as np

from qcore._checks import Array
from qcore._kernels import em

_SAMPLE = 20_000
# How far from a whole number of ticks a value may lie, and a tick from a round number.
_SLACK, _NOISE = 0.01, 3e-4  # epoch times in float64 are off by 2.4e-4 of a millisecond
# Without ties, a clock matters only if its tick is this share of the mean ...
_COARSE = 0.02
# ... and the data are too many and too varied to be round numbers chosen on purpose.
_FEWEST_VALUES, _FEWEST_DISTINCT = 100, 10

SPREAD_NOTE = "events are spread at random within their tick, alike in analysis and replay"


def detect_resolution(values: Array, zeros: int | None = None) -> float | None:
    """The tick of a clock coarse enough to matter, or None. ``values`` are finite and ≥ 0.

    A tick is a step that nearly all values are multiples of. It matters when it has made some
    of them zero, or is a sizeable share of their mean. Zeros without a tick are true batches.
    ``zeros`` is the number of those, if that is known.

    >>> detect_resolution(np.array([0.0, 0.25, 0.0, 0.75, 0.5]))
    0.25
    """
    sample = values[:: max(len(values) // _SAMPLE, 1)]
    distinct = np.unique(sample[sample > 0])
    tick = _common_step(distinct) if len(distinct) else None
    if tick is None or (values.min() == 0 if zeros is None else zeros):
        return tick
    varied = len(values) >= _FEWEST_VALUES and len(distinct) >= _FEWEST_DISTINCT
    return tick if varied and tick >= _COARSE * sample.mean() else None


def ties_hint(gaps: Array) -> list[str]:
    """A warning for gaps whose zeros are taken as batches, if a coarse clock could explain them."""
    tick = detect_resolution(gaps)
    advice = "zeros are taken as batches; if they are a coarse clock's ties, give"
    return [f"{advice} Trace(values, resolution={tick:g})"] if tick else []


def spread_ties(gaps: Array, tick: float, mean: float) -> tuple[Array, float]:
    """The gaps with each event at a random place in its tick, and their mean in the fullest tick.

    Given its tick, an event of a Poisson process lies anywhere in it with equal chance. The seed
    is fixed, so that a fit and a replay see the same times. ``mean``, that of ``gaps``, is kept.
    """
    spread = np.random.default_rng(0).random(len(gaps))
    crowd = em.spread_ties(gaps, tick, spread)
    stretch = mean / spread.mean()
    spread *= stretch
    return spread, stretch * tick / crowd


def _common_step(distinct: Array) -> float | None:
    steps = np.diff(distinct[:1000], prepend=0.0)
    least = float(steps[steps >= _SLACK / 2 * distinct[0]].min())
    if not 1e-100 < 1e-12 * distinct[-1] < least < 1e100:
        return None
    for parts in (1, 2, 3, 4, 5):
        tick = least / parts
        for reach in (30, 1e3, 1e5):  # each estimate is good enough to count further
            near = distinct[distinct < reach * tick]
            if ticks := np.rint(near / tick).sum():
                tick = float(near.sum() / ticks)
        for candidate in (float(f"{tick:.3g}"), tick):
            counts = distinct / candidate
            fits = np.mean(np.abs(counts - np.rint(counts)) < _SLACK) >= 0.99
            if fits and abs(candidate / tick - 1) < _NOISE:
                return candidate
    return None
