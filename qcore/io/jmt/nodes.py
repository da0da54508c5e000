"""One node of a JMT model: what its sections make it, and what qcore cannot take in it."""

import math
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any
from xml.etree.ElementTree import Element

from qcore import _checks as check
from qcore.errors import ModelError
from qcore.io.jmt.elements import UntranslatableError, class_of, parts, texts, to_number
from qcore.io.jmt.laws import Table, read_law
from qcore.io.jmt.load_dependence import Dependence, read_dependence

_PASSIVE = ("ServiceTunnel", "LogTunnel")
_FOREIGN = {
    "Fork": "a fork",
    "Join": "a join",
    "PollingServer": "a polling server",
    **dict.fromkeys(("Storage", "Linkage"), "a Petri-net place"),
    **dict.fromkeys(("Enabling", "Timing", "Firing"), "a Petri-net transition"),
}
_RULES = {
    "RandomStrategy": "random",
    "RoundRobinStrategy": "round-robin",
    "ShortestQueueLengthRoutingStrategy": "shortest-queue",
}
_WORDS = {
    "Head": "LCFS",
    "LCFSPR": "preemptive LCFS",
    "Rand": "random-order",
    "DPS": "discriminatory processor sharing",
    "GPS": "generalised processor sharing",
}

State = tuple[str, str]
"""A node and a class."""


def in_words(java_class: str) -> str:
    stem = java_class.removesuffix("Priority").removesuffix("Strategy").removesuffix("Routing")
    return f"{_WORDS.get(stem, stem)[:60]} ({java_class[:60]})"


@dataclass
class Visit:
    """What a node does with one class. Its ``problems`` count only if the class comes."""

    time: Table | None = None
    """The law of its service, or of a source's gaps. None is no time at all."""
    dependence: Dependence | None = None
    patience: Table | None = None
    when_full: str = "drop"
    order: str = "TailStrategy"
    sharing: tuple[str, float] = ("EPSStrategy", 1.0)
    switches: dict[str, float] = field(default_factory=dict)
    rule: str = "random"
    shares: dict[State, float] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)
    exit_problems: list[str] = field(default_factory=list)
    """Those of its routing, which count if a job leaves in this class."""


