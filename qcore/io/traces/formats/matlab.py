"""The numeric variables of a MATLAB file, through SciPy."""

import io
import struct
import zlib
from collections.abc import Iterator
from itertools import islice

import numpy as np

from qcore.errors import ModelError
from qcore.io.traces.formats.arrays import vectors_in
from qcore.io.traces.formats.vectors import Vectors
from qcore.io.traces.source import BLOCK_BYTES, MAX_TRACE_VALUES, Source

MAX_MATLAB_BYTES = 8 * MAX_TRACE_VALUES + 2**20
_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_NUMERIC_CLASSES = range(6, 16)
_CONTAINER_CLASSES = (1, 2, 5)  # cells, structs and sparse matrices
_COMPLEX = 0x800
_NUMERIC_TYPES = (1, 2, 3, 4, 5, 6, 7, 9, 12, 13)


def read_matlab(source: Source) -> Vectors:
    """SciPy trusts a file's tags and can crash on bad ones, so it sees only checked arrays."""
    from scipy.io import loadmat

    header = source.file.read(_HEADER_BYTES)
    if header.startswith(b"MATLAB 7.3"):
        raise ModelError("this is a version 7.3 MATLAB file; save it with the option '-v7'")
    order = "<" if header.endswith(b"IM") else ">"
    arrays, unread = {}, []
    try:
        for element in _elements(source, order):
            if _is_numeric(element, order):
                with np.errstate(all="ignore"):
                    found = loadmat(io.BytesIO(header + element))
                arrays.update({k: v for k, v in found.items() if not k.startswith("__")})
            elif name := _container_name(element, order):
                unread.append(name)
    except ModelError:
        raise
    except (ValueError, TypeError, OSError, NotImplementedError, struct.error, zlib.error) as error:
        raise ModelError(f"the MATLAB file is damaged: {error}") from None
    if not arrays:
        raise ModelError("it has no numeric variable; those in a struct or a cell are not read")
    table = vectors_in(arrays)
    table.unread = unread
    return table


def _elements(source: Source, order: str) -> Iterator[bytes]:
    """Each variable, unpacked, with its tag."""
    total = 0
    while tag := source.file.read(8):
        kind, size = struct.unpack(order + "II", tag)
        _check_size(source, total + size)
        body = b"".join(
            source.file.read(min(BLOCK_BYTES, size - done)) for done in range(0, size, BLOCK_BYTES)
        )
        if kind == _COMPRESSED:
            unpacker = zlib.decompressobj()
            tag = unpacker.decompress(body, 8)
            size = struct.unpack(order + "II", tag)[1]
            _check_size(source, total + size)
            body = unpacker.decompress(unpacker.unconsumed_tail, size + 1)
        if len(body) != size:
            raise ValueError("a variable is cut short")
        total += size
        yield tag + body


def _check_size(source: Source, size: int) -> None:
    if size > MAX_MATLAB_BYTES:
        raise ModelError(f"its variables exceed the limit of {MAX_MATLAB_BYTES >> 20} MiB")
    source.check_size(size)


def _is_numeric(element: bytes, order: str) -> bool:
    kind, _, _, _, flags = struct.unpack_from(order + "5I", element)
    if kind != _MATRIX or flags & 0xFF not in _NUMERIC_CLASSES or flags & _COMPLEX:
        return False
    *_, (kind, _) = islice(_parts(element, order), 3)  # its dimensions, name and values
    if kind not in _NUMERIC_TYPES:
        raise ValueError(f"a variable has the unknown type {kind}")
    return True


def _container_name(element: bytes, order: str) -> str | None:
    kind, _, _, _, flags = struct.unpack_from(order + "5I", element)
    if kind != _MATRIX or flags & 0xFF not in _CONTAINER_CLASSES:
        return None
    _, (_, name) = islice(_parts(element, order), 2)
    return bytes(name[:100]).decode("latin-1")


def _parts(element: bytes, order: str) -> Iterator[tuple[int, memoryview]]:
    """The type and the bytes of each part of a variable after its flags."""
    position, view = 24, memoryview(element)
    while True:
        kind, size = struct.unpack_from(order + "II", element, position)
        position += 8
        if kind >> 16:  # up to four bytes share a word with their tag
            yield kind & 0xFFFF, view[position - 4 : position][: kind >> 16]
            continue
        if position + size > len(element):
            raise ValueError("a variable is cut short")
        yield kind, view[position : position + size]
        position += size + -size % 8
