"""Erlang branches, the parts of which EM builds mixtures and MAPs. Times have mean 1 here."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from qcore._checks import Array
from qcore._kernels import em
from qcore.fit.acceleration import Run, maximise
from qcore.fit.samples import Samples, Strata

MAX_EM_PHASES = 128
# One call into the kernel: short enough for Ctrl-C, and the unit of work for a thread.
_CHUNK = 1 << 16
_LONGEST = 1e30

Expectation = Callable[[Array], tuple[float, Array]]
"""From a table of branches to the mean log-likelihood and their posterior sums."""


class Branches:
    """Erlang laws of the given ``orders``, whose means are to be found."""

    def __init__(self, orders: Iterable[int], shortest: float) -> None:
        self.orders = tuple(int(order) for order in orders)
        self.count = len(self.orders)
        self._shape = np.array(self.orders, dtype=float)
        self._constant = np.array([k * math.log(k) - math.lgamma(k) for k in self.orders])
        self._least = math.log(shortest)

    def table(self, log_means: Array, log_weights: Any = 0.0) -> Array:
        """The kernel's coefficients of 1, log x and -x in each weighted log-density."""
        log_means = self._bounded(log_means)
        offset = self._constant - self._shape * log_means + log_weights
        return np.array([offset, self._shape - 1, self._shape * np.exp(-log_means)])

    def log_means(self, totals: Array) -> Array:
        """The maximisation step."""
        return self._bounded(np.log(totals[1] / totals[0]))

    def _bounded(self, log_means: Array) -> Array:
        return np.minimum(np.maximum(log_means, self._least), math.log(_LONGEST))

    def generator(self, means: Array) -> tuple[Array, Any, Any]:
        """The sub-generator of all phases, and the first and last phase of each branch."""
        rates = np.repeat(self._shape / means, self.orders)
        last = np.cumsum(self.orders) - 1
        onward = rates.copy()
        onward[last] = 0
        return np.diag(onward[:-1], 1) - np.diag(rates), last - self.orders + 1, last


class Mixture(Branches):
    """Independently chosen branches. The parameters are their log-means, then root weights."""

    def weights(self, parameters: Array) -> Array:
        squares = parameters[self.count :] ** 2 + 1e-100
        return squares / squares.sum()

    def means(self, parameters: Array) -> Array:
        return np.exp(parameters[: self.count])

    def expect(self, expectation: Expectation, parameters: Array) -> tuple[float, Array]:
        log_weights = np.log(self.weights(parameters))
        return expectation(self.table(parameters[: self.count], log_weights))

    def step(self, expectation: Expectation, parameters: Array) -> tuple[float, Array]:
        likelihood, totals = self.expect(expectation, parameters)
        return likelihood, np.concatenate([self.log_means(totals), np.sqrt(totals[0])])

    def fit(self, expectation: Expectation, start: Array, tol: float, max_iter: int) -> Run:
        return maximise(partial(self.step, expectation), start, tol, max_iter)


def on_strata(strata: Strata) -> Expectation:
    return partial(em.mixture_step, strata.points, strata.weights, 1.0)


def on_all(samples: Samples, mapper: Callable[..., Iterable[Any]] = map) -> Expectation:
    """The expectation over every sample. Its value is the same for any ``mapper``."""
    values = samples.values
    chunks = [values[start : start + _CHUNK] for start in range(0, len(values), _CHUNK)]

    def expectation(table: Array) -> tuple[float, Array]:
        parts = mapper(lambda chunk: em.mixture_step(chunk, None, 1 / samples.mean, table), chunks)
        likelihoods, totals = zip(*parts, strict=True)
        return math.fsum(likelihoods) / len(values), np.sum(totals, axis=0) / len(values)

    return expectation


def spread_start(strata: Strata, count: int) -> Array:
    """Means evenly spaced on a log scale across the data, weighted by the data near each."""
    low, high = np.log(strata.quantile([0.3 / count**1.5, 1 - 0.3 / count**2]))
    log_means = np.linspace(low, max(high, low + 0.5), count)
    nearest = np.searchsorted((log_means[1:] + log_means[:-1]) / 2, np.log(strata.points))
    weights = np.bincount(nearest, strata.weights, count) + 0.01 / count
    return np.concatenate([log_means, np.sqrt(weights)])


def quantile_start(strata: Strata, shares: Sequence[float]) -> Array:
    """Each branch in the middle of its share of the sorted data."""
    weights = np.array(shares) / sum(shares)
    means = strata.quantile(np.cumsum(weights) - weights / 2)
    # Equal means would never part.
    return np.concatenate([np.log(means) + 0.01 * np.arange(len(means)), np.sqrt(weights)])
