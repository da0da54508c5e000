"""Quantiles of the time from a job's arrival until it finishes.

The times of a job's visits are taken as independent, which is exact for M/M/1 stations in series
(Reich 1957). The transform of the time that is left to a job offered to station i then solves

    x_i(s) = (1 - loss_i) R_i(s) (leaving_i + Σ routes_ij x_j(s)) + loss_i Σ overflow_ij x_j(s),

where R_i is that of the station's response time.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from qcore.analysis.decomposition.wiring import self_share
from qcore.analysis.measures.prospects import Prospects
from qcore.network import ordering
from qcore.network.graph import Graph
from qcore.network.links import Links
from qcore.network.results import StationResult, required_detail
from qcore.queues.inversion import Inverse, solve_tail
from qcore.queues.transforms import Transform

APPROXIMATE = (
    "end-to-end quantiles from analysis are approximate, because a job's times at its stations "
    "are taken as independent; simulate to check them"
)
_LARGEST_DENSE, _MOST_SWEEPS, _CHUNK = 48, 400, 256
# At this multiple of 1 / mean, a transform shows only the jobs that take no time.
_AT_ONCE = 1e12


def _response_transform(station: StationResult) -> Transform:
    """That of the station's response time, stretched to the mean that it reports."""
    transform, mean = required_detail(station.detail).response_transform()
    return lambda s: transform(s * (station.mean_response / mean))


class _Paths(NamedTuple):
    """All that is needed of the graph. In a closed one, a journey ends at the first station."""

    entries: Links
    routes: list[Links]
    overflow: list[Links]
    leaving: list[float]
    slotted: bool
    overtaking: bool

    @classmethod
    def of(cls, graph: Graph, stations: Sequence[StationResult]) -> "_Paths":
        routes, leaving = graph.routes, graph.leaving
        if graph.population is None:
            sources = ((i, graph.stations[i].arrivals) for i in graph.sources)
            entries = [(i, stations[i].throughput if p is None else p.rate) for i, p in sources]
        else:
            entries, routes, leaving = routes[0], [[], *routes[1:]], [1.0, *leaving[1:]]
        overtaking = (
            any(station.servers > 1 for station in graph.stations)
            or any(len(links) > 1 for links in graph.routes)
            or any(
                len(part) > 1 or part[0] in graph.successors[part[0]] for part in graph.components
            )
        )
        return cls(entries, routes, graph.overflow, leaving, graph.slotted, overtaking)


class EndToEnd:
    """Does nothing until a quantile is asked for."""

    def __init__(
        self, graph: Graph, stations: Sequence[StationResult], mean: float, method: str
    ) -> None:
        self.graph, self.stations, self.mean, self.method = graph, stations, mean, method

    def __getstate__(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in ("paths", "stations", "mean", "method")}

    @cached_property
    def paths(self) -> _Paths:
        return _Paths.of(self.graph, self.stations)

    @cached_property
    def _components(self) -> list[list[int]]:
        """Those that jobs pass through, downstream first."""
        pairs = zip(self.paths.routes, self.paths.overflow, strict=True)
        successors = [[j for j, _ in routes + overflow] for routes, overflow in pairs]
        return ordering.components(successors, [i for i, _ in self.paths.entries])[::-1]

    @cached_property
    def _lone(self) -> StationResult | None:
        first, *others = (i for component in self._components for i in component)
        return None if others or self.paths.routes[first] else self.stations[first]

    @property
    def caveats(self) -> tuple[str, ...]:
        exact = self._lone is not None or (self.method == "jackson" and not self.paths.overtaking)
        return () if exact else (APPROXIMATE,)

    @cached_property
    def _responses(self) -> dict[int, Transform]:
        visited = (i for part in self._components for i in part if self.stations[i].throughput > 0)
        return {i: _response_transform(self.stations[i]) for i in visited}

    def _finishing(self, s: Any) -> Any:
        """E[e^(-sT); the job finishes], summed over the entries; ``s`` may be a lone 0."""
        paths = self.paths
        left: dict[int, Any] = {}
        for members in self._components:
            local = {i: k for k, i in enumerate(members)}
            known = np.zeros((len(members), len(s)), dtype=complex)
            links = []
            for row, i in enumerate(members):
                loss, repeats = self.stations[i].loss_probability, self_share(paths.routes[i], i)
                loss /= 1 - repeats * (1 - loss)  # those that it routes to itself are never refused
                timed = s.any() and i in self._responses
                visit = self._responses[i](s) if timed else np.ones(len(s))
                served = (1 - loss) * visit / (1 - repeats * visit)
                known[row] = served * paths.leaving[i]
                onward = [(j, served * p) for j, p in paths.routes[i] if j != i]
                onward += [(j, np.full(len(s), loss * p)) for j, p in paths.overflow[i]]
                for j, weight in onward:
                    if j in local:
                        links.append((row, local[j], weight))
                    else:
                        known[row] += weight * left[j]
            left.update(zip(members, _solve_loop(links, known) if links else known, strict=True))
        return sum(weight * left[i] for i, weight in paths.entries)

    def response_quantile(self, p: float) -> float:
        if self._lone is not None:
            return self._lone.response_quantile(p)
        if not p or not self.mean:
            return 0.0
        time = _quantile(self._finishing, p, self.mean, rough=bool(self.caveats))
        return float(max(round(time), 1)) if self.paths.slotted else time


