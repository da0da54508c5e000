"""Linear flow equations over a network's sparse routes."""

import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from qcore._checks import Array
from qcore.network.station import Station

Terms = Callable[[int], Iterable[tuple[int, float]]]
_LARGEST_DENSE = 200


def service_capacity(station: Station) -> float:
    """The rate at which the station works when all its servers are busy."""
    rate = station.service.rate * min(station.servers, station.capacity or math.inf)
    return rate * station.failures.availability if station.failures else rate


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
    solution = _solve_linear(rows, columns, weights, np.array(known))
    for i, value in zip(members, solution.tolist(), strict=True):
        values[i] = value


def _solve_linear(rows: list[int], columns: list[int], weights: list[float], known: Array) -> Array:
    size = len(known)
    if not known.any():
        return known
    if size <= _LARGEST_DENSE:
        dense = np.eye(size)
        np.subtract.at(dense, (rows, columns), weights)
        return np.asarray(np.linalg.solve(dense, known), dtype=np.float64)
    from scipy import sparse
    from scipy.sparse import linalg

    system = sparse.identity(size, format="csr") - sparse.csr_matrix(
        (weights, (rows, columns)), shape=(size, size)
    )
    # Well-mixed routing fills a factorisation but lets a Krylov method converge at once;
    # long chains and rings do the opposite.
    scale = np.abs(known).max()
    solution, failed = linalg.gmres(
        system, known / scale, rtol=1e-13, atol=0, restart=40, maxiter=4
    )
    return linalg.spsolve(system.tocsc(), known) if failed else solution * scale
