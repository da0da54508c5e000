import math

import mpmath
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import qcore as qc

ALTERNATING = qc.MAP([[-4, 0], [0, -1]], [[0, 4], [1, 0]])


def random_map(seed, phases=3, decades=1):
    D0, D1 = 10 ** np.random.default_rng(seed).uniform(-decades, 0, (2, phases, phases))
    np.fill_diagonal(D0, 0)
    return qc.MAP(D0 - np.diag((D0 + D1).sum(axis=1)), D1)


maps = st.builds(random_map, st.integers(0, 10**6), st.integers(1, 4), st.sampled_from([1, 4]))


class Precise:
    """The textbook formulas, for use with many digits."""

    def __init__(self, process):
        n = process.phases
        self.one, self.unit = mpmath.ones(n, 1), mpmath.eye(n)
        self.D0, self.D1 = mpmath.matrix(process.D0), mpmath.matrix(process.D1)
        self.D0 -= mpmath.diag((self.D0 + self.D1) * self.one)
        self.Q = self.D0 + self.D1
        self.pi = self.one.T * (self.one * self.one.T - self.Q) ** -1
        self.rate = (self.pi * self.D1 * self.one)[0]
        self.alpha, self.M = self.pi * self.D1 / self.rate, -(self.D0**-1)

    def moment(self, k):
        return math.factorial(k) * (self.alpha * self.M**k * self.one)[0]

    def autocorrelation(self, lag):
        joint = (self.alpha * self.M * (self.M * self.D1) ** lag * self.M * self.one)[0]
        return (joint - self.moment(1) ** 2) / (self.moment(2) - self.moment(1) ** 2)

    def cdf(self, x):
        return 1 - (self.alpha * mpmath.expm(self.D0 * x) * self.one)[0]

    def dispersion(self, t):
        Z = (self.one * self.pi - self.Q) ** -1
        limit = 1 - 2 * self.rate + 2 * (self.alpha * Z * self.D1 * self.one)[0]
        early = self.alpha * (self.unit - mpmath.expm(self.Q * t)) * Z**2 * self.D1 * self.one
        return limit - 2 * early[0] / t


STIFF = {
    "slow switching": qc.MMPP([[-1e-12, 1e-12], [3e-12, -3e-12]], [1, 5]),
    "fast switching": qc.MMPP([[-1e12, 1e12], [3e12, -3e12]], [1, 5]),
    "three scales": qc.MMPP([[-1, 1, 0], [2, -2 - 1e-12, 1e-12], [0, 1e-11, -1e-11]], [1, 9, 0.1]),
    "rare exit": qc.MAP([[-1e6, 1e6], [2e6, -2e6 - 1e-6]], [[0, 0], [1e-6, 0]]),
    "huge scv": qc.HyperExponential([1 - 5e-5, 5e-5], [2, 1e-4]).split(0.5),
    "thin": qc.Erlang(3, mean=1).split(1e-13),
    "thin map": random_map(1).split(1e-13),
    **{f"random {seed}": random_map(seed, 4, 12) for seed in range(3)},
}


@pytest.mark.parametrize("name", STIFF)
def test_stiff_processes_keep_their_digits(name):
    process, lags = STIFF[name], [1, 1000, 10**11]
    times = process.mean * np.array([1e-6, 1, 30])
    windows = process.mean * np.array([1e-6, 10, 1e12, 1e40])
    with mpmath.workdps(80):
        precise = Precise(process)
        moments = [float(precise.moment(k)) for k in (1, 2, 3)]
        correlations = [float(precise.autocorrelation(lag)) for lag in lags]
        shares = [float(precise.cdf(x)) for x in times.tolist()]
        dispersions = [float(precise.dispersion(t)) for t in windows.tolist()]
    assert_allclose(process.phase_distribution, np.array(precise.pi.tolist()[0], float), rtol=1e-12)
    assert_allclose([process.moment(k) for k in (1, 2, 3)], moments, rtol=1e-12)
    assert_allclose(process.autocorrelation(lags), correlations, atol=1e-12)
    assert_allclose(process.cdf(times), shares, rtol=1e-11)
    assert_allclose(process.index_of_dispersion(windows), dispersions, rtol=1e-9)
    assert_allclose(process.index_of_dispersion(), dispersions[-1], rtol=1e-9)
    assert_allclose(process.power_spectrum(0) * process.rate**2, dispersions[-1], rtol=1e-9)


