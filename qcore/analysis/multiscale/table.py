"""What the kernel knows of the stations, found once for each shape of law."""

import math
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any, NamedTuple, TypeVar

import numpy as np

from qcore import fit
from qcore._checks import Array
from qcore._kernels.multiscale import LEAST_MIXING, SHORT_CHAIN, station_columns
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
from qcore.network.arrays import Indices
from qcore.network.graph import Graph
from qcore.network.station import locate
from qcore.processes import BMAP, MAP, Process
from qcore.processes.signed import SignedLaw

Made = TypeVar("Made")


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


class Arrivals:
    """The same for a source. The kernel can describe it if the grid ends in the range ``ends``."""

    def __init__(self, law: Process, states: int) -> None:
        source, note = markovian_source(law, states)
        self.notes = (f"arrivals: {note}",) if note else ()
        mixing, least, most = grid.mixing_rate(source), math.inf, 0.0
        self.matrices: tuple[Any, ...] = np.ones(1), np.ones(1), np.ones(1), False
        if not isinstance(source, BMAP):
            least = 0.0 if isinstance(source, MAP) else grid.LOWEST_SIGNED * source.rate
            most = mixing / LEAST_MIXING
            parts = source.D0, source.D1, source.phase_distribution
            self.matrices = *map(np.ascontiguousarray, parts), isinstance(source, SignedLaw)
        self.figures = law.rate, mixing, grid.burst_rate(source), least, most


@lru_cache(maxsize=256)
def _by_moments(kind: Callable[[Process, int], Any], scv: float, states: int) -> Any:
    return kind(fit.moments(mean=1.0, scv=scv), states)


class PlainStations(NamedTuple):
    """For the compiled operations. ``service`` and ``source`` are places in the two lists, or -1
    where Python is needed. A pace is that of a station's clock against the one in the list."""

    services: list[tuple[Servers, bool]]
    sources: list[tuple[Any, ...]]
    service: Indices
    source: Indices
    service_pace: Array
    source_pace: Array
    mean: Array


class Survey:
    """The laws of a network, its grid, and the table of its stations.

    ``special`` has the solvers of the stations that the network's arrays do not describe.
    """

    def __init__(
        self, wiring: Wiring, effort: grid.Effort, special: Mapping[int, StationSolver]
    ) -> None:
        self.graph, self.effort, arrays = wiring.graph, effort, wiring.graph.arrays
        shape = np.where(arrays.special, -1, arrays.service_shape) if special else None
        self.shape = arrays.service_shape if shape is None else shape
        self.services = _made(self.graph, self.shape, Service, effort.law_states)
        self.sources = _made(self.graph, arrays.arrival_shape, Arrivals, effort.law_states + 2)
        given = {
            i: (1.0, solver.service.mean, solver.service.scv, grid.mixing_rate(solver.service))
            for i, solver in special.items()
        }
        figures = (
            {k: each.figures for k, each in part.items()} for part in (self.services, self.sources)
        )
        self.columns, slowest, bursts = station_columns(arrays, wiring.absorbed, *figures, given)
        speed, mean, scv, room, outlets = self.columns[:5]
        self.grid, tops, self.span = grid.frequencies(effort, speed, room, bursts, slowest)
        self.table = StationTable(speed, mean, scv, room, tops, outlets, _primaries(wiring))

    def plain(self, unusual: Indices | list[int]) -> tuple[PlainStations, list[Any]]:
        """The stations with a short chain that are not ``unusual``; and for each of their
        services, its notes and the variance that it has lost."""
        arrays = self.graph.arrays
        mean, service_pace, source_pace, least, most = self.columns[5:]
        shape = np.where(arrays.capacity <= SHORT_CHAIN, self.shape, -1)
        shape[unusual] = -1
        servers = np.minimum(np.minimum(arrays.servers, arrays.capacity), SHORT_CHAIN)
        keys = shape * (SHORT_CHAIN + 1) + servers.astype(np.intp)
        services, remarks = [], []
        kinds = sorted(set(keys[shape >= 0].tolist()))
        for key in kinds:
            k, count = divmod(key, SHORT_CHAIN + 1)
            service = self.services[k]
            try:
                blocks, notes = service.blocks(count, self.effort.server_states)
            except QcoreError as error:
                locate(error, self.graph.names[int((keys == key).argmax())])
                raise
            services.append((blocks, isinstance(service.law, SignedLaw)))
            remarks.append((notes, service.lost_variance))
        kind = np.where(shape >= 0, np.searchsorted(kinds, keys), -1)
        source = np.searchsorted(list(self.sources), arrays.arrival_shape)
        source[(self.grid[-1] < least) | (self.grid[-1] > most)] = -1
        sources = [each.matrices for each in self.sources.values()]
        plain = PlainStations(services, sources, kind, source, service_pace, source_pace, mean)
        return plain, remarks


def _made(
    graph: Graph, shape: Indices, kind: Callable[[Process, int], Made], states: int
) -> dict[int, Made]:
    """For each shape that is in use, in ascending order."""
    shapes, made = graph.arrays.shapes, {}
    by_moments = shapes.by_moments
    for k in np.bincount(shape + 1)[1:].nonzero()[0].tolist():
        try:
            if by_moments[k]:
                made[k] = _by_moments(kind, float(shapes.scv[k]), states)
            else:
                made[k] = kind(shapes[k], states)
        except QcoreError as error:
            locate(error, graph.names[int((shape == k).argmax())])
            raise
    return made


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
