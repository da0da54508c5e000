from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qcore._checks import Array
from qcore._kernels.driver import Operations
from qcore._kernels.servers import Servers
from qcore.network.arrays import Arrays, SparseLinks
from qcore.network.shapes import Shapes
from qcore.processes.markovian import MatrixProcess

EFFORT_SETTINGS: list[dict[str, Any]]
UNLIMITED_ROOM: float
IN_PYTHON: int
SMALL_LAW: int
MODES: int
CAUTION_STEPS: list[float]
MOST_UNROLLED: int
MOST_BATCH_SOURCES: int
MOST_BATCH_PHASES: int
LONGEST_BATCH: float
LEAST_LONGEST_BATCH: float
BROKEN_BATCH: float
SLOW_RETURN: float
SHORT_CHAIN: int
LONGEST_CHAIN: int
MOST_CHAIN_ENTRIES: int
MOST_SERVERS: int
WIDEST_LEVEL: int
FINE_STATES: int
FREE_VISITS: int
LEAST_MIXING: float
BATCH_SPEED: float
MOST_NEGATIVE: float
UNSEEN_MASS: float
DEPTH_DEVIATIONS: float
SHAPE_WEIGHT: float
MOST_DEPTH_RATIO: float
COSTLY_CHAIN: float
COSTLY_DEPTH: float
DEPTH_DRIFT: float

class Stream:
    rate: float
    share: float
    process: MatrixProcess | None
    batches: Any
    def split(self, probability: float) -> Stream: ...

def poisson(rate: float) -> Stream: ...
def profiled(
    rate: float, profile: Array, size: int, process: MatrixProcess | None = ...
) -> Stream: ...
def source(process: MatrixProcess, D0: Array, D1: Array, pi: Array, grid: Array) -> Stream: ...
def merge(streams: list[Stream], size: int) -> Stream: ...
def cumulants(stream: Stream, size: int) -> tuple[Array, Array]: ...
def balanced_truncation(
    frequencies: Array, c2: Array, rate: float, weights: Array, most: int
) -> tuple[Array, Array, Array]: ...
def dispersions(stream: Stream, size: int) -> Array: ...
def reshaped(like: Stream, rate: float, dispersions: Array) -> Stream: ...
def least_loss(mass: Array, capacity: float) -> float: ...
def negative_share(mass: Array) -> float: ...
def occupancy(mass: Array, servers: float) -> tuple[float, float]: ...

class Inflow:
    process: MatrixProcess | None
    rate: float
    feedback: float
    loop_gain: float
    misfit: float
    negative: float
    def matrices(self) -> Array: ...

class Neighbourhoods:
    def __init__(self, inlets: SparseLinks) -> None: ...
    def search(self) -> None: ...

class LinearisedNetwork:
    size: int
    def __init__(
        self,
        grid: Array,
        span: tuple[float, float],
        effort: Any,
        stations: Any,
        near: Neighbourhoods | None = ...,
    ) -> None: ...
    def publish(self, stations: Iterable[int]) -> None: ...
    def adopt(self, index: int, other: LinearisedNetwork) -> None: ...
    def fade(self, index: int, share: float, gains: Array) -> None: ...
    def inflow(self, index: int, stream: Stream, as_given: bool, caution: float) -> Inflow: ...
    def fit_part(self, whole: Inflow, part: Stream, caution: float) -> Inflow: ...
    def target(self, index: int, stream: Stream) -> dict[str, Any]: ...
    def gains(self, index: int) -> Array: ...
    def rescale(self, inflow: Inflow, stream: Stream) -> None: ...
    def respond(
        self,
        inflow: Inflow,
        servers: Servers | None,
        levels: int,
        loop: float,
        refused: float = ...,
        passed: float = ...,
        spread: float = ...,
        again: bool = ...,
    ) -> tuple[Array, float, float, Stream | None, Stream | None] | None: ...

class Solutions:
    def of(self, i: int) -> tuple[Array | None, float]: ...
    def mass(self, i: int, source: Any, servers: Servers, levels: int, tol: float) -> Array: ...

class PlainOperations(Operations):
    solutions: Solutions
    values: Array
    evidence: Array
    solved: NDArray[np.bool_]
    def __init__(self, method: Any, plain: Any, keep: bool) -> None: ...
    def take_over(self, before: PlainOperations, unreached: NDArray[np.bool_]) -> None: ...
    def close(self) -> None: ...

class SmallLaws:
    covers: NDArray[np.bool_]
    whole: bool
    def __init__(self, shapes: Shapes, phases_of: Any) -> None: ...

def station_columns(
    arrays: Arrays,
    absorbed: Array,
    small: SmallLaws,
    services: dict[int, Any],
    sources: dict[int, Any],
    special: dict[int, Any],
) -> tuple[Array, float, float]: ...
def lay_grid(
    speeds: Array,
    rooms: Array,
    ratio: float,
    window: int,
    fastest_burst: float,
    slowest: float,
    spread: float,
) -> tuple[Array, Array, tuple[float, float]] | None: ...
def measures(
    served: float,
    lost: float,
    waiting: float,
    variance: float,
    mean: float,
    most: float,
    servers: float,
    capacity: float,
) -> tuple[list[Any], float]: ...
def tail_depth(R: Array, pi: Array, unseen: float) -> float: ...
