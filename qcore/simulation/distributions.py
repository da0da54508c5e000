"""The histograms that a simulation keeps, and the distributions and quantiles read from them."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qcore import _checks as check
from qcore._checks import Array
from qcore._kernels.simulator import coarse_counts
from qcore.errors import UnsupportedError

# Up to so many histograms: (log2 of the bins in an octave, octaves below the mean, and above).
_LAYOUTS = ((16, 7, 20, 36), (128, 5, 16, 32), (20_000, 3, 8, 24), (math.inf, 1, 8, 24))
_LONGEST_PADDING = 10**6
# Intervals come from coarse histograms of so many sections of the run.
SECTIONS = 8
_STUDENT = 2.364624251592784  # the 97.5% point, with SECTIONS - 1 degrees of freedom
_TELLING = 256  # times beyond a coarse edge
# If the mean number of some rare event were above this, 95% of runs would see one.
UNSEEN = -math.log(0.05)


class Binning(NamedTuple):
    """Bins of equal relative width: a time's bin is its float's leading bits, less a first."""

    shift: int
    count: int  # type: ignore[assignment]
    firsts: NDArray[np.int64]

    @classmethod
    def around(cls, means: Array, crowding: int = 1) -> "Binning":
        _, bits, below, above = next(row for row in _LAYOUTS if crowding * len(means) <= row[0])
        firsts = ((means.view(np.int64) >> 52) - below) << bits
        # Eight more keep the stations' busiest bins out of the same few sets of the cache.
        return cls(52 - bits, ((below + above) << bits) + 8, firsts)

    def coarse(self, counts: NDArray[np.uint32]) -> NDArray[np.uint32]:
        """The same histograms in wider bins, of which the first holds the exact zeros alone."""
        octave = 1 << 52 - self.shift
        step = octave // 2 if octave > 8 else 2 * octave  # many stations get fewer
        return coarse_counts(counts.reshape(-1, self.count), step).reshape(*counts.shape[:-1], -1)

    def bin_of(self, which: int, time: float) -> int:
        """The bin of a time that is not negative."""
        index = (int(np.float64(time).view(np.int64)) >> self.shift) - int(self.firsts[which])
        return min(max(index, 1), self.count - 1) if time else 0

    def _edges(self, which: int, index: int) -> tuple[float, float]:
        edges = (self.firsts[which] + np.array([index, index + 1])) << self.shift
        low, high = edges.view(float).tolist()
        return low if index > 1 else 0.0, high

    def tail(self, which: int, counts: Any, time: float, *, whole: bool) -> float:
        """The share of the times above this one, interpolated as in ``quantile``."""
        if whole and time < 2**52:
            time = math.floor(time * (1 + 1e-12))
        index = self.bin_of(which, time)
        total, after = float(counts.sum()), float(counts[index + 1 :].sum())
        if not index or not counts[index]:
            return after / (total or 1)
        if index == self.count - 1:
            raise UnsupportedError("the time lies beyond those that were recorded")
        low, high = self._edges(which, index)
        share = (time - low) / (high - low)
        if whole:
            first = max(math.ceil(low), 1)
            share = (time + 1 - first) / max(math.ceil(high) - first, 1)
        beyond = after + float(counts[index])
        return beyond * ((after / beyond) ** share if after else 1 - share) / total

    def quantile(self, which: int, counts: Any, p: float, *, whole: bool) -> float:
        """The p-quantile of histogram ``which``; ``whole`` says that the times are integers."""
        passed = np.cumsum(counts, dtype=float)
        total = passed[-1]
        if not total:
            return 0.0
        index = int(passed.searchsorted(max(p * total, 0.5)))
        if index == 0:
            return 0.0
        if index == self.count - 1:
            raise UnsupportedError(f"the {p:g} quantile lies beyond the times that were recorded")
        low, high = self._edges(which, index)
        beyond, after = total - passed[index - 1], total - passed[index]
        left = min(total - p * total, beyond)
        # Within a bin, a tail is nearer exponential than straight.
        share = math.log(beyond / left) / math.log(beyond / after) if after else 1 - left / beyond
        if not whole:
            return low + share * (high - low)
        first, last = max(math.ceil(low), 1), math.ceil(high) - 1
        return float(min(first + math.floor(share * (last + 1 - first)), max(first, last)))


class Times(NamedTuple):
    """One histogram of times, each of which is ``offset`` longer than it was recorded."""

    binning: Binning
    which: int
    counts: NDArray[Any]
    tick: float
    whole: bool
    offset: float = 0.0

    def quantile(self, p: float) -> float:
        ticks = self.binning.quantile(self.which, self.counts, p, whole=self.whole)
        return self.tick * ticks + self.offset

    def tail(self, time: float) -> float:
        if time < self.offset:
            return 1.0
        ticks = min((time - self.offset) / self.tick, 1e300)
        return self.binning.tail(self.which, self.counts, ticks, whole=self.whole)

    def tail_width(self, sections: NDArray[Any], tail: float) -> float:
        """The 95% half-width of the share of the times above some time, which came out ``tail``.

        Successive times are alike, which inflates the binomial variance. The factor is measured
        across the sections at the coarse bins' edges, and interpolated between them.
        """
        sizes = sections.sum(axis=1, keepdims=True, dtype=float)
        if not (total := float(sizes.sum())):
            return 0.0
        above = sizes - np.cumsum(sections, axis=1, dtype=float)
        shares = above.sum(axis=0) / total
        variances = ((above - sizes * shares) ** 2).sum(axis=0) * SECTIONS / (SECTIONS - 1)
        binomial = total * shares * (1 - shares)
        # An edge with few times beyond it says little about how they cluster.
        telling = np.flatnonzero(binomial >= min(_TELLING, binomial.max()) + 1e-300)[::-1]
        inflation = 1.0
        if len(telling):
            factors = variances[telling] / binomial[telling]
            inflation = float(np.interp(math.log(tail + 1e-300), np.log(shares[telling]), factors))
        spread = _STUDENT * math.sqrt(inflation * tail * (1 - tail) / total)
        return min(max(spread, UNSEEN * max(inflation, 1) / total), 1.0)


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
    """One station's view. ``constant`` is its service time if every job holds a server so long.

    Its times are those of served jobs. The share ``abandoned`` of the accepted ones have none.
    """

    histograms: Histograms
    number: int
    capacity: int | None
    constant: float | None
    abandoned: float = 0.0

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

    def kind(self, *, with_service: bool) -> int:
        """Which of its two histograms holds the waits, or the response times."""
        return int(with_service and self.constant is None)

    def times(self, *, with_service: bool) -> Times:
        kept, offset = self.histograms, (self.constant or 0.0) * with_service
        counts = kept.times[self.number, self.kind(with_service=with_service)]
        return Times(kept.binning, self.number, counts, kept.tick, kept.whole_ticks, offset)

    def wait_quantile(self, p: float) -> float:
        return self.times(with_service=False).quantile(p)

    def response_quantile(self, p: float) -> float:
        return self.times(with_service=True).quantile(p)

    @property
    def wait_probability(self) -> float:
        return 1 - (1 - self.abandoned) * self.wait_cdf(0.0)

    def wait_cdf(self, time: float) -> float:
        return 1 - self.times(with_service=False).tail(time)

    def response_cdf(self, time: float) -> float:
        return 1 - self.times(with_service=True).tail(time)


@dataclass(frozen=True, eq=False)
class JourneyHistogram:
    binning: Binning
    counts: NDArray[Any]
    tick: float
    whole_ticks: bool
    which: int = 0

    def times(self, *, with_service: bool = True) -> Times:
        return Times(self.binning, self.which, self.counts, self.tick, self.whole_ticks)

    def kind(self, *, with_service: bool) -> int:
        return 0

    def response_quantile(self, p: float) -> float:
        return self.times().quantile(p)
