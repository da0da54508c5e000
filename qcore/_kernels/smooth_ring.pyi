from typing import Any

from qcore._checks import Array

class Ring:
    interval: float
    waits: Any
    def __init__(
        self, service: Array, queues: Any, population: float, frequencies: Array, weights: Array
    ) -> None: ...
    def step(self, leads: Array, new: Array) -> None: ...
