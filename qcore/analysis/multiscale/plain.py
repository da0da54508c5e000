"""The results of a run in which the kernel has solved the plain stations by itself."""

from typing import Any

import numpy as np

from qcore._checks import Array
from qcore._kernels.multiscale import PlainOperations, Solutions
from qcore.analysis.decomposition.base import Outcome
from qcore.analysis.measures.evidence import NO_EVIDENCE, Evidence
from qcore.analysis.multiscale.detail import Detail, LoneQueue
from qcore.analysis.multiscale.grid import Effort
from qcore.analysis.multiscale.sources import markovian_source
from qcore.analysis.multiscale.station import markovian_service, server_blocks
from qcore.analysis.multiscale.table import PlainStations, Survey
from qcore.network.graph import Graph
from qcore.network.result_table import COLUMNS, ResultTable
from qcore.network.results import UNVISITED
from qcore.processes import Process
from qcore.processes.signed import SignedLaw

_TIMES = slice(COLUMNS.index("mean_wait"), COLUMNS.index("mean_response") + 1)
_STAND_IN, _LOST = map(Evidence._fields.index, ("stand_in", "lost_variance"))


class Details:
    """Makes the plain stations' details."""

    def __init__(self, graph: Graph, effort: Effort, solutions: Solutions, values: Array) -> None:
        self.graph, self.effort, self.solutions, self.values = graph, effort, solutions, values

    def __call__(self, i: int) -> Detail:
        return _Unmade(self, i)

    def queue(self, i: int) -> LoneQueue:
        station, effort = self.graph.stations[i], self.effort
        fit, loop = self.solutions.of(i)
        arrivals: Any = fit
        if fit is None and station.arrivals is not None:
            arrivals = markovian_source(station.arrivals, effort.law_states + 2)[0]
        service = markovian_service(station.service, effort.law_states)[0]
        servers = min(station.servers, station.capacity or 0)
        return LoneQueue(arrivals, service, loop, station.capacity, servers, effort.server_work)

    def mass(self, i: int, queue: LoneQueue) -> Array | None:
        if isinstance(queue.arrivals, Process) and isinstance(queue.service, SignedLaw):
            return None  # its measures are those of a finer law, which the queue will use too
        blocks = server_blocks(queue.service, int(queue.servers), self.effort.server_states)[0]
        return self.solutions.mass(i, queue.arrivals, blocks, queue.capacity or 0, self.effort.tol)


class _Unmade(Detail):
    """Its queue and its mass are found when they are read. It pickles as a plain one."""

    __slots__ = ("_details", "_station")

    def __init__(self, details: Details, i: int) -> None:
        self._details, self._station, self._lazy = details, i, None
        self.mean_wait, self.mean_response = details.values[i, _TIMES].tolist()

    def __getattr__(self, key: str) -> Any:
        if key == "queue":
            self.queue = self._details.queue(self._station)
        elif key == "mass":
            self.mass = self._details.mass(self._station, self.queue)
        return object.__getattribute__(self, key)

    def __reduce__(self) -> tuple[Any, ...]:
        return Detail, (self.queue, self.mean_wait, self.mean_response, self.mass)


def outcome_of(operations: PlainOperations, survey: Survey, plain: PlainStations) -> Outcome:
    graph, solved, visits = survey.graph, operations.solved, operations.visits
    values, evidence, given, notes = operations.values, operations.evidence, {}, {}
    sources = {k: source.notes for k, source in survey.sources.items() if source.notes}
    if sources or any(own for own, _ in plain.remarks):
        shape, kind = graph.arrays.arrival_shape, np.maximum(plain.service, -1)
        own, lost = zip(*plain.remarks, ((), 0.0), strict=True)
        noted = np.array(list(map(bool, own)))[kind] | np.isin(shape, list(sources))
        marked = (solved & noted).nonzero()[0]
        rows = zip(marked.tolist(), kind[marked].tolist(), shape[marked].tolist(), strict=True)
        notes = {i: own[k] + sources.get(source, ()) for i, k, source in rows}
        evidence[marked, _STAND_IN], evidence[marked, _LOST] = True, np.array(lost)[kind[marked]]
    if rest := (~solved).nonzero()[0].tolist():
        given = {i: visits[i].result if i in visits else UNVISITED for i in rest}
        evidence[rest] = [visits[i].evidence if i in visits else NO_EVIDENCE for i in rest]
        notes.update((i, visits[i].warnings) for i in rest if i in visits and visits[i].warnings)
    details = Details(graph, survey.effort, operations.solutions, values)
    return ResultTable(values, details, given), evidence, notes
