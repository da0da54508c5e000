"""A JMT model as the tables of a model file."""

import math
from collections import defaultdict
from contextlib import suppress
from typing import Any
from xml.etree.ElementTree import Element

from qcore import _checks as check
from qcore._warnings import warn
from qcore.errors import ModelError
from qcore.io.jmt import elements
from qcore.io.jmt.nodes import Node
from qcore.network import ordering
from qcore.network.process_schema import process_from_dict
from qcore.network.versions import versioned

# A node that takes no time in JMT, but has to stay a station, is this much faster than the rest.
_INSTANT = 1e6
MAX_ROUTER_PATHS = 2_000_000


def read_jmt(text: str) -> dict[str, Any]:
    """The model, unchecked. What has no counterpart is refused, all in one list."""
    root = elements.parse(text)
    sim = root if root.tag == "sim" else root.find("sim")
    if sim is None:
        raise ModelError(f"<{root.tag[:40]}> has no <sim> element, so this is not a JSIM model")
    classes = sim.findall("userClass")
    if not classes:
        raise ModelError("the model has no class of jobs")
    population = None
    if classes[0].get("type", "").lower() == "closed":
        customers = elements.to_number(classes[0].get("customers"), "the number of customers")
        population = check.count(customers, "the number of customers")
    nodes = _nodes(sim, population)
    reference = classes[0].get("referenceSource", "")
    active = _visited(nodes, reference if population else None)
    problems = _model_problems(sim, classes)
    for node in nodes.values():
        if node.role == "disabled" and node.name in active and len(classes) == 1:
            node.problems.append("jobs reach it, but its service or routing is disabled")
        problems += [f"node {node.name!r}: {problem}" for problem in dict.fromkeys(node.problems)]
    elements.refuse("this JMT model uses what qcore does not support:", problems)
    nodes = {
        name: node
        for name, node in sorted(nodes.items(), key=lambda item: item[0] != reference)
        if name in active or (node.role == "station" and not population)
    }
    model: dict[str, Any] = {}
    if name := sim.get("name", "").removesuffix(".jsimg").removesuffix(".jsimw"):
        model["name"] = name
    if population:
        model["population"] = population
    model["stations"] = _stations(nodes)
    _add_positions(root, model["stations"])
    return versioned(model)


def _nodes(sim: Element, population: int | None) -> dict[str, Node]:
    found = sim.findall("node")
    targets: dict[str, dict[str, None]] = {}
    for element in found:
        name = element.get("name", "")
        if name in targets:
            raise ModelError(f"two nodes are called {check.show(name)}")
        targets[name] = {}
    for connection in sim.findall("connection"):
        source, target = connection.get("source", ""), connection.get("target", "")
        for end in (source, target):
            if end not in targets:
                raise ModelError(f"a connection names {check.show(end)}, which is not a node")
        targets[source][target] = None
    nodes = {}
    for element, name in zip(found, targets, strict=True):
        try:
            nodes[name] = Node(element, list(targets[name]), population or math.inf)
        except ModelError as error:
            raise ModelError(f"node {check.show(name)}: {error}") from None
    return nodes


def _model_problems(sim: Element, classes: list[Element]) -> list[str]:
    problems = []
    if len(classes) > 1:
        names = ", ".join(check.show(element.get("name")) for element in classes[:10])
        problems.append(f"{len(classes)} job classes ({names}); only single-class models import")
    for region in sim.findall("blockingRegion"):
        limits = (v for item in region for k, v in item.items() if k.startswith("max"))
        if any(limit.strip() != "-1" for limit in limits):
            problems.append(f"region {check.show(region.get('name'))}: a finite capacity region")
    return problems


def _visited(nodes: dict[str, Node], reference: str | None) -> set[str]:
    if reference is not None and reference not in nodes:
        raise ModelError(f"the reference station {check.show(reference)} is not a node")
    index = {name: i for i, name in enumerate(nodes)}
    links = [[index[target] for target in node.shares] for node in nodes.values()]
    sources = [name for name, node in nodes.items() if node.role == "source"]
    starts = sources if reference is None else [reference]
    seen = ordering.reachable(links, (index[name] for name in starts))
    return {name for name in nodes if seen[index[name]]}


