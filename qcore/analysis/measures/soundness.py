"""The check that every analytic result passes: nothing in it may be impossible."""

import math
from collections.abc import Sequence

from qcore.errors import ConvergenceError
from qcore.network.features import STAGED
from qcore.network.graph import Graph
from qcore.network.results import Result, StationResult
from qcore.processes import Gamma, Lognormal, PhaseType

_ROUNDING = 1 + 1e-9
# How far an approximation's flows and population may be out, besides its residual.
_IMBALANCE = 0.01
# Flows this far below the network's largest are beneath the notice of an iterative solver.
_FAINT = 1e-8
# What is left of a rate below this may underflow.
_TINY = 1e-200


def check_soundness(graph: Graph, answer: Result) -> None:
    """Raise ``ConvergenceError`` if no network like this one could have these results."""
    stations, method = list(answer.stations.values()), answer.method
    slack = _IMBALANCE + 10 * answer.residual
    faults = [_first_impossible(graph, stations, slack)]
    if STAGED.isdisjoint(graph.features):
        faults.append(_imbalance(graph, stations, slack))
    elif graph.classes:
        faults.append(_classes_amiss(stations, slack))
    for i, fault in faults:
        if fault:
            raise ConvergenceError(f"{method} broke down at station {graph.names[i]!r}: {fault}")
    if graph.population is not None:
        jobs = math.fsum(result.mean_jobs for result in stations)
        if abs(jobs - graph.population) > slack * graph.population:
            raise ConvergenceError(
                f"{method} broke down: it finds {jobs:.6g} jobs in a population of "
                f"{graph.population}"
            )


def _first_impossible(
    graph: Graph, stations: Sequence[StationResult], slack: float
) -> tuple[int, str | None]:
    inf, most = math.inf, graph.population or math.inf
    for i, (station, result) in enumerate(zip(graph.stations, stations, strict=True)):
        loss, offered, served = result.loss_probability, result.arrival_rate, result.throughput
        # A NaN fails every comparison.
        if not (
            0 <= loss <= _ROUNDING
            and 0 <= result.utilization <= _ROUNDING
            and 0 <= result.mean_jobs <= (station.capacity or most) * _ROUNDING
            and 0 <= result.abandon_probability <= _ROUNDING
            and result.var_jobs >= 0
            and 0 <= result.mean_wait <= result.mean_response * _ROUNDING
            and 0 <= served <= offered * _ROUNDING
            and (served > 0 or offered < _TINY)
            and offered + result.mean_jobs + result.var_jobs + result.mean_response < inf
        ):
            return i, f"a measure is out of its range in {result}"
        kept = (1 - loss) * (1 - result.abandon_probability)
        if abs(offered * kept - served) > slack * served + 1e-9 * offered:
            return i, f"of a rate of {offered:.6g} it loses {loss:.6g}, but serves {served:.6g}"
        if not loss and station.capacity and offered and _must_lose(graph, stations, i):
            return i, "its loss is exactly 0, although it can fill"
    return 0, None


def _classes_amiss(stations: Sequence[StationResult], slack: float) -> tuple[int, str | None]:
    for i, total in enumerate(stations):
        jobs = served = 0.0
        for name, x in total.classes.items():
            if not (
                0 <= x.loss_probability <= _ROUNDING
                and 0 <= x.mean_wait <= x.mean_response * _ROUNDING < math.inf
                and min(x.mean_jobs, x.throughput, x.var_jobs) >= 0
            ):
                return i, f"a measure of class {name!r} is out of its range in {x}"
            jobs, served = jobs + x.mean_jobs, served + x.throughput
        for key, parts in (("mean_jobs", jobs), ("throughput", served)):
            if not abs(parts - (whole := getattr(total, key))) <= slack * whole + _TINY:
                return i, f"its {key} is {whole:.6g}, but that of its classes sums to {parts:.6g}"
    return 0, None


def _imbalance(
    graph: Graph, stations: Sequence[StationResult], slack: float
) -> tuple[int, str | None]:
    sent = [0.0] * len(stations)
    for i in graph.sources:
        arrivals = graph.stations[i].arrivals
        sent[i] = stations[i].arrival_rate if arrivals is None else arrivals.rate
    for result, routes, overflow in zip(stations, graph.routes, graph.overflow, strict=True):
        for j, share in routes:
            sent[j] += share * result.throughput
        for j, share in overflow:
            sent[j] += share * result.arrival_rate * result.loss_probability
    faint = _FAINT * max(sent)
    for i, (rate, result) in enumerate(zip(sent, stations, strict=True)):
        if abs(rate - result.arrival_rate) > slack * rate + faint:
            return i, f"a rate of {rate:.6g} is sent to it, but {result.arrival_rate:.6g} comes"
    return 0, None


def _must_lose(graph: Graph, stations: Sequence[StationResult], i: int) -> bool:
    """Whether the station's loss is certain to lie far above the smallest float."""
    station = graph.stations[i]
    capacity, service = station.capacity or 0, station.service
    if graph.population or graph.slotted or station.when_full != "drop" or station.saturated:
        return False
    if capacity > 10_000 or not STAGED.isdisjoint(graph.features) or not service.is_renewal:
        return False
    source = station.arrivals
    if source is not None and source.is_exponential:
        # That many jobs may come within half a mean service, which a good share of services last.
        mean = source.rate * service.mean / 2
        if mean > 0 and capacity * math.log(min(mean / capacity, 1 / math.e)) > -400:
            return True
    # The other sign needs a tail that is about exponential or longer, and a pass over the network.
    long_tail = isinstance(service, PhaseType | Gamma | Lognormal) and service.scv >= 0.5
    if not long_tail or len(stations) > 1000:
        return False
    # However regular the arrivals are, every server may take as long as that many of them need.
    loop = next(part for part in graph.components if i in part)
    rate = source.rate if source is not None else 0.0
    for j, result in enumerate(stations):
        for target, share in graph.routes[j] if j not in loop else ():
            rate += share * result.throughput * (target == i)
    return min(station.servers, capacity) * capacity < 150 * rate * service.mean
