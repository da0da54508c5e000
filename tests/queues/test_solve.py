import dataclasses
import math
import pickle

import mpmath
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import qcore as qc
from qcore._kernels import station
from qcore.queues.servers import compiled_servers
from tests.queues.reference import DenseQueue, random_law, random_map

E = qc.Exponential
BURSTY = qc.MMPP([[-0.1, 0.1], [0.3, -0.3]], [0.4, 2.0])


@pytest.mark.parametrize(
    ("rate", "capacity", "measure", "value"),
    [
        (1, 1, "loss_probability", 1 / 2),
        (1, 2, "loss_probability", 1 / 3),
        (1, 3, "mean_jobs", 1.5),
        (2, 2, "throughput", 6 / 7),
        (2, 2, "mean_jobs", 10 / 7),
        (2, 2, "mean_response", 5 / 3),
        (0.5, 200, "loss_probability", 3.1115076e-61),
    ],
)
def test_capacity_counts_the_job_in_service(rate, capacity, measure, value):
    assert_allclose(getattr(qc.solve_queue(E(rate), E(1), capacity), measure), value, rtol=2e-8)


@pytest.mark.parametrize("capacity", [1, 7, 1000, 10**6])
@pytest.mark.parametrize("load", [1e-6, 0.3, 0.999999, 1, 1.000001, 1.5, 1e3])
def test_mm1k_to_nine_digits(load, capacity):
    queue = qc.solve_queue(E(load), E(1), capacity)
    with mpmath.workdps(150):
        rho, n = mpmath.mpf(load) + mpmath.mpf("1e-25"), capacity + 1
        loss = (1 - rho) * rho**capacity / (1 - rho**n)
        mean = rho / (1 - rho) - n * rho**n / (1 - rho**n)
        variance = rho / (1 - rho) ** 2 - n**2 * rho**n / (1 - rho**n) ** 2
        throughput = rho * (1 - loss)
        expected = [float(x) for x in (loss, mean, variance, throughput, mean / throughput)]
    keys = ("loss_probability", "mean_jobs", "var_jobs", "throughput", "mean_response")
    assert_allclose([getattr(queue, key) for key in keys], expected, rtol=1e-9)


def test_mm1_percentiles():
    queue = qc.solve_queue(E(0.8), E(1))
    assert queue.response_quantile(0.95) == pytest.approx(14.978661, abs=1e-6)
    assert queue.wait_quantile(0.95) == pytest.approx(13.862944, abs=1e-6)
    assert queue.wait_quantile(0.1) == queue.response_quantile(0) == 0
    assert_allclose(queue.jobs_distribution[:100], 0.2 * 0.8 ** np.arange(100), rtol=1e-12)


@pytest.mark.parametrize("capacity", [None, 5000])
@pytest.mark.parametrize("p", [1e-4, 0.5, 1 - 1e-7])
def test_quantiles_in_both_tails(p, capacity):
    found = qc.solve_queue(E(0.9), E(1), capacity).response_quantile(p)
    assert found == pytest.approx(-10 * math.log1p(-p), rel=1e-5)


def test_quantiles_of_a_long_overloaded_queue_are_those_of_an_erlang_mixture():
    from scipy.stats import gamma

    queue, short = qc.solve_queue(E(2), E(1), 100_000), np.arange(60)
    for p in (0.01, 0.99):
        reached = 0.5 ** (short + 1) @ gamma.cdf(queue.response_quantile(p), 100_000 - short)
        assert reached == pytest.approx(p, abs=1e-6)


def test_pollaczek_khinchine_with_widely_spread_rates():
    service = qc.fit.moments(mean=1, scv=1e4)
    queue = qc.solve_queue(E(0.99), service)
    assert queue.mean_wait == pytest.approx(0.99 * service.moment(2) / 0.02, rel=1e-9)
    second = 2 * queue.mean_wait**2 + 0.99 * service.moment(3) / 0.03
    assert queue.wait_moment(2) == pytest.approx(second, rel=1e-7)
    assert queue.wait_probability == pytest.approx(0.99)


