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
    """Iterate until two cycles in a row gain no more than ``tol``. The likelihood never falls.

    The parameters returned always come straight from an EM update, so they keep the mean.
    """
    current = step(start)[1]
    likelihood, once = step(current)
    reach, calm = _GROWTH, 0
    for iteration in range(1, max_iter + 1):
        plain, twice = step(once)
        change = once - current
        bend = twice - once - change
        length = min(max(math.sqrt(change @ change / max(bend @ bend, 1e-300)), 1), reach)
        leap, landed = step(current + 2 * length * change + length**2 * bend)
        if leap >= plain:
            reach *= _GROWTH if length == reach else 1
        else:
            landed, reach = twice, max(length / _GROWTH, 1)
        reached, following = step(landed)
        if not reached >= likelihood:
            return Run(current, likelihood, iteration, True)
        calm = calm + 1 if reached - likelihood <= tol else 0
        current, likelihood, once = landed, reached, following
        if calm == 2:
            return Run(current, likelihood, iteration, True)
    return Run(current, likelihood, max_iter, False)
