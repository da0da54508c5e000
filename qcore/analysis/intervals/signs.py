"""The signs that a station's figures may be off. docs/errors.md lists what each one means.

Every sign is a list with a value for each station, which is 0 where it gives no cause for doubt.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from qcore.analysis.measures.evidence import Evidence
from qcore.network.features import Feature
from qcore.network.graph import Graph
from qcore.network.results import StationResult
from qcore.processes import Process, Trace

Signs = dict[str, Sequence[float]]
# Below this SCV a law counts as smooth, and from that one to the last as ever rougher.
_SMOOTH, _VARIABLE, _WILDEST = 0.25, 2.0, 500.0
# The share of a stream's character that is taken to survive a station.
_SURVIVING = 0.75
# More waiting places than this count as no more.
_AMPLE = 100


class Inlet(NamedTuple):
    sender: int
    share: float
    """Of all that is offered to the receiver."""
    refused: bool


Inlets = Sequence[Sequence[Inlet]]


def inlets_of(graph: Graph, results: Sequence[StationResult]) -> Inlets:
    inlets: list[list[Inlet]] = [[] for _ in results]
    for i, result in enumerate(results):
        for j, p in graph.routes[i]:
            if offered := results[j].arrival_rate:
                inlets[j].append(Inlet(i, min(p * result.throughput / offered, 1.0), False))
        for j, p in graph.overflow[i]:
            if offered := results[j].arrival_rate:
                rate = p * result.arrival_rate * result.loss_probability
                inlets[j].append(Inlet(i, min(rate / offered, 1.0), True))
    return inlets


def _smoothness(scv: float) -> float:
    return 1 - scv / _SMOOTH if scv < _SMOOTH else 0.0


def _roughness(scv: float) -> float:
    return math.log(min(scv, _WILDEST) / _VARIABLE) if scv > _VARIABLE else 0.0


def _burstiness(arrivals: Process) -> float:
    """The roughness of its counts in long windows, or else of its gaps."""
    if arrivals.is_renewal or isinstance(arrivals, Trace):
        return _roughness(arrivals.scv)
    return _roughness(max(arrivals.index_of_dispersion(), arrivals.scv))


def _traffic(
    graph: Graph, inlets: Inlets, smooth: list[float], long_tail: list[float]
) -> list[tuple[float, float, float, float, float]]:
    """Of each station's arrivals: how much is fed and overflow, how regular, rough and bursty."""
    traffic = [(0.0, 0.0, 0.0, 0.0, 0.0)] * len(inlets)
    passed_on = [(0.0, 0.0, 0.0)] * len(inlets)
    for component in graph.components:
        for i in component * min(len(component), 2):
            fed = overflow = regular = rough = bursty = 0.0
            for sender, share, refused in inlets[i]:
                even, uneven, bursts = passed_on[sender]
                fed, overflow = fed + share, overflow + share * refused
                regular += share * even
                rough += share * uneven
                bursty += share * bursts
            if (arrivals := graph.stations[i].arrivals) is not None and fed < 1:
                regular += (1 - fed) * _smoothness(arrivals.scv)
                own = (1 - fed) * _burstiness(arrivals)
                rough, bursty = rough + own, bursty + own
            traffic[i] = math.sqrt(fed), overflow, regular, rough, bursty
            passed_on[i] = (
                max(smooth[i], _SURVIVING * regular),
                max(long_tail[i], _SURVIVING * rough),
                _SURVIVING * bursty,
            )
    return traffic