@given(st.integers(0, 10**6), st.integers(1, 3), st.integers(0, 3), st.booleans())
def test_everything_agrees_with_the_dense_chain(seed, servers, room, renewal):
    rng = np.random.default_rng(seed)
    arrivals = random_map(rng, rng.integers(1, 4), servers * rng.uniform(0.3, 2))
    service = (random_law if renewal else random_map)(rng, rng.integers(1, 6 - servers), 1.0)
    queue = qc.solve_queue(arrivals, service, servers + room, servers)
    dense = DenseQueue(arrivals, service, servers + room, servers)
    jobs = np.arange(servers + room + 1)
    assert_allclose(queue.jobs_distribution, dense.jobs_distribution, rtol=1e-7)
    assert queue.mean_jobs == pytest.approx(dense.jobs_distribution @ jobs)
    assert queue.var_jobs == pytest.approx(dense.jobs_distribution @ (jobs - queue.mean_jobs) ** 2)
    assert queue.loss_probability == pytest.approx((dense.pi @ dense.refused).sum() / arrivals.rate)
    assert queue.residual < 1e-13
    for k in (1, 2, 4):
        assert queue.departure_moment(k) == pytest.approx(dense.gap_moment(dense.leaving, k))
        assert queue.loss_moment(k) == pytest.approx(dense.gap_moment(dense.refused, k))
    for name in ("wait", "response") if room else ("response",):
        start, T = dense.tagged_job(name == "response")
        sojourn = np.linalg.inv(-T)
        assert getattr(queue, f"mean_{name}") == pytest.approx((start @ sojourn).sum())
        third = 6 * (start @ sojourn @ sojourn @ sojourn).sum()
        assert getattr(queue, f"{name}_moment")(3) == pytest.approx(third)
        time = getattr(queue, f"{name}_quantile")(1 - start.sum() / 5)
        assert (start @ scipy.linalg.expm(T * time)).sum() == pytest.approx(start.sum() / 5)
        assert getattr(queue, f"{name}_cdf")(time) == pytest.approx(1 - start.sum() / 5)


@given(st.integers(0, 10**6), st.integers(1, 3), st.booleans())
def test_no_capacity_is_the_limit_of_large_ones(seed, servers, renewal):
    rng = np.random.default_rng(seed)
    arrivals = random_map(rng, 3, 0.7 * servers)
    service = (random_law if renewal else random_map)(rng, 2, 1.0)
    unlimited, large = (qc.solve_queue(arrivals, service, k, servers) for k in (None, 3000))
    assert unlimited.to_dict() == pytest.approx(large.to_dict())
    length = len(unlimited.jobs_distribution)
    assert_allclose(unlimited.jobs_distribution, large.jobs_distribution[:length], rtol=1e-8)
    assert unlimited.jobs_distribution.sum() == pytest.approx(1, abs=1e-13)
    assert unlimited.residual < 1e-13
    assert unlimited.loss_moment(2) == math.inf
    for name, argument in [
        ("departure_moment", 3),
        ("wait_moment", 2),
        ("response_moment", 3),
        ("wait_quantile", 0.95),
        ("response_quantile", 0.5),
    ]:
        assert getattr(unlimited, name)(argument) == pytest.approx(getattr(large, name)(argument))


def test_rare_losses_keep_their_relative_accuracy():
    # In M/M/1/K rare losses come in geometric bursts, which makes their SCV (1 + ρ) / (1 − ρ).
    queue = qc.solve_queue(E(0.5), E(1), 200)
    assert queue.loss_moment(2) / queue.loss_moment(1) ** 2 - 1 == pytest.approx(3, rel=1e-10)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize(("capacity", "servers"), [(None, 1), (30, 1), (None, 2), (9, 3)])
