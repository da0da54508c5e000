"""Timestamps in bare digits or rare forms, under names that give no hint."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import qcore as qc

GAPS = np.random.default_rng(3).integers(1, 90_000, 59)
START = datetime(2024, 3, 15, 20, tzinfo=UTC)
TIMES = [START + timedelta(seconds=int(s)) for s in np.append(0, GAPS.cumsum())]


def read(tmp_path, header, form, times=TIMES, **options):
    rows = [f"{time:{form}},{i * 37 % 101}" for i, time in enumerate(times)]
    (tmp_path / "t.csv").write_text("\n".join([header, *rows]) + "\n")
    return qc.read_trace(tmp_path / "t.csv", **options)


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("TRADE_DT,TRADE_TM,q", "%Y%m%d,%H%M%S"),
        ("ERDAT,ERZET,q", "%Y%m%d,%H%M%S"),
        ("dt,tm,q", "%Y%m%d,%H:%M:%S"),
        ("a,b,q", "%Y-%m-%d,%H%M%S"),
        ("Date,Time,q", "%Y-%m-%d,%H.%M.%S"),
        ("yr,mo,dy,hr,mn,sc,q", "%Y,%m,%d,%H,%M,%S"),
        ("t,q", "%y%m%d%H%M%S"),
        ("t,q", "%Y%m%d.%H%M%S"),
        ("t,q", "%Y-%m-%d %H%M%S"),
        ("t,q", "%Y:%m:%d %H:%M:%S"),
    ],
)
def test_digits(tmp_path, header, form):
    assert_array_equal(read(tmp_path, header, form).values, GAPS)


def test_a_zone_far_from_its_time(tmp_path):
    local = [time.astimezone(ZoneInfo("Europe/Berlin")) for time in TIMES]
    assert_array_equal(read(tmp_path, "t,a,b,q", "%Y-%m-%d %H:%M:%S,x,%Z", local).values, GAPS)


@pytest.mark.parametrize("form", ["%Y-%jT%H:%M:%S", "%Y%m%d%H%M%S.%f+000"])
def test_times_in_an_unknown_form_are_pointed_out(tmp_path, form):
    assert any("seems to hold times" in note for note in read(tmp_path, "t,q", form).notes)


def test_round_amounts_beside_a_date_are_no_times(tmp_path):
    amounts = [100_000 + i % 6 * 1000 for i in range(len(TIMES))]
    rows = [f"{time:%Y%m%d},{amount}" for time, amount in zip(TIMES, amounts, strict=True)]
    (tmp_path / "t.csv").write_text("\n".join(["booked,amount", *rows]))
    assert_array_equal(
        qc.read_trace(tmp_path / "t.csv", column="amount", kind="gaps").values, amounts
    )
