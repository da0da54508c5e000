"""One node of a JMT model: what its sections make it, and what qcore cannot take in it."""

import math
from typing import Any
from xml.etree.ElementTree import Element

from qcore import _checks as check
from qcore.errors import ModelError
from qcore.io.jmt.elements import UntranslatableError, class_of, parts, texts, to_number
from qcore.io.jmt.laws import Table, read_law

_PASSIVE = ("ServiceTunnel", "LogTunnel", "ClassSwitch")
_FOREIGN = {
    "Fork": "a fork",
    "Join": "a join",
    "Storage": "a Petri-net place",
    "Enabling": "a Petri-net transition",
    "Timing": "a Petri-net transition",
    "Firing": "a Petri-net transition",
    "Linkage": "a Petri-net place",
}
_DISCIPLINES = {"Head": "LCFS", "Rand": "random-order"}
_ROUTING = {"RoundRobin": "round robin", "ShortestQueueLength": "join-the-shortest-queue"}


def _short(java_class: str, words: dict[str, str]) -> str:
    stem = java_class.removesuffix("Priority").removesuffix("Strategy").removesuffix("Routing")
    return f"{words.get(stem, stem)[:60]} ({java_class[:60]})"


class Node:
    """``role`` is "source", "sink", "station", "router" (it takes no time) or "disabled"."""

    def __init__(self, element: Element, targets: list[str], population: float) -> None:
        self.name = element.get("name", "")
        self.role = "router"
        self.table: Table = {}
        self.shares = {target: 1 / len(targets) for target in targets}
        self.problems: list[str] = []
        self.shared = False
        """Whether it is a processor-sharing station."""
        self._population = population
        sections = {class_of(section): section for section in element.findall("section")}
        if not sections:
            raise ModelError("it has no sections")
        # The queue comes last: which of its settings matter depends on the servers.
        for kind, section in sorted(sections.items(), key=lambda item: item[0] == "Queue"):
            try:
                self._read(kind, section)
            except UntranslatableError as error:
                self.problems.append(str(error))

    def _read(self, kind: str, section: Element) -> None:
        if kind == "JobSink":
            self.role = "sink"
        elif kind == "RandomSource":
            self.role = "source"
            self._read_time(section, "arrivals")
        elif kind in ("Server", "PSServer", "Delay"):
            self.role = "station"
            self._read_servers(kind, section)
        elif kind == "Queue":
            self._read_queue(section)
        elif kind == "Router":
            self._read_routing(section)
        elif kind not in _PASSIVE:
            raise UntranslatableError(_FOREIGN.get(kind, f"a section of class {check.show(kind)}"))

    def _read_time(self, section: Element, key: str) -> None:
        times = [part for part in parts(section) if class_of(part) == "ServiceStrategy"]
        if not times or not parts(times[0]):
            raise ModelError(f"it has no distribution for its {key}")
        for other in parts(section):
            if other is not times[0] and _has_law(other):
                self.problems.append(f"the setting {check.show(other.get('name'))}")
        for strategy in parts(times[0]):  # one for each class
            kind = class_of(strategy)
            if kind.startswith("Disabled") or texts(strategy) == ["null"]:
                self.role = "disabled" if key not in self.table else self.role
            elif kind == "ZeroServiceTimeStrategy" and key == "service":
                self.role = "router"
            elif kind == "ServiceTimeStrategy":
                self.table[key] = read_law(strategy)
                self.role = "source" if key == "arrivals" else "station"
            else:
                what = _short(kind, {"LoadDependent": "load-dependent"})
                raise UntranslatableError(f"{what} {key}")

    def _read_servers(self, kind: str, section: Element) -> None:
        named = {part.get("name"): part for part in parts(section)}
        if len(_values(named, "serversPerServerType")) > 1:
            self.problems.append("servers of several types")
        if set(_values(named, "classParallelism")) - {"1"}:
            self.problems.append("jobs that take several servers at once")
        if set(_values(named, "maxRunning")) - {"-1"}:
            self.problems.append("a limit on the jobs that share the processor")
        self._read_time(section, "service")
        servers = -1 if kind == "Delay" else _first_integer(section, "the number of servers")
        if servers != 1:
            self.table["servers"] = "infinite" if servers == -1 else servers
        self.shared = kind == "PSServer" and self.role == "station" and servers != -1
        if self.shared and set(self.table["service"]) != {"rate"}:
            self.problems.append("processor sharing with service that is not exponential")

    def _read_queue(self, section: Element) -> None:
        size = _first_integer(section, "the size")
        rule = "drop"
        for part in parts(section):
            kind = class_of(part)
            if part.get("name", "").startswith("drop"):
                rule = next(iter(texts(part)), rule).strip().lower()
            elif "Impatience" in kind:
                if any(map(parts, parts(part))):
                    self.problems.append("impatient jobs (reneging or balking)")
            elif kind == "QueuePutStrategy":
                for strategy in map(class_of, parts(part)):
                    self._check_order(strategy, ("TailStrategy", "TailStrategyPriority"))
            elif "GetStrateg" in part.get("classPath", ""):
                self._check_order(kind, ("FCFSstrategy",))
        if size == -1:
            return
        self.table["capacity"] = size
        servers = self.table.get("servers", 1)
        if servers != "infinite" and servers > size > 0:
            self.table["servers"] = size  # the others never get a job
        if rule == "bas blocking":
            self.table["when_full"] = "block"
        elif rule not in ("drop", "true") and size < self._population:
            self.problems.append(f"the rule {check.show(rule)} for a full queue")

    def _check_order(self, strategy: str, first_come: tuple[str, ...]) -> None:
        waits = self.role == "station" and self.table.get("servers") != "infinite"
        if waits and strategy not in first_come:
            self.problems.append(f"the discipline {_short(strategy, _DISCIPLINES)}")

    def _read_routing(self, section: Element) -> None:
        if len(self.shares) < 2:
            return
        for strategy in (inner for part in parts(section) for inner in parts(part)):
            kind = class_of(strategy)
            if kind == "EmpiricalStrategy":
                self._read_probabilities(strategy)
            elif kind.startswith("Disabled"):
                self.role = "disabled"
            elif kind != "RandomStrategy":
                raise UntranslatableError(f"the routing {_short(kind, _ROUTING)}")

    def _read_probabilities(self, strategy: Element) -> None:
        weights = dict.fromkeys(self.shares, 0.0)
        trimmed = {target.strip(): target for target in weights}
        for entry in (inner for array in parts(strategy) for inner in parts(array)):
            name, weight, *_ = [*texts(entry), "", ""]
            share = check.probability(to_number(weight, "a probability"), "a probability")
            target = name if name in weights else trimmed.get(name.strip())
            if target is not None:
                weights[target] = share
            elif share:
                raise ModelError(f"it routes to {check.show(name)}, to which it has no connection")
        # As in JMT, the weights are scaled to sum to 1, and are equal if none is set.
        if total := math.fsum(weights.values()):
            self.shares = {target: weight / total for target, weight in weights.items() if weight}


def _has_law(element: Element) -> bool:
    return any(class_of(inner).endswith("Par") for inner in element.iter("subParameter"))


def _values(named: dict[Any, Element], name: str) -> list[str]:
    return [text.strip() for text in texts(named[name])] if name in named else []


def _first_integer(section: Element, name: str) -> int:
    found = (part.findtext("value") for part in parts(section) if class_of(part) == "Integer")
    return check.count(to_number(next(found, None), name), name, least=-1)
