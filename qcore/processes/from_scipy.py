"""SciPy's continuous distributions as laws."""

import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from qcore import _checks as check
from qcore._checks import Array
from qcore.errors import ModelError, UnsupportedError
from qcore.processes.base import Process, mean_of
from qcore.processes.cells import cells_of
from qcore.processes.laws import Gamma, Lognormal, Pareto, Uniform, Weibull
from qcore.processes.phase_type import Erlang, Exponential
from qcore.processes.sampling import Kind, Recipe, sample_recipe

# A gamma law of whole shape up to this is an Erlang law, which analysis takes as it is.
_MOST_ERLANG_PHASES = 1000


def _stats() -> Any:
    import scipy.stats

    return scipy.stats


@contextmanager
def _quietly() -> Iterator[None]:
    """SciPy overflows far out in a tail; the results are checked."""
    with np.errstate(all="ignore"):
        yield


def _shape_names(family: Any) -> tuple[str, ...]:
    return tuple((family.shapes or "").replace(",", " ").split())


class _Standard:
    """A member of a family before its shift and scale, with what is costly to find out about it."""

    def __init__(self, family: Any, shapes: tuple[float, ...], *, named: bool) -> None:
        self.family, self.shapes, self.named = family, shapes, named
        self._moments = {0: 1.0}

    def __call__(self, method: str, *x: Any) -> Any:
        with _quietly():
            return getattr(self.family, method)(*x, *self.shapes)

    def __reduce__(self) -> tuple[Any, ...]:
        if self.named:  # by name, so that it opens under any release of SciPy
            return _named, (self.family.name, self.shapes)
        return _unnamed, (self.family, self.shapes)

    @cached_property
    def support(self) -> tuple[float, float]:
        low, high = self("support")
        return float(low), float(high)

    @cached_property
    def tail_index(self) -> float:
        """The order from which moments are infinite. SciPy's formulas often run on beyond it."""
        if self.support[1] < math.inf:
            return math.inf
        x = 10.0 ** np.array([6, 7, 12, 13, 25, 26, 50, 51, 100, 101])
        try:
            levels = self("logpdf", x * max(abs(self("median")), 1)).reshape(-1, 2)
        except ArithmeticError:
            return math.inf
        levels = levels[np.isfinite(levels).all(axis=1)]
        index = (levels[:, 0] - levels[:, 1]) / math.log(10) - 1
        # A power tail has a steady slope; a formula that has lost its digits has none.
        steady = np.flatnonzero(np.abs(np.diff(index)) < 1e-2 * index[1:])
        return float(index[steady[-1] + 1]) if len(steady) else math.inf

    def moment(self, k: int) -> float:
        if k not in self._moments:
            found = float(self("moment", k)) if k < self.tail_index - 1e-6 else math.inf
            self._moments[k] = found if math.isfinite(found) else math.inf
        return self._moments[k]

    def central(self, letter: str, order: int) -> float:
        """The mean, variance or skewness, by SciPy's letter for it."""
        if order >= self.tail_index - 1e-6:
            return math.inf
        with _quietly():
            found = float(self.family.stats(*self.shapes, moments=letter))
        return found if math.isfinite(found) else math.inf

    @cached_property
    def mean(self) -> float:
        return self.central("m", 1)

    @cached_property
    def variance(self) -> float:
        return self.central("v", 2)

    @cached_property
    def skewness(self) -> float:
        return self.central("s", 3)

    @cached_property
    def cells(self) -> tuple[Array, Array]:
        middle = float(self("median"))
        return cells_of(lambda x: self("cdf", x), lambda x: self("sf", x), *self.support, middle)


@lru_cache(maxsize=256)
def _named(name: str, shapes: tuple[float, ...]) -> _Standard:
    return _Standard(getattr(_stats(), name), shapes, named=True)


def _unnamed(family: Any, shapes: tuple[float, ...]) -> _Standard:
    return _Standard(family, shapes, named=False)


@lru_cache(maxsize=64)
def _cell_recipe(standard: _Standard, shift: float) -> tuple[Any, ...]:
    edges, masses = standard.cells
    shifted = tuple(np.maximum(edges + shift, 0).tolist())
    return Kind.CELLS, shifted, tuple(masses.tolist()), range(len(masses)), (len(masses),)


