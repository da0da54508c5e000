"""The functions of its state by which a member of a cluster is described.

Which ones are kept, and their grades, were chosen on the networks of seeds 0 to 11 of
benchmarks/cluster_networks.py, and on the field corpus. More of them gained little there.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qcore._checks import Array
from qcore.analysis.multiscale.clusters.servers import EQUILIBRIUM, FIRST, FIRST_TWICE, SECOND


class Levels(NamedTuple):
    """What the functions are made of, for each number of jobs."""

    jobs: Array
    centred: Array
    idle: Array
    """The number of idle servers."""
    rank: Array
    """The distribution function of the weights."""
    queue: Array
    """The number waiting, or all at a delay, over a scale between 1 and its spread."""
    room: Array
    """The number of free places."""


SHAPES: dict[str, Callable[[Levels], Array | float]] = {
    "one": lambda n: 1.0,
    "jobs": lambda n: n.centred,
    "jobs²": lambda n: n.centred * n.centred,
    "jobs³": lambda n: n.centred * n.centred * n.centred,
    "jobs log jobs": lambda n: n.jobs * np.log1p(n.jobs),
    "idle": lambda n: n.idle,
    "nearly idle": lambda n: np.exp(-n.queue),
    "rank": lambda n: n.rank,
    "rank²": lambda n: n.rank * n.rank,
    "full": lambda n: n.room == 0,
    "nearly full": lambda n: np.exp(n.room / -2),
    "filling": lambda n: np.exp(n.room / -7),
}
# A server state, a shape, a grade, and the least richness of a basis that has the function.
_FUNCTIONS = (
    (EQUILIBRIUM, "one", 1, 0),
    (EQUILIBRIUM, "jobs", 1, 0),
    (EQUILIBRIUM, "idle", 2, 0),
    (EQUILIBRIUM, "jobs²", 2, 0),
    (EQUILIBRIUM, "full", 2, 0),
    (EQUILIBRIUM, "rank", 3, 0),
    (EQUILIBRIUM, "nearly idle", 3, 1),
    (EQUILIBRIUM, "nearly full", 3, 1),
    (EQUILIBRIUM, "jobs³", 3, 1),
    (EQUILIBRIUM, "rank²", 4, 2),
    (EQUILIBRIUM, "filling", 4, 2),
    (FIRST, "one", 2, 0),
    (FIRST, "jobs", 2, 0),
    (FIRST, "rank", 3, 0),
    (FIRST, "jobs²", 3, 1),
    (FIRST, "full", 3, 1),
    (FIRST, "nearly idle", 4, 2),
    (FIRST, "nearly full", 4, 2),
    (SECOND, "one", 4, 2),
    (SECOND, "jobs", 5, 2),
    (SECOND, "full", 5, 2),
    (FIRST_TWICE, "one", 4, 1),
    (FIRST_TWICE, "jobs", 5, 2),
    (FIRST_TWICE, "full", 5, 2),
)
_NEAR_THE_TOP = ("full", "nearly full", "filling")


class Basis(NamedTuple):
    server_states: list[tuple[int, int]]
    states: NDArray[np.intc]
    """For each function, its place among the ``server_states``."""
    shapes: list[str]
    grades: tuple[int, ...]
    plain: int
    """How many of the functions, which come first, depend on the number of jobs alone."""


@lru_cache(maxsize=256)
def basis_for(servers: float, capacity: float, modes: int, richness: int) -> Basis:
    """The functions that differ from one another at such a station, and its law's modes."""
    server_states: list[tuple[int, int]] = []
    states: list[int] = []
    shapes, grades = [], []
    for state, shape, grade, least in _FUNCTIONS:
        degree = sum(state)
        if least > richness or degree > servers or modes < (2 if state[1] else min(degree, 1)):
            continue
        if shape in _NEAR_THE_TOP and capacity == math.inf:
            continue
        if shape == "idle" and not degree < servers < capacity:
            continue
        if shape == "jobs³" and servers == math.inf:
            shape = "jobs log jobs"  # the cube swings in the tail of an orbit with quick retries
        if state not in server_states:
            server_states.append(state)
        if states.count(place := server_states.index(state)) <= capacity - degree:
            states.append(place)
            shapes.append(shape)
            grades.append(grade)
    return Basis(server_states, np.array(states, np.intc), shapes, tuple(grades), states.count(0))
