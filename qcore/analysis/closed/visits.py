"""What the methods for closed networks share."""

import numpy as np

from qcore._checks import Array
from qcore._kernels import dense
from qcore.analysis.flows import solve_component
from qcore.errors import UnsupportedError
from qcore.network.graph import Graph
from qcore.network.results import StationDetail, StationResult
from qcore.network.station import Station

_LARGEST_DENSE = 300


def visit_ratios(graph: Graph) -> Array:
    """Each station's throughput, relative to the largest."""
    count = len(graph.stations)
    if count <= _LARGEST_DENSE:
        routing = np.zeros((count, count))
        for row, links in zip(routing, graph.routes, strict=True):
            for j, share in links:
                row[j] = share
        visits = dense.stationary(routing)
    else:
        senders: list[list[tuple[int, float]]] = [[] for _ in range(count)]
        for i, links in enumerate(graph.routes):
            for j, share in links:
                senders[j].append((i, share))
        values = [1.0] + [0.0] * (count - 1)
        solve_component(range(1, count), senders.__getitem__, values)
        visits = np.array(values)
    if visits is None or not np.isfinite(visits).all():
        raise UnsupportedError("the stations' visit ratios differ by more than a float can hold")
    return np.maximum(visits / visits.max(), 1e-200)


def station_result(
    station: Station, throughput: float, mean: float, variance: float, detail: StationDetail
) -> StationResult:
    """The measures of a station that refuses nothing."""
    service = station.service.mean
    response = max(mean / throughput, service)
    wait = response - service if response > service * (1 + 1e-12) else 0.0
    utilization = min(throughput * service / station.servers, 1.0)
    return StationResult(
        throughput, throughput, 0.0, utilization, mean, variance, wait, response, detail
    )
