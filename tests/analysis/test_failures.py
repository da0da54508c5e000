"""Saturated stations and failures: the simulator, the exact chain and multiscale side by side."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qcore as qc

CLOCKS = ("serving", "always")
SHARES = ("utilization", "blocked_share", "down_share")


def law(rng, mean, plain=0.5):
    if rng.random() < plain:
        return qc.Exponential(mean=mean)
    bursty = qc.MMPP([[-0.2, 0.2], [0.3, -0.3]], [0.3, 2])
    shapes = qc.Erlang(2, mean=1), qc.HyperExponential([0.8, 0.2], [2, 0.4]), bursty
    return shapes[rng.integers(3)].scaled(mean=mean)


def breakdowns(rng, clock=None, plain=0.7):
    up, repair = law(rng, rng.uniform(2, 8), plain), law(rng, rng.uniform(0.5, 3), plain)
    return {"up": up, "repair": repair, "clock": clock or CLOCKS[rng.integers(2)]}


def random_network(seed):
    """Three stations; one in four is a closed loop, and the others are mostly saturated."""
    rng, closed = np.random.default_rng(seed), seed % 4 == 3
    network, failing = qc.Network(population=3 if closed else None), rng.permutation(3)[:2]
    routes = [{"b": 0.7, "c": 0.3}, {"c": 0.8, "b": 0.1}, {}]
    if closed:
        routes = [{"b": 1}, {"c": 0.9, "b": 0.1}, {"a": 1}]
    for k, name in enumerate("abc"):
        servers = 2 if k == seed % 3 else 1
        arrivals = "saturated" if seed % 4 else law(rng, 1)
        network.add_station(
            name,
            arrivals=None if k or closed else arrivals,
            service=law(rng, servers * rng.uniform(0.5, 1.2)),
            servers=servers,
            capacity=servers + int(rng.integers(2)),
            when_full="block" if closed or rng.random() < 0.8 else "drop",
            routes=routes[k],
            failures=breakdowns(rng) if k in failing else None,
        )
    if closed:
        network.update_station("a", capacity=None)
    return network


def assert_agree(exact, simulated):
    parts = [
        lambda r: r.network,
        *(lambda r, name=name: r.stations[name] for name in exact.stations),
    ]
    # The time of jobs that finish is approximate where others are lost on the way.
    lost_inside = any(each.loss_probability for each in [*exact.stations.values()][1:])
    for part in parts:
        for key, value in part(exact).to_dict().items():
            if lost_inside and part is parts[0] and key == "mean_response":
                continue
            width = getattr(part(simulated.half_width), key)
            assert getattr(part(simulated), key) == pytest.approx(value, abs=2.5 * width + 1e-9), (
                key
            )
            assert width < 0.05 * max(value, 0.2), key


@pytest.mark.parametrize("seed", range(24))
def test_simulation_agrees_with_the_exact_chain(seed):
    network = random_network(seed)
    exact, simulated = qc.solve(network, "exact"), qc.simulate(network, completions=600_000, seed=1)
    assert_agree(exact, simulated)
    for name, station in exact.stations.items():
        assert sum(getattr(station, key) for key in SHARES) <= 1 + 1e-9
        seen = simulated.stations[name]
        assert station.jobs_distribution == pytest.approx(seen.jobs_distribution, abs=0.015)
        assert station.wait_quantile(0.95) == pytest.approx(
            seen.wait_quantile(0.95), rel=0.4, abs=0.5
        )


@pytest.mark.parametrize("clock", CLOCKS)
@pytest.mark.parametrize("seed", range(9))
def test_a_lone_queue_agrees_with_the_exact_chain_and_with_simulation(seed, clock):
    rng, servers = np.random.default_rng(seed), 1 + seed % 3
    arrivals = qc.BMAP([[[-0.5]], [[0.2]], [[0.2]], [[0.1]]]) if seed > 6 else law(rng, 1)
    station = {
        "arrivals": arrivals,
        "service": law(rng, 0.5 * servers),
        "capacity": servers + 4,
        "servers": servers,
        "failures": breakdowns(rng, clock, plain=0.2 + 0.25 * servers),
    }
    network = qc.Network.from_dict({"stations": {"q": station}})
    queue = pickle.loads(pickle.dumps(qc.solve_queue(**station)))
    exact, multiscale = (
        qc.solve(network, method).stations["q"] for method in ("exact", "multiscale")
    )
    assert not queue.warnings
    assert queue.residual < 1e-12
    for other in (exact, multiscale):
        assert other.to_dict() == pytest.approx(queue.to_dict(), rel=1e-8)
        assert other.departure_scv == pytest.approx(queue.departure_scv, rel=1e-7)
    assert queue.wait_moment(1) == pytest.approx(queue.mean_wait, rel=1e-8)
    assert queue.response_moment(1) == pytest.approx(queue.mean_response, rel=1e-8)
    seen = qc.simulate(network, completions=500_000, seed=1).stations["q"]
    for key in ("wait_quantile", "response_quantile"):
        time = getattr(queue, key)(0.95)
        assert time == pytest.approx(getattr(seen, key)(0.95), rel=0.04)
        assert getattr(multiscale, key)(0.95) == pytest.approx(time, rel=1e-6)
        assert getattr(exact, key)(0.95) == pytest.approx(time, rel=1e-6 if servers == 1 else 0.3)


def test_idle_failures_give_the_formula_of_white_and_christie():
    rate, mu, failing, repairing = 0.6, 1.0, 0.05, 0.25
    failures = {"up": {"rate": failing}, "repair": {"rate": repairing}, "clock": "always"}
    queue = qc.solve_queue(qc.Exponential(rate), qc.Exponential(mu), failures=failures)
    down = failing / (failing + repairing)
    jobs = rate * (1 + mu * down / (failing + repairing)) / (mu * (1 - down) - rate)
    assert (queue.mean_jobs, queue.down_share, queue.utilization) == pytest.approx(
        (jobs, down, 0.6)
    )
    assert queue.response_moment(1) == pytest.approx(jobs / rate)


@pytest.mark.parametrize("clock", CLOCKS)
@pytest.mark.parametrize("servers", [1, 3])
def test_other_laws_are_fitted(clock, servers):
    failures = {
        "up": qc.Weibull(mean=30, scv=0.5),
        "repair": qc.Lognormal(mean=3, scv=2),
        "clock": clock,
    }
    station = {
        "arrivals": qc.Exponential(0.6 * servers),
        "service": qc.Deterministic(1),
        "servers": servers,
        "failures": failures,
    }
    queue = qc.solve_queue(**station)
    network = qc.Network.from_dict({"stations": {"q": station}})
    seen = qc.simulate(network, completions=3 * 10**6, seed=1).stations["q"]
    assert any("repair: Lognormal" in note for note in queue.warnings)
    assert queue.mean_jobs == pytest.approx(seen.mean_jobs, rel=0.08)
    assert queue.down_share == pytest.approx(seen.down_share, rel=0.02)


@pytest.mark.parametrize("clock", CLOCKS)
@pytest.mark.parametrize("servers", [1, 2])
def test_multiscale_passes_on_the_bursts_that_failures_cause(clock, servers):
    failures = {"up": {"mean": 40}, "repair": {"mean": 8}, "clock": clock}
    first = {"arrivals": {"rate": 0.5}, "service": {"mean": 0.6 * servers}, "servers": servers}
    stations = {
        "a": first | {"capacity": 15, "failures": failures, "routes": {"b": 0.9, "a": 0.1}},
        "b": {"service": {"mean": 1.2}, "capacity": 15},
    }
    network = qc.Network.from_dict({"stations": stations})
    exact, multiscale = qc.solve(network, "exact"), qc.solve(network, "multiscale")
    assert multiscale.stations["a"].to_dict() == pytest.approx(exact.stations["a"].to_dict())
    assert multiscale.stations["b"].mean_jobs == pytest.approx(
        exact.stations["b"].mean_jobs, rel=0.02
    )


@pytest.mark.parametrize("clock", CLOCKS)
def test_down_time_counts_against_stability(clock):
    failures = {"up": {"mean": 8}, "repair": {"mean": 2}, "clock": clock}
    station = {"arrivals": qc.Exponential(0.9), "service": qc.Exponential(1), "failures": failures}
    network = qc.Network.from_dict({"stations": {"q": station}})
    for run in (
        lambda: qc.solve_queue(**station),
        lambda: qc.solve(network),
        lambda: qc.simulate(network),
    ):
        with pytest.raises(qc.UnstableError, match=r"load is 1\.125"):
            run()


def test_a_saturated_station_that_outruns_an_unlimited_queue_is_refused_at_once():
    first = {"arrivals": "saturated", "service": {"rate": 1}, "servers": 2, "routes": {"b": 1}}
    network = qc.Network.from_dict({"stations": {"a": first, "b": {"service": {"rate": 1.6}}}})
    with pytest.raises(qc.UnstableError, match=r"'b' is unstable: its load is 1\.25"):
        qc.simulate(network)


@pytest.mark.parametrize("clock", CLOCKS)
def test_constant_times_give_the_cycle_of_a_tool_change(clock):
    service, up, repair = (qc.Deterministic(value) for value in (0.1, 1.0, 0.2))
    network = qc.Network()
    failures = {"up": up, "repair": repair, "clock": clock}
    network.add_station("m", arrivals="saturated", service=service, servers=3, failures=failures)
    result = qc.simulate(network, completions=200_000, seed=1)
    station = result.stations["m"]
    assert (station.throughput, station.down_share) == pytest.approx((25, 1 / 6), rel=1e-3)
    assert (station.mean_jobs, station.mean_wait, station.loss_probability) == pytest.approx(
        (3, 0, 0)
    )
    assert result.network.mean_response == pytest.approx(0.12, rel=1e-3)
    assert [station.response_quantile(p) for p in (0.85, 0.95)] == pytest.approx([0.1, 0.3])


def test_slotted_failures_are_simulated():
    network = qc.Network(time="slotted")
    failures = {"up": qc.Geometric(mean=9), "repair": qc.Geometric(mean=3)}
    network.add_station("m", arrivals="saturated", service=qc.Geometric(mean=2), failures=failures)
    station = qc.simulate(network, completions=400_000, seed=1).stations["m"]
    assert (station.throughput, station.down_share) == pytest.approx((0.375, 0.25), rel=0.015)


def test_a_run_that_meets_too_few_failures_says_so():
    network = qc.Network()
    failures = {"up": {"mean": 1e7}, "repair": {"mean": 1e6}}
    network.add_station("m", arrivals="saturated", service={"rate": 1}, failures=failures)
    result = qc.simulate(network, completions=100_000, seed=1)
    assert not result.converged
    assert "too few failures" in result.warnings[0]


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_a_servers_time_adds_up_and_littles_law_holds(seed):
    network = random_network(seed)
    for name, result in qc.solve(network, "exact").stations.items():
        station = network.stations[name]
        assert result.mean_jobs == pytest.approx(result.throughput * result.mean_response)
        if station.saturated:
            assert sum(getattr(result, key) for key in SHARES) == pytest.approx(1)


def test_a_blocked_server_keeps_its_own_phase():
    network, service = qc.Network(), qc.MMPP([[-0.02, 0.02], [0.02, -0.02]], [0.1, 5])
    network.add_station("a", arrivals="saturated", service=service, servers=2, routes={"b": 1})
    network.add_station("b", service={"rate": 2}, servers=2, capacity=2, when_full="block")
    assert_agree(qc.solve(network, "exact"), qc.simulate(network, completions=4 * 10**6, seed=1))


def test_a_server_under_repair_is_no_deadlock_and_a_circle_still_is():
    failures = {"up": {"mean": 2}, "repair": {"mean": 2}, "clock": "always"}
    station = {
        "service": {"rate": 1},
        "servers": 2,
        "capacity": 2,
        "when_full": "block",
        "failures": failures,
    }
    stations = {"a": station | {"routes": {"b": 1}}, "b": station | {"routes": {"a": 1}}}
    network = qc.Network.from_dict({"population": 3, "stations": stations})
    assert_agree(qc.solve(network, "exact"), qc.simulate(network, completions=200_000, seed=1))
    network.population = 4
    for run in (lambda: qc.solve(network, "exact"), lambda: qc.simulate(network, seed=1)):
        with pytest.raises(qc.DeadlockError):
            run()
