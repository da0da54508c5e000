"""How far off the results of a model with rules may be; see docs/rule-analysis.md.

The width of a measure is that of its logarithm. It is linear in two rows of fitted weights, one
for waits and one for losses, so each width is first found as a row of coefficients.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qcore._checks import Array
from qcore.analysis.intervals import Intervals
from qcore.analysis.intervals.doubtful import doubt_note, doubtful, widths_between
from qcore.analysis.measures.evidence import NO_EVIDENCE, Evidence
from qcore.analysis.station_rules.fitted import WEIGHTS
from qcore.analysis.station_rules.layout import Layout, Ruled
from qcore.network.results import Bounds, Measures, NetworkResult, Result, StationResult
from qcore.processes import Trace

OWN: tuple[str, ...] = (
    "any",
    "fed",
    "misfit",
    "loop",
    "change",
    "stand_in",
    "smooth",
    "variable",
    "critical",
)
OWN += ("balanced", "balanced_variably", "ageing", "backed", "retried", "spilt")
UPSTREAM = ("bursts", "rules", "balancer", "multiplier", "smooth_pool", "regular")
SIGNS = OWN + UPSTREAM
# What is left of a sign at the next station; the sweeps that carry it round a loop.
_FADING, _SWEEPS = 0.7, 6
# Doubts that no calibration gives: of a station that a trace reaches, of one whose method had to
# give up detail, and of a loss for each decade below the least that was simulated.
_TRACE, _UNREFINED, _LEAST_LOSS = 0.7, 0.3, 3e-4
# More such doubts, set by judgement: behind a balancer, for batches or several regular servers;
# for a patience there, by the logarithm of (1 + SCV) / 2; and for a multiplier in a loop.
_BATCHES, _REGULAR_SERVERS, _IMPATIENT, _BREEDING = 0.12, 0.06, 0.2, 0.3
_WIDEST = 30.0


@dataclass(frozen=True)
class RuleIntervals:
    """``evidence`` goes by node, as does ``batched``, of those that get their jobs in batches.
    ``exact`` names the stations that were solved exactly.
    """

    layout: Layout
    result: Result
    evidence: Mapping[int, Evidence]
    exact: Collection[int]
    batched: Collection[int] = ()

    def _is_joint(self, sender: int, key: str, i: int) -> bool:
        """Whether a flow lies within one chain, so that its error is in the station's own."""
        layout = self.layout
        return layout.orbits.get(i) == sender or (sender in layout.grouped and key != "throughput")

    def _own_signs(self, i: int, result: StationResult, fed: float) -> Array:
        layout, station = self.layout, self.layout.graph.stations[i]
        k = layout.node.get(i, -1)
        role, seen = layout.roles.get(k), self.evidence.get(k, NO_EVIDENCE)
        looks = isinstance(role, Ruled) and role.routing not in (None, "round-robin")
        scv, patience = station.service.scv, station.patience
        queue = max(result.mean_jobs - result.utilization * min(station.servers, 1e9), 0)
        signs: tuple[float, ...]
        signs = 1, fed, min(seen.misfit, 1), seen.loop_gain, min(seen.change, 1), seen.stand_in
        signs += scv < 0.3, math.log(max(scv, 1)), math.log1p(queue) * fed
        signs += looks, looks * abs(math.log((1 + scv) / 2))
        signs += bool(patience and not patience.is_exponential), i in layout.grouped
        spills = (x for x in self._inflows[i] if x[1] != "throughput" and i in layout.node)
        spilt = sum(share for j, key, share in spills if not self._is_joint(j, key, i))
        return np.array([*signs, i in layout.orbits, spilt], dtype=float)

    @cached_property
    def _breeding(self) -> dict[int, float]:
        """In loops with a multiplier: its logarithm, times the share of jobs that come round."""
        graph, found = self.layout.graph, dict[int, float]()
        for part in map(set, graph.components):
            if factor := max(abs(math.log(graph.stations[i].multiplier)) for i in part):
                inner = (sum(p for j, _, p in self._inflows[i] if j in part) for i in part)
                found |= dict.fromkeys(part, factor * min(inner))
        return found

    def _judged(self, i: int, result: StationResult) -> Array:
        """Doubts of its waits and its losses, from what the calibration's networks hardly show."""
        station, k = self.layout.graph.stations[i], self.layout.node.get(i, -1)
        role, scv = self.layout.roles.get(k), station.service.scv
        losing = result.loss_probability + result.abandon_probability > 0.01
        waits = losses = _BREEDING * min(self._breeding.get(i, 0), 1) * losing
        if isinstance(role, Ruled) and role.routing == "round-robin":
            losses += _REGULAR_SERVERS * (scv < 0.3 and station.servers > 1)
        elif isinstance(role, Ruled) and role.routing:
            waits += _BATCHES * (k in self.batched)
            if station.patience is not None:
                doubt = _IMPATIENT * math.log((1 + scv) / 2)
                waits += max(doubt, 0) * (role.routing == "power-of-two")
                losses += abs(doubt) * max(1 - station.patience.scv, 0)
        return np.array([waits, losses])

    def _passed_signs(self, i: int) -> Array:
        station = self.layout.graph.stations[i]
        role = self.layout.roles.get(self.layout.node.get(i, -1))
        pooled = isinstance(role, Ruled) and role.routing is not None
        smooth = not station.instant and station.service.scv < 0.3
        several = pooled or station.servers > 1
        signs = 0, isinstance(role, Ruled), pooled, min(abs(math.log(station.multiplier)), 2)
        return np.array([*signs, smooth and several, smooth and not several], dtype=float)

    @cached_property
    def _inflows(self) -> list[list[tuple[int, str, float]]]:
        """For each station: the senders, the measure that each flow follows, and its share."""
        graph, results = self.layout.graph, list(self.result.stations.values())
        inflows: list[list[tuple[int, str, float]]] = [[] for _ in results]
        for i, x in enumerate(results):
            refused = x.arrival_rate * x.loss_probability
            spilt = graph.overflow[i] or [(j, 1.0) for j in graph.backups[i][:1]]
            for links, key, rate in (
                (graph.routes[i], "throughput", x.throughput * graph.stations[i].multiplier),
                (spilt, "loss_probability", refused),
                (
                    graph.abandon[i],
                    "abandon_probability",
                    (x.arrival_rate - refused) * x.abandon_probability,
                ),
            ):
                for j, p in links if rate else ():
                    inflows[j].append((i, key, min(p * rate / (results[j].arrival_rate or 1), 1)))
        return inflows

    @cached_property
    def coefficients(self) -> list[dict[str, Array]]:
        """By station and measure: of the weights for waits, of those for losses, and of 1."""
        graph, results = self.layout.graph, list(self.result.stations.values())
        size = 2 * len(SIGNS) + 1
        rows = [dict.fromkeys(_KEYS, np.zeros(size)) for _ in results]
        # What leaves each station: the signs, whether it is fed at all, and whether by a trace.
        leaving = np.zeros((len(results), len(UPSTREAM) + 2))
        for component in graph.components:
            for i in component * (_SWEEPS if len(component) > 1 else 1):
                station, result, inflows = graph.stations[i], results[i], self._inflows[i]
                coming = sum((p * leaving[j] for j, _, p in inflows), np.zeros(leaving.shape[1]))
                if (source := station.arrivals) is not None and result.arrival_rate:
                    coming[0] += (
                        source.rate / result.arrival_rate * abs(math.log(max(source.scv, 0.1)))
                    )
                if any(isinstance(p, Trace) for p in station.processes):
                    coming[-1] = 1
                upstream, (fed, traced) = coming[:-2], coming[-2:]
                kept = upstream if station.instant else _FADING * upstream
                leaving[i] = *(kept + self._passed_signs(i)), fed if station.instant else 1, traced
                offered, inner = np.zeros((2, size))
                for j, key, share in inflows:
                    sent = rows[j][key] + (key != "throughput") * rows[j]["arrival_rate"]
                    (inner if self._is_joint(j, key, i) else offered)[:] += share * sent
                signs, fixed = np.zeros(len(SIGNS)), np.zeros(2)
                if not station.instant and i not in self.exact:
                    signs = np.append(self._own_signs(i, result, min(fed, 1)), upstream)
                    seen = self.evidence.get(self.layout.node.get(i, -1), NO_EVIDENCE)
                    fixed = self._judged(i, result)
                    fixed += _TRACE * min(traced, 1) + _UNREFINED * seen.unrefined
                rows[i] = _station_rows(result, signs, fixed, offered)
                rows[i]["arrival_rate"] = offered + inner
        return rows

    @cached_property
    def _widths(self) -> list[dict[str, float]]:
        weights = np.array([*WEIGHTS["waits"], *WEIGHTS["losses"], 1])
        return [
            {key: min(float(row @ weights), _WIDEST) for key, row in rows.items()}
            for rows in self.coefficients
        ]

    def _end(self, sign: int) -> Measures:
        graph, stations = self.layout.graph, {}
        for station, widths in zip(graph.stations, self._widths, strict=True):
            result = self.result.stations[station.name]
            ends = {key: getattr(result, key) * math.exp(sign * w) for key, w in widths.items()}
            for key in ("loss_probability", "abandon_probability", "utilization"):
                ends[key] = min(ends[key], 1.0)
            ends["mean_jobs"] = min(ends["mean_jobs"], station.capacity or math.inf)
            stations[station.name] = replace(result, **ends, detail=None)
        return Measures(stations, self._total(sign))

    def _total(self, sign: int) -> NetworkResult:
        """As if all stations erred in the same direction."""
        graph, total = self.layout.graph, self.result.network
        sums = np.zeros((4, 2))
        for i, (x, w) in enumerate(zip(self.result.stations.values(), self._widths, strict=True)):
            refused = x.arrival_rate * x.loss_probability
            for row, amount, width in (
                (
                    0,
                    x.throughput * graph.stations[i].multiplier * graph.leaving[i],
                    w["throughput"],
                ),
                (1, refused * graph.dropped[i], w["loss_probability"] + w["arrival_rate"]),
                (
                    1,
                    (x.arrival_rate - refused) * x.abandon_probability * graph.gone[i],
                    w["abandon_probability"] + w["arrival_rate"],
                ),
                (2, x.mean_jobs, w["mean_jobs"]),
                (3, x.mean_jobs, w["mean_response"]),
            ):
                sums[row] += amount, amount * math.exp(sign * width)
        finished, lost, jobs, time = (end / value if value else 1.0 for value, end in sums.tolist())
        loss = total.loss_probability
        # A job's time is taken as independent of whether it is lost later.
        again = any(graph.routes[i] for i in self.layout.node)
        fate = (1 + loss / 3) ** (sign * (len(self.layout.node) > 1 or again))
        # And of which jobs a multiplier's counter picks, though in a loop it meets them again.
        fate *= math.exp(sign * 1.5 * max(self._breeding.values(), default=0))
        return NetworkResult(
            total.throughput * finished,
            loss * lost / (loss * lost + (1 - loss) / finished) if loss else 0.0,
            total.mean_jobs * jobs,
            total.mean_response * time * fate,
        )

    @cached_property
    def bounds(self) -> Bounds:
        return self._end(-1), self._end(1)

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        names = doubtful(self.result, widths_between(self.result, *self.bounds))
        return (doubt_note(names),) if names else ()


