"""JSON Lines, and JSON documents."""

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import Any

from qcore import _checks as check
from qcore.errors import ModelError
from qcore.io.files import decode
from qcore.io.traces import cells
from qcore.io.traces.columns import MAX_COLUMNS, SAMPLE_ROWS, Field
from qcore.io.traces.formats.json_places import (
    EACH,
    Place,
    PlaceSearch,
    arrays_of,
    cells_at,
    first_cells,
    name_of,
    rows_of,
)
from qcore.io.traces.formats.layout import is_comment
from qcore.io.traces.formats.lines import LineTable, from_parsed
from qcore.io.traces.report import BLANK, COMMENTED, UNREADABLE, Report
from qcore.io.traces.selection import Chunk, Row, Selection
from qcore.io.traces.source import Source

MAX_JSON_BYTES = 2**26

# Numbers stay text, so that no digit of a long timestamp is lost.
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str, strict=False)
_OPENING = re.compile(r'\s*(\{\s*("|$)|\[\s*([-\d.eE+]+\s*(,|\][\s,]*$|$)|["{\[]|$))')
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


def _fields(records: Sequence[Any], *, whole: bool = False) -> tuple[list[Field], list[Place]]:
    """Values in arrays come last, unless the one record is the ``whole`` document."""
    search = PlaceSearch()
    for record in records:
        search.visit(record)
    flat = [place for place in search.places if EACH not in place]
    nested = [place for place in search.places if EACH in place]
    check.count(0 if whole else len(flat), "the number of fields", least=0, most=MAX_COLUMNS)
    places = (nested + flat if whole else flat + nested)[:MAX_COLUMNS]
    fields = []
    for place in places:
        found = islice(first_cells(list(records), (EACH, *place)), SAMPLE_ROWS)
        sample = list(map(cells.clean, found))
        length = sum(map(bool, sample)) if whole or EACH in place else 0
        fields.append(Field(name_of(place), sample, length=length, arrays=arrays_of(place)))
    return fields, places


def _rows(records: Iterable[tuple[int, Any]], places: Sequence[Place]) -> Iterator[Row]:
    depth = max(place.count(EACH) for place in places)
    for number, record in records:
        found = [cells_at(record, place) for place in places]
        if depth:
            yield from ((number, row) for row in rows_of(found, depth))
        else:
            yield number, found


class JsonLines(LineTable):
    delimiter: str | None = ","

    def __init__(self, source: Source, lines: Sequence[str]) -> None:
        super().__init__(source)
        records = map(_record, _filled(lines[:SAMPLE_ROWS]))
        self.fields, self.places = _fields([record for record in records if record is not None])

    def rows_in(
        self, lines: Sequence[str], first: int, fields: Sequence[int], report: Report
    ) -> Iterator[Row]:
        return _rows(self._records(lines, first, report), [self.places[i] for i in fields])

    @staticmethod
    def _records(lines: Sequence[str], first: int, report: Report) -> Iterator[tuple[int, Any]]:
        for number, line in enumerate(lines, first):
            if (record := _record(line)) is not None:
                yield number, record
            elif not line.strip():
                report.skip(BLANK)
            elif is_comment(line):
                report.skip(COMMENTED)
            else:
                report.skip(UNREADABLE, f"line {number}: {check.show(line)}")

    def is_quick(self, selection: Selection) -> bool:
        places = [self.places[index] for index in selection.fields]
        keyed = all(isinstance(key, str) and key.isascii() for place in places for key in place)
        apart = not any(a == b[: len(a)] for a in places for b in places if a is not b)
        return keyed and apart and all(places)

    def read_quickly(self, block: bytes, lines: int, selection: Selection) -> list[Chunk] | None:
        import pyarrow as pa
        from pyarrow import json as arrow_json

        if not block.startswith(b"{"):
            return None  # some versions of pyarrow crash on a leading null
        # Its JSON reader would take times with a zone and without one alike, so they come as text.
        types = {
            self.places[index]: pa.string() if pa.types.is_timestamp(kind) else kind
            for index, kind in selection.arrow_types().items()
        }
        try:
            table = arrow_json.read_json(
                pa.BufferReader(block),
                arrow_json.ReadOptions(use_threads=False, block_size=len(block) + 1),
                arrow_json.ParseOptions(
                    explicit_schema=pa.schema(_members(types)), unexpected_field_behavior="ignore"
                ),
                memory_pool=pa.system_memory_pool(),
            )
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            return None
        parsed = []
        for first, *rest in types:
            parsed.append(table[first])
            for key in rest:
                parsed[-1] = parsed[-1].flatten()[parsed[-1].type.get_field_index(key)]
        return from_parsed(parsed, block, lines, selection)


def _members(types: dict[Place, Any]) -> list[tuple[str, Any]]:
    """The fields of a pyarrow struct that has these types at these places."""
    import pyarrow as pa

    members = []
    for key in dict.fromkeys(place[0] for place in types):
        inner = {place[1:]: kind for place, kind in types.items() if place[0] == key}
        members.append((key, inner[()] if () in inner else pa.struct(_members(inner))))
    return members


class JsonDocument:
    """An array of numbers or records, an object with such arrays in it, or records in a row."""

    delimiter: str | None = ","
    one_style = False
    rows = 0
    unread: Sequence[str] = ()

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
        whole = len(self.records) == 1
        self.fields, self.places = _fields(self.records[:SAMPLE_ROWS], whole=whole)

    def read(self, selection: Selection) -> Iterator[Chunk]:
        rows = _rows(enumerate(self.records), [self.places[i] for i in selection.fields])
        yield selection.from_rows(enumerate((row for _, row in rows), 1), "record")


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
    arrays = [value for value in document.values() if isinstance(value, list) and value]
    if len(arrays) == 1 and isinstance(arrays[0][0], dict | list):
        return arrays[0]
    return documents
