"""The sections of a JMT node, as they are written. Each has an entry for every class."""

import math
from collections.abc import Iterator, Mapping, Sequence
from xml.etree.ElementTree import Element, SubElement

from qcore.io.jmt.elements import add, add_value
from qcore.io.jmt.laws import write_law
from qcore.network.station import Station
from qcore.processes import Process

_STRATEGIES = "jmt.engine.NetStrategies."
_ORDERS = {
    "fcfs": "TailStrategy",
    "ps": "TailStrategy",
    "lcfs": "HeadStrategy",
    "priority": "TailStrategyPriority",
    "preemptive": "FCFSPRStrategyPriority",
}
_SERVERS = {"ps": "PSServer", "preemptive": "PreemptiveServer"}
_RULES = {
    "round-robin": ("RoundRobinStrategy", "Round Robin"),
    "shortest-queue": ("ShortestQueueLengthRoutingStrategy", "Join the Shortest Queue (JSQ)"),
    "power-of-two": ("PowerOfKRoutingStrategy", "Power of k"),
}

Laws = Mapping[str, Process | None]


def _strategy(parent: Element, path: str, name: str | None = None) -> Element:
    return add(parent, _STRATEGIES + path, name or path.rpartition(".")[2])


class Sections:
    def __init__(self, classes: Sequence[str]) -> None:
        self.classes = classes

    def _each(self, parent: Element, java_class: str, name: str) -> Iterator[tuple[str, Element]]:
        """Each class, with the array to which its entry must be added next."""
        array = add(parent, java_class, name, array=True)
        for c in self.classes:
            SubElement(array, "refClass").text = c
            yield c, array

    def _order(self, section: Element, name: str, discipline: str) -> None:
        for _, array in self._each(section, _STRATEGIES + "QueuePutStrategy", name):
            _strategy(array, f"QueuePutStrategies.{_ORDERS[discipline]}")

    def queue(
        self,
        node: Element,
        station: Station | None = None,
        blocks: bool = False,
        patience: Laws | None = None,
    ) -> None:
        section = SubElement(node, "section", className="Queue")
        add_value(section, "size", (station and station.capacity) or -1)
        for _, array in self._each(section, "java.lang.String", "dropStrategies"):
            add_value(array, "dropStrategy", "BAS blocking" if blocks else "drop")
        impatient = patience and any(patience.values())
        if impatient:
            add(section, _STRATEGIES + "ServiceStrategy", "retrialDistributions", array=True)
        _strategy(section, "QueueGetStrategies.FCFSstrategy")
        self._order(section, "QueuePutStrategy", station.discipline if station else "fcfs")
        kind = _STRATEGIES + "ImpatienceStrategies.Impatience"
        for c, array in self._each(section, kind, "Impatience") if impatient else ():
            if law := patience and patience.get(c):
                write_law(_strategy(array, "ImpatienceStrategies.Reneging"), law)
            else:
                SubElement(add(array, kind, "Impatience"), "value").text = "null"

    def times(self, section: Element, laws: Laws, speeds: Sequence[float] = ()) -> None:
        for c, array in self._each(section, _STRATEGIES + "ServiceStrategy", "ServiceStrategy"):
            if (law := laws.get(c)) is None and section.get("className") == "RandomSource":
                SubElement(
                    _strategy(array, "ServiceStrategies.ServiceTimeStrategy"), "value"
                ).text = "null"
            elif law is None:
                _strategy(array, "ServiceStrategies.DisabledServiceTimeStrategy")
            elif not speeds:
                write_law(_strategy(array, "ServiceStrategies.ServiceTimeStrategy"), law)
            else:
                _add_ranges(
                    _strategy(array, "ServiceStrategies.LoadDependentStrategy"), law, speeds
                )

    def servers(self, node: Element, station: Station, laws: Laws) -> None:
        # JMT's delays have no size, so one with a capacity becomes as many servers.
        servers = station.capacity if station.servers == math.inf else int(station.servers)
        kind = _SERVERS.get(station.discipline, "Server") if servers else "Delay"
        section = SubElement(node, "section", className=kind)
        if servers:
            add_value(section, "maxJobs", servers)
            for _, array in self._each(section, "java.lang.Integer", "numberOfVisits"):
                add_value(array, "numberOfVisits", 1)
        self.times(section, laws, station.speeds)
        if kind == "PreemptiveServer":
            self._order(section, "PreemptiveStrategy", "preemptive")
        if kind == "PSServer":
            for _, array in self._each(section, _STRATEGIES + "PSStrategy", "PSStrategy"):
                _strategy(array, "PSStrategies.EPSStrategy")
            for _, array in self._each(section, "java.lang.Double", "serviceWeights"):
                add_value(array, "serviceWeight", 1.0)

    def switch(self, node: Element, chances: Mapping[str, Mapping[str, float]]) -> None:
        section = SubElement(node, "section", className="ClassSwitch")
        for old, matrix in self._each(section, "java.lang.Object", "matrix"):
            for new, row in self._each(matrix, "java.lang.Float", "row"):
                chance = chances.get(old, {old: 1.0}).get(new, 0.0)
                SubElement(add(row, "java.lang.Float", "cell"), "value").text = repr(chance)

    def router(
        self, node: Element, shares: Mapping[str, Mapping[str, float]], rule: str = "random"
    ) -> None:
        section = SubElement(node, "section", className="Router")
        for c, array in self._each(section, _STRATEGIES + "RoutingStrategy", "RoutingStrategy"):
            if c not in shares:
                _strategy(array, "RoutingStrategies.RandomStrategy", "Random")
            elif rule == "random":
                _add_shares(
                    _strategy(array, "RoutingStrategies.EmpiricalStrategy", "Probabilities"),
                    shares[c],
                )
            else:
                strategy = _strategy(array, f"RoutingStrategies.{_RULES[rule][0]}", _RULES[rule][1])
                if rule == "power-of-two":
                    add_value(strategy, "k", 2)
                    SubElement(
                        add(strategy, "java.lang.Boolean", "withMemory"), "value"
                    ).text = "false"


def _add_ranges(strategy: Element, law: Process, speeds: Sequence[float]) -> None:
    kind = _STRATEGIES + "ServiceStrategies.LDParameter"
    ranges = add(strategy, kind, "LDParameter", array=True)
    for n, speed in enumerate(speeds, 1):
        entry = add(ranges, kind, "LDParameter")
        add_value(entry, "from", n)
        write_law(entry, law.scaled(mean=law.mean / speed))
        add_value(entry, "function", repr(law.mean / speed))


def _add_shares(strategy: Element, shares: Mapping[str, float]) -> None:
    kind = "jmt.engine.random.EmpiricalEntry"
    entries = add(strategy, kind, "EmpiricalEntryArray", array=True)
    for target, share in shares.items():
        entry = add(entries, kind, "EmpiricalEntry")
        add_value(entry, "stationName", target)
        add_value(entry, "probability", share)