class Node:
    """``role`` is "source", "sink", "station" or "router", which takes no time."""

    def __init__(
        self, element: Element, targets: Sequence[str], classes: Sequence[str], population: float
    ) -> None:
        self.name = element.get("name", "")
        self.role, self.targets = "router", targets
        self.size, self.servers = math.inf, 1.0
        self.shared = self.takes_last = self.shares_by_priority = False
        self.problems: list[str] = []
        self.visits = {
            c: Visit(shares={(target, c): 1 / len(targets) for target in targets}) for c in classes
        }
        self._population = population
        sections = {class_of(section): section for section in element.findall("section")}
        if not sections:
            raise ModelError("it has no sections")
        # The queue comes first: its size says how far a dependence on the load matters.
        for kind, section in sorted(sections.items(), key=lambda item: item[0] != "Queue"):
            try:
                self._read(kind, section)
            except UntranslatableError as error:
                self.problems.append(str(error))
        if not self.problems:
            _check_sections(sections)

    def exits(self, job_class: str) -> dict[State, float]:
        """Where a job that came in this class goes, and in which class."""
        found: dict[State, float] = {}
        for new, chance in (self.visits[job_class].switches or {job_class: 1.0}).items():
            for state, share in self.visits[new].shares.items():
                found[state] = found.get(state, 0.0) + chance * share
        return found

    def _by_class(self, parameter: Element) -> Iterator[tuple[str, Element]]:
        """Each entry follows the classes that it is for. Without those, they go in order."""
        unnamed, named = iter(self.visits), []
        for child in parameter:
            if child.tag == "refClass":
                named.append(self._class(child.text or ""))
            elif child.tag == "subParameter":
                yield from ((c, child) for c in named or [c for c in [next(unnamed, None)] if c])
                named = []

    def _class(self, name: str) -> str:
        known = (
            name if name in self.visits else {c.strip(): c for c in self.visits}.get(name.strip())
        )
        if known is None:
            raise ModelError(f"it names the class {check.show(name)}, which the model lacks")
        return known

    def _for_each(self, parameter: Element, read: Callable[[Visit, Element], None]) -> None:
        for name, entry in self._by_class(parameter):
            try:
                read(self.visits[name], entry)
            except UntranslatableError as error:
                self.visits[name].problems.append(str(error))

    def _read(self, kind: str, section: Element) -> None:
        if kind == "JobSink":
            self.role = "sink"
        elif kind == "RandomSource":
            self.role = "source"
            self._read_times(section, "arrivals")
        elif kind in ("Server", "PSServer", "PreemptiveServer", "Delay"):
            self.role = "station"
            self._read_servers(kind, section)
        elif kind == "Queue":
            self._read_queue(section)
        elif kind == "ClassSwitch":
            for matrix in parts(section):
                self._for_each(matrix, self._read_switches)
        elif kind == "Router":
            for name, strategy in (
                pair for part in parts(section) for pair in self._by_class(part)
            ):
                try:
                    self._read_routing(name, strategy)
                except UntranslatableError as error:
                    self.visits[name].exit_problems.append(str(error))
        elif kind not in _PASSIVE:
            raise UntranslatableError(_FOREIGN.get(kind, f"a section of class {check.show(kind)}"))

    def _read_times(self, section: Element, key: str) -> None:
        times = [part for part in parts(section) if class_of(part) == "ServiceStrategy"]
        if not times or not parts(times[0]):
            raise ModelError(f"it has no distribution for its {key}")
        for other in parts(section):
            if other is not times[0] and _has_law(other):
                self.problems.append(f"the setting {check.show(other.get('name'))}")
        given = Counter(c for c, _ in self._by_class(times[0]))
        for c, visit in self.visits.items():
            if given[c] > 1:
                raise ModelError(f"it gives the {key} of class {check.show(c)} more than once")
            if not given[c] and key == "service":
                visit.problems.append(f"class {check.show(c)} reaches it, but has no service")
        self._for_each(times[0], partial(self._read_time, key))

    def _read_time(self, key: str, visit: Visit, strategy: Element) -> None:
        kind = class_of(strategy)
        if kind.startswith("Disabled") or texts(strategy) == ["null"]:
            if key == "service":
                raise UntranslatableError("jobs reach it, but their service is disabled")
        elif kind == "ServiceTimeStrategy":
            visit.time = {}  # so that a source whose law is refused still counts as one
            visit.time = read_law(strategy)
        elif kind == "LoadDependentStrategy" and key == "service":
            visit.time = {}
            visit.dependence = read_dependence(strategy, min(self.size, self._population))
            visit.time = visit.dependence.law
        elif kind != "ZeroServiceTimeStrategy" or key != "service":
            visit.time = {}
            raise UntranslatableError(f"{in_words(kind)} {key}")

    def _read_servers(self, kind: str, section: Element) -> None:
        named = {part.get("name"): part for part in parts(section)}
        if len(_values(named, "serversPerServerType")) > 1:
            self.problems.append("servers of several types")
        if set(_values(named, "classParallelism")) - {"1"}:
            self.problems.append("jobs that take several servers at once")
        if set(_values(named, "maxRunning")) - {"-1"}:
            self.problems.append("a limit on the jobs that share the processor")
        servers = -1 if kind == "Delay" else _first_integer(section, "the number of servers")
        # Those beyond its size never get a job.
        self.servers = math.inf if servers == -1 else min(servers, self.size or servers)
        self.shared = kind == "PSServer"
        self.shares_by_priority = "true" in _values(named, "PSPriorityUsed")
        self._read_times(section, "service")
        if self.shared and "PSStrategy" in named:
            weights = (
                dict(self._by_class(named["serviceWeights"])) if "serviceWeights" in named else {}
            )
            for c, strategy in self._by_class(named["PSStrategy"]):
                weight = (
                    to_number(weights[c].findtext("value"), "a weight") if c in weights else 1.0
                )
                self.visits[c].sharing = class_of(strategy), weight

    def _read_queue(self, section: Element) -> None:
        size = _first_integer(section, "the size")
        self.size = math.inf if size == -1 else size
        for part in parts(section):
            kind = class_of(part)
            if part.get("name", "").startswith("drop"):
                rules = self._by_class(part) if parts(part) else ((c, part) for c in self.visits)
                for c, rule in rules:
                    self.visits[c].when_full = "".join(texts(rule)).strip().lower() or "drop"
            elif "Impatience" in kind:
                self._for_each(part, _read_impatience)
            elif kind == "QueuePutStrategy":
                for c, strategy in self._by_class(part):
                    self.visits[c].order = class_of(strategy)
            elif "GetStrateg" in part.get("classPath", "") and kind != "FCFSstrategy":
                self.takes_last = kind == "LCFSstrategy"
                if not self.takes_last:
                    self.problems.append(f"the discipline {in_words(kind)}")

    def _read_switches(self, visit: Visit, row: Element) -> None:
        visit.switches = _scaled(
            {c: _weight(cell.findtext("value")) for c, cell in self._by_class(row)}
        )

    def _target(self, name: str) -> str:
        known = (
            name if name in self.targets else {t.strip(): t for t in self.targets}.get(name.strip())
        )
        if known is None:
            raise UntranslatableError(
                f"it routes to {check.show(name)}, to which it has no connection"
            )
        return known

    def _read_routing(self, job_class: str, strategy: Element) -> None:
        kind, visit = class_of(strategy), self.visits[job_class]
        entries = [inner for array in parts(strategy) for inner in parts(array)]
        if kind == "ClassSwitchRoutingStrategy":
            shares: dict[State, float] = {}
            for entry in entries:
                target, weight = _pair(entry)
                inner = (_pair(pair) for array in parts(entry) for pair in parts(array))
                switches = _scaled({self._class(c): chance for c, chance in inner}) or {
                    job_class: 1.0
                }
                if weight:
                    shares |= {(self._target(target), c): weight * p for c, p in switches.items()}
            visit.shares = _scaled(shares) or visit.shares
        elif len(self.targets) < 2:
            return
        elif kind == "EmpiricalStrategy":
            weights = {(self._target(t), job_class): w for t, w in map(_pair, entries) if w}
            # As in JMT, they are equal if none is set.
            visit.shares = _scaled(weights) or visit.shares
        elif kind == "PowerOfKRoutingStrategy":
            visit.rule = _power_of_k(strategy, len(self.targets))
        elif kind.startswith("Disabled"):
            raise UntranslatableError("jobs reach it, but their routing is disabled")
        elif kind in _RULES:
            visit.rule = _RULES[kind]
        else:
            raise UntranslatableError(f"the routing {in_words(kind)}")


