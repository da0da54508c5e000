from collections.abc import Sequence
from typing import Any

from qcore._checks import Array

class FlowStreams:
    def __init__(
        self,
        layout: Any,
        reunions: Any,
        grid: Array,
        rates: Array,
        profile: Array,
        amplitude: Array,
        shown: Any,
        constants: Sequence[float],
    ) -> None: ...
    def gather(self, station: int) -> Array: ...
    def combine(self, weights: Array) -> tuple[Array, Array, Array]: ...
    def pass_rates(self, kept: Array, lost: Array) -> None: ...
    def pass_on(
        self, kind: int, table: Array, leaving: Array | None, gains: Array | None, ordered: bool
    ) -> None: ...

def with_copies(matrices: Array, copies: float, states: Any) -> Array: ...
def at_frequency(rows: Array, grid: Array, frequency: float) -> Array: ...
def count_copies(
    weights: Array, rates: Array, excess: Array, own: Array, grid: Array, frequency: float
) -> float: ...
def balance_odds(excess: Array, shares: Array, odds: float) -> tuple[Array, Array]: ...
