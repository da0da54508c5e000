"""The waits of a first-come-first-served station with any law of patience.

The wait that an arrival is offered is a fluid queue; pyx/station/offered_wait.pyx solves it.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from qcore._checks import Array
from qcore._kernels import offered_wait as kernel
from qcore._kernels.servers import Servers
from qcore.errors import ConvergenceError
from qcore.processes import Process
from qcore.processes.markovian import MatrixProcess
from qcore.queues.patience import Patience

# In overload the density may grow by this power of e in a layer, and still keep its digits.
_MOST_GROWTH = 12.0
_MOST_LAYERS = 20_000


@dataclass(frozen=True)
class OfferedWait:
    """Shares of the arrivals: ``at_once`` are served so, and ``served[j]`` after a wait between
    ``edges[j]`` and ``edges[j + 1]``, with the mean ``centres[j]``.
    """

    at_once: float
    edges: Array
    served: Array
    centres: Array
    abandoned: float
    mean: float
    """The mean wait of all accepted jobs, whether they are served or not."""

    @cached_property
    def _shares(self) -> Array:
        return self.served / (self.at_once + self.served.sum())

    @property
    def positive(self) -> float:
        return min(float(self._shares.sum()), 1.0)

    def moment(self, k: int) -> float:
        """This and what follows are about the jobs that are served."""
        spread = k * (k - 1) / 24 * np.diff(self.edges) ** 2 * self.centres ** max(k - 2, 0)
        return float(self._shares @ (self.centres**k + spread)) if k else 1.0

    @cached_property
    def _log_tails(self) -> Array:
        return -np.log(np.maximum(np.append(np.cumsum(self._shares[::-1])[::-1], 0), 1e-300))

    def cdf(self, x: float, /) -> float:
        if x < 0:
            return 0.0
        j = min(int(np.searchsorted(self.edges, x, "right")), len(self.served))
        tails = np.exp(-self._log_tails[j - 1 : j + 1])
        return 1 - min(float(np.interp(x, self.edges[j - 1 : j + 1], tails)), 1.0)

    def quantile(self, p: float) -> float:
        j = int(np.searchsorted(self._log_tails, -math.log1p(-p)))
        if not j:
            return 0.0
        tails = np.exp(-self._log_tails[j - 1 : j + 1])
        return float(np.interp(p - 1, -tails, self.edges[j - 1 : j + 1]))

    def transform(self, s: Any) -> Any:
        """Within a layer, the wait is taken as uniform."""
        kept = self._shares > 1e-14
        spans = np.multiply.outer(s, np.diff(self.edges)[kept])
        layers = np.exp(-np.multiply.outer(s, self.edges[:-1][kept])) * -np.expm1(-spans) / spans
        return 1 - self.positive + layers @ self._shares[kept]

    def with_mean(self, mean: float) -> "OfferedWait":
        factor = mean / self.moment(1) if mean and self.moment(1) else 1.0
        return replace(self, edges=self.edges * factor, centres=self.centres * factor)


@dataclass(frozen=True)
class ServedResponse:
    """An offered wait that was sat out, and then a service."""

    wait: OfferedWait
    service: Process

    def moment(self, k: int) -> float:
        terms = (
            math.comb(k, j) * self.wait.moment(j) * self.service.moment(k - j) for j in range(k + 1)
        )
        return sum(terms)

    def cdf(self, x: float, /) -> float:
        wait, service = self.wait, self.service
        if not service.scv:
            return wait.cdf(x - service.mean)
        shares = np.append(wait.at_once, wait.served)
        return float(shares @ service.cdf(x - np.append(0, wait.centres)) / shares.sum())

    def quantile(self, p: float) -> float:
        from scipy.optimize import brentq

        low = float(self.service.quantile(p))
        if not self.service.scv:
            return low + self.wait.quantile(p)
        if self.cdf(low) >= p:
            return low
        high = self.wait.quantile((1 + p) / 2) + float(self.service.quantile((1 + p) / 2))
        if self.cdf(high := 2 * high) <= p:
            return high
        return float(brentq(lambda x: self.cdf(x) - p, low, high, xtol=1e-12 * high))


def wait_behind(patience: Patience, at_once: float, found: Array) -> OfferedWait:
    """With exponential servers, if ``found[k]`` of the accepted jobs find k others waiting."""
    shares = found @ patience.offered(np.arange(len(found), dtype=float))
    edges = np.append(0, np.cumsum(patience.weights))
    served, abandoned = shares * (1 - patience.gone), float(shares @ patience.gone)
    mean = float(shares @ patience.spent)
    return OfferedWait(at_once, edges, served, patience.times, abandoned, mean)


def _accepted(load: Array, places: int) -> Array:
    """One less Erlang's loss formula."""
    blocked = np.ones_like(load)
    for k in range(1, places + 1):
        blocked = load * blocked / (k + load * blocked)
    return 1 - blocked


