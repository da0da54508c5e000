"""One station of a model, and its table in a model file."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from qcore import _checks as check
from qcore._checks import MAX_CAPACITY, MAX_SERVERS
from qcore.errors import ModelError, QcoreError, UnstableError
from qcore.network.classes import StationClass, read_station_classes
from qcore.network.failures import failures_table, read_failures
from qcore.network.fields import (
    NO_ROUTES,
    SATURATED,
    Frozen,
    Reader,
    Routes,
    fault,
    read_arrivals,
    read_names,
    read_shares,
    read_table,
    read_times,
    valid_name,
    written,
)
from qcore.processes import Process
from qcore.processes.no_time import BY_CLASS, INSTANT
from qcore.queues.failures import Failures
from qcore.queues.rules import DISCIPLINES, MAX_FACTOR, MAX_SPEEDS

ROUTINGS = ("random", "round-robin", "shortest-queue", "power-of-two")
MAX_BACKUPS = 10_000
_NO_CLASSES = Frozen[StationClass]()


@dataclass(frozen=True)
class Station:
    """A queue with its servers. ``capacity`` counts the jobs in service; None is unlimited."""

    name: str
    service: Process
    """``INSTANT`` at a router, and ``BY_CLASS`` where only its classes have one."""
    arrivals: Process | None = None
    capacity: int | None = None
    servers: float = 1
    """A whole number, or ``math.inf``."""
    routes: Mapping[str, float] = NO_ROUTES
    overflow: Mapping[str, float] = NO_ROUTES
    when_full: str = "drop"
    position: tuple[float, float] | None = None
    """Where the designer draws it."""
    _written: tuple[str, ...] = field(default=(), compare=False, repr=False)
    saturated: bool = False
    """Whether a job is always ready when a server comes free. ``arrivals`` is then None."""
    failures: Failures | None = None
    discipline: str = "fcfs"
    classes: Mapping[str, StationClass] = _NO_CLASSES
    patience: Process | None = None
    abandon: Mapping[str, float] = NO_ROUTES
    speeds: tuple[float, ...] = ()
    routing: str = "random"
    multiplier: float = 1.0
    backups: tuple[str, ...] = ()
    """The stations of an ``overflow`` that was given as a list. ``overflow`` is then empty."""

    @property
    def instant(self) -> bool:
        return self.service is INSTANT

    @property
    def processes(self) -> tuple[Process, ...]:
        """Every process that the station draws times from, for any class."""
        own: tuple[Process, ...] = () if self.arrivals is None else (self.arrivals,)
        if self.service is not INSTANT and self.service is not BY_CLASS:
            own += (self.service,)
        if self.failures is not None:
            own += (self.failures.up, self.failures.repair)
        if self.patience is not None:
            own += (self.patience,)
        if self.classes:
            own += tuple(p for table in self.classes.values() for p in table.processes)
        return own

    def given(self, key: str) -> Any:
        """The value of a key of its table, in the form that ``build_station`` takes."""
        if key == "arrivals" and self.saturated:
            return None if any(each.saturated for each in self.classes.values()) else SATURATED
        if key == "service" and self.service in (INSTANT, BY_CLASS):
            return "instant" if self.instant else None
        return self.backups if key == "overflow" and self.backups else getattr(self, key)

    def given_keys(self) -> dict[str, Any]:
        """The keys of its table, each with what ``given`` returns."""
        values = ((key, self.given(key)) for key in _READERS)
        return {
            key: value
            for key, value in values
            if value is not None and (key in self._written or value != _DEFAULTS.get(key))
        }

    def to_dict(self) -> dict[str, Any]:
        return {
            key: failures_table(value) if key == "failures" else written(value)
            for key, value in self.given_keys().items()
        }


def _service(value: Any, folder: Path | None) -> Process:
    if not isinstance(value, str):
        return read_times(value, folder)
    if value != "instant":
        raise ModelError(
            f'expected a process, such as {{ rate = 1.5 }}, or "instant", not {check.show(value)}'
        )
    return INSTANT


def _capacity(value: Any, _: Path | None) -> int | None:
    if isinstance(value, float) and value == math.inf:
        return None
    if isinstance(value, str):
        raise ModelError(f"expected a whole number, not {check.show(value)}; omit it for no limit")
    return check.count(value, "it", most=MAX_CAPACITY)


def _servers(value: Any, _: Path | None) -> float:
    if isinstance(value, str | float) and value in ("infinite", math.inf):
        return math.inf
    if isinstance(value, str):
        raise ModelError(f'expected a whole number or "infinite", not {check.show(value)}')
    return check.count(value, "it", most=MAX_SERVERS)


def _overflow(value: Any, _: Path | None) -> Routes | tuple[str, ...]:
    if not isinstance(value, list | tuple):
        return read_shares(value)
    backups = read_names(value, MAX_BACKUPS)
    if len(set(backups)) < len(backups):
        twice = next(name for name in backups if backups.count(name) > 1)
        raise ModelError(f"{twice!r} is listed twice, but each is tried once")
    return backups or NO_ROUTES


def _factor(value: Any, name: str) -> float:
    if not 1 / MAX_FACTOR <= (factor := check.positive(value, name)) <= MAX_FACTOR:
        raise ModelError(
            f"{name} is {factor:g}; it must be from {1 / MAX_FACTOR:g} to {MAX_FACTOR:g}"
        )
    return factor


def _speeds(value: Any, _: Path | None) -> tuple[float, ...]:
    if not isinstance(value, list | tuple) and not (isinstance(value, np.ndarray) and value.ndim):
        raise ModelError(f"expected a list such as [1, 0.9, 0.7], not {check.show(value)}")
    check.count(len(value), "their number", most=MAX_SPEEDS)
    return tuple(_factor(speed, f"the speed with {n} present") for n, speed in enumerate(value, 1))


def _position(value: Any, _: Path | None) -> tuple[float, float]:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ModelError(f"expected two numbers, [x, y], not {check.show(value)}")
    return check.number(value[0], "x"), check.number(value[1], "y")


_READERS: dict[str, Reader] = {
    "arrivals": read_arrivals,
    "service": _service,
    "capacity": _capacity,
    "servers": _servers,
    "speeds": _speeds,
    "discipline": lambda value, _: check.choice(value, "discipline", DISCIPLINES),
    "failures": read_failures,
    "patience": read_times,
    "abandon": read_shares,
    "multiplier": lambda value, _: _factor(value, "it"),
    "routing": lambda value, _: check.choice(value, "rule", ROUTINGS),
    "routes": read_shares,
    "overflow": _overflow,
    "when_full": lambda value, _: check.choice(value, "rule", ("drop", "block")),
    "position": _position,
    "classes": read_station_classes,
}
KEYS = tuple(_READERS)
_DEFAULTS = {
    "servers": 1,
    "when_full": "drop",
    "discipline": "fcfs",
    "routing": "random",
    "routes": {},
    "overflow": {},
    "abandon": {},
    "classes": {},
    "speeds": (),
    "multiplier": 1,
}
# Without any of these, a station needs only the checks of its capacity and servers.
_RARER = frozenset({"speeds", "discipline", "patience", "abandon", "routing", "classes", "backups"})
_NOT_AT_A_ROUTER = (
    *("capacity", "servers", "speeds", "discipline", "failures"),
    *("patience", "abandon", "overflow", "when_full"),
)


def locate(error: QcoreError, station: str) -> None:
    """Make an error from a lone queue's solver say which station it is about."""
    error.args = (f"station {station!r}: {error}",)
    if isinstance(error, ModelError | UnstableError):
        error.station = station


