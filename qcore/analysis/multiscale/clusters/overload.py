"""Whether a cluster is unstable: a part of it, once saturated, takes in more than it serves."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from qcore.analysis.multiscale.clusters.chain import JointChain
from qcore.analysis.multiscale.clusters.entry import Entry
from qcore.analysis.multiscale.clusters.member import UnsolvedError
from qcore.analysis.multiscale.clusters.routing import Routing
from qcore.errors import UnstableError
from qcore.network.graph import Links
from qcore.network.ordering import components
from qcore.network.station import Station
from qcore.queues.stability import FULL_LOAD, overload_error


def check_stability(
    stations: Sequence[Station], entries: Sequence[Entry], routing: Routing, *, thorough: bool
) -> None:
    """Raise ``UnstableError`` if a part grows without bound.

    Unless it is ``thorough``, only a part that is the whole cluster is tried: that needs no chain.
    """
    for part in _persistent_orbits(routing):
        if thorough or len(part) == len(stations):
            pools = [i for i in part if routing.finite[i]]
            if (load := _load(part, pools, stations, entries, routing)) >= FULL_LOAD:
                orbit = next(stations[i].name for i in part if not routing.finite[i])
                names = ", ".join(repr(stations[i].name) for i in pools)
                raise UnstableError(
                    f"station {orbit!r} is unstable: its jobs retry for ever, and the load on "
                    f"{names} is {load:.6g}; it must be below 1, or some refused jobs must give up",
                    orbit,
                )
    queues = [i for i, s in enumerate(stations) if s.capacity is None and s.servers < math.inf]
    # Without capacities the flows are known, and the driver has checked them.
    if thorough and queues and any(routing.finite):
        load, worst = max((_load([i], [i], stations, entries, routing), i) for i in queues)
        if load >= FULL_LOAD:
            raise overload_error(stations[worst].name, load)


def _persistent_orbits(routing: Routing) -> Iterator[list[int]]:
    """The sets that a job leaves only by being served at a member with a capacity."""
    ways = zip(routing.finite, routing.overflow, routing.routes, strict=True)
    links = [overflow if finite else routes for finite, overflow, routes in ways]
    for part in components([[j for j, _ in way] for way in links], range(len(links))):
        kept = (sum(p for j, p in links[i] if j in part) for i in part)
        if min(kept) >= FULL_LOAD and len({routing.finite[i] for i in part}) == 2:
            yield sorted(part)


def _load(
    part: list[int],
    saturated: list[int],
    stations: Sequence[Station],
    entries: Sequence[Entry],
    routing: Routing,
) -> float:
    """What enters the part over what it serves, while these of its members are never idle.

    It is 0 if the rest of the cluster cannot be solved then.
    """
    place = {i: k for k, i in enumerate(i for i in range(len(stations)) if i not in part)}

    def among_rest(links: Links) -> Links:
        return [(place[j], p) for j, p in links if j in place]

    def into_part(links: Links) -> float:
        return sum(p for j, p in links if j in part)

    outputs = [Entry.saturated(stations[i], routing.routes[i]) for i in saturated]
    inflow = sum(entry.rate * into_part(entry.links) for entry in (*entries, *outputs))
    feeding = [e.linked(links) for e in (*entries, *outputs) if (links := among_rest(e.links))]
    if feeding:
        routes, overflow = (
            [among_rest(w[i]) for i in place] for w in (routing.routes, routing.overflow)
        )
        rest = Routing(routes, overflow, [routing.finite[i] for i in place])
        try:
            flows = JointChain([stations[i] for i in place], feeding, rest).solve().flows
        except UnsolvedError:
            return 0.0
        for rates, ways in zip(flows, (routing.routes, routing.overflow), strict=True):
            inflow += float(rates @ np.array([into_part(ways[i]) for i in place]))
    return inflow / sum(entry.rate for entry in outputs)
