"""The MAP that stands for a trace in analysis."""

import hashlib
import math
import threading
from dataclasses import dataclass
from typing import Any

import numpy as np

from qcore._checks import Array
from qcore.fit.profile import Profile
from qcore.fit.profile_fit import fit_profile
from qcore.fit.samples import Samples
from qcore.processes import MAP

_POOR_MISFIT = 0.12
_REMEMBERED = 64
_BLOCKS, _FEWEST_BLOCKS = (4, 32, 256, 2048), 30

_fits: dict[tuple[bytes, int, bool], "ProfileMatch"] = {}
_lock = threading.Lock()


@dataclass(frozen=True)
class ProfileMatch:
    """``misfit`` is about the typical relative error of a queue that ``process`` feeds."""

    process: MAP
    misfit: float

    @property
    def verdict(self) -> str:
        advice = "; that is poor, so check by simulation" if self.misfit > _POOR_MISFIT else ""
        return f"its test queues differ from the trace's by about {self.misfit:.0%}{advice}"


def match_profile(samples: Samples, max_states: int, *, service: bool = False) -> ProfileMatch:
    """A MAP with the samples' rate and profile.

    The fit depends on their shape alone and is remembered, so a sweep of the load fits once.
    """
    gaps: Any = np.empty(len(samples.values), np.float32)
    np.divide(samples.values, samples.mean, out=gaps, casting="same_kind")
    key = hashlib.sha256(gaps).digest(), max_states, service
    with _lock:
        if key not in _fits:
            found = fit_profile(Profile(gaps, service=service), max_states)
            D0, D1, _ = found.family.matrices(found.parameters[None])
            if len(_fits) == _REMEMBERED:
                del _fits[next(iter(_fits))]
            _fits[key] = ProfileMatch(MAP(D0[0], D1[0]), found.misfit)
        unit = _fits[key]
    process = MAP(unit.process.D0 / samples.mean, unit.process.D1 / samples.mean)
    return ProfileMatch(process, unit.misfit)


def is_correlated(values: Array) -> bool:
    """Whether sums of neighbours vary clearly more, or less, than sums of independent values."""
    mean = values.mean()
    variance = (values / mean).var()
    for size in _BLOCKS:
        blocks = len(values) // size
        if blocks >= _FEWEST_BLOCKS and variance > 1e-12:
            sums = values[: blocks * size].reshape(blocks, size).sum(axis=1) / mean
            ratio = max(sums.var() / size / variance, 1e-9)
            if abs(math.log(ratio)) > max(0.1, 4 * math.sqrt(2 / blocks)):
                return True
    return False
