"""An estimate of the number of states, which takes no memory to speak of."""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from qcore._checks import Array
from qcore.analysis.ctmc.jobs.model import Model, Shape, as_fraction
from qcore.analysis.ctmc.layout import convolve, spreads
from qcore.processes.matrices import MAX_PHASES


def is_hopeless(shape: Shape, limit: float) -> bool:
    """Whether the chain is too large whatever its laws, so that none need be fitted."""
    stations = shape.graph.stations
    queues = sum(
        room > 0 and not station.saturated and any(k not in shape.chain_of for k in members)
        for station, room, members in zip(stations, shape.rooms, shape.members, strict=True)
    )
    return queues > math.log2(limit) or max(shape.rooms) > limit


def has_small_tables(model: Model) -> bool:
    """Whether the moves of one job or server can be listed, and a server's state numbered."""
    stations = range(len(model.graph.stations))
    phases = [*map(model.service_phases, model.services), *map(model.periods, model.failures)]
    return max(phases, default=1) <= MAX_PHASES and max(map(model.server_states, stations)) < 2**30


def _ways(model: Model, i: int, members: Sequence[int], most: int, limit: float) -> Array:
    """The ways in which station i can hold 0 to ``most`` jobs of these stages."""
    shape, phases = model.shape, sum(map(model.service_phases, members))
    servers = most if shape.rules[i] == "ps" else min(model.servers(i), most)
    serving = np.minimum(spreads(servers, phases), limit)
    kinds: Counter[int] = Counter()
    for k in members:
        kinds[shape.priority(k)] += model.patience[k].phases if k in model.patience else 1
    queues, lengths = np.ones(1), np.arange(most - servers + 1)
    for count in kinds.values():
        level = np.minimum(float(count) ** lengths, limit)
        queues = np.minimum(convolve(queues, level, len(lengths)), limit)
    if shape.rules[i] == "preemptive":  # the queue says which priorities are in service
        queues = np.maximum(queues / len(kinds), 1)
    return np.concatenate([serving, np.minimum(serving[-1] * queues[1:], limit)])


def _closed_ways(model: Model, chain: int, limit: float) -> float:
    shape, jobs = model.shape, model.shape.populations[chain]
    counts = np.ones(1)
    for i in sorted({model.graph.stages.station[k] for k in model.graph.stages.chains[chain]}):
        members = [k for k in shape.members[i] if shape.chain_of.get(k) == chain]
        if most := min(shape.rooms[i], jobs):
            ways = _ways(model, i, members, most, limit)
            counts = np.minimum(convolve(counts, ways, jobs + 1), limit)
    return max(float(counts[-1]), 1.0)


def _interleavings(model: Model) -> float:
    """The logarithm of the orders in which jobs of different chains can stand in queues."""
    shape, best, queues = model.shape, 0.0, []
    for i, members in enumerate(shape.members):
        levels: dict[int, set[int]] = {}
        for k in members if shape.rules[i] != "ps" else ():
            if k in shape.chain_of:
                levels.setdefault(shape.priority(k), set()).add(shape.chain_of[k])
        for chains in (chains for chains in levels.values() if len(chains) > 1):
            sizes = [shape.populations[chain] for chain in chains]
            if (waiting := min(shape.rooms[i], sum(sizes)) - model.servers(i)) > 0:
                parts = (size * waiting / sum(sizes) for size in sizes)
                orders = math.lgamma(waiting + 1) - sum(math.lgamma(n + 1) for n in parts)
                queues.append((orders, waiting, shape.rooms[i] >= sum(shape.populations)))
    for orders, waiting, _ in queues:
        alike = max(sum(other >= orders and roomy for other, _, roomy in queues[:50]), 1)
        best = max(best, orders + math.log(math.comb(waiting + alike - 1, waiting)))
    return best


def _other_states(model: Model, limit: float) -> float:
    """Those of the sources, the servers, the counters and the turns."""
    graph = model.graph
    states = math.prod(float(law.phases) for law in model.arrivals.values())
    for i, (station, members) in enumerate(zip(graph.stations, model.shape.members, strict=True)):
        if (own := model.server_states(i)) > 1:
            states *= float(spreads(min(model.servers(i), int(limit)), min(own, limit))[-1])
        if model.has_one_copy(i):
            states *= math.prod(float(law.phases) for law in model.correlated(i))
        if members and station.multiplier != 1 and (fraction := as_fraction(station.multiplier)):
            states *= fraction.denominator
        if station.routing == "round-robin":
            turns: dict[int, float] = {}
            for branch in (branch for k in members for branch in graph.stages.branches[k]):
                turns[branch.turn] = max(turns.get(branch.turn, 1.0), float(len(branch.routes)))
            states *= math.prod(turns.values())
    return states


def count_states(model: Model, limit: float) -> float:
    """About the states of the largest chain that a solve needs, or any number above ``limit``.

    Where jobs abandon, that is the chain that follows one of them through the queue.
    """
    shape, cap = model.shape, 2.0 * limit
    if not has_small_tables(model):
        return math.inf
    with np.errstate(over="ignore", invalid="ignore"):
        states, places = _other_states(model, cap), 1.0
        closed = 1.0
        for chain in range(len(shape.populations)):
            if (closed := closed * _closed_ways(model, chain, cap)) > limit:
                return math.inf
        states *= max(closed, math.exp(min(_interleavings(model), 100)))
        for i, (members, room) in enumerate(zip(shape.members, shape.rooms, strict=True)):
            if room and (own := [k for k in members if k not in shape.chain_of]):
                ways = _ways(model, i, own, room, cap)
                states *= float(ways[-1] if model.graph.stations[i].saturated else ways.sum())
            if any(k in model.patience for k in members):
                ways = _ways(model, i, own, room, cap) if own else np.ones(room + 1)
                queued = np.maximum(np.arange(room + 1) - model.servers(i), 0)
                places = max(places, float(ways @ queued / ways.sum()))
            if not states <= limit:
                return math.inf
    return states * places
