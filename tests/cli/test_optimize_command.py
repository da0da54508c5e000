import json

import pytest

import qcore as qc
from qcore.cli.main import main

USUAL = ["--vary", "*.capacity", "--maximize", "network.throughput"]


@pytest.fixture
def model(tmp_path):
    network = qc.Network()
    network.add_station("a", arrivals="saturated", service={"rate": 1}, routes={"b": 1})
    for name, routes in (("b", {"c": 1}), ("c", {"d": 1}), ("d", None)):
        network.add_station(name, service={"rate": 1}, capacity=1, when_full="block", routes=routes)
    qc.save(network, tmp_path / "line.toml")
    return str(tmp_path / "line.toml")


def test_table_plot_and_saved_model(model, tmp_path, capsys):
    pytest.importorskip("matplotlib")
    files = ["--save", str(tmp_path / "best.toml"), "--plot", str(tmp_path / "best.svg")]
    assert main(["optimize", model, *USUAL, "--budget", "7", *files]) == 0
    assert "network.throughput 0.657175, cost 7" in capsys.readouterr().out
    assert qc.load(tmp_path / "best.toml").stations["c"].capacity == 3
    assert "<svg" in (tmp_path / "best.svg").read_text()


def test_every_flag_of_a_problem(model, capsys):
    words = ["--vary", "*.capacity", "--minimize", "cost", "--subject-to", "throughput>=0.6"]
    words += ["--costs", "c.capacity=5", "--bounds", "d.capacity=:2", "--budget", "*.capacity=30"]
    assert main(["optimize", model, *words, "--verify", "--seed", "1", "--format", "json"]) == 0
    found = json.loads(capsys.readouterr().out)
    b, c, d = found["value"].values()
    assert (found["cost"], found["optimality"]) == (b + 5 * c + d, "proven")
    assert d <= 2
    assert found["verification"]["method"] == "simulation"


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        (["--budget", "2"], 3, "the cheapest design costs 3"),
        (["--budget", "lots"], 2, "'lots' is not a number"),
        (["--budget", "7", "--budget", "8"], 2, "--budget is written as in"),
        (["--budget", "7", "--bounds", "*.capacity=3"], 2, "--bounds is written as in"),
        (["--budget", "7", "--costs", "*=1", "--costs", "*=2"], 2, "twice"),
        (["--budget", "7", "--completions", "1e5"], 2, "needs --method simulation"),
    ],
)
def test_faults(model, capsys, words, status, message):
    assert main(["optimize", model, *USUAL, *words]) == status
    assert message in capsys.readouterr().err
