"""A network as a JMT model."""

import math
import re
from collections.abc import Mapping
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from qcore.io.jmt.elements import UntranslatableError, add, add_value, refuse
from qcore.io.jmt.laws import write_law
from qcore.network import Network
from qcore.network.features import Feature, obstacles
from qcore.network.graph import Graph
from qcore.network.model import graph_of
from qcore.network.station import Station
from qcore.processes import MAP, Erlang, Exponential, PhaseType, Process

_CLASS = "Class1"
_STRATEGIES = "jmt.engine.NetStrategies."
_SCHEMA = "xsi:noNamespaceSchemaLocation"
_NOT_XML = re.compile("[\0-\x1f\ufffe\uffff]")
_MEASURES = ("Number of Customers", "Response Time", "Throughput", "Utilization")
# Samplers and batches pass here, and are refused with the other laws that JMT lacks.
_FEATURES = {
    *(Feature.CONTINUOUS_TIME, Feature.OPEN, Feature.CLOSED, Feature.SAMPLERS, Feature.BATCHES),
    *(Feature.CAPACITIES, Feature.SEVERAL_SERVERS, Feature.INFINITE_SERVERS, Feature.BLOCKING),
}


def jmt_text(network: Network) -> str:
    """The text of a .jsimg file. What JMT cannot express is refused, all in one list."""
    graph = graph_of(network)
    refuse("JMT cannot express this model:", _problems(graph))
    title = _NOT_XML.sub(" ", network.name or "model")
    root = Element("archive", {"xmlns:xsi": "http://www.w3.org/2001/XMLSchema-instance"})
    root.attrib.update({"name": title, _SCHEMA: "Archive.xsd"})
    settings = {"maxSamples": "1000000", "polling": "1.0", _SCHEMA: "SIMmodeldefinition.xsd"}
    sim = SubElement(root, "sim", settings, name=title)
    source, sink = (_unused(name, graph) for name in ("Source", "Sink"))
    job_class = SubElement(sim, "userClass", name=_CLASS, priority="0")
    links: dict[str, Mapping[str, float]] = {}
    if graph.population:
        job_class.attrib.update(
            type="closed", customers=str(graph.population), referenceSource=graph.names[0]
        )
    else:
        job_class.attrib.update(type="open", referenceSource=source)
        links[source] = _add_source(sim, source, graph)
    blocking = set(graph.blocking)
    for i, station in enumerate(graph.stations):
        shares = {graph.names[target]: share for target, share in graph.routes[i]}
        links[station.name] = shares | ({sink: graph.leaving[i]} if graph.leaving[i] else {})
        _add_router(_add_station(sim, station, i in blocking), links[station.name])
    if not graph.population:
        SubElement(SubElement(sim, "node", name=sink), "section", className="JobSink")
    _add_measures(sim, graph)
    for name, shares_by_target in links.items():
        for target in shares_by_target:
            SubElement(sim, "connection", source=name, target=target)
    if graph.population:
        _add_preload(sim, graph, graph.population)
    _add_drawing(root, graph, [] if graph.population else [source, sink])
    indent(root, "    ")
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{tostring(root, encoding="unicode")}\n'


def _is_poisson(process: Process | None) -> bool:
    return isinstance(process, Erlang) and process.shape == 1


def _problems(graph: Graph) -> list[str]:
    problems = obstacles(graph, _FEATURES)
    blocking = set(graph.blocking)
    for i, station in enumerate(graph.stations):
        found = []
        for key, process in (("arrivals", station.arrivals), ("service", station.service)):
            try:
                if process is not None:
                    write_law(Element("scratch"), process)
            except UntranslatableError as error:
                found.append(f"{error} as its {key}")
        if station.arrivals is not None:
            if len(graph.sources) > 1 and not _is_poisson(station.arrivals):
                found.append("arrivals that are not Poisson, beside those of other stations")
            if i in blocking:
                found.append("it blocks other stations but drops external arrivals")
        correlated = isinstance(station.service, MAP) and not isinstance(station.service, PhaseType)
        if correlated and station.servers > 1:
            found.append("several servers, each with its own correlated process")
        if _NOT_XML.search(station.name):
            found.append("a control character in its name")
        problems += [f"station {station.name!r}: {problem}" for problem in found]
    return problems


def _unused(name: str, graph: Graph) -> str:
    while name in graph.index:
        name += "_"
    return name


def _by_class(section: Element, java_class: str, name: str) -> Element:
    array = add(section, java_class, name, array=True)
    SubElement(array, "refClass").text = _CLASS
    return array


