"""The service side of a station: the states of its servers, and the moves between them."""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from qcore._checks import Array
from qcore._kernels import servers as kernel
from qcore.processes import Erlang, Exponential, HyperExponential, HypoExponential
from qcore.processes.markovian import MatrixProcess
from qcore.processes.matrices import MAX_PHASES

_FIRST_PHASE = np.eye(1, MAX_PHASES)[0]


@dataclass(frozen=True, eq=False)
class ServerStates:
    """Matrices for n = 0, …, ``servers`` busy servers, which then have ``sizes[n]`` states.

    The packed arrays hold them one after the other, as the kernel reads them.
    """

    service: MatrixProcess
    sizes: Any
    packed_silent: Array
    packed_finish: Array
    packed_start: Array

    @property
    def servers(self) -> int:
        return len(self.sizes) - 1

    @cached_property
    def _offsets(self) -> tuple[Any, Any]:
        squares, steps = self.sizes**2, self.sizes[:-1] * self.sizes[1:]
        return np.append(0, np.cumsum(squares)), np.append(0, np.cumsum(steps))

    def _block(self, packed: Array, offset: int, source: int, target: int) -> Array:
        rows, columns = self.sizes[source], self.sizes[target]
        return packed[offset : offset + rows * columns].reshape(rows, columns)

    def silent(self, n: int) -> Array:
        """The rates of moves that end no job; the diagonal counts completions too."""
        return self._block(self.packed_silent, self._offsets[0][n], n, n)

    def finish(self, n: int) -> Array:
        """The rates of completions that leave n − 1 servers busy."""
        return self._block(self.packed_finish, self._offsets[1][n - 1], n, n - 1)

    def start(self, n: int) -> Array:
        """The probabilities of the state after a job joins n < ``servers`` busy ones."""
        return self._block(self.packed_start, self._offsets[1][n], n, n + 1)

    @property
    def restart(self) -> Array:
        """The rates of completions at which a waiting job takes the server over."""
        return self._block(self.packed_start, self._offsets[1][-1], self.servers, self.servers)

    def first_phase(self, n: int) -> Array:
        """The phase in which a job starts, for each state of n < ``servers`` busy ones."""
        if self.service.is_renewal:
            return np.tile(self.service.alpha, (self.sizes[n], 1))
        idle = _counts(self.servers - n, self.service.phases) / (self.servers - n)
        return np.tile(idle, (self.sizes[n] // len(idle), 1))

    def compiled(self) -> kernel.Servers:
        packed = self.packed_silent, self.packed_finish, self.packed_start
        return kernel.packed_servers(self.sizes, *packed, self.service.rate)


def state_count(service: MatrixProcess, servers: int, busy: int | None = None) -> int:
    """How many states the servers have with ``busy`` of them at work; by default, all."""
    busy = servers if busy is None else busy
    spread = service.phases - 1
    idle = 1 if service.is_renewal else math.comb(servers - busy + spread, spread)
    return math.comb(busy + spread, spread) * idle


def server_states(service: MatrixProcess, servers: int) -> ServerStates:
    """The exact states: how many busy servers are in each phase.

    With correlated service, each server keeps its phase while it idles. The idle ones are then
    counted by phase too (the minor index), and a job takes one of them at random.
    """
    if service.phases == 1:
        return exponential_states(service, servers)
    silent, finish, start = [], [], []
    moves = PhaseCounts(service.phases, servers)
    unit = np.eye(service.phases)
    for n in range(servers + 1):
        hidden: Any = moves.within(n, service.D0)
        if service.is_renewal:
            if n:
                finish.append(moves.removing(n, service.D1.sum(axis=1)))
                start.append(moves.adding(n - 1, service.alpha))
        else:
            idle = servers - n
            hidden = np.kron(hidden, np.eye(state_count(service, idle, 0)))
            if n:
                pairs = zip(unit, service.D1, strict=True)
                ends = (np.kron(moves.removing(n, e), moves.adding(idle, row)) for e, row in pairs)
                picks = (np.kron(moves.adding(n - 1, e), moves.removing(idle + 1, e)) for e in unit)
                finish.append(np.asarray(sum(ends)))
                start.append(np.asarray(sum(picks)) / (idle + 1))
        silent.append(hidden)
    sizes = np.array([len(block) for block in silent], dtype=np.intp)
    start.append(finish[-1] @ start[-1])
    return ServerStates(service, sizes, pack(silent), pack(finish), pack(start))


def exponential_states(service: MatrixProcess, servers: int) -> ServerStates:
    """The states of servers that are exponential, with the mean of ``service``."""
    rates: Any = np.arange(servers + 1) * service.rate
    start = np.append(np.ones(servers), rates[-1])
    return ServerStates(service, np.ones(servers + 1, dtype=np.intp), -rates, rates[1:], start)


def compiled_servers(service: MatrixProcess, servers: int) -> kernel.Servers:
    """What ``server_states(service, servers).compiled()`` gives, but quickly for one server."""
    if servers > 1:
        return server_states(service, servers).compiled()
    # These laws build their matrices on demand, which costs more than solving a small queue.
    law: Any = service
    if type(law) is HyperExponential:
        S0, S1 = kernel.renewal_matrices(law.rates.tolist(), law.alpha.tolist())
        return kernel.one_server(S0, S1, law.alpha, 1 / law.mean)
    if type(law) in (Exponential, Erlang, HypoExponential):
        phases = law.phases
        rates = law.rates.tolist() if type(law) is HypoExponential else [phases / law.mean] * phases
        S0, S1 = kernel.renewal_matrices(rates, None)
        return kernel.one_server(S0, S1, _FIRST_PHASE[:phases], 1 / law.mean)
    alpha = np.ascontiguousarray(service.alpha) if service.is_renewal else None
    S0, S1 = np.ascontiguousarray(service.D0), np.ascontiguousarray(service.D1)
    return kernel.one_server(S0, S1, alpha, service.rate)


def pack(blocks: Iterable[Array]) -> Array:
    return np.concatenate([block.ravel() for block in blocks])


def _counts(n: int, phases: int) -> Any:
    """Every way to spread n servers over the phases, one a row, with those in phase 0 first."""
    rows = math.comb(n + phases - 1, n)
    bars = itertools.combinations(range(n + phases - 1), phases - 1)
    edges = np.array(list(bars), dtype=np.intp).reshape(rows, phases - 1)[::-1]
    return np.diff(edges, prepend=-1, append=n + phases - 1) - 1


class PhaseCounts:
    """Matrices on the counts of up to ``most`` servers by phase.

    The counts of n servers are those of n − 1 with one more in phase 0, and then some others. So a
    state keeps its index from one n to the next, and one table serves them all.
    """

    def __init__(self, phases: int, most: int) -> None:
        self.phases, self.most = phases, most
        self.counts = _counts(most, phases)
        index = {row[1:].tobytes(): i for i, row in enumerate(self.counts)}
        fewer = self.counts[: self.size(most - 1), None, :] + np.eye(phases, dtype=np.intp)
        # grown[i, j] is state i with one more server in phase j.
        grown = [[index[row[1:].tobytes()] for row in rows] for rows in fewer]
        self.grown = np.array(grown, dtype=np.intp).reshape(-1, phases)

    def size(self, n: int) -> int:
        return math.comb(n + self.phases - 1, n) if n >= 0 else 0

    def _joined(self, n: int) -> tuple[Any, Any]:
        """For each state of n − 1 servers and each phase: the grown state, and its count there."""
        size = self.size(n - 1)
        counts = self.counts[:size] + 1
        counts[:, 0] -= self.most - (n - 1)
        return self.grown[:size], counts

    def adding(self, n: int, chances: Array) -> Array:
        """From n servers to n + 1, with the new one in phase j with weight ``chances[j]``."""
        matrix = np.zeros((self.size(n), self.size(n + 1)))
        np.put_along_axis(matrix, self.grown[: len(matrix)], chances, axis=1)
        return matrix

    def removing(self, n: int, rates: Array) -> Array:
        """From n servers to n − 1, as each one in phase j goes at ``rates[j]``."""
        grown, counts = self._joined(n)
        matrix = np.zeros((self.size(n), len(grown)))
        matrix[grown, np.arange(len(grown))[:, None]] = counts * rates
        return matrix

    def within(self, n: int, rates: Array) -> Array:
        """Among n servers, as each one moves from phase i to j at ``rates[i, j]``."""
        grown, counts = self._joined(n)
        size = self.size(n)
        places = grown[:, :, None] * size + grown[:, None, :]
        flows = counts[:, :, None] * rates
        totals = np.bincount(places.ravel(), flows.ravel(), size * size)
        return totals.astype(float, copy=False).reshape(size, size)
