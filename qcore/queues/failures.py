"""A server that breaks down: its phases, and the states of a station of such servers."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from qcore import _checks as check
from qcore._checks import Array
from qcore.errors import ModelError, UnsupportedError
from qcore.fit.stand_in import stand_in
from qcore.processes import MAP, MEP, PhaseType, Process
from qcore.queues.servers import PhaseCounts, ServerStates, pack

PERIODS = ("up", "repair")
# The phases of service, up time and repair multiply. Each law that is fitted gets the first of
# these numbers with which the whole is small enough.
_PHASE_BUDGETS = (30, 20, 15, 10, 7, 5, 3)
# From this many states of all servers together, their matrices are kept sparse.
_SPARSE = 200


@dataclass(frozen=True)
class Failures:
    """Each server works for an ``up`` time, is down for a ``repair``, and then resumes its job.

    The up time runs while the server serves, or with ``clock="always"`` all the time.
    """

    up: Process
    repair: Process
    clock: str = "serving"

    def __post_init__(self) -> None:
        check.choice(self.clock, "clock", ("serving", "always"))
        for key in PERIODS:
            if getattr(self, key).has_batches:
                raise ModelError(f"{key}: a batch process can only be arrivals")

    @property
    def always(self) -> bool:
        return self.clock == "always"

    @property
    def availability(self) -> float:
        """The share of its time in which a server that never rests is up."""
        return self.up.mean / (self.up.mean + self.repair.mean)

    def down_share(self, utilization: float) -> float:
        """The share of its time that a server is down, if it serves for this share."""
        if self.always:
            return self.repair.mean / (self.up.mean + self.repair.mean)
        return utilization * self.repair.mean / self.up.mean


class PhaseNumbers(NamedTuple):
    """A server's phases with a job and without. A job can start in the first ``ready`` of those."""

    busy: int
    resting: int
    ready: int


class ServerPhases(NamedTuple):
    """One server. It ``moves`` among busy phases until a job ``ends`` in a resting phase.

    From there the next job ``starts``. ``drift`` is the generator among the resting phases, which
    is 0 unless the up time always runs.
    """

    moves: Array
    ends: Array
    starts: Array
    drift: Array
    ready: int

    def completion_process(self) -> MAP:
        """The times from start to end of job after job, with the repairs that interrupt them."""
        if self.ready == 1:
            return PhaseType(self.starts[0], self.moves)
        return MAP.unchecked(self.moves, self.ends @ self.starts)


def _memory(process: Any) -> int:
    """The phases that a process can be in between two of its times."""
    return 1 if isinstance(process, PhaseType) else process.phases


def phase_numbers(service: Any, failures: Any) -> PhaseNumbers:
    """Those of ``server_phases``, without building it."""
    up, down = 1, 0
    if failures is not None:
        up = failures.up.phases * _memory(failures.repair)
        down = _memory(failures.up) * failures.repair.phases
    resting = up + down if down and failures.always else up
    kept = _memory(service)
    return PhaseNumbers((up + down) * service.phases, resting * kept, up * kept)


def _reliable(process: Any) -> ServerPhases:
    if isinstance(process, PhaseType):
        ends, starts = process.exit_rates[:, None], process.alpha[None]
    else:
        ends, starts = process.D1, np.eye(process.phases)
    return ServerPhases(process.D0, ends, starts, np.zeros((len(starts),) * 2), len(starts))


def server_phases(service: MAP, failures: Failures | None) -> ServerPhases:
    """For Markovian processes. A phase is one of the cycle of up and down, then one of service."""
    own = _reliable(service)
    if failures is None:
        return own
    up, repair = _reliable(failures.up), _reliable(failures.repair)
    cycle = np.block(
        [
            [np.kron(up.moves, np.eye(repair.ready)), np.kron(up.ends, repair.starts)],
            [np.kron(up.starts, repair.ends), np.kron(np.eye(up.ready), repair.moves)],
        ]
    )
    working = len(up.moves) * repair.ready
    kept = len(cycle) if failures.always else working
    is_up = np.diag(np.arange(len(cycle)) < working).astype(float)
    return ServerPhases(
        np.kron(cycle, np.eye(service.phases)) + np.kron(is_up, own.moves),
        np.kron(is_up[:, :kept], own.ends),
        np.kron(np.eye(kept, len(cycle)), own.starts).astype(float, copy=False),
        np.kron(cycle[:kept, :kept] * failures.always, np.eye(own.ready)),
        working * own.ready,
    )


class MarkovianServer(NamedTuple):
    """The processes that stand for a server's own, and a note on each that differs."""

    service: MAP
    failures: Failures
    notes: tuple[str, ...]

    @property
    def numbers(self) -> PhaseNumbers:
        return phase_numbers(self.service, self.failures)

    @property
    def phases(self) -> ServerPhases:
        return server_phases(self.service, self.failures)


