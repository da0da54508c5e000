"""Reading a long trace, beside pandas or pyarrow on the same file."""

import numpy as np
import pyarrow
import pytest
from pyarrow import csv, parquet

import qcore as qc
from benchmarks.baseline import against_baseline, earlier_build
from benchmarks.timing import best_time, versus

TOPIC = "Reading traces"
LINES = 10**7


def gaps(rng):
    return {"gap": rng.exponential(size=LINES).round(6)}


def timestamps_and_sizes(rng):
    times = 1.7e9 + rng.exponential(size=LINES).cumsum()
    return {"timestamp": times.round(6), "bytes": rng.integers(40, 1500, LINES)}


@pytest.fixture
def one_arrow_thread():
    before = pyarrow.cpu_count()
    pyarrow.set_cpu_count(1)
    yield
    pyarrow.set_cpu_count(before)


@pytest.mark.parametrize("columns", [gaps, timestamps_and_sizes])
def test_ten_million_lines(benchmark, figure, columns, tmp_path, one_arrow_thread):
    pandas = pytest.importorskip("pandas")
    path = tmp_path / "trace.csv"
    csv.write_csv(pyarrow.table(columns(np.random.default_rng(1))), path)
    trace = benchmark.pedantic(qc.read_trace, (path,), rounds=3)
    assert trace.mean == pytest.approx(1, rel=0.01)
    ours = benchmark.stats.stats.min
    baseline = best_time(lambda: pandas.read_csv(path), least=3)
    path.unlink()
    name = f"1e7 lines of {columns.__name__.replace('_', ' ')}, faster than `pandas.read_csv`"
    figure(name, baseline / ours, at_least=1, detail=versus(ours, baseline) + ", one thread")


def dates_and_sizes(rng):
    ticks = 1_700_000_000 * 10**9 + (rng.exponential(size=LINES).cumsum() * 1e9).astype(np.int64)
    return {"time": ticks.view("M8[ns]"), "bytes": rng.integers(40, 1500, LINES)}


@pytest.mark.parametrize("columns", [gaps, timestamps_and_sizes, dates_and_sizes])
def test_text_against_an_earlier_build(figure, columns, tmp_path):
    earlier_build()
    path = tmp_path / "trace.csv"
    csv.write_csv(pyarrow.table(columns(np.random.default_rng(1))), path)
    set_up = "import pyarrow; pyarrow.set_cpu_count(1)"
    now, before = against_baseline(set_up, f"qc.read_trace({str(path)!r})", rounds=5)
    path.unlink()
    name = f"1e7 lines of {columns.__name__.replace('_', ' ')}, time over the baseline build's"
    figure(name, now / before, at_most=1, detail=versus(now, before) + ", one thread")


@pytest.mark.parametrize("columns", [gaps, timestamps_and_sizes, dates_and_sizes])
def test_parquet(benchmark, figure, columns, tmp_path, one_arrow_thread):
    """pyarrow is told the column, and stops at a NumPy array of its values."""
    path, table = tmp_path / "trace.parquet", pyarrow.table(columns(np.random.default_rng(1)))
    parquet.write_table(table, path)
    wanted = table.column_names[:1]
    del table
    trace = benchmark.pedantic(qc.read_trace, (path,), rounds=5)
    assert trace.mean == pytest.approx(1, rel=0.01)
    ours = benchmark.stats.stats.min
    baseline = best_time(lambda: parquet.read_table(path, columns=wanted)[0].to_numpy(), least=5)
    path.unlink()
    name = f"1e7 Parquet rows of {columns.__name__.replace('_', ' ')}, time over pyarrow's alone"
    figure(name, ours / baseline, at_most=1.5, detail=versus(ours, baseline) + ", one thread")
