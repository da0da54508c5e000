"""Where a replication starts in each trace, so that traces line up as the measured events did."""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from qcore._checks import Array
from qcore.network.graph import Graph
from qcore.processes import Trace
from qcore.simulation.streams import Supply

# The spans of two streams from one log differ by at most this share.
_SAME_SPAN = 0.01


class Replay(NamedTuple):
    """``shift`` is the share of the trace by which it runs ahead of the others.

    With ``gaps``, a share is one of the time that they span, and not one of the rows.
    """

    values: Array
    shift: float = 0.0
    gaps: Array | None = None

    def start(self, share: float) -> int:
        share = (share + self.shift) % 1
        if self.gaps is None:
            return int(share * len(self.values))
        clock = np.cumsum(self.gaps)
        return min(int(np.searchsorted(clock, share * clock[-1])), len(clock) - 1)


def _behind_a_split(graph: Graph) -> set[str]:
    """The stations that get only some of the rows of any trace of arrivals."""
    found = {j for routes in graph.routes for j, share in routes if share < 1}
    unvisited = list(found)
    while unvisited:
        new = {j for j, _ in graph.routes[unvisited.pop()]} - found
        found |= new
        unvisited += new
    return {graph.names[i] for i in found}


def _shifts(traces: Mapping[int, Supply], graph: Graph) -> dict[int, float]:
    """In step, replicas would get each long job at once, and machines would all fail together."""
    apart = _behind_a_split(graph)
    users: dict[int, dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))
    for stream, (process, station, key) in traces.items():
        if key == "failures" or (key != "arrivals" and station in apart):
            assert isinstance(process, Trace)
            users[len(process)][station].append(stream)
    return {
        stream: rank / len(stations)
        for stations in users.values()
        for rank, streams in enumerate(stations.values())
        for stream in streams
    }


def _of_one_log(arrivals: Mapping[int, Array]) -> dict[int, Array]:
    """The gaps of streams that cover one period, with the last made up to a common span.

    Such streams burst together. Cycles of unequal length would let them drift apart.
    """
    spans = {stream: float(gaps.sum()) for stream, gaps in arrivals.items()}
    groups: list[list[int]] = []
    for stream in sorted(spans, key=spans.__getitem__, reverse=True):
        # A stream misses the time before its first event, and that after its last.
        missed = min(2 * arrivals[stream].max(), _SAME_SPAN * spans[stream])
        if groups and spans[groups[-1][0]] - spans[stream] <= missed:
            groups[-1].append(stream)
        else:
            groups.append([stream])
    padded = {}
    for group in groups:
        if len({len(arrivals[stream]) for stream in group}) > 1:  # or else the rows line them up
            for stream in group:
                padded[stream] = gaps = arrivals[stream].copy()
                gaps[-1] += spans[group[0]] - spans[stream]
    return padded


def replays(supplies: Mapping[int, Supply], graph: Graph) -> dict[int, Replay]:
    """Those of the streams that replay a trace."""
    values = {n: x.process.values for n, x in supplies.items() if isinstance(x.process, Trace)}
    if len(values) < 2:
        return {stream: Replay(own) for stream, own in values.items()}
    shifts = _shifts({stream: supplies[stream] for stream in values}, graph)
    timed = _of_one_log({n: x for n, x in values.items() if supplies[n].key == "arrivals"})
    # Service times stay in step with the gaps that have as many rows.
    by_rows = {len(gaps): gaps for gaps in timed.values()}
    return {
        n: Replay(timed.get(n, own), shifts.get(n, 0.0), timed.get(n, by_rows.get(len(own))))
        for n, own in values.items()
    }
