"""A trace's time-scale profile: its dispersion at each scale, and what it does to probe queues.

Counts' second and third cumulants do not pin down a queue fed by very bursty traffic. The probes
do: exponential servers at a spread of loads, each with room for 2, 4, 8, ... jobs, or for any
number. Times have mean 1 here.
"""

import math
from typing import Any

import numpy as np

from qcore._checks import Array
from qcore._kernels import probes

_LOADS = (0.1, 0.25, 0.42, 0.6, 0.72, 0.82, 0.9, 0.96, 1.3)
# The highest load that people plan for counts most. A trace repeats, so its unlimited queue stays
# short as the load nears 1, while any MAP's grows without bound: the two are made to meet here.
_HEAVY_LOAD, _HEAVY_WEIGHT = 0.9, 1.5
# The weight of the queue without a limit, by load. These were chosen by trial on real and synthetic
# traces; more weight at one load costs accuracy at its neighbours.
_UNLIMITED_WEIGHTS = {0.42: 0.7, 0.6: 1.0, 0.72: 1.0, 0.82: 1.2, _HEAVY_LOAD: 3.2}
# A service process is probed like arrivals at the reciprocal load: the two fill and empty alike.
_SERVICE_LOADS = (0.5, 0.85, 1.07, 1.2, 1.5, 2.0, 4.0)
_REPLAYED = 1_000_000
_WARM_UP = 200_000
_CAPACITIES = 2 << np.arange(probes.SIZES)
_SIZES_WHEN_SWAMPED = 8
_LOSS_FLOOR, _LOSS_WEIGHT, _DISPERSION_WEIGHT, _MOMENT_WEIGHT = 0.003, 0.25, 0.3, 0.7


def dispersion(gaps: Any, frequencies: Array) -> Array:
    """I(s) = 1 + 2 c2(s), the index of dispersion at the time scale 1 / s, of the cyclic trace."""
    memory = np.zeros(len(frequencies))
    probes.pair_sums(gaps[-int(30 / frequencies.min()) - 1000 :], frequencies, memory)
    pairs = probes.pair_sums(gaps, frequencies, memory)
    return 1 + 2 * (pairs / len(gaps) - 1 / frequencies)


def map_dispersion(D0: Array, D1: Array, pi: Array, frequencies: Array) -> Array:
    """The same for a stack of MAPs of rate 1."""
    systems = frequencies[:, None, None] * np.eye(pi.shape[1]) - (D0 + D1 - pi[:, None])[:, None]
    right = np.broadcast_to((D1.sum(axis=2) - 1)[:, None, :, None], (*systems.shape[:3], 1))
    left = np.einsum("bi,bij->bj", pi, D1) - pi
    return 1 + 2 * np.einsum("bj,bsj->bs", left, np.linalg.solve(systems, right)[..., 0])


class Profile:
    """The profile of float32 ``gaps`` of mean 1, and the distance of MAPs from it."""

    def __init__(self, gaps: Any, *, service: bool = False) -> None:
        slowest = min(20 / len(gaps), 0.1)
        self.frequencies = np.geomspace(4, slowest, math.ceil(math.log(4 / slowest, 3)) + 1)
        repeated = np.tile(gaps, math.ceil(1000 / len(gaps)))
        self.dispersion = np.maximum(dispersion(repeated, self.frequencies), 1e-3)
        self.local_scv = _local_scv(repeated)
        self._probes: list[tuple[float, list[int]]] = []
        targets, weights = [], []
        cycles = math.ceil(_REPLAYED / len(repeated))
        for load in _SERVICE_LOADS if service else _LOADS:
            measures = probes.replay(repeated, load, _WARM_UP, cycles)
            # Two sizes past the last that makes a difference, the queue is as good as unlimited.
            slack = measures[0] if load < 1 else _CAPACITIES - measures[0]
            sizes = int(np.sum(slack < 0.999 * slack[-1])) + 2
            sizes = min(sizes, probes.SIZES if (load > 1) == service else _SIZES_WHEN_SWAMPED)
            columns, weight = list(range(sizes)), _weights(load, sizes, service)
            if not service and load in _UNLIMITED_WEIGHTS:
                columns.append(probes.SIZES - 1)
                weight = np.append(weight, [_UNLIMITED_WEIGHTS[load], 0])
            self._probes.append((load, columns))
            targets.append(_scores(measures[None, :, columns], load)[0])
            weights.append(weight)
        slow = np.minimum(self.frequencies * 300, 1) ** 0.5
        second_moment = math.log(np.mean(gaps * gaps, dtype=float))
        self._targets = np.concatenate([*targets, np.log(self.dispersion + 0.05), [second_moment]])
        self._weights = np.concatenate([*weights, _DISPERSION_WEIGHT * slow, [_MOMENT_WEIGHT]])
        self._weights /= math.sqrt(sum(weight[::2] @ weight[::2] for weight in weights))

    def residuals(self, D0: Array, D1: Array, pi: Array) -> Array:
        """One row for each MAP. Its norm is about the typical relative error of a queue."""
        scores = [
            _scores(probes.solve(D0, D1, load, columns[-1] + 1)[:, :, columns], load)
            for load, columns in self._probes
        ]
        scores.append(np.log(map_dispersion(D0, D1, pi, self.frequencies) + 0.05))
        # E[X²] is twice the mean time from a random moment to the next event.
        waits = np.linalg.solve(-D0, np.ones((*pi.shape, 1)))[..., 0]
        scores.append(np.log(2 * (pi * waits).sum(axis=1, keepdims=True)))
        return (np.concatenate(scores, axis=1) - self._targets) * self._weights


def _local_scv(gaps: Any) -> float:
    """The SCV of the gamma law whose neighbours differ as much; slow changes do not enter it."""
    step = max(len(gaps) // _WARM_UP, 1)
    first, second = gaps[:-1:step].astype(float), gaps[1::step].astype(float)
    contrast = float(np.mean(((first - second) / (first + second + 1e-30)) ** 2))
    return max(2 * contrast / max(1 - contrast, 1e-9), 1e-3)


def _scores(measures: Array, load: float) -> Array:
    """Logarithms of the jobs (in overload, the free places) and of the avoidable loss."""
    jobs, loss = np.maximum(measures[:, 0], 1e-9), measures[:, 1]
    if load > 1:
        jobs = np.maximum(_CAPACITIES[: jobs.shape[1]] - jobs, 1e-9)
        loss = np.maximum(loss - (1 - 1 / load), 0)
    return np.log(np.stack([jobs, loss + _LOSS_FLOOR], axis=2)).reshape(len(jobs), -1)


def _weights(load: float, sizes: int, service: bool) -> Array:
    """Most weight goes to the loads and buffers that people run."""
    by_load = 0.4 if (load > 1) != service else 0.7 if not 0.2 < load < _HEAVY_LOAD else 1.0
    if load == _HEAVY_LOAD:
        by_load = _HEAVY_WEIGHT
    by_size = np.interp(np.arange(sizes), [0, 2, 6, 9], [0.7, 1, 1, 0.4])
    return np.outer(by_load * by_size, [1, _LOSS_WEIGHT]).ravel()