def markovian_server(service: Process, failures: Failures, max_phases: int) -> MarkovianServer:
    """With at most ``max_phases`` for each law that has to be fitted."""
    given = {"service": service, "up time": failures.up, "repair": failures.repair}
    laws: list[Any] = []
    notes = []
    for role, process in given.items():
        if isinstance(process, MEP):
            raise UnsupportedError(
                f"with failures, the {role} needs a Markov chain; a MEP has none"
            )
        law, note = stand_in(process, max_phases=max_phases, service=True)
        laws.append(law)
        notes += [f"{role}: {note}"] if note else []
    return MarkovianServer(laws[0], Failures(laws[1], laws[2], failures.clock), tuple(notes))


def finest_server(
    service: Process, failures: Failures, suits: Callable[[MarkovianServer], bool]
) -> MarkovianServer:
    """The most faithful stand-ins that suit, or else the smallest."""
    for max_phases in _PHASE_BUDGETS:
        server = markovian_server(service, failures, max_phases)
        if suits(server):
            break
    return server


def spreads(servers: int, phases: int) -> int:
    """The ways to count so many servers by phase."""
    return math.comb(servers + phases - 1, servers)


@dataclass(frozen=True, eq=False)
class Backlogged(ServerStates):
    """Servers for which jobs wait, as one server that "finishes" whenever one becomes ready."""

    first_phases: Array = field(kw_only=True)

    def first_phase(self, n: int) -> Array:
        return self.first_phases


class FailingServers:
    """Servers whose up times always run, counted by phase, the busy and the resting alike.

    A job takes one of the ready servers at random, and waits while there is none. So with n jobs
    either n servers are busy, or fewer are and the others are down. ``levels[n]`` lists those
    states; ``busy`` and ``ready`` count each state's servers.
    """

    def __init__(self, server: ServerPhases, servers: int) -> None:
        self.servers, self.completion = servers, server.completion_process()
        first = len(server.moves)
        self._table = PhaseCounts(first + len(server.starts), servers)
        counts = self._table.counts
        free = counts[:, first : first + server.ready]
        self.busy, self.ready = counts[:, :first].sum(axis=1), free.sum(axis=1)
        self.finishing = counts[:, :first] @ server.ends.sum(axis=1)
        share = 1 / np.maximum(self.ready, 1)
        self._free, self._starts = free * share[:, None], server.starts[: server.ready]
        self._moves = self._each(server.moves, 0, 0) + self._each(server.drift, first, first)
        self._ends = self._each(server.ends, 0, first)
        self._taking = self._each(self._starts, first, 0, share)
        self.levels = [
            np.flatnonzero((self.busy == n) | ((self.busy < n) & (self.ready == 0)))
            for n in range(servers + 1)
        ]

    def _each(self, rates: Array, source: int, target: int, weights: Any = None) -> Any:
        """Between states, as each server in phase source + i goes to target + j at rates[i, j]."""
        from scipy.sparse import csr_array

        counts, grown = self._table.counts, self._table.grown
        i, j = np.nonzero(rates)
        rows, columns = grown[:, source + i], grown[:, target + j]
        flows = counts[rows, source + i] * rates[i, j] * (1 if weights is None else weights[rows])
        shape = (len(counts),) * 2
        matrix = csr_array((flows.ravel(), (rows.ravel(), columns.ravel())), shape=shape)
        return matrix.toarray() if len(counts) < _SPARSE else matrix

    def _into(self, n: int, moves: Any) -> Array:
        """The moves as they end with n jobs, once a job that waits has taken a ready server."""
        level = self.levels[min(n, self.servers)]
        unsettled = np.flatnonzero((self.busy < n) & (self.ready > 0))
        return _dense(moves[:, level] + moves[:, unsettled] @ self._taking[unsettled][:, level])

    def states(self, least_levels: int = 1) -> ServerStates:
        """For a station's chain. Levels beyond the number of servers repeat the last."""
        top = max(self.servers, least_levels)
        levels = [self.levels[min(n, self.servers)] for n in range(top + 1)]
        staying = self._each(np.eye(self._table.phases) / self.servers, 0, 0)
        silent = [self._into(n, self._moves[level]) for n, level in enumerate(levels)]
        finish = [self._into(n, self._ends[level]) for n, level in enumerate(levels[1:])]
        start = [self._into(n + 1, staying[level]) for n, level in enumerate(levels[:-1])]
        start.append(self._into(top, self._ends[levels[-1]]))
        sizes = np.array(list(map(len, levels)), dtype=np.intp)
        return ServerStates(self.completion, sizes, pack(silent), pack(finish), pack(start))

    def first_phases(self, states: Any) -> Array:
        """The phase in which a job starts in each of these states; 0 where it has to wait."""
        return self._free[states] @ self._starts

    def backlogged(self) -> Backlogged:
        taken, freed = self.levels[-1], np.flatnonzero(self.ready == 1)
        silent = [np.zeros((len(freed),) * 2), _dense(self._moves[taken][:, taken])]
        finish = _dense((self._moves + self._ends)[taken][:, freed])
        start = _dense(self._taking[freed][:, taken])
        return Backlogged(
            self.completion,
            np.array([len(freed), len(taken)], dtype=np.intp),
            *(pack(silent), pack([finish]), pack([start, finish @ start])),
            first_phases=self.first_phases(freed),
        )


def _dense(matrix: Any) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
