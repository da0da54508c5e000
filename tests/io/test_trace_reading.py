"""Choosing the column and the kind, the notes, and the refusals."""

import gzip

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal

import qcore as qc
from tests.io.test_trace_formats import GAPS, lines, saved, zipped

TWO = "Wait Time,weight\n3,50\n1,70\n2,60\n"


@pytest.mark.parametrize("column", ["Wait Time", "wait time", "wait_time", 1, "1", np.int64(1)])
def test_column_by_name_or_number(read, column):
    assert read(TWO, column=column).values.tolist() == [3, 1, 2]


def test_kind_picks_between_columns(read):
    text = "time,gap\n1,1\n3,2\n7,4\n8,1\n"
    assert read(text, kind="gaps").values.tolist() == [1, 2, 4, 1]
    assert read(text, kind="timestamps").values.tolist() == [2, 4, 1]
    with pytest.raises(qc.ModelError, match="1 'time'.*2 'gap'"):
        read(text)


def test_kind_overrides_appearances(read):
    assert read("1\n2\n3\n", kind="gaps").values.tolist() == [1, 2, 3]
    assert read("9\n2\n3\n", kind="timestamps").values.tolist() == [1, 6]
    assert_array_equal(read(lines(np.sort(GAPS), "size")).values, np.sort(GAPS))


def test_order_tells_timestamps_from_gaps(read):
    assert read("time\n1\n2\n5\n4\n7\n9\n").values.tolist() == [1, 2, 1, 2, 2]
    assert read("timestamp\n9\n1\n5\n2\n").values.tolist() == [1, 3, 4]
    sizes = [64 if i % 50 == 1 else 1500 for i in range(4000)] + [9000]
    assert read(lines(sizes)).values.tolist() == sizes


def test_constant_and_single_values_are_gaps(read):
    assert read("2\n2\n2\n").scv == 0
    assert read("2.5").values.tolist() == [2.5]


def test_long_file_keeps_its_order_and_names_its_dirty_lines(read):
    values = np.random.default_rng(1).exponential(size=60_000).round(5)
    rows = [f"x,{value}" for value in values]
    rows[30_000], rows[50_000], rows[55_000] = "x,", "x,oops", "x,NA"
    trace = read(lines(rows, "tag,gap"))
    assert_array_equal(trace.values, np.delete(values, [30_000, 50_000, 55_000]))
    assert "skipped 2 rows with a missing value (the first at line 30002)" in trace.notes
    assert "skipped 1 row with an unreadable value (at line 50002: 'oops')" in trace.notes
    rows[40_000] = "x,-0.5"
    with pytest.raises(qc.ModelError, match="line 40002: -0.5 is negative"):
        read(lines(rows, "tag,gap"))


@pytest.mark.parametrize("dirt", ["inf", "#DIV/0!", "about 3"])
def test_dirty_first_row_is_not_the_header(read, dirt):
    trace = read(lines((f"{i},{gap}" for i, gap in enumerate(GAPS, 1)), "id,gap", f"0,{dirt}"))
    assert_array_equal(trace.values, GAPS)
    assert "line 2" in trace.notes[0]


def test_late_date_settles_the_order_of_day_and_month(read):
    early = ["03/04/2024 00:00:00"] * 1100 + ["03/05/2024 00:00:00"]
    assert read(lines([*early, "03/13/2024 00:00:00"])).values[-2:].tolist() == [86400, 8 * 86400]


def test_coarse_clock_keeps_its_zeros_and_is_reported(read):
    times = np.floor(np.random.default_rng(2).exponential(size=2000).cumsum())
    trace = read(lines(times.astype(int)))
    assert_array_equal(trace.values, np.diff(times))
    assert trace.resolution == 1
    assert "resolution is 1" in trace.notes[-1]
    assert f"{np.mean(np.diff(times) == 0):.0%}" in trace.notes[-1]


def test_size_after_a_timestamp_is_not_its_fraction(read):
    assert read("2024-01-01 10:00:00,512\n2024-01-01 10:00:02,128\n").values.tolist() == [2]


def test_nanoseconds_survive(read):
    stamps = ["2024-01-01T00:00:00.000000001Z", "2024-01-01T00:00:00.000000004Z"]
    assert read(lines(stamps)).values.tolist() == [3e-9]


