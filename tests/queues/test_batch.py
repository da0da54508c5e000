import math
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import qcore as qc
from qcore.processes.batch import BMAP

PAIRS = qc.BMAP([[[-0.4]], [[0.3]], [[0.1]]])
ALTERNATING = qc.MAP([[-4, 0], [0, -1]], [[1, 3], [0.9, 0.1]])
SERVICES = [qc.Exponential(mean=1), qc.Erlang(2, mean=1), ALTERNATING]


def random_bmap(seed, phases=2, reach=3, rate=1.0):
    D = np.random.default_rng(seed).random((reach + 1, phases, phases)) ** 3
    D[0] -= np.diag(D.sum(axis=(0, 2)))
    return qc.BMAP(D).scaled(rate=rate)


def constant_batches(size, rate):
    D = np.zeros((size + 1, 1, 1))
    D[0], D[size] = -rate / size, rate / size
    return qc.BMAP(D)


def unrolled(process, speed=1e8):
    """A MAP that lets the jobs of a batch in one after another, very fast."""
    m, reach = process.phases, len(process.D) - 1
    D0 = -speed * np.eye(m * reach)
    D1 = speed * np.eye(m * reach, k=-m)
    D0[:m, :m], D1[:m] = process.D[0], np.hstack(list(process.D[1:]))
    return qc.MAP(D0, D1)


def summary(queue):
    return [
        *queue.to_dict().values(),
        *queue.jobs_distribution[:3],
        queue.departure_scv,
        queue.departure_moment(3),
        queue.wait_moment(2),
        queue.response_moment(2),
        queue.wait_probability,
        queue.response_quantile(0.9),
    ]


@pytest.mark.parametrize("service", SERVICES)
@pytest.mark.parametrize(
    ("capacity", "servers"), [(2, 1), (9, 1), (None, 1), (2, 2), (7, 4), (None, 2)]
)
def test_agrees_with_jobs_that_arrive_in_quick_succession(service, capacity, servers):
    arrivals = random_bmap(4, rate=0.7 * servers * service.rate)
    queue = qc.solve_queue(arrivals, service, capacity, servers)
    near = qc.solve_queue(unrolled(arrivals), service, capacity, servers)
    assert_allclose(summary(queue), summary(near), rtol=1e-5, atol=1e-7)
    assert queue.loss_moment(3) == pytest.approx(near.loss_moment(3), rel=1e-5)
    assert queue.residual < 1e-14


@given(st.integers(0, 10**6), st.sampled_from(SERVICES), st.integers(1, 3), st.integers(0, 30))
def test_littles_law_holds_for_the_distribution_of_the_wait(seed, service, servers, room):
    arrivals = random_bmap(seed, 1 + seed % 3, 1 + seed % 5, rate=(0.1 + seed % 7 / 3) * servers)
    queue = qc.solve_queue(arrivals, service, servers + room, servers)
    assert queue.wait_moment(1) == pytest.approx(queue.mean_wait, rel=1e-9, abs=1e-14)
    assert queue.response_moment(1) * queue.throughput == pytest.approx(queue.mean_jobs, rel=1e-9)
    assert queue.throughput == pytest.approx(queue.utilization * servers * service.rate)


@pytest.mark.parametrize("load", [1e-9, 0.5, 0.9999])
@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_pollaczek_khinchine_for_batches(load, scale):
    service = qc.HyperExponential([0.9, 0.1], [9, 0.1]).scaled(mean=scale)
    queue = qc.solve_queue(constant_batches(5, load / scale), service)
    wait = scale * (load * (1 + service.scv) + 4) / (2 * (1 - load))
    assert queue.mean_wait == pytest.approx(wait, rel=1e-9)


def test_geometric_batches_have_an_exponential_response_time():
    sizes = 0.5 ** np.arange(1, 60)
    arrivals = qc.BMAP(0.3 * np.append(-1, sizes)[:, None, None])
    queue = qc.solve_queue(arrivals, qc.Exponential(rate=1))
    assert queue.response_quantile(0.99) == pytest.approx(math.log(100) / 0.2, rel=1e-8)
    assert queue.jobs_distribution.sum() == pytest.approx(1, abs=1e-14)


