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
        finishing = self._finishing(np.zeros(1))[0].real

        def transform(s: Any) -> Any:
            parts = np.array_split(s, -(-len(s) // _CHUNK))
            return np.concatenate([self._finishing(part) for part in parts]) / finishing

        tol = max(1e-8 * min(p, 1 - p), 1e-10) if not self.caveats else max(1e-4 * (1 - p), 1e-10)
        guess = self.mean * (0.5 - 0.7 * np.log1p(-p))
        time = solve_tail(Inverse(transform, 1.0, tol), 1 - p, float(guess))
        return float(max(round(time), 1)) if self.paths.slotted else time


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
