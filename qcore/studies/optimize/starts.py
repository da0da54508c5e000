"""First designs: the model as given, an even spread, and spreads that follow the loads."""

import math
from collections.abc import Callable

import numpy as np

from qcore._checks import Array
from qcore.errors import UnstableError
from qcore.studies.optimize.space import Mask, Space
from qcore.studies.optimize.trials import Trial, Trials

Family = Callable[[float], Array]
"""Values that grow with a level, from about the lowest at -1."""

_HIGHEST_LEVEL, _HALVINGS = 2.0**50, 110
_MOST_DOUBLINGS, _MOST_REPAIRS, _WAITING_ROOM = 16, 200, 8
# Raising all values stops when twice in a row the targets come no nearer than this.
_STALLED = 0.99
# Where in their ranges values are tried, if no other design has an answer.
_SHARES = (0.5, 0.25, 0.75, 0.125, 0.375, 0.625, 0.875, 0.03, 1, 1e-3, 1e-6, 0)


def as_given(space: Space) -> Array | None:
    """The model's own design, if it is one of the space."""
    given = space.given
    return (
        given if np.isfinite(given).all() and space.holds(given) and space.affords(given) else None
    )


def _counts(space: Space, key: str) -> Mask:
    return np.array([each.parameter.key == key for each in space.variables])


def _with_room(space: Space, values: Array, room: float) -> Array:
    """Every capacity is its servers and so many places more."""
    values = np.where(_counts(space, "capacity"), _least_capacities(space) + room, values)
    values[space.capacities] = np.clip(values, space.low, space.high)[space.servers] + room
    return values


def _least_capacities(space: Space) -> Array:
    stations = (space.base.stations.get(str(each.station)) for each in space.variables)
    return np.array([s.servers if s and s.servers < math.inf else 1 for s in stations], dtype=float)


def evenly(space: Space) -> Family:
    """Equal waiting rooms, equal servers and equal rates. Anything else stays as in the model."""
    rates = np.array([each.is_rate for each in space.variables])
    counted = _counts(space, "servers") | _counts(space, "population")
    typical = float(np.mean(space.given[rates])) if rates.any() else 0.0

    def family(level: float) -> Array:
        values = np.where(rates, typical, np.where(counted, 1.0, 0.0)) * (1 + level)
        others = (
            space.low + (space.given - space.low) * min(1 + level, 1) if level > -1 else space.low
        )
        return _with_room(space, np.where(rates | counted, values, others), max(1 + level, 0))

    return family


def _loads(trials: Trials) -> Array | None:
    """For servers and rates, the value that would be busy all the time; otherwise NaN."""
    space = trials.space
    rates = np.array([each.is_rate for each in space.variables])
    serving = rates | _counts(space, "servers")
    if not serving.any():
        return None
    values, needy = np.where(np.isfinite(space.given), space.given, space.low), serving
    for _ in range(_MOST_DOUBLINGS):
        design = space.nearest(_with_room(space, values, _WAITING_ROOM))
        trial, result = trials.whole(design)
        if result is not None:
            break
        if not isinstance(trial.error, UnstableError):
            return None
        values = np.where(needy, 2 * design, design)
    else:
        return None
    loads = np.full(len(space), np.nan)
    for members in space.at_station.values():
        # Where servers are varied too, they take the load at the rate that the model has.
        staffed = [k for k in members if serving[k] and not rates[k]]
        for k in staffed or [k for k in members if rates[k]]:
            found = result.stations[str(space.variables[k].station)]
            offered = found.arrival_rate / found.throughput if found.throughput else 1
            loads[k] = design[k] * (found.utilization + found.down_share) * offered
            for other in members if staffed else ():
                loads[k] *= design[other] / space.given[other] if rates[other] else 1
    return loads


def by_load(trials: Trials) -> list[Family]:
    """The square-root rule of staffing, and shares in proportion to the loads."""
    space, loads = trials.space, _loads(trials)
    if loads is None:
        return []
    loaded, even = np.isfinite(loads), evenly(space)
    rates = np.array([each.is_rate for each in space.variables])
    loads = np.where(loaded, loads, 0.0)
    # The root of a rate has no unit of its own.
    unit = np.where(rates, loads[rates].mean() if rates.any() else 1, 1)

    def with_margins(margins: Array) -> Family:
        def family(level: float) -> Array:
            values = loads + level * (margins if level > 0 else loads) + space.unit * (1 - 1e-6)
            values = np.where(loaded, values, np.where(rates, space.given, even(level)))
            return _with_room(space, values, max(2 + 2 * level, 0))

        return family

    return [with_margins(np.sqrt(loads * unit)), with_margins(loads)]


