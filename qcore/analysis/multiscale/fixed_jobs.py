"""A fixed sequence of jobs, whose times are continuous in the parameters of their laws.

A law is cut into cells by normal scores. Every cell occurs exactly as often as its chance says, in
one scrambled order, which each station enters at a place of its own.
"""

import math
from functools import cache, lru_cache
from typing import Any

import numpy as np

from qcore._checks import Array
from qcore._kernels.lindley import SERVICE_CELLS
from qcore.processes import Erlang, Gamma, HypoExponential, Process, Trace

JOBS = 2**18
_FARTHEST_SCORE = 4.3
_GOLDEN = (math.sqrt(5) - 1) / 2


@cache
def _cells() -> tuple[Array, Array, Any]:
    """Each cell's middle, as a probability; its chance; and the scrambled order, twice over."""
    scores = np.linspace(-_FARTHEST_SCORE, _FARTHEST_SCORE, SERVICE_CELLS - 1)
    edges = np.round([0, *(JOBS * math.erfc(-z / math.sqrt(2)) / 2 for z in scores), JOBS])
    counts = np.diff(edges).astype(int)
    order = np.repeat(np.arange(SERVICE_CELLS, dtype=np.uint8), counts)
    np.random.RandomState(0).shuffle(order)  # NumPy keeps this generator's stream fixed
    return (edges[1:] + edges[:-1]) / (2 * JOBS), counts / JOBS, np.tile(order, 2)


def cells_of(place: int) -> Any:
    """The cell of each job at this place of a line; the source's place is 0."""
    start = int(place * _GOLDEN % 1 * JOBS)
    return _cells()[2][start : start + JOBS]


def times_by_cell(law: Process) -> Array:
    """The time in each cell, with the law's mean and SCV."""
    if not law.scv:
        return np.full(SERVICE_CELLS, law.mean)
    if isinstance(law, Erlang | Gamma):
        return law.mean * _gamma_times(law.scv, law.scv)
    if isinstance(law, HypoExponential) and law.phases > 4:
        # Its quantiles are dear. Stretched to the SCV, this gamma law has its skewness too.
        return law.mean * _gamma_times(round(law.skewness**2 / 4, 12), round(law.scv, 12))
    if "cells" not in law.stand_ins:
        law.stand_ins["cells"] = law.mean * _unit_times(law, law.scv)
    return law.stand_ins["cells"]


@lru_cache(maxsize=256)
def _gamma_times(shape_scv: float, scv: float) -> Array:
    return _unit_times(Gamma(mean=1, scv=max(shape_scv, 1e-12)), max(scv, 0))


def _unit_times(law: Process, scv: float) -> Array:
    levels, chances, _ = _cells()
    times = law.quantile(levels)
    excess = times / (chances @ times) - 1
    if (variance := chances @ excess**2) > 0:
        excess *= math.sqrt(scv / variance)
    times = np.maximum(1 + excess, 0)
    return times / (chances @ times)


def gaps_of(source: Process) -> Array:
    """The gaps before the jobs, with exactly the source's mean."""
    if source.is_renewal or isinstance(source, Trace):
        return times_by_cell(source)[cells_of(0)]
    gaps = source.sample(JOBS, 0)
    return gaps * (source.mean / gaps.mean())
