"""Loops made feed-forward: a job's return to a station counts as an immediate repeat there."""

from collections.abc import Sequence
from typing import NamedTuple

from qcore.network.graph import Graph

_NO_FLOW = 1e-9


class Means(NamedTuple):
    """What is needed of a station's ordinary result."""

    arrival_rate: float
    throughput: float
    loss_probability: float
    utilization: float
    mean_jobs: float
    var_jobs: float


class Passage(NamedTuple):
    """Where a job goes after its last visit to a station, and the share of visits that are last."""

    routes: dict[int, float]
    leaving: float


def unlooped(graph: Graph, results: Sequence[Means], members: Sequence[int]) -> dict[int, Passage]:
    """For the stations of one strong component, in this order, as in Gaussian elimination.

    A route back to an earlier member leads on to wherever the job would go from there. That member
    repeats its services instead, so it keeps its load. One that no job is left to reach is absent.
    """
    routes = {i: dict(graph.routes[i]) for i in members}
    if len(members) == 1:
        (i,) = members
        leaving = 1 - routes[i].pop(i, 0.0)
        return {i: Passage({j: share / leaving for j, share in routes[i].items()}, leaving)}
    accepted = {i: 1 - results[i].loss_probability for i in members}
    # What is offered from outside the component, and later by the earlier members too.
    offered = {i: results[i].arrival_rate for i in members}
    for i in members:
        for j in offered.keys() & routes[i]:
            offered[j] -= routes[i][j] * results[i].throughput
    passages = {}
    for place, i in enumerate(members):
        repeats = routes[i].pop(i, 0.0)
        onward = {j: share / (1 - repeats) for j, share in routes[i].items()}
        flow = offered[i] * accepted[i]
        if flow > _NO_FLOW * results[i].throughput:
            passages[i] = Passage(onward, min(flow / results[i].throughput, 1.0))
        for later in members[place + 1 :]:
            offered[later] += flow * onward.get(later, 0.0)
            if back := routes[later].pop(i, 0.0) * accepted[i]:
                for j, share in onward.items():
                    routes[later][j] = routes[later].get(j, 0.0) + back * share
    return passages


def in_order_of_flow(graph: Graph, results: Sequence[Means], loop: Sequence[int]) -> list[int]:
    """The members, each time the one that has the least share of its traffic from those left."""
    left, order = list(loop), []

    def returning(j: int) -> float:
        flows = (p * results[i].throughput for i in left for k, p in graph.routes[i] if k == j != i)
        return sum(flows) / results[j].arrival_rate

    while left:
        order.append(min(left, key=returning))
        left.remove(order[-1])
    return order
