"""From a routing matrix and a vector for each parameter to the columns of a network."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qcore import _checks as check
from qcore._checks import Array
from qcore.errors import ModelError
from qcore.network import columns as flags
from qcore.network.columns import ARRIVALS, SERVICE, Columns, StationTable, checked
from qcore.network.fields import MAX_STATIONS, fault
from qcore.network.labels import name_of, names_of
from qcore.network.links import SparseLinks
from qcore.network.station import build_station

# For each argument: its key in a station's table, its key within that, and what None stands for.
_ARGUMENTS: dict[str, tuple[str, str | None, float | None]] = {
    "arrival_rate": ("arrivals", "rate", 0.0),
    "arrival_scv": ("arrivals", "scv", 1.0),
    "service_rate": ("service", "rate", None),
    "service_scv": ("service", "scv", 1.0),
    "capacity": ("capacity", None, math.inf),
    "servers": ("servers", None, 1.0),
}


def stations_from_arrays(
    routing: Any, overflow: Any, names: Any, vectors: Mapping[str, Any]
) -> StationTable:
    """Checked stations. ``vectors`` has each of the ``_ARGUMENTS``."""
    routes = _square(routing, "routing")
    count = routes.shape[0]
    if names is None and _is_frame(routing):
        names = routing.index
    labels = list(map(str, range(count))) if names is None else names_of(names, "names")
    if len(labels) != count:
        raise ModelError(f"there are {len(labels):,} names, but routing has {count:,} stations")
    columns = Columns(labels)
    columns.routes = _links(routes, labels, "routes", "routing")
    if overflow is not None:
        columns.overflow = _links(_square(overflow, "overflow"), labels, "overflow", "overflow")
    return filled(columns, {key: _vector(value, key, labels) for key, value in vectors.items()})


def filled(columns: Columns, vectors: Mapping[str, Array]) -> StationTable:
    """The stations of columns that have their links. Only a scalar SCV of 1 goes unwritten."""
    keys = columns.keys
    for row, law in ((SERVICE, "service"), (ARRIVALS, "arrival")):
        rate, scv = vectors[f"{law}_rate"], vectors[f"{law}_scv"]
        columns.speed[row], columns.scv[row] = rate, scv
        written = flags.RATE | (flags.SCV if scv.ndim or scv != 1 else 0)
        keys |= ((rate != 0) | (row == SERVICE)) * (written << row * flags.LAW_BITS)
    columns.capacity[:], columns.servers[:] = vectors["capacity"], vectors["servers"]
    keys |= (columns.servers != 1) * flags.SERVERS
    keys |= (np.diff(columns.routes.starts) > 0) * flags.ROUTES
    keys |= (np.diff(columns.overflow.starts) > 0) * flags.OVERFLOW
    return checked(columns, columns.table)


def _is_frame(value: Any) -> bool:
    return hasattr(value, "iloc") and value.ndim == 2


def _array(value: Any) -> NDArray[Any]:
    """Real numbers as they are; anything else as objects, so that NumPy converts nothing."""
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        return np.where(value.mask, math.nan, value.data.astype(object))
    if hasattr(value, "__array__"):
        given = np.asarray(value)
        if given.dtype.kind in "iuf":
            return given
        return given.astype(str if given.dtype.kind in "mM" else given.dtype).astype(object)
    if isinstance(value, list | tuple) and value and isinstance(value[0], np.ndarray):
        kinds = {(type(row), getattr(row, "dtype", None)) for row in value}
        if len(kinds) == 1 and type(value[0]) is np.ndarray:
            return _array(np.stack(value))  # rows keep their precision
    return np.array(value, dtype=object)


def _are_numbers(given: NDArray[Any]) -> bool:
    if given.dtype.kind != "O":
        return True
    kinds = set(map(type, given.flat))
    return kinds <= {float, np.float64} or (
        kinds <= {int, float, np.float64} and not any(abs(x) > 1e300 for x in given.flat)
    )


def _square(value: Any, argument: str) -> Any:
    try:
        matrix = value if hasattr(value, "tocsr") or _is_frame(value) else _array(value)
    except ValueError:
        matrix = np.empty(())
    if len(shape := matrix.shape) != 2 or shape[0] != shape[1]:
        is_ragged = matrix.ndim == 1 and getattr(matrix, "dtype", None) == np.dtype(object)
        found = f"has shape {shape}" if shape and not is_ragged else f"is {check.show(value)}"
        raise ModelError(f"{argument} must be a square matrix, but {found}", key=argument)
    if not check.count(shape[0], "the number of stations", least=0, most=MAX_STATIONS):
        raise ModelError("the network has no stations")
    return matrix


def _order(labels: Any, names: list[str]) -> list[int] | None:
    """Where each station is among these labels, if they are the stations' names in any order."""
    places = {name_of(label): place for place, label in enumerate(labels.tolist())}
    if len(labels) == len(names) and all(name in places for name in names):
        return [places[name] for name in names]
    return None


