"""The moves of jobs among a JMT model's nodes, with its routers folded away."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping

from qcore import _checks as check
from qcore.errors import ModelError
from qcore.io.jmt.nodes import Node, State
from qcore.network import ordering

MAX_ROUTER_PATHS = 2_000_000

Moves = dict[State, dict[State, float]]
"""For each node and class that jobs reach, the chances of the next."""


def moves_from(
    starts: Iterable[State], nodes: Mapping[str, Node], closed: Collection[str]
) -> Moves:
    moves: Moves = {}
    waiting = list(starts)
    for name, job_class in waiting:  # grows as it is read
        if (name, job_class) in moves:
            continue
        exits = nodes[name].exits(job_class)
        if job_class in closed:  # JMT keeps these away from sinks
            kept = {state: p for state, p in exits.items() if nodes[state[0]].role != "sink"}
            exits = {state: p / math.fsum(kept.values()) for state, p in kept.items()} or exits
        moves[name, job_class] = exits
        waiting += exits
    return moves


def recurrent(start: State, moves: Moves) -> list[State]:
    """The states among which a job from ``start`` ends up going round."""
    states = list(moves)
    index = {state: k for k, state in enumerate(states)}
    links = [[index[state] for state in exits] for exits in moves.values()]
    return [states[k] for k in sorted(ordering.components(links, [index[start]])[-1])]


def fold(moves: Moves, routers: Collection[str]) -> None:
    """Take these nodes out, and send their senders straight on."""
    senders = defaultdict(set)
    for state, exits in moves.items():
        for target in exits:
            senders[target].add(state)
    work = 0
    for state in [state for state in moves if state[0] in routers]:
        exits = moves.pop(state)
        exits.pop(state, None)
        if not (total := math.fsum(exits.values())):
            raise ModelError(f"node {state[0]!r}: jobs that get here can never leave it")
        for sender in (each for each in senders[state] if each in moves):
            work += len(exits)
            check.count(work, "the number of paths through routers", most=MAX_ROUTER_PATHS)
            through = moves[sender].pop(state) / total
            for target, share in exits.items():
                moves[sender][target] = moves[sender].get(target, 0.0) + through * share
                senders[target].add(sender)


def switch_then_route(
    exits: Mapping[str, Mapping[State, float]],
) -> tuple[dict[str, dict[str, float]], dict[str, dict[str, float]]] | None:
    """One station's exits by class, as switches by the old class and routes by the new.

    It is None if the routes depend on the old class too.
    """
    switches: dict[str, dict[str, float]] = {}
    routes: dict[str, dict[str, float]] = {}
    for old, own in exits.items():
        parts: dict[str, dict[str, float]] = defaultdict(dict)
        for (target, new), share in own.items():
            parts[new][target] = share
        switches[old] = {new: math.fsum(shares.values()) for new, shares in parts.items()}
        for new, shares in parts.items():
            scale = switches[old][new] if len(parts) > 1 else 1.0
            found = {target: share / scale for target, share in shares.items()}
            known = routes.setdefault(new, found)
            if known.keys() != found.keys() or not all(
                math.isclose(known[t], found[t]) for t in known
            ):
                return None
    return switches, routes
