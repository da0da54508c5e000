"""From a distribution of SciPy's, or its table in a model, to a law."""

import math
import sys
from collections.abc import Callable
from typing import Any

from qcore import _checks as check
from qcore.errors import ModelError
from qcore.processes.base import Process
from qcore.processes.laws import Gamma, Lognormal, Pareto, Uniform, Weibull
from qcore.processes.phase_type import Erlang, Exponential
from qcore.processes.scipy_law import SciPyLaw, Standard, by_name, shape_names

# A gamma law of whole shape up to this is an Erlang law, which analysis takes as it is.
_MOST_ERLANG_PHASES = 1000


def _stats() -> Any:
    import scipy.stats

    return scipy.stats


def from_table(name: Any, loc: Any = 0.0, scale: Any = 1.0, **shapes: Any) -> SciPyLaw:
    """The law of a model's table with the type "scipy"."""
    stats = _stats()
    if isinstance(name, str) and isinstance(vars(stats).get(name), stats.rv_discrete):
        raise _discrete(name)
    families = {key: x for key, x in vars(stats).items() if isinstance(x, stats.rv_continuous)}
    needed = shape_names(families[check.choice(name, "SciPy distribution", families)])
    for key in shapes:
        if key not in needed:
            hint = check.suggestion(key, (*needed, "loc", "scale"))
            raise ModelError(f"{name} has no parameter {check.show(key)}; {hint}", key=str(key))
    for key in needed:
        if key not in shapes:
            raise ModelError(f"{name} needs the key {key!r}")
    standard = by_name(name, tuple(_shape(shapes[key], key) for key in needed))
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
    names = shape_names(family)
    given = dict(zip((*names, "loc", "scale"), frozen.args, strict=False)) | frozen.kwds
    loc = check.number(given.get("loc", 0.0), f"loc of {family.name}")
    scale = check.positive(given.get("scale", 1.0), f"scale of {family.name}")
    shapes = tuple(_shape(given[key], f"{key} of {family.name}") for key in names)
    own = getattr(family, "process", None)
    if isinstance(own, Process) and own.is_renewal and loc == 0:  # it came from to_scipy
        return own if scale == 1 else own.scaled(mean=own.mean * scale)
    if type(family) is type(vars(_stats()).get(family.name)):
        return _simplest(SciPyLaw(by_name(family.name, shapes), loc, scale), family.name, shapes)
    return SciPyLaw(Standard(family, shapes), loc, scale)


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
