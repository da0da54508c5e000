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
ABANDONED: int
FCFS: int
LCFS: int
SHARING: int
PRIORITY: int
PREEMPTIVE: int
ROUND_ROBIN: int
SHORTEST_QUEUE: int
POWER_OF_TWO: int
STREAMED: int
FRESH: int
PER_SERVER: int
PER_STATION: int
READ_JOBS: int
READ_SERVICE_AGE: int
READ_SERVICE_PHASE: int
READ_DOWN: int
READ_REPAIR_AGE: int
READ_GAP_AGE: int
READ_GAP_PHASE: int
READ_BATCH: int
READ_BOUND_JOBS: int
READINGS: int
BANDS: int

class Crowded(Exception): ...
class Leaking(Exception): ...
class Endless(Exception): ...

class Replication:
    bins: NDArray[np.uint32]
    journey_bins: NDArray[np.uint32]
    class_bins: NDArray[np.uint32]
    class_journey_bins: NDArray[np.uint32]
    def __init__(
        self, plan: Any, seed: NDArray[np.uint64], supplies: Mapping[int, Any], places: int
    ) -> None: ...
    def advance(self, completions: int, work: int) -> tuple[int, int]: ...
    def totals(self) -> tuple[NDArray[np.float64], tuple[float, int, int, float, int]]: ...
    def class_totals(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]: ...
    def forget(self) -> None: ...
    def level_times(
        self, by_class: bool = False
    ) -> tuple[NDArray[np.float64], NDArray[np.int64]]: ...
    def deadlocked(self) -> list[tuple[int, int]]: ...

class Ensemble(Replication):
    def __init__(
        self,
        plan: Any,
        seed: NDArray[np.uint64],
        supplies: Mapping[int, Any],
        places: int,
        copies: int,
        reserve: int,
        ramps: NDArray[np.float64],
        base: float,
    ) -> None: ...
    def wander(self, events: int) -> None: ...
    def gather(self) -> None: ...
    def step(
        self,
        events: int,
        tallies: NDArray[np.float64],
        parents: NDArray[np.int32] | None = None,
        losses: NDArray[np.float64] | None = None,
        seen: NDArray[np.float64] | None = None,
    ) -> None: ...
    def any_deadlocked(self) -> list[tuple[int, int]]: ...

def coarse_counts(counts: NDArray[np.uint32], step: int) -> NDArray[np.uint32]: ...
def spread_flows(
    starts: NDArray[np.int64],
    targets: NDArray[np.int32],
    shares: NDArray[np.float64],
    passes: NDArray[np.uint8],
    waiting: NDArray[np.float64],
    work: int,
) -> NDArray[np.float64]: ...
