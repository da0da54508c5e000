from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

AREA: int
SQUARED_AREA: int
SERVING: int
STARVED: int
JOBS: int
DEPARTURES: int
REFUSED: int
WAITS: int
RESPONSES: int
GAPS: int
SQUARED_GAPS: int
BLOCKED: int
DOWN: int
FAILURES: int

class Crowded(Exception): ...

class Replication:
    bins: NDArray[np.uint32]
    journey_bins: NDArray[np.uint32]
    def __init__(
        self, plan: Any, seed: NDArray[np.uint64], supplies: Mapping[int, Any], places: int
    ) -> None: ...
    def advance(self, completions: int, work: int) -> tuple[int, int]: ...
    def totals(self) -> tuple[NDArray[np.float64], tuple[float, int, int, float]]: ...
    def forget(self) -> None: ...
    def level_times(self) -> tuple[NDArray[np.float64], NDArray[np.int64]]: ...
    def deadlocked(self) -> list[tuple[int, int]]: ...

def spread_flows(
    starts: NDArray[np.int64],
    targets: NDArray[np.int32],
    shares: NDArray[np.float64],
    passes: NDArray[np.uint8],
    waiting: NDArray[np.float64],
    work: int,
) -> NDArray[np.float64]: ...
