"""Building a network, and the checks on each station."""

import copy
import math
import pickle

import numpy as np
import pytest

import qcore as qc

SERVICE = {"rate": 2}


@pytest.fixture
def network():
    network = qc.Network("pair")
    network.add_station("a", arrivals=qc.Exponential(1), service=qc.Erlang(2, rate=3), capacity=5)
    network.add_station("b", service=SERVICE)
    network.add_route("a", "b", 0.5)
    return network


def test_round_trips(network):
    network.add_overflow("a", "b")
    for twin in (qc.Network.from_dict(network.to_dict()), pickle.loads(pickle.dumps(network))):
        assert twin == network
        assert twin.to_dict() == network.to_dict()


def test_written_defaults_survive():
    table = {"arrivals": {"mean": 2, "scv": 1}, "service": SERVICE, "servers": 1, "routes": {}}
    model = {"version": 1, "time": "continuous", "stations": {"a": table}}
    assert qc.Network.from_dict(model).to_dict() == model


@pytest.mark.parametrize("duplicate", [qc.Network.copy, copy.copy, copy.deepcopy])
def test_copies_are_independent(network, duplicate):
    twin = duplicate(network)
    twin.update_station("a", capacity=None)
    assert (network.stations["a"].capacity, twin.stations["a"].capacity) == (5, None)


def test_stations_cannot_be_changed_behind_the_checks(network):
    network.to_dict()["stations"]["a"]["routes"]["b"] = 7
    with pytest.raises(TypeError):
        network.stations["a"].routes["b"] = 7
    with pytest.raises(AttributeError):
        network.stations["a"].capacity = 0
    assert network.stations["a"].routes == {"b": 0.5}


def test_change_is_checked_again(network):
    network.validate()
    network.update_station("b", routes={"b": 1})
    with pytest.raises(qc.ModelError, match="never leave"):
        network.validate()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda n: n.add_station("a", service=SERVICE), "already a station"),
        (lambda n: n.add_station(" ", service=SERVICE), "name"),
        (lambda n: n.add_station(["c"], service=SERVICE), "name"),
        (lambda n: n.add_route("a", "b", 0.1), "already there"),
        (lambda n: n.add_route("a", "a", 0.6), "sum to 1.1"),
        (lambda n: n.add_route("a", "B"), "did you mean 'b'"),
        (lambda n: n.update_station("a", service=None), "missing"),
        (lambda n: setattr(n, "population", 0), "at least 1"),
        (lambda n: setattr(n, "name", 5), "text"),
    ],
)
def test_refused_change_changes_nothing(network, change, message):
    before = network.to_dict()
    with pytest.raises(qc.ModelError, match=message):
        change(network)
    assert network.to_dict() == before


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("capacity", 0, "at least 1"),
        ("capacity", 2.5, "whole"),
        ("capacity", True, "number"),
        ("capacity", "10", "omit it"),
        ("capacity", 10**12, "limit"),
        ("servers", math.nan, "finite"),
        ("servers", "many", "infinite"),
        ("routes", {"a": 0.6, "b": 0.5}, "sum to 1.1"),
        ("routes", {"a": 1.2, "b": -0.2}, "between 0 and 1"),
        ("overflow", "b", "table"),
        ("overflow", ["b"], "back itself up"),
        ("when_full", "blocking", "did you mean 'block'"),
        ("position", [1], "two numbers"),
        ("service", 1.5, "rate = 1.5"),
        ("service", {"rate": 1, "mean": 1}, "not both"),
        ("service", {"type": "erlang", "rate": 1}, "'phases'"),
        ("service", {"type": "Weibul"}, "did you mean 'weibull'"),
        ("service", {"type": "bmap", "D": [[[-1]], [[0]], [[1]]]}, "arrivals"),
        ("arrivals", [1, -1], "negative"),
        ("arrivals", {"type": "trace", "values": [1], "column": 1}, "does not go with"),
    ],
)
def test_bad_value_is_named(network, key, value, message):
    with pytest.raises(qc.ModelError, match=message) as caught:
        network.update_station("b", **{key: value})
    assert (caught.value.station, caught.value.key) == ("b", key)


def test_capacity_counts_the_jobs_in_service(network):
    with pytest.raises(qc.ModelError, match="5 is less than its 6 servers"):
        network.update_station("a", servers=6)


def test_numpy_values_and_arrays(network):
    network.update_station("b", capacity=np.int32(4), servers=2.0, service=np.array([1, 3]))
    table = network.to_dict()["stations"]["b"]
    assert table == {"service": {"type": "trace", "values": [1, 3]}, "capacity": 4, "servers": 2}
    assert type(table["capacity"]) is type(table["servers"]) is int