def test_the_unit_of_time_does_not_matter(unit, capacity, servers):
    def summary(unit):
        service = qc.fit.moments(mean=unit, scv=0.3)
        q = qc.solve_queue(BURSTY.scaled(rate=0.8 * servers / unit), service, capacity, servers)
        times = np.array([q.mean_wait, q.wait_quantile(0.9), q.response_quantile(0.9)]) / unit
        return [q.mean_jobs, q.var_jobs, q.loss_probability, q.departure_scv, *times]

    assert_allclose(summary(unit), summary(1), rtol=1e-9)


@pytest.mark.parametrize("capacity", [None, 12])
def test_arrivals_may_have_entries_of_any_sign(capacity):
    B = np.array([[2.0, -1.0], [3.0, -2.0]])
    signed = qc.MEP(*(np.linalg.solve(B, D @ B) for D in (BURSTY.D0, BURSTY.D1)))
    assert signed.D1.min() < 0
    ours, plain = (qc.solve_queue(a, qc.Erlang(3, mean=1), capacity) for a in (signed, BURSTY))
    assert ours.to_dict() == pytest.approx(plain.to_dict())
    assert ours.wait_quantile(0.9) == pytest.approx(plain.wait_quantile(0.9))
    assert ours.departure_scv == pytest.approx(plain.departure_scv)
    assert ours.loss_moment(2) == pytest.approx(plain.loss_moment(2))


def test_other_laws_and_samples_are_fitted_with_a_warning():
    queue = qc.solve_queue(E(0.5), qc.Lognormal(mean=1, scv=2))
    assert queue.mean_wait == pytest.approx(1.5, rel=1e-6)
    assert queue.warnings[0].startswith("service: Lognormal")
    gaps = np.random.default_rng(1).exponential(2, 5000)
    queue = qc.solve_queue(gaps, E(1))
    assert queue.mean_jobs == pytest.approx(1, rel=0.1)
    assert queue.warnings[0].startswith("arrivals:")


def test_a_huge_capacity_is_solved_if_it_is_never_reached_and_refused_otherwise():
    assert qc.solve_queue(E(0.5), E(1), 10**9).mean_jobs == pytest.approx(1)
    with pytest.raises(qc.UnsupportedError, match="the limit is"):
        qc.solve_queue(E(2), E(1), 10**9)


def test_results_are_frozen_and_pickle():
    queue = qc.solve_queue(BURSTY, qc.Erlang(2, mean=1), 9, 2)
    quantile = queue.wait_quantile(0.99)
    assert pickle.loads(pickle.dumps(queue)).wait_quantile(0.99) == quantile
    with pytest.raises(dataclasses.FrozenInstanceError):
        queue.mean_jobs = 0
    with pytest.raises(ValueError, match="read-only"):
        queue.jobs_distribution[0] = 1


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"arrivals": E(1)}, qc.UnstableError, "load is 1,"),
        ({"arrivals": E(7), "servers": 2}, qc.UnstableError, "load is 3.5,"),
        ({"arrivals": 0.5}, qc.ModelError, "arrivals must be a process"),
        ({"service": qc.MEP([[-1]], [[1]]), "servers": 2}, qc.UnsupportedError, "one server"),
        ({"capacity": 0}, qc.ModelError, "capacity must be at least 1"),
        ({"capacity": 2.5}, qc.ModelError, "whole number"),
        ({"capacity": 2, "servers": 3}, qc.ModelError, "less than the 3 servers"),
        ({"servers": "many"}, qc.ModelError, "servers must be a number"),
        ({"arrivals": E(9e6), "servers": 10**7 - 10**6 + 99}, qc.UnsupportedError, "too many"),
    ],
)
def test_bad_input_is_named(changes, error, words):
    with pytest.raises(error, match=words):
        qc.solve_queue(**{"arrivals": E(0.5), "service": E(1), **changes})


@pytest.mark.parametrize(
    "matrix", [np.ones((2, 3)), np.ones((2, 2), np.float32), np.ones((2, 4))[:, ::2], [[1.0]], []]
)
def test_the_kernel_refuses_arrays_it_cannot_read(matrix):
    with pytest.raises(ValueError, match=r"float64|phase"):
        station.solve(matrix, matrix, compiled_servers(E(1), 1), 5, 0, 0)
