"""``solve(precision=...)``: which way it takes, and that the answer is as good as it says."""

import dataclasses
import json
import pickle

import numpy as np
import pytest
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st

import qcore as qc
from qcore.analysis import methods
from qcore.cli.main import main
from qcore.network.model import graph_of
from qcore.network.results import KnownErrors, Measures
from qcore.precision.assembly import assemble, figures_of
from qcore.precision.doubts import distance, station_doubts
from qcore.precision.parts import Cutter
from tests.simulation.models import model, queue

GAMMA = {"type": "gamma", "mean": 0.8, "scv": 0.7}


@pytest.fixture
def doubting(monkeypatch):
    """Give every decomposition narrow intervals, except at the named stations."""

    def choose(*names, width=0.2, flow=1e-4):
        def scaled(part, share):
            values = part.to_dict()
            rates = ("arrival_rate", "throughput", "utilization")
            ends = {
                k: x * (1 + (flow * np.sign(share) if k in rates else share))
                for k, x in values.items()
            }
            return dataclasses.replace(part, detail=None, **ends)

        def with_intervals(graph, result):
            if result.method == "exact":
                return original(graph, result)
            ends = (
                Measures(
                    {
                        x: scaled(s, sign * (width if x in names else 1e-3))
                        for x, s in result.stations.items()
                    },
                    scaled(result.network, sign * 1e-3),
                )
                for sign in (-1, 1)
            )
            return dataclasses.replace(result, error_model=KnownErrors(tuple(ends)))

        monkeypatch.setattr(methods, "with_intervals", with_intervals)

    original = methods.with_intervals
    return choose


def line(count, service=GAMMA, **keys):
    network = qc.Network()
    for k in range(count):
        arrivals, routes = None if k else {"rate": 0.9}, {f"s{k + 1}": 1} if k + 1 < count else None
        network.add_station(f"s{k}", arrivals=arrivals, service=service, routes=routes, **keys)
    return network


def doubt(result):
    totals = distance(result.network, result.low.network, result.high.network)
    return max(totals, *station_doubts(result).values())


def assert_balanced(network, result):
    for name, station in network.stations.items():
        offered = station.arrivals.rate if station.arrivals else 0.0
        for sender in network.stations.values():
            own = result.stations[sender.name]
            offered += sender.routes.get(name, 0) * own.throughput
            offered += sender.overflow.get(name, 0) * own.arrival_rate * own.loss_probability
        own = result.stations[name]
        assert own.arrival_rate == pytest.approx(offered, rel=1e-6)
        assert own.throughput == pytest.approx(offered * (1 - own.loss_probability), rel=1e-6)
        assert own.mean_jobs == pytest.approx(own.throughput * own.mean_response)


def test_an_analysis_that_is_good_enough_is_the_answer():
    result = qc.solve(queue(1, 2), precision=1e-6)
    assert (result.method, result.steps) == ("jackson", ("jackson: exact at every station",))
    assert result.to_dict()["steps"] == ["jackson: exact at every station"]
    assert "steps" not in qc.solve(queue(1, 2)).to_dict()


def test_a_near_miss_gets_more_effort(doubting):
    doubting("s1", width=0.035)
    assert "effort=3" in qc.solve(line(3), precision=0.03, seed=1).steps[1]


def test_a_small_chain_comes_before_simulation(doubting):
    doubting("s3")
    network = line(4, {"mean": 1}, capacity=9)
    result = qc.solve(network, precision=0.01)
    assert qc.solve(network).method == "multiscale"
    assert result.stations == qc.solve(network, "exact").stations


def test_the_end_to_end_mean_under_loss_is_simulated_alone():
    network = line(2, {"mean": 1}, capacity=2)
    network.update_station("s0", service={"mean": 1, "scv": 4})
    result, chain = qc.solve(network, precision=0.01, seed=1), qc.solve(network)
    assert result.method == "exact+simulation"
    assert result.low.stations == result.stations == chain.stations
    assert result.network.throughput == chain.network.throughput
    truth = qc.simulate(network, precision=0.003, seed=2).network.mean_response
    assert result.network.mean_response == pytest.approx(truth, rel=0.012)
    assert chain.network.mean_response != pytest.approx(truth, rel=0.03)
    assert doubt(result) <= 0.01


def test_a_part_can_be_solved_exactly(doubting):
    doubting("s1")
    result = qc.solve(line(12, {"mean": 1}, capacity=5), precision=0.03)
    truth = qc.solve(line(2, {"mean": 1}, capacity=5), "exact").stations["s1"]
    assert result.method == "multiscale+exact"
    assert result.stations["s1"].mean_jobs == pytest.approx(truth.mean_jobs, rel=1e-9)