def _values_of(station: Station) -> dict[str, Any]:
    values = {key: station.given(key) for key in _READERS} | {"service": station.service}
    return {key: x for key, x in values.items() if x is not None and x != _DEFAULTS.get(key)}


def _key_fault(name: str, key: str | None, problem: ModelError) -> ModelError:
    if key is None and problem.key in ("population", "time", "version"):
        hint = "it belongs to the whole model, above the first station"
        return fault(name, None, f"unknown key {problem.key!r}; {hint}")
    return fault(name, key, problem)


def build_station(
    name: str, table: Mapping[str, Any], *, folder: Path | None = None, base: Station | None = None
) -> Station:
    """A checked station from a table, laid over ``base``. None stands for a key's default."""
    name = valid_name(name)
    values = {} if base is None else _values_of(base)
    read_table(table, _READERS, values, folder, partial(_key_fault, name))
    classes = values.get("classes", _NO_CLASSES).values()
    if values.setdefault("service", BY_CLASS) is BY_CLASS and not any(c.service for c in classes):
        raise fault(name, "service", "it is missing; write, say, service = { rate = 1.5 }")
    if values.get("arrivals") is SATURATED:
        if any(each.saturated for each in classes):
            raise fault(name, "arrivals", "one of its classes is saturated already")
        values.update(arrivals=None, saturated=True)
    if classes and any(each.saturated for each in classes):
        values["saturated"] = True
    if isinstance(values.get("overflow"), tuple):
        values["backups"] = values.pop("overflow")
    keys = (*(base._written if base else ()), *(k for k in table if table[k] is not None))
    kept = (k for k in dict.fromkeys(keys) if k != "speeds" or k in values)
    station = Station(name, **values, _written=tuple(kept))
    _check_servers(station)
    if station.instant:
        _check_router(station)
    if not _RARER.isdisjoint(values):
        _check_rules(station)
    return station


