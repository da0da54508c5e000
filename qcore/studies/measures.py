"""What a study can read from a result, and targets for it."""

import math
import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from qcore import _checks as check
from qcore.errors import ModelError
from qcore.network.features import OPTIONAL_MEASURES
from qcore.network.results import NETWORK_MEASURES, STATION_MEASURES, Measures, required_detail
from qcore.studies.addresses import matching, no_station

_MEASURE = re.compile(r"(?:(.+)\.)?\s*([A-Za-z_]\w*)\s*(?:\(([^()]*)\))?\s*", re.DOTALL)
_TARGET = re.compile(r"(.*[^\s<>])\s*(<=|>=|<|>|≤|≥)([^<>=≤≥]+)", re.DOTALL)
SERVICE_LEVELS = ("wait_probability", "wait_cdf", "response_cdf")
_STATION_KEYS = (
    *(*STATION_MEASURES, *OPTIONAL_MEASURES),
    *("departure_scv", "wait_quantile", "response_quantile", *SERVICE_LEVELS),
)
_NETWORK_KEYS = (*NETWORK_MEASURES, "response_quantile")
_LONGEST_TEXT = 2_000
# A measure this near its bound equals it, but for rounding.
_TIE = 1e-12


@dataclass(frozen=True)
class Measure:
    """One number of a result. The network's have no ``station``.

    ``level`` is the argument of a quantile, or the time of a distribution function.
    """

    station: str | None
    key: str
    level: float | None = None

    @property
    def label(self) -> str:
        return self.key if self.level is None else f"{self.key}({self._argument})"

    @property
    def _argument(self) -> str:
        return repr(self.level).removesuffix(".0" if self.key.endswith("_cdf") else "")

    def name_among(self, names: Collection[str]) -> str:
        if self.station is None:
            return self.label if "network" in names else f"network.{self.label}"
        return f"{self.station}.{self.label}"

    def read(self, result: Measures) -> float:
        if self.station is None and self.level is not None:
            return float(required_detail(result.network.detail).response_quantile(self.level))
        owner = result.network if self.station is None else result.stations[self.station]
        value = getattr(owner, self.key)
        return float(value if self.level is None else value(self.level))

    def caveats(self, result: Measures) -> tuple[str, ...]:
        return result.network.caveats if self.station is None and self.level is not None else ()


def _number(text: str, name: str) -> float:
    text = text.strip()
    try:
        value = float(text.removesuffix("%"))
    except ValueError:
        raise ModelError(f"{name} must be a number, not {check.show(text)}") from None
    return check.number(value, name) / (100 if text.endswith("%") else 1)


def _argument(key: str, text: str | None) -> float | None:
    if key.endswith("_quantile"):
        if text is None:
            raise ModelError(f"{key} needs its level, as in {key}(0.99)")
        return check.quantile_level(_number(text, "a quantile's level"))
    if key.endswith("_cdf"):
        if text is None or "%" in text or (time := _number(text, f"the time of {key}")) < 0:
            raise ModelError(f"{key} needs a time of 0 or more, as in {key}(20)")
        return time
    if text is not None:
        raise ModelError(f"{key} takes no level")
    return None


def measures_named(text: Any, names: Collection[str]) -> list[Measure]:
    """Those that a text such as ``cpu.mean_jobs`` or ``*.wait_quantile(0.9)`` stands for."""
    parts = isinstance(text, str) and len(text) <= _LONGEST_TEXT and _MEASURE.fullmatch(text)
    if not parts:
        raise ModelError(
            "a measure is text such as 'cpu.loss_probability', 'cpu.wait_quantile(0.9)' or "
            f"'network.mean_response', not {check.show(text)}"
        )
    head, key, level = parts.groups()
    stations: tuple[str | None, ...] = matching(head, names) if head else ()
    if not stations and head not in (None, "network"):
        raise ModelError(f"{check.show(text)}: {no_station(head, names)}")
    if not stations and key not in _NETWORK_KEYS and key in _STATION_KEYS:
        example = f"{next(iter(names))}.{key}"
        raise ModelError(f"{key} is a measure of a station; name one, as in {example!r}")
    check.choice(key, "measure", _STATION_KEYS if stations else _NETWORK_KEYS)
    argument = _argument(key, level)
    return [Measure(station, key, argument) for station in stations or (None,)]


@dataclass(frozen=True)
class Target:
    """A bound that each of the ``measures`` has to keep."""

    text: str
    measures: tuple[Measure, ...]
    upper: bool
    strict: bool
    bound: float

    def allows(self, value: float) -> bool:
        if math.isclose(value, self.bound, rel_tol=_TIE):
            return not self.strict
        return (value < self.bound) == self.upper

    def worst(self, result: Measures) -> tuple[float, Measure]:
        values = [(measure.read(result), measure) for measure in self.measures]
        return (max if self.upper else min)(values, key=lambda pair: pair[0])


def target(text: Any, names: Collection[str]) -> Target:
    parts = isinstance(text, str) and len(text) <= _LONGEST_TEXT and _TARGET.fullmatch(text)
    if not parts:
        raise ModelError(
            "a target is a measure, <= or >=, and a number, such as "
            f"'cpu.loss_probability<=1e-6', not {check.show(text)}"
        )
    measure, sign, bound = parts.groups()
    measures = tuple(measures_named(measure, names))
    limit = _number(bound, f"the bound of {check.show(text)}")
    return Target(text, measures, sign[0] in "<≤", sign in ("<", ">"), limit)
