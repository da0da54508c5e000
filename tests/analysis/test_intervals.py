import itertools
import json
import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qcore as qc
from benchmarks import accuracy, calibration_networks
from qcore.analysis.intervals import Intervals
from qcore.analysis.intervals.replay import Replay


def build(**stations):
    return qc.Network.from_dict({"stations": stations})


def triples(result):
    """Each measure's place, with its low end, its value and its high end."""
    tables = [each.to_dict() for each in (result.low, result, result.high)]
    for name in [*result.stations, None]:
        parts = [table["stations"][name] if name else table["network"] for table in tables]
        for key in parts[0]:
            yield (name, key), *(part[key] for part in parts)


def misses(result, truth, keys=("throughput", "loss_probability", "mean_jobs", "mean_wait")):
    true = {place: value for place, _, value, _ in triples(truth)}
    return [
        place
        for place, low, _, high in triples(result)
        if place[1] in keys and not low * (1 - 1e-9) <= true[place] <= high * (1 + 1e-9)
    ]


def pair(first=None, second=None):
    return build(
        a={"arrivals": {"rate": 1, "scv": 4}, "service": {"rate": 1.3, "scv": 0.5}, "capacity": 6}
        | {"routes": {"b": 1}}
        | (first or {}),
        b={"service": {"rate": 1.2, "scv": 2}, "capacity": 5} | (second or {}),
    )


def test_the_intervals_hold_on_networks_that_took_no_part_in_fitting_them():
    cases = accuracy.read_cases(accuracy.CORPUS)[::2] + accuracy.read_cases(accuracy.FIELD)[::2]
    found = accuracy.coverage(cases)
    for key, families in found.items():
        assert families[accuracy.ALL].row()["inside %"] >= 90, key
    for family, jobs in found["mean_jobs"].items():
        assert jobs.row()["inside %"] >= 80, family
    jobs = found["mean_jobs"][accuracy.ALL].row()
    assert jobs["values"] > 500
    assert jobs["median half-width %"] <= 3
    assert jobs["beyond the width"] == 0


@pytest.mark.parametrize("method", ["auto", "fifiqueues"])
@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.sampled_from(sorted(calibration_networks.FAMILIES)), st.integers(0, 10**6))
def test_every_value_lies_between_finite_ends(method, family, seed):
    network = calibration_networks.FAMILIES[family][0](np.random.default_rng(seed))
    try:
        result = qc.solve(network, method)
    except (qc.UnsupportedError, qc.UnstableError, qc.ConvergenceError):
        return
    for place, low, value, high in triples(result):
        assert 0 <= low <= value * (1 + 1e-9), place
        assert value * (1 - 1e-9) <= high < math.inf, place
        assert high <= 1 or place[1] not in ("loss_probability", "utilization", "blocked_share")


@pytest.mark.parametrize(
    "network",
    [
        build(a={"arrivals": {"rate": 1}, "service": {"rate": 3}, "routes": {"a": 0.5}}),
        build(a={"arrivals": {"rate": 1, "scv": 4}, "service": {"rate": 2, "scv": 0.5}}),
        pair(second={"when_full": "block"}),
    ],
)
def test_the_ends_of_an_exact_answer_are_equal(network):
    assert all(low == value == high for _, low, value, high in triples(qc.solve(network)))


def test_only_the_station_that_others_feed_is_uncertain():
    ours = qc.solve(pair(), "multiscale")
    assert ours.low.stations["a"] == ours.high.stations["a"]
    assert ours.low.stations["b"].mean_jobs < ours.high.stations["b"].mean_jobs
    assert not misses(ours, qc.solve(pair(), "exact"))


def test_the_last_resort_has_intervals_and_other_methods_none():
    assert not misses(qc.solve(pair(), "fifiqueues"), qc.solve(pair(), "exact"))
    result = qc.solve(pair(), "three-moments")
    assert result.low is result.high is result.to_dict()["low"] is None
    assert not [key for key in result.records()[0] if key.endswith("_low")]


@pytest.mark.parametrize("rate", [0.2, 1, 5])
def test_the_end_to_end_mean_under_loss_is_covered(rate):
    """The longer a job took at the first station, the likelier it finds the second free."""
    one = {"service": {"rate": 1}, "capacity": 1}
    network = build(a=one | {"arrivals": {"rate": rate}, "routes": {"b": 1}}, b=one)
    result, truth = qc.solve(network), qc.simulate(network, completions=400_000, seed=1)
    assert result.method == "exact"
    assert result.high.network.mean_response > truth.high.network.mean_response
    assert result.low.network.mean_response < truth.low.network.mean_response
    assert result.low.network.throughput == result.high.network.throughput