def _check_sections(kinds: Collection[str]) -> None:
    """Without one of its three, a node would pass for another kind."""
    if "JobSink" not in kinds and len(kinds) < 3:
        raise ModelError(
            f"it needs an input, a service and an output section, but has only {', '.join(kinds)}"
        )


def _power_of_k(strategy: Element, targets: int) -> str:
    choices = _first_integer(strategy, "the number of choices")
    if "true" in map(str.lower, texts(strategy)) or choices < 1 or 2 < choices < targets:
        raise UntranslatableError("power-of-k routing with memory, or with more than two choices")
    return "shortest-queue" if choices >= targets else "power-of-two" if choices == 2 else "random"


def _read_impatience(visit: Visit, strategy: Element) -> None:
    if parts(strategy) and class_of(strategy) != "Reneging":
        raise UntranslatableError("balking" if class_of(strategy) == "Balking" else "impatience")
    if parts(strategy):
        visit.patience = read_law(strategy)


def _weight(text: str | None) -> float:
    return check.probability(to_number(text, "a probability"), "a probability")


def _pair(entry: Element) -> tuple[str, float]:
    name, weight, *_ = [*texts(entry), "", ""]
    return name, _weight(weight)


def _scaled(weights: Mapping[Any, float]) -> dict[Any, float]:
    total = math.fsum(weights.values())
    return {key: weight / total for key, weight in weights.items() if weight}


def _has_law(element: Element) -> bool:
    return any(class_of(inner).endswith("Par") for inner in element.iter("subParameter"))


def _values(named: dict[Any, Element], name: str) -> list[str]:
    return [text.strip() for text in texts(named[name])] if name in named else []


def _first_integer(section: Element, name: str) -> int:
    found = (part.findtext("value") for part in parts(section) if class_of(part) == "Integer")
    return check.count(to_number(next(found, None), name), name, least=-1)
