"""The table of network methods, and the choice among them."""

import contextlib
import dataclasses
import functools
import importlib
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from qcore import _checks as check
from qcore._memory import within_memory
from qcore.analysis.intervals import with_intervals
from qcore.analysis.measures.evidence import Findings
from qcore.analysis.measures.soundness import check_soundness
from qcore.analysis.tails import with_tails
from qcore.errors import ConvergenceError, ModelError, UnsupportedError
from qcore.network.features import DISCIPLINES, STAGED, Feature, obstacles
from qcore.network.graph import Graph
from qcore.network.model import Network, graph_of
from qcore.network.results import Result, amended


class Method(NamedTuple):
    """``module`` has ``solve(graph, **options)``, and takes models with these ``features`` only.

    If it has ``refusal(graph)``, that gives a further reason why it cannot take one, or None.
    Models with classes or disciplines, or any of ``also``, go to ``by_class`` if there is one.
    """

    module: str
    features: frozenset[Feature]
    by_class: str | None = None
    also: frozenset[Feature] = frozenset()


_CONTINUOUS = frozenset({Feature.CONTINUOUS_TIME, Feature.SEVERAL_SERVERS})
_OPEN = _CONTINUOUS | {Feature.OPEN, Feature.INFINITE_SERVERS}
_CLOSED = _CONTINUOUS | {Feature.CLOSED, Feature.INFINITE_SERVERS}
_LOSSY = _OPEN | {Feature.CAPACITIES, Feature.OVERFLOW}
_SLOTTED = _OPEN - {Feature.CONTINUOUS_TIME} | {Feature.SLOTTED_TIME, Feature.CAPACITIES}
_LINES = frozenset({Feature.BLOCKING, Feature.SATURATED, Feature.FAILURES})
_BY_CLASS = frozenset({Feature.CLASSES, Feature.SWITCHING}) | DISCIPLINES
_PACED = frozenset({Feature.SPEEDS, Feature.INSTANT})
_MIXED = _OPEN | _CLOSED | _BY_CLASS
_PRODUCT_FORM = _MIXED - {Feature.PRIORITY, Feature.PREEMPTIVE} | _PACED
METHODS = {
    "multiscale": Method(
        "multiscale", _LOSSY | STAGED | {Feature.BATCHES, Feature.FAILURES}, "classes"
    ),
    "jackson": Method("product_form.jackson", _PRODUCT_FORM),
    "qna": Method("moments.qna", _OPEN | {Feature.MULTIPLIER}),
    "fifiqueues": Method("moments.fifiqueues", _LOSSY | _CLOSED | {Feature.MULTIPLIER}),
    "three-moments": Method("moments.three_moments", _LOSSY),
    "joint-moments": Method("matrices.joint_moments", _LOSSY - {Feature.INFINITE_SERVERS}),
    "truncation": Method("matrices.truncation", _LOSSY - {Feature.INFINITE_SERVERS}),
    "mva": Method("product_form.mva", _PRODUCT_FORM),
    "marie": Method("closed.marie", _MIXED | _PACED, "closed_classes", _PACED),
    "exact": Method("ctmc.exact", _LOSSY | _CLOSED | _LINES | STAGED | {Feature.BATCHES}),
    "blocking": Method("blocking", _LOSSY | _CLOSED | _LINES | {Feature.BATCHES}),
    "slotted": Method("slotted", _SLOTTED),
}
# These take mixed networks too, but need classes of their own kind.
_KIND = {"jackson": Feature.OPEN, "mva": Feature.CLOSED, "marie": Feature.CLOSED}
# What ``auto`` tries, most accurate first. A module's ``preferred(graph)``, if it has one, says
# whether it suits the model.
_AUTO = ("jackson", "mva", "exact", "multiscale", "marie", "blocking", "slotted")
# What it tries, with these options, if that method breaks down or meets one of its limits.
_FALLBACKS: tuple[tuple[str, dict[str, Any]], ...] = (
    ("multiscale", {}),
    ("multiscale", {"effort": 1}),
    ("marie", {}),
    ("fifiqueues", {}),
    ("blocking", {"effort": 1}),
    ("exact", {}),
)
ADVICE = "; use simulate, or give solve a precision= (--precision), which lets it simulate"
_AS_FCFS = (
    "processor sharing is solved as FCFS, which with exponential service has the same means, but "
    "other quantiles"
)
# For each effort, how much larger than usual a chain for ``exact`` may be.
_PATIENCE = {1: 0.2, 2: 1.0, 3: 40.0}


@functools.cache
def _imported(module: str) -> ModuleType:
    return importlib.import_module(f"qcore.analysis.{module}")


def _module(method: str, graph: Graph) -> ModuleType:
    module, _, by_class, also = METHODS[method]
    plain = _BY_CLASS.isdisjoint(graph.features) and also.isdisjoint(graph.features)
    return _imported(by_class if by_class and not plain else module)


@functools.cache
def options_of(method: str) -> dict[str, Any]:
    """A method's options, with their defaults."""
    return dict(_imported(METHODS[method].module).solve.__kwdefaults__ or {})


