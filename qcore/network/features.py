"""What a model can use. Each engine lists the features that it takes, and refuses all others."""

import math
from collections.abc import Callable, Collection
from enum import StrEnum
from typing import TYPE_CHECKING

from qcore.network.station import Station
from qcore.processes import Process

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
_RANK = {feature: rank for rank, feature in enumerate(Feature)}
Test = Callable[["Graph", Station], bool]


def _discipline(name: str, among_classes: bool = False) -> Test:
    """It matters only where jobs can wait, and a priority only among classes."""
    return lambda g, s: (
        s.discipline == name and g.can_wait(s) and (bool(g.classes) or not among_classes)
    )


# The test of a feature that only a special station can have, and what a refusal says of the first.
_OF_A_SPECIAL_STATION: dict[Feature, tuple[Test, str]] = {
    Feature.SATURATED: (lambda _, s: s.saturated, "has saturated arrivals"),
    Feature.FAILURES: (lambda _, s: s.failures is not None, "has failures"),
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
_OF_A_PROCESS: dict[Feature, tuple[Callable[[Process], bool], str]] = {
    Feature.SAMPLERS: (lambda p: not p.can_be_analysed, "has a sampler function"),
    Feature.INFINITE_VARIANCE: (lambda p: not p.has_variance, "has times of infinite variance"),
    Feature.BATCHES: (lambda p: p.has_batches, "has batch arrivals"),
}
# The measures of a station that a result shows only if the model has the feature.
OPTIONAL_MEASURES = {
    "blocked_share": Feature.BLOCKING,
    "down_share": Feature.FAILURES,
    "abandon_probability": Feature.PATIENCE,
}


def _of_columns(graph: "Graph") -> dict[Feature, str]:
    arrays, names, used = graph.arrays, graph.names, {}
    if arrays.can_fill[i := arrays.can_fill.argmax()]:
        used[Feature.CAPACITIES] = (
            f"station {names[i]!r} has a capacity of {int(arrays.capacity[i])}"
        )
    if (most := arrays.servers[i := arrays.servers.argmax()]) > 1:
        first = names[(arrays.servers > 1).argmax()]
        used[Feature.SEVERAL_SERVERS] = f"station {first!r} has more than one server"
        if most == math.inf:
            used[Feature.INFINITE_SERVERS] = f"station {names[i]!r} has infinitely many servers"
    if len(arrays.overflow.stations):
        first = names[arrays.overflow.starts.searchsorted(1) - 1]
        used[Feature.OVERFLOW] = f"station {first!r} has overflow routes"
    return used


def _of_objects(graph: "Graph") -> dict[Feature, str]:
    used: dict[Feature, str] = {}
    for i in graph.arrays.unusual:
        for law in graph.stations[i].processes:
            if law.can_be_analysed and law.has_variance and not law.has_batches:
                continue
            for feature, (has, clause) in _OF_A_PROCESS.items():
                if feature in used or not has(law):
                    continue
                if feature is not Feature.BATCHES or i in graph.sources:
                    used[feature] = f"station {graph.names[i]!r} {clause}"
    if specials := [graph.stations[i] for i in graph.arrays.specials]:
        for feature, (test, clause) in _OF_A_SPECIAL_STATION.items():
            if name := next((s.name for s in specials if test(graph, s)), None):
                used[feature] = f"station {name!r} {clause}"
        if graph.blocking:
            name = graph.names[graph.blocking[0]]
            used[Feature.BLOCKING] = f"station {name!r} blocks its senders when it is full"
    return used


def _of_classes(graph: "Graph") -> dict[Feature, str]:
    used = {Feature.CLASSES: _OF_THE_WHOLE[Feature.CLASSES]}
    if graph.population is None and graph.stages.starts:
        used |= _MIXED
    for feature, (test, clause) in _OF_A_PROCESS.items():
        for each in graph.classes:
            if each.arrivals is not None and test(each.arrivals):
                used[feature] = f"class {each.name!r} {clause}"
                break
    return used


def features_of(graph: "Graph") -> dict[Feature, str]:
    """The features that the model uses, each with a clause that says where."""
    time = Feature.SLOTTED_TIME if graph.slotted else Feature.CONTINUOUS_TIME
    kind = Feature.OPEN if graph.population is None else Feature.CLOSED
    used = {time: _OF_THE_WHOLE[time], kind: _OF_THE_WHOLE[kind], **_of_columns(graph)}
    if graph.arrays.unusual:
        used |= _of_objects(graph)
    if graph.classes:
        used |= _of_classes(graph)
    return {feature: used[feature] for feature in sorted(used, key=_RANK.__getitem__)}


def obstacles(graph: "Graph", taken: Collection[Feature]) -> list[str]:
    """A clause for each feature of the model that is not among those ``taken``."""
    return [clause for feature, clause in graph.features.items() if feature not in taken]
