"""Laws that are not Markovian. The simulator samples them; analysis replaces them by a fit."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from qcore import _checks as check
from qcore._checks import Array
from qcore.errors import ModelError, UnsupportedError
from qcore.processes.base import Process, mean_of

MIN_SCV, MAX_SCV = 1e-12, 1e12
# Cutting a normal law at zero can only bring its SCV up towards 1, the exponential's.
MAX_NORMAL_SCV = 0.99


def _special() -> Any:
    import scipy.special

    return scipy.special


def _root(increasing: Callable[[float], float], low: float, high: float) -> float:
    """Bisection to the last digit: cheaper here than importing SciPy's root finders."""
    while low < (middle := (low + high) / 2) < high:
        low, high = (middle, high) if increasing(middle) < 0 else (low, middle)
    return middle


def _log_gamma_ratio(k: int, u: float) -> float:
    """log(Γ(1 + k u) / Γ(1 + u)^k), by its series where the two logarithms would cancel."""
    if u > 1e-2:
        return math.lgamma(1 + k * u) - k * math.lgamma(1 + u)
    n = np.arange(2, 14)
    return float(np.sum(_special().zeta(n) * (k**n - k) * (-u) ** n / n))


class Deterministic(Process):
    """A constant time.

    Parameters
    ----------
    value : float
        The time, above 0.

    Examples
    --------
    >>> import qcore as qc
    >>> qc.Deterministic(2)
    <Deterministic mean=2 scv=0>
    """

    def __init__(self, value: float) -> None:
        self.value = self.mean = mean_of(None, check.positive(value, "value"))[0]
        self.scv = 0.0
        self.table = {"type": "deterministic", "value": self.value}

    def _moment(self, k: int) -> float:
        return self.value**k

    def _pdf(self, x: Array) -> Array:
        raise UnsupportedError("a constant has no density; use cdf")

    def _cdf(self, x: Array) -> Array:
        return np.where(x >= self.value, 1.0, 0.0)

    def _quantile(self, p: Array) -> Array:
        return np.full(len(p), self.value)

    def _sample(self, size: int, rng: np.random.Generator) -> Array:
        return np.full(size, self.value)

    def _dispersion(self, time: Array) -> Array:
        fraction = time / self.value % 1
        return fraction * (1 - fraction) * self.value / time

    def with_mean(self, mean: float) -> Process:
        return Deterministic(mean)


class Uniform(Process):
    """A time that is spread evenly over a range.

    Parameters
    ----------
    low, high : float
        Its ends, with 0 ≤ low < high.

    Examples
    --------
    >>> import qcore as qc
    >>> qc.Uniform(0, 2)
    <Uniform mean=1 scv=0.333333>
    """

    shape_parameters = ("low", "high")

    def __init__(self, low: float, high: float) -> None:
        self.low, self.high = check.nonnegative(low, "low"), check.number(high, "high")
        if self.high <= self.low:
            raise ModelError(f"high is {self.high:g}; it must exceed low, {self.low:g}")
        self.mean = mean_of(None, (self.low + self.high) / 2)[0]
        self.scv = ((self.high - self.low) / self.mean) ** 2 / 12
        self.table = {"type": "uniform", "low": self.low, "high": self.high}

    @property
    def skewness(self) -> float:
        return 0.0

    def _moment(self, k: int) -> float:
        return sum(self.low**i * self.high ** (k - i) for i in range(k + 1)) / (k + 1)

    def _pdf(self, x: Array) -> Array:
        return np.where((x >= self.low) & (x <= self.high), 1 / (self.high - self.low), 0.0)

    def _cdf(self, x: Array) -> Array:
        return np.clip((x - self.low) / (self.high - self.low), 0, 1)

    def _quantile(self, p: Array) -> Array:
        return self.low + p * (self.high - self.low)

    def _sample(self, size: int, rng: np.random.Generator) -> Array:
        return rng.uniform(self.low, self.high, size)

    def with_mean(self, mean: float) -> Process:
        return Uniform(self.low * mean / self.mean, self.high * mean / self.mean)


class _TwoMomentLaw(Process):
    """A family whose member is chosen by its mean (or rate) and its SCV."""

    shape_parameters = ("scv",)

    _type: ClassVar[str]

    def __init__(self, *, scv: float, rate: float | None = None, mean: float | None = None) -> None:
        self.mean, given = mean_of(rate, mean)
        self.scv = check.positive(scv, "scv")
        if not MIN_SCV <= self.scv <= MAX_SCV:
            raise ModelError(f"scv is {self.scv:g}; it must be between {MIN_SCV:g} and {MAX_SCV:g}")
        self._set_parameters()
        self.table = {"type": self._type, **given, "scv": self.scv}

    def _set_parameters(self) -> None:
        raise NotImplementedError

    def with_mean(self, mean: float) -> Process:
        return type(self)(mean=mean, scv=self.scv)


