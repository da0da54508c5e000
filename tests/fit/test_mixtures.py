import itertools
import pickle
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import qcore as qc
from qcore._kernels import em
from qcore.fit.branches import Branches

WEIBULL = qc.Weibull(mean=1e4, scv=10)
FITTERS = {
    "stratified": lambda x, **k: qc.fit.hyperexponential(x, 5, method="stratified", **k),
    "full": lambda x, **k: qc.fit.hyperexponential(x, 5, method="full", **k),
    "divided": lambda x, **k: qc.fit.hyperexponential(x, 5, method="divide-and-conquer", **k),
    "hyper-erlang": lambda x, **k: qc.fit.hyper_erlang(x, orders=[1, 1, 3], **k),
    "map": lambda x, **k: qc.fit.markovian_arrivals(x, 3, **k),
}
every_fitter = pytest.mark.parametrize("fitter", FITTERS.values(), ids=FITTERS)


def likelihood(law, values):
    return np.log(law.pdf(values)).mean()


@pytest.mark.parametrize("orders", [[1, 1, 1], [1, 4, 30]])
@pytest.mark.parametrize("size", [1, 15, 272, 1001])
def test_expectation_step_equals_the_plain_one(orders, size):
    rng = np.random.default_rng(size)
    x, w = rng.lognormal(size=size), rng.random(size)
    means, weights, k = np.array([4, 0.01, 1]), np.array([0.2, 0.3, 0.5]), np.array(orders)
    joint = weights * stats.gamma.pdf(x[:, None], k, scale=means / k)
    posterior = w[:, None] * joint / joint.sum(axis=1, keepdims=True)
    table = Branches(orders, 1e-30).table(np.log(means), np.log(weights))
    total, sums = em.mixture_step(x / 3, w, 3.0, table)
    assert total == pytest.approx(w @ np.log(joint.sum(axis=1)), rel=1e-11)
    assert sums[:2] == pytest.approx(np.array([np.ones(size), x]) @ posterior, rel=1e-10)
    if max(orders) > 1:
        assert sums[2] == pytest.approx(np.log(x) @ posterior, rel=1e-9)


def test_ten_phases_come_close_to_the_weibull():
    values = WEIBULL.sample(10**6, rng=2)
    fit = qc.fit.hyperexponential(values, phases=10)
    assert fit.converged
    assert fit.mean_log_likelihood > likelihood(WEIBULL, values) - 0.002
    assert fit.mean_log_likelihood == pytest.approx(likelihood(fit.process, values), abs=1e-8)


def test_strata_lose_nothing_against_all_samples_and_threads_change_nothing():
    values = WEIBULL.sample(150_000, rng=3)
    one, two = (qc.fit.hyperexponential(values, 4, method="full", workers=n) for n in (1, 2))
    assert one == two
    assert one.mean_log_likelihood == pytest.approx(likelihood(one.process, values), abs=1e-10)
    stratified = qc.fit.hyperexponential(values, 4)
    assert stratified.mean_log_likelihood == pytest.approx(one.mean_log_likelihood, abs=1e-6)


def test_a_long_trace_is_not_copied():
    values = np.random.default_rng(0).exponential(size=2 * 10**6)
    tracemalloc.start()
    qc.fit.hyperexponential(values, 10)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < values.nbytes / 10


def test_a_known_mixture_and_its_number_of_phases_are_found():
    truth = qc.HyperExponential([0.6, 0.3, 0.1], [100, 3, 0.1])
    fitted = qc.fit.hyperexponential(truth.sample(200_000, rng=1)).process
    assert fitted.rates == pytest.approx(truth.rates, rel=0.03)
    assert fitted.probabilities == pytest.approx(truth.probabilities, rel=0.03)
    assert qc.fit.hyperexponential(qc.Exponential(2).sample(50_000, rng=1)).process.phases == 1


def test_divide_and_conquer_follows_the_tail():
    values = WEIBULL.sample(300_000, rng=1)
    fit = qc.fit.hyperexponential(values, 10, method="divide-and-conquer")
    assert fit.process.phases == 10
    assert fit.mean_log_likelihood > likelihood(WEIBULL, values) - 0.003
    assert fit.process.quantile(0.999) == pytest.approx(np.quantile(values, 0.999), rel=0.2)


def test_two_humps_are_found():
    rng = np.random.default_rng(1)
    values = np.where(rng.random(10**5) < 0.4, rng.gamma(3, 1 / 3, 10**5), rng.gamma(7, 1, 10**5))
    true = np.log(0.4 * stats.gamma.pdf(values, 3, scale=1 / 3) + 0.6 * stats.gamma.pdf(values, 7))
    assert qc.fit.hyper_erlang(values, 10).mean_log_likelihood == pytest.approx(
        true.mean(), abs=1e-4
    )