@pytest.mark.parametrize("law", [qc.Deterministic(0.8), qc.Lognormal(mean=0.8, scv=3)])
def test_exact_covers_what_its_stand_ins_cost(law):
    network = pair({"service": law, "arrivals": {"rate": 1}}, {"service": law})
    result, truth = qc.solve(network, "exact"), qc.simulate(network, completions=2 * 10**6, seed=1)
    for name, key in itertools.product("ab", ("mean_jobs", "throughput")):
        low, true, high = (getattr(x.stations[name], key) for x in (result.low, truth, result.high))
        assert low < true < high


def test_a_simulation_gives_its_95_percent_interval():
    result = qc.simulate(pair(), completions=50_000, seed=1)
    jobs, width = result.stations["b"].mean_jobs, result.half_width.stations["b"].mean_jobs
    assert result.low.stations["b"].mean_jobs == jobs - width
    assert result.high.stations["b"].mean_jobs == jobs + width


def test_the_ends_are_in_json_columns_tables_and_pickles():
    result = qc.solve(pair(), "multiscale")
    low, copy = result.low.stations["b"].mean_jobs, pickle.loads(pickle.dumps(result))
    assert json.loads(json.dumps(result.to_dict()))["low"]["stations"]["b"]["mean_jobs"] == low
    assert result.records()[1]["mean_jobs_low"] == low
    assert list(result.records()[1])[-1] == "mean_response_high"
    assert copy.to_dict() == result.to_dict()
    rows = repr(result).splitlines()
    assert "±" not in rows[1]
    assert "±" in rows[2]
    assert "±" in result._repr_html_()


def test_nothing_is_computed_until_it_is_read(monkeypatch):
    monkeypatch.setattr(Intervals, "scales", None)
    result = qc.solve(pair(), "multiscale")
    with pytest.raises(TypeError):
        assert result.low


def test_a_large_network_gets_few_warnings():
    port = {"service": qc.Deterministic(0.8), "capacity": 30}
    stations = {f"p{i}": port | {"routes": {f"p{i + 1}": 0.5, f"p{i + 2}": 0.5}} for i in range(60)}
    stations["p0"] |= {"arrivals": {"rate": 1, "scv": 30}}
    warnings = qc.solve(build(**stations, p60=port, p61=port)).warnings
    assert len(warnings) == 2
    assert "more stations: " in warnings[0]
    assert "in doubt" in warnings[1]


@pytest.fixture(scope="module")
def paired():
    """Each job's service is as long as the gap after it, so in truth hardly any job waits."""
    gaps = np.random.default_rng(1).exponential(size=4000)
    return build(q={"arrivals": gaps, "service": 0.7 * np.roll(gaps, -1)})


def test_a_replay_covers_what_no_fit_can_see(paired):
    result = qc.solve(paired)
    assert result.stations["q"].mean_wait > 1
    assert result.low.stations["q"].mean_wait < 1e-9
    assert result.low.stations["q"].mean_jobs <= 0.7
    assert result.high.stations["q"].throughput == result.stations["q"].throughput
    assert "a replay of the traces gives 'q' mean_jobs 0.7" in result.warnings[-1]


def test_a_replay_waits_until_it_is_read_and_uses_the_model_as_it_was(paired, monkeypatch):
    network = paired.copy()
    with monkeypatch.context() as patch:
        patch.setattr(Replay, "run", None)
        result = qc.solve(network)
        assert qc.sweep(network, {"q.servers": [1, 2]}).errors == (None, None)
    network.update_station("q", service={"rate": 1.1})
    assert result.low == qc.solve(paired).low


def test_a_trace_cannot_support_a_loss_rarer_than_its_length():
    gaps = np.random.default_rng(2).exponential(size=5000)
    gaps[2000:2060] = 0.01  # one burst, which the fit does not keep
    network = build(q={"arrivals": gaps, "service": qc.Deterministic(0.3), "capacity": 10})
    sizing = qc.size(network, "q.capacity", "q.loss_probability<=1e-9")
    assert any("5,000 values is too short to support a loss" in w for w in sizing.warnings)
    network.update_station("q", capacity=40)
    result, truth = qc.solve(network), qc.simulate(network, completions=10**6, seed=3)
    lost = truth.stations["q"].loss_probability
    assert result.low.stations["q"].loss_probability < lost
    assert lost < result.high.stations["q"].loss_probability
