import json
import multiprocessing
import os
import pickle
import signal
import sys
import time

import numpy as np
import pytest
import scipy.io

from qcore.errors import ModelError
from qcore.qbd import FINITE_METHODS, INFINITE_METHODS, fundamental_matrices, solve_finite
from qcore.studies import bench_trial
from qcore.studies.bench import bench
from qcore.studies.bench_problems import FAMILIES, generate

SCALAR = {"down": [[2.0]], "local": [[-3.0]], "up": [[1.0]]}
forks = pytest.mark.skipif(sys.platform != "linux", reason="local functions need a fork")


@pytest.fixture(autouse=True)
def short_timing(monkeypatch):
    monkeypatch.setattr(bench_trial, "_REPEAT_FOR", 0)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("size", [1, 7, 12])
@pytest.mark.parametrize("load", [1e-9, 0.95, 30])
def test_families_have_the_size_and_load_asked_for(family, size, load):
    found = fundamental_matrices(**generate(family, size, load, None, 0))
    assert found.G.shape == (size, size)
    assert found.load == pytest.approx(load, rel=1e-12)
    assert solve_finite(**generate(family, size, load, 9, 0)).residual < 1e-14


@pytest.mark.parametrize(("levels", "methods"), [(None, INFINITE_METHODS), (5, FINITE_METHODS)])
def test_every_method_gets_a_row_on_every_problem(levels, methods):
    result = bench(families="ph-ph", sizes=[4], loads=[0.5, 0.9], levels=levels)
    assert [(row.load, row.solver) for row in result.rows] == [
        (load, method) for load in (0.5, 0.9) for method in methods
    ]
    for row in result.rows:
        assert (row.status, row.size, row.levels) == ("ok", 4, levels)
        assert row.seconds > 0
        assert max(row.error, row.residual) < 1e-10
    assert pickle.loads(pickle.dumps(result)) == result


@forks
def test_whatever_a_solver_does_is_a_row(capfd):
    def vandal(down, local, up):
        print("chatter")
        down *= 0
        return np.ones((1, 1)), None

    cases = {
        "vandal": (vandal, "ok", ""),
        "raises": (lambda **_: 1 / 0, "failed", "ZeroDivisionError"),
        "exits": (lambda **_: sys.exit(4), "failed", "SystemExit: 4"),
        "dies": (lambda **_: os.kill(os.getpid(), signal.SIGKILL), "failed", "died: Killed"),
        "wrong root": (lambda **_: [[2.0]], "inaccurate", ""),
        "shape": (lambda **_: np.eye(2), "failed", "shape (2, 2)"),
        "nan": (lambda **_: [[np.nan]], "failed", "nan"),
        "nothing": (lambda **_: None, "failed", "G"),
        "gives up": (lambda **_: {"G": [[1]], "converged": False}, "failed", "not converged"),
        "finite only": ("elimination", "unsupported", "for finite QBDs"),
        "counts": (lambda **_: {"G": [[1 + 0j]] * np.ones(1), "iterations": 7}, "ok", ""),
    }
    result = bench({name: case[0] for name, case in cases.items()}, problems=SCALAR)
    for row, (_, status, note) in zip(result.rows, cases.values(), strict=True):
        assert (row.status, note in row.note) == (status, True), row
    rows = {row.solver: row for row in result.rows}
    assert (rows["wrong root"].residual, rows["wrong root"].error) == (0, 1)
    assert (rows["counts"].iterations, rows["counts"].load) == (7, 0.5)
    assert "chatter" not in capfd.readouterr().out
    json.dumps(result.to_dict(), allow_nan=False)


@forks
def test_a_solver_that_hangs_at_once_or_later_is_stopped():
    naps = iter([0, 600])
    solvers = [lambda **_: time.sleep(600), lambda **_: time.sleep(next(naps)) or [[1]]]
    rows = bench(solvers, problems=SCALAR, timeout=0.2).rows
    assert [(row.status, "within 0.2 s" in row.note) for row in rows] == [("timeout", True)] * 2
    assert not multiprocessing.active_children()


@forks
def test_a_finite_solver_may_return_levels_and_namesakes_are_told_apart():
    rows = bench(
        [lambda **_: [[4 / 7], [2 / 7], [1 / 7]], lambda levels, **_: np.ones(levels) / levels],
        problems={"mine": SCALAR},
        levels=3,
    ).rows
    assert [(row.problem, row.solver, row.status) for row in rows] == [
        ("mine", "<lambda>", "ok"),
        ("mine", "<lambda> (2)", "inaccurate"),
    ]
    assert rows[1].error == pytest.approx(10 / 21)


def test_solvers_run_in_spawned_processes_too(monkeypatch):
    monkeypatch.setattr("qcore.studies.workers._CAN_FORK", False)
    rows = bench(["auto", lambda **_: [[1]]], problems=SCALAR).rows
    assert [row.status for row in rows] == ["ok", "failed"]


def test_problems_come_from_files(tmp_path):
    slotted = {"down": [[0.5]], "local": [[0.25]], "up": [[0.25]], "time": "discrete", "levels": 4}
    paths = [tmp_path / f"chain.{kind}" for kind in ("json", "npz", "mat")]
    paths[0].write_text(json.dumps(slotted))
    np.savez(paths[1], **slotted)
    scipy.io.savemat(paths[2], slotted)
    rows = bench("auto", problems=paths).rows
    assert [(row.problem, row.levels, row.status) for row in rows] == [
        (str(path), 4, "ok") for path in paths
    ]


@pytest.mark.parametrize("name", ["a.json", "a.npz", "a.mat", "a.txt"])
def test_a_damaged_file_is_named(tmp_path, name):
    (tmp_path / name).write_bytes(b"[[[ not blocks")
    with pytest.raises(ModelError, match=name):
        bench(problems=tmp_path / name)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"solvers": ["cyclic"]}, "unknown solver 'cyclic'"),
        ({"solvers": []}, "number of solvers"),
        ({"families": ["dence"]}, "did you mean 'dense'"),
        ({"sizes": [10**6]}, "the limit is 3,000"),
        ({"loads": [0]}, "a load must be positive"),
        ({"levels": 10**7}, "size × levels"),
        ({"sizes": range(1, 10**9)}, "number of sizes"),
        ({"timeout": 0}, "timeout must be positive"),
        ({"problems": SCALAR | {"up": [[5]]}}, "problem 1: row 0"),
        ({"problems": SCALAR | {"A0": [[5]]}}, "unknown key 'A0'"),
        ({"problems": [{"down": [[1]]}]}, "'local' is missing"),
        ({"problems": 3}, "path of a file"),
    ],
)
def test_bad_arguments_are_refused_before_anything_runs(arguments, message):
    with pytest.raises(ModelError, match=message):
        bench(**arguments)
