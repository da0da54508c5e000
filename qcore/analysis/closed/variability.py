"""How much variability to add to each station's arrivals in Marie's fixed point.

Marie's arrivals are blind to the routes: a station right behind a busy, regular server really sees
a regular stream. So each service's excess variability (its SCV less 1) is followed along the
routes, and what the fixed point shares out by itself is taken off. Exponential networks get none.
"""

from typing import Any

import numpy as np

from qcore._checks import Array
from qcore._kernels.marie import trace_variability

# A queue feels its arrivals over this share of the time that it takes to forget; of four choices
# from 0.1 to 10 it did best on two large networks.
_TIME_SCALE = 0.4


def _others(values: Array, largest: int) -> Array:
    """For each entry the sum of the others, where one may dwarf the rest."""
    rest = values[:largest].sum() + values[largest + 1 :].sum()
    sums = rest + values[largest] - values
    sums[largest] = rest
    return sums


def added_variability(
    senders: tuple[Any, Any, Array],
    flows: Array,
    excess: Array,
    servers: Any,
    means: Array,
    busy: Array,
    population: int,
) -> Array:
    """What to add to the SCV of each station's arrivals."""
    queues = servers < population
    loads = queues * np.minimum(busy / servers, 1)
    # The variance of a station's jobs if it were open; over its flow, the time it takes to forget.
    spread = means + (queues * np.maximum(means - busy, 0) + loads) ** 2 + 1e-30
    bursts = servers / flows * np.maximum(1 + excess / 2, 1)
    felt = np.empty(len(flows))
    trace_variability(*senders, flows, excess, spread / flows, bursts, _TIME_SCALE, felt)
    # The product of two stations' couplings is the squared correlation of their jobs.
    largest, width = int(np.argmax(spread)), np.sqrt(spread)
    coupling = spread / _others(spread, largest)
    rough, smooth, total = (
        coupling * _others(coupling * part, largest)
        for part in (np.maximum(excess, 0), np.minimum(excess, 0), 1)
    )
    shared = rough * width / (1 + width) + smooth + excess * total
    return np.asarray((felt - shared) * (population - 1) / (population + 2))
