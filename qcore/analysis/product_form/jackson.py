"""Open networks of product form, exactly (Jackson 1957)."""

import math
from dataclasses import dataclass

import numpy as np

from qcore._checks import Array
from qcore.analysis.flows import solve_flows
from qcore.analysis.laws import exponential, renewal
from qcore.analysis.measures.totals import network_result
from qcore.analysis.product_form.conditions import breach
from qcore.analysis.product_form.erlang_formulas import delay_probability, moments_given_delay
from qcore.network.features import STAGED
from qcore.network.graph import Graph
from qcore.network.result_table import COLUMNS, ResultTable
from qcore.network.results import UNVISITED, Result
from qcore.queues.detail import LazyDetail
from qcore.queues.stability import FULL_LOAD, overload_error


def refusal(graph: Graph) -> str | None:
    if not STAGED.isdisjoint(graph.features):
        return breach(graph)
    arrays = graph.arrays
    memoryless = exponential(arrays.shapes) > 0
    bursty = (arrays.arrival_shape >= 0) & ~memoryless[arrays.arrival_shape]
    # With a server for every job, only the mean of the service time matters.
    insensitive = (arrays.servers == math.inf) & (renewal(arrays.shapes)[arrays.service_shape] > 0)
    unfit = bursty | ~(insensitive | memoryless[arrays.service_shape])
    if not unfit[i := int(unfit.argmax())]:
        return None
    if bursty[i]:
        return f"the arrivals of station {graph.names[i]!r} are not Poisson"
    return f"the service of station {graph.names[i]!r} is not exponential"


@dataclass
class _Details:
    graph: Graph
    rates: Array

    def __call__(self, i: int) -> LazyDetail:
        station = self.graph.stations[i]
        return LazyDetail(float(self.rates[i]), station.service, None, station.servers)


def solve(graph: Graph) -> Result:
    """Every station behaves as if its arrivals were Poisson, so only their rates matter."""
    if not STAGED.isdisjoint(graph.features):
        from qcore.analysis.product_form import staged

        return staged.solve(graph, "jackson")
    arrays = graph.arrays
    rates, servers, mean = arrays.arrival_rate.copy(), arrays.servers, arrays.service_mean
    solve_flows(arrays.components, arrays.routes_in, rates)
    work = rates * mean
    load = work / servers
    if (overloaded := load >= FULL_LOAD).any():
        # Further downstream, the loads count jobs that would never get there.
        first = arrays.component_of == arrays.component_of[overloaded].min()
        worst = int((load * first).argmax())
        raise overload_error(graph.names[worst], float(load[worst]))
    delayed = load.copy()
    for i in ((servers > 1) & (load > 0)).nonzero()[0].tolist():
        delayed[i] = delay_probability(float(servers[i]), float(work[i]))
    waiting, variance = moments_given_delay(delayed, work, load)
    wait = waiting / rates
    values = np.zeros((len(rates), len(COLUMNS)))
    values.T[:8] = rates, rates, 0 * rates, load, work + waiting, variance, wait, wait + mean
    unvisited = dict.fromkeys((rates == 0).nonzero()[0].tolist(), UNVISITED)
    table = ResultTable(values, _Details(graph, rates), unvisited)
    return network_result(graph, table, method="jackson")
