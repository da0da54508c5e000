"""Linear flow equations over a network's sparse routes."""

import heapq
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from qcore._checks import Array
from qcore._kernels.dense import generator_inverse
from qcore._kernels.flow_equations import relax
from qcore.network.arrays import Groups, SparseLinks
from qcore.network.station import Station

Terms = Callable[[int], Iterable[tuple[int, float]]]
_LARGEST_DENSE = 200
# What is left after elimination is inverted if it is this small.
_LARGEST_CORE = 600
# A flow is accepted when its own equation holds to this share of it.
_TOLERANCE = 1e-11


def service_capacity(station: Station) -> float:
    """The rate at which the station works when all its servers are busy."""
    rate = station.service.rate * min(station.servers, station.capacity or math.inf)
    return rate * station.failures.availability if station.failures else rate


def solve_flows(
    components: Groups, terms: SparseLinks, values: Array, backward: bool = False
) -> None:
    """Solve x_i = values_i + Σ w x_j, in place, with (j, w) from row i of ``terms``.

    A row may refer to its own component, and to earlier ones, or if ``backward`` to later ones.
    """
    first, step = (len(components.starts) - 2, -1) if backward else (0, 1)
    while (slow := relax(components, terms, values, first, step)) >= 0:
        members = components.stations[components.starts[slow] : components.starts[slow + 1]]
        starts, counts = terms.starts[members], terms.starts[members + 1] - terms.starts[members]
        rows = np.repeat(np.arange(len(members)), counts)
        places = np.arange(len(rows)) + (starts - np.cumsum(counts) + counts)[rows]
        others, weights = terms.stations[places], terms.shares[places]
        order = np.argsort(members)
        columns = order[np.searchsorted(members, others, sorter=order) % len(members)]
        inner = members[columns] == others
        outer = np.bincount(rows, np.where(inner, 0.0, weights * values[others]), len(members))
        entries = rows[inner].tolist(), columns[inner].tolist(), weights[inner].tolist()
        values[members] = _eliminate(*entries, values[members] + outer)
        first = slow + step


def solve_component(members: Sequence[int], terms: Terms, values: list[float]) -> None:
    """Solve x_i = values_i + Σ w x_j over ``members``, in place, with (j, w) from ``terms(i)``.

    The values of stations outside the component are taken as known.
    """
    if len(members) == 1:
        i, own = members[0], 0.0
        for j, weight in terms(i):
            if j == i:
                own += weight
            else:
                values[i] += weight * values[j]
        values[i] = values[i] / (1 - own) if own < 1 else 0.0
        return
    local = {i: k for k, i in enumerate(members)}
    known = [values[i] for i in members]
    rows, columns, weights = [], [], []
    for row, i in enumerate(members):
        for j, weight in terms(i):
            if j in local:
                rows.append(row)
                columns.append(local[j])
                weights.append(weight)
            else:
                known[row] += weight * values[j]
    solution = np.array(known, float)
    starts = np.searchsorted(rows, np.arange(len(members) + 1))
    links = SparseLinks(starts, np.array(columns, np.intp), np.array(weights, float))
    solve_flows(Groups(np.array([0, len(members)]), np.arange(len(members))), links, solution)
    for i, value in zip(members, solution.tolist(), strict=True):
        values[i] = value


def _eliminate(rows: list[int], columns: list[int], weights: list[float], known: Array) -> Array:
    """For a loop that jobs go round too often for sweeps to settle."""
    size = len(known)
    if not known.any():
        return known
    if size <= _LARGEST_DENSE:
        dense = np.eye(size)
        np.subtract.at(dense, (rows, columns), weights)
        return np.asarray(np.linalg.solve(dense, known), dtype=np.float64)
    # Chains and rings are cheap to eliminate but stall a Krylov method; well-mixed routes do the
    # opposite. So the two take turns, each with more patience than before.
    system, fill, restart = _System(rows, columns, weights, known), 2, 40
    while True:
        system.eliminate(fill)
        if (core := system.solve_core(restart)) is not None:
            return system.substitute(core)
        fill, restart = 8 * fill, min(2 * restart, 320)


