"""How much each end of a link tells the other. Each chain spends a budget of moves on that."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

from qcore._kernels.blocking import STALLED
from qcore.analysis.blocking.laws import MOST_PHASES
from qcore.analysis.blocking.nodes import Link, Node
from qcore.analysis.blocking.ports import Fill, Room, Supply

# Beyond so many levels, a chain is folded and solved by dense algebra, whatever its width.
LONGEST_ITERATED = 120
# The links of a chain that can have summaries, at either side; the others are only counted.
_MOST_INLETS, _MOST_OUTLETS = 4, 4
# The kernel's limit on a chain's links.
_MOST_LINKS = 16
# A sender with more servers has too many states to tell; the second is for one in a line.
_MOST_SERVERS, _MOST_SERVERS_IN_LINE = 2, 8
# Up to so many servers, a pool tells how full it is if bursts pass through it.
_LARGEST_TOLD_POOL = 128
# And up to so many combinations of the numbers of jobs blocked on a station's links.
# The second is for a folded chain, whose work is the cube of that.
_MOST_COUNTS, _MOST_FOLDED_COUNTS = 500, 130
# A longer chain pays for so many levels, or for half of its own.
_LEVELS_PAID_FOR = 10
# The cube of a folded chain's width may be this many times the moves.
_FOLDED_COST = 10
# The phases of a station's one sender may take this many times the budget.
_OVERDRAFT = 4
_SMALL_BUFFER = 6

COUNT = Supply((), None, -2, -2)
# The levels of detail, each with a rough share of the error that is left with it. Those shares
# only rank the steps. They were judged from the blocking families of the field corpus.
_SUPPLIES = {
    COUNT: 1.0,
    Supply((), False, -2, -1): 0.5,
    Supply((), True, -1, -1): 0.3,
    Supply((1,), True, -1, -1): 0.15,
    Supply((1, 3), True, -1, -1): 0.1,
    Supply((1, 3), True, -1, 99): 0.07,
    Supply((1, 2, 4), True, 0, 99): 0.05,
}
_ROOMS = {
    None: 1.0,
    Room((0,), -1, -1): 0.7,
    Room((0, 1), -1, -1): 0.25,
    Room((0, 1, 3), -1, -1): 0.13,
    Room((0, 1, 2, 4), -1, 0): 0.1,
    Room((0, 1, 2, 4), 0, 0): 0.07,
}
_PHASED_RUNG = 2
# The bands of a sender that tells how full it is, at each level of detail after the first.
_FILL_BANDS = (1, 2, 3, 4, 6, 8)


class _Ladder(NamedTuple):
    """One link of a chain. For each level of detail, its far end's states: free, and blocked."""

    inlet: bool
    weight: float
    sizes: tuple[tuple[int, int], ...]


class _Traits(NamedTuple):
    """What decides how many states a station's summaries have."""

    servers: int
    phases: int
    top_phases: int
    stages: int
    waiting_room: int
    saturated: bool
    stalls: bool
    branches: bool
    feeder_stages: int


def _traits(node: Node, *, sending: bool) -> _Traits:
    machine, feeder = node.machine, node.inlets[0].sender.machine if node.inlets else None
    feeder = node.source if node.source_first else feeder
    room = min((node.capacity or math.inf) + any(link.holds for link in node.inlets), 99)
    return _Traits(
        node.servers,
        len(machine.held) - machine.held.count(0),
        machine.held.count(node.servers),
        len(set(machine.outlook)) - 1,
        int(room) - node.servers if sending else min(node.capacity or 0, 9),
        node.saturated,
        node.stalls_supply if sending else node.stalls_room,
        len(node.outlets if sending else node.inlets) > 1,
        len(set(feeder.outlook)) if feeder and sending else 0,
    )


