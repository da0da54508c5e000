"""Which outlets feed which stations, and the order in which to visit the stations of a loop.

Station i has two outlets: 2i carries its departures, 2i + 1 the jobs that it refuses.
"""

import heapq
import math
from collections.abc import Mapping, Sequence

from qcore.analysis.flows import service_capacity, solve_component
from qcore.network.graph import Graph

_ESTIMATE_SWEEPS = 40


class Wiring:
    """``inlets[i]`` lists (outlet, share). ``repeats[i]`` is the share of an absorbed self-loop."""

    def __init__(self, graph: Graph, *, absorb_self_loops: bool) -> None:
        self.graph = graph
        self.inlets: list[list[tuple[int, float]]] = [[] for _ in graph.stations]
        self.repeats = [0.0] * len(graph.stations)
        for component in graph.components:
            for i in component:
                for outlet, links in ((2 * i, graph.routes[i]), (2 * i + 1, graph.overflow[i])):
                    own = self_share(links, i) if absorb_self_loops and links else 0.0
                    if own and outlet == 2 * i:
                        self.repeats[i] = own
                    for j, share in links:
                        if j != i or not own:
                            self.inlets[j].append((outlet, share / (1 - own)))

    def is_loop(self, component: Sequence[int]) -> bool:
        first = component[0]
        return len(component) > 1 or first in [outlet >> 1 for outlet, _ in self.inlets[first]]

    def capacity(self, station: int) -> float:
        """The most jobs that the station can take in from elsewhere, in a unit of time."""
        return service_capacity(self.graph.stations[station]) * (1 - self.repeats[station])

    def estimate_rates(self, entering: Mapping[int, float]) -> dict[int, float]:
        """The rates of a loop's outlets, from the rates that enter its stations from outside.

        They are exact if no station of the loop is finite; otherwise losses are those of M/M/1/K.
        """
        inner = {
            i: [(outlet, share) for outlet, share in self.inlets[i] if outlet >> 1 in entering]
            for i in entering
        }
        rates = {outlet: 0.0 for i in entering for outlet in (2 * i, 2 * i + 1)}
        limits = {i: self.graph.stations[i].capacity for i in entering}
        if not any(limits.values()):
            local = {i: k for k, i in enumerate(entering)}
            terms = [[(local[outlet >> 1], share) for outlet, share in inner[i]] for i in entering]
            flows = list(entering.values())
            solve_component(range(len(flows)), terms.__getitem__, flows)
            rates.update({2 * i: flow for i, flow in zip(entering, flows, strict=True)})
            return rates
        order = self._by_distance(entering)
        capacities = {i: self.capacity(i) for i in entering}
        for _ in range(_ESTIMATE_SWEEPS):
            settled = True
            for i in order:
                offered = entering[i] + sum([share * rates[outlet] for outlet, share in inner[i]])
                loss = _markovian_loss(offered / capacities[i], limits[i])
                settled &= offered <= 1.003 * (rates[2 * i] + rates[2 * i + 1])
                rates[2 * i], rates[2 * i + 1] = offered * (1 - loss), offered * loss
            if settled:
                break
        return rates

    def _by_distance(self, entering: Mapping[int, float]) -> list[int]:
        order = [i for i, rate in entering.items() if rate > 0]
        seen = set(order)
        for i in order:  # grows as it is read
            for j in self.graph.successors[i]:
                if j in entering and j not in seen:
                    seen.add(j)
                    order.append(j)
        return order

    def waves(self, entering: Mapping[int, float], rates: Mapping[int, float]) -> list[list[int]]:
        """A loop's stations in groups that can each be solved at once, in the order of the flow.

        Greedily, the next station is the one with the largest share of its traffic accounted for.
        """
        known = dict(entering)
        total = dict(entering)
        feeds: dict[int, list[tuple[int, float]]] = {i: [] for i in entering}
        for j in entering:
            for outlet, share in self.inlets[j]:
                if outlet in rates:
                    total[j] += share * rates[outlet]
                    feeds[outlet >> 1].append((j, share * rates[outlet]))

        def priority(i: int) -> tuple[float, int]:
            return -round(known[i] / total[i], 9) if total[i] else 0.0, i

        heap = sorted(map(priority, entering))
        depth = dict.fromkeys(entering, 0)
        waves: list[list[int]] = []
        while heap:
            i = heapq.heappop(heap)[1]
            if i not in depth:
                continue
            level = depth.pop(i)
            if level == len(waves):
                waves.append([])
            waves[level].append(i)
            for j, flow in feeds[i]:
                if j in depth:
                    known[j] += flow
                    depth[j] = max(depth[j], level + 1)
                    heapq.heappush(heap, priority(j))
        return waves


def self_share(links: Sequence[tuple[int, float]], station: int) -> float:
    for target, share in links:
        if target == station:
            return share
    return 0.0


def _markovian_loss(load: float, capacity: int | None) -> float:
    if capacity is None or load <= 0:
        return 0.0
    if abs(load - 1) < 1e-9:
        return 1 / (capacity + 1)
    if load > 1:
        return (1 - 1 / load) / -math.expm1(-(capacity + 1) * math.log(load))
    return (1 - load) * load**capacity / (1 - load ** (capacity + 1))
