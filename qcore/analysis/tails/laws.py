"""A station's source and its servers, in the forms that its chain is built from."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qcore._checks import Array
from qcore._kernels.tails import Moves
from qcore.analysis.multiscale.detail import LoneQueue
from qcore.analysis.tails.streams import Streams
from qcore.fit.stand_in import compact_stand_in
from qcore.network.results import StationResult
from qcore.network.station import Station
from qcore.processes import BMAP
from qcore.processes.markovian import MatrixProcess
from qcore.queues.failures import FailingServers, finest_server, spreads
from qcore.queues.servers import ServerStates, server_states, state_count

# The states of the signed law that stands in for a smooth one.
_SMOOTH_STATES, _SMOOTH_STATES_IN_POOL = 5, 3
_MOST_FAILING_PHASES = 16
# How many times faster than the station's own events the jobs of a batch come.
_BATCH_SPEED = 1e4


class Service(NamedTuple):
    """``one`` is a server that never rests; if ``rough``, it stands for all by working faster."""

    moves: Moves
    one: Streams
    servers: int
    rough: bool


class Laws:
    """Those of a network's stations, each made once."""

    def __init__(self, stations: Sequence[Station]) -> None:
        self.stations = stations
        self._sources: dict[int, Streams] = {}
        self._services: dict[tuple[float, ...], Service] = {}

    def source(self, i: int) -> Streams:
        if i not in self._sources:
            self._sources[i] = _source_of(self.stations[i], i)
        return self._sources[i]

    def service(self, i: int, servers: int, leaving: float, most_states: int) -> Service:
        station = self.stations[i]
        limited = station.failures or not has_exact_servers(station)
        if (key := (i, servers, leaving, most_states if limited else 0)) not in self._services:
            self._services[key] = _service_of(station, servers, leaving, most_states)
        return self._services[key]


def has_exact_servers(station: Station) -> bool:
    """Whether they are the same as one that works faster, and rests when it has no job."""
    if station.failures:
        return station.servers == 1 and not station.failures.always
    return station.servers == 1 or station.service.is_exponential


def _streams(law: MatrixProcess, mark: int) -> Streams:
    return Streams(np.add(law.D0, law.D1, order="C"), np.array([law.D1], order="C"), (mark,))


def _source_of(station: Station, mark: int) -> Streams:
    """A batch comes job by job, from states that count what is left of it."""
    source = station.arrivals
    assert source is not None
    if not isinstance(source, BMAP):
        return _streams(compact_stand_in(source, _SMOOTH_STATES)[0], mark)
    m, events = source.phases, np.hstack(list(source.D[1:]))
    fast = _BATCH_SPEED * max(station.service.rate, source.rate)
    events = np.vstack([events, fast * np.eye(events.shape[1] - m, events.shape[1])])
    generator = events - fast * np.diag(np.arange(len(events)) >= m)
    generator[:m, :m] += source.D[0]
    # The batches now take time, which the rest must make up.
    pace = 1 + source.rate * (1 - 1 / source.mean_batch) / fast
    return Streams(pace * generator, pace * events[None], (mark,))


def ordinary_inflow(result: StationResult, mark: int) -> Streams | None:
    """The ordinary solve's fit of all that comes to the station, if it made one."""
    queue = getattr(result.detail, "queue", None)
    if not isinstance(queue, LoneQueue):
        return None
    if isinstance(queue.arrivals, MatrixProcess):
        return _streams(queue.arrivals, mark)
    if not isinstance(queue.arrivals, np.ndarray):
        return None
    D0, D1 = queue.arrivals.reshape(2, math.isqrt(len(queue.arrivals) // 2), -1)
    return Streams(D0 + D1, D1[None], (mark,))


def _padded(states: ServerStates) -> tuple[Array, Array, Array]:
    """States that a level lacks are never entered, and lead to its first."""
    top, sizes, most = states.servers, states.sizes, states.sizes.max()
    silent, finish, start = np.zeros((3, top + 2, most, most))
    silent[:, :, 0] = np.abs(states.packed_silent).max()
    for n, size in enumerate([*sizes, sizes[-1]]):
        silent[n, :size, :size] = states.silent(min(n, top))
        after = states.start(n) if n < top else np.eye(size)
        start[n, :size, : after.shape[1]] = after
        if n:
            ends = states.finish(n) if n <= top else states.restart
            finish[n, :size, : ends.shape[1]] = ends
    return silent, finish, start


def _service_of(station: Station, servers: int, leaving: float, most_states: int) -> Service:
    """A job is served again at once unless it is ``leaving``."""
    inexact, failures, states = not has_exact_servers(station), station.failures, None
    if failures is None:
        law = compact_stand_in(station.service, _SMOOTH_STATES, service=True)[0]
        for size in (_SMOOTH_STATES, _SMOOTH_STATES_IN_POOL) if inexact else ():
            each = compact_stand_in(station.service, size, service=True)[0]
            if states is None and state_count(each, servers) <= most_states:
                states = server_states(each, servers)
    else:
        server = finest_server(
            station.service, failures, lambda each: each.numbers.busy <= _MOST_FAILING_PHASES
        )
        law = server.phases.completion_process()
        if failures.always:
            if spreads(servers, server.numbers.busy + server.numbers.resting) <= 4 * most_states:
                states = FailingServers(server.phases, servers).states()
        elif inexact and state_count(law, servers) <= most_states:
            states = server_states(law, servers)
    one = _streams(law, 0)
    one = one._replace(events=one.events * leaving)
    if states is None or states.sizes.max() > most_states:
        busy = np.arange(servers + 1.0)[:, None, None]
        start = np.ones_like(busy) * np.eye(one.size)
        silent, finish = busy * (one.generator - one.events[0]), busy * one.events[0]
        return Service(Moves(silent, finish, start), one, servers, inexact)
    silent, finish, start = _padded(states)
    silent[1:] += (1 - leaving) * finish[1:] @ start[:-1]
    return Service(Moves(silent, leaving * finish, start), one, servers, False)
