"""The places of the values in nested JSON, and the rows that they make."""

import re
from collections.abc import Callable, Iterator, Sequence
from itertools import chain, repeat
from typing import Any

from qcore.io.traces.columns import MAX_COLUMNS, SAMPLE_ROWS

MAX_JSON_DEPTH = 16

EACH = ...
"""A step into every item of an array."""
Place = tuple[Any, ...]
"""Steps from a record to a value: keys, positions, EACH, and functions that reshape."""

# The places are sought in so many values at most, and then in the first item of each array.
_SOUGHT_VALUES = 200_000
_LONGEST_TUPLE = 20
_IS_TIME = re.compile(r"1\d{9}(\d{3})*$|\d{4}-\d\d-\d\d").match


def _by_key(tags: Any) -> Any:
    """Jaeger's tags and OpenTelemetry's attributes: [{"key": k, "value": v}] as {k: v}."""
    found = {}
    for tag in tags:
        value = tag["value"]
        typed = isinstance(value, dict) and len(value) == 1
        found[tag["key"]] = next(iter(value.values())) if typed else value
    return found


def _as_array(numbered: Any) -> Any:
    """pandas writes a column as {"0": a, "1": b}."""
    return list(numbered.values())


def _as_series(timed: Any) -> Any:
    """And one with an index of times as {"1710454200000": a, ...}."""
    return [{"time": time, "value": value} for time, value in timed.items()]


def _with_names(table: Any) -> Any:
    """pandas and InfluxDB write "columns" beside rows that are arrays."""
    key = "data" if "data" in table else "values"
    rows = [dict(zip(table["columns"], row, strict=False)) for row in table[key]]
    return {**table, "columns": None, key: rows}


def _reshaping(value: Any) -> Callable[[Any], Any] | None:
    if isinstance(value, list):
        tags = all(isinstance(tag, dict) and tag.keys() >= {"key", "value"} for tag in value)
        keys = {tag["key"] for tag in value if isinstance(tag["key"], str)} if tags else ()
        return _by_key if 0 < len(keys) == len(value) <= 200 else None
    if len(value) > 2 and all(key.isdigit() and len(key) < 9 for key in value):
        return _as_array if len(value) > _LONGEST_TUPLE or "0" in value else None
    if len(value) > 2 and all(map(_IS_TIME, value)):
        return _as_series
    names, rows = value.get("columns"), value.get("data", value.get("values"))
    if isinstance(names, list) and isinstance(rows, list) and rows:
        named = all(isinstance(name, str) for name in names)
        return _with_names if named and all(isinstance(row, list) for row in rows) else None
    return None


class PlaceSearch:
    """Finds the places in the first values of records, and what it saw there."""

    def __init__(self) -> None:
        self.places: dict[Place, None] = {}
        self._budget = _SOUGHT_VALUES

    def visit(self, value: Any, place: Place = ()) -> None:
        self._budget -= 1
        if isinstance(value, str | bool):
            self.places[place] = None
        elif not isinstance(value, dict | list) or len(place) >= MAX_JSON_DEPTH:
            return
        elif reshape := _reshaping(value):
            self.visit(reshape(value), (*place, reshape))
        elif isinstance(value, dict):
            for key, item in value.items():
                self.visit(item, (*place, key))
        elif self._is_tuple(value, place):
            for position, item in enumerate(value[: MAX_COLUMNS + 1]):
                self.visit(item, (*place, position))
        else:
            for item in value[:SAMPLE_ROWS]:
                self.visit(item, (*place, EACH))
                if self._budget < 0:
                    break

    @staticmethod
    def _is_tuple(items: list[Any], place: Place) -> bool:
        """A row such as [time, value], or a few long columns side by side."""
        if not place or place[-1] is EACH:
            return not place or not any(isinstance(item, dict) for item in items)
        return len(items) <= _LONGEST_TUPLE and all(
            isinstance(item, list) and len(item) > _LONGEST_TUPLE for item in items
        )


def name_of(place: Place) -> str:
    name = ""
    for step in place:
        if isinstance(step, str):
            name += f".{step}" if name else step
        elif isinstance(step, int) and name:
            name += f"[{step + 1}]"
    return name


def arrays_of(place: Place) -> tuple[Place, ...]:
    """The arrays on the way. Arrays of values side by side in one object count as one."""
    arrays = [place[:i] for i, step in enumerate(place) if step is EACH]
    if place[-1:] == (EACH,):
        keys = [i for i, step in enumerate(arrays[-1]) if isinstance(step, str | int)]
        arrays[-1] = (*arrays[-1][: keys[-1] if keys else None], EACH)
    return tuple(arrays)


def _value_at(value: Any, steps: Place) -> Any:
    try:
        for step in steps:
            if isinstance(value, str):
                return None
            value = step(value) if callable(step) else value[step]
    except (LookupError, TypeError, AttributeError):
        return None
    return value


def cells_at(value: Any, place: Place) -> Any:
    """The text at the place, in a list for each array on the way."""
    if EACH in place:
        items, rest = _items(value, place)
        return [cells_at(item, rest) for item in items]
    value = _value_at(value, place)
    if isinstance(value, str):
        return value
    return "" if value is None else str(value) if isinstance(value, bool) else type(value).__name__


def _items(value: Any, place: Place) -> tuple[list[Any], Place]:
    """The first array on the way, and the steps that remain."""
    depth = place.index(EACH)
    items = _value_at(value, place[:depth])
    return items if isinstance(items, list) else [], place[depth + 1 :]


def first_cells(value: Any, place: Place) -> Iterator[str]:
    """The same texts one by one, from the start of each array."""
    if EACH not in place:
        yield cells_at(value, place)
        return
    items, rest = _items(value, place)
    for item in items[:SAMPLE_ROWS]:
        yield from first_cells(item, rest)


def rows_of(cells: Sequence[Any], depth: int) -> Iterator[Sequence[str]]:
    """One row for each innermost item. A value from further out is repeated in all its rows."""
    if not depth:
        yield cells
        return
    length = max((len(each) for each in cells if isinstance(each, list)), default=0)
    columns = [
        chain(each, repeat("")) if isinstance(each, list) else repeat(each) for each in cells
    ]
    for _, inner in zip(range(length), zip(*columns, strict=False), strict=False):
        yield from rows_of(inner, depth - 1)
