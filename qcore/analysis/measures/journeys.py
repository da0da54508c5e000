"""From the results of a model's stages to those of its classes, and of the network.

It serves every model that has classes, or in which jobs do more than follow routes and overflow.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

from qcore.analysis.measures.end_to_end import JourneyTimes, Trip
from qcore.analysis.measures.evidence import Findings
from qcore.analysis.measures.prospects import Prospects
from qcore.analysis.measures.prospects import Spill as Spill
from qcore.network.graph import Graph
from qcore.network.links import Links
from qcore.network.results import (
    UNVISITED,
    ByClass,
    NetworkResult,
    ResponseDetail,
    Result,
    StationResult,
    as_reported,
    own_loads,
)


def merged(parts: Sequence[StationResult]) -> StationResult:
    """The means of several stages of one station. The variance is as if they were independent."""
    if len(parts) == 1:
        return parts[0]

    def total(key: str) -> float:
        return math.fsum(getattr(part, key) for part in parts)

    def mean(key: str, weights: list[float]) -> float:
        weighted = math.fsum(getattr(x, key) * w for x, w in zip(parts, weights, strict=True))
        return weighted / math.fsum(weights) if weighted else 0.0

    offered, served = [x.arrival_rate for x in parts], [x.throughput for x in parts]
    accepted = [x.arrival_rate * (1 - x.loss_probability) for x in parts]
    return StationResult(
        *(total("arrival_rate"), total("throughput"), mean("loss_probability", offered)),
        *(total("utilization"), total("mean_jobs"), total("var_jobs")),
        *(mean("mean_wait", served), mean("mean_response", served)),
        blocked_share=total("blocked_share"),
        down_share=total("down_share"),
        abandon_probability=mean("abandon_probability", accepted),
    )


def with_classes(
    graph: Graph, i: int, total: StationResult, visits: Sequence[StationResult]
) -> StationResult:
    """Station i's result, with the classes that the results of its stages add up to."""
    parts: dict[int, list[StationResult]] = {}
    for k in graph.stages.at_station[i]:
        parts.setdefault(graph.stages.job_class[k], []).append(visits[k])
    classes = {graph.classes[c].name: merged(parts[c]) for c in sorted(parts)}
    return replace(total, classes=ByClass(classes))


def totals_of(
    finished: float, lost: float, jobs: float, time: float, detail: ResponseDetail | None = None
) -> NetworkResult:
    """``time`` is the rate of the jobs that finish, times their mean response."""
    loss = lost / (lost + finished) if lost else 0.0
    return NetworkResult(finished, loss, jobs, time / finished if finished else 0.0, detail)


def _open_sums(graph: Graph, ahead: Prospects, sums: list[list[float]]) -> list[Links]:
    """Add each source to the row of its class. Returns the classes' entries, with their rates."""
    stages = graph.stages
    entries: list[Links] = [[] for _ in sums]
    columns = ahead.means() if stages.sources else ()
    for k in stages.sources:
        rate = stages.arrivals[k].rate if k in stages.arrivals else ahead.visits[k].arrival_rate
        entries[stages.job_class[k]].append((k, rate))
        for place, values in enumerate(columns):
            sums[stages.job_class[k]][place] += rate * values[k]
    return entries


def _cycles(graph: Graph, ahead: Prospects) -> Iterator[tuple[int, float, Trip]]:
    """Each closed class with its population, and its way from its reference station back to it."""
    stages, visits = graph.stages, ahead.visits
    chain_of = {k: number for number, chain in enumerate(stages.chains) for k in chain}
    sizes = [each.population or 0 for each in graph.classes] or [graph.population or 0]
    everyone = [0] * len(stages.chains)
    for c, k in stages.starts.items():
        everyone[chain_of[k]] += sizes[c]
    for c, start in stages.starts.items():
        chain, reference = chain_of[start], stages.station[start]
        share = sizes[c] / everyone[chain]
        passes = (k for k in stages.chains[chain] if stages.station[k] == reference)
        yield (
            c,
            float(sizes[c]),
            Trip([(k, share * visits[k].throughput) for k in passes], reference),
        )


def network_totals(
    graph: Graph,
    visits: Sequence[StationResult],
    routes: Mapping[int, Links] | None = None,
    spills: Mapping[int, Spill] | None = None,
) -> tuple[NetworkResult, dict[str, NetworkResult]]:
    """The network's result and each class's, from one result a stage.

    ``routes`` gives the shares that were really sent, for stages whose rule looks at the queues.
    ``spills`` is needed for every stage that has backups, or is one. The results have quantiles
    if every visit that takes time has a detail with ``response_transform``.
    """
    ahead = Prospects(graph, visits, routes or {}, spills or {})
    sums = [[0.0] * 4 for _ in graph.classes or (None,)]
    trips = [Trip(entries) for entries in _open_sums(graph, ahead, sums)]
    entered = math.fsum(finished + lost for finished, lost, _, _ in sums)
    every = [Trip([entry for trip in trips for entry in trip.entries])]
    for c, jobs, trip in _cycles(graph, ahead):
        sums[c], trips[c] = [math.fsum(rate for _, rate in trip.entries), 0.0, jobs, jobs], trip
        every.append(trip)
    timed = all(x.detail is not None or not x.mean_response for x in visits)

    def result(row: Sequence[float], own: list[Trip]) -> NetworkResult:
        finished, lost, jobs, time = row
        detail = JourneyTimes(ahead, own, time / finished) if timed and finished else None
        return totals_of(finished, lost, jobs, time, detail)

    whole = [math.fsum(column) for column in zip(*sums, strict=True)]
    network = replace(result(whole, every), loss_probability=whole[1] and whole[1] / entered)
    return network, {each.name: result(sums[c], [trips[c]]) for c, each in enumerate(graph.classes)}


def staged_result(
    graph: Graph,
    stations: Sequence[StationResult],
    visits: Sequence[StationResult],
    *,
    method: str,
    routes: Mapping[int, Links] | None = None,
    spills: Mapping[int, Spill] | None = None,
    iterations: int = 1,
    residual: float = 0.0,
    warnings: Iterable[str] = (),
    findings: Findings | None = None,
) -> Result:
    """The result of an analysis, from one entry a station and one a stage.

    A station that has no ``classes`` yet gets those that its stages add up to.
    """
    notes = list(warnings)
    notes += (
        f"station {name!r}: no job reaches it"
        for name, result in zip(graph.names, stations, strict=True)
        if result is UNVISITED
    )
    if graph.classes:
        stations = [
            x if x.classes or x is UNVISITED else with_classes(graph, i, x, visits)
            for i, x in enumerate(stations)
        ]
    network, classes = network_totals(graph, visits, routes, spills)
    return Result(
        dict(zip(graph.names, as_reported(graph, stations), strict=True)),
        network,
        classes,
        method=method,
        iterations=iterations,
        residual=residual,
        warnings=tuple(notes),
        own_loads=own_loads(graph, stations, network.loss_probability),
        error_model=findings,
    )
