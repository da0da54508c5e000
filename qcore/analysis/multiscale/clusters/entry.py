"""A stream that enters a cluster, as one more node of its chain."""

import numpy as np

from qcore._checks import Array
from qcore.analysis.multiscale.clusters.moves import Kind
from qcore.network.graph import Links


class Entry:
    """A MAP or a fit, whose jobs are offered to members by ``links``.

    Its functions are the constant, and for each phase but the first, its indicator less its mean.
    The modes of a fit come strongest first, and so it is ``ranked``.
    """

    def __init__(self, D0: Array, D1: Array, links: Links, *, ranked: bool = False) -> None:
        size, generator = len(D0), D0 + D1
        duals = np.eye(size)
        if size > 1:
            system = generator.T / np.abs(generator).max()
            system[0] = 1
            duals[0] = np.linalg.solve(system, duals[0])
            duals[1:, 0] = -1
        functions = np.linalg.inv(duals)
        self.generator, self.events = (duals @ D @ functions for D in (generator, D1))
        self.generator[:, 0] = 0
        self.rate, self.links = float(self.events[0, 0]), links
        later = [min(k + 1, 4) if ranked else 2 for k in range(1, size)]
        self.grades = (1, *later)

    def describe(self, out: Array) -> None:
        size = len(self.grades)
        out[Kind.OWN, :size, :size] = self.generator
        out[Kind.DEPARTURE, :size, :size] = self.events
