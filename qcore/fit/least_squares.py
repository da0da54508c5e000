"""Levenberg-Marquardt for residuals that are cheapest to compute for many points at once."""

from collections.abc import Callable

import numpy as np

from qcore._checks import Array

Residuals = Callable[[Array], Array]
"""From one row of parameters for each point to one row of residuals."""

_STEP = 1e-6
_DAMPINGS = np.array([0.03, 0.3, 3.0, 100.0])
# The parameters are logarithms. No step moves one further than this, and none leaves the range.
_STRIDE, _RANGE = 2.0, 40.0


def _evaluate(residuals: Residuals, points: Array, width: int) -> Array:
    try:
        return residuals(points)
    except np.linalg.LinAlgError:  # a step into rates too far apart for floating point
        return np.full((len(points), width), np.nan)


def _costs(residuals: Array) -> Array:
    return np.nan_to_num((residuals**2).sum(axis=1), nan=np.inf, posinf=np.inf)


def minimise(
    residuals: Residuals, start: Array, *, max_iter: int, enough: float = 0.0, stall: float = 0.01
) -> tuple[Array, float]:
    """The best parameters found, and the norm of their residuals.

    It stops at a norm of ``enough``, or when three steps in a row gain under the share ``stall``.
    """
    with np.errstate(all="ignore"):
        point, values = start, residuals(start[None])
        cost, now, damping, slow = _costs(values)[0], values[0], 1e-2, 0
        for _ in range(max_iter):
            if cost <= enough**2 or slow == 3:
                break
            slopes = (
                _evaluate(residuals, point + _STEP * np.eye(len(point)), len(now)) - now
            ) / _STEP
            if not np.isfinite(slopes).all():
                break
            left, singular, right = np.linalg.svd(slopes, full_matrices=False)
            dampings = damping * _DAMPINGS
            steps = -(singular / (singular**2 + dampings[:, None]) * (right @ now)) @ left.T
            steps /= np.maximum(np.abs(steps).max(axis=1, keepdims=True) / _STRIDE, 1)
            trials = np.clip(point + steps, -_RANGE, _RANGE)
            values = _evaluate(residuals, trials, len(now))
            costs = _costs(values)
            best = int(np.argmin(costs))
            slow = slow + 1 if costs[best] > cost * (1 - stall) ** 2 else 0
            if costs[best] < cost:
                point, now, cost = trials[best], values[best], costs[best]
                damping = max(dampings[best], 1e-12)
            else:
                damping *= 1e3
    return point, float(np.sqrt(cost))
