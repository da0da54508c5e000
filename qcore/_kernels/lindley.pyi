from typing import Any

from qcore._checks import Array

SERVICE_CELLS: int

def serve(
    times: Array,
    services: Array,
    cells: Any,
    servers: int,
    capacity: int,
    margin: float,
    stretch: float,
    waits: Array,
    jobs: Array | None = None,
) -> tuple[float, float]: ...
def wait_alone(gaps: Array, services: Array, cells: Any, waits: Array) -> None: ...
def refusals(
    times: Array,
    services: Array,
    cells: Any,
    servers: int,
    capacity: int,
    width: float,
    ends: Array,
) -> float: ...
