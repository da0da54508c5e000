"""One server fed by a chain of gaps: its waits, and the chain of its departures.

"Smooth lines" in docs/multiscale.md has the equations.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.special import gammaincc, ndtr

from qcore._checks import Array
from qcore.analysis.multiscale.gap_chain import GapChain, points_of
from qcore.processes import Process

_GAP_NODES, _WAIT_NODES = 56, 22
# The work left by a short service lies below that of a mean one, by these shares of the most.
_SHORT = np.array([1, 0.7, 0.45, 0.2])
# The grid of waits spans so many lengths of the tail's decay.
_TAIL = 10
# A tail is taken to fall by at most this power of e with each job.
_STEEPEST = 4
# The edge of a full station is at least this wide, in services, so that losses do not step.
_EDGE = 0.03
# The services in a long queue are tilted by its decay rate. In overload the edge soon undoes that.
_LEAST_TILT = -1.0
# The predictors count the jobs to come until the server has idled for 1/s services.
_HORIZONS = 0.3, 1.0, 0.1, 0.02
# A server that never idles needs a discount on those counts, and ripples that tell them apart.
_FAINT = 1e-8
# In the projection, a state weighs at least this share of what independence would give it.
_LEAST_WEIGHT = 0.1


class Passage(NamedTuple):
    """The weights of the accepted jobs' ``waits``, the share refused, and what leaves."""

    waits: Array
    weights: Array
    loss: float
    departures: GapChain


class _Spline:
    """Shares points out among nodes, so that any cubic spline on them keeps its mean."""

    def __init__(self, nodes: Array) -> None:
        n, h = len(nodes), np.diff(nodes)
        inner = np.arange(1, n - 1)
        left, right = np.zeros((2, n, n))
        left[inner, inner - 1], left[inner, inner + 1] = h[:-1], h[1:]
        left[inner, inner] = 2 * (h[:-1] + h[1:])
        left[0, :2] = left[-1, -2:] = 1, -1  # the end pieces are parabolas
        right[inner, inner - 1], right[inner, inner + 1] = 1 / h[:-1], 1 / h[1:]
        right[inner, inner] = -1 / h[:-1] - 1 / h[1:]
        self.nodes, self.widths, self.bends = nodes, h, np.linalg.solve(left, right)

    def __call__(self, points: Array) -> Array:
        nodes = self.nodes
        x = np.clip(points.ravel(), nodes[0], nodes[-1])
        cell = np.searchsorted(nodes[1:-1], x)
        h, rows = self.widths[cell], np.arange(len(x))
        b = (x - nodes[cell]) / h
        a = 1 - b
        shares = np.zeros((len(x), len(nodes)))
        shares[rows, cell], shares[rows, cell + 1] = (a**3 - a) * h * h, (b**3 - b) * h * h
        shares = shares @ self.bends
        shares[rows, cell] += a
        shares[rows, cell + 1] += b
        return shares.reshape(*points.shape, len(nodes))


def _stretched(first: float, last: float, count: int) -> Array:
    """Nodes from 0 to the ``last``: even up to about ``first``, and geometric from there."""
    return first * np.sinh(np.linspace(0, math.asinh(last / first), count))


def _decay_rate(chain: GapChain, scv: float) -> float:
    """Cramér's root θ for gamma services: E exp(θ (services - gaps)) neither grows nor falls."""
    gap, variance, long_run = chain.moments()
    scv += 1e-12
    diffusion = 2 * (gap - 1) / (max(variance, long_run, 0) + scv)
    if diffusion < 1e-9:
        return diffusion
    # The unknown is ln E exp(θ service), in which the equation has no pole.
    logs = np.geomspace(min(0.3 * diffusion, 1), _STEEPEST, 14)
    tilts = -np.expm1(-logs * scv) / scv
    tilted = np.tensordot(np.exp(-np.outer(tilts, chain.times)), chain.kernel, 1)
    radius = np.abs(np.linalg.eigvals(tilted)).max(axis=1)
    growth = np.maximum.accumulate(np.log(radius + 1e-300) / logs + 1)
    return -math.expm1(-float(np.interp(0, growth, logs)) * scv) / scv


