"""Linearizer and its terms, against exact chains, closed forms and stored simulations."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qcore as qc
from benchmarks.closed_class_networks import FAMILIES, closed_classes
from benchmarks.closed_classes import UNSEEN, scores, shared, simulated, table
from qcore.errors import ConvergenceError, UnsupportedError


def terminals(populations, think=10.0, **cpu):
    net = qc.Network()
    for c, jobs in enumerate(populations):
        net.add_class(f"c{c}", population=jobs, priority=-c)
    net.add_station("users", service={"mean": think}, servers="infinite", routes={"cpu": 1})
    net.add_station("cpu", **{"service": {"mean": 1}, "routes": {"users": 1}, **cpu})
    return net


def test_errors_and_intervals_on_unseen_networks():
    cases = list(simulated(UNSEEN))
    errors = scores(case for case in cases if case[0] == "rings")["mean_jobs"][0]
    assert errors.mean() <= 0.03
    assert errors.max() <= 0.25
    found = scores(cases)
    assert found["mean_jobs"][0].mean() <= 0.03
    assert np.median(found["mean_jobs"][1]) <= 0.1
    assert all(inside.mean() >= 0.9 for _, _, inside in found.values())


def test_linearizer_against_the_exact_product_form():
    found = scores(list(shared(UNSEEN[:2])))
    assert found["mean_jobs"][0].mean() <= 0.005
    assert all(inside.mean() >= 0.9 for _, _, inside in found.values())


@pytest.mark.parametrize("cpu", [{}, {"servers": 8}, {"speeds": [1, 1.8, 2.4, 2.2]}])
def test_many_equal_classes_are_near_one(cpu):
    think = 130 / cpu.get("servers", cpu.get("speeds", [1])[-1])
    one = qc.solve(terminals([120], think, **cpu))
    many = qc.solve(terminals([4] * 30, think, **cpu))
    true, low, high = (x.stations["cpu"] for x in (one, many.low, many.high))
    assert (many.method, many.iterations > 1) == ("mva", True)
    assert many.stations["cpu"].mean_jobs == pytest.approx(true.mean_jobs, rel=0.05)
    assert many.network.throughput == pytest.approx(one.network.throughput, rel=0.005)
    assert low.mean_jobs < true.mean_jobs < high.mean_jobs


@pytest.mark.parametrize("servers", [1, 2])
@pytest.mark.parametrize("discipline", ["fcfs", "lcfs", "priority", "preemptive"])
def test_near_the_exact_chain(discipline, servers):
    own = {"c1": {"service": {"mean": 2, "scv": 2}}}
    net = terminals([3, 3], 12 / servers, discipline=discipline, servers=servers, classes=own)
    result, exact = qc.solve(net, "marie"), qc.solve(net, "exact")
    assert table(result)[:, 2] == pytest.approx(table(exact)[:, 2], rel=0.07)
    assert (table(result.low) <= table(exact))[:, :3].all()
    assert (table(exact) <= table(result.high))[:, :3].all()


@pytest.mark.parametrize("discipline", ["fcfs", "priority", "preemptive"])
def test_open_classes_get_their_closed_forms(discipline):
    net = terminals([1], think=1e9, discipline=discipline)
    for name, priority, rate in (("high", 2, 0.3), ("low", 1, 0.4)):
        net.add_class(name, priority=priority, arrivals={"rate": rate}, path=["cpu"])
    net.update_station("cpu", service={"mean": 1, "scv": 3})
    waits = {
        "fcfs": (1.4 / 0.3, 1.4 / 0.3),
        "priority": (1.4 / 0.7, 1.4 / 0.7 / 0.3),
        "preemptive": (0.6 / 0.7, 1.4 / 0.7 / 0.3 + 0.3 / 0.7),
    }
    classes = qc.solve(net, "marie").stations["cpu"].classes
    found = classes["high"].mean_wait, classes["low"].mean_wait
    assert found == pytest.approx(waits[discipline], rel=0.02)


def test_a_product_form_stays_exact():
    net = terminals([5, 7], servers=2)
    result = qc.solve(net, "marie")
    assert table(result.low) == pytest.approx(table(qc.solve(net, "mva")), rel=1e-12)


def test_speeds_and_a_router_without_classes():
    net = qc.Network(population=12)
    net.add_station("users", service={"mean": 8}, servers="infinite", routes={"door": 1})
    net.add_station("door", service="instant", routes={"cpu": 1})
    net.add_station("cpu", service={"mean": 1, "scv": 2}, speeds=[1, 1.5], routes={"users": 1})
    result, exact = qc.solve(net, "marie"), qc.solve(net, "exact")
    assert result.stations["cpu"].mean_jobs == pytest.approx(
        exact.stations["cpu"].mean_jobs, rel=0.08
    )
    assert result.low.network.throughput < exact.network.throughput < result.high.network.throughput


def test_distributions_keep_the_means_and_are_near_the_true_ones():
    net = terminals([4, 4], classes={"c1": {"service": {"mean": 1.5, "scv": 2}}})
    cpu = pickle.loads(pickle.dumps(qc.solve(net, "marie"))).stations["cpu"]
    exact = qc.solve(net, "exact").stations["cpu"]
    for part in (cpu, cpu.classes["c0"]):
        chances = part.jobs_distribution
        assert chances @ np.arange(len(chances)) == pytest.approx(part.mean_jobs)
    assert cpu.jobs_distribution[0] == pytest.approx(1 - cpu.utilization)
    assert cpu.jobs_distribution == pytest.approx(exact.jobs_distribution, abs=0.04)
    assert cpu.wait_quantile(0.9) == pytest.approx(exact.wait_quantile(0.9), rel=0.15)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(seed=st.integers(2000, 10**6), family=st.sampled_from(FAMILIES))
def test_conservation_and_ordered_intervals(seed, family):
    model = closed_classes(seed, family)
    result = qc.solve(qc.Network.from_dict(model), "marie")
    for name, keys in model["classes"].items():
        if "population" in keys:
            names = {name, "twin"} if name == "c0" else {name}
            parts = (
                x for s in result.stations.values() for c, x in s.classes.items() if c in names
            )
            assert sum(x.mean_jobs for x in parts) == pytest.approx(keys["population"])
    for station in result.stations.values():
        assert sum(x.utilization for x in station.classes.values()) <= 1 + 1e-9
    assert (table(result.low) <= table(result)).all()
    assert (table(result) <= table(result.high)).all()


def test_the_unit_of_time_does_not_matter():
    def jobs(unit):
        service = {"mean": unit, "scv": 4}
        net = terminals([5, 9], 8 * unit, service=service, servers=2, discipline="preemptive")
        return table(qc.solve(net, "marie"))[:, 2]

    assert jobs(1e-9) == pytest.approx(jobs(1e9), rel=1e-3)


def test_one_warning_names_a_station_where_a_class_starves():
    result = qc.solve(terminals([14, 30], discipline="preemptive"), "marie")
    (warning,) = result.warnings
    assert "'cpu'" in warning
    assert "in doubt" in warning


def test_open_jobs_that_closed_ones_crowd_out():
    net = terminals([30], discipline="preemptive")
    net.add_class("flow", priority=-5, arrivals={"rate": 0.5}, path=["cpu"])
    with pytest.raises(ConvergenceError, match="'cpu' seem to pile up"):
        qc.solve(net, "marie")


@pytest.mark.parametrize("method", ["mva", "marie"])
def test_too_many_chains_are_refused(method):
    with pytest.raises(UnsupportedError, match="1,300 closed chains"):
        qc.solve(terminals([1] * 1300), method)
