"""A model's features, the engines' lists of them, and the version that a file needs."""

import gc
from concurrent.futures import ThreadPoolExecutor

import pytest

import qcore as qc
from qcore.analysis.methods import METHODS
from qcore.network import features
from qcore.network.versions import check_version_suffices, versioned


def tandem(first=None, second=None):
    ends = {"arrivals": {"rate": 0.5}, "service": {"rate": 1}, "routes": {"b": 1}}
    stations = {"a": ends | (first or {}), "b": {"service": {"rate": 1}} | (second or {})}
    return qc.Network.from_dict({"stations": stations})


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        ({}, {}, set()),
        ({}, {"when_full": "block"}, set()),
        ({"overflow": {"b": 1}}, {}, set()),
        ({"overflow": {"b": 1}, "capacity": 2}, {}, {"capacities", "overflow"}),
        ({}, {"capacity": 2, "when_full": "block"}, {"capacities", "blocking"}),
        ({"servers": "infinite"}, {}, {"several servers", "infinite servers"}),
        ({"arrivals": qc.BMAP([[[-0.1]], [[0]], [[0.1]]])}, {}, {"batches"}),
        ({}, {"service": lambda rng: 1.0}, {"samplers"}),
    ],
)
def test_a_model_reports_the_features_that_have_an_effect(first, second, expected):
    assert tandem(first, second).features == {"open", "continuous time", *expected}


def test_every_engine_refuses_a_feature_that_it_does_not_list(monkeypatch, tmp_path):
    network = tandem()
    unknown = {"forks": "station 'a' forks its jobs"}
    monkeypatch.setattr(
        "qcore.network.graph.features_of", lambda g: unknown | features.features_of(g)
    )
    for method in ("auto", *METHODS):
        with pytest.raises(qc.UnsupportedError, match="station 'a' forks its jobs"):
            qc.solve(network, method)
    with pytest.raises(qc.UnsupportedError, match="station 'a' forks its jobs"):
        qc.simulate(network)
    with pytest.raises(qc.QcoreError, match="station 'a' forks its jobs"):
        qc.save(network, tmp_path / "model.jsimg")


@pytest.mark.parametrize(
    "table",
    [
        {"patience": {"rate": 1}},
        {"arrivals": "saturated"},
        {"overflow": ["b"]},
        {"arrivals": {"type": "trace", "path": "a.csv", "sheet": "calls"}},
        {"arrivals": {"type": "trace", "path": "a.csv", "kind": "counts"}},
        {"arrivals": {"type": "trace", "path": ["a.csv", "b.csv"]}},
    ],
)
def test_what_version_1_lacks_needs_version_2(table):
    assert versioned({"version": 2, **tandem().to_dict()})["version"] == 1
    document = {"version": 1, "stations": {"a": {"service": {"rate": 1}, **table}}}
    assert versioned(document)["version"] == 2
    with pytest.raises(qc.ModelError, match="station 'a' needs version 2"):
        check_version_suffices(document)


def test_solving_on_threads_leaves_the_garbage_collector_alone(monkeypatch):
    monkeypatch.setattr(gc, "disable", lambda: pytest.fail("the collector was switched off"))
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(qc.solve, [qc.example("feedback") for _ in range(8)]))
    assert gc.isenabled()
    assert all(result.to_dict() == results[0].to_dict() for result in results)