def test_tiny_losses_keep_their_digits():
    single = qc.BMAP([[[-0.5]], [[0.5]]])
    queue = qc.solve_queue(single, qc.Exponential(rate=1), 200)
    plain = qc.solve_queue(single.batches, qc.Exponential(rate=1), 200)
    assert_allclose(queue.loss_probability, 3.1115076e-61, rtol=1e-7)
    assert_allclose(queue.loss_moment(2), plain.loss_moment(2), rtol=1e-9)


def test_overload_in_a_large_buffer_does_not_overflow():
    queue = qc.solve_queue(PAIRS, qc.Erlang(2, mean=200), 100_000)
    assert queue.loss_probability == pytest.approx(0.99)
    assert 99_999 < queue.mean_jobs < 100_000


def test_a_batch_larger_than_the_buffer_is_accepted_in_part():
    # Each batch fills both places; the chain on 0, 1, 2 jobs has weights 1, 1, 2.
    queue = qc.solve_queue(constant_batches(10, 10), qc.Exponential(rate=1), 2)
    assert_allclose(queue.jobs_distribution, [0.25, 0.25, 0.5])
    assert queue.loss_probability == pytest.approx(0.925)


@pytest.mark.parametrize("capacity", [None, 12])
def test_negative_entries_change_nothing(capacity):
    arrivals, basis = random_bmap(1, rate=0.8), np.array([[3.0, -2.0], [-0.5, 1.5]])
    similar = BMAP.unchecked(np.linalg.inv(basis) @ arrivals.D @ basis)
    assert similar.D[1:].min() < 0
    queues = [qc.solve_queue(process, SERVICES[1], capacity) for process in (similar, arrivals)]
    assert_allclose(*map(summary, queues), rtol=1e-8)


def test_overload_without_a_capacity_is_unstable():
    with pytest.raises(qc.UnstableError, match=r"load is 1\.5"):
        qc.solve_queue(PAIRS, qc.Exponential(mean=3))


def test_a_law_that_is_not_markovian_is_fitted_with_a_warning():
    queue = pickle.loads(pickle.dumps(qc.solve_queue(PAIRS, qc.Lognormal(mean=1, scv=2))))
    assert queue.warnings[0].startswith("service:")
    assert queue.mean_wait == pytest.approx(1.9)


def test_a_capacity_that_is_never_reached_costs_nothing():
    queue = qc.solve_queue(PAIRS, qc.Exponential(rate=1), 10**9)
    assert (queue.loss_probability, queue.mean_jobs) == (0, pytest.approx(1.2))
    with pytest.raises(qc.UnsupportedError, match="limit"):
        qc.solve_queue(PAIRS, qc.Exponential(rate=0.1), 10**9)


@pytest.mark.parametrize("service", SERVICES[:2])
def test_infinitely_many_servers_are_like_enough_of_them(service):
    arrivals = random_bmap(2, reach=2, rate=0.5)
    delay, enough = (qc.solve_queue(arrivals, service, servers=c) for c in ("infinite", 22))
    assert (delay.utilization, delay.wait_quantile(0.99)) == (0, 0)
    assert_allclose(
        [delay.mean_jobs, delay.var_jobs, delay.departure_scv, *delay.jobs_distribution[:6]],
        [enough.mean_jobs, enough.var_jobs, enough.departure_scv, *enough.jobs_distribution[:6]],
        rtol=1e-7,
    )


def test_many_servers_with_many_phases_are_approximated_with_a_warning(monkeypatch):
    arrivals, service = PAIRS.scaled(rate=8.5), qc.Erlang(3, mean=1)
    exact = qc.solve_queue(arrivals, service, 30, 10)
    monkeypatch.setattr("qcore.queues.batch.MAX_EXACT_WORK", 1e7)
    near = qc.solve_queue(arrivals, service, 30, 10)
    assert not exact.warnings
    assert "approximated" in near.warnings[0]
    assert near.mean_wait == pytest.approx(exact.mean_wait, rel=0.02)


def test_a_steady_state_that_depends_on_the_start_is_refused():
    # Each pair is served fast then slow, or slow then fast, for ever.
    with pytest.raises(qc.UnsupportedError, match="no single steady state"):
        qc.solve_queue(constant_batches(2, 1), qc.MAP([[-4, 0], [0, -1]], [[0, 4], [1, 0]]))
