"""How much variability to add to each station's arrivals in Marie's method.

The amount is a weighted sum of terms that are linear in the services' excess variability (SCV less
1), so an exponential network stays exact. Nine terms follow the routes, at three time scales; three
stand for what Marie's method shares out by itself. The weights depend on the station's situation,
through one small hidden layer that was fitted to simulations of random networks. All its inputs
are bounded, so an unusual network cannot drive it far.
"""

import functools
from typing import Any

import numpy as np

from qcore._checks import Array
from qcore._kernels.marie import trace_variability
from qcore.analysis.closed import variability_weights

_TIME_SCALES = (0.1, 1.0, 10.0)


@functools.cache
def weights() -> tuple[Array, ...]:
    """The two layers; the last row of each is its bias."""
    tables = variability_weights.FIRST, variability_weights.SECOND
    return tuple(np.array([row.split() for row in t.strip().splitlines()], float) for t in tables)


def _others(values: Array, largest: int) -> Array:
    """For each entry the sum of the others, where one may dwarf the rest."""
    rest = values[:largest].sum() + values[largest + 1 :].sum()
    sums = rest + values[largest] - values
    sums[largest] = rest
    return sums


def influences(
    senders: tuple[Any, Any, Array],
    flows: Array,
    excess: Array,
    servers: Any,
    means: Array,
    busy: Array,
    population: int,
) -> tuple[Array, Array]:
    """The terms, and the description of each station's situation; both have a row a station."""
    queues = servers < population
    loads = queues * np.minimum(busy / servers, 1)
    # The variance of a station's jobs if it were open; over its flow, the time it takes to forget.
    spread = means + (queues * np.maximum(means - busy, 0) + loads) ** 2 + 1e-30
    bursts = servers / flows * np.maximum(1 + excess / 2, 1)
    terms, context = [], []
    for patience in _TIME_SCALES:
        rough, smooth, total, back = felt = np.empty((4, len(flows)))
        trace_variability(*senders, flows, excess, spread / flows, bursts, patience, felt)
        terms += [rough, smooth, excess * back]
        context += [back, total]
    # The product of two stations' couplings is the squared correlation of their jobs.
    largest, width = int(np.argmax(spread)), np.sqrt(spread)
    coupling = spread / _others(spread, largest)
    rough, smooth, total = (
        coupling * _others(coupling * part, largest)
        for part in (np.maximum(excess, 0), np.minimum(excess, 0), 1)
    )
    terms += [rough * width / (1 + width), smooth, excess * total]
    context += [loads, means / population, 1 / (1 + means), 8 / (8 + width), excess / (2 + excess)]
    context += [np.full(len(flows), 4 / (3 + population)), total, coupling / (1 + coupling)]
    table = np.array(terms).T
    situation = np.hstack([np.array([*context, 1 / servers]).T, table / (1 + np.abs(table))])
    return table * ((population - 1) / (population + 2)), situation


def weighted(terms: Array, context: Array, first: Array, second: Array) -> Array:
    hidden = np.tanh(context @ first[:-1] + first[-1])
    return ((hidden @ second[:-1] + second[-1]) * terms).sum(axis=1)
