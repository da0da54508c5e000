import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import qcore as qc
from benchmarks.random_networks import FAMILIES, random_model
from qcore._kernels import multiscale as kernel
from qcore.analysis.multiscale.clusters import finding
from qcore.analysis.multiscale.grid import EFFORTS
from qcore.analysis.multiscale.method import Multiscale
from qcore.network.model import graph_of

BURSTY = qc.MMPP([[-0.05, 0.05], [0.02, -0.02]], [2.0, 0.4])
CORRELATED_SERVICE = qc.MAP([[-4.0, 0.1], [0.05, -0.9]], [[3.7, 0.2], [0.05, 0.8]])
H2 = {"rate": 1.2, "scv": 4}


def build(**stations):
    return qc.Network.from_dict({"stations": stations})


def random_network(seed):
    rng = np.random.default_rng(seed)
    return qc.Network.from_dict(random_model(FAMILIES[seed % len(FAMILIES)], rng))


def measure(result, key):
    return np.array([getattr(station, key) for station in result.stations.values()])


def solve(network, **options):
    return qc.solve(network, "multiscale", **options)


@pytest.mark.parametrize(
    "service", [qc.Erlang(3, rate=1), qc.fit.moments(**H2), CORRELATED_SERVICE]
)
@pytest.mark.parametrize("servers", [1, 2])
def test_streams_match_the_resolvent_of_the_exact_departure_and_loss_processes(service, servers):
    sink = {"service": {"rate": 5}}
    first = {"arrivals": BURSTY, "service": service, "capacity": 6, "servers": servers}
    network = build(a={**first, "routes": {"b": 1}, "overflow": {"c": 1}}, b=sink, c=sink)
    method = Multiscale(graph_of(network), EFFORTS[2])
    visit = method.serve(0, method.source(0))
    queue = qc.solve_queue(BURSTY, service, 6, servers)
    for stream, exact in (
        (visit.departures, qc.departures.exact(queue)),
        (visit.refused, qc.departures.losses(queue)),
    ):
        pi, events, Q = exact.phase_distribution, exact.D1.sum(axis=1), exact.D0 + exact.D1
        c2 = [
            pi @ exact.D1 @ np.linalg.solve(s * np.eye(len(Q)) - Q, events - exact.rate)
            for s in method.grid
        ]
        indices = np.exp(kernel.dispersions(stream, len(method.grid)))
        assert stream.rate == pytest.approx(exact.rate, rel=1e-10)
        # Outside a station's own window of frequencies the profile is extrapolated.
        assert indices == pytest.approx(1 + 2 * np.array(c2) / exact.rate, rel=0.035)
        assert np.median(np.abs(indices - 1 - 2 * np.array(c2) / exact.rate)) < 1e-7


def test_product_form_comes_out_exactly():
    network = build(
        a={
            "arrivals": {"rate": 1},
            "service": {"rate": 4},
            "routes": {"a": 0.2, "b": 0.5, "c": 0.3},
        },
        b={"service": {"rate": 0.8}, "servers": 3, "routes": {"c": 0.6, "a": 0.3}},
        c={"service": {"rate": 2}, "routes": {"a": 0.2, "d": 0.5}},
        d={"service": {"rate": 0.1}, "servers": "infinite"},
    )
    ours, exact = solve(network), qc.solve(network, "jackson")
    for key in ("throughput", "mean_jobs", "var_jobs", "mean_wait"):
        assert measure(ours, key) == pytest.approx(measure(exact, key), rel=2e-4)
    assert ours.stations["a"].response_quantile(0.9) == pytest.approx(
        exact.stations["a"].response_quantile(0.9), rel=1e-3
    )


@pytest.mark.parametrize("servers", [1, 2])
def test_self_loops_are_exact(servers):
    loop = {"routes": {"a": 0.4, "b": 0.6}, "overflow": {"a": 0.3}, "servers": servers}
    network = build(
        a={"arrivals": BURSTY, "service": H2, "capacity": 8, **loop},
        b={"service": {"rate": 1}, "capacity": 4},
    )
    ours, exact = solve(network), qc.solve(network, "exact")
    assert ours.stations["a"].to_dict() == pytest.approx(exact.stations["a"].to_dict(), rel=1e-6)
    assert ours.stations["b"].mean_jobs == pytest.approx(exact.stations["b"].mean_jobs, rel=0.01)
    if servers == 1:
        assert ours.stations["a"].departure_scv == pytest.approx(exact.stations["a"].departure_scv)


