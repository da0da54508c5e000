"""Single queues with constant and nearly constant times."""

import itertools
import math
import pickle
from decimal import Decimal, localcontext

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qcore as qc
from qcore.fit.smooth_laws import projected
from qcore.queues.smooth import BOUNDED_LOSS

D, M = qc.Deterministic, qc.Exponential
LAWS = [
    D(1),
    qc.Erlang(400, mean=1),
    qc.Erlang(1_000_000, mean=1),
    qc.HypoExponential(np.linspace(400, 900, 700)).scaled(mean=1),
    qc.Gamma(mean=1, scv=0.037),
    qc.Uniform(0.5, 1.5),
    qc.Normal(mean=1, scv=1e-9),
    qc.Lognormal(mean=1, scv=0.22),
    qc.Weibull(mean=1, scv=0.02),
    qc.Trace(np.random.default_rng(1).normal(1, 0.01, 9000)).scaled(mean=1),
]


def simulated(arrivals, service, capacity=None, servers=1):
    network = qc.Network()
    network.add_station("q", arrivals=arrivals, service=service, capacity=capacity, servers=servers)
    return qc.simulate(network, completions=600_000, seed=1, progress=False).stations["q"]


@pytest.mark.parametrize("states", [3, 5, 11])
@pytest.mark.parametrize("law", LAWS, ids=repr)
def test_a_signed_law_is_stable_and_keeps_the_moments(law, states):
    signed = projected(law, states)
    assert np.linalg.eigvals(signed.T).real.max() < 0
    assert signed.phase_distribution.min() > 0
    kept = 2 * states - 1 if isinstance(law, D | qc.Erlang | qc.Gamma) else 3
    for k in range(kept + 1):
        assert signed.moment(k) == pytest.approx(law.moment(k), rel=1e-6)


@pytest.mark.parametrize("law", LAWS, ids=repr)
def test_pollaczek_khinchine(law):
    assert qc.solve_queue(M(0.7), law).mean_wait == pytest.approx(0.7 * (1 + law.scv) / 0.6)


def test_an_erlang_law_of_many_phases_is_solved_as_itself():
    queue = qc.solve_queue(M(0.7), qc.Erlang(400, mean=1))
    assert (queue.service.phases, queue.warnings) == (400, ())


def md1k_loss(load, capacity):
    """From the embedded chain, in enough digits for its subtractions."""
    with localcontext() as context:
        context.prec = 400
        rate = Decimal(load)
        a = [(-rate).exp() * rate**j / math.factorial(j) for j in range(capacity + 1)]
        p = [Decimal(1)]
        for n in range(capacity - 1):
            p.append((p[n] - a[n] - sum(p[j] * a[n - j + 1] for j in range(1, n + 1))) / a[0])
        return float(1 - 1 / (1 / sum(p) + rate))


@pytest.mark.parametrize("load", [1e-4, 0.1, 0.8, 100])
@pytest.mark.parametrize("capacity", [1, 2, 10, 50])
def test_losses_of_md1k_however_small(load, capacity):
    loss = qc.solve_queue(M(load), D(1), capacity).loss_probability
    assert loss == pytest.approx(md1k_loss(load, capacity), rel=0.02, abs=0)


def test_a_loss_beyond_the_signed_laws_is_bounded_from_above():
    queue = qc.solve_queue(qc.Uniform(0.9, 1.1), D(0.95), 3)
    assert 0 < queue.loss_probability < 1e-20
    assert BOUNDED_LOSS in queue.warnings


def test_the_waits_of_md1_against_erlangs_formula():
    queue = qc.solve_queue(M(0.7), D(1))
    for t in 0.4, 1.5, 3.3, 9.0:
        terms = (
            (0.7 * (k - t)) ** k / math.factorial(k) * math.exp(0.7 * (t - k)) for k in range(10)
        )
        true = 0.3 * sum(itertools.islice(terms, int(t) + 1))
        assert 1 - queue.wait_cdf(t) == pytest.approx(1 - true, rel=3e-3)
        assert queue.response_cdf(t + 1) == pytest.approx(queue.wait_cdf(t))
    assert queue.response_quantile(0.2) == 1
    assert queue.response_cdf(0.999) == 0


