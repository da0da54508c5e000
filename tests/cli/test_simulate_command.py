import csv
import json

import pytest

import qcore as qc
from qcore.cli.main import main
from tests.simulation.models import POISSON, model, queue

SHORT = ["--completions", "5e4", "--seed", "1"]


@pytest.fixture
def command(tmp_path, capsys):
    def run(name, network, *flags):
        qc.save(network, tmp_path / "model.toml")
        status = main([name, str(tmp_path / "model.toml"), *flags])
        return status, *capsys.readouterr()

    return run


def test_json_is_the_librarys_result(command):
    status, out, _ = command("simulate", queue(0.5), *SHORT, "--workers", "2", "--format", "json")
    assert status == 0
    assert json.loads(out) == qc.simulate(queue(0.5), completions=50_000, seed=1).to_dict()


def test_warm_start_solves_first(command):
    network = queue(1.1, capacity=5_000)
    _, out, _ = command("simulate", network, *SHORT, "--warm-start", "--format", "csv")
    assert float(next(csv.DictReader(out.splitlines()))["mean_jobs"]) > 4_980


def test_a_missed_precision_prints_the_estimate_and_fails(command):
    status, out, err = command("simulate", queue(0.9), "--max-completions", "1e5")
    assert (status, "mean_jobs" in out, "out of reach" in err) == (3, True, True)


def test_exit_statuses(command):
    table = {"service": POISSON, "capacity": 1, "when_full": "block"}
    stuck = model(2, A={**table, "routes": {"B": 1}}, B={**table, "routes": {"A": 1}})
    for network, flags, expected, message in [
        (stuck, SHORT, 3, "deadlock"),
        (queue(2), SHORT, 3, "unstable"),
        (queue(0.5), ["--completions", "2.5"], 2, "whole number"),
        (queue(0.5), ["--precision", "nan"], 2, "finite"),
    ]:
        status, out, err = command("simulate", network, *flags)
        assert (status, out, message in err) == (expected, "", True)


def test_compare(command):
    flags = [*SHORT, "--methods", "jackson,qna", "--method", "mva"]
    status, out, err = command("compare", queue(0.5), *flags, "--format", "json")
    table = json.loads(out)
    assert (status, list(table["methods"]), list(table["failures"])) == (
        0,
        ["jackson", "qna"],
        ["mva"],
    )
    assert abs(table["methods"]["jackson"]["relative_error"]["stations"]["q"]["mean_jobs"]) < 0.05
    assert "mva gave no answer" in err
    assert command("compare", queue(0.5), *SHORT, "--methods", "mva")[0] == 3
