"""Streams that share one small set of phases, with each event marked by where its job goes."""

from typing import NamedTuple

import numpy as np

from qcore._checks import Array
from qcore._kernels.tails import add_beside, growth


class Streams(NamedTuple):
    """``generator`` moves the phases; ``events[k]`` is the part that sends a job to ``marks[k]``.

    Entries may have any sign. ``misfit`` sums the errors of the reductions that led here.
    ``parts`` are the independent streams that were merged into these, if any.
    """

    generator: Array
    events: Array
    marks: tuple[int, ...]
    misfit: float = 0.0
    parts: tuple["Streams", ...] = ()

    @property
    def size(self) -> int:
        return len(self.generator)

    def growth(self, tilts: Array) -> Array:
        """For each row z, the rate at which the mean of Π z^count grows."""
        if not self.parts:
            return growth(self.generator, self.events, tilts)
        first, second = (x.growth(tilts.take(x._places(self.marks), 1)) for x in self.parts)
        return first + second

    def merged(self, other: "Streams") -> "Streams":
        """Both together, taken as independent."""
        marks, size = tuple(dict.fromkeys(self.marks + other.marks)), self.size * other.size
        both = np.zeros((1 + len(marks), size, size))
        add_beside(self.generator, self.events, self._places(marks), 1, other.size, both)
        add_beside(other.generator, other.events, other._places(marks), self.size, 1, both)
        return Streams(both[0], both[1:], marks, self.misfit + other.misfit, (self, other))

    def _places(self, marks: tuple[int, ...]) -> list[int]:
        return [marks.index(mark) for mark in self.marks]


def poisson(rate: float, mark: int) -> Streams:
    return Streams(np.zeros((1, 1)), np.full((1, 1, 1), rate), (mark,))