def test_only_the_doubtful_stations_and_their_feeders_are_simulated(doubting):
    doubting("s1")
    network = line(8, capacity=6)
    result = qc.solve(network, precision=0.02, seed=1)
    assert result.method == "multiscale+simulation"
    assert result.steps[-1] == "a simulation of 2 stations, for 's1'"
    assert doubt(result) <= 0.02
    assert_balanced(network, result)
    truth = qc.simulate(line(2, capacity=6), precision=0.005, seed=2).stations["s1"]
    own, low, high = (x.stations["s1"] for x in (result, result.low, result.high))
    assert own.mean_wait == pytest.approx(truth.mean_wait, rel=0.02)
    assert low.wait_quantile(0.9) < own.wait_quantile(0.9) < high.wait_quantile(0.9)
    assert result.network.detail.response_quantile(0.9) > result.network.mean_response
    assert qc.solve(network, precision=0.02, seed=1).to_dict() == result.to_dict()
    assert pickle.loads(pickle.dumps(result)).to_dict() == result.to_dict()
    assert "step 2: a simulation" in repr(result)


@pytest.mark.parametrize("count", [2, 8])
def test_a_loss_too_small_to_count_stays_that_of_the_analysis(doubting, count):
    doubting("s1")
    network = line(count, capacity=50)
    result, loss = (
        qc.solve(network, precision=0.05, seed=1),
        qc.solve(network).stations["s1"].loss_probability,
    )
    assert "simulation" in result.method
    assert 0 < loss < 1e-7
    assert result.stations["s1"].loss_probability == pytest.approx(loss, rel=1e-3, abs=0)
    assert result.high.stations["s1"].loss_probability < 2 * loss
    assert not any("no loss was seen" in note for note in result.warnings)


def test_a_long_way_upstream_is_cut(doubting):
    doubting("s38")
    # By Burke's theorem, every station before the last two sees Poisson arrivals.
    network = line(40, {"mean": 0.7})
    network.update_station("s38", service={"type": "uniform", "low": 0, "high": 1.6})
    result = qc.solve(network, precision=0.03, seed=1)
    assert "3 stations, for 's38', with 1 fed from the analysis" in result.steps[-1]
    truth = 0.72 + 0.81 * (1.6**2 / 3) / (2 * 0.28)
    assert result.low.stations["s38"].mean_jobs < truth < result.high.stations["s38"].mean_jobs
    assert doubt(result) <= 0.03


def test_no_cut_is_made_where_the_flows_are_in_doubt(doubting):
    doubting("s38", flow=0.02)
    network = line(40)
    (part,) = Cutter(network, qc.solve(network)).parts({38}, 0.03)
    assert (part.cuts, len(part.network.stations)) == (0, 39)


def test_a_station_that_can_block_is_in_the_part():
    network = line(4, {"mean": 1}, capacity=2)
    network.update_station("s2", when_full="block")
    (part,) = Cutter(network, qc.solve(network, "exact")).parts({1}, 0.03)
    assert list(part.network.stations) == ["s0", "s1", "s2"]


def test_stations_downstream_follow_a_changed_flow():
    network, slower = (line(3, {"mean": 0.7}, capacity=30) for _ in range(2))
    network.update_station("s0", capacity=6)
    slower.update_station("s0", capacity=4)
    before, after = qc.solve(network, "exact"), qc.solve(slower, "exact")
    result = assemble(graph_of(network), before, {"s0": figures_of(after, "s0")})
    assert_balanced(network, result)
    old, new, true = (x.stations["s2"] for x in (before, result, after))
    assert new.throughput == pytest.approx(true.throughput, rel=1e-4)
    assert abs(new.mean_jobs - true.mean_jobs) < 0.5 * abs(old.mean_jobs - true.mean_jobs)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.integers(1, 8))
def test_the_flows_balance_in_any_network(seed, place):
    network, name = qc.example("generated", stations=8, seed=seed, feedback=True), f"s{place}"
    run = qc.simulate(network, completions=10**5, seed=seed)
    better = {name: figures_of(run, name)}
    assert_balanced(network, assemble(graph_of(network), qc.solve(network), better))


