"""What the ordinary solve says of each station: whether its tail can be refined, and its decay."""

import itertools
import math
from functools import cached_property

import numpy as np

from qcore._checks import Array
from qcore.analysis.tails.laws import Laws, has_exact_servers
from qcore.analysis.tails.loops import Means, Passage, in_order_of_flow, unlooped
from qcore.analysis.tails.thresholds import FEW_STATIONS, small_loss
from qcore.network.graph import Graph
from qcore.network.result_table import ResultTable
from qcore.network.station import Station
from qcore.processes import BMAP

LEAST_DECAY, MOST_DECAY = 1e-4, 2.5
# The share of a station's arrivals that may be Poisson traffic in place of something unknown,
# and how much of that a station passes on.
_MOST_FOREIGN, _INHERITED = 0.2, 0.5
_MOST_SERVERS, _MOST_BATCH_PHASES, _LONGEST_LOOP = 32, 64, 30
_SMOOTH = 0.15
# The bursts of a rarer overflow than this are below the rounding of a reduction.
_FAINT_LOSS = 1e-9


class Survey:
    """``passages`` has the stations that get a chain, upstream first, with no loop among them."""

    def __init__(self, graph: Graph, table: ResultTable) -> None:
        self.graph, self.table, self.laws = graph, table, Laws(graph.stations)
        columns = (table.column(key).tolist() for key in Means._fields)
        self.results = results = list(map(Means, *columns))
        self.is_large, self.small_loss = len(results) > FEW_STATIONS, small_loss(graph)
        self.capacities: list[float] = graph.arrays.capacity.tolist()
        self.servers: list[float] = graph.arrays.servers.tolist()
        self.unusual = set(graph.arrays.unusual)
        self.inlets: list[list[tuple[int, float]]] = [[] for _ in results]
        for i, result in enumerate(results):
            for j, share in graph.routes[i]:
                if j != i:
                    self.inlets[j].append((i, share * result.throughput))
            for j, share in graph.overflow[i]:
                self.inlets[j].append((i, share * result.arrival_rate * result.loss_probability))
        self.decays: list[float] = _decays(graph.arrays.capacity, table).tolist()
        self.passages: dict[int, Passage] = {}
        self.groups: dict[int, list[int]] = {}
        """For each station with a chain, those of its strong component."""
        self.foreign, passed_on = [1.0] * len(results), [1.0] * len(results)
        for component in graph.components:
            inside = set(component)
            if len(component) > _LONGEST_LOOP or not all(
                results[i].throughput
                and inside.isdisjoint(dict(graph.overflow[i]))
                and self._can_have_chain(i)
                for i in component
            ):
                continue
            group = in_order_of_flow(graph, results, component) if len(inside) > 1 else [*inside]
            for i in group:
                passed_on[i] = 0.0
            for i in group:
                unknown = sum(rate * passed_on[j] for j, rate in self.inlets[i])
                self.foreign[i], self.groups[i] = unknown / results[i].arrival_rate, group
                passed_on[i] = _INHERITED * self.foreign[i]
            self.passages |= unlooped(graph, results, group)
        self.place = {i: place for place, i in enumerate(self.groups)}

    @cached_property
    def faint(self) -> list[float]:
        """For each station, the rate of its jobs that came by an overflow too rare for a sweep."""
        graph, rates = self.graph, [0.0] * len(self.results)
        for i in itertools.chain(*graph.components) if any(graph.overflow) else ():
            offered, loss = self.results[i].arrival_rate, self.results[i].loss_probability
            for j, share in graph.routes[i]:
                rates[j] += share * rates[i] * (1 - loss) * (j != i)
            for j, share in graph.overflow[i]:
                rates[j] += share * loss * (offered if loss < _FAINT_LOSS else rates[i])
        return rates

    def _can_have_chain(self, i: int) -> bool:
        stations = self.graph.stations
        if i in self.unusual and not _has_short_batches(stations[i]):
            return False
        return self.servers[i] <= _MOST_SERVERS or has_exact_servers(stations[i])

    def is_small(self, i: int) -> bool:
        return 0 < self.results[i].loss_probability < self.small_loss and bool(self.inlets[i])

    def weight(self, i: int) -> float:
        """How much of the station's loss comes from its refined tail."""
        loss, senders = self.results[i].loss_probability, self.inlets[i]
        if not self.is_small(i):
            return 0.0
        stations = self.graph.stations
        if len(senders) == 1 and all(is_smooth(stations[j]) for j in (i, senders[0][0])):
            return 0.0  # a smooth line's own chain knows the bound on its pace
        x = min(math.log2(self.small_loss / loss), 1.0)
        return x * x * (3 - 2 * x)

    def has_sweep(self, i: int) -> bool:
        return self.foreign[i] <= _MOST_FOREIGN

    def towards(self, i: int, most: int) -> dict[int, Passage] | None:
        """For all with a chain that feed the station, and then itself, unless they are too many."""
        found = [i]
        for j in found:
            senders = dict(self.inlets[j])
            found += [k for k in senders if k in self.place and k not in found]
            if len(found) > most:
                return None
        before = sorted(set(found).difference(self.groups[i]), key=self.place.__getitem__)
        own = [*(j for j in self.groups[i] if j != i), i]
        passages = {j: self.passages[j] for j in before if j in self.passages}
        return passages | unlooped(self.graph, self.results, own)


def is_smooth(station: Station) -> bool:
    return station.service.scv < _SMOOTH and not station.failures


def _has_short_batches(station: Station) -> bool:
    source = station.arrivals
    if source is None or not source.has_batches:
        return True
    return isinstance(source, BMAP) and (len(source.D) - 1) * source.phases <= _MOST_BATCH_PHASES


def _decays(capacity: Array, table: ResultTable) -> Array:
    """That of a geometric tail with a station's loss if that is small, or else its variance."""
    spread, loss = np.sqrt(table.column("var_jobs")) + 1e-9, table.column("loss_probability")
    by_loss = np.maximum(-np.log(np.maximum(loss, 1e-20) * (1 + spread)), 1) / capacity
    by_spread = np.arcsinh(0.5 / spread) * (1 + (loss < 1e-3))
    decays = np.where((capacity < math.inf) & (loss > 1e-20) & (loss < 1e-3), by_loss, by_spread)
    return np.asarray(decays.clip(LEAST_DECAY, MOST_DECAY))
