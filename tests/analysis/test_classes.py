"""Multiscale with classes, against closed forms, exact chains and stored simulations."""

import functools
import itertools
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qcore as qc
from benchmarks.class_networks import FAMILIES, cases, fabric, model_of, on_off
from qcore.errors import UnstableError, UnsupportedError
from qcore.processes import MAP, MMPP, Deterministic, Exponential

CONSTANT = {"type": "deterministic", "value": 1.0}


def solved(classes, stations, method="multiscale", **options):
    return qc.solve(
        qc.Network.from_dict({"classes": classes, "stations": stations}), method, **options
    )


def one_station(flows, method="multiscale", **keys):
    """Each flow is its arrivals and its service; the first has the highest priority."""
    classes = {
        f"c{k}": {"arrivals": arrivals, "path": ["q"], "priority": -k}
        for k, (arrivals, _) in enumerate(flows)
    }
    tables = {f"c{k}": {"service": service} for k, (_, service) in enumerate(flows)}
    return solved(classes, {"q": {"classes": tables, **keys}}, method).stations["q"]


def by_class(station, key):
    return [getattr(each, key) for each in station.classes.values()]


@pytest.mark.parametrize(
    ("discipline", "rates", "speeds", "responses"),
    [
        ("priority", (0.2, 0.6), (1, 1), (2, 6)),
        ("priority", (0.25, 0.35), (1.4, 1), (1.295652174, 2.233201581)),
        ("preemptive", (0.25, 0.35), (1.4, 1), (0.8695652174, 2.450592885)),
    ],
)
def test_published_priorities(discipline, rates, speeds, responses):
    flows = [({"rate": a}, {"rate": b}) for a, b in zip(rates, speeds, strict=True)]
    station = one_station(flows, discipline=discipline)
    assert by_class(station, "mean_response") == pytest.approx(responses, rel=1e-7)


@settings(max_examples=12, deadline=None, derandomize=True)
@given(
    st.lists(
        st.tuples(st.floats(1e-4, 0.23), st.floats(0.1, 5), st.sampled_from([0.3, 0.5, 1, 4])),
        min_size=2,
        max_size=4,
    ),
    st.sampled_from(["fcfs", "lcfs", "priority", "preemptive", "ps"]),
)
def test_poisson_input_at_one_server_is_exact(classes, discipline):
    load, mean, scv = np.array(classes).T
    rest, down = load * mean * (1 + scv) / 2, 1 - np.cumsum(load)
    above = down + load
    waits = {
        "priority": rest.sum() / down / above,  # Cobham
        "preemptive": np.cumsum(rest) / down / above + mean / above - mean,
        "ps": mean / down[-1] - mean,
    }.get(discipline, np.full(len(load), rest.sum() / down[-1]))
    flows = [({"rate": x / m}, {"mean": m, "scv": v}) for x, m, v in classes]
    station = one_station(flows, discipline=discipline)
    assert by_class(station, "mean_wait") == pytest.approx(waits, rel=1e-5)


@pytest.mark.parametrize("discipline", ["priority", "preemptive"])
def test_priorities_at_several_servers(discipline):
    flows = [({"rate": 0.9}, {"rate": 1}), ({"rate": 1.2}, {"rate": 1})]
    station = one_station(flows, discipline=discipline, servers=3)
    every, high = (qc.solve_queue(Exponential(x), Exponential(1), servers=3) for x in (2.1, 0.9))
    wait = high.mean_wait if discipline == "preemptive" else every.wait_probability / (3 - 0.9)
    assert station.classes["c0"].mean_wait == pytest.approx(wait, rel=1e-5)
    assert station.mean_jobs == pytest.approx(every.mean_jobs, rel=1e-5)


@pytest.mark.parametrize("discipline", ["priority", "preemptive", "ps", "fcfs"])
def test_finite_station_against_its_chain(discipline):
    flows = [(on_off(0.4, 0.3, 5), {"mean": 0.6}), ({"rate": 0.3}, {"mean": 1.5})]
    ours, true = (
        one_station(flows, x, discipline=discipline, capacity=7) for x in ("multiscale", "exact")
    )
    assert by_class(ours, "mean_jobs") == pytest.approx(by_class(true, "mean_jobs"), rel=0.15)
    assert by_class(ours, "loss_probability") == pytest.approx(
        by_class(true, "loss_probability"), rel=0.3
    )


