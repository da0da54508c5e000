"""The share of times up to a given one, read from their quantiles."""

import math
from collections.abc import Callable

# Tails are followed down to e to minus this; inverted transforms resolve little less.
_DEEPEST = 21.0
_TOLERANCE = 1e-11


def level_of(quantile: Callable[[float], float], time: float) -> float:
    """The greatest p whose quantile is at most ``time``, by bisection on -log(1 - p)."""

    def within(depth: float) -> bool:
        return quantile(-math.expm1(-depth)) <= time

    if not within(_TOLERANCE):
        return 0.0
    low, high = 0.0, _DEEPEST / 16
    while within(high):
        if high >= _DEEPEST:
            return 1.0
        low, high = high, 2 * high
    while (high - low) * math.exp(-low) > _TOLERANCE:
        middle = (low + high) / 2
        low, high = (middle, high) if within(middle) else (low, middle)
    return -math.expm1(-low)
