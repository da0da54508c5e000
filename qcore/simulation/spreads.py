"""The intervals of simulated quantiles and distribution functions."""

import math
from typing import Any, NamedTuple, NoReturn

from numpy.typing import NDArray

from qcore.errors import UnsupportedError
from qcore.network.results import UNVISITED
from qcore.simulation.distributions import JourneyHistogram, StationHistograms


def _no_interval(measure: str) -> NoReturn:
    raise UnsupportedError(f"a simulation gives no interval for {measure}")


class Spread(NamedTuple):
    """The detail of a result's ``half_width`` (``side`` 0), ``low`` (-1) or ``high`` (1).

    A quantile's interval is the image of that of its level (Woodruff 1952). It has no upper end
    if too few times lie beyond it. ``sections`` is sections × stations × kinds × coarse bins.
    """

    histograms: StationHistograms | JourneyHistogram
    sections: NDArray[Any]
    number: int
    side: int = 0
    abandoned_width: float = 0.0

    def end(self, side: int) -> "Spread":
        return self._replace(side=side)

    def _width(self, tail: float, with_service: bool) -> float:
        counts = self.sections[:, self.number, self.histograms.kind(with_service=with_service)]
        return self.histograms.times(with_service=with_service).tail_width(counts, tail)

    def _quantile(self, p: float, with_service: bool) -> float:
        times = self.histograms.times(with_service=with_service)
        width = self._width(1 - p, with_service)
        low = times.quantile(max(p - width, 0.0))
        high = times.quantile(p + width) if p + width < 1 else math.inf
        return {-1: low, 0: (high - low) / 2, 1: high}[self.side]

    def _share(self, time: float, *, with_service: bool, above: bool = False) -> float:
        tail = self.histograms.times(with_service=with_service).tail(time)
        width = self._width(tail, with_service)
        if not self.side:
            return width
        return min(max((tail if above else 1 - tail) + self.side * width, 0.0), 1.0)

    def wait_quantile(self, p: float) -> float:
        return self._quantile(p, False)

    def response_quantile(self, p: float) -> float:
        return self._quantile(p, True)

    @property
    def wait_probability(self) -> float:
        served = self._share(0.0, with_service=False, above=True)
        abandoned = getattr(self.histograms, "abandoned", 0.0)
        if self.side:
            abandoned = min(max(abandoned + self.side * self.abandoned_width, 0.0), 1.0)
            return served + abandoned * (1 - served)
        at_once = 1 - self.histograms.times(with_service=False).tail(0.0)
        return (1 - abandoned) * served + at_once * self.abandoned_width

    def wait_cdf(self, time: float) -> float:
        return self._share(time, with_service=False)

    def response_cdf(self, time: float) -> float:
        return self._share(time, with_service=True)

    @property
    def jobs_distribution(self) -> NoReturn:
        _no_interval("jobs_distribution")

    @property
    def departure_scv(self) -> NoReturn:
        _no_interval("departure_scv")


class NoSpread:
    """The half-widths of a station that no job reaches."""

    wait_probability = departure_scv = 0.0

    def end(self, side: int) -> Any:
        return UNVISITED.detail

    def wait_quantile(self, _: float) -> float:
        return 0.0

    response_quantile = wait_cdf = response_cdf = wait_quantile

    @property
    def jobs_distribution(self) -> NoReturn:
        _no_interval("jobs_distribution")
