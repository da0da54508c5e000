"""The check that every analytic result passes: nothing in it may be impossible."""

import math
from collections.abc import Iterable

from qcore._kernels.balances import ROUNDING, TINY, imbalance, impossible
from qcore.errors import ConvergenceError
from qcore.network.features import STAGED
from qcore.network.graph import Graph
from qcore.network.result_table import ResultTable, table_of
from qcore.network.results import Result, StationResult
from qcore.processes import Gamma, Lognormal, PhaseType

# How far an approximation's flows and population may be out, besides its residual.
_IMBALANCE = 0.01
Fault = tuple[int, str] | None


def check_soundness(graph: Graph, answer: Result) -> None:
    """Raise ``ConvergenceError`` if no network like this one could have these results."""
    table, method = table_of(answer.stations), answer.method
    slack = _IMBALANCE + 10 * answer.residual
    fault = _first_impossible(graph, table, slack)
    if STAGED.isdisjoint(graph.features):
        fault = fault or _imbalance(graph, table, slack)
    elif graph.classes:
        fault = fault or _classes_amiss(table, slack)
    if fault:
        name = graph.names[fault[0]]
        raise ConvergenceError(f"{method} broke down at station {name!r}: {fault[1]}")
    if graph.population is not None:
        jobs = table.column("mean_jobs").sum()
        if abs(jobs - graph.population) > slack * graph.population:
            raise ConvergenceError(
                f"{method} broke down: it finds {jobs:.6g} jobs in a population of "
                f"{graph.population}"
            )


def _first_impossible(graph: Graph, table: ResultTable, slack: float) -> Fault:
    most = graph.population or math.inf
    out_of_range, leaky, lossless = impossible(graph.arrays, table.values, most, slack)
    if not (graph.population or graph.slotted) and STAGED.isdisjoint(graph.features):
        for i in lossless:
            if _must_lose(graph, table, i):
                return i, "its loss is exactly 0, although it can fill"
    if out_of_range >= 0:
        return out_of_range, f"a measure is out of its range in {table[out_of_range]}"
    if leaky >= 0:
        offered, served, loss = table.values[leaky, :3]
        return leaky, f"of a rate of {offered:.6g} it loses {loss:.6g}, but serves {served:.6g}"
    return None


def _classes_amiss(stations: Iterable[StationResult], slack: float) -> Fault:
    for i, total in enumerate(stations):
        jobs = served = 0.0
        for name, x in total.classes.items():
            if not (
                0 <= x.loss_probability <= ROUNDING
                and 0 <= x.mean_wait <= x.mean_response * ROUNDING < math.inf
                and min(x.mean_jobs, x.throughput, x.var_jobs) >= 0
            ):
                return i, f"a measure of class {name!r} is out of its range in {x}"
            jobs, served = jobs + x.mean_jobs, served + x.throughput
        for key, parts in (("mean_jobs", jobs), ("throughput", served)):
            if not abs(parts - (whole := getattr(total, key))) <= slack * whole + TINY:
                return i, f"its {key} is {whole:.6g}, but that of its classes sums to {parts:.6g}"
    return None


def _imbalance(graph: Graph, table: ResultTable, slack: float) -> Fault:
    i, rate = imbalance(graph.arrays, table.values, slack)
    if i < 0:
        return None
    return i, f"a rate of {rate:.6g} is sent to it, but {table[i].arrival_rate:.6g} comes"


def _must_lose(graph: Graph, table: ResultTable, i: int) -> bool:
    """Whether the station's loss is certain to lie far above the smallest float."""
    arrays = graph.arrays
    if arrays.special[i] and (graph.stations[i].when_full != "drop" or graph.stations[i].saturated):
        return False
    capacity, mean, rate = arrays.capacity[i], arrays.service_mean[i], arrays.arrival_rate[i]
    if capacity > 10_000:
        return False
    # That many jobs may come within half a mean service, which a good share of services last.
    coming = rate * mean / 2
    crowded = coming > 0 and capacity * math.log(min(coming / capacity, 1 / math.e)) > -400
    if crowded and arrays.shapes[arrays.arrival_shape[i]].is_exponential:
        return arrays.shapes[arrays.service_shape[i]].is_renewal
    # However regular the arrivals are, every server may take as long as that many of them need,
    # if its tail is about exponential or longer.
    starts, senders, shares = arrays.routes_in
    for k in range(starts[i], starts[i + 1]):
        if arrays.component_of[senders[k]] != arrays.component_of[i]:
            rate += shares[k] * table.column("throughput")[senders[k]]
    if min(arrays.servers[i], capacity) * capacity >= 150 * rate * mean:
        return False
    service = arrays.shapes[arrays.service_shape[i]]
    return isinstance(service, PhaseType | Gamma | Lognormal) and service.scv >= 0.5
