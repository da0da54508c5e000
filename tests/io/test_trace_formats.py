"""Every way of saving one series gives the same values."""

import bz2
import gzip
import io
import json
import lzma
import subprocess
import sys
import zipfile
from datetime import datetime, timedelta, timezone

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

import qcore as qc

# Long enough for pyarrow to take the clean blocks.
TICKS = np.random.default_rng(5).integers(1, 3_000_000, 400)
GAPS = TICKS / 1000
MILLISECONDS = np.concatenate([[0], TICKS.cumsum()]).tolist()
START = datetime(2024, 3, 9, 23, 50)
TIMES = [START + timedelta(milliseconds=ms) for ms in MILLISECONDS]
EPOCH = [1_700_000_000_000 + ms for ms in MILLISECONDS]


def lines(rows, *above, end="\n"):
    return end.join([*above, *map(str, rows)]) + end


def comma(value):
    return str(value).replace(".", ",")


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def saved(writer, *arguments, **options):
    buffer = io.BytesIO()
    writer(buffer, *arguments, **options)
    return buffer.getvalue()


PLAIN = lines(GAPS)
TABLE = lines((f"job {i},{gap},{i % 7 * 100}" for i, gap in enumerate(GAPS)), "name,gap,size")
ROWS = TABLE.splitlines()[1:]
ZONES = [timezone(timedelta(hours=hours)) for hours in (5.5, -4, 0)]
ZONED = [time.replace(tzinfo=ZONES[2]).astimezone(ZONES[i % 3]) for i, time in enumerate(TIMES)]

FILES = {
    "one a line": PLAIN,
    "no last line end": PLAIN.rstrip(),
    "padded exponents": lines((f"   {gap:.7e}" for gap in GAPS), end="\r\n"),
    "old Mac": lines(GAPS, "gap", end="\r"),
    "doubled carriage returns": lines(GAPS, "gap", end="\r\r\n"),
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "UTF-16": TABLE.encode("utf-16"),
    "UTF-16 without a mark": TABLE.encode("utf-16-be"),
    "UTF-32": PLAIN.encode("utf-32"),
    "Windows code page": TABLE.replace("job", "tâche").encode("cp1252"),
    "decimal commas alone": lines(map(comma, GAPS)),
    "decimal commas under a name": lines(map(comma, GAPS), "Dauer"),
    "semicolons": TABLE.replace(",", ";").replace(".", ","),
    "semicolons, no header": lines(f"job;{comma(gap)}" for gap in GAPS),
    "quoted decimal commas": lines((f'a,"{comma(gap)}"' for gap in GAPS), "name,value"),
    "thousands": lines((f'a,"{gap:,}"' for gap in GAPS), "name,value"),
    "thousands by spaces": lines("a;" + comma(f"{g:,}".replace(",", "\xa0")) for g in GAPS),
    "units": lines((f"{gap} ms" for gap in GAPS), "gap"),
    "Excel's hint": "sep=|\n" + TABLE.replace(",", "|"),
    "tabs": TABLE.replace(",", "\t"),
    "aligned": lines((f"{i:6} {gap:12}  x" for i, gap in enumerate(GAPS)), "# row gap tag"),
    "all quoted": lines('"' + row.replace(",", '","') + '"' for row in TABLE.splitlines()),
    "line breaks in quotes": TABLE.replace("job 17,", '"job\n17, the 2nd",'),
    "stray quotes": TABLE.replace("job 17,", '"job 17,').replace("job 90,", 'job 90",'),
    "titles": "Lab 4, run 2\nSamples,400\n\n" + TABLE,
    "units row": lines(ROWS, "name,gap,size", ",ms,[B]"),
    "comments": lines([*ROWS[:200], "# restarted,5,6", "", *ROWS[200:]], "# v2", "name,gap,size"),
    "many comments": "# licence\n" * 3000 + PLAIN,
    "ragged": lines([ROWS[0], ROWS[1].rpartition(",")[0], ROWS[2] + ",x", *ROWS[3:]], "n,gap,size"),
    "totals": TABLE + "Total,123456,789\n,,\n",
    "missing": lines([*GAPS[:99], "NA", "nan", *GAPS[99:], "null"]),
    "two files joined": lines([*ROWS[:300], "name,gap,size", *ROWS[300:]], "name,gap,size"),
    "row counter": lines(f"{i},{gap}" for i, gap in enumerate(GAPS, 1)),
    "pandas": lines((f"{i},{gap}" for i, gap in enumerate(GAPS)), ",0"),
    "R": lines((f'"{i}" {gap}' for i, gap in enumerate(GAPS, 1)), '"x"'),
    "trailing separator": lines(f"{gap}," for gap in GAPS),
    "relative timestamps": lines(ms / 1000 for ms in MILLISECONDS),
    "negative timestamps": lines((ms / 1000 - 500 for ms in MILLISECONDS), "time"),
    "epoch seconds": lines(f"{ms / 1000:.3f}" for ms in EPOCH),
    "epoch with nine decimals": lines(f"{ms // 1000}.{ms % 1000:03}000001" for ms in EPOCH),
    "epoch milliseconds": lines((f"{ms},{ms % 977}" for ms in EPOCH), "ts,bytes"),
    "epoch nanoseconds": lines(ms * 10**6 + 1 for ms in EPOCH),
    "newest first": lines(reversed(EPOCH)),
    "ISO": lines(time.isoformat() for time in TIMES),
    "ISO with a space": lines((f"{i},{time},7" for i, time in enumerate(TIMES)), "id,when,size"),
    "ISO with twelve digits": lines(f"{time:%FT%T.%f}000000Z" for time in TIMES),
    "ISO with zones": lines(time.isoformat() for time in ZONED),
    "ISO with a comma": lines(f"{time:%F %T,%f}" for time in TIMES),
    "basic ISO": lines(f"{time:%Y%m%dT%H%M%S.%f%z}" for time in ZONED),
    "month first": lines(f"{time:%m/%d/%Y %I:%M:%S.%f %p}" for time in TIMES),
    "day first": lines(f"{time:%d/%m/%Y %T.%f}" for time in TIMES),
    "dots": lines(f"{time:%d.%m.%Y %T,%f};a" for time in TIMES),
    "month names": lines(f"{time:%d %b %Y %T.%f}" for time in TIMES),
    "date and time apart": lines((f"{time:%F,%T.%f},GET" for time in TIMES), "date,time,verb"),
    "application log": lines(f"[{time:%F %T.%f}] INFO took it" for time in TIMES),
    "log with zones": lines(f"{time:%F %T.%f %z} GET" for time in ZONED),
    "log with AM and PM": lines(f"{time:%m/%d/%Y %I:%M:%S.%f %p} GET" for time in TIMES),
    "digits only": lines(f"{time:%Y%m%d%H%M%S.%f}" for time in TIMES),
    "addresses": TABLE.replace("job 2", "//host/2"),
    "time of day": lines(f"{time:%T.%f}" for time in TIMES),
    "JSON Lines": lines(json.dumps({"id": i, "gap": gap}) for i, gap in enumerate(GAPS)),
    "JSON Lines of times": lines(json.dumps({"at": t.isoformat(), "n": 5}) for t in ZONED),
    "nested JSON Lines": lines(json.dumps({"request": {"ts": ms}}) for ms in EPOCH),
    "JSON array": json.dumps(GAPS.tolist()),
    "JSON records": json.dumps([{"time": time.isoformat()} for time in TIMES], indent=1),
    "JSON columns": json.dumps({"name": "x", "gaps": GAPS.tolist()}),
    "gzip": gzip.compress(TABLE.encode()),
    "bzip2": bz2.compress(PLAIN.encode()),
    "xz": lzma.compress(PLAIN.encode()),
    "zip": zipped({"a/": "", "a/t.csv": TABLE, "__MACOSX/._t.csv": "x", "README.md": "x"}),
    "npy": saved(np.save, GAPS),
    "npy, big-endian row": saved(np.save, GAPS.astype(">f8")[None]),
    "npy with a counter": saved(np.save, np.column_stack([np.arange(len(GAPS)), GAPS])),
    "npy of dates": saved(np.save, np.array(TIMES, "M8[ms]")),
    "npy of durations": saved(np.save, TICKS.astype("m8[ms]")),
    "npy in gzip": gzip.compress(saved(np.save, GAPS)),
    "npz": saved(np.savez_compressed, x=GAPS, seed=3),
    "mat": saved(scipy.io.savemat, {"S": GAPS, "seed": 3, "note": "text"}),
    "compressed mat": saved(scipy.io.savemat, {"S": GAPS}, do_compression=True),
    "mat in zip": zipped({"t.mat": saved(scipy.io.savemat, {"S": GAPS})}),
}


