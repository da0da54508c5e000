import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import qcore as qc
from qcore.processes.banded import BandedMAP, assemble, banded_process


def tridiagonal(levels):
    """The departures of a queue with modulated arrivals, level by level."""
    up, down = np.diag([1.6, 0.2]), np.eye(2)
    switching = np.array([[-0.1, 0.1], [0.07, -0.07]])
    below, above, sizes = range(levels - 1), range(1, levels), [2] * levels
    every = range(levels)
    D0 = assemble(
        sizes,
        [(every, every, switching), (below, below, -up), (below, above, up), (above, above, -down)],
    )
    return D0, assemble(sizes, [(above, below, down)])


@pytest.fixture(scope="module")
def pair():
    D0, D1 = tridiagonal(70)
    dense = qc.MAP(D0.toarray(), D1.toarray())
    return banded_process(D0, D1, dense.phase_distribution.copy(), markovian=True), dense


@pytest.mark.parametrize(
    ("statistic", "rtol"),
    [
        (lambda p: [p.moment(k) for k in range(1, 5)], 1e-11),
        (lambda p: p.autocorrelation([0, 1, 2, 40, 300]), 1e-9),
        (lambda p: [p.joint_moment(2, 1), p.joint_moment(1, 3, lag=9)], 1e-11),
        (lambda p: p.power_spectrum([0, 1e-9, 0.01, 1, np.pi]), 1e-9),
        (lambda p: p.index_of_dispersion(), 1e-10),
        (lambda p: p.index_of_dispersion([1e-3, 1, 50, 1e4, 1e7]), 1e-7),
        (lambda p: p.pdf([0, 0.3, 4]), 1e-7),
        (lambda p: p.cdf([0, 0.3, 4, 1e9]), 1e-7),
        (lambda p: [p.split(0.3).scv, p.split(0.3).autocorrelation(2)], 1e-10),
        (lambda p: [p.scaled(rate=7).moment(2), p.scaled(rate=7).rate], 1e-11),
    ],
)
def test_statistics_equal_the_dense_ones(pair, statistic, rtol):
    banded, dense = pair
    assert isinstance(banded, BandedMAP)
    assert_allclose(statistic(banded), statistic(dense), rtol=rtol)


def test_a_remote_lag_ends_when_the_correlation_has_died_out(pair):
    assert pair[0].autocorrelation(10**12) == 0


def test_it_pickles_and_converts_after_use(pair):
    banded, dense = pair
    assert banded.scv > 1
    copy = pickle.loads(pickle.dumps(banded))
    assert copy == banded != banded.split(0.5)
    assert copy.scv == banded.scv
    assert_allclose(banded.to_dict()["D0"], dense.D0, atol=1e-15)
    assert_allclose(banded.sample(20_000, rng=1).mean(), dense.mean, rtol=0.1)


def test_dense_matrices_are_refused_past_the_phase_limit():
    D0, D1 = tridiagonal(2501)
    process = banded_process(D0, D1, np.full(5002, 1 / 5002), markovian=True)
    with pytest.raises(qc.ModelError, match="5,002 phases"):
        _ = process.D0