def test_thinning_keeps_the_rate_however_little_is_left():
    for process in (qc.Exponential(3), qc.Erlang(2, rate=3), ALTERNATING.scaled(rate=3)):
        assert_allclose(process.split(1e-20).rate, 3e-20, rtol=1e-13)
        assert_allclose(process.split(1e-20).scaled(rate=1).scv, 1, rtol=1e-13)


@given(maps, st.floats(0, 7))
def test_spectrum_is_the_sum_of_the_covariances(process, omega):
    lags = np.arange(1, 3000)
    total = 1 + 2 * process.autocorrelation(lags) @ np.cos(lags * omega)
    assert process.power_spectrum(omega) == pytest.approx(process.variance * total, rel=1e-6)


@given(maps, maps, st.floats(0.01, 1))
def test_merging_adds_and_splitting_thins_the_variance_of_counts(first, second, kept):
    def variance(process):
        return process.rate * process.index_of_dispersion([0.3, 40])

    merged = qc.merge(first, second)
    assert merged.rate == pytest.approx(first.rate + second.rate)
    assert_allclose(variance(merged), variance(first) + variance(second), rtol=1e-10)
    thinned = kept**2 * variance(first) + kept * (1 - kept) * first.rate
    assert_allclose(variance(first.split(kept)), thinned, rtol=1e-10)


@given(maps)
def test_a_change_of_basis_changes_no_statistic(process):
    basis = np.eye(process.phases) + np.random.default_rng(0).normal(0, 0.3, process.D0.shape)
    basis += (1 - basis.sum(axis=1))[:, None] / process.phases
    similar = qc.MEP(*(np.linalg.solve(basis, D @ basis) for D in (process.D0, process.D1)))

    def statistics(p):
        counts = p.index_of_dispersion(), p.index_of_dispersion(5), *p.power_spectrum([0, 1])
        return [p.moment(3), p.joint_moment(2, 1, 40), p.cdf(1), p.quantile(0.9), *counts]

    assert_allclose(statistics(similar), statistics(process), rtol=1e-8)


def test_samples_have_the_moments_and_the_correlation():
    process = qc.MMPP([[-0.1, 0.1], [0.2, -0.2]], [1, 6])
    gaps = process.sample(400_000, 1)
    assert_allclose([gaps.mean(), gaps.var()], [process.mean, process.variance], rtol=0.03)
    assert np.mean(gaps[2:] * gaps[:-2]) == pytest.approx(process.joint_moment(1, 1, 2), rel=0.03)


def test_a_periodic_process_never_forgets():
    size = 0.375**2 / ALTERNATING.variance
    lags = [1, 2, 10**12 - 1, 10**12]
    assert_allclose(ALTERNATING.autocorrelation(lags), [-size, size, -size, size], rtol=1e-12)
    assert ALTERNATING.index_of_dispersion() == pytest.approx((1 + 1 / 16) / 2 / 0.625**2)
    assert not math.isnan(ALTERNATING.power_spectrum(math.pi))


def test_phases_that_are_left_for_good_do_not_count():
    process = qc.MAP([[-5, 1, 0], [0, -2, 0], [3, 0, -3]], [[4, 0, 0], [0, 2, 0], [0, 0, 0]])
    assert process.phase_distribution.tolist() == [0, 1, 0]
    assert_allclose([process.mean, process.scv, process.index_of_dispersion()], [0.5, 1, 1])


