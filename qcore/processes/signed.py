"""Independent times with the formulas of a phase-type law, but entries of any sign."""

from functools import cached_property
from typing import Self

import numpy as np

from qcore import _checks as check
from qcore._checks import Array
from qcore.processes import matrices
from qcore.processes.base import Process
from qcore.processes.markovian import MEP


class SignedLaw(MEP):
    """A matrix-exponential law with the start ``alpha`` and the matrix ``T``.

    Its density may dip below zero, which lets a few states have the moments of a constant. It
    ``stands_for`` a true law, of any mean, if it was made from one; that law then gives its
    distribution function, quantiles and samples.
    """

    is_renewal = True

    def __init__(
        self, alpha: Array, T: Array, mean: float, scv: float, stands_for: Process | None = None
    ) -> None:
        self.alpha, self.T = check.frozen(alpha), check.frozen(T)
        self.mean, self.scv, self.stands_for = mean, scv, stands_for
        self.D0, self.D1 = self.T, check.frozen(-T.sum(axis=1)[:, None] * alpha)
        self.table = {"type": "mep", "D0": self.D0, "D1": self.D1}

    @cached_property
    def original(self) -> Process | None:
        """The law that it stands for, at its own mean."""
        return None if self.stands_for is None else self.stands_for.with_mean(self.mean)

    def _cdf(self, x: Array) -> Array:
        return super()._cdf(x) if self.original is None else self.original.cdf(x)

    def _quantile(self, p: Array) -> Array:
        return super()._quantile(p) if self.original is None else self.original.quantile(p)

    def _sample(self, size: int, rng: np.random.Generator) -> Array:
        law = self.original
        return super()._sample(size, rng) if law is None else law.sample(size, rng)

    def _limiting_dispersion(self) -> float:
        return self.scv

    def with_mean(self, mean: float) -> Self:
        return type(self)(self.alpha, self.T * (self.mean / mean), mean, self.scv, self.stands_for)

    def split(self, probability: float) -> Self:
        kept = self._share(probability)
        T = matrices.rebalanced(self.D0 + (1 - kept) * self.D1, kept * self.D1.sum(axis=1))
        return type(self)(self.alpha, T, self.mean / kept, 1 + kept * (self.scv - 1))


def original(process: Process) -> Process:
    """The law that a signed one stands for; any other process itself."""
    law = process.original if isinstance(process, SignedLaw) else None
    return process if law is None else law