class Trip(NamedTuple):
    """Jobs that are offered to stages at these rates, until they finish.

    With a ``reference`` they have just been served at those stages, and go until they next are
    at that station.
    """

    entries: Links
    reference: int | None = None


class JourneyTimes:
    """The same for a model's stages. A job that abandons is taken to wait an exponential time."""

    def __init__(self, ahead: Prospects, trips: Sequence[Trip], mean: float) -> None:
        self.ahead, self.trips, self.mean = ahead, trips, mean

    def __reduce__(self) -> tuple[Any, ...]:
        return JourneyTimes, (self.ahead, self.trips, self.mean)

    @cached_property
    def _lone(self) -> StationResult | None:
        entries = [k for trip in self.trips for k, _ in trip.entries]
        lone = len(entries) == 1 and not self.ahead.stages.successors[entries[0]]
        return self.ahead.visits[entries[0]] if lone else None

    @property
    def caveats(self) -> tuple[str, ...]:
        return (APPROXIMATE,) if self._lone is None else ()

    @cached_property
    def _walks(self) -> list["_Walk"]:
        return [_Walk(self.ahead, trip) for trip in self.trips if trip.entries]

    def response_quantile(self, p: float) -> float:
        if self._lone is not None:
            return self._lone.response_quantile(p)
        if not p or not self.mean:
            return 0.0

        def finishing(s: Any) -> Any:
            return sum(walk.finishing(s) for walk in self._walks)

        # Some may pass through instant stations alone.
        at_once, every = finishing(np.array([_AT_ONCE / self.mean, 0.0])).real
        if p <= (atom := at_once / every):
            return 0.0
        later = (p - atom) / (1 - atom)
        return _quantile(lambda s: finishing(s) - at_once, later, self.mean, rough=True)