def test_erlang_formulas_agree_with_its_matrices():
    law = qc.Erlang(40, mean=2)
    general = qc.PhaseType(law.alpha, law.T)
    assert_allclose([general.scv, general.skewness], [law.scv, law.skewness], rtol=1e-10)
    assert_allclose(general.cdf([0.5, 2, 4]), law.cdf([0.5, 2, 4]), rtol=1e-10)
    assert_allclose(general.pdf([0.5, 2, 9]), law.pdf([0.5, 2, 9]), rtol=1e-10)


def test_matrices_may_be_rounded_sparse_strided_or_integer():
    D0, D1 = np.array([[-3, 1], [1, -1]]), np.array([[1, 1], [0, 0]])
    expected = qc.MAP(D0.tolist(), D1.tolist())
    assert qc.MAP(scipy.sparse.csr_array(D0), np.asfortranarray(D1, dtype=np.float32)) == expected
    rounded = qc.MAP(D0 + 1e-7 * np.eye(2), D1)
    D1[0, 0] = 7
    assert rounded.mean == expected.mean


def test_sampling_is_refused_where_it_would_never_end():
    with pytest.raises(qc.UnsupportedError, match="too slow"):
        STIFF["fast switching"].sample(1)


@pytest.mark.parametrize(
    ("build", "arguments", "message"),
    [
        (qc.MAP, (-np.eye(2), np.eye(2)), "reducible: phases 0 and 1"),
        (qc.MAP, ([[-2, 1], [0, 0]], [[1, 0], [0, 0]]), "no events"),
        (qc.MAP, ([[-1]], [[2]]), "row 0 of D0 \\+ D1 sums to 1"),
        (qc.MAP, ([[1]], [[-1]]), r"D1\[0, 0\] is -1"),
        (qc.MAP, ([[0, -1], [1, -1]], [[1, 0], [0, 0]]), r"D0\[0, 1\] is -1"),
        (qc.MAP, ([[-1]], np.eye(2)), "D1 must be 1 × 1"),
        (qc.MAP, ([-1], [1]), "dimension"),
        (qc.MAP, ([[-1, 0], [1]], [[1]]), "rectangular"),
        (qc.MAP, (np.zeros((0, 0)), []), "square"),
        (qc.MAP, ([[math.nan]], [[1]]), "finite"),
        (qc.MAP, ([[-1j]], [[1]]), "real numbers"),
        (qc.MAP, (None, None), "D0"),
        (qc.MAP, ([[-1e308]], [[1e308]]), "within"),
        (qc.MAP, ([[-1e-320]], [[1e-320]]), "highest rate"),
        (qc.MAP, (scipy.sparse.eye_array(10**5), None), "limit"),
        (qc.MMPP, ([[-1, 1], [1, -1]], [1]), "2 states"),
        (qc.MMPP, ([[-1, 1], [1, -1]], [1, -1]), r"rates\[1\]"),
        (qc.MMPP, ([[0.5, 0.5], [0.5, 0.5]], [1, 2]), "row 0 of Q"),
        (qc.MEP, ([[-1]], [[2]]), "be 0"),
        (qc.MEP, ([[1]], [[-1]]), "positive"),
        (qc.MEP, ([[0]], [[0]]), "no event"),
        (qc.MEP, (-np.eye(2), np.eye(2)), "no single stationary"),
        (qc.PhaseType, ([1, 0], [[-1, 1], [1, -1]]), "never lets go"),
        (qc.PhaseType, ([1, 0], [[-1, 2], [0, -1]]), "not be positive"),
        (qc.PhaseType, ([1], -np.eye(2)), "alpha has 1"),
        (qc.PhaseType, ([1.5, -0.5], -np.eye(2)), r"alpha\[1\]"),
        (qc.merge, (), "at least one"),
        (qc.merge, (ALTERNATING, qc.Uniform(0, 1)), "fit one first"),
        (qc.merge, (ALTERNATING,) * 13, "limit"),
        (ALTERNATING.split, (0,), "positive"),
        (ALTERNATING.split, (1.1,), "between 0 and 1"),
    ],
)
def test_bad_input_is_named(build, arguments, message):
    with pytest.raises(qc.ModelError, match=message):
        build(*arguments)