class ReplayedIntervals(Intervals):
    """With traces, the truth is their replay; ``own`` stands in if none can be had."""

    def __init__(self, own: RuleIntervals) -> None:
        super().__init__(own.layout.graph, own.result)
        self.own = own

    @cached_property
    def bounds(self) -> Bounds:
        if self.replay is None or self._replayed is None:
            return self.own.bounds
        return self.replay.bounds(self._replayed, self.own.bounds)

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        return self.own.warnings if self._replayed is None else super().warnings


_KEYS: tuple[str, ...] = (
    "arrival_rate",
    "throughput",
    "utilization",
    "loss_probability",
    "abandon_probability",
)
_KEYS += ("mean_wait", "mean_response", "mean_jobs", "var_jobs")


def _station_rows(x: StationResult, signs: Array, fixed: Array, offered: Array) -> dict[str, Array]:
    """``offered`` is the row of its rate of arrivals."""
    none = np.zeros_like(signs)
    waits, losses = np.hstack([signs, none, fixed[0]]), np.hstack([none, signs, fixed[1]])
    waiting = min(x.mean_wait * x.throughput, x.mean_jobs)
    rows = {"arrival_rate": offered, "throughput": offered}
    for key in ("loss_probability", "abandon_probability"):
        p = min(max(getattr(x, key), 1e-300), 1)
        rows[key] = (1 - p) * (1 - math.log(p) / 2) * (losses + offered)
        if signs.any():
            rows[key][-1] += max(math.log(_LEAST_LOSS / p), 0)
        rows["throughput"] = rows["throughput"] + rows[key] * p / max(1 - p, 1e-9)
    rows["utilization"] = rows["throughput"]
    rows["mean_wait"] = (waits + offered) * (1 + math.log1p(1 / max(waiting, 1e-6)) / 2)
    share = x.mean_wait / x.mean_response if x.mean_wait else 0.0
    rows["mean_response"] = share * rows["mean_wait"]
    busy = x.throughput * (x.mean_response - x.mean_wait)
    share = max(1 - busy / x.mean_jobs, 0) if x.mean_jobs else 0.0
    rows["mean_jobs"] = rows["throughput"] + share * rows["mean_wait"]
    rows["var_jobs"] = 2 * rows["mean_jobs"] + waits
    return rows
