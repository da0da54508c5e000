"""What a study can read from a result, and targets for it."""

import math
import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from qcore import _checks as check
from qcore.errors import ModelError
from qcore.network import Network
from qcore.network.features import OPTIONAL_MEASURES
from qcore.network.model import graph_of
from qcore.network.results import (
    NETWORK_MEASURES,
    STATION_MEASURES,
    Measures,
    end_to_end_quantile,
    part_at,
)
from qcore.studies.addresses import CLASSES, class_splits, matching, no_class, no_station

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
    With a ``job_class`` it is that class's, at the station or in the network.
    """

    station: str | None
    key: str
    level: float | None = None
    job_class: str | None = None

    @property
    def label(self) -> str:
        return self.key if self.level is None else f"{self.key}({self._argument})"

    @property
    def _argument(self) -> str:
        return repr(self.level).removesuffix(".0" if self.key.endswith("_cdf") else "")

    def name_among(self, names: Collection[str]) -> str:
        if self.job_class is not None:
            own = f"{CLASSES}.{self.job_class}.{self.label}"
            return own if self.station is None else f"{self.station}.{own}"
        if self.station is None:
            return self.label if "network" in names else f"network.{self.label}"
        return f"{self.station}.{self.label}"

    def read(self, result: Measures) -> float:
        owner = part_at(result, self.station, self.job_class)
        if self.station is None and self.level is not None:
            return end_to_end_quantile(owner, self.level)
        value = getattr(owner, self.key)
        return float(value if self.level is None else value(self.level))

    def caveats(self, result: Measures) -> tuple[str, ...]:
        is_end_to_end = self.station is None and self.level is not None
        return part_at(result, None, self.job_class).caveats if is_end_to_end else ()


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


def _visits(network: Network) -> dict[tuple[str, str], None]:
    """Each station with each class that comes there, in the order of the model."""
    graph = graph_of(network)
    pairs = sorted(set(zip(graph.stages.station, graph.stages.job_class, strict=True)))
    return dict.fromkeys((graph.names[i], graph.classes[c].name) for i, c in pairs)


def _first_classes(network: Network) -> set[str]:
    """Those in which jobs enter or start."""
    graph = graph_of(network)
    first = (*graph.stages.sources, *graph.stages.starts.values())
    return {graph.classes[graph.stages.job_class[k]].name for k in first}


def class_measures(network: Network, optional: Collection[str] = ()) -> list[Measure]:
    """Every mean of every class, at the stations and then in the network."""
    visits, keys = _visits(network) if network.classes else (), (*STATION_MEASURES, *optional)
    own = [Measure(name, key, None, c) for name, c in visits for key in keys]
    return own + [Measure(None, key, None, c) for c in network.classes for key in NETWORK_MEASURES]


def _class_owners(head: str, network: Network) -> list[tuple[str | None, str]]:
    """Those that ``classes.video`` or ``cpu.classes.*`` stands for, if it has such a form."""
    problem = None
    for at, pattern in class_splits(head):
        stations = () if at is None else matching(at, network.stations)
        if at is not None and not stations:
            problem = problem or no_station(at, network.stations)
        elif not (classes := matching(pattern, network.classes)):
            problem = no_class(pattern, network.classes)
        elif at is None:
            first = _first_classes(network)
            if own := [name for name in classes if name in first]:
                return [(None, name) for name in own]
            problem = (
                f"no job enters or starts in class {check.show(pattern)}, and end-to-end measures "
                "go by a job's first class"
            )
        else:
            here, wanted = set(stations), set(classes)
            if found := [
                pair for pair in _visits(network) if pair[0] in here and pair[1] in wanted
            ]:
                return list(found)
            problem = f"class {check.show(pattern)} never comes to {check.show(at)}"
    if problem:
        raise ModelError(problem)
    return []


def _owners(head: str | None, network: Network) -> list[tuple[str | None, str | None]]:
    names = network.stations
    if head and head not in names and (by_class := _class_owners(head, network)):
        return list(by_class)
    if head and (stations := matching(head, names)):
        return [(name, None) for name in stations]
    if head in (None, "network"):
        return [(None, None)]
    raise ModelError(no_station(str(head), names))


def measures_named(text: Any, network: Network) -> list[Measure]:
    """Those that a text such as ``cpu.mean_jobs`` or ``*.wait_quantile(0.9)`` stands for."""
    parts = isinstance(text, str) and len(text) <= _LONGEST_TEXT and _MEASURE.fullmatch(text)
    if not parts:
        raise ModelError(
            "a measure is text such as 'cpu.loss_probability', 'cpu.wait_quantile(0.9)' or "
            f"'network.mean_response', not {check.show(text)}"
        )
    head, key, level = parts.groups()
    try:
        owners = _owners(head, network)
    except ModelError as error:
        raise ModelError(f"{check.show(text)}: {error}") from None
    at_stations, job_class = owners[0][0] is not None, owners[0][1]
    if not at_stations and key not in _NETWORK_KEYS and key in _STATION_KEYS:
        place = next(iter(network.stations)) + (f".{CLASSES}.{job_class}" if job_class else "")
        raise ModelError(f"{key} is a measure of a station; name one, as in {f'{place}.{key}'!r}")
    check.choice(key, "measure", _STATION_KEYS if at_stations else _NETWORK_KEYS)
    argument = _argument(key, level)
    return [Measure(station, key, argument, name) for station, name in owners]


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


def target(text: Any, network: Network) -> Target:
    parts = isinstance(text, str) and len(text) <= _LONGEST_TEXT and _TARGET.fullmatch(text)
    if not parts:
        raise ModelError(
            "a target is a measure, <= or >=, and a number, such as "
            f"'cpu.loss_probability<=1e-6', not {check.show(text)}"
        )
    measure, sign, bound = parts.groups()
    measures = tuple(measures_named(measure, network))
    limit = _number(bound, f"the bound of {check.show(text)}")
    return Target(text, measures, sign[0] in "<≤", sign in ("<", ">"), limit)