class _System:
    """The equations x_i = known_i + Σ w_ij x_j, from which unknowns can be eliminated.

    A pivot is the sum of what leaves a station, as in Grassmann, Taksar and Heyman's method.
    Nothing is subtracted, so tiny flows keep their digits.
    """

    def __init__(self, rows: list[int], columns: list[int], weights: list[float], known: Array):
        self.known: list[float] = known.tolist()
        self.left = dict.fromkeys(range(len(known)))
        self.senders: list[dict[int, float]] = [{} for _ in self.known]
        self.receivers: list[set[int]] = [set() for _ in self.known]
        for i, j, weight in zip(rows, columns, weights, strict=True):
            if i != j:
                self.senders[i][j] = self.senders[i].get(j, 0.0) + weight
                self.receivers[j].add(i)
        leaks = 1 - np.bincount(columns, weights, len(known))
        self.leaks: list[float] = np.where(np.abs(leaks) < 1e-15, 0, leaks).tolist()
        self.eliminated: list[tuple[int, float]] = []

    def _fill(self, k: int) -> int:
        """At most so many more routes result from eliminating k."""
        ins, outs = len(self.senders[k]), len(self.receivers[k])
        return ins * outs - ins - outs

    def eliminate(self, most_fill: int) -> None:
        """Reroute the flow round every station for which that is cheap, cheapest first."""
        heap = sorted((fill, k) for k in self.left if (fill := self._fill(k)) < most_fill)
        while heap:
            fill, k = heapq.heappop(heap)
            if k not in self.left or fill != self._fill(k):
                continue
            del self.left[k]
            shares = {i: self.senders[i].pop(k) for i in self.receivers[k]}
            pivot = self.leaks[k] + sum(shares.values())
            scale = 1 / pivot if pivot > 0 else 0.0
            self.eliminated.append((k, scale))
            for j, weight in self.senders[k].items():
                self.leaks[j] += weight * (self.leaks[k] * scale)
                self.receivers[j] |= self.receivers[k]
                self.receivers[j] -= {j, k}
            for i, share in shares.items():
                row, passed = self.senders[i], share * scale
                self.known[i] += passed * self.known[k]
                for j, weight in self.senders[k].items():
                    row[j] = row.get(j, 0.0) + passed * weight
                row.pop(i, None)
            for i in (*shares, *self.senders[k]):
                if (fill := self._fill(i)) < most_fill:
                    heapq.heappush(heap, (fill, i))

    def solve_core(self, restart: int) -> Array | None:
        """The unknowns that are left, or None if GMRES with this restart does not find them."""
        from scipy import sparse

        place, size = {k: at for at, k in enumerate(self.left)}, len(self.left)
        known, leaks = (np.array([x[k] for k in place]) for x in (self.known, self.leaks))
        if not known.any():
            return known
        rows = [self.senders[k] for k in place]
        entries = [w for row in rows for w in row.values()], [place[j] for row in rows for j in row]
        routes = sparse.csr_array((*entries, np.cumsum([0, *map(len, rows)])), shape=(size, size))
        if size <= _LARGEST_CORE:
            inverse = generator_inverse(routes.T.toarray(), leaks)
            return None if inverse is None else np.asarray(known @ inverse)
        pivots = np.maximum(leaks + routes.sum(axis=0), 1e-300)
        return _iterate(sparse.diags_array(1 / pivots) @ routes, known / pivots, restart)

    def substitute(self, core: Array) -> Array:
        values = dict(zip(self.left, core.tolist(), strict=True))
        for k, scale in reversed(self.eliminated):
            inflow = sum(weight * values[j] for j, weight in self.senders[k].items())
            values[k] = (self.known[k] + inflow) * scale
        return np.array([values[k] for k in range(len(values))])


def _iterate(routes: Any, known: Array, restart: int) -> Array | None:
    """Solve x = known + routes x by GMRES, again and again in units of the last answer."""
    from scipy.sparse import linalg

    x, units = np.zeros(len(known)), np.full(len(known), np.abs(known).max())
    for _ in range(8):
        residual = known + routes @ x - x
        if (np.abs(residual) <= _TOLERANCE * np.abs(x) + 1e-300).all():
            return x
        scaled = linalg.LinearOperator(
            routes.shape, lambda y, units=units: y - routes @ (y * units) / units, dtype=float
        )
        step, failed = linalg.gmres(
            scaled, residual / units, rtol=1e-10, atol=1e-13, restart=restart, maxiter=3
        )
        if failed:
            return None
        x = x + step * units
        units = np.maximum(np.abs(x), 1e-12 * units)
    return None
