"""A smooth function at very many points, from its values at a few thousand."""

from collections.abc import Callable
from functools import cache

import numpy as np

from qcore._checks import Array
from qcore._kernels import absorption

# A piece is a 32nd of an octave: the numbers that share an exponent and five leading bits.
_SHIFT = 52 - 5
_NODES = absorption.POLYNOMIAL_COEFFICIENTS
_TOLERANCE = 1e-12
_FEWEST_POINTS = 2_000


@cache
def _chebyshev() -> tuple[Array, Array, Array]:
    """The nodes in [0, 1], and the matrices from values there to a series, and on to powers."""
    angles = np.pi * (np.arange(_NODES) + 0.5) / _NODES
    series = np.linalg.inv(np.cos(np.outer(np.arange(_NODES), angles)))
    powers = np.eye(_NODES)
    for k in range(2, _NODES):
        powers[k] = 2 * np.roll(powers[k - 1], 1) - powers[k - 2]
    return (1 + np.cos(angles)) / 2, series, powers


def interpolated(function: Callable[[Array], Array], points: Array) -> Array:
    """``function(points)`` to about twelve digits, for points that are not negative.

    Wherever a polynomial falls short of that, or points are sparse, the function itself is asked.
    """
    if len(points) < _FEWEST_POINTS:
        return function(points)
    sample = points[:: len(points) // _FEWEST_POINTS]
    low, high = np.min(sample, where=sample > 0, initial=np.inf), points.max()
    if not 1e-300 < low <= high:
        return function(points)
    first, last = (np.array([low / 4, high]).view(np.int64) >> _SHIFT).tolist()
    if 2 * _NODES * (last - first) > len(points):
        return function(points)
    edges = (np.arange(first, last + 2, dtype=np.int64) << _SHIFT).view(np.float64)
    nodes, to_series, to_powers = _chebyshev()
    places = edges[:-1, None] + np.diff(edges)[:, None] * nodes
    values = function(places.ravel()).reshape(places.shape)
    # Without its constant part, the series is free of that part's rounding.
    series = (values - values[:, :1]) @ to_series
    polynomials = series @ to_powers
    polynomials[:, 0] += values[:, 0]
    polynomials[np.abs(series[:, -2:]).sum(axis=1) > _TOLERANCE * values.min(axis=1)] = np.nan
    result = absorption.interpolate(np.ascontiguousarray(points), _SHIFT, first, polynomials)
    missed = np.flatnonzero(np.isnan(result))
    if len(missed):
        result[missed] = function(points[missed])
    return result
