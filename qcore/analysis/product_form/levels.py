"""One station of a product form: its rate of work by the number of jobs, and its open jobs.

With A(n) the product of the rates up to n jobs, k closed jobs and m open ones have the weight
C(k + m, m) load^m / A(k + m), times the closed jobs' demands.
"""

import math
from dataclasses import dataclass

import numpy as np

from qcore._checks import Array
from qcore.errors import UnsupportedError
from qcore.network.station import Station

MAX_LEVELS = 10**7


def log_factorials(most: int) -> Array:
    """For 0 to ``most``."""
    if most < 2000:
        return np.append(0.0, np.log(np.arange(1.0, most + 1)).cumsum())
    from scipy.special import gammaln

    return np.asarray(gammaln(np.arange(1.0, most + 2)))


@dataclass(frozen=True)
class Levels:
    """``servers`` is finite, and no more than can ever be busy. ``load`` is the open work."""

    servers: int
    speeds: tuple[float, ...]
    load: float
    is_delay: bool

    @classmethod
    def of(cls, station: Station, most: float, closed: int, load: float) -> "Levels":
        """For a station that ``most`` jobs can reach, ``closed`` of them in closed chains."""
        speeds = station.speeds[: int(min(most, len(station.speeds)))]
        speeds = speeds if any(x != 1 for x in speeds) else ()
        work = load / (speeds[-1] if speeds else 1.0)
        enough = closed + len(speeds) + work + 40 * math.sqrt(work) + 200
        servers = max(int(min(station.servers, most, enough)), 1)
        return cls(servers, speeds, load, station.servers >= most and not speeds)

    @property
    def steady(self) -> int:
        """The rate is the same from this number of jobs on."""
        return max(self.servers, len(self.speeds))

    def pace(self, jobs: Array) -> Array:
        """The speed with each of these positive numbers of jobs."""
        speeds = np.array(self.speeds or (1.0,))
        return speeds[np.minimum(jobs, len(speeds)).astype(np.intp) - 1]

    def rates(self, most: int) -> Array:
        """With 1 to ``most`` jobs."""
        if most > MAX_LEVELS:
            raise UnsupportedError(
                f"a station's distribution would need more than {MAX_LEVELS:,} numbers of jobs"
            )
        jobs = np.arange(1.0, most + 1)
        busy = np.minimum(jobs, self.servers)
        return busy * self.pace(jobs) if self.speeds else busy

    def log_weights(self, most: int) -> Array:
        """Of 0 to ``most`` closed jobs of demand 1, whatever the number of open ones."""
        if not self.load or self.is_delay:
            plain = np.append(0.0, -np.log(self.rates(most)).cumsum())
            return plain + self.load
        top, load = self.steady, self.load
        rates = self.rates(top)
        heads, full = np.append(0.0, -np.log(rates).cumsum()), rates[-1]
        factorials, k = log_factorials(top), np.arange(most + 1)
        # From `top` jobs on, the sum is the tail of a negative binomial law.
        weights = heads[top] + (top + 1) * math.log(full) - (k + 1) * math.log(full - load)
        few = k[:top]
        binomial = factorials[top] - factorials[few] - factorials[top - few]
        binomial += few * math.log1p(-load / full) + (top - few) * math.log(load / full)
        weights[:top] += np.logaddexp.accumulate(binomial)
        by_total = (heads + factorials)[:top]
        by_open = np.arange(top) * math.log(load) - factorials[:top]
        for closed in few.tolist():
            terms = by_total[closed:] + by_open[: top - closed] - factorials[closed]
            head = terms.max() + math.log(np.exp(terms - terms.max()).sum())
            weights[closed] = np.logaddexp(weights[closed], head)
        return np.asarray(weights)

    def open_moments(self, most: int) -> tuple[Array, Array]:
        """The mean and variance of the open jobs, beside 0 to ``most`` closed ones."""
        if not self.load or self.is_delay:
            return (np.full(most + 1, self.load),) * 2
        means = self.load * np.arange(1, most + 3) * np.exp(np.diff(self.log_weights(most + 2)))
        return means[:-1], np.maximum(means[:-1] * (1 + means[1:] - means[:-1]), 0.0)

    def with_open(self, closed: Array, *, total: bool, below: int | None = None) -> Array:
        """The distribution of the open jobs, or of the ``total``, given that of the closed ones.

        It ends where it is negligible, or is right only ``below`` a given number.
        """
        if not self.load:
            return closed if total else np.ones(1)
        most = len(closed) - 1
        if (length := below) is None:
            means, variances = self.open_moments(most)
            length = int((means + 40 * np.sqrt(variances)).max()) + len(self.speeds) + 60
        heads = np.append(0.0, -np.log(self.rates(most + length)).cumsum())
        factorials, weights = log_factorials(most + length), self.log_weights(most)
        by_total = heads + factorials
        by_open = np.arange(length) * math.log(self.load) - factorials[:length]
        chances = np.zeros(length + most * total)
        for k in np.flatnonzero(closed[: below if total else None] > 1e-30).tolist():
            logs = by_total[k : k + length] + by_open - (factorials[k] + weights[k])
            chances[k * total : k * total + length] += closed[k] * np.exp(logs)
        if below is None:
            chances = chances[: np.flatnonzero(chances > 1e-18 * chances.max())[-1] + 1]
        return chances