@lru_cache(maxsize=1024)
def _supply_sizes(sender: _Traits, holds: bool, elsewhere: bool) -> tuple[tuple[int, int], ...]:
    """With ``elsewhere``, any number of a pool's servers can be blocked on its other links."""
    sizes = [(1, sender.servers * holds)]
    for supply in list(_SUPPLIES)[1:]:
        busy = (
            sender.phases if supply.phases else min(sender.phases, sender.stages * sender.servers)
        )
        top = min(sender.top_phases, busy) + sender.branches
        bands = sum(edge <= sender.waiting_room for edge in supply.bands)
        stalls = 1 + sender.stalls * (supply.stalls >= 0)
        outlooks = sender.feeder_stages + sender.stalls if supply.outlook >= -1 else 1
        first = outlooks if supply.outlook >= 0 else stalls
        unqueued = busy + sender.branches
        if elsewhere:
            top, unqueued = busy + 1, (busy + 1) * (sender.servers + 1) // 2
        free = outlooks + unqueued * first + top * bands * stalls
        held = (first + bands * stalls) * (sender.servers + sender.phases - sender.top_phases)
        sizes.append((busy, sender.servers) if sender.saturated else (free, held * holds))
    return tuple(sizes)


@lru_cache(maxsize=1024)
def _room_sizes(receiver: _Traits) -> tuple[tuple[int, int], ...]:
    sizes, outlooks = [(1, 1)], receiver.stages + 1 + receiver.stalls
    for room in filter(None, _ROOMS):
        full = 1 + receiver.branches
        seen = outlooks if room.outlook >= 0 else 1 + receiver.stalls * (room.stalls >= 0)
        bands = sum(0 < edge <= receiver.waiting_room for edge in room.bands)
        sizes.append((bands + full * seen, full * outlooks))
    return tuple(sizes)


class _Core(NamedTuple):
    """A chain without its detailed links."""

    width: int
    blocking: float
    """The states in which it is blocked on a link, for each in which it is not."""
    levels: int
    full_levels: int
    folded: bool

    def load(self, ladders: tuple[_Ladder, ...], rungs: list[int], moves: float) -> float:
        """The share of a budget of so many moves that these levels of detail take."""
        free = full = room = 1.0
        blocked = ends = 0.0
        for ladder, rung in zip(ladders, rungs, strict=True):
            own, held = ladder.sizes[rung]
            ends += own > 1
            if ladder.inlet:
                free, full = free * own, full * (own + held)
            else:
                room, blocked = room * own, blocked + held / own
        width = room * self.width * (1 + blocked * self.blocking)
        share = (
            ((self.levels - 1) * free + self.full_levels * full) * width * (2 + 2 * ends) / moves
        )
        return max(share, (free * width) ** 3 / (_FOLDED_COST * moves)) if self.folded else share


def _core(node: Node) -> _Core:
    levels = 1 if node.saturated else (node.capacity or math.inf) + 1
    phases = node.machine.held.count(node.servers)
    width = phases * (node.source.port.size if node.source else 1)
    if any(link.holds and not link.supply for link in node.outlets):
        width *= 1 + min(node.servers, node.most_pooled)
    pooled = sum(link.sender.servers for link in node.inlets if link.holds and not link.supply)
    paid = min(
        levels, max(_LEVELS_PAID_FOR, node.servers, levels / 2 * (levels < LONGEST_ITERATED))
    )
    share = node.servers**2 / phases
    if any(link.holds and _tells_fill(link) for link in node.outlets):
        share = node.servers / 2
    return _Core(width, share, int(paid), 1 + min(pooled, node.most_pooled), _is_folded(node))


