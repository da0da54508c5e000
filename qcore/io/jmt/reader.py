"""A JMT model as the tables of a model file."""

import math
from contextlib import suppress
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

from qcore import _checks as check
from qcore._warnings import warn
from qcore.errors import ModelError
from qcore.io.jmt import elements
from qcore.io.jmt.jmva import read_jmva
from qcore.io.jmt.laws import Table
from qcore.io.jmt.nodes import Node, State
from qcore.io.jmt.queues import Queue
from qcore.io.jmt.routers import Moves, moves_from, recurrent
from qcore.io.jmt.stations import Translation
from qcore.network.versions import versioned


def read_jmt(text: str, folder: Path) -> dict[str, Any]:
    """The model, unchecked. What has no counterpart is refused, all in one list."""
    root = elements.parse(text)
    if root.find("parameters/classes") is not None:
        return read_jmva(root)
    sim = root if root.tag == "sim" else root.find("sim")
    if sim is None:
        problem = "has neither <sim> nor <parameters>, so this is not a JSIM or JMVA model"
        raise ModelError(f"<{root.tag[:40]}> {problem}")
    classes, closed = _classes(sim)
    population = sum(table.get("population", 0) for table in classes.values())
    most = population if closed == classes.keys() else math.inf
    nodes = _nodes(sim, list(classes), most)
    moves = moves_from(_starts(nodes, classes), nodes, closed)
    _check_ends(nodes, moves)
    queues = _queues(nodes, moves, classes, most)
    problems = _problems(sim, nodes, queues, moves, closed)
    elements.refuse("this JMT model uses what qcore does not support:", problems)
    if len(classes) > 1:
        moves = moves_from(_recurrent_starts(nodes, classes, moves), nodes, closed)
    model: dict[str, Any] = {}
    if name := sim.get("name", "").removesuffix(".jsimg").removesuffix(".jsimw"):
        model["name"] = name
    if len(classes) > 1:
        model["classes"] = classes
    elif closed:
        model["population"] = check.count(population, "the number of customers")
    model["stations"] = Translation(nodes, queues, moves, classes, folder).stations()
    _add_positions(root, model["stations"])
    return versioned(model)


def _classes(sim: Element) -> tuple[dict[str, Table], set[str]]:
    """Their tables, and the names of the closed ones, which may have no jobs of their own."""
    classes: dict[str, Table] = {}
    closed = set()
    for element in sim.findall("userClass"):
        name = element.get("name", "")
        if name in classes:
            raise ModelError(f"two classes are called {check.show(name)}")
        table = classes[name] = {}
        if priority := elements.to_number(element.get("priority", "0"), "a priority"):
            table["priority"] = check.count(priority, "a priority", least=-(10**9))
        if element.get("type", "").lower() == "closed":
            closed.add(name)
            jobs = elements.to_number(element.get("customers"), "the number of customers")
            if population := check.count(jobs, "the number of customers", least=0):
                table.update(population=population, reference=element.get("referenceSource", ""))
    if not classes:
        raise ModelError("the model has no class of jobs")
    return classes, closed


def _nodes(sim: Element, classes: list[str], population: float) -> dict[str, Node]:
    found, connections = sim.findall("node"), sim.findall("connection")
    size = (len(found) + len(connections)) * len(classes)
    check.count(
        size, "nodes and links times classes", least=0, most=elements.MAX_NODES_TIMES_CLASSES
    )
    targets: dict[str, dict[str, None]] = {}
    for element in found:
        name = element.get("name", "")
        if name in targets:
            raise ModelError(f"two nodes are called {check.show(name)}")
        targets[name] = {}
    for connection in connections:
        source, target = connection.get("source", ""), connection.get("target", "")
        for end in (source, target):
            if end not in targets:
                raise ModelError(f"a connection names {check.show(end)}, which is not a node")
        targets[source][target] = None
    nodes = {}
    for element, name in zip(found, targets, strict=True):
        try:
            nodes[name] = Node(element, list(targets[name]), classes, population)
        except ModelError as error:
            raise ModelError(f"node {check.show(name)}: {error}") from None
    return nodes


