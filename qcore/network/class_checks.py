"""The checks of a whole model with classes."""

import math
from typing import TYPE_CHECKING

from qcore.errors import ModelError
from qcore.network import ordering
from qcore.network.fields import class_fault, fault
from qcore.network.links import unknown

if TYPE_CHECKING:
    from qcore.network.graph import Graph


def check_class_names(graph: "Graph") -> None:
    """Refuse tables that name what is not there, or that a class's kind rules out."""
    for each in graph.classes:
        for key, names in (("path", each.path), ("reference", (each.reference,))):
            for name in names:
                if name is not None and name not in graph.index:
                    raise class_fault(each.name, key, unknown(name, graph.names))
    for station in graph.stations:
        if graph.classes and station.given("arrivals") is not None:
            where = f"[stations.{station.name}.classes.NAME]"
            problem = f"in a model with classes they belong to a class; put them in {where}"
            raise fault(station.name, "arrivals", problem)
        for name in station.classes:
            if problem := _table_problem(graph, station.name, name):
                raise _fault_at(station.name, name, problem)


def _table_problem(graph: "Graph", station: str, name: str) -> str:
    table = graph.stations[graph.index[station]].classes[name]
    if name not in graph.class_index:
        return unknown(name, graph.class_index, "class")
    for other in table.becomes:
        if other not in graph.class_index:
            return f"becomes: {unknown(other, graph.class_index, 'class')}"
    for target in table.routes or ():
        if target not in graph.index:
            return f"routes: {unknown(target, graph.names)}"
    job_class = graph.classes[graph.class_index[name]]
    if table.arrivals is not None or table.saturated:
        if job_class.population is not None:
            return "arrivals: a class with a population has none"
        if job_class.path:
            return "arrivals: those of a class with a path belong in its own table"
    if table.routes is not None and station in job_class.path:
        return "routes: its path says where it goes from here"
    return ""


def _fault_at(station: str, name: str, problem: str) -> ModelError:
    error = fault(station, "classes", f"{name!r}: {problem}")
    error.job_class = name
    return error


def _stage_fault(graph: "Graph", k: int, key: str, problem: str) -> ModelError:
    stages = graph.stages
    name = graph.classes[stages.job_class[k]].name
    return fault(graph.names[stages.station[k]], key, f"class {name!r}: {problem}")


def check_class_flows(graph: "Graph") -> None:
    """Open jobs must be able to leave; closed ones must stay, and keep going round."""
    stages = graph.stages
    if not len(stages):
        raise ModelError("no class has arrivals or a population; give one of them some")
    is_open = ordering.reachable(stages.successors, stages.sources)
    is_closed = ordering.reachable(stages.successors, stages.starts.values())
    exits = (k for k, share in enumerate(stages.leaving) if share > 0)
    can_finish = ordering.reachable(ordering.reversed_edges(stages.successors), exits)
    for k in range(len(stages)):
        if is_closed[k]:
            _check_closed_stage(graph, k, is_open[k])
    for k, targets in enumerate(stages.successors):
        if not is_closed[k] and not can_finish[k]:
            problem = "jobs that get here can never leave the network; the routes of some "
            problem += "station on their way must sum to less than 1"
            raise _stage_fault(graph, k, "routes", problem)
        for station in (graph.stations[stages.station[j]] for j in targets):
            if station.saturated:
                problem = f"{station.name!r} is saturated, so it takes no jobs from any station"
                raise _stage_fault(graph, k, "routes", problem)
    for k in (*stages.arrivals, *stages.starts.values()):
        if graph.stations[stages.station[k]].saturated:
            raise _stage_fault(graph, k, "arrivals", "a saturated station takes no other jobs")
    if stages.starts:
        _check_chains(graph)


def _check_closed_stage(graph: "Graph", k: int, is_open: bool) -> None:
    stages = graph.stages
    i = stages.station[k]
    if is_open:
        problem = "jobs from outside and those of a population both get here in this class"
        raise _stage_fault(graph, k, "classes", problem + "; keep open and closed classes apart")
    if stages.leaving[k] > 0:
        problem = f"they sum to {1 - stages.leaving[k]:.12g}, but jobs of a population need 1"
        raise _stage_fault(graph, k, "routes", problem)
    impatient = stages.patience[k] is not None
    if leak := graph.leak(i, stages.dropped[k], stages.gone[k] if impatient else 0.0):
        raise _stage_fault(graph, k, *leak)


def _check_chains(graph: "Graph") -> None:
    stages = graph.stages
    chain_of = {k: number for number, chain in enumerate(stages.chains) for k in chain}
    for number, chain in enumerate(stages.chains):
        for k in chain:
            for j in stages.successors[k]:
                if chain_of.get(j) != number:
                    name = graph.classes[stages.job_class[k]].name
                    back = f"{graph.names[stages.station[k]]!r} in class {name!r}"
                    problem = f"they never lead back to {back}; jobs of a population must go round"
                    raise _stage_fault(graph, j, "routes", problem)
        members = [graph.classes[c] for c, k in stages.starts.items() if chain_of[k] == number]
        places = [graph.stations[i] for i in {stages.station[k] for k in chain}]
        room = sum(0 if s.instant else s.capacity or math.inf for s in places)
        if room < (jobs := sum(each.population or 0 for each in members)):
            problem = f"{jobs} jobs go round stations that hold only {room}"
            raise class_fault(members[0].name, "population", problem)
    places = [graph.stations[i] for i in {stages.station[k] for k in chain_of}]
    room = sum(0 if s.instant else s.capacity or math.inf for s in places)
    if room < (jobs := sum(each.population or 0 for each in graph.classes)):
        raise ModelError(f"the populations sum to {jobs}, but their stations hold only {room} jobs")
