"""From the plan to the kernel's chains, and the tables that they share."""

from typing import Any, NamedTuple

import numpy as np

from qcore._checks import Array
from qcore._kernels import blocking as kernel
from qcore._kernels.blocking import (
    DROPPING,
    HOLDING,
    OVERFLOW,
    ROUTE,
    STALLED,
    WAITING,
    Chain,
    Interface,
    Pool,
    Port,
    Shape,
    Summary,
)
from qcore.analysis.blocking.detail import COUNT, LONGEST_ITERATED, summed_up_inlets
from qcore.analysis.blocking.machines import Machine
from qcore.analysis.blocking.nodes import Link, Node
from qcore.analysis.blocking.ports import Fill, Layout, Room, Supply, any_neighbour
from qcore.analysis.blocking.reuse import Solution, Structures
from qcore.errors import UnsupportedError

MAX_STATES = 2_000_000
# Up to so many states a level, elimination costs no more than the passes.
_WIDEST_EXACT = 12
# The same where the passes have failed to settle.
_WIDEST_FORCED = 60
# The passes crawl where a neighbour is this many times faster, so wider chains are eliminated.
_STIFF, _WIDEST_STIFF = 30, 100
# A folded chain is solved by dense algebra. The cubes of its levels' widths may sum to this.
_MOST_DENSE_WORK = 5e9
# Past this, its senders' summaries have outgrown the estimate by which they were chosen.
_MOST_DETAILED_WORK = 3e8
_UNIT = any_neighbour(0)
_COUNT = Summary([0], [0], (), 0)


class End(NamedTuple):
    """One of a chain's links: a detailed link of the plan, the source, or some counted links."""

    role: int
    link: Link | None = None
    counted: tuple[Link, ...] = ()


def _could_hold(node: Node, end: End) -> int:
    if end.link is not None:
        return end.link.sender.servers * end.link.holds
    if end.role == DROPPING:
        return 0
    return sum(link.sender.servers for link in end.counted) if end.role == HOLDING else node.servers


def _most_held(node: Node, end: End) -> int:
    return min(_could_hold(node, end), node.most_pooled) if end.counted else _could_hold(node, end)


def _source_of(node: Node) -> Machine:
    assert node.source is not None
    return node.source


def _any_far_end(node: Node, end: End, number: int, sending: bool) -> Port:
    """A port with every outlook of the real one that the node passes on, down or up the flow."""
    link, outlooks = end.link, {WAITING}
    if sending and not number and end.role < ROUTE and not end.counted:
        if link is None:
            return _source_of(node).port
        outlooks.update(link.sender.machine.outlook, [STALLED] * link.sender.stalls_supply)
    elif not sending and end.role == ROUTE and link and link.room and link.receiver.stalls_room:
        outlooks.add(STALLED)
    return any_neighbour(_most_held(node, end), tuple(sorted(outlooks)))


class TooDetailed(Exception):
    """The argument is a node whose folded chain has no room for its senders' summaries."""


def _check_width(node: Node, shape: Shape) -> None:
    widths = shape.widths().astype(float)
    if (widths**3).sum() > _MOST_DETAILED_WORK and summed_up_inlets(node):
        raise TooDetailed(node)
    if (widths**3).sum() > _MOST_DENSE_WORK:
        raise UnsupportedError(
            f"blocking cannot take this model: station {node.name!r} has a long queue with "
            f"{widths.max():,.0f} states for each number of jobs; use simulate"
        )


def _is_stiff(node: Node) -> bool:
    near = [node, *(k.sender for k in node.inlets if k.supply)]
    near += [k.receiver for k in node.outlets if k.room]
    rates = [rate for each in near for rate in (each.servers / each.work, each.source_rate) if rate]
    return max(rates) > _STIFF * min(each.servers / each.work for each in near)


def ends_of(node: Node) -> list[End]:
    """Inlets first, and first of all the one that brings most."""
    ends = [End(HOLDING if link.holds else DROPPING, link) for link in node.inlets if link.supply]
    if node.source is not None:
        ends.insert(0 if node.source_first else len(ends), End(DROPPING))
    for role, holds in ((HOLDING, True), (DROPPING, False)):
        if counted := tuple(k for k in node.inlets if k.holds == holds and not k.supply):
            ends.append(End(role, None, counted))
    ends += [
        End(OVERFLOW if link.overflow else ROUTE, link) for link in node.outlets if link.supply
    ]
    if counted := tuple(link for link in node.outlets if link.holds and not link.supply):
        ends.append(End(ROUTE, None, counted))
    return ends


