"""A station's chain against dense solves, for every order and shape that has code of its own."""

import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose

import qcore as qc
from qcore._kernels import multiscale as kernel
from qcore.analysis.multiscale.grid import EFFORTS
from qcore.analysis.multiscale.method import Multiscale
from qcore.network.model import graph_of
from tests.analysis.test_multiscale_parts import SINK, inner, profile, queue_chain, stationary

# Where a phase can lead, besides the exit.
SHAPES = {
    "exponential": np.zeros((1, 1)),
    "mixture": np.zeros((3, 3)),
    "series": np.eye(3, k=1),
    "broken series": np.diag([1.0, 0.0, 1.0], 1),
    "triangle": np.triu(np.ones((3, 3)), 1),
    "dense": 1 - np.eye(3),
    "many phases": np.eye(9, k=1),
}


def random_service(shape, rng):
    if shape == "erlang":
        return qc.Erlang(4, rate=1)
    moves = SHAPES[shape] * rng.uniform(0.5, 2, SHAPES[shape].shape)
    rates = moves - np.diag(moves.sum(axis=1) + rng.uniform(0.3, 2, len(moves)))
    return qc.PhaseType(rng.dirichlet(np.ones(len(moves))), rates).scaled(rate=1)


def random_arrivals(phases, rate, rng):
    D0, D1 = rng.exponential(size=(2, phases, phases)) ** 2 + 0.01
    return qc.MAP(D0 - np.diag((D0 + D1).sum(axis=1)), D1).scaled(rate=rate)


def check(arrivals, service, capacity, loop, tol, error, unit=1.0):
    """Compare with a dense solve. The kernel gets all rates multiplied by ``unit``."""
    station = {
        "arrivals": arrivals.scaled(rate=unit * arrivals.rate),
        "service": service.scaled(rate=unit * service.rate),
        "capacity": capacity,
        "routes": {"b": 1},
    }
    model = {"stations": {"a": station, "b": {**SINK, "service": {"rate": unit}}}}
    graph = graph_of(qc.Network.from_dict(model))
    method = Multiscale(graph, dataclasses.replace(EFFORTS[1], tol=tol))
    network, source = method.network, method.source(0)
    inflow, window = network.inflow(0, source, True, 0), inner(network.target(0, source))
    mass, *_, leaving, _ = network.respond(inflow, method.solvers[0].blocks, capacity, loop)
    c2, c3 = kernel.cumulants(leaving, len(method.grid))

    Q, departures, _ = queue_chain(arrivals, service, capacity)
    again = np.roll(departures, len(Q) // (capacity + 1), axis=1)
    Q += loop * (again - departures)
    assert_allclose(mass, stationary(Q).reshape(capacity + 1, -1).sum(axis=1), atol=1e-11)
    rate, *expected = profile(Q, (1 - loop) * departures, method.grid[window] / unit)
    for ours, theirs in zip((c2[window], c3[window, window]), expected, strict=True):
        assert_allclose(ours / unit, theirs, atol=error * max(rate, np.abs(theirs).max()), rtol=0)


@pytest.mark.parametrize("shape", [*SHAPES, "erlang"])
@pytest.mark.parametrize(("tol", "error"), [(1e-6, 1e-8), (1e-4, 1e-4)])
def test_every_order_of_arrivals(shape, tol, error):
    rng = np.random.default_rng(len(shape))
    for phases in range(1, 10):
        arrivals = random_arrivals(phases, rng.uniform(0.3, 1.5), rng)
        capacity, loop = rng.choice([1, 2, 3, 4]), rng.choice([0, 0.4])
        check(arrivals, random_service(shape, rng), int(capacity), loop, tol, error)


@pytest.mark.parametrize("unit", [1e-50, 1.0, 1e50])
@pytest.mark.parametrize("load", [1e-3, 1.0, 30.0])
def test_single_precision_stays_within_the_tolerance(load, unit):
    arrivals = random_arrivals(2, load, np.random.default_rng(1))
    check(arrivals, qc.Erlang(2, rate=1), 40, 0.0, 1e-4, 1e-4, unit)


@pytest.mark.parametrize("service", [qc.Deterministic(1.0), qc.Uniform(0.9, 1.1)])
@pytest.mark.parametrize("scv", [1, 4])
@pytest.mark.parametrize(("rate", "capacity"), [(0.3, 12), (0.9, 5), (1.4, 30), (30, 10)])
def test_a_smooth_server_behind_its_own_source_is_the_lone_queue(service, scv, rate, capacity):
    arrivals = qc.fit.moments(mean=1 / rate, scv=scv)
    first = {"arrivals": arrivals, "service": service, "capacity": capacity}
    model = {"stations": {"a": {**first, "routes": {"b": 0.5}}, "b": SINK}}
    ours = qc.solve(qc.Network.from_dict(model), "multiscale").stations["a"]
    alone = qc.solve_queue(arrivals, service, capacity=capacity)
    assert ours.mean_jobs == pytest.approx(alone.mean_jobs, rel=1e-7)
    assert ours.var_jobs == pytest.approx(alone.var_jobs, rel=1e-6)
    assert ours.loss_probability == pytest.approx(alone.loss_probability, rel=1e-5)
    assert ours.jobs_distribution == pytest.approx(alone.jobs_distribution, abs=1e-8)


@pytest.mark.parametrize("fast", [3, 30, 1e5, 1e9])
def test_a_stiff_law_of_three_phases_keeps_its_slow_ones(fast):
    service = qc.PhaseType([1, 0, 0], [[-2, 1, 1], [1, -3, 1], [fast / 2, 0, -fast]])
    first = {"arrivals": qc.Exponential(0.8), "service": service, "capacity": 20}
    model = {"stations": {"a": {**first, "routes": {"b": 1}}, "b": SINK}}
    ours = qc.solve(qc.Network.from_dict(model), "multiscale").stations["a"]
    Q = queue_chain(first["arrivals"], service, 20)[0]
    mass = stationary(Q).reshape(21, -1).sum(axis=1)
    assert ours.mean_jobs == pytest.approx(mass @ np.arange(21), rel=1e-5)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_batches_beside_a_fit_do_not_depend_on_the_unit_of_time(unit):
    def jobs(rate):
        batches = qc.BMAP(rate * np.array([-0.05, 0, 0, 0, 0, 0.05]).reshape(-1, 1, 1))
        first = {"arrivals": {"rate": 0.6 * rate}, "capacity": 10, "routes": {"b": 1}}
        stations = {"a": first, "b": {"arrivals": batches, "capacity": 60}}
        for station in stations.values():
            station["service"] = qc.Deterministic(0.5 / rate)
        return qc.solve(qc.Network.from_dict({"stations": stations})).stations["b"].mean_jobs

    assert jobs(unit) == pytest.approx(jobs(1.0), rel=1e-8)
