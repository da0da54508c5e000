"""A solved queue's chain, written out level by level with its departures marked."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from qcore import _checks as check
from qcore._checks import Array
from qcore.errors import ModelError, UnsupportedError
from qcore.processes import MEP, PhaseType
from qcore.processes.banded import (
    MAX_STATES,
    Placement,
    Sparse,
    assemble,
    banded_process,
    indicator,
)
from qcore.processes.markovian import MatrixProcess
from qcore.processes.matrices import MAX_PHASES
from qcore.processes.slotted import SlottedProcess
from qcore.queues.batch_chain import BatchChain
from qcore.queues.chain import Chain
from qcore.queues.result import QueueResult
from qcore.queues.ruled import RuledResult
from qcore.queues.smooth import SmoothQueueResult, with_phase_type_laws
from qcore.queues.solve import solve_matrices
from qcore.queues.unhindered import UnhinderedResult

# Ratios of probabilities below this have lost their digits.
UNDERFLOW = 1e-250
# Up to this many phases, the law of a gap is faster to evaluate than the whole model.
_SMALL_LAW = 300


class Levels:
    """The blocks and probabilities of a queue, with single or batch arrivals."""

    def __init__(self, chain: Any) -> None:
        self.chain = chain
        self.servers: int = chain.servers
        self.capacity: int | None = chain.capacity
        self.arrivals, self.service = chain.arrivals, chain.states.service

    @cached_property
    def markovian(self) -> bool:
        """False if a MEP, or an approximation of many servers, brings in negative rates."""
        if any(isinstance(process, MEP) for process in (self.arrivals, self.service)):
            return False
        n = self.highest(self.servers + 1)
        local = self.chain.local(n)
        blocks = [local - np.diag(np.diag(local)), self.chain.down(n), *self.rises(n)]
        return all(block.min() >= 0 for block in blocks)

    @classmethod
    def of(cls, queue: Any) -> "Levels":
        if not isinstance(queue, QueueResult):
            raise ModelError(f"queue must be a result of solve_queue, not {check.show(queue)}")
        if isinstance(queue.service, SlottedProcess) or isinstance(queue.arrivals, SlottedProcess):
            raise UnsupportedError("this model is for continuous time, and the queue is slotted")
        if isinstance(queue, RuledResult):
            raise UnsupportedError(f"the departure models do not take {queue.station.rules}")
        if isinstance(queue, SmoothQueueResult | UnhinderedResult):
            queue = with_phase_type_laws(queue, solve_matrices)  # a MAP needs a true chain
        if not isinstance(queue.chain, Chain | BatchChain):
            raise UnsupportedError(
                "this model needs the queue's chain, and one with infinitely many servers has "
                "none; solve it with as many servers as are ever busy"
            )
        if queue.failures and queue.failures.always:
            raise UnsupportedError('the departure models do not take failures with clock "always"')
        return cls(queue.chain)

    def require_unlimited(self, model: str) -> None:
        if self.capacity is not None:
            raise UnsupportedError(
                f"{model} is for a queue without a capacity, and this one has {self.capacity}; "
                "use departures.exact, or the method 'level-probability'"
            )

    def highest(self, level: int) -> int:
        return level if self.capacity is None else min(level, self.capacity)

    def rises(self, n: int) -> Any:
        """The blocks from level n to n + 1, n + 2, …"""
        if isinstance(self.chain, Chain):
            return [self.chain.up(n)]
        return [self.chain.up(n, k) for k in range(1, self.chain.reach + 1)]

    def sizes(self, top: int) -> Any:
        """The number of states in each of the levels 0 to ``top``."""
        lower = [self.chain.order(n) for n in range(min(top, self.servers) + 1)]
        states = sum(lower) + (top + 1 - len(lower)) * lower[-1]
        check.count(states, "the model's number of states", most=MAX_STATES)
        return np.array(lower + lower[-1:] * (top + 1 - len(lower)))

    def vectors(self, top: int) -> list[Array]:
        """The probabilities of the levels below ``top``, and then of all the others together."""
        chain = self.chain
        if isinstance(chain, BatchChain):
            if chain.endless and top > self.servers:
                return chain.endless.etaqa(top)
            return [*map(chain.level, range(top)), chain.tail(top)]
        rows = [chain.level(n) for n in range(min(top, self.servers + 1))]
        if chain.R is None:
            rows.extend(chain.upper_levels[1 : top - self.servers])
        while len(rows) < top:
            rows.append(rows[-1] @ chain.R)
        return [*rows, chain.tail(top)]

    def _runs(self, stop: int) -> list[range]:
        """The levels below ``stop``, in runs that share their blocks."""
        repeating = min(self.servers + 1, stop)
        runs = [range(n, n + 1) for n in range(repeating)] + [range(repeating, stop)]
        return [run for run in runs if run]

    def silent(self, top: int) -> list[Placement]:
        """The moves without a departure. A move past level ``top`` ends there."""
        blocks: list[Placement] = []
        for run in self._runs(top):
            blocks.append((run, run, self.chain.local(run.start)))
            for step, rise in enumerate(self.rises(run.start), 1):
                short = range(run.start, max(min(run.stop, top - step), run.start))
                blocks.append((short, range(short.start + step, short.stop + step), rise))
                blocks.append((range(short.stop, run.stop), top, rise))
        inside = self.chain.local(top)
        if top != self.capacity:
            inside = inside + sum(self.rises(top))
        return [*blocks, (top, top, inside)]

    def departures(self, stop: int) -> list[Placement]:
        """The departures from the levels below ``stop``."""
        return [
            (run, range(run.start - 1, run.stop - 1), self.chain.down(run.start))
            for run in self._runs(stop)[1:]
        ]

    def unroll(self, top: int) -> "Unrolled":
        """Levels 0 to ``top``, which holds the probability of all later ones too."""
        top = self.highest(top)
        sizes = self.sizes(top)
        silent, events = (assemble(sizes, x) for x in (self.silent(top), self.departures(top + 1)))
        vectors = self.vectors(top)
        probabilities = np.concatenate(vectors)
        shares = probabilities
        if self.capacity is None and abs(vectors[-1].sum()) < UNDERFLOW:
            # The last two levels keep the ratio that they have where it can still be read.
            last = sum(abs(vector.sum()) > UNDERFLOW for vector in vectors[self.servers :])
            if last > 1:
                shares = np.concatenate(vectors[:-2] + self.vectors(self.servers + last - 1)[-2:])
        return Unrolled(sizes, silent, events, probabilities, shares)

    def after_departure(self, top: int) -> Array:
        """The state just after a departure, with the levels from ``top`` ≥ servers on as one."""
        last = self.highest(top + 1)
        flows = [vector @ self.chain.down(n) for n, vector in enumerate(self.vectors(last)) if n]
        if last == top:
            flows.append(np.zeros(self.chain.order(top)))
        flow = np.concatenate(flows)
        return flow / flow.sum()

    def renewal(self) -> MatrixProcess:
        """Independent gaps with the law of one gap between departures."""
        T = assemble(self.sizes(self.servers), self.silent(self.servers))
        alpha = self.after_departure(self.servers)
        check.count(len(alpha), "the law's number of phases", most=MAX_PHASES)
        if self.markovian:
            return PhaseType(np.maximum(alpha, 0), T.toarray())
        return MEP.unchecked(T.toarray(), np.outer(-T.sum(axis=1), alpha))

    def process(
        self, D0: Sparse, D1: Sparse, probabilities: Array, *, signed: bool = False
    ) -> MatrixProcess:
        """A model of the departures that has the true law of one gap."""
        markovian = self.markovian and not signed
        marginal = self.renewal if self.sizes(self.servers).sum() <= _SMALL_LAW else None
        return banded_process(D0, D1, probabilities, markovian=markovian, marginal=marginal)


@dataclass(frozen=True, eq=False)
class Unrolled:
    """A finite chain. ``shares`` are its probabilities, with stand-ins where those underflow."""

    sizes: Any
    silent: Sparse
    events: Sparse
    probabilities: Array
    shares: Array

    def joined(self, starts: Any) -> tuple[Sparse, Sparse, Array]:
        """D0, D1 and the stationary vector, with the levels from each start to the next as one.

        A joined state moves as its members do on average, so all flows are kept.
        """
        count = len(self.sizes)
        group = np.searchsorted(starts, np.arange(count), side="right") - 1
        shift = (np.cumsum(self.sizes[starts]) - self.sizes[starts])[group]
        shift -= np.cumsum(self.sizes) - self.sizes
        classes = np.arange(len(self.shares)) + np.repeat(shift, self.sizes)
        members = indicator(classes)
        totals = np.bincount(classes, self.shares)[classes]
        even = 1 / np.bincount(classes)[classes]
        weights = np.divide(self.shares, totals, out=even, where=np.abs(totals) > 1e-300)
        averaging = members.multiply(weights[:, None]).T.tocsr()
        D0, D1 = (averaging @ matrix @ members for matrix in (self.silent, self.events))
        return D0, D1, members.T @ self.probabilities