def spending(space: Space, family: Family) -> Array:
    """The highest design of the family that the budgets allow, and then the rest step by step."""
    design, open_ = space.low.copy(), np.ones(len(space), dtype=bool)

    def at(level: float) -> Array:
        return space.nearest(np.where(open_, family(level), design), np.floor)

    # Each round spends one budget, and goes on with the values that it does not cover.
    for _ in range(len(space.budgets)):
        low, high = -1.0, _HIGHEST_LEVEL
        if not space.affords(at(low)):
            break
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            low, high = (middle, high) if space.affords(at(middle)) else (low, middle)
        design, above = at(low), at(high)
        spent = space.slack(above) < 0
        rising = np.flatnonzero(above > design)
        for k in rising[np.argsort(np.arange(len(rising)) * 0.618 % 1)]:  # not all at one end
            higher = design.copy()
            higher[k] = above[k]
            if space.affords(higher := space.nearest(higher)):
                design = higher
        open_ &= ~space.charges[spent].any(axis=0)
        if not (space.charges[:, open_]).any():
            break
    free = ~space.charges.any(axis=0)
    return space.trimmed(space.nearest(np.where(free, family(1), design), np.floor))


def just_enough(trials: Trials, family: Family) -> Trial:
    """About the lowest design of the family that meets the targets, or else the nearest to that."""
    space = trials.space

    def at(level: float) -> Trial | None:
        design = space.nearest(family(level), np.floor)
        return trials.one(design) if space.affords(design) else None

    low, high, stalls = -1.0, 0.5, 0
    best = at(high) or trials.one(spending(space, family))
    while not best.feasible and stalls < 2 and high < 2**_MOST_DOUBLINGS:
        low, high = high, 2 * high + 1
        if (trial := at(high)) is None:
            return min(best, trials.one(spending(space, family)), key=lambda each: each.score)
        hopeless = not trials.is_ruled_out(trial)
        stalls = (stalls + 1) * (hopeless and not trial.score[0] < _STALLED * best.score[0])
        best = trial if trial.score[0] < _STALLED * best.score[0] or trial.feasible else best
    while best.feasible and high - low > 0.02 * (2 + low):
        middle = (low + high) / 2
        if (trial := at(middle)) is not None and trial.feasible:
            high, best = middle, trial
        else:
            low = middle
    return best


def _helping(space: Space) -> Mask:
    """The values of which more lets a station do more."""
    rates = np.array([each.is_rate for each in space.variables])
    return rates | _counts(space, "servers") | _counts(space, "capacity")


def scanned(trials: Trials, trial: Trial) -> Trial:
    """Moves the values that may harm as well as help, such as loads, across their ranges."""
    space, others = trials.space, ~_helping(trials.space)
    for share in _SHARES if others.any() else ():
        values = np.where(others, space.low + share * (space.high - space.low), trial.design)
        design = space.nearest(values)
        if space.affords(design) and (found := trials.one(design)).readings is not None:
            return found
    return trial


def stabilised(trials: Trials, trial: Trial) -> Trial:
    """Gives each station that is found unstable more, at the cost of the richest other value."""
    space, spared = trials.space, np.zeros(len(trials.space), dtype=bool)
    helping = _helping(space)
    for _ in range(min(4 * len(space) + _MOST_DOUBLINGS, _MOST_REPAIRS)):
        if not isinstance(trial.error, UnstableError):
            break
        design, own = trial.design.copy(), space.at_station.get(trial.error.station, [])
        own = [k for k in own if helping[k] and design[k] < space.high[k]]
        if not own:
            break
        steps = np.where(space.unit, space.unit, design / 10)
        spared[own[0]], design[own[0]] = True, design[own[0]] + steps[own[0]]
        while not space.affords(design := space.nearest(design)):
            over = space.charges[space.slack(design) < 0].any(axis=0) & ~spared
            floors = space.low.copy()
            floors[space.capacities] = np.maximum(floors[space.capacities], design[space.servers])
            riches = np.where(over & (design - steps >= floors), design / steps * space.costs, 0)
            if not riches.any():
                return trial
            design[riches.argmax()] -= steps[riches.argmax()]
        trial = trials.one(design)
    return trial
