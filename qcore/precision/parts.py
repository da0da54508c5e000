"""The parts of an open network that decide how some of its stations behave."""

import dataclasses
import math
from collections.abc import Collection, Iterator
from functools import cached_property
from typing import NamedTuple

from qcore.analysis import methods
from qcore.analysis.multiscale.detail import LoneQueue
from qcore.errors import QcoreError
from qcore.network import Network, Result, ordering
from qcore.network.fields import Routes
from qcore.network.model import graph_of
from qcore.network.station import Station
from qcore.precision.doubts import distance
from qcore.processes import MAP, Gamma, HyperExponential, Process

# So many stations are simulated with all that feeds them.
_SMALL = 24
# How many stations upstream a cut is tried.
_DEPTHS = (2, 3, 5, 8, 13)
# A cut is worth its error if it leaves at most this share of the stations that it could.
_WORTHWHILE = 0.6
# The share of the precision that a cut may use up. Errors add as squares.
_CUT_SHARE = 0.5
# A stream's burstiness is matched over the time of so many arrivals.
_HORIZON = 30


class Part(NamedTuple):
    """A network that stands for the whole at the ``watched`` stations.

    ``errors`` has, for each of them, the relative error that cutting its feeders off may bring.
    """

    network: Network
    errors: dict[str, float]
    cuts: int

    @property
    def watched(self) -> list[str]:
        return list(self.errors)


def _renewal(rate: float, scv: float) -> Process:
    if scv <= 1:
        return Gamma(rate=rate, scv=max(scv, 0.01))
    p = (1 + math.sqrt((scv - 1) / (scv + 1))) / 2
    return HyperExponential([p, 1 - p], [2 * p * rate, 2 * (1 - p) * rate])


class Cutter:
    """Finds parts, with the help of an analysis of the whole."""

    def __init__(self, network: Network, analysis: Result) -> None:
        self.network, self.graph, self.analysis = network, graph_of(network), analysis
        self.results = list(analysis.stations.values())

    @cached_property
    def _inflows(self) -> list[list[tuple[int, float, float]]]:
        """For each station, its senders with their flows, and the shares that those are."""
        inflows: list[list[tuple[int, float, float]]] = [[] for _ in self.results]
        for i in (i for component in self.graph.components for i in component):
            result = self.results[i]
            for j, p in self.graph.routes[i]:
                inflows[j].append((i, p * result.throughput, p))
            for j, p in self.graph.overflow[i]:
                inflows[j].append((i, p * result.arrival_rate * result.loss_probability, 0.0))
        return inflows

    @cached_property
    def _causes(self) -> list[list[int]]:
        """The stations that act on each one directly: its senders, and those that can block it."""
        blocking = set(self.graph.blocking)
        return [
            [i for i, *_ in inflows] + [j for j, _ in routes if j in blocking]
            for inflows, routes in zip(self._inflows, self.graph.routes, strict=True)
        ]

    def _upstream(self, stations: Collection[int], depth: float = math.inf) -> set[int]:
        found, front = set(stations), set(stations)
        while front and depth:
            front = {i for j in front for i in self._causes[j]} - found
            found |= front
            depth -= 1
        return found

    def _pieces(self, members: set[int]) -> Iterator[set[int]]:
        """The groups of these stations that have no route between them."""
        links: list[list[int]] = [[] for _ in self.results]
        for j in members:
            for i in members.intersection(self._causes[j]):
                links[i].append(j)
                links[j].append(i)
        seen = [False] * len(links)
        for start in sorted(members):
            if piece := ordering.spread(links, [start], seen):
                yield set(piece)

    def _feed(self, j: int, members: set[int]) -> Process | None:
        """One process for the station's own arrivals and for all that comes from outside."""
        outside = [flow for flow in self._inflows[j] if flow[0] not in members and flow[1] > 0]
        if not outside:
            return None
        own = self.graph.stations[j].arrivals
        rate = sum(flow for _, flow, _ in outside) + (own.rate if own else 0.0)
        queue = getattr(self.results[j].detail, "queue", None)
        if isinstance(queue, LoneQueue):  # the analysis has fitted a process to all its arrivals
            fitted = queue.solve().arrivals
            share = min(rate / fitted.rate, 1.0)
            if isinstance(fitted, MAP):
                return (fitted.split(share) if share < 1 else fitted).scaled(rate=rate)
            excess = share * (fitted.index_of_dispersion(_HORIZON / rate) - 1)
        else:
            excess = own.rate * (own.scv - 1) if own else 0.0
            excess += sum(flow * p * (self.results[i].departure_scv - 1) for i, flow, p in outside)
            excess /= rate
        return _renewal(rate, 1 + excess)

    def _network(self, members: set[int], feeds: dict[int, Process]) -> Network:
        names = {self.graph.names[i] for i in members}

        def within(i: int) -> Station:
            station = self.graph.stations[i]
            return dataclasses.replace(
                station,
                arrivals=feeds.get(i, station.arrivals),
                routes=Routes((name, p) for name, p in station.routes.items() if name in names),
                overflow=Routes((name, p) for name, p in station.overflow.items() if name in names),
            )

        return Network(time=self.network.time).with_stations(map(within, sorted(members)))

    def _cut(self, members: set[int], watched: list[str]) -> Part:
        """The error is how far the analysis moves for the cut, and for the doubt in its flows."""
        feeds = {j: feed for j in sorted(members) if (feed := self._feed(j, members))}
        network, high = self._network(members, feeds), self.analysis.high
        if not feeds:
            return Part(network, dict.fromkeys(watched, 0.0), 0)
        assert high is not None
        faster = {}
        for j, feed in feeds.items():
            most = high.stations[self.graph.names[j]].arrival_rate
            faster[j] = feed.scaled(rate=feed.rate * most / self.results[j].arrival_rate)
        whole, cut = self.analysis.stations, methods.solve(network).stations
        pressed = methods.solve(self._network(members, faster)).stations
        errors = {
            name: math.hypot(distance(whole[name], cut[name]), distance(cut[name], pressed[name]))
            for name in watched
        }
        return Part(network, errors, len(feeds))

    def parts(self, doubtful: set[int], precision: float, attempt: int = 0) -> Iterator[Part]:
        """Parts that between them watch the doubtful stations, each as small as will do."""
        feeders = self._upstream(doubtful)
        uncut = len(feeders) <= _SMALL or attempt == len(_DEPTHS) or self.graph.slotted
        near = feeders if uncut else self._upstream(doubtful, _DEPTHS[attempt])
        if len(near) > _WORTHWHILE * len(feeders):
            near = feeders
        failed: set[int] = set()
        for members in self._pieces(near):
            watched = [self.graph.names[i] for i in sorted(members & doubtful)]
            try:
                part = self._cut(members, watched)
            except QcoreError:  # such as a feed that overloads a station
                part = None
            if part and max(part.errors.values()) <= _CUT_SHARE * precision:
                yield part
            else:
                failed |= members & doubtful
        if failed:
            yield from self.parts(failed, precision, attempt + 1)
