"""What the answer gains over the starting design, by analysis and by simulation."""

import math
from typing import Any, NamedTuple

import numpy as np

from qcore.network import Network, Result
from qcore.studies.optimize.goal import Goal
from qcore.studies.verification import interval

EXACT_METHODS = ("exact", "jackson", "mva")
# Both designs are simulated with each of so many seeds. The quantile is Student's, for 95%.
_PAIRS, _QUANTILE = 10, 2.262
_FIRST_LENGTH, _PER_STATION, _LONGER = 100_000, 5_000, 4
# The runs end when the interval's half-width is this share of the gain.
_SHARP = 0.25


class Gain(NamedTuple):
    """In the objective's unit; positive is better. The ends are None if the method has none."""

    value: float
    low: float | None
    high: float | None


def _ends(goal: Goal, result: Result) -> tuple[float, float] | None:
    """Of the objective, with the sign that makes less better."""
    ends = [interval(measure, result) for measure in goal.objective]
    if None in ends:
        return None
    low, high = np.sort(goal.sign * np.array(ends), axis=1).max(axis=0).tolist()
    return low, high


def is_exact(goal: Goal, result: Result) -> bool:
    """Whether the method is exact for these measures, and not at this one design by chance."""
    if result.method not in EXACT_METHODS and len(result.stations) > 1:
        return False
    if any(measure.caveats(result) for measure in goal.measures):
        return False
    ends = (interval(measure, result) for measure in goal.measures)
    return all(pair is not None and math.isclose(*pair, rel_tol=1e-9) for pair in ends)


def analysed(goal: Goal, start: Result, best: Result) -> Gain:
    """The interval lets the two errors fall on opposite sides, which they seldom do."""
    value = goal.value(goal.read(start), 0) - goal.value(goal.read(best), 0)
    before, after = _ends(goal, start), _ends(goal, best)
    if before is None or after is None:
        return Gain(value, None, None)
    return Gain(value, min(before[0] - after[1], value), max(before[1] - after[0], value))


def simulated(
    goal: Goal, start: Network, best: Network, most: int, options: dict[str, Any]
) -> Gain:
    """From pairs of runs with common random numbers, of at most ``most`` completions in all."""
    from qcore.simulation import simulate

    def value(network: Network, seed: int) -> float:
        run = simulate(
            network, seed=seed, workers=options["workers"], completions=length, progress=False
        )
        return goal.value(np.array([measure.read(run) for measure in goal.objective]), 0)

    # The seeds are not the one that a search by simulation may have chased.
    seeds = np.random.SeedSequence(options["seed"]).generate_state(_PAIRS).tolist()
    left = most // (2 * _PAIRS)
    length = max(min(max(_FIRST_LENGTH, _PER_STATION * len(best.stations)), left), 1000)
    while True:
        gains = np.array([value(start, seed) - value(best, seed) for seed in seeds])
        mean, width = float(gains.mean()), _QUANTILE * float(gains.std(ddof=1)) / math.sqrt(_PAIRS)
        left -= length
        if width <= _SHARP * abs(mean) or left < 2 * length:
            return Gain(mean, mean - width, mean + width)
        length = left if left < 3 * _LONGER * length else _LONGER * length
