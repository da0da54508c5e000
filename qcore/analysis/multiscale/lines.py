"""The waits along a line of smooth stations, from Lindley's recursion on a fixed sequence of jobs.

Behind a smooth server a stream cannot exceed that server's pace. The next queue depends on that
bound, and no few cumulants hold it. "Smooth lines" in docs/multiscale.md has the equations.
"""

import dataclasses
import math
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from qcore._checks import Array
from qcore._kernels import lindley
from qcore.analysis.decomposition.base import Visit
from qcore.analysis.multiscale.fixed_jobs import JOBS, cells_of, gaps_of, times_by_cell
from qcore.analysis.multiscale.line_passage import RUNS, Line, LineDetail, Passage, Stop
from qcore.errors import QcoreError
from qcore.fit.stand_in import compact_stand_in, is_smooth
from qcore.network.graph import Graph
from qcore.network.results import StationResult
from qcore.processes import MEP, Process, Trace
from qcore.processes.signed import original
from qcore.queues.solve import solve_matrices
from qcore.queues.stability import FULL_LOAD

NOTE = "waits and losses in the smooth line behind it come from a fixed sequence of jobs"
# A service is smooth up to the first SCV, and left to the profiles from the second on.
_SMOOTH, _VARIABLE = 0.15, 0.25
# Behind a source with up to this SCV, losses are counted whatever the services are.
_REGULAR = 0.2
# The refusals count from so many on, and in full from the second. Fewer only bound the loss.
_FEW_REFUSALS, _ENOUGH_REFUSALS = 10, 60
# A line ends before a service with a larger SCV, whose tail the cells would miss, or more busy
# servers.
_MOST_SCV, _MOST_SERVERS = 10.0, 200
# A wait with this relative error, about that of the profiles, counts half.
_EVEN_ERROR = 0.25
# The exact waits at lone servers count until this share of the time has been lost at full stations.
_MOST_LOST = 3e-3
# They count in part for sources between these dispersions, and in full for burstier ones.
_STEADY, _BURSTY = 0.25, 0.5
_LONE_STATES = 5


class Wait(NamedTuple):
    """A station's mean wait, the shares by which it and the refusals count, and their origin."""

    mean: float
    share: float
    loss_share: float
    passage: Passage
    line: Line
    place: int


def _fade(x: float, whole: float, none: float) -> float:
    y = min(max((x - none) / (whole - none), 0.0), 1.0)
    return y * y * (3 - 2 * y)


class Lines:
    """The lines of a network. Each starts at a station that only its own source feeds."""

    def __init__(
        self,
        graph: Graph,
        inlets: Sequence[Mapping[Any, float]],
        heads: Iterable[int],
        unhindered: Container[int],
    ) -> None:
        self.graph, self.unhindered = graph, unhindered
        self.members: dict[int, list[int]] = {}
        self.waits: dict[int, Wait] = {}
        for head in heads:
            if not inlets[head] and len(members := self._follow(head, inlets)) > 1:
                self.members[head] = members

    def _follow(self, i: int, inlets: Sequence[Mapping[Any, float]]) -> list[int]:
        """The stations from the head to the last one whose wait or loss the line would improve."""
        stations, routes = self.graph.stations, self.graph.routes
        members, length, smooth_before = [], 0, False
        source: Any = stations[i].arrivals
        rate, regular = source.rate, source.scv < _VARIABLE
        while True:
            station = stations[i]
            service = station.service
            smooth = service.scv < _VARIABLE
            if (
                station.failures
                or not (service.is_renewal or is_smooth(service, _LONE_STATES))
                or service.scv > _MOST_SCV
                or min(station.servers, rate * service.mean) > _MOST_SERVERS
                or any(j == i for j, _ in (*routes[i], *self.graph.overflow[i]))
            ):
                break
            members.append(i)
            waits = smooth and smooth_before
            loses = station.capacity and (smooth_before or regular)
            if (waits or loses) and i not in self.unhindered:
                length = len(members)
            smooth_before = smooth_before or smooth
            if len(routes[i]) != 1 or routes[i][0][1] < 1:
                break
            i = routes[i][0][0]
            if (
                len(inlets[i]) > 1
                or sum(inlets[i].values()) > 1
                or stations[i].arrivals is not None
            ):
                break
        return members[:length]

    def refine(self, i: int, visit: Visit[Any], source: Any) -> None:
        """Give a visit the line's wait, if there is one. A line's head is visited first."""
        if i in self.members and not isinstance(source := original(source), MEP):
            members = self.members[i]
            line = Line(source, [self._stop(j) for j in members], visit.result.loss_probability)
            pairs = zip(members, _waits(line), strict=True)
            self.waits.update((j, wait) for j, wait in pairs if wait.share or wait.loss_share)
            visit.warnings += (NOTE,)
        if i in self.waits:
            wait = self.waits[i]
            if wait.loss_share and not self.graph.overflow[i]:
                _set_loss(visit, wait)
            if wait.share:
                visit.result = _with_wait(visit.result, wait)

    def _stop(self, i: int) -> Stop:
        station = self.graph.stations[i]
        capacity = min(station.capacity or JOBS, JOBS)
        return Stop(
            station.service, int(min(station.servers, capacity)), capacity, i in self.unhindered
        )


