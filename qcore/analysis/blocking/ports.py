"""What a station shows its neighbours: the summaries of its state, at several levels of detail."""

import itertools
from functools import lru_cache
from typing import NamedTuple

from qcore._kernels.blocking import (
    BLOCK,
    EVERYTHING,
    HIDDEN,
    NOTHING,
    PASS,
    RELEASE,
    STALLED,
    STALLS,
    WAITING,
    Port,
    Summary,
)
from qcore.analysis.blocking.machines import Machine


class Layout(NamedTuple):
    """A chain's own part, as the kernel reads it."""

    capacity: int
    servers: int
    saturated: bool
    repeats: bool
    machine: Port


@lru_cache(maxsize=256)
def any_neighbour(most_held: int, outlooks: tuple[int, ...] = (WAITING,)) -> Port:
    """A port that can make every move. With one outlook, it only counts the blocked jobs."""
    states = list(itertools.product(range(most_held + 1), outlooks))
    kinds = {0: (HIDDEN, PASS), 1: (BLOCK,), -1: (RELEASE,)}
    width = len(outlooks)
    moves = sorted(
        (source, kind, target)
        for source, (held, _) in enumerate(states)
        for target in range(max(held - 1, 0) * width, min((held + 2) * width, len(states)))
        for kind in kinds[states[target][0] - held]
        if kind != HIDDEN or source != target
    )
    held, outlook = zip(*states, strict=True)
    return Port(moves, held, outlook, [each == STALLED for each in outlook], [0] * len(states))


class Supply(NamedTuple):
    """How much a sender tells its receiver."""

    bands: tuple[int, ...]
    """The numbers of waiting jobs at which a new band begins."""
    phases: bool | None
    """Whether it tells its servers' phases, or only their stage. With None it tells nothing."""
    outlook: int
    """Up to so many waiting jobs it passes on its own feeder's outlook; -1 is only when idle."""
    stalls: int
    """Likewise for whether that feeder is stalled."""

    @property
    def reach(self) -> int:
        """From so many waiting jobs on, the summary stays the same."""
        return max((0, *self.bands, self.outlook + 1))

    def summary(self, layout: Layout, machine: Machine) -> Summary:
        waiting = range(-layout.servers, self.reach + 1)
        bands = [min(k, 0) + sum(k >= edge for edge in self.bands) for k in waiting]
        sights = [_sight(max(k, -1), self.outlook, self.stalls) for k in waiting]
        stages = zip(machine.held, machine.outlook, strict=True)
        codes = range(len(machine.held)) if self.phases else [8 * b + k for b, k in stages]
        return Summary(bands, sights, codes, NOTHING)


class Fill(NamedTuple):
    """How full a sender is: what a large pool tells its receiver, or a station its overflow."""

    busy: tuple[int, ...]
    """The numbers of jobs at which a new band begins."""
    free: tuple[int, ...]
    """Likewise for the numbers of free places."""
    outlook: bool
    """Whether it passes on its own feeder's outlook."""

    def summary(self, layout: Layout, machine: Machine) -> Summary:
        edges = [*self.busy, *(layout.capacity + 1 - places for places in self.free)]
        bands = [sum(n >= edge for edge in edges) for n in range(layout.capacity + 1)]
        sight = EVERYTHING if self.outlook else NOTHING
        return Summary(bands, [sight] * len(bands), (), sight)


class Room(NamedTuple):
    """How much a receiver tells its sender."""

    bands: tuple[int, ...]
    """The numbers of free places at which a new band begins; at 0, no other job is blocked."""
    outlook: int
    """Up to so many free places it tells its outlook; -1 is only while the sender is blocked."""
    stalls: int

    @property
    def reach(self) -> int:
        return max((0, *self.bands, self.outlook + 1))

    def summary(self, layout: Layout, machine: Machine) -> Summary:
        free = range(layout.capacity, -2, -1)
        bands = [sum(k >= edge for edge in self.bands) for k in free]
        sights = [_sight(max(k, 0), self.outlook, self.stalls) for k in free]
        return Summary(bands, sights, (), EVERYTHING if self.outlook >= -1 else NOTHING)


def _sight(distance: int, outlook: int, stalls: int) -> int:
    return EVERYTHING if distance <= outlook else STALLS if distance <= stalls else NOTHING
