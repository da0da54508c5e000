"""The last digits of real values, by SciPy's sequential quadratic programming."""

import numpy as np

from qcore._checks import Array
from qcore.studies.optimize.space import Mask
from qcore.studies.optimize.trials import Trial, Trials

_MOST_ITERATIONS = 25
# Values stay within this factor of the start's.
_REACH = 2.0
# What a design without an answer is said to give.
_PENALTY = 1e3


def polished(trials: Trials, start: Trial, real: Mask, noise: float) -> Trial:
    """The best design that it meets, with only the ``real`` values changed."""
    from scipy.optimize import minimize

    space, goal, met = trials.space, trials.goal, [start]
    unit = np.where(start.design, start.design, space.high / _REACH)[real]
    first, size = start.design[real] / unit, abs(start.score[1]) or 1.0
    low = np.maximum(space.low[real] / unit, first / _REACH)
    high = np.minimum(space.high[real] / unit, _REACH)
    # Central differences err by the square of the step, and by the noise over the step.
    step, margin = noise ** (1 / 3), max(noise, 1e-8)

    def design(point: Array) -> Array:
        values = start.design.copy()
        values[real] = point * unit
        return space.nearest(values)

    def numbers(trial: Trial) -> Array:
        """The objective, and then what each target has in hand."""
        if trial.readings is None:
            return _PENALTY * np.append(1, -np.ones(len(goal.demands)))
        excess = goal.excess(trial.readings) + margin
        return np.append(trial.score[1] / size, -np.sign(excess) * np.log1p(np.abs(excess)))

    def at(point: Array) -> Array:
        met.append(trials.one(design(point)))
        return numbers(met[-1])

    def slopes(point: Array) -> Array:
        sides = [np.clip(point + side * step * np.eye(len(point)), low, high) for side in (1, -1)]
        tried = trials.many(design(each) for side in sides for each in side)
        middle = trials.one(design(point))
        above, below = np.split(np.arange(len(tried)), 2)
        tried = [middle if each.readings is None else each for each in tried]
        table = np.array([numbers(each) for each in tried])
        places = np.array([each.design[real] / unit for each in tried])
        spans = np.diag(places[above] - places[below])
        return ((table[above] - table[below]) / np.where(spans, spans, 1)[:, None]).T

    charges = space.charges[:, real] * unit / np.where(space.budgets, space.budgets, 1)[:, None]
    spare = (space.budgets - space.charges @ start.design) / np.where(
        space.budgets, space.budgets, 1
    )
    # The bounds are constraints too: as bounds, SciPy would warn of steps that round past them.
    limits = np.vstack([-charges, np.eye(len(first)), -np.eye(len(first))])
    room = np.concatenate([spare, first - low, high - first])
    limits, room = limits[np.isfinite(room)], room[np.isfinite(room)]

    def inside(point: Array) -> Array:
        return np.clip(point, low, high)

    constraint = {
        "type": "ineq",
        "fun": lambda point: np.append(at(inside(point))[1:], room + limits @ (point - first)),
        "jac": lambda point: np.vstack([slopes(inside(point))[1:], limits]),
    }
    found = minimize(
        lambda point: at(inside(point))[0],
        first,
        jac=lambda point: np.ascontiguousarray(slopes(inside(point))[0]),
        method="SLSQP",
        constraints=[constraint],
        options={"maxiter": _MOST_ITERATIONS, "ftol": noise / 10},
    )
    if np.isfinite(found.x).all():
        met.append(trials.one(space.trimmed(design(inside(found.x)))))
    return min((each for each in met if space.affords(each.design)), key=lambda each: each.score)
