"""Constant times, clusters, batches, failures and deep queues, where they meet."""

import numpy as np
import pytest

import qcore as qc
from qcore.analysis.multiscale import station


def build(**stations):
    return qc.Network.from_dict({"stations": stations})


def batches(size):
    D = np.zeros((size + 1, 1, 1))
    D[0], D[size] = -1 / size, 1 / size
    return qc.BMAP(D)


def jobs(result):
    return [each.mean_jobs for each in result.stations.values()]


@pytest.mark.parametrize("capacity", [None, 1])
@pytest.mark.parametrize("back", [0.55, 0.8])
def test_no_job_waits_behind_an_equal_constant_server_in_a_tight_loop(back, capacity):
    time = qc.Deterministic(0.75 * (1 - back))
    network = build(
        a={"arrivals": {"rate": 1}, "service": time, "routes": {"b": 1}},
        b={"service": time, "routes": {"a": back}, **({"capacity": 1} if capacity else {})},
    )
    result = qc.solve(network)
    b = result.stations["b"]
    assert (b.mean_wait, b.loss_probability, b.response_quantile(0.99)) == (0, 0, time.mean)
    assert b.utilization == pytest.approx(0.75)
    assert b.departure_scv == result.stations["a"].departure_scv
    simulated = qc.simulate(network, completions=2_000_000, seed=1)
    assert jobs(result) == pytest.approx(jobs(simulated), rel=0.05)


@pytest.mark.parametrize("others", [False, True])
def test_periodic_jobs_retry_only_if_others_get_in_their_way(others):
    server = {"arrivals": qc.Deterministic(1), "service": qc.Deterministic(0.6), "capacity": 1}
    orbit = {"service": {"mean": 1}, "servers": "infinite", "routes": {"a": 1}}
    orbit |= {"arrivals": {"rate": 0.1}} if others else {}
    result = qc.solve(build(a={**server, "overflow": {"orbit": 0.9}}, orbit=orbit))
    if others:
        assert result.stations["a"].loss_probability > 0.1
        assert result.stations["orbit"].throughput > 0.2
    else:
        assert jobs(result) == [pytest.approx(0.6), 0]
        assert result.network.loss_probability == 0


@pytest.mark.parametrize(("size", "capacity"), [(10, 6), (20, 8)])
def test_batches_that_overfill_a_tight_loop(size, capacity):
    first = {"arrivals": batches(size), "service": {"mean": 0.1}, "capacity": capacity}
    second = {"service": {"mean": 0.12}, "capacity": 60, "routes": {"a": 0.8}}
    network = build(a={**first, "routes": {"b": 1}}, b=second)
    result, exact = (qc.solve(network, method) for method in ("multiscale", "exact"))
    assert jobs(result) == pytest.approx(jobs(exact), rel=0.03)
    loss = exact.stations["a"].loss_probability
    assert result.stations["a"].loss_probability == pytest.approx(loss, rel=0.03)


@pytest.mark.parametrize("repair", [qc.Deterministic(4), qc.Exponential(mean=4)])
def test_a_constant_server_that_fails_has_the_wait_of_pollaczek_and_khinchine(repair):
    failing = {"service": qc.Deterministic(0.6), "failures": {"up": {"mean": 20}, "repair": repair}}
    first = {"arrivals": {"rate": 1}, **failing, "routes": {"b": 1}}
    a = qc.solve(build(a=first, b={"service": {"mean": 0.5}})).stations["a"]
    mean = 0.6 * (1 + 4 / 20)
    square = mean**2 + 0.6 / 20 * repair.moment(2)
    assert a.mean_wait == pytest.approx(square / (2 * (1 - mean)), rel=1e-6)
    assert a.utilization == pytest.approx(0.6)
    assert a.response_quantile(0.99) > 4


def deep_loop():
    bursts = qc.MMPP(1e-3 * np.array([[-1, 1], [1, -1]]), [1.5, 0.5])
    return build(
        a={"arrivals": bursts, "service": {"mean": 0.65, "scv": 0.5}, "routes": {"b": 1}},
        b={"service": {"mean": 0.6, "scv": 2}, "routes": {"a": 0.3}},
    )


def test_the_shortcuts_for_costly_chains_change_little(monkeypatch):
    quick = jobs(qc.solve(deep_loop()))
    monkeypatch.setattr(station, "COSTLY_CHAIN", np.inf)
    thorough = jobs(qc.solve(deep_loop()))
    assert quick != thorough
    assert quick == pytest.approx(thorough, rel=0.002)
