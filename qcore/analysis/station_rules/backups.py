"""Stations that try each other in order when they are full, as a cluster of ``multiscale``."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from qcore._checks import Array
from qcore._kernels.multiscale import Stream
from qcore.analysis.measures.journeys import Spill
from qcore.analysis.multiscale.clusters.chain import JointChain
from qcore.analysis.multiscale.clusters.finding import Cluster
from qcore.analysis.multiscale.clusters.member import UnsolvedError
from qcore.analysis.multiscale.clusters.moves import Detours, Kind, Term, Terms
from qcore.analysis.multiscale.clusters.routing import Flows, Routing
from qcore.analysis.multiscale.clusters.visit import ClusterSolver
from qcore.network.graph import Links
from qcore.queues.stability import FULL_LOAD, overload_error

# For the first weights only: the share of a member's refusals that go to its first backup.
_FIRST_SHARE = 0.5
_MOST_RELIEFS = 3000


class OrderedRouting(Routing):
    """``orders[i]`` are the members that a job for member i tries, from i itself on."""

    def __init__(self, routes: list[Links], orders: list[list[int]], finite: list[bool]) -> None:
        overflow = [[(j, _FIRST_SHARE) for j in order[1:2]] for order in orders]
        super().__init__(routes, overflow, finite)
        self.orders, self.detours = [], []
        for order in orders:
            order = order[: next((n + 1 for n, j in enumerate(order) if not finite[j]), None)]
            offers = [(1.0, frozenset(order[:n]), j) for n, j in enumerate(order)]
            refusals = [(1.0, full | {j}, j) for _, full, j in offers if finite[j]]
            self.orders.append(order)
            self.detours.append(Detours(offers, refusals))

    def tries(self, refusing: list[Array]) -> tuple[Array, Array]:
        """The chances that member j accepts, and refuses, a job for member i, at [j, i]; given the
        chance that each in an order refuses a job that gets to it.
        """
        accepts, refuses = np.zeros((2, len(self.orders), len(self.orders)))
        for i, (order, chances) in enumerate(zip(self.orders, refusing, strict=True)):
            reaching = np.cumprod(np.append(1, chances[:-1]))
            accepts[order, i], refuses[order, i] = reaching * (1 - chances), reaching * chances
        return accepts, refuses

    def first_offers(self, entering: Array, accepts: Array) -> Any:
        return np.linalg.solve(np.eye(len(entering)) - self._onward @ accepts, entering)


class BackedCluster(Cluster):
    @cached_property
    def routing(self) -> OrderedRouting:
        graph, place = self.graph, self.place
        finite = [graph.stations[i].capacity is not None for i in self.stations]
        orders = [[place[j] for j in (i, *graph.backups[i])] for i in self.stations]
        return OrderedRouting(self._inner(graph.routes), orders, finite)


class BackedChain(JointChain):
    routing: OrderedRouting

    def _rate(self, terms: list[Term]) -> float:
        if not terms:
            return 0.0
        space = self.space
        operator = space.operator(
            self.matrices, Terms.of(terms), space.everything[:1], balanced=False
        )
        return float(operator.times(self.solution)[0])

    def _refusing(self, first: int) -> Array:
        links = [*self.routing.routes, *(node.links for node in self.nodes[len(self.members) :])]  # type: ignore[union-attr]
        senders = [(k, p) for k, to in enumerate(links) for j, p in to if j == first != k]
        order, chances = self.routing.orders[first], []
        before = self._rate([(p, [(k, Kind.DEPARTURE)]) for k, p in senders])
        for n, j in enumerate(order):
            member, mass = self.members[j], self.distributions[j]
            alone = mass[-1] * (member.top == member.capacity)
            full = [(i, int(Kind.FULL)) for i in sorted(order[: n + 1])]
            terms = [
                (p, [*full, (k, Kind.DEPARTURE)]) for k, p in senders if k not in order[: n + 1]
            ]
            rate = self._rate(terms) if self.routing.finite[j] and before > 0 else 0.0
            # A rare loss can drown in the errors of the rest, and then the member knows it better.
            least = alone / 5 if self.routing.finite[j] else 0.0
            chances.append(min(max(rate / before if before > 0 else alone, least), 1 - 1e-12))
            before = rate if rate > 1e-7 * self.entering.sum() else 0.0
        return np.array(chances)

    def _flows(self) -> Flows:
        routing = self.routing
        refusing = [self._refusing(i) for i in range(len(self.members))]
        max_rates = np.array([member.max_rate for member in self.members])
        for _ in range(_MOST_RELIEFS):
            self.accepts, self.refuses = routing.tries(refusing)
            offers = routing.first_offers(self.entering, self.accepts)
            served = self.accepts @ offers / routing.once
            loads = np.where(routing.finite, np.maximum(served / max_rates, 1), 1)
            if loads.max() < 1 + 1e-9:
                break
            # A pool that is hardly ever idle can come out a little more than busy.
            pairs = zip(refusing, routing.orders, strict=True)
            refusing = [1 - (1 - chances) / loads[order] for chances, order in pairs]
        else:
            raise UnsolvedError("their flows exceed their service rates")
        for member, load in zip(self.members, served / max_rates, strict=True):
            if member.station.capacity is None and load >= FULL_LOAD:
                raise overload_error(member.station.name, load)
        return Flows(served, self.refuses @ offers)


class BackedSolver(ClusterSolver):
    spills: dict[int, Spill]
    """By node, from the latest visits."""

    def _solved(self, cluster: Cluster, streams: Sequence[Stream | None]) -> JointChain:
        if not isinstance(cluster, BackedCluster):
            return super()._solved(cluster, streams)
        nodes = cluster.stations
        entries = [
            self._entry(cluster.gates[i], stream, k, len(nodes))
            for k, (i, stream) in enumerate(zip(nodes, streams, strict=True))
            if stream is not None
        ]
        chain = BackedChain([cluster.graph.stations[i] for i in nodes], entries, cluster.routing)
        chain.solve()
        for k, order in enumerate(cluster.routing.orders):
            refused = float(chain.refuses[k, k])
            taken = [(nodes[j], float(chain.accepts[j, k]) / (refused or 1)) for j in order[1:]]
            self.spills[nodes[k]] = Spill(refused, taken)
        return chain
