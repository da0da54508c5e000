"""A stream that enters a cluster, as one more node of its chain."""

import copy
import math

import numpy as np

from qcore._checks import Array
from qcore.analysis.multiscale.clusters.moves import Kind
from qcore.analysis.multiscale.clusters.servers import modes_of
from qcore.network.graph import Links
from qcore.network.station import Station


class Entry:
    """A MAP or a fit, whose jobs are offered to members by ``links``.

    Its functions are the constant, and for each phase but the first, its indicator less its mean.
    If it is ``fitted``, those are modes, and the strongest come first. The phases of a
    ``smooth`` renewal process are soon forgotten, and so have a high grade.
    """

    def __init__(
        self, D0: Array, D1: Array, links: Links, *, fitted: bool = False, smooth: bool = False
    ) -> None:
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
        later = [k if fitted else 3 if smooth else min(k, 2) for k in range(1, size)]
        self.grades = (1, *later)
        self.is_poisson = size == 1 and not fitted

    @classmethod
    def saturated(cls, station: Station, links: Links) -> "Entry":
        """The departures of a station that is never idle; those of several servers are Poisson."""
        servers, modes = (
            min(station.servers, station.capacity or math.inf),
            modes_of(station.service),
        )
        if servers > 1 or modes is None:
            rate = np.full((1, 1), servers / station.service.mean)
            return cls(-rate, rate, links)
        # In a basis in which the constant is the sum of all functions, as for a MAP.
        basis = np.eye(len(modes.T))
        basis[:, 0] = 1
        matrices = modes.T, np.outer(modes.exits, modes.start)
        D0, D1 = (basis @ D @ np.linalg.inv(basis) for D in matrices)
        return cls(D0, D1, links)

    def linked(self, links: Links) -> "Entry":
        other = copy.copy(self)
        other.links = links
        return other

    def describe(self, out: Array) -> None:
        size = len(self.grades)
        out[Kind.OWN, :size, :size] = self.generator
        out[Kind.DEPARTURE, :size, :size] = self.events
