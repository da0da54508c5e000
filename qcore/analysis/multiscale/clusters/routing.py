"""The links among a cluster's members, and its traffic equations."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qcore._checks import Array
from qcore.analysis.multiscale.clusters.moves import Detours, detours_from
from qcore.network.graph import Links


class Flows(NamedTuple):
    """Rates, with an entry for each member."""

    served: Array
    refused: Array


class Routing:
    """Members are their places in the cluster. ``detours`` is None if there are too many."""

    def __init__(self, routes: list[Links], overflow: list[Links], finite: Sequence[bool]) -> None:
        self.routes, self.overflow, self.finite = routes, overflow, finite
        found = [way for i in range(len(routes)) if (way := detours_from(i, overflow, finite))]
        self.detours: list[Detours] | None = found if len(found) == len(routes) else None
        self._onward, self._refused = matrices = np.zeros((2, len(routes), len(routes)))
        for matrix, links in zip(matrices, (routes, overflow), strict=True):
            for i, targets in enumerate(links):
                for j, share in targets:
                    matrix[j, i] = share
        self.once = 1 - self._onward.diagonal()
        """The share of each member's completions that it does not route to itself."""
        np.fill_diagonal(self._onward, 0)
        self._onward /= self.once

    def flows(self, entering: Array, losses: Array) -> Flows:
        """Of the jobs offered to each member, those that it routes to itself aside, ``losses``
        are refused.
        """
        system = np.eye(len(losses)) - self._onward * (1 - losses) - self._refused * losses
        offered = np.linalg.solve(system, entering)
        return Flows(offered * (1 - losses) / self.once, offered * losses)
