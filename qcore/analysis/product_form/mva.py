"""The exact solution of a closed product-form network.

It gives what mean-value analysis gives, and distributions too, but by a convolution that never
subtracts: the textbook recursion loses all its digits at stations with many servers.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from qcore import _checks as check
from qcore._checks import Array
from qcore._kernels.mva import ProductForm
from qcore.analysis.closed.visits import station_result, visit_ratios
from qcore.analysis.measures.occupancy import Occupancy
from qcore.analysis.measures.totals import network_result
from qcore.analysis.product_form.conditions import breach
from qcore.network.features import STAGED
from qcore.network.graph import Graph
from qcore.network.results import Result
from qcore.processes import Exponential, Gamma, Weibull
from qcore.processes.markovian import MatrixProcess


def refusal(graph: Graph) -> str | None:
    if not STAGED.isdisjoint(graph.features):
        return breach(graph)
    for station in graph.stations:
        law = station.service
        if law.is_exponential:
            continue
        if isinstance(law, MatrixProcess) and not law.is_renewal:
            return f"station {station.name!r} has correlated service times"
        if station.servers < (graph.population or 0):
            return f"jobs queue at station {station.name!r}, and its service is not exponential"
    return None


@dataclass
class _Detail(Occupancy):
    network: tuple[Array, Any, int]
    number: int

    @cached_property
    def jobs_distribution(self) -> Array:
        return check.frozen(ProductForm(*self.network).distribution(self.number))


def _moments(demands: Array, servers: Any, population: int) -> tuple[float, Array, Array]:
    # The delays act as one, whose jobs are then shared out binomially.
    delays = np.flatnonzero(servers == population)
    queues = np.flatnonzero(servers < population)
    queues = queues[np.lexsort((demands[queues], servers[queues]))]
    pooled = [demands[delays].sum()] if len(delays) else []
    counts = np.array([*servers[queues], *[population] * len(pooled)], np.intp)
    kernel = ProductForm(np.append(demands[queues], pooled), counts, population)
    throughput, means, variances = kernel.solve(max(int((counts == 1).sum()) - 1, 0))
    mean, variance = np.empty((2, len(demands)))
    mean[queues], variance[queues] = means[: len(queues)], variances[: len(queues)]
    if pooled:
        share = demands[delays] / pooled[0]
        mean[delays] = throughput * demands[delays]
        variance[delays] = share * (1 - share) * means[-1] + share**2 * variances[-1]
    return throughput, mean, variance


def solve(graph: Graph) -> Result:
    if not STAGED.isdisjoint(graph.features):
        from qcore.analysis.product_form import staged

        return staged.solve(graph, "mva")
    population = graph.population or 0
    visits = visit_ratios(graph)
    servers = np.array([min(station.servers, population) for station in graph.stations], np.intp)
    demands = visits * [station.service.mean for station in graph.stations]
    unit = float(demands.max())
    network = np.maximum(demands / unit, 1e-280), servers, population
    throughput, means, variances = _moments(*network)
    columns = (visits * throughput / unit, means, variances, servers)
    results = []
    for i, (flow, mean, variance, c) in enumerate(zip(*(x.tolist() for x in columns), strict=True)):
        law = graph.stations[i].service
        if isinstance(law, Gamma | Weibull) and law.scv == 1:
            law = Exponential(mean=law.mean)
        detail = _Detail(law, c, flow, mean, network, i)
        results.append(station_result(graph.stations[i], flow, mean, variance, detail))
    return network_result(graph, results, method="mva")
