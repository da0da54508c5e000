"""A model as the page holds it: ``{settings, stations, classes}``.

The last two are lists of ``{name, table}``, since JavaScript reorders keys that look like numbers;
for the same reason, a station's ``turns`` hold the order of such routes. A value that the page
cannot edit, or that JSON would spoil, stays here; the page gets ``{kept, summary}`` in its place.
"""

import hashlib
import math
from collections.abc import Mapping
from typing import Any

from qcore import _checks as check
from qcore.errors import ModelError
from qcore.io.toml_text import inline
from qcore.network.fields import class_fault, fault

MAX_DRAWN_STATIONS = 2_000
MAX_DRAWN_CLASSES = 10_000
_LONGEST_EDITABLE_LIST = 32
_LARGEST_EXACT_INTEGER = 2**53


def _is_number(value: Any) -> bool:
    if isinstance(value, float):
        return math.isfinite(value)
    return isinstance(value, int) and abs(value) <= _LARGEST_EXACT_INTEGER


def _is_editable(value: Any) -> bool:
    if isinstance(value, list):
        return len(value) <= _LONGEST_EDITABLE_LIST and all(map(_is_number, value))
    return isinstance(value, str) or _is_number(value)


def _summary(value: Any) -> str:
    sizes = []
    while isinstance(value, list) and value:
        sizes.append(f"{len(value):,}")
        value = value[0]
    return f"{' × '.join(sizes)} values" if sizes else check.show(value)


def _toml(value: Any) -> str:
    try:
        return inline(value)
    except TypeError:  # a date, which no model has a use for
        return inline(str(value))


def _is_names(value: Any) -> bool:
    return isinstance(value, list | tuple) and all(isinstance(name, str) for name in value)


def _is_table(value: Any) -> bool:
    return isinstance(value, Mapping | None)


def _station_fault(table: Mapping[str, Any]) -> tuple[str, Any] | None:
    """The key that should hold a table and does not, with its value."""
    for key in ("routes", "overflow", "abandon", "classes"):
        if not (_is_table(table.get(key)) or (key == "overflow" and _is_names(table[key]))):
            return key, table[key]
    for own in (table.get("classes") or {}).values():
        inner = [own.get("routes"), own.get("becomes")] if isinstance(own, Mapping) else [own]
        for value in inner:
            if not _is_table(value):
                return "classes", value
    return None


def _check_shape(stations: Any, classes: Any) -> None:
    """What the page needs to draw a model. Other faults it can show, and the user mend."""
    for group, tables, located in (
        ("stations", stations, fault),
        ("classes", classes, class_fault),
    ):
        if not isinstance(tables, Mapping):
            raise ModelError(f"{group} must be a table by name, not {check.show(tables)}")
        most = MAX_DRAWN_STATIONS if group == "stations" else MAX_DRAWN_CLASSES
        if len(tables) > most:
            raise ModelError(
                f"the model has {len(tables):,} {group}; the designer draws at most {most:,}"
            )
        for name, table in tables.items():
            if not isinstance(table, Mapping):
                raise located(name, None, f"expected a table of keys, not {check.show(table)}")
    for name, table in stations.items():
        if found := _station_fault(table):
            raise fault(name, found[0], f"expected a table, not {check.show(found[1])}")
    for name, table in classes.items():
        if (path := table.get("path")) is not None and not _is_names(path):
            raise class_fault(name, "path", f"expected a list of stations, not {check.show(path)}")


def _routed(table: Mapping[str, Any]) -> list[Any]:
    """The tables of a station that have routes: its own, and those of its classes."""
    tables = (table, *(table.get("classes") or {}).values())
    return [each for each in tables if each and each.get("routes")]


def _restore_turns(table: Mapping[str, Any], turns: Any) -> None:
    orders = list(filter(_is_names, turns)) if isinstance(turns, list) else []
    for each in _routed(table) if orders else ():
        routes = each["routes"]
        if order := next((names for names in orders if set(names) == routes.keys()), None):
            each["routes"] = {name: routes[name] for name in order}
            orders.remove(order)


class PageModels:
    """Translates between a model file's tables and the page's form of them."""

    def __init__(self) -> None:
        self._kept: dict[str, Any] = {}

    def for_page(self, document: Mapping[str, Any]) -> dict[str, Any]:
        settings = {key: value for key, value in document.items() if value is not None}
        stations, classes = settings.pop("stations", {}), settings.pop("classes", {})
        _check_shape(stations, classes)
        model = {
            "settings": self._packed(settings),
            "stations": [self._listed(n, table, "overflow") for n, table in stations.items()],
        }
        for station, table in zip(model["stations"], stations.values(), strict=True):
            orders = (list(each["routes"]) for each in _routed(table))
            if turns := [names for names in orders if any(map(str.isdecimal, names))]:
                station["turns"] = turns
        if classes:
            model["classes"] = [self._listed(n, table, "path") for n, table in classes.items()]
        return model

    def _listed(self, name: str, table: Mapping[str, Any], key: str) -> dict[str, Any]:
        """The page gets the list of stations under ``key`` whole, since it must rename them."""
        packed = self._packed(table)
        if _is_names(table.get(key)):
            packed[key] = list(table[key])
        return {"name": name, "table": packed}

    def document(self, model: Any) -> dict[str, Any]:
        try:
            document = {**self.unpacked(model["settings"])}
            if classes := self._by_name(model.get("classes", []), "class"):
                document["classes"] = classes
            stations = document["stations"] = self._by_name(model["stations"], "station")
        except (TypeError, LookupError, RecursionError):
            raise ModelError("the request holds no model that this server knows") from None
        _check_shape(stations, document.get("classes", {}))
        for station in model["stations"]:
            _restore_turns(stations[station["name"]], station.get("turns"))
        return document

    def _by_name(self, listed: Any, kind: str) -> dict[str, Any]:
        tables = {each["name"]: self.unpacked(each["table"]) for each in listed}
        if len(tables) < len(listed) or not all(isinstance(name, str) for name in tables):
            raise ModelError(f"every {kind} needs a name of its own")
        return tables

    def _value(self, handle: Any) -> Any:
        if not isinstance(handle, str) or handle not in self._kept:
            raise ModelError(
                "the model uses a value that was kept in its file, and is gone from it"
            )
        return self._kept[handle]

    def texts(self, handles: list[Any]) -> list[str]:
        return [_toml(self._value(handle)) for handle in handles]

    def _packed(self, value: Any) -> Any:
        if isinstance(value, Mapping):
            return {key: self._packed(item) for key, item in value.items() if item is not None}
        if _is_editable(value):
            return value
        handle = hashlib.sha256(ascii(value).encode()).hexdigest()
        self._kept[handle] = value
        return {"kept": handle, "summary": _summary(value)}

    def unpacked(self, value: Any) -> Any:
        if not isinstance(value, dict):
            return value
        if isinstance(value.get("kept"), str) and isinstance(value.get("summary"), str):
            return self._value(value["kept"])
        return {key: self.unpacked(item) for key, item in value.items()}
