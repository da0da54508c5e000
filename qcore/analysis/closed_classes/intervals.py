"""How far off an estimate may be. docs/closed.md describes the method."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qcore._checks import Array
from qcore.analysis.closed_classes.estimate import Estimate
from qcore.analysis.closed_classes.fitted import WEIGHTS
from qcore.analysis.closed_classes.fixed_point import FixedPoint
from qcore.analysis.closed_classes.queues import TINY
from qcore.analysis.closed_classes.widths import Scales, Widths
from qcore.analysis.intervals.doubtful import doubt_note, doubtful, widths_between
from qcore.network.results import Bounds, ByClass, Measures, NetworkResult, StationResult


@dataclass
class Intervals:
    """Implements ``ErrorModel``."""

    point: FixedPoint
    estimate: Estimate
    values: Measures

    @cached_property
    def scales(self) -> Scales:
        return Scales(self.point, self.estimate)

    @cached_property
    def _widths(self) -> Widths:
        return self.scales.widths(WEIGHTS["product form" if self.point.product_form else "other"])

    @cached_property
    def _weights(self) -> tuple[Array, Array, Array, Array]:
        """By stage, the weight of each of the widths in that of a sum."""
        flows, busy, waiting = self.estimate.means
        return flows + TINY, waiting + TINY, busy + waiting + TINY, busy + waiting + TINY

    @cached_property
    def _rows(self) -> list[list[float]]:
        weighted = [w * x for w, x in zip(self._weights, self._widths, strict=True)]
        rows: list[list[float]] = np.array([*weighted, *self._weights]).T.tolist()
        return rows

    def _factors(self, members: list[int], sign: int) -> list[float]:
        sums = [sum(column) for column in zip(*(self._rows[k] for k in members), strict=True)]
        return [math.exp(sign * sums[k] / sums[k + 4]) for k in range(4)]

    def _station(
        self, x: StationResult, members: list[int], most: float, sign: int
    ) -> StationResult:
        flow, wait, jobs, variance = self._factors(members, sign)
        flow = min(flow, 1 / x.utilization) if x.utilization else flow
        paced = self.point.queues.chains.graph.stations[self._stations[members[0]]].speeds
        service = (x.mean_response - x.mean_wait) * (wait**0.25 if paced else 1.0)
        return StationResult(
            *(x.arrival_rate * flow, x.throughput * flow, 0.0),
            min(x.utilization * flow * (wait**0.25 if paced else 1.0), 1.0),
            *(min(x.mean_jobs * jobs, max(most, x.mean_jobs)), x.var_jobs * variance),
            x.mean_wait * wait,
            (max if sign > 0 else min)(x.mean_wait * wait + service, x.mean_response),
        )

    @property
    def _stations(self) -> list[int]:
        return self.point.queues.chains.graph.stages.station

    def _stations_at(self, sign: int) -> dict[str, StationResult]:
        chains, ends = self.point.queues.chains, dict(self.values.stations)
        graph, stages = chains.graph, chains.graph.stages
        sizes, chain = [*chains.populations, math.inf], chains.chain.tolist()
        for i in self.point.queues.stations:
            x, members, classes = ends[graph.names[i]], stages.at_station[i], {}
            by_class: dict[str, list[int]] = {}
            for k in members if graph.classes else ():
                by_class.setdefault(graph.classes[stages.job_class[k]].name, []).append(k)
            for name, part in x.classes.items():
                most = sum(sizes[r] for r in {chain[k] for k in by_class[name]})
                classes[name] = self._station(part, by_class[name], most, sign)
            total = self._station(x, members, chains.most[i], sign)
            ends[graph.names[i]] = replace(total, classes=ByClass(classes))
        return ends

    def _total(self, x: NetworkResult, members: list[int], sign: int) -> NetworkResult:
        """For a class, or for a network without classes."""
        flow, _, jobs, _ = self._factors(members, sign)
        if self.point.queues.chains.chain[members[0]] < self.point.queues.chains.open:
            return NetworkResult(x.throughput * flow, 0.0, x.mean_jobs, x.mean_response * flow)
        return NetworkResult(x.throughput, 0.0, x.mean_jobs * jobs, x.mean_response * jobs)

    def _end(self, sign: int) -> Measures:
        graph, whole = self.point.queues.chains.graph, self.values.network
        members: dict[int, list[int]] = {}
        for k, c in enumerate(graph.stages.job_class):
            members.setdefault(c, []).append(k)
        if not graph.classes:
            return Measures(self._stations_at(sign), self._total(whole, members[0], sign))
        classes, flow, jobs = {}, 0.0, 0.0
        for c, (name, x) in enumerate(self.values.classes.items()):
            classes[name] = end = self._total(x, members[c], sign) if x.throughput else x
            flow, jobs = flow + end.throughput - x.throughput, jobs + end.mean_jobs - x.mean_jobs
        flow, jobs = 1 + flow / whole.throughput, 1 + jobs / whole.mean_jobs
        network = NetworkResult(
            whole.throughput * flow, 0.0, whole.mean_jobs * jobs, whole.mean_response * flow * jobs
        )
        return Measures(self._stations_at(sign), network, classes)

    @cached_property
    def bounds(self) -> Bounds:
        return self._end(-1), self._end(1)

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        parts = {}
        for name in self.values.stations:
            ends = [each.stations[name] for each in (self.values, *self.bounds)]
            parts[name, ""] = ends
            parts |= {(name, c): [x.classes[c] for x in ends] for c in ends[0].classes}
        keys = list(parts)
        columns = (
            {str(k): ends[side] for k, ends in enumerate(parts.values())} for side in range(3)
        )
        value, low, high = (Measures(each, self.values.network) for each in columns)
        worst = doubtful(value, widths_between(value, low, high))
        names = list(dict.fromkeys(keys[int(k)][0] for k in worst))
        return (doubt_note(names),) if names else ()