SMALL = {
    "paths that meet again": lambda: build(
        a={
            "arrivals": BURSTY,
            "service": {"rate": 2},
            "capacity": 6,
            "routes": {"b": 0.5, "c": 0.5},
        },
        b={"service": {"rate": 2}, "capacity": 5, "routes": {"c": 1}},
        c={"service": {"rate": 1.1, "scv": 0.5}, "capacity": 15},
    ),
    "overflow that joins the departures": lambda: build(
        a={"arrivals": BURSTY, "service": {"rate": 0.9}, "capacity": 8}
        | {"routes": {"c": 1}, "overflow": {"b": 1}},
        b={"service": {"rate": 0.3}, "capacity": 8, "routes": {"c": 1}},
        c={"service": {"rate": 0.9, "scv": 0.5}, "capacity": 10},
    ),
    "a quick loop": lambda: build(
        a={"arrivals": {"rate": 0.5}, "service": H2, "capacity": 30, "routes": {"b": 0.5}},
        b={"service": {"rate": 10}, "capacity": 8, "routes": {"a": 1}},
    ),
    "correlated service": lambda: build(
        a={"arrivals": BURSTY, "service": CORRELATED_SERVICE, "capacity": 10, "routes": {"b": 1}},
        b={"service": CORRELATED_SERVICE, "capacity": 10},
    ),
    "batches": lambda: build(
        a={"arrivals": qc.BMAP([[[-0.4]], [[0.1]], [[0.2]], [[0.1]]]), "service": H2}
        | {"capacity": 7, "routes": {"b": 1}},
        b={"arrivals": qc.BMAP([[[-0.2]], [[0.0]], [[0.2]]]), "service": H2, "capacity": 9},
    ),
    "a long buffer": lambda: build(
        a={"arrivals": BURSTY, "service": {"rate": 0.8}, "capacity": 200}
        | {"routes": {"b": 1}, "overflow": {"c": 1}},
        b={"service": {"rate": 1}, "capacity": 6},
        c={"service": {"rate": 0.5}, "capacity": 3},
    ),
    "a very slow source": lambda: build(
        a={"arrivals": qc.MMPP([[-1e-12, 1e-12], [1e-12, -1e-12]], [2, 0.2])}
        | {"service": {"rate": 2, "scv": 0.5}, "capacity": 5, "routes": {"b": 1}},
        b={"service": {"rate": 1.5}, "capacity": 6},
    ),
    "a fast station between slow ones": lambda: build(
        a={"arrivals": BURSTY, "service": H2, "capacity": 10, "routes": {"b": 1}},
        b={"service": {"rate": 1e7, "scv": 0.5}, "capacity": 2, "routes": {"c": 1}},
        c={"service": {"rate": 1}, "capacity": 12},
    ),
}


@pytest.mark.parametrize("name", SMALL)
def test_close_to_the_whole_chain(name):
    ours, exact = solve(SMALL[name]()), qc.solve(SMALL[name](), "exact")
    assert measure(ours, "mean_jobs") == pytest.approx(measure(exact, "mean_jobs"), rel=0.05)
    times = measure(exact, "mean_response")
    assert measure(ours, "mean_response") == pytest.approx(times, rel=0.1)
    losses = measure(exact, "loss_probability")
    assert measure(ours, "loss_probability") == pytest.approx(losses, rel=0.1, abs=1e-3)


@given(st.integers(0, 10**6))
def test_jobs_are_conserved(seed):
    network = random_network(seed)
    result = solve(network)
    entering = sum(s.arrivals.rate for s in network.stations.values() if s.arrivals)
    assert result.network.throughput == pytest.approx(
        entering * (1 - result.network.loss_probability), rel=1e-3
    )
    for name, station in result.stations.items():
        mass, model = station.jobs_distribution, network.stations[name]
        assert mass @ np.arange(len(mass)) == pytest.approx(station.mean_jobs, rel=0.01)
        # The chain's busy servers must do the work that the flows bring.
        busy = mass @ np.minimum(np.arange(len(mass)), model.servers)
        assert busy == pytest.approx(station.throughput * model.service.mean, rel=0.01)


@given(st.integers(0, 10**6), st.sampled_from([1e-9, 1e9]))
def test_the_unit_of_time_does_not_matter(seed, factor):
    network = random_network(seed)
    scaled = network.copy()
    for name, station in network.stations.items():
        for key in ("arrivals", "service"):
            if process := getattr(station, key):
                scaled.update_station(name, **{key: process.scaled(rate=process.rate * factor)})
    jobs = measure(solve(network), "mean_jobs")
    assert measure(solve(scaled), "mean_jobs") == pytest.approx(jobs, rel=1e-6)


def test_threads_change_nothing():
    network = qc.example("generated", stations=300, feedback=True)
    assert solve(network, workers=2).to_dict() == solve(network).to_dict()


@pytest.mark.parametrize(
    "seeds", [range(100), pytest.param(range(100, 1100), marks=pytest.mark.slow)]
)
def test_random_networks_converge(seeds):
    assert max(solve(random_network(seed)).iterations for seed in seeds) < 50