class SciPyLaw(Process):
    """A continuous distribution of SciPy's, as the law of independent times."""

    def __init__(self, standard: _Standard, loc: float, scale: float) -> None:
        self._standard, self.loc, self.scale = standard, loc, scale
        shapes = dict(zip(_shape_names(standard.family), standard.shapes, strict=True))
        keys = {**shapes, "loc": loc, "scale": scale}
        self.label = f"{standard.family.name}({', '.join(f'{k}={x:g}' for k, x in keys.items())})"
        low = loc + scale * standard.support[0]
        if math.isnan(low):
            raise ModelError(f"SciPy does not accept the parameters of {self.label}")
        if low < -1e-12 * scale:  # a cut at 0 may be rounded to just below it
            raise ModelError(
                f"{self.label} reaches down to {low:g}, but a time cannot be negative; "
                "shift it with loc, or cut it at 0, as scipy.stats.truncnorm does"
            )
        if standard.mean == math.inf:
            raise ModelError(f"{self.label} has no finite mean, so no queue has a steady state")
        self.mean = mean_of(None, loc + scale * standard.mean)[0]
        self.scv = max(standard.variance, 0.0) * (scale / self.mean) ** 2
        self.__dict__["has_variance"] = self.scv < math.inf
        self.__dict__["shape_parameters"] = tuple(keys) if standard.named else ()
        written = {key: "infinite" if x == math.inf else x for key, x in keys.items()}
        self.table = {"type": "scipy", "name": standard.family.name, **written}

    @property
    def skewness(self) -> float:
        return self._standard.skewness

    def _moment(self, k: int) -> float:
        if self._standard.moment(k) == math.inf:
            return math.inf
        return sum(
            math.comb(k, i) * self.loc ** (k - i) * self.scale**i * self._standard.moment(i)
            for i in range(k + 1)
        )

    def _pdf(self, x: Array) -> Array:
        density = self._standard("pdf", (x - self.loc) / self.scale) / self.scale
        return np.where(np.isnan(density), 0.0, density)

    def _cdf(self, x: Array) -> Array:
        below = self._standard("cdf", (x - self.loc) / self.scale)
        return np.where(np.isnan(below), x > self.mean, below)

    def _quantile(self, p: Array) -> Array:
        return np.maximum(self.loc + self.scale * self._standard("ppf", p), 0)

    def _sample(self, size: int, rng: np.random.Generator) -> Array:
        return self.scale * sample_recipe(Recipe(*self.unit_recipe), size, rng)

    @property
    def unit_recipe(self) -> tuple[Any, ...]:
        """The fields of the recipe for its times over ``scale``. Like laws have equal ones."""
        return _cell_recipe(self._standard, float(f"{self.loc / self.scale:.14g}"))

    def with_mean(self, mean: float) -> Process:
        factor = mean / self.mean
        return SciPyLaw(self._standard, self.loc * factor, self.scale * factor)

    def to_scipy(self) -> Any:
        return self._standard.family(*self._standard.shapes, loc=self.loc, scale=self.scale)

    def to_dict(self) -> dict[str, Any]:
        if not self._standard.named:
            raise UnsupportedError(
                f"{self.label} is not one of the named families of scipy.stats, so a file cannot "
                "hold it; save a Trace of its samples, or a law fitted to them"
            )
        return super().to_dict()

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, SciPyLaw)
            and self.table == other.table
            and self._standard.family is other._standard.family
        )

    __hash__ = Process.__hash__

    def __repr__(self) -> str:
        return f"<scipy.stats.{self.label} mean={self.mean:.6g} scv={self.scv:.6g}>"


def scipy_law(name: Any, loc: Any = 0.0, scale: Any = 1.0, **shapes: Any) -> SciPyLaw:
    """The law of a model's table with the type "scipy"."""
    stats = _stats()
    if isinstance(name, str) and isinstance(vars(stats).get(name), stats.rv_discrete):
        raise _discrete(name)
    families = {key: x for key, x in vars(stats).items() if isinstance(x, stats.rv_continuous)}
    needed = _shape_names(families[check.choice(name, "SciPy distribution", families)])
    for key in shapes:
        if key not in needed:
            hint = check.suggestion(key, (*needed, "loc", "scale"))
            raise ModelError(f"{name} has no parameter {check.show(key)}; {hint}", key=str(key))
    for key in needed:
        if key not in shapes:
            raise ModelError(f"{name} needs the key {key!r}")
    standard = _named(name, tuple(_shape(shapes[key], key) for key in needed))
    return SciPyLaw(standard, check.number(loc, "loc"), check.positive(scale, "scale"))


