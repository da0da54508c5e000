import itertools
import math
import pickle
from collections import defaultdict

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import qcore as qc
from qcore.queues import slotted_delays
from qcore.queues.slotted import departure_process

BURSTY = qc.MMBP(0.9, 0.8, 0.7, 0.1)
chances = st.floats(0.05, 0.95)
mmbps = st.builds(qc.MMBP, chances, chances, chances, chances)
services = mmbps | st.builds(qc.Geometric, rate=chances)


def by_enumeration(arrivals, rate, capacity, servers):
    """The distribution of the number of jobs, from the rules of a slot applied one by one."""
    P = np.zeros((capacity + 1, 2, capacity + 1, 2))
    stays, brings = (arrivals.p, arrivals.q), (arrivals.alpha, arrivals.beta)
    for n, i, j, came in itertools.product(range(capacity + 1), (0, 1), (0, 1), (0, 1)):
        chance = (stays[i] if i == j else 1 - stays[i]) * (brings[j] if came else 1 - brings[j])
        for ends in itertools.product((0, 1), repeat=min(n, servers)):
            weight = math.prod(rate if end else 1 - rate for end in ends)
            P[n, i, min(n + came, capacity) - sum(ends), j] += chance * weight
    P = P.reshape(2 * capacity + 2, -1)
    return np.linalg.matrix_power(P, 2**14)[0].reshape(-1, 2).sum(axis=1)


@given(mmbps, chances, st.integers(1, 3), st.integers(0, 5))
def test_agrees_with_the_rules_of_a_slot(arrivals, rate, servers, room):
    queue = qc.solve_queue(arrivals, qc.Geometric(rate=rate), servers + room, servers)
    expected = by_enumeration(arrivals, rate, servers + room, servers)
    assert_allclose(queue.jobs_distribution, expected, atol=1e-10)
    assert queue.throughput == pytest.approx(queue.utilization * servers * rate)
    assert queue.residual < 1e-14


@given(mmbps, services, st.integers(1, 3), st.integers(0, 12))
def test_times_obey_littles_law_and_agree_with_each_other(arrivals, service, servers, room):
    servers = servers if service.phases == 1 else 1
    queue = qc.solve_queue(arrivals, service, servers + room, servers)
    assert queue.wait_moment(1) == pytest.approx(queue.mean_wait, rel=1e-10, abs=1e-15)
    assert queue.response_moment(1) == pytest.approx(queue.mean_jobs / queue.throughput, rel=1e-10)
    for cdf, quantile in [
        (queue.wait_cdf, queue.wait_quantile),
        (queue.response_cdf, queue.response_quantile),
    ]:
        assert cdf(quantile(0.9) - 1) < 0.9 <= cdf(quantile(0.9)) + 1e-12


@pytest.mark.parametrize("direct", [4096, 0])
@pytest.mark.parametrize("rate", [1e-6, 0.3, 0.49])
def test_bernoulli_arrivals_have_a_geometric_response_time(rate, direct, monkeypatch):
    monkeypatch.setattr(slotted_delays, "_LONGEST_DIRECT", direct)
    queue = qc.solve_queue(qc.Geometric(rate=rate), qc.Geometric(mean=2))
    law = qc.Geometric(mean=(1 - rate) / (0.5 - rate))
    assert queue.mean_response == pytest.approx(law.mean, rel=1e-11)
    assert queue.response_moment(3) == pytest.approx(law.moment(3), rel=1e-8)
    assert queue.response_quantile(0.99) == law.quantile(0.99)
    assert queue.response_cdf(7.5) == pytest.approx(law.cdf(7))
    # Burke's theorem holds in slots too.
    assert queue.departure_scv == pytest.approx(1 - rate)
    assert departure_process(queue, 3).autocorrelation(1) == pytest.approx(0, abs=1e-12)


