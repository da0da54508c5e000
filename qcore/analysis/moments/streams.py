"""Streams that are described by their rate and the SCV of their gaps (Whitt 1983)."""

import math
from collections.abc import Sequence

import numpy as np

from qcore._checks import Array
from qcore.analysis.decomposition.base import Decomposition
from qcore.analysis.flows import service_capacity
from qcore.errors import UnsupportedError
from qcore.processes import Process, Trace
from qcore.processes.resolution import SPREAD_NOTE
from qcore.processes.trace import untied

Moments = tuple[float, ...]
"""The rate and the SCV, and then whatever else a method keeps."""
# A stream with more variability than this is solved as if it had this much.
MOST_SCV = 1e12


def finite_scv(process: Process, role: str) -> float:
    if not math.isfinite(process.scv):
        raise UnsupportedError(f"the variance of its {role} is infinite")
    return process.scv


def correlation_note(process: Process | None, role: str) -> tuple[str, ...]:
    """A warning if something is lost by taking the process for a renewal one."""
    if process is None or process.is_renewal:
        return ()
    if not isinstance(process, Trace) and np.abs(process.autocorrelation([1, 2])).max() < 1e-9:
        return ()
    note = f"{role}: this method ignores correlation between the times; multiscale keeps it"
    spread = role == "arrivals" and untied(process) is not process
    return (note, f"{role}: {SPREAD_NOTE}") if spread else (note,)


def merged(streams: Sequence[Moments], capacity: float) -> tuple[float, float]:
    """The rate and SCV of streams together, at a station that works at the rate ``capacity``.

    The busier the station, the more it feels their variability (Sadre 2006, eq. 5.7).
    """
    total = variability = 0.0
    for stream in streams:
        total += stream[0]
        variability += stream[0] * stream[1]
    concentration = 0.0
    for stream in streams:
        concentration += (stream[0] / total) ** 2
    weight = 1 / (1 + 4 * (1 - total / capacity) ** 2 * (1 / concentration - 1))
    return total, weight * variability / total + 1 - weight


class TwoMomentMethod(Decomposition[Moments]):
    """All of a method but how it solves a station."""

    def source(self, station: int) -> Moments:
        arrivals = self.graph.stations[station].arrivals
        assert arrivals is not None
        return arrivals.rate, finite_scv(untied(arrivals), "arrivals")

    def poisson(self, rate: float) -> Moments:
        return rate, 1.0

    def rate(self, stream: Moments) -> float:
        return stream[0]

    def merge(self, station: int, streams: list[Moments]) -> Moments:
        return merged(streams, service_capacity(self.graph.stations[station]))

    def split(self, stream: Moments, probability: float) -> Moments:
        return stream[0] * probability, probability * stream[1] + 1 - probability

    def coordinates(self, stream: Moments) -> Array:
        return np.log1p(stream[1:])

    def restore(self, rate: float, coordinates: Array, like: Moments) -> Moments:
        # A leap may not change a moment by more than a factor of two.
        leaps = (math.expm1(min(x, 700)) for x in coordinates.tolist())
        return float(rate), *(
            min(max(x, y / 2), 2 * y) for x, y in zip(leaps, like[1:], strict=True)
        )
