"""One result from an analysis of the whole and better figures for some of its stations.

Better figures change what a station passes on. The flows are balanced again to first order: each
station's throughput follows its arrivals with the elasticity of an M/M/1/K queue, which is 1
without loss and 0 under overload.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from qcore.analysis.flows import solve_component
from qcore.analysis.measures.totals import network_result
from qcore.network import Result
from qcore.network.graph import Graph
from qcore.network.results import SHARES, KnownErrors, Measures, NetworkResult, StationResult
from qcore.network.station import Station
from qcore.simulation.estimates import floors

# The share of a first-order change in a wait that is counted as its error.
_EXTRAPOLATION_ERROR = 0.5


class Figures(NamedTuple):
    """A station's result, the ends of its intervals, and a further relative error."""

    value: StationResult
    low: StationResult
    high: StationResult
    error: float = 0.0


def figures_of(result: Result, name: str, error: float = 0.0) -> Figures:
    assert result.low is not None
    assert result.high is not None
    ends = result.low.stations[name], result.high.stations[name]
    return Figures(result.stations[name], *ends, error)


def _turned_away(result: StationResult) -> float:
    """The share of any further arrivals that the station would refuse."""
    idle = max(1 - result.utilization - result.blocked_share - result.down_share, 0.0)
    loss = result.loss_probability
    return loss * (1 + idle) / (idle + loss) if loss else 0.0


def _arrival_changes(graph: Graph, results: Sequence[StationResult]) -> list[float]:
    """What each station's arrival rate must gain for the flows to balance."""
    changes, terms = [0.0] * len(results), [list[tuple[int, float]]() for _ in results]
    for i in (i for component in graph.components for i in component):
        station, result = graph.stations[i], results[i]
        if not station.saturated:
            changes[i] += (station.arrivals.rate if station.arrivals else 0.0) - result.arrival_rate
        away, refused = _turned_away(result), result.arrival_rate * result.loss_probability
        for links, flow, slope in (
            (graph.routes[i], result.arrival_rate - refused, 1 - away),
            (graph.overflow[i], refused, away),
        ):
            for j, p in links:
                changes[j] += p * flow
                terms[j].append((i, p * slope))
    for component in graph.components:
        solve_component(component, terms.__getitem__, changes)
    return changes


def _rebalanced(
    station: Station, old: StationResult, change: float, *, keep_times: bool
) -> StationResult:
    if not old.throughput:
        return old
    offered = max(old.arrival_rate + change, 0.0)
    refused = old.arrival_rate * old.loss_probability + _turned_away(old) * change
    refused = min(max(refused, 0.0), offered)
    served = offered - refused
    factor, wait = served / old.throughput, old.mean_wait
    if wait and not keep_times:
        # In a birth-and-death chain, d E[N] / d log(arrival rate) is Var[N]; M/G/1 bounds it.
        waiting = wait * old.throughput
        elasticity = min(old.var_jobs / waiting, 1 / max(1 - old.utilization, 1e-3))
        wait *= min(offered / old.arrival_rate, 2.0) ** min(elasticity, 100)
        if station.capacity and served:
            wait = min(wait, max((station.capacity - station.servers) / served, old.mean_wait))
    response = old.mean_response + wait - old.mean_wait
    return dataclasses.replace(
        old,
        arrival_rate=offered,
        throughput=served,
        loss_probability=refused / offered if offered else 0.0,
        utilization=min(old.utilization * factor, 1.0),
        mean_jobs=served * response,
        mean_wait=wait,
        mean_response=response,
    )


def _end(new: Any, old: Any, end: Any, sign: int, errors: Mapping[str, float]) -> Any:
    """An end of the old intervals, moved with the values and widened by absolute ``errors``."""
    ends = {}
    for key, value in new.to_dict().items():
        before = getattr(old, key)
        width = abs(getattr(end, key) - before) * (value / before if before else 1)
        moved = max(value + sign * math.hypot(width, errors.get(key, 0.0)), 0.0)
        ends[key] = min(moved, 1.0) if key in SHARES else moved
    return dataclasses.replace(end, **ends)


def _moved(old: Figures, new: StationResult, *, extrapolated: bool) -> Figures:
    least = floors(new.mean_response)
    errors = {key: old.error * max(x, least.get(key, 0.0)) for key, x in new.to_dict().items()}
    # The floor is a licence for the precision, and no reason to widen a small loss.
    if 0 < new.loss_probability < least["loss_probability"]:
        moved = old.error * new.loss_probability * (1 - math.log(new.loss_probability))
        errors["loss_probability"] = min(errors["loss_probability"], moved)
    elif not new.loss_probability:
        errors["loss_probability"] = 0.0
    if extrapolated:
        shift = _EXTRAPOLATION_ERROR * abs(new.mean_wait - old.value.mean_wait)
        errors.update(mean_wait=shift, mean_response=shift, mean_jobs=shift * new.throughput)
    ends = (_end(new, old.value, end, sign, errors) for end, sign in ((old.low, -1), (old.high, 1)))
    return Figures(new, *ends)


