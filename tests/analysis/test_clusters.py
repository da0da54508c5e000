"""Stations that are solved together, against exact chains, closed forms and simulations."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qcore as qc
from benchmarks.accuracy import read_cases
from benchmarks.cluster_networks import FAMILIES, UNSEEN, errors, field_cases, random_model
from qcore.analysis.multiscale.clusters import finding, member
from qcore.network.model import graph_of


def build(**stations):
    return qc.Network.from_dict({"stations": stations})


def solve(network, **options):
    return qc.solve(network, "multiscale", **options)


def measure(result, key):
    return [getattr(station, key) for station in result.stations.values()]


def law(mean, scv=1.0):
    return {"mean": mean, "scv": scv}


def delay(mean, **routes):
    return {"service": law(mean), "servers": "infinite", "routes": routes}


def retrial(rate=1.0, retry=1.0, **orbit):
    pool = {"arrivals": {"rate": rate}, "service": law(0.7), "capacity": 1}
    return build(
        pool={**pool, "overflow": {"orbit": retry}}, orbit={**delay(1 / 0.7, pool=1), **orbit}
    )


def loop(back, load=0.6, **more):
    return build(
        a={"arrivals": {"rate": 1 - back}, "service": law(load, 0.5), "routes": {"b": 1}, **more},
        b={"service": law(0.6, 3), "routes": {"a": back}},
    )


def cut_off(network, capacity):
    """The exact solution, with this capacity where there is none."""
    network = qc.Network.from_dict(network.to_dict())
    for name, station in list(network.stations.items()):
        if station.capacity is None:
            network.update_station(name, capacity=capacity, servers=min(station.servers, capacity))
    return qc.solve(network, "exact")


def test_the_corpus_families():
    found = errors(field_cases())
    for family in ("retries", "tight-loop"):
        assert np.mean(found[family]["mean_jobs"]) < 1
        assert max(found[family]["mean_jobs"]) < 4
        assert np.mean(found[family]["mean_wait"]) < 1.5


def test_unseen_networks():
    found = errors(read_cases(UNSEEN))
    assert set(found) == set(FAMILIES)
    for family, measures in found.items():
        assert np.mean(measures["mean_jobs"]) < (3.5 if family == "shared-orbit" else 1.5)


def test_the_retrial_queue_has_its_closed_form():
    result = qc.solve(retrial())
    assert result.stations["orbit"].mean_jobs == pytest.approx(0.7 * 1.49 / 0.21, rel=1e-3)
    assert result.stations["pool"].utilization == pytest.approx(0.7)
    assert result.network.loss_probability == 0


def test_a_pool_whose_refused_jobs_back_off():
    pool = {"arrivals": {"rate": 38}, "service": {"rate": 1}, "servers": 44, "capacity": 48}
    result = qc.solve(build(pool={**pool, "overflow": {"b": 0.9}}, b=delay(0.3, pool=1)))
    assert result.stations["pool"].loss_probability == pytest.approx(0.06253, rel=0.01)


def test_exponential_stations_have_their_product_form():
    network = build(
        a={"arrivals": {"rate": 0.05}, "service": law(0.8), "routes": {"b": 0.5, "c": 0.45}},
        b={"service": law(4), "servers": 3, "routes": {"a": 1}},
        c=delay(7, a=1),
    )
    exact = measure(qc.solve(network, "jackson"), "mean_jobs")
    assert measure(solve(network), "mean_jobs") == pytest.approx(exact, rel=1e-3)


def test_hundreds_of_servers():
    pool = {"arrivals": {"rate": 290}, "service": law(1), "servers": 300, "capacity": 300}
    network = build(pool={**pool, "overflow": {"o": 0.9}}, o=delay(0.2, pool=1))
    ours, exact = solve(network), cut_off(network, 150)
    for key in ("mean_jobs", "arrival_rate"):
        assert measure(ours, key) == pytest.approx(measure(exact, key), rel=0.01)


def test_an_overloaded_pool_passes_on_no_more_than_it_serves():
    pool = {"arrivals": law(1, 30), "service": law(1096), "servers": 800, "capacity": 801}
    pool |= {"overflow": {"o": 0.9}, "routes": {"z": 1}}
    result = solve(build(pool=pool, o=delay(1, pool=1), z={"service": law(1)}))
    assert result.stations["z"].arrival_rate == pytest.approx(800 / 1096, rel=0.02)
    assert result.stations["z"].arrival_rate <= 800 / 1096 * (1 + 1e-8)


def test_many_clusters_in_one_network():
    stations = {}
    for i in range(20):
        onward = {f"pool{i + 1}": 1} if i < 19 else {}
        pool = {"service": law(1.2, 2), "servers": 2, "capacity": 3, "routes": onward}
        stations[f"pool{i}"] = {**pool, "overflow": {f"orbit{i}": 1}}
        stations[f"orbit{i}"] = delay(2, **{f"pool{i}": 1})
    stations["pool0"]["arrivals"] = {"rate": 1, "scv": 3}
    network = build(**stations)
    ours, true = solve(network), qc.simulate(network, completions=6_000_000, seed=1)
    assert ours.network.mean_jobs == pytest.approx(true.network.mean_jobs, rel=0.02)
    assert measure(solve(network, workers=2), "mean_jobs") == measure(ours, "mean_jobs")


def test_the_bundled_server_group():
    # From 250 million completions; the means are uncertain by 0.6%.
    result = qc.solve(qc.example("server-group"))
    assert measure(result, "mean_jobs")[:2] == pytest.approx([4.73, 6.84], rel=0.05)
    assert 1e-7 < result.stations["main_nic"].loss_probability < 1e-4


def test_a_line_that_sends_both_ways():
    stations = {
        f"s{i}": {
            "service": law(1, 2),
            "capacity": 30,
            "routes": {f"s{j}": 0.5 for j in (i - 1, i + 1) if 0 <= j < 35},
        }
        for i in range(35)
    }
    stations["s0"]["arrivals"] = {"rate": 0.35, "scv": 3}
    assert qc.solve(build(**stations)).stations["s10"].mean_jobs == pytest.approx(1.128, rel=0.02)


POOL = {"arrivals": {"rate": 1, "scv": 3}, "service": law(1.7, 2), "servers": 2, "capacity": 3}
SMALL = {
    "tight loop": (loop(0.95), 70),
    "loop that jobs leave only by loss": (
        build(
            a={**POOL, "arrivals": {"rate": 0.1}, "routes": {"b": 1}},
            b={"service": law(0.5, 0.5), "capacity": 6, "routes": {"a": 0.999}},
        ),
        1,
    ),
    "shared orbit": (
        build(
            a={**POOL, "overflow": {"o": 0.8}},
            b={**POOL, "arrivals": {"rate": 0.5}, "overflow": {"o": 0.6}},
            o=delay(2, a=0.3, b=0.7),
        ),
        25,
    ),
    "orbit that is a queue": (retrial(0.7, 0.9, servers=1, service=law(0.5, 0.5)), 80),
    "circle of overflow": (
        build(
            a={**POOL, "overflow": {"b": 0.9}},
            b={**POOL, "overflow": {"c": 1}},
            c={**POOL, "overflow": {"a": 0.7, "b": 0.2}},
        ),
        1,
    ),
    "routes and overflow to itself": (
        build(
            a={**POOL, "routes": {"a": 0.2, "z": 0.6}, "overflow": {"a": 0.2, "o": 0.6, "z": 0.1}},
            o=delay(1, a=0.7, o=0.3),
            z={"service": law(1, 0.5), "capacity": 5},
        ),
        25,
    ),
    "between other stations": (
        build(
            y={
                "arrivals": {"rate": 1, "scv": 4},
                "service": law(0.6),
                "capacity": 5,
                "routes": {"a": 1},
            },
            a={"service": law(0.8, 2), "capacity": 2, "routes": {"z": 1}, "overflow": {"o": 0.9}},
            o=delay(2, a=1),
            z={"service": law(1), "capacity": 8},
        ),
        25,
    ),
    "two outlets that meet again": (
        build(
            a={**POOL, "routes": {"z": 1}, "overflow": {"b": 0.9}},
            b={**POOL, "arrivals": None, "routes": {"z": 1}, "overflow": {"a": 0.9}},
            z={"service": law(0.8), "capacity": 25},
        ),
        1,
    ),
}


@pytest.mark.parametrize("name", SMALL)
def test_small_clusters_agree_with_their_exact_chains(name):
    network, capacity = SMALL[name]
    ours, exact = solve(network), cut_off(network, capacity)
    assert not [w for w in ours.warnings if "simulate" in w]
    for key, rel in (("throughput", 0.01), ("mean_jobs", 0.02), ("var_jobs", 0.05)):
        assert measure(ours, key) == pytest.approx(measure(exact, key), rel=rel), key
    losses = measure(exact, "loss_probability")
    assert measure(ours, "loss_probability") == pytest.approx(losses, rel=0.03, abs=1e-4)


@pytest.mark.parametrize("network", [loop(0.9), loop(0.56), SMALL["shared orbit"][0]])
def test_distributions_and_quantiles(network):
    ours, exact = pickle.loads(pickle.dumps(solve(network))), cut_off(network, 50)
    for name, station in ours.stations.items():
        true, chances = exact.stations[name], station.jobs_distribution
        assert chances.min() >= 0
        assert chances.sum() == pytest.approx(1)
        assert chances @ np.arange(len(chances)) == pytest.approx(station.mean_jobs, rel=1e-4)
        assert chances[:4] == pytest.approx(true.jobs_distribution[:4], abs=0.012)
        for p in (0.9, 0.99):
            assert station.response_quantile(p) == pytest.approx(
                true.response_quantile(p), rel=0.08
            )
            assert station.wait_quantile(p) == pytest.approx(true.wait_quantile(p), rel=0.1)
    with pytest.warns(qc.QcoreWarning, match="approximate"):
        assert ours.network.response_quantile(0.9) > ours.network.mean_response


@pytest.mark.parametrize(("rate", "factor"), [(0.3, 1.25), (0.15, 2.5)])
def test_rare_losses_keep_their_order_of_magnitude(rate, factor):
    pool = {**POOL, "arrivals": {"rate": rate, "scv": 2}, "capacity": 12, "overflow": {"o": 0.9}}
    network = build(a=pool, o=delay(0.5, a=1))
    true = cut_off(network, 15).stations["a"].loss_probability
    assert true < 1e-3
    assert true / factor < solve(network).stations["a"].loss_probability < true * factor


def test_retries_inside_a_large_loop_are_a_group():
    stations = {f"s{i}": {"service": law(0.3), "routes": {f"s{i + 1}": 1.0}} for i in range(1, 14)}
    stations["s13"]["routes"] = {"s0": 0.2}
    pool = {**POOL, "service": law(1.2, 2), "routes": {"s1": 1}, "overflow": {"o": 0.9}}
    network = build(s0=pool, o=delay(0.5, s0=1), **stations)
    loops, groups, _ = finding.find_clusters(graph_of(network))
    assert (loops, [group.stations for group in groups]) == ([], [[0, 1]])
    true = qc.simulate(network, completions=5_000_000, seed=1)
    assert measure(solve(network), "mean_jobs") == pytest.approx(
        measure(true, "mean_jobs"), rel=0.05
    )


@pytest.mark.parametrize(
    ("network", "culprit"),
    [
        (retrial(1 / 0.7), "orbit"),
        (retrial(3.0), "orbit"),
        # One retry at a time, as fast as service, carries a load of (√5 − 1) / 2 at most.
        (retrial(0.64 / 0.7, servers=1, service=law(0.7)), "orbit"),
        (loop(0.9, 1.01), "a"),
        (
            build(
                a={**loop(0.9).to_dict()["stations"]["a"], "capacity": 60},
                b={"service": law(1.1), "routes": {"a": 0.9}},
            ),
            "b",
        ),
    ],
)
def test_unstable_clusters_are_refused(network, culprit):
    with pytest.raises(qc.UnstableError, match=f"station '{culprit}' is unstable"):
        qc.solve(network)


def test_clusters_just_within_their_limits_are_solved():
    load = 0.999
    orbit = qc.solve(retrial(load / 0.7)).stations["orbit"]
    assert orbit.mean_jobs == pytest.approx(load * (load + load / 0.49) / (1 - load), rel=0.01)
    network = retrial(0.6 / 0.7, servers=1, service=law(0.7))
    assert measure(solve(network), "mean_jobs") == pytest.approx(
        measure(cut_off(network, 900), "mean_jobs"), rel=0.02
    )
    assert solve(retrial(50.0, 0.9)).stations["pool"].utilization > 0.99


@pytest.mark.parametrize(
    ("make", "values"),
    [
        (loop, np.linspace(0.48, 0.62, 57)),
        (lambda rate: retrial(rate, 0.9), np.linspace(0.5, 2, 57)),
    ],
)
def test_results_are_continuous(make, values):
    jobs = np.log([measure(solve(make(value)), "mean_jobs") for value in values])
    assert np.abs(np.diff(jobs, 3, axis=0)).max() < 2e-3


def test_a_cluster_that_cannot_be_solved_is_taken_apart_and_says_so(monkeypatch):
    correlated = {"type": "mmpp", "Q": [[-1, 1], [1, -1]], "rates": [0.5, 3]}
    network = build(
        a={**POOL, "servers": 1, "service": correlated, "overflow": {"o": 0.5}}, o=delay(1, a=1)
    )
    assert any("'a' has correlated service times" in w for w in solve(network).warnings)
    monkeypatch.setattr(member, "MOST_LEVELS", 10)
    assert any("ranges over more than 10 jobs" in w for w in solve(loop(0.9)).warnings)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.sampled_from(list(FAMILIES)), st.integers(100, 999))
def test_flows_balance(family, seed):
    network = qc.Network.from_dict(random_model(family, seed))
    graph, stations = graph_of(network), list(solve(network).stations.values())
    offered = np.array([s.arrivals.rate if s.arrivals else 0.0 for s in graph.stations])
    for i, station in enumerate(stations):
        assert 0 <= station.loss_probability < 1
        assert station.mean_jobs == pytest.approx(station.throughput * station.mean_response)
        refused = station.arrival_rate * station.loss_probability
        for links, rate in ((graph.routes[i], station.throughput), (graph.overflow[i], refused)):
            for j, share in links:
                offered[j] += share * rate
    assert [station.arrival_rate for station in stations] == pytest.approx(offered, rel=1e-3)
