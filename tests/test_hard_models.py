"""On hard models every method gives a right answer or a clear error."""

import functools
import json
import pickle
import warnings
from itertools import product

import numpy as np
import pytest

import qcore as qc
from qcore.analysis.methods import METHODS
from tests.hard_models import EXP, MODELS, law, line

ERRORS = {
    "unreached, closed": (qc.ModelError, "never lead to 'c'"),
    "load 1e3, unlimited": (qc.UnstableError, "'a' is unstable"),
    "load 1e3, unlimited, in a loop": (qc.UnstableError, "'a' is unstable"),
    "load 1, unlimited": (qc.UnstableError, "'a' is unstable"),
    "no way out": (qc.ModelError, "never leave"),
    "no way out, unlimited": (qc.ModelError, "never leave"),
    "no way out of a self-loop": (qc.ModelError, "never leave"),
    "overflow in a circle": (qc.ConvergenceError, "goes round in a circle"),
    "blocking in a circle": (qc.DeadlockError, "'a', 'b'"),
}
# A short simulation cannot show their steady state, and must say so.
SLOW_TO_SETTLE = [
    "stiff arrivals",
    "arrival scv 1e4",
    "service scv 1e4",
    "service scv 1e4, closed",
    "lognormal scv 1e4",
    "load 1 - 1e-6",
    "nearly no way out",
    "capacity 1e6, overloaded",
]
MAY_NOT_CONVERGE = {
    ("nearly no way out", "multiscale"),
    ("service scv 1e4, closed", "blocking"),
}
MATRIX_METHODS = ("three-moments", "joint-moments", "truncation")
TAKE_SECONDS = {
    *product(["nearly no way out"], ("auto", "multiscale", "truncation")),
    ("load 1e3, long", "exact"),
    ("all constant", "exact"),
    ("load 1e12", "simulate"),
    *product(("capacity 1e6", "capacity 1e6, overloaded"), MATRIX_METHODS),
    *product(("overflow in a leaking circle", "load 1 - 1e-6"), MATRIX_METHODS),
}
VALID = [name for name in MODELS if name not in ERRORS]


def pollaczek_khinchine(load, scv):
    return load + load**2 * (1 + scv) / (2 * (1 - load))


def mm1k_loss(load, capacity):
    return load**capacity * (1 - load) / (1 - load ** (capacity + 1))


# Model, station, measure, value, relative tolerance.
CLOSED_FORMS = [
    ("unreached", "b", "arrival_rate", 0, 0),
    ("unreached by a route of chance 0", "a", "mean_jobs", 1, 1e-9),
    ("transient phase", "a", "loss_probability", mm1k_loss(0.5, 5), 1e-9),
    ("stiff stations, closed", "a", "mean_jobs", 1e-12, 1e-6),
    ("rare route", "b", "arrival_rate", 1e-12, 1e-9),
    ("service scv 1e4", "a", "mean_jobs", pollaczek_khinchine(0.5, 1e4), 1e-6),
    ("load 1e-9", "b", "mean_response", 1, 1e-6),
    ("load 1e-9, unlimited", "a", "mean_wait", 0.75e-9, 1e-6),
    ("load 1e3", "a", "throughput", 1, 1e-6),
    ("load 1e12", "a", "throughput", 1, 1e-3),
    ("load 1e3, long", "b", "mean_jobs", 1, 1e-3),
    ("load 1 - 1e-6", "a", "mean_jobs", pollaczek_khinchine(1 - 1e-6, 2), 1e-6),
    ("capacity 1", "a", "loss_probability", 0.5, 1e-9),
    ("capacity 1e6", "a", "mean_jobs", pollaczek_khinchine(0.5, 4), 1e-9),
    ("capacity 1e6, overloaded", "a", "loss_probability", 1 / 3, 1e-9),
    ("infinite servers", "b", "var_jobs", 100, 1e-6),
    ("constant service", "a", "mean_jobs", pollaczek_khinchine(0.5, 0), 0.04),
    ("batches larger than the room", "a", "throughput", 0.4, 1e-9),
    ("every slot", "b", "mean_response", 1, 1e-9),
    ("rare slots", "b", "mean_response", 2, 1e-6),
]


@functools.cache
def answer(name, method):
    if method == "simulate":
        completions = 10_000 if name.startswith(("load 1e3", "load 1e12")) else 200_000
        return qc.simulate(MODELS[name], completions=completions, seed=1)
    return qc.solve(MODELS[name], method)


def answers(name, slow=False):
    """The results of the methods that take the model."""
    for method in ("auto", *METHODS, "simulate"):
        if ((name, method) in TAKE_SECONDS) != slow:
            continue
        try:
            yield answer(name, method)
        except qc.UnsupportedError:
            assert method not in ("auto", "simulate")
        except qc.ConvergenceError:
            assert (name, method) in MAY_NOT_CONVERGE


