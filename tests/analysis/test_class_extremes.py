"""Multiscale with classes on small models at the edges, against their chains where there is one."""

import gc
import weakref

import pytest

import qcore as qc
from benchmarks.class_networks import on_off
from qcore.errors import UnstableError

BURSTS = on_off(0.35, 0.25, 8)
DISCIPLINES = "fcfs", "lcfs", "ps", "priority", "preemptive"


def network(stations, **classes):
    return qc.Network.from_dict({"stations": stations} | ({"classes": classes} if classes else {}))


def flow(arrivals, path, priority=0):
    arrivals = arrivals if isinstance(arrivals, dict) else {"rate": arrivals}
    return {"arrivals": arrivals, "path": list(path), "priority": priority}


def port(capacity, mean=1.0, **keys):
    return {"service": {"mean": mean}, "capacity": capacity, **keys}


def two_levels(discipline, capacity, rates, means):
    tables = {c: {"service": {"mean": mean}} for c, mean in zip("xy", means, strict=True)}
    station = {"discipline": discipline, "capacity": capacity, "classes": tables}
    return network({"a": station}, x=flow(rates[0], "a", 1), y=flow(rates[1], "a"))


def both(net):
    return qc.solve(net, "multiscale"), qc.solve(net, "exact")


@pytest.mark.parametrize("discipline", ["priority", "preemptive"])
@pytest.mark.parametrize("rates", [(3, 0.01), (1.5, 0.1)])
def test_starved_jobs_fill_the_station(discipline, rates):
    ours, true = both(two_levels(discipline, 20, rates, (1, 1)))
    for name, own in ours.stations["a"].classes.items():
        assert own.mean_jobs == pytest.approx(true.stations["a"].classes[name].mean_jobs, rel=0.35)


@pytest.mark.parametrize(("rates", "means"), [((30, 0.04), (0.01, 10)), ((3, 0.25), (0.1, 2))])
def test_short_jobs_that_preempt_take_few_places(rates, means):
    ours, true = (x.stations["a"] for x in both(two_levels("preemptive", 10, rates, means)))
    assert ours.loss_probability == pytest.approx(true.loss_probability, rel=0.2)


STRAINED = {
    "shut out": two_levels("priority", 10, (30, 0.04), (0.01, 10)),
    "shut out from above": two_levels("preemptive", 10, (0.04, 30), (10, 0.01)),
    "behind a starved class": network(
        {"a": port(20, discipline="priority"), "b": port(5)}, x=flow(1.3, "a", 1), y=flow(0.4, "ab")
    ),
    "circle of overflow": network(
        {"a": port(3, overflow={"b": 0.9}), "b": port(3, overflow={"a": 0.9})},
        x=flow(0.9, "a"),
        y=flow(0.7, "b"),
    ),
}


@pytest.mark.parametrize("net", STRAINED.values(), ids=STRAINED)
def test_a_strained_model_gets_true_intervals_and_a_warning(net):
    ours, true = both(net)
    assert "in doubt" in ours.warnings[-1]
    for name, station in true.stations.items():
        for c, own in station.classes.items():
            low, high = (x.stations[name].classes[c] for x in (ours.low, ours.high))
            for key in ("mean_jobs", "mean_wait", "loss_probability"):
                assert getattr(low, key) <= getattr(own, key) <= getattr(high, key), (name, c, key)


def test_a_tight_loop_of_constant_servers_gets_true_intervals():
    def constant(value):
        return {"service": {"type": "deterministic", "value": value}}

    tables = {
        "x": constant(0.2) | {"arrivals": {"rate": 0.2}, "routes": {"b": 0.9}},
        "y": {"service": {"mean": 1}, "arrivals": {"rate": 0.3}},
    }
    stations = {"a": {"capacity": 15, "classes": tables}, "b": constant(0.3) | {"routes": {"a": 1}}}
    result = qc.solve(network(stations, x={}, y={}), "multiscale")
    low, high = (x.stations["a"].classes["x"] for x in (result.low, result.high))
    # Simulated, with 600,000 completions.
    assert low.mean_wait < 0.486 < high.mean_wait
    assert low.loss_probability < 1.9e-4 < high.loss_probability


@pytest.mark.parametrize("discipline", DISCIPLINES)
def test_overload_names_its_station(discipline):
    stations = {"a": port(None, 0.1), "b": port(None, discipline=discipline)}
    with pytest.raises(UnstableError, match=r"station 'b' is unstable: its load is 1\.4"):
        qc.solve(network(stations, x=flow(0.7, "ab", 1), y=flow(0.7, "b")), "multiscale")


@pytest.mark.parametrize("discipline", DISCIPLINES)
def test_periodic_jobs_that_never_meet_do_not_wait(discipline):
    station = {"arrivals": qc.Deterministic(1.3), "service": qc.Deterministic(1.0)}
    result = qc.solve(network({"a": station | {"discipline": discipline}}), "multiscale")
    assert result.stations["a"].mean_jobs == pytest.approx(1 / 1.3)
    assert result.stations["a"].response_quantile(0.99) == pytest.approx(1.0)


def test_two_equal_classes_add_up_to_the_network_without_them():
    stations = {"a": port(10), "b": port(5)}
    ours = qc.solve(network(stations, x=flow(BURSTS, "ab"), y=flow(BURSTS, "ab")), "multiscale")
    source = qc.MMPP(BURSTS["Q"], BURSTS["rates"])
    stations["a"] |= {"arrivals": qc.merge(source, source), "routes": {"b": 1}}
    plain = qc.solve(qc.Network.from_dict({"stations": stations}), "exact")
    for name, station in ours.stations.items():
        assert station.mean_jobs == pytest.approx(plain.stations[name].mean_jobs, rel=0.03)
        assert station.classes["x"].to_dict() == pytest.approx(station.classes["y"].to_dict())


def test_a_class_without_jobs_and_a_station_without_visitors():
    net = network({"a": port(10), "b": port(3, discipline="priority")}, x=flow(BURSTS, "a"), y={})
    result = qc.solve(net, "multiscale")
    assert result.high.classes["y"].mean_jobs == result.high.stations["b"].mean_jobs == 0
    assert "station 'b': no job reaches it" in result.warnings
    assert any("class 'y'" in note for note in result.warnings)


def test_a_result_is_freed_although_the_collector_skips_its_parts():
    net = network({"a": port(10), "b": port(5)}, x=flow(BURSTS, "ab"), y=flow(0.3, "a"))
    result = qc.solve(net, "multiscale")
    with pytest.warns(qc.QcoreWarning):
        result.classes["x"].response_quantile(0.9)
    result.stations["a"].classes["x"].wait_quantile(0.9)
    laws = weakref.ref(result.stations["a"].classes["x"].detail.laws)
    del result
    gc.collect()
    assert laws() is None