def _add_time(section: Element, process: Process) -> None:
    array = _by_class(section, _STRATEGIES + "ServiceStrategy", "ServiceStrategy")
    name = "ServiceTimeStrategy"
    write_law(add(array, f"{_STRATEGIES}ServiceStrategies.{name}", name), process)


def _add_source(sim: Element, name: str, graph: Graph) -> dict[str, float]:
    """A class has one source in JMT, so several Poisson streams become one that is split."""
    streams = {s.name: s.arrivals for s in graph.stations if s.arrivals is not None}
    total = math.fsum(stream.rate for stream in streams.values())
    node = SubElement(sim, "node", name=name)
    arrivals = Exponential(total) if len(streams) > 1 else next(iter(streams.values()))
    _add_time(SubElement(node, "section", className="RandomSource"), arrivals)
    SubElement(node, "section", className="ServiceTunnel")
    shares = {target: stream.rate / total for target, stream in streams.items()}
    _add_router(node, shares)
    return shares


def _add_station(sim: Element, station: Station, blocks: bool) -> Element:
    node = SubElement(sim, "node", name=station.name)
    queue = SubElement(node, "section", className="Queue")
    add_value(queue, "size", station.capacity or -1)
    rules = _by_class(queue, "java.lang.String", "dropStrategies")
    add_value(rules, "dropStrategy", "BAS blocking" if blocks else "drop")
    add(queue, _STRATEGIES + "QueueGetStrategies.FCFSstrategy", "FCFSstrategy")
    order = _by_class(queue, _STRATEGIES + "QueuePutStrategy", "QueuePutStrategy")
    add(order, _STRATEGIES + "QueuePutStrategies.TailStrategy", "TailStrategy")
    # JMT's delays have no size, so one with a capacity becomes as many servers.
    servers = station.capacity if station.servers == math.inf else int(station.servers)
    section = SubElement(node, "section", className="Server" if servers else "Delay")
    if servers:
        add_value(section, "maxJobs", servers)
        add_value(_by_class(section, "java.lang.Integer", "numberOfVisits"), "numberOfVisits", 1)
    _add_time(section, station.service)
    return node


def _add_router(node: Element, shares: Mapping[str, float]) -> None:
    section = SubElement(node, "section", className="Router")
    array = _by_class(section, _STRATEGIES + "RoutingStrategy", "RoutingStrategy")
    strategy = add(array, _STRATEGIES + "RoutingStrategies.EmpiricalStrategy", "Probabilities")
    entry_class = "jmt.engine.random.EmpiricalEntry"
    entries = add(strategy, entry_class, "EmpiricalEntryArray", array=True)
    for target, share in shares.items():
        entry = add(entries, entry_class, "EmpiricalEntry")
        add_value(entry, "stationName", target)
        add_value(entry, "probability", share)


def _add_measures(sim: Element, graph: Graph) -> None:
    common = {"alpha": "0.05", "precision": "0.03", "nodeType": "station", "verbose": "false"}
    for station in graph.stations:
        for measure in _MEASURES + ("Drop Rate",) * (station.capacity is not None):
            place = {"referenceNode": station.name, "referenceUserClass": _CLASS}
            name = f"{station.name}_{measure}"
            SubElement(sim, "measure", common | place, name=name, type=measure)


def _add_preload(sim: Element, graph: Graph, jobs: int) -> None:
    preload = SubElement(sim, "preload")
    for station in graph.stations:
        if here := min(jobs, station.capacity or jobs):
            holder = SubElement(preload, "stationPopulations", stationName=station.name)
            SubElement(holder, "classPopulation", population=str(here), refClass=_CLASS)
            jobs -= here


def _add_drawing(root: Element, graph: Graph, ends: list[str]) -> None:
    drawing = SubElement(root, "jmodel", {_SCHEMA: "JModelGUI.xsd"})
    SubElement(drawing, "userClass", color="#FF0000FF", name=_CLASS)
    points = {
        station.name: station.position or (180.0 * (1 + i % 6), 100.0 + 120 * (i // 6))
        for i, station in enumerate(graph.stations)
    }
    right = max(x for x, _ in points.values())
    points.update(zip(ends, [(20.0, 100.0), (right + 180, 100.0)], strict=False))
    for name, (x, y) in points.items():
        holder = SubElement(drawing, "station", name=name)
        SubElement(holder, "position", rotate="false", x=str(x), y=str(y))
