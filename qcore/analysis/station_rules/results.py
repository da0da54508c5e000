"""From the results of a layout's nodes to those of the model."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from qcore._warnings import summarised
from qcore.analysis.flows import solve_component
from qcore.analysis.measures.journeys import Spill, staged_result
from qcore.analysis.station_rules.layout import Layout
from qcore.network.graph import Graph
from qcore.network.results import UNVISITED, Result, StationResult
from qcore.queues.detail import LazyDetail
from qcore.queues.infinite import delay_measures


def passing(rate: float) -> StationResult:
    """The result of an instant station."""
    return replace(UNVISITED, arrival_rate=rate, throughput=rate) if rate else UNVISITED


def _with_instants(graph: Graph, known: Mapping[int, StationResult]) -> list[StationResult]:
    stations, count = graph.stations, len(graph.stations)
    rates = [s.arrivals.rate if s.arrivals else 0.0 for s in stations]
    senders: list[list[tuple[int, float]]] = [[] for _ in stations]
    for i, station in enumerate(stations if len(known) < count else ()):
        if (result := known.get(i)) is None:
            for j, p in graph.routes[i]:
                senders[j].append((i, p * station.multiplier))
            continue
        refused = result.arrival_rate * result.loss_probability
        flows = (
            (graph.routes[i], result.throughput * station.multiplier),
            (graph.overflow[i] or [(j, 1.0) for j in graph.backups[i][:1]], refused),
            (graph.abandon[i], (result.arrival_rate - refused) * result.abandon_probability),
        )
        for links, rate in flows:
            for j, p in links:
                rates[j] += p * rate
    for component in graph.components:
        if instants := [i for i in component if i not in known]:
            solve_component(instants, senders.__getitem__, rates)
    return [known[i] if i in known else passing(rates[i]) for i in range(count)]


def _orbit(graph: Graph, i: int, owner: StationResult, excess: float, j: int) -> StationResult:
    refused = owner.arrival_rate * owner.loss_probability
    abandoned = (owner.arrival_rate - refused) * owner.abandon_probability
    rate = (
        dict(graph.overflow[i]).get(j, 0) * refused + dict(graph.abandon[i]).get(j, 0) * abandoned
    )
    if not rate:
        return UNVISITED
    service = graph.stations[j].service
    variance = rate * service.mean + excess / graph.routes[j][0][1] ** 2
    values = delay_measures(rate, service.mean, math.inf, variance)
    return StationResult(**values, detail=LazyDetail(float(rate), service, None, math.inf))


def model_result(
    layout: Layout,
    plain: Result,
    own: Mapping[int, StationResult] | None = None,
    spills: Mapping[int, Spill] | None = None,
    excess: Mapping[int, float] | None = None,
) -> Result:
    """``own`` has the result of each member of some nodes, and ``spills`` go by node too.

    ``excess`` is how far the variance of a station's orbit exceeds its mean.
    """
    graph, nodes = layout.graph, list(plain.stations.values())
    for k, each in (own or {}).items():
        nodes[k] = nodes[k] if nodes[k] is UNVISITED else each
    known = {i: nodes[k] for i, k in layout.node.items()}
    for i, j in layout.orbits.items():
        known[j] = _orbit(graph, i, known[i], (excess or {}).get(i, 0.0), j)
    stations = _with_instants(graph, known)
    notes = (note for note in plain.warnings if not note.endswith("no job reaches it"))
    result = staged_result(
        graph,
        stations,
        stations,
        method=plain.method,
        spills=_spills(layout, stations, spills or {}),
        iterations=plain.iterations,
        residual=plain.residual,
        warnings=notes,
    )
    return replace(result, warnings=tuple(summarised(result.warnings)))


def _spills(
    layout: Layout, stations: Sequence[StationResult], by_node: Mapping[int, Spill]
) -> dict[int, Spill]:
    graph, station = layout.graph, {k: i for i, k in layout.node.items()}
    spills = {
        i: Spill(stations[i].loss_probability, [(js[0], 1 - stations[js[0]].loss_probability)])
        for i, js in enumerate(graph.backups)
        if js
    }
    for k, (refused, taken) in by_node.items():
        spills[station[k]] = Spill(refused, [(station[j], p) for j, p in taken])
    return spills
