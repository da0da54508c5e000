"""A two-state MMBP from four statistics (Park, Perros and Yamashita 1992).

The formulas use ``memory`` = p + q - 1, and the distances of the two chances of an arrival from
the rate: ``above`` = alpha - rate and ``below`` = rate - beta.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from qcore import _checks as check
from qcore.errors import ModelError
from qcore.processes.slotted import MAX_MEAN_SLOTS, MMBP, SlottedProcess

# Statistics this close count as matched.
_EXACT = 1e-9
# What a miss in the SCV (relative), the counts' correlation and the gaps' correlation costs.
_WEIGHTS = (10.0, 1.0, 1.0)
_MOST_MEMORY = 1 - 1e-13
# In a fit that is not exact, the states last at most about this many bursts.
_LONGEST_STAY = 1e4


@dataclass(frozen=True)
class MMBPFit:
    """The process that `mmbp` found.

    Attributes
    ----------
    process : MMBP
        The process.
    exact : bool
        Whether it has all four statistics.
    residual : float
        The largest miss: relative for the SCV, and absolute for the correlations.
    iterations : int
        The optimiser's evaluations; 0 if the closed form was enough.
    converged : bool
        Always True.
    warnings : tuple of str
        A note if it is not exact.

    Examples
    --------
    >>> import qcore as qc
    >>> fit = qc.fit.mmbp(rate=0.5, scv=20, autocorrelation=0.45, count_autocorrelation=0.5)
    >>> fit.exact, fit.iterations
    (True, 0)
    """

    process: MMBP
    exact: bool
    residual: float
    iterations: int
    converged: bool = True
    warnings: tuple[str, ...] = ()


class _Shape(NamedTuple):
    above: float
    below: float
    memory: float


class _Target(NamedTuple):
    rate: float
    scv: float
    counts: float
    gaps: float
    most_memory: float = _MOST_MEMORY

    def misses(self, shape: _Shape) -> tuple[float, float, float]:
        rate, (above, below, memory) = self.rate, shape
        covariance = above * below * memory
        both = (rate + above) * (rate - below) * memory
        scale = (1 - memory) * rate + both
        scv = 1 - rate + 2 * covariance / scale
        gaps = both * covariance / (scv * scale**2) if scv > 0 else 0.0
        return (
            (scv - self.scv) / max(self.scv, 1 - rate),
            covariance / (rate * (1 - rate)) - self.counts,
            gaps - self.gaps,
        )

    def shape_with(self, gaps: float) -> _Shape | None:
        """The root of the equations for this correlation of gaps, whether or not it is an MMBP."""
        rate, covariance = self.rate, self.counts * self.rate * (1 - self.rate)
        try:
            scale = 2 * covariance / (self.scv + rate - 1)
            both = gaps * self.scv * scale**2 / covariance
            memory = 1 - (scale - both) / rate
            spread = covariance / memory
            skew = (both / memory + spread) / rate - rate
            width = math.sqrt(skew**2 + 4 * spread)
            larger = (width + abs(skew)) / 2
            pair = (larger, spread / larger) if skew > 0 else (spread / larger, larger)
        except (ArithmeticError, ValueError):
            return None
        return _Shape(*pair, memory) if math.isfinite(larger + memory) else None

    def angles(self, shape: _Shape) -> list[float]:
        """Free parameters for the MMBP nearest to a shape."""
        shares = (shape.above / (1 - self.rate), shape.below / self.rate)
        angles = [math.asin(math.sqrt(_clip(share, 1e-30, 1))) for share in shares]
        above, below, _ = self.shape_at([*angles, 0])
        memory = shape.memory / (1 if shape.memory > 0 else _most_negative(above, below))
        return [*angles, math.atanh(_clip(memory, -_MOST_MEMORY, _MOST_MEMORY))]

    def shape_at(self, angles: Sequence[float]) -> _Shape:
        above = (1 - self.rate) * max(math.sin(angles[0]) ** 2, 1e-30)
        below = self.rate * max(math.sin(angles[1]) ** 2, 1e-30)
        memory = _clip(math.tanh(angles[2]), -_MOST_MEMORY, self.most_memory)
        return _Shape(above, below, memory * (1 if memory > 0 else _most_negative(above, below)))


def _clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


def _most_negative(above: float, below: float) -> float:
    """A memory below minus this would make p or q negative."""
    return min(above / below, below / above)


def mmbp(
    process: SlottedProcess | None = None,
    *,
    rate: float | None = None,
    scv: float | None = None,
    autocorrelation: float | None = None,
    count_autocorrelation: float | None = None,
) -> MMBPFit:
    """Fit an MMBP to a rate, an SCV and two correlations at lag 1.

    Often no MMBP has all four. The rate is then kept, and least squares finds the nearest one.

    Parameters
    ----------
    process : Process, optional
        A slotted process to take the four from, in place of the keywords.
    rate : float, optional
        The events in a slot, at most 1.
    scv : float, optional
        The SCV of the gaps.
    autocorrelation : float, optional
        The correlation of neighbouring gaps.
    count_autocorrelation : float, optional
        The correlation of the numbers of events in neighbouring slots.

    Returns
    -------
    MMBPFit
        Its ``exact`` and ``warnings`` say whether all four were met.

    Examples
    --------
    >>> import qcore as qc
    >>> fit = qc.fit.mmbp(rate=0.5, scv=20, autocorrelation=0.45, count_autocorrelation=0.5)
    >>> fit.exact, round(fit.process.alpha, 4), round(fit.process.beta, 4)
    (True, 0.7586, 0.0156)
    """
    target = _read(process, rate, scv, autocorrelation, count_autocorrelation)
    if target.rate == 1:
        misses = (float(target.scv > 0), target.counts, target.gaps)
        return _result(MMBP(0.5, 0.5, 1, 1), max(map(abs, misses)), 0)
    bernoulli = _Shape(0.0, 0.0, 0.0)
    shapes = [bernoulli]
    if root := target.shape_with(target.gaps):
        shapes.append(target.shape_at(target.angles(root)))
    best, evaluations = min(shapes, key=lambda shape: _worst(target, shape)), 0
    if _worst(target, best) > _EXACT:
        best, evaluations = _optimise(target, bernoulli)
    if best is bernoulli:
        return _result(MMBP(0.5, 0.5, target.rate, target.rate), _worst(target, best), evaluations)
    above, below, memory = best
    p, q = (_clip(1 - (1 - memory) * side / (above + below), 0, 1) for side in (above, below))
    if p == 1 or q == 1:
        # One state is too rare for a probability of staying to tell.
        p, q, above, below = 0.5, 0.5, 0.0, 0.0
    # p and q were rounded, and the rate follows them.
    factor = target.rate / (target.rate + ((1 - q) * above - (1 - p) * below) / ((1 - p) + (1 - q)))
    alpha, beta = (_clip(factor * (target.rate + side), 0, 1) for side in (above, -below))
    rounded = _Shape(alpha - target.rate, target.rate - beta, 1 - ((1 - p) + (1 - q)))
    residual = _worst(target, rounded)
    return _result(MMBP(p, q, alpha, beta), residual, evaluations)


def _read(process: SlottedProcess | None, *given: float | None) -> _Target:
    if process is not None:
        if not isinstance(process, SlottedProcess):
            raise ModelError(f"an MMBP is fitted to a slotted process, not {check.show(process)}")
        if any(value is not None for value in given):
            raise ModelError("give either a process or its statistics, not both")
        rate = min(process.rate, 1.0)
        return _Target(
            rate, process.scv, process.count_autocorrelation(1), process.autocorrelation(1)
        )
    rate, scv = check.probability(given[0], "rate"), check.nonnegative(given[1], "scv")
    if rate < 1 / MAX_MEAN_SLOTS:
        raise ModelError(f"rate is {rate:g}; it must be at least {1 / MAX_MEAN_SLOTS:g}")
    correlations = []
    for name, value in zip(("count_autocorrelation", "autocorrelation"), given[:1:-1], strict=True):
        correlations.append(check.number(value, name))
        if abs(correlations[-1]) > 1:
            raise ModelError(f"{name} must be between -1 and 1, not {value:g}")
    return _Target(rate, scv, *correlations)


def _worst(target: _Target, shape: _Shape) -> float:
    return max(map(abs, target.misses(shape)))


def _result(process: MMBP, residual: float, evaluations: int) -> MMBPFit:
    exact = residual <= 100 * _EXACT
    note = f"no MMBP has these four statistics; the nearest one misses by up to {residual:.2g}"
    return MMBPFit(process, exact, residual, evaluations, warnings=() if exact else (note,))


def _starts(target: _Target) -> Iterator[list[float]]:
    for gaps in (target.gaps, 0.0):
        if root := target.shape_with(gaps):
            above, below, memory = target.angles(root)
            # On the edge the slope is zero, and the optimiser could not leave it.
            yield [_clip(above, 1e-3, 1.55), _clip(below, 1e-3, 1.55), _clip(memory, -3, 14)]
    for angle, memory in itertools.product((0.5, 1.3), (-0.7, 1.0)):
        yield [angle, angle, memory]


def _optimise(target: _Target, best: _Shape) -> tuple[_Shape, int]:
    """Levenberg-Marquardt from several starts; every point it can reach is an MMBP."""
    from scipy.optimize import leastsq

    def weighted(shape: _Shape) -> list[float]:
        return [w * miss for w, miss in zip(_WEIGHTS, target.misses(shape), strict=True)]

    # Statistics at lag 1 say little about slow changes, which a queue would feel strongly.
    slowest = target.rate / (_LONGEST_STAY * (1 + target.scv))
    target = target._replace(most_memory=min(1 - slowest, _MOST_MEMORY))
    evaluations = 0
    for start in _starts(target):
        angles, _, report, *_ = leastsq(
            lambda angles: weighted(target.shape_at(angles.tolist())),
            start,
            full_output=True,
            ftol=1e-6,
            maxfev=200,
            factor=1,
        )
        evaluations += report["nfev"]
        best = min(best, target.shape_at(angles), key=lambda shape: math.hypot(*weighted(shape)))
    return best, evaluations
