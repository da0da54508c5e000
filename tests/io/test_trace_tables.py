"""Parquet, Arrow, workbooks, zstd, nested JSON and data in memory."""

import gzip
import io
import json
import sys
from datetime import timedelta
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
import xlwt
from numpy.testing import assert_allclose, assert_array_equal
from pyarrow import parquet

import qcore as qc
from tests.io.test_trace_formats import EPOCH, GAPS, TABLE, TIMES, lines, zipped

STAMPS = pd.Series(TIMES, name="time")
FRAME = pd.DataFrame({"time": STAMPS, "bytes": np.arange(len(TIMES)) % 7, "verb": "GET"})


def as_parquet(table, **options):
    buffer = io.BytesIO()
    parquet.write_table(pa.table(table), buffer, **options)
    return buffer.getvalue()


def as_arrow(table, writer=pa.ipc.new_file, **options):
    buffer, table = io.BytesIO(), pa.table(table)
    with writer(buffer, table.schema, options=pa.ipc.IpcWriteOptions(**options)) as file:
        file.write_table(table, max_chunksize=150)
    return buffer.getvalue()


def as_xlsx(**sheets):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(buffer)
    return buffer.getvalue()


def as_xls(times):
    book, buffer, style = xlwt.Workbook(), io.BytesIO(), xlwt.easyxf(num_format_str="D.M.YY h:mm")
    sheet = book.add_sheet("Daten")
    for row, time in enumerate(times):
        sheet.write(row, 1, (time - TIMES[0]) / timedelta(days=1) + 45_000, style)
    book.save(buffer)
    return buffer.getvalue()


def packed(text, codec):
    return pa.compress(text.encode() if isinstance(text, str) else text, codec, asbytes=True)


def german(gap):
    return f"{gap:.4f}".replace(".", ",")


CALLS = [[None, "Datum", "Uhrzeit", "Art"], *([None, t.date(), t.time(), "Anruf"] for t in TIMES)]
FILES = {
    "Parquet from pandas": as_parquet(FRAME),
    "Parquet with an index": as_parquet(FRAME.set_index("time")),
    "Parquet of filtered rows": as_parquet(FRAME.set_axis(FRAME.index.to_numpy() ** 2)),
    "Parquet with a zone": as_parquet({"t": STAMPS.dt.tz_localize("Asia/Kolkata")}),
    "Parquet in milliseconds": as_parquet({"t": pa.array(TIMES, pa.timestamp("ms"))}),
    "Parquet from Spark": as_parquet(FRAME, use_deprecated_int96_timestamps=True),
    "Parquet in small groups": as_parquet(FRAME, row_group_size=7, compression="zstd"),
    "Parquet of texts": as_parquet({"time": [f"{time:%d.%m.%Y %T.%f}" for time in TIMES]}),
    "Parquet of epochs": as_parquet({"ts": pa.array([e * 10**6 + 1 for e in EPOCH], pa.uint64())}),
    "Parquet of decimals": as_parquet({"ts": [Decimal(e) / 1000 for e in EPOCH]}),
    "Parquet of durations": as_parquet({"x": STAMPS.diff()}),
    "Parquet with a date and a time": as_parquet({"d": STAMPS.dt.date, "time": STAMPS.dt.time}),
    "Parquet with structs": as_parquet({"r": [{"at": t, "tags": [1], "n": 2} for t in TIMES]}),
    "Parquet with holes": as_parquet({"gap": pa.array([None, *GAPS[:9], np.nan, *GAPS[9:]])}),
    "Parquet with never": as_parquet({"t": [*TIMES, TIMES[0].replace(9999)]}),
    "Parquet in gzip": gzip.compress(as_parquet(FRAME)),
    "Feather": as_arrow(FRAME, compression="lz4"),
    "Arrow stream": as_arrow(FRAME, pa.ipc.new_stream, compression="zstd"),
    "Arrow with categories": as_arrow(FRAME.astype({"time": "category", "verb": "category"})),
    "zstd": packed(TABLE, "zstd"),
    "zstd in two frames": packed(TABLE[:999], "zstd") + packed(TABLE[999:], "zstd"),
    "zip in zstd": packed(zipped({"t.csv": TABLE}), "zstd"),
    "lz4": packed(TABLE, "lz4"),
    "xlsx": as_xlsx(a=[["time"], *([time] for time in TIMES)]),
    "xlsx with titles": as_xlsx(a=[["Anrufe im März"], [], *CALLS, [None, "Summe", None, 401]]),
    "xlsx behind other sheets": as_xlsx(Info=[["Stand", 3]], Leer=[], Daten=CALLS),
    "xlsx of numbers": as_xlsx(a=[["gap", "Preis"], *([gap, "1,5"] for gap in GAPS.tolist())]),
    "xlsx of texts": as_xlsx(a=[["Dauer"], *([german(gap)] for gap in GAPS)]),
    "xlsx of durations": as_xlsx(a=[["Dauer"], *([timedelta(seconds=gap)] for gap in GAPS)]),
    "xlsx of unformatted dates": as_xlsx(
        a=[["Datum"], *([45_000 + (time - TIMES[0]) / timedelta(days=1)] for time in TIMES)]
    ),
    "xlsx in zip": zipped({"t.xlsx": as_xlsx(a=CALLS)}),
    "xls": as_xls(TIMES),
    "JSON from pandas": FRAME.to_json(date_format="iso"),
    "JSON from pandas, split": FRAME.to_json(orient="split", date_format="iso"),
    "JSON from pandas, table": FRAME.to_json(orient="table"),
    "JSON from pandas, by index": FRAME.to_json(orient="index", date_format="iso"),
    "JSON, arrays in arrays": json.dumps({"a": [{"b": {"ts": EPOCH[i::3]}} for i in range(3)]}),
    "JSON Lines of arrays": lines(
        json.dumps({"id": "x", "hits": [{"ts": e} for e in EPOCH[i : i + 9]]})
        for i in range(0, len(EPOCH), 9)
    ),
    "JSON, columns as arrays": json.dumps({"frame": {"values": [EPOCH, [1.5] * len(EPOCH)]}}),
}
IN_MEMORY = {
    "series of dates": STAMPS,
    "series with a zone": STAMPS.dt.tz_localize("UTC"),
    "series of durations": STAMPS.diff(),
    "series of texts": STAMPS.astype(str),
    "series of several types": pd.Series([*GAPS[:9], None, *map(str, GAPS[9:])], dtype=object),
    "series of gaps by time": pd.Series(GAPS, STAMPS[1:]),
    "series with NA": pd.Series([None, *GAPS], dtype="Float64"),
    "index": pd.DatetimeIndex(TIMES),
    "frame": FRAME,
    "frame with an index": FRAME.set_index("time"),
    "Arrow table": pa.concat_tables([pa.table(FRAME[:99]), pa.table(FRAME[99:])]),
    "Arrow array": pa.array(TIMES),
    "NumPy dates": np.array(TIMES, "M8[us]"),
}


