"""A coarse model of an open network, fitted to one result, whose adjoint prices every station.

Each station is an M/M/1/N queue with a real N, which has the result's shares of idle and of full
time. docs/optimize.md has the equations.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from qcore._checks import Array
from qcore._kernels.blocking import balance_line, buffer_sizes
from qcore.analysis.measures.totals import finishing_chances
from qcore.network import Result
from qcore.network.features import Feature
from qcore.network.graph import Graph
from qcore.network.results import StationResult
from qcore.studies.measures import Measure

_FEATURES = {
    *(Feature.CONTINUOUS_TIME, Feature.OPEN, Feature.CAPACITIES, Feature.OVERFLOW),
    *(Feature.SEVERAL_SERVERS, Feature.INFINITE_SERVERS, Feature.BATCHES),
    *(Feature.BLOCKING, Feature.SATURATED, Feature.FAILURES),
}
# The amounts of a station: jobs served and refused in a unit of time, in service, and delayed.
_SERVED, _REFUSED, _BUSY, _DELAYED = range(4)
# Each measure as the amounts above its fraction line, and those below.
_OF_STATIONS = {
    "throughput": ((_SERVED,), ()),
    "loss_probability": ((_REFUSED,), (_SERVED, _REFUSED)),
    "mean_jobs": ((_BUSY, _DELAYED), ()),
    "mean_response": ((_BUSY, _DELAYED), (_SERVED,)),
}
# The rows of a table of traits: the places N, the time for which a job keeps all servers busy, the
# time for which it keeps one, and the factor on the queue's mean length.
ROOM, TIME, WORK, CROWDING = range(4)
_TINY, _LEAST_ROOM, _MOST_ROOM = 1e-100, 0.05, 1e4
_TOLERANCE, _MOST_STEPS, _LONGEST_STEP = 1e-9, 40, 0.7


def can_sketch(graph: Graph, measures: Sequence[Measure]) -> bool:
    return graph.features.keys() <= _FEATURES and all(m.key in _OF_STATIONS for m in measures)


def _log_ratio(z: Array) -> Array:
    """log(z / (e^z - 1))."""
    size = np.maximum(np.abs(z), 1e-300)
    return np.log(size / -np.expm1(-size)) - np.maximum(z, 0)


def _slope_of_ratio(z: Array) -> Array:
    size = np.maximum(np.abs(z), 1e-4)
    return -0.5 + z / size * (0.5 + 1 / size + 1 / np.expm1(-size))


def _queues(tilt: Array, room: Array) -> tuple[Array, Array, Array]:
    """The chances that M/M/1/N queues of load e^tilt are empty and full, and their mean lengths."""
    levels = room + 1
    empty = _log_ratio(levels * tilt) - _log_ratio(tilt) - np.log(levels)
    mean = _slope_of_ratio(tilt) - levels * _slope_of_ratio(levels * tilt)
    return np.exp(empty), np.exp(empty + room * tilt), mean


def _matrix(links: Sequence[Sequence[tuple[int, float]]]) -> Any:
    entries = [(i, j, share) for i, row in enumerate(links) for j, share in row]
    rows, columns, shares = np.array(entries).reshape(-1, 3).T
    return sparse.csr_array((shares, (rows.astype(int), columns.astype(int))), (len(links),) * 2)


class Fit(NamedTuple):
    """``stalls[i, j]`` is the share of time that i is blocked, for each that j is full.

    Likewise ``refusals`` is the share of its arrivals that a station refuses.
    """

    traits: Array
    tilt: Array
    offered: Array
    served: Array
    refusals: Array
    stalls: Any
    stations: list[StationResult]


def fit_of(graph: Graph, result: Result) -> Fit:
    keys = "arrival_rate throughput loss_probability mean_jobs utilization down_share blocked_share"
    found = list(result.stations.values())
    offered, served, loss, jobs, working, down, blocked = (
        np.array([getattr(each, key) for each in found]) for key in keys.split()
    )
    active, flow = working + down, np.maximum(served, _TINY)
    idle, full = 1 - active - blocked, loss
    stalls = sparse.csr_array((len(found),) * 2)
    if graph.blocking:
        crowded, holding = np.zeros(len(found)), set(graph.blocking)
        for i, (station, each) in enumerate(zip(graph.stations, found, strict=True)):
            if served[i] and not station.saturated and station.servers < math.inf:
                # A small share of idle time would be lost in the subtraction above.
                chances = each.jobs_distribution
                few = chances[: int(station.servers)]
                idle[i] = few @ (1 - np.arange(len(few)) / station.servers)
                crowded[i] = chances[-1]
        holders = [
            [(j, p * crowded[j] + _TINY) for j, p in links if j in holding and j != i]
            for i, links in enumerate(graph.routes)
        ]
        stalls = _matrix(holders)
        stalls = _scaled_rows(stalls, np.maximum(blocked, _TINY) / stalls.sum(axis=1).clip(_TINY))
        held = stalls.sum(axis=0)
        full = np.where(held > 0, held, loss).clip(_TINY, 0.99)
        stalls = _scaled_rows(stalls.T, 1 / full).T.tocsr()
    idle, full = idle.clip(1e-12, 1 - 1e-12), full.clip(_TINY, 1 - 1e-12)
    saturated = np.array([station.saturated for station in graph.stations])
    # Servers that fail while they are idle do not lose all that time.
    always = np.array([bool(s.failures and s.failures.always) for s in graph.stations])
    active = np.where(always, 1 - idle * ~saturated - blocked, active).clip(1e-12)
    room, tilt = (
        buffer_sizes(idle, full).clip(_LEAST_ROOM, _MOST_ROOM),
        np.log((1 - idle) / (1 - full)),
    )
    room[[station.capacity is None for station in graph.stations]] = _MOST_ROOM
    tilt[saturated] = 0
    work = np.array([station.service.mean for station in graph.stations])
    empty, _, mean = _queues(tilt, room)
    crowding = (jobs - served * work).clip(_TINY) / (mean * (1 - empty)).clip(_TINY)
    traits = np.array([room, active / flow, work, crowding])
    refusals = np.where(stalls.sum(axis=0) > 0, loss / full, ~saturated).clip(0, 1)
    return Fit(traits, tilt, offered.clip(_TINY), served, refusals, stalls, found)


def _scaled_rows(matrix: Any, factors: Array) -> Any:
    return sparse.csr_array(sparse.diags(factors) @ matrix)


def line_of(graph: Graph) -> list[int] | None:
    """The stations in their order, if each blocks the one before and that is all there is."""
    line, holding = list(graph.sources), set(graph.blocking)
    if len(line) != 1 or any(graph.overflow) or not graph.features.keys() <= _FEATURES:
        return None
    while links := graph.routes[line[-1]]:
        if len(links) > 1 or links[0][0] not in holding or len(line) == len(graph.stations):
            return None
        line.append(links[0][0])
    return line if len(set(line)) == len(graph.stations) > 1 else None


class Sketch:
    """Its unknowns are each station's log load, ``tilt``, and its ``flow`` over that of the fit."""

    def __init__(self, graph: Graph, fit: Fit, measures: Sequence[Measure]) -> None:
        self.fit, self.count, self.line = fit, len(graph.stations), line_of(graph)
        self.fed = np.array([not station.saturated for station in graph.stations], dtype=float)
        self.sources = np.array([s.arrivals.rate if s.arrivals else 0 for s in graph.stations])
        self.weights = self.fed / fit.offered
        self.routes, self.overflow = (
            _scaled_rows(_matrix(links).T, self.weights) for links in (graph.routes, graph.overflow)
        )
        self._patterns = [each.tocoo() for each in (fit.stalls, self.routes, self.overflow)]
        self._above, self._below, self._constant = self._fractions(graph, measures)
        self.state, self.traits = np.append(fit.tilt, np.ones(self.count)), fit.traits
        self.places = np.array([graph.index.get(str(m.station), -1) for m in measures])
        self._values = self._local(fit.tilt, np.ones(self.count), fit.traits)
        self._factors: Any = None
        self._slopes: tuple[Array, ...] = ()

    def _fractions(self, graph: Graph, measures: Sequence[Measure]) -> tuple[Any, Any, Array]:
        present = finishing = [1.0] * self.count
        if any(m.key == "mean_response" and m.station is None for m in measures):
            finishing = finishing_chances(graph, self.fit.stations).tolist()
        sides: list[Any] = []
        for side in range(2):
            rows, columns, shares = [], [], []
            for row, measure in enumerate(measures):
                whole = measure.station is None
                counted = finishing if whole and measure.key == "mean_response" else present
                totals = graph.leaving, graph.dropped, counted, counted
                for amount in _OF_STATIONS[measure.key][side]:
                    places = range(self.count) if whole else [graph.index[str(measure.station)]]
                    rows += [row] * len(places)
                    columns += [amount * self.count + i for i in places]
                    shares += list(totals[amount]) if whole else [1.0]
            sides.append(
                sparse.csr_array((shares, (rows, columns)), (len(measures), 4 * self.count))
            )
        constant = [_TINY if _OF_STATIONS[measure.key][1] else 1.0 for measure in measures]
        return sides[0], sides[1], np.array(constant)

    def _local(self, tilt: Array, flow: Array, traits: Array) -> Array:
        """Each station's four amounts, and its shares of time not blocked, and full."""
        empty, full, mean = _queues(tilt, traits[ROOM])
        offered = flow * self.fit.offered
        refused = offered * self.fit.refusals * full
        served, delayed = offered - refused, traits[CROWDING] * mean * (1 - empty)
        unblocked = served * traits[TIME] + empty * self.fed
        return np.array([served, refused, served * traits[WORK], delayed, unblocked, full])

    def _residual(self, state: Array, traits: Array) -> Array:
        tilt, flow = state[: self.count], state[self.count :]
        served, refused, *_, unblocked, full = self._local(tilt, flow, traits)
        arriving = self.routes @ served + self.overflow @ refused + self.sources * self.weights
        balance = np.where(self.fed, arriving - flow, tilt)
        return np.append(unblocked + self.fit.stalls @ full - 1, balance)

    def _derivatives(self, state: Array, traits: Array) -> tuple[Array, Array]:
        """Of the local values, in the tilt and in the flow."""
        tilt, flow = state[: self.count], state[self.count :]
        step = 1e-3 / (1 + traits[ROOM])
        by_tilt = self._local(tilt + step, flow, traits) - self._local(tilt - step, flow, traits)
        by_flow = self._local(tilt, flow + 1, traits) - self._local(tilt, flow, traits)
        return by_tilt / (2 * step), by_flow

    def _factor(self, state: Array, traits: Array) -> None:
        n, (stalls, routes, overflow) = self.count, self._patterns
        by_tilt, by_flow = self._slopes = self._derivatives(state, traits)
        own = np.arange(n)
        blocks = [
            (own, own, by_tilt[4] - 1e-12),
            (own, n + own, by_flow[4]),
            (stalls.row, stalls.col, stalls.data * by_tilt[5, stalls.col]),
            (n + own, np.where(self.fed, n + own, own), 1 - 2 * self.fed),
        ]
        for links, amount in ((routes, _SERVED), (overflow, _REFUSED)):
            for shift, slopes in ((0, by_tilt), (n, by_flow)):
                blocks += [
                    (n + links.row, shift + links.col, links.data * slopes[amount, links.col])
                ]
        rows, columns, entries = map(np.concatenate, zip(*blocks, strict=True))
        self._factors = splu(sparse.csc_matrix((entries, (rows, columns)), (2 * n, 2 * n)))

    def _along_line(self, line: list[int], traits: Array) -> Array:
        """Newton's method would move a jam one station a step; bisection finds it at once."""
        visits, head = self.fit.served[line] / self.fit.served[line[0]], line[0]
        work, rooms = traits[TIME, line] * visits, traits[ROOM, line]
        if self.fed[head]:
            work = np.append(1 / self.sources[head], work)
        starved, blocked, _ = balance_line(work, rooms[len(line) + 1 - len(work) :].copy())
        state = np.append(np.zeros(self.count), np.ones(self.count))
        state[line[-len(starved) :]] = np.log((1 - starved) / (1 - blocked))
        passing = line[int(self.fed[head]) :]
        rates = (1 - blocked[0]) / work[0] * visits[-len(passing) :]
        state[self.count + np.array(passing)] = rates / self.fit.offered[passing]
        return state

    def settle(self, traits: Array) -> bool:
        """Whether it finds the state for these traits; otherwise it stays as it was."""
        try:
            with np.errstate(all="ignore"):
                state = self._along_line(self.line, traits) if self.line else self._newton(traits)
                if state is None or not np.isfinite(state).all():
                    return False
                self._factor(state, traits)
        except RuntimeError:  # a singular matrix
            return False
        self.state, self.traits = state, traits
        self._values = self._local(state[: self.count], state[self.count :], traits)
        return True

    def _newton(self, traits: Array) -> Array | None:
        """With the last factors, for as long as they serve."""
        state, size = self.state, math.inf
        for _ in range(_MOST_STEPS):
            residual = self._residual(state, traits)
            before, size = size, float(np.abs(residual).max())
            if size < _TOLERANCE:
                return state
            if self._factors is None or not size < 0.3 * before:
                self._factor(state, traits)
            step = self._factors.solve(residual).clip(-_LONGEST_STEP, _LONGEST_STEP)
            flows = state[self.count :]
            state = state - np.append(step[: self.count], np.minimum(step[self.count :], flows / 2))
        return None

    def readings(self) -> Array:
        return self._readings(self._values[:4].ravel())

    def _readings(self, amounts: Array) -> Array:
        return (self._above @ amounts + _TINY) / (self._below @ amounts + self._constant)

    def prices(self, weights: Array) -> Array:
        """What a change in each local value does to the weighted sum of the readings.

        One solve with the transposed Jacobian gives all that follows elsewhere.
        """
        weights = weights / (self._below @ self._values[:4].ravel() + self._constant)
        direct = self._above.T @ weights - self._below.T @ (weights * self.readings())
        direct = direct.reshape(4, self.count)
        slopes = [(each[:4] * direct).sum(axis=0) for each in self._slopes]
        of_time, of_flow = np.split(-self._factors.solve(np.concatenate(slopes), "T"), 2)
        direct[_SERVED] += self.routes.T @ of_flow
        direct[_REFUSED] += self.overflow.T @ of_flow
        return np.vstack([direct, of_time, self.fit.stalls.T @ of_time])

    def local_change(self, traits: Array) -> Array:
        """For each station, what its local values would gain if it alone had these traits."""
        tilt, flow = np.split(self.state, 2)
        # To first order any tilt will do. This one is right for a station that stands alone.
        moved = tilt + np.log(traits[TIME] / self.traits[TIME]) * self.fed
        return self._local(moved, flow, traits) - self._values

    def own_readings(self, change: Array) -> Array:
        """Those of the stations after such a change, each with its arrivals as they are."""
        return self._readings((self._values + change)[:4].ravel())
