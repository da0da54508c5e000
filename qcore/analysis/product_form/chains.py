"""A model's stages, gathered into chains: one for each closed population, and one open."""

import math
from functools import cached_property

import numpy as np

from qcore._checks import Array
from qcore._kernels import dense
from qcore.analysis.flows import solve_component
from qcore.errors import UnsupportedError
from qcore.network.graph import Graph
from qcore.queues.stability import FULL_LOAD, overload_error

_LARGEST_DENSE = 300


def populations_of(graph: Graph) -> list[int]:
    """The jobs in each of ``graph.stages.chains``."""
    stages = graph.stages
    chain_of = {k: r for r, chain in enumerate(stages.chains) for k in chain}
    jobs = [0] * len(stages.chains)
    for c, k in stages.starts.items():
        jobs[chain_of[k]] += (graph.classes[c] if graph.classes else graph).population or 0
    return jobs


def most_jobs(graph: Graph) -> list[float]:
    """How many jobs can be at each station at once."""
    stages, most = graph.stages, [0.0] * len(graph.stations)
    for chain, jobs in zip(stages.chains, populations_of(graph), strict=True):
        for i in {stages.station[k] for k in chain}:
            most[i] += jobs
    closed = {k for chain in stages.chains for k in chain}
    for k, i in enumerate(stages.station):
        if k not in closed:
            most[i] = math.inf
    return most


class Chains:
    """The closed chains go by rising population. The open one is last, even if it is empty.

    ``chain``, ``station``, ``visits`` and ``service`` (the mean) have an entry for each stage. An
    open stage's ``visits`` are its flow; a closed one's are relative to its chain's largest.
    """

    def __init__(self, graph: Graph) -> None:
        self.graph, stages = graph, graph.stages
        jobs = populations_of(graph)
        order = sorted(range(len(jobs)), key=jobs.__getitem__)
        self.populations = [jobs[r] for r in order]
        self.open = len(jobs)
        self.most = most_jobs(graph)
        self.station = np.array(stages.station, np.intp)
        self.service = np.array([law.mean for law in stages.service])
        self.chain = np.full(len(stages), self.open, np.intp)
        for r, members in enumerate(stages.chains[r] for r in order):
            self.chain[members] = r
        self.visits = self._visits()

    def _visits(self) -> Array:
        stages = self.graph.stages
        senders: list[list[tuple[int, float]]] = [[] for _ in stages.station]
        for k, links in enumerate(stages.routes):
            for j, share in links:
                senders[j].append((k, share))
        values = [0.0] * len(stages)
        for k, arrivals in stages.arrivals.items():
            values[k] = arrivals.rate
        closed = (self.chain < self.open).tolist()
        for part in stages.components:
            if not closed[part[0]]:
                solve_component(part, senders.__getitem__, values)
            elif len(part) > _LARGEST_DENSE:
                values[part[0]] = 1.0
                solve_component(part[1:], senders.__getitem__, values)
        visits = np.array(values)
        for part in stages.chains:
            own = visits[part] if len(part) > _LARGEST_DENSE else self._stationary(part)
            if own is None or not np.isfinite(own).all():
                raise UnsupportedError(
                    "the stations' visit ratios differ by more than a float can hold"
                )
            visits[part] = np.maximum(own / own.max(), 1e-250)
        return visits

    def _stationary(self, part: list[int]) -> Array | None:
        place = {k: at for at, k in enumerate(part)}
        routing = np.zeros((len(part), len(part)))
        for row, k in zip(routing, part, strict=True):
            for j, share in self.graph.stages.routes[k]:
                row[place[j]] += share
        return dense.stationary(routing)

    def by_station(self, values: Array) -> Array:
        """The sums of the stages' values, by station and chain."""
        shape = len(self.graph.stations), self.open + 1
        cells = self.station * shape[1] + self.chain
        return np.bincount(cells, values, shape[0] * shape[1]).reshape(shape).astype(float)

    @cached_property
    def demands(self) -> Array:
        """By station and chain; in the open one, the work that arrives in a unit of time."""
        return self.by_station(self.visits * self.service)

    def check_load(self) -> None:
        """Raise ``UnstableError`` if the open jobs alone are too much for a station."""
        for station, work in zip(self.graph.stations, self.demands[:, -1].tolist(), strict=True):
            load = work / (station.servers * (station.speeds[-1] if station.speeds else 1.0))
            if load >= FULL_LOAD:
                raise overload_error(station.name, load)
