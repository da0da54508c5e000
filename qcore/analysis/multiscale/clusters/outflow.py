"""The profiles of the streams that leave a cluster (40)."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from qcore._checks import Array
from qcore._kernels.factors import Factors
from qcore._kernels.outlets import DEPARTURES
from qcore.analysis.multiscale.clusters.chain import JointChain
from qcore.analysis.multiscale.clusters.moves import Kind, Terms


class Outlet(NamedTuple):
    member: int
    kind: int


class Outflow:
    """An outlet's events are all its jobs, as if none stayed in the cluster: thinning them then
    gives those that leave.
    """

    def __init__(self, chain: JointChain, outlets: list[Outlet], grid: Array) -> None:
        space, matrices = chain.space, chain.matrices
        kept = space.everything[
            (space.everything <= space.singles) | (space.grade <= chain.size.outflow)
        ]
        rows = space.everything[: len(kept)]
        self._index = {outlet: k for k, outlet in enumerate(outlets)}
        self._events = np.empty((len(outlets), len(kept), len(kept)))
        after = np.empty((len(outlets), len(kept)))
        for k, outlet in enumerate(outlets):
            i = outlet.member
            terms = chain.refusals[i]
            if outlet.kind == DEPARTURES:
                terms = [(1.0, [(i, Kind.DEPARTURE)])]
            operator = space.operator(matrices, Terms.of(terms), kept, balanced=False)
            self._events[k], after[k] = operator.block(rows, kept).T, operator.times(chain.solution)
        rates, means = after[:, 0].copy(), chain.solution[kept]
        self._events -= rates[:, None, None] * np.eye(len(kept))
        self._after = (after - rates[:, None] * means)[:, 1:]
        # The constant is left out of the resolvent, which would drown the rest at low frequencies.
        negated = -chain.balance.block(kept[1:], kept[1:]).T
        self._left, self._right = np.zeros((2, len(outlets), len(grid), len(kept)))
        for k, s in enumerate(grid):
            system = negated.copy()
            system.flat[:: len(system) + 1] += s
            factors = Factors(system)
            for j, events in enumerate(self._events):
                self._left[j, k, 1:] = factors.solve(self._after[j], left=True)
                self._right[j, k, 1:] = factors.solve(events[1:, 0])
        self._right[:, :, 0] = -self._right @ means

    def profile(self, shares: Mapping[Outlet, float]) -> Array:
        """c2 and then c3, of these shares of some outlets together."""
        rows, weights = [self._index[outlet] for outlet in shares], list(shares.values())
        after, left, events, right = (
            np.tensordot(weights, part[rows], 1)
            for part in (self._after, self._left, self._events, self._right)
        )
        return np.append(right[:, 1:] @ after, left @ events @ right.T)