def _waits(line: Line) -> Iterator[Wait]:
    """The sequence's errors are taken from the exact wait at the slowest station, fed directly."""
    gaps = gaps_of(line.source)
    source = line.source
    dispersion = source.scv if isinstance(source, Trace) else source.index_of_dispersion()
    trust = _fade(dispersion, _BURSTY, _STEADY)
    exact, sampled = 0.0, np.zeros(RUNS)
    # The head's own chain is as good as exact, unless several servers share regular arrivals.
    smooth_before = _fade(line.source.scv, _SMOOTH, _VARIABLE) * (line.stops[0].servers > 1)
    for place, (stop, passage) in enumerate(zip(line.stops, line.passages(gaps), strict=True)):
        waits, smooth = passage.waits, _fade(stop.service.scv, _SMOOTH, _VARIABLE)
        weight = trust * _fade(passage.lost, 0.0, _MOST_LOST)
        if weight and not stop.unhindered and stop.servers < JOBS:
            mean, alone = _alone(line.source, gaps, stop, place + 1, exact)
            gain = alone - sampled if alone.mean() > sampled.mean() else 0 * alone
            waits = waits + weight * (max(mean - exact, 0.0) - gain)
            exact, sampled = max(mean, exact), sampled + gain
        mean = max(float(waits.mean()), 0.0)
        error = (
            float(waits.std()) / math.sqrt(RUNS) / (_EVEN_ERROR * (mean + 0.1 * stop.service.mean))
        )
        share = 0.0 if stop.unhindered else smooth * smooth_before / (1 + error**4)
        regular = max(smooth_before, _fade(source.scv, _REGULAR, _VARIABLE))
        loss_share = regular if place and stop.capacity < JOBS and not stop.unhindered else 0.0
        yield Wait(mean, share, loss_share, passage, line, place)
        smooth_before = max(smooth_before, smooth)


def _alone(
    source: Process, gaps: Array, stop: Stop, place: int, record: float
) -> tuple[float, Array]:
    """The exact mean wait at one server as fast as the station, and that of each run."""
    waits, mean = np.zeros(RUNS), stop.service.mean / stop.servers
    if mean * source.rate >= FULL_LOAD:
        return 0.0, waits
    arrivals = compact_stand_in(source, _LONE_STATES)[0]
    service = compact_stand_in(stop.service, _LONE_STATES, service=True)[0].with_mean(mean)
    try:
        exact = solve_matrices(arrivals, service, None, 1).mean_wait
    except QcoreError:
        return 0.0, waits
    if exact > record / 2:  # or else it is far from being the slowest
        lindley.wait_alone(gaps, times_by_cell(stop.service) / stop.servers, cells_of(place), waits)
    return exact, waits


def _set_loss(visit: Visit[Any], wait: Wait) -> None:
    result, refused = visit.result, wait.passage.refused
    before, sure = result.loss_probability, _fade(refused, _ENOUGH_REFUSALS, _FEW_REFUSALS)
    loss = sure * refused / JOBS + (1 - sure) * min(before, (refused + _FEW_REFUSALS) / JOBS)
    loss = wait.loss_share * loss + (1 - wait.loss_share) * before
    if loss == before or max(loss, before) >= 1:
        return
    # No more can pass than the servers take.
    factor = min((1 - loss) / (1 - before), 1 / (result.utilization or 1e-300))
    visit.result = dataclasses.replace(
        result,
        loss_probability=max(loss, 1 - factor * (1 - before)) if loss > 1e-9 else loss,
        throughput=factor * result.throughput,
        utilization=min(factor * result.utilization, 1.0),
        mean_jobs=factor * result.mean_jobs,
    )
    if visit.departures is not None:
        visit.departures = visit.departures.split(factor)


def _with_wait(result: StationResult, wait: Wait) -> StationResult:
    share, passage = wait.share, wait.passage
    extra = share * (wait.mean - result.mean_wait)
    jobs = result.mean_jobs + extra * result.throughput
    variance = max(passage.variance * (jobs / passage.jobs) ** 2, jobs % 1 * (1 - jobs % 1))
    mean = result.mean_wait + extra
    return dataclasses.replace(
        result,
        mean_jobs=jobs,
        var_jobs=share * variance + (1 - share) * result.var_jobs,
        mean_wait=mean,
        mean_response=result.mean_response + extra,
        detail=LineDetail(wait.line, wait.place, mean, result.detail)
        if share > 0.5
        else result.detail,
    )
