"""A closed network's chains, given that they hold its population between them.

The chains agree on their links, so along a spanning tree they define one joint distribution. The
event that the jobs sum to N is an average of e^(iω (sum − N)) over frequencies ω, and each of
those factorises over the stations: docs/blocking.md, equation (9).
"""

import math
from typing import Any, NamedTuple

import numpy as np

from qcore._checks import Array
from qcore._kernels.blocking import Chain, gather_waves, sum_waves
from qcore.analysis.blocking.assembly import Assembly
from qcore.analysis.blocking.nodes import Node

# The sum is fixed modulo so many of its standard deviations, were the stations independent.
_PERIOD = 12
# A sum of many like terms needs few frequencies. One that a single station dominates needs many.
_FEW_WAVES, _MANY_WAVES = 12, 96


def _period(variance: float) -> int:
    return 2 * math.ceil(_PERIOD / 2 * math.sqrt(max(variance, 0))) + 7


def _store(variances: dict[Node, float]) -> Node | None:
    """The station, if there is one, that alone spreads too widely for the frequencies."""
    widest, total = max(variances, key=variances.__getitem__), sum(variances.values())
    alone = _period(total - variances[widest]) // 2 <= _MANY_WAVES < _period(total) // 2
    return widest if alone else None


def _waves(variances: list[float], *, store: bool) -> tuple[Array, Array]:
    """The frequencies, and their weights."""
    period = 2 * _MANY_WAVES + 1 if store else _period(sum(variances))
    dominated = store or max(variances) > sum(variances) / 4 or period < 4 * _FEW_WAVES
    k = np.arange(min(period // 2, _MANY_WAVES if dominated else _FEW_WAVES) + 1)
    weights = np.where(k > 0, 2.0, 1.0)
    if dominated and len(k) <= period // 2:  # a window, against the ripples of a cut series
        weights *= np.cos(np.pi / 2 * k / len(k)) ** 2
    return 2 * np.pi * k / period, weights


class _Branch(NamedTuple):
    """A link of the tree as one of its ends sees it: each state's pair, and how many there are."""

    pairs: Any
    size: int


def _spanning_forest(assembly: Assembly, chains: dict[Node, Chain]) -> tuple[Any, Any]:
    """Each node's parent or None, with parents first; and its branches, by neighbour."""
    parents: dict[Node, Node | None] = {}
    branches: dict[Node, dict[Node, _Branch]] = {node: {} for node in chains}
    for root in chains:
        reached = [] if root in parents else [root]
        parents.setdefault(root, None)
        for node in reached:  # grows as it is read
            for link in filter(None, (end.link for end in assembly.ends[node])):
                other = link.receiver if link.sender is node else link.sender
                if other in parents:
                    continue
                reached.append(other)
                parents[other] = node
                for near, far in ((node, other), (other, node)):
                    number = [end.link for end in assembly.ends[near]].index(link)
                    pairs = chains[near].shape.pairs()[number]
                    branches[near][far] = _Branch(pairs, assembly.interfaces[link].pairs)
    return parents, branches


def conditioned(nodes: list[Node], assembly: Assembly, population: int) -> list[Array]:
    """Each chain's probabilities, given the population."""
    chains = dict(zip(nodes, assembly.chains, strict=True))
    jobs = {node: chain.shape.columns()[0] for node, chain in chains.items()}
    means = {node: chain.pi @ jobs[node] for node, chain in chains.items()}
    variances = {n: float(c.pi @ (jobs[n] - means[n]) ** 2) for n, c in chains.items()}
    store = _store(variances)
    frequencies, weights = _waves(list(variances.values()), store=store is not None)
    turns = np.exp(1j * np.outer(np.arange(max(map(np.max, jobs.values())) + 1), frequencies))
    own = dict.fromkeys(chains, turns)
    if store is not None:  # it holds what the others leave, so one period of its jobs is enough
        left = population - sum(means.values()) + means[store]
        own[store] = turns * (np.abs(np.arange(len(turns)) - left) < _MANY_WAVES)[:, None]
    parents, branches = _spanning_forest(assembly, chains)
    messages: dict[tuple[Any, Any], Any] = {}

    def factors(node: Node, without: Node | None, outside: Any) -> list[Any]:
        others = [other for other in branches[node] if other is not without]
        heard = [(branches[node][other].pairs, messages[other, node]) for other in others]
        return [(jobs[node], own[node] * outside), *heard]

    def send(node: Node, target: Node | None, outside: Any) -> None:
        """E[e^(iω × the jobs on this side) | the link's pair]; a root has no condition."""
        branch = branches[node][target] if target else _Branch(np.zeros_like(jobs[node]), 1)
        messages[node, target] = gather_waves(
            chains[node].pi, factors(node, target, outside), *branch
        )

    for node in reversed(parents):
        send(node, parents[node], 1)
    roots = [node for node, parent in parents.items() if parent is None]
    rest = _products_of_others([messages[root, None][0] for root in roots])
    outsides = dict(zip(roots, rest, strict=True))
    target, results = weights * np.exp(-1j * frequencies * population), {}
    for node, parent in parents.items():
        outside = outsides.get(node, 1)
        for child in branches[node].keys() - {parent}:
            send(node, child, outside)
        chances = sum_waves(factors(node, None, outside * target))
        pi = chains[node].pi * np.maximum(chances, 1e-30) * (jobs[node] <= population)
        results[node] = pi / pi.sum()
    return [results[node] for node in nodes]


def _products_of_others(rows: list[Any]) -> Any:
    ones = np.ones_like(rows[0])
    before, after = np.cumprod([ones, *rows[:-1]], axis=0), np.cumprod([ones, *rows[:0:-1]], axis=0)
    return before * after[::-1]
