"""Mixtures of exponentials for a given heavy-tailed law (Sadre 2006, section 4.2)."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from qcore import _checks as check
from qcore._checks import Array
from qcore.errors import ModelError
from qcore.fit.branches import MAX_EM_PHASES
from qcore.processes import HyperExponential, Process
from qcore.processes.from_scipy import law_or_itself

# 1 - cdf has no digits left much beyond this.
_LEAST_TAIL = 1e-12
_MOST_POINTS = 30


def feldmann_whitt(law: Process, phases: int = 10, *, tail: float = 1e-7) -> HyperExponential:
    """Fit a mixture of exponentials to the tail of a heavy-tailed law. It has the law's mean.

    The phases are fitted one by one, from the far tail inwards. The method is made for densities
    that fall all the way from 0; for others, such as Pareto's, only the tail is right.

    Parameters
    ----------
    law : Process
        The law, or a frozen SciPy distribution.
    phases : int, default 10
        The most exponentials.
    tail : float, default 1e-7
        The fit starts at the point that the law exceeds with this probability, at most 0.1.

    Returns
    -------
    HyperExponential
        The mixture.

    Raises
    ------
    ModelError
        If the law has an SCV below 1 and no heavy tail.

    Examples
    --------
    >>> import qcore as qc
    >>> law = qc.Weibull(mean=1, scv=10)
    >>> round((1 - qc.fit.feldmann_whitt(law, 20).cdf(100.0)) / (1 - law.cdf(100.0)), 1)
    1.0
    """
    law = law_or_itself(law)
    if not isinstance(law, Process):
        raise ModelError(
            f"law must be a process, such as Weibull(mean=1, scv=10), not {check.show(law)}; "
            "for samples, use hyperexponential"
        )
    phases = check.count(phases, "phases", most=MAX_EM_PHASES)
    if not _LEAST_TAIL <= check.number(tail, "tail") <= 0.1:
        raise ModelError(f"tail is {tail:g}; it must be between {_LEAST_TAIL:g} and 0.1")
    if law.scv < 1 and math.isfinite(law.moment(4)):
        raise ModelError(
            f"{law!r} has no heavy tail, and a mixture of exponentials cannot have an SCV below 1; "
            "use moments"
        )
    # Points that lie too close amplify the errors of the slower phases, so try fewer too.
    weights, means = tail_phases(law, range(1, min(phases, _MOST_POINTS) + 1), tail)
    return HyperExponential(weights, 1 / means)


def tail_phases(law: Process, counts: Iterable[int], tail: float) -> tuple[Array, Array]:
    """The weights and means, slowest first, of the best fit through any of these many points."""
    levels = np.concatenate([np.geomspace(tail, 0.3, 30), np.linspace(0.4, 0.99, 10)])
    checks = law.quantile(1 - levels)

    def error(mixture: tuple[Array, Array]) -> float:
        weights, means = mixture
        fitted = weights @ np.exp(-checks / means[:, None])
        return float(np.sum(np.log(fitted / levels + 1e-6) ** 2))

    return min((each for count in counts for each in _mixtures(law, count, tail)), key=error)


def _mixtures(law: Process, count: int, tail: float) -> Iterator[tuple[Array, Array]]:
    """The fits that stop after each of ``count`` points, with a last phase that takes the rest."""
    yield np.ones(1), np.array([law.mean])
    far, near = law.quantile([1 - tail, max(0.5 ** (count / 2), 0.01)])
    near = min(max(near, 1e-12 * law.mean), far / 2)
    if not near > 0:
        return
    stretch = min((far / near) ** (0.5 / max(count - 1, 1)), 2)
    pairs = np.outer(np.geomspace(far / stretch, near, count), [1, stretch])
    left = 1 - law.cdf(pairs)
    weights, means = np.zeros(0), np.zeros(0)
    for index, point in enumerate(pairs[:-1, 0]):
        here, beyond = left[index]
        if not here > beyond > 0:
            continue  # the slower phases already cover this point
        mean = (stretch - 1) * point / math.log(here / beyond)
        weight = here * math.exp(min(point / mean, 700))
        weights, means = np.append(weights, weight), np.append(means, mean)
        left -= weight * np.exp(-pairs / mean)
        mass = 1 - weights.sum()
        if mass <= 0:
            return
        # Feldmann and Whitt put the last phase through the last point, and let the mean go. The
        # mean sets a queue's load, so that phase restores it, or else the clock is rescaled.
        lasts = [(law.mean - weights @ means) / mass]
        if 0 < left[index + 1, 0] < mass:
            lasts.append(pairs[index + 1, 0] / math.log(mass / left[index + 1, 0]))
        for last in lasts:
            if last > 0:
                all_weights, all_means = np.append(weights, mass), np.append(means, last)
                yield all_weights, all_means * (law.mean / (all_weights @ all_means))
