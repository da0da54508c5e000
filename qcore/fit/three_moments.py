"""Phase-type laws with a given mean, SCV and skewness (Sadre 2006, section 5.5.5).

The builders work at mean 1, on the raw moments m2 and m3. Each gives ``(alpha, T)``, or None
when it needs more than ``most`` phases.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.linalg

from qcore._checks import Array
from qcore.fit.two_moments import phases_needed, two_moment_law
from qcore.processes import PhaseType

MAX_FIT_PHASES = 1_000
_Matrices = tuple[Array, Array]
_SNAP = 1e-9
_MATCH = 1e-7
_MARGIN = 0.02


def least_skewness(scv: float) -> float:
    """The bound that only a law on two points, one of them 0, reaches."""
    return math.sqrt(scv) - 1 / math.sqrt(scv)


def _series(means: list[float]) -> Array:
    rates = 1 / np.array(means)
    return np.diag(-rates) + np.diag(rates[:-1], 1)


def _skipping(means: list[float], skipped: int, probability: float) -> _Matrices:
    """Phases in series, of which the first ``skipped`` are passed only with this probability."""
    alpha = np.zeros(len(means))
    alpha[0] = min(probability, 1)
    alpha[skipped] = 1 - alpha[0]
    return alpha, _series(means)


def _quadratic_roots(a: float, b: float, c: float) -> list[float]:
    radicand = b * b - 4 * a * c
    if radicand < 0:
        return []
    half = -(b + math.copysign(math.sqrt(radicand), b)) / 2
    return [top / bottom for top, bottom in ((half, a), (c, half)) if bottom]


def _erlang_then_exponential(m2: float, m3: float, phases: int) -> _Matrices | None:
    """An Erlang that may be skipped, then an exponential of mean ``last``."""
    k = phases - 1
    # Without the exponential, the moments z must obey (k + 1) z1 z3 = (k + 2) z2².
    ratio = (k + 2) / (k + 1)
    roots = _quadratic_roots(3 * m2 - 4 * ratio, 4 * ratio * m2 - 3 * m2 - m3, m3 - ratio * m2**2)
    for last in sorted(roots, reverse=True):
        z1, z2 = 1 - last, m2 - 2 * last
        if min(last, z1, z2) > 0:
            stage = z2 / z1 / (k + 1)
            matched = abs((k + 2) * stage * z2 + 3 * last * m2 - m3) < _MATCH * m3
            if matched and z1 <= k * stage * (1 + _SNAP):
                return _skipping([stage] * k + [last], k, z1 / (k * stage))
    return None


def _exponential_then_erlang(m2: float, m3: float, phases: int) -> _Matrices | None:
    """An exponential that may be skipped, then an Erlang whose phases have mean ``stage``."""
    k = phases - 1
    # Without the Erlang, z_i = E[Z^i] / i! are polynomials in the stage, with z1 z3 = z2².
    pairs, triples = math.comb(k, 2), math.comb(k, 3)
    z1, z2, z3 = [-k, 1], [pairs, -k, m2 / 2], [-triples, pairs, -k * m2 / 2, m3 / 6]
    quartic = np.convolve(z1, z3) - np.convolve(z2, z2)
    roots = np.roots(quartic)
    for stage in np.sort(roots[roots.imag == 0].real):
        first, second, third = (float(np.polyval(z, stage)) for z in (z1, z2, z3))
        if min(stage, first, second) <= 0 or first**2 > second * (1 + _SNAP):
            continue
        # Near an SCV of 1 / k, z1 = z2 = 0 gives a root that misses the third moment.
        if abs(second**2 / first - third) < _MATCH * m3:
            return _skipping([second / first] + [stage] * k, 1, first**2 / second)
    return None


def _least_order(m2: float, m3: float) -> int:
    """No law with fewer phases in series has these moments."""
    return max(phases_needed(m2 - 1), math.ceil(m2**2 / (m3 - m2**2) - 1 - _SNAP), 1)


def _minimal(m2: float, m3: float, most: int) -> _Matrices | None:
    """The acyclic law with the fewest phases (Bobbio, Horváth and Telek 2005)."""
    for phases in range(max(_least_order(m2, m3), 2), most + 1):
        found = _erlang_then_exponential(m2, m3, phases) or _exponential_then_erlang(m2, m3, phases)
        if found:
            return found
    return None


def _erlang_coxian(m2: float, m3: float, most: int) -> _Matrices | None:
    """An Erlang, then two Coxian phases (Osogami and Harchol-Balter 2006)."""
    scv = m2 - 1
    # Phases of mean SCV keep the ratio of variance to mean, and leave a rest with an SCV above 1.
    stages = phases_needed(scv) - 1
    mean = 1 - stages * scv
    variance = mean * scv
    third = m3 - 3 * scv - 1 - 2 * stages * scv**3 + 3 * mean * variance + mean**3
    rest = _erlang_then_exponential(variance / mean**2 + 1, third / mean**3, 2)
    if rest is None or stages + 2 > most:
        # Below the gamma law's skewness their closed form has mass at zero. The minimal law is
        # the member of the same family that avoids it.
        return _minimal(m2, m3, most)
    alpha, T = rest
    return _skipping([*(-mean / np.diag(T))] + [scv] * stages, 1, alpha[0])


def _erlang_mixture(m2: float, m3: float, most: int) -> _Matrices | None:
    """Two Erlangs of one order (Johnson and Taaffe 1989)."""
    bound = max(1 / (m2 - 1), m2**2 / (m3 - m2**2) - 1)
    order = math.floor(bound * (1 + _SNAP)) + 1
    if 2 * order > most:
        return None
    # The mean of the chosen Erlang is a law on two points, with raw moments 1, u2 and u3.
    u2 = m2 * order / (order + 1)
    u3 = m3 * order**2 / ((order + 1) * (order + 2))
    short, long = sorted(_quadratic_roots(u2 - 1, u2 - u3, u3 - u2**2))
    alpha = np.zeros(2 * order)
    alpha[order] = (u2 - 1) / (u2 - 1 + (long - 1) ** 2)
    alpha[0] = 1 - alpha[order]
    branches = (_series([mean / order] * order) for mean in (short, long))
    return alpha, scipy.linalg.block_diag(*branches)


FAMILIES: dict[str, Callable[[float, float, int], _Matrices | None]] = {
    "minimal": _minimal,
    "erlang-mixture": _erlang_mixture,
    "erlang-coxian": _erlang_coxian,
}


def _matrices(scv: float, skewness: float, method: str, most: int) -> _Matrices | None:
    m2, m3 = 1 + scv, 1 + 3 * scv + skewness * scv**1.5
    return FAMILIES[method](m2, m3, most) if m2**2 < m3 < 1e60 else None


def three_moment_law(
    mean: float,
    scv: float,
    skewness: float,
    *,
    method: str = "minimal",
    max_phases: int = MAX_FIT_PHASES,
) -> PhaseType | None:
    """The law of this family with these moments, or None if ``max_phases`` are too few."""
    if phases_needed(scv) > max_phases:
        return None
    on_erlang = abs(phases_needed(scv) * scv - 1) < _SNAP
    if on_erlang and math.isclose(skewness, 2 * math.sqrt(scv), rel_tol=1e-6):
        return two_moment_law(mean, scv)
    found = _matrices(scv, skewness, method, max_phases)
    return found and PhaseType(found[0], found[1] / mean)


def nearest_law(
    mean: float, scv: float, skewness: float, *, method: str = "minimal", max_phases: int = 30
) -> PhaseType:
    """The law with these moments or, when ``max_phases`` are too few, one that comes close.

    The mean is always kept. The skewness gives way first, then the SCV.
    """
    law = (
        three_moment_law(mean, scv, skewness, method=method, max_phases=max_phases) if scv else None
    )
    if law is not None:
        return law
    if scv * max_phases <= 1 or max_phases == 1:
        return two_moment_law(mean, 1 / max_phases)
    law = two_moment_law(mean, scv, continuous=True)
    reached, missed = law.skewness, skewness
    if not math.isfinite(skewness):
        return law
    for _ in range(20):
        middle = (reached + missed) / 2
        if _matrices(scv, middle, "minimal", max_phases):
            reached = middle
        else:
            missed = middle
    # On the border itself one phase has no length; stay a little inside.
    inside = reached + _MARGIN * (law.skewness - reached)
    return three_moment_law(mean, scv, inside, max_phases=max_phases) or law
