"""The Markov chain of a station with batch arrivals. Its level is the number of jobs."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from qcore import _checks as check
from qcore._checks import Array
from qcore._kernels import dense
from qcore.errors import UnsupportedError
from qcore.processes import BMAP
from qcore.processes.markovian import kronecker_sum
from qcore.qbd import mg1
from qcore.queues.chain import NEGLIGIBLE
from qcore.queues.delays import FiniteBacklog, TimeInQueue
from qcore.queues.servers import ServerStates


def solve_chain(arrivals: BMAP, states: ServerStates, capacity: int | None) -> "BatchChain":
    c = states.servers
    orders = [arrivals.phases * int(size) for size in (*states.sizes, states.sizes[-1])]
    stack = _blocks(arrivals, states, orders)
    if capacity is None:
        endless = mg1.solve_endless(stack, orders)
        rows = np.zeros((c + 2, max(orders)))
        for row, vector in zip(rows, endless.head, strict=True):
            row[: len(vector)] = vector
        return BatchChain(arrivals, states, None, stack, rows, endless)
    if (count := (capacity + 1) * max(orders)) > mg1.MAX_ENTRIES:
        raise UnsupportedError(
            f"the queue has {count:,} states; with batches the limit is {mg1.MAX_ENTRIES:,}"
        )
    levels = mg1.solve_bounded(stack, np.minimum(np.arange(capacity + 1, dtype=np.intc), c + 1))
    if levels is None:
        raise UnsupportedError(
            "the queue's chain has no single steady state that floating-point numbers can hold"
        )
    return BatchChain(arrivals, states, capacity, stack, levels, None)


def _blocks(arrivals: BMAP, states: ServerStates, orders: list[int]) -> Array:
    """The blocks of levels 0 to ``servers`` + 1, which then repeats."""
    D, c = arrivals.D, states.servers
    stack = mg1.empty_stack(orders, len(D) - 1)
    unit = np.eye(arrivals.phases)
    for n, (blocks, order) in enumerate(zip(stack, orders, strict=True)):
        busy = min(n, c)
        if n:
            ends = states.finish(n) if n <= c else states.restart
            blocks[0, :order, : orders[n - 1]] = _kron(ends, unit)
        blocks[1, :order, :order] = kronecker_sum(states.silent(busy), D[0])
        # Jobs start one after another, until the batch or the idle servers run out.
        started = np.eye(states.sizes[busy])
        starting = min(c - busy, len(D) - 1) if states.sizes[-1] > 1 else 0
        for k in range(1, starting + 1):
            started = started @ states.start(n + k - 1)
            blocks[1 + k, :order, : orders[n + k]] = _kron(started, D[k])
        rest = _kron(started, D[starting + 1 :])
        blocks[2 + starting :, :order, : arrivals.phases * started.shape[1]] = rest
    return mg1.padded(stack, orders)


def _kron(left: Array, right: Array) -> Array:
    """The Kronecker product of one matrix with each of a stack of others."""
    *stacked, rows, columns = right.shape
    product = left[:, None, :, None] * right[..., None, :, None, :]
    return product.reshape(*stacked, len(left) * rows, left.shape[1] * columns)


@dataclass(frozen=True, eq=False)
class BatchChain:
    """The blocks and the steady state. States are ordered as in ``StationChain``.

    ``generator`` holds the blocks, and ``rows`` the levels, all padded to one width. Without a
    capacity the rows end at ``servers`` + 1, and ``endless`` has the others.
    """

    arrivals: BMAP
    states: ServerStates
    capacity: int | None
    generator: Array
    rows: Array
    endless: mg1.MG1Solution | None

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "stack" in state:  # release 1.0, whose states went by arrival phase first
            state = vars(solve_chain(state["arrivals"], state["states"], state["capacity"]))
        self.__dict__.update(state)

    @property
    def servers(self) -> int:
        return self.states.servers

    @property
    def reach(self) -> int:
        """The largest batch."""
        return len(self.arrivals.D) - 1

    def order(self, n: int) -> int:
        return self.arrivals.phases * int(self.states.sizes[min(n, self.servers)])

    def _blocks(self, n: int) -> Array:
        return self.generator[min(n, self.servers + 1), :, : self.order(n)]

    def down(self, n: int) -> Array:
        """The departures from level n ≥ 1."""
        return self._blocks(n)[0, :, : self.order(n - 1)]

    def local(self, n: int) -> Array:
        """The moves within level n; in a full queue they include the refused batches."""
        blocks = self._blocks(n)[:, :, : self.order(n)]
        return blocks[1:].sum(axis=0) if n == self.capacity else blocks[1]

    def up(self, n: int, k: int = 1) -> Array:
        """The batches of k jobs at level n. Those that would pass the capacity lead to it."""
        return self._blocks(n)[1 + k, :, : self.order(n + k)]

    @property
    def G(self) -> Array:
        if self.endless is None:
            raise UnsupportedError("only a queue without a capacity has the matrix G")
        return self.endless.G

    @cached_property
    def all_rows(self) -> Array:
        """Every level; without a capacity, until what is left is negligible."""
        if self.endless is None:
            return self.rows
        later = self.endless.levels_until(NEGLIGIBLE)
        return np.vstack([self.rows, np.pad(later, [(0, 0), (0, len(self.rows.T) - len(later.T))])])

    def busy_levels(self) -> Array:
        """The levels from ``servers`` on, one a row, as far as ``all_rows`` goes."""
        return self.all_rows[self.servers :, : self.order(self.servers)]

    def level(self, n: int) -> Array:
        """The probabilities of the states with n jobs."""
        return self.endless.level(n) if self.endless else self.rows[n, : self.order(n)]

    def tail(self, n: int) -> Array:
        """The sum of the levels from n ≥ ``servers`` on."""
        if self.endless is None:
            return self.rows[n:, : self.order(n)].sum(axis=0)
        return self.endless.tail(n) if n > self.servers else self.level(n) + self.tail(n + 1)

    def jobs_distribution(self) -> Array:
        return check.frozen(np.maximum(self.all_rows.sum(axis=1), 0))

    @cached_property
    def _at_least(self) -> Array:
        """Row k - 1: the rate of batches of k jobs or more, in each arrival phase."""
        return np.cumsum(self.arrivals.D[:0:-1].sum(axis=2), axis=0)[::-1]

    def _by_phase(self, n: int) -> Array:
        return self.rows[n, : self.order(n)].reshape(-1, self.arrivals.phases).T

    def sums(self) -> tuple[float, float, float, float, float]:
        """The rates of refusals and departures, the mean busy and waiting, and the variance."""
        c, mass = self.servers, self.rows.sum(axis=1)
        counts = np.arange(len(mass))
        waiting = float(mass[c:] @ counts[: len(mass) - c])
        busy = float(mass @ np.minimum(counts, c))
        if self.endless is not None:
            share, excess, _ = self.endless.beyond
            waiting += share + excess
            return 0.0, self.arrivals.rate, busy + c * share, waiting, self.endless.var_level
        top = len(mass) - 1
        # Row r: the rate of refused jobs when there is room for r.
        spilled = np.cumsum(self._at_least[::-1], axis=0)[::-1]
        refused = sum(
            spilled[room] @ self._by_phase(top - room).sum(axis=1)
            for room in range(min(self.reach, top + 1))
        )
        variance = float(mass @ (counts - busy - waiting) ** 2)
        return float(refused), busy * self.states.service.rate, busy, waiting, variance

    def time_in_queue(self, *, with_service: bool) -> TimeInQueue:
        """What accepted jobs go through; a job's batch mates ahead of it count as found."""
        states, c, rows = self.states, self.servers, self.all_rows
        size, phases = int(states.sizes[-1]), self.arrivals.phases
        # found[j]: the rate of jobs that find c + j others, by the state of the servers.
        found = np.zeros((len(rows) - c + self.reach, size))
        full = rows[c:, : phases * size].reshape(-1, size, phases)
        for i, j in np.ndindex(phases, size):
            found[:-1, j] += np.convolve(full[:, j, i], self._at_least[:, i])
        unhindered = np.zeros(states.service.phases)
        # Row k: the jobs that find n others or, for k > 0, that are k places behind such a job.
        coming = np.zeros((self.reach, int(states.sizes[0])))
        for n in range(c):
            coming += self._at_least @ self._by_phase(n)
            unhindered += coming[0] @ states.first_phase(n)
            coming = np.pad(coming[1:] @ states.start(n), [(0, 1), (0, 0)])
        found[: self.reach] += coming
        if self.endless is None:
            found = found[: len(rows) - 1 - c]
        accepted = unhindered.sum() + found.sum()
        backlog = FiniteBacklog(found / accepted)
        return TimeInQueue(states, unhindered / accepted, backlog, with_service)

    def residual(self) -> float:
        """The imbalance of the flows between states, over the sum of all flows."""
        rows, c = self.rows, self.servers
        balance = np.zeros((len(rows) + self.reach + 1, rows.shape[1]))
        flow = 0.0
        for n, blocks in enumerate(self.generator[: len(rows)]):
            part = rows[n:] if n > c else rows[n : n + 1]
            flow += np.abs(part * np.diag(blocks[1])).sum()
            for k, block in enumerate(blocks):
                balance[n + k : n + k + len(part)] += part @ block
        if self.endless is None:
            balance[len(rows)] = balance[len(rows) :].sum(axis=0)
            return float(np.abs(balance[: len(rows) + 1]).sum() / flow)
        return max(float(np.abs(balance[: len(rows)]).sum() / flow), self.endless.residual)

    def gap_moment(self, k: int, *, losses: bool) -> float:
        """E[X^k] / E[X]^k for the gaps X between departures or between refused jobs."""
        refused, throughput, *_ = self.sums()
        if losses and not refused > 0:
            return math.inf
        top = len(self.rows) - 1 if losses else self.servers
        weights = [self.level(n) for n in range(top)] + [self.tail(top)]
        times = [np.ones(len(row)) for row in weights]
        # From a random moment, the time Y to the next event has E[Y^(k-1)] = E[X^k] / (k E[X]).
        for order in range(2, k + 1):
            scaled = [order * (refused if losses else throughput) * time for time in times]
            times = self._until_loss(scaled) if losses else self._until_departure(scaled)
        return float(sum(row @ time for row, time in zip(weights, times, strict=True)))

    def _until_departure(self, rewards: list[Array]) -> list[Array]:
        """What is gathered, at these rates by level up to ``servers``, before a job leaves."""
        c, totals = self.servers, list(rewards)
        for n in range(c, -1, -1):
            blocks = self._blocks(n)
            steps = range(1, self.reach + 1) if n < c else ()
            gain = rewards[n] + sum(self.up(n, k) @ totals[min(n + k, c)] for k in steps)
            moves = blocks[1] if n < c else blocks[1:].sum(axis=0)
            exits = blocks[0].sum(axis=1) + (blocks[2:].sum(axis=(0, 2)) if n < c else 0)
            totals[n] = _sojourn(moves[:, : self.order(n)], exits) @ gain
        return totals

    def _until_loss(self, rewards: list[Array]) -> list[Array]:
        """The same before a job is refused. Nothing is subtracted, as losses may be very rare."""
        top = len(rewards) - 1
        # The columns: the phase on first reaching the level below, a loss before, the reward.
        passages = [np.empty(0)] * (top + 1)
        for n in range(top, -1, -1):
            blocks, room = self._blocks(n), min(self.reach, top - n)
            ends = np.column_stack([blocks[2 + room :].sum(axis=(0, 2)), rewards[n]])
            moves = self.up(n, room)
            for k in range(room, 0, -1):
                onward = moves @ passages[n + k]
                moves, ends = self.up(n, k - 1) + onward[:, :-2], ends + onward[:, -2:]
            down = self.down(n) if n else np.zeros((len(moves), 0))
            passages[n] = _sojourn(moves, down.sum(axis=1) + ends[:, 0]) @ np.hstack([down, ends])
        totals = [np.zeros(0)]
        for passage in passages:
            totals.append(passage[:, -1] + passage[:, :-2] @ totals[-1])
        return totals[1:]


def _sojourn(moves: Array, exits: Array) -> Array:
    result = dense.generator_inverse(moves, exits)
    if result is None:
        raise UnsupportedError("the events are too rare for floating-point numbers")
    return result
