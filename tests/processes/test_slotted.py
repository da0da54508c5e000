import math

import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import qcore as qc

chances = st.floats(0.05, 0.95)
mmbps = st.builds(qc.MMBP, chances, chances, chances, chances)


@given(chances, chances, chances, chances)
def test_closed_forms_of_the_paper(p, q, a, b):
    process, leave, back, memory = qc.MMBP(p, q, a, b), 1 - p, 1 - q, p + q - 1
    rate, scale = (back * a + leave * b) / (leave + back), back * a + leave * b + a * b * memory
    scv = 2 * rate * (leave + back + (leave * a + back * b) * memory / (leave + back)) / scale
    scv -= rate + 1
    spread = leave * back * (a - b) ** 2
    gaps = a * b * spread * memory**2 / (scv * (leave + back) ** 2 * scale**2)
    counts = spread * memory ** np.arange(1, 4) / ((leave + back) ** 2 * rate * (1 - rate))
    found = [process.rate, process.scv, process.autocorrelation(1)]
    assert_allclose(found, [rate, scv, gaps], atol=1e-12)
    assert_allclose(process.count_autocorrelation([1, 2, 3]), counts, atol=1e-12)


@given(mmbps)
def test_moments_and_dispersion_are_sums_over_slots(process):
    slots = np.arange(1, 1200)
    mass, counts = process.pdf(slots), process.count_autocorrelation(slots)
    assert_allclose([mass @ slots**k for k in range(4)], [process.moment(k) for k in range(4)])
    assert_allclose(process.cdf([0.9, 3.5]), [0, mass[:3].sum()])
    assert process.pdf(1.5) == 0
    assert process.quantile(0.8) == slots[np.argmax(mass.cumsum() >= 0.8 - 1e-15)]
    for window in (1, 7):
        total = 1 + 2 * np.maximum(1 - slots / window, 0) @ counts
        assert process.index_of_dispersion(window) == pytest.approx((1 - process.rate) * total)
    assert process.index_of_dispersion() == pytest.approx(
        (1 - process.rate) * (1 + 2 * counts.sum())
    )
    assert process.index_of_dispersion() == pytest.approx(
        process.power_spectrum(0) * process.rate**2
    )
    covariance = process.joint_moment(1, 1, 2) - process.mean**2
    assert covariance == pytest.approx(process.autocorrelation(2) * process.variance, abs=1e-11)


@pytest.mark.parametrize("mean", [1.5, 40, 1e11])
def test_geometric_law_agrees_with_scipy(mean):
    law, expected = qc.Geometric(mean=mean), scipy.stats.geom(1 / mean)
    slots = np.array([1, 2, math.ceil(3 * mean)])
    assert_allclose([law.variance, law.skewness], expected.stats("vs"), rtol=1e-10)
    assert_allclose(law.cdf(slots), expected.cdf(slots), rtol=1e-12)
    assert_allclose(law.quantile([0.3, 0.99]), expected.ppf([0.3, 0.99]), rtol=1e-10)


def test_samples_are_whole_slots_with_the_right_statistics():
    process = qc.MMBP(0.95, 0.9, 0.8, 0.1)
    gaps = process.sample(300_000, 1)
    found = [gaps.mean(), gaps.var(), np.mean(gaps[1:] ** 2 * gaps[:-1])]
    assert (gaps.min(), np.all(gaps == np.round(gaps))) == (1, True)
    assert_allclose(found, [process.mean, process.variance, process.joint_moment(1, 2)], rtol=0.04)


def test_edge_cases_are_constants():
    for process, gap in [
        (qc.Geometric(mean=1), 1),
        (qc.MMBP(0, 0, 1, 0), 2),
        (qc.MMBP(1, 0.5, 1, 0), 1),
    ]:
        assert (process.mean, process.scv, process.quantile(0.99)) == (gap, 0, gap)
        assert set(process.sample(20, 1)) == {gap}


def test_splitting_and_scaling_thin_the_arrivals():
    process = qc.MMBP(0.9, 0.8, 0.5, 0.25)
    assert process.split(0.5) == qc.MMBP(0.9, 0.8, 0.25, 0.125)
    assert process.scaled(rate=2 * process.rate).alpha == pytest.approx(1)
    assert qc.Geometric(mean=2).split(0.25) == qc.Geometric(mean=8)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: qc.MMBP(1, 1, 0.5, 0.5), "never changes"),
        (lambda: qc.MMBP(1, 0.5, 0, 0.5), "brings 0 jobs"),
        (lambda: qc.MMBP(0.5, 0.5, 1.2, 0), "alpha must be between"),
        (lambda: qc.MMBP(0.5, 0.5, 1, 0).scaled(rate=0.6), "cannot go below 2"),
        (lambda: qc.Geometric(mean=0.5), "between 1 and"),
        (lambda: qc.Geometric(mean=2).index_of_dispersion(1.5), "whole number"),
        (lambda: qc.merge(qc.Geometric(mean=2)), "continuous time"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(qc.ModelError, match=message):
        call()
