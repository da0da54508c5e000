"""EM iteration with squared extrapolation (SQUAREM; Varadhan and Roland 2008)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from qcore import _checks as check
from qcore._checks import Array

Step = Callable[[Array], tuple[float, Array]]
"""From parameters, which may be any real numbers, to their likelihood and their EM update."""

_GROWTH = 4.0


@dataclass(frozen=True)
class Run:
    parameters: Array
    likelihood: float
    iterations: int
    converged: bool


def stopping_rule(tol: Any, max_iter: Any) -> tuple[float, int]:
    return check.nonnegative(tol, "tol"), check.count(max_iter, "max_iter")


def maximise(step: Step, start: Array, tol: float, max_iter: int) -> Run:
    """Iterate until two cycles in a row gain at most ``tol``, or one gains next to nothing.

    A cycle takes three EM steps, and ``max_iter`` counts steps.
    The likelihood never falls. The result comes straight from an EM update, so it keeps the mean.
    """
    current = step(start)[1]
    likelihood, once = step(current)
    reach, calm, iteration = _GROWTH, 0, 1
    while iteration + 3 <= max_iter:
        iteration += 3
        plain, twice = step(once)
        change = once - current
        bend = twice - once - change
        ratio = float(change @ change) / max(float(bend @ bend), 1e-300)
        length = min(max(math.sqrt(ratio), 1), reach)
        leap, landed = step(current + 2 * length * change + length**2 * bend)
        if leap >= plain:
            reach *= _GROWTH if length == reach else 1
        else:
            landed, reach = twice, max(length / _GROWTH, 1)
        reached, following = step(landed)
        if not reached >= likelihood:
            return Run(current, likelihood, iteration, True)
        gain = reached - likelihood
        calm = calm + 1 if gain <= tol else 0
        current, likelihood, once = landed, reached, following
        if calm == 2 or gain <= tol / 100:
            return Run(current, likelihood, iteration, True)
    return Run(current, likelihood, iteration, False)
