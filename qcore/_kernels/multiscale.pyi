from collections.abc import Iterable, Sequence

from qcore._checks import Array
from qcore.processes.markovian import MatrixProcess

MOST_POINTS: int
GROWTH: int

class Stream:
    rate: float
    process: MatrixProcess | None
    def split(self, probability: float) -> Stream: ...

def poisson(rate: float) -> Stream: ...
def source(process: MatrixProcess, D0: Array, D1: Array, pi: Array, grid: Array) -> Stream: ...
def merge(streams: list[Stream], size: int) -> Stream: ...
def dispersions(stream: Stream, size: int) -> Array: ...
def reshaped(like: Stream, rate: float, dispersions: Array) -> Stream: ...
def least_loss(mass: Array, capacity: float) -> float: ...
def occupancy(mass: Array, servers: float) -> tuple[float, float]: ...

class Servers:
    states: int
    def __init__(
        self, silent: Array, finish: Array, restart: Array, start: Array | None
    ) -> None: ...

class Inflow:
    process: MatrixProcess | None
    rate: float
    feedback: float
    misfit: float
    def matrices(self) -> Array: ...

class Mesh:
    def __init__(
        self,
        grid: Array,
        bases: Sequence[Array | None],
        window: int,
        modes: int,
        stations: Array,
        near: Sequence[tuple[bytes, bytes] | None],
    ) -> None: ...
    def publish(self, stations: Iterable[int]) -> None: ...
    def inflow(self, index: int, stream: Stream, as_given: bool, attempt: int) -> Inflow: ...
    def retime(self, inflow: Inflow, stream: Stream) -> None: ...
    def respond(
        self, inflow: Inflow, servers: Servers | None, levels: int, loop: float, refused: float
    ) -> tuple[Array, float, float, Stream | None, Stream | None] | None: ...
