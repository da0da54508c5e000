"""What the kernel knows of the stations, found once for each shape of law."""

import math
from collections.abc import Callable, Collection, Mapping
from functools import lru_cache
from typing import Any, NamedTuple, TypeVar

import numpy as np

from qcore import fit
from qcore._checks import Array
from qcore._kernels.multiscale import (
    FINE_STATES,
    IN_PYTHON,
    LEAST_MIXING,
    SHORT_CHAIN,
    SMALL_LAW,
    SmallLaws,
    station_columns,
)
from qcore._kernels.servers import Servers
from qcore.analysis.decomposition.wiring import Wiring
from qcore.analysis.multiscale import grid
from qcore.analysis.multiscale.sources import markovian_source
from qcore.analysis.multiscale.station import (
    StationSolver,
    lost_variance,
    markovian_service,
    server_blocks,
)
from qcore.errors import QcoreError
from qcore.fit.stand_in import is_smooth
from qcore.fit.two_moments import two_moment_phases
from qcore.network.arrays import Indices
from qcore.network.station import locate
from qcore.processes import BMAP, MAP, Process
from qcore.processes.markovian import MatrixProcess
from qcore.processes.signed import SignedLaw, original
from qcore.queues.many_servers import is_affordable
from qcore.queues.servers import compiled_servers

Made = TypeVar("Made")
Finer = tuple[list[Servers], int]
_NO_FINER: Finer = [], 0


class StationTable(NamedTuple):
    """Every array or list has an entry for each station."""

    speed: Any
    """The rate of all servers together."""
    mean: Any
    """Of a job's service, with its immediate repeats."""
    scv: Any
    room: Any
    """The places over which the queue can wander."""
    top: Any
    """Where on the grid the station's window starts."""
    outlets: Any
    """0 if nothing leaves for other stations, 2 if refusals do, and otherwise 1."""
    primaries: dict[int, tuple[int, float]]
    """For a station that takes overflow: the one that sends it the largest share, and the share."""


class Service:
    """What stands for a law of service, on the clock of that law."""

    def __init__(self, law: Process, states: int) -> None:
        self.law, self.notes = markovian_service(law, states)
        self.lost_variance = lost_variance(self.law, law) if self.notes else 0.0
        self.figures = law.mean, self.law.mean, self.law.scv, grid.mixing_rate(self.law)
        self._blocks: dict[tuple[int, int], tuple[Servers, tuple[str, ...]]] = {}

    def blocks(self, servers: int, most: int) -> tuple[Servers, tuple[str, ...]]:
        if (servers, most) not in self._blocks:
            blocks, note = server_blocks(self.law, servers, most)
            self._blocks[servers, most] = blocks, self.notes + ((note,) if note else ())
        return self._blocks[servers, most]

    def finer(self, work: float) -> Finer:
        """The laws with which ``solve_queue`` solves and checks one smooth server, and the most
        phases of a source for which it does so."""
        if not isinstance(law := original(self.law), MatrixProcess) and is_smooth(law, FINE_STATES):
            laws = (markovian_service(law, n)[0] for n in (FINE_STATES, FINE_STATES - 2))
            return [compiled_servers(each, 1) for each in laws], _widest_source(work)
        return _NO_FINER


@lru_cache
def _widest_source(work: float) -> int:
    return sum(is_affordable(FINE_STATES, 1, phases, work) for phases in range(1, FINE_STATES))


class Arrivals:
    """The same for a source. ``origin`` ends with the range in which the grid must end, for the
    kernel to describe it."""

    def __init__(self, law: Process, states: int) -> None:
        source, note = markovian_source(law, states)
        self.notes = (f"arrivals: {note}",) if note else ()
        mixing = grid.mixing_rate(source)
        self.figures = law.rate, mixing, grid.burst_rate(source)
        self.origin: tuple[Any, ...] = *np.ones((3, 1)), False, math.inf, 0.0
        if not isinstance(source, BMAP):
            least = 0.0 if isinstance(source, MAP) else grid.LOWEST_SIGNED * source.rate
            matrices = map(np.ascontiguousarray, (source.D0, source.D1, source.phase_distribution))
            self.origin = *matrices, isinstance(source, SignedLaw), least, mixing / LEAST_MIXING


@lru_cache(maxsize=256)
def _by_moments(kind: Callable[[Process, int], Any], scv: float, states: int) -> Any:
    return kind(fit.moments(mean=1.0, scv=scv), states)


class PlainStations(NamedTuple):
    """For the compiled operations. A pace is that of a station's clock against its shape's."""

    small: SmallLaws
    services: list[tuple[Servers, bool, Finer]]
    """Their blocks, whether the law is signed, and finer ones if a lone source needs them."""
    remarks: list[tuple[tuple[str, ...], float]]
    """Their notes, and the variance that they have lost."""
    sources: dict[int, tuple[Any, ...]]
    service: Indices
    """For each station: its place in ``services``, or ``SMALL_LAW`` or ``IN_PYTHON``."""
    mean: Array
    service_pace: Array
    source_pace: Array


