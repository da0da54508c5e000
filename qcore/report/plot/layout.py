"""Where the stations of a network stand in its picture."""

import math
from collections import deque

import numpy as np

from qcore._checks import Array
from qcore.network.graph import Graph

_LONGEST_ROW = 8


def _depths(graph: Graph) -> list[int]:
    """Each component lies to the right of all that feed it; within one, steps from its entry."""
    depths = [0] * len(graph.stations)
    entered = set(graph.sources)
    for component in graph.components:
        waiting = set(component)
        entry = min((i for i in component if i in entered), default=min(component))
        depths[entry] = max(depths[i] for i in component)
        waiting.remove(entry)
        queue = deque([entry])
        while queue:
            i = queue.popleft()
            for j in graph.successors[i]:
                if j in waiting:
                    waiting.remove(j)
                    depths[j] = depths[i] + 1
                    queue.append(j)
        members = set(component)
        for i in component:
            for j in graph.successors[i]:
                if j not in members:
                    depths[j] = max(depths[j], depths[i] + 1)
                    entered.add(j)
    return depths


def _snake(count: int, columns: int) -> Array:
    """Rows that run to the right and to the left in turn."""
    places = np.empty((count, 2))
    for i in range(count):
        row, column = divmod(i, columns)
        places[i] = (columns - 1 - column if row % 2 else column), -row
    return places


def positions(graph: Graph) -> Array:
    """The model's own if it has them all; else layers from left to right; else a folded row."""
    given = [station.position for station in graph.stations]
    if None not in given and len(set(given)) == len(given):
        return np.array(given, dtype=float) * [1, -1]
    count, depths = len(given), _depths(graph)
    layers: dict[int, list[int]] = {}
    for i, depth in enumerate(depths):
        layers.setdefault(depth, []).append(i)
    side = math.ceil(math.sqrt(1.6 * count))
    if max(len(layers), *map(len, layers.values())) > max(_LONGEST_ROW, 1.5 * side):
        return _snake(count, side)
    places, heights = np.zeros((count, 2)), [[] for _ in given]  # type: ignore[var-annotated]
    for column, depth in enumerate(sorted(layers)):
        # Near the stations that feed it, so that few routes cross.
        layer = sorted(layers[depth], key=lambda i: -sum(heights[i]) / max(len(heights[i]), 1))
        for row, i in enumerate(layer):
            places[i] = column, (len(layer) - 1) / 2 - row
            for j in graph.successors[i]:
                heights[j].append(places[i, 1])
    return places