@pytest.mark.parametrize("form", FILES)
def test_file_gives_the_same_gaps(read, form):
    assert_array_equal(read(FILES[form]).values, GAPS)


@pytest.mark.parametrize("form", IN_MEMORY)
def test_data_in_memory_give_the_same_gaps(form):
    assert_array_equal(qc.read_trace(IN_MEMORY[form]).values, GAPS)


def test_data_in_memory_are_left_alone():
    times = np.array(EPOCH[::-1])
    qc.read_trace(times)
    assert times.tolist() == EPOCH[::-1]


def test_series_of_times_serve_as_a_trace_and_as_samples():
    assert_allclose(qc.Trace(STAMPS.dt.tz_localize("UTC")).values, GAPS)
    assert qc.fit.hyperexponential(STAMPS.diff()[1:], 1).process.mean == pytest.approx(GAPS.mean())


def test_resampled_series_gives_counts(read):
    series = FRAME.set_index("time").resample("6h").size()
    saved = series.to_csv(), series.to_json(date_format="iso")
    for trace in (qc.read_trace(series, kind="counts"), *(read(x, kind="counts") for x in saved)):
        assert (trace.counts.interval, trace.counts.events.sum()) == (6 * 3600, len(TIMES))
        assert "skipped" not in str(trace.notes)


@pytest.mark.parametrize(
    "save",
    [
        as_parquet,
        as_arrow,
        lambda frame: as_xlsx(a=[list(frame), *frame.astype(object).to_numpy().tolist()]),
        lambda frame: frame.to_csv(),
        lambda frame: frame.to_json(orient="records", lines=True, date_format="iso"),
        lambda frame: frame.to_json(orient="records", date_format="iso"),
    ],
)
def test_where_and_since_in_every_format(read, save):
    frame = FRAME.assign(
        end=STAMPS + pd.to_timedelta(FRAME.index + 1, "s"), ok=FRAME.index % 2 == 0
    )
    wanted = frame["bytes"].isin([1, 2]) & frame["ok"]
    options = {"since": "time", "where": {"bytes": [1, 2.0], "verb": "G*", "ok": True}}
    assert_array_equal(read(save(frame), **options).values, frame.index[wanted] + 1)
    assert_array_equal(qc.read_trace(frame, **options).values, frame.index[wanted] + 1)


def test_sheet_by_name_or_number(read):
    book = as_xlsx(Mon=[[3], [1], [2]], Tue=[[6], [4], [5]])
    for sheet in ("Tue", "tue", 2, "2"):
        assert read(book, sheet=sheet).values.tolist() == [6, 4, 5]
    with pytest.raises(qc.ModelError, match="choose a sheet from 'Mon', 'Tue'"):
        read(book)
    with pytest.raises(qc.ModelError, match="no sheet 'Wed'; it has 'Mon'"):
        read(book, sheet="Wed")


