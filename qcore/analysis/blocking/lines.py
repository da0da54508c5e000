"""The coarse level of long lines.

A sweep carries news only a few stations along, so a jam would take as many sweeps to spread as
the line is long. A line of M/M/1/K buffers, fitted to the chains, is solved outright, and tilts
each chain towards its answer: docs/blocking.md, equations (6) and (7).
"""

import numpy as np

from qcore._checks import Array
from qcore._kernels.blocking import (
    FLOW,
    HELD_UP,
    IDLE,
    INFLOW_SHARE,
    LOAD,
    OFFERED,
    OVERLOADED,
    TILT,
    TRUST,
    WORKING,
    balance_line,
    buffer_sizes,
)
from qcore.analysis.blocking.nodes import Node

_SHORTEST = 8
# A line ends where all further loads are below this: no jam comes from there, and fits are poor.
_IDLE = 0.02
# The share of a tilt that is applied at first. It fades, and faster whenever the tilts swing back
# or grow; below the last figure the line is left to the sweeps.
_FIRST_TRUST, _FADING, _DISTRUST, _LEAST_TRUST = 0.5, 0.99, 0.8, 0.02
# A buffer's size follows its chain by this share a sweep, or one stray fit would be a bottleneck.
_SIZE_STEP = 0.35
# What a partial tilt leaves undone adds up along a longer line than this, so it gets whole ones,
# and so many sweeps to take up a new bottleneck.
_LONG, _REST = 100, 3
# A bottleneck that jumps further than this turns a long stretch from jammed to free. If that
# happens again, the one before is favoured by a lead that grows each time.
_FAR, _FIRST_LEAD, _LARGEST_LEAD = 25, 0.001, 0.01


class _Line:
    """``members`` are the numbers of its nodes. ``slack`` is how far its flows may stay apart."""

    def __init__(self, nodes: list[Node], members: list[int]) -> None:
        self.members, self.head = np.array(members), nodes[members[0]]
        self.servers = np.array([nodes[k].servers for k in members], dtype=float)
        self.shares = np.array([1, *(nodes[k].inlets[0].onward_share for k in members[1:])])
        self.visits = np.cumprod(self.shares)
        self.long = len(members) > _LONG
        self.stalls = nodes[members[0]].stalls_room
        self.begin(bold=True)

    def begin(self, *, bold: bool) -> None:
        self.bold = bold and self.long
        """Whether it gets whole tilts. A long line that does not can hardly balance closely."""
        self.sizes: Array | None = None
        self.bottleneck, self.jumps = -1, 0
        self.slack = _LARGEST_LEAD * (self.long and not bold)
        self.resting = 0
        """The sweeps for which the loads stay, while a stretch jams or clears."""

    def loads(self, rows: Array) -> Array:
        """For each buffer but the head's own, from the readings of the line's nodes."""
        servers, head = self.servers, self.head
        time = self.visits / (rows[:, FLOW] * servers)
        work = rows[:, WORKING] * time
        work[-1] = (servers[-1] - rows[-1, IDLE]) * time[-1]
        starved, blocked = rows[:, IDLE] / servers, np.append(0, rows[1:, HELD_UP] / servers[:-1])
        if head.saturated or rows[0, OVERLOADED] or any(link.holds for link in head.inlets):
            work[0] += rows[0, IDLE] * time[0]
            starved, blocked = starved[1:], blocked[1:]
        else:  # the head's arrivals are one more machine, which its losses block
            blocked[0] = max(1 - rows[0, FLOW] / rows[0, OFFERED], 0) if head.capacity else 0
            work = np.append(1 / rows[0, OFFERED], work)
        sizes, last = buffer_sizes(starved, blocked), self.sizes
        if last is not None and len(last) == len(sizes):
            sizes = last * np.clip(sizes / last, 0.5, 2) ** _SIZE_STEP
        self.sizes = sizes
        starved, blocked = self._balanced(work, sizes)
        return ((1 - starved) / np.maximum(1 - blocked, 1e-15))[1 - len(servers) :]

    def _balanced(self, work: Array, sizes: Array) -> tuple[Array, Array]:
        """Of two distant bottlenecks that nearly tie, the one that had the lead keeps it."""
        starved, blocked, found = balance_line(work, sizes)
        before = self.bottleneck
        if self.bold and before >= 0 and abs(found - before) > _FAR:
            self.jumps += 1
            if self.jumps > 1:
                self.slack = min(_FIRST_LEAD * self.jumps, _LARGEST_LEAD)
                work[max(before - _FAR, 0) : before + _FAR] *= 1 + self.slack
                starved, blocked, found = balance_line(work, sizes)
        self.resting = _REST * (self.bold and (before < 0 or abs(found - before) > _FAR))
        self.bottleneck = found
        return starved, blocked


