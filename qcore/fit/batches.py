"""The batch process that stands for a trace whose events come together."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from qcore._checks import Array
from qcore._kernels import probes
from qcore.errors import UnsupportedError
from qcore.fit.result import Fit
from qcore.fit.samples import prepare
from qcore.fit.three_moments import nearest_law
from qcore.fit.trace_fit import match_profile
from qcore.processes import BMAP, PhaseType, Trace
from qcore.processes.batch import MAX_BATCH

_LOADS = (0.3, 0.6, 0.85)
_REPLAYED, _WARM_UP = 500_000, 50_000
# A misfit this small is at the level of the replays' own noise.
_ENOUGH, _POOR_MISFIT = 0.04, 0.15
# Each regime lasts for so many batches at least, and there are so many regimes.
_BLOCKS, _REGIMES = (1, 8, 64, 512), (2, 4)
_FEWEST_BLOCKS = 3


def batches_in(values: Array) -> tuple[Array, Any]:
    """The size of each batch around the cycle, and before that the gap that leads up to it."""
    firsts = np.flatnonzero(values)
    return values[firsts], np.diff(firsts, append=firsts[0] + len(values))


def _law(gaps: Array, max_phases: int) -> PhaseType:
    unit = gaps / gaps.mean()
    scv = float(unit.var())
    skewness = float(np.mean((unit - 1) ** 3)) / scv**1.5 if scv > 1e-12 else 0.0
    return nearest_law(float(gaps.mean()), scv, skewness, max_phases=max_phases)


def _independent(gaps: Array, sizes: Any, max_phases: int) -> BMAP:
    """A MAP brings the batches, and their sizes are drawn afresh."""
    constant = np.ptp(gaps) <= 1e-6 * gaps.mean()
    epochs: Any = (
        _law(gaps, max_phases) if constant else match_profile(prepare(gaps), max_phases).process
    )
    D = np.multiply.outer(np.bincount(sizes) / len(sizes), epochs.D1)
    D[0] = epochs.D0
    return BMAP.unchecked(D)


def _modulated(gaps: Array, sizes: Any, regimes: Any, max_phases: int) -> BMAP:
    """Each batch sets the regime, which has its own law for the gap and the batch that follow."""
    count, before = regimes.max() + 1, np.roll(regimes, 1)
    laws = [_law(gaps[before == regime], max_phases // count) for regime in range(count)]
    edges = np.cumsum([0, *(law.phases for law in laws)])
    shares = np.zeros((sizes.max() + 1, count, count))
    np.add.at(shares, (sizes, before, regimes), 1 / np.bincount(before)[before])
    D = np.zeros((len(shares), edges[-1], edges[-1]))
    for i, law in enumerate(laws):
        rows = slice(edges[i], edges[i + 1])
        D[0, rows, rows] = law.D0
        for j, following in enumerate(laws):
            restart = np.outer(law.D1.sum(axis=1), following.alpha)
            D[:, rows, edges[j] : edges[j + 1]] += np.multiply.outer(shares[:, i, j], restart)
    return BMAP.unchecked(D)


def _regimes(gaps: Array, sizes: Any, block: int, count: int) -> Any:
    """Each batch's regime: which range the rate of its block lies in, or alone, its size."""
    blocks = np.arange(len(sizes)) // block
    levels = np.bincount(blocks, sizes) / (np.bincount(blocks, gaps) if block > 1 else 1)
    levels = np.sqrt(levels)
    edges = np.linspace(levels.min(), np.quantile(levels, 0.99), count + 1)[1:-1]
    for _ in range(20):  # Lloyd's algorithm
        labels = np.unique(edges.searchsorted(levels), return_inverse=True)[1]
        centres = np.bincount(labels, levels) / np.bincount(labels)
        edges = (centres[1:] + centres[:-1]) / 2
    return labels[blocks]


def _candidates(gaps: Array, sizes: Any, max_phases: int) -> Iterator[BMAP]:
    yield _independent(gaps, sizes, max_phases)
    for count in (count for count in _REGIMES if count <= max_phases and np.ptp(sizes)):
        for block in (
            block for block in _BLOCKS if block == 1 or block * _FEWEST_BLOCKS <= len(sizes)
        ):
            regimes = _regimes(gaps, sizes, block, count)
            if regimes.any():
                yield _modulated(gaps, sizes, regimes, max_phases)


def _queues(values: Array) -> Array:
    """The logarithm of the mean number of jobs in test queues that these gaps feed."""
    gaps = (np.tile(values, math.ceil(1000 / len(values))) / values.mean()).astype(np.float32)
    cycles = math.ceil(_REPLAYED / len(gaps))
    return np.log([probes.replay(gaps, load, _WARM_UP, cycles)[0] + 1e-9 for load in _LOADS])


def match_batches(trace: Trace, max_phases: int) -> Fit:
    """The BMAP, with the trace's rate and sizes of batches, that loads test queues most alike."""
    gaps, sizes = batches_in(trace.values)
    if sizes.max() > MAX_BATCH:
        raise UnsupportedError(
            f"the trace has a batch of {sizes.max():,} events; a fit takes at most {MAX_BATCH:,}"
        )
    target, scored = _queues(trace.values), list[tuple[float, int, BMAP]]()
    for candidate in _candidates(gaps / trace.mean, sizes, max_phases):
        errors = _queues(candidate.sample(_REPLAYED, rng=0)) - target
        scored.append((float(np.sqrt(np.mean(errors**2))), len(scored), candidate))
        if scored[-1][0] <= _ENOUGH:
            break
    misfit, _, best = min(scored)
    process = BMAP(best.D * (best.mean / trace.mean))
    close = misfit <= _POOR_MISFIT
    poor = (
        f"no small BMAP loads a queue quite as this trace does (misfit {misfit:.0%}); simulate it"
    )
    notes = trace.notes if close else (*trace.notes, poor)
    return Fit("batches", process, None, len(scored), close, notes, misfit, len(trace))
