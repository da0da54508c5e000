from typing import Any

from qcore.network.results import StationResult

class Report:
    result: StationResult
    warnings: tuple[str, ...]
    evidence: Any

class Operations:
    method: Any
    visits: dict[int, Report]
    def __init__(self, method: Any) -> None: ...

class Run:
    sweeps: int
    residual: float
    def __init__(
        self, ops: Operations, words: Any, tol: float, max_iter: int, full_load: float, workers: int
    ) -> None: ...
    def lead(self) -> None: ...
    def help(self) -> None: ...
    def stop(self) -> None: ...
