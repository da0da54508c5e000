import csv
import json
import shlex
from pathlib import Path

import numpy as np
import pytest

import qcore as qc
from qcore.cli.main import main
from tests.studies.models import lone


@pytest.fixture(autouse=True)
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    qc.save(lone(), "q.toml")
    qc.save(lone(2), "over.toml")
    qc.save(qc.example("feedback"), "f.toml")

    def run(line):
        try:
            status = main(shlex.split(line))
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


def test_sweep_as_csv(run):
    assert run("sweep q.toml --vary q.capacity=10:100:10 -o out.csv")[0] == 0
    rows = list(csv.DictReader(Path("out.csv").read_text().splitlines()))
    assert [int(row["q.capacity"]) for row in rows] == list(range(10, 101, 10))


def test_size_as_json_and_saved(run):
    line = "size q.toml --vary q.capacity --until q.loss_probability<=1e-6 --format json"
    assert json.loads(run(f"{line} --save sized.toml")[1])["value"] == 110
    assert qc.load("sized.toml").stations["q"].capacity == 110


def test_quantiles_are_marked_once(run):
    _, out, err = run("solve f.toml --quantile 0.99")
    assert (out.count("approximate"), err.count("approximate")) == (0, 1)
    data = json.loads(run("solve q.toml --quantile 0.99 --format json")[1])
    assert data["network"]["response_quantile(0.99)"] == pytest.approx(10 * np.log(100))


@pytest.mark.parametrize(
    ("line", "status"),
    [
        ("solve missing.toml", 2),
        ("solve q.toml --method magic", 2),
        ("solve q.toml --quantile 99", 2),
        ("solve q.toml -o q.toml", 2),
        ("solve q.toml -o nowhere/out.json", 2),
        ("solve q.toml --plot picture.doc", 2),
        ("solve over.toml", 3),
        ("solve f.toml --method jackson", 3),
        ("sweep q.toml --vary q.capacity", 2),
        ("sweep q.toml --vary q.capacity=3 --seed 1", 2),
        ("sweep q.toml --vary q.capacity=3 --scheduler ''", 2),
        ("size over.toml --vary q.capacity --until q.loss_probability<=0.1", 3),
        ("size q.toml --vary q.capacity --until soon", 2),
    ],
)
def test_mistakes_get_a_message_and_a_status(run, line, status):
    found, out, err = run(line)
    assert (found, out) == (status, "")
    assert "error:" in err


@pytest.mark.parametrize(
    "line",
    [
        "solve f.toml",
        "simulate f.toml --completions 1e5",
        "compare f.toml --completions 1e5",
        "sweep q.toml --vary q.capacity=1,5,inf --method simulation --completions 1e4",
        "fit gaps.txt --model hyperexponential --phases 2",
        "bench --sizes 2 --families dense --loads 0.5 --solvers auto",
    ],
)
def test_plots_are_written(run, line):
    pytest.importorskip("matplotlib")
    np.savetxt("gaps.txt", qc.Exponential(1).sample(500, 1))
    assert run(f"{line} --plot out.png")[0] == 0
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")
