"""Whitt's Queueing Network Analyzer (1983): two moments a stream, and a formula a station."""

import math
from collections.abc import Callable

from qcore.analysis.decomposition.base import Visit
from qcore.analysis.decomposition.driver import decompose
from qcore.analysis.moments.multipliers import with_multipliers
from qcore.analysis.moments.streams import Moments, TwoMomentMethod, correlation_note, finite_scv
from qcore.analysis.product_form.erlang_formulas import jobs_moments
from qcore.network.graph import Graph
from qcore.network.results import Result, StationResult
from qcore.queues.measures import station_measures


def _one_server(load: float, ca: float, cs: float) -> tuple[float, float]:
    """The mean number of jobs that wait, and the variance of the number in the station.

    ``ca`` and ``cs`` are the SCVs of arrivals and service. The mean is exact for M/G/1, and so
    is the variance if the service has the third moment of an Erlang or a balanced H2 law.
    """
    waiting = load**2 * (ca + cs) / (2 * (1 - load))
    if ca < 1 and waiting:
        waiting *= math.exp(-2 * (1 - load) * (1 - ca) ** 2 / (3 * load * (ca + cs)))
    # Krämer and Langenbach-Belz's probability of waiting.
    crowding = load**2 * (4 * ca + cs)
    if ca <= 1:
        slope = (1 + ca + load * cs) / (1 + load * (cs - 1) + crowding)
    else:
        slope = 4 * load / (ca + crowding)
    delayed = min(load + (ca - 1) * load * (1 - load) * slope, 1.0)
    third = (3 * cs if cs >= 1 else 2 * cs + 1) * (cs + 1)
    delay_scv = 2 * load - 1 + 4 * (1 - load) * third / (3 * (cs + 1) ** 2)
    spread = waiting**2 * (delay_scv + 1 - delayed) / delayed if delayed > 0 else 0.0
    # The variance that Poisson arrivals would give, corrected by how often jobs really wait.
    variance = waiting + load + load**2 * cs + spread
    return waiting, variance * (1 - load + max(delayed, 0.0)) / (1 + load - delayed)


class QNA(TwoMomentMethod):
    name = "qna"

    def __init__(self, graph: Graph) -> None:
        super().__init__(graph)
        self.notes = [
            correlation_note(station.arrivals, "arrivals")
            + correlation_note(station.service, "service")
            for station in graph.stations
        ]

    def serve(self, station: int, stream: Moments) -> Visit[Moments]:
        service, servers = (
            self.graph.stations[station].service,
            self.graph.stations[station].servers,
        )
        (rate, ca), cs = stream, finite_scv(service, "service")
        work = rate * service.mean
        load = work / servers
        if servers == 1:
            waiting, variance = _one_server(load, ca, cs)
        else:
            markovian, variance = jobs_moments(servers, work)
            waiting = markovian * (ca + cs) / 2
            variance *= ((work + waiting) / (work + markovian)) ** 2
        # Sadre (2006), eq. 5.2.
        leaving = 1 + (1 - load**2) * (ca - 1) + load**2 * (max(cs, 0.2) - 1) / math.sqrt(servers)
        values = station_measures(rate, service.mean, servers, 0.0, rate, work, waiting, variance)
        return Visit(StationResult(*values), (rate, leaving), warnings=self.notes[station])


def solve(graph: Graph, *, tol: float = 1e-9, max_iter: int = 200) -> Result:
    def run(plain: Graph, method: Callable[..., QNA]) -> Result:
        return decompose(method(plain), tol=tol, max_iter=max_iter)

    return with_multipliers(graph, QNA, run)