@pytest.mark.parametrize("law", [qc.Lognormal(mean=1, scv=1), qc.Uniform(0, 1), WEIBULL], ids=repr)
def test_the_search_for_orders_is_as_good_as_trying_all(law):
    values = law.sample(5_000, rng=1)
    splits = (itertools.combinations_with_replacement(range(1, 7), n) for n in range(1, 7))
    every = [orders for orders in itertools.chain(*splits) if sum(orders) == 6]
    best = max(qc.fit.hyper_erlang(values, orders=each).mean_log_likelihood for each in every)
    assert qc.fit.hyper_erlang(values, 6).mean_log_likelihood > best - 1e-3


@pytest.mark.parametrize("name", FITTERS)
def test_the_likelihood_never_falls(name):
    values = qc.Lognormal(mean=1, scv=5).sample(1_500, rng=4)
    fits = [FITTERS[name](values, max_iter=steps, tol=0) for steps in (1, 2, 4, 7, 13, 25, 60)]
    assert np.diff([fit.mean_log_likelihood for fit in fits]).min() > -1e-7
    assert not fits[0].converged
    assert "still rising" in fits[0].warnings[0]


@every_fitter
def test_the_unit_of_time_does_not_matter(fitter):
    values = WEIBULL.sample(3_000, rng=5)
    plain, tiny = fitter(values), fitter(values * 2.0**-80)
    assert tiny.mean_log_likelihood - 80 * np.log(2) == pytest.approx(
        plain.mean_log_likelihood, abs=1e-9
    )
    assert pickle.loads(pickle.dumps(plain)) == plain


@every_fitter
@given(values=st.lists(st.floats(1e-12, 1e12), min_size=1, max_size=30))
def test_any_positive_values_give_a_finite_fit_with_their_mean(fitter, values):
    fit = fitter(values, max_iter=30)
    assert np.isfinite(fit.mean_log_likelihood)
    assert fit.process.mean == pytest.approx(np.mean(values), rel=1e-6)


@every_fitter
@pytest.mark.parametrize("wrap", [np.array, qc.Trace])
def test_a_rounded_clock_still_gives_poisson(fitter, wrap):
    gaps = np.diff(np.floor(np.cumsum(np.random.default_rng(1).exponential(size=20_000))))
    fit = fitter(wrap(gaps))
    assert (fit.process.mean, fit.process.scv) == pytest.approx((1, 1), rel=0.04)
    assert np.abs(fit.process.D0).max() < 100
    assert any("ties" in note and "resolution of 1" in note for note in fit.warnings)


def test_true_batches_stay_batches():
    rng = np.random.default_rng(1)
    gaps = rng.exponential(size=20_000) * (rng.random(20_000) < 0.5)
    fit = qc.fit.hyperexponential(gaps, 2)
    assert fit.process.scv == pytest.approx(3, rel=0.05)
    assert "no clock explains" in fit.warnings[0]


def test_constant_values():
    assert qc.fit.hyper_erlang([1] * 5, phases=5).process == qc.Erlang(5, mean=1)
    fit = qc.fit.hyperexponential([1] * 5, phases=5)
    assert fit.mean_log_likelihood == pytest.approx(-1)
    assert "hyper-Erlang" in fit.warnings[0]


@every_fitter
def test_integers_and_strided_arrays_count_as_their_values(fitter):
    values = np.random.default_rng(1).integers(90_000, 110_000, 60_000, dtype=np.int32)[::20]
    fit = fitter(values)
    assert fit == fitter(values.astype(float))
    assert fit.process.mean == pytest.approx(values.mean())


@every_fitter
@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([], "empty"),
        ([0, 0], "every value is 0"),
        (np.array([1, -2.0]), r"values\[1\] is -2"),
        (np.array([1, np.nan]), r"values\[1\] is nan"),
        (np.array([np.inf, 1]), r"values\[0\] is inf"),
        ([1e308, 1e308], "overflows"),
        (np.ones((2, 2)), "1 dimension"),
        (["a"], "real numbers"),
        (WEIBULL, "must be samples"),
    ],
)
def test_bad_values_are_refused(fitter, values, message):
    with pytest.raises(qc.ModelError, match=message):
        fitter(values)


@pytest.mark.parametrize(
    "fitter",
    [
        qc.fit.hyperexponential,
        qc.fit.hyper_erlang,
        qc.fit.markovian_arrivals,
        qc.fit.time_scales,
        qc.fit.automatic,
    ],
)
@pytest.mark.parametrize("size", [0, 2.5, 10**9])
def test_bad_sizes_are_refused(fitter, size):
    with pytest.raises(qc.ModelError, match="phases|states"):
        fitter([1.0, 2.0], size)
