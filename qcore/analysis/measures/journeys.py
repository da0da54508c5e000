"""From the results of a model's stages to those of its classes, and of the network.

It serves every model that has classes, or in which jobs do more than follow routes and overflow.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from qcore.analysis.flows import solve_component
from qcore.analysis.measures.evidence import Findings
from qcore.network.graph import Graph
from qcore.network.links import Links
from qcore.network.results import (
    UNVISITED,
    ByClass,
    NetworkResult,
    Result,
    StationResult,
    as_reported,
    own_loads,
)


class Spill(NamedTuple):
    """What becomes of the jobs offered to a stage, leaving aside those that try it as a backup."""

    refused: float
    taken: Links
    """The chance that a refused job gets in at each of the stage's backups."""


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


class _Prospects:
    """What lies ahead of a job that is offered to each stage, on average.

    With n stages, unknown k is for a job offered to stage k, and n + k for one accepted there.
    """

    def __init__(
        self,
        graph: Graph,
        visits: Sequence[StationResult],
        routes: Mapping[int, Links],
        spills: Mapping[int, Spill],
    ) -> None:
        self.stages = stages = graph.stages
        n = len(stages)
        self.links: list[Links] = [[] for _ in range(2 * n)]
        self.served: list[Links] = [[] for _ in range(2 * n)]
        finished, lost, jobs = ([0.0] * (2 * n) for _ in range(3))
        for k, visit in enumerate(visits):
            refused, taken = spills.get(k) or (visit.loss_probability, [])
            self.links[k] = [(n + k, 1 - refused), *((n + j, refused * p) for j, p in taken)]
            self.links[k] += [(j, refused * p) for j, p in stages.overflow[k]]
            lost[k] = refused * max(stages.dropped[k] - sum(p for _, p in taken), 0.0)
            quits = visit.abandon_probability
            sent = (1 - quits) * graph.stations[stages.station[k]].multiplier
            onward = routes.get(k, stages.routes[k])
            # A job that a station routes to itself has kept its place.
            here = stages.station[k]
            self.served[n + k] = [
                (j + n * (stages.station[j] == here), sent * p) for j, p in onward
            ]
            self.links[n + k] = self.served[n + k] + [(j, quits * p) for j, p in stages.abandon[k]]
            finished[n + k], lost[n + k] = sent * stages.leaving[k], quits * stages.gone[k]
            accepted = visit.throughput / (1 - quits) if quits < 1 else visit.arrival_rate
            jobs[n + k] = visit.mean_jobs / accepted if accepted else 0.0
        closed = {k for chain in stages.chains for k in chain}
        self.parts = [part for part in reversed(stages.components) if part[0] not in closed]
        times = [0.0] * (2 * n)
        ending, stays = finished.copy(), jobs.copy()
        self.finished, self.lost, self.jobs = map(self._solved, (finished, lost, jobs))
        for k, visit in enumerate(visits):
            after_service = ending[n + k] + sum(p * finished[j] for j, p in self.served[n + k])
            times[n + k] = visit.mean_response * after_service
            if quits := visit.abandon_probability:
                waited = max(stays[n + k] - (1 - quits) * visit.mean_response, 0.0)
                times[n + k] += waited * sum(p * finished[j] for j, p in stages.abandon[k])
        self.times = self._solved(times)

    def _solved(self, values: list[float]) -> list[float]:
        n, links = len(self.stages), self.links
        for part in self.parts:
            k = part[0]
            if len(part) > 1 or k in self.stages.successors[k]:
                solve_component([*part, *(n + j for j in part)], links.__getitem__, values)
                continue
            for unknown in (n + k, k):
                for j, p in links[unknown]:
                    values[unknown] += p * values[j]
        return values


def _totals(finished: float, lost: float, jobs: float, time: float) -> NetworkResult:
    loss = lost / (lost + finished) if lost else 0.0
    return NetworkResult(finished, loss, jobs, time / finished if finished else 0.0)


def network_totals(
    graph: Graph,
    visits: Sequence[StationResult],
    routes: Mapping[int, Links] | None = None,
    spills: Mapping[int, Spill] | None = None,
) -> tuple[NetworkResult, dict[str, NetworkResult]]:
    """The network's result and each class's, from one result a stage.

    ``routes`` gives the shares that were really sent, for stages whose rule looks at the queues.
    ``spills`` is needed for every stage that has backups, or is one.
    """
    stages = graph.stages
    sums = [[0.0] * 4 for _ in graph.classes or (None,)]
    if stages.sources:
        ahead = _Prospects(graph, visits, routes or {}, spills or {})
        for k in stages.sources:
            rate = stages.arrivals[k].rate if k in stages.arrivals else visits[k].arrival_rate
            for place, values in enumerate((ahead.finished, ahead.lost, ahead.jobs, ahead.times)):
                sums[stages.job_class[k]][place] += rate * values[k]
    entered = sum(finished + lost for finished, lost, _, _ in sums)
    for chain in stages.chains:
        members = [c for c, k in stages.starts.items() if k in chain]
        sizes = [
            graph.classes[c].population if graph.classes else graph.population for c in members
        ]
        everyone = sum(size or 0 for size in sizes)
        for c, size in zip(members, sizes, strict=True):
            reference = stages.station[stages.starts[c]]
            cycles = math.fsum(
                visits[k].throughput for k in chain if stages.station[k] == reference
            )
            jobs = float(size or 0)
            sums[c] = [cycles * jobs / everyone, 0.0, jobs, jobs]
    finished, lost, jobs, time = map(math.fsum, zip(*sums, strict=True))
    whole = replace(_totals(finished, 0.0, jobs, time), loss_probability=lost and lost / entered)
    return whole, {c.name: _totals(*row) for c, row in zip(graph.classes, sums, strict=False)}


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
