"""The fixed sequence of jobs on its way through a line, and the distributions that it shows."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from qcore import _checks as check
from qcore._checks import Array
from qcore._kernels import lindley
from qcore.analysis.multiscale.fixed_jobs import JOBS, cells_of, gaps_of, times_by_cell
from qcore.processes import Process
from qcore.queues.transforms import Transform

# The jobs are cut into so many runs, whose spread gives the error of a mean wait.
RUNS = 16
_CALIBRATIONS = 3
# A job that is less than this share of a gap too early for a place counts as refused in part.
_NEAR_MISS = 0.01
# Arrivals are put off less if the refusals account for less than this share of the lost time.
_FEWEST_REFUSED = 0.6
# From this SCV on, a source is taken to start a new gap when the first station has room again.
_IRREGULAR = 0.3


class Stop(NamedTuple):
    """A station of a line. An ``unhindered`` one only delays every job by the same time."""

    service: Process
    servers: int
    capacity: int
    unhindered: bool


class Passage(NamedTuple):
    """The jobs at one station: each run's mean wait, and the variance of their number."""

    waits: Array
    jobs: float
    variance: float
    lost: float
    """The share of the time that has been lost at full stations, up to this one."""
    refused: float = 0.0
    """How many of the jobs would be refused here."""


@dataclass(frozen=True, eq=False)
class Line:
    """Its first station loses the share ``loss`` of the source's jobs."""

    source: Process
    stops: Sequence[Stop]
    loss: float

    def passages(self, gaps: Array, jobs: Array | None = None) -> Iterator[Passage]:
        """``jobs`` takes each job's arrival, wait and service at the latest station."""
        times, lost, pace = gaps.cumsum(), 0.0, 0.0
        span = float(times[-1])
        for place, stop in enumerate(self.stops, start=1):
            waits = np.zeros(RUNS)
            if stop.unhindered and place > 1:
                yield Passage(waits, 0.0, 0.0, lost / span)
                continue
            station = times_by_cell(stop.service), cells_of(place), stop.servers, stop.capacity
            arrivals, refused = times.copy() if stop.capacity < JOBS else times, 0.0
            if place == 1 and self.source.scv >= _IRREGULAR:
                stretch = self._stretch(times, station)
                delay, shared = lindley.serve(times, *station, 0.0, stretch, waits, jobs)
            else:
                # A refused job leaves a hole in the stream, which ends half a gap later on average.
                gap = pace or self.source.mean
                delay, shared = lindley.serve(times, *station, gap / 2, 0.0, waits, jobs)
                if delay:
                    width = _NEAR_MISS * min(gap, stop.service.mean / stop.servers)
                    refused = lindley.refusals(arrivals, *station, width, np.empty(JOBS))
                    # Jobs that regularly just find a place must not be put off.
                    if (share := refused * gap / delay / _FEWEST_REFUSED) < 1:
                        times, margin = arrivals, max(share, 1e-9) * gap / 2
                        delay, shared = lindley.serve(times, *station, margin, 0.0, waits, jobs)
            span, lost = span + delay, lost + delay
            pace = stop.service.mean / stop.servers if stop.servers < JOBS else pace or span / JOBS
            present = (float(waits.mean()) + stop.service.mean) * JOBS / span
            variance = 2 * shared * JOBS / span + present - present**2
            yield Passage(waits, present, max(variance, 0.0), lost / span, refused)

    def _stretch(self, times: Array, station: tuple[Array, Any, int, int]) -> float:
        """With this, the first station loses as much time as its exact loss says."""
        if not self.loss * JOBS > 1:
            return 0.0
        wanted, gap = times[-1] * self.loss / max(1 - self.loss, 1e-12), self.source.mean

        def excess(stretch: float) -> float:
            delay = lindley.serve(times.copy(), *station, 0.0, stretch / gap, np.empty(1))[0]
            return math.log((delay + gap) / (wanted + gap))

        # The lost time grows roughly like a power of 1 + stretch.
        x, miss, slope = 0.0, excess(0.0), 0.5
        for _ in range(_CALIBRATIONS - 1):
            step = min(max(-miss / slope, -1.0), 1.5)
            following = excess(math.expm1(x + step))
            slope = min(max((following - miss) / step, 0.1), 1.5) if step else slope
            x, miss = x + step, following
        return math.expm1(x + min(max(-miss / slope, -0.5), 0.5)) / gap


@dataclass(eq=False)
class LineDetail:
    """Passes the jobs again when asked. Their waits are scaled to the ``mean_wait``."""

    line: Line
    place: int
    mean_wait: float
    profiled: Any
    """The detail that the profiles gave."""

    def _times(self) -> tuple[Array, Array, Array]:
        arrivals, waits, services = _jobs_at(self.line, self.place)
        return arrivals, waits * (self.mean_wait / (waits.mean() or 1)), services

    @cached_property
    def jobs_distribution(self) -> Array:
        arrivals, waits, services = self._times()
        events = np.concatenate([arrivals + waits + services, arrivals])
        order = events.argsort(kind="stable")
        present = (
            np.where(order < JOBS, -1, 1).cumsum().clip(0, self.line.stops[self.place].capacity)
        )
        capacity = self.line.stops[self.place].capacity
        mass = np.bincount(present[:-1], np.diff(events[order]), (capacity + 1) * (capacity < JOBS))
        return check.frozen(mass / mass.sum())

    @property
    def departure_scv(self) -> float:
        gaps = np.diff(np.sort(_jobs_at(self.line, self.place).sum(axis=0)))
        return float(gaps.var() / gaps.mean() ** 2)

    def wait_quantile(self, p: float) -> float:
        return self._quantile(self._times()[1], p)

    def response_quantile(self, p: float) -> float:
        _, waits, services = self._times()
        return self._quantile(waits + services, p)

    @staticmethod
    def _quantile(times: Array, p: float) -> float:
        """Beyond the reach of the jobs, the tail goes on falling as it last did."""
        if p <= 0.999:
            return float(np.quantile(times, p))
        near, far = np.quantile(times, [0.99, 0.999])
        return float(far + (far - near) * (-math.log10(1 - p) - 3))

    def response_transform(self) -> tuple[Transform, float]:
        return self.profiled.response_transform()


@lru_cache(maxsize=1)
def _jobs_at(line: Line, place: int) -> Array:
    jobs = np.empty((3, JOBS))
    passages = line.passages(gaps_of(line.source), jobs)
    for _ in range(place + 1):
        next(passages)
    return jobs