def check_distributions(station):
    if station.mean_jobs < 1e6:
        chances = station.jobs_distribution
        assert chances.min() >= 0
        assert chances.sum() == pytest.approx(1)
        assert chances @ np.arange(len(chances)) == pytest.approx(station.mean_jobs, rel=0.02)
    assert 0 <= station.wait_quantile(0.9) <= station.response_quantile(0.9) * 1.001 < np.inf
    assert 0 <= station.departure_scv < np.inf


def check_result(network, result):
    copy = pickle.loads(pickle.dumps(result))
    assert json.loads(json.dumps(copy.to_dict(), allow_nan=False)) == result.to_dict()
    assert "nan" not in repr(copy).split()
    for name, station in copy.stations.items():
        assert station.mean_jobs <= (network.stations[name].capacity or np.inf) * (1 + 1e-9)
        assert min(station.to_dict().values()) >= 0
        assert max(station.utilization, station.loss_probability) <= 1 + 1e-12
    if result.method != "qna":  # which gives means only
        for station in copy.stations.values():
            check_distributions(station)
        with warnings.catch_warnings(action="ignore", category=qc.QcoreWarning):
            assert 0 <= copy.network.response_quantile(0.9) < np.inf


@pytest.mark.parametrize("name", VALID)
def test_results_are_whole(name):
    for result in answers(name):
        check_result(MODELS[name], result)


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted({name for name, _ in TAKE_SECONDS}))
def test_slow_results_are_whole(name):
    for result in answers(name, slow=True):
        check_result(MODELS[name], result)


@pytest.mark.parametrize("name", ERRORS)
def test_model_without_an_answer(name):
    kind, words = ERRORS[name]
    for method in ("auto", "simulate"):
        with pytest.raises(kind, match=words):
            answer(name, method)
    for method in METHODS:
        with pytest.raises((kind, qc.UnsupportedError)):
            answer(name, method)


@pytest.mark.parametrize(("name", "station", "measure", "value", "tolerance"), CLOSED_FORMS)
def test_closed_form(name, station, measure, value, tolerance):
    for result in answers(name):
        if result.method != "simulation":
            found = getattr(result.stations[station], measure)
            assert found == pytest.approx(value, rel=tolerance, abs=0), result.method


@pytest.mark.parametrize(
    "name", [name for name in VALID if name not in [*SLOW_TO_SETTLE, "load 1e12"]]
)
def test_auto_agrees_with_simulation(name):
    solved, simulated = answer(name, "auto"), answer(name, "simulate")
    tolerance = 0.005 if solved.method in ("exact", "mva", "jackson") else 0.08
    for key, station in simulated.stations.items():
        for measure in ("throughput", "mean_jobs") if station.arrival_rate else ():
            width = getattr(simulated.half_width.stations[key], measure)
            value = getattr(station, measure)
            assert abs(getattr(solved.stations[key], measure) - value) <= (
                tolerance * value + 3 * width
            ), (key, measure)


@pytest.mark.parametrize("name", SLOW_TO_SETTLE)
def test_short_simulation_admits_it(name):
    result = answer(name, "simulate")
    assert not result.converged
    assert result.warnings


@pytest.mark.parametrize("unit", ["1e9", "1e-9"])
def test_unit_of_time_changes_nothing(unit):
    for plain, scaled in zip(answers("feedback"), answers(f"rates times {unit}"), strict=True):
        tolerance = 0.03 if plain.method == "simulation" else 1e-4
        assert scaled.network.mean_jobs == pytest.approx(plain.network.mean_jobs, rel=tolerance)
        assert scaled.network.mean_response * float(unit) == pytest.approx(
            plain.network.mean_response, rel=tolerance
        )


@pytest.mark.parametrize("name", ["one job", "infinite servers"])
def test_end_to_end_quantile_without_waiting(name):
    with warnings.catch_warnings(action="ignore", category=qc.QcoreWarning):
        solved = answer(name, "auto").network.response_quantile(0.9)
    assert solved == pytest.approx(
        answer(name, "simulate").network.response_quantile(0.9), rel=0.05
    )


def test_self_loop_loses_no_job():
    network = answer("self-loop", "exact").network
    assert network.mean_response == pytest.approx(network.mean_jobs / network.throughput)


def test_stiff_source_is_two_queues():
    losses = 0.2 * mm1k_loss(0.1, 5) + 3 * mm1k_loss(1.5, 5)
    assert answer("stiff arrivals", "auto").stations["a"].loss_probability == pytest.approx(
        losses / 3.2
    )


def test_reducible_process_is_refused():
    with pytest.raises(qc.ModelError, match="chain of phases"):
        qc.solve_queue(qc.MAP(-np.diag([1.0, 2.0]), np.diag([1.0, 2.0])), EXP(3))


def test_auto_avoids_long_convolutions():
    result = qc.solve(line(12, law(1, 0.5), population=50_000))
    assert result.method == "fifiqueues"
    assert result.network.throughput == pytest.approx(1, rel=1e-3)
