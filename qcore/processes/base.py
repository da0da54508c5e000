"""What every process offers, with the defaults that hold for independent times."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from qcore import _checks as check
from qcore._checks import Array
from qcore._memory import within_memory
from qcore._renamed import Restorable
from qcore.errors import ModelError, UnsupportedError

MAX_SAMPLES = 2_000_000_000
MAX_MOMENT = 100
MAX_LAG = 10**12
# Products of a few rates or means must stay inside the range of a float.
MIN_MEAN, MAX_MEAN = 1e-60, 1e60
# So many means out, every law has ended, and nothing overflows yet.
_FAR_OUT = 1e120


def mean_of(rate: Any, mean: Any) -> tuple[float, dict[str, float]]:
    """The mean given by one of ``rate`` and ``mean``, and that key as the user wrote it."""
    if (rate is None) == (mean is None):
        raise ModelError("give either rate or mean" + ("" if rate is None else ", not both"))
    key, given = ("mean", mean) if rate is None else ("rate", rate)
    value = check.positive(given, key)
    if not MIN_MEAN <= value <= MAX_MEAN:
        raise ModelError(f"{key} is {value:g}; it must be between {MIN_MEAN:g} and {MAX_MEAN:g}")
    return (value if rate is None else 1 / value), {key: value}


def whole_lags(lags: ArrayLike, name: str = "lags") -> Array:
    given = check.array(lags, name)
    bad = (given < 0) | (given > MAX_LAG) | (given != np.floor(given))
    check.reject_entries(bad, given, name, f"be a whole number from 0 to {MAX_LAG:g}")
    return given


def _or_infinity(moment: Callable[..., float], *orders: int) -> float:
    try:
        with np.errstate(over="ignore", invalid="ignore"):
            value = float(moment(*orders))
    except OverflowError:
        return math.inf
    # An entry that has overflowed gives NaN when it meets a zero.
    return math.inf if math.isnan(value) else value


def _like(values: Array, given: Array) -> Any:
    """A float for a scalar argument, an array of its shape otherwise."""
    return values.reshape(given.shape) if given.ndim else float(values[0])


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.tolist()
    return [_plain(item) for item in value] if isinstance(value, list | tuple) else value


class Process(Restorable, ABC):
    """A stationary sequence of times: the gaps between arrivals, or service times.

    This is the base of every law and process. They all have its statistics, are immutable, and
    pickle.

    Examples
    --------
    >>> import qcore as qc
    >>> service = qc.Erlang(4, mean=2)
    >>> isinstance(service, qc.Process), service.rate, service.scv
    (True, 0.5, 0.25)
    """

    table: dict[str, Any]
    reference: dict[str, Any] | None = None
    """The table that names the file from which the process came, if it came from one."""

    is_renewal: ClassVar[bool] = True
    """Whether the times are independent by construction."""
    is_slotted: ClassVar[bool] = False
    """Whether they are whole numbers of slots."""
    has_batches: ClassVar[bool] = False
    """Whether several events can come at once."""
    can_be_analysed: ClassVar[bool] = True
    """False if its law is unknown, so that it can only be sampled."""
    has_variance: ClassVar[bool] = True
    """False if its variance is infinite, which only the simulator takes."""
    shape_parameters: ClassVar[tuple[str, ...]] = ()
    """The numbers of its ``table`` that a study can vary, apart from the rate or mean."""

    @abstractmethod
    def _moment(self, k: int) -> float: ...

    @abstractmethod
    def _pdf(self, x: Array) -> Array: ...

    @abstractmethod
    def _cdf(self, x: Array) -> Array: ...

    @abstractmethod
    def _sample(self, size: int, rng: np.random.Generator) -> Array: ...

    @abstractmethod
    def with_mean(self, mean: float) -> "Process":
        """``scaled``, without the checks of its argument."""

    @property
    def is_exponential(self) -> bool:
        """Whether the times are independent and exponential, however that is written."""
        return False

    @cached_property
    def stand_ins(self) -> dict[Any, Any]:
        """The fits that analysis has made of it, kept for as long as it lives."""
        return {}

    @cached_property
    def mean(self) -> float:
        """The mean of one time."""
        return self._moment(1)

    @property
    def rate(self) -> float:
        """One over the mean."""
        return 1 / self.mean

    @cached_property
    def scv(self) -> float:
        """The squared coefficient of variation, variance / mean²."""
        return max(self._moment(2) / self.mean**2 - 1, 0.0)

    @property
    def variance(self) -> float:
        """The variance of one time."""
        return self.scv * self.mean**2

    @property
    def skewness(self) -> float:
        """The third central moment over variance^1.5; 0 for a constant."""
        if self.scv == 0:
            return 0.0
        return (self._moment(3) / self.mean**3 - 3 * self.scv - 1) / self.scv**1.5

    def moment(self, k: int) -> float:
        """Give a moment of one time.

        Parameters
        ----------
        k : int
            The order, from 0 to 100.

        Returns
        -------
        float
            E[X^k]. It is infinite if the law has no such moment, or it overflows.

        Examples
        --------
        >>> import qcore as qc
        >>> qc.Exponential(mean=2).moment(3)
        48.0
        """
        k = check.count(k, "the moment's order", least=0, most=MAX_MOMENT)
        return _or_infinity(self._moment, k) if k else 1.0

    def pdf(self, x: ArrayLike) -> Any:
        """Evaluate the density of one time.

        Parameters
        ----------
        x : float or array_like
            The times.

        Returns
        -------
        float or ndarray
            The density, in the shape of ``x``. In slotted time it is the probability of x slots.

        Raises
        ------
        UnsupportedError
            If there is no density, as for a constant or a trace.

        Examples
        --------
        >>> import qcore as qc
        >>> qc.Uniform(0, 4).pdf([1, 5])
        array([0.25, 0.  ])
        """
        return self._at(self._pdf, x)

    def cdf(self, x: ArrayLike) -> Any:
        """Evaluate the distribution function of one time.

        Parameters
        ----------
        x : float or array_like
            The times.

        Returns
        -------
        float or ndarray
            P(X ≤ x), in the shape of ``x``.

        Examples
        --------
        >>> import qcore as qc
        >>> qc.Uniform(0, 4).cdf([1, 5])
        array([0.25, 1.  ])
        """
        return self._at(self._cdf, x)

    def _sf(self, x: Array) -> Array:
        return 1 - self._cdf(x)

    def _at(self, function: Callable[[Array], Array], x: ArrayLike) -> Any:
        given = check.array(x, "x")
        flat = given.ravel()
        values = function(np.clip(flat, 0, _FAR_OUT * self.mean))
        return _like(np.where(flat < 0, 0.0, values), given)

    def quantile(self, p: ArrayLike) -> Any:
        """Give quantiles of one time.

        Parameters
        ----------
        p : float or array_like
            The levels, at least 0 and below 1.

        Returns
        -------
        float or ndarray
            The least x with P(X ≤ x) ≥ p, in the shape of ``p``.

        Examples
        --------
        >>> import qcore as qc
        >>> round(qc.Exponential(mean=1).quantile(0.5), 4)
        0.6931
        """
        given = check.array(p, "p")
        check.reject_entries((given < 0) | (given >= 1), given, "p", "be at least 0 and below 1")
        return _like(self._quantile(given.ravel()), given)

    def _quantile(self, p: Array) -> Array:
        # A search on log x, below Markov's bound; all levels move together.
        bits = self._bits_a_round if len(p) <= 64 else 1
        high, width = np.log(self.mean / (1 - p)), 200.0
        for _ in range(60 // bits):
            width /= 2**bits
            points = np.exp(high[:, None] - width * np.arange(1, 2**bits))
            reached = self._cdf(points.ravel()).reshape(points.shape) >= p[:, None]
            high = high - width * reached.sum(axis=1)
        return np.where(p > 0, np.exp(high), 0.0)

    @property
    def _bits_a_round(self) -> int:
        """More than 1 where the distribution function costs as much for one point as for many."""
        return 1

    @within_memory
    def sample(self, size: int, rng: np.random.Generator | int | None = None) -> Array:
        """Draw consecutive times, with the correlation that they have.

        Parameters
        ----------
        size : int
            How many.
        rng : int or numpy.random.Generator, optional
            A seed or a generator. By default each call gives other times.

        Returns
        -------
        ndarray
            The times. A trace gives its own, in a cycle from a random place.

        Raises
        ------
        UnsupportedError
            If the process cannot be sampled, as a `MEP` cannot.

        Examples
        --------
        >>> import qcore as qc
        >>> times = qc.Erlang(4, mean=2).sample(10_000, rng=1)
        >>> round(float(times.mean()), 1)
        2.0
        """
        size = check.count(size, "size", least=0, most=MAX_SAMPLES)
        return self._sample(size, check.generator(rng))

    def autocorrelation(self, lags: ArrayLike) -> Any:
        """Give the correlation of two times that are some events apart.

        Parameters
        ----------
        lags : int or array_like of int
            How many events apart, from 0.

        Returns
        -------
        float or ndarray
            The correlation of X_0 and X_lag, in the shape of ``lags``.

        Examples
        --------
        >>> import qcore as qc
        >>> bursty = qc.MMPP([[-0.01, 0.01], [0.04, -0.04]], rates=[0.5, 3])
        >>> bursty.autocorrelation([0, 1, 10]).round(2)
        array([1.  , 0.27, 0.2 ])
        """
        given = whole_lags(lags)
        flat = given.ravel()
        result = np.where(flat == 0, 1.0, 0.0)
        if self.scv > 0 and flat.any():
            distinct, position = np.unique(flat[flat > 0].astype(np.int64), return_inverse=True)
            result[flat > 0] = self._autocovariance(distinct)[position] / self.variance
        return _like(result, given)

    def _autocovariance(self, lags: Any) -> Array:
        """Cov(X_0, X_lag) for increasing positive lags."""
        return np.zeros(len(lags))

    def joint_moment(self, i: int, j: int, lag: int = 1) -> float:
        """Give a joint moment of two times.

        Parameters
        ----------
        i, j : int
            The powers of the earlier time and of the later one, from 0 to 100.
        lag : int, default 1
            How many events apart they are.

        Returns
        -------
        float
            E[X_0^i X_lag^j].

        Examples
        --------
        >>> import qcore as qc
        >>> qc.Exponential(mean=2).joint_moment(1, 2)
        16.0
        """
        i = check.count(i, "i", least=0, most=MAX_MOMENT)
        j = check.count(j, "j", least=0, most=MAX_MOMENT)
        return _or_infinity(self._joint_moment, i, j, check.count(lag, "lag", most=MAX_LAG))

    def _joint_moment(self, i: int, j: int, lag: int) -> float:
        return self.moment(i) * self.moment(j)

    def index_of_dispersion(self, time: ArrayLike | None = None) -> Any:
        """Give the variance over the mean of the number of events in a window.

        Parameters
        ----------
        time : float or array_like, optional
            The lengths of the windows. The default is the limit for long ones.

        Returns
        -------
        float or ndarray
            Var[N] / E[N], in the shape of ``time``. It is 1 for a Poisson process.

        Raises
        ------
        UnsupportedError
            For the limit of a trace; and for a finite window of a law that is neither Markovian nor
            constant.

        Examples
        --------
        >>> import qcore as qc
        >>> bursty = qc.MMPP([[-0.01, 0.01], [0.04, -0.04]], rates=[0.5, 3])
        >>> bursty.index_of_dispersion([1, 100]).round(2), round(bursty.index_of_dispersion(), 9)
        (array([ 1.98, 33.05]), 41.0)
        """
        if time is None:
            return self._limiting_dispersion()
        given = check.array(time, "time")
        check.reject_entries(given <= 0, given, "time", "be positive")
        return _like(self._dispersion(given.ravel()), given)

    def _limiting_dispersion(self) -> float:
        return self.scv

    def _dispersion(self, time: Array) -> Array:
        raise UnsupportedError(
            f"{type(self).__name__} has no formula for the dispersion in a finite window; "
            "estimate it with Trace(process.sample(n)).index_of_dispersion(time)"
        )

    def power_spectrum(self, frequency: ArrayLike) -> Any:
        """Evaluate the spectrum of the sequence of times.

        Parameters
        ----------
        frequency : float or array_like
            The frequencies ω, in radians per event.

        Returns
        -------
        float or ndarray
            Var[X] + 2 Σ_k Cov(X_0, X_k) cos(kω), in the shape of ``frequency``.

        Examples
        --------
        >>> import qcore as qc
        >>> qc.Exponential(mean=2).power_spectrum([0, 1])
        array([4., 4.])
        """
        given = check.array(frequency, "frequency")
        return _like(self._power_spectrum(given.ravel()), given)

    def _power_spectrum(self, frequency: Array) -> Array:
        return np.full(len(frequency), self.variance)

    def scaled(self, *, rate: float | None = None, mean: float | None = None) -> "Process":
        """Make the same process on a faster or slower clock.

        Parameters
        ----------
        rate, mean : float
            One of the two, for the new process.

        Returns
        -------
        Process
            One of the same shape. Slots keep their length, so an `MMBP` or a `Geometric` gets other
            chances of an event instead.

        Examples
        --------
        >>> import qcore as qc
        >>> qc.Erlang(4, mean=2).scaled(rate=10)
        <Erlang mean=0.1 scv=0.25 phases=4>
        """
        return self.with_mean(mean_of(rate, mean)[0])

    def _share(self, probability: Any) -> float:
        """The probability with which ``split`` keeps an event."""
        kept = check.probability(check.positive(probability, "probability"), "probability")
        if kept * MAX_MEAN < self.mean:
            raise ModelError(f"probability is {kept:g}; it leaves a rate below {MIN_MEAN:g}")
        return kept

    def to_dict(self) -> dict[str, Any]:
        """Give the process as a table of a model file.

        Returns
        -------
        dict
            Its keys, with lists for arrays.

        Raises
        ------
        UnsupportedError
            If it has no table, as a `Sampler` has none.

        Examples
        --------
        >>> import qcore as qc
        >>> qc.Erlang(4, mean=2).to_dict()
        {'type': 'erlang', 'phases': 4, 'mean': 2.0}
        """
        return {key: _plain(value) for key, value in self.table.items()}

    def to_scipy(self) -> Any:
        """Give the law of one time as a frozen distribution of ``scipy.stats``.

        Returns
        -------
        frozen distribution
            It has ``pdf``, ``cdf``, ``ppf``, ``rvs`` and the rest. Its times are independent, even
            if those of the process are not.

        Raises
        ------
        UnsupportedError
            If the process has no density: a constant, a trace, a sampler, a BMAP or an MMBP.

        Examples
        --------
        >>> import qcore as qc
        >>> round(float(qc.HypoExponential([1, 2]).to_scipy().var()), 9)
        1.25
        """
        from qcore.processes.to_scipy import frozen

        return frozen(self)

    def described_as(self, spec: dict[str, Any]) -> Self:
        """Relabel a process that was just built with the table that asked for it."""
        self.__dict__["table"] = spec
        return self

    def referred_to_as(self, reference: dict[str, Any]) -> Self:
        """A copy that a model writes as this table, which names a file."""
        twin = copy.copy(self)
        twin.__dict__["reference"] = reference
        return twin

    @property
    def given_by_moments(self) -> bool:
        """Whether its moments were asked for, and its family was chosen to have them."""
        return self.can_be_analysed and "type" not in self.table

    def __setattr__(self, name: str, value: Any) -> None:
        if "table" in self.__dict__:
            raise AttributeError(f"a process cannot be changed; make a new one to set {name!r}")
        self.__dict__[name] = value

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"a process cannot be changed; {name!r} cannot be deleted")

    def __eq__(self, other: object) -> bool:
        # to_dict refuses a sampler, and some of SciPy's laws.
        return (
            isinstance(other, Process)
            and other.can_be_analysed
            and self.table.get("type") == other.table.get("type")
            and self.to_dict() == other.to_dict()
        )

    def __hash__(self) -> int:
        return hash(frozenset(x for x in self.table.items() if isinstance(x[1], str | int | float)))

    def __repr__(self) -> str:
        return f"<{type(self).__name__} mean={self.mean:.6g} scv={self.scv:.6g}>"
