"""Circles of stations that can be full and block one another for ever."""

import heapq
import math

from qcore.errors import DeadlockError
from qcore.network import ordering
from qcore.network.graph import Graph


def _smallest_circle(graph: Graph, links: list[list[int]], start: int, most: float) -> list[int]:
    """The circle through ``start`` with the fewest places, if it has at most so many."""
    heap, came_from = [(0, target, start) for target in links[start]], {}
    while heap:
        places, station, previous = heapq.heappop(heap)
        places += graph.stations[station].capacity or 0
        if station in came_from or places > most:
            continue
        came_from[station] = previous
        if station == start:
            circle = [previous]
            while circle[-1] != start:
                circle.append(came_from[circle[-1]])
            return circle[::-1]
        for target in links[station]:
            heapq.heappush(heap, (places, target, station))
    return []


def blocking_circle(graph: Graph) -> list[int]:
    """Stations in a circle that the jobs can fill, each of which blocks the one before; or none."""
    blockers = set(graph.blocking).intersection(i for part in graph.components for i in part)
    links = [
        [j for j, _ in routes if j != i and j in blockers] if i in blockers else []
        for i, routes in enumerate(graph.routes)
    ]
    for part in ordering.components(links, sorted(blockers)):
        members = set(part)
        # Every circle passes a station with a choice of routes, unless the part is one ring.
        forks = [i for i in part if len(members.intersection(links[i])) > 1]
        for start in (forks or part[:1]) if len(part) > 1 else ():
            if circle := _smallest_circle(graph, links, start, graph.population or math.inf):
                return circle
    return []


def deadlock_error(names: tuple[str, ...]) -> DeadlockError:
    listed = ", ".join(map(repr, names[:10])) + (
        f" and {len(names) - 10:,} more" * (len(names) > 10)
    )
    return DeadlockError(
        f"deadlock: sooner or later stations {listed} are full and block one another for ever; let "
        'one of them drop or overflow (when_full = "drop"), or give them more room than there '
        "are jobs",
        names,
    )


def check_no_deadlock(graph: Graph) -> None:
    if circle := blocking_circle(graph):
        raise deadlock_error(tuple(graph.names[i] for i in sorted(circle)))