class Assembly:
    """``chains`` are in the order of the nodes. Stations of one shape share its structure."""

    def __init__(self, nodes: list[Node], kept: Structures, *, closed: bool, exact: bool) -> None:
        self._widest_exact = _WIDEST_FORCED if exact else _WIDEST_EXACT
        self._kept, self._interface, self._first_table = kept, kept.interface, kept.first_table
        self._summaries, self._outlines = kept.summaries, kept.outlines
        self._ports, self._shapes = kept.ports, kept.shapes
        self._settling: dict[Any, slice] = {}
        self._constants: list[Array] = []
        self._parts: list[Array] = []
        self._size = 0
        self.ends = {node: ends_of(node) for node in nodes}
        self.layouts = {node: self._layout(node, closed) for node in nodes}
        links = [link for node in nodes for link in node.outlets]
        self.interfaces = {
            link: self._interface(*self._link_ports(link)) for link in links if link.supply
        }
        self._places = {link: self._place_link(link) for link in links}
        drafts = [self._draft(node) for node in nodes]
        self.tables = np.concatenate([*self._parts, np.zeros(self._size)])
        self.tables[: self._size] += 1e-300
        self.chains = [self._chain(node, *draft) for node, draft in zip(nodes, drafts, strict=True)]

    def solution(self, readings: Array) -> Solution:
        halves = self.tables.reshape(2, -1)
        tables = {key: halves[:, place].copy() for key, place in self._settling.items()}
        chains = [(chain.shape, chain.pi.copy()) for chain in self.chains]
        names = [node.name for node in self.ends]
        return Solution(names, tables, chains, self._constants, readings.copy())

    def adopt(self, solution: Solution) -> list[int]:
        """Takes over all that still fits, and says which chains have changed."""
        halves, changed = self.tables.reshape(2, -1), []
        for key, place in self._settling.items():
            if key in solution.tables:
                halves[:, place] = solution.tables[key]
        for k, (chain, (shape, pi)) in enumerate(zip(self.chains, solution.chains, strict=True)):
            if chain.shape is shape:
                chain.pi[:] = pi
            if chain.shape is not shape or not np.array_equal(
                self._constants[k], solution.rates[k]
            ):
                changed.append(k)
        return changed

    def _layout(self, node: Node, closed: bool) -> tuple[Layout, tuple[int, int] | None]:
        """With the level that is folded, if one is, and how many it stands for."""
        capacity, fold = node.capacity, None
        low = (
            node.servers
            + 2
            + max([k.supply.reach for k in node.outlets if isinstance(k.supply, Supply)], default=0)
        )
        reaches = [k.room.reach for k in node.inlets if k.room]
        reaches += [n for k in node.outlets if isinstance(k.supply, Fill) for n in k.supply.free]
        high = 2 + max(reaches, default=0)
        if node.saturated:
            capacity = node.servers
        elif capacity is None:
            capacity, fold = low + 2, (low, 0)
        elif capacity - low - high > 0 and capacity + 2 > LONGEST_ITERATED and not closed:
            capacity, fold = low + high, (low, capacity - low - high + 1)
        return Layout(
            capacity, node.servers, node.saturated, node.repeats > 0, node.machine.port
        ), fold

    def _summary(self, node: Node, detail: Supply | Fill | Room | None) -> Summary:
        if detail is None or detail == COUNT:
            return _COUNT
        layout = self.layouts[node][0]
        key = detail, layout.machine, 0 if isinstance(detail, Supply) else layout.capacity
        if key not in self._summaries:
            self._summaries[key] = detail.summary(layout, node.machine)
        return self._summaries[key]

    def _link_ports(self, link: Link) -> tuple[Port, Port]:
        sender = any_neighbour(link.sender.servers * link.holds)
        if link.supply and link.supply != COUNT:
            sender = self._outline(link.sender, link, link.supply)
        if link.room is None:
            return sender, any_neighbour(link.sender.servers * link.holds)
        return sender, self._outline(link.receiver, link, link.room)

    def _outline(self, node: Node, link: Link, detail: Supply | Fill | Room | None) -> Port:
        """The node's port on the link, whatever its neighbours do."""
        ends, sending = self.ends[node], node is link.sender
        far = [(end.role, _any_far_end(node, end, k, sending)) for k, end in enumerate(ends)]
        number = next(k for k, end in enumerate(ends) if end.link is link)
        layout, summary = self.layouts[node][0], self._summary(node, detail)
        key = layout, number, summary, *far
        if key not in self._outlines:
            try:
                port = kernel.outline(
                    layout, [(*each, summary) for each in far], number, MAX_STATES
                )
            except OverflowError:
                raise OverflowError(node) from None
            self._outlines[key] = self._ports.setdefault(port.signature, port)
        return self._outlines[key]

    def _place(self, values: Any, *key: Any) -> int:
        """Values that the sweeps change have a ``key``, which is the same in a like network."""
        if key:
            self._settling[*key, len(values)] = slice(self._size, self._size + len(values))
        self._parts.append(values)
        self._size += len(values)
        return self._size - len(values)

    def _place_table(self, interface: Interface, sender: bool, rate: float, *key: Any) -> int:
        table, timed = self._first_table(interface, sender)
        return self._place(np.where(timed, rate * table, table), interface, sender, *key)

    def _place_link(self, link: Link) -> tuple[int, int]:
        """Where the sender's table lies, and the receiver's."""
        rate, key = link.receiver.max_rate, (link.sender.index, link.receiver.index, link.overflow)
        if link.supply:
            interface = self.interfaces[link]
            return self._place_table(interface, True, link.flow, key), self._place_table(
                interface, False, rate, key
            )
        if not link.holds:
            return self._place([link.flow], key), 0
        most = self.most_on(link)
        return self._place([0.05, *[link.flow] * (most + 1), *[rate] * (most + 1)], key), 0

    @staticmethod
    def most_on(link: Link) -> int:
        return min(link.sender.servers, link.sender.most_pooled, link.receiver.most_pooled)

    def _draft(self, node: Node) -> tuple[Shape, list[tuple[int, int]]]:
        links, places = [], []
        for end in self.ends[node]:
            link, inlet = end.link, end.role < ROUTE
            summary: Summary | None
            if link is not None:
                interface, place = self.interfaces[link], self._places[link]
                summary = self._summary(node, link.room if inlet else link.supply)
                summary = None if end.role == DROPPING else summary
                place = place if inlet else place[::-1]
            elif end.role != DROPPING:
                interface, summary = (
                    self._interface(*[any_neighbour(_most_held(node, end))] * 2),
                    _COUNT,
                )
                place = 0, self._place_table(interface, not inlet, node.flow, node.index)
            elif end.counted:
                interface, summary, place = self._interface(_UNIT, _UNIT), None, (0, 0)
            else:
                interface, summary = self._interface(_source_of(node).port, _UNIT), None
                place = self._place(_source_of(node).rates), 0
            links.append(
                (end.role, interface.sender if inlet else interface.receiver, summary, interface)
            )
            places.append(place)
        layout, fold = self.layouts[node]
        width = node.machine.held.count(node.servers)
        for _, far, _, _ in links:
            width *= far.free_states
        width *= 1 + min(node.servers, node.most_pooled) * (node.servers > 1) * any(
            k.holds for k in node.outlets
        )
        exact = fold is not None or width <= self._widest_exact
        exact = exact or (width <= _WIDEST_STIFF and _is_stiff(node))
        key = layout, fold is None, exact, *links
        if key not in self._shapes:
            try:
                shape = Shape(layout, links, exact, MAX_STATES)
            except OverflowError:
                raise OverflowError(node) from None
            if fold is not None:
                _check_width(node, shape)
            self._shapes[key] = shape
            self._kept.states += len(shape.columns()[0])
        return self._shapes[key], places

    def _chain(self, node: Node, shape: Shape, places: list[tuple[int, int]]) -> Chain:
        shares, pools, source, fed, feeds = [], {}, -1, -1, []
        for number, end in enumerate(self.ends[node]):
            share = end.link.share if end.link else sum(link.share for link in end.counted)
            shares.append(share)
            if not (end.link or end.counted):
                source = number
            elif end.counted and end.role == DROPPING:
                fed, feeds = number, [self._places[link][0] for link in end.counted]
            elif end.counted:
                members = [
                    (self._places[k][0], self.most_on(k), k.share / share) for k in end.counted
                ]
                pools[number] = Pool(
                    self.tables,
                    members,
                    _most_held(node, end),
                    _most_held(node, end) < _could_hold(node, end),
                )
        onward = [link for link in node.outlets if not (link.holds or link.supply)]
        outflows = [(self._places[link][0], link.onward_share, link.overflow) for link in onward]
        leaving = node.leaving + sum(link.share for link in onward if not link.overflow)
        dropped = max(
            1 - sum(link.share for link in node.outlets if link.overflow and link.supply), 0
        )
        constants = np.concatenate(
            [[1, leaving, node.repeats, dropped], shares, node.machine.rates]
        )
        self._constants.append(constants)
        return Chain(
            shape,
            self.layouts[node][1],
            constants,
            self.tables,
            places,
            pools,
            source,
            fed,
            feeds,
            outflows,
        )
