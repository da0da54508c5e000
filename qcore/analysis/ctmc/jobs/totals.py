"""The results of the open classes and of the network, as exactly as the chain's size allows.

Flows give them unless a job's time is tied to its fate, or jobs that entered in different classes
meet in one. Then a tagged job is followed through the network; if that costs too much, each visit
is taken as independent of those before, and the intervals say what that may cost.
"""

import contextlib
import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from qcore._checks import Array
from qcore.analysis.ctmc.jobs.chain import Chain, Sums, TooLarge
from qcore.analysis.ctmc.jobs.details import JourneyDetail
from qcore.analysis.ctmc.jobs.passage import DONE, GIVEN_UP, JOURNEY, Unsettled
from qcore.analysis.ctmc.limits import MAX_STATES
from qcore.analysis.measures.journeys import totals_of
from qcore.network import ordering
from qcore.network.results import Bounds, Measures, NetworkResult, Result

# The most states of a tagged job's chain that every solve pays for.
MOST_FOLLOWED = 200_000
# How much of the greatest possible dependence between a job's time and its fate is allowed for.
_DEPENDENCE = 0.5
# The columns of a class's row: two rates of jobs, the jobs present, and a rate times a mean time.
_FINISHED, _LOST, _JOBS, _TIME = range(4)


class Totals:
    """``rows`` has one for each class, and ``low`` and ``high`` bound them."""

    def __init__(self, chain: Chain, sums: Sums, guess: Result) -> None:
        self.chain, self.sums, self.guess = chain, sums, guess
        graph = self.graph = chain.model.graph
        stages, shape = graph.stages, chain.model.shape
        self.guessed = list(guess.classes.values()) or [guess.network]
        self.sources: dict[int, list[int]] = {}
        for k in stages.sources:
            self.sources.setdefault(stages.job_class[k], []).append(k)
        self.reach = {
            c: np.array(ordering.reachable(stages.successors, own))
            for c, own in self.sources.items()
        }
        self.shared = sum(self.reach.values(), np.zeros(len(stages), int)) > 1
        self.multiplies = np.array([graph.stations[i].multiplier != 1 for i in stages.station])
        timed = (k for k in shape.reached if shape.rules[stages.station[k]] != "instant")
        onward = (j for k in timed for j, _ in stages.routes[k] + stages.abandon[k])
        later = np.array(ordering.reachable(stages.successors, onward))
        self.fateful = (later & (sums.lost > 0)) | self.multiplies
        self.rows = np.array([self._from_flows(c) for c in range(len(self.guessed))])
        self.low, self.high = self.rows.copy(), self.rows.copy()
        open_stages = [k for k in shape.reached if k not in shape.chain_of]
        self.places = int(np.abs(chain.jobs_at(open_stages)).sum()) if open_stages else 0
        tied = [c for c, reach in self.reach.items() if (self.fateful | self.shared)[reach].any()]
        self.bounded = True
        if tied and not self._follow(tied):
            # Where copies make copies, the jobs that finish can be any number of generations old.
            loops = (p for p in stages.components if len(p) > 1 or p[0] in stages.successors[p[0]])
            self.bounded = not any(self.multiplies[part].any() for part in loops)
            for c in tied:
                self._widen(c)

    def _counted(self, members: NDArray[np.bool_]) -> list[float]:
        return [math.fsum(x[members]) for x in (self.sums.finished, self.sums.lost, self.sums.jobs)]

    def _from_flows(self, c: int) -> list[float]:
        x = self.guessed[c]
        if c in self.reach and not self.shared[self.reach[c]].any():
            finished, lost, jobs = self._counted(self.reach[c])
            return [finished, lost, jobs, finished * x.mean_response]
        if c not in self.reach:
            return [x.throughput, 0.0, x.mean_jobs, x.mean_jobs]
        lost = x.loss_probability and x.throughput * x.loss_probability / (1 - x.loss_probability)
        return [x.throughput, lost, x.mean_jobs, x.throughput * x.mean_response]

    def _follow(self, classes: list[int]) -> bool:
        labels = {k: label for label, c in enumerate(classes) for k in self.sources[c]}
        if self.places <= MOST_FOLLOWED:
            with contextlib.suppress(TooLarge, Unsettled):
                way = self.chain.passage(JOURNEY, labels, MOST_FOLLOWED)
                found = way.flows(DONE), way.flows(GIVEN_UP), way.present(), way.times()
                self.rows[classes] = self.low[classes] = self.high[classes] = np.transpose(found)
                return True
        return False

    def _widen(self, c: int) -> None:
        reach, row, low, high = self.reach[c], self.rows[c], self.low[c], self.high[c]
        multiplies = self.multiplies[reach].any()
        if self.shared[reach].any():
            low[:_TIME] = np.minimum(self._counted(reach & ~self.shared), row[:_TIME])
            high[:_TIME] = np.maximum(self._counted(reach), row[:_TIME])
            if not multiplies:
                entered = row[_FINISHED] + row[_LOST]
                low[_FINISHED] = max(low[_FINISHED], entered - high[_LOST])
                high[_FINISHED] = min(high[_FINISHED], entered - low[_LOST])
        # If a share q of the jobs present will be lost, and times have exponential tails, those
        # jobs account for at most q (1 - ln q) of the time. Copies are treated as the worst q.
        finishing = 0.5 if multiplies else row[_TIME] / row[_JOBS] if row[_JOBS] else 1.0
        factor = 1.0
        if 0 < finishing < 1 - 1e-12 and self.fateful[reach].any():
            factor -= _DEPENDENCE * (1 - finishing) * math.log1p(-finishing) / finishing
        for end, scale in ((low, 1 / factor), (high, factor)):
            end[_TIME] = row[_TIME] * scale * (end[_JOBS] / row[_JOBS] if row[_JOBS] else 1.0)

    def _whole(self, rows: Array) -> NetworkResult:
        finished, lost, jobs = self._counted(np.ones(len(self.shared), bool))
        cycles = math.fsum(self.rows[c, _FINISHED] for c in self.graph.stages.starts)
        times = rows[:, _TIME] if self.fateful.any() else self.rows[:, _TIME]
        whole = totals_of(finished + cycles, 0.0, jobs, math.fsum(times))
        return replace(whole, loss_probability=lost and lost / (lost + finished))

    def _detailed(
        self, x: NetworkResult, guess: NetworkResult, sources: list[int]
    ) -> NetworkResult:
        if not sources or self.places >= MAX_STATES:
            return replace(x, detail=guess.detail)
        return replace(x, detail=JourneyDetail(self.chain, sources, x.mean_response))

    def result(self) -> Result:
        guess, stages = self.guess, self.graph.stages
        classes = {
            name: self._detailed(totals_of(*self.rows[c].tolist()), x, self.sources.get(c, []))
            for c, (name, x) in enumerate(guess.classes.items())
        }
        sources = [] if stages.starts else stages.sources
        network = self._detailed(self._whole(self.rows), guess.network, sources)
        return replace(guess, network=network, classes=classes)

    def bounds(self) -> Bounds | None:
        def end(rows: Array, other: Array) -> Measures:
            classes = {}
            for c, name in enumerate(self.guess.classes):
                finished, lost, jobs, time = rows[c].tolist()
                against, usual = float(other[c, _FINISHED]), float(self.rows[c, _FINISHED])
                loss = lost and lost / (lost + against)
                classes[name] = NetworkResult(finished, loss, jobs, usual and time / usual)
            return Measures(self.guess.stations, self._whole(rows), classes)

        return (end(self.low, self.high), end(self.high, self.low)) if self.bounded else None
