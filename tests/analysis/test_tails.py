import dataclasses
import math
import pickle
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qcore as qc
from benchmarks import accuracy
from benchmarks.rare_networks import HARD, hard_network, rare_network
from qcore.analysis.tails import losses as refinement
from qcore.analysis.tails import unrefined
from qcore.analysis.tails.sweep import Sweep

CASES = accuracy.read_cases(Path(accuracy.__file__).with_name("rare.jsonl"))


def tandem(capacity):
    first = {"arrivals": {"rate": 1, "scv": 0.25}, "service": {"rate": 1.2, "scv": 4}}
    second = {"service": {"rate": 1.6, "scv": 0.25}, "capacity": capacity, "routes": {"c": 0.5}}
    stations = {"a": {**first, "capacity": 30, "routes": {"b": 1}}, "b": second}
    return qc.Network.from_dict({"stations": {**stations, "c": {"service": {"rate": 1}}}})


def losses(result, name):
    return [each.stations[name].loss_probability for each in (result.low, result, result.high)]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["id"])
def test_the_corpus(case):
    result = qc.solve(qc.Network.from_dict(case["model"]))
    factor = 1.2 if case["family"] == "rare-exact" else 2
    for name, truth in case["truth"].items():
        value = truth["loss_probability"][0]
        assert 1 / factor < result.stations[name].loss_probability / value < factor


@pytest.mark.parametrize("seed", [5, 6, 9, 10, 11, 20])
def test_against_the_whole_chain(seed):
    network = rare_network(seed)
    exact = qc.solve(network, "exact").stations["z"].loss_probability
    low, value, high = losses(qc.solve(network, "multiscale"), "z")
    assert value == pytest.approx(exact, rel=0.1, abs=0)
    assert exact / 3 < low < exact < high < 3 * exact


@pytest.mark.parametrize("shape", [shape for shape in HARD if HARD[shape][1]])
def test_failures_batches_and_pools_by_sweeps_alone(shape, monkeypatch):
    monkeypatch.setattr(refinement, "loss_of_whole_chain", lambda *_: None)
    network = hard_network(list(HARD).index(shape))
    exact = qc.solve(network, "exact").stations["z"].loss_probability
    network.update_station("z", capacity=network.stations["z"].capacity * (1 + (exact > 1e-6)))
    exact = qc.solve(network, "exact").stations["z"].loss_probability
    low, value, high = losses(qc.solve(network, "multiscale"), "z")
    assert value == pytest.approx(exact, rel=0.1, abs=0)
    assert low < exact < high


def looped(capacity):
    first = {"arrivals": {"rate": 1, "scv": 0.5}, "service": {"rate": 2.5, "scv": 3}}
    second = {"service": {"rate": 3, "scv": 0.5}, "capacity": 30, "routes": {"a": 0.3}}
    stations = {"a": {**first, "capacity": capacity, "routes": {"z": 1}}, "z": second}
    return qc.Network.from_dict({"stations": stations})


def test_a_small_loop_gets_its_whole_chain_even_with_an_endless_queue():
    exact = qc.solve(looped(160), "exact").stations["z"].loss_probability
    value = qc.solve(looped(None), "multiscale").stations["z"].loss_probability
    assert value == pytest.approx(exact, rel=0.05, abs=0)


def test_a_loop_too_large_for_that_has_an_interval_that_holds(monkeypatch):
    monkeypatch.setattr(refinement, "loss_of_whole_chain", lambda *_: None)
    exact = qc.solve(looped(20), "exact").stations["z"].loss_probability
    result = qc.solve(looped(20), "multiscale")
    low, _, high = losses(result, "z")
    assert low < exact < high < losses(unrefined(result), "z")[2]


def test_a_product_form_loop_passes_on_poisson_traffic():
    network = qc.Network()
    network.add_station("z", service={"mean": 0.5}, capacity=30)
    network.add_station("a", arrivals={"rate": 1}, service={"mean": 0.4}, routes={"b": 1})
    network.add_station("b", service={"mean": 0.45}, routes={"a": 0.5, "z": 0.5})
    found = qc.solve(network, "multiscale").stations["z"].loss_probability
    assert found == pytest.approx(0.5**31, rel=0.02, abs=0)


def test_a_feeder_with_a_far_longer_queue_than_its_receiver():
    network = qc.Network()
    network.add_station("z", service={"rate": 1.3, "scv": 0.5}, capacity=60)
    slow = {"service": {"rate": 1.05, "scv": 4}, "capacity": 300, "routes": {"z": 0.8}}
    network.add_station("a", arrivals={"rate": 1}, **slow)
    exact = 3.63658e-9  # from the whole chain
    low, value, high = losses(qc.solve(network, "multiscale"), "z")
    assert exact / 5 < low < exact < high < 5 * exact
    assert value == pytest.approx(exact, rel=0.2, abs=0)


def test_many_buffers_are_sized_in_one_sweep_and_hold_when_solved_afresh(monkeypatch):
    solved, solve = [], Sweep.solve
    monkeypatch.setattr(Sweep, "solve", lambda *given: solved.append(given[1]) or solve(*given))
    sizing = qc.size(
        qc.example("generated", stations=101), "*.capacity", "*.loss_probability<=1e-9"
    )
    assert len(solved) == len(set(solved))
    ours, fresh = (
        [each.loss_probability for each in result.stations.values()]
        for result in (sizing.result, qc.solve(sizing.network))
    )
    assert ours == pytest.approx(fresh, rel=1e-3, abs=0)
    assert 1e-10 < min(fresh) <= max(fresh) <= 1e-9


