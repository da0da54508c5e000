"""Open, closed and mixed product forms with classes, disciplines, speeds or routers."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qcore._checks import Array
from qcore.analysis.product_form import convolution
from qcore.analysis.product_form.chains import Chains
from qcore.analysis.product_form.convolution import Convolution, Marginal
from qcore.analysis.product_form.details import only_chain, thinned
from qcore.analysis.product_form.erlang_formulas import jobs_moments
from qcore.analysis.product_form.levels import Levels
from qcore.analysis.product_form.results import Means, chain_result
from qcore.errors import UnsupportedError
from qcore.network.graph import Graph
from qcore.network.results import KnownErrors, Measures, Result


@dataclass
class _Crowd:
    """Implements ``Crowd``. ``closed`` is None where only the open chain comes."""

    levels: Levels
    closed: Marginal | None
    open: int

    @cached_property
    def _closed_total(self) -> Array:
        return np.ones(1) if self.closed is None else self.closed.total

    @cached_property
    def _open_alone(self) -> tuple[float, float]:
        """The mean and variance of the jobs, if none is closed."""
        levels = self.levels
        if levels.speeds:
            means, variances = levels.open_moments(0)
            return float(means[0]), float(variances[0])
        waiting, variance = jobs_moments(
            math.inf if levels.is_delay else levels.servers, levels.load
        )
        return levels.load + waiting, variance

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        """The means and covariances of the chains' jobs."""
        assert self.closed is not None
        total, by_total = self.closed.total, self.closed.by_total
        given, spread = self.levels.open_moments(len(total) - 1)
        means = np.append(by_total.sum(axis=1), total @ given)
        covariances = -np.outer(means, means)
        covariances[:-1, :-1] += self.closed.products
        covariances[-1, :-1] = covariances[:-1, -1] = by_total @ (given - means[-1])
        covariances[-1, -1] = total @ (spread + (given - means[-1]) ** 2)
        return means, covariances

    def mean(self, chain: int) -> float:
        return self._open_alone[0] if self.closed is None else float(self._moments[0][chain])

    def variance(self, shares: dict[int, float] | None) -> float:
        if self.closed is None:
            mean, variance = self._open_alone
            share = 1.0 if shares is None else min(shares[self.open], 1.0)
            return share * (share * variance + (1 - share) * mean)
        means, covariances = self._moments
        if shares is None:
            return max(float(covariances.sum()), 0.0)
        pairs = sum(p * q * covariances[r, s] for r, p in shares.items() for s, q in shares.items())
        return max(float(pairs + sum(p * (1 - p) * means[r] for r, p in shares.items())), 0.0)

    def distribution(self, shares: dict[int, float] | None) -> Array:
        if shares is None:
            return self.levels.with_open(self._closed_total, total=True)
        chain, share = only_chain(shares)
        if self.closed is None or chain == self.open:
            return thinned(self.levels.with_open(self._closed_total, total=False), share)
        return thinned(np.trim_zeros(self.closed.by_chain[chain], "b"), share)

    def found(self, chain: int, below: int | None = None) -> Array:
        closed = self._closed_total
        if self.closed is not None and chain != self.open:
            closed = self.closed.work[chain, 1:] / self.closed.work[chain].sum()
        return self.levels.with_open(closed, total=True, below=below)

    def slowness(self, chain: int) -> float:
        """The time for which a server attends to a job, for each unit of its service."""
        if not (speeds := self.levels.speeds):
            return 1.0
        found = self.found(chain, len(speeds))[: len(speeds)]
        return (
            float(found @ (1 / np.array(speeds[: len(found)])))
            + max(1 - found.sum(), 0) / speeds[-1]
        )


def _levels(chains: Chains) -> dict[int, Levels]:
    """For the stations that hold jobs."""
    demands = chains.demands
    closed = ((demands[:, :-1] > 0) @ np.array(chains.populations, np.intp)).tolist()
    return {
        i: Levels.of(chains.graph.stations[i], chains.most[i], closed[i], float(demands[i, -1]))
        for i in np.flatnonzero(demands.any(axis=1)).tolist()
    }


def exact_result(chains: Chains, method: str) -> Result | None:
    """The result, or None if the closed chains' populations are too large for it."""
    levels, demands = _levels(chains), chains.demands
    shared = np.flatnonzero(demands[:, :-1].any(axis=1)).tolist()
    throughputs, marginals = np.ones(chains.open + 1), {}
    if shared:
        stations = [levels[i] for i in shared]
        if not convolution.is_affordable(stations, chains.populations):
            return None
        found = Convolution(stations, demands[shared, :-1], chains.populations).marginals()
        marginals = dict(zip(shared, found, strict=True))
        throughputs[:-1] = sum(x.work.sum(axis=1) for x in found) / demands[:, :-1].sum(axis=0)
    crowds = {i: _Crowd(x, marginals.get(i), chains.open) for i, x in levels.items()}
    busy, waiting = demands * throughputs, np.zeros_like(demands)
    for i, r in zip(*(x.tolist() for x in np.nonzero(busy)), strict=True):
        busy[i, r] *= crowds[i].slowness(r)
        if chains.graph.stations[i].servers < chains.most[i]:
            extra = crowds[i].mean(r) - busy[i, r]
            waiting[i, r] = extra if extra > 1e-12 * busy[i, r] else 0.0
    cells = chains.station, chains.chain
    shares = chains.visits * chains.service / np.where(demands > 0, demands, 1.0)[cells]
    flows = chains.visits * throughputs[chains.chain]
    means = Means(flows, shares * busy[cells], shares * waiting[cells])
    result = chain_result(chains, means, crowds, method=method, exact=True)
    ends = Measures(result.stations, result.network, result.classes)
    return replace(result, error_model=KnownErrors((ends, ends)))


def solve(graph: Graph, method: str) -> Result:
    chains = Chains(graph)
    chains.check_load()
    if result := exact_result(chains, method):
        return result
    from qcore.analysis.closed_classes.result import approximate_result, oversize

    if reason := oversize(graph):
        raise UnsupportedError(f"{method} cannot take this model: {reason}; use simulate")
    return approximate_result(chains, method, product_form=True)
