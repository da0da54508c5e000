from typing import Any

from qcore._checks import Array

class Linearizer:
    def __init__(
        self,
        first: Any,
        kinds: Any,
        servers: Array,
        populations: Array,
        visits: Array,
        service: Array,
        rivals: Any,
    ) -> None: ...
    def adjust(
        self,
        residual: Array,
        excess: Array,
        own: Array,
        extra: Array,
        backlog: Array,
        least_free: Array,
        tables: Array,
        crowding: Any,
        pacing: Any,
    ) -> None: ...
    def sweep(self, state: Array, count: int, step: float) -> Array: ...

def tilted(logs: Array, values: Array, most: float) -> Array: ...