def with_two_classes(**keys):
    network = qc.Network()
    network.add_class("rare", priority=1)
    network.add_class("usual")
    classes = {"rare": {"arrivals": {"rate": 0.02}}, "usual": {"arrivals": {"rate": 0.5}}}
    network.add_station("a", classes=classes, service=GAMMA, routes={"b": 1}, **keys)
    network.add_station("b", service=GAMMA, capacity=4)
    return network


def test_every_class_meets_the_precision_and_no_part_is_cut():
    result = qc.solve(with_two_classes(discipline="priority"), precision=0.04, seed=1)
    assert result.converged
    assert "+" not in result.method
    ends = result, result.low, result.high
    for name in result.classes:
        assert distance(*(each.classes[name] for each in ends)) <= 0.04
        assert distance(*(each.stations["b"].classes[name] for each in ends)) <= 0.04


def test_a_class_in_doubt_is_enough_to_simulate(monkeypatch):
    network = with_two_classes()
    run = qc.simulate(network, completions=10**4, seed=1)
    vague = dict(run.classes) | {"rare": run.high.classes["rare"]}
    errors = KnownErrors((run, Measures(run.stations, run.network, vague)))
    analysis = dataclasses.replace(run, method="analysis", error_model=errors)
    monkeypatch.setattr(methods, "solve", lambda *_, **__: analysis)
    monkeypatch.setattr(methods, "options_of", lambda _: {})
    assert qc.solve(network, precision=0.5, seed=1).method == "analysis"
    assert qc.solve(network, precision=0.03, seed=1).method == "simulation"


def test_a_model_without_an_analysis_is_simulated():
    network = queue(0.5, scipy.stats.pareto(1.9, scale=0.4), servers="infinite")
    with pytest.raises(qc.UnsupportedError, match="precision="):
        qc.solve(network)
    with pytest.warns(qc.QcoreWarning, match="variance is infinite"):
        result = qc.solve(network, precision=0.05, seed=1)
    assert result.steps[0].startswith("no analysis: ")
    assert result.stations["q"].mean_jobs == pytest.approx(0.5 * 0.4 * 1.9 / 0.9, rel=0.05)
    with pytest.raises(qc.UnsupportedError):
        qc.solve(network, "qna", precision=0.05)


def test_a_limit_of_the_analysis_points_to_precision(monkeypatch):
    def fail(*_):
        raise qc.ConvergenceError("it did not settle")

    monkeypatch.setattr(methods, "_run", fail)
    with pytest.raises(qc.ConvergenceError, match=r"did not settle.*precision="):
        qc.solve(line(2))
    assert qc.solve(line(2), precision=0.1, seed=1).method == "simulation"


def test_traces_are_replayed_row_by_row():
    # Each job is done just before the next one comes, which no fit of the two columns can know.
    gaps = np.random.default_rng(1).exponential(size=500)
    network = model(q={"arrivals": gaps, "service": np.roll(0.9 * gaps, -1)})
    result = qc.solve(network, precision=0.03, seed=1)
    assert result.steps[-1] == "a replay of the whole network"
    assert result.stations["q"].mean_wait < 1e-6 < 1 < qc.solve(network).stations["q"].mean_wait


@pytest.mark.parametrize(
    "options",
    [
        {"precision": 0},
        {"precision": 1},
        {"precision": "x"},
        {"seed": 1},
        {"precision": 0.1, "seed": -1},
        {"precision": 0.1, "efort": 1},
    ],
)
def test_bad_options_are_refused(options):
    with pytest.raises(qc.ModelError, match=f"{list(options)[-1]}"):
        qc.solve(queue(1, 2), **options)


def test_studies_pass_it_on(doubting):
    doubting("s1")
    network, options = line(2, capacity=6), {"precision": 0.05, "seed": 1}
    table = qc.sweep(network, {"s1.capacity": [3, 6]}, **options)
    assert [row["method"] for row in table] == ["simulation"] * 2
    assert table["s1.mean_jobs"][1] == qc.solve(network, **options).stations["s1"].mean_jobs
    assert qc.size(network, "s1.capacity", "s1.loss_probability<=0.1", **options).result.steps


def test_the_command_says_if_the_precision_is_out_of_reach(tmp_path, capsys, doubting):
    doubting("s1")
    qc.save(line(2, capacity=6), path := tmp_path / "line.toml")
    command = ["solve", str(path), "--seed", "1", "--format", "json", "--precision"]
    assert main([*command, "0.05"]) == 0
    assert json.loads(capsys.readouterr().out)["method"] == "simulation"
    assert main([*command, "0.001", "--max-completions", "1e5"]) == 3
    assert "out of reach" in capsys.readouterr().err