class GammaFormulas(Process):
    """The closed forms that the gamma and Erlang laws share."""

    shape: float

    @property
    def scale(self) -> float:
        """The mean over the shape."""
        return self.mean / self.shape

    @property
    def skewness(self) -> float:
        return 2 * math.sqrt(self.scv)

    def _moment(self, k: int) -> float:
        return math.prod((self.shape + i) * self.scale for i in range(k))

    def _pdf(self, x: Array) -> Array:
        z = x / self.scale
        return (
            np.exp(_special().xlogy(self.shape - 1, z) - z - math.lgamma(self.shape)) / self.scale
        )

    def _cdf(self, x: Array) -> Array:
        return _special().gammainc(self.shape, x / self.scale)

    def _quantile(self, p: Array) -> Array:
        return _special().gammaincinv(self.shape, p) * self.scale

    def _sample(self, size: int, rng: np.random.Generator) -> Array:
        return rng.gamma(self.shape, self.scale, size)


class Gamma(GammaFormulas, _TwoMomentLaw):
    """The gamma law, given by its mean and SCV.

    Parameters
    ----------
    scv : float
        The squared coefficient of variation, variance / mean².
    rate, mean : float
        One of the two. The rate is 1 / mean.

    Attributes
    ----------
    shape : float
        It is 1 / scv.

    Examples
    --------
    >>> import qcore as qc
    >>> law = qc.Gamma(mean=2, scv=0.4)
    >>> law.shape, law.scale
    (2.5, 0.8)
    """

    _type = "gamma"

    @property
    def is_exponential(self) -> bool:
        return abs(self.scv - 1) < 1e-12

    def _set_parameters(self) -> None:
        self.shape = 1 / self.scv


class Lognormal(_TwoMomentLaw):
    """The law of exp(Z) for a normal Z, given by its own mean and SCV.

    Parameters
    ----------
    scv : float
        The squared coefficient of variation, variance / mean².
    rate, mean : float
        One of the two. The rate is 1 / mean.

    Attributes
    ----------
    mu, sigma : float
        The mean and standard deviation of Z.

    Examples
    --------
    >>> import qcore as qc
    >>> round(qc.Lognormal(mean=2, scv=3).quantile(0.5), 9)
    1.0
    """

    _type = "lognormal"

    def _set_parameters(self) -> None:
        self.sigma = math.sqrt(math.log1p(self.scv))
        self.mu = math.log(self.mean) - self.sigma**2 / 2

    @property
    def skewness(self) -> float:
        return (self.scv + 3) * math.sqrt(self.scv)

    def _moment(self, k: int) -> float:
        return math.exp(k * self.mu + (k * self.sigma) ** 2 / 2)

    def _score(self, x: Array) -> Array:
        return (np.log(np.maximum(x, 1e-300)) - self.mu) / self.sigma

    def _pdf(self, x: Array) -> Array:
        z = self._score(x)
        return np.exp(-z * (z / 2 + self.sigma) - self.mu) / (self.sigma * math.sqrt(math.tau))

    def _cdf(self, x: Array) -> Array:
        return _special().ndtr(self._score(x))

    def _quantile(self, p: Array) -> Array:
        return np.exp(self.mu + self.sigma * _special().ndtri(p))

    def _sample(self, size: int, rng: np.random.Generator) -> Array:
        return rng.lognormal(self.mu, self.sigma, size)


