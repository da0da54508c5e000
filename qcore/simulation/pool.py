"""The outcomes of replications, added together."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from qcore._checks import Array
from qcore.simulation.distributions import SECTIONS
from qcore.simulation.replication import Outcome


def _starts(lengths: NDArray[np.int64]) -> NDArray[np.int64]:
    return np.append(0, np.cumsum(lengths))


class Pool:
    """Replications of one length, added in order so that every sum is reproducible."""

    def __init__(self) -> None:
        self.stations: list[Array] = []
        self.network: list[Array] = []
        self.replications = self.settled = self.asked = self.completions = self.events = 0
        self.classes: Pool | None = None

    def add(self, outcome: Outcome) -> None:
        self.stations.append(outcome.stations)
        self.network.append(outcome.network)
        self.replications += 1
        self.settled += outcome.settled
        self.asked += outcome.asked
        self.completions += outcome.completions
        self.events += outcome.events
        if outcome.classes is not None:
            self.classes = self.classes or Pool()
            self.classes.add(outcome.classes)
        self._add_sections(outcome)
        if self.replications == 1:
            self.bins: NDArray[Any] = np.require(outcome.bins, requirements="W")
            self.journey_bins = outcome.journey_bins.astype(np.int64)
            self.occupancy, self.lengths = outcome.occupancy, outcome.lengths
            return
        if self.completions >= 2**32:
            self.bins = self.bins.astype(np.uint64, copy=False)
        self.bins += outcome.bins
        self.journey_bins += outcome.journey_bins
        lengths = np.maximum(self.lengths, outcome.lengths)
        starts = _starts(lengths)
        total = np.zeros(starts[-1])
        for times, own in ((self.occupancy, self.lengths), (outcome.occupancy, outcome.lengths)):
            total[np.arange(len(times)) + np.repeat((starts - _starts(own))[:-1], own)] += times
        self.occupancy, self.lengths = total, lengths

    def _add_sections(self, outcome: Outcome) -> None:
        """A replication's coarse histograms are dealt out among the sections in turn."""
        if self.replications == 1:
            self.sections: NDArray[Any] = np.zeros(
                (SECTIONS, *outcome.sections.shape[1:]), np.uint32
            )
            self.journey_sections = np.zeros((SECTIONS, *outcome.journey_sections.shape[1:]))
        if self.completions >= 2**32:
            self.sections = self.sections.astype(np.uint64, copy=False)
        first = (self.replications - 1) * len(outcome.sections)
        for batch, counts in enumerate(outcome.sections):
            self.sections[(first + batch) % SECTIONS] += counts
            self.journey_sections[(first + batch) % SECTIONS] += outcome.journey_sections[batch]

    @property
    def starts(self) -> NDArray[np.int64]:
        return _starts(self.lengths)
