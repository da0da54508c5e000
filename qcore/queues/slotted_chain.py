"""The Markov chain of a station in slotted time, seen between slots.

In a slot, a job arrives and is refused if the station is full; then each job that was in service
at the start of the slot may leave (Park, Perros and Yamashita 1992). The number of jobs rises by
one at most, so from the top down the chain is of M/G/1 type.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qcore import _checks as check
from qcore._checks import Array
from qcore.errors import UnsupportedError
from qcore.processes import matrices
from qcore.processes.slotted import SlottedProcess
from qcore.qbd import mg1
from qcore.queues.chain import NEGLIGIBLE
from qcore.queues.slotted_delays import SlotsInQueue


@dataclass(frozen=True, eq=False)
class SlottedChain:
    """States are ordered by the number of jobs, then by arrival phase, then by service phase.

    With ``unlimited``, the capacity is one that the queue hardly ever reaches.
    """

    arrivals: SlottedProcess
    service: SlottedProcess
    capacity: int
    servers: int
    unlimited: bool = False

    @property
    def order(self) -> int:
        return self.arrivals.phases * self.service.phases

    @cached_property
    def _finishing(self) -> list[Array]:
        """Entry n, d: the moves of the service phase in a slot where d of n busy servers finish."""
        result = [np.eye(self.service.phases)[None]]
        for busy in range(1, self.servers + 1):
            result.append(np.zeros((busy + 1, *self.service.P0.shape)))
            result[-1][:-1] = result[-2] @ self.service.P0
            result[-1][1:] += result[-2] @ self.service.P1
        return result

    def _moves(self, n: int) -> Array:
        """Entry a, d: the moves from level n in a slot with a arrivals and d departures."""
        arriving = np.array([self.arrivals.P0, self.arrivals.P1])
        finishing = self._finishing[min(n, self.servers)]
        moves = arriving[:, None, :, None, :, None] * finishing[:, None, :, None, :]
        return moves.reshape(2, len(finishing), self.order, self.order)

    @cached_property
    def _stack(self) -> Array:
        """For 0 to ``servers`` jobs and for a full queue: the moves by +1, 0, -1, … jobs."""
        stack = mg1.empty_stack([self.order] * (self.servers + 2), self.servers)
        for busy, blocks in enumerate(stack):
            idle, arriving = self._moves(busy)
            blocks[1 : len(idle) + 1] = idle
            first = int(busy > self.servers)
            blocks[first : first + len(idle)] += arriving
        return stack

    def _kinds(self, capacity: int) -> Array:
        kinds = np.minimum(np.arange(capacity + 1, dtype=np.intc), self.servers)
        kinds[-1] = self.servers + 1
        return kinds

    @cached_property
    def rows(self) -> Array:
        """The probabilities of the levels, one a row."""
        if (count := (self.capacity + 1) * self.order) > mg1.MAX_ENTRIES:
            raise UnsupportedError(
                f"the queue needs {count:,} states; in slots the limit is {mg1.MAX_ENTRIES:,}"
            )
        rows = mg1.solve_bounded(self._stack, self._kinds(self.capacity)[::-1].copy())
        return self._from_empty() if rows is None else rows[::-1].copy()

    def _from_empty(self) -> Array:
        """The same where constant times keep the queue short for ever, if it starts empty."""
        top = min(self.capacity, self.servers + self.order + 2)
        size = check.count((top + 1) * self.order, "the number of states", most=matrices.MAX_PHASES)
        steps = np.zeros((top + 1, self.order, top + 1, self.order))
        for n, target, _, _, block in self._transitions(range(top + 1)):
            steps[n, :, min(target, top)] += block
        start = np.zeros(size)
        start[: self.order] = np.kron(self.arrivals.phase_distribution, self.service.after_event)
        # The long-run average from that start; with periodic times it need not be the only one.
        lazy = (steps.reshape(size, size) + np.eye(size)) / 2
        for _ in range(64):
            lazy = lazy @ lazy
            lazy /= lazy.sum(axis=1, keepdims=True)
        rows = np.zeros((self.capacity + 1, self.order))
        rows[: top + 1] = (start @ lazy).reshape(top + 1, -1)
        if top < self.capacity and rows[top].sum() > NEGLIGIBLE:
            raise UnsupportedError("the queue's chain has no single steady state")
        return rows

    def _transitions(self, levels: range) -> Iterator[tuple[int, int, bool, bool, Array]]:
        """(level, next level, whether a job leaves, whether one is refused, the moves)"""
        for n in levels:
            moves, full = self._moves(n), n == self.capacity
            for arrived, left in itertools.product(range(2), range(moves.shape[1])):
                target = n - left + (0 if full else arrived)
                yield n, target, left > 0, full and arrived > 0, moves[arrived, left]

    @cached_property
    def mass(self) -> Array:
        return self.rows.sum(axis=1)

    def jobs_distribution(self) -> Array:
        if not self.unlimited:
            return check.frozen(self.mass)
        return check.frozen(self.mass[: np.count_nonzero(np.cumsum(self.mass[::-1]) > NEGLIGIBLE)])

    @cached_property
    def _arriving(self) -> Array:
        """Entry n, j: the chance of a slot whose arrival finds n jobs and service phase j."""
        by_phase = self.rows.reshape(len(self.rows), self.arrivals.phases, -1)
        return np.einsum("i,nij->nj", self.arrivals.P1.sum(axis=1), by_phase)

    def sums(self) -> tuple[float, float, float, float, float]:
        """The rates of refusals and departures, the mean busy and waiting, and the variance."""
        counts = np.arange(len(self.mass))
        busy = float(self.mass @ np.minimum(counts, self.servers))
        waiting = float(self.mass @ np.maximum(counts - self.servers, 0))
        refused = 0.0 if self.unlimited else float(self._arriving[-1].sum())
        variance = float(self.mass @ (counts - busy - waiting) ** 2)
        return refused, busy * self.service.rate, busy, waiting, variance

    def residual(self) -> float:
        """How much the distribution changes in a slot."""
        c, rows = self.servers, self.rows
        later = np.zeros((len(rows) + c + 1, self.order))
        bounds = [*range(c + 1), self.capacity, self.capacity + 1]
        for blocks, (first, end) in zip(self._stack, itertools.pairwise(bounds), strict=True):
            for fall, block in enumerate(blocks, -1):
                later[c + first - fall : c + end - fall] += rows[first:end] @ block
        return float(np.abs(later[c:-1] - rows).sum())

    def time_in_queue(self, *, with_service: bool) -> SlotsInQueue:
        c, finishing = self.servers, self._finishing
        found = self._arriving[:-1] / self._arriving[:-1].sum()
        # ahead[n]: the job has n others before it once its own slot is over.
        ahead = np.zeros((len(found) + 1, self.service.phases))
        for n in range(c):
            ahead[: n + 1] += found[n] @ finishing[n][::-1]
        for left, block in enumerate(finishing[c]):
            ahead[c - left : len(found) - left] += found[c:] @ block
        kept = np.count_nonzero(np.cumsum(ahead[::-1].sum(axis=1)) > 1e-30)
        waiting, served = ahead[c : max(kept, c + 1)], ahead[:c].sum(axis=0)
        return SlotsInQueue(waiting, served, finishing[c], self.service.P0, with_service)

    def events(self, top: int, *, losses: bool = False) -> SlottedProcess:
        """The slots with a departure or a loss, with the levels from ``top`` up made one."""
        size = (top + 1) * self.order
        if size > matrices.MAX_PHASES:
            raise UnsupportedError(
                f"following {top + 1:,} levels takes {size:,} phases, and the limit is "
                f"{matrices.MAX_PHASES:,}" + ("" if losses else "; give a lower level")
            )
        # From any level past `last`, a slot ends at `top` or above.
        last = min(self.capacity, top + self.servers + 1)
        weights = np.vstack([self.rows[:last], self.rows[last:].sum(axis=0)])
        lumped = np.vstack([weights[:top], weights[top:].sum(axis=0)])
        weights[top:] /= np.where(lumped[top] > 0, lumped[top], 1)
        weights[:top] = 1
        steps = np.zeros((2, top + 1, self.order, top + 1, self.order))
        for n, target, left, refused, block in self._transitions(range(last + 1)):
            marked = int(refused if losses else left)
            steps[marked, min(n, top), :, min(target, top)] += weights[n, :, None] * block
        visited = lumped.ravel() > 0
        P0, P1 = steps.reshape(2, size, size)[:, visited][:, :, visited]
        process = SlottedProcess(P0, P1)
        process.__dict__["phase_distribution"] = check.frozen(lumped.ravel()[visited])
        return process

    def gap_moment(self, k: int, *, losses: bool) -> float:
        """E[X^k] / E[X]^k for the gaps X between departures or losses; infinite without any."""
        refused, throughput, *_ = self.sums()
        if losses and not refused > 0:
            return np.inf
        rate = refused if losses else throughput
        slots = self.events(self.capacity if losses else self.servers, losses=losses)
        # Jobs that leave in one slot are zero apart.
        return slots.moment(k) * slots.rate * rate ** (k - 1)
