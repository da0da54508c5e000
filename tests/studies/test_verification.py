"""Sizing by simulation, and checking a size by it."""

import json

import numpy as np
import pytest
import scipy.stats

import qcore as qc
from qcore.cli.main import main
from tests.simulation.models import queue

# M/M/1/K at load 0.7 loses 0.0184 with 8 places, and 0.0269 with 7.
LOSS = "q.loss_probability<=0.022"


@pytest.mark.parametrize("vary", ["q.capacity", "*.capacity"])
def test_simulation_finds_the_least_capacity(vary):
    sizing = qc.size(queue(0.7, 1), vary, vary[0] + LOSS[1:], method="simulation", seed=1)
    assert sizing.network.stations["q"].capacity == 8
    assert sizing.result.method == "simulation"
    assert not sizing.warnings


def test_simulation_finds_a_rate_and_says_that_it_is_on_the_edge():
    target = "q.mean_response<=2"
    sizing = qc.size(queue(0.3, 1), "q.arrivals.rate", target, method="simulation", seed=1)
    assert sizing.value == pytest.approx(0.5, rel=0.03)
    assert "lies inside the interval of q.mean_response" in sizing.warnings[0]


def test_a_model_without_an_analysis_is_sized():
    network = queue(2, scipy.stats.pareto(1.9, scale=0.9 / 1.9), servers=1, capacity=1)
    with pytest.warns(qc.QcoreWarning, match="variance is infinite"):
        sizing = qc.size(
            network, "q.servers", "q.loss_probability<=0.06", method="simulation", seed=1
        )
    assert sizing.value == 5  # Erlang's B formula holds for any law: 0.095 with 4, 0.037 with 5


def test_a_right_answer_is_confirmed():
    sizing = qc.size(queue(0.7, 1), "q.capacity", LOSS, verify=True, seed=1)
    assert (sizing.value, sizing.verified, sizing.warnings) == (8, True, ())
    assert sizing.verification.method == "simulation" != sizing.result.method
    assert "simulation confirms the target" in repr(sizing)
    assert "verified" not in qc.size(queue(0.7, 1), "q.capacity", LOSS).to_dict()


def test_a_wrong_answer_is_corrected():
    network = queue(qc.MMPP([[-0.02, 0.02], [0.02, -0.02]], [0.1, 0.9]), 1)
    target = "q.mean_wait<=1.5"
    arguments = network, "q.service.rate", target
    true, rough = (qc.size(*arguments, method=method).value for method in ("auto", "qna"))
    assert abs(rough / true - 1) > 0.05
    sizing = qc.size(*arguments, method="qna", verify=True, seed=1)
    assert sizing.value == pytest.approx(true, rel=0.02)
    assert any("the simulation misses" in note for note in sizing.warnings)


@pytest.mark.parametrize("vary", ["q.capacity", "*.capacity"])
def test_a_small_loss_is_confirmed_by_splitting(vary):
    # M/M/1/K at load 0.25 loses 7.0e-10 with 15 places, and 2.8e-9 with 14.
    target = f"{vary[0]}.loss_probability<=1.4e-9"
    sizing = qc.size(queue(1, 4), vary, target, verify=True, seed=1)
    assert (sizing.network.stations["q"].capacity, sizing.verified) == (15, True)
    assert sizing.verification.stations["q"].loss_probability == pytest.approx(7e-10, rel=0.4)
    assert not sizing.warnings


def test_a_small_loss_is_sized_by_splitting():
    target = "q.loss_probability<=1.4e-9"
    assert qc.size(queue(1, 4), "q.capacity", target, method="simulation", seed=1).value == 15


def test_a_trace_is_too_short_for_a_tiny_loss():
    network = queue(np.random.default_rng(1).exponential(2, 2000), 1)
    notes = qc.size(network, "q.capacity", "q.loss_probability<=1e-9").warnings
    assert any("2,000 values is too short" in note for note in notes)
    assert not any("too short" in note for note in qc.size(network, "q.capacity", LOSS).warnings)


def test_the_command_verifies(tmp_path, capsys):
    qc.save(queue(0.7, 1), path := tmp_path / "q.toml")
    command = ["size", str(path), "--vary", "q.capacity", "--until", LOSS, "--format", "json"]
    assert main([*command, "--verify", "--seed", "1"]) == 0
    assert json.loads(capsys.readouterr().out)["verified"] is True
    assert main([*command, "--method", "simulation", "--effort", "3"]) == 2
    assert "effort" in capsys.readouterr().err


def test_after_a_miss_the_search_starts_where_the_error_points(monkeypatch):
    from qcore.studies.verification import Judge

    tried, run = [], Judge.__call__

    def counted(judge, network):
        tried.append(network.stations["q"].capacity)
        return run(judge, network)

    monkeypatch.setattr(Judge, "__call__", counted)
    net = queue(qc.MMPP([[-0.05, 0.05], [0.05, -0.05]], [1.1, 0.1]), 1)
    wanted = "q.capacity", "q.loss_probability<=0.002"
    sizing = qc.size(net, *wanted, method="fifiqueues", verify=True, seed=1)
    truth = qc.size(net, *wanted).value
    assert abs(tried[0] - truth) > 4
    assert abs(sizing.value - truth) <= 1
    assert abs(tried[1] - truth) < abs(tried[0] - truth) - 1
    assert len(tried) == len(set(tried))


def test_a_verified_answer_shows_what_the_simulation_found():
    net = queue(0.9, 1, capacity=2)
    best = qc.optimize(
        net, "q.capacity", budget=9, maximize="network.throughput", verify=True, seed=1
    )
    found = best.verification.network.throughput
    assert f"Simulation confirms the gain, with network.throughput {found:.4g} ±" in repr(best)
    sizing = qc.size(queue(0.7, 1), "q.capacity", LOSS, verify=True, seed=1)
    found = sizing.verification.stations["q"].loss_probability
    assert f"the target, with q.loss_probability {found:.4g} ±" in repr(sizing)


def test_a_study_that_no_analysis_takes_names_its_own_way_to_simulate():
    net = qc.Network()
    net.add_station("q", arrivals=lambda rng: rng.random(), service={"mean": 0.3}, capacity=3)
    with pytest.raises(qc.UnsupportedError, match="--method simulation"):
        qc.size(net, "q.capacity", LOSS)
    with pytest.raises(qc.UnsupportedError, match="--method simulation"):
        qc.optimize(net, "q.capacity", minimize="cost", subject_to=LOSS)
    assert "--method simulation" in qc.sweep(net, {"q.capacity": [2, 3]}).errors[0]


def test_a_capacity_that_stations_share_is_called_so():
    net = qc.example("feedback")
    assert "share this" in repr(qc.size(net, "*.capacity", "network.loss_probability<=0.5"))
    assert "share this" not in repr(qc.size(net, "*.capacity", "*.loss_probability<=0.5"))


@pytest.mark.parametrize(("where", "can_verify"), [("b", True), ("network", False)])
def test_verifying_is_advised_only_where_it_can_tell(where, can_verify):
    network = qc.example("feedback", rate=0.3)
    network.update_station("a", capacity=None)
    network.update_station("c", capacity=None)
    loss = qc.solve(network).stations["b"].loss_probability
    assert loss < 1e-7
    measured = loss if can_verify else qc.solve(network).network.loss_probability
    sizing = qc.size(network, "b.capacity", f"{where}.loss_probability<={1.001 * measured}")
    assert "lies inside the interval" in sizing.warnings[0]
    assert ("--verify" in sizing.warnings[0]) == can_verify
