from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from qcore._checks import Array

# Kinds of moves
HIDDEN: int
PASS: int
BLOCK: int
RELEASE: int
FINISH: int
START: int
# Outlooks, and how much of one a summary keeps
WAITING: int
STALLED: int
NOTHING: int
STALLS: int
EVERYTHING: int
# Roles of links
DROPPING: int
HOLDING: int
ROUTE: int
OVERFLOW: int
# Columns of the readings
FLOW: int
OFFERED: int
REFUSED: int
IDLE: int
WORKING: int
HELD_UP: int
MEAN_JOBS: int
OVERLOADED: int
CROWDED: int
TILT: int
PACE: int
LOAD: int
TRUST: int
INFLOW_SHARE: int

class Port:
    size: int
    free_states: int
    signature: Any
    def __init__(
        self,
        moves: Iterable[Sequence[int]],
        held: Iterable[int],
        outlook: Iterable[int],
        slow: Iterable[bool],
        progress: Iterable[int],
    ) -> None: ...

class Interface:
    sender: Port
    receiver: Port
    pairs: int
    def __init__(self, sender: Port, receiver: Port) -> None: ...

class Summary:
    def __init__(
        self, bands: Iterable[int], sights: Iterable[int], stages: Iterable[int], held_sight: int
    ) -> None: ...

class Shape:
    size: int
    move_count: int
    def __init__(
        self, layout: Any, links: Sequence[Any], exact: bool, most_states: int
    ) -> None: ...
    def columns(self) -> tuple[Any, Any, Any]: ...
    def widths(self) -> Any: ...
    def pairs(self) -> Any: ...

class Pool:
    def __init__(
        self, tables: Array, members: Sequence[tuple[int, int, float]], most: int, cut_short: bool
    ) -> None: ...

class Chain:
    shape: Shape
    pi: Array
    inlet_flows: Array
    fold_level: int
    folded: Array
    R: Array
    def __init__(
        self,
        shape: Shape,
        fold: tuple[int, int] | None,
        constants: Array,
        tables: Array,
        places: Sequence[tuple[int, int]],
        pools: Mapping[int, Pool],
        source: int,
        fed: int,
        feeds: Sequence[int],
        outflows: Sequence[tuple[int, float, bool]],
    ) -> None: ...

class Sweeper:
    visits: int
    readings: Array
    def __init__(self, members: list[Chain], before: list[int], after: list[int]) -> None: ...
    def sweep(self, order: Any, tol: float, cycles: int, step: float, calm: float = 0) -> None: ...
    def departure_rates(self, k: int) -> Array: ...

def outline(layout: Any, links: Sequence[Any], link: int, most_states: int) -> Port: ...
def first_table(interface: Interface, sender: bool) -> tuple[Array, Any]: ...
def buffer_sizes(starved: Array, blocked: Array) -> Array: ...
def balance_line(work: Array, sizes: Array) -> tuple[Array, Array, int]: ...
def gather_waves(pi: Array, factors: list[Any], groups: Any, size: int) -> Any: ...
def sum_waves(factors: list[Any]) -> Array: ...
