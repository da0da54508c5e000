"""The correlation of times that follow a Markov chain, in continuous or slotted time."""

import math
from typing import Any

import numpy as np
import scipy.linalg

from qcore._checks import Array
from qcore.processes import matrices
from qcore.processes.base import Process


class CorrelatedProcess(Process):
    """A process whose state, seen at events, is a Markov chain."""

    @property
    def _covariance_terms(self) -> tuple[Array, Array, Array]:
        """``(left, decay, right)`` with Cov(X_0, X_k) = left decay^k right."""
        raise NotImplementedError

    def _autocovariance(self, lags: Any) -> Array:
        return matrices.power_series(*self._covariance_terms, lags)

    def _power_spectrum(self, frequency: Array) -> Array:
        left, decay, right = self._covariance_terms
        identity = np.eye(len(decay))
        result = np.empty(len(frequency))
        for index, omega in enumerate(frequency):
            z = complex(math.cos(omega), math.sin(omega))
            total = z * left @ decay @ np.linalg.solve(identity - z * decay, right)
            result[index] = self.variance + 2 * total.real
        return result


class CountedProcess(CorrelatedProcess):
    """A process in continuous time whose counts follow from its chain of phases."""

    _poisson_part = 1.0
    """The index of dispersion in a very short window."""

    @property
    def _count_terms(self) -> tuple[Array, Array, Array]:
        """``(left, generator, right)``: counts have covariance density left e^(generator t) right.

        The generator's zero eigenvalue is moved away, which the two centred vectors ignore.
        """
        raise NotImplementedError

    def _limiting_dispersion(self) -> float:
        left, generator, right = self._count_terms
        return float(self._poisson_part - 2 * left @ np.linalg.solve(generator, right) / self.rate)

    def _dispersion(self, time: Array) -> Array:
        # Two extra states integrate the covariance density twice, without cancellation.
        left, generator, right = self._count_terms
        extended = scipy.linalg.block_diag(generator, [[0, self.rate], [0, 0]])
        extended[:-2, -2] = right
        twice = matrices.evolve(np.append(left, [0, 0]), extended, time)[:, -1]
        return self._poisson_part + 2 * twice / (self.rate**2 * time)


def count_terms(pi: Array, generator: Array, jobs: Array) -> tuple[Array, Array, Array]:
    """The ``_count_terms`` of a chain whose transitions bring jobs at the rates ``jobs``."""
    flow = pi @ jobs
    rate = flow.sum()
    return flow - rate * pi, generator - rate * pi, jobs.sum(axis=1) - rate
