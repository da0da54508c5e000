"""A continuous law as a mixture of narrow uniform ones, from which a draw takes constant time."""

import math
from collections.abc import Callable

import numpy as np

from qcore._checks import Array
from qcore.errors import ModelError

# A cell is halved if that would move the distribution function by this much ...
_ERROR = 1e-7
# ... or, in the upper half, by this share of the cell's own mass, which keeps a tail's shape ...
_TAIL_ERROR = 2e-3
# ... or if it is so full that its halves could be equal by chance.
_FULLEST = 1 / 1024
# Less mass than this, at either end, joins the nearest cell.
_NEGLIGIBLE = 1e-14
_ROUNDS, _MOST_CELLS = 60, 1 << 16

Function = Callable[[Array], Array]


def _reach(beyond: Function, low: float, width: float, factor: float, limit: float) -> list[float]:
    """Points at growing or shrinking distances from ``low``, until no mass lies beyond them."""
    points: list[float] = []
    left = 1.0
    while left > _NEGLIGIBLE and len(points) < 400:
        width *= factor
        if not low < low + width < limit:
            return [*points, limit if factor > 1 else low]
        points.append(low + width)
        before, left = left, float(beyond(np.array(points[-1])))
        if before <= left < 1e-7:  # the function has run out of digits
            break
    return points


def cells_of(
    cdf: Function, sf: Function, low: float, high: float, median: float
) -> tuple[Array, Array]:
    """The edges and the probabilities of the cells, for a law between ``low`` and ``high``."""

    def levels(x: Array) -> Array:
        """The distribution function, less 1 above the median, so that both tails keep digits."""
        result, upper = np.empty(len(x)), x > median
        result[~upper], result[upper] = cdf(x[~upper]), -sf(x[upper])
        return np.nan_to_num(result)

    def masses(lefts: Array, at_left: Array, rights: Array, at_right: Array) -> Array:
        return np.maximum(at_right - at_left + ((lefts <= median) & (rights > median)), 0)

    width = max(median - low, math.ulp(low))
    outer = _reach(cdf, low, width, 0.5, high) + _reach(sf, low, width, 2.0, high)
    edges = np.unique([median, *outer])
    at = levels(edges)
    active = np.arange(len(edges) - 1)
    for _ in range(_ROUNDS):
        if not len(active) or len(edges) > _MOST_CELLS:
            break
        lefts, rights = edges[active], edges[active + 1]
        middles = (lefts + rights) / 2
        at_middle = levels(middles)
        first = masses(lefts, at[active], middles, at_middle)
        second = masses(middles, at_middle, rights, at[active + 1])
        mass, error = first + second, np.abs(first - second) / 2
        in_tail = (lefts >= median) & (mass > 100 * _NEGLIGIBLE) & (error > _TAIL_ERROR * mass)
        split = ((error > _ERROR) | in_tail | (mass > _FULLEST)) & (lefts < middles)
        split &= middles < rights
        places = active[split] + 1
        edges, at = (
            np.insert(edges, places, middles[split]),
            np.insert(at, places, at_middle[split]),
        )
        places += np.arange(len(places))
        active = np.stack([places - 1, places], axis=1).ravel()
    at[0] = 0
    found = masses(edges[:-1], at[:-1], edges[1:], at[1:])
    if not abs(found.sum() - 1) < 1e-5:
        raise ModelError(f"the distribution's probabilities sum to {found.sum():.6g}, not to 1")
    return edges, found / found.sum()
