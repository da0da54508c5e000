"""Networks with constant and nearly constant times."""

import itertools
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qcore as qc
from qcore.analysis.multiscale.gap_chain import chain_of
from qcore.analysis.multiscale.gap_queue import serve

D = qc.Deterministic


def line(arrivals, services, **keys):
    network = qc.Network()
    for i, service in enumerate(services):
        network.add_station(f"s{i}", service=service, arrivals=None if i else arrivals, **keys)
    for i in range(len(services) - 1):
        network.add_route(f"s{i}", f"s{i + 1}", 1.0)
    return network


def waits(network, **options):
    return [s.mean_wait for s in qc.solve(network, "multiscale", **options).stations.values()]


@settings(max_examples=10, derandomize=True, deadline=None)
@given(st.lists(st.floats(0.1, 0.99), min_size=2, max_size=6))
def test_constant_servers_in_line_wait_as_the_slowest_alone(times):
    # Friedman (1965): up to each station, the total wait is that of M/D/1 with the longest time.
    slowest = np.maximum.accumulate(times)
    found = np.cumsum(waits(line(qc.Exponential(1), [D(time) for time in times])))
    assert found == pytest.approx(slowest**2 / (2 * (1 - slowest)), rel=1e-6)


@pytest.mark.parametrize("effort", [1, 2])
def test_a_constant_server_behind_an_equal_one_never_queues(effort):
    network = line(qc.HyperExponential([0.9, 0.1], [9, 0.1]), [D(0.7), D(0.7), D(0.2), D(0.7)])
    network.update_station("s0", routes={"s1": 0.6})
    network.update_station("s3", capacity=1)
    first, *others = qc.solve(network, effort=effort).stations.values()
    for station, time in zip(others, (0.7, 0.2, 0.7), strict=True):
        assert (station.mean_wait, station.loss_probability) == (0, 0)
        assert station.mean_jobs == pytest.approx(0.6 * first.throughput * time)
        assert station.jobs_distribution[1] == pytest.approx(station.mean_jobs)
        assert station.response_quantile(0.99) == time
    assert others[0].departure_scv == pytest.approx(1 + 0.6 * (first.departure_scv - 1))


def test_such_a_server_passes_its_stream_on():
    source, last = qc.fit.moments(rate=1, scv=4), qc.Exponential(mean=0.8)
    direct = waits(line(source, [D(0.6), last]))[-1]
    assert waits(line(source, [D(0.6), D(0.6), D(0.5), last]))[-1] == pytest.approx(direct, 3e-3)


def test_a_periodic_source_through_constant_servers():
    result = qc.solve(line(D(1), [D(0.9), D(0.3), D(1)], capacity=1))
    assert result.network.loss_probability == 0
    assert result.network.mean_response == pytest.approx(2.2)
    with pytest.warns(qc.QcoreWarning, match="approximate"):
        assert result.network.response_quantile(0.9) == pytest.approx(2.2, rel=0.01)


@pytest.mark.parametrize(
    ("arrivals", "keys"),
    [
        (qc.fit.moments(rate=1, scv=2), {}),
        (qc.fit.moments(rate=1, scv=8), {"capacity": 4}),
        (qc.MMPP([[-0.2, 0.2], [0.2, -0.2]], [1.6, 0.4]), {"capacity": 20}),
        (qc.BMAP([[[-0.5]], [[0]], [[0.5]]]), {}),
        (D(1), {}),
    ],
)
def test_a_smooth_line_against_simulation(arrivals, keys):
    services = [qc.Gamma(mean=0.8, scv=0.05), D(0.85), qc.Uniform(0.4, 1.2), D(0.8)]
    network = line(arrivals, services, **keys)
    simulated = qc.simulate(network, completions=2_000_000, seed=1, progress=False).stations
    result = pickle.loads(pickle.dumps(qc.solve(network)))
    for name, station in itertools.islice(result.stations.items(), 1, None):
        true = simulated[name]
        assert station.mean_wait == pytest.approx(true.mean_wait, rel=0.08)
        assert station.var_jobs == pytest.approx(true.var_jobs, rel=0.12)
        assert station.departure_scv == pytest.approx(true.departure_scv, rel=0.3)
        for p in 0.5, 0.99:
            assert station.response_quantile(p) == pytest.approx(true.response_quantile(p), 0.15)
        mass = station.jobs_distribution
        assert mass @ np.arange(len(mass)) == pytest.approx(station.mean_jobs, rel=0.04)


@pytest.mark.parametrize("capacity", [None, 4])
def test_the_waits_of_a_line_can_be_differentiated(capacity):
    def wait(time):
        services = [D(0.8), qc.Gamma(mean=time, scv=0.05), D(0.82)]
        return np.array(waits(line(qc.fit.moments(rate=1, scv=2), services, capacity=capacity))[1:])

    slopes = [(wait(0.75 + h) - wait(0.75 - h)) / (2 * h) for h in (1e-2, 1e-4, 1e-6)]
    assert slopes[0] == pytest.approx(slopes[1], abs=0.05 * np.abs(slopes[1]).max())
    assert slopes[2] == pytest.approx(slopes[1], abs=0.03 * np.abs(slopes[1]).max())


