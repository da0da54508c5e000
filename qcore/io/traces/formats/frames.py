"""Data in memory: pandas series and frames, NumPy arrays, and whatever speaks Arrow."""

import sys
from typing import Any

import numpy as np

from qcore.errors import ModelError
from qcore.io.traces.formats.arrays import vectors_in
from qcore.io.traces.formats.vectors import Vectors


def _from_pandas(values: Any) -> Any:
    import pyarrow as pa

    if hasattr(values.dtype, "freq"):  # periods
        values = sys.modules["pandas"].PeriodIndex(values).to_timestamp()
    try:
        array = pa.array(values, from_pandas=True)
    except (pa.ArrowException, TypeError, ValueError, OverflowError):  # objects of several types
        array = pa.array([str(value) for value in values], pa.string())
    return _whole(array)


def _whole(array: Any) -> Any:
    return array.combine_chunks() if hasattr(array, "chunks") else array


def _name(label: Any) -> str:
    if isinstance(label, tuple):
        return ".".join(filter(None, map(str, label)))
    return "" if label is None else str(label)


def _pandas_table(data: Any, pandas: Any) -> Vectors:
    if isinstance(data, pandas.Index):
        data = data.to_frame(index=False)
    columns = [(data.name, data)] if isinstance(data, pandas.Series) else list(data.items())
    named = [(_name(label), _from_pandas(values)) for label, values in columns]
    for level in map(data.index.get_level_values, range(data.index.nlevels)):
        is_time = level.dtype.kind in "mM" or hasattr(level.dtype, "freq")
        if (is_time or level.name is not None) and _name(level.name or "index") not in dict(named):
            timed = level.dtype.kind == "m"  # times since the start, which are no durations
            array = _from_pandas(level.total_seconds() if timed else level)
            named.append((_name(level.name or ("time" if timed else "index")), array))
    table = Vectors(named)
    if isinstance(data, pandas.Series):
        table.fields[0].preferred = True
    return table


def table_in(data: Any) -> Vectors:
    import pyarrow as pa

    if isinstance(data, np.ma.MaskedArray):
        data = data.compressed()
    if isinstance(data, np.ndarray):
        return vectors_in({"": data})
    pandas = sys.modules.get("pandas")
    if pandas and isinstance(data, pandas.Series | pandas.DataFrame | pandas.Index):
        return _pandas_table(data, pandas)
    try:
        if isinstance(data, pa.Array | pa.ChunkedArray):
            return Vectors([("", _whole(data))])
        if not hasattr(data, "columns"):
            return Vectors([(getattr(data, "name", ""), _whole(pa.chunked_array(data)))])
        table = pa.table(data)
        return Vectors(list(zip(table.column_names, map(_whole, table.columns), strict=True)))
    except (pa.ArrowInvalid, TypeError) as error:
        raise ModelError(f"pyarrow cannot take it: {error}") from None
