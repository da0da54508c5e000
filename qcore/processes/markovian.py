"""Point processes given by two matrices: D0 moves the phase silently, D1 with an event."""

from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from qcore import _checks as check
from qcore._checks import Array
from qcore._kernels.absorption import Absorption
from qcore.errors import ModelError, UnsupportedError
from qcore.processes import matrices
from qcore.processes.base import Process
from qcore.processes.correlated import CountedProcess
from qcore.processes.interpolation import interpolated
from qcore.processes.sampling import check_pace, sample_map

# The kernel keeps a matrix for each doubling of time. Larger ones are made and used one by one.
MAX_COMPILED_PHASES = 256
_FARTHEST = 1e100
# The rows that the kernel evaluates.
_LOG_DENSITY, _DENSITY, _BELOW, _BEYOND = range(4)


class MatrixProcess(CountedProcess):
    """The statistics that follow from ``(D0, D1)`` alone, whatever the signs of their entries."""

    D0: Array
    D1: Array

    @classmethod
    def unchecked(cls, D0: Array, D1: Array) -> Self:
        """A process from matrices that are right by construction; it takes them over."""
        process = cls.__new__(cls)
        process.D0, process.D1 = check.frozen(D0), check.frozen(D1)
        process.table = {"type": "mep" if cls is MEP else "map", "D0": D0, "D1": D1}
        return process

    @property
    def phases(self) -> int:
        """The number of phases."""
        return len(self.D0)

    @property
    def is_exponential(self) -> bool:
        if self.phases == 1:
            return True
        if abs(self.scv - 1) > 1e-12:
            return False
        rates = self.D1.sum(axis=1)[self.phase_distribution != 0]
        return bool(np.ptp(rates) <= 1e-12 * rates.max())

    @cached_property
    def phase_distribution(self) -> Array:
        """The distribution of the phase at a random time."""
        return check.frozen(matrices.stationary(self.D0 + self.D1))

    @cached_property
    def alpha(self) -> Array:
        """The distribution of the phase just after an event."""
        flow = self.phase_distribution @ self.D1
        return check.frozen(flow / flow.sum())

    @cached_property
    def sojourn(self) -> Array:
        """(-D0)⁻¹: the time spent in each phase before the next event."""
        return check.frozen(matrices.sojourn(self.D0, self.D1.sum(axis=1)))

    @cached_property
    def embedded(self) -> Array:
        """The transitions of the phase from one event to the next."""
        return check.frozen(self.sojourn @ self.D1)

    def _weighted(self, row: Array, k: int) -> Array:
        for factor in range(1, k + 1):
            row = factor * (row @ self.sojourn)
        return row

    def _moment(self, k: int) -> float:
        return float(self._weighted(self.alpha, k).sum())

    def _joint_moment(self, i: int, j: int, lag: int) -> float:
        row = matrices.advance(self._weighted(self.alpha, i), self.embedded, lag)
        return float(self._weighted(row, j).sum())

    def _absorbed(self, x: Array) -> Array:
        """The phase at time x after an event; the last column is "the next event has come"."""
        generator = np.zeros((self.phases + 1,) * 2)
        generator[:-1, :-1] = self.D0
        generator[:-1, -1] = self.D1.sum(axis=1)
        return matrices.evolve(np.append(self.alpha, 0), generator, np.minimum(x, self._settled))

    @property
    def _settled(self) -> float:
        """A time by which the next event has come, as far as a float can tell."""
        return 2000 * float(np.abs(self.sojourn).sum(axis=1).max())

    @property
    def _bits_a_round(self) -> int:
        return 6 if self.phases <= 128 else 1

    def _pdf(self, x: Array) -> Array:
        return self._absorbed(x)[:, :-1] @ self.D1.sum(axis=1)

    def _cdf(self, x: Array) -> Array:
        state = self._absorbed(x)
        return np.where(state[:, -1] < 0.5, state[:, -1], 1 - state[:, :-1].sum(axis=1))

    @property
    def _gap_chain(self) -> tuple[Array, Array, Array, Array]:
        return self.alpha, self.embedded, self.alpha @ self.sojourn, self.sojourn.sum(axis=1)

    @property
    def _count_chain(self) -> tuple[Array, Array, Array]:
        return self.phase_distribution, matrices.rebalanced(self.D0 + self.D1), self.D1

    def with_mean(self, mean: float) -> Process:
        factor = self.mean / mean
        kind = MAP if isinstance(self, MAP) else MEP
        return kind.unchecked(self.D0 * factor, self.D1 * factor)

    def split(self, probability: float) -> "MatrixProcess":
        """Keep each event at random, and drop the others.

        Parameters
        ----------
        probability : float
            The chance that an event is kept, above 0 and at most 1.

        Returns
        -------
        MAP or MEP
            The events that are kept, exactly. A phase-type law gives a phase-type law.

        Examples
        --------
        >>> import qcore as qc
        >>> round(qc.Erlang(2, rate=1).split(0.5).scv, 9)
        0.75
        """
        kept = self._share(probability)
        kind = MAP if isinstance(self, MAP) else MEP
        D1 = kept * self.D1
        D0 = matrices.rebalanced(self.D0 + (1 - kept) * self.D1, D1.sum(axis=1))
        part = kind.unchecked(D0, D1)
        # The phases move as before. A fit's may hardly move, and then rounding would decide.
        if "phase_distribution" in vars(self):
            vars(part)["phase_distribution"] = self.phase_distribution
        return part

    def __repr__(self) -> str:
        return super().__repr__()[:-1] + f" phases={self.phases}>"


