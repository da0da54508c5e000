"""NumPy and MATLAB files. A vector is a column; so is each column of a matrix."""

import math
import tokenize
from typing import IO, Any

import numpy as np

from qcore import _checks as check
from qcore.errors import ModelError
from qcore.io.traces.columns import MAX_COLUMNS, Values
from qcore.io.traces.formats.vectors import Vectors
from qcore.io.traces.source import BLOCK_BYTES, Source, check_count, joined_files

NPY_MAGIC = b"\x93NUMPY"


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
    if file.read(len(NPY_MAGIC)) == NPY_MAGIC:
        raise joined_files("array")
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


def vectors_in(arrays: dict[str, Values]) -> Vectors:
    return Vectors([(name, to_arrow(vector)) for name, vector in _named_vectors(arrays)])


def _named_vectors(arrays: dict[str, Values]) -> list[tuple[str, Values]]:
    vectors: list[tuple[str, Values]] = []
    for name, array in arrays.items():
        array = np.atleast_1d(array.squeeze())
        if array.dtype.names:
            vectors += [(field, array[field]) for field in array.dtype.names]
        elif array.ndim == 2 and min(array.shape) <= MAX_COLUMNS:
            wide = array.T if array.shape[0] >= array.shape[1] else array
            vectors += [(f"{name}[{i}]" if name else "", row) for i, row in enumerate(wide, 1)]
        else:
            vectors.append((name, array))
        check.count(len(vectors), "the number of columns", least=0, most=MAX_COLUMNS)
    return vectors


def to_arrow(vector: Values) -> Any:
    """From buffers, because ``pyarrow.array`` imports pandas."""
    import pyarrow as pa

    kind = vector.dtype.kind
    if vector.ndim != 1 or not vector.size or kind not in "iufmMUSb":
        return pa.nulls(min(vector.size, 1))
    if kind in "USb":
        try:
            return pa.array(vector if kind == "b" else vector.astype(str))
        except (UnicodeError, ValueError, SystemError):
            return pa.nulls(1)
    present = None
    if kind in "mM":
        unit = np.datetime_data(vector.dtype)[0]
        unit = unit if unit in ("s", "ms", "us") else "ns" if unit.endswith("s") else "s"
        try:
            vector = vector.astype(f"{kind}8[{unit}]")
        except (TypeError, ValueError, OverflowError):
            raise ModelError(f"the array's {vector.dtype} does not fit in 64 bits") from None
        stored, present = (pa.timestamp if kind == "M" else pa.duration)(unit), ~np.isnat(vector)
    elif kind in "iu" and int(vector.max()) < 2**63:
        stored, vector = pa.int64(), np.ascontiguousarray(vector, np.int64)
    else:
        with np.errstate(over="ignore", invalid="ignore"):
            stored, vector = pa.float64(), np.ascontiguousarray(vector, np.float64)
    valid = None if present is None else pa.py_buffer(np.packbits(present, bitorder="little"))
    data = pa.py_buffer(np.ascontiguousarray(vector).view(np.int64))
    return pa.Array.from_buffers(stored, len(vector), [valid, data])
