"""A model with rules at its stations, laid out as a plain network for the decomposition driver.

Routes lead straight through instant stations. The replicas of a balancer become one node. A
*junction* is a node that takes no time: it feeds in an instant station's arrivals, applies a
multiplier, or parts the jobs that a station refused from those that gave up.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qcore.analysis.flows import service_capacity
from qcore.analysis.station_rules.endless import refuse_explosion
from qcore.network import ordering
from qcore.network.fields import Routes
from qcore.network.graph import Graph
from qcore.network.links import Links
from qcore.network.station import Station
from qcore.processes import Exponential
from qcore.queues.rules import Rules

# A junction's stream is fitted for a queue with so many places, and at most this load.
_JUNCTION_ROOM, _JUNCTION_LOAD = 100, 0.9
_SWEEPS = 8
Shares = dict[int, float]


@dataclass(frozen=True)
class Ruled:
    """A station with a patience or speeds, or the replicas behind a balancer's ``routing``."""

    members: tuple[int, ...]
    rules: Rules
    routing: str | None = None
    orbit: int | None = None
    """A delay that does nothing but send the station's lost jobs back to it."""


class Junction(NamedTuple):
    multiplier: float = 1.0
    parts: int | None = None
    """The node whose refused jobs it refuses, while it passes those that gave up."""


def rules_of(station: Station) -> Rules:
    rules = Rules("fcfs", station.patience, station.speeds)
    return rules.in_effect(station.servers, station.capacity)


def balancers(graph: Graph) -> dict[int, tuple[int, ...]]:
    """The stations whose rule has a choice, each with its targets."""
    reached = (i for component in graph.components for i in component)
    return {
        i: tuple(sorted(j for j, _ in graph.routes[i]))
        for i in reached
        if graph.stations[i].routing != "random" and len(graph.routes[i]) > 1
    }


def orbits(graph: Graph) -> dict[int, int]:
    """By the station with rules that each belongs to."""
    senders = Counter(j for successors in graph.successors for j in set(successors))
    found: dict[int, int] = {}
    for i, station in enumerate(graph.stations):
        for j, _ in graph.abandon[i] + graph.overflow[i]:
            delay = graph.stations[j]
            if (
                (delay.servers, delay.capacity, delay.multiplier) == (math.inf, None, 1)
                and not (delay.speeds or delay.arrivals)
                and graph.successors[j] == [i]
                and senders[j] == 1
                and all(target != j for target, _ in graph.routes[i])
                and rules_of(station) != Rules()
            ):
                found.setdefault(i, j)
    return found


def plain_backups(graph: Graph) -> set[int]:
    """The stations whose list is as good as a route: one station, which sends nothing on."""
    return {
        i
        for i, backups in enumerate(graph.backups)
        if len(backups) == 1 and not graph.backups[backups[0]] and not graph.overflow[backups[0]]
    }


def backed_groups(graph: Graph) -> list[list[int]]:
    """The sets of stations that the other lists tie together."""
    if not any(graph.backups):
        return []
    plain, ties = plain_backups(graph), [list[int]() for _ in graph.stations]
    reached = [i for component in graph.components for i in component]
    for i in reached:
        for j in graph.backups[i]:
            ties[i].append(j)
            ties[j].append(i)
    parts = ordering.components(ties, (i for i in reached if graph.backups[i] and i not in plain))
    return [sorted(part) for part in parts]


