"""Processes in slotted time: at most one event a slot, so every time is a whole number from 1."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qcore import _checks as check
from qcore._checks import Array
from qcore.errors import ModelError, UnsupportedError
from qcore.processes import matrices
from qcore.processes.base import Process, _like, mean_of, whole_lags
from qcore.processes.correlated import CorrelatedProcess
from qcore.processes.sampling import check_pace, sample_chain

MAX_MEAN_SLOTS = 1e12


class SlottedProcess(CorrelatedProcess):
    """A chain that takes one step a slot: by ``P0`` without an event, or by ``P1`` with one."""

    is_slotted = True

    P0: Array
    P1: Array

    def __init__(self, P0: Array, P1: Array) -> None:
        self.P0, self.P1 = check.frozen(P0), check.frozen(P1)
        self.table = {"type": "slotted", "P0": P0, "P1": P1}

    @property
    def phases(self) -> int:
        """The number of phases."""
        return len(self.P0)

    @cached_property
    def phase_distribution(self) -> Array:
        """The distribution of the phase in a random slot."""
        return check.frozen(matrices.stationary(self.P0 + self.P1))

    @cached_property
    def after_event(self) -> Array:
        flow = self.phase_distribution @ self.P1
        return check.frozen(flow / flow.sum())

    @cached_property
    def sojourn(self) -> Array:
        """(I - P0)⁻¹: the slots spent in each phase before the next event."""
        return check.frozen(matrices.sojourn(self.P0, self.P1.sum(axis=1)))

    @cached_property
    def embedded(self) -> Array:
        return check.frozen(self.sojourn @ self.P1)

    def _weighted(self, row: Array, k: int) -> Array:
        """Entry i is E[X^k; the next event leaves phase i], from the start vector ``row``."""
        # visits[j] = Σ_n n^j row P0^(n-1)
        visits: list[Array] = []
        for order in range(k + 1):
            lower = sum((math.comb(order, j) * visits[j] for j in range(order)), 0 * row)
            visits.append((row + lower @ self.P0) @ self.sojourn)
        return visits[k] @ self.P1

    def _moment(self, k: int) -> float:
        return float(self._weighted(self.after_event, k).sum())

    def _joint_moment(self, i: int, j: int, lag: int) -> float:
        row = matrices.advance(self._weighted(self.after_event, i), self.embedded, lag - 1)
        return float(self._weighted(row, j).sum())

    @property
    def _gap_chain(self) -> tuple[Array, Array, Array, Array]:
        start, sojourn = self.after_event, self.sojourn
        return start, self.embedded, start @ sojourn, sojourn.sum(axis=1)

    def _after_slots(self, slots: Array, values: Array) -> Array:
        """The mean of values by phase, so long after an event; the last is for "the next came"."""
        steps = np.eye(self.phases + 1)
        steps[:-1, :-1], steps[:-1, -1] = self.P0, self.P1.sum(axis=1)
        settled = min(2000 * self.sojourn.sum(axis=1).max(), 2.0**62)
        powers, position = np.unique(np.minimum(slots, settled).astype(int), return_inverse=True)
        return matrices.power_series(np.append(self.after_event, 0), steps, values, powers)[
            position
        ]

    def _pdf(self, x: Array) -> Array:
        """P(X = x)."""
        mass = self._after_slots(np.maximum(x - 1, 0), np.append(self.P1.sum(axis=1), 0))
        return np.where((x >= 1) & (x == np.floor(x)), mass, 0.0)

    def _cdf(self, x: Array) -> Array:
        ended = np.eye(1, self.phases + 1, self.phases)[0]
        early = self._after_slots(x, ended)
        return np.where(early < 0.5, early, 1 - self._after_slots(x, 1 - ended))

    def _quantile(self, p: Array) -> Array:
        # A level that the distribution meets exactly must not be missed by rounding.
        p = p * (1 - 1e-15)
        low, high = np.zeros(len(p)), np.ones(len(p))
        while (short := self._cdf(high) < p).any():
            low, high = np.where(short, high, low), np.where(short, 2 * high, high)
        while (open_ := high - low > np.maximum(1, np.spacing(high))).any():
            middle = np.where(open_, np.floor((low + high) / 2), high)
            short = self._cdf(middle) < p
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return high

    @cached_property
    def count_terms(self) -> tuple[Array, Array, Array]:
        """``(left, steps, right)``: counts k slots apart have covariance left steps^(k-1) right."""
        pi, rate = self.phase_distribution, self.rate
        return pi @ self.P1 - rate * pi, self.P0 + self.P1, self.P1.sum(axis=1) - rate

    def count_autocorrelation(self, lags: ArrayLike) -> Any:
        """Give the correlation of the numbers of events in two slots.

        Parameters
        ----------
        lags : int or array_like of int
            How many slots apart they are, from 0.

        Returns
        -------
        float or ndarray
            The correlation, in the shape of ``lags``.

        Examples
        --------
        >>> import qcore as qc
        >>> qc.MMBP(p=0.9, q=0.9, alpha=1, beta=0).count_autocorrelation([1, 2]).round(9)
        array([0.8 , 0.64])
        """
        given = whole_lags(lags)
        flat = given.ravel()
        result = np.where(flat == 0, 1.0, 0.0)
        if self.rate < 1:
            distinct, position = np.unique(flat[flat > 0].astype(np.int64), return_inverse=True)
            covariance = matrices.power_series(*self.count_terms, distinct - 1)
            result[flat > 0] = covariance[position] / (self.rate * (1 - self.rate))
        return _like(result, given)

    def _limiting_dispersion(self) -> float:
        left, steps, right = self.count_terms
        total = left @ matrices.deviation(
            matrices.rebalanced(steps), self.phase_distribution, right
        )
        return float(1 - self.rate + 2 * total / self.rate)

    def _dispersion(self, time: Array) -> Array:
        # Two extra states sum the covariances twice.
        left, steps, right = self.count_terms
        extended = np.pad(steps - self.phase_distribution, (0, 2))
        extended[:-2, -2], extended[-2:, -2:] = right, [[1, 1], [0, 1]]
        slots = whole_lags(time, "time").astype(np.int64).tolist()
        twice = np.array([left @ np.linalg.matrix_power(extended, n)[:-2, -1] for n in slots])
        return 1 - self.rate + 2 * twice / (self.rate * time)

    def _sample(self, size: int, rng: np.random.Generator) -> Array:
        check_pace(float(self.phase_distribution @ (1 - np.diag(self.P0))) / self.rate)
        return sample_chain((self.P0, self.P1), self.after_event, size, rng, slotted=True)

    def with_mean(self, mean: float) -> Process:
        raise UnsupportedError("slots have a fixed length; only an MMBP's rate can be changed")

    def split(self, probability: float) -> "SlottedProcess":
        """Keep each event at random, and drop the others.

        Parameters
        ----------
        probability : float
            The chance that an event is kept, above 0 and at most 1.

        Returns
        -------
        Process
            The events that are kept, as a slotted process of the same kind.

        Examples
        --------
        >>> import qcore as qc
        >>> qc.Geometric(mean=4).split(0.5).mean
        8.0
        """
        return self._thinned(self._share(probability))

    def _thinned(self, kept: float) -> "SlottedProcess":
        return SlottedProcess(self.P0 + (1 - kept) * self.P1, kept * self.P1)


class MMBP(SlottedProcess):
    """A Markov-modulated Bernoulli process with two states, for slotted time.

    In each slot the chain first stays in its state or leaves it. Then a job may come.

    Parameters
    ----------
    p, q : float
        The probabilities of staying in state 1, and in state 2. They may not both be 1.
    alpha, beta : float
        The probabilities that a job comes in state 1, and in state 2.

    Examples
    --------
    >>> import qcore as qc
    >>> qc.MMBP(p=0.9, q=0.9, alpha=0.8, beta=0.2).rate
    0.5
    """

    shape_parameters = ("p", "q", "alpha", "beta")

    def __init__(self, p: float, q: float, alpha: float, beta: float) -> None:
        self.p, self.q = check.probability(p, "p"), check.probability(q, "q")
        self.alpha, self.beta = check.probability(alpha, "alpha"), check.probability(beta, "beta")
        if self.p == self.q == 1:
            raise ModelError(
                "p and q are both 1, so the state never changes and the long-run behaviour "
                "would depend on the start"
            )
        stays = np.array([[self.p, 1 - self.p], [1 - self.q, self.q]])
        chances = np.array([self.alpha, self.beta])
        self.P0, self.P1 = check.frozen(stays * (1 - chances)), check.frozen(stays * chances)
        weights = np.array([1 - self.q, 1 - self.p])
        self.phase_distribution = check.frozen(weights / weights.sum())
        rate = float(self.phase_distribution @ chances)
        if rate < 1 / MAX_MEAN_SLOTS:
            raise ModelError(
                f"the process brings {rate:g} jobs a slot; it must bring at least "
                f"{1 / MAX_MEAN_SLOTS:g}"
            )
        self.mean = 1 / min(rate, 1)
        self.table = {
            "type": "mmbp",
            "p": self.p,
            "q": self.q,
            "alpha": self.alpha,
            "beta": self.beta,
        }

    def with_mean(self, mean: float) -> Process:
        """The same states, with both chances of an arrival scaled."""
        shortest = self.mean * max(self.alpha, self.beta)
        if mean < shortest * (1 - 1e-12):
            raise ModelError(
                f"mean is {mean:g}, but this MMBP's cannot go below {shortest:g}, "
                "where its busier state has an arrival in every slot"
            )
        return self._thinned(self.mean / mean)

    def _thinned(self, kept: float) -> SlottedProcess:
        return MMBP(self.p, self.q, min(kept * self.alpha, 1), min(kept * self.beta, 1))


class Geometric(SlottedProcess):
    """A time that may end in each slot; as arrivals, a Bernoulli process.

    Parameters
    ----------
    mean, rate : float
        One of the two: the mean in slots, at least 1, or the probability of ending in a slot.

    Examples
    --------
    >>> import qcore as qc
    >>> qc.Geometric(mean=4)
    <Geometric mean=4 scv=0.75>
    """

    is_renewal = True

    def __init__(self, *, mean: float | None = None, rate: float | None = None) -> None:
        self.mean, given = mean_of(rate, mean)
        if not 1 <= self.mean <= MAX_MEAN_SLOTS:
            raise ModelError(
                f"the mean is {self.mean:g}; it must be between 1 and {MAX_MEAN_SLOTS:g} slots"
            )
        self.scv = (self.mean - 1) / self.mean
        self.P0 = check.frozen(np.array([[self.scv]]))
        self.P1 = check.frozen(np.array([[self.rate]]))
        self.table = {"type": "geometric", **given}

    def _sample(self, size: int, rng: np.random.Generator) -> Array:
        return rng.geometric(self.rate, size).astype(float)

    def with_mean(self, mean: float) -> Process:
        return Geometric(mean=mean)

    def _thinned(self, kept: float) -> SlottedProcess:
        return Geometric(mean=self.mean / kept)
