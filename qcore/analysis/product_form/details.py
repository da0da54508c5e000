"""The distributions at a station that several chains visit, for all its jobs or for some."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from qcore import _checks as check
from qcore._checks import Array
from qcore.analysis.measures.occupancy import Occupancy
from qcore.errors import UnsupportedError
from qcore.fit.two_moments import two_moment_law
from qcore.network.levels import level_of
from qcore.processes import Exponential, Process
from qcore.queues.delays import TimeInQueue
from qcore.queues.transforms import Transform, transform_of

_MOST_THINNED = 50_000


class Crowd(Protocol):
    """The jobs at one station. ``shares`` pick a part of each chain's, at random."""

    def variance(self, shares: dict[int, float] | None) -> float: ...

    def distribution(self, shares: dict[int, float] | None) -> Array: ...

    def found(self, chain: int) -> Array:
        """The distribution of all the jobs that an arrival of this chain finds."""


def only_chain(shares: dict[int, float]) -> tuple[int, float]:
    if len(shares) > 1:
        raise UnsupportedError("a class whose jobs here are of several chains has no distribution")
    return next(iter(shares.items()))


def thinned(chances: Array, share: float) -> Array:
    """The distribution of the jobs that are left, if each is kept with this chance."""
    if share > 1 - 1e-12:
        return chances
    if len(chances) > _MOST_THINNED:
        raise UnsupportedError(
            f"a class's distribution is found only at a station of up to {_MOST_THINNED:,} jobs"
        )
    kept = np.zeros(len(chances) + 1)
    for done, chance in enumerate(chances[::-1].tolist(), 1):
        kept[1 : done + 1] = (1 - share) * kept[1 : done + 1] + share * kept[:done]
        kept[0] = (1 - share) * kept[0] + chance
    return kept[:-1]


@dataclass
class _Queue(Occupancy):
    """First come, first served, with the distribution that the arrivals in question find."""

    chances: Array
    found: Array
    waiting: float
    exact: bool

    @property
    def jobs_distribution(self) -> Array:
        return self.chances

    @cached_property
    def _completions(self) -> Array:
        return self.found

    def _exact_time(self, *, with_service: bool) -> TimeInQueue | None:
        return super()._exact_time(with_service=with_service) if self.exact else None

    def _backlog(self) -> tuple[Array, float]:
        return self.found[self.servers :], self.waiting


@dataclass(slots=True)
class Place:
    """What all the visits to a station share."""

    name: str
    crowd: Crowd
    servers: int
    queues: bool
    exact: bool
    obstacle: str
    """What keeps its times from having quantiles, if anything."""
    interrupts: bool
    """Whether a job that finds a free server may still have to wait."""
    whole: "Detail | None" = None


@dataclass(eq=False)
class Detail:
    """Implements ``StationDetail`` for some stages: each one's chain, flow and service."""

    place: Place
    parts: Sequence[tuple[int, float, Process]]
    shares: dict[int, float] | None
    jobs: float
    waiting: float

    @cached_property
    def jobs_distribution(self) -> Array:
        return check.frozen(self.place.crowd.distribution(self.shares))

    @cached_property
    def _flow(self) -> float:
        return sum(flow for _, flow, _ in self.parts)

    @cached_property
    def _law(self) -> Process:
        laws = [law for _, _, law in self.parts]
        if self.place.exact and self.place.queues:
            return Exponential(mean=laws[0].mean)
        if all(law == laws[0] for law in laws):
            return laws[0]
        first, second = (
            sum(flow * law.moment(k) for _, flow, law in self.parts) / self._flow for k in (1, 2)
        )
        return two_moment_law(first, max(second / first**2 - 1, 0.03))

    @cached_property
    def _queue(self) -> _Queue:
        place, flows = self.place, dict[int, float]()
        for chain, flow, _ in self.parts:
            flows[chain] = flows.get(chain, 0.0) + flow / self._flow
        chances = place.crowd.distribution(None)
        found = np.zeros(max(len(chances) - 1, 1))
        for chain, share in flows.items():
            own = place.crowd.found(chain)[: len(found)]
            found[: len(own)] += share * own
        basics = self._law, place.servers, self._flow, self.jobs
        return _Queue(*basics, chances, found, self.waiting, place.exact)

    @property
    def departure_scv(self) -> float:
        whole = self.place.whole or self
        return 1 + self._flow / whole._flow * (whole._queue.departure_scv - 1)

    def _waits(self) -> bool:
        if obstacle := self.place.obstacle:
            raise UnsupportedError(
                f"station {self.place.name!r} has {obstacle}, so this method gives only the means "
                "of its times; use simulate, or for a small model the method 'exact'"
            )
        return self.place.queues and self.waiting > 0

    @property
    def wait_probability(self) -> float:
        waits = self._waits() if self.place.interrupts else self.place.queues
        return self._queue.wait_probability if waits else 0.0

    def wait_cdf(self, time: float) -> float:
        return self._queue.wait_cdf(time) if self._waits() else 1.0

    def wait_quantile(self, p: float) -> float:
        return self._queue.wait_quantile(p) if self._waits() else 0.0

    def response_cdf(self, time: float) -> float:
        if self._waits():
            return level_of(self._queue.response_quantile, time)
        return sum(flow * float(law.cdf(time)) for _, flow, law in self.parts) / self._flow

    def response_quantile(self, p: float) -> float:
        if self._waits():
            return self._queue.response_quantile(p)
        ends = [float(law.quantile(p)) for _, _, law in self.parts]
        low, high = min(ends), max(ends)
        for _ in range(60 if low < high else 0):
            middle = (low + high) / 2
            low, high = (middle, high) if self.response_cdf(middle) < p else (low, middle)
        return high

    def response_transform(self) -> tuple[Transform, float]:
        return self._queue.response_transform() if self._waits() else transform_of(self._law)


class _Router:
    jobs_distribution = check.frozen(np.ones(1))
    wait_probability = 0.0

    @property
    def departure_scv(self) -> float:
        raise UnsupportedError("this method does not describe what leaves an instant station")

    def wait_quantile(self, p: float) -> float:
        return 0.0

    def wait_cdf(self, time: float) -> float:
        return 1.0

    response_quantile, response_cdf = wait_quantile, wait_cdf

    def response_transform(self) -> tuple[Any, float]:
        return np.ones_like, 1.0


ROUTER = _Router()
"""The detail of an instant station."""
