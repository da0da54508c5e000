"""The MAP that stands for a trace in analysis."""

import hashlib
import math
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from qcore import _checks as check
from qcore._checks import Array
from qcore._memory import within_memory
from qcore.fit.branches import MAX_EM_PHASES
from qcore.fit.profile import Profile
from qcore.fit.profile_fit import Candidate, fit_profile
from qcore.fit.result import Fit
from qcore.fit.samples import Samples, prepare
from qcore.processes import MAP, Trace

_POOR_MISFIT = 0.12
_BLOCKS, _FEWEST_BLOCKS = (4, 32, 256, 2048), 30
_TESTED = 1 << 21


@within_memory
def time_scales(values: ArrayLike, states: int = 30) -> Fit:
    """Fit a MAP that loads a queue as some gaps do. It has their rate.

    It is fitted to their dispersion at every time scale, and to what they do to test queues at a
    spread of loads and capacities. Analysis uses this MAP when a trace is given as arrivals.

    Parameters
    ----------
    values : array_like or Trace
        Consecutive gaps, none negative.
    states : int, default 30
        The most states.

    Returns
    -------
    Fit
        Its ``misfit`` is the typical relative error over the test queues. For a trace that was read
        with ``ties="batches"``, its ``process`` is a `BMAP`.

    Raises
    ------
    ModelError
        If a value is negative or not finite, or all are 0.

    Examples
    --------
    >>> import qcore as qc
    >>> gaps = qc.MMPP([[-0.1, 0.1], [0.1, -0.1]], rates=[2, 0.5]).sample(5000, rng=1)
    >>> fit = qc.fit.time_scales(gaps, states=2)
    >>> fit.process.phases, fit.misfit < 0.12
    (2, True)
    """
    states = check.count(states, "states", most=MAX_EM_PHASES)
    if has_its_own_fit(values):
        from qcore.fit.batches import match_batches  # both build on this module
        from qcore.fit.counts import match_counts

        return (match_batches if values.counts is None else match_counts)(values, states)
    samples = prepare(values)
    fit = match_profile(samples, states)
    likelihood = fit.score(samples)  # type: ignore[arg-type]
    return replace(fit, mean_log_likelihood=likelihood if math.isfinite(likelihood) else None)


def has_its_own_fit(values: Any) -> TypeGuard[Trace]:
    """Whether they are counts, or arrivals that are known to come in batches."""
    return isinstance(values, Trace) and (
        values.counts is not None or (values.declares_batches and values.in_batches)
    )


@dataclass(frozen=True)
class _Shape:
    """Gaps of mean 1, known by their digest. The fit takes them, so the cache holds no trace."""

    digest: bytes
    gaps: list[Any] = field(compare=False)


@lru_cache(maxsize=64)
def _unit_fit(shape: _Shape, max_states: int, service: bool) -> tuple[Candidate, int]:
    return fit_profile(Profile(shape.gaps.pop(), service=service), max_states)


def match_profile(samples: Samples, max_states: int, *, service: bool = False) -> Fit:
    """The fit depends on the samples' shape alone and is remembered: a sweep of loads fits once."""
    gaps: Any = np.empty(len(samples.values), np.float32)
    np.divide(samples.values, samples.mean, out=gaps, casting="same_kind")
    shape = _Shape(hashlib.sha256(gaps).digest(), [gaps])
    found, tried = _unit_fit(shape, max_states, service)
    D0, D1, _ = found.family.matrices(found.parameters[None])
    misfit = found.misfit
    close = misfit <= _POOR_MISFIT
    poor = f"no small MAP loads a queue quite as this trace does (misfit {misfit:.0%}); simulate it"
    process = MAP(D0[0] / samples.mean, D1[0] / samples.mean)
    notes = samples.notes if close else (*samples.notes, poor)
    fit = Fit("time-scales", process, None, tried, close, notes, misfit)
    return replace(fit, samples=len(gaps), parameters=len(found.parameters))


def is_correlated(values: Array) -> bool:
    """Whether sums of neighbours vary clearly more, or less, than sums of independent values."""
    values = values[:_TESTED] / values.mean()
    # A few huge values would hide the correlation of all the others.
    return _clusters(values) or _clusters(np.minimum(values, np.quantile(values, 0.9)))


def _clusters(values: Array) -> bool:
    for size in _BLOCKS:
        blocks = len(values) // size
        # A huge value after the last whole block must count in neither variance.
        used = values[: blocks * size]
        if blocks >= _FEWEST_BLOCKS and (variance := used.var()) > 1e-12:
            sums = used.reshape(blocks, size).sum(axis=1)
            ratio = max(sums.var() / size / variance, 1e-9)
            if abs(math.log(ratio)) > max(0.1, 4 * math.sqrt(2 / blocks)):
                return True
    return False
