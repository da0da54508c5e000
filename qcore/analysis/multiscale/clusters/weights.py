"""The smooth distribution of a member's number of jobs around which its own is expanded (38)."""

import math

import numpy as np

from qcore._checks import Array
from qcore._kernels.galerkin import tilt

# Bounds on the logarithm of the ratio of the birth rates with busy and with idle servers.
_SMOOTHEST, _BURSTIEST = -2.0, 40.0
_MOST_TRIALS, _TOL = 40, 1e-9


class Pascal:
    """Birth-and-death chains on 0 to ``top``, whose birth rate is linear in the busy servers."""

    def __init__(self, servers: float, top: int) -> None:
        self.servers, self.jobs = servers, np.arange(top + 1.0)
        self.busy = np.minimum(self.jobs, servers)
        self.deaths = np.cumsum(np.log(np.maximum(self.busy, 1)))

    def unevenness(self, mass: Array) -> float:
        """Jensen's gap for the square of the idle servers: the variance, if no job waits."""
        mean = float(mass @ self.jobs)
        offset = min(mean, self.servers)
        within = float(mass @ (self.busy - offset) ** 2)
        if self.servers >= self.jobs[-1]:
            return within
        return within + 2 * (self.servers - offset) * float(mass @ (self.jobs - self.busy))

    def fit(self, mean: float, unevenness: float, guess: Array) -> Array:
        """The chain nearest to these. ``guess`` holds its two parameters, and is updated."""
        # With many servers, what counts is the birth rate where the jobs are.
        scale = min(self.servers, mean + 1)
        low = _SMOOTHEST if self.servers == 1 else math.log1p(-0.5 * scale / self.servers)
        high, logs = _BURSTIEST, np.zeros(len(self.jobs))
        if 1 < self.servers < math.inf:
            # Beyond this, a pool that is mostly busy would get a second peak where it is empty.
            high = math.log1p(
                scale * self.servers / (self.servers - 1) * max(self.servers / mean, 1) ** 2
            )
            high = min(high, _BURSTIEST)
        shape, before = min(max(guess[0], low), high), None
        bracket = [-math.inf, math.inf]
        for _ in range(_MOST_TRIALS):
            births = np.log1p(self.busy[:-1] * (math.expm1(shape) / scale))
            # Relative to the rate where the jobs are, so that the tilt hardly depends on the shape.
            np.cumsum(births - shape, out=logs[1:])
            weights, guess[1] = tilt(logs - self.deaths, mean, guess[1])
            guess[0] = shape
            error = math.log(max(self.unevenness(weights), 1e-300) / unevenness)
            bracket[error > 0] = shape
            rise = (error - before[1]) / (shape - before[0]) if before else 0.7
            before, step = (shape, error), -error / max(rise, 1e-3)
            shape += min(max(step, -4), 4)
            if not bracket[0] <= shape <= bracket[1]:
                shape = sum(bracket) / 2
            shape = min(max(shape, low), high)
            if abs(error) < _TOL or abs(shape - before[0]) < _TOL:
                break
        return weights