@pytest.mark.parametrize("form", FILES)
def test_form_gives_the_same_gaps(form, tmp_path):
    content, path = FILES[form], tmp_path / "trace"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    assert_array_equal(qc.read_trace(path).values, GAPS)


@pytest.mark.parametrize("form", ["UTF-16", "line breaks in quotes", "comments", "JSON Lines"])
def test_blocks_may_end_anywhere(form, tmp_path, monkeypatch):
    monkeypatch.setattr("qcore.io.traces.source.BLOCK_BYTES", 1501)
    test_form_gives_the_same_gaps(form, tmp_path)


@pytest.mark.parametrize("tail", ["", ' "http://a/?q=[1]" "Mozilla/5.0 (X11; a, b)"'])
def test_access_log(tail, tmp_path):
    entries = [
        f'::1 - bob [{time:%d/%b/%Y:%T %z}] "GET /a\\"b HTTP/1.1" 200 {100 + i}{tail}'
        for i, time in enumerate(ZONED)
    ]
    entries[5], entries[6] = entries[6], entries[5]
    path = tmp_path / "access.log"
    path.write_text(lines([*entries, "cut sho"]))
    trace = qc.read_trace(path)
    assert_array_equal(trace.values, np.diff(np.array(MILLISECONDS) // 1000))
    (tmp_path / "clean.log").write_text(lines(entries))
    assert_array_equal(qc.read_trace(tmp_path / "clean.log").values, trace.values)
    assert "sorted" in str(trace.notes)
    assert "line 402" in str(trace.notes)
    assert qc.read_trace(path, column="bytes").values[:3].tolist() == [100, 101, 102]


@pytest.mark.parametrize("form", ["one a line", "zip"])
def test_standard_input(form):
    content = FILES[form]
    script = "import qcore, sys; print(qcore.read_trace('-').mean, 'pandas' in sys.modules)"
    output = subprocess.run(
        [sys.executable, "-c", script],
        input=content.encode() if isinstance(content, str) else content,
        capture_output=True,
        check=True,
    ).stdout.split()
    assert_allclose(float(output[0]), GAPS.mean())
    assert output[1] == b"False"


def test_integers_do_not_overflow(tmp_path):
    values = np.array([100_000, 120_000, 90_000], np.int32)
    scipy.io.savemat(tmp_path / "t.mat", {"S": values})
    assert_allclose(qc.read_trace(tmp_path / "t.mat").moment(3), np.mean(values.astype(float) ** 3))