def _is_default(labels: Any) -> bool:
    """Whether pandas made these labels up."""
    return getattr(labels, "step", None) == 1 and labels.name is None


def _aligned(value: Any, names: list[str], argument: str) -> Any:
    """A series or a data frame in the order of the stations. Rows 0, 1, 2… count as unlabelled."""
    for axis, labels in enumerate(value.axes):
        if (order := _order(labels, names)) is not None:
            if _is_default(labels) and order != list(range(len(names))):
                raise ModelError(
                    f"{argument}: its labels 0, 1, 2… could be places, or the stations' names in "
                    "another order; pass its to_numpy(), or select its rows by name with loc",
                    key=argument,
                )
            value = value.take(order, axis=axis)
        elif len(labels) == len(names) and labels.tolist() != list(range(len(names))):
            known = set(names)
            strange = [x for x in labels.tolist() if name_of(x) not in known]
            problem = (
                f"its label {check.show(strange[0])} is not a station's name"
                if strange
                else f"its label {check.show(labels[labels.duplicated()][0])} is repeated"
            )
            advice = "give the same labels as names, or pass its to_numpy()"
            raise ModelError(f"{argument}: {problem}; {advice}", key=argument)
    return value


def _rounding(given: NDArray[Any]) -> float:
    """How far from 1 shares may sum if they are narrower than Python's floats, or else 0."""
    kinds = set(map(type, given.flat)) if given.dtype.kind == "O" else {given.dtype.type}
    if np.float16 in kinds:
        return float(np.finfo(np.float16).eps)
    return 4 * float(np.finfo(np.float32).eps) * (np.float32 in kinds)


def _links(matrix: Any, names: list[str], key: str, argument: str) -> SparseLinks:
    count = len(names)
    if matrix.shape[0] != count:
        raise ModelError(
            f"{argument} has shape {matrix.shape}, but routing has {count:,} stations", key=argument
        )
    if hasattr(matrix, "tocsr"):
        rows = matrix.tocsr(copy=True)
        try:
            rows.check_format(full_check=True)
        except ValueError as error:
            raise ModelError(f"{argument} is not a valid sparse matrix: {error}") from None
        rows.sum_duplicates()
        rows.eliminate_zeros()
        senders = np.repeat(np.arange(count), np.diff(rows.indptr))
        targets, given = rows.indices, _array(rows.data)
    else:
        dense = _array(_aligned(matrix, names, argument)) if _is_frame(matrix) else matrix
        senders, targets = np.nonzero(dense if _are_numbers(dense) else np.ones(dense.shape, bool))
        given = dense[senders, targets]
    if not _are_numbers(given):
        for i, j, share in zip(senders, targets, given, strict=True):
            try:
                check.number(share, f"the probability of {names[j]!r}")
            except ModelError as error:
                raise fault(names[i], key, error) from None
    shares = given.astype(float)
    if rounding := _rounding(given):  # a row that sums to 1 in its precision lets nothing leave
        totals = np.bincount(senders, shares, count)
        shares /= np.where(abs(totals - 1) <= rounding, totals, 1)[senders]
    kept = shares != 0
    starts = np.searchsorted(senders[kept], np.arange(count + 1))
    return SparseLinks(starts, targets[kept].astype(np.intp), shares[kept])


def _vector(value: Any, argument: str, names: list[str]) -> Array:
    """One number, or one for each station. Their ranges are checked later."""
    if isinstance(value, Mapping | set | frozenset) or hasattr(value, "tocsr"):
        problem = f"must be a number or a list of them, not {check.show(value)}"
        raise ModelError(f"{argument} {problem}", key=argument)
    if hasattr(value, "iloc") and value.ndim == 1:
        value = _aligned(value, names, argument)
    try:
        given = _array(value)
    except ValueError:
        raise ModelError(f"{argument} must be a number or a flat list", key=argument) from None
    if given.ndim and given.shape != (len(names),):
        found = f"{len(given):,} values" if given.ndim == 1 else f"shape {given.shape}"
        raise ModelError(
            f"{argument} has {found}, but routing has {len(names):,} stations; "
            "give one number, or one for each station",
            key=argument,
        )
    if _are_numbers(given):
        return given.astype(float)
    entries = [_entry(x, argument, name) for x, name in zip(given.flat, names, strict=False)]
    return np.array(entries).reshape(given.shape)


def _entry(value: Any, argument: str, name: str) -> float:
    key, inner, default = _ARGUMENTS[argument]
    if value is None and default is not None:
        return default
    try:
        return check.number(value, argument)
    except ModelError:
        pass
    # What is left is refused in a file's words, unless it is a way to say "no limit".
    entry = value if inner is None or value is None else {"rate": 1} | {inner: value}
    build_station(name, {"service": {"rate": 1}} | {key: entry})
    return math.inf
