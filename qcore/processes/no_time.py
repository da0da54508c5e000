"""What stands for the service of a station that has no process of its own."""

import math

import numpy as np

from qcore._checks import Array
from qcore.processes.base import Process


class NoTime(Process):
    """Times of zero. Its two instances are told apart by identity, which pickles keep."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.table = {}

    @property
    def rate(self) -> float:
        return math.inf

    @property
    def scv(self) -> float:
        return 0.0

    def _moment(self, k: int) -> float:
        return 0.0

    def _pdf(self, x: Array) -> Array:
        return np.zeros_like(x)

    def _cdf(self, x: Array) -> Array:
        return np.ones_like(x)

    def _sample(self, size: int, rng: np.random.Generator) -> Array:
        return np.zeros(size)

    def with_mean(self, mean: float) -> Process:
        return self

    def __eq__(self, other: object) -> bool:
        return self is other

    def __hash__(self) -> int:
        return hash(self.name)

    def __reduce__(self) -> str:
        return self.name

    def __repr__(self) -> str:
        return f"<{self.name.lower().replace('_', ' ')}>"


INSTANT, BY_CLASS = NoTime("INSTANT"), NoTime("BY_CLASS")