def _wait_nodes(decay: float, longest_gap: float, scv: float, capacity: float) -> Array:
    """Close together near an empty station and near a full one."""
    last, spread = _TAIL / max(decay, 1e-9) + 2 + 12 * scv, 0.0
    if capacity < math.inf:
        spread = math.sqrt(capacity * scv)
        last = min(last, capacity - 0.8 + 4 * spread + 4 * scv)
    # An overloaded station is never nearly empty.
    first = max(last - _TAIL / -decay - longest_gap / 2 - 2 - 8 * spread, 0) if decay < 0 else 0
    first = first if capacity < math.inf else 0
    fine = first + _stretched(0.05, last - first, 400)
    place = np.log1p((fine - first) / 0.5)
    if capacity < math.inf:
        overload = (1 - math.tanh(decay * capacity / 4)) / 2
        near_full = np.arcsinh((fine - capacity + 1) / (1 + spread - 0.7 * overload))
        place = (1 - 0.6 * overload) * place + 0.4 * (1 + overload) * near_full
    return np.interp(np.linspace(place[0], place[-1], _WAIT_NODES), place, fine)


def _admitted(work: Array, decay: float, scv: float, capacity: float) -> Array:
    """The chance that this work is that of fewer jobs than the capacity, given that it fits."""
    if capacity == 1:
        return np.asarray(ndtr(-work / _EDGE))
    chance = np.ones_like(work)
    if capacity < math.inf:
        scale = scv + _EDGE**2 / (capacity - 1)
        work = work * max(1 - max(decay, _LEAST_TILT) * scv, 1e-3)
        near = work > max(capacity - 1 - 6 * math.sqrt(capacity * scale), 0)
        x = work[near] / scale
        fewer, fits = gammaincc((capacity - 1) / scale, x), gammaincc(capacity / scale, x)
        chance[near] = fewer / (fits + 1e-300)
    return chance


def _steps(shares: Array, kernel: Array) -> Array:
    """From shares[i, k, j] and kernel[k, a, b], the matrix from (i, a) to (j, b)."""
    (rows, gaps, columns), states = shares.shape, kernel.shape[1]
    joint = shares.transpose(0, 2, 1).reshape(-1, gaps) @ kernel.reshape(gaps, -1)
    joint = joint.reshape(rows, columns, states, states).transpose(0, 2, 1, 3)
    return joint.reshape(rows * states, -1)


class _Inverse:
    """A matrix's inverse, applied through its LU factors."""

    def __init__(self, matrix: Array) -> None:
        self.factors: Any = lapack.dgetrf(matrix.T, overwrite_a=True)[:2]

    def times(self, columns: Array) -> Array:
        return np.asarray(lapack.dgetrs(*self.factors, columns, trans=1)[0])

    def after(self, rows: Array) -> Array:
        return np.asarray(lapack.dgetrs(*self.factors, rows.T)[0].T)