def _starts(nodes: dict[str, Node], classes: dict[str, Table]) -> list[State]:
    starts = [(table["reference"], c) for c, table in classes.items() if "population" in table]
    for name, _ in starts:
        if name not in nodes:
            raise ModelError(f"the reference station {check.show(name)} is not a node")
    if len(classes) == 1 and starts:
        return starts
    sources = (node for node in nodes.values() if node.role == "source")
    return starts + [(n.name, c) for n in sources for c in classes if n.visits[c].time is not None]


def _recurrent_starts(
    nodes: dict[str, Node], classes: dict[str, Table], moves: Moves
) -> list[State]:
    """Jobs that never come back to their reference in their first class start where they end up."""
    for name, table in list(classes.items()):
        start = table.get("reference", ""), name
        if "population" not in table or start in (states := recurrent(start, moves)):
            continue
        node, other = min(states, key=lambda state: (state[1] != name, state[0] != start[0]))
        jobs, home = table.pop("population"), classes[other]
        del table["reference"]
        home["population"] = home.get("population", 0) + jobs
        home.setdefault("reference", node)
        warn(
            f"JMT class {name!r}: its jobs do not come back to {start[0]!r} in this class, so they "
            f"start at {home['reference']!r} in class {other!r}"
        )
    return _starts(nodes, classes)


def _queues(
    nodes: dict[str, Node], moves: Moves, classes: dict[str, Table], population: float
) -> dict[str, Queue]:
    priorities = {c: table.get("priority", 0) for c, table in classes.items()}
    queues = {}
    for name, node in nodes.items():
        visits = {c: visit for c, visit in node.visits.items() if (name, c) in moves}
        # An open model of one class keeps the stations that no job reaches.
        if not visits and len(classes) == 1 and population == math.inf and node.role == "station":
            visits = {c: v for c, v in node.visits.items() if v.time and not v.problems}
        if visits:
            queues[name] = Queue(node, visits, priorities, population)
    return queues


def _check_ends(nodes: dict[str, Node], moves: Moves) -> None:
    for (name, _), exits in moves.items():
        if not exits and nodes[name].role != "sink" and not nodes[name].problems:
            raise ModelError(f"node {name!r}: it has no outgoing connection, not even to a sink")
        if any(nodes[target].role == "source" for target, _ in exits):
            raise ModelError(f"node {name!r}: it routes to a source")


def _problems(
    sim: Element, nodes: dict[str, Node], queues: dict[str, Queue], moves: Moves, closed: set[str]
) -> list[str]:
    problems = []
    for region in sim.findall("blockingRegion"):
        limits = (v for item in region for k, v in item.items() if k.startswith("max"))
        if any(limit.strip() != "-1" for limit in limits):
            problems.append(f"region {check.show(region.get('name'))}: a finite capacity region")
    for name, node in nodes.items():
        found = [*node.problems, *(queues[name].problems if name in queues else ())]
        for c, visit in node.visits.items():
            if (name, c) in moves:
                found += visit.problems
                found += (
                    p for new in visit.switches or [c] for p in node.visits[new].exit_problems
                )
                found += ["jobs of a closed class that renege"] * bool(
                    visit.patience and c in closed
                )
        problems += [f"node {name!r}: {problem}" for problem in dict.fromkeys(found)]
    return problems


def _add_positions(root: Element, stations: dict[str, dict[str, Any]]) -> None:
    for drawn in root.findall("jmodel/station"):
        position, name = drawn.find("position"), drawn.get("name", "")
        if position is not None and name in stations:
            with suppress(ModelError):
                point = [elements.to_number(position.get(axis), axis) for axis in "xy"]
                stations[name]["position"] = point
