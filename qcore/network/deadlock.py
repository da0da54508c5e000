"""Circles of stations that can be full and block one another for ever."""

import heapq
import math
from collections import Counter
from collections.abc import Iterator

from qcore.errors import DeadlockError
from qcore.network import ordering
from qcore.network.features import STAGED
from qcore.network.graph import Graph
from qcore.network.station import Station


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


def _chosen_when_full(graph: Graph, home: int, sender: int) -> Iterator[int]:
    """The stages to which this one can send a job of station ``home`` while they are full."""
    stages = graph.stages
    rule = graph.stations[stages.station[sender]].routing

    def most(k: int) -> float:
        station = graph.stations[stages.station[k]]
        return (
            0 if station.instant else (station.capacity or math.inf) - (stages.station[k] == home)
        )

    for branch in stages.branches[sender]:
        sizes = sorted(most(k) for k, _ in branch.routes)
        limit = math.inf
        if len(sizes) > 1 and rule in ("shortest-queue", "power-of-two"):
            limit = sizes[0 if rule == "shortest-queue" else -2]
        yield from (k for k, _ in branch.routes if most(k) <= limit)


def _waits(graph: Graph, i: int) -> dict[int, set[int]]:
    """The stations for which a job served at i can wait, each with the stages of such jobs."""
    if STAGED.isdisjoint(graph.features):
        return {j: {i} for j, _ in graph.routes[i]}
    stages, found = graph.stages, dict[int, set[int]]()
    for k in stages.at_station[i]:
        senders, seen = [k], {k}
        for sender in senders:  # grows with each router on the way
            for j in _chosen_when_full(graph, i, sender):
                if not graph.stations[stages.station[j]].instant:
                    found.setdefault(stages.station[j], set()).add(k)
                elif j not in seen:
                    seen.add(j)
                    senders.append(j)
    return found


def _staying(graph: Graph, i: int) -> list[int]:
    """The stages whose jobs can keep a place in station i's queue for ever."""
    stages, members = graph.stages, graph.stages.at_station[i]
    ranks = [graph.classes[stages.job_class[k]].priority if graph.classes else 0 for k in members]
    preempts = graph.stations[i].discipline == "preemptive"
    return [
        k
        for k, rank in zip(members, ranks, strict=True)
        if stages.patience[k] is None
        or not (stages.gone[k] or any(stages.station[j] != i for j, _ in stages.abandon[k]))
        or (preempts and rank < max(ranks))  # a job that was preempted does not abandon
    ]


def _queue_places(station: Station) -> float:
    return 0 if station.discipline == "ps" else max((station.capacity or 0) - station.servers, 0)


def _can_stay_full(graph: Graph, i: int) -> bool:
    station = graph.stations[i]
    return not (graph.is_impatient(station) and _queue_places(station)) or bool(_staying(graph, i))


def _enough_jobs(graph: Graph, circle: list[int]) -> bool:
    """Whether the closed chains have the jobs for those places that no open job can take."""
    stages, sizes = graph.stages, Counter[int]()
    chain_of = {k: number for number, chain in enumerate(stages.chains) for k in chain}
    for c, k in stages.starts.items():
        sizes[chain_of[k]] += graph.classes[c].population or 0
    needs = Counter[frozenset[int]]()
    for i, following in zip(circle, circle[1:] + circle[:1], strict=True):
        station, waits = graph.stations[i], _waits(graph, i)
        queued = int(_queue_places(station))
        held = {k for j in waits if j != i and j in graph.blocking for k in waits[j]}
        for places, takers in (
            (1, waits[following]),
            ((station.capacity or 0) - queued - 1, held),
            (queued, _staying(graph, i)),
        ):
            if all(k in chain_of for k in takers):
                needs[frozenset(chain_of[k] for k in takers)] += places
    return all(
        sum(places for own, places in needs.items() if own <= chains)
        <= sum(sizes[chain] for chain in chains)
        for chains in (*needs, frozenset[int]().union(*needs))
    )


def blocking_circle(graph: Graph) -> list[int]:
    """Stations in a circle that the jobs can fill, each of which blocks the one before; or none.

    With classes or routing rules, the jobs may yet be unable to get into that order.
    """
    reached = set(graph.blocking).intersection(i for part in graph.components for i in part)
    blockers = {i for i in reached if _can_stay_full(graph, i)}
    links = [
        [j for j in _waits(graph, i) if j != i and j in blockers] if i in blockers else []
        for i in range(len(graph.stations))
    ]
    has_chains = any(each.population for each in graph.classes)
    for part in ordering.components(links, sorted(blockers)):
        members = set(part)
        # Every circle passes a station with a choice of routes, unless the part is one ring.
        forks = [i for i in part if len(members.intersection(links[i])) > 1]
        for start in (forks or part[:1]) if len(part) > 1 else ():
            circle = _smallest_circle(graph, links, start, graph.population or math.inf)
            if circle and (not has_chains or _enough_jobs(graph, circle)):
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