class Weibull(_TwoMomentLaw):
    """The law with P(X > x) = exp(-(x / scale)^shape), given by its mean and SCV.

    Parameters
    ----------
    scv : float
        The squared coefficient of variation, variance / mean².
    rate, mean : float
        One of the two. The rate is 1 / mean.

    Attributes
    ----------
    shape, scale : float
        Its usual parameters.

    Examples
    --------
    >>> import qcore as qc
    >>> round(qc.Weibull(mean=1, scv=5).shape, 9)
    0.5
    """

    _type = "weibull"

    @property
    def is_exponential(self) -> bool:
        return abs(self.scv - 1) < 1e-12

    def _set_parameters(self) -> None:
        target = math.log1p(self.scv)
        power = _root(lambda u: _log_gamma_ratio(2, u) - target, 0, 50)
        self.shape = 1 / power
        self.scale = self.mean / math.gamma(1 + power)

    @property
    def skewness(self) -> float:
        return (math.expm1(_log_gamma_ratio(3, 1 / self.shape)) - 3 * self.scv) / self.scv**1.5

    def _moment(self, k: int) -> float:
        return math.exp(k * math.log(self.scale) + math.lgamma(1 + k / self.shape))

    def _hazard(self, x: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.minimum((x / self.scale) ** self.shape, 1e300)

    def _pdf(self, x: Array) -> Array:
        power = _special().xlogy(self.shape - 1, x / self.scale)
        return self.shape / self.scale * np.exp(power - self._hazard(x))

    def _cdf(self, x: Array) -> Array:
        return -np.expm1(-self._hazard(x))

    def _quantile(self, p: Array) -> Array:
        return self.scale * (-np.log1p(-p)) ** (1 / self.shape)

    def _sample(self, size: int, rng: np.random.Generator) -> Array:
        return self.scale * rng.weibull(self.shape, size)


class Pareto(_TwoMomentLaw):
    """The law with P(X > x) = (scale / x)^shape from ``scale`` up, given by its mean and SCV.

    Parameters
    ----------
    scv : float
        The squared coefficient of variation, variance / mean².
    rate, mean : float
        One of the two. The rate is 1 / mean.

    Attributes
    ----------
    shape, scale : float
        Its usual parameters. A finite SCV makes the shape exceed 2.

    Examples
    --------
    >>> import qcore as qc
    >>> qc.Pareto(mean=3, scv=1 / 3).shape
    3.0
    """

    _type = "pareto"

    def _set_parameters(self) -> None:
        self.shape = 1 + math.sqrt(1 + 1 / self.scv)
        self.scale = self.mean * (self.shape - 1) / self.shape

    @property
    def skewness(self) -> float:
        a = self.shape
        return 2 * (a + 1) / (a - 3) * math.sqrt(1 - 2 / a) if a > 3 else math.inf

    def _moment(self, k: int) -> float:
        return self.scale**k * self.shape / (self.shape - k) if k < self.shape else math.inf

    def _pdf(self, x: Array) -> Array:
        ratio = self.scale / np.maximum(x, self.scale)
        return np.where(x < self.scale, 0.0, self.shape / self.scale * ratio ** (self.shape + 1))

    def _cdf(self, x: Array) -> Array:
        return 1 - (self.scale / np.maximum(x, self.scale)) ** self.shape

    def _quantile(self, p: Array) -> Array:
        return self.scale * (1 - p) ** (-1 / self.shape)

    def _sample(self, size: int, rng: np.random.Generator) -> Array:
        return self._quantile(rng.random(size))


def _cut_normal(z: float) -> tuple[float, float, float]:
    """Kept mass, mean and SCV of a normal law of mean z and variance 1 that is cut at zero."""
    mass = math.erfc(-z / math.sqrt(2)) / 2
    lift = math.exp(-z * z / 2) / math.sqrt(math.tau) / mass
    mean = z + lift
    return mass, mean, (1 - lift * mean) / mean**2


class Normal(_TwoMomentLaw):
    """A normal law cut at zero, given by the mean and SCV of what is left.

    Parameters
    ----------
    scv : float
        The squared coefficient of variation, variance / mean². It is at most 0.99.
    rate, mean : float
        One of the two. The rate is 1 / mean.

    Attributes
    ----------
    mu, sigma : float
        The mean and standard deviation before the cut.

    Examples
    --------
    >>> import qcore as qc
    >>> round(qc.Normal(mean=10, scv=0.01).sigma, 6)
    1.0
    """

    _type = "normal"

    def _set_parameters(self) -> None:
        if self.scv > MAX_NORMAL_SCV:
            raise ModelError(
                f"scv is {self.scv:g}, but a normal law cut at zero has at most {MAX_NORMAL_SCV}; "
                "use gamma or lognormal"
            )
        z = _root(lambda z: self.scv - _cut_normal(z)[2], -20, 2 / math.sqrt(self.scv))
        self._mass, mean, _ = _cut_normal(z)
        self.sigma = self.mean / mean
        self.mu = z * self.sigma

    @property
    def skewness(self) -> float:
        z = self.mu / self.sigma
        lift = math.exp(-z * z / 2) / math.sqrt(math.tau) / self._mass
        return lift * ((z + lift) * (z + 2 * lift) - 1) * (self.sigma**2 / self.variance) ** 1.5

    def _moment(self, k: int) -> float:
        if self.mu < -0.3 * self.sigma:
            # Upwards the recursion would cancel, so the ratios of the moments run downwards.
            ratio, moment = 0.0, 1.0
            for order in range(5000, 0, -1):
                ratio = order * self.sigma**2 / (ratio - self.mu)
                moment *= ratio if order <= k else 1
            return moment
        before, moment = 1.0, self.mean
        for order in range(1, k):
            before, moment = moment, self.mu * moment + order * self.sigma**2 * before
        return moment

    def _pdf(self, x: Array) -> Array:
        z = (x - self.mu) / self.sigma
        return np.exp(-z * z / 2) / (self.sigma * math.sqrt(math.tau) * self._mass)

    def _cdf(self, x: Array) -> Array:
        return np.maximum(1 - _special().ndtr((self.mu - x) / self.sigma) / self._mass, 0)

    def _quantile(self, p: Array) -> Array:
        return np.maximum(self.mu - self.sigma * _special().ndtri((1 - p) * self._mass), 0)

    def _sample(self, size: int, rng: np.random.Generator) -> Array:
        return self._quantile(rng.random(size))
