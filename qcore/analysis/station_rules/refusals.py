"""The uses of the rules that have no analysis."""

import math
from collections.abc import Iterator

from qcore.analysis.multiscale.clusters.finding import MOST_MEMBERS
from qcore.analysis.multiscale.clusters.servers import modes_of
from qcore.analysis.station_rules.layout import backed_groups, balancers, rules_of
from qcore.network.graph import Graph
from qcore.queues.rules import Rules

MAX_MULTIPLIER = 1000
_ALIKE: tuple[str, ...] = (
    "service",
    "servers",
    "capacity",
    "speeds",
    "patience",
    "multiplier",
    "routing",
)
_ALIKE += ("routes", "overflow", "abandon")


def refusal(graph: Graph) -> str | None:
    return next(_obstacles(graph), None)


def _obstacles(graph: Graph) -> Iterator[str]:
    for station in graph.stations:
        if station.failures and (rules := rules_of(station)) != Rules():
            yield f"station {station.name!r} has failures together with {rules}"
        if station.multiplier > MAX_MULTIPLIER:
            yield f"station {station.name!r} has a multiplier above {MAX_MULTIPLIER:,}"
    yield from _of_balancers(graph)
    yield from _of_backups(graph)


def _of_balancers(graph: Graph) -> Iterator[str]:
    stations, names, choosing = graph.stations, graph.names, balancers(graph)
    first: dict[int, int] = {}

    def about(i: int) -> str:
        return f"station {names[i]!r} has {stations[i].routing} routing"

    for i, targets in choosing.items():
        if (other := first.get(targets[0])) is not None and choosing[other] == targets:
            if not stations[i].routing == stations[other].routing != "round-robin":
                yield f"{about(i)} over replicas that {names[other]!r} feeds too"
            continue
        model = stations[targets[0]]
        for j in targets:
            replica = stations[j]
            if first.setdefault(j, i) != i or replica.arrivals is not None:
                yield f"{about(i)}, but {names[j]!r} gets jobs from elsewhere too"
            for key in _ALIKE:
                if getattr(replica, key) != getattr(model, key):
                    yield (
                        f"{about(i)} over unequal replicas: {model.name!r} and {names[j]!r} "
                        f"differ in {key}"
                    )
            lacking = {
                "is instant": replica.instant,
                "has failures": replica.failures,
                "has a list as its overflow": graph.backups[j],
                "has a multiplier that is not whole": replica.multiplier % 1,
                "has correlated service times": not replica.instant
                and stations[i].routing != "round-robin"
                and j == targets[0]
                and modes_of(replica.service) is None,
                "has speeds and infinitely many servers": replica.speeds
                and replica.servers == math.inf,
            }
            for what in filter(lacking.get, lacking):
                yield f"{about(i)} over {names[j]!r}, which {what}"
    for i, successors in enumerate(graph.successors if first else ()):
        routed = len(graph.routes[i]) if i in choosing else 0
        for j in successors[routed:]:
            if j in first:
                yield f"{about(first[j])}, but {names[j]!r} gets jobs from {names[i]!r} too"


def _of_backups(graph: Graph) -> Iterator[str]:
    for group in backed_groups(graph):
        lister = next(graph.names[i] for i in group if graph.backups[i])
        about = f"station {lister!r} has a list as its overflow"
        if len(group) > MOST_MEMBERS:
            yield f"{about}, which ties together more than {MOST_MEMBERS} stations"
        for i in group:
            station = graph.stations[i]
            lacking = {
                "is instant": station.instant,
                f"has {rules_of(station)}": rules_of(station) != Rules(),
                "has failures": station.failures,
                "has shares as its overflow": graph.overflow[i],
                "has correlated service times": not station.instant
                and modes_of(station.service) is None,
            }
            for what in filter(lacking.get, lacking):
                yield f"{about}, and {station.name!r}, which that ties to it, {what}"
