"""FiFiQueues with three moments a stream (Sadre 2006, section 5.5).

A stream is its rate, its SCV, and E[X³] / E[X]³ for its gaps X.
"""

import functools
import math

import numpy as np
import scipy.linalg

from qcore import _checks as check
from qcore._checks import Array
from qcore.analysis.moments.fifiqueues.open import FiFiQueues, settle
from qcore.analysis.moments.streams import MOST_SCV, Moments
from qcore.fit.three_moments import FAMILIES, nearest_law
from qcore.fit.two_moments import two_moment_law
from qcore.network.graph import Graph
from qcore.network.results import Result
from qcore.processes import PhaseType
from qcore.processes.trace import untied

MOST_PHASES = 20
# Two phases need E[X³] E[X] / E[X²]² above 1.5, and degenerate near that.
_SAFE_RATIO = 1.6


def _skewness(stream: Moments) -> float:
    return (stream[2] - 3 * stream[1] - 1) / stream[1] ** 1.5 if stream[1] > 0 else 0.0


class ThreeMoments(FiFiQueues):
    name = "three-moments"
    moments = 3
    most_phases = MOST_PHASES
    least_scv = 1 / MOST_PHASES

    def __init__(self, graph: Graph, family: str, *, continuous: bool = False) -> None:
        super().__init__(graph, continuous=continuous)
        self.family = family

    def _law(self, stream: Moments) -> PhaseType:
        """A law of mean 1 with the stream's other moments."""
        scv = min(stream[1], MOST_SCV)
        if self.continuous:
            if scv <= 1:
                return two_moment_law(1.0, max(scv, self.least_scv), continuous=True)
            stream = 1.0, scv, max(stream[2], _SAFE_RATIO * (1 + scv) ** 2)
        return nearest_law(1.0, scv, _skewness(stream), method=self.family, max_phases=MOST_PHASES)

    def fit(self, stream: Moments) -> tuple[Array, Array]:
        law = self._law(stream)
        return law.D0 * stream[0], law.D1 * stream[0]

    def source(self, station: int) -> Moments:
        rate, scv = super().source(station)
        arrivals = self.graph.stations[station].arrivals
        assert arrivals is not None
        third = untied(arrivals).moment(3) * rate**3
        return rate, scv, third if math.isfinite(third) else two_moment_law(1.0, scv).moment(3)

    def poisson(self, rate: float) -> Moments:
        return rate, 1.0, 6.0

    def split(self, stream: Moments, probability: float) -> Moments:
        p, q = probability, 1 - probability
        third = 6 * q * (q + p * (stream[1] + 1)) + p * p * stream[2]
        return *super().split(stream, p), third

    def _superposed(self, first: Moments, second: Moments) -> Moments:
        """The exact moments of the gaps in two independent renewal processes together."""
        rate = first[0] + second[0]
        a, b = self._law(first), self._law(second)
        A, B = a.T * (first[0] / rate), b.T * (second[0] / rate)
        # The moments are k! π (−D0)^(1−k) 1, and to solve with a Kronecker sum is Sylvester's task.
        once = scipy.linalg.solve_sylvester(-A, -B.T, np.ones((len(A), len(B))))
        twice = scipy.linalg.solve_sylvester(-A, -B.T, once)
        left, right = a.phase_distribution, b.phase_distribution
        return rate, float(2 * left @ once @ right) - 1, float(6 * left @ twice @ right)

    def merge(self, station: int, streams: list[Moments]) -> Moments:
        rate, scv = super().merge(station, streams)
        skewness = _skewness(functools.reduce(self._superposed, streams))
        # The two come from different formulas, so together they may describe no law at all.
        return rate, scv, max(1 + 3 * scv + skewness * scv**1.5, (1 + scv) ** 2)


def solve(
    graph: Graph, *, fit: str = "minimal", tol: float = 1e-9, max_iter: int = 200, workers: int = 1
) -> Result:
    """``fit`` names the family of three-moment laws."""
    method = functools.partial(ThreeMoments, graph, check.choice(fit, "fit", FAMILIES))
    note = "the three-moment fit did not settle, so only the skewness of bursty streams was kept"
    return settle(method, note, tol=tol, max_iter=max_iter, workers=workers)
