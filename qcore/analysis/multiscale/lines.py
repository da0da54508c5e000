"""The waits and losses along a line of smooth stations, from a chain of gaps that is passed on.

Behind a smooth server a stream cannot exceed that server's pace. The next queue depends on that
bound, and no few cumulants hold it. "Smooth lines" in docs/multiscale.md has the equations.
"""

import dataclasses
import math
from collections.abc import Container, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from qcore.analysis.decomposition.base import Visit
from qcore.analysis.decomposition.wiring import Inlets, Wiring
from qcore.analysis.multiscale.detail import Detail
from qcore.analysis.multiscale.gap_chain import GapChain, chain_of
from qcore.analysis.multiscale.gap_queue import Passage, serve
from qcore.analysis.multiscale.line_detail import LineDetail
from qcore.errors import QcoreError
from qcore.fit.stand_in import is_smooth
from qcore.network.graph import Graph
from qcore.network.results import StationResult
from qcore.network.station import Station
from qcore.processes import MEP, Process
from qcore.queues.solve import solve_checked

_POOL_NOTE = (
    "with smooth services in series, the wait at or behind several servers can be several times "
    "too long"
)
# A service is smooth up to the first SCV, and left to the profiles from the second on.
_SMOOTH, _VARIABLE = 0.15, 0.25
# Behind a source with up to this SCV, losses come from the line whatever the services are.
_REGULAR = 0.2
# The line's loss counts from the first value on, and in full from the second. Less is a bound.
_FAINT_LOSS, _CLEAR_LOSS = 4e-5, 2e-4
# No loss is sought where the profiles give less than this, so many deviations below the capacity.
_NO_LOSS, _AMPLE_ROOM = 1e-9, 10
# A line ends before a service with a larger SCV, whose tail its points would miss.
_MOST_SCV = 10.0
# It also ends after so many variable services in a row, which leave nothing of a pace.
_MOST_VARIABLE = 3
# The reduction to the slowest server fades out as the SCVs, or the losses, add up to this.
_NEARLY_CONSTANT, _MOST_LOST = 2e-3, 1e-4
# A line fades out as a distribution function of waits falls back by these amounts.
_SOUND, _UNSOUND = 0.05, 0.15
_LAW_STATES = 5


class Wait(NamedTuple):
    """A station's mean wait, the shares by which it and the loss count, and their origin."""

    mean: float
    share: float
    loss_share: float
    passage: Passage


def _fade(x: float, whole: float, none: float) -> float:
    y = min(max((x - none) / (whole - none), 0.0), 1.0)
    return y * y * (3 - 2 * y)


def possible_heads(wiring: Wiring) -> list[int]:
    """Upstream first, the stations outside loops that may start a line, or be ``pooled``."""
    arrays = wiring.graph.arrays
    (starts, order), (first, targets, shares) = arrays.components, arrays.routes
    if len(starts) < 3 or not arrays.shapes.scv.min() < _VARIABLE:
        return []
    singles, counts = order[starts[:-1][np.diff(starts) == 1]], wiring.inlets.counts
    possible = np.zeros(len(arrays), bool)
    lone = (np.diff(first) == 1).nonzero()[0]
    onward = targets[first[lone]]
    possible[lone] = (shares[first[lone]] >= 1) & (counts[onward] <= 1)
    if ((arrays.servers > 1) & (arrays.servers < math.inf)).any():
        possible |= (counts == 1) & (arrays.shapes.scv[arrays.service_shape] <= _SMOOTH)
    return list(singles[possible[singles]].tolist())


