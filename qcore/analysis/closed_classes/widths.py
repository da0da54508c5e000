"""The widths of an estimate's intervals, from signs of doubt and their fitted weights."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from qcore._checks import Array
from qcore.analysis.closed_classes.estimate import Estimate
from qcore.analysis.closed_classes.fixed_point import FixedPoint
from qcore.analysis.closed_classes.queues import DELAY, IN_TURN, TINY

# Beyond this an interval says nothing anyway.
_WIDEST = 12.0
# Set by judgement, for cases that the calibration's networks hardly have, or that no simulation
# can settle: an iteration cut short, and a stack that hardly ever empties.
_UNSETTLED, _BURIED = 0.5, 1.0


class Widths(NamedTuple):
    """Of the logarithms, by stage."""

    flow: Array
    wait: Array
    jobs: Array
    variance: Array


def _signs(point: FixedPoint, estimate: Estimate) -> dict[str, Array]:
    """By queue, what makes its wait uncertain."""
    queues, terms, place = point.queues, point.terms, point.queues.place
    waiting, busy = estimate.waiting.sum(axis=1) + TINY, estimate.busy.sum(axis=1)
    loads, held = np.minimum(estimate.loads[place], 1), estimate.spread.held[place]
    earlier, servers = point.earlier.waiting.sum(axis=1) + TINY, queues.servers[place]
    signs = {
        "any": np.ones(len(queues)),
        "change": np.minimum(np.abs(np.log(waiting / earlier)), 1),
        "knee": 4 * held * (1 - held) * loads,
        "long knee": 4 * held * (1 - held) * np.log1p(waiting),
        "pool": (servers > 1) * np.log1p(1 / waiting).clip(0, 5),
        "speeds": 1.0 * np.array([bool(levels.speeds) for levels in queues.levels])[place],
        "open": estimate.waiting[:, -1] / waiting * np.log1p(waiting),
    }
    if not point.product_form:
        square = estimate.over_visits(queues.service) ** 2 + TINY
        excess = estimate.over_visits(np.abs(queues.excess)) / square
        mixture = np.maximum(estimate.over_visits(queues.squares) / square - 1, 0)
        smooth = np.maximum(-estimate.over_visits(terms.found), 0)
        in_turn = queues.kinds[place] >= IN_TURN
        above = np.minimum((queues.down_to(busy) - busy) / servers, 1)
        signs |= {
            "own": in_turn * np.log1p(excess) * (1 - 0.7 * held),
            "mixture": in_turn * np.log1p(mixture),
            "carried": np.log1p(terms.gross),
            "smooth": smooth * (1 + in_turn * np.minimum(excess, 1)),
            "lower": above * queues.is_lower,
            "starved": np.log(np.maximum(1 - above, 1e-3)) ** 2,
            "ranked": 1.0 * (np.diff(queues.first)[place] > 1),
        }
    return {name: np.where(queues.kinds[place] == DELAY, 0.0, x) for name, x in signs.items()}


def _least_doubts(point: FixedPoint, estimate: Estimate) -> Array:
    queues = point.queues
    stations = [queues.chains.graph.stations[i] for i in queues.stations]
    stacks = np.array([x.discipline == "lcfs" and not point.product_form for x in stations])
    depth = queues.of_station(estimate.waiting.sum(axis=1))
    buried = stacks * ((estimate.loads - 0.98) / 0.02).clip(0, 1) * (depth / 20).clip(0, 1)
    doubts = (_BURIED * buried + _UNSETTLED * (not point.settled)) * (queues.kinds != DELAY)
    return np.asarray(doubts[queues.place])


class Scales:
    """All that the widths follow from, but for the weights."""

    def __init__(self, point: FixedPoint, estimate: Estimate) -> None:
        queues = point.queues
        self.signs, self.least = _signs(point, estimate), _least_doubts(point, estimate)
        self.cells = queues.of_stage, queues.chains.chain
        self.is_closed = np.arange(len(queues.populations)) < queues.chains.open
        paced = estimate.busy * (0.25 * self.signs["speeds"])[:, None]
        self.waits = (estimate.waiting + paced) / (estimate.jobs + TINY)
        self.in_cycle = (estimate.waiting + paced) / (estimate.jobs.sum(axis=0) + TINY)
        self.mix = estimate.flows / (estimate.flows.sum(axis=1, keepdims=True) + TINY)
        # Where nearly all of a population is, its mean has little room to err.
        self.room = np.sqrt((1 - self.is_closed * estimate.jobs / queues.populations).clip(0))
        self.loads = np.minimum(estimate.loads, 1)[queues.place]
        self.free = 1 - estimate.spread.held[queues.place]

    def widths(self, weights: Mapping[str, float]) -> Widths:
        own = sum((weights[name] * sign for name, sign in self.signs.items()), self.least)
        # A chain's cycle is as uncertain as its waits, and it takes that to the other queues.
        cycle = own @ self.in_cycle
        around = (self.mix @ cycle)[:, None]
        doubt = own[:, None] + weights["inherited"] * around + weights["brought"] * cycle
        binding = (weights["flow"] * self.free + weights["pinned"])[:, None]
        flow = self.is_closed * ((doubt * binding + self.least[:, None]) * self.in_cycle).sum(
            axis=0
        )
        wait = doubt + weights["load"] * (self.loads * (self.mix @ flow))[:, None]
        jobs = (weights["jobs"] * self.waits * wait + weights["flow in jobs"] * flow) * self.room
        variance = weights["variance"] + weights["jobs in variance"] * jobs
        variance += weights["wait in variance"] * (self.waits * wait + around)
        parts = np.broadcast_to(flow, wait.shape), wait, jobs, variance
        return Widths(*(np.minimum(part[self.cells], _WIDEST) for part in parts))
