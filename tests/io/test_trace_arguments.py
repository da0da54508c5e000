"""Several files, where, since, ties and counts: in ``read_trace`` and in a model file."""

import gzip
import pickle
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import qcore as qc
from tests.io.test_trace_faults import DATA, SECONDS
from tests.io.test_trace_formats import EPOCH, GAPS, TIMES, lines
from tests.io.test_trace_tables import FRAME, as_parquet


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, content):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    return name


def read(content, **options):
    return qc.read_trace(write("trace", content), **options)


def test_timestamps_of_several_files_are_merged():
    write("logs/a.log", lines((f"1,{time}" for time in TIMES[1::2]), "n,time"))
    write(
        "logs/a.log.1.gz", gzip.compress(lines((f"{t},2" for t in TIMES[::2]), "time,n").encode())
    )
    write("logs/a.log.2", "")
    for path in ("logs/a.log*", "l*/*", sorted(Path("logs").iterdir())):
        assert_array_equal(qc.read_trace(path).values, GAPS)


def test_gaps_of_several_files_follow_one_another():
    for number, gaps in enumerate(np.split(GAPS, 20)):
        write(f"run{number}.txt", lines(gaps))
    assert_array_equal(qc.read_trace("run*.txt").values, GAPS)


def test_folder_of_parquet_parts():
    write("table/day=1/part-0.parquet", as_parquet(FRAME[:99]))
    write("table/day=2/part-0.parquet", as_parquet(FRAME[99:]))
    write("table/_SUCCESS", "")
    assert_array_equal(qc.read_trace("table").values, GAPS)


def test_later_file_settles_the_order_of_day_and_month():
    rows = [f"{time:%m/%d/%Y %T}" for time in TIMES]
    paths = [write("a", lines(rows[:60])), write("b", lines(rows[60:]))]
    assert_array_equal(qc.read_trace(paths).values, SECONDS)


