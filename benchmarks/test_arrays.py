"""Building and loading large networks, beside their solves and an earlier release."""

import numpy as np
from scipy import sparse

import qcore as qc
from benchmarks.baseline import against_baseline
from benchmarks.timing import best_time, peak_memory, versus
from qcore.network.model import graph_of

TOPIC = "Building networks"
STATIONS = 100_000


def generated_arrays(count):
    """The arguments of ``from_arrays`` for the generated network."""
    arrays = graph_of(qc.example("generated", stations=count)).arrays
    starts, targets, shares = arrays.routes
    return {
        "routing": sparse.csr_array((shares, targets, starts), shape=(count, count)),
        "arrival_rate": arrays.arrival_rate,
        "arrival_scv": arrays.shapes.scv[arrays.arrival_shape],
        "service_rate": 1 / arrays.service_mean,
        "service_scv": arrays.shapes.scv[arrays.service_shape],
        "capacity": arrays.capacity,
    }


def built(arguments):
    """A network, with all that a solver first asks of it."""
    network = qc.Network.from_arrays(**arguments)
    graph = graph_of(network)
    assert graph.features
    assert len(graph.arrays.shapes)
    return network


def test_building_beside_solving(figure):
    arguments = generated_arrays(STATIONS)
    ours = best_time(lambda: built(arguments), least=3)
    network = built(arguments)
    solve = best_time(lambda: qc.solve(network))
    name = "100,000 stations from arrays: building and checking, over solving"
    figure(name, ours / solve, at_most=0.2, detail=versus(ours, solve))


def test_an_scv_for_each_station(figure):
    few = generated_arrays(STATIONS)
    many = few | {"service_scv": np.random.default_rng(1).uniform(0.25, 4, STATIONS)}
    ours, baseline = (best_time(lambda x=x: built(x), least=3) for x in (many, few))
    name = "Building them with 100,000 different SCVs, over with five"
    figure(name, ours / baseline, at_most=2, detail=versus(ours, baseline))


def test_memory_beside_station_objects(figure):
    arguments = generated_arrays(STATIONS // 10)
    ours = peak_memory(lambda: built(arguments))
    baseline = peak_memory(lambda: list(built(arguments).stations.values()))
    detail = f"{ours / 1e6:.1f} MB against {baseline / 1e6:.1f} MB"
    name = "Memory to build 10,000 stations, over that with an object for each"
    figure(name, ours / baseline, at_most=0.25, detail=detail)


def test_loading_against_an_earlier_build(figure, tmp_path):
    qc.save(qc.example("generated", stations=10_000), path := tmp_path / "model.json")
    now, before = against_baseline("", f"qc.load({str(path)!r})", rounds=4)
    name = "Loading 10,000 stations from JSON, faster than the baseline build"
    figure(name, before / now, at_least=3, detail=versus(now, before))
