"""Which outlets feed which stations, and which stations are solved in one loop."""

from collections.abc import Collection, Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qcore._checks import Array
from qcore._kernels.outlets import connect
from qcore.analysis.flows import solve_flows
from qcore.network import ordering
from qcore.network.arrays import Groups, Indices, SparseLinks
from qcore.network.graph import Graph

Group = tuple[int, ...]


class Outlet(NamedTuple):
    """One of a station's two streams: ``kind`` is ``DEPARTURES`` or ``REFUSALS``."""

    station: int
    kind: int


class Inlets:
    """For each station, the outlets that feed it, each with the share of its jobs that go there."""

    def __init__(self, links: SparseLinks) -> None:
        self.links = links

    def __getitem__(self, i: int) -> dict[Outlet, float]:
        starts, outlets, shares = self.links
        row = slice(starts[i], starts[i + 1])
        pairs = zip(outlets[row].tolist(), shares[row].tolist(), strict=True)
        return {Outlet(outlet >> 1, outlet & 1): share for outlet, share in pairs}

    @cached_property
    def counts(self) -> Indices:
        return np.diff(self.links.starts)


class Wiring:
    """The links of a network as the driver follows them.

    In arrays, outlet 2 i + kind is station i's. ``links`` has the outlets that feed each station.
    ``absorbed`` is the share of an outlet that returns at once, and is no link. ``max_rates`` are
    the most jobs that each station can take in from elsewhere, in a unit of time.
    """

    knows_rates = False
    """Whether ``loop_rates`` also holds for loops with finite stations."""

    def __init__(
        self,
        graph: Graph,
        *,
        absorb_self_loops: bool,
        groups: Iterable[Sequence[int]] = (),
        messengers: Collection[int] = (),
    ) -> None:
        self.graph, self.messengers, arrays = graph, messengers, graph.arrays
        links, self.absorbed, self.max_rates = connect(arrays, absorb_self_loops)
        self.links = SparseLinks(*links)
        self.inlets, self.components = Inlets(self.links), arrays.components
        for i in arrays.specials:
            if failures := graph.stations[i].failures:
                self.max_rates[i] *= failures.availability
        self.group_of: dict[int, Group] = {}
        self.first_member, self.next_member = np.full((2, len(arrays)), -1, np.intp)
        for group in groups:
            self._add_group(tuple(group))
        if self.group_of or messengers:
            self._tie_together()

    def _add_group(self, group: Group) -> None:
        for i, following in zip(group, (*group[1:], -1), strict=True):
            if i in self.group_of:
                raise ValueError(f"station {self.graph.names[i]!r} is named twice in the groups")
            self.group_of[i], self.first_member[i], self.next_member[i] = group, group[0], following

    def _tie_together(self) -> None:
        """Put a group's members into one strong component, and a messenger with its senders."""
        ties = [list(targets) for targets in self.graph.successors]
        for i, group in self.group_of.items():
            ties[i].append(group[0])
            ties[group[0]].append(i)
        for i in self.messengers:
            ties[i] += self.outer_senders(i)
        parts = ordering.components(ties, self.graph.sources)
        starts = np.cumsum([0, *map(len, parts)], dtype=np.intp)
        self.components = Groups(starts, np.array([i for part in parts for i in part], np.intp))

    def outer_senders(self, i: int) -> list[int]:
        """The stations that feed this one from outside its group."""
        senders = dict.fromkeys(outlet.station for outlet in self.inlets[i])
        return [j for j in senders if j not in self.group_of.get(i, ())]

    def loop_rates(self, members: Indices, entering: Array) -> Array:
        """The rates of a loop's outlets, a row for each member, if none of those is finite.

        ``members`` ascend, and ``entering`` is what reaches them from outside the loop.
        """
        solve_flows(*self._loop(members, np.ones(2 * len(members))), entering)
        return np.column_stack([entering, np.zeros(len(members))])

    def loop_changes(self, members: Indices, pushes: Array, slopes: Array) -> Array:
        """How a loop's arrival rates change when ``pushes`` are added to them.

        The rates of the members' outlets follow their arrival rates by ``slopes``.
        """
        loop, parts = self._loop(members, slopes), np.maximum([pushes, -pushes], 0)
        for part in parts:
            solve_flows(*loop, part)
        changes = parts[0] - parts[1]
        return changes if np.isfinite(changes).all() else np.zeros(len(members))

    def _loop(self, members: Indices, slopes: Array) -> tuple[Groups, SparseLinks]:
        """The flow equations among these stations."""
        links, size = self.links, len(members)
        starts, counts = links.starts[members], self.inlets.counts[members]
        ends = np.cumsum(counts)
        places = np.arange(ends[-1]) + np.repeat(starts - ends + counts, counts)
        senders, kinds = np.divmod(links.stations[places], 2)
        columns = np.asarray(np.searchsorted(members, senders) % size)
        shares = links.shares[places] * slopes[2 * columns + kinds] * (members[columns] == senders)
        whole = Groups(np.array([0, size], np.intp), np.arange(size))
        return whole, SparseLinks(np.append(0, ends), columns, shares)


def self_share(links: Sequence[tuple[int, float]], station: int) -> float:
    for target, share in links:
        if target == station:
            return share
    return 0.0
