"""The states of a station's servers in Galerkin's method, with few phases for any law."""

import math
from typing import Any, NamedTuple, cast

import numpy as np

from qcore._checks import Array
from qcore.fit.stand_in import stand_in
from qcore.fit.three_moments import nearest_law
from qcore.processes import PhaseType, Process
from qcore.processes.markovian import MatrixProcess
from qcore.queues.servers import PhaseCounts

_MOST_STATES = 36
_MOST_FITTED_PHASES = 6
_NODES = 4
# Below this SCV a phase-type law needs more phases than the nodal one.
_SMOOTH = 0.3
_SHAPES = 3


class Phases(NamedTuple):
    """Tables for 0, 1, … jobs, padded to one number of states. The last holds for any more."""

    blocks: Array
    """The silent moves, the completions, and what an arrival does."""
    chances: Array
    """Of the states, if the servers were independent and always busy."""
    work: Array
    """By how many mean services the work in service exceeds that of fresh jobs."""
    shapes: Array
    """Sums over the servers of orthogonal polynomials in their mean remaining time."""


def nodal_law(moments: Array) -> tuple[Array, Array]:
    """The matrix-exponential law (alpha, T) of order k for the moments of orders 0 to 2k.

    It is the remaining service time's own equation, projected on polynomials of degree below k.
    The states are the nodes of the Gauss rule for the remaining time, so their chances are
    positive. The law keeps the first k moments, and comes near the others.
    """
    k = len(moments) // 2
    remaining = moments[1:] / np.arange(1, 2 * k + 1) / moments[1]
    hankel = remaining[np.add.outer(np.arange(k), np.arange(k))]
    nodes = np.sort(np.roots(np.append(1, -np.linalg.solve(hankel, remaining[k:])[::-1])).real)
    lagrange = np.linalg.inv(np.vander(nodes, increasing=True))
    exits = lagrange[0] / (remaining[:k] @ lagrange) / moments[1]
    slopes = (np.vander(nodes, k - 1, increasing=True) * np.arange(1, k)) @ lagrange[1:]
    return moments[:k] @ lagrange, -slopes - np.outer(exits, lagrange[0])


def _smooth_law(service: Process, order: int) -> tuple[Array, Array]:
    unit = service.scaled(mean=1.0)
    gamma = np.cumprod([1, *(1 + service.scv * np.arange(2 * order))])
    own = np.array([1, *(unit.moment(k) for k in range(1, 2 * order + 1))])
    # A far tail would draw the nodes away from where the times are.
    return nodal_law(own if own[-1] <= 10 * gamma[-1] else gamma)


def _renewal(alpha: Array, T: Array, servers: int) -> Phases:
    counts, exits = PhaseCounts(len(alpha), servers), -T.sum(axis=1)
    size = counts.size(servers)
    busy: Any = np.linalg.solve(-T.T, alpha)
    blocks, chances = np.zeros((3, servers + 2, size, size)), np.zeros((servers + 2, size))
    present = np.zeros((servers + 2, size, len(alpha)))
    chances[0, 0] = 1
    for n in range(1, servers + 1):
        here, below = counts.size(n), counts.size(n - 1)
        blocks[0, n, :here, :here] = counts.within(n, T)
        blocks[1, n, :here, :below] = counts.removing(n, exits)
        blocks[2, n - 1, :below, :here] = counts.adding(n - 1, alpha)
        chances[n, :here] = chances[n - 1, :below] @ counts.adding(n - 1, busy)
        present[n, :here] = counts.counts[:here]
        present[n, :here, 0] -= servers - n
    blocks[0, -1], blocks[1, -1] = blocks[0, -2], blocks[1, -2] @ blocks[2, -3]
    blocks[2, -2:], chances[-1], present[-1] = np.eye(size), chances[-2], present[-2]
    remaining: Any = np.linalg.solve(-T, np.ones(len(alpha)))
    return Phases(blocks, chances, present @ (remaining - 1), present @ _shapes(remaining, busy))


def _shapes(remaining: Array, chances: Array) -> Array:
    root = np.sqrt(np.maximum(chances, 1e-30))[:, None]
    powers = np.vander(remaining, min(len(chances), _SHAPES + 1), increasing=True)
    return np.asarray(np.linalg.qr(root * powers)[0] / root)[:, 1:]


def _correlated(law: MatrixProcess) -> Phases:
    """One server that keeps its phase while it idles."""
    D0, D1, busy, unit = law.D0, law.D1, law.phase_distribution, np.eye(law.phases)
    blocks = np.array([[0 * D0, D0, D0], [0 * D1, D1, D1], [unit] * 3])
    work = np.linalg.solve(busy - D0 - D1, 1 - D1.sum(axis=1))
    shapes = _shapes(work, busy)
    return Phases(
        blocks, np.array([busy @ D1, busy, busy]), *(np.array([x] * 3) for x in (work, shapes))
    )


def exponential(servers: int) -> Phases:
    """Exponential servers with a mean of 1."""
    rates = np.minimum(np.arange(servers + 2.0), servers)[:, None]
    blocks = np.array([-rates, rates, np.ones_like(rates)])[..., None]
    return Phases(blocks, np.ones_like(rates), 0 * rates, np.zeros((servers + 2, 1, 0)))


def phases_of(service: Process, servers: int) -> tuple[Phases, str | None]:
    """The states for a mean service time of 1, and a note if the law had to be replaced."""
    if service.is_exponential:
        return exponential(servers), None
    name, sizes = type(service).__name__, range(1, _MOST_STATES + 1)
    most = max(k for k in sizes if math.comb(servers + k - 1, k - 1) <= _MOST_STATES)
    if most == 1:
        return exponential(servers), f"{name} is replaced by an exponential law"
    order = min(most, _NODES)
    if service.scv < _SMOOTH and getattr(service, "phases", math.inf) > order:
        note = f"{name} is replaced by a matrix-exponential law of order {order}"
        return _renewal(*_smooth_law(service, order), servers), note
    law, change = stand_in(service, max_phases=_MOST_FITTED_PHASES, service=True)
    law = cast(MatrixProcess, law.scaled(mean=1.0))
    if not isinstance(law, PhaseType) and servers == 1 and law.phases <= most:
        return _correlated(law), change
    if not isinstance(law, PhaseType) or law.phases > most:
        scv = law.index_of_dispersion()
        law = nearest_law(1.0, scv, law.skewness, max_phases=min(most, _MOST_FITTED_PHASES))
        change = f"{name} is replaced by a law with {law.phases} phase(s) and SCV {law.scv:.4g}"
    return _renewal(law.alpha, law.D0, servers), change
