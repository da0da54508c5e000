"""No impossible answer leaves a method."""

import dataclasses
import math

import pytest

import qcore as qc
from benchmarks.extreme_models import check, extreme_model
from qcore.analysis.measures.soundness import check_soundness
from qcore.analysis.multiscale.station import StationSolver
from qcore.network.model import graph_of
from tests.hard_models import EXP, PERIODIC, law, ring, tandem

OPEN = tandem(EXP(1), law(2, 0.5), law(1.5, 3), 200, routes={"a": 0.2})
SHORT = tandem(law(1, 0.2), law(2, 0.5), law(1.5, 3), 30)
CLOSED = ring(EXP(1), EXP(2))


@pytest.mark.parametrize(
    ("network", "changes", "complaint"),
    [
        (OPEN, {"loss_probability": 1.4}, "out of its range"),
        (OPEN, {"loss_probability": -1e-12}, "out of its range"),
        (OPEN, {"utilization": 1.01}, "out of its range"),
        (OPEN, {"mean_jobs": 201}, "out of its range"),
        (OPEN, {"mean_wait": -0.1}, "out of its range"),
        (OPEN, {"var_jobs": math.nan}, "out of its range"),
        (OPEN, {"mean_response": math.inf}, "out of its range"),
        (OPEN, {"throughput": 0.0, "loss_probability": 1.0}, "out of its range"),
        (OPEN, {"loss_probability": 0.1}, "but serves"),
        (SHORT, {"arrival_rate": 2, "throughput": 1, "loss_probability": 0.5}, "is sent to it"),
        (SHORT, {"loss_probability": 0.0}, "exactly 0"),
        (CLOSED, {"mean_jobs": 2}, "in a population of 4"),
    ],
)
def test_impossible_results_are_refused(network, changes, complaint):
    result = qc.solve(network)
    stations = result.stations | {"b": dataclasses.replace(result.stations["b"], **changes)}
    with pytest.raises(qc.ConvergenceError, match=complaint):
        check_soundness(graph_of(network), dataclasses.replace(result, stations=stations))


def test_a_loss_may_be_zero_where_it_is_so_or_underflows():
    steady = tandem(qc.Deterministic(1), qc.Deterministic(0.5), EXP(1e4), 5000)
    assert qc.solve(steady, "multiscale").stations["a"].loss_probability == 0
    assert qc.solve(tandem(EXP(1e-3), EXP(1), EXP(1), 500)).network.loss_probability == 0


@pytest.mark.parametrize("fault", ["a negative mean", "a division by zero"])
def test_auto_falls_back_and_a_named_method_raises(monkeypatch, fault):
    sound = StationSolver.visit

    def visit(*arguments):
        answer = sound(*arguments)
        jobs = -1.0 if fault == "a negative mean" else 1 / 0
        answer.result = dataclasses.replace(answer.result, mean_jobs=jobs)
        return answer

    monkeypatch.setattr(StationSolver, "visit", visit)
    with pytest.raises(qc.ConvergenceError, match="multiscale broke down"):
        qc.solve(OPEN, "multiscale")
    result = qc.solve(OPEN)
    assert result.method == "fifiqueues"
    assert "multiscale broke down" in result.warnings[0]


def test_periodic_arrivals_at_constant_servers():
    queue = qc.solve_queue(PERIODIC, qc.Deterministic(0.8), servers=2)
    assert queue.utilization == pytest.approx(0.6)
    assert 0 < queue.mean_wait < 0.8


# Each of the first few once broke something.
@pytest.mark.parametrize("seed", [29, 63, 193, 306, 453, 799, 881, *range(16, 29), *range(30, 55)])
def test_extreme_models(seed):
    assert "These figures come from" not in "".join(check(extreme_model(seed)).warnings)


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, 2000, 100))
def test_many_extreme_models(first):
    for seed in range(first, first + 100):
        assert check(extreme_model(seed)).converged
