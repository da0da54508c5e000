"""What the methods for closed networks share."""

import numpy as np

from qcore._checks import Array
from qcore._kernels import dense
from qcore.analysis.flows import solve_component
from qcore.errors import UnsupportedError
from qcore.network.graph import Graph
from qcore.network.results import StationDetail, StationResult
from qcore.network.station import Station
from qcore.queues.measures import station_measures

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
    return np.maximum(visits / visits.max(), 1e-300)


def station_result(
    station: Station, throughput: float, mean: float, variance: float, detail: StationDetail
) -> StationResult:
    """The measures of a station that refuses nothing."""
    service = station.service.mean
    busy = throughput * service
    waiting = mean - busy if mean > busy * (1 + 1e-12) else 0.0
    values = station_measures(
        throughput, service, station.servers, 0.0, throughput, busy, waiting, variance, jobs=mean
    )
    return StationResult(*values, detail)