def _unsuited(method: str, graph: Graph) -> str | None:
    if reasons := obstacles(graph, METHODS[method].features):
        return reasons[0]
    if (kind := _KIND.get(method)) and kind not in graph.features:
        return graph.features.get(Feature.OPEN) or graph.features[Feature.CLOSED]
    return None


def refusal(method: str, graph: Graph) -> str | None:
    """Why the method cannot take the model, or None if it can."""
    if reason := _unsuited(method, graph):
        return reason
    further = getattr(_module(method, graph), "refusal", None)
    return further and further(graph)


def accepting_methods(graph: Graph) -> list[str]:
    """The methods that can take the model."""
    return [method for method in METHODS if refusal(method, graph) is None]


def _choose(graph: Graph, effort: int) -> str:
    for method in (*_AUTO, "fifiqueues"):
        if _unsuited(method, graph):
            continue
        preferred = getattr(_module(method, graph), "preferred", None)
        patience = (_PATIENCE[effort],) if method == "exact" else ()
        if (preferred is None or preferred(graph, *patience)) and refusal(method, graph) is None:
            return method
    able = accepting_methods(graph)
    if able:
        return able[0]
    nearest = (
        "slotted"
        if graph.slotted
        else "marie"
        if Feature.CLOSED in graph.features
        else "multiscale"
    )
    reason = refusal("exact" if graph.blocking and not graph.slotted else nearest, graph)
    raise UnsupportedError(f"no analytic method can take this model: {reason}{ADVICE}")


@within_memory
def solve(network: Network, method: str = "auto", **options: Any) -> Result:
    """Analyse a network in its steady state.

    ``auto`` runs the most accurate method that is cheap for the model; ``Result.method`` names
    it. ``options`` go to the method. ``auto`` takes those of ``multiscale``, and drops them if
    it runs another method.

    Raises ``UnstableError`` if a queue grows without bound, ``UnsupportedError`` if the method
    cannot take the model, and ``ConvergenceError`` if its iteration fails or its answer is
    impossible. ``auto`` then tries other methods, and warns.
    """
    graph = graph_of(network)
    check.choice(method, "method", ("auto", *METHODS))
    known = options_of("multiscale" if method == "auto" else method) if options else ()
    for key in options:
        if key not in known:
            hint = check.suggestion(key, known) if known else "it has none"
            raise ModelError(f"method {method!r} has no option {key!r}; {hint}")
    if sampler := graph.features.get(Feature.SAMPLERS):
        raise UnsupportedError(
            f"{sampler}, which only simulate can use, unless it is replaced by an array of its "
            f"samples{ADVICE}"
        )
    if heavy := graph.features.get(Feature.INFINITE_VARIANCE):
        raise UnsupportedError(f"{heavy}, which only simulate can use{ADVICE}")
    graph.check_overflow_ends()
    if method == "auto":
        return _solve_automatically(graph, options)
    if reason := refusal(method, graph):
        if (twin := _without_sharing(graph)) and refusal(method, twin) is None:
            result = _run(method, twin, options)
            return amended(result, warnings=(_AS_FCFS, *result.given_warnings))
        others = ", ".join([*accepting_methods(graph), "simulate"])
        raise UnsupportedError(f"{method} cannot take this model: {reason}; these can: {others}")
    return _run(method, graph, options)


def _without_sharing(graph: Graph) -> Graph | None:
    """The model with FCFS in place of processor sharing, if no number of jobs would differ."""
    shared = [station for station in graph.stations if station.discipline == "ps"]
    if graph.classes or graph.blocking or not shared:
        return None
    if not all(each.service.is_exponential and not each.failures for each in shared):
        return None
    twins = {
        each.name: dataclasses.replace(each, discipline="fcfs", patience=None) for each in shared
    }
    stations = tuple(twins.get(each.name, each) for each in graph.stations)
    return Graph(stations, graph.population, "slotted" if graph.slotted else "continuous")


def _solve_automatically(graph: Graph, options: dict[str, Any]) -> Result:
    chosen = _choose(graph, check.count(options.get("effort", 2), "effort", most=3))
    try:
        return _run(chosen, graph, {k: v for k, v in options.items() if k in options_of(chosen)})
    except (ConvergenceError, UnsupportedError) as error:
        if "max_iter" in options:
            raise
        for method, given in _FALLBACKS:
            if (method == chosen and not given) or refusal(method, graph):
                continue
            with contextlib.suppress(ConvergenceError, UnsupportedError):
                result = _run(method, graph, given)
                source = " with ".join([method, *(f"{k}={v}" for k, v in given.items())])
                doubt = "" if method == "exact" else ", which is less accurate"
                note = f"{error}. These figures come from {source}{doubt}"
                return amended(result, warnings=(note, *result.given_warnings))
        raise


def _run(method: str, graph: Graph, options: dict[str, Any]) -> Result:
    # Whatever overflows on the way, the result is checked.
    try:
        with np.errstate(all="ignore"):
            result = _module(method, graph).solve(graph, **options)
    except (ArithmeticError, np.linalg.LinAlgError) as error:
        raise ConvergenceError(f"{method} broke down in its arithmetic: {error}") from error
    check_soundness(graph, result)
    if not isinstance(result.error_model, Findings | None):
        return result  # it has brought its own intervals
    result = with_intervals(graph, result)
    return with_tails(graph, result) if method == "multiscale" else result
