"""NumPy and MATLAB files. A vector is a column; so is each column of a matrix."""

import math
import tokenize
from typing import IO

import numpy as np

from qcore import _checks as check
from qcore.errors import ModelError
from qcore.io.traces.columns import MAX_COLUMNS, MISSING, Column, Report, Values
from qcore.io.traces.lines import SAMPLE_LINES
from qcore.io.traces.source import BLOCK_BYTES, Source, check_count

NPY_MAGIC = b"\x93NUMPY"
_NOT_A_TIME = np.iinfo(np.int64).min


def read_npy(file: IO[bytes], source: Source) -> Values:
    """One array, whose size is checked before any memory is taken. Pickles are never loaded."""
    npy = np.lib.format
    try:
        first = npy.read_magic(file) == (1, 0)
        header = npy.read_array_header_1_0 if first else npy.read_array_header_2_0
        shape, fortran, dtype = header(file)
    except (ValueError, SyntaxError, TypeError, RecursionError, tokenize.TokenError) as error:
        raise ModelError(f"this is not a valid .npy file: {error}") from None
    if dtype.hasobject or not dtype.itemsize or dtype.shape or min(shape, default=0) < 0:
        raise ModelError(f"the array holds {dtype} of shape {shape}; save it as numbers")
    check_count(math.prod(max(length, 1) for length in shape))
    size = math.prod(shape) * dtype.itemsize
    source.check_size(size)
    data = bytearray()
    while len(data) < size and (piece := file.read(min(size - len(data), BLOCK_BYTES))):
        data += piece
    if len(data) < size:
        raise ModelError("the .npy file is cut short")
    return np.frombuffer(data, dtype).reshape(shape, order="F" if fortran else "C")


def read_npz(source: Source) -> dict[str, Values]:
    assert source.arrays is not None
    members = [item for item in source.arrays.infolist() if item.filename.endswith(".npy")]
    source.check_size(sum(member.file_size for member in members))
    check_count(sum(member.file_size for member in members) // 8)
    arrays = {}
    for member in members:
        with source.arrays.open(member) as file:
            arrays[member.filename.removesuffix(".npy")] = read_npy(file, source)
    return arrays


class Arrays:
    def __init__(self, arrays: dict[str, Values]) -> None:
        self.columns: list[Column] = []
        self._vectors: list[Values] = []
        for name, array in arrays.items():
            array = np.atleast_1d(array.squeeze())
            if array.dtype.names:
                for field in array.dtype.names:
                    self._add(field, array[field])
            elif array.ndim == 2 and min(array.shape) <= MAX_COLUMNS:
                tall = array if array.shape[0] >= array.shape[1] else array.T
                for i in range(tall.shape[1]):
                    self._add(f"{name}[{i + 1}]" if name else "", tall[:, i])
            else:
                self._add(name, array)

    def _add(self, name: str, vector: Values) -> None:
        number = check.count(len(self.columns) + 1, "the number of columns", most=MAX_COLUMNS)
        column = Column(number, name, "text", np.empty(0), length=vector.size)
        if vector.ndim == 1 and vector.size and vector.dtype.kind in "iufmM":
            column.form = "date" if vector.dtype.kind == "M" else "number"
            column.places = 9 * (column.form == "date")
            column.head = _present(vector[:SAMPLE_LINES])
            column.example = str(vector[0]) if column.form == "number" else ""
        self.columns.append(column)
        self._vectors.append(vector)

    def read(self, column: Column, report: Report) -> Values:
        vector = self._vectors[column.number - 1]
        values = _present(vector)
        report.skip(MISSING, count=len(vector) - len(values))
        if vector.dtype.kind == "f":
            check.reject_entries(np.isinf(vector), vector, "the array", "be finite")
        if len(values) and values.min() < 0:
            index = int(np.argmax(values < 0))
            report.negative = f"value {index + 1}: {values[index]:g}"
        return values


def _present(vector: Values) -> Values:
    """The values but NaN and NaT, in float64, or in int64 where that keeps more digits."""
    if vector.dtype.kind in "mM":
        try:
            ticks = vector.astype(f"{vector.dtype.kind}8[ns]").view(np.int64)
        except (TypeError, ValueError, OverflowError):
            raise ModelError(f"the array's {vector.dtype} does not fit in nanoseconds") from None
        ticks = ticks[ticks != _NOT_A_TIME]
        return ticks if vector.dtype.kind == "M" else ticks / 1e9
    if vector.dtype.kind in "iu" and 0 <= int(vector.min()) <= int(vector.max()) < 2**63:
        return vector.astype(np.int64)
    with np.errstate(over="ignore", invalid="ignore"):
        values = vector.astype(np.float64, copy=False)
    missing = np.isnan(values)
    return values[~missing] if missing.any() else values
