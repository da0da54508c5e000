"""A network of product form as a JMVA model."""

import math
from collections import defaultdict
from xml.etree.ElementTree import Element, SubElement

from qcore.analysis.flows import solve_component
from qcore.io.jmt.elements import ONLY_CLASS, SCHEMA, check_names, document, refuse
from qcore.network import Network
from qcore.network.features import Feature, obstacles
from qcore.network.graph import Graph
from qcore.network.links import Links
from qcore.network.model import graph_of

_FEATURES = {
    *(Feature.CONTINUOUS_TIME, Feature.OPEN, Feature.CLOSED, Feature.CLASSES, Feature.SPEEDS),
    *(Feature.SEVERAL_SERVERS, Feature.INFINITE_SERVERS, Feature.SHARING, Feature.LCFS),
    Feature.INSTANT,
}


def _problems(graph: Graph) -> list[str]:
    stages, problems = graph.stages, obstacles(graph, _FEATURES) + check_names(graph)
    for k, arrivals in stages.arrivals.items():
        if not arrivals.is_exponential:
            problems.append(
                f"station {graph.names[stages.station[k]]!r}: arrivals that are not Poisson"
            )
    for station, members in zip(graph.stations, stages.at_station, strict=True):
        laws = [stages.service[k] for k in members if stages.service[k].can_be_analysed]
        insensitive = station.discipline == "ps" or not graph.can_wait(station)
        alike = all(law.is_exponential and math.isclose(law.mean, laws[0].mean) for law in laws)
        if not all(law.is_renewal for law in laws) or not (insensitive or alike):
            problems.append(f"station {station.name!r}: service that has no product form")
        if station.speeds and (graph.classes or not graph.population):
            problems.append(f"station {station.name!r}: speeds, but for one closed class")
    return problems


def _visits(graph: Graph, totals: list[float]) -> list[float]:
    """For each stage, those of a job from outside, or between two visits to its reference."""
    stages = graph.stages
    senders: list[Links] = [[] for _ in range(len(stages))]
    starts, visits = set(stages.starts.values()), [0.0] * len(stages)
    for k, routes in enumerate(stages.routes):
        for j, share in routes:
            senders[j] += [(k, share)] * (j not in starts)
    for k in starts:
        visits[k] = 1.0
    for k, arrivals in stages.arrivals.items():
        visits[k] = arrivals.rate / totals[stages.job_class[k]]
    for component in stages.components:
        solve_component(component, senders.__getitem__, visits)
    return visits


def jmva_text(network: Network) -> str:
    graph = graph_of(network)
    refuse("JMVA cannot express this model:", _problems(graph))
    stages, names = graph.stages, [each.name for each in graph.classes] or [ONLY_CLASS]
    rates = [0.0] * len(names)
    for k, arrivals in stages.arrivals.items():
        rates[stages.job_class[k]] += arrivals.rate
    root = Element("model", {SCHEMA: "JMTmodel.xsd"})
    parameters = SubElement(root, "parameters")
    classes = SubElement(parameters, "classes", number=str(len(names)))
    for c, name in enumerate(names):
        if jobs := graph.classes[c].population if graph.classes else graph.population:
            SubElement(classes, "closedclass", name=name, population=str(jobs))
        else:
            SubElement(classes, "openclass", name=name, rate=repr(rates[c]))
    timed = [i for i, station in enumerate(graph.stations) if not station.instant]
    holder, visits = (
        SubElement(parameters, "stations", number=str(len(timed))),
        _visits(graph, rates),
    )
    for i in timed:
        station, counts, means = graph.stations[i], defaultdict[int, float](float), {}
        for k in stages.at_station[i]:
            counts[stages.job_class[k]] += visits[k]
            means[stages.job_class[k]] = stages.service[k].mean
        delay = station.servers == math.inf
        kind = "ldstation" if station.speeds else "delaystation" if delay else "listation"
        element = SubElement(holder, kind, name=station.name)
        if kind != "delaystation":
            element.set("servers", "1" if station.speeds else str(station.servers))
        times, table = SubElement(element, "servicetimes"), SubElement(element, "visits")
        for c, name in enumerate(names):
            SubElement(table, "visit", customerclass=name).text = repr(counts[c])
            if not station.speeds:
                SubElement(times, "servicetime", customerclass=name).text = repr(means.get(c, 0.0))
                continue
            paces = (
                station.speeds[min(n, len(station.speeds)) - 1] * min(n, station.servers)
                for n in range(1, (graph.population or 0) + 1)
            )
            text = ";".join(repr(means[c] / pace) for pace in paces)
            SubElement(times, "servicetimes", customerclass=name).text = text
    return document(root)
