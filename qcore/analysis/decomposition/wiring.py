"""Which outlets feed which stations, and the order in which to visit the stations."""

import heapq
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Final, NamedTuple

from qcore.analysis.flows import service_capacity, solve_component
from qcore.network import ordering
from qcore.network.graph import Graph

DEPARTURES: Final = 0
REFUSALS: Final = 1
_ESTIMATE_SWEEPS = 40
# The estimate only starts the iteration, so it may stop once no rate grows by more than this.
_ESTIMATE_GROWTH = 1.003


class Outlet(NamedTuple):
    """One of a station's two streams: ``kind`` is ``DEPARTURES`` or ``REFUSALS``."""

    station: int
    kind: int


Inlets = dict[Outlet, float]
"""The outlets that feed a station, each with the share of its jobs that go there."""
Group = tuple[int, ...]
Rates = tuple[dict[int, float], dict[int, float]]
"""By an outlet's kind, and then its station."""


class Wiring:
    """The links of a network as the driver follows them. Every list has an entry a station.

    ``inlets`` hold all links, and ``outer_inlets`` all but those inside a group. ``max_rate`` is
    the most jobs that a station can take in from elsewhere, in a unit of time. In ``stages`` and
    ``waves`` a group's first member stands for it.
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
        self.max_rate = list(map(service_capacity, graph.stations))
        self.inlets: list[Inlets] = [{} for _ in graph.stations]
        self._self_fed: set[int] = set()
        reached = [i for component in graph.components for i in component]
        self._connect(reached, absorb_self_loops)
        self.outer_inlets, self._components = self.inlets, graph.components
        self.group_of: dict[int, Group] = {}
        for group in groups:
            self._add_group(tuple(group))
        if self.group_of or messengers:
            self._tie_together()

    def _connect(self, senders: list[int], absorb_self_loops: bool) -> None:
        inlets, routes, overflow = self.inlets, self.graph.routes, self.graph.overflow
        for i in senders:
            for kind, links in (DEPARTURES, routes[i]), (REFUSALS, overflow[i]):
                if not links:
                    continue
                outlet = tuple.__new__(Outlet, (i, kind))  # in half the time of Outlet(i, kind)
                for j, share in links:
                    inlets[j][outlet] = share
                if outlet not in inlets[i]:
                    continue
                if not absorb_self_loops:
                    self._self_fed.add(i)
                    continue
                elsewhere = 1 - inlets[i].pop(outlet)
                for j, share in links:
                    if j != i:
                        inlets[j][outlet] = share / elsewhere
                if kind == DEPARTURES:
                    self.max_rate[i] *= elsewhere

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
        inlets, group_of, self_fed = self.outer_inlets, self.group_of, self._self_fed
        ready = [0] * len(inlets)  # the first stage that can use a station's streams
        for component in self._components:
            stage = 0
            for i in component:
                for outlet in inlets[i]:
                    if ready[outlet.station] > stage:
                        stage = ready[outlet.station]
            for i in component:
                ready[i] = stage + 1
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
        for _ in range(_ESTIMATE_SWEEPS):
            settled = True
            for i in order:
                inner = 0.0
                for outlet, share in inlets[i].items():
                    inner += share * rates[outlet.kind].get(outlet.station, 0.0)
                offered = entering[i] + inner
                loss = _markovian_loss(offered / self.max_rate[i], stations[i].capacity)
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