def _stations(nodes: dict[str, Node]) -> dict[str, dict[str, Any]]:
    for node in nodes.values():
        node.shares = {target: share for target, share in node.shares.items() if target in nodes}
        if any(nodes[target].role == "source" for target in node.shares):
            raise ModelError(f"node {node.name!r}: it routes to a source")
    blocking = {name for name, node in nodes.items() if node.table.get("when_full") == "block"}
    _bypass_routers(nodes, blocking)
    for node in nodes.values():
        if node.role == "source":
            _attach_source(node, nodes, blocking)
    stay = any(node.role == "router" for node in nodes.values())
    instant = {"service": _instant_service(nodes)} if stay else {}
    entered = {target for node in nodes.values() for target in node.shares}
    stations = {}
    for name, node in nodes.items():
        if node.role not in ("station", "router"):
            continue
        if not node.shares and name in entered:
            raise ModelError(f"node {name!r}: it has no outgoing connection, not even to a sink")
        if node.role == "router":
            _warn(name, "it stays a station, with a negligible service time")
        elif node.shared:
            _warn(
                name,
                "processor sharing is read as FCFS, which with exponential service has the same "
                "numbers of jobs, losses and mean response time, but other waits and quantiles",
            )
        elif node.table["service"].get("type") in ("map", "mmpp") and "servers" in node.table:
            _warn(name, "its servers share one correlated process in JMT; here each has its own")
        routes = {t: min(p, 1.0) for t, p in node.shares.items() if nodes[t].role != "sink"}
        stations[name] = instant | node.table | ({"routes": routes} if routes else {})
    return stations


def _warn(name: str, message: str) -> None:
    warn(f"JMT node {name!r}: {message}")


def _instant_service(nodes: dict[str, Node]) -> dict[str, float]:
    tables = (node.table.get(key) for node in nodes.values() for key in ("arrivals", "service"))
    rates = []
    for table in filter(None, tables):
        with suppress(ModelError):  # validation reports it, with its station
            rates.append(process_from_dict(table).rate)
    return {"rate": _INSTANT * max(rates, default=1.0)}


def _bypass_routers(nodes: dict[str, Node], blocking: set[str]) -> None:
    """Fold routers into their senders' probabilities, but for those where blocked jobs wait."""
    senders = defaultdict(set)
    for name, node in nodes.items():
        for target in node.shares:
            senders[target].add(name)
    work = 0
    for name, router in list(nodes.items()):
        if router.role != "router" or name in blocking or blocking & router.shares.keys():
            continue
        router.shares.pop(name, None)
        total = math.fsum(router.shares.values())
        if not total:
            raise ModelError(f"node {name!r}: jobs that get here can never leave it")
        for sender in (nodes[s] for s in senders[name] if s != name and s in nodes):
            work += len(router.shares)
            check.count(work, "the number of paths through routers", most=MAX_ROUTER_PATHS)
            through = sender.shares.pop(name) / total
            for target, share in router.shares.items():
                sender.shares[target] = sender.shares.get(target, 0.0) + through * share
                senders[target].add(sender.name)
        del nodes[name]


def _attach_source(source: Node, nodes: dict[str, Node], blocking: set[str]) -> None:
    """Give the arrivals to the source's targets, if that is exact. Else it stays, as a router."""
    if not source.shares:
        raise ModelError(f"node {source.name!r}: it has no outgoing connection")
    arrivals = source.table["arrivals"]
    targets = [nodes[name] for name in source.shares]
    poisson = set(arrivals) == {"rate"} and isinstance(arrivals["rate"], float)
    if (len(targets) > 1 and not poisson) or any(
        node.role == "sink" or node.name in blocking or "arrivals" in node.table for node in targets
    ):
        source.role = "router"
        return
    for node in targets:
        share = {"rate": arrivals["rate"] * source.shares[node.name]} if poisson else arrivals
        node.table = {"arrivals": share, **node.table}


def _add_positions(root: Element, stations: dict[str, dict[str, Any]]) -> None:
    for drawn in root.findall("jmodel/station"):
        position, name = drawn.find("position"), drawn.get("name", "")
        if position is not None and name in stations:
            with suppress(ModelError):
                point = [elements.to_number(position.get(axis), axis) for axis in "xy"]
                stations[name]["position"] = point
