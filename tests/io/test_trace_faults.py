"""Files that are easy to misread, with their right values, and others of each kind."""

import bz2
import json
import re
from datetime import UTC, timedelta
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import qcore as qc
from tests.io.test_trace_formats import EPOCH, GAPS, MILLISECONDS, TIMES, ZONED, lines, zipped

DATA = Path(__file__).parent.parent / "data" / "traces"
SECONDS = np.diff(np.array(MILLISECONDS) // 1000)
DURATIONS = {"column": "end", "since": "start"}


@pytest.mark.parametrize(
    ("name", "options", "size", "mean"),
    [
        ("compact_date_time.csv", {}, 59, 5042.644),
        ("time_then_date.csv", {}, 59, 3349.492),
        ("date_midnight_plus_time.csv", {}, 59, 3113.271),
        ("comma_millis.log", {}, 59, 0.05583051),
        ("syslog.log", {}, 39, 52667.92),
        ("short_dates_header.csv", {}, 11, 86820),
        ("k6_points.jsonl", {"where": {"metric": "http_reqs"}}, 29, 1.950882),
        *((name, DURATIONS, 20, 180) for name in ("start_end.csv", "calls.xlsx", "calls.parquet")),
        *((name, {}, 19, 420) for name in ("start_end.csv", "calls.xlsx", "calls.parquet")),
        ("jaeger_spans.json", {}, 10, 0.01),
        ("jaeger_spans.json", {"column": "startTime"}, 10, 0.01),
        ("level1.txt.bz2", {}, 200, 1.04944),
        ("filetime.csv", {}, 299, 9.558528),
        ("fields_change.log", {"column": "time-taken"}, 40, 25),
        ("dash_bytes.log", {"column": "bytes"}, 40, 500),
    ],
)
def test_file(name, options, size, mean):
    trace = qc.read_trace(DATA / name, **options)
    assert (len(trace), trace.mean) == (size, pytest.approx(mean, rel=1e-6))


def test_file_times_keep_every_tick():
    assert qc.read_trace(DATA / "filetime.csv").values.min() > 0


def test_mixed_metrics_are_pointed_out():
    assert "several kinds" in str(qc.read_trace(DATA / "k6_points.jsonl").notes)
    kept = qc.read_trace(DATA / "k6_points.jsonl", where={"metric": "http_reqs"})
    assert "several kinds" not in str(kept.notes)


@pytest.mark.parametrize("kind", ["counts", "rates"])
@pytest.mark.parametrize("column", [None, "Requests/s"])
def test_locust_history(column, kind):
    trace = qc.read_trace(DATA / "locust_history.csv", column=column, kind=kind)
    assert trace.rate == pytest.approx(400, rel=0.01)
    assert "clock is constant" in str(qc.read_trace(DATA / "locust_history.csv").notes)


def stamped(layout, *above, times=TIMES):
    """One row for each time; {ms} is its milliseconds, and {i} its number."""
    rows = (layout.format(t, ms=t.microsecond // 1000, i=i, t=t) for i, t in enumerate(times))
    return lines(rows, *above)


def in_zone(hours):
    return [time + timedelta(hours=hours(i)) for i, time in enumerate(TIMES)]


SUMMER = in_zone(lambda i: 1 + (i > 200))
NEW_YEAR = [time + timedelta(days=-73) for time in TIMES]
CENTURY = [time - TIMES[0] + TIMES[0].replace(1999, 12, 28) for time in TIMES]
TO_THE_SECOND = {
    "packed date and time": stamped("{t:%Y%m%d,%H%M%S},x", "Date,Time,Tag"),
    "packed, zeros dropped": lines((f"{t:%Y%m%d};{int(f'{t:%H%M%S}')}" for t in TIMES), "Day;Time"),
    "packed, day first": stamped("{t:%d%m%y,%H%M%S}", "date,time"),
    "packed, no header": stamped("{t:%y%m%d %H%M%S} 148 INFO dfs.DataNode: served"),
    "packed date, plain time": stamped("{t:%Y%m%d,%T}", "date,time"),
    "packed with an underscore": stamped("{t:%Y%m%d_%H%M%S}"),
    "time, other, date": stamped("{t:%T},{i},x,{t:%d.%m.%Y}", "Uhrzeit,Nr,Art,Datum"),
    "time before date in a cell": stamped("{t:%T %d/%m/%Y},x"),
    "date at 12 AM": stamped("{t:%m/%d/%Y} 12:00:00 AM,{t:%I:%M:%S %p}", "Date,Time"),
    "time on a dummy date": stamped("{t:%F} 00:00:00,1899-12-30 {t:%T}", "Date,Time"),
    "a column for each part": stamped(
        "{t.year},{t.month},{t.day},{t.hour},{t.minute},{t.second}", "year,month,day,hour,min,sec"
    ),
    "month, date and time": stamped("{i},{t:%b},{t.day},{t:%T},sshd", "Id,Month,Date,Time,Unit"),
    "year first, two digits": stamped("{t:%y/%m/%d %T} INFO Executor: done, {i} left"),
    "pm apart": lines(f"{t:%F,%I:%M:%S},{t:%p}".lower() for t in TIMES),
    "pm after spaces": lines((f"{t:%F %I:%M:%S %p} 5".lower() for t in TIMES), "date time m n"),
    "p.m. after a timestamp": stamped("{t:%F %I:%M:%S};{t:%p}").replace("M", ".m.").lower(),
    "+02 apart": lines(
        (f"{t:%F %T},+0{1 + (i > 200)}" for i, t in enumerate(SUMMER)), "time,offset"
    ),
    "+02 apart, no header": lines(f"{t:%F\t%T}\t+0{1 + (i > 200)}" for i, t in enumerate(SUMMER)),
    "CEST apart": lines(f"{t:%F,%T},CE{'S' * (i > 200)}T,a" for i, t in enumerate(SUMMER)),
    "CEST in a log": lines(f"{t:%F %T} CE{'S' * (i > 200)}T up" for i, t in enumerate(SUMMER)),
    "date(1)": lines(f"{t:%a %b %e %T} CE{'S' * (i > 200)}T {t:%Y}" for i, t in enumerate(SUMMER)),
    "named region": stamped("{t:%F %T},Asia/Tokyo", "time,zone"),
    "99 before 00": stamped("{t:%d/%m/%y %T}", times=CENTURY),
    "99 before 00, month first": stamped("{t:%m/%d/%y,%T}", "date,time", times=CENTURY),
    "syslog over the new year": stamped("{t:%b %e %T} host app[{i}]: a, b; c", times=NEW_YEAR),
    "clock in brackets": stamped("[{t:%T}] [Server thread/INFO]: done"),
    "time and date in brackets": stamped("[{t:%T}] [{t:%F}] done"),
    "date and time in brackets": stamped("[{t:%F}][{t:%T}] done"),
    "labelled date and time": stamped('<189>date={t:%F} time={t:%T} name="a" id={i}'),
    "narrow space before PM": stamped("{t:%m/%d/%y, %I:%M:%S}\u202f{t:%p} - A: hi, there"),
    "packed, with thousands": lines(
        (f"{t:%y%m%d};{int(f'{t:%H%M%S}'):,}" for t in TIMES), "Day;Time"
    ),
    "spreadsheet's day and time": lines(
        (
            f"{t.toordinal() - 693_594},{(t.hour * 3600 + t.minute * 60 + t.second) / 86_400}"
            for t in TIMES
        ),
        "Date,Time",
    ),
    "day before the time": stamped('a.test [{t:%d:%T}] "GET / HTTP/1.0" 200 {i}'),
    "German months": stamped("{t.day}. März {t:%Y %T};a"),
    "French months": stamped("{t.day} mars {t:%Y %T};a"),
    "Japanese": stamped("{t.year}年{t.month}月{t.day}日 {t:%T}"),
    "Finnish": stamped("{t.day}.{t.month}.{t:%Y %H.%M.%S};a", "Aika;Laji"),
    "Oracle": stamped("{t:%d-%b-%y %I.%M.%S %p}").upper(),
    "SAS": stamped("{t:%d%b%Y:%T}").upper(),
    "mail": stamped("{t:%a, %d %b %Y %T %z}", times=ZONED),
    "JavaScript": stamped("{t:%a %b %d %Y %T} GMT{t:%z} (Some Standard Time)", times=ZONED),
    "long American": stamped('"{t:%A, %B} {t.day}, {t:%Y %I:%M:%S %p}",a', "When,What"),
}
TO_THE_MILLISECOND = {
    "log4j in brackets": stamped("[{t:%F %T},{ms:03}] INFO served a, b and c (kafka.Log)"),
    "log4j after a level": stamped("INFO  [main] {t:%F %T},{ms:03} Server.java:{i} - up"),
    "Python with bars": stamped("{t:%F %T},{ms:03} | INFO | served"),
    "Python with dashes": stamped("{t:%F %T},{ms:03} - app - INFO - 1,2,3"),
    "Python with commas": stamped("{t:%F %T},{ms:03},INFO,served"),
    "Python with commas and a header": stamped("{t:%F %T},{ms:03},INFO", "time,level"),
    "Python with tabs": stamped("{t:%F %T},{ms:03}\tINFO\tserved"),
    "stack traces": stamped("{t:%F %T},{ms:03} ERROR failed\nTraceback:\n  line 3, in f\nBoom"),
    "prefix of any length": lines(f"{'a ' * (i % 3)}{t:%F %T.%f} up" for i, t in enumerate(TIMES)),
    "one name over date and time": stamped("{t:%F %T.%f} {i}", "time id"),
    "milliseconds apart": stamped("{t:%F %T},{ms},a", "time,millis,tag"),
    "seconds and microseconds": lines((f"{e // 1000},{e % 1000}000" for e in EPOCH), "sec,usec"),
    "milliseconds after a colon": stamped("{t:%Y%m%d-%T}:{ms}|Step|3000|on"),
    "seventeen digits": stamped("{t:%Y%m%d%H%M%S}{ms:03}"),
    "Logback without a date": stamped("{t:%T},{ms:03} INFO  [a.B] (thread-{i}) up, at last"),
    "colours": stamped("\x1b[32m{t:%F %T.%f}\x1b[0m | \x1b[1mINFO\x1b[0m | up"),
    "after a dated name": stamped("api.log.2017-05-16_13:53:08 {t:%F %T.%f} INFO up"),
    "beside its seconds": lines(
        f"{t.replace(tzinfo=UTC).timestamp() // 1:.0f} {t:%F-%H.%M.%S.%f}" for t in TIMES
    ),
    "dmesg": lines(f"[{ms / 1000:14.6f}] usb 1-1: new device" for ms in MILLISECONDS),
    "seconds and nanos": lines(
        json.dumps({"ts": {"seconds": e // 1000, "nanos": e % 1000 * 10**6}}) for e in EPOCH
    ),
    "glog": stamped("I{t:%m%d %T.%f}    {i} server.go:12] served"),
    "logcat": stamped("{t:%m-%d %T}.{ms:03}  1702  2395 D Window: shown"),
    "Go": stamped("{t:%F %T.%f} +0100 CET m=+0.001"),
    "Java": stamped("{t:%FT%T.%f}+01:00[Europe/Paris]"),
    "Kibana": stamped('"{t:%b} {t.day}, {t:%Y @ %T}.{ms:03}",a', '"@timestamp",message'),
    "DB2": stamped("{t:%F-%H.%M.%S.%f}"),
    "LTSV": stamped("host:192.0.2.1\ttime:[{t:%d/%b/%Y:%T.%f %z}]\tsize:{i}", times=ZONED),
    "logfmt": stamped('level=info ts={t:%FT%T.%f}Z msg="served, in time" id={i}'),
    "stray zero": lines(
        [*(e * 10**6 + 1 for e in EPOCH[:9]), 0, *(e * 10**6 + 1 for e in EPOCH[9:])]
    ),
    "zero first": lines([0, *EPOCH], "ts"),
    "stray -1": lines([*EPOCH, -1]),
    "stray 1970": stamped("{t:%F %T.%f}", "time", "1970-01-01 00:00:00"),
    "milliseconds with six decimals": lines(f"{e}.000001" for e in EPOCH),
    "license_server.csv": zipped({"license_server.csv": lines(GAPS)}),
    "readme_times.csv beside a licence": zipped({"readme_times.csv": lines(GAPS), "LICENSE": "x"}),
    **{f"bzip2 -{level}": bz2.compress(lines(GAPS).encode(), level) for level in (1, 5)},
}


@pytest.mark.parametrize("form", TO_THE_SECOND)
def test_timestamp_to_the_second(read, form):
    assert_array_equal(read(TO_THE_SECOND[form]).values, SECONDS)


@pytest.mark.parametrize("form", TO_THE_MILLISECOND)
def test_timestamp_to_the_millisecond(read, form):
    assert_array_equal(read(TO_THE_MILLISECOND[form]).values, GAPS)


@pytest.mark.parametrize(
    ("cells", "seconds"),
    [
        (["0:10:00", "30:00:00", "02:00:00.5", "100:00:01"], [600, 108_000, 7200.5, 360_001]),
        (["1-06:00:00", "00:00:05", "05:03", "00:01.250"], [108_000, 5, 303, 1.25]),
        (["1 days 06:00:00", "0 days 00:00:00.250000"], [108_000, 0.25]),
        (['"1 day, 6:00:00"', "1.06:00:00", "0:00:02"], [108_000, 108_000, 2]),
        (["PT30H", "PT1M3.5S", "P1DT1S", "1m30s"], [108_000, 63.5, 86_401, 90]),
    ],
)
def test_durations(read, cells, seconds):
    rows = (f"2024-03-14,{cell}" for cell in cells)
    assert read(lines(rows, "day,duration"), column="duration").values.tolist() == seconds
    assert read(lines(cells), kind="gaps").values.tolist() == seconds


def test_durations_in_no_order_are_not_times_of_day(read):
    seconds = np.random.default_rng(1).integers(1, 86_400, 300)
    assert_array_equal(read(lines(timedelta(seconds=int(s)) for s in seconds)).values, seconds)


def test_office_hours_without_a_date(read):
    day = ["08:00:00", "10:00:00", "12:00:00", "14:00:00", "17:00:00"]
    assert read(lines(day * 2, "time")).values.tolist()[3:6] == [10_800, 54_000, 7200]


def test_february_has_a_leap_day_only_if_the_log_shows_one(read):
    days = ["Feb 27", "Feb 28", "Feb 29", "Mar  1"]
    rows = [f"{day} 10:00:00 host up" for day in days]
    assert read(lines(rows)).values.tolist() == [86_400] * 3
    common = read(lines(rows[:2] + rows[3:]))
    assert common.values.tolist() == [86_400] * 2
    assert "28 days" in str(common.notes)


@pytest.mark.parametrize("header", ["id size wait", "id   size   wait", "# id size wait"])
def test_names_between_spaces_over_tabs(read, header):
    text = lines((f"{i}\t{i % 7}\t{gap}" for i, gap in enumerate(GAPS)), header)
    assert_array_equal(read(text, column="wait").values, GAPS)


@pytest.mark.parametrize("header", ["{}", "#Fields: {}"])
def test_later_header_moves_the_columns(read, header):
    mark = " " if "#" in header else ","
    rows = [f"7{mark}{gap}" for gap in GAPS], [f"{gap}{mark}7{mark}8" for gap in GAPS]
    names = (header.format(mark.join(each)) for each in (["a", "wait"], ["wait", "a", "b"]))
    text = "".join(lines(body * 20, name) for body, name in zip(rows, names, strict=True))
    assert_array_equal(read(text, column="wait").values, np.tile(GAPS, 40))


@pytest.mark.parametrize("size", [3, 400])
def test_json_times_with_and_without_a_zone(read, size):
    stamps = [time.isoformat() for time in [*ZONED[:size], TIMES[size]]]
    with pytest.raises(qc.ModelError, match=f"line {size + 1}.*zone"):
        read(lines(json.dumps({"time": stamp}) for stamp in stamps))


def test_large_integers_stay_exact(read):
    ticks = np.array(MILLISECONDS)
    for start in (2**53, 638_000_000_000_000_000, 9 * 10**18):
        assert_array_equal(read(lines(start + ticks, "ticks")).values, np.diff(ticks))


DOUBTS = [
    (lines(EPOCH[0] + 15_000 * i + i % 3 for i in range(50)), "clock is constant"),
    (lines(f"{1_700_000_000 + i // 3},{'abc'[i % 3]}" for i in range(60)), "several kinds.*'a'"),
    (stamped("{t:%F},{t:%Hh%M}", "date,at"), "'at' seems to hold times"),
    (stamped("{t:%Hh%M le %d},1{ms}", "timestamp,bytes"), "'timestamp' seems to hold times"),
    (stamped("{t:%Y%m%d}"), "looks like a date"),
    (stamped("{t:%H%M%S}", "time", times=TIMES[2:40]), "looks like a time of day"),
    (lines([*EPOCH, EPOCH[-1] + 10**11]), "far after the others"),
    (stamped("{t:%F %T}", times=[*TIMES[:99], TIMES[98] - timedelta(minutes=59)]), "summer time"),
    (stamped("{t:%F},{t.second}", "date,seconds"), "no time of day"),
    ("wait\n12:30\n03:10\n", "hours and minutes"),
]


@pytest.mark.parametrize(("content", "doubt"), DOUBTS, ids=[doubt for _, doubt in DOUBTS])
def test_doubt_is_voiced(read, content, doubt):
    kind = "timestamps" if "date" in doubt else None
    assert any(re.search(doubt, note) for note in read(content, kind=kind).notes)


def test_plain_log_raises_no_doubt(read):
    trace = read(stamped("{t:%F %T.%f},GET,{i}", "time,method,bytes"))
    assert trace.notes == ("read column 'time' as timestamps",)
    assert_allclose(trace.values, GAPS)