@pytest.mark.parametrize("key", ["arrivals", "service"])
def test_results_are_smooth_in_a_rate(key):
    network = qc.example("feedback")
    process = getattr(network.stations["a"], key)
    jobs = []
    for factor in np.geomspace(0.6, 1.6, 200):
        network.update_station("a", **{key: process.scaled(rate=process.rate * factor)})
        jobs.append(measure(solve(network), "mean_jobs"))
    assert np.abs(np.diff(np.log(jobs), 3, axis=0)).max() < 0.01
    steps = np.diff(jobs, axis=0)[:, 0]
    assert (steps > 0).all() if key == "arrivals" else (steps < 0).all()


def test_tiny_losses_stay_positive_and_fall_with_the_capacity():
    first = {"arrivals": {"rate": 1, "scv": 0.25}, "service": H2, "routes": {"b": 1}}
    network = build(a=first, b={"service": {"rate": 1.6, "scv": 0.25}})
    losses = []
    for capacity in range(10, 300, 7):
        network.update_station("b", capacity=capacity)
        losses.append(solve(network).stations["b"].loss_probability)
    assert losses[-1] > 0
    assert (np.diff(losses) < 0).all()


def test_more_effort_is_more_accurate_with_several_servers():
    first = {"arrivals": BURSTY, "service": {"rate": 0.25, "scv": 0.25}, "servers": 4}
    network = build(
        a={**first, "capacity": 8, "routes": {"b": 1}}, b={"service": H2, "capacity": 3}
    )
    exact = qc.solve(network, "exact").stations["a"].mean_wait
    errors = [abs(solve(network, effort=e).stations["a"].mean_wait / exact - 1) for e in (1, 2, 3)]
    assert errors[2] < errors[0] / 10


def test_doubtful_stations_are_named(monkeypatch):
    monkeypatch.setattr(finding, "MOST_MEMBERS", 1)
    note = solve(qc.example("server-group")).warnings[-1]
    assert "'main_nic'" in note
    assert "in doubt" in note
    assert solve(qc.example("feedback")).warnings == ()


def test_quantiles_survive_pickling_and_agree_with_simulation():
    network = qc.example("feedback")
    ours = pickle.loads(pickle.dumps(solve(network))).stations["b"]
    simulated = qc.simulate(network, completions=2_000_000, seed=1).stations["b"]
    assert ours.response_quantile(0.9) == pytest.approx(simulated.response_quantile(0.9), rel=0.04)
    assert ours.departure_scv == pytest.approx(simulated.departure_scv, rel=0.1)


@pytest.mark.parametrize("back", [0.8, 0.9, 0.99])
def test_tight_loops_that_are_taken_apart_stay_near_the_truth(back, monkeypatch):
    monkeypatch.setattr(finding, "MOST_MEMBERS", 1)
    network = build(
        a={"arrivals": {"rate": 1 - back}, "service": {"rate": 2}, "routes": {"b": 1}},
        b={"service": {"rate": 2, "scv": 2}, "routes": {"a": back}},
    )
    ours = solve(network)
    for name in network.stations:
        network.update_station(name, capacity=40)
    exact = qc.solve(network, "exact")
    assert measure(ours, "mean_jobs") == pytest.approx(measure(exact, "mean_jobs"), rel=0.1)
    true = measure(exact, "mean_jobs")
    assert np.all(np.less_equal(measure(ours.low, "mean_jobs"), true))
    assert np.all(np.less_equal(true, measure(ours.high, "mean_jobs")))


def two_way_line(count, rate, capacity, scv):
    network = qc.Network()
    for i in range(count):
        network.add_station(
            f"s{i}",
            arrivals=None if i else {"rate": rate},
            service={"rate": 1, "scv": scv},
            capacity=capacity,
            routes={f"s{j}": 0.5 for j in (i - 1, i + 1) if 0 <= j < count},
        )
    return network


@pytest.mark.parametrize("method", ["multiscale", "fifiqueues"])
@pytest.mark.parametrize("count", [60, 400])
def test_a_long_two_way_line_has_the_flows_of_a_random_walk(count, method):
    result = qc.solve(two_way_line(count, 0.2, 40, 1), method)
    visits = 2 * (count - np.arange(count)) / (count + 1)
    flows = [station.throughput for station in result.stations.values()]
    assert flows == pytest.approx(0.2 * visits, rel=1e-3)


def test_the_intervals_of_a_two_way_line_allow_for_losses_met_many_times():
    network = two_way_line(60, 0.4, 5, 2)
    result, run = qc.solve(network), qc.simulate(network, completions=4e6, seed=1)
    for name in ("s3", "s10", "s30"):
        low, true, high = (x.stations[name].throughput for x in (result.low, run, result.high))
        assert low < true < high < 4 * true
