"""What each approximation for a closed network finds."""

from typing import NamedTuple

from qcore._checks import Array


class Estimate(NamedTuple):
    """The arrays have an entry for each station."""

    flows: Array
    means: Array
    distributions: list[tuple[int, Array]]
    """The least number of jobs that matters, and the probabilities from there on."""
    doubts: Array
    """Half of how far the means moved between two levels of detail, in jobs."""
    sweeps: int
    residual: float
    notes: list[str]
    refined: bool = False
    """Whether it is better than the fixed point alone."""
