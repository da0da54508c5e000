"""The compiled density, distribution function, quantiles and likelihood of a MAP."""

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.linalg import expm

import qcore as qc


def random_law(seed, phases, spread):
    rng = np.random.default_rng(seed)
    moves = rng.random((phases, phases + 1)) * (rng.random((phases, phases + 1)) < 0.6)
    moves[range(phases), range(1, phases + 1)] += 0.1
    moves *= 10 ** rng.uniform(0, spread, (phases, 1))
    np.fill_diagonal(moves, 0)
    return qc.PhaseType(rng.dirichlet(np.ones(phases)), moves[:, :-1] - np.diag(moves.sum(axis=1)))


LAWS = st.builds(random_law, st.integers(0, 10**6), st.integers(1, 5), st.sampled_from([0, 4, 12]))


@settings(max_examples=12, deadline=None, derandomize=True)
@given(LAWS)
def test_against_high_precision(law):
    with mpmath.workdps(60):
        T, exits = mpmath.matrix(law.T.tolist()), mpmath.matrix(law.exit_rates.tolist())
        for i in range(law.phases):
            T[i, i] -= sum(T[i, :]) + exits[i]
        for x in law.mean * np.array([1e-9, 0.3, 40]):
            row = mpmath.matrix([law.alpha.tolist()]) * mpmath.expm(T * x)
            below = sum(map(mpmath.mpf, law.alpha)) - sum(row)
            assert law.pdf(x) == pytest.approx(float((row * exits)[0]), rel=1e-11, abs=0)
            assert law.cdf(x) == pytest.approx(float(below), rel=1e-11, abs=0)
            assert law.to_scipy().sf(x) == pytest.approx(float(sum(row)), rel=1e-11, abs=0)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(LAWS)
def test_quantiles_invert_both_tails(law):
    p = np.array([1e-100, 1e-12, 0.01, 0.5])
    assert law.cdf(law.quantile(p)) == pytest.approx(p, rel=1e-10, abs=0)
    q = 2.0 ** -np.array([2, 20, 53])
    assert law.to_scipy().sf(law.quantile(1 - q)) == pytest.approx(q, rel=1e-10, abs=0)
    assert law.quantile(0) == law.cdf(0) == 0


@pytest.mark.parametrize("phases", [2, 30])
def test_a_chain_keeps_its_digits_near_zero_and_far_out(phases):
    law, truth = qc.HypoExponential([1.0] * phases), stats.gamma(phases)
    x, p = np.geomspace(1e-6, 500, 100_000), np.geomspace(1e-30, 0.999999, 100_000)
    np.testing.assert_allclose(law.pdf(x), truth.pdf(x), rtol=1e-11)
    np.testing.assert_allclose(law.cdf(x), truth.cdf(x), rtol=1e-11)
    np.testing.assert_allclose(law.quantile(p), truth.ppf(p), rtol=1e-11)
    assert law.log_likelihood([1e7, 2]) == pytest.approx(truth.logpdf([1e7, 2]).sum(), rel=1e-12)


@pytest.mark.parametrize("law", [random_law(1, 6, 8), qc.HyperExponential([0.9, 0.1], [1e4, 1])])
def test_many_points_give_what_few_do(law):
    x = np.append(law.sample(50_000, rng=1), [0, -1, 1e-200, 900 * law.mean])
    for function, points in ((law.pdf, x), (law.cdf, x), (law.quantile, law.cdf(x[:-1]))):
        few = np.concatenate([function(part) for part in np.array_split(points, 50)])
        np.testing.assert_allclose(function(points), few, rtol=1e-11)
    assert law.pdf([]).shape == law.quantile([]).shape == (0,)


def test_the_likelihood_of_a_map_is_the_product_of_its_matrices():
    process = qc.merge(qc.MMPP([[-0.1, 0.1], [0.3, -0.3]], [0, 40]), qc.Erlang(3, mean=1))
    times, row, total = [*process.sample(200, rng=1), 0, 30], process.alpha, 0.0
    for time in times:
        row = row @ expm(process.D0 * time) @ process.D1
        total, row = total + np.log(row.sum()), row / row.sum()
    assert process.log_likelihood(times) == pytest.approx(total, abs=1e-8)


def test_impossible_times_have_no_likelihood():
    law = qc.Erlang(2, mean=1)
    assert law.log_likelihood([1, 0]) == qc.MAP(law.D0, law.D1).log_likelihood([1, 0, 1]) == -np.inf