def test_bad_cell_is_named_by_its_row(read):
    rows = [[], ["gap"], [1.5], ["#DIV/0!"], [0.5], [2.5]]
    assert "at row 4: '#DIV/0!'" in str(read(as_xlsx(a=rows)).notes)


def test_workbook_needs_its_extra(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(qc.QcoreError, match=r"\[excel\]"):
        read(FILES["xlsx"])


NESTED = json.dumps({"a": [{"ts": e} for e in EPOCH], "b": [{"tag": "x"}]})
REFUSED = [
    (FILES["Parquet from pandas"][:-9], {}, "Parquet file is damaged"),
    (FILES["Feather"][:999], {}, "Arrow file is damaged"),
    (FILES["zstd"][:-9], {}, "cut short"),
    (b"\xd0\xcf\x11\xe0" + bytes(999), {}, "workbook is damaged"),
    (as_parquet({"gap": [1.0, -2.0, 0.5]}), {}, "row 2: -2 is negative"),
    (as_parquet({"gap": [1.0, np.inf]}), {}, "row 2 holds infinity"),
    (as_parquet({"gap": pa.array([], pa.float64())}), {}, "no numbers"),
    (TABLE, {"sheet": 1}, "no workbook"),
    (NESTED, {"where": {"tag": "x"}}, "another array"),
    (b"\xd4\xc3\xb2\xa1" + bytes(99), {}, "tshark"),
]


@pytest.mark.parametrize(("content", "options", "message"), REFUSED, ids=[c[2] for c in REFUSED])
def test_refusal_names_its_cause(read, content, options, message):
    with pytest.raises(qc.ModelError, match=message):
        read(content, **options)


ONES = {"gap": np.ones(10**6)}
LONG_TEXT = {"gap": GAPS, "tag": pa.array(["x" * 10**5] * len(GAPS)).dictionary_encode()}


@pytest.mark.parametrize(
    ("limit", "content", "message"),
    [
        ("source.MAX_TRACE_VALUES", FILES["Parquet from pandas"], "more values"),
        ("source.MAX_TRACE_VALUES", FILES["Feather"], "more values"),
        ("source.MAX_TRACE_VALUES", FILES["JSON, arrays in arrays"], "more values"),
        ("source.MAX_FREELY_UNPACKED_BYTES", as_parquet(ONES), "500 times"),
        ("source.MAX_FREELY_UNPACKED_BYTES", as_parquet(LONG_TEXT), "500 times"),
        ("source.MAX_FREELY_UNPACKED_BYTES", packed("1\n" * 10**6, "zstd"), "500 times"),
        ("formats.columnar.MAX_COLUMNAR_BYTES", FILES["Parquet from pandas"], "unpacks to more"),
        ("formats.columnar.MAX_COLUMNAR_BYTES", FILES["Arrow stream"], "unpacks to more"),
        ("formats.workbooks.MAX_WORKBOOK_BYTES", FILES["xlsx"], "unpacks to more"),
        ("formats.workbooks.MAX_SHEET_ROWS", FILES["xlsx"], "number of rows"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 50 else "",
)
def test_limits(read, monkeypatch, limit, content, message):
    monkeypatch.setattr(f"qcore.io.traces.{limit}", 200)
    with pytest.raises(qc.ModelError, match=message):
        read(content)


def test_values_below_the_limit_of_nesting_are_not_sought(read):
    deep = json.dumps(EPOCH)
    assert len(read('{"a":' * 14 + deep + "}" * 14)) == len(GAPS)
    with pytest.raises(qc.ModelError, match="no numbers"):
        read('{"a":' * 17 + deep + "}" * 17)


@pytest.mark.parametrize("longest", [10**3, 2**33, 2**55])
def test_gaps_of_whole_ticks_are_rounded_once(longest):
    steps = np.random.default_rng(1).integers(longest, size=101)
    ticks = 10**18 + np.append(0, steps.cumsum())
    assert_array_equal(qc.read_trace(ticks.view("M8[ns]")).values, steps / 1e9)


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
@pytest.mark.parametrize("never", [-(2**63) + 1, 2**63 - 1])
def test_dates_at_the_ends_of_their_type_are_missing(unit, never):
    stamps = (np.datetime64("2024-03-05", "s") + np.array([0, 0, 3, 4, 9])).astype(f"M8[{unit}]")
    stamps.view(np.int64)[0] = never
    trace = qc.read_trace(stamps)
    assert trace.values.tolist() == [3, 1, 5]
    assert "skipped 1 row with a missing value (at row 1)" in trace.notes


def test_a_long_trace_has_its_mean_and_its_ties_counted():
    gaps = np.random.default_rng(1).poisson(3, 300_001) / 10
    trace = qc.read_trace(gaps, kind="gaps")
    assert trace.mean == qc.Trace(gaps).mean == pytest.approx(gaps.mean(), rel=1e-14)
    assert f"so {np.count_nonzero(gaps == 0):,} of the 300,001 values" in trace.notes[-1]
