import numpy as np
import pytest

from qcore.processes.resolution import detect_resolution

TIMES = np.random.default_rng(3).exponential(size=30_000).cumsum()


@pytest.mark.parametrize("tick", [1e-9, 1e-3, 1 / 60, 0.015625, 1, 60])
@pytest.mark.parametrize("per_tick", [0.01, 1, 10])
def test_floored_clock(tick, per_tick):
    gaps = np.diff(np.floor(TIMES / per_tick) * tick)
    assert detect_resolution(gaps) == pytest.approx(tick, rel=1e-9)


def test_epoch_times_with_float_noise():
    assert detect_resolution(np.diff(1.7e9 + np.floor(TIMES) / 1000)) == 0.001


def test_tick_that_no_gap_equals():
    assert detect_resolution(np.array([0.0, 4, 10, 0, 16])) == 2


@pytest.mark.parametrize(
    "values",
    [
        np.diff(TIMES),
        np.diff(TIMES.repeat(2)),
        np.diff(TIMES).round(9),
        np.ones(500),
        np.array([1.0, 2, 3]),
        np.zeros(3),
        np.array([0, 5e-324, 1e308]),
    ],
    ids=["fine", "batches", "nanoseconds", "constant", "few", "zeros", "extremes"],
)
def test_no_clock_that_matters(values):
    assert detect_resolution(values) is None
