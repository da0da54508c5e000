"""A model whose one class changes nothing is solved as the network without it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from qcore.analysis import multiscale
from qcore.analysis.intervals import with_intervals
from qcore.analysis.tails import with_tails
from qcore.network.features import Feature
from qcore.network.graph import Graph
from qcore.network.results import (
    NO_CLASSES,
    Bounds,
    ByClass,
    Measures,
    NetworkResult,
    Result,
    StationResult,
)
from qcore.network.station import Station
from qcore.processes import Exponential


def without_class(graph: Graph) -> Graph | None:
    """None unless there is one class, with one stage at most at each station, served in order."""
    if len(graph.classes) != 1 or not graph.features.keys().isdisjoint(
        (Feature.LCFS, Feature.SHARING)
    ):
        return None
    stages, stations = graph.stages, []
    if any(len(members) > 1 for members in stages.at_station):
        return None
    for station, members in zip(graph.stations, stages.at_station, strict=True):
        if not members:
            stations.append(Station(station.name, Exponential(1.0), failures=station.failures))
            continue
        (k,) = members
        routes, overflow = (
            {graph.names[stages.station[j]]: share for j, share in links[k]}
            for links in (stages.routes, stages.overflow)
        )
        own: dict[str, Any] = {"service": stages.service[k], "arrivals": stages.arrivals.get(k)}
        own |= {"routes": routes, "overflow": overflow, "discipline": "fcfs", "classes": NO_CLASSES}
        stations.append(replace(station, **own))
    return Graph(tuple(stations), None, "continuous")


def _with_class(name: str, plain: Measures) -> Measures:
    """Refined losses are read here, since a class and its station must agree."""

    def station(x: StationResult) -> StationResult:
        whole = StationResult(**x.to_dict(), detail=x.detail, optional_measures=x.optional_measures)  # type: ignore[arg-type]
        own = {name: replace(whole, down_share=0.0)} if x.arrival_rate else {}
        return replace(whole, classes=ByClass(own))

    network = NetworkResult(**plain.network.to_dict(), detail=plain.network.detail)
    return Measures(
        {key: station(x) for key, x in plain.stations.items()}, network, {name: network}
    )


@dataclass(eq=False)
class _Errors:
    name: str
    plain: Result

    @cached_property
    def bounds(self) -> Bounds | None:
        low, high = self.plain.low, self.plain.high
        return (_with_class(self.name, low), _with_class(self.name, high)) if low and high else None

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.plain.warnings


def solve_plain(name: str, plain: Graph, options: dict[str, Any]) -> Result:
    result = with_tails(plain, with_intervals(plain, multiscale.solve(plain, **options)))
    named = _with_class(name, result)
    return Result(
        named.stations,
        named.network,
        named.classes,
        method=result.method,
        iterations=result.iterations,
        residual=result.residual,
        own_loads=result.own_loads,
        error_model=_Errors(name, result),
    )