def test_rotated_syslog_over_the_new_year():
    write("syslog", "Jan  1 00:00:05 host up\nJan  1 00:00:09 host up\n")
    write("syslog.1", "Dec 31 23:59:50 host up\nDec 31 23:59:58 host up\n")
    assert qc.read_trace("syslog*").values.tolist() == [8, 7, 4]


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (lines((e // 1000 for e in EPOCH), "ts"), "different units"),
        (lines(TIMES, "ts"), "b: column 'ts' holds .* unlike"),
        (lines(EPOCH, "other"), "b: there is no column 'ts'"),
    ],
)
def test_files_must_be_alike(second, message):
    with pytest.raises(qc.ModelError, match=message):
        qc.read_trace([write("a", lines(EPOCH, "ts")), write("b", second)])


@pytest.mark.parametrize(
    ("path", "message"),
    [(["a", "./a"], "twice"), ("b*", "no file matches"), ([], "at least 1"), (["a", "-"], "input")],
)
def test_bad_list_of_files(path, message):
    write("a", lines(GAPS))
    with pytest.raises(qc.ModelError, match=message):
        qc.read_trace(path)


def test_name_with_brackets_is_no_pattern():
    assert len(qc.read_trace(write("run[1].txt", lines(GAPS)))) == len(GAPS)


@settings(max_examples=10)
@given(st.lists(st.sampled_from(["a", "b", " a", '"a"', ""]), min_size=5, max_size=9))
def test_where_keeps_the_same_rows_in_bulk_and_one_by_one(tmp_path_factory, tags):
    tags, path = np.resize(["a", *tags], 2 * len(GAPS)), tmp_path_factory.mktemp("where") / "t"
    rows = [f"{tag},{gap}" for tag, gap in zip(tags, np.tile(GAPS, 2), strict=True)]
    expected = np.tile(GAPS, 2)[np.char.find(tags, "a") >= 0]
    for extra in ([], ["# not clean"]):
        path.write_text(lines([*rows, *extra], "tag,gap"))
        assert_array_equal(qc.read_trace(path, where={"tag": "a"}).values, expected)


def test_since_skips_open_and_backward_rows():
    rows = [f"{e},{e + 1500}" for e in EPOCH[:30]] + [f"{EPOCH[31]},", f"{EPOCH[32]},0"]
    trace = read(lines([*rows, f"{EPOCH[34]},{EPOCH[33]}"], "start,end"), since="start")
    assert trace.values.tolist() == [1.5] * 30
    for reason in ("missing", "placeholder", "end before the start"):
        assert reason in str(trace.notes)


@pytest.mark.parametrize(
    "text",
    [
        "Date,Start,End\n2024-03-14,23:58:00,00:01:00\n2024-03-15,08:00:00,08:00:30\n",
        "Start,End\n23:58:00,00:01:00\n08:00:00,08:00:30\n",
        "Start Date,End Date,Start Time,End Time\n"
        "2024-03-14,2024-03-15,23:58:00,00:01:00\n2024-03-15,2024-03-15,08:00:00,08:00:30\n",
    ],
)
def test_since_past_midnight(text):
    start = "Start Time" if "Time" in text else "Start"
    assert read(text, since=start).values.tolist() == [180, 30]


SPANS = "start,end,tag\n1,3,a\n2,7,b\n5,6,a\n"
REFUSED = [
    (SPANS, {"column": "start", "since": "end"}, "column is the end, and since the start"),
    (SPANS, {"column": "end", "since": "end"}, "both mean"),
    (SPANS, {"since": "start", "kind": "timestamps"}, "gives durations"),
    (SPANS, {"column": "end", "where": {"tag": "c"}}, r"is 'c'.*holds \['a', 'b'\]"),
    (SPANS, {"where": {"tga": "a"}}, "no column 'tga'"),
    (SPANS, {"where": "tag=a"}, "must map columns"),
    (SPANS, {"where": {"tag": None}}, "must be a text"),
    (SPANS, {"ties": "batch"}, "did you mean 'batches'"),
    (SPANS, {"kind": "counts", "ties": "batches"}, "leave ties out"),
    ("a,b\n2024-03-14 09:00:00,2024-03-14 09:00:05Z\n", {"since": "a"}, "has a zone"),
    ("n\n3\n-1\n", {"kind": "counts"}, "line 3: -1 is negative"),
    ("time,Name,n\n" + "5,/a,2\n5,Aggregated,2\n" * 3, {"kind": "counts"}, "beside its parts"),
    ("n\n0\n0\n", {"kind": "counts"}, "0 events"),
    (lines(TIMES), {"kind": "counts"}, "no column holds counts"),
]


@pytest.mark.parametrize(("content", "options", "message"), REFUSED, ids=[c[2] for c in REFUSED])
def test_refusal_names_its_cause(content, options, message):
    with pytest.raises(qc.ModelError, match=message):
        read(content, **options)


def timed(seconds, amounts):
    return lines(
        (f"{1_700_000_000 + s},{n}" for s, n in zip(seconds, amounts, strict=True)), "ts,n"
    )


@pytest.mark.parametrize(
    ("seconds", "amounts", "kind", "events", "note"),
    [
        ([0, 10, 20, 50], [3, 1, 2, 1], "counts", [3, 1, 2, 0, 0, 1], "taken as empty"),
        ([0, 10, 20, 50], [30, 40, 20, 50], "counts", [30, 40, 20, 50], "left out"),
        ([0, 10, 20, 30], [0.25, 0, 1, 2], "rates", [2.5, 0, 10, 20], "shorter time scales"),
        ([0, 6, 16, 30], [9, 2, 2, 2], "rates", [20, 20, 20], "unevenly"),
    ],
)
def test_intervals(seconds, amounts, kind, events, note):
    trace = read(timed(seconds, amounts), kind=kind)
    assert_allclose(trace.counts.events, events)
    assert trace.rate == pytest.approx(sum(events) / len(events) / 10)
    assert note in str(trace.notes)


def test_replay_of_counts_has_those_counts():
    trace = read(timed([0, 60, 120], [500, 0, 1500]), kind="counts")
    assert len(trace) == 2000
    assert (trace.values.argmax(), trace.values.max()) == (500, pytest.approx(60, rel=0.02))


def station(arrivals):
    network = qc.Network()
    network.add_station("a", arrivals=arrivals, service={"rate": 1000})
    return network


@pytest.mark.parametrize("ending", ["toml", "json"])
@pytest.mark.parametrize(
    ("name", "options", "version"),
    [
        ("level1.txt.bz2", {"kind": "gaps", "ties": "spread"}, 1),
        ("k6_points.jsonl", {"where": {"metric": ["http_reqs"], "data.value": 1}}, 2),
        ("calls.xlsx", {"sheet": 1, "column": "end", "since": "start"}, 2),
        ("dash_bytes.log", {"ties": "batches"}, 2),
        ("locust_history.csv", {"kind": "rates"}, 2),
        ("sys*.log", {}, 2),
        (["start_end.csv", "calls.parquet"], {}, 2),
    ],
)
def test_arguments_are_keys_of_a_model(name, options, version, ending):
    for file in DATA.iterdir():
        write(f"data/{file.name}", file.read_bytes())
    path = f"data/{name}" if isinstance(name, str) else [f"data/{each}" for each in name]
    trace = qc.read_trace(path, **options)
    Path("models").mkdir()
    for arrivals in (trace.scaled(rate=5), {"type": "trace", "path": path, "rate": 5, **options}):
        qc.save(station(arrivals), f"models/m.{ending}")
        loaded = qc.load(f"models/m.{ending}")
        assert loaded.to_dict()["version"] == version
        assert "../data/" in Path(f"models/m.{ending}").read_text()
        assert_allclose(loaded.stations["a"].arrivals.values, trace.values / trace.mean / 5)


@pytest.mark.parametrize("options", [{"kind": "counts"}, {"kind": "gaps", "ties": "batches"}])
def test_trace_from_memory_is_saved_with_its_meaning(options):
    trace = qc.read_trace(np.array([4, 0, 0, 7, 5]), **options).scaled(mean=3)
    qc.save(trace, "p.toml")
    assert "version = 2" in Path("p.toml").read_text()
    for again in (qc.load_process("p.toml"), pickle.loads(pickle.dumps(trace))):
        assert_allclose(again.values, trace.values)
        assert qc.fit.automatic(again).model == options.get("ties", "counts")