def open_signs(
    graph: Graph, results: Sequence[StationResult], evidence: Sequence[Evidence], inlets: Inlets
) -> Signs:
    """For the methods that pass streams from station to station."""
    every, stations = range(len(results)), graph.stations
    scvs = [station.service.scv for station in stations]
    smooth, long_tail = list(map(_smoothness, scvs)), list(map(_roughness, scvs))
    fed, overflow, regular, rough, bursty = zip(
        *_traffic(graph, inlets, smooth, long_tail), strict=True
    )
    misfit, loop, stand_in, _, change, recursion, unrefined = zip(*evidence, strict=True)
    regular = tuple(fed[i] * regular[i] * (1 - recursion[i]) for i in every)
    pooled = [1 < station.servers < math.inf for station in stations]
    return {
        "fed": fed,
        "misfit": [fed[i] * min(misfit[i], 1.0) for i in every],
        "loop": [gain**2 for gain in loop],
        "change": [min(each, 1.0) for each in change],
        "unrefined": unrefined,
        "overflow": overflow,
        "rough": [fed[i] * rough[i] / (1 + scvs[i]) for i in every],
        "bursty": [fed[i] * bursty[i] ** 2 for i in every],
        "regular": regular,
        "smooth": [regular[i] * smooth[i] for i in every],
        "smooth_pool": [regular[i] * smooth[i] * pooled[i] for i in every] if any(pooled) else (),
        "critical": [fed[i] * math.log1p(results[i].var_jobs ** 0.5 / 10) for i in every],
        "failures": fed if Feature.FAILURES in graph.features else (),
        "stand_in": stand_in,
        "long_tail": [stand_in[i] * long_tail[i] for i in every],
        "pool": [stand_in[i] * long_tail[i] * pooled[i] for i in every],
    }


def moment_signs(
    graph: Graph, results: Sequence[StationResult], evidence: Sequence[Evidence], inlets: Inlets
) -> Signs:
    """For a method that knows two moments of each law, and so is not exact even at a source."""
    signs = open_signs(graph, results, evidence, inlets)
    correlated = any(not law.is_renewal for each in graph.stations for law in each.processes)
    return {
        "any": [1.0] * len(results),
        "correlated": [float(correlated)] * len(results),
        "long_tail": [_roughness(station.service.scv) for station in graph.stations],
        **{name: signs[name] for name in ("overflow", "rough", "bursty", "smooth")},
    }


def closed_signs(
    graph: Graph, results: Sequence[StationResult], evidence: Sequence[Evidence], inlets: Inlets
) -> Signs:
    """In a closed network every station feels the laws of all others."""
    count, scvs = len(results), [station.service.scv for station in graph.stations]
    smooth = sum(map(_smoothness, scvs)) / count
    correlated = any(not station.service.is_renewal for station in graph.stations)
    return {
        "any": [1.0] * count,
        "change": [min(each.change, 1.0) for each in evidence],
        "unrefined": [float(each.unrefined or correlated) for each in evidence],
        "rough": [sum(map(_roughness, scvs)) / count] * count,
        "smooth": [smooth * min(x.var_jobs**0.5 / (x.mean_jobs or 1), 3) for x in results],
        "critical": [math.log1p(x.var_jobs**0.5 / 3) for x in results],
        "pool": [float(1 < each.servers < (graph.population or 0)) for each in graph.stations],
    }


def blocking_signs(
    graph: Graph, results: Sequence[StationResult], evidence: Sequence[Evidence], inlets: Inlets
) -> Signs:
    """Blocking ties a station to the whole line, and the more so the longer that is."""
    count, scvs = len(results), [station.service.scv for station in graph.stations]
    smooth, long_tail = list(map(_smoothness, scvs)), list(map(_roughness, scvs))
    blocked = sum(x.blocked_share for x in results) / count
    rooms = [min(x.capacity or _AMPLE, _AMPLE + x.servers) - x.servers for x in graph.stations]
    return {
        "any": [1.0] * count,
        "change": [min(each.change, 1.0) for each in evidence],
        "unrefined": [each.unrefined for each in evidence],
        "rough": [
            fed * rough for fed, _, _, rough, _ in _traffic(graph, inlets, smooth, long_tail)
        ],
        "smooth": [(sum(smooth) / count) ** 2] * count,
        "buffer": [math.log1p(room) if room > 0 else 0.0 for room in rooms],
        "blocked": [x.blocked_share**0.5 for x in results],
        "length": [blocked * math.log(count) ** 2] * count,
    }