class Layout:
    """``plain`` is the network of the nodes; ``node`` has that of each station that is no
    router or orbit. ``roles`` and ``backed`` name the nodes that the plain method cannot solve.
    """

    def __init__(self, graph: Graph) -> None:
        refuse_explosion(graph)
        self.graph, self.node = graph, dict[int, int]()
        self.roles: dict[int, Ruled | Junction] = {}
        self._stations: list[Station] = []
        self._names = set(graph.names)
        pools = {targets[0]: (targets, i) for i, targets in balancers(graph).items()}
        self.orbits = orbits(graph)
        delays = set(self.orbits.values())
        for i, station in enumerate(graph.stations):
            if i in pools:
                targets, sender = pools[i]
                self._add_ruled(Ruled(targets, rules_of(station), graph.stations[sender].routing))
            elif i not in self.node and not station.instant and i not in delays:
                if (rules := rules_of(station)) != Rules():
                    self._add_ruled(Ruled((i,), rules, orbit=self.orbits.get(i)))
                else:
                    self.node[i] = self._add(station)
        firsts = {k: i for i, k in sorted(self.node.items(), reverse=True)}
        self._routes: dict[int, Shares] = defaultdict(dict)
        self._overflow: dict[int, Shares] = defaultdict(dict)
        self._entrances = self._through_instants()
        groups = backed_groups(graph)
        self.grouped = {i for group in groups for i in group}
        for k, i in sorted(firsts.items()):
            self._link(k, i)
        self.backed = [[self.node[i] for i in group] for group in groups]
        self.plain = Graph(tuple(self._linked(firsts)), None, "continuous")

    def _add(self, station: Station) -> int:
        self._stations.append(station)
        return len(self._stations) - 1

    def _add_ruled(self, role: Ruled) -> None:
        """The node tells the driver the load that is stable, and how far the queue ranges."""
        station, count = self.graph.stations[role.members[0]], len(role.members)
        mean = station.service.mean / (role.rules.speeds or (1,))[-1]
        service, servers = Exponential(mean=mean), station.servers * count
        capacity = station.capacity and station.capacity * count
        if role.rules.patience is not None:
            room = min(role.rules.patience.mean * servers * service.rate, 1e8)
            reach = int(servers) + math.ceil(room) + 1
            capacity = min(capacity or reach, reach)
        k = self._add(replace(station, service=service, servers=servers, capacity=capacity))
        self.roles[k] = role
        self.node.update(dict.fromkeys(role.members, k))

    def _add_junction(self, station: Station, role: Junction, *, source: bool = False) -> int:
        name = station.name
        while name in self._names and not (source and station.instant):
            name += "'"
        self._names.add(name)
        arrivals = station.arrivals if source else None
        k = self._add(Station(name, Exponential(1.0), arrivals, _JUNCTION_ROOM))
        self.roles[k] = role
        return k

    def _through_instants(self) -> dict[int, Shares]:
        """For every station, the nodes that a job sent to it comes to first."""
        graph = self.graph
        self._entrances = entrances = {i: {k: 1.0} for i, k in self.node.items()}
        for i, j in self.orbits.items():
            entrances[j] = {self.node[i]: graph.routes[j][0][1]}
        instants = [i for i, station in enumerate(graph.stations) if station.instant]
        self._feeding = junctions = dict[int, int]()
        for i in instants:
            station = graph.stations[i]
            if station.arrivals is not None or station.multiplier != 1:
                junctions[i] = self._add_junction(
                    station, Junction(station.multiplier), source=True
                )
                if station.multiplier != 1:
                    entrances[i] = {junctions[i]: 1.0}
        folded = [i for i in instants if i not in entrances]
        links = [[j for j, _ in routes if j not in entrances] for routes in graph.routes]
        for part in reversed(ordering.components(links, folded) if folded else ()):
            place, system = {i: n for n, i in enumerate(part)}, np.eye(len(part))
            for i in part:
                for j, p in graph.routes[i]:
                    if j in place:
                        system[place[i], place[j]] -= p
            outer = [self._shares([x for x in graph.routes[i] if x[0] not in place]) for i in part]
            for i, visits in zip(part, np.linalg.pinv(system).tolist(), strict=True):
                entrances[i] = _summed(zip(outer, visits, strict=True))
        for i, k in junctions.items():
            self._routes[k] = self._shares(graph.routes[i])
        return entrances

    def _shares(self, links: Links) -> Shares:
        return _summed((self._entrances[j], p) for j, p in links)

    def _link(self, k: int, i: int) -> None:
        graph, role = self.graph, self.roles.get(k)
        station, routes = graph.stations[i], self._shares(graph.routes[i])
        pooled = isinstance(role, Ruled) and role.routing is not None
        # The driver takes a job that comes straight back as one that has kept its place.
        if routes and (station.multiplier != 1 or (pooled and k in routes)):
            junction = self._add_junction(station, Junction(station.multiplier))
            self._routes[junction], routes = routes, {junction: 1.0}
        overflow = self._shares(graph.overflow[i])
        if graph.backups[i] and i not in self.grouped:
            overflow = self._shares([(graph.backups[i][0], 1.0)])
        self._routes[k], self._overflow[k] = routes, overflow
        if not isinstance(role, Ruled):
            return
        exits = [overflow, self._shares(graph.abandon[i])]
        if not pooled:  # its solver deals with the jobs that it sends to itself
            exits = [
                {j: p / max(1 - e.get(k, 0), p) for j, p in e.items() if j != k} for e in exits
            ]
        self._overflow[k] = exits[0]
        if any(exits) and (pooled or role.rules.patience):
            junction = self._add_junction(station, Junction(parts=k))
            self._overflow[junction], self._routes[junction] = exits
            self._overflow[k] = {junction: 1.0}

    @cached_property
    def retried_apart(self) -> set[int]:
        """The nodes with rules whose lost jobs can come back through other nodes."""
        plain, found = self.plain, set[int]()
        for loop in (set(part) for part in plain.components if len(part) > 1):
            ruled = (k for k in loop if isinstance(self.roles.get(k), Ruled))
            found.update(k for k in ruled if any(j in loop for j, _ in plain.overflow[k]))
        return found

    def nodes_of(self, stations: Iterable[int]) -> set[int]:
        """Those that the stations have become, or that feed in their arrivals."""
        return {k for i in stations if (k := self.node.get(i, self._feeding.get(i))) is not None}

    def returning(self, i: int) -> tuple[float, float]:
        """The shares of a lone station's refused and impatient jobs that come back, straight or
        through its orbit.
        """
        k, graph = self.node[i], self.graph
        return self._shares(graph.overflow[i]).get(k, 0.0), self._shares(graph.abandon[i]).get(
            k, 0.0
        )

    def _junction_speeds(self) -> dict[int, float]:
        """As fast as what lies behind each junction, but faster than its arrivals."""
        stations, order = self._stations, range(len(self._stations))
        junctions = {k: x.multiplier for k, x in self.roles.items() if isinstance(x, Junction)}
        rates = [0.0] * len(stations)
        limits = [math.inf if k in junctions else service_capacity(stations[k]) for k in order]
        fed = any(stations[k].arrivals is None for k in junctions)
        for _ in range(_SWEEPS if fed else 1):
            before, rates = rates, [s.arrivals.rate if s.arrivals else 0.0 for s in stations]
            for k in order if fed else ():
                for j, p in self._routes[k].items():
                    rates[j] += p * min(before[k], limits[k]) * junctions.get(k, 1)
        slowest, speeds = min(s.service.rate for s in stations), {}
        for k, multiplier in junctions.items():
            links = (self._overflow[k] | self._routes[k]).items()
            behind = min((limits[j] / p for j, p in links), default=math.inf) / multiplier
            speeds[k] = (
                max(rates[k] / _JUNCTION_LOAD, behind if behind < math.inf else 0) or slowest
            )
        return speeds

    def _linked(self, firsts: dict[int, int]) -> list[Station]:
        names, speeds, linked = [s.name for s in self._stations], self._junction_speeds(), []
        for k, station in enumerate(self._stations):
            routes, overflow = (
                Routes((names[j], min(p, 1.0)) for j, p in links[k].items())
                for links in (self._routes, self._overflow)
            )
            linked.append(
                Station(
                    station.name,
                    Exponential(speeds[k]) if k in speeds else station.service,
                    *(station.arrivals, station.capacity, station.servers, routes, overflow),
                    failures=station.failures,
                    backups=station.backups if firsts.get(k) in self.grouped else (),
                )
            )
        return linked


def _summed(parts: Iterable[tuple[Shares, float]]) -> Shares:
    total: Shares = {}
    for shares, weight in parts:
        for k, p in shares.items() if weight > 0 else ():
            total[k] = total.get(k, 0.0) + weight * p
    return total
