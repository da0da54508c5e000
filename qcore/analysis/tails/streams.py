"""Streams that share one small set of phases, with each event marked by where its job goes."""

from typing import NamedTuple

import numpy as np

from qcore._checks import Array


class Streams(NamedTuple):
    """``generator`` moves the phases; ``events[k]`` is the part that sends a job to ``marks[k]``.

    Entries may have any sign. ``misfit`` sums the errors of the reductions that led here.
    """

    generator: Array
    events: Array
    marks: tuple[int, ...]
    misfit: float = 0.0

    @property
    def size(self) -> int:
        return len(self.generator)

    def growth(self, tilts: Array) -> Array:
        """For each row z, the rate at which the mean of Π z^count grows."""
        return growth(self.generator, self.events, tilts)

    def merged(self, other: "Streams") -> "Streams":
        """Both together, taken as independent."""
        marks = tuple(dict.fromkeys(self.marks + other.marks))
        ours, theirs = self._stacked(marks), other._stacked(marks)
        both = ours[:, :, None, :, None] * np.eye(other.size)[:, None]
        both += np.eye(self.size)[:, None, :, None] * theirs[:, None, :, None]
        both = both.reshape(len(both), self.size * other.size, -1)
        return Streams(both[0], both[1:], marks, self.misfit + other.misfit)

    def _stacked(self, marks: tuple[int, ...]) -> Array:
        stack = np.zeros((1 + len(marks), self.size, self.size))
        stack[0] = self.generator
        stack[[1 + marks.index(mark) for mark in self.marks]] = self.events
        return stack


def tilted(generator: Array, events: Array, tilts: Array) -> Array:
    change = (tilts - 1) @ events.reshape(len(events), -1)
    return generator + change.reshape(*tilts.shape[:-1], *generator.shape)


def growth(generator: Array, events: Array, tilts: Array) -> Array:
    matrices = tilted(generator, events, tilts)
    if len(generator) == 1:
        return matrices[..., 0, 0].real
    return np.linalg.eigvals(matrices).real.max(axis=-1)


def poisson(rate: float, mark: int) -> Streams:
    return Streams(np.zeros((1, 1)), np.full((1, 1, 1), rate), (mark,))