@lru_cache(maxsize=4096)
def _climb(core: _Core, ladders: tuple[_Ladder, ...], moves: float) -> list[int]:
    """Greedily, where a factor in the chain's size takes away most doubt."""
    rungs = [0] * len(ladders)
    if ladders and ladders[0].inlet and ladders[0].weight > 0.7:
        phased = [_PHASED_RUNG, *rungs[1:]]
        plain = max(core.width, ladders[0].sizes[_PHASED_RUNG][0] - 4) <= MOST_PHASES
        most = _OVERDRAFT ** (3 if core.folded and plain else 1)
        if (load := core.load(ladders, phased, moves)) <= most:
            rungs, moves = phased, moves * max(min(_OVERDRAFT * load, 1.5), load, 1)
    while True:
        spent, best = core.load(ladders, rungs, moves), (1e-4, rungs)
        for k, ladder in enumerate(ladders):
            doubts = list((_SUPPLIES if ladder.inlet else _ROOMS).values())
            for rung in range(rungs[k] + 1, len(doubts)):
                trial = [*rungs[:k], rung, *rungs[k + 1 :]]
                if (load := core.load(ladders, trial, moves)) > 1:
                    break
                gain = ladder.weight * (doubts[rungs[k]] - doubts[rung])
                best = max(best, (gain / (abs(math.log(load / spent)) + 1e-3), trial))
        if best[1] is rungs:
            return rungs
        rungs = best[1]


def _chance_of_full(node: Node) -> float:
    """A rough one, by which links are ranked."""
    load = min(node.flow / node.max_rate + 0.2, 0.95)
    return load ** (
        (node.capacity or 1000) / node.servers / (max(2, 2 * node.scv) if node.stalls_room else 1)
    )


def _is_folded(node: Node) -> bool:
    return not node.saturated and (node.capacity or math.inf) + 1 >= LONGEST_ITERATED


def _has_too_many_servers(link: Link) -> bool:
    in_line = len(link.sender.outlets) == len(link.receiver.inlets) == 1
    most = _MOST_SERVERS_IN_LINE if in_line or not link.holds else _MOST_SERVERS
    return link.sender.servers > most


def _tells_fill(link: Link) -> bool:
    """Overflow comes only while its sender is full, and a pool passes its bursts on."""
    sender = link.sender
    if link.overflow:
        return sender.capacity != sender.servers or _has_too_many_servers(link)
    if not (sender.bursty and _has_too_many_servers(link)):
        return False
    # Each count of blocked jobs multiplies the states of both chains.
    few = (
        math.prod(k.sender.servers + 1 for k in links if k.holds)
        <= (_MOST_FOLDED_COUNTS if _is_folded(node) else _MOST_COUNTS)
        for node, links in ((sender, sender.outlets), (link.receiver, link.receiver.inlets))
    )
    return not link.holds or (sender.servers <= _LARGEST_TOLD_POOL and all(few))


def _most_outlets(node: Node) -> int:
    """One server is blocked on one link at a time, so each link adds just one state."""
    if node.servers > 1:
        return _MOST_OUTLETS
    # Besides, there may be a source, two pools of counted inlets, and one of counted outlets.
    return _MOST_LINKS - bool(node.source) - min(len(node.inlets), _MOST_INLETS + 2) - 1


def _can_be_detailed(link: Link) -> bool:
    if _has_too_many_servers(link) and not _tells_fill(link):
        return False
    sender, receiver = link.sender, link.receiver
    return (
        link in sender.outlets[: _most_outlets(sender)] and link in receiver.inlets[:_MOST_INLETS]
    )


def _fill(link: Link, bands: int) -> Fill:
    sender = link.sender
    if link.overflow:
        free = [2**k for k in range(bands) if 2**k <= (sender.capacity or 0)]
        return Fill((), tuple(free), sender.stalls_supply and bands > 1)
    busy = {math.ceil(sender.servers * (k / bands) ** 2) for k in range(1, bands)}
    return Fill(tuple(sorted(busy)), (), outlook=True)