class _Walk:
    """The part of the prospects that one trip can reach, numbered on its own."""

    def __init__(self, ahead: Prospects, trip: Trip) -> None:
        self.ahead, n = ahead, len(ahead.visits)
        starts = trip.entries
        if trip.reference is not None:
            starts = [(j, rate * p) for k, rate in starts for j, p in ahead.onward(k)]
        unknowns = list(dict.fromkeys(j for j, _ in starts))
        number = {j: at for at, j in enumerate(unknowns)}
        self.starts = [(number[j], rate) for j, rate in starts]
        # For each: its stage, the chance that it ends the trip, and its links by their delay.
        self.steps: list[tuple[int, float, list[tuple[int, int, float]]]] = []
        for unknown in unknowns:  # grows as it is read
            k = unknown % n
            if unknown < n:
                ending, ways = 0.0, [ahead.offered(k)[0], [], []]
            else:
                ending, *ways = ahead.accepted(k)
                if ahead.stages.station[k] == trip.reference:
                    ending, ways[0] = 1 - ahead.visits[k].abandon_probability, []
                ways.insert(0, [])
            for j in (j for links in ways for j, p in links if p and j not in number):
                number[j] = len(unknowns)
                unknowns.append(j)
            links = [(way, number[j], p) for way, own in enumerate(ways) for j, p in own if p]
            self.steps.append((k, ending, links))
        successors = [[j for _, j, _ in links] for _, _, links in self.steps]
        self.parts = ordering.components(successors, range(len(unknowns)))[::-1]
        served = (j - n for j in unknowns if j >= n and ahead.visits[j - n].mean_response)
        self.responses = {k: _response_transform(ahead.visits[k]) for k in served}

    def finishing(self, s: Any) -> Any:
        left: dict[int, Any] = {}
        ones = np.ones(len(s))
        for members in self.parts:
            local = {j: row for row, j in enumerate(members)}
            known, loops = np.zeros((len(members), len(s)), dtype=complex), []
            for row, (k, ending, links) in enumerate(map(self.steps.__getitem__, members)):
                timed = k in self.responses and (ending or any(way == 1 for way, _, _ in links))
                visit = ones.astype(complex)
                if timed and s.any():
                    visit[s != 0] = self.responses[k](s[s != 0].astype(complex))
                delays = ones, visit, 1 / (1 + s * self.ahead.given_up(k))
                known[row] = ending * visit
                for way, j, p in links:
                    if j in local:
                        loops.append((row, local[j], p * delays[way]))
                    else:
                        known[row] += p * delays[way] * left[j]
            left.update(zip(members, _solve_loop(loops, known) if loops else known, strict=True))
        return sum(rate * left[j] for j, rate in self.starts)


def _quantile(finishing: Transform, p: float, mean: float, *, rough: bool) -> float:
    """Of the law whose transform is ``finishing``, up to a factor."""
    total = finishing(np.zeros(1))[0].real

    def transform(s: Any) -> Any:
        parts = np.array_split(s, -(-len(s) // _CHUNK))
        return np.concatenate([finishing(part) for part in parts]) / total

    tol = max(1e-4 * (1 - p), 1e-10) if rough else max(1e-8 * min(p, 1 - p), 1e-10)
    guess = mean * (0.5 - 0.7 * np.log1p(-p))
    return solve_tail(Inverse(transform, 1.0, tol), 1 - p, float(guess))


def _solve_loop(links: list[tuple[int, int, Any]], known: Any) -> Any:
    """x = known + A x in each column, where (row, column, weights) are the entries of A."""
    size, count = known.shape
    rows, columns, weights = map(np.array, zip(*links, strict=True))
    if size <= _LARGEST_DENSE:
        system = np.tile(np.eye(size, dtype=complex), (count, 1, 1))
        np.subtract.at(system.transpose(1, 2, 0), (rows, columns), weights)
        return np.linalg.solve(system, known.T[:, :, None])[:, :, 0].T
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    # Most values of s damp long journeys so much that a few sweeps do.
    adding = sparse.csr_matrix(
        (np.ones(len(rows)), (rows, np.arange(len(rows)))), (size, len(rows))
    )
    total, term, unsettled = known.copy(), known, np.arange(count)
    for _ in range(_MOST_SWEEPS):
        term = adding @ (weights[:, unsettled] * term[columns])
        total[:, unsettled] += term
        moving = np.abs(term).max(axis=0) > 1e-16
        term, unsettled = term[:, moving], unsettled[moving]
        if not len(unsettled):
            break
    for k in unsettled:
        matrix = sparse.csc_matrix((weights[:, k], (rows, columns)), (size, size))
        total[:, k] = spsolve(sparse.identity(size, format="csc") - matrix, known[:, k])
    return total
