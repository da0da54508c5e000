"""What a study keeps from one solve to the next: the chains' structures, and a settled solution."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple, TypeVar

from qcore._checks import Array
from qcore._kernels.blocking import Interface, Port, Shape, Summary, first_table
from qcore.analysis.resolving import remembered

# With more states in all its shapes, or more things made from laws, a study starts afresh.
_MOST_STATES, _MOST_MADE = 500_000, 20_000

Made = TypeVar("Made")


class Structures:
    """Whatever does not depend on the rates, and whatever depends on one station's laws alone."""

    def __init__(self) -> None:
        self.interface, self.first_table = cache(Interface), cache(first_table)
        self.summaries: dict[Any, Summary] = {}
        self.outlines: dict[Any, Port] = {}
        self.ports: dict[Any, Port] = {}
        self.shapes: dict[Any, Shape] = {}
        self.states = 0
        self._made: dict[Any, tuple[Any, Any]] = {}

    def made(
        self, laws: tuple[Any, ...], numbers: tuple[Any, ...], make: Callable[[], Made]
    ) -> Made:
        """Laws are known by identity, and are held so that no other can take theirs."""
        key = *map(id, laws), *numbers
        if key not in self._made:
            self._made[key] = make(), laws
        return self._made[key][0]

    @property
    def is_full(self) -> bool:
        return self.states > _MOST_STATES or len(self._made) > _MOST_MADE


def structures() -> Structures:
    """The study's, or else new ones."""
    if (memory := remembered()) is None:
        return Structures()
    # A solution to start from is tied to its structures, so they stay for as long as it does.
    if not memory.start and memory.part(Structures).is_full:
        memory.forget(Structures)
    return memory.part(Structures)


class Solution(NamedTuple):
    """Settled chains. ``tables`` has the values and weights of each link's end, by its key."""

    names: list[str]
    tables: dict[Any, Array]
    chains: list[tuple[Shape, Array]]
    rates: list[Array]
    readings: Array
