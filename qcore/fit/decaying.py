"""A MAP whose autocovariance is positive and decays exponentially (Sadre 2006, section 9.5)."""

import math

import numpy as np
import scipy.linalg

from qcore import _checks as check
from qcore.errors import ModelError
from qcore.fit.reduction import renewal_law
from qcore.fit.three_moments import three_moment_law
from qcore.processes import MAP, PhaseType, Process
from qcore.processes.markovian import MatrixProcess

_MOST_PHASES = 100


def exponential_autocovariance(source: Process, *, decay: float | None = None) -> MAP:
    """Fit a MAP with three moments of a process, and a correlation that falls geometrically.

    The MAP alternates between two phase-type laws, a short and a long one.

    Parameters
    ----------
    source : Process
        A process whose correlation is positive and falls with the lag.
    decay : float, optional
        The factor from each lag to the next, between 0 and 1. The default is the source's ratio of
        lag 2 to lag 1.

    Returns
    -------
    MAP
        It has the source's first three moments and its correlation at lag 1.

    Raises
    ------
    ModelError
        If the correlation is not positive and falling, or is too strong for this form.

    Examples
    --------
    >>> import numpy as np
    >>> import qcore as qc
    >>> source = qc.MMPP([[-0.1, 0.1], [0.1, -0.1]], rates=[2, 0.5])
    >>> fit = qc.fit.exponential_autocovariance(source)
    >>> np.allclose(fit.autocorrelation([1, 9]), source.autocorrelation([1, 9]))
    True
    """
    if not isinstance(source, Process):
        raise ModelError(f"source must be a process, not {check.show(source)}")
    first, second = source.autocorrelation([1, 2])
    if not first > 1e-12:
        raise ModelError(f"the correlation at lag 1 is {first:.3g}; this fit needs a positive one")
    name = "the ratio of the correlations at lags 2 and 1" if decay is None else "decay"
    decay = float(second / first) if decay is None else check.number(decay, "decay")
    if not 0 < decay < 1:
        raise ModelError(f"{name} is {decay:.6g}; it must lie between 0 and 1")
    mean, m2, m3 = (source.moment(k) for k in (1, 2, 3))
    if not math.isfinite(m3):
        raise ModelError("the source has no finite third moment")
    spread = min(math.sqrt(float(first * source.variance) / decay), 1e6 * mean)
    means = mean - spread, mean + spread
    # The thesis gives both laws the source's second and third moments. Where no laws have them,
    # two copies of one law on different clocks often still do.
    shift = (spread / mean) ** 2
    alike = [
        (m2 * (x / mean) ** 2 / (1 + shift), m3 * (x / mean) ** 3 / (1 + 3 * shift)) for x in means
    ]
    for higher in ([(m2, m3)] * 2, alike):
        short, long = (_law(x, *moments) for x, moments in zip(means, higher, strict=True))
        if short and long:
            return alternating(short, long, decay)
    raise ModelError(
        f"a correlation of {first:.3g} that decays by {decay:.3g} is too strong for this fit: "
        f"no laws with means {means[0]:.4g} and {means[1]:.4g} give the source's second and third "
        "moments; try a larger decay, or fit.joint_moments"
    )


def summary(source: MatrixProcess, max_phases: int) -> MatrixProcess:
    """A small stand-in that never fails: the fit above, or a renewal law where that cannot serve.

    The decay is the one that keeps the sum of all autocovariances, which rules heavy traffic.
    """
    mean, m2, m3 = (source.moment(k) for k in (1, 2, 3))
    scv, each = source.scv, max_phases // 2
    total = (source.index_of_dispersion() - scv) / 2
    # The two laws' means may differ only so much that each keeps a part of the variability.
    floor = max(scv / 3, 1 / max(each, 1))
    widest = min((scv - floor) / (1 + floor), 0.9)
    if total < 1e-6 or widest < 1e-3 or each < 2:
        return renewal_law(np.array([mean, m2, m3]), max_phases)
    first = source.autocorrelation(1) * scv
    decay = max(min(1 - first / total, 1 - 0.05 / (1 + total)), 0.3, total / (total + widest))
    shift = total * (1 - decay) / decay
    shape = renewal_law(np.array([mean, m2 / (1 + shift), m3 / (1 + 3 * shift)]), each)
    short, long = (PhaseType(shape.alpha, shape.D0 / (1 + s * shift**0.5)) for s in (-1, 1))
    return alternating(short, long, decay)


def _law(mean: float, m2: float, m3: float) -> PhaseType | None:
    if mean <= 0 or m2 <= mean**2:
        return None
    scv = m2 / mean**2 - 1
    skewness = (m3 / mean**3 - 3 * scv - 1) / scv**1.5
    return three_moment_law(mean, scv, skewness, max_phases=_MOST_PHASES)


def alternating(first: MatrixProcess, second: MatrixProcess, decay: float) -> MAP:
    """Gaps from two laws, each half of the time, that follow themselves more often than not."""
    stay = (1 + decay) / 2
    exits = [law.D1.sum(axis=1, keepdims=True) for law in (first, second)]
    D1 = np.block(
        [
            [stay * exits[0] * first.alpha, (1 - stay) * exits[0] * second.alpha],
            [(1 - stay) * exits[1] * first.alpha, stay * exits[1] * second.alpha],
        ]
    )
    return MAP.unchecked(scipy.linalg.block_diag(first.D0, second.D0), D1)