class MAP(MatrixProcess):
    """A Markovian arrival process: correlated times, driven by a Markov chain of phases.

    As a service process, it stands still while its server idles.

    Parameters
    ----------
    D0 : (m, m) array_like
        The rates at which the phase moves without an event. Its diagonal is negative.
    D1 : (m, m) array_like
        The rates at which it moves with an event. The rows of ``D0 + D1`` sum to 0.

    Raises
    ------
    ModelError
        If a rate is negative, the rows do not balance, or the phases form several closed classes.

    Examples
    --------
    >>> import qcore as qc
    >>> qc.MAP([[-3.0, 1.0], [1.0, -1.0]], [[2.0, 0.0], [0.0, 0.0]])
    <MAP mean=1 scv=2 phases=2>
    """

    def __init__(self, D0: ArrayLike, D1: ArrayLike) -> None:
        hidden = matrices.phase_matrix(D0, "D0")
        events = matrices.phase_matrix(D1, "D1", order=len(hidden))
        check.reject_entries(events < 0, events, "D1", "not be negative")
        self._adopt(matrices.balanced(hidden, events.sum(axis=1), "D0", "D0 + D1"), events)
        self.table = {"type": "map", "D0": hidden, "D1": events}

    def _adopt(self, D0: Array, D1: Array) -> None:
        self.D0, self.D1 = check.frozen(D0), check.frozen(D1)
        matrices.check_events(D1[matrices.recurrent_phases(D0 + D1, "the chain of phases")])

    def _absorption(self, horizon: float) -> Absorption:
        return Absorption(np.ascontiguousarray(self.D0), self.D1.sum(axis=1), horizon)

    def _gap_values(self, x: Array, row: int) -> Array:
        chain = self._absorption(min(x.max(initial=0) * 1.1, self._settled))
        return interpolated(lambda points: chain.evaluate(self.alpha, points)[row], x)

    def _pdf(self, x: Array) -> Array:
        if self.phases > MAX_COMPILED_PHASES:
            return super()._pdf(x)
        return self._gap_values(x, _DENSITY)

    def _cdf(self, x: Array) -> Array:
        if self.phases > MAX_COMPILED_PHASES:
            return super()._cdf(x)
        return np.minimum(self._gap_values(x, _BELOW), 1)

    def _sf(self, x: Array) -> Array:
        if self.phases > MAX_COMPILED_PHASES:
            return super()._sf(x)
        return np.minimum(self._gap_values(x, _BEYOND), 1)

    def _quantile(self, p: Array) -> Array:
        if self.phases > MAX_COMPILED_PHASES:
            return super()._quantile(p)
        chain, upper, result = self._absorption(self._settled), p > 0.5, np.empty(len(p))
        result[upper] = interpolated(lambda q: chain.quantiles(self.alpha, q, True), 1 - p[upper])
        result[~upper] = interpolated(lambda q: chain.quantiles(self.alpha, q, False), p[~upper])
        return result

    def log_likelihood(self, times: ArrayLike) -> float:
        """Give the logarithm of the joint density of consecutive times, from the steady state.

        Parameters
        ----------
        times : array_like
            The gaps between events, in order.

        Returns
        -------
        float
            log(α exp(D0 x₁) D1 ⋯ exp(D0 xₙ) D1 1), which is -inf for impossible times.

        Raises
        ------
        ModelError
            If a time is negative, or not finite.
        UnsupportedError
            If the process has over 256 phases.

        Examples
        --------
        >>> import qcore as qc
        >>> round(qc.MAP([[-1.0]], [[1.0]]).log_likelihood([0.5, 2000]), 6)
        -2000.5
        """
        times = check.vector(times, "times")
        check.reject_entries(times < 0, times, "times", "not be negative")
        far = _FARTHEST * self.mean
        check.reject_entries(times > far, times, "times", f"be at most {far:g}")
        if self.phases > MAX_COMPILED_PHASES:
            raise UnsupportedError(
                f"the process has {self.phases:,} phases; a likelihood is limited to "
                f"{MAX_COMPILED_PHASES}"
            )
        chain = self._absorption(times.max())
        if not self.is_renewal:
            return chain.log_likelihood(self.alpha, np.ascontiguousarray(self.D1), times)
        densities = self._pdf(times)
        faint = densities < 1e-280 / self.mean
        densities[faint] = 1
        logs = chain.evaluate(self.alpha, times[faint])[_LOG_DENSITY]
        return float(np.log(densities).sum() + logs.sum())

    def _sample(self, size: int, rng: np.random.Generator) -> Array:
        check_pace(float(-self.phase_distribution @ np.diag(self.D0)) / self.rate)
        return sample_map(self.D0, self.D1, self.alpha, size, rng)


