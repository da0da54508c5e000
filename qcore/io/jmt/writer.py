"""A network as a JMT model."""

import math
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping
from xml.etree.ElementTree import Element, SubElement

from qcore import _checks as check
from qcore._warnings import warn
from qcore.io.jmt.elements import (
    MAX_NODES_TIMES_CLASSES,
    NOT_XML,
    ONLY_CLASS,
    SCHEMA,
    UntranslatableError,
    check_names,
    document,
    refuse,
)
from qcore.io.jmt.laws import write_law
from qcore.io.jmt.queues import BLOCKING, FREED_PLACE, PACE
from qcore.io.jmt.sections import Sections
from qcore.network import Network
from qcore.network.features import STAGED, Feature, obstacles
from qcore.network.graph import Graph
from qcore.network.model import graph_of
from qcore.processes import MAP, Exponential, PhaseType, Process

_RESERVED = ("Fork", "ClassSwitch", "Scaler", "Transition")
_MEASURES = ("Number of Customers", "Response Time", "Throughput", "Utilization")
# Samplers and batches pass here, and are refused with the other laws that JMT lacks.
_FEATURES = {
    *(Feature.CONTINUOUS_TIME, Feature.OPEN, Feature.CLOSED, Feature.SAMPLERS, Feature.BATCHES),
    *(Feature.CAPACITIES, Feature.SEVERAL_SERVERS, Feature.INFINITE_SERVERS, Feature.BLOCKING),
    *(STAGED - {Feature.ORDERED_OVERFLOW, Feature.MULTIPLIER}),
}

Shares = dict[str, dict[str, float]]
"""By class, the chances of the next node."""


def jmt_text(network: Network) -> str:
    """The text of a .jsimg file. What JMT cannot express is refused, all in one list."""
    graph = graph_of(network)
    size = len(graph.stations) * len(graph.classes)
    check.count(size, "stations times classes", least=0, most=MAX_NODES_TIMES_CLASSES)
    problems = obstacles(graph, _FEATURES) + check_names(graph)
    for i, name in enumerate(graph.names):
        problems += [f"station {name!r}: {each}" for each in dict.fromkeys(_problems(graph, i))]
    refuse("JMT cannot express this model:", problems)
    title = NOT_XML.sub(" ", network.name or "model")
    stamp = time.strftime("%a %b %d %H:%M:%S UTC %Y", time.gmtime())
    root = Element("archive", {"name": title, "timestamp": stamp, SCHEMA: "Archive.xsd"})
    settings = {"maxSamples": "1000000", "polling": "1.0", SCHEMA: "SIMmodeldefinition.xsd"}
    _Export(graph, root, SubElement(root, "sim", settings, name=title)).write()
    return document(root)


def _problems(graph: Graph, i: int) -> Iterator[str]:
    stages, station, members = graph.stages, graph.stations[i], graph.stages.at_station[i]
    for k in members:
        service = None if station.instant else stages.service[k]
        laws = {
            "arrivals": stages.arrivals.get(k),
            "service": service,
            "patience": stages.patience[k],
        }
        for key, process in laws.items():
            try:
                if process is not None:
                    write_law(Element("scratch"), process)
            except UntranslatableError as error:
                yield f"{error} as its {key}"
        if arrivals := laws["arrivals"]:
            c = stages.job_class[k]
            if not arrivals.is_exponential and any(
                stages.job_class[j] == c and j != k for j in stages.arrivals
            ):
                yield "arrivals that are not Poisson, beside those of other stations"
            if i in graph.blocking:
                yield "it blocks other stations but drops external arrivals"
        if isinstance(service, MAP) and not isinstance(service, PhaseType) and station.servers > 1:
            yield "several servers, each with its own correlated process"
        if stages.abandon[k]:
            yield "routes for the jobs that abandon"
    if len({stages.job_class[k] for k in members}) < len(members):
        yield "a path that comes here more than once"
    branches = [branch for k in members for branch in stages.branches[k]]
    if len({b.job_class for b in branches}) < len(
        {(b.job_class, tuple(b.routes)) for b in branches}
    ):
        yield "jobs that switch to a path which others are leaving here"
    between = (
        station.instant
        or any(t.becomes for t in station.classes.values())
        or _rule_is_apart(graph, i)
    )
    if between and any(j in graph.blocking for j, _ in graph.routes[i]):
        yield "a router or a switch of class before a station that blocks"


