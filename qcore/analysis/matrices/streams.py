"""What the methods share whose streams are matrix processes: joint-moments and truncation."""

from abc import abstractmethod
from collections import Counter
from typing import cast

import numpy as np

from qcore._checks import Array
from qcore.analysis.decomposition.base import Decomposition, Visit
from qcore.fit.stand_in import stand_in
from qcore.network.graph import Graph
from qcore.network.results import result_of_queue
from qcore.processes import MAP, MEP
from qcore.processes.banded import Banded
from qcore.processes.markovian import MatrixProcess
from qcore.queues.departures.truncations import MIN_LOSS_PROBABILITY
from qcore.queues.detail import LazyDetail
from qcore.queues.result import QueueResult
from qcore.queues.solve import solve_queue

# After this many visits a station keeps its discrete choices, so that its loop can settle.
FREE_VISITS = 6
# Fits are not continuous, so a loop can circle for ever. After this many, only rates still move.
_SHAPING_VISITS = 50
# The most phases of a renewal law that stands in for a stream; its SCV is at least 1 over this.
RENEWAL_PHASES = 10


class MatrixStreams(Decomposition[MatrixProcess]):
    """A subclass says how streams merge, and how a solved station gives its two streams."""

    def __init__(self, graph: Graph) -> None:
        super().__init__(graph)
        self.visits: Counter[int] = Counter()
        self.last_shapes: dict[int, tuple[MatrixProcess | None, MatrixProcess | None]] = {}
        # By station and topic, so that a later visit replaces what an earlier one said.
        self.notes: list[dict[str, str | None]] = [{} for _ in graph.stations]
        self.services = [self._markovian(i, "service") for i in range(len(graph.stations))]

    def _markovian(self, i: int, key: str) -> MatrixProcess:
        given = getattr(self.graph.stations[i], key)
        process, self.notes[i][key] = stand_in(given, service=key == "service")
        return process

    def source(self, station: int) -> MatrixProcess:
        return self._markovian(station, "arrivals")

    def poisson(self, rate: float) -> MatrixProcess:
        return _poisson(rate)

    def rate(self, stream: MatrixProcess) -> float:
        return stream.rate

    def split(self, stream: MatrixProcess, probability: float) -> MatrixProcess:
        return stream.split(probability)

    def coordinates(self, stream: MatrixProcess) -> Array:
        shape = at_rate(stream, 1)
        return np.log(np.abs([shape.moment(2), shape.moment(3), shape.joint_moment(1, 1)]))

    def restore(self, rate: float, coordinates: Array, like: MatrixProcess) -> MatrixProcess:
        return at_rate(like, rate)

    def queue(self, i: int, stream: MatrixProcess) -> QueueResult:
        station = self.graph.stations[i]
        return solve_queue(stream, self.services[i], station.capacity, station.servers)

    def serve(self, station: int, stream: MatrixProcess) -> Visit[MatrixProcess]:
        self.visits[station] += 1
        queue = self.queue(station, stream)
        wants_refused = bool(self.graph.overflow[station]) and queue.loss_probability > 0
        rare = queue.loss_probability < 100 * MIN_LOSS_PROBABILITY
        if self.visits[station] <= _SHAPING_VISITS:
            departures, refused = self.streams(
                station, queue, bool(self.graph.routes[station]), wants_refused and not rare
            )
            if self.visits[station] == _SHAPING_VISITS:
                self.last_shapes[station] = departures, refused
        else:
            departures, refused = self.last_shapes[station]
            departures = departures and at_rate(departures, queue.throughput)
            self.notes[station]["its streams"] = (
                f"their shapes were fixed after {_SHAPING_VISITS} sweeps, before its loop settled"
            )
        if wants_refused:
            rate = max(queue.arrival_rate * queue.loss_probability, 1e-200)
            self.notes[station]["rare overflow"] = None if refused else "it is taken to be Poisson"
            refused = at_rate(refused, rate) if refused else _poisson(rate)
        else:
            refused = None
        detail = LazyDetail(queue.arrivals, queue.service, queue.capacity, queue.servers)
        notes = [f"{topic}: {note}" for topic, note in self.notes[station].items() if note]
        result = result_of_queue(queue, detail)
        return Visit(result, departures, refused, (*notes, *queue.warnings))

    @abstractmethod
    def streams(
        self, i: int, queue: QueueResult, departures: bool, refused: bool
    ) -> tuple[MatrixProcess | None, MatrixProcess | None]:
        """Models of the departures and of the refused arrivals, where wanted and possible."""


def _poisson(rate: float) -> MatrixProcess:
    return MAP.unchecked(np.array([[-rate]]), np.array([[rate]]))


def at_rate(stream: MatrixProcess, rate: float) -> MatrixProcess:
    """The stream on another clock, however slow: an overflow can be rarer than a model allows."""
    if isinstance(stream, Banded):
        return cast(MatrixProcess, stream.with_mean(1 / rate))
    factor = rate * stream.mean
    kind = MAP if isinstance(stream, MAP) else MEP
    result = kind.unchecked(stream.D0 * factor, stream.D1 * factor)
    result.__dict__.update(phase_distribution=stream.phase_distribution, mean=1 / rate)
    return result
