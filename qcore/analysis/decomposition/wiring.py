"""Which outlets feed which stations, and the order in which to visit the stations."""

import heapq
import math
from collections.abc import Collection, Iterable, Mapping, Sequence

from qcore._kernels.outlets import DEPARTURES, Outlet, connect, stage_numbers
from qcore.analysis.flows import service_capacity, solve_component
from qcore.network import ordering
from qcore.network.graph import Graph

_ESTIMATE_SWEEPS = 40
# The estimate only starts the iteration, so it may stop once no rate grows by more than this.
_ESTIMATE_GROWTH = 1.003


Group = tuple[int, ...]
Rates = tuple[dict[int, float], dict[int, float]]
"""By an outlet's kind, and then its station."""


class Wiring:
    """The links of a network as the driver follows them. Every list has an entry a station.

    A station's ``inlets`` are the outlets that feed it, each with the share of its jobs that go
    there; ``outer_inlets`` leave out those of its own group. In ``stages`` and ``waves`` a group's
    first member stands for it.
    """

    def __init__(
        self,
        graph: Graph,
        *,
        absorb_self_loops: bool,
        groups: Iterable[Sequence[int]] = (),
        messengers: Collection[int] = (),
    ) -> None:
        self.graph, self.messengers = graph, messengers
        self._passed_on: dict[int, float] = {}
        self.inlets, returning = connect(graph.components, graph.routes, graph.overflow)
        self._self_fed: set[int] = set()
        for outlet in returning:
            if absorb_self_loops:
                self._absorb(outlet)
            else:
                self._self_fed.add(outlet.station)
        self.outer_inlets, self._components = self.inlets, graph.components
        self.group_of: dict[int, Group] = {}
        for group in groups:
            self._add_group(tuple(group))
        if self.group_of or messengers:
            self._tie_together()

    def max_rate(self, station: int) -> float:
        """The most jobs that the station can take in from elsewhere, in a unit of time."""
        return service_capacity(self.graph.stations[station]) * self._passed_on.get(station, 1.0)

    def _absorb(self, outlet: Outlet) -> None:
        """Drop an outlet's link to its own station, and share it out among the others."""
        i, departures = outlet.station, outlet.kind == DEPARTURES
        elsewhere = 1 - self.inlets[i].pop(outlet)
        for j, share in self.graph.routes[i] if departures else self.graph.overflow[i]:
            if j != i:
                self.inlets[j][outlet] = share / elsewhere
        if departures:
            self._passed_on[i] = elsewhere

    def _add_group(self, group: Group) -> None:
        for i in group:
            if i in self.group_of:
                raise ValueError(f"station {self.graph.names[i]!r} is named twice in the groups")
            self.group_of[i] = group

    def _tie_together(self) -> None:
        """Put a group's members into one strong component, and a messenger with its senders."""
        self.outer_inlets = list(self.inlets)
        ties = [list(targets) for targets in self.graph.successors]
        for i, group in self.group_of.items():
            self.outer_inlets[i] = {
                outlet: share
                for outlet, share in self.inlets[i].items()
                if self.group_of.get(outlet.station) is not group
            }
            ties[i].append(group[0])
            ties[group[0]].append(i)
        self._self_fed -= self.group_of.keys()
        for i in self.messengers:
            ties[i] += [outlet.station for outlet in self.outer_inlets[i]]
        self._components = ordering.components(ties, self.graph.sources)

    def members(self, stations: Sequence[int]) -> Sequence[int]:
        """The stations, with each group spelt out."""
        if not self.group_of:
            return stations
        return [member for i in stations for member in self.group_of.get(i, (i,))]

    def stages(self) -> tuple[list[list[int]], dict[int, list[list[int]]]]:
        """By stage, what needs one visit, and the loops. A stage depends on earlier ones only."""
        singles: list[list[int]] = []
        loops: dict[int, list[list[int]]] = {}
        components, group_of, self_fed = self._components, self.group_of, self._self_fed
        stages = stage_numbers(components, self.outer_inlets)
        for component, stage in zip(components, stages, strict=True):
            if stage == len(singles):
                singles.append([])
            first = component[0]
            if first in group_of and len(component) == len(group_of[first]):
                singles[stage].append(group_of[first][0])
            elif len(component) == 1 and first not in self_fed:
                singles[stage].append(first)
            else:
                loops.setdefault(stage, []).append(sorted(component))
        return singles, loops

    def estimate_rates(self, entering: Mapping[int, float]) -> Rates:
        """The rates of a loop's outlets, from the rates that enter its stations from outside.

        They are exact if no station of the loop is finite; otherwise losses are those of M/M/1/K.
        """
        stations, inlets = self.graph.stations, self.inlets
        rates = passed, refused = dict.fromkeys(entering, 0.0), dict.fromkeys(entering, 0.0)
        if not any(stations[i].capacity for i in entering):
            local, loop = {i: k for k, i in enumerate(entering)}, list(entering)

            def terms(k: int) -> list[tuple[int, float]]:
                links = inlets[loop[k]].items()
                return [(local[o.station], share) for o, share in links if o.station in local]

            flows = list(entering.values())
            solve_component(range(len(flows)), terms, flows)
            return dict(zip(entering, flows, strict=True)), refused
        order = self._by_distance(entering)
        max_rates = {i: self.max_rate(i) for i in order}
        for _ in range(_ESTIMATE_SWEEPS):
            settled = True
            for i in order:
                inner = 0.0
                for outlet, share in inlets[i].items():
                    inner += share * rates[outlet.kind].get(outlet.station, 0.0)
                offered = entering[i] + inner
                loss = _markovian_loss(offered / max_rates[i], stations[i].capacity)
                settled = settled and offered <= _ESTIMATE_GROWTH * (passed[i] + refused[i])
                passed[i], refused[i] = offered * (1 - loss), offered * loss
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

    def waves(self, entering: Mapping[int, float], rates: Rates) -> list[list[int]]:
        """A loop's stations in sets that can each be solved at once, in the order of the flow.

        Greedily, the next station is the one with the largest share of its traffic accounted for.
        """
        group_of = self.group_of
        leader = {i: group_of[i][0] if i in group_of else i for i in entering}
        known = dict.fromkeys(leader.values(), 0.0)
        for i, rate in entering.items():
            known[leader[i]] += rate
        total = dict(known)
        feeds: dict[int, list[tuple[int, float]]] = {i: [] for i in known}
        for member, j in leader.items():
            for outlet, share in self.outer_inlets[member].items():
                if outlet.station in leader:
                    flow = share * rates[outlet.kind][outlet.station]
                    total[j] += flow
                    feeds[leader[outlet.station]].append((j, flow))

        def priority(i: int) -> tuple[int, int]:
            # In billionths, so that rounding does not break ties.
            return -round(known[i] / total[i] * 1e9) if total[i] else 0, i

        heap = sorted(map(priority, known))
        depth = dict.fromkeys(known, 0)
        waves: list[list[int]] = []
        while depth:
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
                    if depth[j] <= level:
                        depth[j] = level + 1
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