def test_constant_servers_take_the_jobs_in_turn():
    queue = qc.solve_queue(qc.Erlang(3, rate=2.1), D(1), servers=3)
    assert queue.mean_wait == pytest.approx(0.05083, rel=3e-3)  # by a long simulation
    # Crommelin's formula for M/D/c.
    from scipy.stats import poisson

    n, k = np.arange(1, 4000)[:, None], np.arange(1, 1500)
    true = np.sum(k * poisson.pmf(50 * n + k, 45 * n) / n) / 45
    assert qc.solve_queue(M(45), D(1), servers=50).mean_wait == pytest.approx(true, rel=5e-3)


@pytest.mark.parametrize(
    "model",
    [
        (D(1), D(0.9)),
        (D(1), D(2.5), None, 3),
        (D(1), D(1.37), 1),
        (D(1), D(1.37), 5),
        (D(1), D(3.37), 7, 3),
        (D(1), qc.Uniform(0.2, 0.9), 2),
        (D(1), qc.Normal(mean=0.999, scv=1e-5)),
        (D(1), qc.Gamma(mean=0.95, scv=0.005), 40),
        (D(1), M(1.5)),
        (M(100), D(1), 10),
        (qc.BMAP([[[-0.2]], [[0]], [[0.1]], [[0]], [[0.1]]]), D(1), 8),
        (qc.MMPP([[-1, 1], [1, -1]], [2.4, 0.4]), D(1), None, 2),
    ],
    ids=repr,
)
def test_against_simulation(model):
    queue, true = pickle.loads(pickle.dumps(qc.solve_queue(*model))), simulated(*model)
    for key in "loss_probability", "mean_jobs", "var_jobs", "mean_wait", "departure_scv":
        assert getattr(queue, key) == pytest.approx(getattr(true, key), rel=0.04, abs=1e-5), key
    for p in 0.5, 0.9:
        assert queue.wait_quantile(p) == pytest.approx(true.wait_quantile(p), rel=0.03, abs=1e-3)
        assert queue.response_quantile(p) == pytest.approx(true.response_quantile(p), rel=0.03)


def test_a_delay_keeps_a_periodic_stream():
    queue = qc.solve_queue(D(1), D(3.25), servers="infinite")
    assert queue.jobs_distribution.tolist() == [0, 0, 0, 0.75, 0.25]
    assert queue.departure_scv == 0


def test_departure_models_stay_markovian():
    for queue in qc.solve_queue(M(0.5), D(1), 3), qc.solve_queue(D(2), D(1), 1):
        departures = qc.departures.exact(queue)
        assert isinstance(departures, qc.MAP)
        assert departures.rate == pytest.approx(queue.throughput, rel=0.01)


@pytest.mark.parametrize("scv", [1 / 11, 0.2, 0.25, 0.01])
@pytest.mark.parametrize("kind", [qc.Gamma, qc.Weibull, qc.Normal])
def test_no_step_where_the_stand_in_changes(kind, scv):
    below, above = (
        qc.solve_queue(D(1.1), kind(mean=1, scv=scv * factor), 30).mean_wait
        for factor in (1 - 1e-7, 1 + 1e-7)
    )
    assert below == pytest.approx(above, rel=1e-3)


@settings(max_examples=15, derandomize=True, deadline=None)
@given(
    st.sampled_from([*LAWS, M(1), qc.fit.moments(mean=1, scv=9)]),
    st.sampled_from(LAWS),
    st.sampled_from([1e-3, 0.5, 0.97, 1.0, 3.0]),
    st.sampled_from([0, 1, 6, None]),
)
def test_every_answer_is_possible(arrivals, service, load, room):
    capacity = None if room is None and load < 1 else 1 + (room or 0)
    queue = qc.solve_queue(arrivals.scaled(rate=load), service, capacity)
    assert 0 <= queue.loss_probability < 1
    assert queue.loss_probability > 0 or capacity is None or queue.mean_wait == 0
    assert min(queue.mean_wait, queue.var_jobs, queue.jobs_distribution.min()) >= 0
    assert queue.jobs_distribution.sum() == pytest.approx(1)
    levels = 0, 0.01, 0.3, 0.6, 0.9, 0.99, 0.999, 1 - 1e-6
    for quantile in queue.wait_quantile, queue.response_quantile:
        assert np.diff([0, *map(quantile, levels)]).min() >= 0
