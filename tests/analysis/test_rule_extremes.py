"""Rules where their analysis is strained: endless loops, returning jobs, firm time-outs, traces."""

import pickle

import numpy as np
import pytest

import qcore as qc
from tests.analysis.test_station_rules import POISSON, UNIT, agree, behind, network, solved

approx = pytest.approx
PAUSE = {"service": UNIT, "servers": "infinite"}


def constant(value):
    return {"type": "deterministic", "value": value}


def covers(result, true, name, key):
    low, high = (getattr(end.stations[name], key) for end in (result.low, result.high))
    return low < getattr(true.stations[name], key) < high


@pytest.mark.parametrize("method", ["multiscale", "qna", "fifiqueues"])
@pytest.mark.parametrize("share", [0.5, 0.6])
def test_a_loop_that_explodes_is_unstable(method, share):
    first = {"arrivals": POISSON, "service": {"mean": 0.01}, "routes": {"split": share}}
    split = {"service": {"mean": 0.01}, "multiplier": 2, "routes": {"a": 1}}
    with pytest.raises(qc.UnstableError, match=r"'split'.*multiplier of 2"):
        qc.solve(network(a=first, split=split), method)


def test_a_circle_of_routers_can_explode():
    router = {"arrivals": POISSON, "service": "instant", "multiplier": 2}
    with pytest.raises(qc.UnstableError, match="'a'"):
        solved(a=router | {"routes": {"a": 0.6, "b": 0.4}}, b={"service": UNIT, "capacity": 3})


def test_a_capacity_tames_such_a_loop_but_leaves_doubt():
    station = {"arrivals": {"rate": 0.2}, "service": UNIT, "capacity": 10, "multiplier": 2}
    found, true = agree({"a": station | {"routes": {"a": 0.5}}}, ["throughput"], 0.1, "simulate")
    assert covers(found, true, "a", "mean_jobs")
    assert "in doubt" in found.warnings[-1]


@pytest.mark.parametrize("rule", ["round-robin", "shortest-queue"])
def test_endless_retries_overload_replicas(rule):
    with pytest.raises(qc.UnstableError, match=r"at least 1\.2, and every job"):
        solved(**behind(rule, 5, {"rate": 6}, patience=constant(1), abandon={"lb": 1}))
    with pytest.raises(qc.UnstableError, match=r"at least 1\.6,"):
        solved(**behind(rule, 5, {"rate": 4}, patience=UNIT, abandon={"lb": 1}, routes={"lb": 0.5}))
    for rate in (2, 6):
        stations = behind(rule, 5, {"rate": rate}, capacity=3, overflow={"pause": 1})
        stations["pause"] = PAUSE | {"routes": {"lb": 1}}
        if rate < 5:
            assert solved(**stations).network.throughput == approx(rate)
        else:
            with pytest.raises(qc.UnstableError, match="'r0'"):
                solved(**stations)


@pytest.mark.parametrize("way", ["routes", "abandon"])
def test_waits_of_jobs_that_come_back(way):
    desk = {"arrivals": {"rate": 0.4}, "service": UNIT, "patience": UNIT, "capacity": 12}
    found, true = agree({"a": desk | {way: {"a": 0.5}}}, ["mean_jobs"], 1e-4)
    ours, theirs = found.stations["a"], true.stations["a"]
    assert ours.mean_wait == approx(theirs.mean_wait, rel=0.06)
    assert ours.wait_probability == approx(theirs.wait_probability, rel=1e-3)
    assert ours.wait_cdf(0.3) == approx(theirs.wait_cdf(0.3), abs=0.01)
    assert ours.wait_cdf(ours.wait_quantile(0.9)) == approx(0.9)


def test_regular_services_rarely_outlast_a_firm_time_out():
    replica = {"service": {"mean": 1, "scv": 0.25}, "patience": constant(3)}
    net = network(**behind("shortest-queue", 4, {"rate": 3}, **replica))
    true = qc.simulate(net, completions=600_000, seed=1, progress=False).network.loss_probability
    found = qc.solve(net, "multiscale")
    assert found.network.loss_probability == approx(true, rel=0.5)
    assert found.low.network.loss_probability < true < found.high.network.loss_probability


@pytest.mark.parametrize("keys", [{"servers": "infinite"}, {"servers": 2, "capacity": 2}])
def test_replicas_at_which_nobody_waits(keys):
    stations = behind("shortest-queue", 4, {"rate": 10}, service=constant(1), **keys)
    replica = solved(**stations).stations["r0"]
    assert (replica.wait_quantile(0.9), replica.wait_probability) == (0, 0)
    assert replica.response_quantile(0.95) == approx(1)


def test_constant_gaps_and_services_get_a_warning():
    result = solved(**behind("shortest-queue", 4, constant(0.3), service=constant(1)))
    assert any("nearly constant" in note for note in result.warnings)


def test_a_trace_is_replayed_for_the_intervals():
    trace = qc.Trace(np.random.default_rng(1).exponential(1 / 3, 3000))
    net = network(**behind("round-robin", 4, trace, patience=constant(2)))
    found = pickle.loads(pickle.dumps(qc.solve(net, "multiscale")))
    true = qc.simulate(net, completions=400_000, seed=1, progress=False)
    assert covers(found, true, "r0", "abandon_probability")
    assert found.high.stations["r0"].mean_jobs < 1.15 * found.low.stations["r0"].mean_jobs
