"""The variances of the stations' jobs: independent normal queues, held to the populations."""

import numpy as np

from qcore._checks import Array
from qcore.analysis.closed_classes.queues import Queues
from qcore.analysis.closed_classes.shapes import Shape, open_variance


class Spread:
    """From the mean ``jobs`` by queue and chain. Its own arrays go by station.

    Left open, a station's total has the variance ``free``, and is shared out multinomially.
    """

    def __init__(self, queues: Queues, jobs: Array) -> None:
        self.queues, self.jobs = queues, queues.of_station(jobs)
        self.totals = totals = self.jobs.sum(axis=1)
        pairs = zip(queues.levels, totals.tolist(), strict=True)
        self.free = np.array([open_variance(levels, mean) for levels, mean in pairs])
        self.shares = self.jobs / (totals[:, None] + 1e-300)
        closed = self.shares[:, :-1]
        together = np.diag(totals @ closed) + closed.T * (self.free - totals) @ closed
        self.inverse = np.linalg.inv(together + 1e-12 * np.diag(together.diagonal()))
        pull = ((closed @ self.inverse) * closed).sum(axis=1)
        self.held = np.minimum(self.free * pull, 1 - 1e-12)
        """The share of the variance that the populations take away."""
        self.stiffness = pull / (1 - self.held)
        """By how much of itself the rate of arrivals falls for each job more."""

    def shape(self, i: int, jobs: Array, work: Array) -> Shape:
        """For those of a station's queues that have these jobs and this work, by chain."""
        closed = float(self.queues.populations[:-1] @ (work[:-1] > 0))
        outside = closed - float(jobs[:-1].sum())
        open_work, open_jobs = (float(x[-1] / (x.sum() + 1e-300)) for x in (work, jobs))
        own = (1 - open_work) * (1 - open_jobs)
        exponent = min(max(outside * self.stiffness[i] / (own + 1e-300), 0.0), 8.0)
        return Shape(self.queues.levels[i], int(closed), exponent, open_work, open_jobs, outside)

    def covariances(self, i: int) -> Array:
        """Of the chains' jobs at one station."""
        shares = self.shares[i]
        free = np.diag(self.jobs[i]) + (self.free[i] - self.totals[i]) * np.outer(shares, shares)
        return np.asarray(free - free[:, :-1] @ self.inverse @ free[:-1])
