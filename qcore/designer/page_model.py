"""A model as the page holds it: ``{settings, stations: [{name, table}]}``.

Stations are a list, since JavaScript reorders keys that look like numbers. A value that the page
cannot edit, or that JSON would spoil, stays here; the page gets ``{kept, summary}`` in its place.
"""

import hashlib
import math
from collections.abc import Mapping
from typing import Any

from qcore import _checks as check
from qcore.errors import ModelError
from qcore.network.fields import fault

MAX_DRAWN_STATIONS = 2_000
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


def _check_shape(stations: Any) -> None:
    """What the page needs to draw a model. Other faults it can show, and the user mend."""
    if not isinstance(stations, Mapping):
        raise ModelError(f"stations must be a table by name, not {check.show(stations)}")
    if len(stations) > MAX_DRAWN_STATIONS:
        raise ModelError(
            f"the model has {len(stations):,} stations; "
            f"the designer draws at most {MAX_DRAWN_STATIONS:,}"
        )
    for name, table in stations.items():
        if not isinstance(table, Mapping):
            raise fault(name, None, f"expected a table of keys, not {check.show(table)}")
        for key in ("routes", "overflow"):
            if not isinstance(table.get(key), Mapping | None):
                raise fault(name, key, f"expected a table, not {check.show(table[key])}")


class PageModels:
    """Translates between a model file's tables and the page's form of them."""

    def __init__(self) -> None:
        self._kept: dict[str, Any] = {}

    def for_page(self, document: Mapping[str, Any]) -> dict[str, Any]:
        settings = dict(document)
        stations = settings.pop("stations", {})
        _check_shape(stations)
        return {
            "settings": self._packed(settings),
            "stations": [
                {"name": name, "table": self._packed(table)} for name, table in stations.items()
            ],
        }

    def document(self, model: Any) -> dict[str, Any]:
        try:
            stations = {
                station["name"]: self._unpacked(station["table"]) for station in model["stations"]
            }
            document = {**self._unpacked(model["settings"]), "stations": stations}
        except (TypeError, LookupError, RecursionError):
            raise ModelError("the request holds no model that this server knows") from None
        if len(stations) < len(model["stations"]) or not all(isinstance(n, str) for n in stations):
            raise ModelError("every station needs a name of its own")
        _check_shape(stations)
        return document

    def _packed(self, value: Any) -> Any:
        if isinstance(value, Mapping):
            return {key: self._packed(item) for key, item in value.items() if item is not None}
        if _is_editable(value):
            return value
        handle = hashlib.sha256(ascii(value).encode()).hexdigest()
        self._kept[handle] = value
        return {"kept": handle, "summary": _summary(value)}

    def _unpacked(self, value: Any) -> Any:
        if not isinstance(value, dict):
            return value
        if isinstance(value.get("kept"), str) and isinstance(value.get("summary"), str):
            return self._kept[value["kept"]]
        return {key: self._unpacked(item) for key, item in value.items()}
