"""Files that could pass for a trace which they are not: each is read rightly, refused or noted."""

import io
import subprocess
import sys
import warnings
from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.io
from numpy.testing import assert_allclose

import qcore as qc
from tests.io.test_trace_tables import as_arrow, as_parquet, as_xlsx

GAPS = np.random.default_rng(1).exponential(2, 300).round(3) + 0.001
TIMES = GAPS.cumsum().round(3)
EPOCH = 1_709_632_800 + TIMES
SIZES = np.arange(1300) * 7919 % 997 + 40


def text(name, values):
    return "\n".join([name, *map(str, values), ""]).encode()


def as_npy(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


def as_mat(**variables):
    scipy.io.savemat(buffer := io.BytesIO(), variables)
    return buffer.getvalue()


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "trace").write_bytes(content)
        return qc.read_trace(tmp_path / "trace", **options)

    return read


WRITERS = {
    "npy": as_npy,
    "parquet": lambda gaps: as_parquet({"gap": gaps}, compression="none", use_dictionary=False),
    "arrow": lambda gaps: as_arrow({"gap": gaps}),
    "stream": lambda gaps: as_arrow({"gap": gaps}, pa.ipc.new_stream),
}


@pytest.mark.parametrize("form", WRITERS)
def test_binary_files_joined_end_to_end_are_refused(read, form):
    parts = list(map(WRITERS[form], GAPS.reshape(3, -1)))
    assert_allclose(read(parts[0]).values, GAPS[:100])
    with pytest.raises(qc.ModelError, match="as if files were joined"):
        read(b"".join(parts))


@pytest.mark.parametrize("seconds", [60, 140, 250])
def test_timestamps_that_change_their_unit_are_refused(read, seconds):
    stamps = np.append(EPOCH[:seconds], 1000 * EPOCH[seconds:]).astype(np.int64)
    with pytest.raises(qc.ModelError, match="count seconds since 1970, and others milliseconds"):
        read(text("timestamp", stamps))


def test_a_pointer_of_git_lfs_is_refused(read):
    with pytest.raises(qc.ModelError, match="git lfs pull"):
        read(b"version https://git-lfs.github.com/spec/v1\noid sha256:4d7a\nsize 12345\n")


LISTS = {"load": GAPS[:30], "gaps": GAPS.reshape(30, 10).tolist()}
LATE = {"time": [None] * 1000 + EPOCH.tolist(), "bytes": SIZES}
FORMULAS = [["bytes", "time"], *([int(size), "=1+1"] for size in SIZES[:30])]
DOUBTS = {
    "lists in Parquet": (as_parquet(LISTS), "'gaps' went unused"),
    "lists in Arrow": (as_arrow(LISTS), "'gaps' went unused"),
    "a struct": (as_mat(data={"gaps": GAPS}, weights=GAPS[:9]), "'data' went unused"),
    "a cell": (as_mat(all_gaps=GAPS.astype(object), w=GAPS[:9]), "'all_gaps' went unused"),
    "times that start late": (as_parquet(LATE), "'time' has no values in the first rows"),
    "formulas never computed": (as_xlsx(data=FORMULAS), "'time' has no values in the first rows"),
    "date numbers": (as_mat(time=739_316 + TIMES / 86_400), "MATLAB's date numbers"),
    "a counter that wraps": (text("timestamp", (1000 * TIMES - 3e5) % 2**32), "two groups"),
    "two runs": (text("timestamp", np.append(TIMES, TIMES[:250] + 0.5)), "starts again"),
    "a placeholder": (text("duration", np.where(GAPS > 7, 2**32 - 1, GAPS)), "4294967295, in"),
    "a server's refusal": (b'{"status": 404, "message": "Not found"}', "a single value"),
}


@pytest.mark.parametrize("case", DOUBTS)
def test_a_doubt_is_noted(read, case):
    content, note = DOUBTS[case]
    assert note in " ".join(read(content).notes)


@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1), np.argsort(GAPS)])
def test_one_run_in_any_order_raises_no_doubt(read, order):
    notes = " ".join(read(text("timestamp", TIMES[order])).notes)
    assert not any(note in notes for _, note in DOUBTS.values())


@pytest.mark.parametrize("write", [as_parquet, as_arrow])
@pytest.mark.parametrize(("length", "seconds"), [("min", 60), ("D", 86_400), ("ms", 0.001)])
def test_periods_of_pandas_are_times(read, write, length, seconds):
    periods = pd.period_range("2024-01-01", periods=10, freq=length)[[0, 3, 4, 9]]
    trace = read(write(pd.DataFrame({"time": periods})))
    assert_allclose(trace.values, seconds * np.array([3, 1, 5]))


def test_periods_are_times_before_pandas_is_imported(tmp_path):
    periods = pd.period_range("2024-01-01", periods=10, freq="h")[[0, 3, 4]]
    (path := tmp_path / "trace").write_bytes(as_parquet(pd.DataFrame({"time": periods})))
    program = "import sys, qcore; print(*qcore.read_trace(sys.argv[1]).values)"
    assert subprocess.check_output([sys.executable, "-c", program, path]).split() == [
        b"10800.0",
        b"3600.0",
    ]


def test_the_index_of_a_filtered_frame_is_no_rival(read):
    frame = pd.DataFrame({"x": GAPS})[GAPS > 1]
    assert_allclose(read(as_parquet(pa.Table.from_pandas(frame))).values, frame["x"])


def test_large_files_of_one_size_joined_are_refused(read):
    part = WRITERS["parquet"](np.tile(GAPS, 1000))
    with pytest.raises(qc.ModelError, match="as if files were joined"):
        read(2 * part)


def test_a_footer_that_contradicts_itself_is_refused(read):
    """The column is declared required, but its entry counts nulls too."""
    content = WRITERS["parquet"](GAPS)
    assert content.count(b"\x25\x02\x18\x03gap") == 1
    with pytest.raises(qc.ModelError, match="damaged"):
        read(content.replace(b"\x25\x02\x18\x03gap", b"\x25\x00\x18\x03gap"))


@pytest.mark.parametrize(
    "content",
    [
        text("timestamp", [1e308, -1e308] * 15),
        text("timestamp", [*np.arange(40) * 5e-324, 1e9]),
        text("gap", [1e308] * 30),
        text("gap", [0] * 29 + [1e308]),
    ],
    ids=range(4),
)
def test_doubts_about_extreme_values_do_not_overflow(read, content):
    with warnings.catch_warnings(action="error"), suppress(qc.ModelError):
        assert np.isfinite(read(content).values).all()


@pytest.mark.parametrize("rows", [300, 30_000])
def test_rows_that_where_misses_only_by_their_query_are_noted(tmp_path, rows):
    lines = [f"{n},/chat{'?stream=1' * (n % 3 == 0)}" for n in range(rows)]
    (path := tmp_path / "log.csv").write_bytes(text("timestamp,path", lines))
    trace = qc.read_trace(path, where={"path": "/chat"})
    assert any("'/chat?stream=1'; to keep them, add '/chat?*'" in note for note in trace.notes)
    trace = qc.read_trace(path, where={"path": ["/chat", "/chat?*"]})
    assert len(trace) == rows - 1
    assert not any("query" in note for note in trace.notes)
