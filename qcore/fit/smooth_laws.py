"""A constant or nearly constant time in a few states. Times have mean 1 here.

The state of a job is the time r that it still needs. A function f of it changes at the rate
-f'(r), until r reaches 0. That operator is projected on the polynomials of degree below k,
orthogonally in the equilibrium law of r, whose density is P(X > r). A polynomial is held by its
values at the k Gauss points of that law, so the states have positive stationary weights.

The projection loses energy as the operator does, so it is stable for every law and every k, and
it is continuous in the law. It keeps k moments. For the constant it is Padé's approximant of
degree (k - 1, k) to exp(-s), which keeps 2k - 1. So it is for Erlang and gamma laws, where r falls
in steps of one phase.
"""

import math

import numpy as np

from qcore._checks import Array
from qcore.processes import Gamma, HypoExponential, Process, Trace
from qcore.processes.laws import GammaFormulas
from qcore.processes.signed import SignedLaw

# A law is read at evenly spaced normal scores. The trapezoid rule converges geometrically in them.
_FARTHEST_SCORE, _POINTS = 6.5, 53
_MOST_VALUES, _MOST_PHASES = 4096, 50
# Laws are shortened below this SCV. So many standard deviations of the shared time are kept.
NARROW, _KEPT_SHARE = 0.01, 0.5


def projected(law: Process, states: int) -> SignedLaw:
    """The law, at mean 1, in so many states. A law of fewer phases needs no more."""
    if isinstance(law, HypoExponential):
        weights, T = _of_series(1 / (law.rates * law.mean), states)
    elif isinstance(law, GammaFormulas) or law.scv < 1e-14:
        weights, T = _of_gamma(law.scv, states)
    else:
        weights, T = _of_values(*typical_times(law), states)
    return SignedLaw(-weights @ T, T, 1.0, law.scv, law)


def shortened(first: Process, second: Process, states: int) -> tuple[Process, Process] | None:
    """Signed laws of both, less the time that they always share; None if that is too little.

    What remains is less regular, so the same states resolve much smaller differences.
    """
    laws = first, second
    if not all(law.scv < NARROW and (law.is_renewal or isinstance(law, Trace)) for law in laws):
        return None
    tables = [typical_times(law) for law in laws]
    shared = min(law.mean * times.min() for law, (times, _) in zip(laws, tables, strict=True))
    shared *= 1 - _KEPT_SHARE * math.sqrt(first.scv + second.scv)
    results = []
    for law, (times, chances) in zip(laws, tables, strict=True):
        mean = law.mean - shared
        weights, T = _of_values((times * law.mean - shared) / mean, chances, states)
        results.append(SignedLaw(-weights @ T, T / mean, mean, law.variance / mean**2))
    return results[0], results[1]


def _of_gamma(scv: float, states: int) -> tuple[Array, Array]:
    # r is uniform on the multiples of the SCV. Its orthogonal polynomials are Gram's, whose
    # recurrence holds for a number of phases that is not whole too.
    states = min(states, math.ceil(1 / scv - 1e-6)) if scv else states
    j = np.arange(1, states)
    beside = j / 2 * np.sqrt((1 - (j * scv) ** 2) / (4 * j**2 - 1))
    points, vectors = np.linalg.eigh(np.diag(beside, -1) + (1 + scv) / 2 * np.eye(states))
    return vectors[0] ** 2, _countdown(points, vectors[0] ** 2, scv)


def typical_times(law: Process, points: int = _POINTS) -> tuple[Array, Array]:
    """Times and their chances, with the mean 1 and the law's SCV."""
    if not law.scv:
        return np.ones(1), np.ones(1)
    if isinstance(law, HypoExponential) and law.phases > _MOST_PHASES:
        # Its quantiles are dear. Once it is stretched to the SCV, this law has the skewness too.
        times, chances = _at_scores(Gamma(mean=1, scv=law.skewness**2 / 4), points)
    elif isinstance(law, Trace) and len(law) <= _MOST_VALUES:
        times, chances = law.values, np.ones(len(law))
    elif isinstance(law, Trace):
        # Slices of the sorted times, which get thinner towards the longest.
        shares = np.geomspace(len(law), 1, _MOST_VALUES)
        starts = np.unique(len(law) - shares.round().astype(int))
        chances = np.diff(starts, append=len(law))
        times = np.add.reduceat(np.sort(law.values), starts) / chances
    else:
        times, chances = _at_scores(law, points)
    chances = chances / chances.sum()
    excess = times / (chances @ times) - 1
    if (variance := chances @ excess**2) > 0:
        excess *= math.sqrt(law.scv / variance)
    return np.maximum(1 + excess, 0), chances


def _at_scores(law: Process, points: int) -> tuple[Array, Array]:
    scores = np.linspace(-_FARTHEST_SCORE, _FARTHEST_SCORE, points)
    levels = [math.erfc(-z / math.sqrt(2)) / 2 for z in scores]
    return law.quantile(levels), np.exp(-(scores**2) / 2)


def _of_values(times: Array, chances: Array, states: int) -> tuple[Array, Array]:
    # Within a time x, r is uniform on (0, x); Gauss's rule is exact for what is asked of that.
    places, shares = np.polynomial.legendre.leggauss(states)
    remaining = np.outer(times, (places + 1) / 2).ravel()
    weights = np.outer(chances * times, shares).ravel()
    weights /= weights.sum()
    basis = np.ones((states, len(weights)))
    for j in range(1, states):
        basis[j] = _orthonormal(remaining * basis[j - 1], basis[:j], weights)
    points, vectors = np.linalg.eigh((basis * weights * remaining) @ basis.T)
    return vectors[0] ** 2, _countdown(points, vectors[0] ** 2, 0.0)


def _of_series(means: Array, states: int) -> tuple[Array, Array]:
    """The same for phases in series, where summing over the phases ahead raises a degree."""

    def ahead(values: Array) -> Array:
        return np.cumsum((means * values)[::-1])[::-1]

    basis = np.ones((states, len(means)))
    for j in range(1, states):
        basis[j] = _orthonormal(ahead(basis[j - 1]), basis[:j], means)
    vectors = np.linalg.eigh((basis * means * ahead(basis[0])) @ basis.T)[1]
    basis, weights = (vectors * vectors[0]).T @ basis, vectors[0] ** 2
    return weights, basis @ np.diff(basis, append=0).T / weights[:, None]


def _orthonormal(values: Array, basis: Array, weights: Array) -> Array:
    for _ in range(2):
        values = values - (basis @ (weights * values)) @ basis
    return values / math.sqrt(weights @ values**2)


def _countdown(points: Array, weights: Array, step: float) -> Array:
    """The projected operator, if r falls by this ``step`` at the rate 1 / ``step``."""
    unit = np.eye(len(points))
    gaps = points[:, None] - points + unit
    products = gaps.prod(axis=1)
    derivative = products[:, None] / products / gaps - unit
    derivative -= np.diag(derivative.sum(axis=1))
    # (f(r - step) - f(r)) / step, by Taylor's series, which ends for a polynomial.
    T = term = -derivative
    for order in range(2, len(points)):
        term = term @ derivative * (-step / order)
        T = T + term

    def lagrange(r: float) -> Array:
        return np.where(unit, 1.0, r - points).prod(axis=1) / products

    # The last step ends the job, and takes f(0) with it.
    return T - np.outer(lagrange(step) / weights, lagrange(0.0))
