"""Samples made ready for fitting: checked, freed of ties, and summarised in strata."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from qcore import _checks as check
from qcore._checks import Array
from qcore._kernels import em
from qcore.errors import ModelError
from qcore.fit.acceleration import Run
from qcore.fit.result import Fit
from qcore.processes import Process, Trace
from qcore.processes.base import mean_of
from qcore.processes.from_scipy import law_or_itself
from qcore.processes.resolution import SPREAD_NOTE, detect_resolution, spread_ties
from qcore.processes.trace import in_seconds

# A bin is a 64th of an octave: the values that share an exponent and six leading bits.
_BIN_SHIFT = 52 - 6
_BINS_PER_STRATUM = 8
# The events of a true batch are spread over this share of the mean.
_BATCH_SPREAD = 1e-3
_SHORTEST = 1e-30


@dataclass(frozen=True)
class Strata:
    """Increasing points of mean 1, and their weights, which sum to 1."""

    points: Array
    weights: Array

    def quantile(self, p: Any) -> Any:
        return np.interp(p, np.cumsum(self.weights) - self.weights / 2, self.points)


def _two_points(weights: Array, means: Array, variances: Array) -> Strata:
    """Two points in each stratum keep its variance, which its mean alone would lose."""
    spread = np.minimum(np.sqrt(np.maximum(variances, 0)), means / 2)
    points = np.maximum(np.concatenate([means - spread, means + spread]), _SHORTEST)
    order = np.argsort(points, kind="stable")
    return Strata(points[order], np.tile(weights / 2, 2)[order])


@dataclass(frozen=True)
class Samples:
    """Positive ``values``. No fitted branch may have a mean below ``shortest`` times theirs."""

    values: Array
    mean: float
    shortest: float
    notes: tuple[str, ...]

    @cached_property
    def _bins(self) -> tuple[Any, Array, Array, Array]:
        """The number, weight, mean and variance of each bin that holds a value."""
        ends = np.array([self.values.min(), self.values.max()])
        first, last = (ends.view(np.int64) >> _BIN_SHIFT).tolist()
        bins = np.zeros((last - first + 1, 3))
        em.tally_bins(self.values, _BIN_SHIFT, first, bins)
        used = np.flatnonzero(bins[:, 0])
        count, place, square = bins[used].T
        keys = used.astype(np.int64) + first
        low, high = ((edge << _BIN_SHIFT).view(np.float64) / self.mean for edge in (keys, keys + 1))
        place, width = place / count, high - low
        variances = (square / count - place**2) * width**2
        return keys, count / len(self.values), low + place * width, variances

    @cached_property
    def fine_strata(self) -> Strata:
        """Strata so narrow that a log-likelihood on them is right to about eight digits."""
        return _two_points(*self._bins[1:])

    @cached_property
    def strata(self) -> Strata:
        """Strata with an SCV of about 0.001 (Sadre 2006, section 4.5), found without sorting."""
        keys, weights, means, variances = self._bins
        stratum = np.unique(keys // _BINS_PER_STRATUM, return_inverse=True)[1]
        total: Any = np.bincount(stratum, weights)
        centre = np.bincount(stratum, weights * means) / total
        squares = weights * (variances + (means - centre[stratum]) ** 2)
        return _two_points(total, centre, np.bincount(stratum, squares) / total)

    @property
    def scv(self) -> float:
        _, weights, means, variances = self._bins
        return float(weights @ (variances + (means - 1) ** 2))

    def result(self, model: str, process: Process, run: Run, *notes: str, parameters: int) -> Fit:
        """The fit, from a run on the values divided by their mean."""
        if not run.converged:
            notes += (f"the likelihood was still rising after {run.iterations} iteration(s)",)
        likelihood = float(run.likelihood - math.log(self.mean))
        fit = Fit(model, process, likelihood, run.iterations, run.converged, self.notes + notes)
        return replace(fit, samples=len(self.values), parameters=parameters)

    def distance(self, process: Process) -> float:
        """The largest gap between its distribution function and the values', seen at bins' edges.

        Values from a coarse clock stand for anything within half a tick.
        """
        keys, weights = self._bins[:2]
        low, high = ((edge << _BIN_SHIFT).view(np.float64) for edge in (keys, keys + 1))
        slack, shares = (detect_resolution(self.values) or 0.0) / 2, np.cumsum(weights)
        short = shares - process.cdf(high + slack)
        ahead = process.cdf(low - slack) - (shares - weights)
        return float(max(short.max(), ahead.max(), 0))


def _as_array(given: Any) -> Array:
    given = in_seconds(given)
    if isinstance(given, Trace):
        return given.values
    given = law_or_itself(given)
    if isinstance(given, Process):
        raise ModelError(f"values must be samples, not {given!r}; draw some with its sample method")
    if isinstance(given, np.ma.MaskedArray):
        given = given.compressed()
    ready = type(given) is np.ndarray and given.dtype == np.float64 and given.flags.carray
    return given if ready and given.ndim == 1 and given.size else check.vector(given, "values")


def prepare(given: Any) -> Samples:
    """Check an array or a Trace. Clean float64 values are not copied."""
    if isinstance(given, Samples):
        return given
    values = _as_array(given)
    least = values.min()
    with np.errstate(over="ignore", invalid="ignore"):
        mean = float(values.mean())
    if not (least >= 0 and math.isfinite(mean)):
        check.reject_entries(~np.isfinite(values), values, "values", "be finite")
        check.reject_entries(values < 0, values, "values", "not be negative")
        raise ModelError(f"the values reach {values.max():g}, and their sum overflows")
    if mean == 0:
        raise ModelError("every value is 0; there is nothing to fit")
    mean_of(None, mean)
    notes = given.notes if isinstance(given, Trace) else ()
    if least > 0:
        return Samples(values, mean, _SHORTEST, notes)
    if isinstance(given, Trace) and given.declares_batches:
        return _without_ties(values, mean, None, notes)
    tick = given.resolution if isinstance(given, Trace) else None
    return _without_ties(values, mean, tick or detect_resolution(values), notes)


def _without_ties(values: Array, mean: float, tick: float | None, notes: Any) -> Samples:
    """A zero has infinite likelihood under a phase of infinite rate, so none may stay."""
    zeros = len(values) - np.count_nonzero(values)
    ties = f"{zeros:,} of {len(values):,} values are ties (zeros)"
    if tick is None:
        tick = _BATCH_SPREAD * mean
        notes += (f"{ties}, and no clock explains them; each batch is spread over {tick:.3g}",)
    elif any("ties" in note for note in notes):
        notes += (SPREAD_NOTE,)
    else:
        notes += (f"{ties} at a clock resolution of {tick:g}; events are spread within their tick",)
    spread, densest = spread_ties(values, tick, mean)
    return Samples(spread, mean, min(densest / 3 / mean, 0.1), notes)
