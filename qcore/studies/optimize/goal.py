"""What makes one design better than another: first the targets, and then the objective."""

import math
from typing import Any

import numpy as np

from qcore import _checks as check
from qcore._checks import Array
from qcore.errors import ModelError
from qcore.network import Network
from qcore.network.results import Measures
from qcore.studies.measures import Measure, measures_named, target
from qcore.studies.verification import check_some_loss

COST = "cost"
# A measure this near its bound equals it, but for rounding.
_TIE, _TINY = 1e-12, 1e-300


class Goal:
    """``measures`` lists the objective's, of which the worst counts, and then the targets'.

    Readings are their values, in that order. The objective ``COST`` has no measures.
    """

    def __init__(self, network: Network, maximize: Any, minimize: Any, subject_to: Any) -> None:
        if (maximize is None) == (minimize is None):
            raise ModelError(
                "give either maximize or minimize, as in maximize='network.throughput'"
            )
        self.name, self.sign = (minimize, 1.0) if maximize is None else (maximize, -1.0)
        texts = [] if subject_to is None else subject_to
        texts = texts if isinstance(texts, list | tuple) else [texts]
        self.targets = [target(text, network) for text in texts]
        self.of_cost = isinstance(self.name, str) and self.name.strip() == COST
        if self.of_cost and (maximize is not None or not self.targets):
            raise ModelError(
                "the cost can only be minimized, and needs targets, as in "
                "subject_to=['network.loss_probability<=0.01']"
            )
        for each in self.targets:
            if each.upper and each.bound < 0:
                raise ModelError(f"{check.show(each.text)}: no measure is negative")
            check_some_loss(each)
        self.objective = [] if self.of_cost else measures_named(self.name, network)
        self.demands = [(each, measure) for each in self.targets for measure in each.measures]
        self.measures: list[Measure] = self.objective + [m for _, m in self.demands]
        self.bounds = np.array([each.bound for each, _ in self.demands])
        sides = np.array([1.0 if each.upper else -1.0 for each, _ in self.demands])
        self.scales = sides / np.where(self.bounds, np.maximum(np.abs(self.bounds), 1e-100), 1)
        """They turn a reading's distance from its bound into its excess."""
        strict = np.array([each.strict for each, _ in self.demands], dtype=bool)
        # Nothing is near a bound of 0 but 0 itself.
        self._ties = np.where(self.bounds, np.where(strict, _TIE, -_TIE), strict * _TINY)

    def read(self, result: Measures) -> Array:
        return np.array([measure.read(result) for measure in self.measures])

    def excess(self, readings: Array) -> Array:
        """The share of its bound by which each target's measure misses; negative if it holds."""
        return (readings[len(self.objective) :] - self.bounds) * self.scales + self._ties

    def violation(self, readings: Array) -> float:
        return float(np.log1p(np.maximum(self.excess(readings), 0)).sum())

    def value(self, readings: Array, cost: float) -> float:
        """The objective, with the sign that makes less better."""
        return cost if self.of_cost else float((self.sign * readings[: len(self.objective)]).max())

    def tiebreak(self, readings: Array, cost: float) -> float:
        """Of two designs that cost alike, the one with more in hand may yet be made cheaper."""
        if self.of_cost:
            return float(self.excess(readings).max())
        return float(self.sign * readings[: len(self.objective)].sum())

    def score(self, readings: Array | None, cost: float) -> tuple[float, float, float]:
        if readings is None:
            return math.inf, math.inf, math.inf
        return self.violation(readings), self.value(readings, cost), self.tiebreak(readings, cost)

    def shortfall(self, readings: Array, network: Network) -> str:
        """The target that is missed by most, and its measure's value."""
        excess = self.excess(readings)
        worst = int(excess.argmax())
        wanted, measure = self.demands[worst]
        value, others = readings[len(self.objective) + worst], int((excess > 0).sum()) - 1
        more = f", and {others:,} more measure{'s' * (others > 1)} miss{'es' * (others == 1)}"
        name = measure.name_among(network.stations)
        return f"{name} is {value:.6g}, against {wanted.text}" + more * (others > 0)


def improves(new: tuple[float, ...], old: tuple[float, ...], share: float = 1e-10) -> bool:
    """Whether a score is better by more than this share. It may be no worse in an earlier place."""
    if old[0] and not new[0]:
        return True
    for now, before in zip(new, old, strict=True):
        if now > before:
            return False
        if before - now > share * abs(now):
            return True
    return False