class Lines:
    """``before`` and ``after`` give each node's neighbours in its line, or -1."""

    def __init__(self, nodes: list[Node]) -> None:
        number = {node: k for k, node in enumerate(nodes)}
        self.before, self.after = [-1] * len(nodes), [-1] * len(nodes)
        can_jam = [node.flow > _IDLE * node.max_rate for node in nodes]
        for k, node in reversed(list(enumerate(nodes))):
            can_jam[k] |= any(
                link.holds and can_jam[number[link.receiver]] for link in node.outlets
            )
            if len(node.outlets) == 1 and node.outlets[0].holds:
                j = number[receiver := node.outlets[0].receiver]
                if len(receiver.inlets) == 1 and receiver.source is None and j > k and can_jam[j]:
                    self.after[k], self.before[j] = j, k
        self._lines, self.steering = [], False
        for k in range(len(nodes)):
            members = [k]
            while self.before[k] < 0 and self.after[members[-1]] >= 0:
                members.append(self.after[members[-1]])
            if len(members) >= _SHORTEST:
                self._lines.append(_Line(nodes, members))

    @property
    def slack(self) -> float:
        return max((line.slack for line in self._lines), default=0.0)

    @property
    def any_long(self) -> bool:
        return any(line.long for line in self._lines)

    @property
    def delicate(self) -> bool:
        """Whether a long line hands stalls on, and with them what its chains leave unsolved."""
        return any(line.long and line.stalls for line in self._lines)

    def begin(self, readings: Array, *, steering: bool, bold: bool, fresh: bool) -> None:
        self.steering = steering and bool(self._lines)
        readings[:, TRUST], readings[:, LOAD], readings[:, TILT] = _FIRST_TRUST * steering, 0, 1
        for line in self._lines:
            if fresh or line.bold > bold:
                line.begin(bold=bold or not steering)
            readings[line.members, INFLOW_SHARE] = line.shares
            if steering and line.bold:
                readings[line.members, TRUST] = 1

    def imbalance(self, readings: Array) -> float:
        """Half the largest spread of the flow along a line."""
        flows = (readings[line.members, FLOW] / line.visits for line in self._lines)
        return max((float(np.ptp(each) / each.max()) / 2 for each in flows), default=0.0)

    def steer(self, readings: Array, before: Array) -> bool:
        """Sets the loads for the next sweep, and says whether any line is still steered."""
        if not self.steering:
            return False
        self.steering = False
        for line in self._lines:
            members = line.members
            now, then = np.log(readings[members, TILT]), np.log(before[members, TILT])
            swings = now @ then < 0 or now @ now > 1.5 * (then @ then) > 0
            readings[members, TRUST] *= _DISTRUST if swings and not line.bold else _FADING
            if readings[members[0], TRUST] < _LEAST_TRUST:
                readings[members, LOAD], readings[members, TILT] = 0, 1
                continue
            self.steering, line.resting = True, max(line.resting - 1, 0)
            if not line.resting:
                readings[members[1:], LOAD] = line.loads(readings[members])
        return self.steering
