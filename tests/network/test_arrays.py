"""The checked network as arrays."""

import math

import numpy as np
import pytest

import qcore as qc
from qcore.network.model import graph_of
from qcore.processes import MMPP, Erlang, Gamma


def dense(links):
    count = len(links.starts) - 1
    matrix = np.zeros((count, count))
    matrix[np.repeat(np.arange(count), np.diff(links.starts)), links.stations] = links.shares
    return matrix


def test_arrays_of_a_small_network():
    net = qc.Network()
    net.add_station(
        "a",
        arrivals={"rate": 3},
        service={"mean": 0.2, "scv": 4},
        capacity=5,
        routes={"b": 0.5, "c": 0},
        overflow={"c": 0.25},
    )
    net.add_station("b", service={"rate": 4}, servers=2, routes={"a": 0.1}, overflow={"c": 1})
    net.add_station("c", service="instant")
    net.add_station("idle", service={"rate": 1}, servers="infinite", position=(0, 0))
    arrays = graph_of(net).arrays
    assert arrays.capacity.tolist() == [5, math.inf, math.inf, math.inf]
    assert arrays.servers.tolist() == [1, 2, 1, math.inf]
    assert arrays.service_mean.tolist() == [0.2, 0.25, 0, 1]
    assert arrays.arrival_rate.tolist() == [3, 0, 0, 0]
    assert arrays.shapes.scv.tolist() == [1, 4]
    assert arrays.service_shape.tolist() == [1, 0, -1, 0]
    assert arrays.arrival_shape.tolist() == [0, -1, -1, -1]
    assert arrays.special.tolist() == [False, False, True, False]
    assert arrays.routes.stations.tolist() == [1, 0]
    assert arrays.overflow.starts.tolist() == [0, 1, 1, 1, 1]
    assert arrays.leaving.tolist() == [0.5, 0.9, 1, 1]
    assert arrays.dropped.tolist() == [0.75, 1, 1, 1]
    assert arrays.sources.tolist() == [0]
    assert arrays.component_of.tolist() == [0, 0, 1, -1]
    assert (dense(arrays.routes_in) == dense(arrays.routes).T).all()
    assert (dense(arrays.overflow_in) == dense(arrays.overflow).T).all()


def test_laws_on_different_clocks_share_a_shape():
    bursts = [[-1, 1], [2, -2]], [1, 5]
    laws = [
        *({"rate": 2, "scv": 0.25}, Erlang(4, mean=7)),
        *(Gamma(mean=1, scv=0.25), Gamma(rate=9, scv=0.25)),
        *(MMPP(*bursts), MMPP(*bursts)),
        {"mean": 1, "scv": 0.25, "skewness": 2},
    ]
    net = qc.Network()
    for i, law in enumerate(laws):
        net.add_station(f"s{i}", arrivals={"rate": 0.01, "scv": 0.25}, service=law)
    arrays = graph_of(net).arrays
    assert arrays.service_shape.tolist() == [0, 0, 1, 1, 2, 2, 3]
    assert arrays.shapes.by_moments.tolist() == [True, False, False, False]
    for i, station in enumerate(net.stations.values()):
        law = arrays.shapes[arrays.service_shape[i]].scaled(mean=arrays.service_mean[i])
        assert law.moment(3) == pytest.approx(station.service.moment(3))
