"""Intervals for a model with traces, whose truth is their replay."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from qcore._providers import provider
from qcore.analysis.intervals.bounds import combined
from qcore.analysis.laws import may_hold_traces
from qcore.errors import QcoreError
from qcore.network import ordering
from qcore.network.features import STAGED, Feature
from qcore.network.graph import Graph
from qcore.network.model import Network
from qcore.network.results import Bounds, Measures, Result
from qcore.processes import Trace

# The longest trace is replayed so often, within these numbers of completions.
_CYCLES, _FEWEST, _MOST = 4, 400_000, 10_000_000
# A figure needs so many refusals, or swings of its queue, within a trace.
_SUPPORT = 10
# A replay's interval is stretched so far, since its batches are not independent.
_STRETCH = 1.25
_LEVEL = 0.99
_FLOWS = ("arrival_rate", "throughput", "utilization")
# With these, more than the losses can move a flow.
_UNTIED = STAGED | {Feature.SATURATED}


def trace_lengths(graph: Graph) -> dict[int, list[int]]:
    """For each station that has traces, their lengths."""
    lengths: dict[int, list[int]] = {}
    for i in may_hold_traces(graph):
        for process in graph.stations[i].processes:
            if isinstance(process, Trace) and process.scv:
                lengths.setdefault(i, []).append(len(process))
    for flow in graph.classes:
        if isinstance(flow.arrivals, Trace) and flow.arrivals.scv:
            lengths.setdefault(graph.index[flow.path[0]], []).append(len(flow.arrivals))
    return lengths


def _network_of(graph: Graph) -> Network:
    network = Network(population=None if graph.classes else graph.population)
    for each in graph.classes:
        keys = ("priority", "arrivals", "path", "population", "reference")
        network.add_class(each.name, **{key: x for key in keys if (x := getattr(each, key))})
    return network.with_stations(graph.stations)


class Replay:
    """``reached`` says for each station whether a trace has any bearing on it."""

    def __init__(self, graph: Graph, result: Measures, lengths: dict[int, list[int]]) -> None:
        self.graph, self.result, self.lengths = graph, result, lengths
        self.reached = ordering.reachable(graph.successors, lengths)
        if graph.blocking or not STAGED.isdisjoint(graph.features):
            self.reached = [True] * len(graph.stations)

    def run(self) -> Result | None:
        """The same on every call. None if it fails, or is too short to pass through the traces."""
        graph, flows = self.graph, [x.throughput for x in self.result.stations.values()]
        rates = [x.arrival_rate for x in self.result.stations.values()]
        spans = [max(sizes) / rates[i] for i, sizes in self.lengths.items() if rates[i]]
        cycle = max(spans, default=math.inf) * sum(flows)
        if not cycle <= _MOST:
            return None
        completions = int(min(max(_CYCLES * cycle, _FEWEST), _MOST))
        try:
            simulate = provider("simulation").simulate
            return simulate(_network_of(graph), completions=completions, seed=0, progress=False)
        except QcoreError:
            return None

    def bounds(self, replayed: Result, analytic: Bounds) -> Bounds:
        """Each interval holds the replay's, and reaches to the answer."""
        assert replayed.half_width is not None

        def lower(answer: float, value: float, width: float) -> float:
            return min(answer, max(value - _STRETCH * width, 0.0))

        def upper(answer: float, value: float, width: float) -> float:
            return max(answer, value + _STRETCH * width)

        def end(known: Measures, found: Measures) -> Measures:
            stations = {
                name: (found if reached else known).stations[name]
                for name, reached in zip(self.graph.names, self.reached, strict=True)
            }
            return Measures(stations, found.network, found.classes)

        parts = self.result, replayed, replayed.half_width
        low, high = combined(lower, *parts), combined(upper, *parts)
        slack = self._flow_slack(replayed)
        return (
            end(analytic[0], self._steadied(low, max, 1 - slack)),
            end(analytic[1], self._steadied(high, min, 1 + slack)),
        )

    def _flow_slack(self, replayed: Result) -> float:
        """The share by which any flow can be off. It is finite if only losses can move flows.

        Bursts make a replay's own intervals for flows far wider than that.
        """
        graph = self.graph
        if graph.population or any(graph.overflow) or not _UNTIED.isdisjoint(graph.features):
            return math.inf
        assert replayed.half_width is not None
        slack = 0.0
        for name, x in self.result.stations.items():
            gap = abs(replayed.stations[name].loss_probability - x.loss_probability)
            gap += _STRETCH * replayed.half_width.stations[name].loss_probability
            visits = max(x.arrival_rate / self.result.network.throughput, 1.0)
            slack += visits * gap / max(1 - x.loss_probability, 1e-300)
        return slack

    def _steadied(self, end: Measures, nearer: Callable[..., float], factor: float) -> Measures:
        def held(part: Any, answer: Any, keys: Sequence[str]) -> Any:
            limits = {key: getattr(answer, key) for key in keys if getattr(answer, key)}
            return replace(
                part, **{key: nearer(getattr(part, key), factor * x) for key, x in limits.items()}
            )

        answers = self.result.stations
        stations = {name: held(x, answers[name], _FLOWS) for name, x in end.stations.items()}
        return Measures(
            stations, held(end.network, self.result.network, ["throughput"]), end.classes
        )

    def shortness(self) -> list[str]:
        """A note on each figure that rests on events too rare for the shortest trace."""
        notes, size = [], min(map(min, self.lengths.values()))
        for station, reached in zip(self.graph.stations, self.reached, strict=True):
            x = self.result.stations[station.name]
            start = f"station {station.name!r}: a trace of {size:,} values is too short"
            # A queue forgets its length in about so many arrivals.
            swing = (
                x.mean_wait * x.throughput / max(1 - x.utilization, 1 / (station.capacity or size))
            )
            if reached and 0 < x.loss_probability < _SUPPORT / size:
                notes.append(
                    f"{start} to support a loss of {x.loss_probability:.2g}, or any below "
                    f"{_SUPPORT / size:.2g}"
                )
            elif reached and _SUPPORT * swing > size:
                notes.append(f"{start} for a queue that takes some {swing:,.0f} jobs to swing")
        return notes

    def disagreement(self, replayed: Result, name: str) -> str:
        """What the replay finds at a station, beside the answer."""
        ours, theirs = self.result.stations[name], replayed.stations[name]
        keys = ["mean_jobs", "mean_wait", *["loss_probability"] * bool(ours.loss_probability)]
        figures = [
            f"{key} {getattr(theirs, key):.3g} (not {getattr(ours, key):.3g})" for key in keys
        ]
        tail = f"wait_quantile({_LEVEL}) {theirs.wait_quantile(_LEVEL):.3g}"
        return f"a replay of the traces gives {name!r} {', '.join(figures)} and {tail}"
