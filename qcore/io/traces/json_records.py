"""JSON Lines, and a JSON array of numbers or records."""

import json
import re
from collections.abc import Iterator, Sequence
from typing import Any

from qcore import _checks as check
from qcore.errors import ModelError
from qcore.io.files import decode
from qcore.io.traces import cells
from qcore.io.traces.columns import (
    BLANK,
    COMMENTED,
    MAX_COLUMNS,
    UNREADABLE,
    Column,
    Report,
    Values,
    text_column,
)
from qcore.io.traces.layout import is_comment
from qcore.io.traces.lines import SAMPLE_LINES, LineTable, arrow_type, parse_cells
from qcore.io.traces.source import Source

MAX_JSON_BYTES = 2**26
MAX_JSON_DEPTH = 8

Place = tuple[str | int, ...]
# Numbers stay text, so that no digit of a long timestamp is lost.
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str, strict=False)
_OPENING = re.compile(r'\s*(\{\s*("|$)|\[\s*([-\d.eE+]+\s*(,|\]|$)|["{\[]|$))')
_BETWEEN = re.compile(r"\s*")


def is_json(lines: Sequence[str]) -> bool:
    return bool(_OPENING.match(next(_filled(lines), "")))


def has_json_lines(lines: Sequence[str]) -> bool:
    records = [_record(line) for line in _filled(lines[:20])]
    whole = [record for record in records if isinstance(record, dict | list)]
    return len(whole) > 1 and 2 * len(whole) > len(records) and records[0] is not None


def _filled(lines: Sequence[str]) -> Iterator[str]:
    return (line for line in lines if line.strip() and not is_comment(line))


def _record(line: str) -> Any:
    try:
        return _DECODER.decode(line.strip("\ufeff\x1e\0, \t"))
    except (ValueError, RecursionError):
        return None


def _places(value: Any, place: Place = ()) -> Iterator[Place]:
    if isinstance(value, str):
        yield place
    elif isinstance(value, dict) and len(place) < MAX_JSON_DEPTH:
        for key, item in value.items():
            yield from _places(item, (*place, key))
    elif isinstance(value, list) and not place:
        yield from ((index,) for index in range(len(value)))


def _cell(record: Any, place: Place) -> str:
    try:
        for key in place:
            record = record[key] if not isinstance(record, str) else None
    except (LookupError, TypeError):
        return ""
    return record if isinstance(record, str) else "" if record is None else type(record).__name__


def _columns(records: Sequence[Any]) -> tuple[list[Column], list[Place]]:
    places = list(dict.fromkeys(place for record in records for place in _places(record)))
    check.count(len(places), "the number of fields", least=0, most=MAX_COLUMNS)
    columns = []
    for number, place in enumerate(places, 1):
        name = ".".join(key for key in place if isinstance(key, str))
        sample = [cells.clean(_cell(record, place)) for record in records]
        columns.append(text_column(number, name, sample, ",", set()))
    return columns, places


class JsonLines(LineTable):
    def __init__(self, source: Source, lines: Sequence[str]) -> None:
        super().__init__(source)
        self.columns, self.places = _columns([_record(line) for line in _filled(lines)])

    def cells(
        self, lines: list[str], first: int, column: Column, report: Report
    ) -> Iterator[tuple[int, str]]:
        for number, line in enumerate(lines, first):
            if (record := _record(line)) is not None:
                yield number, _cell(record, self.places[column.number - 1])
            elif not line.strip():
                report.skip(BLANK)
            elif is_comment(line):
                report.skip(COMMENTED)
            else:
                report.skip(UNREADABLE, f"line {number}: {check.show(line)}")

    def is_quick(self, column: Column) -> bool:
        place = self.places[column.number - 1]
        return (
            len(place) == 1
            and column.name.isascii()
            and isinstance(place[0], str)
            and (column.form == "number" or column.example[4:5] == "-")
        )

    def parse_quickly(self, block: bytes, column: Column) -> Any:
        import pyarrow as pa
        from pyarrow import json as arrow_json

        if not block.startswith(b"{"):
            return None  # some versions of pyarrow crash on a leading null
        schema = pa.schema([(column.name, arrow_type(column))])
        return arrow_json.read_json(
            pa.BufferReader(block),
            arrow_json.ReadOptions(use_threads=False, block_size=len(block) + 1),
            arrow_json.ParseOptions(explicit_schema=schema, unexpected_field_behavior="ignore"),
            memory_pool=pa.system_memory_pool(),
        )[0]


class JsonDocument:
    """An array of numbers or records, an object of such arrays, or indented records in a row."""

    def __init__(self, source: Source) -> None:
        data = bytearray()
        for piece in source.utf8():
            data += piece
            if len(data) > MAX_JSON_BYTES:
                raise ModelError(
                    f"a JSON document may have at most {MAX_JSON_BYTES >> 20} MiB; "
                    "write a longer trace as JSON Lines"
                )
        self.records = _as_records(_documents(decode(bytes(data))))
        self.columns, self.places = _columns(self.records[:SAMPLE_LINES])

    def read(self, column: Column, report: Report) -> Values:
        place = self.places[column.number - 1]
        found = ((i, _cell(record, place)) for i, record in enumerate(self.records, 1))
        values = parse_cells(column, found, report, "record")
        report.check_readable(len(values))
        return values


def _documents(text: str) -> list[Any]:
    text = re.sub(r"(?m)^[ \t]*(//|#|```).*", "", text).rstrip()
    documents, position = [], 0
    try:
        while position < len(text):
            start = _BETWEEN.match(text, position)
            document, position = _DECODER.raw_decode(text, start.end() if start else position)
            documents.append(document)
    except json.JSONDecodeError as error:
        raise ModelError(f"line {error.lineno}: invalid JSON: {error.msg}") from None
    except RecursionError:
        raise ModelError("the JSON is nested too deeply") from None
    return documents


def _as_records(documents: list[Any]) -> list[Any]:
    if len(documents) != 1:
        return documents
    (document,) = documents
    if not isinstance(document, dict):
        return document if isinstance(document, list) else documents
    arrays = {key: value for key, value in document.items() if isinstance(value, list)}
    check.count(len(arrays), "the number of fields", least=0, most=MAX_COLUMNS)
    if len(arrays) == 1 and isinstance(next(iter(*arrays.values()), None), dict | list):
        return next(iter(arrays.values()))
    length = max(map(len, arrays.values()), default=0)
    return [
        {key: array[i] for key, array in arrays.items() if i < len(array)} for i in range(length)
    ] or documents