def _check_servers(station: Station) -> None:
    if station.capacity is not None and station.capacity < station.servers < math.inf:
        raise fault(
            station.name,
            "capacity",
            f"{station.capacity} is less than its {station.servers} servers; "
            "capacity counts the jobs in service too",
        )
    if station.servers == math.inf and (station.saturated or station.failures):
        key = "arrivals" if station.saturated else "failures"
        what = "a saturated station" if station.saturated else "a station with failures"
        raise fault(station.name, key, f'{what} needs a number of servers, not "infinite"')


def _check_router(station: Station) -> None:
    reason = "an instant station takes no time and holds no job, so it"
    for key in _NOT_AT_A_ROUTER:
        if (value := station.given(key)) is not None and value != _DEFAULTS.get(key):
            raise fault(station.name, key, f"{reason} has no use for this key")
    if station.saturated:
        raise fault(station.name, "arrivals", f"{reason} cannot be saturated")
    for name, table in station.classes.items():
        if table.service or table.patience:
            key = "service" if table.service else "patience"
            raise fault(station.name, "classes", f"{name!r}: {reason} has no {key}")


def _check_rules(station: Station) -> None:
    name, classes = station.name, station.classes
    if name in station.backups:
        raise fault(name, "overflow", f"{name!r} cannot back itself up")
    if station.abandon and not (station.patience or any(c.patience for c in classes.values())):
        raise fault(name, "abandon", "no job abandons it; give it a patience")
    fed = [c for c, table in classes.items() if table.saturated or table.arrivals is not None]
    if station.saturated and len(fed) > 1:
        problem = f"{fed[0]!r} and {fed[1]!r} both arrive, but a saturated station has one source"
        raise fault(name, "classes", problem)
    tables = (station.routes, *(table.routes for table in classes.values()))
    for routes in tables if station.routing != "random" else ():
        shares = {target: share for target, share in (routes or {}).items() if share}
        if shares and not math.isclose(min(shares.values()), max(shares.values()), rel_tol=1e-9):
            low, high = (pick(shares, key=shares.__getitem__) for pick in (min, max))
            raise fault(
                name,
                "routes",
                f'routing = "{station.routing}" needs equal shares, but {low!r} has '
                f"{shares[low]:.12g} and {high!r} has {shares[high]:.12g}",
            )
