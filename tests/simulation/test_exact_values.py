"""Estimates against closed forms and exact solutions."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

import qcore as qc
from tests.simulation.models import POISSON, assert_near, constant, model, queue, run

BURSTY = qc.MMPP([[-0.05, 0.05], [0.1, -0.1]], [0.4, 2.2])


@pytest.mark.parametrize(
    ("capacity", "loss", "jobs"), [(1, 1 / 2, 0.5), (2, 1 / 3, 1), (3, 1 / 4, 1.5)]
)
def test_capacity_counts_the_job_in_service(capacity, loss, jobs):
    result = run(queue(capacity=capacity))
    assert_near(result, "q", loss_probability=loss, mean_jobs=jobs, arrival_rate=1)
    assert_near(result, loss_probability=loss, mean_jobs=jobs, throughput=1 - loss)
    assert_allclose(result.stations["q"].jobs_distribution, [loss] * (capacity + 1), rtol=0.02)


def test_overload_is_fine_when_finite():
    result = run(queue(2, 1, capacity=2))
    assert_near(result, "q", throughput=6 / 7, mean_jobs=10 / 7, mean_response=5 / 3)


def test_every_measure_of_mm1():
    result = run(queue(0.8, 1), 4_000_000)
    assert_near(
        result, "q", utilization=0.8, mean_jobs=4, var_jobs=20, mean_wait=4, mean_response=5
    )
    station = result.stations["q"]
    assert station.response_quantile(0.95) == pytest.approx(14.978661, rel=0.03)
    assert station.wait_quantile(0.95) == pytest.approx(13.862944, rel=0.03)
    assert station.wait_quantile(0.1) == 0
    assert result.network.response_quantile(0.5) == pytest.approx(5 * math.log(2), rel=0.02)
    assert station.departure_scv == pytest.approx(1, rel=0.01)
    levels = station.jobs_distribution
    assert_allclose(levels[:8], 0.2 * 0.8 ** np.arange(8), rtol=0.02)
    assert levels @ np.arange(len(levels)) == pytest.approx(station.mean_jobs)
    assert result.half_width.stations["q"].loss_probability == 0
    assert (result.method, result.converged, result.warnings) == ("simulation", True, ())


def test_several_servers():
    result = run(queue(10, 4, servers=3, capacity=10))
    busy = 10 * (1 - 0.0390401) / 12
    assert_near(result, "q", loss_probability=0.0390401, mean_jobs=4.061425, utilization=busy)


def test_infinitely_many_servers_hold_a_poisson_number():
    result = run(queue(20, qc.Lognormal(mean=2, scv=2), servers="infinite"))
    assert_near(result, "q", mean_jobs=40, var_jobs=40, mean_response=2, mean_wait=0, utilization=0)


def test_erlang_loss_does_not_depend_on_the_law():
    result = run(queue(2, qc.Uniform(0, 2), servers="infinite", capacity=2))
    assert_near(result, "q", loss_probability=0.4)


LAWS = [
    qc.Exponential(mean=1),
    qc.Erlang(5, mean=1),
    qc.Erlang(19, mean=1),
    qc.Erlang(400, mean=1),
    qc.fit.moments(mean=1, scv=0.3),
    qc.HyperExponential([0.7, 0.0, 0.2, 0.1], [3, 9, 1, 0.25]),
    qc.PhaseType([0.6, 0.4], [[-3, 1], [0.5, -0.9]]),
    qc.Uniform(0.5, 1.5),
    qc.Gamma(mean=1, scv=3),
    qc.Gamma(mean=1, scv=0.4),
    qc.Lognormal(mean=1, scv=1.5),
    qc.Weibull(mean=1, scv=2),
    qc.Pareto(mean=1, scv=0.05),
    qc.Normal(mean=1, scv=0.2),
    qc.Normal(mean=1, scv=0.9),
]


@pytest.mark.parametrize("law", LAWS, ids=repr)
def test_each_law_is_sampled_as_it_is(law):
    # A lone job's responses are the service times themselves.
    result = run(model(1, q={"service": law, "routes": {"q": 1}}), 500_000)
    station, levels = result.stations["q"], np.array([0.1, 0.5, 0.9, 0.99, 0.9995])
    assert_near(result, "q", mean_response=law.mean)
    assert station.departure_scv == pytest.approx(law.scv, rel=0.05)
    reached = law.cdf([station.response_quantile(p) for p in levels])
    assert (abs(reached - levels) < 5 * np.sqrt(levels * (1 - levels) / 400_000)).all()


def test_constant_service_has_an_exact_atom():
    result = run(queue(0.5, constant(0.7)))
    assert_near(result, "q", mean_wait=0.5 * 0.7**2 / (2 * 0.65))
    assert result.stations["q"].response_quantile(0.5) == 0.7


@pytest.mark.parametrize(
    ("arrivals", "service", "servers"),
    [
        (BURSTY, qc.fit.moments(rate=1.3, scv=3), 1),
        (qc.Exponential(0.7), BURSTY, 1),
        (qc.Exponential(1.5), BURSTY, 2),
        (qc.BMAP([[[-0.4]], [[0.2]], [[0.0]], [[0.2]]]), qc.Erlang(2, rate=1), 1),
    ],
    ids=["bursty arrivals", "correlated service", "a chain for each server", "batches"],
)
def test_markovian_queues(arrivals, service, servers):
    keys = {"arrivals": arrivals, "service": service, "capacity": 6, "servers": servers}
    exact = qc.solve_queue(**keys)
    measures = ("loss_probability", "mean_jobs", "var_jobs", "mean_wait", "utilization")
    result = run(queue(**keys), 600_000)
    assert_near(result, "q", **{key: getattr(exact, key) for key in measures})


def test_jackson_network_with_a_loop():
    network = model(
        a={"arrivals": POISSON, "service": {"rate": 4}, "routes": {"a": 0.5, "b": 0.5}},
        b={"service": {"rate": 2}},
        idle={"service": POISSON},
    )
    result = run(network)
    assert_near(result, "a", throughput=2, mean_jobs=1)
    assert_near(result, throughput=1, mean_jobs=2, mean_response=2)
    assert result.stations["idle"].mean_jobs == 0
    assert result.warnings == ("station 'idle': no job reaches it",)


def test_end_to_end_quantile_of_a_tandem():
    network = model(
        a={"arrivals": POISSON, "service": {"rate": 2}, "routes": {"b": 1}},
        b={"service": {"rate": 2}},
    )
    exact = qc.Erlang(2, mean=2).quantile(0.95)
    assert run(network, 10**6).network.response_quantile(0.95) == pytest.approx(exact, rel=0.02)


def test_overflow_hunts_for_a_free_server():
    network = model(
        first={"arrivals": POISSON, "service": POISSON, "capacity": 1, "overflow": {"second": 1}},
        second={"service": POISSON, "capacity": 1},
    )
    result = run(network)
    assert_near(result, "second", arrival_rate=0.5, loss_probability=0.4)
    assert_near(result, loss_probability=0.2, mean_response=1)


def test_closed_network_with_many_servers():
    network = model(
        100,
        think={"service": {"mean": 2}, "servers": "infinite", "routes": {"work": 1}},
        work={"service": POISSON, "servers": 32, "routes": {"think": 1}},
    )
    result = run(network)
    assert_near(result, throughput=31.26086745, mean_jobs=100, mean_response=100 / 31.26086745)
    assert len(result.stations["work"].jobs_distribution) == 101


def test_a_large_population_starts_at_its_bottleneck():
    network = model(
        50_000,
        fast={"service": {"rate": 2}, "routes": {"slow": 1}},
        slow={"service": POISSON, "routes": {"fast": 1}},
    )
    assert_near(run(network), "fast", mean_jobs=1, throughput=1)


@pytest.mark.parametrize(("rule", "throughput"), [("block", 4 / 9), ("drop", 3 / 8)])
def test_blocking_against_loss(rule, throughput):
    network = model(
        a={"arrivals": POISSON, "service": POISSON, "capacity": 1, "routes": {"b": 1}},
        b={"service": POISSON, "capacity": 1, "when_full": rule},
    )
    assert_near(run(network), throughput=throughput)


@pytest.mark.parametrize("population", [None, 4])
def test_blocking_agrees_with_the_exact_chain(population):
    blocks, closed = {"when_full": "block"}, population is not None
    network = model(
        population,
        a={
            "arrivals": None if closed else {"rate": 1.5},
            "service": POISSON,
            "servers": 2,
            "capacity": 4,
            "routes": {"b": 0.6, "c": 0.4},
        },
        b={"service": {"rate": 1.2, "scv": 0.5}, "capacity": 2, "routes": {"c": 1}, **blocks},
        c={
            "service": {"rate": 1.4},
            "capacity": 1,
            "routes": {"a": 1 if closed else 0.2},
            **blocks,
        },
    )
    exact, result = qc.solve(network, "exact"), run(network, 600_000)
    for name, station in exact.stations.items():
        assert_near(result, name, **station.to_dict())
    assert_near(result, throughput=exact.network.throughput, mean_jobs=exact.network.mean_jobs)


def test_slotted_queue_against_its_chain():
    # Levels 0, 1, 2 at slot boundaries. A full queue loses an arrival even if a job leaves.
    arrive, leave = 0.5, 0.4
    up, down = arrive * (1 - leave), (1 - arrive) * leave
    levels = np.array([1, arrive / down, arrive / down * up / leave])
    levels /= levels.sum()
    network = queue(qc.Geometric(mean=2), qc.Geometric(mean=2.5), "slotted", capacity=2)
    result = run(network)
    assert_near(result, "q", loss_probability=levels[2], mean_jobs=levels @ [0, 1, 2])
    assert result.stations["q"].response_quantile(0.01) == 1
    assert result.stations["q"].wait_quantile(0.9).is_integer()


def test_slotted_tandem_passes_a_job_on_within_its_slot():
    # Jobs reach b in every slot; one that comes as the last leaves finds it full.
    every = qc.Geometric(mean=1)
    network = model(
        time="slotted",
        a={"arrivals": every, "service": every, "routes": {"b": 1}},
        b={"service": every, "capacity": 1},
    )
    result = run(network, 30_000)
    assert result.stations["b"].loss_probability == pytest.approx(0.5, abs=1e-3)
    assert result.network.mean_response == 2


def test_slotted_bursts():
    keys = {
        "arrivals": qc.MMBP(0.85, 0.74, 0.6, 0.05),
        "service": qc.Geometric(mean=2),
        "capacity": 4,
    }
    exact, station = qc.solve_queue(**keys), run(queue(time="slotted", **keys))
    measures = ("loss_probability", "mean_jobs", "mean_wait", "utilization")
    assert_near(station, "q", **{key: getattr(exact, key) for key in measures})


def test_traces_are_replayed_in_step():
    rng = np.random.default_rng(1)
    gaps = rng.exponential(1, 500)
    services = 0.8 * np.roll(gaps, 1)
    waits = [0.0]
    for job in range(1, 1000):  # Lindley's recursion; the second cycle is the steady one
        waits.append(max(waits[-1] + services[(job - 1) % 500] - gaps[job % 500], 0))
    result = run(queue(gaps, services))
    assert result.stations["q"].mean_wait == pytest.approx(np.mean(waits[500:]), rel=2e-3)
    assert "trace was replayed" in result.warnings[0]


@pytest.mark.parametrize("unit", [1e-50, 1e50])
def test_the_unit_of_time_does_not_matter(unit):
    result = run(queue(0.5 / unit, 1 / unit))
    assert result.stations["q"].response_quantile(0.5) == pytest.approx(1.386 * unit, rel=0.03)


def test_short_services_survive_long_gaps():
    assert_near(run(queue(1e-9, 1e9), 50_000), "q", mean_response=1e-9, mean_wait=0)


def test_large_network_has_coarser_but_usable_quantiles():
    network = model(**{f"s{n}": {"arrivals": POISSON, "service": {"rate": 4}} for n in range(200)})
    result = run(network, 10**6)
    quantiles = [station.response_quantile(0.9) for station in result.stations.values()]
    assert np.mean(quantiles) == pytest.approx(math.log(10) / 3, rel=0.01)
    assert_near(result, mean_jobs=200 / 3)
