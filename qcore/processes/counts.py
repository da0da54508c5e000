"""Events that are known only by their number in each interval."""

from dataclasses import dataclass

import numpy as np

from qcore._checks import Array
from qcore.errors import ModelError

MAX_REPLAYED_EVENTS = 10_000_000


@dataclass(frozen=True, eq=False)
class Counts:
    """``events`` in successive intervals of one length. Those made from rates need not be whole."""

    events: Array
    interval: float

    @property
    def shortening(self) -> float:
        """By this factor the intervals are cut, at the same rates, for the events to be held."""
        return max(float(self.events.sum()) / MAX_REPLAYED_EVENTS, 1.0)

    def gaps(self) -> Array:
        """The gaps around the cycle, with each event at a random place in its interval.

        Given their number, that is where the events of a Poisson process lie. The seed is fixed,
        so that a fit and a replay see the same times.
        """
        total = float(self.events.sum())
        if not 2 <= total < 1e200:
            raise ModelError(f"the intervals hold {total:g} events in all; a gap needs two")
        whole = np.diff(np.rint(np.cumsum(self.events / self.shortening)), prepend=0).astype(int)
        times = np.random.default_rng(0).random(whole.sum())
        times += np.repeat(np.arange(len(whole), dtype=np.int32), whole)
        times.sort()
        gaps = np.maximum(np.diff(times, prepend=times[-1] - len(whole)), 1e-15)
        gaps *= self.interval * len(gaps) / total
        return gaps

    def notes(self) -> list[str]:
        notes = [
            f"these are counts in {len(self.events):,} intervals of {self.interval:.6g}, which "
            "say nothing of shorter time scales: within each interval, the events are taken to "
            "come at random, and shorter bursts would make queues longer"
        ]
        if self.shortening > 1:
            notes.append(
                f"{self.events.sum():.3g} events are too many to hold, so a replay cuts each "
                f"interval to 1/{self.shortening:.3g} of its length, at the same rate; an overload "
                "then builds a shorter queue; analysis keeps the true lengths"
            )
        return notes
