"""A network's model, for people to read."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from itertools import islice
from typing import Any

from qcore.network import Network
from qcore.network.classes import JobClass, StationClass
from qcore.network.fields import SATURATED
from qcore.network.station import Station
from qcore.processes import Process
from qcore.queues.failures import Failures
from qcore.report.sections import as_html
from qcore.report.tables import cell

_MOST_ROWS, _MOST_ENTRIES = 50, 8
_ALWAYS = ("arrivals", "service", "servers", "capacity", "routes")


def _shown(value: Any) -> Any:
    if isinstance(value, Process):
        return repr(value).removeprefix("<").removesuffix(">")
    if isinstance(value, Failures):
        return _shown(vars(value))
    if isinstance(value, StationClass):
        return f"({_shown({key: x for key, x in vars(value).items() if x})})"
    if isinstance(value, tuple):
        rest = len(value) - _MOST_ENTRIES
        return ", ".join(map(cell, value[:_MOST_ENTRIES])) + f", and {rest:,} more" * (rest > 0)
    if isinstance(value, Mapping):
        entries = [f"{key}: {cell(_shown(x))}" for key, x in islice(value.items(), _MOST_ENTRIES)]
        rest = len(value) - len(entries)
        return ", ".join(entries) + (f", and {rest:,} more" if rest else "")
    return "infinite" if value == math.inf else value


def _row(station: Station) -> dict[str, Any]:
    """The usual keys, and any other that is not at its default."""
    row = {"station": station.name} | {key: _shown(getattr(station, key)) for key in _ALWAYS}
    if station.given("arrivals") == SATURATED:
        row |= {"arrivals": SATURATED}
    for field in dataclasses.fields(station):
        value = getattr(station, field.name)
        if (
            field.repr
            and field.name not in ("name", "position", "saturated")
            and value not in (field.default, {})
        ):
            row[field.name] = _shown(value)
    return row | {"capacity": "unlimited" if station.capacity is None else station.capacity}


def _class_row(job_class: JobClass) -> dict[str, Any]:
    keys = ("priority", "arrivals", "path", "population", "reference")
    return {"class": job_class.name} | {key: _shown(getattr(job_class, key)) for key in keys}


def _listed(row: Callable[[Any], dict[str, Any]], parts: Mapping[str, Any]) -> list[Any]:
    rows = [row(part) for part in islice(parts.values(), _MOST_ROWS)]
    rest = len(parts) - len(rows)
    return [*([rows] if rows else []), *([f"and {rest:,} more"] if rest else [])]


def network_html(network: Network) -> str:
    """It needs no check of the whole, so a network that is half built shows too."""
    title = repr(network)[1:-1] + (", in slotted time" if network.time == "slotted" else "")
    stations = _listed(_row, network.stations)
    return as_html([title, *stations, *_listed(_class_row, network.classes)])
