"""A model's stations as queues: one for each priority that matters, highest first."""

from functools import cached_property

import numpy as np

from qcore._checks import Array
from qcore.analysis.product_form.chains import Chains
from qcore.analysis.product_form.levels import Levels
from qcore.network.graph import Graph
from qcore.processes import Process

DELAY, SHARING, IN_TURN, PREEMPTIVE = range(4)
TINY = 1e-300
_KINDS = {"ps": SHARING, "preemptive": PREEMPTIVE}


def ranks(graph: Graph, most: list[float]) -> list[tuple[int, int]]:
    """Each stage's station, and its priority there, negated."""
    stages = graph.stages
    ranked = [
        bool(graph.classes) and x.discipline in ("priority", "preemptive") and x.servers < jobs
        for x, jobs in zip(graph.stations, most, strict=True)
    ]
    return [
        (i, -graph.classes[c].priority if ranked[i] else 0)
        for i, c in zip(stages.station, stages.job_class, strict=True)
    ]


def dispersion(process: Process) -> float:
    """The variance of a long sum of its times, as an SCV."""
    return process.scv if process.is_renewal else float(process.index_of_dispersion())


class Queues:
    """Tables go by queue and chain. ``stations`` lists those that jobs reach, instant ones too."""

    def __init__(self, chains: Chains) -> None:
        self.chains, graph = chains, chains.graph
        keys = ranks(graph, chains.most)
        numbers = {key: q for q, key in enumerate(sorted(set(keys)))}
        self.of_stage = np.array([numbers[key] for key in keys], np.intp)
        stations, first, self.place = np.unique(
            [i for i, _ in numbers], return_index=True, return_inverse=True
        )
        self.stations: list[int] = stations.tolist()
        self.first = np.append(first, len(numbers)).astype(np.intp)
        self.populations = np.array([*chains.populations, 1.0])
        self.visits = self.summed(chains.visits)
        self.service = self.mean(chains.service)
        closed = (chains.demands[stations, :-1] > 0) @ self.populations[:-1]
        self.levels = [
            Levels.of(graph.stations[i], chains.most[i], int(jobs), float(chains.demands[i, -1]))
            for i, jobs in zip(self.stations, closed.tolist(), strict=True)
        ]
        self.kinds = np.array([self._kind(i) for i in self.stations], np.intp)
        self.servers = np.array([float(levels.servers) for levels in self.levels])
        self.is_lower = np.arange(len(numbers)) > self.first[self.place]

    def _kind(self, i: int) -> int:
        station = self.chains.graph.stations[i]
        if station.instant or station.servers >= self.chains.most[i]:
            return DELAY
        return _KINDS.get(station.discipline, IN_TURN)

    def __len__(self) -> int:
        return len(self.place)

    def summed(self, values: Array) -> Array:
        """From a value for each stage."""
        width = len(self.populations)
        cells = self.of_stage * width + self.chains.chain
        return np.bincount(cells, values, len(self) * width).reshape(-1, width).astype(float)

    def mean(self, values: Array) -> Array:
        """Of a value for each stage, over the visits."""
        return self.summed(self.chains.visits * values) / np.where(self.visits > 0, self.visits, 1)

    def of_station(self, values: Array) -> Array:
        """The sums over each station's queues."""
        return np.add.reduceat(values, self.first[:-1], axis=0)

    def down_to(self, values: Array) -> Array:
        """The sums over each queue and those of higher priority."""
        sums = values.copy()
        for q in np.flatnonzero(self.is_lower).tolist():
            sums[q] += sums[q - 1]
        return sums

    def among_rivals(self, values: Array) -> Array:
        """The sums over the queues whose jobs can keep a server from each one."""
        sums, preemptive = self.of_station(values)[self.place], self.kinds[self.place] == PREEMPTIVE
        sums[preemptive] = self.down_to(values)[preemptive]
        return sums

    @cached_property
    def squares(self) -> Array:
        """The mean square of the stages' mean services."""
        return self.mean(self.chains.service**2)

    @cached_property
    def scvs(self) -> Array:
        """By stage."""
        laws = self.chains.graph.stages.service
        distinct = {id(law): law for law in laws}
        scvs = {key: dispersion(law) if law.mean else 1.0 for key, law in distinct.items()}
        return np.array([scvs[id(law)] for law in laws])

    @cached_property
    def excess(self) -> Array:
        """The variance of a service, beyond that of exponential ones with the stages' means."""
        return self.mean(self.chains.service**2 * (self.scvs - 1))
