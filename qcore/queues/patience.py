"""A law of patience, tabulated on the scale of a station's waits."""

import math
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre

from qcore._checks import Array
from qcore.processes import Deterministic, Process, Trace

_NODES, _WEIGHTS = legendre.leggauss(6)
# From a function's values at those nodes to its integrals from -1 up to them.
_INTEGRALS = legendre.legval(
    _NODES, legendre.legint(np.linalg.inv(legendre.legvander(_NODES, 5)), lbnd=-1)
).T
_HALVINGS = 2.0 ** -np.arange(1, 11)
# A trace with up to this many different values has a panel between each two.
_MOST_ATOMS = 200


class Patience:
    """``rate`` is that of all servers together, and no wait outlasts ``completions`` of theirs.

    ``fineness`` divides the panels of the quadrature. If the share ``loop`` of the served jobs
    queue again at once, the patience is that for all of a job's waits together.
    """

    def __init__(
        self, law: Process, rate: float, completions: float, fineness: int, loop: float = 0.0
    ) -> None:
        self.law, self.rate, self.fineness, self.visits = law, rate, fineness, 1 / (1 - loop)
        edges = self._edges(completions)
        halves = np.diff(edges)[:, None] / 2
        times = edges[:-1, None] + halves * (1 + _NODES)
        gone = law.cdf(times / self.visits)
        if loop:
            gone = 1 - (1 - gone) ** self.visits
        panels = np.append(0, np.cumsum((halves * (1 - gone)) @ _WEIGHTS))
        self.times, self.weights = times.ravel(), (halves * _WEIGHTS).ravel()
        self.gone = gone.ravel()
        """The share of the jobs that have given up by each of the ``times``."""
        self.spent = (panels[:-1, None] + halves * ((1 - gone) @ _INTEGRALS.T)).ravel()
        """The mean of the patience, cut at each of them."""
        self._panels = edges, panels

    def _edges(self, completions: float) -> Array:
        law, step = self.law, 1 / self.fineness
        mean, end = law.mean * self.visits, completions / self.rate
        first = min(mean, 1 / self.rate) * 1e-2**self.fineness**0.5
        parts = [
            np.array([0, end]),
            np.exp(np.arange(math.log(first), math.log(end), 0.6 * step)),
            # The time of the k-th completion spreads by √k.
            np.arange(2, math.sqrt(completions), max(step, math.sqrt(completions) / 400)) ** 2
            / self.rate,
        ]
        if law.scv < 0.3:
            parts.append(mean * (1 + math.sqrt(law.scv) * np.arange(-6, 7, step)))
        if isinstance(law, Deterministic):
            parts += [mean * (1 - _HALVINGS), mean * (1 + _HALVINGS)]
        elif isinstance(law, Trace) and len(atoms := np.unique(law.values)) <= _MOST_ATOMS:
            parts.append(atoms * self.visits)
        edges = np.concatenate(parts)
        edges = np.unique(edges[(edges >= 0) & (edges <= end)])
        return edges[np.append(np.diff(edges) > 1e-9 * edges[1:], True)]

    def abandonment(self, count: int, most: int) -> Array:
        """The rate at which one of k = 1, …, ``count`` waiting jobs gives up; ``most`` are
        computed, and the others interpolated.

        With Poisson arrivals and exponential servers, the offered wait x behind k jobs has a
        density proportional to spent(x)^k exp(−rate x), which makes these rates exact (an idea of
        Movaghar, and of Brandt and Brandt).
        """
        every = k = np.arange(1.0, count + 1)
        if count > most:
            k = np.unique(np.append(k[: most // 2], np.geomspace(most // 2, count, most // 2)))
        rates = k * (self.offered(k) @ (self.gone / np.maximum(self.spent, 1e-300)))
        return rates if count <= most else np.interp(every, k, rates)

    def offered(self, ahead: Array) -> Array:
        """That law of the offered wait on the ``times``, in a row for each number of jobs ahead."""
        logs = np.multiply.outer(ahead, np.log(np.maximum(self.spent, 1e-300)))
        logs += np.log(self.weights) - self.rate * self.times
        chances = np.exp(np.maximum(logs - logs.max(axis=1)[:, None], -700))
        return chances / chances.sum(axis=1)[:, None]

    @cached_property
    def table(self) -> tuple[Array, Array]:
        """Times from 0 until all have given up, and the mean of the patience cut at each."""
        edges, panels = self._panels
        inner = (each.reshape(len(edges) - 1, -1) for each in (self.times, self.spent))
        times, spent = (
            np.append(np.column_stack([ends[:-1], between]), ends[-1])
            for ends, between in zip((edges, panels), inner, strict=True)
        )
        waiting = (self.gone < 1 - 1e-13).reshape(len(edges) - 1, -1).any(axis=1)
        size = (len(_NODES) + 1) * max(int(np.count_nonzero(waiting)), 1) + 1
        return times[:size], np.maximum.accumulate(spent[:size])