class Survey:
    """The laws of a network, its grid, and the table of its stations.

    ``special`` has the solvers of the stations that the network's arrays do not describe.
    """

    def __init__(
        self, wiring: Wiring, effort: grid.Effort, special: Mapping[int, StationSolver]
    ) -> None:
        self.graph, self.effort, arrays = wiring.graph, effort, wiring.graph.arrays
        self.inlets = wiring.inlets
        self.small = small = SmallLaws(arrays.shapes, two_moment_phases)
        self.services: dict[int, Service] = {}
        self.sources: dict[int, Arrivals] = {}
        if not small.whole:
            shape = np.where(arrays.special, -1, arrays.service_shape)
            self.services = self._made(shape, Service, effort.law_states)
            self.sources = self._made(arrays.arrival_shape, Arrivals, effort.law_states + 2)
        self.columns, slowest, bursts = station_columns(
            arrays,
            wiring.absorbed,
            small,
            {k: each.figures for k, each in self.services.items()},
            {k: each.figures for k, each in self.sources.items()},
            {
                i: (1.0, each.service.mean, each.service.scv, grid.mixing_rate(each.service))
                for i, each in special.items()
            },
        )
        speed, mean, scv, room, outlets = self.columns[:5]
        self.grid, tops, self.span = grid.frequencies(effort, speed, room, bursts, slowest)
        self.table = StationTable(speed, mean, scv, room, tops, outlets, _primaries(wiring))

    def _made(
        self, shape: Indices, kind: Callable[[Process, int], Made], states: int
    ) -> dict[int, Made]:
        """For each of these shapes that is not small."""
        shapes, made = self.graph.arrays.shapes, {}
        by_moments = shapes.by_moments
        for k in dict.fromkeys(shape[~self.small.covers[shape]].tolist()):
            try:
                if by_moments[k]:
                    made[k] = _by_moments(kind, float(shapes.scv[k]), states)
                else:
                    made[k] = kind(shapes[k], states)
            except QcoreError as error:
                locate(error, self.graph.names[int((shape == k).argmax())])
                raise
        return made

    def plain(self, unusual: Collection[int]) -> PlainStations:
        """The stations with a short chain that are not ``unusual``."""
        arrays, effort = self.graph.arrays, self.effort
        kind = np.where(arrays.capacity <= SHORT_CHAIN, np.intp(SMALL_LAW), np.intp(IN_PYTHON))
        if unusual or arrays.specials:
            kind[[*unusual, *arrays.specials]] = IN_PYTHON
        sources = {k: each.origin for k, each in self.sources.items()}
        plain = PlainStations(self.small, [], [], sources, kind, *self.columns[5:])
        larger = arrays.servers > 1
        if not self.small.whole:
            larger |= ~self.small.covers[arrays.service_shape]
        if not len(listed := (larger & (kind == SMALL_LAW)).nonzero()[0]):
            return plain
        servers = np.minimum(arrays.servers, arrays.capacity)[listed].astype(np.intp)
        keys = arrays.service_shape[listed] * (SHORT_CHAIN + 1) + servers
        keys, first, kind[listed] = np.unique(keys, return_index=True, return_inverse=True)
        lone = set(kind[listed[self.inlets.counts[listed] == 0]].tolist())
        for key, i in zip(keys.tolist(), listed[first].tolist(), strict=True):
            k, count = divmod(key, SHORT_CHAIN + 1)
            service = self.services.get(k)
            service = service or _by_moments(
                Service, arrays.shapes.scv[k].item(), effort.law_states
            )
            try:
                blocks, notes = service.blocks(count, effort.server_states)
                signed = isinstance(service.law, SignedLaw)
                refined = signed and count == 1 and len(plain.services) in lone
                finer = service.finer(effort.server_work) if refined else _NO_FINER
            except QcoreError as error:
                locate(error, self.graph.names[i])
                raise
            plain.services.append((blocks, signed, finer))
            plain.remarks.append((notes, service.lost_variance))
        return plain


def _primaries(wiring: Wiring) -> dict[int, tuple[int, float]]:
    arrays, (starts, outlets, shares) = wiring.graph.arrays, wiring.links
    if not len(arrays.overflow.stations):
        return {}
    routed = np.diff(arrays.routes.starts) > 0
    links = ((outlets & 1).astype(bool) & routed[outlets >> 1]).nonzero()[0]
    # Of a receiver's links the last one stays, which is the first with the largest share.
    links = links[np.argsort(-shares[links], kind="stable")[::-1]]
    receivers = np.searchsorted(starts, links, side="right") - 1
    senders = zip((outlets[links] >> 1).tolist(), shares[links].tolist(), strict=True)
    return dict(zip(receivers.tolist(), senders, strict=True))
