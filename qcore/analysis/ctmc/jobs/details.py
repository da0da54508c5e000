"""The distributions behind a chain's means, each found when it is first asked for."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from qcore._checks import Array
from qcore.analysis.ctmc.jobs.chain import Chain
from qcore.analysis.ctmc.jobs.distributions import Distribution, distribution
from qcore.analysis.ctmc.jobs.passage import DEPARTURE, JOURNEY, VISIT, WAIT
from qcore.queues.transforms import Transform


class _Lazy:
    def __getstate__(self) -> dict[str, Any]:
        return {key: x for key, x in vars(self).items() if not isinstance(x, Distribution)}


@dataclass(eq=False)
class VisitDetail(_Lazy):
    """Implements ``StationDetail`` for some stages of a station. Times are those of served jobs."""

    chain: Chain
    stages: list[int]
    jobs_distribution: Array
    throughput: float
    served_share: float
    mean_wait: float
    mean_response: float

    @property
    def _labels(self) -> dict[int, int]:
        return dict.fromkeys(self.stages, 0)

    @cached_property
    def _wait(self) -> Distribution:
        model = self.chain.model
        interrupts = model.has_one_copy(model.graph.stages.station[self.stages[0]])
        passage = self.chain.passage(VISIT if interrupts else WAIT, self._labels)
        return distribution(passage, passage.timed - passage.shares)

    @cached_property
    def _response(self) -> Distribution:
        passage = self.chain.passage(VISIT, self._labels)
        return distribution(passage, passage.timed)

    @property
    def wait_probability(self) -> float:
        return 1 - self.served_share * self.wait_cdf(0.0)

    def wait_cdf(self, time: float) -> float:
        return self._wait.cdf(time) if self.mean_wait else 1.0

    def response_cdf(self, time: float) -> float:
        return self._response.cdf(time) if self.mean_response else 1.0

    def wait_quantile(self, p: float) -> float:
        return self._wait.quantile(p, self.mean_wait) if self.mean_wait else 0.0

    def response_quantile(self, p: float) -> float:
        return self._response.quantile(p, self.mean_response) if self.mean_response else 0.0

    def response_transform(self) -> tuple[Transform, float]:
        return self._response.transform, self.mean_response

    @cached_property
    def departure_scv(self) -> float:
        """From the mean time to the next departure, which is E[gap²] / 2 E[gap]."""
        if not self.throughput:
            return 0.0
        passage = self.chain.passage(DEPARTURE, self._labels)
        return max(2 * self.throughput * float(passage.stays @ passage.timed) - 1, 0.0)


@dataclass(eq=False)
class JourneyDetail(_Lazy):
    """The end-to-end time of the jobs that enter at some stages and finish."""

    chain: Chain
    sources: list[int]
    mean: float

    @cached_property
    def _time(self) -> Distribution:
        passage = self.chain.passage(JOURNEY, dict.fromkeys(self.sources, 0))
        return distribution(passage, passage.timed)

    def response_quantile(self, p: float) -> float:
        return self._time.quantile(p, self.mean) if self.mean else 0.0
