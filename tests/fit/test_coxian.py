import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.linalg import expm

import qcore as qc
from qcore._kernels import acyclic

SIZE = 20_000


def series(rates):
    return np.diag(rates[:-1], 1) - np.diag(rates)


def textbook_step(points, weights, start, rates):
    """Asmussen's sums, with the convolution integral from a block matrix exponential."""
    m, T = len(rates), series(rates)
    exits = -T.sum(axis=1)
    block = np.block([[T, np.outer(exits, start)], [np.zeros((m, m)), T]])
    likelihood, starts, times = 0.0, np.zeros(m), np.zeros(m)
    for x, weight in zip(points, weights, strict=True):
        power = expm(block * x)
        ahead = power[:m, :m] @ exits
        density = start @ ahead
        likelihood += weight * np.log(density)
        starts += weight * start * ahead / density
        times += weight * np.diag(power[:m, m:]) / density
    return likelihood, qc.PhaseType(starts, series(np.cumsum(starts) / times))


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(1, 11), st.floats(0, 2))
def test_a_step_equals_the_textbook_one(seed, phases, spread):
    rng = np.random.default_rng(seed)
    points, weights = np.sort(rng.lognormal(-0.5, 0.7, 9)), rng.dirichlet(np.ones(9))
    rates, start = rng.lognormal(0.5, spread, phases), rng.dirichlet(np.ones(phases))
    parameters = np.concatenate([-np.log(rates), np.sqrt(start)])
    likelihood, update = acyclic.step(points, weights, parameters, 1e-30, 1e30)
    expected, law = textbook_step(points, weights, start, rates)
    assert likelihood == pytest.approx(expected, abs=1e-8)
    assert (np.diff(update[:phases]) <= 0).all()
    found = qc.PhaseType(update[phases:] ** 2, series(np.exp(-update[:phases])))
    assert found.pdf(points) == pytest.approx(law.pdf(points), rel=1e-6)


def test_eight_phases_come_close_to_a_lognormal_law():
    truth = stats.lognorm(0.8)
    values, fresh = truth.rvs((2, 200_000), random_state=1)
    fit = qc.fit.coxian(values, phases=8)
    assert 0 < truth.logpdf(fresh).mean() - fit.score(fresh) < 0.001
    assert fit.process.mean == pytest.approx(values.mean(), rel=1e-12)
    assert fit.mean_log_likelihood == pytest.approx(np.log(fit.process.pdf(values)).mean())
    assert (fit.model, fit.process.phases, fit.converged) == ("coxian", 8, True)
    T = fit.process.T
    assert fit.process.alpha[0] == 1
    assert np.array_equal(T, np.triu(np.tril(T, 1)))


def test_it_recovers_a_coxian_law():
    truth = qc.PhaseType([1, 0, 0], [[-9, 9, 0], [0, -3, 1], [0, 0, -0.2]])
    fit = qc.fit.coxian(truth.sample(200_000, rng=1), 3)
    assert pytest.approx(truth.T, rel=0.1, abs=0.02) == fit.process.T


SHAPES = {
    "shifted": lambda rng: 1 + rng.exponential(size=SIZE),
    "two humps": lambda rng: np.append(rng.gamma(5, 0.02, SIZE), rng.gamma(4, 2, SIZE)),
    "spike and hump": lambda rng: np.append(rng.exponential(0.01, SIZE), rng.gamma(9, 2, SIZE)),
    "heavy tail": lambda rng: rng.weibull(0.4, SIZE),
    "outlier": lambda rng: np.append(rng.gamma(9, size=SIZE), 1e9),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_it_is_as_likely_as_the_mixtures_that_it_contains(shape):
    values = SHAPES[shape](np.random.default_rng(2))
    rivals = qc.fit.hyper_erlang(values, 6), qc.fit.hyperexponential(values, 6)
    fit = qc.fit.coxian(values, 6)
    assert fit.mean_log_likelihood > max(each.mean_log_likelihood for each in rivals) - 2e-4
    assert fit.score(values) == pytest.approx(fit.mean_log_likelihood, abs=1e-6)


@pytest.mark.parametrize("unit", [1e-40, 1e40])
def test_the_unit_of_time_does_not_matter(unit):
    values = SHAPES["shifted"](np.random.default_rng(2))
    plain, scaled = qc.fit.coxian(values, 4), qc.fit.coxian(values * unit, 4)
    assert scaled.mean_log_likelihood + np.log(unit) == pytest.approx(
        plain.mean_log_likelihood, abs=1e-4
    )


@pytest.mark.parametrize(
    "values", [[3.0], [0, 5], [2] * 50, [1e-25, 1, 1e25], [0] * 99 + [1], [1e-300, 1]], ids=str
)
@pytest.mark.parametrize("phases", [1, 5])
def test_odd_values_keep_their_mean(values, phases):
    fit = qc.fit.coxian(values, phases, max_iter=100)
    assert fit.process.mean == pytest.approx(np.mean(values), rel=1e-9)
    assert np.isfinite(fit.mean_log_likelihood)


def test_too_many_phases_are_refused():
    with pytest.raises(qc.ModelError, match="phases is 65; the limit is 64"):
        qc.fit.coxian([1, 2], 65)


@pytest.mark.parametrize("sigma", [8, 10])
def test_values_that_span_more_digits_than_a_float_has(sigma):
    values = np.random.default_rng(1).lognormal(0, sigma, 3000)
    fit = qc.fit.coxian(values)
    assert fit.mean_log_likelihood == pytest.approx(fit.score(values), abs=1e-6)
    assert fit.score(values) > qc.fit.hyperexponential(values, 8).score(values) - 0.01


def test_too_few_phases_for_steady_values_are_pointed_out():
    times = np.random.default_rng(1).exponential(1, 1000)
    assert "cannot go below 0.125" in qc.fit.coxian(100 + times).warnings[0]
    assert not qc.fit.coxian(times, phases=1).warnings
