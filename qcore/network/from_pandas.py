"""From a data frame of stations and one of routes to the tables of a model."""

import math
import re
from typing import Any

from qcore import _checks as check
from qcore.errors import ModelError
from qcore.network.attributes import (
    LAW_ATTRIBUTES,
    LINK_ATTRIBUTES,
    STATION_ATTRIBUTES,
    Tables,
    add_link,
    station_table,
)
from qcore.network.fields import MAX_STATIONS, fault
from qcore.network.labels import name_of, names_of

_NAMES = ("name", "station")
_ENDS = ("source", "target")
_NUMBERS = {*LAW_ATTRIBUTES, *LINK_ATTRIBUTES, "capacity", "servers", "multiplier"}
_SERVICES = ("service_rate", "service_mean", "service", "classes")


def tables_from_frames(stations: Any, routes: Any) -> Tables:
    """The stations' tables, not yet checked."""
    frame = _filled_rows(stations, "stations")
    check.count(len(frame), "the number of stations", least=0, most=MAX_STATIONS)
    cells = _cells(frame, "stations", (*_NAMES, *STATION_ATTRIBUTES))
    given = [key for key in _NAMES if key in cells]
    if len(given) > 1:
        raise ModelError("stations has both a column 'name' and a column 'station'; drop one")
    labels = cells.pop(given[0]) if given else list(map(_text, frame.index))
    names = names_of(labels, f"the {f'column {given[0]!r}' if given else 'index'} of stations")
    services = [key for key in _SERVICES if key in cells]
    if not services:
        raise ModelError("stations needs a column 'service_rate', 'service_mean' or 'service'")
    tables = {}
    for name, values in zip(names, zip(*cells.values(), strict=True), strict=True):
        row = dict(zip(cells, values, strict=True))
        if all(row[key] is None for key in services):
            raise fault(name, "service", f"it is missing; its {services[0]} is empty (NaN)")
        tables[name] = station_table(name, row)
    _refuse_totals(names, cells.get("service_rate") or cells.get("service_mean") or [])
    if routes is not None:
        _add_routes(tables, _filled_rows(routes, "routes", keep_labelled=False))
    return tables


def _refuse_totals(names: list[str], speeds: list[Any]) -> None:
    """A spreadsheet's row of sums would pass for a station, and double the traffic."""
    if len(speeds) < 2 or not re.search(r"(?i)\b(totals?|sum|all)\b", names[-1]):
        return
    are_numbers = all(isinstance(x, int | float) and 0 < x < 1e300 for x in speeds)
    if are_numbers and math.isclose(math.fsum(speeds[:-1]), speeds[-1], rel_tol=1e-3):
        problem = "its row holds the sums of those above; drop it, or rename a real station"
        raise fault(names[-1], None, problem)


def _add_routes(tables: Tables, frame: Any) -> None:
    if not len(frame):
        return
    lacking = set(_ENDS).difference(map(_heading, frame.columns))
    if levels := [level for level in frame.index.names if _heading(level) in lacking]:
        frame = frame.reset_index(levels, allow_duplicates=True)
    cells = _cells(frame, "routes", (*_ENDS, *LINK_ATTRIBUTES))
    for end in _ENDS:
        if end not in cells:
            raise ModelError(f"routes needs a column {end!r}", key="routes")
        if gaps := [k for k, label in enumerate(cells[end]) if label is None]:
            row = check.show(frame.index[gaps[0]])
            raise ModelError(f"routes, row {row}: its {end} is empty (NaN)", key="routes")
    sources, targets = (map(name_of, cells.pop(end)) for end in _ENDS)
    if "probability" in cells:
        cells.pop("weight", None)
    # A row without any share is refused as a NaN, and not taken for a certain route.
    blank = {next(iter(cells)): math.nan} if cells else {}
    for source, target, *values in zip(sources, targets, *cells.values(), strict=True):
        shares = {key: x for key, x in zip(cells, values, strict=True) if x is not None}
        add_link(tables, source, target, shares or blank)


def _filled_rows(frame: Any, argument: str, *, keep_labelled: bool = True) -> Any:
    """Without the empty rows that a spreadsheet leaves. A row that is a station's is kept."""
    if not isinstance(frame, check.extra("pandas", "pandas").DataFrame):
        raise ModelError(f"{argument} must be a pandas DataFrame, not {check.show(frame)}")
    filled = frame.notna().any(axis=1).to_numpy(bool)
    if keep_labelled and not any(_heading(label) in _NAMES for label in frame.columns):
        filled = filled | frame.index.to_flat_index().notna()
    return frame if filled.all() else frame[filled]


def _heading(label: Any) -> str:
    return re.sub(r"[\s-]+", "_", str(label).strip().lower())


def _cells(frame: Any, argument: str, known: tuple[str, ...]) -> dict[str, list[Any]]:
    """Each column as Python's values, with None where it is empty."""
    cells: dict[str, list[Any]] = {}
    for label, column in frame.items():
        key, is_empty = _heading(label), column.isna().tolist()
        if key not in known:
            if key.startswith("unnamed:") and all(is_empty):
                continue
            problem = f"unknown column {check.show(label)}; {_hint(key, label, known)}"
            raise ModelError(f"{argument}: {problem}", key=str(label))
        if key in cells:
            raise ModelError(f"{argument}: the column {key!r} is repeated", key=key)
        values = _values(column)
        if column.dtype.kind not in "iuf":
            values = list(map(_number if key in _NUMBERS else _text, values))
        cells[key] = [None if empty else x for x, empty in zip(values, is_empty, strict=True)]
    return cells


def _values(column: Any) -> list[Any]:
    if hasattr(column.dtype, "fill_value"):
        column = column.sparse.to_dense()
    if column.dtype.kind == "f" and column.dtype.itemsize < 8:
        # The decimals that were meant, so that 0.1 and 0.9 still sum to 1.
        narrow = column.to_numpy(f"f{column.dtype.itemsize}", na_value=math.nan)
        return narrow.astype(str).astype(float).tolist()
    return column.tolist()


def _text(value: Any) -> Any:
    return value.strip() or None if isinstance(value, str) else value


def _number(value: Any) -> Any:
    """One word in a column, such as "infinite" or a slip, makes text of all its numbers."""
    if not isinstance(value, str):
        return value
    try:
        return float(value)
    except ValueError:
        return _text(value)


def _hint(key: str, label: Any, known: tuple[str, ...]) -> str:
    if key.startswith("unnamed:"):
        return "it has no heading; read the file with index_col= or skiprows=, or drop the column"
    for separator in ";\t,|":
        if any(_heading(part) in known for part in str(label).split(separator)[1:]):
            return f"read the file with sep={separator!r}"
    return check.suggestion(key, known)
