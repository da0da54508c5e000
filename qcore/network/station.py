"""One station of a model, and its table in a model file."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from qcore import _checks as check
from qcore._checks import MAX_CAPACITY, MAX_SERVERS
from qcore.errors import ModelError, QcoreError, UnstableError
from qcore.network.failures import failures_table, read_failures
from qcore.network.process_schema import as_process, check_keys, process_table
from qcore.processes import Process
from qcore.queues.failures import Failures

MAX_NAME_LENGTH = 1_000
# Probabilities that sum to within this of 1 are rounded ones: nothing leaves.
ROUNDING = 1e-9
SATURATED = "saturated"


class Routes(dict[str, float]):
    """Probabilities by target station. Read-only: change them through the network."""

    def _refuse(self, *_: Any, **__: Any) -> Any:
        raise TypeError("routes are read-only; use Network.add_route or Network.update_station")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return Routes, (dict(self),)


@dataclass(frozen=True)
class Station:
    """A queue with its servers. ``capacity`` counts the jobs in service; None is unlimited."""

    name: str
    service: Process
    arrivals: Process | None = None
    capacity: int | None = None
    servers: float = 1
    """A whole number, or ``math.inf``."""
    routes: Mapping[str, float] = field(default_factory=Routes)
    overflow: Mapping[str, float] = field(default_factory=Routes)
    when_full: str = "drop"
    position: tuple[float, float] | None = None
    """Where the designer draws it."""
    _written: tuple[str, ...] = field(default=(), compare=False, repr=False)
    saturated: bool = False
    """Whether a job is always ready when a server comes free. ``arrivals`` is then None."""
    failures: Failures | None = None

    @property
    def processes(self) -> tuple[Process, ...]:
        """Every process that the station draws times from."""
        own = (self.service,) if self.arrivals is None else (self.arrivals, self.service)
        return own if self.failures is None else (*own, self.failures.up, self.failures.repair)

    def to_dict(self) -> dict[str, Any]:
        table: dict[str, Any] = {}
        for key in _READERS:
            value = SATURATED if self.saturated and key == "arrivals" else getattr(self, key)
            if value is None or (key not in self._written and value == _DEFAULTS.get(key)):
                continue
            if isinstance(value, Process):
                value = process_table(value)
            elif isinstance(value, Failures):
                value = failures_table(value)
            elif isinstance(value, Mapping):
                value = dict(value)
            elif isinstance(value, tuple):
                value = list(value)
            table[key] = "infinite" if value == math.inf else value
        return table


def station_name(name: Any) -> str:
    if not isinstance(name, str) or not name.strip() or len(name) > MAX_NAME_LENGTH:
        raise ModelError(
            f"a station's name must be text of 1 to {MAX_NAME_LENGTH:,} characters, "
            f"not {check.show(name)}"
        )
    return valid_unicode(name)


def valid_unicode(name: str) -> str:
    """JSON can spell half a character, which no file or terminal would take."""
    if not name.isascii() and any("\ud800" <= letter <= "\udfff" for letter in name):
        raise ModelError(f"the name {name[:80]!a} is not valid Unicode")
    return name


def _arrivals(value: Any, folder: Path | None) -> Process | str:
    if not isinstance(value, str):
        return as_process(value, folder)
    if value != SATURATED:
        raise ModelError(
            f'expected a process, such as {{ rate = 1.5 }}, or "saturated", not {check.show(value)}'
        )
    return SATURATED


def _service(value: Any, folder: Path | None) -> Process:
    process = as_process(value, folder)
    if process.has_batches:
        raise ModelError("a batch process can only be arrivals; jobs are served one at a time")
    return process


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


def _routes(value: Any, _: Path | None) -> Routes:
    if not isinstance(value, Mapping):
        raise ModelError(f"expected a table such as {{ b = 1.0 }}, not {check.show(value)}")
    routes = Routes(
        (station_name(target), check.probability(share, f"the probability of {target!r}"))
        for target, share in value.items()
    )
    total = math.fsum(routes.values())
    if total > 1 + ROUNDING:
        raise ModelError(f"the probabilities sum to {total:.12g}; the sum must be at most 1")
    return routes


def _position(value: Any, _: Path | None) -> tuple[float, float]:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ModelError(f"expected two numbers, [x, y], not {check.show(value)}")
    return check.number(value[0], "x"), check.number(value[1], "y")


_READERS: dict[str, Callable[[Any, Path | None], Any]] = {
    "arrivals": _arrivals,
    "service": _service,
    "capacity": _capacity,
    "servers": _servers,
    "failures": read_failures,
    "routes": _routes,
    "overflow": _routes,
    "when_full": lambda value, _: check.choice(value, "rule", ("drop", "block")),
    "position": _position,
}
_DEFAULTS = {"servers": 1, "routes": {}, "overflow": {}, "when_full": "drop"}


def fault(station: str, key: str | None, problem: object) -> ModelError:
    """An error that says where in the model it lies."""
    place = f"station {station!r}" + (f", {key}" if key else "")
    return ModelError(f"{place}: {problem}", station, key)


def locate(error: QcoreError, station: str) -> None:
    """Make an error from a lone queue's solver say which station it is about."""
    error.args = (f"station {station!r}: {error}",)
    if isinstance(error, ModelError | UnstableError):
        error.station = station


def build_station(
    name: str, table: Mapping[str, Any], *, folder: Path | None = None, base: Station | None = None
) -> Station:
    """A checked station from a table, laid over ``base``. None stands for a key's default."""
    name = station_name(name)
    values = {} if base is None else {key: getattr(base, key) for key in _READERS}
    if base is not None and base.saturated:
        values["arrivals"] = SATURATED
    key = None
    try:
        if not isinstance(table, Mapping):
            raise ModelError(f"expected a table of keys, not {check.show(table)}")
        for misplaced in ("population", "time", "version"):
            if misplaced in table:
                hint = "it belongs to the whole model, above the first station"
                raise ModelError(f"unknown key {misplaced!r}; {hint}", key=misplaced)
        check_keys(table, tuple(_READERS))
        for key, value in table.items():
            if value is None:
                values.pop(key, None)
            else:
                values[key] = _READERS[key](value, folder)
    except ModelError as error:
        located = fault(name, key, error)
        located.key = key or error.key
        raise located from None
    if "service" not in values:
        raise fault(name, "service", "it is missing; write, say, service = { rate = 1.5 }")
    if values.get("arrivals") is SATURATED:
        values.update(arrivals=None, saturated=True)
    written = (*(base._written if base else ()), *(k for k in table if table[k] is not None))
    station = Station(name, **values, _written=tuple(dict.fromkeys(written)))
    if station.capacity is not None and station.capacity < station.servers < math.inf:
        raise fault(
            name,
            "capacity",
            f"{station.capacity} is less than its {station.servers} servers; "
            "capacity counts the jobs in service too",
        )
    if station.servers == math.inf and (station.saturated or station.failures):
        key = "arrivals" if station.saturated else "failures"
        what = "a saturated station" if station.saturated else "a station with failures"
        raise fault(name, key, f'{what} needs a number of servers, not "infinite"')
    return station