def _supplies(link: Link) -> tuple[list[Any], tuple[tuple[int, int], ...]]:
    """The link's summaries at each level of detail, and their states: free, and blocked."""
    traits = _traits(link.sender, sending=True)
    if not _tells_fill(link):
        others = (k.holds for k in link.sender.outlets if k is not link)
        elsewhere = link.sender.servers > _MOST_SERVERS and any(others)
        return list(_SUPPLIES), _supply_sizes(traits, link.holds, elsewhere)
    fills = [_fill(link, bands) for bands in _FILL_BANDS]
    outlooks = max(traits.feeder_stages + bool(link.sender.inlets), 1)
    sizes = [(len(k.busy + k.free) + 1) * (outlooks if k.outlook else 1) for k in fills]
    held = link.sender.servers * link.holds
    return [COUNT, *fills], ((1, held), *((size, size * held // 2) for size in sizes))


def _rounded(weight: float) -> float:
    """Coarsely, so that like stations choose alike, and small changes of a rate change nothing."""
    return 2 ** (round(2 * math.log2(weight + 1e-9)) / 2)


def _stretched(summary: Any, node: Node) -> Any:
    """The bands are laid out for a small buffer. Stalls range over all of a large one."""
    room, stalls = (node.capacity or 0) - node.servers, node.stalls_supply or node.stalls_room
    if (
        not isinstance(summary, Supply | Room)
        or not stalls
        or not _SMALL_BUFFER < room < LONGEST_ITERATED - node.servers - 1
    ):
        return summary
    return summary._replace(bands=tuple(round(k * room / _SMALL_BUFFER) for k in summary.bands))


def _watchful(room: Room | None, node: Node) -> Room | None:
    """One stalled server of several does not fill its station, so it is told of at every level."""
    if room is None or room.stalls < 0 or node.servers == 1 or STALLED not in node.machine.outlook:
        return room
    return room._replace(stalls=node.capacity or 0)


def choose_detail(nodes: list[Node], moves: float, in_lines: float = 1.0) -> None:
    """Sets the summaries, so that a chain has about so many moves; in a line, a multiple."""
    for node in nodes:
        for link in node.outlets:
            link.supply, link.room = COUNT if _can_be_detailed(link) else None, None
    for node in nodes:
        inflow = node.source_rate + sum([link.flow for link in node.inlets])
        inlets = [link for link in node.inlets if link.supply]
        outlets = [link for link in node.outlets if link.supply and link.holds]
        supplies = [_supplies(link) for link in inlets]
        ladders = [
            _Ladder(True, _rounded((k.flow / inflow) ** 1.5), sizes)
            for k, (_, sizes) in zip(inlets, supplies, strict=True)
        ] + [
            _Ladder(
                False,
                _rounded(k.share * 2 * _chance_of_full(k.receiver)),
                _room_sizes(_traits(k.receiver, sending=False)),
            )
            for k in outlets
        ]
        in_line = len(node.inlets) <= 1 and len(node.outlets) <= 1 and node.servers == 1
        rungs = _climb(_core(node), tuple(ladders), moves * (in_lines if in_line else 1))
        for link, (summaries, _), rung in zip(inlets, supplies, rungs, strict=False):
            link.supply = _stretched(summaries[rung], link.sender)
        for link, rung in zip(outlets, rungs[len(inlets) :], strict=True):
            link.room = _watchful(_stretched(list(_ROOMS)[rung], link.receiver), link.receiver)
    for link in (link for node in nodes for link in node.outlets):
        if link.supply == COUNT and _has_too_many_servers(link):  # counting is cheaper
            link.supply = link.room = None


def summed_up_inlets(node: Node) -> list[Link]:
    return [link for link in node.inlets if link.supply not in (None, COUNT)]


def count_inlets(node: Node) -> None:
    """Its senders come to tell only how many of their jobs are blocked."""
    for link in summed_up_inlets(node):
        link.supply = COUNT
        if _has_too_many_servers(link):
            link.supply = link.room = None


def copy_detail(nodes: list[Node], twins: list[Node]) -> None:
    """Gives the same network with other laws the same summaries, so that its errors are alike."""
    pools = {node.index: node.most_pooled for node in nodes}
    for twin in twins:
        twin.most_pooled = pools[twin.index]
    chosen = {
        (k.sender.index, k.receiver.index, k.overflow): k for node in nodes for k in node.outlets
    }
    for link in (link for twin in twins for link in twin.outlets):
        model = chosen[link.sender.index, link.receiver.index, link.overflow]
        link.supply, link.room = model.supply, model.room
