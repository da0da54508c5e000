"""What kind of law each station has, read from a network's shapes without making stations."""

from collections.abc import Callable

import numpy as np

from qcore._checks import Array
from qcore.network.graph import Graph
from qcore.network.shapes import Shapes
from qcore.processes import Process, Trace


def by_shape(shapes: Shapes, fitted: Array | float, other: Callable[[Process], float]) -> Array:
    """A value for each shape: ``fitted`` if its SCV describes it, and otherwise ``other`` of it.

    A last 0 follows, for the stations whose shape is -1.
    """
    values = np.zeros(len(shapes) + 1)
    values[:-1] = fitted
    for k in (~shapes.by_moments).nonzero()[0].tolist():
        values[k] = other(shapes[k])
    return values


def exponential(shapes: Shapes) -> Array:
    return by_shape(shapes, shapes.scv == 1, lambda law: law.is_exponential)


def renewal(shapes: Shapes) -> Array:
    return by_shape(shapes, 1.0, lambda law: law.is_renewal)


def may_hold_traces(graph: Graph) -> list[int]:
    """The stations with a trace, and those with laws of which the shapes say nothing."""
    arrays = graph.arrays
    if not arrays.unusual:
        return []
    traces = by_shape(arrays.shapes, 0.0, lambda law: isinstance(law, Trace))
    found = arrays.special + traces[arrays.service_shape] + traces[arrays.arrival_shape]
    return list(found.nonzero()[0].tolist())
