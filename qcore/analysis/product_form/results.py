"""From the means of a model's stages to its result."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

from qcore._checks import Array
from qcore.analysis.measures.journeys import staged_result
from qcore.analysis.measures.totals import network_result
from qcore.analysis.product_form.chains import Chains
from qcore.analysis.product_form.details import ROUTER, Crowd, Detail, Place
from qcore.network.results import UNVISITED, ByClass, Result, StationResult, absent_classes

_OBSTACLES = {
    "ps": "processor sharing",
    "lcfs": "last come, first served",
    "priority": "priorities",
    "preemptive": "priorities",
}


class Means(NamedTuple):
    """By stage: the throughput, the busy servers and the waiting jobs."""

    flows: Array
    busy: Array
    waiting: Array


class _Parts:
    def __init__(self, chains: Chains, means: Means) -> None:
        self.graph, self.chain = chains.graph, chains.chain.tolist()
        self.flows, self.busy, self.waiting = (column.tolist() for column in means)
        jobs = means.busy + means.waiting
        whole = chains.by_station(jobs)[chains.station, chains.chain]
        self.shares = (jobs / (whole + (whole == 0))).tolist()

    def result(self, members: list[int], place: Place | None, *, whole: bool) -> StationResult:
        """For some of a station's stages, or for the ``whole`` of them."""
        stages, flow, busy, waiting = self.graph.stages, 0.0, 0.0, 0.0
        shares, parts = dict[int, float](), []
        for k in members:
            flow, busy, waiting = (
                flow + self.flows[k],
                busy + self.busy[k],
                waiting + self.waiting[k],
            )
            shares[self.chain[k]] = shares.get(self.chain[k], 0.0) + self.shares[k]
            parts.append((self.chain[k], self.flows[k], stages.service[k]))
        if place is None or not flow:
            return StationResult(flow, flow, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, ROUTER)
        jobs, servers = busy + waiting, self.graph.stations[stages.station[members[0]]].servers
        detail = Detail(place, parts, None if whole else shares, jobs, waiting)
        if whole:
            place.whole = detail
        variance = place.crowd.variance(detail.shares)
        load = min(busy / servers, 1.0)
        return StationResult(
            flow, flow, 0.0, load, jobs, variance, waiting / flow, jobs / flow, detail
        )


def _place(chains: Chains, i: int, crowd: Crowd, exact: bool) -> Place:
    station, most = chains.graph.stations[i], chains.most[i]
    queues = station.servers < most
    obstacle = _OBSTACLES.get(station.discipline, "") if queues else ""
    if any(speed != 1 for speed in station.speeds):
        obstacle = "speeds"
    interrupts = queues and station.discipline in ("ps", "preemptive")
    servers = int(min(station.servers, most, 2**62))
    return Place(station.name, crowd, servers, queues, exact, obstacle, interrupts)


def chain_result(
    chains: Chains,
    means: Means,
    crowds: Mapping[int, Crowd],
    *,
    method: str,
    exact: bool,
    iterations: int = 1,
    residual: float = 0.0,
    warnings: Iterable[str] = (),
) -> Result:
    """``crowds`` has every station that holds jobs."""
    graph, stages, parts = chains.graph, chains.graph.stages, _Parts(chains, means)
    stations, visits = [], [UNVISITED] * len(stages)
    for i, members in enumerate(stages.at_station):
        if not any(parts.flows[k] for k in members):
            stations.append(UNVISITED)
            continue
        place = _place(chains, i, crowds[i], exact) if i in crowds else None
        total = parts.result(members, place, whole=True)
        by_class: dict[int, list[int]] = {}
        for k in members if graph.classes else ():
            by_class.setdefault(stages.job_class[k], []).append(k)
            visits[k] = parts.result([k], place, whole=False)
        classes = {
            graph.classes[c].name: (
                parts.result(own, place, whole=False) if len(own) > 1 else visits[own[0]]
            )
            for c, own in sorted(by_class.items())
        }
        stations.append(replace(total, classes=ByClass(classes)) if classes else total)
    if graph.classes:
        warnings = (*warnings, *absent_classes(graph))
        result = staged_result(graph, stations, visits, method=method, warnings=warnings)
    else:
        result = network_result(graph, stations, method=method, warnings=warnings)
    return replace(result, iterations=iterations, residual=residual)