def _shape(value: Any, name: str) -> float:
    """A number, or infinity, which the truncated families take for an open end."""
    infinite = isinstance(value, str | float) and value in ("infinite", math.inf)
    return math.inf if infinite else check.number(value, name)


def _discrete(name: str) -> ModelError:
    return ModelError(
        f"{name} is a discrete distribution, but times need a continuous one; use Deterministic, "
        "Geometric in slotted time, or an array of its samples"
    )


def _gamma(law: Process, shape: float) -> Process:
    if shape == 1:
        return Exponential(mean=law.mean)
    if shape.is_integer() and shape <= _MOST_ERLANG_PHASES:
        return Erlang(int(shape), mean=law.mean)
    return Gamma(mean=law.mean, scv=1 / shape)


# Without a shift, these families are laws of our own, which have exact samplers and JMT classes.
_OWN: dict[str, Callable[..., Process]] = {
    "expon": lambda law: _gamma(law, 1.0),
    "gamma": _gamma,
    "erlang": _gamma,
    "chi2": lambda law, df: _gamma(law, df / 2),
    "lognorm": lambda law, _: Lognormal(mean=law.mean, scv=law.scv),
    "weibull_min": lambda law, _: Weibull(mean=law.mean, scv=law.scv),
    "pareto": lambda law, _: Pareto(mean=law.mean, scv=law.scv),
}


def _simplest(law: SciPyLaw, name: str, shapes: tuple[float, ...]) -> Process:
    try:
        if name == "uniform":
            return Uniform(law.loc, law.loc + law.scale)
        return _OWN[name](law, *shapes) if name in _OWN and law.loc == 0 else law
    except ModelError:  # beyond our family's range, as a Pareto law without a variance is
        return law


def _from_frozen(frozen: Any) -> Process:
    family = frozen.dist
    if isinstance(family, _stats().rv_discrete):
        raise _discrete(family.name)
    names = _shape_names(family)
    given = dict(zip((*names, "loc", "scale"), frozen.args, strict=False)) | frozen.kwds
    loc = check.number(given.get("loc", 0.0), f"loc of {family.name}")
    scale = check.positive(given.get("scale", 1.0), f"scale of {family.name}")
    shapes = tuple(_shape(given[key], f"{key} of {family.name}") for key in names)
    own = getattr(family, "process", None)
    if isinstance(own, Process) and own.is_renewal and loc == 0:  # it came from to_scipy
        return own if scale == 1 else own.scaled(mean=own.mean * scale)
    if type(family) is type(vars(_stats()).get(family.name)):
        return _simplest(SciPyLaw(_named(family.name, shapes), loc, scale), family.name, shapes)
    return SciPyLaw(_unnamed(family, shapes), loc, scale)


def from_scipy(value: Any) -> Process | None:
    """The law that a distribution of SciPy's stands for; None for anything else."""
    stats = sys.modules.get("scipy.stats")
    if stats is None:
        return None
    families = stats.rv_continuous | stats.rv_discrete
    if isinstance(value, families):
        if value.numargs:
            raise ModelError(
                f"{value.name} is a family of distributions; give it its parameters, "
                f"as in {value.name}({value.shapes})"
            )
        value = value()
    if isinstance(getattr(value, "dist", None), families):
        return _from_frozen(value)
    if not isinstance(value, type) and hasattr(value, "iccdf"):  # the classes of SciPy 1.15
        if any(base.__name__ == "DiscreteDistribution" for base in type(value).__mro__):
            raise _discrete(str(value))
        from qcore.processes.scipy_classes import RandomVariable

        return _from_frozen(RandomVariable(value)())
    return None


def law_or_itself(value: Any) -> Any:
    """The law that a distribution of SciPy's stands for; anything else as it is."""
    law = from_scipy(value)
    return value if law is None else law
