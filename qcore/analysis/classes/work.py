"""The work that a job of each stage brings to its station, with the visits that follow at once.

Numbers in brackets are the equations of docs/class-analysis.md.
"""

import math
from typing import Any

import numpy as np

from qcore._checks import Array
from qcore.analysis.classes import constants
from qcore.analysis.classes.layout import Layout
from qcore.network.graph import Graph


class Work:
    """Arrays have a column for each of one station's stages.

    ``own`` has three moments of one service, and ``moments`` those of all until the job leaves.
    ``level`` numbers the priorities from the highest, and ``levels`` has for each the moments of
    the work at that priority or above. The stages are ``alike`` if one law serves for all.
    ``tables`` is ``unhindered`` for single services at all stations.
    """

    def __init__(
        self, graph: Graph, layout: Layout, index: int, repeating: bool, tables: Array
    ) -> None:
        station = graph.stations[index]
        self.span = span = slice(*layout.starts[index : index + 2].tolist())
        discipline = station.discipline if graph.can_wait(station) else "fcfs"
        self.discipline, self.repeating = discipline, repeating
        self.sharing, self.preemptive = discipline == "ps", discipline == "preemptive"
        self.shuffling = discipline in ("ps", "lcfs")
        self.own = self.moments = layout.moments[:, span]
        count = span.stop - span.start
        if repeating:
            self.staying, self.visits = layout.staying[span, span], layout.visits[span, span]
            self.moments = self._with_repeats(self.own)
        self.level: Any = None
        self.levels = [self.moments]
        if discipline in ("priority", "preemptive") and count:
            self.level = np.unique(-layout.priority[span], return_inverse=True)[1]
            counted = (self.own * (self.level <= j) for j in range(self.level.max() + 1))
            self.levels = [self._with_repeats(each) for each in counted]
        laws = layout.services[span]
        self.law = laws[0] if laws else station.service
        same = laws.count(self.law) == len(laws)
        replaced = repeating or (self.sharing and not self.law.is_exponential)
        self.alike = not laws or (same and not replaced)
        self.table = table = unhindered(self.moments) if repeating else tables[:, span].copy()
        if (servers := min(station.servers, station.capacity or math.inf)) > 1:
            table[3] = _mean_difference(table[4], table[5]) * (1 - 1 / servers)
            table[3] *= constants.OVERTAKING if servers < math.inf else 1

    def _with_repeats(self, own: Array) -> Array:
        """(1)"""
        if not self.repeating:
            return own
        first = self.visits @ own[0]
        then = self.staying @ first
        second = self.visits @ (own[1] + 2 * own[0] * then)
        third = self.visits @ (own[2] + 3 * own[1] * then + 3 * own[0] * (self.staying @ second))
        return np.array([first, second, third])

    def served(self, accepted: Array) -> Array:
        """The rates of services, from those of the jobs that enter the station."""
        return accepted @ self.visits if self.repeating else accepted

    def by_visit(self, values: Array, accepted: Array) -> Array:
        """For each stage, the mean of a value that its jobs got as they entered the station."""
        if not self.repeating:
            return values
        return self.served(accepted * values) / np.maximum(self.served(accepted), 1e-300)

    def by_entry(self, values: Array) -> Array:
        """The sum over a job's visits, by the stage at which it enters the station."""
        return self.visits @ values if self.repeating else values


def unhindered(moments: Array) -> Array:
    """What the kernel's ``pass_on`` takes, for jobs that neither wait nor overtake."""
    table = np.zeros((7, moments.shape[1]))
    table[:3], table[4], table[5] = 1, moments[0], np.maximum(moments[1] - moments[0] ** 2, 0)
    return table


def _mean_difference(mean: Array, variance: Array) -> Array:
    """That of two times from a gamma law."""
    from scipy.special import poch

    shape = mean * mean / np.maximum(variance, 1e-12 * mean * mean)
    return 2 / math.sqrt(math.pi) * mean * poch(shape, 0.5) / shape * (variance > 1e-12 * mean**2)
