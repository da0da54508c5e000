"""Phase-type laws: independent times, each the time a Markov chain takes to be absorbed."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from qcore import _checks as check
from qcore._checks import Array
from qcore.errors import ModelError
from qcore.processes import matrices
from qcore.processes.base import Process, mean_of
from qcore.processes.interpolation import interpolated
from qcore.processes.laws import GammaFormulas
from qcore.processes.markovian import MAP

# A chain of phases in series needs no matrix until it is analysed, so it may be longer.
MAX_STAGES = 1_000_000


class PhaseType(MAP):
    """A phase-type law: independent times, each the time until a Markov chain is absorbed.

    Parameters
    ----------
    alpha : (m,) array_like
        The probabilities of starting in each phase. They sum to 1.
    T : (m, m) array_like
        The rates between the phases. What a row lacks to sum to 0 is the rate of ending there.

    Examples
    --------
    >>> import qcore as qc
    >>> qc.PhaseType([1.0, 0.0], [[-2.0, 2.0], [0.0, -2.0]])
    <PhaseType mean=1 scv=0.5 phases=2>
    """

    is_renewal = True

    def __init__(self, alpha: ArrayLike, T: ArrayLike) -> None:
        given = matrices.phase_matrix(T, "T")
        self.alpha = check.frozen(matrices.distribution(alpha, "alpha"))
        if len(self.alpha) != len(given):
            raise ModelError(f"T has {len(given)} phases, but alpha has {len(self.alpha)} entries")
        moves = matrices.off_diagonal(given, "T")
        exits = -given.sum(axis=1)
        scale = np.abs(np.diag(given))
        check.reject_entries(
            exits < -matrices.ROUNDING * scale, -exits, "the sum of row T", "not be positive"
        )
        exits[exits < 1e-15 * scale] = 0
        trapped = ~matrices.reachable(moves.T > 0, exits > 0)
        if trapped.any():
            raise ModelError(f"T never lets go of phase {int(np.argmax(trapped))}: no time ends")
        matrices.check_events(exits)
        self.T = check.frozen(matrices.rebalanced(moves, exits))
        self.exit_rates = check.frozen(exits)
        self.table = {"type": "ph", "alpha": check.vector(alpha, "alpha"), "T": given}

    def _with_rates(self, moves: Array, exits: Array) -> "PhaseType":
        """A law with the same start. It keeps ``exits`` too slow to read from the row sums of T."""
        law = PhaseType.__new__(PhaseType)
        law.alpha, law.exit_rates = self.alpha, check.frozen(exits)
        law.T = check.frozen(matrices.rebalanced(moves, exits))
        law.table = {"type": "ph", "alpha": law.alpha, "T": law.T}
        return law

    def _matrix(self) -> Array:
        """T, for the subclasses that build it on demand."""
        raise NotImplementedError

    @cached_property
    def T(self) -> Array:
        """The rates between the phases."""
        check.count(self.phases, "the number of phases", most=matrices.MAX_PHASES)
        return check.frozen(self._matrix())

    @cached_property
    def exit_rates(self) -> Array:
        return check.frozen(np.maximum(-self.T.sum(axis=1), 0))

    @property
    def phases(self) -> int:
        return len(self.alpha)

    @cached_property
    def D0(self) -> Array:  # type: ignore[override]
        """The rates of moves without an event, which are `T`."""
        return self.T

    @cached_property
    def D1(self) -> Array:  # type: ignore[override]
        """The rates of moves with an event: one time ends, and the next starts."""
        return check.frozen(self.exit_rates[:, None] * self.alpha)

    def _autocovariance(self, lags: Any) -> Array:
        return Process._autocovariance(self, lags)

    def _joint_moment(self, i: int, j: int, lag: int) -> float:
        return Process._joint_moment(self, i, j, lag)

    def _power_spectrum(self, frequency: Array) -> Array:
        return Process._power_spectrum(self, frequency)

    def _limiting_dispersion(self) -> float:
        return self.scv

    def with_mean(self, mean: float) -> Process:
        factor = self.mean / mean
        return self._with_rates(self.T * factor, self.exit_rates * factor)

    def split(self, probability: float) -> "PhaseType":
        thinned = super().split(probability)
        return self._with_rates(thinned.D0, thinned.D1.sum(axis=1))


class _Series(PhaseType):
    """Phases that are passed one after the other, at the given ``rates``."""

    rates: Array

    @cached_property
    def alpha(self) -> Array:
        start = np.zeros(self.phases)
        start[0] = 1
        return check.frozen(start)

    def _matrix(self) -> Array:
        phases = self.phases
        T = np.zeros((phases, phases))
        T.flat[:: phases + 1] = -self.rates
        T.flat[1 :: phases + 1] = self.rates[:-1]
        return T


class Erlang(GammaFormulas, _Series):
    """The sum of equal exponential phases.

    Parameters
    ----------
    phases : int
        How many. The SCV is 1 / phases.
    rate, mean : float
        One of the two, for the whole sum and not for one phase. The rate is 1 / mean.

    Examples
    --------
    >>> import qcore as qc
    >>> qc.Erlang(4, rate=0.5)
    <Erlang mean=2 scv=0.25 phases=4>
    """

    shape_parameters: ClassVar[tuple[str, ...]] = ("phases",)

    def __init__(
        self, phases: int, *, rate: float | None = None, mean: float | None = None
    ) -> None:
        self.shape = check.count(phases, "phases", most=MAX_STAGES)
        self.mean, given = mean_of(rate, mean)
        self.scv = 1 / self.shape
        self.table = {"type": "erlang", "phases": self.shape, **given}

    @property
    def phases(self) -> int:
        return int(self.shape)

    @cached_property
    def rates(self) -> Array:  # type: ignore[override]
        """The rate of each phase."""
        return check.frozen(np.full(self.phases, self.shape / self.mean))

    @property
    def is_exponential(self) -> bool:
        return self.shape == 1

    def with_mean(self, mean: float) -> Process:
        return Erlang(self.phases, mean=mean)


class Exponential(Erlang):
    """The memoryless law; as arrivals, a Poisson process.

    Parameters
    ----------
    rate, mean : float
        One of the two. The rate is 1 / mean.

    Examples
    --------
    >>> import qcore as qc
    >>> qc.Exponential(4).mean, qc.Exponential(mean=4).rate
    (0.25, 0.25)
    """

    shape_parameters = ()

    def __init__(self, rate: float | None = None, *, mean: float | None = None) -> None:
        self.shape, self.scv = 1, 1.0
        self.mean, given = mean_of(rate, mean)
        self.table = {"type": "exponential", **given}

    def with_mean(self, mean: float) -> Process:
        return Exponential(mean=mean)

    def split(self, probability: float) -> PhaseType:
        return Exponential(super().split(probability).rate)


def _phase_rates(rates: ArrayLike, most: int) -> Array:
    result = check.vector(rates, "rates")
    check.count(len(result), "the number of rates", most=most)
    mean_of(result.min(), None)
    mean_of(result.max(), None)
    return check.frozen(result)


class HypoExponential(_Series):
    """The sum of exponential phases, whose SCV is at most 1.

    Parameters
    ----------
    rates : array_like
        The rate of each phase.

    Examples
    --------
    >>> import qcore as qc
    >>> qc.HypoExponential([1, 4]).mean
    1.25
    """

    def __init__(self, rates: ArrayLike) -> None:
        self.rates = _phase_rates(rates, MAX_STAGES)
        means = 1 / self.rates
        self.mean = float(means.sum())
        self.scv = float(means @ means) / self.mean**2
        self.table = {"type": "hypoexponential", "rates": self.rates}

    @property
    def phases(self) -> int:
        return len(self.rates)

    @property
    def skewness(self) -> float:
        return 2 * float(np.sum((self.rates * math.sqrt(self.variance)) ** -3.0))

    def _moment(self, k: int) -> float:
        # E[X^k] / k! is the sum of all products of k phase means.
        sums = np.ones(self.phases)
        for factor in range(1, k + 1):
            sums = factor * np.cumsum(sums / self.rates)
        return float(sums[-1])

    def _sample(self, size: int, rng: np.random.Generator) -> Array:
        total = np.zeros(size)
        for rate, repeats in zip(*np.unique(self.rates, return_counts=True), strict=True):
            total += rng.gamma(repeats, 1 / rate, size)
        return total

    def with_mean(self, mean: float) -> Process:
        return HypoExponential(self.rates * (self.mean / mean))


class HyperExponential(PhaseType):
    """A mixture of exponential laws, whose SCV is at least 1.

    Parameters
    ----------
    probabilities : array_like
        The chance of each. They sum to 1.
    rates : array_like
        The rate of each.

    Examples
    --------
    >>> import qcore as qc
    >>> qc.HyperExponential([0.5, 0.5], [1, 1 / 3])
    <HyperExponential mean=2 scv=1.5 phases=2>
    """

    def __init__(self, probabilities: ArrayLike, rates: ArrayLike) -> None:
        self.rates = _phase_rates(rates, matrices.MAX_PHASES)
        self.alpha = check.frozen(matrices.distribution(probabilities, "probabilities"))
        self.probabilities = self.alpha
        if len(self.alpha) != len(self.rates):
            raise ModelError(
                f"there are {len(self.alpha)} probabilities for {len(self.rates)} rates"
            )
        given = check.vector(probabilities, "probabilities")
        self.table = {"type": "hyperexponential", "probabilities": given, "rates": self.rates}

    def _matrix(self) -> Array:
        return np.diag(-self.rates)

    def _moment(self, k: int) -> float:
        terms = self.alpha
        for factor in range(1, k + 1):
            terms = terms * (factor / self.rates)
        return float(terms.sum())

    def _mixed(self, branch: Callable[[float, Array], Array], x: Array) -> Array:
        def total(points: Array) -> Array:
            pairs = zip(self.alpha, self.rates, strict=True)
            return sum((p * branch(rate, points) for p, rate in pairs), np.zeros_like(points))

        return interpolated(total, x)

    def _pdf(self, x: Array) -> Array:
        return self._mixed(lambda rate, points: rate * np.exp(-rate * points), x)

    def _cdf(self, x: Array) -> Array:
        return np.minimum(self._mixed(lambda rate, points: -np.expm1(-rate * points), x), 1)

    def _sample(self, size: int, rng: np.random.Generator) -> Array:
        return rng.standard_exponential(size) / rng.choice(self.rates, size, p=self.alpha)

    def with_mean(self, mean: float) -> Process:
        return HyperExponential(self.alpha, self.rates * (self.mean / mean))