def _summed_widths(graph: Graph, stations: Sequence[Figures], side: int) -> dict[str, float]:
    """What the stations' intervals add up to in each total."""
    jobs = lost = 0.0
    for figures, dropped in zip(stations, graph.dropped, strict=True):
        value, end = figures.value, figures.low if side < 0 else figures.high
        jobs += abs(end.mean_jobs - value.mean_jobs)
        lost += abs(end.loss_probability - value.loss_probability) * value.arrival_rate * dropped
    return {"mean_jobs": jobs, "loss_probability": lost, "throughput": lost}


def _network_end(
    graph: Graph, analysis: Result, total: NetworkResult, stations: Sequence[Figures], side: int
) -> NetworkResult:
    """The analysis's interval for each total, scaled as the stations' intervals have been.

    The end-to-end mean keeps the part of its error that is not that of the mean number of jobs.
    """
    before = [figures_of(analysis, name) for name in graph.names]
    old_sums, new_sums = (_summed_widths(graph, each, side) for each in (before, stations))
    bound = analysis.low if side < 0 else analysis.high
    assert bound is not None
    old = analysis.network.to_dict()
    was = {key: abs(getattr(bound.network, key) - x) for key, x in old.items()}
    entering = total.throughput / (1 - total.loss_probability) if total.throughput else 1.0
    plain = new_sums | {"loss_probability": new_sums["loss_probability"] / entering}
    widths = {
        key: min(was[key] * new_sums[key] / x, was[key] + plain[key])
        if x
        else was[key] + plain[key]
        for key, x in old_sums.items()
    }
    jobs, response = old["mean_jobs"] or 1, old["mean_response"] or 1
    own = max(was["mean_response"] / response - was["mean_jobs"] / jobs, 0.0)
    widths["mean_response"] = math.hypot(own, widths["mean_jobs"] / jobs) * total.mean_response
    ends = {key: max(x + side * widths[key], 0.0) for key, x in total.to_dict().items()}
    ends["loss_probability"] = min(ends["loss_probability"], 1.0)
    return NetworkResult(**ends)  # type: ignore[arg-type]


def assemble(graph: Graph, analysis: Result, better: Mapping[str, Figures]) -> Result:
    """The result has the method of the analysis, and no warnings."""
    given = [better.get(name) or figures_of(analysis, name) for name in graph.names]
    changes = _arrival_changes(graph, [each.value for each in given])
    stations = []
    for station, old, change in zip(graph.stations, given, changes, strict=True):
        known = station.name in better
        new = _rebalanced(station, old.value, change, keep_times=known)
        stations.append(_moved(old, new, extrapolated=not known))
    # End-to-end quantiles need transforms, which only the analysis has; it stretches them.
    stretched = [
        dataclasses.replace(each.value, detail=solved.detail)
        for each, solved in zip(stations, analysis.stations.values(), strict=True)
    ]
    totals = network_result(graph, stretched, method="precision")

    def by_name(field: str) -> dict[str, StationResult]:
        shown = graph.optional_measures
        return {
            name: dataclasses.replace(getattr(each, field), optional_measures=shown)
            for name, each in zip(graph.names, stations, strict=True)
        }

    low, high = (
        Measures(by_name(field), _network_end(graph, analysis, totals.network, stations, side))
        for field, side in (("low", -1), ("high", 1))
    )
    return Result(
        by_name("value"),
        totals.network,
        method=analysis.method,
        iterations=analysis.iterations,
        residual=analysis.residual,
        own_loads=totals.own_loads,
        error_model=KnownErrors((low, high)),
    )


def with_totals(result: Result, run: Result, keys: Sequence[str]) -> Result:
    """The result with these totals, and the end-to-end quantiles, from a simulation."""

    def totals(own: Any, simulated: Any) -> NetworkResult:
        taken = {key: getattr(simulated.network, key) for key in (*keys, "detail")}
        return dataclasses.replace(own.network, **taken)

    ends: Any = ((result.low, run.low), (result.high, run.high))
    low, high = (Measures(own.stations, totals(own, simulated)) for own, simulated in ends)
    return dataclasses.replace(
        result, network=totals(result, run), error_model=KnownErrors((low, high))
    )
