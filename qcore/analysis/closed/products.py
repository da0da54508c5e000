"""Which products of the stations' local functions Galerkin's method uses, best first.

The order depends on the routes and on the kinds of law alone, so that no rate can change it.
"""

from typing import Any, NamedTuple

import numpy as np

from qcore._checks import Array

# A product costs the sum of its functions' ranks, and these. They were chosen on 19 networks.
_SINGLE = 0.45  # factor, for a function on its own
_TRIPLE = 0.5  # extra, for three stations
_APART = 0.6  # extra, for each station between two members
_WORK_APART = 0.4  # factor on that, for two workloads: they carry variability far
_OVERSHOOT = 1.15


class Products(NamedTuple):
    """Tables with a row for each product. The first is the constant; factors precede products."""

    members: Any
    """Up to three stations, then -1."""
    functions: Any
    factors: Any
    """The row of each subset of the members, by its bit mask."""
    costs: Array

    def best(self, count: float) -> "Products":
        """About so many. Equal costs stay together, so that equal stations get equal answers."""
        ends = np.flatnonzero(np.diff(self.costs, append=np.inf) > 1e-9) + 1
        ends = ends[: max(int(np.searchsorted(ends, _OVERSHOOT * count, "right")), 2)]
        end = ends[np.abs(ends - count).argmin()]
        return Products(*(table[:end] for table in self))


def _stations_between(routing: Array) -> Array:
    hops = np.where(routing + routing.T > 0, 1.0, np.inf)
    for k in range(len(hops)):
        hops = np.minimum(hops, hops[:, k, None] + hops[k])
    return hops - 1


def _cheapest(costs: Array, most: int) -> Any:
    """The places of the least costs, without any that ties with one left out."""
    limit = np.partition(costs, most, axis=None)[most] - 1e-9 if costs.size > most else np.inf
    return np.nonzero(costs < limit)


def choose(ranks: list[list[float]], routing: Array, count: int) -> Products:
    """The best products of up to three functions; each station lists its functions' ranks."""
    most = int(_OVERSHOOT * count)
    # All local functions in a row. Number 0 is no function, at no station.
    owner = np.array([-1] + [i for i, own in enumerate(ranks) for _ in own])
    local = np.array([0] + [a + 1 for own in ranks for a in range(len(own))])
    rank = np.array([np.inf] + [value for own in ranks for value in own])
    apart = _APART * _stations_between(routing)[np.ix_(owner, owner)]
    ordered = owner[:, None] < owner
    workloads = np.outer(local == 1, local == 1)
    pairs = np.where(
        ordered, rank[:, None] + rank + apart * np.where(workloads, _WORK_APART, 1), np.inf
    )
    a, b = _cheapest(pairs, most)
    # The two shortest of a triple's three distances.
    sides = np.broadcast_arrays(apart[a, b][:, None], apart[a], apart[b])
    triples = (rank[a] + rank[b] + _TRIPLE)[:, None] + rank + sum(sides) - np.max(sides, axis=0)
    triples[~ordered[b]] = np.inf
    pair, c = _cheapest(triples, most)
    singles = np.arange(len(rank))
    parts = np.zeros((len(singles) + len(a) + len(c), 3), np.intp)
    parts[:, 0] = np.concatenate([singles, a, a[pair]])
    parts[len(singles) :, 1] = np.concatenate([b, b[pair]])
    parts[len(parts) - len(c) :, 2] = c
    costs = np.concatenate([[0], _SINGLE * rank[1:], pairs[a, b], triples[pair, c]])
    (kept,) = _cheapest(costs, most)
    kept = kept[np.argsort(costs[kept], kind="stable")]
    parts = parts[kept]
    # A product's key is the same wherever its empty places are.
    masks = (np.arange(8)[:, None] >> np.arange(3)) & 1
    keys = np.sort(parts[:, None, :] * masks, axis=2) @ len(rank) ** np.arange(3)
    order = np.argsort(keys[:, 7])
    factors = order[np.searchsorted(keys[order, 7], keys)]
    return Products(owner[parts], local[parts], factors, costs[kept])
