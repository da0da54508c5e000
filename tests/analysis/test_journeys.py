"""From the results of stages to those of classes, against sums worked by hand."""

import math
import pickle
from dataclasses import replace

import pytest
from scipy import stats

import qcore as qc
from qcore.analysis.measures.journeys import Spill, network_totals, staged_result
from qcore.network.model import graph_of
from qcore.network.results import StationResult

RATE = {"rate": 1}


class ExponentialTime:
    def response_transform(self):
        return (lambda s: 1 / (1 + s)), 1.0


def visit(offered, response, loss=0.0, quits=0.0, given_up=0.0):
    accepted = offered * (1 - loss)
    served = accepted * (1 - quits)
    jobs = served * response + accepted * quits * given_up
    measures = offered, served, loss, 0.1, jobs, 1.0, 0.0, response
    return StationResult(*measures, ExponentialTime(), abandon_probability=quits)


def graph_with(stations, **classes):
    return graph_of(qc.Network.from_dict({"stations": stations, "classes": classes}))


def values(result):
    return tuple(result.to_dict().values())


def flows():
    graph = graph_with(
        {"a": {"service": RATE}, "b": {"service": RATE, "capacity": 2}},
        long={"arrivals": {"rate": 2}, "path": ["a", "b", "a"]},
        short={"arrivals": RATE, "path": ["a"]},
    )
    return graph, [visit(2, 3), visit(1, 5), visit(2, 3, loss=0.25), visit(1.5, 3)]


def test_flows_add_up_their_hops():
    graph, visits = flows()
    result = staged_result(graph, [visit(4.5, 1), visits[2]], visits, method="exact")
    assert values(result.classes["long"]) == pytest.approx((1.5, 0.25, 15, 9))
    assert values(result.classes["short"]) == pytest.approx((1, 0, 5, 5))
    assert values(result.network) == pytest.approx((2.5, 0.5 / 3, 20, 18.5 / 2.5))
    assert result.stations["a"].classes["long"].mean_jobs == pytest.approx(10.5)


def test_a_flow_of_exponential_visits_takes_an_erlang_time():
    network, classes = pickle.loads(pickle.dumps(network_totals(*flows())))
    with pytest.warns(qc.QcoreWarning, match="approximate"):
        long, every = classes["long"].response_quantile(0.9), network.response_quantile(0.9)
    assert long == pytest.approx(stats.gamma(3, scale=3).ppf(0.9), rel=1e-4)
    tail = 0.6 * stats.gamma(3, scale=3).sf(every) + 0.4 * math.exp(-every / 5)
    assert tail == pytest.approx(0.1, rel=1e-4)


def test_visits_without_details_give_no_quantiles():
    graph, visits = flows()
    assert network_totals(graph, [replace(x, detail=None) for x in visits])[0].detail is None


def test_a_job_that_keeps_its_place_is_not_refused():
    graph = graph_with(
        {"a": {"arrivals": RATE, "service": RATE, "capacity": 1, "routes": {"a": 0.5}}}
    )
    # Two thirds of the arrivals are lost, and each of the others is served twice.
    network = network_totals(graph, [visit(4 / 3, 1, loss=0.5)])[0]
    assert values(network) == pytest.approx((1 / 3, 2 / 3, 2 / 3, 2))


def test_a_blocked_job_is_not_refused():
    graph = graph_with(
        {
            "a": {"service": RATE},
            "b": {"service": RATE, "capacity": 1, "when_full": "block"},
        },
        held={"arrivals": RATE, "path": ["a", "b"]},
    )
    assert network_totals(graph, [visit(1, 2), visit(1, 1)])[0].mean_response == pytest.approx(3)
    second = {"arrivals": RATE, "service": RATE, "capacity": 1, "when_full": "block"}
    graph = graph_with({"a": {"arrivals": RATE, "service": RATE, "routes": {"b": 1}}, "b": second})
    network = network_totals(graph, [visit(1, 2), visit(2, 1, loss=0.25)])[0]
    assert values(network) == pytest.approx((1.5, 0.25, 3.5, 3.5 / 1.5))


def test_a_job_that_abandons_takes_its_wait_along():
    first = {"arrivals": RATE, "service": RATE, "patience": RATE, "abandon": {"b": 0.5}}
    graph = graph_with({"a": first, "b": {"service": RATE}})
    network = network_totals(graph, [visit(1, 2, quits=0.4, given_up=3), visit(0.2, 1)])[0]
    assert values(network) == pytest.approx((0.8, 0.2, 2.6, (0.6 * 2 + 0.2 * 4) / 0.8))


def test_backups_and_multipliers():
    first = {"arrivals": RATE, "service": RATE, "capacity": 1, "overflow": ["b"]}
    graph = graph_with({"a": first, "b": {"service": RATE, "capacity": 1, "multiplier": 3}})
    spills = {0: Spill(0.5, [(1, 0.8)]), 1: Spill(0.0, [])}
    network = network_totals(graph, [visit(1, 1, 0.5), visit(0.5, 2, 0.2)], spills=spills)[0]
    assert values(network) == pytest.approx((1.7, 0.1 / 1.8, 1.3, (0.5 + 1.2 * 2) / 1.7))


def test_closed_classes_count_cycles_at_their_reference():
    graph = graph_with(
        {"a": {"service": RATE}, "b": {"service": RATE}},
        ring={"population": 4, "path": ["a", "b"], "reference": "b"},
        flow={"arrivals": RATE, "path": ["a"]},
    )
    network, classes = network_totals(graph, [visit(1, 1), visit(0.5, 4), visit(0.5, 4)])
    assert values(classes["ring"]) == pytest.approx((0.5, 0, 4, 8))
    assert values(network) == pytest.approx((1.5, 0, 5, 5 / 1.5))
    with pytest.warns(qc.QcoreWarning):
        cycle = classes["ring"].response_quantile(0.5)
    assert cycle == pytest.approx(stats.gamma(2, scale=4).median(), rel=1e-4)
