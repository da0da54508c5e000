"""A column's values from pyarrow arrays, where pyarrow reads them just as its parser would."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from qcore._kernels.ticks import all_within
from qcore.errors import ModelError
from qcore.io.traces.cells import LARGEST_EXACT, Numbers
from qcore.io.traces.columns import Column, Values
from qcore.io.traces.quick_stamps import stamps_of_one_width
from qcore.io.traces.times import DAY, NANOSECONDS, Dates

TICKS_A_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
# The years 1900 to 2189, as for dates in text.
_FIRST_SECOND, _LAST_SECOND = -25_567 * DAY, 80_354 * DAY
_ISO = r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d{1,9})?)?(Z|[-+][\d:]{2,5})?)?"
_LONGEST_STAMP = 80
_INFINITY_BITS = 0x7FF << 52

Masked = tuple[Values, Values | None]
"""Values, and which of them are present, unless all are."""


def is_quick(column: Column) -> bool:
    if column.join:
        return False
    if isinstance(column.parse, Numbers):
        return not (column.parse.unit or (column.parse.decimal == "," and "." in column.example))
    return isinstance(column.parse, Dates)


def arrow_type(column: Column) -> Any:
    """The type as which pyarrow can parse the column's text; a string if there is none."""
    import pyarrow as pa

    if isinstance(column.parse, Numbers):
        places = column.parse.places
        return pa.decimal128(19, places) if places else pa.int64() if places == 0 else pa.float64()
    assert isinstance(column.parse, Dates)
    if re.fullmatch(_ISO, column.example):
        return pa.timestamp("ns", "UTC" if column.parse.zoned else None)
    return pa.string()


def bits(buffer: Any, array: Any) -> Values:
    unpacked = np.unpackbits(np.frombuffer(buffer, np.uint8), bitorder="little")
    return unpacked[array.offset : array.offset + len(array)].view(bool)


def numbers(array: Any, dtype: Any) -> Values:
    """Straight from the buffer, because to_numpy imports pandas. Nulls hold anything."""
    stride = array.type.bit_width // 8 // np.dtype(dtype).itemsize  # a decimal's low word is first
    stop = array.offset + len(array)
    return np.frombuffer(array.buffers()[1], dtype, stop * stride)[::stride][array.offset :]


def values_of(column: Column, arrays: Sequence[Any]) -> Masked | None:
    """None if the cells must be read one by one. May raise pyarrow's errors, to the same end."""
    import pyarrow as pa

    array = arrays[0]
    if column.join:
        return None
    if len(arrays) > 1:
        from pyarrow import compute

        # A typed scalar, because making one from a Python string imports pandas.
        space = pa.Array.from_buffers(
            pa.string(), 1, [None, pa.py_buffer(np.array([0, 1], np.int32)), pa.py_buffer(b" ")]
        )[0]
        array = compute.binary_join_element_wise(*(a.cast(pa.string()) for a in arrays), space)
    elif column.field.stored_as == "integer" and column.form == "date":
        array = array.cast(pa.string())
    if pa.types.is_string(array.type):
        if not is_quick(column) or getattr(column.parse, "decimal", ".") != ".":
            return None
        array = array.cast(arrow_type(column))
        if pa.types.is_string(array.type):
            return _from_strings(column, array)
    present = bits(array.buffers()[0], array) if array.null_count else None
    return _from_typed(column, array, present)


def _from_strings(column: Column, array: Any) -> Masked | None:
    assert isinstance(column.parse, Dates)
    _, offsets, data = array.buffers()
    ends = np.frombuffer(offsets, np.int32, array.offset + len(array) + 1)[array.offset :]
    widths = np.diff(ends)
    if array.null_count or not 0 < widths.min() <= widths.max() <= _LONGEST_STAMP:
        return None
    letters, values = np.frombuffer(data, np.uint8), np.empty(len(array), np.int64)
    for width in np.flatnonzero(np.bincount(widths)):
        rows = widths == width
        try:
            stamps = sliding_window_view(letters, int(width))[ends[:-1][rows]]
            found = stamps_of_one_width(stamps, column.parse)
        except ModelError:
            return None  # it comes again, with its line
        if found is None:
            return None
        values[rows] = found
    return values, None


def _from_typed(column: Column, array: Any, present: Values | None) -> Masked | None:
    import pyarrow as pa

    kind = array.type
    if pa.types.is_timestamp(kind):
        if column.form != "date":
            return None
        ticks, scale = numbers(array, np.int64), TICKS_A_SECOND[kind.unit]
        low, high = _FIRST_SECOND * scale, _LAST_SECOND * scale
        if not all_within(ticks, low, high - 1):  # 0001-01-01 and 9999-12-31 mean "never"
            present = (ticks >= low) & (ticks < high) & (True if present is None else present)
        return ticks if scale == NANOSECONDS else ticks * (NANOSECONDS // scale), present
    if pa.types.is_duration(kind) or pa.types.is_time64(kind):
        return numbers(array, np.int64) / TICKS_A_SECOND[kind.unit], present
    values = numbers(array, column.dtype)
    if pa.types.is_decimal(kind):
        # The digits that fit in a decimal of 19 may not fit in its low word.
        top = np.frombuffer(array.buffers()[1], np.int64)[1::2][array.offset :][: len(array)]
        shown = slice(None) if present is None else present
        if top[shown].any() or (values[shown] < 0).any():
            return None
    return values, present


def is_plain(values: Values, *, signed: bool) -> bool:
    """Whether the values are finite, not negative unless ``signed``, and can be subtracted."""
    real = values.dtype.kind == "f"
    # As bits, negative numbers, infinities and NaNs all lie above the plain ones: one pass.
    if values.view(np.uint64).max() < (_INFINITY_BITS if real else LARGEST_EXACT):
        return True
    low, high = values.min(), values.max()
    least, most = (-np.inf, np.inf) if real else (-(2**53), LARGEST_EXACT)
    return bool(least < low <= high < most and (signed or low >= 0))


def texts(array: Any) -> list[str]:
    """The cells as a text file would have them."""
    import pyarrow as pa

    kind = array.type
    if pa.types.is_timestamp(kind):  # by NumPy, which needs no table of zones
        stamps = np.datetime_as_string(numbers(array, f"M8[{kind.unit}]")).tolist()
        found = [re.sub(r"\.?0*$", "", t) if "." in t else t for t in stamps]
        found = [text + "Z" for text in found] if kind.tz else found
    elif pa.types.is_duration(kind):
        found = list(map(repr, (numbers(array, np.int64) / TICKS_A_SECOND[kind.unit]).tolist()))
    else:
        return [text or "" for text in array.cast(pa.string()).to_pylist()]
    if not array.null_count:
        return found
    present = bits(array.buffers()[0], array)
    return [text if there else "" for text, there in zip(found, present, strict=True)]
