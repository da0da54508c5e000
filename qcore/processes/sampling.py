"""Samples of a Markovian arrival process."""

import numpy as np

from qcore._checks import Array


def sample_map(D0: Array, D1: Array, start: Array, size: int, rng: np.random.Generator) -> Array:
    """``size`` consecutive gaps, with the first phase drawn from ``start``."""
    phases = len(D0)
    leaving = -np.diag(D0)
    jumps = np.cumsum(np.hstack([D0 + np.diag(leaving), D1]), axis=1)
    phase = int(rng.choice(phases, p=np.maximum(start, 0)))
    gaps = np.zeros(size)
    done = 0
    while done < size:
        gaps[done] += rng.standard_exponential() / leaving[phase]
        event, phase = divmod(
            int(jumps[phase].searchsorted(rng.random() * jumps[phase, -1])), phases
        )
        done += event
    return gaps