@given(mmbps, services, st.integers(2, 5))
def test_clipping_keeps_the_gaps_and_the_first_lags(arrivals, service, level):
    queue = qc.solve_queue(arrivals, service, 9)
    exact, clipped = departure_process(queue), departure_process(queue, level)
    lags = range(1, level)
    assert clipped.phases < exact.phases
    assert_allclose(clipped.pdf([1, 2, 5]), exact.pdf([1, 2, 5]), rtol=1e-10)
    assert_allclose(clipped.autocorrelation(lags), exact.autocorrelation(lags), atol=1e-11)
    assert clipped.count_autocorrelation(1) == pytest.approx(exact.count_autocorrelation(1))
    assert exact.rate == pytest.approx(queue.throughput)
    assert exact.moment(3) == pytest.approx(queue.departure_moment(3))


def test_gaps_agree_with_a_run_of_the_rules():
    rng, jobs, times = np.random.default_rng(1), 0, defaultdict(list)
    for slot, (came, *ends) in enumerate((rng.random((100_000, 3)) < [0.6, 0.3, 0.3]).tolist()):
        left = sum(ends[:jobs])
        times["left"] += [slot] * left
        times["lost"] += [slot] * (came and jobs == 3)
        jobs = min(jobs + came, 3) - left
    queue = qc.solve_queue(qc.Geometric(rate=0.6), qc.Geometric(rate=0.3), 3, 2)
    assert queue.departure_moment(2) == pytest.approx(
        np.mean(np.diff(times["left"]) ** 2), rel=0.02
    )
    assert queue.loss_moment(2) == pytest.approx(np.mean(np.diff(times["lost"]) ** 2), rel=0.06)


@pytest.mark.parametrize("capacity", [2, 50, None])
def test_service_of_one_slot_never_makes_a_job_wait(capacity):
    queue = qc.solve_queue(BURSTY, qc.Geometric(mean=1), capacity)
    assert (queue.loss_probability, queue.mean_wait) == (0, 0)
    assert queue.mean_jobs == pytest.approx(BURSTY.rate)
    assert (queue.response_quantile(0.999), queue.departure_scv) == (1, pytest.approx(BURSTY.scv))


@pytest.mark.parametrize(("capacity", "loss", "jobs"), [(1, 0.5, 0.5), (5, 0, 1)])
def test_a_job_in_every_slot_starts_from_an_empty_queue(capacity, loss, jobs):
    queue = qc.solve_queue(qc.Geometric(mean=1), qc.Geometric(mean=1), capacity)
    assert_allclose([queue.loss_probability, queue.mean_jobs], [loss, jobs])


def test_tiny_losses_keep_their_digits():
    # A birth-death chain whose last step down is not undone by an arrival.
    queue = qc.solve_queue(qc.Geometric(rate=0.2), qc.Geometric(rate=0.5), 300)
    assert_allclose(queue.loss_probability, 0.6 * 0.5 * 0.25**298 * 0.2, rtol=1e-10)


def test_infinitely_many_servers():
    queue = qc.solve_queue(qc.Geometric(rate=0.5), qc.Geometric(mean=40), servers="infinite")
    assert_allclose([queue.mean_jobs, queue.var_jobs], [20, 20 - 0.25 / (1 - 0.975**2)])
    assert (queue.utilization, queue.mean_wait) == (0, 0)
    assert queue.response_quantile(0.9) == qc.Geometric(mean=40).quantile(0.9)


def test_result_pickles():
    queue = qc.solve_queue(BURSTY, qc.Geometric(mean=1.5), 6)
    assert pickle.loads(pickle.dumps(queue)).wait_quantile(0.9) == queue.wait_quantile(0.9) > 0


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((BURSTY, qc.Exponential(1)), qc.ModelError, "both count in slots"),
        ((BURSTY, qc.Geometric(mean=2)), qc.UnstableError, "load is 1"),
        ((BURSTY, BURSTY, 5, 2), qc.UnsupportedError, "geometric"),
        ((BURSTY, qc.Geometric(mean=9), 10**9), qc.UnsupportedError, "limit"),
        ((BURSTY, qc.Geometric(mean=10**7), None, "infinite"), qc.UnsupportedError, "limit"),
    ],
)
def test_refusals(arguments, error, message):
    with pytest.raises(error, match=message):
        qc.solve_queue(*arguments)
