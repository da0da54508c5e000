"""Raises a design in the sketch step by step, where a step is worth most for its cost."""

import numpy as np

from qcore._checks import Array
from qcore.studies.optimize.goal import Goal
from qcore.studies.optimize.space import Indices
from qcore.studies.optimize.surrogate import Surrogate

_MOST_LOTS = 300
# Steps are taken together if they are worth this share of the best one. Their number doubles if
# they keep the second share of their promise, and below the third they are taken in smaller lots.
_ALIKE, _KEPT, _BROKEN = 0.5, 0.9, 0.7
# Of an objective's several measures, those within this share of the worst count.
_NEARLY_WORST = 0.05


def _weights(goal: Goal, readings: Array) -> tuple[Array, float]:
    """The slope of the violation in each reading, or else of the objective; and the gain needed."""
    weights, count = np.zeros(len(readings)), len(goal.objective)
    if (excess := goal.excess(readings).clip(0)).any():
        weights[count:] = (excess > 0) * goal.scales / (1 + excess)
        return weights, float((excess / (1 + excess)).sum())
    if count:
        signed = goal.sign * readings[:count]
        weights[:count] = goal.sign * (signed >= signed.max() - _NEARLY_WORST * abs(signed.max()))
    return weights, np.inf


def _lot(
    model: Surrogate, design: Array, steps: Array, order: Indices, most: int
) -> tuple[Array, Indices]:
    """The design after the first so many of these steps that the budgets allow, and those taken."""
    space, slack = model.space, model.space.slack(design)[:, None]
    raised = np.minimum(design + steps, space.high)
    charges = space.charges * (raised - design)
    short = (raised[space.servers] - design[space.capacities]).clip(0)
    charges[:, space.servers] += space.charges[:, space.capacities] * short
    order = order[(charges[:, order] <= slack).all(axis=0)]
    order = order[np.sort(np.unique(model.stations[order], return_index=True)[1])][:most]
    taken = order[(charges[:, order].cumsum(axis=1) <= slack).all(axis=0)]
    moved = design.copy()
    moved[taken] = raised[taken]
    return space.nearest(moved), taken


def filled(model: Surrogate, design: Array, steps: Array, ceiling: Array) -> Array | None:
    """In lots as large as keep their promise, until the budget or the need ends."""
    space, goal, most = model.space, model.goal, max(len(design) // 16, 1)
    finest = np.where(space.unit, space.unit, steps / 8)
    readings = model.move_to(design)
    for lots in range(_MOST_LOTS):
        if readings is None:
            return None
        weights, needed = _weights(goal, readings)
        if not weights.any():
            break
        gains, costs = model.gains(design, steps, weights)
        worth = np.nan_to_num(np.where(design < ceiling, gains / costs.clip(1e-300), 0))
        order = np.argsort(-worth, kind="stable")[: int((worth > 0).sum())]
        first = _lot(model, design, steps, order, 1)[1]
        if not len(first) or (gains[first] > needed and steps[first] > finest[first]):
            if (steps <= finest).all():
                break
            halved = np.where(space.unit, steps // (2 * finest) * finest, steps / 2)
            steps = np.maximum(halved, finest)
            continue
        # What has been taken away must be back before the lots run out.
        least = max(int(2 * ((model.centre - design) / steps).sum() / (_MOST_LOTS - lots)), 0) + 1
        if len(goal.demands) > 1 and needed < np.inf:
            least = max(least, int((goal.excess(readings) > 0).sum()) // 2)
        elif goal.demands:
            most = min(most, int(np.searchsorted(gains[order].cumsum(), needed / 2)) + 1)
        order = order[: max(int((worth >= _ALIKE * worth[first]).sum()), least)]
        moved, taken = _lot(model, design, steps, order, max(most, least))
        found = model.move_to(moved)
        kept = 0.0 if found is None else weights @ (readings - found) / gains[taken].sum()
        if kept < _BROKEN and len(taken) > least:
            most, readings = -(-len(taken) // 3), model.move_to(design)
        else:
            design, readings = moved, found
            most *= 2 if kept > _KEPT and len(taken) >= most else 1
    return design