def test_sharing_without_classes_is_insensitive():
    station = {"arrivals": {"rate": 0.8}, "service": {"mean": 1, "scv": 6}, "discipline": "ps"}
    result = solved({}, {"q": station | {"capacity": 9}}).stations["q"]
    mass = 0.8 ** np.arange(10) / (0.8 ** np.arange(10)).sum()
    assert result.jobs_distribution == pytest.approx(mass, rel=1e-6)
    assert result.loss_probability == pytest.approx(mass[-1])


def test_routes_switching_and_repeats_keep_the_product_form():
    sharing = {"discipline": "ps", "service": {"mean": 0.2, "scv": 3}}
    first = {"arrivals": {"rate": 0.5}, "routes": {"a": 0.3, "b": 0.5}, "becomes": {"y": 0.2}}
    stations = {
        "a": sharing | {"classes": {"x": first, "y": {"routes": {"a": 0.1, "c": 0.6}}}},
        "b": {"service": {"mean": 0.5}, "servers": 2, "routes": {"a": 0.9}},
        "c": {"service": {"mean": 3, "scv": 0.5}, "servers": "infinite", "routes": {"b": 0.5}},
    }
    ours, true = (solved({"x": {}, "y": {}}, stations, x) for x in ("multiscale", "jackson"))
    for name, station in true.stations.items():
        expected = by_class(station, "mean_jobs")
        assert by_class(ours.stations[name], "mean_jobs") == pytest.approx(expected, rel=1e-3)
    assert ours.classes["x"].to_dict() == pytest.approx(true.classes["x"].to_dict(), rel=1e-3)


@pytest.mark.parametrize("capacity", [12, 40, 100])
def test_loss_of_overlapping_bursts(capacity):
    """Four on-off flows together are an MMPP of five phases. The last loss is near 1e-9."""
    source, on = on_off(0.13, 0.25, 5), np.arange(5)
    Q = np.diag(source["Q"][1][0] * (4 - on[:-1]), 1) + np.diag(source["Q"][0][1] * on[1:], -1)
    whole = MMPP(Q - np.diag(Q.sum(axis=1)), on * source["rates"][0])
    true = qc.solve_queue(whole, Deterministic(1), capacity=capacity)
    ours = one_station([(source, CONSTANT)] * 4, capacity=capacity)
    assert ours.loss_probability == pytest.approx(true.loss_probability, rel=0.1)
    assert ours.mean_jobs == pytest.approx(true.mean_jobs, rel=0.01)


def test_small_loss_behind_a_shared_station():
    """x and y share a; then x and z share b. The chain of a, with its order, feeds b as a MAP."""
    source, eye = on_off(0.3, 0.35, 3), np.eye(2)
    queues = [jobs for n in range(4) for jobs in itertools.product((0, 1), repeat=n)]
    joins, leaves = np.zeros((2, 2, len(queues), len(queues)))
    for i, jobs in enumerate(queues):
        for c in (0, 1):
            joins[c, i, queues.index((*jobs, c)) if len(jobs) < 3 else i] = 1
        if jobs:
            leaves[jobs[0], i, queues.index(jobs[1:])] = 1 / 0.6

    def of_flow(k, matrix, move):
        return functools.reduce(np.kron, [*(matrix if j == k else eye for j in range(3)), move])

    rates, still = np.diag(source["rates"]), np.eye(len(queues))
    D1 = of_flow(0, eye, leaves[0]) + of_flow(2, rates, still)
    D0 = sum(of_flow(k, np.array(source["Q"]), still) for k in range(3)) + of_flow(
        0, eye, leaves[1]
    )
    D0 += of_flow(0, rates, joins[0]) + of_flow(1, rates, joins[1])
    D0 -= np.diag((D0 + D1).sum(axis=1))
    true = qc.solve_queue(MAP(D0, D1), Exponential(mean=0.7), capacity=45).loss_probability
    paths = {"x": ["a", "b"], "y": ["a"], "z": ["b"]}
    result = solved(
        {c: {"arrivals": source, "path": path} for c, path in paths.items()},
        {
            "a": {"service": {"mean": 0.6}, "capacity": 3},
            "b": {"service": {"mean": 0.7}, "capacity": 45},
        },
    )
    low, ours, high = (x.stations["b"].loss_probability for x in (result.low, result, result.high))
    assert 1e-10 < true < 1e-8
    assert low < true / 2 < ours < 2 * true < high


