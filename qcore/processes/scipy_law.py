"""The law of times that a continuous distribution of SciPy's gives."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from qcore._checks import Array
from qcore.errors import ModelError, UnsupportedError
from qcore.processes.base import Process, mean_of
from qcore.processes.cells import cells_of
from qcore.processes.sampling import Kind, Recipe, sample_recipe


@contextmanager
def _quietly() -> Iterator[None]:
    """SciPy overflows far out in a tail; the results are checked."""
    with np.errstate(all="ignore"):
        yield


def shape_names(family: Any) -> tuple[str, ...]:
    return tuple((family.shapes or "").replace(",", " ").split())


class Standard:
    """A member of a family before its shift and scale, with what is costly to find out about it."""

    def __init__(self, family: Any, shapes: tuple[float, ...], *, named: bool = False) -> None:
        self.family, self.shapes, self.named = family, shapes, named
        self._moments = {0: 1.0}

    def __call__(self, method: str, *x: Any) -> Any:
        with _quietly():
            return getattr(self.family, method)(*x, *self.shapes)

    def __reduce__(self) -> tuple[Any, ...]:
        if self.named:  # by name, so that it opens under any release of SciPy
            return by_name, (self.family.name, self.shapes)
        return Standard, (self.family, self.shapes)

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
def by_name(name: str, shapes: tuple[float, ...]) -> Standard:
    import scipy.stats

    return Standard(getattr(scipy.stats, name), shapes, named=True)


@lru_cache(maxsize=64)
def _cell_recipe(standard: Standard, shift: float) -> tuple[Any, ...]:
    edges, masses = standard.cells
    shifted = tuple(np.maximum(edges + shift, 0).tolist())
    return Kind.CELLS, shifted, tuple(masses.tolist()), range(len(masses)), (len(masses),)


class SciPyLaw(Process):
    """A continuous distribution of SciPy's, as the law of independent times."""

    def __init__(self, standard: Standard, loc: float, scale: float) -> None:
        self._standard, self.loc, self.scale = standard, loc, scale
        shapes = dict(zip(shape_names(standard.family), standard.shapes, strict=True))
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
        return _cell_recipe(self._standard, self.unit.loc)

    @property
    def unit(self) -> "SciPyLaw":
        """The law with a scale of 1. Laws that differ only in their clocks have equal ones."""
        return SciPyLaw(self._standard, float(f"{self.loc / self.scale:.14g}"), 1.0)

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
