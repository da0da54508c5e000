"""What the settled chains say of each station."""

import operator
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from qcore._checks import Array
from qcore._kernels.blocking import DROPPING, OVERLOADED, Chain
from qcore.analysis.blocking.conditioning import conditioned
from qcore.analysis.blocking.iteration import Iteration
from qcore.analysis.blocking.nodes import Link, Node

# An endless queue's distribution is listed until this much is left, or for so many jobs.
_NEGLIGIBLE, _MOST_DOUBLINGS = 1e-15, 22


@dataclass(eq=False, slots=True)
class Profile:
    """``chances`` are of the numbers of jobs, and ``found`` of those that a job leaves behind.

    ``blocked``, ``working`` and ``waiting`` are mean numbers of jobs. ``losses`` has the share that
    is refused of each dropping link, by its sender's index and kind, and of the source under None.
    """

    flow: float
    chances: Array
    found: Array
    blocked: float
    working: float
    waiting: float
    losses: dict[tuple[int, bool] | None, float]
    offered: float
    overloaded: bool
    serving: float = 0.0
    """In a closed network, ``working`` as it is extrapolated."""
    moved: bool = False
    """Whether its means are extrapolated, away from those of its distributions."""

    @property
    def mean_jobs(self) -> float:
        return float(self.chances @ np.arange(len(self.chances)))

    @property
    def variance(self) -> float:
        return float(self.chances @ (np.arange(len(self.chances)) - self.mean_jobs) ** 2)


def loss_key(link: Link | None) -> tuple[int, bool] | None:
    return None if link is None else (link.sender.index, link.overflow)


def _endless_levels(first: Array, R: Array, departures: Array) -> Array:
    """The mass and the flow of departures of the levels ``first`` R^k, in two columns."""
    power, doublings = R, 0
    beyond = np.abs(np.linalg.solve(np.eye(len(R)) - R, np.ones(len(R))))
    while first @ power @ beyond > _NEGLIGIBLE and doublings < _MOST_DOUBLINGS:
        power, doublings = power @ power, doublings + 1
    columns, rows, stride = np.array([np.ones(len(R)), departures]), first[None], R
    for _ in range(doublings // 2):
        columns, stride = np.vstack([columns, columns @ stride.T]), stride @ stride
    for _ in range(doublings - doublings // 2):
        rows, stride = np.vstack([rows, rows @ stride]), stride @ stride
    return (rows @ columns.T).reshape(-1, 2)


def _profile(node: Node, chain: Chain, pi: Array, departures: Array, overloaded: bool) -> Profile:
    jobs, working, blocked = chain.shape.columns()
    flow = float(pi @ departures)
    table = np.column_stack([np.bincount(jobs, pi), np.bincount(jobs, pi * departures)])
    beyond = 0.0
    if chain.fold_level >= 0 and not overloaded:
        level, rates = chain.fold_level, departures[jobs == chain.fold_level]
        if node.capacity is None:
            middle, R = _endless_levels(chain.folded[0], chain.R, rates), chain.R
            table = np.vstack([table[:level], middle])
            if len(middle) == 2**_MOST_DOUBLINGS:  # add the part of the mean that is cut off
                excess = pi[jobs == level] @ np.linalg.solve(np.eye(len(R)) - R, R.sum(axis=1))
                beyond = excess + middle[:, 0] @ (node.servers - level - np.arange(len(middle)))
                beyond += pi[jobs == level].sum() * (level - node.servers)
        else:
            middle = np.column_stack([chain.folded.sum(axis=1), chain.folded @ rates])
            table = np.vstack([table[:level], middle, table[level + 1 :]])
    chances = np.maximum(table[:, 0], 0)
    queued = chances[node.servers :]
    waiting = float(queued @ np.arange(len(queued))) + beyond
    found = np.maximum(table[1:, 1], 0) / flow
    return Profile(
        flow,
        chances,
        found,
        float(pi @ blocked),
        float(pi @ working),
        waiting,
        {},
        float(chain.inlet_flows[:, 0].sum()),
        overloaded,
    )


def profiles_of(settled: Iteration) -> list[Profile]:
    nodes, population = settled.nodes, settled.population
    chains, sweeper, profiles = settled.assembly.chains, settled.sweeper, []
    rates = [sweeper.departure_rates(k) for k in range(len(nodes))]
    pis = [chain.pi for chain in chains]
    if population is not None:
        pis = conditioned(nodes, settled.assembly, population)
    for k, (node, chain) in enumerate(zip(nodes, chains, strict=True)):
        profile = _profile(node, chain, pis[k], rates[k], bool(sweeper.readings[k, OVERLOADED]))
        if population is not None:
            profile.serving = profile.working
            profile.chances, profile.found = (
                profile.chances[: population + 1],
                profile.found[:population],
            )
        for end, (offered, refused) in zip(
            settled.assembly.ends[node], chain.inlet_flows.tolist(), strict=False
        ):
            if end.role == DROPPING:
                if end.link is None and not end.counted:  # it may leave out the ends of batches
                    refused, offered = refused + node.source_excess, offered + node.source_excess
                loss = refused / offered if offered > 0 and node.capacity else 0.0
                profile.losses.update({loss_key(link): loss for link in end.counted or (end.link,)})
        profiles.append(profile)
    return profiles


def mixture(parts: tuple[Profile, ...], weights: tuple[float, ...]) -> Profile:
    """The profile of a station that spends these shares of its time like each of the parts."""
    flows, offers = (
        [w * getattr(part, key) for part, w in zip(parts, weights, strict=True)]
        for key in ("flow", "offered")
    )

    def mean(values: Iterable[Any], by: Iterable[float] = weights) -> Any:
        return sum(map(operator.mul, values, by)) / sum(by)

    return Profile(
        sum(flows),
        mean(part.chances for part in parts),
        mean((part.found for part in parts), flows),
        mean(part.blocked for part in parts),
        mean(part.working for part in parts),
        mean(part.waiting for part in parts),
        {key: mean((part.losses[key] for part in parts), offers) for key in parts[0].losses},
        sum(offers),
        overloaded=False,
    )
