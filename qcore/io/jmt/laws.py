"""JMT's distributions as process tables, and back. JMT passes parameters by position."""

import inspect
import math
import os
from collections.abc import Callable
from pathlib import PureWindowsPath
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from qcore import _checks as check
from qcore import processes as law
from qcore.errors import ModelError
from qcore.io.jmt import elements
from qcore.io.jmt.elements import UntranslatableError, class_of, parts
from qcore.processes import Process
from qcore.processes.scipy_law import SciPyLaw

Table = dict[str, Any]
_ENGINE = "jmt.engine.random."


def _two_moments(name: str, mean: float, scv: float) -> Table:
    return {"type": name, "mean": mean, "scv": scv}


def _erlang(phase_rate: float, phases: float) -> Table:
    phases = check.count(phases, "the number of phases")
    return {"type": "erlang", "phases": phases, "rate": phase_rate / phases}


def _normal(mu: float, sigma: float) -> Table:
    """JMT draws again after a negative sample, so its mean is the one before the cut."""
    z = mu / check.positive(sigma, "the standard deviation")
    shift = math.exp(-z * z / 2) / math.sqrt(math.tau) / (math.erfc(-z / math.sqrt(2)) / 2)
    mean = mu + sigma * shift
    return _two_moments("normal", mean, (sigma / mean) ** 2 * (1 - shift * (z + shift)))


def _pareto(shape: float, scale: float) -> Table:
    if shape <= 2:
        raise UntranslatableError(f"a Pareto law of shape {shape:g}, whose variance is infinite")
    return _two_moments("pareto", shape * scale / (shape - 1), 1 / (shape * (shape - 2)))


def _weibull(scale: float, shape: float) -> Table:
    first = math.lgamma(1 + 1 / check.positive(shape, "the shape"))
    scv = math.expm1(math.lgamma(1 + 2 / shape) - 2 * first)
    return _two_moments("weibull", scale * math.exp(first), scv)


def _coxian(first: float, second: float, stop: float) -> Table:
    return {"type": "ph", "alpha": [1.0, 0.0], "T": [[-first, first * (1 - stop)], [0.0, -second]]}


def _mmpp(rate0: float, rate1: float, leave0: float, leave1: float) -> Table:
    return {"type": "mmpp", "Q": [[-leave0, leave0], [leave1, -leave1]], "rates": [rate0, rate1]}


_READERS: dict[str, Callable[..., Table]] = {
    "Exponential": lambda rate: {"rate": rate},
    "Erlang": _erlang,
    "HyperExp": lambda p, first, second: {
        "type": "hyperexponential",
        "probabilities": [p, 1 - p],
        "rates": [first, second],
    },
    "Coxian": _coxian,
    "PhaseType": lambda alpha, T: {"type": "ph", "alpha": np.ravel(alpha).tolist(), "T": T},
    "MAP": lambda D0, D1: {"type": "map", "D0": D0, "D1": D1},
    "MMPP2": _mmpp,
    "Deterministic": lambda value: {"type": "deterministic", "value": value},
    "Uniform": lambda low, high: {"type": "uniform", "low": low, "high": high},
    "Gamma": lambda shape, scale: _two_moments("gamma", shape * scale, 1 / shape),
    "Lognormal": lambda mu, sigma: _two_moments(
        "lognormal", math.exp(mu + sigma**2 / 2), math.expm1(sigma**2)
    ),
    "Normal": _normal,
    "Pareto": _pareto,
    "Weibull": _weibull,
}


def read_law(strategy: Element) -> Table:
    """The process table for a ServiceTimeStrategy."""
    if len(parts(strategy)) != 2:
        raise ModelError("a time needs a distribution and its parameters")
    return read_distribution(*parts(strategy))


def read_distribution(distribution: Element, parameters: Element) -> Table:
    name = class_of(distribution).removesuffix("Distr")
    if name == "Replayer":
        path = "".join(elements.texts(parameters)).strip()
        # JMT stores the path on its author's machine; elsewhere, look beside the model.
        path = path if os.path.isfile(path) else PureWindowsPath(path).name
        return {"type": "trace", "path": path, "kind": "gaps"}
    if name not in _READERS:
        raise UntranslatableError(f"the distribution {check.show(name)}")
    values = [elements.value_of(part) for part in parts(parameters)]
    if len(values) == len(inspect.signature(_READERS[name]).parameters):
        try:
            return _READERS[name](*values)
        except UntranslatableError:
            raise
        except (ArithmeticError, TypeError, ValueError):
            pass
    raise ModelError(f"{check.show(values)} are not valid parameters of the {name} distribution")


def _described(process: Process) -> tuple[str, str, Table]:
    """JMT's class for the process, its name on screen, and its parameters in order."""
    if isinstance(process, law.Erlang):
        if process.shape == 1:
            return "Exponential", "Exponential", {"lambda": process.rate}
        return "Erlang", "Erlang", {"alpha": process.shape * process.rate, "r": process.shape}
    if isinstance(process, law.HyperExponential) and len(process.rates) == 2:
        first, second = process.rates.tolist()
        values = {"p": float(process.alpha[0]), "lambda1": first, "lambda2": second}
        return "HyperExp", "Hyperexponential", values
    if isinstance(process, law.PhaseType):
        matrices = {"alpha": [process.alpha.tolist()], "T": process.D0.tolist()}
        return "PhaseTypeDistr", "Phase-Type", matrices
    if isinstance(process, law.MAP):
        return "MAPDistr", "Burst (MAP)", {"D0": process.D0.tolist(), "D1": process.D1.tolist()}
    if isinstance(process, law.Deterministic):
        return "DeterministicDistr", "Deterministic", {"t": process.value}
    if isinstance(process, law.Uniform):
        return "Uniform", "Uniform", {"min": process.low, "max": process.high}
    if isinstance(process, law.Gamma):
        return "GammaDistr", "Gamma", {"alpha": 1 / process.scv, "beta": process.mean * process.scv}
    if isinstance(process, law.Lognormal):
        return "Lognormal", "Lognormal", {"mu": process.mu, "sigma": process.sigma}
    if isinstance(process, law.Normal):
        return "Normal", "Normal", {"mean": process.mu, "standardDeviation": process.sigma}
    if isinstance(process, law.Pareto):
        return "Pareto", "Pareto", {"alpha": process.shape, "k": process.scale}
    if isinstance(process, law.Weibull):
        return "Weibull", "Weibull", {"alpha": process.scale, "r": process.shape}
    if isinstance(process, SciPyLaw):
        raise UntranslatableError(f"the SciPy distribution {process.label}")
    raise UntranslatableError(f"a {type(process).__name__}")


def write_law(strategy: Element, process: Process) -> None:
    java_class, label, values = _described(process)
    # Only these two keep "Distr" in the name of their parameter class.
    stem = java_class if label in ("Gamma", "Deterministic") else java_class.removesuffix("Distr")
    elements.add(strategy, _ENGINE + java_class, label)
    parameters = elements.add(strategy, f"{_ENGINE}{stem}Par", "distrPar")
    for name, value in values.items():
        elements.add_value(parameters, name, float(value) if isinstance(value, float) else value)