@pytest.mark.parametrize("scv", [0.15, 0.2, 0.25, 1 / 3])
@pytest.mark.parametrize("kind", [qc.Gamma, qc.Lognormal])
def test_no_step_where_the_stand_in_changes(kind, scv):
    below, above = (
        waits(line(qc.Exponential(1), [D(0.7), kind(mean=0.8, scv=scv * factor), D(0.8)]))
        for factor in (1 - 1e-7, 1 + 1e-7)
    )
    assert below == pytest.approx(above, rel=1e-3)


def test_constant_service_in_overload_feeds_a_queue():
    network = line(qc.Exponential(100), [D(1), qc.Exponential(2)])
    network.update_station("s0", capacity=10)
    network.update_station("s1", arrivals=qc.BMAP([[[-0.25]], [[0]], [[0.25]]]))
    assert qc.solve(network).stations["s1"].mean_jobs == pytest.approx(2.640, rel=0.05)


@pytest.mark.parametrize("capacity", [None, 3])
@pytest.mark.parametrize("service", [D(0.8), qc.Erlang(10, mean=0.8)], ids=repr)
@pytest.mark.parametrize(
    "source",
    [qc.Exponential(1), qc.MMPP([[-0.2, 0.2], [0.2, -0.2]], [1.6, 0.4])],
    ids=["M", "MMPP"],
)
def test_a_chain_of_gaps_against_the_exact_queue(source, service, capacity):
    exact = qc.solve_queue(source, service, capacity)
    passage = serve(chain_of(source), service, capacity or np.inf)
    assert passage.waits @ passage.weights == pytest.approx(exact.mean_wait, rel=0.06)
    assert passage.loss == pytest.approx(exact.loss_probability, rel=0.06)
    gap, variance, long_run = passage.departures.moments()
    assert gap == pytest.approx(1 / exact.throughput, rel=0.01)
    assert variance / gap**2 == pytest.approx(exact.departure_scv, rel=0.03)
    if capacity is None:  # whatever comes, leaves
        assert long_run == pytest.approx(source.index_of_dispersion(), rel=0.02)


def test_solving_a_line_draws_no_random_number(monkeypatch):
    for name in "default_rng", "RandomState", "Generator":
        monkeypatch.delattr(np.random, name)
    source = qc.MMPP([[-0.2, 0.2], [0.2, -0.2]], [1.6, 0.4])
    assert waits(line(source, [D(0.8), qc.Gamma(mean=0.7, scv=0.05), D(0.8)]))[-1] > 0


@pytest.mark.parametrize("relay", [D(0.01), qc.Exponential(mean=0.01)], ids=repr)
def test_regular_traffic_into_two_places_has_a_loss(relay):
    source, service = qc.Erlang(5, mean=1), qc.Erlang(2, mean=0.3)
    network = line(source, [relay, service])
    network.update_station("s1", capacity=2)
    station = qc.solve(network, "multiscale").stations["s1"]
    direct = qc.solve_queue(source, service, 2)  # so quick a relay hardly changes the stream
    assert station.loss_probability == pytest.approx(direct.loss_probability, rel=0.05)
    assert station.throughput == pytest.approx(1 - station.loss_probability)


def test_a_periodic_source_into_single_places():
    services = [qc.Gamma(mean=0.5, scv=0.05), qc.Gamma(mean=0.9, scv=0.05), D(1)]
    network = line(D(1), services, capacity=1)
    simulated = qc.simulate(network, completions=1_500_000, seed=1, progress=False).stations
    for name, station in qc.solve(network, "multiscale").stations.items():
        assert station.loss_probability == pytest.approx(simulated[name].loss_probability, rel=0.2)


def test_a_line_behind_a_merge():
    network = line(qc.Exponential(0.5), [qc.Exponential(2), D(0.8), D(0.9)])
    network.update_station("s1", arrivals=qc.Exponential(0.5))
    # Burke's theorem makes the merged stream Poisson, so these are differences of M/D/1 queues.
    assert waits(network)[1:] == pytest.approx([1.6, 4.05 - 1.6], rel=0.01)


def test_an_overloaded_station_behind_a_steady_one():
    services = [D(1.2), qc.Gamma(mean=1.4, scv=0.04), qc.Gamma(mean=1.3, scv=0.04)]
    network = line(D(1), services, capacity=6)
    simulated = qc.simulate(network, completions=600_000, seed=1, progress=False).stations
    for name, station in qc.solve(network, "multiscale").stations.items():
        assert station.mean_jobs == pytest.approx(simulated[name].mean_jobs, rel=0.1)


@pytest.mark.parametrize(("servers", "warns"), [(1, False), (3, True)])
def test_smooth_pools_in_series_warn(servers, warns):
    network = line(qc.Exponential(servers), [D(0.7), D(0.8)], servers=servers)
    assert ("behind several servers" in str(qc.solve(network, "multiscale").warnings)) == warns


@pytest.mark.parametrize("capacity", [2, 1000])
@pytest.mark.parametrize("source", [D(1), qc.Exponential(1)], ids=repr)
def test_overloaded_lines_hold_and_pass_what_they_can(source, capacity):
    services = [D(1.5), qc.Gamma(mean=3.8, scv=0.03), D(2.5), qc.Gamma(mean=5, scv=0.004)]
    result = qc.solve(line(source, services, capacity=capacity), "multiscale")
    last = result.stations["s3"]
    assert last.throughput == pytest.approx(0.2, rel=0.03)
    assert 0.7 * capacity < last.mean_jobs <= capacity
