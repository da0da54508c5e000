"""What a model can use. Each engine lists the features that it takes, and refuses all others."""

import math
from collections.abc import Callable, Collection, Iterator
from enum import StrEnum
from typing import TYPE_CHECKING

from qcore.network.station import Station
from qcore.processes import Process
from qcore.processes.no_time import INSTANT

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
    CLASSES = "classes"
    SWITCHING = "class switching"
    LCFS = "lcfs"
    SHARING = "processor sharing"
    PRIORITY = "priority"
    PREEMPTIVE = "preemptive priority"
    PATIENCE = "patience"
    SPEEDS = "speeds"
    INSTANT = "instant service"
    ROUND_ROBIN = "round-robin"
    SHORTEST_QUEUE = "shortest-queue"
    POWER_OF_TWO = "power-of-two"
    ORDERED_OVERFLOW = "ordered overflow"
    MULTIPLIER = "multiplier"


DISCIPLINES = frozenset({Feature.LCFS, Feature.SHARING, Feature.PRIORITY, Feature.PREEMPTIVE})
STAGED = DISCIPLINES | {
    *(Feature.CLASSES, Feature.SWITCHING, Feature.PATIENCE, Feature.SPEEDS, Feature.INSTANT),
    *(Feature.ROUND_ROBIN, Feature.SHORTEST_QUEUE, Feature.POWER_OF_TWO),
    *(Feature.ORDERED_OVERFLOW, Feature.MULTIPLIER),
}
"""With any of these, an engine works on the model's ``stages``."""
_OF_THE_WHOLE = {
    Feature.SLOTTED_TIME: "its time is slotted",
    Feature.CONTINUOUS_TIME: "its time is continuous",
    Feature.OPEN: "it is open",
    Feature.CLOSED: "it is closed",
    Feature.CLASSES: "it has classes",
}
_MIXED = {Feature.OPEN: "it has open classes", Feature.CLOSED: "it has closed classes"}
_IN_ORDER = tuple(Feature)
Users = Callable[["Graph"], Iterator[int]]
Test = Callable[["Graph", Station], bool]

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


def _discipline(name: str, among_classes: bool = False) -> Test:
    """It matters only where jobs can wait, and a priority only among classes."""
    return lambda g, s: (
        s.discipline == name and g.can_wait(s) and (bool(g.classes) or not among_classes)
    )


# The same for rarer features, which only stations that ``_is_rare`` picks can have.
_OF_A_RARE_STATION: dict[Feature, tuple[Test, str]] = {
    Feature.SWITCHING: (
        lambda _, s: any(table.becomes for table in s.classes.values()),
        "switches classes",
    ),
    Feature.LCFS: (_discipline("lcfs"), "serves the last to come first"),
    Feature.SHARING: (_discipline("ps"), "has processor sharing"),
    Feature.PRIORITY: (_discipline("priority", True), "has priorities"),
    Feature.PREEMPTIVE: (_discipline("preemptive", True), "has preemptive priorities"),
    Feature.PATIENCE: (lambda g, s: g.is_impatient(s), "has jobs with a patience"),
    Feature.SPEEDS: (lambda _, s: any(x != 1 for x in s.speeds), "has speeds"),
    Feature.INSTANT: (lambda _, s: s.instant, "has instant service"),
    Feature.ROUND_ROBIN: (lambda _, s: s.routing == "round-robin", "has round-robin routing"),
    Feature.SHORTEST_QUEUE: (
        lambda _, s: s.routing == "shortest-queue",
        "has shortest-queue routing",
    ),
    Feature.POWER_OF_TWO: (lambda _, s: s.routing == "power-of-two", "has power-of-two routing"),
    Feature.ORDERED_OVERFLOW: (
        lambda g, s: bool(s.backups) and g.can_fill(s),
        "has a list as its overflow",
    ),
    Feature.MULTIPLIER: (lambda _, s: s.multiplier != 1, "has a multiplier"),
}
_OF_A_FLOW: dict[Feature, Callable[[Process], bool]] = {
    Feature.SAMPLERS: lambda p: not p.can_be_analysed,
    Feature.INFINITE_VARIANCE: lambda p: not p.has_variance,
    Feature.BATCHES: lambda p: p.has_batches,
}
# The measures of a station that a result shows only if the model has the feature.
OPTIONAL_MEASURES = {
    "blocked_share": Feature.BLOCKING,
    "down_share": Feature.FAILURES,
    "abandon_probability": Feature.PATIENCE,
}


def _is_rare(s: Station) -> bool:
    return bool(
        s.classes
        or s.patience
        or s.speeds
        or s.backups
        or s.service is INSTANT
        or s.discipline != "fcfs"
        or s.routing != "random"
        or s.multiplier != 1
    )


def _of_classes(graph: "Graph") -> dict[Feature, str]:
    used = {Feature.CLASSES: _OF_THE_WHOLE[Feature.CLASSES]}
    if graph.population is None and graph.stages.starts:
        used |= _MIXED
    for feature, test in _OF_A_FLOW.items():
        for each in graph.classes:
            if each.arrivals is not None and test(each.arrivals):
                used[feature] = f"class {each.name!r} {_OF_A_STATION[feature][1]}"
                break
    return used


def features_of(graph: "Graph") -> dict[Feature, str]:
    """The features that the model uses, each with a clause that says where."""
    time = Feature.SLOTTED_TIME if graph.slotted else Feature.CONTINUOUS_TIME
    kind = Feature.OPEN if graph.population is None else Feature.CLOSED
    used = {time: _OF_THE_WHOLE[time], kind: _OF_THE_WHOLE[kind]}
    for feature, (users, clause) in _OF_A_STATION.items():
        if (first := next(users(graph), None)) is not None:
            station = graph.stations[first]
            used[feature] = f"station {station.name!r} {clause.format(station)}"
    rare = list(filter(_is_rare, graph.stations))
    for feature, (test, clause) in _OF_A_RARE_STATION.items() if rare else ():
        if name := next((s.name for s in rare if test(graph, s)), None):
            used[feature] = f"station {name!r} {clause}"
    if graph.classes:
        used |= _of_classes(graph)
    return {feature: used[feature] for feature in _IN_ORDER if feature in used}


def obstacles(graph: "Graph", taken: Collection[Feature]) -> list[str]:
    """A clause for each feature of the model that is not among those ``taken``."""
    return [clause for feature, clause in graph.features.items() if feature not in taken]
