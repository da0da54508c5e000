"""Reachability and strongly connected components, in time linear in the edges."""

from collections.abc import Iterable, Sequence

import numpy as np

from qcore._kernels import topology

Adjacency = Sequence[Sequence[int]]


def reversed_edges(successors: Adjacency) -> list[list[int]]:
    predecessors: list[list[int]] = [[] for _ in successors]
    for node, targets in enumerate(successors):
        for target in targets:
            predecessors[target].append(node)
    return predecessors


def spread(successors: Adjacency, starts: Iterable[int], seen: list[bool]) -> list[int]:
    """Mark and return the unmarked nodes that can be reached from ``starts``."""
    found = []
    for node in starts:
        if not seen[node]:
            seen[node] = True
            found.append(node)
    for node in found:  # grows as it is read
        for target in successors[node]:
            if not seen[target]:
                seen[target] = True
                found.append(target)
    return found


def reachable(successors: Adjacency, starts: Iterable[int]) -> list[bool]:
    seen = [False] * len(successors)
    spread(successors, starts, seen)
    return seen


def components(successors: Adjacency, starts: Iterable[int]) -> list[list[int]]:
    """The strong components that ``starts`` lead to, upstream first."""
    roots = np.fromiter(starts, np.intp)
    return topology.unpacked(topology.components(topology.packed(successors), roots)[:2])
