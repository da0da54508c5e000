import numpy as np
import pytest

import qcore as qc
from benchmarks.trace_queues import replayed_jobs
from qcore._kernels import probes
from qcore.fit.profile import dispersion, map_dispersion
from qcore.fit.regimes import switches, with_steady_switch
from qcore.fit.stand_in import stand_in
from qcore.fit.trace_fit import is_correlated
from tests.fit import traffic

BURSTY = qc.MAP([[-3.1, 0.1], [0.02, -0.42]], [[2.9, 0.1], [0.0, 0.4]]).scaled(rate=1)


def exact_probes(load, sizes):
    service = qc.Exponential(1 / load)
    queues = [qc.solve_queue(arrivals=BURSTY, service=service, capacity=2 << k) for k in sizes]
    return np.array([[q.mean_jobs for q in queues], [q.loss_probability for q in queues]])


def simulated(completions=400_000, **station):
    network = qc.Network()
    network.add_station("a", **station)
    analysed = qc.solve(network)
    replayed = qc.simulate(network, completions=completions, seed=1, workers=1)
    return analysed.stations["a"].mean_jobs / replayed.stations["a"].mean_jobs - 1


@pytest.mark.parametrize("load", [0.1, 0.8, 1.0, 2.5])
def test_probes_of_a_map_equal_the_queue_solver(load):
    found = probes.solve(BURSTY.D0[None].copy(), BURSTY.D1[None].copy(), load, 12)[0]
    assert found == pytest.approx(exact_probes(load, range(12)), rel=1e-6, abs=1e-8)


@pytest.mark.parametrize("load", [0.2, 0.8, 1.5])
def test_probes_of_a_trace_agree_with_its_source(load):
    gaps = BURSTY.sample(10**6, rng=1)
    found = probes.replay((gaps / gaps.mean()).astype(np.float32), load, 1000, 1)
    assert found[:, :6] == pytest.approx(exact_probes(load, range(6)), rel=0.03, abs=0.003)


def test_dispersion_of_a_trace_agrees_with_its_source():
    gaps, s = BURSTY.sample(10**6, rng=1), np.array([3, 0.3, 0.03])
    exact = map_dispersion(BURSTY.D0[None], BURSTY.D1[None], BURSTY.phase_distribution[None], s)
    assert dispersion((gaps / gaps.mean()).astype(np.float32), s) == pytest.approx(
        exact[0], rel=0.03
    )


@pytest.mark.parametrize("kind", traffic.KINDS)
def test_solve_predicts_the_replayed_queue(kind):
    trace = qc.Trace(kind(np.random.default_rng(7)))
    errors = np.abs(
        [
            simulated(arrivals=trace, service=qc.Exponential(trace.rate / load), capacity=capacity)
            for load in (0.5, 0.7, 0.9)
            for capacity in (20, 100)
        ]
    )
    assert errors.mean() < 0.08
    assert errors.max() < 0.25
    assert stand_in(trace)[0].rate == pytest.approx(trace.rate, rel=1e-10)


@pytest.mark.parametrize("kind", [traffic.heavy_on_off, traffic.long_memory, traffic.ramp])
def test_an_unlimited_queue_in_heavy_traffic_matches_a_replay(kind):
    gaps = kind(np.random.default_rng(7))
    queue = qc.solve_queue(gaps, qc.Exponential(mean=0.9 * gaps.mean()))
    assert queue.mean_jobs == pytest.approx(replayed_jobs(gaps, 0.9, 2_000_000), rel=0.1)


def test_a_steady_switch_keeps_the_other_switches_as_they_were():
    cascade, parameters = switches(1, np.array([3.0, 500.0]), np.array([0.5, 0.0]), 0.4)
    steady, start = with_steady_switch(cascade, parameters, 3)
    s = np.array([1, 0.01])
    assert (steady.states, steady.timed) == (12, 2)
    assert map_dispersion(*steady.matrices(start[None]), s) == pytest.approx(
        map_dispersion(*cascade.matrices(parameters[None]), s)
    )


def test_an_outlier_at_the_end_is_no_correlation():
    assert not is_correlated(np.append(qc.Exponential(1).sample(5_000, rng=1), 200))


def test_correlated_service_times_stay_correlated():
    trace = qc.Trace(traffic.long_memory(np.random.default_rng(7)))
    assert not isinstance(stand_in(trace, service=True)[0], qc.PhaseType)
    arrivals = qc.Exponential(0.7 * trace.rate)
    assert abs(simulated(arrivals=arrivals, service=trace, capacity=30)) < 0.1


def test_independent_service_times_give_pollaczek_khinchine():
    trace = qc.Trace(qc.Lognormal(mean=1, scv=4).sample(20_000, rng=1))
    queue = qc.solve_queue(arrivals=qc.Exponential(0.5 * trace.rate), service=trace)
    assert queue.mean_jobs == pytest.approx(0.5 + 0.25 * (1 + trace.scv), rel=1e-8)


def test_a_rounded_poisson_trace_is_poisson_and_says_why():
    gaps = np.diff(np.floor(np.cumsum(np.random.default_rng(1).exponential(size=50_000))))
    process, note = stand_in(qc.Trace(gaps, resolution=1, notes=["3 rows were skipped"]))
    assert process.phases == 1
    assert "ties" in note
    assert "3 rows were skipped" in note


def test_a_faster_copy_of_a_trace_gets_the_same_map():
    trace = qc.Trace(BURSTY.sample(20_000, rng=1))
    faster = stand_in(trace.scaled(rate=3 * trace.rate))[0]
    assert pytest.approx(3 * stand_in(trace)[0].D1, rel=1e-12) == faster.D1


def test_a_poor_fit_is_flagged():
    fit = qc.fit.time_scales(np.tile([100.0] + [0.01] * 49, 100), states=2)
    assert fit.process.phases <= 2
    assert not fit.converged
    assert "simulate" in fit.warnings[0]


@pytest.mark.parametrize("values", [[3.0], [0, 5], [1, 9] * 50, [1] * 2000 + [1e9]], ids=len)
def test_odd_traces_keep_their_rate(values):
    assert qc.fit.time_scales(values, 4).process.mean == pytest.approx(np.mean(values), rel=1e-8)


@pytest.mark.parametrize(
    ("source", "model"),
    [
        (BURSTY, "time-scales"),
        (qc.Weibull(mean=1, scv=10), "hyperexponential"),
        (qc.Gamma(mean=1, scv=0.2), "hyper-erlang"),
        (qc.Deterministic(2), "constant"),
    ],
)
def test_automatic_choice(source, model):
    assert qc.fit.automatic(source.sample(20_000, rng=1)).model == model
