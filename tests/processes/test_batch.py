import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import qcore as qc
from tests.published import CASES, process
from tests.queues.test_batch import PAIRS, constant_batches, random_bmap, unrolled

bmaps = st.builds(random_bmap, st.integers(0, 10**6), st.integers(1, 3), st.integers(1, 4))


def statistics(p):
    return [
        p.rate,
        p.scv,
        p.skewness,
        *p.autocorrelation([1, 2, 30]),
        p.joint_moment(2, 1, 3),
        p.joint_moment(0, 2),
        *p.cdf([0.1, 3]),
        p.pdf(1),
        p.quantile(0.95),
        p.index_of_dispersion(),
        p.index_of_dispersion(2),
        *p.power_spectrum([0, 1]),
    ]


def test_the_papers_processes_have_the_printed_statistics():
    assert_allclose([PAIRS.rate, PAIRS.scv, PAIRS.mean_batch], [0.5, 1.5, 1.25])
    assert_allclose(PAIRS.autocorrelation([1, 2]), [-0.04, 0.01], atol=2e-3)
    bursty = process(CASES["zhang2009-ex2-util0.8"]["model"]["arrivals"][0])
    found = [bursty.scv, bursty.autocorrelation(1), bursty.batches.autocorrelation(1)]
    assert_allclose(found, [30.2335, 0.138, 0.278], atol=5e-4)


@given(bmaps, st.floats(0.05, 1))
def test_agrees_with_jobs_that_come_in_quick_succession(arrivals, kept):
    near = unrolled(arrivals, 1e12)
    assert_allclose(statistics(arrivals), statistics(near), rtol=1e-8, atol=1e-9)
    assert_allclose(statistics(arrivals.split(kept)), statistics(near.split(kept)), atol=1e-7)


def test_merging_with_single_arrivals_and_with_batches():
    parts = [random_bmap(1), qc.Erlang(2, mean=1), PAIRS]
    near = qc.merge(unrolled(parts[0], 1e12), parts[1], unrolled(PAIRS, 1e12))
    assert_allclose(statistics(qc.merge(*parts)), statistics(near), atol=1e-8)


def test_gaps_within_a_batch_are_zero():
    arrivals = constant_batches(4, 2)
    assert_allclose([arrivals.cdf(0), arrivals.quantile(0.7)], [0.75, 0])
    assert arrivals.batch_distribution.tolist() == [0, 0, 0, 0, 1]
    assert np.count_nonzero(arrivals.sample(400, 1)) == 100
    assert 30 < sum(arrivals.sample(1, seed)[0] > 0 for seed in range(200)) < 70


def test_samples_have_the_moments_and_the_correlation():
    arrivals = random_bmap(3)
    gaps = arrivals.sample(400_000, 1)
    found = [gaps.mean(), gaps.var(), np.mean(gaps[1:] * gaps[:-1])]
    assert_allclose(found, [1, arrivals.variance, arrivals.joint_moment(1, 1)], rtol=0.03)


def test_blocks_of_zeros_at_the_end_are_kept_only_in_the_table():
    arrivals = qc.BMAP([[[-1]], [[1]], [[0]]])
    assert (len(arrivals.D), len(arrivals.to_dict()["D"])) == (2, 3)


@pytest.mark.parametrize(
    ("D", "message"),
    [
        (None, "at least two"),
        ([[[0]]], "at least two"),
        ([[-1], [1]], r"D\[0\] must have 2 dimension"),
        ([[[-1]], np.eye(2)], r"D\[1\] must be 1 × 1"),
        ([[[-1]], [[2]], [[-1]]], r"D\[2, 0, 0\] is -1"),
        ([[[-1]], [[0.5]], [[0.4]]], "sums to -0.1"),
        ([[[0]], [[0]]], "no events"),
        ([-np.eye(2), np.eye(2)], "reducible"),
        ([[[-1]]] * 10_002, "limit"),
    ],
)
def test_bad_input_is_named(D, message):
    with pytest.raises(qc.ModelError, match=message):
        qc.BMAP(D)