def trunk_and_ports(ports):
    classes = {
        f"c{k}": {"arrivals": on_off(0.5, 0.25, 12), "path": ["trunk", f"p{k % ports}"]}
        for k in range(8)
    }
    port = {"service": {"mean": 1.1 * ports / 8}, "capacity": 24}
    return classes, {"trunk": {"service": {"mean": 0.12}}} | {f"p{k}": port for k in range(ports)}


@pytest.mark.parametrize("ports", [8, 2])
def test_a_flow_keeps_its_bursts_through_a_trunk(ports):
    classes, stations = trunk_and_ports(ports)
    network = qc.Network.from_dict({"classes": classes, "stations": stations})
    true = qc.simulate(network, completions=3_000_000, seed=1).stations.values()
    ours = qc.solve(network).stations["p0"]
    for key, bound in (("loss_probability", 0.25), ("mean_jobs", 0.06)):
        assert getattr(ours, key) == pytest.approx(
            np.mean([getattr(x, key) for x in true][1:]), rel=bound
        )


def test_a_poisson_class_sees_time_averages_and_a_bursty_one_more():
    service = {"mean": 1, "scv": 0.5}
    station = one_station([(on_off(0.3, 0.2, 8), service), ({"rate": 0.3}, service)], capacity=15)
    bursty, plain = station.classes.values()
    assert plain.loss_probability == pytest.approx(station.jobs_distribution[-1], rel=0.1)
    assert bursty.loss_probability > 2 * plain.loss_probability
    assert bursty.mean_wait > 1.3 * plain.mean_wait


def test_branches_of_one_source_stay_correlated():
    stations = {
        "in": {"service": {"mean": 0.05}, "routes": {"a": 0.5, "b": 0.5}},
        "a": {"service": {"mean": 0.1}, "routes": {"out": 1}},
        "b": {"service": {"mean": 0.1}, "routes": {"out": 1}},
        "out": {"service": {"mean": 0.7}, "capacity": 30},
    }
    source = on_off(1, 0.4, 15)
    plain = solved({}, stations | {"in": stations["in"] | {"arrivals": source}}).stations["out"]
    tables = {"x": {"arrivals": source}, "y": {"arrivals": {"rate": 1e-6}}}
    ours = solved({"x": {}, "y": {}}, stations | {"in": stations["in"] | {"classes": tables}})
    assert ours.stations["out"].mean_jobs == pytest.approx(plain.mean_jobs, rel=0.03)


def test_one_class_is_the_network_without_it():
    stations = {
        "a": {"service": {"mean": 0.7, "scv": 2}, "capacity": 9},
        "b": {"service": CONSTANT},
    }
    source = {"rate": 0.8, "scv": 4}
    ours = solved({"x": {"arrivals": source, "path": ["a", "b"]}}, stations)
    plain = solved({}, stations | {"a": stations["a"] | {"arrivals": source, "routes": {"b": 1}}})
    assert ours.stations["b"].classes["x"].to_dict() == plain.stations["b"].to_dict()
    assert ours.high.classes["x"].to_dict() == plain.high.network.to_dict()


def test_jobs_that_one_server_has_spaced_never_wait():
    classes = {c: {"arrivals": on_off(0.3, 0.3, 5), "path": ["a", "b"]} for c in "xy"}
    result = solved(
        classes, {"a": {"service": CONSTANT}, "b": {"service": CONSTANT, "capacity": 2}}
    )
    assert (result.stations["b"].mean_wait, result.stations["b"].loss_probability) == (0, 0)
    assert result.stations["b"].classes["x"].response_quantile(0.9) == pytest.approx(1)


