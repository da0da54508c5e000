"""Which stations are solved together, and in what measure."""

from collections.abc import Collection, Iterable, Sequence
from functools import cached_property

import numpy as np

from qcore._checks import Array
from qcore._kernels.loops import loop_returns, tight_loops
from qcore.analysis.multiscale.clusters.moves import MOST_DETOURS
from qcore.analysis.multiscale.clusters.routing import Routing
from qcore.analysis.multiscale.clusters.servers import modes_of
from qcore.network.graph import Graph
from qcore.network.links import Links
from qcore.network.ordering import components

MOST_MEMBERS = 48
# A larger loop with overflow in it is solved whole only if it is tight as well.
_MOST_LOOSE_MEMBERS = 12
# A loop is taken apart up to the first share of returning jobs, and solved whole from the second.
_LOOSE, _TIGHT = 0.5, 0.6


class Cluster:
    """``share`` of its results come from its joint chain, and the rest from its stations apart."""

    def __init__(self, graph: Graph, stations: Iterable[int]) -> None:
        self.graph, self.stations = graph, sorted(stations)
        self.place = {i: k for k, i in enumerate(self.stations)}
        self.share = 1.0
        self.gates: dict[int, int] = {}
        """For each member fed from outside, the kernel's station that fits that traffic."""

    def _inner(self, links: Sequence[Links]) -> list[Links]:
        place = self.place
        return [[(place[j], p) for j, p in links[i] if j in place] for i in self.stations]

    @cached_property
    def routing(self) -> Routing:
        finite = [self.graph.stations[i].capacity is not None for i in self.stations]
        return Routing(self._inner(self.graph.routes), self._inner(self.graph.overflow), finite)

    @cached_property
    def returns(self) -> Array:
        """For each member, the share of its jobs that its routes bring back through others."""
        return loop_returns(np.array(self.stations, np.intp), *self.graph.arrays.routes)

    @property
    def retries(self) -> bool:
        """Whether a member's overflow goes to another member, from where it can come back."""
        overflow = self.graph.overflow
        return any(j != i and j in self.place for i in self.stations for j, _ in overflow[i])

    def obstacle(self) -> str | None:
        """Why its joint chain cannot be built, if it cannot."""
        if len(self.stations) > MOST_MEMBERS:
            return f"they are more than {MOST_MEMBERS}"
        for station in map(self.graph.stations.__getitem__, self.stations):
            if station.failures:
                return f"{station.name!r} has failures"
            if modes_of(station.service) is None:
                return f"{station.name!r} has correlated service times"
        if self.routing.detours is None:
            return f"a refused job can pass more than {MOST_DETOURS} different sets of them"
        return None


def apart_note(reason: str) -> str:
    return f"its jobs come back through stations that cannot be solved together with it ({reason})"


def find_clusters(
    graph: Graph, apart: Collection[int] = ()
) -> tuple[list[Cluster], list[Cluster], dict[int, str]]:
    """Those that are whole loops, those inside larger loops, and notes on any that are left out.

    None holds a station that is to stay ``apart``.
    """
    loops: list[Cluster] = []
    groups: list[Cluster] = []
    notes: dict[int, str] = {}

    def admit(cluster: Cluster, to: list[Cluster]) -> bool:
        if any(i in apart for i in cluster.stations):
            return False
        if not (reason := cluster.obstacle()):
            to.append(cluster)
        elif cluster.retries:
            notes.update((i, apart_note(reason)) for i in cluster.stations if graph.overflow[i])
        return not reason

    arrays = graph.arrays
    starts, members = arrays.components
    if len(members) == len(starts) - 1:
        return loops, groups, notes
    candidates = tight_loops(
        arrays.components, arrays.routes, arrays.overflow, MOST_MEMBERS, _LOOSE
    )
    for k, returns, retries in candidates:
        component = members[starts[k] : starts[k + 1]].tolist()
        whole = Cluster(graph, component)
        if len(component) > MOST_MEMBERS:
            whole.share = 0.0
        elif not retries or len(component) > _MOST_LOOSE_MEMBERS:
            x = min(max((returns - _LOOSE) / (_TIGHT - _LOOSE), 0.0), 1.0)
            whole.share = x * x * (3 - 2 * x)
        admitted = whole.share > 0 and admit(whole, loops)
        if retries and not (admitted and len(component) <= _MOST_LOOSE_MEMBERS):
            for part in _retry_circles(graph, whole):
                if len(part) < len(component) or not whole.share:
                    admit(Cluster(graph, part), groups)
    solved = {i for cluster in groups for i in cluster.stations}
    return loops, groups, {i: note for i, note in notes.items() if i not in solved}


def _retry_circles(graph: Graph, loop: Cluster) -> list[list[int]]:
    """The circles made of overflow routes, and of routes from the stations that those lead to."""
    spare = {j for i in loop.stations for j, _ in graph.overflow[i] if j != i}
    links = []
    for i in loop.stations:
        targets = graph.overflow[i] + (graph.routes[i] if i in spare else [])
        links.append([loop.place[j] for j, _ in targets if j in loop.place])
    circles = components(links, range(len(links)))
    return [[loop.stations[k] for k in circle] for circle in circles if len(circle) > 1]
