import json
import os
import pickle
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module

import numpy as np
import pytest
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_limits

import qcore as qc
from tests.studies.models import cycle, finite_loss, lone


@pytest.mark.parametrize("name", ["q", "web 1.service", "a*[b]", "network"])
def test_grid_agrees_with_the_closed_form(name):
    grid = {f"{name}.capacity": "10:100:10", f"{name}.arrivals.rate": "0.7:0.9:0.1"}
    table = qc.sweep(lone(name=name), grid)
    expected = [finite_loss(load, k) for k in range(10, 101, 10) for load in (0.7, 0.8, 0.9)]
    assert_allclose(table[f"{name}.loss_probability"], expected, rtol=1e-8)
    assert table.grid[f"{name}.arrivals.rate"] == (0.7, 0.8, 0.9)
    assert len(table.to_pandas()) == 30
    assert pickle.loads(pickle.dumps(table)).rows == table.rows


def test_population_scv_and_quantiles():
    assert_allclose(qc.sweep(cycle(2), {"population": "1:9:x3"})["throughput"], [0.5, 0.75, 0.9])
    assert_allclose(qc.sweep(lone(0.5), {"q.service.scv": [0.5, 3]})["q.mean_wait"], [0.75, 2])
    table = qc.sweep(lone(), {"q.arrivals.rate": 0.8}, measures="q.wait_quantile(0.95)")
    assert_allclose(table["q.wait_quantile(0.95)"], 13.862944)


@pytest.mark.parametrize(
    "process",
    [
        qc.MMPP([[-1, 1], [1, -1]], [1, 3]),
        qc.Uniform(1, 2),
        qc.Erlang(3, mean=2),
        qc.Trace([1, 2, 4]),
    ],
)
def test_any_process_can_be_rescaled(process):
    network = lone(capacity=4)
    network.update_station("q", arrivals=process)
    for field, value in {"rate": 0.25, "mean": 4, "speed": 0.25 / process.rate}.items():
        assert_allclose(qc.sweep(network, {f"q.arrivals.{field}": value})["q.arrival_rate"], 0.25)


def test_full_routes_stay_full():
    network = lone(0.5, routes={"a": 0.5, "b": 0.5})
    for name in "ab":
        network.add_station(name, service={"rate": 1})
    table = qc.sweep(network, {"q.routes.a": [0.2, 1]})
    assert_allclose(table["b.throughput"], [0.4, 0])
    assert "share the rest" in table.warnings[0]


def test_a_failed_point_is_a_row():
    table = qc.sweep(lone(), {"q.arrivals.rate": [0.5, 2, -1]})
    assert [error is None for error in table.errors] == [True, False, False]
    assert_allclose(table["q.mean_jobs"], [1, np.nan, np.nan])
    assert (
        "positive" in json.loads(json.dumps(table.to_dict(), allow_nan=False))["rows"][2]["error"]
    )


@pytest.mark.parametrize("workers", [1, 2])
def test_finished_points_survive_an_interrupt(workers):
    def interrupt(share):
        if share > 0.2:
            raise KeyboardInterrupt

    with pytest.warns(qc.QcoreWarning, match="interrupted"):
        table = qc.sweep(lone(), {"q.capacity": "1:400"}, workers=workers, progress=interrupt)
    assert not table.complete
    assert table.errors.count(None) >= 80


@pytest.mark.parametrize("options", [{}, {"method": "simulation", "completions": 2000, "seed": 1}])
def test_same_numbers_on_workers_and_executors(options):
    arguments = qc.example("feedback"), {"a.capacity": "1:6"}
    with threadpool_limits(2):  # workers have one
        rows = qc.sweep(*arguments, **options).rows
    assert qc.sweep(*arguments, workers=2, **options).rows == rows
    with ThreadPoolExecutor(2) as pool:
        assert qc.sweep(*arguments, executor=pool, **options).rows == rows


@pytest.mark.skipif("sys.platform != 'linux'", reason="the workers must inherit the patch")
@pytest.mark.parametrize("killers", [[3], [1, 8]])
def test_a_point_that_kills_its_worker_spares_the_others(monkeypatch, killers):
    def deadly(network, method):
        return os._exit(1) if network.stations["q"].capacity in killers else qc.solve(network)

    monkeypatch.setattr(import_module("qcore.studies.sweep"), "solve", deadly)
    monkeypatch.setattr("qcore.studies.workers._FORKING_WARNS", False)
    errors = qc.sweep(lone(), {"q.capacity": "1:8"}, workers=2).errors
    assert [k for k, error in enumerate(errors, 1) if error] == killers


@pytest.mark.parametrize(
    "vary",
    [
        *({"q.capacity": text} for text in ("", "1:5:0", "5:1", "1:1e12", "1.5", "nan", [], [0])),
        *({name: [1]} for name in ("r.capacity", "q.capcity", "q.service", "population", 3)),
        {"q.service.rate": 1, "q.service.mean": 1},
        {},
    ],
)
def test_bad_grids(vary):
    with pytest.raises(qc.ModelError):
        qc.sweep(lone(), vary)
