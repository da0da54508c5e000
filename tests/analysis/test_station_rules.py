"""Networks with time-outs, speeds, routers, balancers, backups and multipliers."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qcore as qc
from qcore._kernels.replicas import log_power
from qcore.analysis.balancers.counting import multiplied, one_in

approx = pytest.approx
POISSON, UNIT = {"rate": 1.0}, {"mean": 1.0}
BURSTS = {"type": "mmpp", "Q": [[-0.1, 0.1], [0.3, -0.3]], "rates": [0.4, 2.0]}


def network(**stations):
    return qc.Network.from_dict({"stations": stations})


def solved(**stations):
    return qc.solve(network(**stations), "multiscale")


def behind(rule, count, arrivals, **replica):
    names = [f"r{k}" for k in range(count)]
    routes = dict.fromkeys(names, 1 / count)
    balancer = {"arrivals": arrivals, "service": "instant", "routing": rule, "routes": routes}
    return {"lb": balancer, **dict.fromkeys(names, {"service": UNIT} | replica)}


def agree(stations, keys, rel, method="exact"):
    net = network(**stations)
    found = qc.solve(net, "multiscale")
    if method == "exact":
        true = qc.solve(net, "exact")
    else:
        true = qc.simulate(net, completions=600_000, seed=1, progress=False)
    for name in stations:
        for key in keys:
            expected = approx(getattr(true.stations[name], key), rel=rel, abs=1e-9)
            assert getattr(found.stations[name], key) == expected, (name, key)
    assert found.network.throughput == approx(true.network.throughput, rel=rel)
    assert found.network.loss_probability == approx(true.network.loss_probability, rel=2 * rel)
    return found, true


@pytest.mark.parametrize(
    ("rule", "count", "load", "response"),
    [
        ("shortest-queue", 2, 0.5, 1.426320751),
        ("shortest-queue", 2, 0.7, 2.108197274),
        ("shortest-queue", 2, 0.9, 5.474912811),
        ("shortest-queue", 3, 0.7, 1.708876093),
        ("shortest-queue", 4, 0.7, 1.511437552),
        # The limit of infinitely many replicas.
        ("power-of-two", 600, 0.5, 1.265686036),
        ("power-of-two", 600, 0.9, 2.614057377),
        pytest.param("power-of-two", 2000, 0.99, 5.431996579, marks=pytest.mark.slow),
    ],
)
def test_balancers_that_look_at_the_queues(rule, count, load, response):
    result = solved(**behind(rule, count, {"rate": count * load}))
    assert result.network.mean_response == approx(response, rel=0.005)
    assert result.low.stations["r1"].mean_response < response
    assert result.high.stations["r1"].mean_response > response


def test_round_robin_gives_erlang_gaps():
    result = solved(**behind("round-robin", 2, POISSON, service={"rate": 2}))
    for each in (result, result.low, result.high):
        assert each.stations["r1"].mean_jobs == approx(0.2886751346, rel=1e-7)
    many = solved(**behind("round-robin", 40, {"rate": 32}))
    queue = qc.solve_queue(qc.Erlang(40, rate=0.8), qc.Exponential(1))
    assert many.stations["r7"].mean_jobs == approx(queue.mean_jobs, rel=1e-4)
    assert many.stations["r7"].wait_quantile(0.9) == approx(queue.wait_quantile(0.9), rel=0.01)


@pytest.mark.parametrize("rule", ["round-robin", "shortest-queue", "power-of-two"])
def test_small_replicas_with_bursts(rule):
    stations = behind(rule, 3, BURSTS, service={"mean": 3}, capacity=3, routes={"db": 0.5})
    stations["db"] = {"service": {"mean": 1.5}, "capacity": 5}
    agree(stations, ["mean_jobs", "throughput"], 0.03)


def test_quantiles_behind_a_balancer():
    stations = behind("shortest-queue", 4, {"rate": 3.2}, service={"mean": 1, "scv": 0.5})
    found, true = agree(stations, ["mean_jobs"], 0.04, "simulate")
    ours, theirs = found.stations["r0"], true.stations["r0"]
    assert ours.response_quantile(0.95) == approx(theirs.response_quantile(0.95), rel=0.08)
    assert ours.wait_probability == approx(theirs.wait_probability, rel=0.08)


def test_end_to_end_quantiles():
    stations = behind("power-of-two", 3, {"rate": 2.4}, routes={"db": 1})
    patience = {"type": "deterministic", "value": 1}
    stations["db"] = {"service": {"mean": 0.4}, "patience": patience}
    found, true = agree(stations, ["mean_jobs"], 0.04, "simulate")
    with pytest.warns(qc.QcoreWarning, match="approximate"):
        quantile = found.network.response_quantile(0.95)
    assert quantile == approx(true.network.response_quantile(0.95), rel=0.05)


def test_a_shared_orbit_is_taken_apart_with_a_warning():
    desk = {"arrivals": POISSON, "service": UNIT, "patience": UNIT, "abandon": {"orbit": 0.5}}
    orbit = {"service": UNIT, "servers": "infinite", "routes": {"a": 0.5, "b": 0.5}}
    found, _ = agree({"a": desk, "b": desk, "orbit": orbit}, ["mean_jobs"], 0.1, "simulate")
    assert "cannot be solved together" in found.warnings[0]


def test_impatient_replicas():
    stations = behind("power-of-two", 3, {"rate": 3}, capacity=5, patience={"mean": 1.5})
    agree(stations, ["mean_jobs", "abandon_probability", "mean_wait"], 0.04)


def test_a_lone_impatient_station_is_exact():
    desk = {"arrivals": {"rate": 48}, "service": UNIT, "servers": 50, "patience": {"rate": 0.5}}
    result = solved(desk=desk | {"routes": {"after": 0.01}}, after={"service": UNIT})
    for each in (result, result.low, result.high):
        assert each.stations["desk"].abandon_probability == approx(0.03091224916, rel=1e-6)
        assert each.stations["desk"].mean_wait == approx(0.06026500399, rel=1e-6)
    assert result.network.loss_probability == approx(0.03091224916, rel=1e-6)
    assert pickle.loads(pickle.dumps(result)).stations["desk"].wait_quantile(0.9) > 0.1


def test_refused_and_impatient_jobs_go_their_own_ways():
    desk = {"arrivals": BURSTS, "service": UNIT, "capacity": 3, "patience": {"mean": 2}}
    desk |= {"abandon": {"later": 0.8}, "overflow": {"spare": 1}, "routes": {"after": 0.5}}
    others = {name: {"service": UNIT, "capacity": 6} for name in ("later", "spare", "after")}
    found, true = agree({"desk": desk, **others}, ["arrival_rate"], 0.025)
    for name in others:
        low, high = (end.stations[name].mean_jobs for end in (found.low, found.high))
        assert low < true.stations[name].mean_jobs < high < 2 * low


@pytest.mark.parametrize("pause", [0.2, 3.0])
def test_retries_find_the_station_still_busy(pause):
    desk = {"arrivals": BURSTS, "service": {"mean": 2}, "servers": 2, "capacity": 5}
    desk |= {"patience": {"mean": 0.7}, "abandon": {"orbit": 0.8}, "overflow": {"orbit": 0.5}}
    orbit = {"service": {"mean": pause}, "servers": "infinite", "routes": {"desk": 1}}
    result = solved(desk=desk, orbit=orbit)
    true = qc.solve(network(desk=desk, orbit=orbit | {"capacity": 40}), "exact")
    for name in ("desk", "orbit"):
        for key in ("mean_jobs", "arrival_rate", "abandon_probability"):
            expected = getattr(true.stations[name], key)
            assert getattr(result.stations[name], key) == approx(expected, rel=0.01)


def test_jobs_that_never_give_up_can_overload_a_station():
    desk = {"arrivals": {"rate": 1.2}, "service": UNIT, "patience": UNIT, "abandon": {"orbit": 1}}
    with pytest.raises(qc.UnstableError, match=r"'desk'.* 1\.2"):
        solved(desk=desk, orbit={"service": UNIT, "servers": "infinite", "routes": {"desk": 1}})


def test_a_station_that_sends_jobs_to_itself():
    desk = {"arrivals": BURSTS, "service": UNIT, "capacity": 6, "patience": {"mean": 2}}
    desk |= {"abandon": {"desk": 0.5}, "routes": {"desk": 0.3}, "overflow": {"desk": 0.4}}
    agree({"desk": desk}, ["arrival_rate", "mean_jobs", "abandon_probability"], 1e-6)


def test_speeds_keep_the_product_form():
    first = {"arrivals": POISSON, "service": UNIT, "speeds": [1, 1.5, 2], "routes": {"b": 0.8}}
    net = network(a=first, b={"service": UNIT, "servers": 2, "speeds": [2, 0.7]})
    found, true = qc.solve(net, "multiscale"), qc.solve(net, "jackson")
    for name in "ab":
        assert found.stations[name].to_dict() == approx(true.stations[name].to_dict(), rel=2e-3)


def test_routers_change_nothing():
    a = {"service": {"mean": 0.5, "scv": 2}, "capacity": 9}
    plain = solved(a=a | {"arrivals": BURSTS, "routes": {"b": 0.5}}, b=a)
    routed = solved(
        door={"service": "instant", "arrivals": BURSTS, "routes": {"a": 1}},
        a=a | {"routes": {"fork": 1}},
        fork={"service": "instant", "routes": {"b": 0.25, "again": 0.5}},
        again={"service": "instant", "routes": {"fork": 1}},
        b=a,
    )
    assert routed.network.to_dict() == approx(plain.network.to_dict(), rel=2e-3)
    assert routed.stations["fork"].throughput == approx(2 * plain.stations["a"].throughput, 1e-3)
    assert routed.stations["fork"].mean_jobs == 0


def after_a_multiplier(factor, method):
    fast = {"arrivals": {"rate": 0.6 / factor}, "service": {"mean": 1e-6}, "multiplier": factor}
    net = network(fast=fast | {"routes": {"next": 1}}, next={"service": UNIT})
    result = qc.solve(net, method)
    assert result.network.throughput == approx(0.6)
    return result.stations["next"].mean_jobs


def test_a_multiplier_makes_batches():
    assert after_a_multiplier(3, "multiscale") == approx(0.6 * (1 + 3) / (2 * 0.4), rel=1e-3)
    assert after_a_multiplier(3, "qna") == approx(0.6 + 0.36 * (3 + 1) / (2 * 0.4), rel=1e-4)


@pytest.mark.parametrize(
    ("method", "rel"), [("multiscale", 1e-4), ("fifiqueues", 1e-4), ("qna", 0.03)]
)
def test_a_multiplier_makes_erlang_gaps(method, rel):
    root = 0.0
    for _ in range(200):
        root = (1.8 / (1.8 + 1 - root)) ** 3
    assert after_a_multiplier(1 / 3, method) == approx(0.6 / (1 - root), rel=rel)


@pytest.mark.parametrize("method", ["multiscale", "qna", "fifiqueues"])
def test_a_multiplier_in_a_loop(method):
    # Without its multiplier the station would be overloaded.
    station = {"arrivals": {"rate": 0.5}, "service": UNIT, "multiplier": 0.5, "routes": {"a": 0.8}}
    assert qc.solve(network(a=station), method).stations["a"].throughput == approx(0.5 / 0.6, 1e-4)


@pytest.mark.parametrize("factor", [0.01, 0.4, 1.3, 2.5, 7])
def test_counters_keep_the_rate(factor):
    bursts = qc.MMPP(BURSTS["Q"], BURSTS["rates"])
    assert multiplied(bursts, factor).rate == approx(0.8 * factor)
    assert one_in(qc.Exponential(1), 100).scv == approx(0.01)


def test_pools_that_back_each_other_up():
    pool = {"service": {"mean": 3}, "servers": 3, "capacity": 4, "arrivals": POISSON}
    stations = {
        "a": pool | {"overflow": ["b", "c"], "arrivals": BURSTS},
        "b": pool | {"overflow": ["a"], "routes": {"c": 0.3}},
        "c": pool | {"overflow": ["b", "a"]},
    }
    agree(stations, ["mean_jobs", "arrival_rate", "loss_probability"], 0.03)


def test_one_backup_is_a_route():
    desk = {"arrivals": BURSTS, "service": UNIT, "capacity": 3, "patience": UNIT}
    spare = {"service": UNIT, "capacity": 2}
    listed, shared = (solved(desk=desk | {"overflow": to}, b=spare) for to in (["b"], {"b": 1}))
    assert listed.network.to_dict() == approx(shared.network.to_dict())


GROUP = behind("shortest-queue", 2, POISSON)
BACKED = {"arrivals": POISSON, "service": UNIT, "capacity": 2}
FAILURES = {"up": {"mean": 50}, "repair": UNIT}


@pytest.mark.parametrize(
    ("stations", "words"),
    [
        (GROUP | {"r1": {"service": {"mean": 0.5}}}, "unequal replicas: 'r0' and 'r1'.* service"),
        (GROUP | {"r1": {"service": UNIT, "arrivals": {"rate": 0.1}}}, "'r1' gets jobs from else"),
        (GROUP | {"x": BACKED | {"routes": {"r1": 0.1}}}, "'r1' gets jobs from 'x' too"),
        (behind("power-of-two", 3, POISSON, failures=FAILURES), "'r0', which has failures"),
        ({"a": BACKED | {"patience": UNIT, "failures": FAILURES}}, "failures together with pat"),
        (
            {"a": BACKED | {"overflow": ["b"]}, "b": BACKED | {"overflow": ["a"], "speeds": [2]}},
            "'b'.* has speeds",
        ),
    ],
)
def test_refusals(stations, words):
    with pytest.raises(qc.UnsupportedError, match=words):
        solved(**stations)


@pytest.mark.parametrize("rule", [{"patience": UNIT}, {"speeds": [2]}, {"multiplier": 2}])
def test_rules_with_classes_are_refused(rule):
    with pytest.raises(qc.UnsupportedError, match="multiscale cannot take"):
        solved(a=BACKED | rule | {"discipline": "lcfs"})


def test_an_overloaded_group_is_named():
    with pytest.raises(qc.UnstableError, match=r"'r0'.* 1\.1"):
        solved(**behind("power-of-two", 4, {"rate": 4.4}))


def test_powers_of_polynomials():
    logs = -0.3 * np.arange(9.0) ** 2
    expected = np.log(np.polynomial.polynomial.polypow(np.exp(logs), 13))[:70]
    assert log_power(logs, 13, 70) == approx(expected, abs=1e-9)


@settings(max_examples=12, deadline=None, derandomize=True)
@given(
    rule=st.sampled_from(["round-robin", "shortest-queue", "power-of-two"]),
    count=st.integers(2, 12),
    load=st.floats(0.05, 2),
    servers=st.integers(1, 3),
    room=st.integers(0, 9),
    scv=st.sampled_from([0.25, 1, 5]),
)
def test_a_balancer_loses_between_a_pool_and_a_random_split(rule, count, load, servers, room, scv):
    service, capacity = qc.fit.moments(mean=1, scv=scv), servers + room
    rate = load * servers
    replica = {"service": {"mean": 1, "scv": scv}, "servers": servers, "capacity": capacity}
    result = solved(**behind(rule, count, {"rate": rate * count}, **replica))
    alone = qc.solve_queue(qc.Exponential(rate), service, capacity, servers)
    loss = result.network.loss_probability
    assert max(1 - 1 / load, 0) - 1e-9 <= loss <= 1.02 * alone.loss_probability + 1e-9
    assert result.network.throughput == approx(rate * count * (1 - loss))
    mass = result.stations["r0"].jobs_distribution
    assert mass @ np.arange(len(mass)) == approx(result.stations["r0"].mean_jobs, rel=1e-3)


def test_jobs_that_give_up_count_among_those_that_wait():
    desk = {"arrivals": {"rate": 48}, "service": UNIT, "servers": 50, "patience": {"mean": 2}}
    assert solved(desk=desk).stations["desk"].wait_probability == approx(0.4677740686, rel=1e-7)
    replicas = behind("shortest-queue", 2, {"rate": 2}, patience=UNIT, capacity=6)
    agree(replicas, ["wait_probability"], 0.01)