def test_the_totals_of_a_large_network_do_not_wait_for_losses_that_cannot_move_them():
    result = qc.solve(qc.example("generated", stations=50))
    assert result.network.to_dict() == pytest.approx(unrefined(result).network.to_dict())
    assert "losses" not in vars(result.error_model)


def test_a_tail_that_steepens_beyond_the_feeders_capacity():
    low, value, high = losses(qc.solve(tandem(30), "multiscale"), "b")
    assert low < 1.76606e-8 < high
    assert value == pytest.approx(1.76606e-8, rel=0.15, abs=0)


def test_a_tail_too_steep_for_a_few_phases_gets_a_wide_interval():
    low, _, high = losses(qc.solve(tandem(40), "multiscale"), "b")
    assert low < 4.4e-15 < high < 1e-9


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.floats(0.2, 0.6), st.integers(20, 40))
def test_burkes_theorem(load, capacity):
    network = qc.Network()
    network.add_station("b", service={"mean": load}, capacity=capacity)
    network.add_station("a", arrivals={"rate": 1}, service={"mean": 0.7}, routes={"b": 1})
    exact = (1 - load) * load**capacity / (1 - load ** (capacity + 1))
    found = qc.solve(network, "multiscale").stations["b"].loss_probability
    assert math.log(found / exact) == pytest.approx(0, abs=0.02)


def test_flows_balance_with_the_refined_losses():
    result = qc.solve(tandem(25), "multiscale")
    a, b, c = result.stations.values()
    assert b.loss_probability != unrefined(result).stations["b"].loss_probability
    assert b.throughput == pytest.approx(a.throughput * (1 - b.loss_probability), rel=1e-12)
    assert c.arrival_rate == pytest.approx(b.throughput / 2, rel=1e-12)
    assert result.network.loss_probability == pytest.approx(1 - result.network.throughput, rel=1e-9)


def test_every_view_has_the_refined_loss():
    result = qc.solve(tandem(30), "multiscale")
    copy, station = pickle.loads(pickle.dumps(result)), result.stations["b"]
    loss = station.loss_probability
    assert result.to_dict()["stations"]["b"]["loss_probability"] == loss
    assert result.records()[1]["loss_probability"] == loss
    assert dataclasses.replace(station, mean_jobs=0).loss_probability == loss
    assert copy.stations["b"] == station == qc.solve(tandem(30), "multiscale").stations["b"]
    assert losses(copy, "b") == losses(result, "b")


def test_nothing_is_refined_until_a_loss_or_a_flow_is_read():
    result = qc.solve(tandem(30), "multiscale")
    assert result.stations["b"].mean_jobs > 0
    assert result.network.mean_response > 0
    assert "_widths_and_ends" not in vars(unrefined(result).error_model)
    assert result.warnings == unrefined(result).warnings
    assert "losses" not in vars(result.error_model)


@pytest.mark.parametrize("seed", [5, 11, 15])
def test_sized_buffers_are_within_a_place_of_the_exact_chains(seed):
    network, target = rare_network(seed), "z.loss_probability<=1e-9"
    sized = qc.size(network, "z.capacity", target, method="multiscale").value
    for capacity, holds in (sized + 1, True), (sized - 2, False):
        network.update_station("z", capacity=capacity)
        assert (qc.solve(network, "exact").stations["z"].loss_probability <= 1e-9) == holds


def test_a_few_buffers_are_each_the_least_by_their_refined_losses():
    network = tandem(20)
    network.update_station("c", capacity=20)
    sizing = qc.size(network, "*.capacity", "*.loss_probability<=1e-6", method="multiscale")
    assert max(each.loss_probability for each in sizing.result.stations.values()) <= 1e-6
    for name, capacity in sizing.value.items():
        smaller = sizing.network.copy()
        smaller.update_station(name, capacity=capacity - 1)
        assert qc.solve(smaller, "multiscale").stations[name].loss_probability > 1e-6


@pytest.mark.parametrize("stations", [6, 50])
def test_intervals_wait_too_and_read_the_same_one_by_one_as_in_a_table(stations):
    result = qc.solve(qc.example("generated", stations=stations))
    low, high = result.low, result.high
    assert low.stations[f"s{stations}"].mean_jobs < high.stations[f"s{stations}"].mean_jobs
    assert "losses" not in vars(result.error_model)
    for each in low, result, high:
        singly = {name: each.stations[name].to_dict() for name in each.stations}
        assert singly == each.to_dict()["stations"]
    assert low.network.loss_probability < result.network.loss_probability
    assert high.network.loss_probability > result.network.loss_probability


def test_a_large_solve_makes_no_results_to_find_its_small_losses():
    result = qc.solve(qc.example("generated", stations=200))
    assert not result.error_model.table._made


@pytest.mark.parametrize("whole_chain", [True, False])
def test_a_very_rare_overflow_still_comes_in_bursts(whole_chain, monkeypatch):
    if not whole_chain:
        monkeypatch.setattr(refinement, "loss_of_whole_chain", lambda *_: None)
    network = qc.Network()
    network.add_station("a", arrivals={"rate": 1}, service={"rate": 5}, capacity=25)
    network.add_station("z", service={"rate": 2}, capacity=8)
    network.add_overflow("a", "z")
    exact = qc.solve(network, "exact").stations["z"].loss_probability
    low, value, high = losses(qc.solve(network, "multiscale"), "z")
    assert low < exact < high
    assert not whole_chain or value == pytest.approx(exact, rel=0.05, abs=0)
