"""The search along one parameter for the point where a target starts to hold.

Each target is taken to change from missed to met, or back, only once along the parameter.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

from qcore.errors import DeadlockError, InfeasibleError, ModelError, QcoreError, UnstableError
from qcore.network import Result
from qcore.studies.measures import Measure, Target

# A result that an iteration left this rough is worth fewer digits.
_DIGITS, _ROUGH_DIGITS, _ROUGH = 8, 4, 1e-8
_SIMULATED_DIGITS = 3
# A doubling that closes less than this share of the gap to the bound has stalled.
STALLED = 1e-3
_STALLS, _FIRST_STALL = 2, 64
# These say that the value is no good; other errors only say that the method cannot tell.
CONCLUSIVE = (UnstableError, DeadlockError)

Reading = tuple[float, Measure]


@dataclass(frozen=True)
class Axis:
    """``limit`` stands for a value beyond ``high``, such as an unlimited capacity, or is None."""

    low: float
    start: float
    high: float
    whole: bool
    limit: float | None = None

    def walk(self, value: float, up: bool) -> Iterator[float]:
        """Ever longer steps from the value to an end."""
        step: float = 1 if self.whole else 2.0
        while value < self.high if up else value > self.low:
            if self.whole:
                value, step = value + (step if up else -step), 2 * step
            else:
                value, step = (value * step or 1e-3) if up else value / step, step**1.5
                value = float(f"{value:.3g}") if step < 1e12 or up else 0.0
            yield (value := min(max(value, self.low), self.high))

    def between(self, a: float, b: float, digits: int) -> float | None:
        low, high = sorted((a, b))
        if self.whole:
            middle = (low + high) // 2
        else:
            middle = math.sqrt(low * high) if high > 4 * low > 0 else (low + high) / 2
            middle = float(f"{middle:.{digits}g}") if low or high > 1e-15 else low
        return middle if low < middle < high else None


@dataclass
class Search:
    """Finds the ``least`` value, or else the greatest, and remembers what each trial gave."""

    solve: Callable[[Any], Result]
    targets: list[Target]
    axis: Axis
    least: bool
    readings: dict[float, list[Reading]] = field(default_factory=dict)
    failures: dict[float, QcoreError] = field(default_factory=dict)
    digits: int = _DIGITS

    def read(self, value: float, which: int) -> float | None:
        if value not in self.readings and value not in self.failures:
            try:
                result = self.solve(value)
                if result.residual > _ROUGH:
                    self.digits = min(self.digits, _ROUGH_DIGITS)
                if "simulation" in result.method:
                    self.digits = _SIMULATED_DIGITS
                self.readings[value] = [target.worst(result) for target in self.targets]
            except QcoreError as error:
                self.failures[value] = error.with_traceback(None)
        return self.readings[value][which][0] if value in self.readings else None

    def meets(self, value: float, which: int) -> bool:
        reading = self.read(value, which)
        return reading is not None and self.targets[which].allows(reading)

    def _flip(self, start: float, up: bool, which: int) -> tuple[float, float] | None:
        """Two trials in a row, on the way from the start, of which just one meets the target."""
        before, met, stalls = start, self.meets(start, which), 0
        for value in self.axis.walk(start, up):
            if self.meets(value, which) != met:
                return before, value
            if before in self.readings and not isinstance(
                self.failures.get(value), (*CONCLUSIVE, type(None))
            ):
                return None  # the method has reached its limits
            stalls = stalls + 1 if self._stalled(before, value, which) else 0
            late = self.axis.whole and up and value >= start + _FIRST_STALL
            if late and stalls >= _STALLS and self._stays(met, value, which):
                return None
            before = value
        return None

    def _stalled(self, before: float, value: float, which: int) -> bool:
        old, new, bound = (
            self.read(before, which),
            self.read(value, which),
            self.targets[which].bound,
        )
        if old is None or new is None:
            return new is None
        return abs(new - bound) >= (1 - STALLED) * abs(old - bound)

    def _stays(self, met: bool, value: float, which: int) -> bool:
        """Whether a stall will last. It may be a plateau, so the far end has the last word."""
        limit = self.axis.limit
        if limit is None:
            return value in self.readings
        if value not in self.readings:
            if self.read(limit, which) is not None:
                return False
            return isinstance(self.failures[limit], CONCLUSIVE) or value > 100 * _FIRST_STALL
        return self.meets(limit, which) == met

    def _by_the_edge(self, which: int) -> float | None:
        """A value that meets the target, in a gap between a stable trial and an unstable one."""
        tried = sorted(x for x in (*self.readings, *self.failures) if x <= self.axis.high)
        for pair in zip(tried, tried[1:], strict=False):  # noqa: RUF007
            good, bad = sorted(pair, key=self.failures.__contains__)
            if good in self.readings and isinstance(self.failures.get(bad), UnstableError):
                while (middle := self.axis.between(good, bad, self.digits)) is not None:
                    if self.meets(middle, which):
                        return middle
                    good, bad = (middle, bad) if middle in self.readings else (good, middle)
        return None

    def boundary(self, which: int) -> tuple[float, float | None] | None:
        """The best value that meets one target, and its neighbour that does not, if it has one."""
        good: float | None = self.axis.start
        assert good is not None
        if not self.meets(good, which):
            flip = self._flip(good, self.least, which) or self._flip(good, not self.least, which)
            good = flip[1] if flip else self._by_the_edge(which)
            if good is None:
                return None
        beyond = (x for x in (*self.readings, *self.failures) if x <= self.axis.high)
        missed = [x for x in beyond if (x < good) == self.least and not self.meets(x, which)]
        if missed:
            bad = (max if self.least else min)(missed)
        elif flip := self._flip(good, not self.least, which):
            good, bad = flip
        else:
            return (self.axis.low if self.least else self.axis.high), None
        while (middle := self.axis.between(good, bad, self.digits)) is not None:
            good, bad = (middle, bad) if self.meets(middle, which) else (good, middle)
        return good, bad

    def explain_miss(self, name: str, which: int, names: Any) -> QcoreError:
        """The error for a target that no trial met."""
        target = self.targets[which]
        if not self.readings:
            errors = list(self.failures.values())
            valid = [error for error in errors if not isinstance(error, ModelError)]
            if valid and isinstance(valid[-1], CONCLUSIVE):
                return InfeasibleError(f"no value of {name} gives a steady state: {valid[-1]}")
            return (valid or errors)[0]
        nearest = min(self.readings, key=lambda x: abs(self.readings[x][which][0] - target.bound))
        reading, measure = self.readings[nearest][which]
        tried = [x for x in self.readings if x <= self.axis.high] or [nearest]
        text = (
            f"no value of {name} meets {target.text}: the nearest that "
            f"{measure.name_among(names)} gets is {reading:.6g}, at {nearest:.8g} "
            f"(tried from {min(tried):.8g} to {max(tried):.8g})"
        )
        for value, error in self.failures.items():
            if max(tried) < value <= self.axis.high and not isinstance(error, CONCLUSIVE):
                return InfeasibleError(f"{text}; at {value:.8g} there is no answer: {error}")
        return InfeasibleError(text)
