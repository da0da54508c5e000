"""Parquet and Arrow files, of which only the wanted columns are unpacked."""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import pyarrow as pa

from qcore import _checks as check
from qcore.errors import ModelError
from qcore.io.traces.columns import MAX_COLUMNS, SAMPLE_ROWS
from qcore.io.traces.formats.arrays import to_arrow
from qcore.io.traces.formats.vectors import BATCH_ROWS, TypedTable, flattened
from qcore.io.traces.source import BLOCK_BYTES, Source, check_count, joined_files

MAX_COLUMNAR_BYTES = 2**31
"""What must be in memory at once: a column's row group, a batch, or a file that was packed."""
# NumPy's units for the periods of pandas, under their present names and their earlier ones.
_PERIODS = {"M": "M", "D": "D", "h": "h", "min": "m", "s": "s", "ms": "ms", "us": "us", "ns": "ns"}
_PERIODS |= {"H": "h", "T": "m", "S": "s", "L": "ms", "U": "us", "N": "ns"}


def _check_size(source: Source, size: int) -> None:
    if size > MAX_COLUMNAR_BYTES:
        raise ModelError(
            f"a part of it unpacks to more than the limit of {MAX_COLUMNAR_BYTES >> 30} GiB"
        )
    source.check_size(size)


def _native(source: Source) -> Any:
    if source.plain_path is not None:
        return source.stack.enter_context(pa.OSFile(source.plain_path))
    data = bytearray()
    while piece := source.file.read(BLOCK_BYTES):
        data += piece
        _check_size(source, len(data))
    return pa.BufferReader(data)


@contextmanager
def _refusing_damage(what: str) -> Iterator[None]:
    try:
        yield
    except (MemoryError, ModelError):
        raise
    except (pa.ArrowException, OSError, ValueError, LookupError) as error:
        reason = str(error).partition("\n")[0][:200]
        raise ModelError(f"the {what} file is damaged or cut short: {reason}") from None


