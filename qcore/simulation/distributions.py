"""The histograms that a simulation keeps, and the distributions and quantiles read from them."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qcore import _checks as check
from qcore._checks import Array
from qcore.errors import UnsupportedError

# Up to so many histograms: (log2 of the bins in an octave, octaves below the mean, and above).
_LAYOUTS = ((16, 7, 20, 36), (128, 5, 16, 32), (20_000, 3, 8, 24), (math.inf, 1, 8, 24))
_LONGEST_PADDING = 10**6


class Binning(NamedTuple):
    """Bins of equal relative width: a time's bin is its float's leading bits, less a first."""

    shift: int
    count: int  # type: ignore[assignment]
    firsts: NDArray[np.int64]

    @classmethod
    def around(cls, means: Array) -> "Binning":
        _, bits, below, above = next(row for row in _LAYOUTS if len(means) <= row[0])
        firsts = ((means.view(np.int64) >> 52) - below) << bits
        # Eight more keep the stations' busiest bins out of the same few sets of the cache.
        return cls(52 - bits, ((below + above) << bits) + 8, firsts)

    def quantile(self, which: int, counts: Any, p: float, *, whole: bool) -> float:
        """The p-quantile of histogram ``which``; ``whole`` says that the times are integers."""
        passed = np.cumsum(counts, dtype=float)
        total = passed[-1]
        if not total:
            return 0.0
        index = int(passed.searchsorted(max(p * total, 0.5)))
        if index == 0:
            return 0.0
        edges = (self.firsts[which] + np.array([index, index + 1])) << self.shift
        low, high = edges.view(float).tolist()
        if index == self.count - 1:
            raise UnsupportedError(f"the {p:g} quantile lies beyond the times that were recorded")
        if index == 1:
            low = 0.0
        beyond, after = total - passed[index - 1], total - passed[index]
        left = min(total - p * total, beyond)
        # Within a bin, a tail is nearer exponential than straight.
        share = math.log(beyond / left) / math.log(beyond / after) if after else 1 - left / beyond
        if not whole:
            return low + share * (high - low)
        first, last = max(math.ceil(low), 1), math.ceil(high) - 1
        return float(min(first + math.floor(share * (last + 1 - first)), max(first, last)))


@dataclass(frozen=True, eq=False)
class Histograms:
    """Those of all stations together. Station n's occupancy runs from starts[n] to the next."""

    binning: Binning
    times: NDArray[Any]
    occupancy: Array
    starts: NDArray[np.int64]
    departure_scvs: Array
    tick: float
    whole_ticks: bool


class StationHistograms(NamedTuple):
    """One station's view. ``constant`` is its service time if every job holds a server so long."""

    histograms: Histograms
    number: int
    capacity: int | None
    constant: float | None

    @property
    def jobs_distribution(self) -> Array:
        start, end = self.histograms.starts[self.number : self.number + 2]
        times = self.histograms.occupancy[start:end]
        if self.capacity is not None and self.capacity <= _LONGEST_PADDING:
            times = np.pad(times, (0, self.capacity + 1 - len(times)))
        return check.frozen(times / times.sum())

    @property
    def departure_scv(self) -> float:
        return float(self.histograms.departure_scvs[self.number])

    def _quantile(self, kind: int, p: float) -> float:
        kept = self.histograms
        counts = kept.times[self.number, kind]
        return kept.tick * kept.binning.quantile(self.number, counts, p, whole=kept.whole_ticks)

    def wait_quantile(self, p: float) -> float:
        return self._quantile(0, p)

    def response_quantile(self, p: float) -> float:
        if self.constant is not None:
            return self.wait_quantile(p) + self.constant
        return self._quantile(1, p)


@dataclass(frozen=True, eq=False)
class JourneyHistogram:
    binning: Binning
    counts: NDArray[Any]
    tick: float
    whole_ticks: bool

    def response_quantile(self, p: float) -> float:
        return self.tick * self.binning.quantile(0, self.counts, p, whole=self.whole_ticks)
