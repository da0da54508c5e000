"""The joint chain of a cluster's members and entries, solved on a few functions of its state."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qcore._checks import Array
from qcore._kernels.galerkin import tilt
from qcore.analysis.multiscale.clusters.entry import Entry
from qcore.analysis.multiscale.clusters.member import Member, UnsolvedError, positive
from qcore.analysis.multiscale.clusters.moves import Kind, Terms, moves_of
from qcore.analysis.multiscale.clusters.routing import Flows, Routing
from qcore.analysis.multiscale.clusters.space import Space, space_for
from qcore.network.station import Station

_FIRST_SWEEPS, _MOST_STEPS, _MOST_RELIEFS = 4, 24, 3000
# The first weights are this many times wider than those of M/M/c/K: for a member without overflow,
# for one that has some, and for one that takes some.
_WIDER = 1.5, 2.5, 4.0
# The weights are near enough below these distances, with the rough and with the fine products.
# A step is taken in full from twice that on.
_NEAR, _NEAR_AT_LAST = 0.1, 0.25
# A loss is at least this share of the weight of the full station, which counts up to the second.
_LEAST_OF_WEIGHT, _RARE = 0.2, 1e-4
# A distribution with this much negative probability is taken halfway back to the weights.
_MUCH_NEGATIVE = 0.3


class Size(NamedTuple):
    """How finely a chain of up to so many ``nodes`` is described: the ``richness`` of the bases,
    and the most that the grades of a product multiply to (37), for each use.
    """

    nodes: float
    richness: int
    rough: int
    triples: int
    outflow: int


# Each is as fine as leaves it faster than simulating 200,000 completions a station.
SIZES = (
    Size(3, 2, 8, 16, 4),
    Size(4, 1, 6, 4, 2),
    Size(7, 1, 4, 4, 0),
    Size(9, 1, 4, 3, 0),
    Size(14, 1, 3, 2, 0),
    Size(24, 1, 3, 0, 0),
    Size(math.inf, 0, 3, 0, 0),
)


class JointChain:
    """Nodes are the members, and then the entries. ``solve`` raises ``UnsolvedError``."""

    def __init__(self, stations: Sequence[Station], entries: Sequence[Entry], routing: Routing):
        assert routing.detours is not None
        count = len(stations) + sum(not entry.is_poisson for entry in entries)
        self.size = size = next(size for size in SIZES if count <= size.nodes)
        self.members = [Member(station, size.richness) for station in stations]
        self.nodes: list[Member | Entry] = [*self.members, *entries]
        self.routing, self.entering = routing, np.zeros(len(stations))
        for entry in entries:
            for i, share in entry.links:
                self.entering[i] += share * entry.rate
        links = [*routing.routes, *(entry.links for entry in entries)]
        self.generator, self.refusals = moves_of(links, routing.detours)
        grades = tuple(node.grades for node in self.nodes)
        self.space = space_for(grades, 2, 3 if size.triples else 2, size.triples)
        if count <= 3:
            self.rough = space_for(grades, 2, 3, size.rough)
        else:
            self.rough = space_for(grades, 1 + any(routing.overflow), 2, size.rough)
        widest = max(map(len, grades))
        self.matrices = np.zeros((len(grades), len(Kind), widest, widest))
        self.steps = 0

    def solve(self) -> "JointChain":
        """The rough products find the weights, and the fine ones the answer. If either fails, the
        other does both, and the ``doubts`` are infinite.
        """
        # Weights that run wild are caught by the checks on the answer.
        with np.errstate(all="ignore"):
            try:
                self._start()
                rough = self._settle(self.rough, _NEAR)
            except UnsolvedError:
                return self._solve_with(self.space)
            try:
                means = self._settle(self.space, _NEAR_AT_LAST)
                self._conclude()
            except UnsolvedError:
                return self._solve_with(self.rough)
        masses = (m.mass(self.coefficients(i)) for i, m in enumerate(self.members))
        negative = [-np.minimum(mass, 0).sum() for mass in masses]
        self.doubts = np.maximum(np.abs(rough - means) / (np.abs(means) + 0.01), negative)
        return self

    def _solve_with(self, space: Space) -> "JointChain":
        self.space, self.doubts = space, np.full(len(self.members), math.inf)
        self._start()
        self._settle(space, _NEAR)
        self._conclude()
        return self

    def _conclude(self) -> None:
        self.distributions = [self._distribution(i) for i in range(len(self.members))]
        self.flows = self._flows()

    def coefficients(self, member: int) -> Array:
        return self.space.coefficients(self.solution, member)

    def _start(self) -> None:
        """The first weights take every stream as Poisson."""
        routing = self.routing
        losses = 1e-6 * np.array(routing.finite)  # without some loss, jobs might never leave
        for _ in range(_FIRST_SWEEPS if any(routing.finite) else 1):
            offered = np.add(*routing.flows(self.entering, losses)).tolist()
            losses = np.minimum(list(map(Member.start, self.members, offered)), 1 - 1e-12)
        spare = {j for links in routing.overflow for j, _ in links}
        for i, member in enumerate(self.members):
            member.widen(_WIDER[2 if i in spare else bool(routing.overflow[i])])
        for node, matrices in zip(self.nodes, self.matrices, strict=True):
            node.describe(matrices)

    def _settle(self, space: Space, near: float) -> Array:
        """Solve, and move the weights, in turn; give the members' means.

        The last steps fade, so that nothing jumps where one more is needed.
        """
        share, pace, before = 1.0, 1.0, None
        for _ in range(_MOST_STEPS):
            self.steps += 1
            self.balance = space.operator(
                self.matrices, self.generator, space.everything, balanced=True
            )
            self.solution = space.solve(self.balance)
            if not np.isfinite(self.solution).all():
                break
            masses = [
                m.mass(space.coefficients(self.solution, i)) for i, m in enumerate(self.members)
            ]
            outgrown = list(map(Member.is_outgrown, self.members, masses))
            if any(outgrown):  # then the answers of the others mean nothing
                pairs = zip(outgrown, masses, self.members, strict=True)
                masses = [mass if grows else member.weights for grows, mass, member in pairs]
            moves = np.ravel(list(map(Member.aim, self.members, masses)))
            share -= min(max(2 - np.abs(moves).max() / near, 0), 1)
            if share <= 0:
                return np.array(
                    [mass @ m.jobs for m, mass in zip(self.members, masses, strict=True)]
                )
            if before is not None:  # a step that has to be taken back was too long
                again = min(moves @ before / (before @ before), 0.2)
                pace = min(max(pace / (1 - again), pace / 2, 0.25), 1)
            before = moves
            for member, matrices in zip(self.members, self.matrices, strict=False):
                member.follow(share * pace)
                member.describe(matrices)
        raise UnsolvedError("their distributions did not settle")

    def _distribution(self, i: int) -> Array:
        """Of a member's number of jobs: positive, and with the mean that the equations give."""
        member = self.members[i]
        mass = member.mass(self.coefficients(i))
        if member.is_outgrown(mass):
            raise UnsolvedError(f"{member.station.name!r} has negative probabilities")
        mean, negative = float(mass @ member.jobs), np.minimum(mass, 0).sum() / _MUCH_NEGATIVE
        mass = member.weights * positive(1 + (mass / member.weights - 1) / (1 + negative**2))
        mass /= mass.sum()
        found = float(mass @ member.jobs)
        room = member.top - found
        mean = min(max(mean, found / 2), found + room / 2)
        return tilt(np.log(mass), mean, 0.0)[0] if room > 1e-12 else mass

    def _flows(self) -> Flows:
        """From the traffic equations, so that they balance whatever becomes of the losses."""
        losses, space = np.zeros(len(self.members)), self.space
        for i, (member, mass) in enumerate(zip(self.members, self.distributions, strict=True)):
            if member.capacity == math.inf or not self.refusals[i]:
                continue
            if member.top < member.capacity:  # so far out, the tail is geometric
                losses[i] = mass[-1] * min(mass[-1] / mass[-2], 1) ** (member.capacity - member.top)
                continue
            terms, constant = Terms.of(self.refusals[i]), space.everything[:1]
            refused = space.operator(self.matrices, terms, constant, balanced=False).times(
                self.solution
            )
            coefficients = self.coefficients(i)
            served = coefficients @ self.matrices[i, Kind.DEPARTURE, : len(coefficients), 0]
            # A rare loss can drown in the errors of the rest, and then the weights know it better.
            odds = _LEAST_OF_WEIGHT / (1 / member.weights[-1] + 1 / _RARE)
            if served > 0:
                odds = max(odds, refused[0] / (served * self.routing.once[i]))
            losses[i] = odds / (1 + odds)
        max_rates = np.array([member.max_rate for member in self.members])
        for _ in range(_MOST_RELIEFS):
            flows = self.routing.flows(self.entering, losses)
            loads = np.maximum(flows.served / max_rates, 1)
            if loads.max() < 1 + 1e-9:
                return flows
            # A pool that is hardly ever idle can come out a little more than busy.
            losses = np.where(self.routing.finite, 1 - (1 - losses) / loads, 0)
        raise UnsolvedError("their flows exceed their service rates")
