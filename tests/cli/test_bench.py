import csv
import json
import sys

import pytest

from qcore.cli.main import main

SMALL = ["bench", "--families", "erlang", "--sizes", "2,4", "--loads", "0.99999"]


@pytest.fixture(autouse=True)
def own_import_path(monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))


def test_the_table_has_a_line_for_each_run(capsys):
    assert main([*SMALL, "--solvers", "auto,low-rank"]) == 0
    head, *lines = capsys.readouterr().out.splitlines()
    assert head.split()[:5] == ["problem", "size", "load", "solver", "status"]
    assert [line.split()[1:5] for line in lines] == [
        [size, "0.99999", solver, "ok"] for size in "24" for solver in ("auto", "low-rank")
    ]


def test_finite_chains_as_csv(tmp_path):
    output = tmp_path / "rows.csv"
    assert main([*SMALL, "--levels", "30", "--solvers", "elimination", "-o", str(output)]) == 0
    rows = list(csv.DictReader(output.read_text().splitlines()))
    assert [(row["levels"], float(row["error"]) < 1e-13) for row in rows] == [("30", True)] * 2


def test_a_users_solvers_and_matrices_leave_the_json_clean(tmp_path, capfd):
    source, blocks = tmp_path / "mine.py", tmp_path / "blocks.json"
    source.write_text(
        "print('loading')\n"
        "def right(down, local, up):\n    print('solving')\n    return [[1.0]]\n"
        "def broken(down, local, up):\n    raise RuntimeError('no luck')\n"
    )
    blocks.write_text('{"down": [[2]], "local": [[-3]], "up": [[1]]}')
    words = ["--problems", str(blocks), "--solvers", f"{source}:right", f"{source}:broken"]
    assert main(["bench", *words, "--format", "json"]) == 0
    rows = json.loads(capfd.readouterr().out)["rows"]
    assert [(row["status"], row["note"]) for row in rows] == [
        ("ok", ""),
        ("failed", "RuntimeError: no luck"),
    ]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--solvers", "nowhere.py:solve"], "cannot load nowhere.py"),
        (["--solvers", "json:lods"], "did you mean 'loads'"),
        (["--problems", "nowhere.npz"], "nowhere.npz: cannot read"),
        (["--problems", "a.npz", "--sizes", "4"], "apply to --families"),
        (["--sizes", "2.5"], "whole number"),
    ],
)
def test_mistakes_exit_with_2(words, message, capsys):
    assert main(["bench", *words]) == 2
    assert message in capsys.readouterr().err
