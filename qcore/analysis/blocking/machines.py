"""A station's servers and its source, as the small automata that its chain is built from."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from qcore._checks import Array
from qcore._kernels.blocking import FINISH, HIDDEN, PASS, STALLED, START, WAITING, Port
from qcore.processes import PhaseType
from qcore.processes.markovian import MatrixProcess
from qcore.queues.failures import ServerPhases
from qcore.queues.servers import ServerStates, pack

# A phase is a stall if it costs more than this many jobs, against the quickest phase.
_STALL = 1.5
# The stages of a service that the stations further along are told apart.
_STAGES = 3


class Pattern(NamedTuple):
    """An automaton without its rates. Equal patterns share their ports, outlines and shapes."""

    moves: tuple[tuple[int, int, int], ...]
    held: tuple[int, ...]
    outlook: tuple[int, ...]
    progress: tuple[int, ...]


@lru_cache(maxsize=256)
def port_of(pattern: Pattern) -> Port:
    slow = [outlook == STALLED for outlook in pattern.outlook]
    return Port(pattern.moves, pattern.held, pattern.outlook, slow, pattern.progress)


class Machine(NamedTuple):
    """``rates`` go with the port's moves, and ``timed`` marks those that are no probabilities."""

    port: Port
    outlook: tuple[int, ...]
    held: tuple[int, ...]
    rates: Array
    timed: Array

    def at_pace(self, pace: float) -> "Machine":
        return Machine(*self[:3], np.where(self.timed, pace * self.rates, self.rates), self.timed)


def _outlooks(hidden: Array, events: Array) -> list[int]:
    """Each phase's stage, from how far it puts the count of events behind its mean."""
    size = len(hidden)
    if size == 1:
        return [0]
    generator, rates = hidden + events, events.sum(axis=1)
    inverse = np.linalg.inv(np.abs(generator).max() / size - generator)
    weights = inverse.sum(axis=0) / inverse.sum()
    lag = inverse @ (weights @ rates - rates)
    stalled = (lag > lag.min() + _STALL) & (lag > 0)
    span = np.ptp(lag[~stalled]) * (1 + 1e-6) + 1e-6
    stages = np.floor((lag - lag.min()) / span * _STAGES)
    return np.where(stalled, STALLED, stages).astype(int).tolist()


def _progress(hidden: Array) -> list[int]:
    """The longest run of hidden moves to later phases that ends in each phase."""
    depth = [0] * len(hidden)
    for source, target in zip(*(each.tolist() for each in (hidden > 0).nonzero()), strict=True):
        if source < target:
            depth[target] = max(depth[target], depth[source] + 1)
    return depth


def _entries(block: Array, kind: int, row: int, column: int) -> list[tuple[int, int, int, float]]:
    sources, targets = (block > 0).nonzero()
    entries = zip(sources.tolist(), targets.tolist(), block[sources, targets].tolist(), strict=True)
    return [(row + source, kind, column + target, rate) for source, target, rate in entries]


def _machine(
    entries: list[Any], held: list[int], outlook: list[int], progress: list[int]
) -> Machine:
    entries.sort()
    pattern = Pattern(tuple(entry[:3] for entry in entries), *map(tuple, (held, outlook, progress)))
    rates = np.array([entry[3] for entry in entries])
    timed = np.array([entry[1] != START for entry in entries])
    return Machine(port_of(pattern), pattern.outlook, pattern.held, rates, timed)


def source_machine(process: MatrixProcess) -> Machine:
    D0, D1 = process.D0, process.D1
    entries = _entries(D0, HIDDEN, 0, 0) + _entries(D1, PASS, 0, 0)
    return _machine(entries, [0] * len(D0), _outlooks(D0, D1), _progress(D0))


def one_server(phases: ServerPhases) -> ServerStates:
    """Its states. A job that finds it down takes it all the same, and waits for the repair."""
    sizes = np.array([len(phases.drift), len(phases.moves)], dtype=np.intp)
    blocks = pack([phases.drift, phases.moves]), pack([phases.ends]), pack([phases.starts])
    return ServerStates(phases.completion_process(), sizes, *blocks)


def pooled_servers(law: PhaseType, servers: int) -> ServerStates:
    """Exponential servers, but while all are at work their completions follow one fast law."""
    rates = np.arange(servers) * law.rate
    sizes = np.append(np.ones(servers, dtype=np.intp), law.phases)
    silent, finish = (
        np.append(-rates, servers * law.T),
        np.append(rates[1:], servers * law.exit_rates),
    )
    return ServerStates(law, sizes, silent, finish, np.append(np.ones(servers - 1), law.alpha))


def server_machine(states: ServerStates) -> Machine:
    """The servers' states, for each number of them at work."""
    servers = states.servers
    first = [0, *np.cumsum(states.sizes).tolist()]
    entries, held, outlook, progress = [], [], [], []
    for busy in range(servers + 1):
        if 0 < busy < servers and first[busy + 2] == busy + 2:  # as below, for single states
            rate = float(states.packed_finish[busy - 1])
            entries += [(busy, FINISH, busy - 1, rate), (busy, START, busy + 1, 1.0)]
            held.append(busy)
            outlook.append(0)
            progress.append(0)
            continue
        hidden = states.silent(busy)
        entries += _entries(hidden, HIDDEN, first[busy], first[busy])
        if busy:
            entries += _entries(states.finish(busy), FINISH, first[busy], first[busy - 1])
            outlook += _outlooks(hidden, states.finish(busy) @ states.start(busy - 1))
        else:
            outlook += [WAITING] * len(hidden)
        if busy < servers:
            entries += _entries(states.start(busy), START, first[busy], first[busy + 1])
        held += [busy] * len(hidden)
        progress += _progress(hidden)
    return _machine(entries, held, outlook, progress)
