"""The table of network methods, and the choice among them."""

import dataclasses
import functools
import gc
import importlib
import inspect
from types import ModuleType
from typing import Any

from qcore import _checks as check
from qcore._memory import within_memory
from qcore.errors import ConvergenceError, ModelError, UnsupportedError
from qcore.network.graph import Graph
from qcore.network.model import Network, graph_of
from qcore.network.results import Result
from qcore.network.station import Station
from qcore.processes import Sampler

# Each is the module of that name here, with ``refusal(graph)``, which gives the reason why it
# cannot take the model or None, and ``solve(graph, **options)``.
METHODS = (
    "multiscale",
    "jackson",
    "qna",
    "fifiqueues",
    "three-moments",
    "joint-moments",
    "truncation",
    "mva",
    "marie",
    "exact",
    "slotted",
)
# What ``auto`` tries, most accurate first. A module's ``preferred(graph)``, if it has one, says
# whether it suits the model.
_AUTO = ("jackson", "mva", "exact", "multiscale", "marie", "slotted")
_FALLBACK = "fifiqueues"
# For each effort, how much larger than usual a chain for ``exact`` may be.
_PATIENCE = {1: 0.2, 2: 1.0, 3: 40.0}


@functools.cache
def _module(method: str) -> ModuleType:
    return importlib.import_module(f"qcore.analysis.{method.replace('-', '_')}")


@functools.cache
def _options(method: str) -> tuple[str, ...]:
    return tuple(inspect.signature(_module(method).solve).parameters)[1:]


def accepting_methods(graph: Graph) -> list[str]:
    """The methods that can take the model."""
    if any(map(_has_sampler, graph.stations)):
        return []
    return [method for method in METHODS if _module(method).refusal(graph) is None]


def _has_sampler(station: Station) -> bool:
    return type(station.service) is Sampler or type(station.arrivals) is Sampler


def _choose(graph: Graph, effort: int) -> str:
    for method in (*_AUTO, _FALLBACK):
        module = _module(method)
        preferred = getattr(module, "preferred", None)
        patience = (_PATIENCE[effort],) if method == "exact" else ()
        if (preferred is None or preferred(graph, *patience)) and module.refusal(graph) is None:
            return method
    able = accepting_methods(graph)
    if able:
        return able[0]
    nearest = "slotted" if graph.slotted else "multiscale" if graph.population is None else "marie"
    reason = _module("exact" if graph.blocking and not graph.slotted else nearest).refusal(graph)
    raise UnsupportedError(f"no analytic method can take this model: {reason}; use simulate")


@within_memory
def solve(network: Network, method: str = "auto", **options: Any) -> Result:
    """Analyse a network in its steady state.

    ``auto`` runs the most accurate method that is cheap for the model; ``Result.method`` names
    it. ``options`` go to the method. ``auto`` takes those of ``multiscale``, and drops them if
    it runs another method.

    Raises ``UnstableError`` if a queue grows without bound, ``UnsupportedError`` if the method
    cannot take the model, and ``ConvergenceError`` if its iteration fails.
    """
    graph = graph_of(network)
    check.choice(method, "method", ("auto", *METHODS))
    known = _options("multiscale" if method == "auto" else method) if options else ()
    for key in options:
        if key not in known:
            hint = check.suggestion(key, known) if known else "it has none"
            raise ModelError(f"method {method!r} has no option {key!r}; {hint}")
    for station in filter(_has_sampler, graph.stations):
        raise UnsupportedError(
            f"station {station.name!r} has a sampler function, which only simulate can use; "
            "to analyse it, give an array of its samples"
        )
    graph.check_overflow_ends()
    if method == "auto":
        return _solve_automatically(graph, options)
    if reason := _module(method).refusal(graph):
        others = ", ".join([*accepting_methods(graph), "simulate"])
        raise UnsupportedError(f"{method} cannot take this model: {reason}; these can: {others}")
    return _run(method, graph, options)


def _solve_automatically(graph: Graph, options: dict[str, Any]) -> Result:
    method = _choose(graph, check.count(options.get("effort", 2), "effort", most=3))
    try:
        return _run(method, graph, {k: v for k, v in options.items() if k in _options(method)})
    except ConvergenceError as error:
        if method == _FALLBACK or "max_iter" in options or _module(_FALLBACK).refusal(graph):
            raise
        result = _run(_FALLBACK, graph, {})
        note = f"{error}. These figures come from {_FALLBACK}, which is less accurate"
        return dataclasses.replace(result, warnings=(note, *result.warnings))


def _run(method: str, graph: Graph, options: dict[str, Any]) -> Result:
    # A solve makes no cycles, and searching a large model for them takes a fifth of its time.
    collecting = gc.isenabled()
    gc.disable()
    try:
        return _module(method).solve(graph, **options)
    finally:
        if collecting:
            gc.enable()