def _check_one_file(file: Any, magic: bytes) -> None:
    """Of joined files only the last footer counts, and its offsets may fit the first file.

    Large ones fit only if they are alike, so they are searched at even shares of their size.
    """
    size = file.size()
    if size <= BLOCK_BYTES:
        pieces = [file.read_at(size, 0)]
    else:
        ends = (size // count for count in range(2, 1000) if size % count == 0)
        pieces = [file.read_at(2 * len(magic), end - len(magic)) for end in ends]
    if any(2 * magic in piece for piece in pieces):
        raise joined_files("file")


def _check_group(source: Source, group: Any) -> None:
    # Only as a last resort by column: pyarrow aborts the process if a column's entry is damaged.
    if group.total_byte_size > min(MAX_COLUMNAR_BYTES, source.limit):
        for chunk in map(group.column, range(group.num_columns)):
            _check_size(source, chunk.total_uncompressed_size)


def _without_periods(field: Any, array: Any) -> Any:
    """pandas stores a period as its number since 1970, and its length beside the column."""
    tags = field.metadata or {}
    if getattr(field.type, "extension_name", None) == "pandas.period":
        length, array = field.type.freq, array.storage
    elif tags.get(b"ARROW:extension:name") == b"pandas.period":
        length = json.loads(tags[b"ARROW:extension:metadata"])["freq"]
    else:
        return array
    unit = _PERIODS.get(str(length).lstrip("0123456789"))
    if unit is None:
        return pa.nulls(len(array))
    return to_arrow(array.fill_null(-(2**63)).to_numpy().view(f"M8[{unit}]"))


def _members(batch: Any, index: int) -> list[tuple[str, Any]]:
    field = batch.schema.field(index)
    return list(flattened(field.name, _without_periods(field, batch[index])))


def _leaves(batch: Any) -> list[tuple[str, Any]]:
    return [leaf for index in range(batch.num_columns) for leaf in _members(batch, index)]


def _decoded_size(array: Any) -> int:
    """A dictionary can repeat a long text in every row."""
    if not pa.types.is_dictionary(array.type) or not pa.types.is_string(array.type.value_type):
        return 0
    from pyarrow import compute

    return compute.sum(compute.binary_length(array.dictionary).take(array.indices)).as_py() or 0


class Parquet(TypedTable):
    def __init__(self, source: Source) -> None:
        from pyarrow import parquet

        self._source = source
        with _refusing_damage("Parquet"):
            file = _native(source)
            _check_one_file(file, b"PAR1")
            metadata = parquet.read_metadata(file)
            check.count(metadata.num_columns, "the number of columns", least=0, most=MAX_COLUMNS)
            check_count(metadata.num_rows)
            source.check_size(8 * metadata.num_rows)
            stored = [metadata.schema.column(i) for i in range(metadata.num_columns)]
            for group in map(metadata.row_group, range(metadata.num_row_groups)):
                _check_group(source, group)
            self._paths = [each.path for each in stored if not each.max_repetition_level]
            if len(set(self._paths)) < len(self._paths):
                raise ModelError("several of its columns have the same name; rename them")
            texts = [each.path for each in stored if each.physical_type == "BYTE_ARRAY"]
            self._file = parquet.ParquetFile(
                file, metadata=metadata, read_dictionary=texts, buffer_size=2**20, pre_buffer=False
            )
            heads = next(self._batches(self._paths, SAMPLE_ROWS), {}) if self._paths else {}
        self._paths = [path for path in self._paths if path in heads]
        rows = [max(metadata.num_rows, 0)] * len(self._paths)
        super().__init__([(path, heads[path]) for path in self._paths], rows)
        lists = (each.path for each in stored if each.max_repetition_level)
        self.unread = list(dict.fromkeys(path.partition(".")[0] for path in lists))

    def _batches(self, paths: Sequence[str], rows: int) -> Iterator[dict[str, Any]]:
        for batch in self._file.iter_batches(rows, columns=paths, use_threads=False):
            leaves = dict(_leaves(batch))
            _check_size(self._source, sum(map(_decoded_size, leaves.values())))
            yield leaves

    def batches(self, fields: Sequence[int]) -> Iterator[Sequence[Any]]:
        paths = [self._paths[i] for i in fields]
        with _refusing_damage("Parquet"):
            for leaves in self._batches(paths, BATCH_ROWS):
                yield [leaves[path] for path in paths]


class Arrow(TypedTable):
    """The file format, also called Feather, or the stream format."""

    def __init__(self, source: Source) -> None:
        self._source, self._is_file = source, source.start(6) == b"ARROW1"
        with _refusing_damage("Arrow"):
            self._file = _native(source)
            if self._is_file:
                _check_one_file(self._file, b"ARROW1")
            first: Any = next((batch for batch in self._batches(None) if len(batch)), None)
            self._owners, heads = [], []
            for index in range(first.num_columns if first else 0):
                leaves = _members(first[:SAMPLE_ROWS], index)
                self._owners += [(index, position) for position in range(len(leaves))]
                heads += leaves
        super().__init__(heads, [0] * len(heads))

    def _batches(self, columns: list[int] | None) -> Iterator[Any]:
        self._file.seek(0)
        options = pa.ipc.IpcReadOptions(use_threads=False, included_fields=columns)
        if self._is_file:
            reader = pa.ipc.open_file(self._file, options=options)
            batches = map(reader.get_batch, range(reader.num_record_batches))
        else:
            batches = pa.ipc.open_stream(self._file, options=options)
        total = 0
        for batch in batches:
            check_count(batch.num_rows)
            batch.validate(full=True)  # pyarrow trusts a file's offsets until it is told not to
            size = batch.nbytes + sum(_decoded_size(array) for _, array in _leaves(batch))
            _check_size(self._source, size)
            self._source.check_size(total := total + size)
            yield batch
        if not self._is_file and self._file.read(4) == b"\xff" * 4:
            raise joined_files("stream")

    def batches(self, fields: Sequence[int]) -> Iterator[Sequence[Any]]:
        owners = [self._owners[i] for i in fields]
        columns = sorted({index for index, _ in owners})
        with _refusing_damage("Arrow"):
            for batch in self._batches(columns):
                leaves = {i: _members(batch, n) for n, i in enumerate(columns)}
                yield [leaves[index][position][1] for index, position in owners]
