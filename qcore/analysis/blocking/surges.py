"""The slow swings of the arrivals, which a few stations' summaries forget.

Far from its source, a chain's inflow is as regular as the servers before it. In truth a run of
arrivals fills a whole stretch of buffers, and a lull drains it. So the network is also solved a
little above its arrival rate and a little below, by as much as those swings move the number of
jobs in it, and the three are mixed: docs/blocking.md, equation (10).
"""

import math
import statistics

import numpy as np

from qcore._checks import Array
from qcore._kernels.blocking import MEAN_JOBS
from qcore.analysis.blocking.iteration import Iteration
from qcore.analysis.blocking.nodes import Node
from qcore.analysis.blocking.profiles import Profile, mixture, profiles_of

# Summaries carry a source's memory over about so many links.
_REMEMBERED_LINKS = 2
# The variance of the chains' total is about this many times the sum of their variances.
_CORRELATION = 2
# Three points stand for a normal law, at 0 and this many deviations. Gauss's rule has 1.73; this
# was chosen from 1.2, 1.45 and 1.73 on eleven simulated lines.
_DEVIATIONS = 1.5
# In a larger network the swings are too slow to matter, unless it is almost exactly at its limit.
_MOST_STATIONS = 200
# With more of the arrivals refused, their swings do not get in.
_MOST_LOSS = 0.3
_FIRST_SWING, _LARGEST_SWING = 0.05, 0.2
# A swing within this factor of the right one is kept, and its weight makes up the difference.
_NEAR_ENOUGH, _MOST_ROUNDS = 1.35, 3


def _far_nodes(nodes: list[Node]) -> list[int]:
    near = {node for node in nodes if node.source or node.saturated}
    for _ in range(_REMEMBERED_LINKS):
        near |= {link.receiver for node in near for link in node.outlets}
    return [k for k, node in enumerate(nodes) if node not in near]


class _Noise:
    """How far the arrivals' pace swings, over the time in which the network's jobs adjust to it."""

    def __init__(self, nodes: list[Node], profiles: list[Profile], far: list[int]) -> None:
        self.far, self.jobs = far, np.array([each.mean_jobs for each in profiles])
        self.variance = _CORRELATION * sum(each.variance for each in profiles)
        sources = [node for node in nodes if node.source]
        offered = sum(node.source_rate for node in sources)
        crossing = self.jobs.sum() / offered
        counts = (n.source_rate * n.source_process.index_of_dispersion(crossing) for n in sources)
        self.arrivals = sum(counts) / offered
        self.services = statistics.median(node.scv for node in nodes)

    def swing(self, change: float, jobs: Array) -> float:
        """The one that is wanted, if this change of the pace gives these mean numbers of jobs."""
        slopes = (jobs - self.jobs) / change
        slope = max(slopes.sum(), 1e-9)
        forgotten = (self.arrivals - self.services) * min(slopes[self.far].sum() / slope, 1)
        pinned = self.arrivals + self.services - 2 * self.variance / slope
        deviation = math.sqrt(max(forgotten, pinned, 0) / (2 * slope))
        return min(_DEVIATIONS * deviation, _LARGEST_SWING)


def with_surges(iteration: Iteration, middle: list[Profile]) -> list[Profile]:
    """``middle`` holds the profiles of the settled ``iteration``, which this goes on with."""
    nodes, far = iteration.nodes, _far_nodes(iteration.nodes)
    offered = sum(node.source_rate for node in nodes)
    lost = sum(n.source_rate * p.losses.get(None, 0) for n, p in zip(nodes, middle, strict=True))
    if not len(nodes) / 2 <= len(far) <= _MOST_STATIONS or lost >= _MOST_LOSS * offered:
        return middle
    if not all(node.capacity or node.saturated for node in nodes):
        return middle
    noise, swing, outer = _Noise(nodes, middle, far), _FIRST_SWING, 1 / _DEVIATIONS**2
    sides, swings = [], []
    for side in (1, -1):
        for rounds in range(1, _MOST_ROUNDS + 1):
            iteration.resettle(1 + side * swing)
            ratio = noise.swing(side * swing, iteration.readings[:, MEAN_JOBS]) / swing
            if not ratio:
                return middle
            if 1 / _NEAR_ENOUGH < ratio < _NEAR_ENOUGH or rounds == _MOST_ROUNDS:
                break
            swing *= max(ratio, 0.3)
        sides.append(profiles_of(iteration))
        swings.append(swing)
        outer *= min(ratio, _NEAR_ENOUGH)
    # These weights keep the mean pace at 1.
    weights = (1 - outer, *(outer * each / sum(swings) for each in reversed(swings)))
    return [mixture(parts, weights) for parts in zip(middle, *sides, strict=True)]
