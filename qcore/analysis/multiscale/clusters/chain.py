"""The joint chain of a cluster's members and entries, solved on a few functions of its state."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qcore._checks import Array
from qcore._kernels.galerkin import tilt
from qcore.analysis.multiscale.clusters.entry import Entry
from qcore.analysis.multiscale.clusters.member import Member, UnsolvedError, positive
from qcore.analysis.multiscale.clusters.moves import Detours, Kind, Term, Terms, moves_of
from qcore.analysis.multiscale.clusters.space import Space, space_for
from qcore.network.graph import Links

_FIRST_SWEEPS, _MOST_STEPS = 4, 30
# The weights are near enough below this distance. A step is taken in full from twice that on.
_NEAR, _NEAR_AT_LAST = 0.1, 0.25
# GMRES stops at these errors, while the weights move and after that.
_TOL = 1e-9
# Arrivals may find a member full this much less often than it is, before that share is bent.
_LEAST_SEEN = 0.01


class Size(NamedTuple):
    """How finely a cluster of up to so many ``members`` is described (37)."""

    members: float
    richness: int
    most: int
    limit: int


SIZES = (Size(3, 2, 3, 99), Size(4, 2, 3, 8), Size(7, 1, 3, 4), Size(9, 1, 3, 3), Size(14, 1, 3, 2), Size(24, 1, 2, 0), Size(math.inf, 0, 2, 0))
_ROUGH_LIMIT = 4
_WIDER = 1.5, 2.5, 4.0


class Flows(NamedTuple):
    """Rates, with an entry for each member."""

    served: Array
    refused: Array


class Routing:
    """The links among members, by their places in the cluster."""

    def __init__(self, routes: list[Links], overflow: list[Links], detours: list[Detours]) -> None:
        self.routes, self.overflow, self.detours = routes, overflow, detours
        self._onward, self._refused = matrices = np.zeros((2, len(routes), len(routes)))
        for matrix, links in zip(matrices, (routes, overflow), strict=True):
            for i, targets in enumerate(links):
                for j, share in targets:
                    matrix[j, i] = share
        self._repeated = 1 / (1 - self._onward.diagonal())
        np.fill_diagonal(self._onward, 0)
        self._onward *= self._repeated

    def offered(self, entering: Array, losses: Array) -> Array:
        """The traffic equations. Jobs that a member routes to itself are not offered."""
        system = np.eye(len(losses)) - self._onward * (1 - losses) - self._refused * losses
        return np.linalg.solve(system, entering)

    def flows(self, offered: Array, losses: Array) -> Flows:
        return Flows(offered * (1 - losses) * self._repeated, offered * losses)


class JointChain:
    """Nodes are the members, and then the entries."""

    def __init__(
        self, members: Sequence[Member], entries: Sequence[Entry], routing: Routing, size: Size
    ) -> None:
        self.members, self.entries, self.routing = members, entries, routing
        self.nodes: list[Member | Entry] = [*members, *entries]
        self.entering = np.zeros(len(members))
        for entry in entries:
            for i, share in entry.links:
                self.entering[i] += share * entry.rate
        links = [*routing.routes, *(entry.links for entry in entries)]
        self.generator, self.refusals = moves_of(links, routing.detours)
        self.grades = grades = tuple(node.grades for node in self.nodes)
        self.space = space_for(grades, 2, size.most, size.limit)
        if len(members) == 2:
            self.rough = space_for(grades, 2, size.most, min(size.limit, 12))
        else:
            self.rough = space_for(grades, 1 + any(routing.overflow), 2, _ROUGH_LIMIT)
        widest = max(map(len, grades))
        self.matrices = np.zeros((len(grades), len(Kind), widest, widest))
        self.solution = self.rough_means = np.zeros(0)
        self.steps = 0

    def solve(self) -> None:
        self._start()
        for i, node in enumerate(self.nodes):
            node.describe(self.matrices[i])
        self._settle(self.rough, _NEAR)
        self.rough_means = self._means(self.rough)
        self._settle(self.space, _NEAR_AT_LAST)
        for i, member in enumerate(self.members):
            if member.capacity == math.inf and not member.idle_share(self.coefficients(i)) > 0:
                raise UnsolvedError(f"{member.station.name!r} is never idle")

    def _start(self) -> None:
        """The first weights take every stream as Poisson."""
        finite = any(member.capacity < math.inf for member in self.members)
        # Without some loss, jobs might never leave.
        losses = np.array([1e-6 * (member.capacity < math.inf) for member in self.members])
        for _ in range(_FIRST_SWEEPS if finite else 1):
            served, refused = self.routing.flows(self.routing.offered(self.entering, losses), losses)
            pairs = zip(self.members, (served + refused).tolist(), strict=True)
            losses = np.array([min(member.start(rate), 1 - 1e-12) for member, rate in pairs])
        spare = {j for links in self.routing.overflow for j, _ in links}
        for i, member in enumerate(self.members):
            member.widen(_WIDER[2 if i in spare else bool(self.routing.overflow[i])])

    def _settle(self, space: Space, near: float) -> None:
        """Solve, and move the weights, in turn. The last steps fade, so that nothing jumps."""
        share, pace, before = 1.0, 1.0, math.inf
        for _ in range(_MOST_STEPS):
            self.steps += 1
            generator = space.operator(self.matrices, self.generator, space.everything, balanced=True)
            self.solution = space.solve(generator, _TOL)
            means = [space.coefficients(self.solution, i) for i in range(len(self.members))]
            distance = max(map(Member.aim, self.members, means))
            if not np.isfinite(self.solution).all():
                break
            share -= min(max(2 - distance / near, 0), 1)
            if share <= 0:
                return
            # Steps that bring the weights no nearer have overshot.
            pace *= min(max(1.4 - distance / before, 0.6), 1)
            pace, before = max(pace, 0.3), distance
            for i, member in enumerate(self.members):
                member.follow(share * pace)
                member.describe(self.matrices[i])
        raise UnsolvedError("its distributions did not settle")

    def _means(self, space: Space) -> Array:
        ratios = (m.ratio(space.coefficients(self.solution, i)) for i, m in enumerate(self.members))
        return np.array([(m.weights * r) @ m.jobs for m, r in zip(self.members, ratios, strict=True)])

    def coefficients(self, member: int) -> Array:
        return self.space.coefficients(self.solution, member)

    def doubts(self) -> Array:
        """For each member, by what share the finer of the two descriptions moved its mean."""
        means = np.abs(self._means(self.space))
        return np.abs(self.rough_means - means) / (means + 1e-3)

    def distribution(self, i: int) -> Array:
        """Of a member's number of jobs: positive, and with the mean that the equations give."""
        member = self.members[i]
        ratio = member.ratio(self.coefficients(i))
        mass, mean = member.weights * positive(ratio), float((member.weights * ratio) @ member.jobs)
        mass /= mass.sum()
        return tilt(np.log(mass), mean, 0.0)[0] if 1e-9 < mean < member.top - 1e-9 else mass

    def weighted(self, events: Sequence[Term], rows: Array) -> Array:
        """The mean of each of these products just after an event, times the rate of events."""
        operator = self.space.operator(self.matrices, Terms.of(events), rows, balanced=False)
        return operator.times(self.solution)

    def flows(self, distributions: Sequence[Array]) -> Flows:
        """From the traffic equations, so that they balance whatever becomes of the losses."""
        losses, constant = np.zeros(len(self.members)), self.space.everything[:1]
        for i, (member, mass) in enumerate(zip(self.members, distributions, strict=True)):
            if member.capacity == math.inf or not self.refusals[i]:
                continue
            if member.top < member.capacity:  # so far out, the tail is geometric
                losses[i] = mass[-1] * min(mass[-1] / mass[-2], 1) ** (member.capacity - member.top)
                continue
            refused = self.weighted(self.refusals[i], constant)[0]
            coefficients = self.coefficients(i)
            served = coefficients @ self.matrices[i, Kind.DEPARTURE, : len(coefficients), 0]
            accepted = served * (1 - dict(self.routing.routes[i]).get(i, 0.0))
            if accepted > 0:
                odds = mass[-1] / mass[:-1].sum()
                odds *= positive(refused / accepted / odds, _LEAST_SEEN)
                losses[i] = odds / (1 + odds)
        return self.routing.flows(self.routing.offered(self.entering, losses), losses)