class MMPP(MAP):
    """A Markov-modulated Poisson process: one whose rate follows a Markov chain.

    Parameters
    ----------
    Q : (m, m) array_like
        The chain's generator. Its rows sum to 0.
    rates : (m,) array_like
        The rate of events in each state. Some may be 0.

    Examples
    --------
    >>> import qcore as qc
    >>> on_off = qc.MMPP([[-1, 1], [3, -3]], rates=[0, 8])
    >>> round(on_off.rate, 9)
    2.0
    """

    def __init__(self, Q: ArrayLike, rates: ArrayLike) -> None:
        given = matrices.phase_matrix(Q, "Q")
        self.rates = check.frozen(matrices.bounded(check.vector(rates, "rates"), "rates"))
        if len(self.rates) != len(given):
            raise ModelError(f"Q has {len(given)} states, but rates has {len(self.rates)} entries")
        check.reject_entries(self.rates < 0, self.rates, "rates", "not be negative")
        self.Q = check.frozen(matrices.balanced(given, np.zeros(len(given)), "Q", "Q"))
        self._adopt(self.Q - np.diag(self.rates), np.diag(self.rates))
        self.table = {"type": "mmpp", "Q": given, "rates": self.rates}

    def with_mean(self, mean: float) -> Process:
        factor = self.mean / mean
        return MMPP(self.Q * factor, self.rates * factor)


class MEP(MatrixProcess):
    """A matrix-exponential process: the formulas of a `MAP`, with entries of any sign.

    Nothing checks that its densities are positive, and it cannot be sampled.

    Parameters
    ----------
    D0, D1 : (m, m) array_like
        Its matrices. The rows of ``D0 + D1`` sum to 0, and the mean must be positive.

    Examples
    --------
    >>> import qcore as qc
    >>> qc.MEP([[-2, 2], [0, -2]], [[0, 0], [2, 0]])
    <MEP mean=1 scv=0.5 phases=2>
    """

    def __init__(self, D0: ArrayLike, D1: ArrayLike) -> None:
        self.D0 = check.frozen(matrices.phase_matrix(D0, "D0"))
        self.D1 = check.frozen(matrices.phase_matrix(D1, "D1", order=len(self.D0)))
        excess = (self.D0 + self.D1).sum(axis=1)
        scale = np.abs(self.D0).sum(axis=1)
        bad = np.abs(excess) > matrices.ROUNDING * scale
        check.reject_entries(bad, excess, "the sum of row (D0 + D1)", "be 0")
        with np.errstate(all="ignore"):
            mean = self.mean
        check.positive(mean, "the mean of the process")
        self.table = {"type": "mep", "D0": self.D0, "D1": self.D1}

    def _sample(self, size: int, rng: np.random.Generator) -> Array:
        raise UnsupportedError("a matrix-exponential process has no Markov chain to sample from")


def kronecker_sum(a: Array, b: Array) -> Array:
    m, n = len(a), len(b)
    result = np.zeros((m, n, m, n))
    np.einsum("ikjk->kij", result)[...] = a
    np.einsum("kikj->kij", result)[...] += b
    return result.reshape(m * n, m * n)
