"""Reading a long trace, beside pandas on the same file."""

import numpy as np
import pyarrow
import pytest
from pyarrow import csv

import qcore as qc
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
