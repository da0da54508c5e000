"""Networks with blocking: one chain a station, closed by its neighbours' conditional rates.

docs/blocking.md describes the method.
"""

import contextlib

from qcore import _checks as check
from qcore.analysis.blocking.assembly import MAX_STATES
from qcore.analysis.blocking.detail import choose_detail, copy_detail
from qcore.analysis.blocking.iteration import STAGES, Iteration, Stage, Unsettled
from qcore.analysis.blocking.nodes import MAX_FILLED_CAPACITY, Node, make_nodes
from qcore.analysis.blocking.profiles import Profile, profiles_of
from qcore.analysis.blocking.results import flow_gap, station_results
from qcore.analysis.blocking.reuse import Structures, structures
from qcore.analysis.blocking.smoothness import SPREAD, extrapolate, needs_extrapolation
from qcore.analysis.blocking.surges import with_surges
from qcore.analysis.measures.evidence import NO_EVIDENCE, Evidence, Findings
from qcore.analysis.measures.totals import network_result
from qcore.analysis.resolving import remembered
from qcore.errors import ConvergenceError, QcoreError, UnstableError, UnsupportedError
from qcore.network.deadlock import check_no_deadlock
from qcore.network.features import Feature
from qcore.network.graph import Graph
from qcore.network.results import Result
from qcore.network.station import Station
from qcore.processes import MEP

_ITS_OWN = (Feature.BLOCKING, Feature.SATURATED, Feature.FAILURES)
# The moves that a chain may have, for each effort.
_MOVES = (1_000, 4_000, 40_000)
# Lines with failures need more, and get this many times as many.
_FAILURES_FACTOR = 4
# Past so many stations they share one budget, until each is left with this much of its own.
_LARGE_NETWORK, _LEAST_SHARE = 300, 0.3
# So few jobs are no measure for a change.
_FEW_JOBS = 0.01
# The method's error in a largest stable rate can be this large.
_DOUBTFUL_OVERLOAD = 0.03


def preferred(graph: Graph) -> bool:
    """Other networks have methods that are made for them."""
    return not graph.features.keys().isdisjoint(_ITS_OWN)


def refusal(graph: Graph) -> str | None:
    if graph.population is not None:
        if len(graph.stations) == 1:
            return "it is closed and has only one station"
        if overflow := graph.features.get(Feature.OVERFLOW):
            return f"it is closed, and {overflow}"
    for station in graph.stations:
        if any(isinstance(process, MEP) for process in station.processes):
            return f"station {station.name!r} has a process without a Markov chain"
    return None


def _settle(iteration: Iteration, spread: float) -> None:
    """From the solution that a study has for it, if there is one."""
    memory, key = remembered(), (Iteration, spread)
    if not (memory and key in memory.start and iteration.resume(memory.start[key])):
        iteration.settle()
    if memory and memory.found is not None and not iteration.coarse:
        memory.found[key] = iteration.assembly.solution(iteration.readings)


def _run(
    graph: Graph,
    nodes: list[Node],
    spread: float,
    tol: float,
    max_iter: int,
    kept: Structures,
    stage: Stage = STAGES[0],
) -> tuple[list[Profile], list[float], Iteration]:
    """The profiles, their delays before the surges, and the iteration that settled on them."""
    try:
        settled = Iteration(nodes, graph.population, tol, max_iter, kept, stage)
        _settle(settled, spread)
        steady = profiles_of(settled)
        delays = list(map(_delay, steady))
        profiles = with_surges(settled, steady)
    except Unsettled as error:
        node, how = error.args
        raise ConvergenceError(
            f"blocking did not settle: the chain of station {graph.names[node.index]!r} {how}; "
            "try another effort, a larger max_iter, or simulate"
        ) from None
    except OverflowError as error:
        name = graph.names[error.args[0].index]
        raise _beyond_reach(name, f"has more than {MAX_STATES:,} states in its chain") from None
    if settled.coarse:
        nodes[0].notes += ("the chains from here on settled only with the least detail",)
    return profiles, delays, settled


def _delay(profile: Profile) -> float:
    return profile.waiting + profile.blocked


def _beyond_reach(name: str, problem: str) -> UnsupportedError:
    return UnsupportedError(
        f"blocking cannot take this model: station {name!r} {problem}; use simulate"
    )


def _overload_error(station: Station, profile: Profile) -> QcoreError:
    offered, most = profile.offered, profile.flow
    if station.capacity is not None:
        return _beyond_reach(station.name, f"fills a capacity above {MAX_FILLED_CAPACITY:,}")
    if offered < most:
        problem = f"is too close to its largest stable rate, about {most:.4g}, for times so regular"
        return _beyond_reach(station.name, problem)
    held = ", as the stations after it hold it up" if profile.blocked > 1e-9 else ""
    if held and offered < (1 + _DOUBTFUL_OVERLOAD) * most:
        held += " (an estimate, and so close that only simulate can tell)"
    return UnstableError(
        f"station {station.name!r} is unstable: it is offered {offered:.6g} jobs in a unit of "
        f"time, but its largest stable rate is {most:.4g}{held}; give it a capacity, or the "
        "stations that limit it more room or faster service",
        station.name,
    )


def solve(graph: Graph, *, effort: int = 2, tol: float = 1e-3, max_iter: int = 1000) -> Result:
    """``effort``, from 1 to 3, trades time for accuracy."""
    moves: float = _MOVES[check.count(effort, "effort", most=len(_MOVES)) - 1]
    limits = check.positive(tol, "tol"), check.count(max_iter, "max_iter")
    check_no_deadlock(graph)
    kept = structures()
    nodes = make_nodes(graph, 1.0, kept)
    moves *= max(min(_LARGE_NETWORK / len(nodes), 1), _LEAST_SHARE)
    choose_detail(nodes, moves, _FAILURES_FACTOR if Feature.FAILURES in graph.features else 1)
    profiles, delays, settled = _run(graph, nodes, 1.0, *limits, kept)
    rough = settled.coarse or (settled.lines.any_long and not settled.stage.bold)
    notes = [
        f"station {graph.names[node.index]!r}: {note}" for node in nodes for note in node.notes
    ]
    if needs_extrapolation(nodes):
        twins = make_nodes(graph, SPREAD, kept)
        copy_detail(nodes, twins)
        coarse = []
        with contextlib.suppress(ConvergenceError):
            coarse = _run(graph, twins, SPREAD, *limits, kept, settled.stage)[0]
        alike = [each.overloaded for each in coarse] == [each.overloaded for each in profiles]
        if alike:
            extrapolate(nodes, profiles, coarse)
        rough = rough or not alike
        notes.append(
            "some times are too regular for the chains, so the figures are "
            f"{'extrapolated from' if alike else 'those of'} more variable ones"
        )
    for node, profile in zip(nodes, profiles, strict=True):
        if profile.overloaded:
            raise _overload_error(graph.stations[node.index], profile)
    stations = station_results(graph, nodes, profiles)
    evidence = [NO_EVIDENCE] * len(stations)
    for node, profile, before in zip(nodes, profiles, delays, strict=True):
        change = abs(_delay(profile) - before) / (_delay(profile) + _FEW_JOBS)
        evidence[node.index] = Evidence(change=change, unrefined=rough)
    return network_result(
        graph,
        stations,
        method="blocking",
        iterations=settled.sweeps,
        residual=settled.residual,
        warnings=notes,
        findings=Findings(evidence, flow_gap=flow_gap(graph, nodes, profiles, stations)),
    )
