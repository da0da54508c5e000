"""Open networks of product form, exactly (Jackson 1957)."""

import math

import numpy as np

from qcore._checks import Array
from qcore.analysis.decomposition.base import Decomposition, Visit
from qcore.analysis.decomposition.driver import decompose
from qcore.analysis.product_form.conditions import breach
from qcore.analysis.product_form.erlang_formulas import jobs_moments
from qcore.network.features import STAGED
from qcore.network.graph import Graph
from qcore.network.results import Result, StationResult
from qcore.queues.detail import LazyDetail
from qcore.queues.measures import station_measures


class Jackson(Decomposition[float]):
    """A stream is its rate, since every station behaves as if its arrivals were Poisson."""

    name = "jackson"

    def source(self, station: int) -> float:
        arrivals = self.graph.stations[station].arrivals
        assert arrivals is not None
        return arrivals.rate

    def poisson(self, rate: float) -> float:
        return rate

    def rate(self, stream: float) -> float:
        return stream

    def merge(self, station: int, streams: list[float]) -> float:
        return sum(streams)

    def split(self, stream: float, probability: float) -> float:
        return stream * probability

    def coordinates(self, stream: float) -> Array:
        return np.empty(0)

    def restore(self, rate: float, coordinates: Array, like: float) -> float:
        return float(rate)

    def serve(self, station: int, stream: float) -> Visit[float]:
        service, servers = (
            self.graph.stations[station].service,
            self.graph.stations[station].servers,
        )
        work = stream * service.mean
        waiting, variance = jobs_moments(servers, work)
        values = station_measures(
            stream, service.mean, servers, 0.0, stream, work, waiting, variance
        )
        result = StationResult(*values, LazyDetail(stream, service, None, servers))
        return Visit(result, stream)


def refusal(graph: Graph) -> str | None:
    if not STAGED.isdisjoint(graph.features):
        return breach(graph)
    for station in graph.stations:
        if station.arrivals is not None and not station.arrivals.is_exponential:
            return f"the arrivals of station {station.name!r} are not Poisson"
        # With a server for every job, only the mean of the service time matters.
        insensitive = station.servers == math.inf and station.service.is_renewal
        if not insensitive and not station.service.is_exponential:
            return f"the service of station {station.name!r} is not exponential"
    return None


def solve(graph: Graph) -> Result:
    if not STAGED.isdisjoint(graph.features):
        from qcore.analysis.product_form import staged

        return staged.solve(graph, "jackson")
    return decompose(Jackson(graph))