HUGE = {"descr": "<f8", "fortran_order": False, "shape": (10**11,)}
REFUSED = [
    ("", {}, "empty"),
    ("gap\n", {}, "no numbers"),
    ("0\n0\n0\n", {}, "every value"),
    (TWO, {}, "1 'Wait Time'.*2 'weight'"),
    (TWO, {"column": "wieght"}, "no column 'wieght'.*'weight'"),
    (TWO, {"column": 0}, "numbered from 1"),
    (TWO, {"column": 3}, "no column 3"),
    (TWO, {"kind": "timestamp"}, "did you mean 'timestamps'"),
    ("a,a\n1,2\n5,1\n", {"column": "a"}, "give a number"),
    ("a,b\nx,2\ny,1\n", {"column": "a"}, "holds text"),
    (lines(range(50)), {}, "row counter"),
    (lines((f"{i},x" for i in range(50)), "id,name"), {"kind": "gaps"}, "row counter"),
    ("0.5\n1.5\n4\n", {}, "give its kind"),
    (lines(np.sort(GAPS)[::-1]), {}, "give its kind"),
    ("2024-01-01T00:00:00\n", {}, "single timestamp"),
    ("2024-01-01\n2024-01-02\n", {"kind": "gaps"}, "dates"),
    ("01/02/2024\n01/03/2024\n", {}, "day or the month"),
    ("13/02/2024\n02/13/2024\n", {}, "line 2"),
    ("2024-01-01T00:00:00Z\n2024-01-01T00:00:05\n", {}, "line 2.*zone"),
    ("gap\n1,234\n5,678\n2,345\n", {}, "decimals or thousands"),
    ("a;gap\nx;1,5\nx;0,25\nx;2.5\n", {}, "line 4.*decimal mark"),
    ("5 ms\n3 ms\n1 s\n", {}, "line 3.*unit"),
    (lines(["1.5", "x", "0.5"] * 20), {}, "20 of 60 values are unreadable"),
    (zipped({"a.csv": "1", "b.csv": "2"}), {}, "a.csv.*b.csv"),
    (zipped({"[Content_Types].xml": ""}), {}, "save the data as CSV"),
    (gzip.compress(lines(GAPS).encode())[:-20], {}, "cut short"),
    (gzip.compress(gzip.compress(gzip.compress(b"1\n"))), {}, "nested"),
    (bytes(range(256)) * 9, {}, "neither text"),
    ("1" * 2_000_000, {}, "line is longer"),
    ("1," * 2000, {}, "2,001 columns"),
    ("[1," * 100_000, {}, "nested too deeply"),
    (saved(np.save, np.array([{}], object)), {}, "save it as numbers"),
    (saved(np.save, [1.0, np.inf]), {}, "finite"),
    (saved(np.save, GAPS)[:-8], {}, "cut short"),
    (saved(np.lib.format.write_array_header_1_0, HUGE), {}, "limit of 100,000,000"),
    (saved(scipy.io.savemat, {"a": GAPS, "b": GAPS}), {}, "1 'a'.*2 'b'"),
    (b"MATLAB 7.3".ljust(124) + b"\0\x02IM", {}, "-v7"),
]


@pytest.mark.parametrize(("content", "options", "message"), REFUSED, ids=[c[2] for c in REFUSED])
def test_refusal_names_its_cause(read, content, options, message):
    with pytest.raises(qc.ModelError, match=message):
        read(content, **options)


@pytest.mark.parametrize("path", [None, 3, "", "a\0b", "no such file", "."])
def test_bad_path(path):
    with pytest.raises(qc.ModelError, match="path of a file|cannot read"):
        qc.read_trace(path)


@pytest.mark.parametrize(
    ("limit", "pack", "message"),
    [
        ("MAX_TRACE_VALUES", bytes, "more values"),
        ("MAX_TRACE_BYTES", bytes, "larger than"),
        ("MAX_FREELY_UNPACKED_BYTES", gzip.compress, "500 times"),
        ("MAX_FREELY_UNPACKED_BYTES", lambda data: zipped({"t": data}), "500 times"),
    ],
)
def test_limits(read, monkeypatch, limit, pack, message):
    monkeypatch.setattr(f"qcore.io.traces.source.{limit}", 1000)
    with pytest.raises(qc.ModelError, match=message):
        read(pack(b"1\n" * 500_000))