class Lines:
    """The lines of a network. Each starts at one of the ``heads`` that no other line reaches."""

    def __init__(
        self,
        graph: Graph,
        inlets: Inlets,
        heads: Sequence[int],
        unhindered: Container[int],
        apart: Container[int] = (),
    ) -> None:
        self.graph, self.unhindered, self.apart = graph, unhindered, apart
        self.members: dict[int, list[int]] = {}
        # For each member, its line's waits from the first that has not been found yet.
        self._to_come: dict[int, Iterator[tuple[int, Wait]]] = {}
        self._smoothed: set[int] = set()
        self.pooled = {i for i in heads if i not in unhindered and _is_pooled(graph, i, inlets[i])}
        self.fed = {head for head in heads if inlets[head]}
        reached: set[int] = set()
        for head in heads:
            if head not in reached and not (head in self.fed and head in unhindered):
                passed, length = self._follow(head, inlets)
                reached.update(passed)
                if length > 1:
                    self.members[head] = passed[:length]

    def _follow(self, i: int, inlets: Inlets) -> tuple[list[int], int]:
        """The stations from the head on, and how many lead to the last that the line improves."""
        stations, routes = self.graph.stations, self.graph.routes
        members, length, smooth_before, all_smooth = [], 0, False, True
        source: Any = stations[i].arrivals
        variable = 0
        regular = i not in self.fed and source.scv < _VARIABLE
        while True:
            station = stations[i]
            service = station.service
            smooth = service.scv < _VARIABLE
            if (
                station.failures
                or i in self.apart
                or not (service.is_renewal or is_smooth(service, _LAW_STATES))
                or service.scv > _MOST_SCV
                or (station.servers > 1 and station.capacity != 1 and i not in self.unhindered)
                or any(j == i for j, _ in (*routes[i], *self.graph.overflow[i]))
            ):
                break
            if (variable := 0 if smooth else variable + 1) > _MOST_VARIABLE:
                break
            members.append(i)
            waits = smooth and smooth_before
            all_smooth = all_smooth and smooth
            loses = station.capacity and (all_smooth or regular)
            if waits:
                self._smoothed.add(i)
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
        return members, length

    def refine(self, i: int, visit: Visit[Any], source: Any) -> None:
        """Give a visit the line's wait, if there is one. A line's head is visited first."""
        if i in self.pooled:
            visit.warnings += (_POOL_NOTE,)
        if i in self.members:
            source = _fitted_arrivals(visit) if i in self.fed else source
            if source is not None and (chain := chain_of(source)) is not None:
                waits = self._waits(self.members[i], source, chain)
                self._to_come.update(dict.fromkeys(self.members[i], waits))
        if i not in self._to_come or i in self.unhindered:
            return
        if i not in self._smoothed and _is_roomy(visit.result, self.graph.stations[i].capacity):
            return
        if wait := next((wait for j, wait in self._to_come[i] if j == i), None):
            if wait.loss_share and not self.graph.overflow[i]:
                _set_loss(visit, wait, self.graph.stations[i].capacity or math.inf)
            if wait.share:
                visit.result = _with_wait(visit.result, wait, self.graph.stations[i])
                visit.evidence = visit.evidence._replace(recursion=wait.share)

    def _waits(
        self, members: Sequence[int], source: Process, chain: GapChain
    ) -> Iterator[tuple[int, Wait]]:
        trust, smooth_before = 1.0, 0.0
        regular = 0.0 if members[0] in self.fed else _fade(source.scv, _REGULAR, _VARIABLE)
        scvs, lost, total, all_smooth = 0.0, 0.0, 0.0, 1.0
        for i in members:
            station = self.graph.stations[i]
            service, smooth = station.service, _fade(station.service.scv, _SMOOTH, _VARIABLE)
            all_smooth = min(all_smooth, smooth)
            if i not in self.unhindered:
                if (passage := _passage(chain, station)) is None:
                    return
                below = passage.weights.cumsum()
                fall = (np.maximum.accumulate(below.clip(0)) - below).max()
                if not (trust := min(trust, _fade(float(fall), _SOUND, _UNSOUND))):
                    return
                chain, mean = passage.departures, max(float(passage.waits @ passage.weights), 0.0)
                scvs, lost = scvs + service.scv, lost + abs(passage.loss)
                exact = _fade(scvs, 0.0, _NEARLY_CONSTANT) * _fade(lost, 0.0, _MOST_LOST)
                if exact and (alone := _alone(source, service)) is not None:
                    mean += exact * (max(alone - total, 0.0) - mean)
                    total = max(total, alone)
                mean = min(mean, ((station.capacity or math.inf) - 1) * service.mean)
                loses = station.capacity and i != members[0]
                loss_share = trust * max(all_smooth, regular) if loses else 0.0
                yield i, Wait(mean, trust * smooth * smooth_before, loss_share, passage)
            smooth_before = max(smooth_before, smooth)


