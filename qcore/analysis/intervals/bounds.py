"""From the widths of a station's four main measures to intervals for all, and for the network."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from qcore.network.graph import Graph
from qcore.network.results import Bounds, Measures, NetworkResult, Result, StationResult


class Widths(NamedTuple):
    """Half-widths of logarithms: a value x lies between x / e^w and x e^w."""

    flow: float = 0.0
    loss: float = 0.0
    jobs: float = 0.0
    wait: float = 0.0


def _end(station: StationResult, widths: Widths, sign: int) -> StationResult:
    flow, loss, jobs, wait = (math.exp(sign * width) for width in widths)
    return StationResult(
        station.arrival_rate * flow,
        station.throughput * flow,
        min(station.loss_probability * loss, 1.0),
        min(station.utilization * flow, 1.0),
        station.mean_jobs * jobs,
        station.var_jobs * jobs * wait,
        station.mean_wait * wait,
        station.mean_response + station.mean_wait * (wait - 1),
        None,
        min(station.blocked_share * wait, 1.0),
        min(station.down_share * flow, 1.0),
        station.optional_measures,
    )


def bounds_of(graph: Graph, result: Result, widths: Sequence[Widths]) -> Bounds:
    def end(sign: int) -> Measures:
        pairs = zip(result.stations.items(), widths, strict=True)
        flow, loss, jobs, _ = (math.exp(sign * max(each)) for each in zip(*widths, strict=True))
        total = result.network
        mixed = math.exp(sign * total.loss_probability)
        network = NetworkResult(
            total.throughput * flow,
            min(total.loss_probability * loss, 1.0),
            total.mean_jobs * jobs,
            total.mean_response * jobs * mixed,
        )
        return Measures({name: _end(each, own, sign) for (name, each), own in pairs}, network)

    return end(-1), end(1)