def serve(chain: GapChain, service: Process, capacity: float) -> Passage:
    """Solve Lindley's equation for one server, and reduce its departures to a small chain."""
    # The mean service is the unit of time.
    mean, kernel, (times, chances) = service.mean, chain.kernel, points_of(service)
    gaps, times, states = chain.times / mean, times / mean, kernel.shape[1]
    decay = _decay_rate(GapChain(gaps, kernel), service.scv)
    waits = _wait_nodes(decay, gaps[-1], service.scv, capacity)
    # A state is the work just after an arrival, less 1, and the stream's state.
    work = np.append(waits[0] - (1 if capacity == 1 else 1.1 - times[0]) * _SHORT, waits)
    on_work, size = _Spline(work), len(work) * states
    found = work[:, None] + 1 - gaps
    admitted, idle = _admitted(found, decay, service.scv, capacity), np.maximum(-found, 0)
    accepted = _Spline(waits)(found) * admitted[..., None]
    served = on_work(waits + (times - 1)[:, None])
    onward, chance = accepted @ np.tensordot(chances, served, 1), kernel.sum(axis=2)
    stay = np.eye(size)
    if refuses := admitted.min() < 1:
        stay -= _steps(on_work(found - 1) * (1 - admitted)[..., None], kernel)
    start = np.zeros(size)
    start[len(_SHORT) * states :][:states] = 1 / states
    slow = _Inverse(stay - _steps(onward, kernel) + start)
    arriving = slow.after(start)
    seen = arriving.reshape(-1, states) @ chance.T
    taken = float((seen * admitted).sum())

    def expected(values: Array) -> Array:
        return ((values * admitted) @ chance).ravel()

    # From here on a step leads from one accepted job to the next, past any that are refused.
    skip, pi, one = _Inverse(stay.copy()) if refuses else None, arriving @ stay / taken, stay.sum(1)
    predictors = [
        _Inverse(stay - _steps(onward * np.exp(-s * idle - _FAINT)[..., None], kernel)).times(one)
        for s in _HORIZONS
    ]
    prompt, pause = expected(np.exp(-idle)), expected(idle)
    predictors.append(skip.times(prompt) if skip else prompt)
    predictors.append(slow.times(pause - arriving @ pause / taken * one))
    left, right = _projection(pi.reshape(-1, states), np.array(predictors).T)
    left, kept = skip.after(left) if skip else left, len(left)

    # A gap between departures is an idle time, which may be 0, and then a service.
    before = np.tensordot(left.reshape(kept, -1, states), kernel, (2, 1))  # [α, i, k, b]
    before = before.transpose(0, 3, 1, 2).reshape(kept * states, -1)
    after = (served @ right.reshape(len(work), -1)) * chances[:, None, None]
    after = after.reshape(len(times), len(waits), states, kept)
    pauses = _stretched(0.4, max(gaps[-1], 1) + times[-1] - times[0], _GAP_NODES)
    on_pauses, empty = _Spline(pauses), idle.ravel() > 0
    busy = before[:, ~empty] @ accepted.reshape(len(empty), -1)[~empty]
    busy = np.tensordot(after, busy.reshape(kept, states, -1), ((1, 2), (2, 1)))  # [s, β, α]
    paused = (before * admitted.ravel())[:, empty] @ on_pauses(idle.ravel()[empty])
    joint = np.tensordot(after[:, 0], paused.reshape(kept, states, -1), (1, 1))  # [s, β, α, q]
    joint[..., 0] += busy
    shares = on_pauses(pauses + (times - times[0])[:, None])
    leaving = np.tensordot(shares, joint, ((0, 1), (0, 3))).transpose(0, 2, 1)
    return Passage(
        mean * waits,
        np.tensordot(seen, accepted, 2) / taken,
        float((seen * (1 - admitted)).sum()),
        GapChain(mean * (times[0] + pauses), leaving),
    )


def _projection(pi: Array, predictors: Array) -> tuple[Array, Array]:
    """Galerkin's projection on a constant and the predictors, as a left and a right factor."""
    least = _LEAST_WEIGHT * np.outer(pi.sum(axis=1), pi.sum(axis=0)).ravel()
    place = np.repeat(np.linspace(0, math.pi, len(pi)), pi.shape[1])
    pi, ripples = pi.ravel(), np.cos(np.outer(place, 1 + np.arange(predictors.shape[1])))
    predictors = predictors + _FAINT * (1 + np.abs(pi @ predictors)) * ripples
    root = (np.maximum(pi, 0) ** 2 + least**2 + 1e-18) ** 0.25
    basis = np.linalg.qr((predictors - pi @ predictors) * root[:, None])[0]
    right = np.column_stack([np.ones(len(pi)), basis / root[:, None]])
    left = np.vstack([pi, basis.T * root - np.outer(root @ basis, pi)])
    # The new states are the points of a Gauss rule, whose weights are positive.
    turn = np.linalg.eigh(right.T @ ((predictors[:, 2] * root**2)[:, None] * right))[1]
    right = right @ (turn * turn[0])
    return np.linalg.solve(left @ right, left), right
