"""What a model can use. Each engine lists the features that it takes, and refuses all others."""

import math
from collections.abc import Callable, Collection, Iterator
from enum import StrEnum
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from qcore.network.graph import Graph


class Feature(StrEnum):
    """In the order in which a refusal looks for its reason."""

    SAMPLERS = "samplers"
    INFINITE_VARIANCE = "infinite variance"
    SLOTTED_TIME = "slotted time"
    CONTINUOUS_TIME = "continuous time"
    OPEN = "open"
    CLOSED = "closed"
    CAPACITIES = "capacities"
    SEVERAL_SERVERS = "several servers"
    INFINITE_SERVERS = "infinite servers"
    OVERFLOW = "overflow"
    BATCHES = "batches"
    BLOCKING = "blocking"
    SATURATED = "saturated"
    FAILURES = "failures"


_OF_THE_WHOLE = {
    Feature.SLOTTED_TIME: "its time is slotted",
    Feature.CONTINUOUS_TIME: "its time is continuous",
    Feature.OPEN: "it is open",
    Feature.CLOSED: "it is closed",
}
_IN_ORDER = tuple(Feature)
Users = Callable[["Graph"], Iterator[int]]

# The stations that use a feature, and what a refusal says of the first. The tests are spelt out,
# since a call for each station would be most of their cost.
_OF_A_STATION: dict[Feature, tuple[Users, str]] = {
    Feature.SAMPLERS: (
        lambda g: (
            i for i, s in enumerate(g.stations) for p in s.processes if not p.can_be_analysed
        ),
        "has a sampler function",
    ),
    Feature.INFINITE_VARIANCE: (
        lambda g: (i for i, s in enumerate(g.stations) for p in s.processes if not p.has_variance),
        "has times of infinite variance",
    ),
    Feature.CAPACITIES: (
        lambda g: (i for i, s in enumerate(g.stations) if s.capacity and g.can_fill(s)),
        "has a capacity of {0.capacity}",
    ),
    Feature.SEVERAL_SERVERS: (
        lambda g: (i for i, s in enumerate(g.stations) if s.servers > 1),
        "has more than one server",
    ),
    Feature.INFINITE_SERVERS: (
        lambda g: (i for i, s in enumerate(g.stations) if s.servers == math.inf),
        "has infinitely many servers",
    ),
    Feature.OVERFLOW: (
        lambda g: (i for i, links in enumerate(g.overflow) if links),
        "has overflow routes",
    ),
    Feature.BATCHES: (
        lambda g: (i for i in g.sources for p in g.stations[i].processes if p.has_batches),
        "has batch arrivals",
    ),
    Feature.BLOCKING: (lambda g: iter(g.blocking), "blocks its senders when it is full"),
    Feature.SATURATED: (
        lambda g: (i for i in g.sources if g.stations[i].saturated),
        "has saturated arrivals",
    ),
    Feature.FAILURES: (
        lambda g: (i for i, s in enumerate(g.stations) if s.failures),
        "has failures",
    ),
}
# The measures of a station that a result shows only if the model has the feature.
OPTIONAL_MEASURES = {"blocked_share": Feature.BLOCKING, "down_share": Feature.FAILURES}


def features_of(graph: "Graph") -> dict[Feature, str]:
    """The features that the model uses, each with a clause that says where."""
    time = Feature.SLOTTED_TIME if graph.slotted else Feature.CONTINUOUS_TIME
    kind = Feature.OPEN if graph.population is None else Feature.CLOSED
    used = {time: _OF_THE_WHOLE[time], kind: _OF_THE_WHOLE[kind]}
    for feature, (users, clause) in _OF_A_STATION.items():
        if (first := next(users(graph), None)) is not None:
            station = graph.stations[first]
            used[feature] = f"station {station.name!r} {clause.format(station)}"
    return {feature: used[feature] for feature in _IN_ORDER if feature in used}


def obstacles(graph: "Graph", taken: Collection[Feature]) -> list[str]:
    """A clause for each feature of the model that is not among those ``taken``."""
    return [clause for feature, clause in graph.features.items() if feature not in taken]
