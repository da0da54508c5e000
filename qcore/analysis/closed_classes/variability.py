"""How the variability of services and sources reaches the queues.

The network is linearised about its means. Servers that take jobs in turn, and sources, then add
noise in so far as they are not exponential. Its spectrum at each queue gives the extra variance of
the work there, and the balance of that variance gives the extra work that arrivals find.
"""

from typing import NamedTuple

import numpy as np

from qcore._checks import Array
from qcore.analysis.closed_classes.estimate import Estimate
from qcore.analysis.closed_classes.queues import TINY, Queues, dispersion

# With more pairs of a queue and a chain, the chains are lumped; with more queues, none is followed.
_MOST_CELLS, _MOST_QUEUES = 100, 300
# Of the logarithms of the frequencies.
_STEP, _MARGIN, _MOST_FREQUENCIES = 1.1, 3.0, 20


class Sources(NamedTuple):
    """By queue."""

    excess: Array
    """Its SCV less 1, as far as its departures show that."""
    memory: Array
    """The time within which that noise is not white."""
    drain: Array
    """The share by which its departures rise, for each share that its jobs do."""


def _quadrature(slow: float, fast: float) -> tuple[Array, Array]:
    """Frequencies and weights that turn a spectrum with these corners into a variance."""
    span = np.log(fast / slow) + 2 * _MARGIN
    points = min(int(span / _STEP) + 2, _MOST_FREQUENCIES)
    step = span / (points - 1)
    frequencies = slow * np.exp(step * np.arange(points) - _MARGIN)
    widths = frequencies * step / np.pi
    widths[[0, -1]] /= 1 - np.exp(-step)  # the terms beyond the ends fall geometrically
    return frequencies, widths


class Variability:
    """A cell is a queue's jobs of one chain, or all of them if the chains are lumped."""

    def __init__(self, queues: Queues) -> None:
        self.queues, chains = queues, queues.chains
        stages, width = chains.graph.stages, len(queues.populations)
        self.is_followed = len(queues) <= _MOST_QUEUES
        self.lumped = np.count_nonzero(queues.visits) > _MOST_CELLS
        keys, self.cell = np.unique(
            queues.of_stage * width + chains.chain * (not self.lumped), return_inverse=True
        )
        self.queue, self.chain = np.divmod(keys, width)
        links = [(k, j, p) for k, routes in enumerate(stages.routes) for j, p in routes]
        self.senders, self.receivers, self.chances = map(np.array, zip(*links, strict=True))
        self.bursts = np.zeros(len(keys))
        for k, arrivals in stages.arrivals.items():
            if not arrivals.is_exponential:
                self.bursts[self.cell[k]] += arrivals.rate * (dispersion(arrivals) - 1)

    def _cells(self, estimate: Estimate) -> tuple[Array, Array, Array]:
        """Their flows, their jobs, and the routing among them."""
        (flows, busy, waiting), size = estimate.means, len(self.queue)
        flow, jobs = (np.bincount(self.cell, x, size) for x in (flows + TINY, busy + waiting))
        routing, cells = (
            np.zeros((size, size)),
            (self.cell[self.senders], self.cell[self.receivers]),
        )
        np.add.at(routing, cells, (flows[self.senders] + TINY) * self.chances)
        return flow.astype(float), jobs.astype(float), routing / flow[:, None]

    def found(self, estimate: Estimate, sources: Sources) -> tuple[Array, Array, Array]:
        """Three values for each queue.

        They are the share of its own excess that counts; the jobs that arrivals find for the
        others' excess; and the same without any cancelling.
        """
        count, size, queue = len(self.queues), len(self.queue), self.queue
        flow, jobs, routing = self._cells(estimate)
        member, held = 1.0 * (queue == np.arange(count)[:, None]), jobs > 0
        rates = np.where(held, flow / jobs, 0.0)
        slow = float((rates * sources.drain[queue])[held].min())
        fast = min(float(rates.max()), 1e8 * slow)
        rates = np.where(held, np.minimum(rates, 1e4 * fast), 1e4 * fast)
        work = np.bincount(self.cell, estimate.means.busy, size)
        # Each queue's work as a share of its mean, and the departures, by the cells' jobs.
        level = member * (work / ((member @ work)[queue] + TINY) * rates / flow)
        departures = np.diag(rates) - (flow * (1 - sources.drain[queue]))[:, None] * level[queue]
        moves, total = routing.T - np.eye(size), member @ flow
        drift, noises = moves @ departures, moves @ (member * flow / total[queue]).T
        frequencies, widths = _quadrature(slow, fast)
        own, effects, outside = np.zeros(count), np.zeros((count, count)), np.zeros((count, size))
        blocks = 1 if size <= _MOST_CELLS else len(widths)
        for block in np.array_split(np.arange(len(widths)), blocks):
            omega = frequencies[block, None, None]
            gains = np.linalg.solve(1j * omega * np.eye(size) - drift.T, level.T[None])
            gains = gains.transpose(0, 2, 1)
            power = total * np.abs(gains @ noises) ** 2
            own += widths[block] @ power.diagonal(0, 1, 2)
            power *= sources.excess / (1 + (omega * sources.memory) ** 2)
            effects += np.tensordot(widths[block], power, 1)
            if self.bursts.any():
                outside += np.tensordot(widths[block], np.abs(gains) ** 2, 1) * self.bursts
        np.fill_diagonal(effects, 0.0)
        scale, effects = (member @ jobs) * sources.drain, np.hstack([effects, outside])
        return 2 * own * scale, effects.sum(axis=1) * scale, np.abs(effects).sum(axis=1) * scale

    def gaps(self, estimate: Estimate, blocking: Array, memory: Array) -> Array:
        """By queue and chain, how much less time than usual has passed since the jobs before.

        No job overtakes one that is served in turn, so a long service leaves a gap ahead of it.
        ``blocking`` is the share of a queue's departures that a service holds up, and ``memory``
        is how long a queue remembers.
        """
        queues, flows = self.queues, estimate.means.flows
        source, target = queues.of_stage[self.senders], queues.of_stage[self.receivers]
        moved, service = (
            flows[self.senders] * self.chances + TINY,
            queues.chains.service[self.senders],
        )
        felt = service / (1 + service * (1 + queues.scvs[self.senders]) / 2 / memory[target])
        _, link = np.unique(source * len(queues) + target, return_inverse=True)
        along = np.bincount(link, moved)[link]
        usual = np.bincount(link, moved * felt)[link] / along
        share = along / np.bincount(target, moved)[target] * (source != target)
        shorter = moved * (usual - felt) * share * blocking[source]
        by_stage = np.bincount(self.receivers, shorter, len(flows)).astype(float)
        return queues.summed(by_stage) / (estimate.flows + TINY)

    def staying_away(self, estimate: Estimate, times: Array) -> Array:
        """By queue and chain, the chance that a job is not back within an exponential time."""
        queues, size = self.queues, len(self.queue)
        away = (queues.populations - estimate.jobs).clip(0) / (estimate.flows + TINY)
        chances = 1 - times[:, None] / (away + times[:, None])
        chances[:, -1] = 1
        if not self.lumped:
            flow, jobs, routing = self._cells(estimate)
            member = self.queue == np.arange(len(queues))[:, None]
            passing = ~member / (1 + jobs / flow / times[:, None])
            systems = np.eye(size) - routing * passing[:, None] * (1 - 1e-14)
            back = np.linalg.solve(systems, (member @ routing.T)[..., None])
            chances[self.queue, self.chain] = 1 - back[self.queue, np.arange(size), 0]
        return np.asarray(chances.clip(0, 1))
