import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse, stats

import qcore as qc
from qcore._kernels.sampling import alias_tables
from qcore.processes.sampling import sample_map

BURSTY = qc.MAP([[-3.0, 0.1], [0.02, -0.4]], [[2.8, 0.1], [0.0, 0.38]])


@given(st.lists(st.sampled_from([0.0, 1e-12]) | st.floats(1e-3, 9), min_size=1, max_size=30))
def test_an_alias_table_holds_its_weights(weights):
    weights = np.array([*weights, 1.0])
    size = len(weights)
    columns = alias_tables(weights, np.arange(size, dtype=np.int32), np.array([0, size]))[:size]
    first = columns[:, 0] / 2.0**64
    outcomes = columns[:, 1].copy().view(np.int32)
    shares = np.bincount(outcomes, np.column_stack([first, 1 - first]).ravel(), size) / size
    assert_allclose(shares, weights / weights.sum(), rtol=1e-9, atol=1e-18)


def test_ziggurat_is_exponential_into_its_tail():
    gaps = qc.MAP([[-1.0]], [[1.0]]).sample(2_000_000, rng=1)
    edges = np.append(np.linspace(0, 11, 400), np.inf)
    expected = -np.diff(np.exp(-edges)) * len(gaps)
    assert stats.chisquare(np.histogram(gaps, edges)[0], expected).pvalue > 1e-3


def test_samples_of_a_map_keep_its_moments_and_correlation():
    trace = qc.Trace(BURSTY.sample(1_000_001, rng=1))
    assert (trace.mean, trace.scv) == pytest.approx((BURSTY.mean, BURSTY.scv), rel=0.02)
    assert_allclose(trace.autocorrelation([1, 9]), BURSTY.autocorrelation([1, 9]), atol=0.01)


def test_the_first_gap_is_stationary():
    rng = np.random.default_rng(1)
    firsts = [BURSTY.sample(1, rng)[0] for _ in range(500)]
    assert stats.kstest(firsts, BURSTY.cdf).pvalue > 1e-3


@pytest.mark.parametrize("size", [0, 1, 67])
def test_sparse_and_dense_matrices_give_the_same_samples(size):
    matrices = map(sparse.csr_matrix, (BURSTY.D0, BURSTY.D1))
    gaps = sample_map(*matrices, BURSTY.alpha, size, np.random.default_rng(4))
    assert gaps.tolist() == BURSTY.sample(size, rng=4).tolist()


def test_a_compiled_sampler_sees_a_changed_variable():
    shift = 1.0
    sampler = qc.Sampler(lambda rng: shift + rng.random())
    expected = np.random.default_rng(1).random(3)
    assert_allclose(sampler.sample(3, rng=1), expected + 1)
    shift = 5.0
    assert_allclose(sampler.sample(3, rng=1), expected + 5)


def raising(rng):
    if rng.random() < 0.5:
        raise ValueError("out of data")
    return 1.0


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (raising, "raising raised ValueError: out of data"),
        (lambda rng: "1", "one number, not a str"),
        (lambda: 1.0, "raised TypeError"),
    ],
)
def test_faults_of_a_sampler_are_reported(function, message):
    with pytest.raises(qc.ModelError, match=message):
        qc.Sampler(function).sample(100, rng=1)
