"""Samples of the gaps of a batch or slotted process."""

import numpy as np

from qcore._checks import Array


def walk(D: Array, phase: int, size: int, rng: np.random.Generator, *, slotted: bool) -> Array:
    """``size`` gaps between the jobs of a chain whose moves in ``D[k]`` bring k jobs."""
    phases = D.shape[1]
    moves = np.hstack(list(D))
    np.fill_diagonal(moves, 0)
    jumps = np.cumsum(moves, axis=1)
    gaps = np.zeros(size)
    done = 0
    while done < size:
        leaving = jumps[phase, -1]
        gaps[done] += rng.geometric(min(leaving, 1)) if slotted else rng.exponential(1 / leaving)
        jobs, phase = divmod(int(jumps[phase].searchsorted(rng.random() * leaving)), phases)
        done += jobs
    return gaps