def _layers(patience: Patience, offered: float, count: int, places: int | None) -> Array:
    """The edges of about ``count`` layers: narrow where waits are likely, or patience ends."""
    times, spent = patience.table
    steps = np.diff(times)
    staying = np.diff(spent) / steps
    if places is not None:
        staying = staying * _accepted(offered * spent[1:], places)
    # That is the slope of the density's logarithm with Poisson arrivals and exponential servers.
    slopes = offered * staying - patience.rate
    logs = np.cumsum(slopes * steps)
    logs -= logs.max()
    likely = (steps / (1 + (logs / 6) ** 2), np.abs(np.diff(staying, append=staying[-1])))
    weights = sum(share * x / max(x.sum(), 1e-300) for share, x in zip((5, 2), likely, strict=True))
    stretched = np.diff(np.log1p(times * patience.rate))
    weights = weights + 3 * stretched / stretched.sum()
    weights = weights * (count / weights.sum()) + np.maximum(slopes, 0) * steps / _MOST_GROWTH
    marks = np.append(0, np.cumsum(weights))
    if marks[-1] > _MOST_LAYERS:
        raise ConvergenceError("the waits range over too many services")
    return np.unique(np.interp(np.linspace(0, marks[-1], round(marks[-1]) + 1), marks, times))


def offered_wait(
    arrivals: MatrixProcess,
    servers: Servers,
    patience: Patience,
    layers: int,
    thin: float,
    places: int | None = None,
) -> OfferedWait:
    """With so many waiting ``places``, arrivals are refused as in M/M/c/K+G, by their wait."""
    edges = _layers(patience, arrivals.rate, layers, places)
    spent = np.interp(edges, *patience.table)
    widths = np.diff(edges)
    staying = np.append(np.clip(np.diff(spent) / widths, 0, 1), 0.0)
    widths = np.append(widths, patience.times[-1])  # nobody joins in the last layer
    accepted = np.ones(len(widths))
    if places is not None:
        accepted = _accepted(arrivals.rate * (spent + staying * widths / 2), places)
    D0, D1 = np.ascontiguousarray(arrivals.D0), np.ascontiguousarray(arrivals.D1)
    answer = kernel.solve(D0, D1, servers, widths, staying * accepted, thin)
    if answer is None:
        raise ConvergenceError("the offered wait has no steady state that floats can hold")
    at_once, (shares, heights) = answer[0], answer[1].T * accepted
    total = at_once + shares.sum()
    abandoned, mean = shares @ (1 - staying) / total, (shares @ spent + heights @ staying) / total
    if not (at_once > -1e-3 and -1e-3 < abandoned < 1 and shares.min() > -0.05):
        raise ConvergenceError("the offered wait has negative probabilities")
    shares, heights = np.maximum(shares[:-1], 1e-300), heights[:-1]
    centres = edges[:-1] + np.clip(heights / shares, 0, widths[:-1])
    served = shares * staying[:-1]
    return OfferedWait(
        max(at_once, 0.0), edges, served, centres, max(float(abandoned), 0.0), max(float(mean), 0.0)
    )