def _is_roomy(result: StationResult, capacity: int | None) -> bool:
    """Whether its loss is so far below ``_FAINT_LOSS`` that the line would not change it."""
    reach = result.mean_jobs + _AMPLE_ROOM * (math.sqrt(result.var_jobs) + 1)
    return capacity is None or (result.loss_probability < _NO_LOSS and capacity > reach)


def _is_pooled(graph: Graph, i: int, inlets: Mapping[Any, float]) -> bool:
    """Whether jobs can wait at this smooth station behind a smooth one, and either is a pool."""
    station = graph.stations[i]
    if len(inlets) != 1 or station.servers >= (station.capacity or math.inf):
        return False
    pair = station, graph.stations[next(iter(inlets)).station]
    return all(each.service.scv <= _SMOOTH for each in pair) and any(
        1 < each.servers < math.inf for each in pair
    )


def _fitted_arrivals(visit: Visit[Any]) -> Process | None:
    """The process that stood for the station's inflow, if its gaps come to an end."""
    detail = visit.result.detail
    if not isinstance(detail, Detail):
        return None
    if isinstance(arrivals := detail.queue.arrivals, Process):
        return arrivals
    phases = math.isqrt(len(arrivals) // 2)
    D0, D1 = arrivals.reshape(2, phases, phases)
    return MEP.unchecked(D0, D1) if np.linalg.eigvals(D0).real.max() < 0 else None


def _passage(chain: GapChain, station: Station) -> Passage | None:
    """None if the equations break down, which leaves the rest of the line to the profiles."""
    try:
        with np.errstate(all="ignore"):
            passage = serve(chain, station.service, station.capacity or math.inf)
    except np.linalg.LinAlgError:
        return None
    return passage if np.isfinite(passage.departures.kernel).all() else None


def _alone(source: Process, service: Process) -> float | None:
    """The mean wait at this server if the source fed it directly."""
    try:
        return solve_checked(source, service, None, 1).mean_wait
    except QcoreError:
        return None


def _set_loss(visit: Visit[Any], wait: Wait, capacity: float) -> None:
    result, refused = visit.result, max(wait.passage.loss, 0.0)
    before, sure = result.loss_probability, _fade(refused, _CLEAR_LOSS, _FAINT_LOSS)
    loss = sure * refused + (1 - sure) * min(before, refused + _FAINT_LOSS)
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
        mean_jobs=min(factor * result.mean_jobs, capacity),
    )
    if visit.departures is not None:
        visit.departures = visit.departures.split(factor)


def _with_wait(result: StationResult, wait: Wait, station: Station) -> StationResult:
    share, extra = wait.share, wait.share * (wait.mean - result.mean_wait)
    mean, busy = result.mean_wait + extra, min(result.throughput * station.service.mean, 1.0)
    detail = LineDetail(wait.passage, station.service, station.capacity, busy, mean, result.detail)
    return dataclasses.replace(
        result,
        mean_jobs=result.mean_jobs + extra * result.throughput,
        var_jobs=share * detail.var_jobs + (1 - share) * result.var_jobs,
        mean_wait=mean,
        mean_response=result.mean_response + extra,
        detail=detail if share > 0.5 else result.detail,
    )
