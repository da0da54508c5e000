"""Tables whose columns have types, read through pyarrow arrays."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from qcore import _checks as check
from qcore.errors import ModelError
from qcore.io.traces import arrow_values, cells
from qcore.io.traces.columns import MAX_COLUMNS, SAMPLE_ROWS, Field
from qcore.io.traces.selection import Chunk, Selection
from qcore.io.traces.source import check_count

# So many values stay in the processor's cache while they are checked and copied.
BATCH_ROWS = 2**18


def flattened(name: str, array: Any) -> Iterator[tuple[str, Any]]:
    """The array, or the members of a struct under dotted names."""
    import pyarrow as pa

    if not pa.types.is_struct(array.type):
        yield name, array
        return
    for member, child in zip(array.type, array.flatten(), strict=True):
        yield from flattened(f"{name}.{member.name}", child)


def _plain(array: Any) -> tuple[str, Any]:
    """What the array stores, and the array in the one type that stands for all of that kind."""
    import pyarrow as pa
    from pyarrow import types

    kind = array.type
    if types.is_dictionary(kind):
        return _plain(array.dictionary_decode())
    if types.is_timestamp(kind):
        return "date", array
    if types.is_date(kind):
        return "date", array.cast(pa.timestamp("s"), safe=False)
    if types.is_duration(kind):
        return "duration", array
    if types.is_time(kind):
        return "clock", array.cast(pa.time64("ns"))
    if types.is_integer(kind):
        return "integer", array if kind == pa.int64() else array.cast(pa.int64())
    if types.is_floating(kind):
        return "real", array if kind == pa.float64() else array.cast(pa.float64())
    return "text", array.cast(pa.string())


def _field(name: str, array: Any, length: int) -> Field:
    import pyarrow as pa

    try:
        stored_as, head = _plain(array[:SAMPLE_ROWS])
        sample = arrow_values.texts(head) if len(head) else []
        sample = list(map(cells.clean, sample)) if stored_as == "text" else sample
    except (pa.ArrowException, UnicodeError):  # lists, bytes, hashes beyond 63 bits
        stored_as, sample = "other", []
    return Field(name, sample, stored_as, length)


def _finite(array: Any, first: int) -> Any:
    """The array with nulls for its NaNs. ``first`` is the number of its first row."""
    import pyarrow as pa

    if array.type != pa.float64():
        return array
    values = arrow_values.numbers(array, np.float64)
    present = ~np.isnan(values)
    if array.null_count:
        present &= arrow_values.bits(array.buffers()[0], array)
    if (endless := np.isinf(values) & present).any():
        raise ModelError(f"row {first + endless.argmax()} holds infinity; values must be finite")
    buffers = [pa.py_buffer(np.packbits(present, bitorder="little")), pa.py_buffer(values)]
    return pa.Array.from_buffers(pa.float64(), len(array), buffers)


def _chunks(arrays: Sequence[Any], first: int, selection: Selection) -> list[Chunk]:
    chunks = selection.from_arrow([dict(zip(selection.fields, arrays, strict=True))], first)
    if chunks is None:
        arrays = [_finite(array, first) for array in arrays]
        chunks = selection.from_arrow([dict(zip(selection.fields, arrays, strict=True))], first)
    if chunks is None:
        rows = zip(*map(arrow_values.texts, arrays), strict=True)
        chunks = [selection.from_rows(enumerate(rows, first), "row")]
    return chunks


class TypedTable(ABC):
    delimiter: str | None = None
    one_style = False

    def __init__(self, heads: Sequence[tuple[str, Any]], lengths: Sequence[int]) -> None:
        """``heads`` are the names and the first values."""
        check.count(len(heads), "the number of columns", least=0, most=MAX_COLUMNS)
        check_count(max(lengths, default=0))
        self.fields = [_field(*head, length) for head, length in zip(heads, lengths, strict=True)]
        self.rows = max(lengths, default=0)
        self.unread: Sequence[str] = [name for name, array in heads if array.type.num_fields]

    @abstractmethod
    def batches(self, fields: Sequence[int]) -> Iterator[Sequence[Any]]:
        """These fields' arrays, for some rows at a time."""

    def read(self, selection: Selection) -> Iterator[Chunk]:
        import pyarrow as pa

        first = 1
        try:
            for arrays in self.batches(selection.fields):
                for start in range(0, len(arrays[0]), BATCH_ROWS):
                    plain = [_plain(array[start : start + BATCH_ROWS])[1] for array in arrays]
                    yield from _chunks(plain, first, selection)
                    first += len(plain[0])
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError, UnicodeError) as error:
            raise ModelError(f"the rows from {first:,} on cannot be read: {error}") from None


class Vectors(TypedTable):
    """Arrays in memory, which may differ in length."""

    def __init__(self, named: Sequence[tuple[str, Any]]) -> None:
        named = [pair for name, array in named for pair in flattened(name, array)]
        super().__init__(named, [len(array) for _, array in named])
        self._arrays = [array for _, array in named]

    def batches(self, fields: Sequence[int]) -> Iterator[Sequence[Any]]:
        if len({self.fields[i].length for i in fields}) > 1:
            lengths = (f"{self.fields[i].name!r} has {self.fields[i].length:,}" for i in fields)
            raise ModelError(f"the columns differ in length: {', '.join(lengths)}")
        yield [self._arrays[i] for i in fields]
