"""The signs that a station's figures may be off. docs/errors.md lists what each one means.

Every sign has a value for each station, or one for all, which is 0 where it gives no cause for
doubt.
"""

import math
from collections.abc import Mapping

import numpy as np

from qcore._checks import Array
from qcore._kernels.propagation import Solved
from qcore.analysis.laws import renewal
from qcore.analysis.measures.evidence import Evidence
from qcore.network.arrays import Indices
from qcore.network.features import Feature
from qcore.network.graph import Graph
from qcore.network.result_table import ResultTable
from qcore.processes import Process, Trace

Signs = Mapping[str, Array | float]
# Below this SCV a law counts as smooth, and from that one to the last as ever rougher.
_SMOOTH, _VARIABLE, _WILDEST = 0.25, 2.0, 500.0
# More waiting places than this count as no more.
_AMPLE = 100


def _roughness(scv: Array) -> Array:
    return np.log(np.minimum(np.maximum(scv, _VARIABLE), _WILDEST) / _VARIABLE)


def _dispersion(arrivals: Process) -> float:
    """That of its counts in long windows, or else of its gaps."""
    if arrivals.is_renewal or isinstance(arrivals, Trace):
        return arrivals.scv
    return max(arrivals.index_of_dispersion(), arrivals.scv)


class Clues:
    """What the signs are made of. ``evidence`` has a row for each field of ``Evidence``."""

    def __init__(self, graph: Graph, table: ResultTable, solved: Solved, evidence: Array) -> None:
        self.graph, self.arrays, self.column, self.solved = (
            graph,
            graph.arrays,
            table.column,
            solved,
        )
        self.evidence = dict(zip(Evidence._fields, evidence, strict=True))
        self.scv = self.arrays.shapes.scv[self.arrays.service_shape]
        self.smooth = np.maximum(1 - self.scv / _SMOOTH, 0.0)
        self.long_tail = _roughness(self.scv)
        self.change = np.minimum(self.evidence["change"], 1.0)

    def traffic(self) -> Array:
        """Of the arrivals: how much is fed and overflow, and how regular, rough and bursty."""
        shapes, sources = self.arrays.shapes, self.arrays.arrival_shape
        smooth = np.maximum(1 - shapes.scv[sources] / _SMOOTH, 0.0) * (sources >= 0)
        dispersion = shapes.scv[sources] * (sources >= 0)
        for i in (~shapes.by_moments[sources] & (sources >= 0)).nonzero()[0].tolist():
            dispersion[i] = _dispersion(shapes[sources[i]])
        return self.solved.traffic(self.smooth, self.long_tail, smooth, _roughness(dispersion))

    def correlated(self, *shapes: Indices) -> bool:
        independent = renewal(self.arrays.shapes)
        return not all(independent[each[each >= 0]].all() for each in shapes)


def open_signs(clues: Clues) -> Signs:
    """For the methods that pass streams from station to station."""
    fed, overflow, regular, rough, bursty = clues.traffic()
    evidence, servers = clues.evidence, clues.arrays.servers
    regular = fed * regular * (1 - evidence["recursion"])
    smooth, long_tail = regular * clues.smooth, evidence["stand_in"] * clues.long_tail
    pooled = (servers > 1) & (servers < math.inf)
    return {
        "fed": fed,
        "misfit": fed * np.minimum(evidence["misfit"], 1.0),
        "loop": evidence["loop_gain"] ** 2,
        "change": clues.change,
        "unrefined": evidence["unrefined"],
        "overflow": overflow,
        "rough": fed * rough / (1 + clues.scv),
        "bursty": fed * bursty**2,
        "regular": regular,
        "smooth": smooth,
        "smooth_pool": smooth * pooled,
        "critical": fed * np.log1p(np.sqrt(clues.column("var_jobs")) / 10),
        "failures": fed if Feature.FAILURES in clues.graph.features else 0.0,
        "stand_in": evidence["stand_in"],
        "long_tail": long_tail,
        "pool": long_tail * pooled,
    }


def moment_signs(clues: Clues) -> Signs:
    """For a method that knows two moments of each law, and so is not exact even at a source."""
    signs, arrays = open_signs(clues), clues.arrays
    return {
        "any": 1.0,
        "correlated": clues.correlated(arrays.service_shape, arrays.arrival_shape),
        "long_tail": clues.long_tail,
        **{name: signs[name] for name in ("overflow", "rough", "bursty", "smooth")},
    }


def closed_signs(clues: Clues) -> Signs:
    """In a closed network every station feels the laws of all others."""
    servers, jobs = clues.arrays.servers, clues.column("mean_jobs")
    deviation = np.sqrt(clues.column("var_jobs"))
    correlated = clues.correlated(clues.arrays.service_shape)
    return {
        "any": 1.0,
        "change": clues.change,
        "unrefined": 1.0 if correlated else clues.evidence["unrefined"],
        "rough": clues.long_tail.mean(),
        "smooth": clues.smooth.mean() * np.minimum(deviation / np.where(jobs, jobs, 1), 3),
        "critical": np.log1p(deviation / 3),
        "pool": 1.0 * (servers > 1) * (servers < (clues.graph.population or 0)),
    }


def blocking_signs(clues: Clues) -> Signs:
    """Blocking ties a station to the whole line, and the more so the longer that is."""
    fed, _, _, rough, _ = clues.traffic()
    capacity, blocked = clues.arrays.capacity, clues.column("blocked_share")
    room = np.where(capacity < math.inf, capacity, _AMPLE) - clues.arrays.servers
    return {
        "any": 1.0,
        "change": clues.change,
        "unrefined": clues.evidence["unrefined"],
        "rough": fed * rough,
        "smooth": clues.smooth.mean() ** 2,
        "buffer": np.log1p(room.clip(0, _AMPLE)),
        "blocked": np.sqrt(blocked),
        "length": blocked.mean() * math.log(len(blocked)) ** 2,
    }
