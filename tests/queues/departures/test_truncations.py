import pickle
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import qcore as qc
from tests.queues.departures.random_models import (
    dense_streams,
    random_bmap,
    random_law,
    random_map,
    random_queue,
)

seeds = st.integers(0, 10**6)
quick = settings(max_examples=8, deadline=None, derandomize=True)
LAGS = np.arange(1, 9)


def marginal(process):
    return [*(process.moment(k) for k in (1, 2, 3, 4)), process.cdf(process.mean)]


def true_departures(queue):
    """A queue whose capacity is out of reach, solved by the finite solver."""
    deep = len(queue.jobs_distribution) + 10
    return qc.departures.exact(qc.solve_queue(queue.arrivals, queue.service, deep, queue.servers))


def assert_exact_lags(model, truth, count):
    errors = np.abs(model.autocorrelation(LAGS) - truth.autocorrelation(LAGS))
    assert_allclose(marginal(model), marginal(truth), rtol=1e-9)
    assert errors[:count].max(initial=0) < 1e-12
    assert errors[count] > 1e-11


@pytest.mark.parametrize(
    ("method", "arrivals", "service", "lost"),
    [
        ("level-probability", random_map, random_map, 1),
        ("level-probability", random_bmap, random_map, 1),
        ("etaqa", random_map, random_map, 1),
        ("etaqa", random_bmap, random_map, 2),
        ("etaqa", random_bmap, random_law, 2),
        ("coupling", random_law, random_law, 1),
        ("green", random_map, random_law, 1),
    ],
)
@quick
@given(seed=seeds, lags=st.integers(0, 3))
def test_the_marginal_and_exactly_the_promised_lags_are_kept(
    method, arrivals, service, lost, seed, lags
):
    queue = random_queue(seed, arrivals, service)
    model = qc.departures.truncated(queue, lags + lost, method=method)
    assert_exact_lags(model, true_departures(queue), lags)
    assert isinstance(model, qc.MEP if method in ("etaqa", "coupling") else qc.MAP)
    assert_allclose(model.phase_distribution @ (model.D0 + model.D1), 0, atol=1e-12)


@pytest.mark.parametrize("method", ["level-probability", "etaqa"])
@pytest.mark.parametrize("arrivals", [random_map, random_bmap])
def test_each_further_server_costs_a_lag(method, arrivals):
    queue = random_queue(5, arrivals, random_law, servers=3)
    lost = method == "etaqa" and arrivals is random_bmap
    model = qc.departures.truncated(queue, 5, method=method)
    assert_exact_lags(model, true_departures(queue), 2 - lost)


@quick
@given(
    seed=seeds,
    capacity=st.integers(1, 7),
    arrivals=st.sampled_from([random_map, random_bmap]),
    service=st.sampled_from([random_map, random_law]),
)
def test_exact_streams_equal_those_of_the_dense_chain(seed, capacity, arrivals, service):
    queue = random_queue(seed, arrivals, service, capacity=capacity)
    served, lost = dense_streams(queue.arrivals, queue.service, capacity)
    pairs = [(qc.departures.exact(queue), served)]
    if arrivals is random_map:
        pairs.append((qc.departures.losses(queue), lost))
    for ours, truth in pairs:
        assert_allclose(marginal(ours), marginal(truth), rtol=1e-8)
        assert_allclose(ours.autocorrelation(LAGS), truth.autocorrelation(LAGS), atol=1e-9)


@quick
@given(seed=seeds, capacity=st.sampled_from([None, 9]), servers=st.integers(1, 2))
def test_condensing_and_renewal_keep_the_marginal(seed, capacity, servers):
    queue = random_queue(seed, servers=servers, capacity=capacity)
    truth = qc.departures.exact(queue) if capacity else true_departures(queue)
    model = qc.departures.condensed(queue, [(5, 7), (2, 3)], level=9)
    assert model.phases < qc.departures.truncated(queue, 7).phases
    assert_allclose(marginal(qc.MAP(model.D0, model.D1)), marginal(truth), rtol=1e-9)
    assert_allclose(marginal(qc.departures.renewal(queue)), marginal(truth), rtol=1e-9)


