import itertools

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import qcore as qc
from qcore.queues.slotted import departure_process

chances = st.floats(0.02, 0.98)


def statistics(process):
    lagged = process.autocorrelation(1), process.count_autocorrelation(1)
    return np.array([process.rate, process.scv, *lagged])


@given(chances, chances, st.floats(0, 1), st.floats(0.01, 1))
def test_an_mmbp_is_fitted_exactly(p, q, alpha, beta):
    process = qc.MMBP(p, q, alpha, beta)
    fit = qc.fit.mmbp(process)
    assert fit.exact
    assert not fit.warnings
    assert_allclose(statistics(fit.process), statistics(process), atol=1e-7)


@pytest.mark.parametrize(
    "given", [(1 - 1e-9, 1 - 1e-8, 1, 0.001), (0.2, 0.3, 0.9, 0.1), (0.9, 0.8, 0.5, 0)]
)
def test_the_closed_form_recovers_the_parameters(given):
    fit = qc.fit.mmbp(qc.MMBP(*given))
    found = fit.process
    assert fit.iterations == 0
    assert_allclose([found.p, found.q, found.alpha, found.beta], given, atol=1e-9)


@pytest.mark.parametrize("rate", [1e-9, 0.3, 1])
def test_bernoulli_arrivals_stay_so(rate):
    fit = qc.fit.mmbp(qc.Geometric(rate=rate))
    assert fit.exact
    assert_allclose([fit.process.alpha, fit.process.beta], rate)


@example(1e-9, 93.0, 0.0, 0.5)
@given(st.floats(1e-9, 1), st.floats(0, 1e4), st.floats(-1, 1), st.floats(-1, 1))
def test_any_statistics_give_a_process_with_the_rate_and_an_honest_residual(
    rate, scv, gaps, counts
):
    fit = qc.fit.mmbp(rate=rate, scv=scv, autocorrelation=gaps, count_autocorrelation=counts)
    found = statistics(fit.process)
    misses = np.abs(found[1:] - [scv, gaps, counts]) / [max(scv, 1 - rate) or 1, 1, 1]
    assert found[0] == pytest.approx(rate, rel=1e-8)
    assert fit.residual == pytest.approx(misses.max(), rel=1e-3, abs=1e-6)
    assert fit.exact != bool(fit.warnings)


def test_the_fallback_beats_a_grid_search():
    queue = qc.solve_queue(qc.MMBP(0.8, 0.02, 0.84, 0.05), qc.Geometric(rate=0.28), 4)
    target = statistics(departure_process(queue))
    fit = qc.fit.mmbp(departure_process(queue))

    def cost(process):
        return np.linalg.norm((statistics(process) - target)[1:] * [10 / target[1], 1, 1])

    grid = np.linspace(0.05, 0.95, 5)
    rivals = [qc.MMBP(p, q, 0.3, 0.3 * b) for p, q, b in itertools.product(grid, repeat=3)]
    fitting = [r.scaled(rate=target[0]) for r in rivals if r.rate > 0.3 * target[0]]
    assert not fit.exact
    assert cost(fit.process) < min(map(cost, fitting))


def test_fits_of_random_departures_predict_the_next_queue():
    rng, errors, exact = np.random.default_rng(0), [], []
    for *arrivals, rate in rng.uniform(0.02, 0.98, (40, 5)):
        true = departure_process(qc.solve_queue(qc.MMBP(*arrivals), qc.Geometric(rate=rate), 4))
        fit, service = qc.fit.mmbp(true), qc.Geometric(rate=min(true.rate / 0.8, 0.98))
        near, right = (qc.solve_queue(p, service, 8).mean_jobs for p in (fit.process, true))
        errors.append(abs(near / right - 1))
        exact.append(fit.exact)
    assert np.mean(exact) < 0.3
    assert np.mean(errors) < 0.015
    assert max(errors) < 0.05


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rate": 1.5}, "rate"),
        ({"rate": 0}, "rate"),
        ({"scv": -1}, "scv"),
        ({"autocorrelation": 2}, "^autocorrelation"),
        ({"count_autocorrelation": None}, "count_autocorrelation"),
        ({"process": qc.Geometric(mean=2)}, "not both"),
        ({"process": qc.Exponential(1)}, "slotted process"),
    ],
)
def test_bad_input_is_named(change, message):
    good = {"rate": 0.5, "scv": 2, "autocorrelation": 0.1, "count_autocorrelation": 0.1}
    with pytest.raises(qc.ModelError, match=message):
        qc.fit.mmbp(**good | change)
