"""The closed chains of a product form, exactly, by convolution over their populations.

Each chain's demands are scaled so that the stations, taken as open queues, hold its population on
average. The weights that matter are then near the largest, whatever the size.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from qcore._checks import Array
from qcore._kernels.lattice import Lattice
from qcore.analysis.product_form.levels import Levels, log_factorials
from qcore.errors import ConvergenceError

MAX_POINTS = 10**7
MAX_WORK = 3e9
# Of the stations' weights, by the number of jobs.
_MAX_ENTRIES = 5 * 10**6
_NEGLIGIBLE = 1e-290


class Marginal(NamedTuple):
    """The closed jobs n of one station, with k their total."""

    total: Array
    """The distribution of k."""
    by_total: Array
    """E[n[r]; k], by r and k."""
    by_chain: Array
    """The distribution of each n[r]."""
    products: Array
    """E[n[r] n[s]]."""
    work: Array
    """By r and k, the rate at which chain r's demand is served while there are k."""


def _passes(station: Levels, populations: Sequence[int]) -> float:
    """What joining it costs, in multiplications for each point of the lattice."""
    if station.is_delay:
        return sum(min(jobs, 80 * math.sqrt(jobs)) / 4 + 2 for jobs in populations)
    return (len(populations) + 2) * min(station.steady, sum(populations))


def is_affordable(stations: Sequence[Levels], populations: Sequence[int]) -> bool:
    """Whether it takes no more than a few seconds."""
    points, jobs = math.prod(jobs + 1 for jobs in populations), sum(populations)
    if points > MAX_POINTS or jobs * len(stations) > _MAX_ENTRIES:
        return False
    costs = np.array([_passes(station, populations) for station in stations])
    joins = costs @ np.log2(costs.sum() / costs) + 4 * (len(populations) + 2) * len(costs)
    mixing = sum(x.steady * min(x.steady, jobs) for x in stations if x.load and not x.is_delay)
    return bool(points * joins + 20 * mixing <= MAX_WORK)


def _distributions(logs: Array, loads: Array) -> tuple[Array, float]:
    """Each station's, as an open queue with this load, and the logarithm of their total weight."""
    tilted = logs + np.outer(np.log(loads), np.arange(logs.shape[1]))
    peaks = tilted.max(axis=1, keepdims=True)
    chances = np.exp(tilted - peaks)
    sums = chances.sum(axis=1, keepdims=True)
    return chances / sums, float((peaks + np.log(sums)).sum())


def _scales(demands: Array, logs: Array, populations: Array) -> Array:
    """Those at which the stations hold about the populations, by Newton's method."""
    counts = np.arange(logs.shape[1])
    fastest = np.exp(-np.diff(logs).min(axis=1))
    scales = np.minimum(populations / demands.sum(axis=0), 1 / (demands.T / fastest).max(axis=1))
    chances, value = _distributions(logs, demands @ scales)
    for _ in range(200):
        shares = demands * scales / (demands @ scales)[:, None]
        means = chances @ counts
        variances = (chances * (counts - means[:, None]) ** 2).sum(axis=1)
        missing = populations - means @ shares
        curvature = np.diag(means @ shares + 1e-9) + shares.T * (variances - means) @ shares
        step = np.linalg.solve(curvature, missing)
        if missing @ step < 0.5:
            break
        step /= max(np.abs(step).max() / 4, 1.0)
        for _ in range(50):
            chances, tried = _distributions(logs, demands @ (scales * np.exp(step)))
            if tried - value <= populations @ step - 0.1 * (missing @ step):
                break
            step /= 2
        scales, value = scales * np.exp(step), tried
    return np.asarray(scales)


class Convolution:
    """``demands`` go by station and closed chain, and every station has some."""

    def __init__(self, stations: Sequence[Levels], demands: Array, populations: list[int]) -> None:
        self.stations, self.populations, jobs = stations, populations, sum(populations)
        self.lattice = Lattice(populations)
        # Levels past the population keep the scales finite where one station holds nearly all.
        self.logs = np.array([station.log_weights(2 * jobs + 2) for station in stations])
        demands = demands / demands.max(axis=0)
        scaled = demands * _scales(demands, self.logs, np.array(populations, float))
        self.loads = scaled.sum(axis=1)
        self.shares = scaled / self.loads[:, None]
        self.logs = self.logs[:, : jobs + 1]
        self.weights = _distributions(self.logs, self.loads)[0]
        self.spare: list[Array] = []
        self.costs = [_passes(station, populations) for station in stations]

    def marginals(self) -> list[Marginal]:
        """One for each station."""
        empty = np.zeros(self.lattice.size)
        empty[0] = 1.0
        order = sorted(range(len(self.stations)), key=self.costs.__getitem__)
        found = dict(self._divide(order, empty))
        return [found[i] for i in range(len(order))]

    def _divide(self, members: list[int], others: Array) -> Iterator[tuple[int, Marginal]]:
        """Each half, by cost, takes its turn at being joined to the others."""
        if len(members) == 1:
            yield members[0], self._marginal(members[0], others)
            return
        costs = np.cumsum([self.costs[i] for i in members])
        middle = int(np.abs(costs[:-1] - costs[-1] / 2).argmin()) + 1
        halves = members[:middle], members[middle:]
        for kept, joined in (halves, halves[::-1]):
            weights = others
            for join, *arguments in (step for i in joined for step in self._steps(i)):
                before, weights = weights, self._array()
                join(before, *arguments, weights)
                if before is not others:
                    self.spare.append(before)
            yield from self._divide(kept, weights)
            self.spare.append(weights)

    def _array(self) -> Array:
        # Fresh memory costs more than a pass over it.
        return self.spare.pop() if self.spare else np.empty(self.lattice.size)

    def _steps(self, i: int) -> Iterator[tuple[Any, ...]]:
        """The kernels that join station i, with their arguments."""
        station, weights = self.stations[i], self.weights[i]
        if station.is_delay:
            for r in np.flatnonzero(self.shares[i])[::-1].tolist():
                load, logs = self.loads[i] * self.shares[i, r], -log_factorials(self.populations[r])
                poisson = _distributions(logs[None], np.array([load]))[0][0]
                yield self.lattice.join_chain, r, poisson * (poisson > _NEGLIGIBLE)
            return
        top, ratio = station.steady - 1, 0.0
        if top < len(weights) - 1 and weights[top] > _NEGLIGIBLE:
            ratio = self.loads[i] / (station.rates(top + 1)[-1] - station.load)
        else:
            top = int(np.flatnonzero(weights > _NEGLIGIBLE)[-1])
        yield self.lattice.join_queue, self.shares[i], weights[: top + 1], ratio

    def _marginal(self, i: int, others: Array) -> Marginal:
        self.spare.append(self._array())
        by_total, by_chain, products = self.lattice.marginals(
            others, self.shares[i], self.weights[i], self.spare[-1]
        )
        if not 1e-200 < (mass := by_total[-1].sum()) < math.inf:
            raise ConvergenceError("the weights of the product form span more than a float can")
        by_total /= mass
        each = np.exp(-np.diff(self.logs[i])) / np.arange(1, by_total.shape[1])
        work = by_total[:-1] * np.append(0.0, each)
        return Marginal(by_total[-1], by_total[:-1], by_chain / mass, products / mass, work)
