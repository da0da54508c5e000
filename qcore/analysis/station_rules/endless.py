"""Loops that jobs cannot leave as fast as they come, and that no sweep would ever settle."""

import math

import numpy as np

from qcore.analysis.flows import service_capacity
from qcore.errors import UnstableError
from qcore.network import ordering
from qcore.network.graph import Graph
from qcore.network.links import Links
from qcore.queues.stability import FULL_LOAD

_ROUNDING = 1e-9


def refuse_explosion(graph: Graph) -> None:
    """Among stations that lose no job, a job must have less than one descendant in the end."""
    stations = graph.stations
    growing = [i for part in graph.components for i in part if stations[i].multiplier > 1]
    if not growing:
        return
    keeps = [s.capacity is None and (s.patience is None or s.servers == math.inf) for s in stations]
    links = [[j for j, _ in routes if keeps[j]] for routes in graph.routes]
    for part in ordering.components(links, (i for i in growing if keeps[i])):
        station = max((stations[i] for i in part), key=lambda s: s.multiplier)
        if station.multiplier > 1 and _explodes(graph, part):
            raise UnstableError(
                f"station {station.name!r} is unstable: its multiplier of {station.multiplier:g} "
                "sends as many jobs round a loop as came, or more; let more of them leave",
                station.name,
            )


def _explodes(graph: Graph, part: list[int]) -> bool:
    """The expected numbers of visits solve a linear system, and are positive if they are finite."""
    place = {i: n for n, i in enumerate(part)}
    system = np.eye(len(part)) * (1 - _ROUNDING)
    for i in part:
        for j, p in graph.routes[i]:
            if j in place:
                system[place[i], place[j]] -= p * graph.stations[i].multiplier
    try:
        return not (np.linalg.solve(system, np.ones(len(part))) > 0).all()
    except np.linalg.LinAlgError:
        return True


def sure_returns(graph: Graph, members: tuple[int, ...]) -> set[int]:
    """If every job that these stations refuse or see give up comes back to them, they and the
    stations on its way. Otherwise none.
    """
    found, pending, own = set(members), list(members), set(members)
    while pending:
        station = graph.stations[i := pending.pop()]
        exits: list[Links] = [graph.overflow[i]] * (station.capacity is not None)
        exits += [graph.abandon[i]] * (station.patience is not None)
        if i not in own:
            exits.append(graph.routes[i] if station.multiplier >= 1 else [])
        for links in exits:
            if math.fsum(p for _, p in links) < 1 - _ROUNDING:
                return set()
            pending += (fresh := [j for j, _ in links if j not in found])
            found.update(fresh)
    return found


def services_each(graph: Graph, i: int, returning: set[int]) -> float:
    """How often at least a job is served at i, if the ``returning`` stations lead back to it."""
    again = graph.stations[i].multiplier * sum(p for j, p in graph.routes[i] if j in returning)
    return 1 / max(1 - again, _ROUNDING)


def refuse_storm(plain: Graph, node: int, entering: float) -> None:
    """``entering`` is the rate of services that jobs from outside the loop need of ``node``."""
    station = plain.stations[node]
    if (load := entering / service_capacity(station)) >= FULL_LOAD:
        raise UnstableError(
            f"station {station.name!r} is unstable: its load is at least {load:.6g}, and every job "
            "that it loses tries again; let some leave, or give it more servers or faster service",
            station.name,
        )
