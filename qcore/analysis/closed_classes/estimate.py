"""A network's means, from the times that each chain spends at each queue."""

from functools import cached_property

import numpy as np

from qcore._checks import Array
from qcore.analysis.closed_classes.queues import DELAY, SHARING, TINY, Queues
from qcore.analysis.closed_classes.spread import Spread
from qcore.analysis.product_form.results import Means


class Estimate:
    """What follows from the ``times`` that a cycle spends waiting and in service at each queue."""

    def __init__(self, queues: Queues, times: Array) -> None:
        self.queues, self.times = queues, times
        self.throughputs = np.append(queues.populations[:-1] / times.sum(axis=(0, 2))[:-1], 1.0)
        self.waiting, self.busy = (times[:, :, k] * self.throughputs for k in (0, 1))
        self.jobs, self.flows = self.waiting + self.busy, queues.visits * self.throughputs

    def over_visits(self, values: Array) -> Array:
        """Each queue's mean of a value by queue and chain."""
        return np.asarray((self.flows * values).sum(axis=1) / (self.flows.sum(axis=1) + TINY))

    @cached_property
    def spread(self) -> Spread:
        return Spread(self.queues, self.jobs)

    @cached_property
    def loads(self) -> Array:
        """By station."""
        return self.queues.of_station(self.busy.sum(axis=1)) / self.queues.servers

    @cached_property
    def means(self) -> Means:
        queues, chains = self.queues, self.queues.chains
        cells = queues.of_stage, chains.chain
        visits = chains.visits / (queues.visits[cells] + TINY)
        work = visits * chains.service / (queues.service[cells] + TINY)
        kinds = queues.kinds[queues.place[queues.of_stage]]
        waiting = self.waiting[cells] * np.where(kinds == SHARING, work, visits)
        return Means(
            chains.visits * self.throughputs[chains.chain], self.busy[cells] * work, waiting
        )

    def feasible(self) -> "Estimate":
        """With longer waits wherever the servers would be more than busy."""
        queues, found = self.queues, self
        for _ in range(20 * len(queues)):
            loads = found.loads * (queues.kinds != DELAY)
            if loads[i := int(loads.argmax())] <= 1 + 1e-10:
                break
            own = slice(*queues.first[i : i + 2])
            # The lowest priorities give way, as far up as it takes.
            below = found.busy[own, :-1].sum(axis=1)[::-1].cumsum()[::-1] / queues.servers[i]
            own = slice(own.start + max(int((below > 2 * (loads[i] - 1)).sum()) - 1, 0), own.stop)
            growth = found.times[own, :, 0] + 1e-9 * found.times[own, :, 1]
            shares = (growth.sum(axis=0) * found.throughputs / queues.populations)[:-1]
            slope = found.busy[own, :-1].sum(axis=0) @ shares / queues.servers[i]
            times = found.times.copy()
            times[own, :, 0] += growth * (loads[i] - 1) / slope * (queues.visits[own] > 0)
            found = Estimate(queues, times)
        return found