def test_flat_truncation_is_the_queue_with_that_capacity():
    queue = random_queue(3)
    flat = qc.departures.truncated(queue, 4, method="flat")
    assert_allclose(marginal(flat), marginal(dense_streams(queue.arrivals, queue.service, 4)[0]))


@pytest.mark.parametrize("method", ["level-probability", "etaqa", "coupling", "green"])
def test_burke_holds_where_the_probabilities_underflow(method):
    queue = qc.solve_queue(qc.Exponential(0.1), qc.Exponential(1))
    model = qc.departures.truncated(queue, 500, method=method)
    assert_allclose([model.rate, model.scv, model.index_of_dispersion()], [0.1, 1, 1], rtol=1e-10)
    assert_allclose(model.D1[-1, -2:], [0.9, 0.1], rtol=1e-9)


def test_memory_is_linear_in_the_level():
    rng = np.random.default_rng(2)
    queue = qc.solve_queue(random_bmap(rng, 3, 0.9), random_map(rng, 2))
    short = qc.departures.truncated(queue, 30)
    tracemalloc.start()
    model = qc.departures.truncated(queue, 2000)
    values = [model.moment(3), model.autocorrelation(20), model.quantile(0.9)]
    dispersion = model.index_of_dispersion()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert model.phases == 12_006
    assert peak < 30e6  # one dense matrix would take 1,153 MB
    assert_allclose(values, [short.moment(3), short.autocorrelation(20), short.quantile(0.9)])
    # In the long run a stable queue passes on the variability of its arrivals.
    assert_allclose(dispersion, queue.arrivals.index_of_dispersion(), rtol=1e-7)
    assert pickle.loads(pickle.dumps(model)) == model
    assert_allclose(model.sample(200_000, rng=1).mean(), model.mean, rtol=0.03)


def mm1(**keywords):
    return qc.solve_queue(qc.Exponential(0.5), qc.Exponential(1), **keywords)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda d: d.exact(mm1()), qc.UnsupportedError, "no capacity"),
        (lambda d: d.losses(mm1()), qc.UnsupportedError, "refuses nothing"),
        (lambda d: d.losses(mm1(capacity=200)), qc.UnsupportedError, "3.11e-61"),
        (lambda d: d.renewal("queue"), qc.ModelError, "result of solve_queue"),
        (lambda d: d.renewal(mm1(servers="infinite")), qc.UnsupportedError, "infinitely many"),
        (lambda d: d.truncated(mm1(), 0), qc.ModelError, "at least 1"),
        (lambda d: d.truncated(mm1(), 10**9), qc.ModelError, "limit"),
        (lambda d: d.truncated(mm1(servers=3), 2), qc.ModelError, "3 servers"),
        (lambda d: d.truncated(mm1(), 2, method="etaq"), qc.ModelError, "'etaqa'"),
        (lambda d: d.truncated(mm1(capacity=5), 2, method="etaqa"), qc.UnsupportedError, "has 5"),
        (lambda d: d.truncated(random_queue(1), 2, method="green"), qc.UnsupportedError, "service"),
        (lambda d: d.condensed(mm1(), [(2, 3)]), qc.ModelError, "give the level"),
        (lambda d: d.condensed(mm1(), (2, 3), level=5), qc.ModelError, "pairs"),
        (lambda d: d.condensed(mm1(capacity=9), [(2, 4), (4, 5)]), qc.ModelError, r"\(4, 5\)"),
        (lambda d: d.condensed(mm1(capacity=9), [(2, 10)]), qc.ModelError, "level 9"),
    ],
)
def test_bad_requests_are_explained(call, error, words):
    with pytest.raises(error, match=words):
        call(qc.departures)


def test_many_servers_pass_a_poisson_stream_on():
    queue = qc.solve_queue(qc.Exponential(350), qc.Exponential(1), servers=400)
    model = qc.departures.truncated(queue, 410)
    assert_allclose(model.cdf([1e-3, 1e-2]), qc.Exponential(350).cdf([1e-3, 1e-2]), rtol=1e-7)
