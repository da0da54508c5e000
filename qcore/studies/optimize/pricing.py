"""Each station chooses its own values, at prices that make the budgets and the targets hold.

That suits a network without blocking, where the value of a job changes little with the design.
"""

import itertools

import numpy as np

from qcore._checks import Array
from qcore.studies.optimize.surrogate import Surrogate

# A variable's choices, as shares of its depth. A whole one may also move by one step.
_SHARES = (-1, -0.5, -0.25, -0.1, 0, 0.1, 0.25, 0.5, 1, 2)
# A target on more stations than this is left to each of them.
_FEW = 4
_PASSES, _PRICE_ROUNDS, _HALVINGS, _LOG_PRICES = 3, 4, 40, 60.0
# Like stations must not all change their minds at one price.
_JITTER = 1e-6


def _choices(model: Surrogate, depth: Array) -> Array:
    """Designs, of which each station takes its part from one. The first is the centre."""
    space, centre, kinds = model.space, model.centre, []
    for kind in model.kinds:
        shifts = [share * depth for share in _SHARES] + [space.unit, -space.unit]
        values = np.unique([space.nearest(centre + shift)[kind] for shift in shifts], axis=0)
        kinds.append(values[:: 1 + (len(model.kinds) > 2 and not space.unit[kind].any())])
    designs = [centre]
    for parts in itertools.product(*kinds):
        design = centre.copy()
        design[np.concatenate(model.kinds)] = np.concatenate(parts)
        designs.append(space.nearest(design))
    return np.array(designs)


def _chosen(objective: Array, rows: Array, limits: Array) -> Array:
    """For each station its choice, so that the sum over each row stays within its limit.

    The tables go by choice and then by station. Each row's price is found by bisection, in turn.
    """
    stations = np.arange(objective.shape[1])
    finite = np.where(np.isfinite(objective), objective, 0)
    objective = objective / (np.abs(finite).max() or 1) * (1 + _JITTER * (stations * 0.618 % 1))
    units = np.abs(rows).max(axis=(1, 2), initial=1e-300)
    prices, picks = np.zeros(len(rows)), objective.argmin(axis=0)
    for _ in range(_PRICE_ROUNDS if len(rows) > 1 else 1):
        for k, row in enumerate(rows):
            prices[k], low, high = 0, -_LOG_PRICES, _LOG_PRICES
            others = objective + np.tensordot(prices, rows, 1)
            for _ in range(_HALVINGS):
                middle = (low + high) / 2
                picks = (others + np.exp(middle) / units[k] * row).argmin(axis=0)
                low, high = (
                    (low, middle) if row[picks, stations].sum() <= limits[k] else (middle, high)
                )
            prices[k] = np.exp(high) / units[k]
            picks = (others + prices[k] * row).argmin(axis=0)
    return picks


def priced(model: Surrogate, depth: Array) -> Array | None:
    """The best design within this ``depth`` of the model's centre."""
    space, goal, sketch = model.space, model.goal, model.sketch
    designs, design, count = _choices(model, depth), model.centre, len(goal.objective)
    traits = [model.traits(each) for each in designs]
    own = np.array([len(target.measures) > _FEW for target, _ in goal.demands], dtype=bool)
    places = sketch.places[count:][own]

    def by_station(prices: Array) -> Array:
        return np.array([np.bincount(model.stations, row, sketch.count) for row in prices])

    for _ in range(_PASSES):
        if (readings := model.move_to(design)) is None:
            return None
        changes = np.array([sketch.local_change(each) for each in traits])
        excess = goal.excess(readings)

        def effects(reading: int, weight: float, changes: Array = changes) -> Array:
            weights = weight * model.factors * (np.arange(len(model.factors)) == reading)
            return np.einsum("vs,cvs->cs", sketch.prices(weights), changes)

        objective = effects(0, goal.sign) if count else by_station((designs - design) * space.costs)
        if own.any():
            misses = np.zeros(objective.shape)
            for row, change in zip(misses, changes, strict=True):
                local = goal.excess(model.factors * sketch.own_readings(change))
                np.maximum.at(row, places, local[own])
            objective[misses > misses.min(axis=0)] = np.inf
        shared = np.flatnonzero(~own).tolist()
        rows = [effects(count + k, goal.scales[k]) for k in shared]
        rows += [by_station((designs - design) * charges) for charges in space.charges]
        limits = np.append(-excess[shared], space.slack(design))
        picks = _chosen(objective, np.reshape(rows, (len(rows), *objective.shape)), limits)
        before, design = design, designs[picks[model.stations], np.arange(len(design))]
        if np.array_equal(design, before):
            break
    return design
