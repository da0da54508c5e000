"""A cluster's generator and its events, as sums of Kronecker products (39)."""

import enum
import itertools
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qcore._checks import Array
from qcore.network.graph import Links

# The most sets of full members that a job can pass on its way from one member.
MOST_DETOURS = 150


class Kind(enum.IntEnum):
    """A node's matrices. All but ``DEPARTURE`` and ``FULL`` take constants to zero."""

    OWN = 0
    """Its generator, without arrivals."""
    DEPARTURE = 1
    RETURN = 2
    """What it changes that a departing job is accepted here again."""
    FULL = 3
    ARRIVAL = 4
    """What it changes that a job is offered."""


Term = tuple[float, list[tuple[int, int]]]
"""A weight, and the node and ``Kind`` of each factor."""


class Terms(NamedTuple):
    """A sum of terms, as the kernel reads it."""

    weights: Array
    bounds: NDArray[np.intc]
    factors: NDArray[np.intc]

    @classmethod
    def of(cls, terms: Sequence[Term]) -> "Terms":
        bounds = list(itertools.accumulate((len(factors) for _, factors in terms), initial=0))
        factors = np.array([f for _, factors in terms for f in factors], np.intc).reshape(-1, 2)
        return cls(np.array([w for w, _ in terms], float), np.array(bounds, np.intc), factors)


class Detours(NamedTuple):
    """What becomes of a job that is offered to a member, by the set of members that refuse it."""

    offers: list[tuple[float, frozenset[int], int]]
    """The chance that it is then offered to a further member."""
    refusals: list[tuple[float, frozenset[int], int]]
    """How often one of the set refuses it, before it meets any other."""


def detours_from(first: int, overflow: Sequence[Links], finite: Sequence[bool]) -> Detours | None:
    """None if there are too many. A job that meets a full member again is refused again."""
    found = Detours([(1.0, frozenset(), first)], [])
    reached = {frozenset([first]): {first: 1.0}} if finite[first] else {}
    count = 0
    while reached:
        if (count := count + len(reached)) > MOST_DETOURS:
            return None
        larger: dict[frozenset[int], dict[int, float]] = defaultdict(dict)
        for full, entering in reached.items():
            order, onward = sorted(full), defaultdict[int, float](float)
            visits = [entering.get(i, 0.0) for i in order]
            inner = [(i, j, p) for i in order for j, p in overflow[i] if j in full]
            if inner:
                system = np.eye(len(order))
                for i, j, p in inner:
                    system[order.index(j), order.index(i)] -= p
                visits = np.linalg.solve(system, visits).tolist()
            for i, times in zip(order, visits, strict=True):
                if times > 0:
                    found.refusals.append((times, full, i))
                    for j, p in overflow[i]:
                        if j not in full:
                            onward[j] += times * p
            for j, chance in onward.items():
                found.offers.append((chance, full, j))
                if finite[j]:
                    larger[full | {j}][j] = chance
        reached = larger
    return found


def moves_of(links: Sequence[Links], detours: Sequence[Detours]) -> tuple[Terms, list[list[Term]]]:
    """The generator, and each member's refusals. ``links`` are those of members, then entries."""
    generator: list[Term] = [(1.0, [(node, Kind.OWN)]) for node in range(len(links))]
    refusals: list[list[Term]] = [[] for _ in detours]
    for sender, targets in enumerate(links):
        leaves = [(sender, int(Kind.DEPARTURE))]
        for target, share in targets:
            # A member that a job has just left is not full.
            for chance, full, last in detours[target].offers:
                if sender not in full:
                    factors = [(i, int(Kind.FULL)) for i in sorted(full)]
                    ends = (
                        [(last, Kind.RETURN)] if last == sender else [*leaves, (last, Kind.ARRIVAL)]
                    )
                    generator.append((share * chance, [*factors, *ends]))
            for times, full, last in detours[target].refusals:
                if sender not in full:
                    factors = [(i, int(Kind.FULL)) for i in sorted(full)]
                    refusals[last].append((share * times, factors + leaves))
    return Terms.of(generator), refusals
