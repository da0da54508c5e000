"""A stream as a small chain of gaps, which keeps their law and so the pace of the server before.

"Smooth lines" in docs/multiscale.md has the equations.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import expm
from scipy.special import ndtr

from qcore._checks import Array
from qcore.processes import BMAP, Gamma, Process
from qcore.processes.markovian import MatrixProcess
from qcore.processes.signed import original

# A law's points are its quantiles at these normal scores.
_SCORES = np.linspace(-3.6, 5.4, 31)
_CHANCES = np.exp(-(_SCORES**2) / 2) / np.exp(-(_SCORES**2) / 2).sum()
# Below this SCV a law is given by its points, and not by a density.
_NARROW = 0.25
_MOST_STATES = 32


class GapChain(NamedTuple):
    """``kernel[k, a, b]`` is the weight of the gap ``times[k]`` and state b, after state a."""

    times: Array
    kernel: Array

    def moments(self) -> tuple[float, float, float]:
        """A gap's mean and variance, and the variance that it adds to a long sum."""
        step = self.kernel.sum(axis=0)
        inverse = np.linalg.inv(np.eye(len(step)) - step + 1 / len(step))
        weights = inverse.mean(axis=0) @ self.kernel
        mean = float(self.times @ weights.sum(axis=1))
        excess = self.times - mean
        variance = float(excess**2 @ weights.sum(axis=1))
        ahead = inverse @ (excess @ self.kernel.sum(axis=2))
        return mean, variance, variance + 2 * float(excess @ weights @ ahead)


def points_of(law: Process) -> tuple[Array, Array]:
    """Times and their weights, with the law's mean and variance."""
    if law.scv < 1e-12:
        return np.array([law.mean]), np.ones(1)
    if isinstance(law, Gamma) or (isinstance(law, MatrixProcess) and law.scv < _NARROW):
        # Quantiles of many phases are dear. This gamma law has the same skewness.
        shape = _gamma_quantiles(round(max(law.skewness**2 / 4, 1e-6), 12))
    else:
        shape = law.quantile(ndtr(_SCORES)) / law.mean
    excess = shape - _CHANCES @ shape
    times = np.maximum(1 + excess * math.sqrt(law.scv / (_CHANCES @ excess**2 or 1)), 0)
    return times * (law.mean / (_CHANCES @ times)), _CHANCES


@lru_cache(maxsize=256)
def _gamma_quantiles(scv: float) -> Array:
    return np.asarray(Gamma(mean=1, scv=scv).quantile(ndtr(_SCORES)))


def chain_of(source: Any) -> GapChain | None:
    """The chain of a Markovian source, unless it would have too many states."""
    law = original(source)
    if isinstance(source, BMAP):
        D0, *batches = source.D
    elif source.is_renewal and law.scv < _NARROW:
        times, chances = points_of(law)
        return GapChain(times, chances[:, None, None])
    else:
        D0, batches = source.D0, [source.D1]
    phases, states = len(D0), len(D0) * len(batches)
    if states > _MOST_STATES and not source.is_renewal:
        return None
    ends = np.hstack(batches)
    if source.is_renewal:
        totals = ends.sum(axis=1)
        start = ends[[totals.argmax()]] / totals.max()
        times, kernel = _density(start, D0, totals[:, None], source.mean)
    else:
        # A state is a phase and the jobs of a batch that are still to come, with gaps of 0.
        times, first = _density(np.eye(phases), D0, ends, source.mean)
        kernel = np.zeros((len(times), states, states))
        kernel[:, :phases] = first
        kernel[0] += np.eye(states, k=-phases)
    return GapChain(times * (source.mean / GapChain(times, kernel).moments()[0]), kernel)


def _density(start: Array, D0: Array, ends: Array, mean: float) -> tuple[Array, Array]:
    """start exp(D0 t) ends, by Simpson's rule on cells that double in width."""
    rates = -np.linalg.eigvals(D0)
    width, last = min(mean / 16, 0.25 / np.abs(rates).max()), 20 / rates.real.min()
    at, step = start, expm(D0 * width)
    times, kernel = [0.0], [0 * start @ ends]
    while times[-1] < last:
        for _ in range(4 if times[-1] else 8):
            middle = at @ step
            kernel[-1] = kernel[-1] + at @ ends * (width / 3)
            at = middle @ step
            kernel += [middle @ ends * (4 * width / 3), at @ ends * (width / 3)]
            times += [times[-1] + width, times[-1] + 2 * width]
        width, step = 2 * width, step @ step
    weights = np.array(kernel)
    weights[0] += start @ np.linalg.solve(-D0, ends) - weights.sum(axis=0)
    return np.minimum(times, last), weights
