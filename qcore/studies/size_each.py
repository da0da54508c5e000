"""Gives each of many stations its own least capacity, or servers, in a few dozen solves.

Every solve of the network moves all the stations' searches one step, by a secant on the logarithm
of the measure. The stations disturb one another, so the last rounds try one place less at each.
Refined small losses are too dear to read so often. They correct the search only at its end.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from qcore.analysis.tails import reuse_tails, unrefined
from qcore.errors import ConvergenceError, InfeasibleError, QcoreError
from qcore.network import Result
from qcore.studies.measures import Measure, Target
from qcore.studies.size_search import STALLED, Axis

_MOST_ROUNDS = 200
# Up to so many stations are trimmed one at a time; more in so many groups.
_TRIMMED_SINGLY, _GROUPS = 16, 4
_FIRST_STALL, _STALLS = 256, 3
# A loss below this bound is decided by the refined tails. Up to so many stations, the whole search
# is then made again with them; more follow their tails' slopes.
_SMALL_LOSS, _FEW = 1e-4, 8
# The ordinary solves before that end when every loss's logarithm is this near to its bound's, or
# is lower at a capacity that will keep this share of its places.
_NEAR_LOSS, _NEAR_SIZE = 4.0, 0.75
# In so many of them, a station with a loss below this follows its tail.
_LEAPS, _IN_THE_TAIL = 10, 1e-3
# The logarithm of a margin on each loss, which keeps a change upstream from undoing a size.
_MARGIN = 0.1

Values = dict[str, int]


@dataclass
class StationSearch:
    """``missed`` is the greatest value known to miss the targets; ``met`` the least to pass."""

    axis: Axis
    demands: list[tuple[Target, Measure]]
    missed: int = 0
    met: int | None = None
    trials: list[tuple[int, float]] = field(default_factory=list)
    stalls: int = 0
    near: bool = False

    def __post_init__(self) -> None:
        self.missed = int(self.axis.low) - 1

    def restart(self, least: int) -> None:
        """Forget the trials, and search on from near the answer."""
        self.missed, self.met, self.trials, self.stalls = least - 1, None, [], 0
        self.near = True

    def judge(self, result: Result) -> tuple[bool, float]:
        """Whether the targets hold, and the logarithm of the factor by which the worst misses."""
        holds, excess = True, -math.inf
        for target, measure in self.demands:
            value = measure.read(result)
            holds = holds and target.allows(value)
            ratio = math.log(max(value, 1e-300)) - math.log(max(target.bound, 1e-300))
            excess = max(excess, ratio if target.upper else -ratio)
        return holds, excess

    @property
    def wants_small_loss(self) -> bool:
        return bool(self.demands) and all(
            measure.key == "loss_probability" and target.bound < _SMALL_LOSS
            for target, measure in self.demands
        )

    @property
    def least_bound(self) -> float:
        return min(target.bound for target, _ in self.demands)

    def along_tail(self, value: int, excess: float) -> int:
        """The capacity at which a geometric tail through this loss would meet the target."""
        depth = -math.log(self.least_bound)
        ratio = min(max(depth / max(depth - excess, 1.0), 0.5), 2.0)
        return int(min(max(math.ceil(value * ratio), self.axis.low), self.axis.high))

    def leap(self, value: int, result: Result) -> int | None:
        """Along the tail once the loss is small. That is quicker, but need not settle."""
        excess = self.judge(result)[1]
        if excess > math.log(_IN_THE_TAIL / self.least_bound) or value >= self.axis.high:
            return self.step(value, result)
        return self.along_tail(value, excess)

    def step(self, value: int, result: Result) -> int | None:
        """The next value to try, or None if there is no hope."""
        holds, excess = self.judge(result)
        if holds:
            self.met = value
        else:
            self.missed = value
            if self.met is not None and self.met <= value:  # its neighbours have changed
                self.met, self.trials = None, [(value, excess)]
                return value + 1 if value < self.axis.high else None
        if self.met == self.missed + 1:
            return self.met
        guess = math.nan
        if self.trials:
            before, old = self.trials[-1]
            slope = (excess - old) / (value - before) if value != before else 0.0
            if slope < 0 and max(abs(old), abs(excess)) < 600:
                guess = value - excess / slope
            self.stalls = self.stalls + 1 if excess >= (1 - STALLED) * old > 0 else 0
        self.trials.append((value, excess))
        if self.met is None:
            stuck = self.stalls >= _STALLS and value >= self.axis.low + _FIRST_STALL
            if stuck or value >= self.axis.high:
                return None
            if self.near and len(self.trials) == 1:
                return value + 1
            ahead = min(guess, 4 * value) if guess >= value else 2 * value
            return int(min(max(math.ceil(ahead), value + 1), self.axis.high))
        if self.near and len(self.trials) == 1:
            return self.met - 1
        # A secant that keeps falling on one side gives way to halving.
        sides = {excess > 0 for _, excess in self.trials[-4:]}
        if not self.missed - 1 < guess < self.met + 1 or (len(sides) == 1 and len(self.trials) > 3):
            guess = (self.missed + self.met) / 2
        return min(max(math.ceil(guess), self.missed + 1), self.met - 1)


@dataclass
class JointSearch:
    solve: Callable[[Values], Result]
    stations: Mapping[str, StationSearch]
    key: str

    def run(self) -> tuple[Values, Result]:
        values = {name: int(each.axis.start) for name, each in self.stations.items()}
        result, searches = self.solve(values), self.stations.values()
        if self.key != "capacity" or result.method != "multiscale":
            return self._search(values, result)
        small = [each.wants_small_loss for each in searches]
        if len(values) > _FEW and all(small):
            return self._by_tails(self._settle(values, result, roughly=True)[0])
        ordinary = JointSearch(
            lambda values: unrefined(self.solve(values)), self.stations, self.key
        )
        values, _ = ordinary._search(values, unrefined(result))
        result = self.solve(values)
        if unrefined(result) is result or not (any(small) or self._missing(result)):
            return values, result
        for name, each in self.stations.items():
            each.restart(least=int(each.axis.low) if each.wants_small_loss else values[name])
        return self._search(values, result) if any(small) else self._settle(values, result)

    def _search(self, values: Values, result: Result) -> tuple[Values, Result]:
        values, result = self._settle(values, result)
        singly = len(values) <= _TRIMMED_SINGLY
        names, count = list(values), len(values) if singly else _GROUPS
        for _ in range(_MOST_ROUNDS if singly else 2):
            before = values
            for group in range(count):
                values, result = self._trim(values, result, names[group::count])
            if values == before:
                break
        return values, result

    def _settle(
        self, values: Values, result: Result, *, roughly: bool = False
    ) -> tuple[Values, Result]:
        for round_ in range(_MOST_ROUNDS):
            result = unrefined(result) if roughly else result
            step = StationSearch.leap if roughly and round_ < _LEAPS else StationSearch.step
            steps = {name: step(each, values[name], result) for name, each in self.stations.items()}
            if hopeless := [name for name, x in steps.items() if x is None]:
                raise self._infeasible(hopeless, values, result)
            before, values = values, {name: x or 0 for name, x in steps.items()}
            if values == before or (roughly and self._is_near(before, values, result)):
                return before, result
            result = self.solve(values)
        raise ConvergenceError(f"the stations' sizes did not settle in {_MOST_ROUNDS} solves")

    def _is_near(self, values: Values, steps: Values, result: Result) -> bool:
        for name, each in self.stations.items():
            excess, value = each.judge(result)[1], values[name]
            if excess > _NEAR_LOSS or (excess < -_NEAR_LOSS and steps[name] < _NEAR_SIZE * value):
                return False
        return True

    def _by_tails(self, values: Values) -> tuple[Values, Result]:
        """Capacities that meet every target, and are near the least that do."""
        result = self.solve(values)
        for round_ in range(_MOST_ROUNDS):
            steps = {}
            for name, each in self.stations.items():
                holds, excess = each.judge(result)
                if not (holds and round_):
                    steps[name] = each.along_tail(values[name], excess + _MARGIN * (1 + round_))
            if not steps:
                return values, result
            if round_ and all(values[name] == x for name, x in steps.items()):
                raise self._infeasible(list(steps), values, result)
            values = values | steps
            result, earlier = self.solve(values), result
            reuse_tails(result, earlier)
        raise ConvergenceError(f"the stations' sizes did not settle in {_MOST_ROUNDS} solves")

    def _missing(self, result: Result) -> set[str]:
        return {name for name, each in self.stations.items() if not each.judge(result)[0]}

    def _trim(self, values: Values, result: Result, group: list[str]) -> tuple[Values, Result]:
        """Take one from those of the group that can spare it, if every target then still holds."""
        group = [name for name in group if values[name] > self.stations[name].axis.low]
        while group:
            trial = values | {name: values[name] - 1 for name in group}
            try:
                outcome = self.solve(trial)
            except QcoreError:
                break
            missing = self._missing(outcome)
            if not missing:
                return trial, outcome
            if missing.isdisjoint(group):
                break
            group = [name for name in group if name not in missing]
        return values, result

    def _infeasible(self, names: list[str], values: Values, result: Result) -> InfeasibleError:
        name = names[0]
        demands = self.stations[name].demands
        target, measure = next(d for d in demands if not d[0].allows(d[1].read(result)))
        others = ", ".join(map(repr, names[1:6])) + (", …" if len(names) > 6 else "")
        return InfeasibleError(
            f"no value of {name}.{self.key} meets {target.text}: at {values[name]:,}, "
            f"{measure.label} is still {measure.read(result):.6g}, and the utilization "
            f"{result.stations[name].utilization:.4g}" + (others and f"; likewise {others}")
        )
