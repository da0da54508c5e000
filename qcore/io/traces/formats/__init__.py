"""The formats of traces. The content tells them apart, not the file's name."""

import re
from collections.abc import Sequence

from qcore.errors import ModelError
from qcore.io.traces.columns import SAMPLE_ROWS
from qcore.io.traces.formats import access_logs, arrays, json_records, logs
from qcore.io.traces.formats.delimited import Delimited
from qcore.io.traces.formats.layout import Layout
from qcore.io.traces.formats.lines import first_lines
from qcore.io.traces.formats.matlab import read_matlab
from qcore.io.traces.formats.stamp_search import StampSearch, find_stamps
from qcore.io.traces.formats.workbooks import read_sheet
from qcore.io.traces.selection import Table
from qcore.io.traces.source import MAX_LINE_BYTES, Source

_FOREIGN = {
    rb"\x89HDF": "HDF5; give the trace as CSV, Parquet or .npy",
    rb".{257}ustar": "a tar archive; unpack it, and give the files",
    rb"SQLite format": "a database; export the trace as CSV",
    rb"\xd4\xc3\xb2\xa1|\xa1\xb2\xc3\xd4|\x4d\x3c\xb2\xa1|\n\r\r\n.{4}(M<\+\x1a|\x1a\+<M)": (
        "a packet capture; export it with tshark -T fields -e frame.time_epoch"
    ),
    rb"version https://git-lfs": "a pointer to a file that Git LFS keeps; run git lfs pull",
    rb"LPKSHHRH": "a journal; export it with journalctl -o json",
    rb"\s*<(\?xml|!doctype|html)": "XML or HTML; give the trace as CSV or JSON",
}
# A table has as many fields in nearly all of its rows.
_REGULAR = 0.9
# So many lines above a header may hold a timestamp.
_TITLES = 5


class EmptyFileError(ModelError):
    """One of several files may be empty, as a log that was just rotated is."""


def table_of(source: Source, sheet: str | int | None) -> Table:
    magic = source.start(512)
    if source.workbook is not None or magic.startswith(b"\xd0\xcf\x11\xe0"):
        return read_sheet(source, sheet)
    if sheet is not None:
        raise ModelError("a sheet was given, but this is no workbook")
    if source.arrays is not None:
        return arrays.vectors_in(arrays.read_npz(source))
    if magic.startswith(arrays.NPY_MAGIC):
        return arrays.vectors_in({"": arrays.read_npy(source.file, source)})
    if magic[126:128] in (b"IM", b"MI") and b"\0" in magic[124:126]:
        return read_matlab(source)
    if re.match(rb"PAR1[\0-\x08\x10-\x1f]|ARROW1\0|\xff{4}", magic):
        from qcore.io.traces.formats import columnar

        return columnar.Parquet(source) if magic.startswith(b"PAR1") else columnar.Arrow(source)
    for pattern, advice in _FOREIGN.items():
        if re.match(pattern, magic, re.S | re.I):
            raise ModelError(f"this is {advice}")
    return _text_table(source)


def _text_table(source: Source) -> Table:
    lines = first_lines(source)
    if not any(map(str.strip, lines)):
        raise EmptyFileError("it is empty")
    start = "\n".join(lines[:4096])[:4096]
    if len(re.findall(r"[\0-\x08\x0e-\x19]", start)) > max(len(start) // 20, 8):
        raise ModelError("this is neither text nor a Parquet, Arrow, Excel, NumPy or MATLAB file")
    if json_records.is_json(lines):
        if json_records.has_json_lines(lines):
            return json_records.JsonLines(source, lines)
        return json_records.JsonDocument(source)
    if max(map(len, lines)) > MAX_LINE_BYTES:
        raise ModelError(f"a line is longer than the limit of {MAX_LINE_BYTES:,} bytes")
    for is_format, table in (
        (logs.is_ltsv, logs.Ltsv),
        (logs.is_logfmt, logs.Logfmt),
        (access_logs.is_access_log, access_logs.AccessLog),
        (access_logs.is_haproxy_log, access_logs.HaproxyLog),
    ):
        if is_format(lines):
            return table(source, lines)
    layout = Layout(lines)
    search = find_stamps(lines[:SAMPLE_ROWS])
    if search and not (_has_header(layout, search, lines) or _is_table(layout, search, lines)):
        return logs.Log(source, lines, search, layout)
    return Delimited(source, lines, layout)


def _has_header(layout: Layout, search: StampSearch, lines: Sequence[str]) -> bool:
    """Whether names stand over the fields. In a log, a banner or a stack trace can look so."""
    if not any(layout.names) or sum(bool(search(line)) for line in lines[: layout.start]) > _TITLES:
        return False
    if search(" ".join(layout.names)):
        return False
    timely = any(re.search(r"(?i)time|date|^ts$|start|arriv", name) for name in layout.names)
    return timely or (layout.regularity > _REGULAR and layout.delimiter is not None)


def _is_table(layout: Layout, search: StampSearch, lines: Sequence[str]) -> bool:
    """Whether lines with timestamps and no header are still fields between delimiters."""
    found = list(filter(None, map(search, lines[layout.start : layout.start + 200])))
    if not found or not layout.rows:
        return len(layout.rows) > sum(bool(search(line)) for line in lines[: layout.start])
    match, delimiter = found[len(found) // 2], layout.delimiter
    before, after = match.string[: match.start()], match.string[match.end() :]
    if delimiter is None:
        return not (before + after).strip("[]\"' \t") or search.share < 0.5
    if delimiter == " ":
        plain = " " not in match[0] and before[-1:] in ' "' and after[:1] in ' \t"'
        return plain and layout.regularity == 1 == search.share and "=" not in match.string
    whole = before.rstrip("[\"' ")[-1:] in delimiter and after.lstrip("]\"' ")[:1] in delimiter
    if delimiter in match[0] and not before.endswith('"'):
        return whole and "date" in layout.forms and search.share > _REGULAR
    if whole:
        return layout.regularity > _REGULAR or search.share > _REGULAR
    # The timestamp is in a text: a remark in a table, if the line does not start with it.
    valued = any(form != "text" for form in layout.forms)
    return (
        valued
        and layout.regularity > _REGULAR
        and search.start not in (0, 1)
        and (search.share < 0.5 or layout.forms[0] != "text")
    )
