"""Each method either refuses a feature by name, or comes near the exact chain."""

import pytest

import qcore as qc
from qcore.analysis.methods import METHODS, refusal
from qcore.network.features import STAGED, Feature
from qcore.network.model import graph_of

BY_CLASS = {"x": {"service": {"mean": 0.3}}, "y": {"service": {"mean": 0.9}}}
SWITCHING = {"x": {"becomes": {"y": 0.8}}, "y": {"becomes": {"x": 0.2}, "service": {"mean": 0.9}}}
# The keys that the first of three stations gets.
KEYS = {
    Feature.CLASSES: {"classes": BY_CLASS},
    Feature.SWITCHING: {"classes": SWITCHING},
    Feature.LCFS: {"discipline": "lcfs"},
    Feature.SHARING: {"discipline": "ps", "service": {"mean": 0.6, "scv": 6}},
    Feature.PRIORITY: {"discipline": "priority", "classes": BY_CLASS},
    Feature.PREEMPTIVE: {"discipline": "preemptive", "classes": BY_CLASS},
    Feature.PATIENCE: {"patience": {"mean": 0.5}, "abandon": {"c": 1}},
    Feature.SPEEDS: {"speeds": [1, 2, 3]},
    Feature.INSTANT: {"service": "instant", "capacity": None},
    Feature.ROUND_ROBIN: {"routing": "round-robin"},
    Feature.SHORTEST_QUEUE: {"routing": "shortest-queue"},
    Feature.POWER_OF_TWO: {"routing": "power-of-two"},
    Feature.ORDERED_OVERFLOW: {"capacity": 1, "overflow": ["b", "c"]},
    Feature.MULTIPLIER: {"multiplier": 0.5},
}


def model(feature, closed):
    room, back = ({}, {"routes": {"a": 1}}) if closed else ({"capacity": 3}, {})
    first = {"service": {"mean": 0.6}, "routes": {"b": 0.5, "c": 0.5}} | room | KEYS[feature]
    others = {n: {"service": {"mean": mean}} | room | back for n, mean in (("b", 1), ("c", 0.5))}
    whole = {"population": 4} if closed else {}
    if "classes" in first:
        size, fed = ({"population": 2}, {}) if closed else ({}, {"arrivals": {"rate": 0.4}})
        first["classes"] = {c: own | fed for c, own in first["classes"].items()}
        whole = {"classes": {"x": {"priority": 1} | size, "y": size}}
    elif not closed:
        first["arrivals"] = {"rate": 1}
    return qc.Network.from_dict(whole | {"stations": {"a": first} | others})


def figures(result):
    parts = {(None, None): result.network} | {(None, c): x for c, x in result.classes.items()}
    for name, station in result.stations.items():
        parts |= {(name, None): station} | {(name, c): x for c, x in station.classes.items()}
    return {(*at, k): getattr(x, k) for at, x in parts.items() for k in ("throughput", "mean_jobs")}


@pytest.mark.parametrize("closed", [False, True])
@pytest.mark.parametrize("feature", sorted(STAGED))
def test_a_method_refuses_or_agrees(feature, closed):
    if closed and feature == Feature.MULTIPLIER:
        with pytest.raises(qc.ModelError, match="multiplier"):
            model(feature, closed).validate()
        return
    graph = graph_of(network := model(feature, closed))
    assert feature in graph.features
    exact = figures(qc.solve(network, "exact"))
    for method in METHODS:
        if reason := refusal(method, graph):
            with pytest.raises(qc.UnsupportedError) as error:
                qc.solve(network, method)
            assert reason in str(error.value)
        else:
            bound = 1e-7 if method in ("mva", "jackson") else 0.2 if graph.classes else 0.05
            assert figures(qc.solve(network, method)) == pytest.approx(exact, rel=bound), method


@pytest.mark.parametrize("method", ["exact", "simulation", "multiscale"])
def test_waits_under_impatience_mean_the_same(method):
    """One server and one place: a job that waits is served in half the cases, after Exp(2)."""
    network, rate = qc.Network(), {"rate": 1}
    network.add_station("q", arrivals=rate, service=rate, patience=rate, capacity=2)
    if method == "simulation":
        station = qc.simulate(network, completions=200_000, seed=1).stations["q"]
    else:
        station = qc.solve(network, method).stations["q"]
    found = station.wait_probability, station.wait_cdf(0), station.mean_wait
    assert found == pytest.approx((1 / 2, 2 / 3, 1 / 6), rel=0.03)