def test_infinite_servers():
    flows = [({"rate": 2, "scv": 4}, {"mean": 3}), ({"rate": 1}, CONSTANT)]
    station = one_station(flows, servers="infinite")
    alone = solved(
        {}, {"q": {"arrivals": flows[0][0], "service": flows[0][1], "servers": "infinite"}}
    ).stations["q"]
    assert by_class(station, "mean_jobs") == pytest.approx([6, 1])
    assert by_class(station, "var_jobs") == pytest.approx([alone.var_jobs, 1], rel=0.05)


@pytest.mark.parametrize("seed", [200])
@pytest.mark.parametrize("family", FAMILIES)
def test_every_measure_is_consistent(family, seed):
    result = qc.solve(qc.Network.from_dict(model_of(family, seed)), "multiscale")
    stations = result.stations.values()
    assert result.network.mean_jobs == pytest.approx(sum(x.mean_jobs for x in stations), rel=1e-3)
    for name, station in result.stations.items():
        ends = (x.stations[name] for x in (result.low, result, result.high))
        for low, own, high in zip(*([x, *x.classes.values()] for x in ends), strict=True):
            assert all(getattr(low, k) <= x <= getattr(high, k) for k, x in own.to_dict().items())
            assert own.mean_jobs == pytest.approx(own.throughput * own.mean_response)
            mass = own.jobs_distribution
            assert mass @ np.arange(len(mass)) == pytest.approx(own.mean_jobs, rel=0.02)
        own = next(iter(station.classes.values()))
        assert own.response_cdf(own.response_quantile(0.9)) >= 0.9 - 1e-6
        assert own.wait_quantile(0.9) <= own.response_quantile(0.9)
        assert own.departure_scv >= 0


def test_quantiles_of_a_tandem_and_their_pickle():
    classes = {c: {"arrivals": {"rate": 0.25}, "path": ["a", "b"]} for c in "xy"}
    result = solved(classes, {name: {"service": {"mean": 1}} for name in "ab"})
    assert result.low.stations["a"].mean_jobs == result.high.stations["a"].mean_jobs
    for each in (result, pickle.loads(pickle.dumps(result))):
        assert each.stations["a"].classes["x"].response_quantile(0.99) == pytest.approx(
            9.2103, rel=5e-3
        )
        with pytest.warns(qc.QcoreWarning, match="approximate"):  # Erlang, of two phases
            assert each.classes["x"].response_quantile(0.99) == pytest.approx(13.277, rel=0.01)


def test_overload_is_that_of_the_work():
    with pytest.raises(UnstableError, match=r"'q' is unstable: its load is 1\.1"):
        one_station([({"rate": 1}, {"mean": 0.1}), ({"rate": 0.1}, {"mean": 10})])


def test_correlated_service_by_class_is_refused():
    correlated = {"type": "mmpp", "Q": [[-1, 1], [1, -1]], "rates": [9, 2]}
    with pytest.raises(
        UnsupportedError, match="'q' has correlated service that depends on the class"
    ):
        one_station([({"rate": 1}, correlated), ({"rate": 1}, {"mean": 0.1})])


def test_a_large_fabric_balances_its_flows():
    model = fabric(110, 300, layered=False)
    result = qc.solve(qc.Network.from_dict(model))
    first, second, *_ = (
        result.stations[name].classes["c0"] for name in model["classes"]["c0"]["path"]
    )
    assert second.arrival_rate == pytest.approx(first.throughput, rel=5e-3)


@pytest.mark.parametrize("family", ["packet-flows", "job-shop", "priorities"])
def test_corpus(family):
    jobs, losses, inside = [], [], []
    for case in (x for x in cases() if x["family"] == family and x["seed"] < 0):
        result = qc.solve(qc.Network.from_dict(case["model"]))
        for station, truth in case["truth"].items():
            for name, (true, _, loss, *_) in truth.items():
                own, low, high = (
                    x.stations[station].classes[name] for x in (result, result.low, result.high)
                )
                jobs += [abs(own.mean_jobs / true - 1)] * (true > 0.01)
                losses += [abs(own.loss_probability / loss - 1)] if loss > 1e-3 else []
                inside.append(low.mean_jobs <= true <= high.mean_jobs)
    assert np.mean(jobs) <= 0.03
    assert max(jobs) <= 0.25
    assert np.mean(losses) <= 0.2
    assert np.mean(inside) >= 0.8
