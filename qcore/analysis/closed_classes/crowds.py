"""The approximate distributions of a station's jobs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qcore._checks import Array
from qcore.analysis.closed_classes.estimate import Estimate
from qcore.analysis.closed_classes.shapes import Shape
from qcore.analysis.product_form.details import only_chain, thinned


def _beta_binomial(most: int, mean: float, variance: float) -> Array:
    share = min(max(mean / most, 1e-300), 1 - 1e-15)
    excess = (variance / (most * share * (1 - share)) - 1) / max(most - 1, 1)
    size, n = 1 / min(max(excess, 1e-9), 0.999) - 1, np.arange(most)
    ratios = (most - n) / (n + 1) * (n + share * size) / (most - n - 1 + (1 - share) * size)
    logs = np.append(0.0, np.log(ratios).cumsum())
    chances = np.exp(logs - logs.max())
    return np.asarray(chances / chances.sum())


@dataclass
class RoughCrowd:
    """Implements ``Crowd``. Its arrays go by chain."""

    shape: Shape
    populations: Array
    means: Array
    covariances: Array
    busy: float

    @classmethod
    def of(cls, estimate: Estimate, i: int) -> "RoughCrowd":
        queues, spread = estimate.queues, estimate.spread
        work = estimate.busy[slice(*queues.first[i : i + 2])].sum(axis=0)
        shape = spread.shape(i, spread.jobs[i], work)
        return cls(shape, queues.populations, spread.jobs[i], spread.covariances(i), work.sum())

    def variance(self, shares: dict[int, float] | None) -> float:
        if shares is None:
            return max(float(self.covariances.sum()), 0.0)
        pairs = (
            p * q * self.covariances[r, s] for r, p in shares.items() for s, q in shares.items()
        )
        return max(
            float(sum(pairs) + sum(p * (1 - p) * self.means[r] for r, p in shares.items())), 0
        )

    @cached_property
    def _total(self) -> Array:
        return self.shape.with_busy(float(self.means.sum()), self.busy)

    def distribution(self, shares: dict[int, float] | None) -> Array:
        if shares is None:
            return self._total
        chain, share = only_chain(shares)
        mean = share * float(self.means[chain])
        if chain == len(self.means) - 1 or mean > (1 - 1e-12) * self.means.sum():
            return thinned(self._total, mean / float(self.means.sum()))
        return _beta_binomial(int(self.populations[chain]), mean, self.variance(shares))

    def found(self, chain: int) -> Array:
        flows = self._total[1:] * self.shape.levels.rates(len(self._total) - 1)
        return np.asarray(flows / flows.sum())
