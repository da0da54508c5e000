"""From the stations' results to the network's."""

import math
from collections.abc import Iterable, Sequence

from qcore.analysis.flows import solve_component
from qcore.analysis.measures.end_to_end import EndToEnd
from qcore.analysis.measures.evidence import Findings
from qcore.errors import ConvergenceError
from qcore.fit.heavy_load import heavy_load_note
from qcore.network.graph import Graph
from qcore.network.result_table import ResultTable
from qcore.network.results import (
    UNVISITED,
    NetworkResult,
    Result,
    StationResult,
    as_reported,
    own_loads,
)


def finishing_chances(graph: Graph, stations: Sequence[StationResult]) -> list[float]:
    """For each station, the chance that a job served there finishes rather than is lost later."""
    losses = [result.loss_probability for result in stations]
    if not any(losses):
        return [1.0] * len(stations)

    def onward(i: int) -> Iterable[tuple[int, float]]:
        served = [(j, (1 - losses[i]) * p) for j, p in graph.routes[i]]
        return served + [(j, losses[i] * p) for j, p in graph.overflow[i]]

    offered = [(1 - loss) * leaving for loss, leaving in zip(losses, graph.leaving, strict=True)]
    for component in reversed(graph.components):
        i = component[0]
        if len(component) > 1 or i in graph.successors[i]:
            solve_component(component, onward, offered)
            continue
        for j, p in graph.routes[i]:
            offered[i] += (1 - losses[i]) * p * offered[j]
        for j, p in graph.overflow[i]:
            offered[i] += losses[i] * p * offered[j]
    chances = []
    for i, routes in enumerate(graph.routes):
        away = finishing = graph.leaving[i]
        for j, p in routes:
            if j != i:  # a job that a station routes to itself is never refused
                away += p
                finishing += p * offered[j]
        chances.append(finishing / away if away else 0.0)
    return chances


def _totals(graph: Graph, stations: Sequence[StationResult]) -> tuple[float, float, float, float]:
    jobs = math.fsum(result.mean_jobs for result in stations)
    if graph.population is not None:
        cycles = stations[0].throughput
        return cycles, 0.0, jobs, jobs / cycles if cycles else 0.0
    finished = lost = finishing_jobs = 0.0
    chances = finishing_chances(graph, stations)
    for i, result in enumerate(stations):
        finished += result.throughput * graph.leaving[i]
        lost += result.arrival_rate * result.loss_probability * graph.dropped[i]
        finishing_jobs += result.mean_jobs * chances[i]
    if not finished > 0:
        return 0.0, 1.0, jobs, 0.0
    return finished, lost / (finished + lost), jobs, finishing_jobs / finished


def _heavy_load_notes(graph: Graph, stations: Sequence[StationResult]) -> Iterable[str]:
    for i in graph.sources:
        station = graph.stations[i]
        note = heavy_load_note(station.arrivals, stations[i].utilization)
        if note and station.capacity is None:
            yield f"station {station.name!r}: {note}"


def network_result(
    graph: Graph,
    stations: Sequence[StationResult],
    *,
    method: str,
    iterations: int = 1,
    residual: float = 0.0,
    warnings: Iterable[str] = (),
    findings: Findings | None = None,
) -> Result:
    """The result of an analysis, from one entry a station in the order of the model."""
    notes, table = list(warnings), ResultTable.of(stations)
    unvisited = sorted(i for i, result in table.given.items() if result is UNVISITED)
    notes += [f"station {graph.names[i]!r}: no job reaches it" for i in unvisited]
    for name, result in zip(graph.names, stations, strict=True):
        if not math.isfinite(result.throughput + result.loss_probability + result.mean_jobs):
            raise ConvergenceError(f"{method} broke down at station {name!r}: {result}")
    notes += _heavy_load_notes(graph, stations)
    totals = _totals(graph, stations)
    return Result(
        ResultTable.of(as_reported(graph, table)).named(graph.names),
        NetworkResult(*totals, EndToEnd(graph, stations, totals[-1], method)),
        method=method,
        iterations=iterations,
        residual=residual,
        warnings=tuple(notes),
        own_loads=own_loads(graph, stations, totals[1]),
        error_model=findings,
    )