def _rule_is_apart(graph: Graph, i: int) -> bool:
    """JMT's rules choose among all of a node's links, so any other way out needs a node between."""
    stages = graph.stages
    branches = [branch for k in stages.at_station[i] for branch in stages.branches[k]]
    targets = {tuple(stages.station[j] for j, _ in branch.routes) for branch in branches}
    varied = len(targets) > 1 or any(branch.leaving for branch in branches)
    return graph.stations[i].routing != "random" and varied


class _Export:
    def __init__(self, graph: Graph, root: Element, sim: Element) -> None:
        self.graph, self.root, self.sim = graph, root, sim
        self.classes = [each.name for each in graph.classes] or [ONLY_CLASS]
        self.sections, self.taken = Sections(self.classes), {*graph.names, *_RESERVED}
        self.names = [self._unused(name) if name in _RESERVED else name for name in graph.names]
        self.source, self.sink = self._unused("Source"), self._unused("Sink")
        self.links: dict[str, dict[str, None]] = {}

    def _unused(self, name: str) -> str:
        while name in self.taken:
            name += "_"
        self.taken.add(name)
        return name

    def write(self) -> None:
        graph = self.graph
        self._add_classes()
        if graph.sources:
            self._add_source()
        for i in range(len(graph.stations)):
            self._add_station(i)
            for note in self._notes(i):
                warn(f"station {graph.names[i]!r}: {note}")
        if graph.sources:
            SubElement(SubElement(self.sim, "node", name=self.sink), "section", className="JobSink")
        self._add_measures()
        for name, targets in self.links.items():
            for target in targets:
                SubElement(self.sim, "connection", source=name, target=target)
        if graph.stages.starts:
            self._add_preload()
        self._add_drawing()

    def _notes(self, i: int) -> Iterator[str]:
        graph, station = self.graph, self.graph.stations[i]
        if self.names[i] != station.name:
            yield f"JMT reserves this name, so there it is {self.names[i]!r}"
        if any(j != i and j in graph.blocking for j, _ in graph.routes[i]):
            yield BLOCKING + FREED_PLACE * graph.can_fill(station)
        if station.speeds:
            yield PACE
        branches = (b for k in graph.stages.at_station[i] for b in graph.stages.branches[k])
        sharing = {b.job_class for b in branches if b.turn < 0 and len(b.routes) > 1}
        if station.routing == "round-robin" and len(sharing) > 1:
            yield "its classes share one turn of round-robin, but in JMT each has its own"

    def _population(self, c: int) -> int:
        return (
            self.graph.classes[c].population if self.graph.classes else self.graph.population
        ) or 0

    def _add_classes(self) -> None:
        graph, stages = self.graph, self.graph.stages
        references = {
            stages.job_class[k]: stages.station[k] for chain in stages.chains for k in chain
        }
        references |= {c: stages.station[k] for c, k in stages.starts.items()}
        entering = {stages.job_class[k] for k in stages.arrivals}
        for c, name in enumerate(self.classes):
            priority = graph.classes[c].priority if graph.classes else 0
            element = SubElement(self.sim, "userClass", name=name, priority=str(priority))
            if c in references:
                jobs = str(self._population(c))
                element.attrib.update(
                    type="closed", customers=jobs, referenceSource=self.names[references[c]]
                )
            else:
                origin = self.source if c in entering else "ClassSwitch"
                element.attrib.update(type="open", referenceSource=origin)

    def _add_router(self, node: Element, shares: Shares, rule: str = "random") -> None:
        self.sections.router(node, shares, rule)
        self.links[node.get("name", "")] = {t: None for own in shares.values() for t in own}

    def _add_source(self) -> None:
        """A class has one source in JMT, so several Poisson streams become one that is split."""
        stages, laws, shares = self.graph.stages, {}, {}
        streams: dict[str, dict[str, Process]] = defaultdict(dict)
        for k, arrivals in stages.arrivals.items():
            streams[self.classes[stages.job_class[k]]][self.names[stages.station[k]]] = arrivals
        for c, own in streams.items():
            total = math.fsum(stream.rate for stream in own.values())
            laws[c] = Exponential(total) if len(own) > 1 else next(iter(own.values()))
            shares[c] = {target: stream.rate / total for target, stream in own.items()}
        node = SubElement(self.sim, "node", name=self.source)
        self.sections.times(SubElement(node, "section", className="RandomSource"), laws)
        SubElement(node, "section", className="ServiceTunnel")
        self._add_router(node, shares)

    def _passage(self, name: str, switches: Shares | None = None) -> Element:
        node = SubElement(self.sim, "node", name=name)
        self.sections.queue(node)
        if switches:
            self.sections.switch(node, switches)
        else:
            SubElement(node, "section", className="ServiceTunnel")
        return node

    def _add_station(self, i: int) -> None:
        graph, stages, station = self.graph, self.graph.stages, self.graph.stations[i]
        members = {self.classes[stages.job_class[k]]: k for k in stages.at_station[i]}
        switches = {
            c: {self.classes[b.job_class]: b.share for b in stages.branches[k]}
            for c, k in members.items()
        }
        switches = switches if any(own.keys() != {c} for c, own in switches.items()) else {}
        if station.instant:
            node = self._passage(self.names[i], switches)
        else:
            node = SubElement(self.sim, "node", name=self.names[i])
            patience = {c: stages.patience[k] for c, k in members.items()}
            self.sections.queue(node, station, i in graph.blocking, patience)
            self.sections.servers(node, station, {c: stages.service[k] for c, k in members.items()})
            if switches:
                following = self._unused(f"{self.names[i]} switch")
                self._add_router(node, {c: {following: 1.0} for c in members})
                node = self._passage(following, switches)
        self._add_exits(i, node)

    def _add_exits(self, i: int, node: Element) -> None:
        stages, rule = self.graph.stages, self.graph.stations[i].routing
        apart, shares = _rule_is_apart(self.graph, i), {}
        choosers: dict[tuple[str, ...], tuple[str, Shares]] = {}
        for branch in (branch for k in stages.at_station[i] for branch in stages.branches[k]):
            c = self.classes[branch.job_class]
            own = {self.names[stages.station[j]]: share for j, share in branch.routes}
            if apart and len(own) > 1:
                if tuple(own) not in choosers:
                    choosers[tuple(own)] = self._unused(f"{self.names[i]} {rule}"), {}
                name, chosen = choosers[tuple(own)]
                chosen[c], own = own, {name: 1 - branch.leaving}
            shares[c] = own | ({self.sink: branch.leaving} if branch.leaving else {})
        self._add_router(node, shares, "random" if apart else rule)
        for name, chosen in choosers.values():
            self._add_router(self._passage(name), chosen, rule)

    def _add_measures(self) -> None:
        common = {"alpha": "0.05", "precision": "0.03", "nodeType": "station", "verbose": "false"}
        for name, station in zip(self.names, self.graph.stations, strict=True):
            measures = _MEASURES + ("Drop Rate",) * (station.capacity is not None)
            place = {
                "referenceNode": name,
                "referenceUserClass": "" if self.graph.classes else ONLY_CLASS,
            }
            for measure in () if station.instant else measures:
                SubElement(
                    self.sim, "measure", common | place, name=f"{name}_{measure}", type=measure
                )

    def _add_preload(self) -> None:
        graph, stages = self.graph, self.graph.stages
        placed: dict[int, dict[str, int]] = defaultdict(lambda: defaultdict(int))
        for c, start in stages.starts.items():
            jobs = self._population(c)
            for k in (start, *next(chain for chain in stages.chains if start in chain)):
                station, here = graph.stations[stages.station[k]], placed[stages.station[k]]
                room = 0 if station.instant else (station.capacity or math.inf) - sum(here.values())
                if count := int(min(jobs, room)):
                    here[self.classes[stages.job_class[k]]] += count
                    jobs -= count
        preload = SubElement(self.sim, "preload")
        for i, counts in placed.items():
            holder = (
                SubElement(preload, "stationPopulations", stationName=self.names[i])
                if counts
                else preload
            )
            for name, count in counts.items():
                SubElement(holder, "classPopulation", population=str(count), refClass=name)

    def _add_drawing(self) -> None:
        drawing = SubElement(self.root, "jmodel", {SCHEMA: "JModelGUI.xsd"})
        for name in self.classes:
            SubElement(drawing, "userClass", color="#FF0000FF", name=name)
        given = dict(zip(self.names, (each.position for each in self.graph.stations), strict=True))
        inner = (name for name in self.links if name != self.source)
        points: Mapping[str, tuple[float, float]] = {
            name: given.get(name) or (180.0 * (1 + n % 6), 100.0 + 120 * (n // 6))
            for n, name in enumerate(inner)
        }
        if self.graph.sources:
            right = max(x for x, _ in points.values())
            points = {**points, self.source: (20.0, 100.0), self.sink: (right + 180, 100.0)}
        for name, (x, y) in points.items():
            holder = SubElement(drawing, "station", name=name)
            SubElement(holder, "position", rotate="false", x=str(x), y=str(y))
