"""What the ordinary solve says of each station: whether its tail can be refined, and its decay."""

import math
from collections.abc import Sequence

from qcore.network.graph import Graph
from qcore.network.results import StationResult
from qcore.network.station import Station

# The refined loss counts in full below the first ordinary loss, and not at all above the second.
SMALL, NOT_SMALL = 1e-4, 3e-4
LEAST_DECAY, MOST_DECAY = 1e-4, 2.5
# The share of a station's arrivals that may be Poisson traffic in place of something unknown,
# and how much of that a station passes on.
_MOST_FOREIGN, _INHERITED = 0.2, 0.5
_FEW_SERVERS, _PLACES_A_SERVER = 4, 5
_SMOOTH = 0.15


class Survey:
    """``order`` has the stations that get a chain, upstream first."""

    def __init__(self, graph: Graph, results: Sequence[StationResult]) -> None:
        self.graph, self.results = graph, results
        self.inlets: list[list[tuple[int, float]]] = [[] for _ in results]
        for i, result in enumerate(results):
            for j, share in graph.routes[i]:
                if j != i:
                    self.inlets[j].append((i, share * result.throughput))
            for j, share in graph.overflow[i]:
                self.inlets[j].append((i, share * result.arrival_rate * result.loss_probability))
        self.decays = list(map(_decay, graph.stations, results))
        self.order: list[int] = []
        self.foreign, passed_on = [1.0] * len(results), [1.0] * len(results)
        for i, *others in graph.components:
            retries = i in dict(graph.overflow[i])
            if others or retries or not results[i].arrival_rate:
                continue
            if _has_chain(graph.stations[i]):
                unknown = sum(rate * passed_on[j] for j, rate in self.inlets[i])
                self.foreign[i] = unknown / results[i].arrival_rate
                passed_on[i] = _INHERITED * self.foreign[i]
                self.order.append(i)
        self.place = {i: place for place, i in enumerate(self.order)}

    def weight(self, i: int) -> float:
        """How much of the station's loss comes from its refined tail."""
        loss, senders = self.results[i].loss_probability, self.inlets[i]
        if not (0 < loss < NOT_SMALL and senders and self.foreign[i] <= _MOST_FOREIGN):
            return 0.0
        stations = self.graph.stations
        own = stations[i]
        if not has_exact_servers(own) and (own.capacity or 0) < _PLACES_A_SERVER * own.servers:
            return 0.0
        if len(senders) == 1 and all(stations[j].service.scv < _SMOOTH for j in (i, senders[0][0])):
            return 0.0  # a smooth line's own chain knows the bound on its pace
        x = min(math.log(NOT_SMALL / loss) / math.log(NOT_SMALL / SMALL), 1.0)
        return x * x * (3 - 2 * x)

    def upstream(self, i: int, most: int) -> list[int] | None:
        """The station and all with a chain that feed it, in order, unless there are too many."""
        found = [i]
        for j in found:
            senders = dict(self.inlets[j])
            found += [k for k in senders if k in self.place and k not in found]
            if len(found) > most:
                return None
        return sorted(found, key=self.place.__getitem__)


def has_exact_servers(station: Station) -> bool:
    return station.servers == 1 or station.service.is_exponential


def _has_chain(station: Station) -> bool:
    if station.failures or (station.arrivals is not None and station.arrivals.has_batches):
        return False
    return has_exact_servers(station) or station.servers <= _FEW_SERVERS


def _decay(station: Station, result: StationResult) -> float:
    """That of a geometric tail with the station's loss if that is small, or else its variance."""
    spread, loss = math.sqrt(result.var_jobs) + 1e-9, result.loss_probability
    if station.capacity and 1e-20 < loss < 1e-3:
        decay = max(-math.log(loss * (1 + spread)), 1) / station.capacity
    else:
        decay = math.asinh(0.5 / spread) * (2 if loss < 1e-3 else 1)
    return min(max(decay, LEAST_DECAY), MOST_DECAY)
