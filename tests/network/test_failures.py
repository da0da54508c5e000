"""The keys of a production line: saturated arrivals and failures."""

import pickle

import pytest

import qcore as qc
from qcore.studies.parameters import parameter, with_values

FAILURES = {"up": {"mean": 20.0}, "repair": {"mean": 2.0, "scv": 0.5}}


def line(first=None, second=None, **settings):
    m1 = {"arrivals": "saturated", "service": {"rate": 1}, "routes": {"m2": 1}}
    m2 = {"service": {"rate": 1.2}, "capacity": 3, "when_full": "block", "failures": FAILURES}
    stations = {"m1": m1 | (first or {}), "m2": m2 | (second or {})}
    return qc.Network.from_dict({**settings, "stations": stations})


@pytest.mark.parametrize("suffix", ["toml", "json"])
def test_the_keys_are_saved_and_pickled(tmp_path, suffix):
    network = line({"failures": FAILURES | {"clock": "always"}})
    qc.save(network, tmp_path / f"line.{suffix}")
    assert qc.load(tmp_path / f"line.{suffix}") == network == pickle.loads(pickle.dumps(network))
    assert network.to_dict()["version"] == 2
    assert network != line({"failures": FAILURES})
    assert {"saturated", "failures"} <= network.features


def test_an_update_keeps_or_clears_them():
    network = line()
    network.update_station("m1", servers=2)
    network.update_station("m2", servers=2)
    assert network.stations["m1"].saturated
    assert network.stations["m2"].failures.repair.scv == pytest.approx(0.5)
    network.update_station("m1", arrivals={"rate": 1})
    network.update_station("m2", failures=None)
    assert not {"saturated", "failures"} & network.features
    assert network.to_dict()["version"] == 1


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ({"arrivals": "full"}, {}, "'m1', arrivals: .* or \"saturated\", not 'full'"),
        ({"servers": "infinite"}, {}, "'m1', arrivals: .* needs a number of servers"),
        ({}, {"servers": "infinite"}, "'m2', failures: .* needs a number of servers"),
        ({}, {"routes": {"m1": 0.1}}, "'m2', routes: 'm1' is saturated"),
        ({}, {"overflow": {"m1": 0.1}}, "'m2', overflow: 'm1' is saturated"),
        ({}, {"failures": 0.1}, "'m2', failures: expected a table"),
        ({}, {"failures": {"up": {"mean": 1}}}, "'m2', failures: repair is missing"),
        ({}, {"failures": FAILURES | {"up": {"mean": -1}}}, "'m2', failures: up: .*-1"),
        ({}, {"failures": FAILURES | {"clock": "wall"}}, "'m2', failures: .*'wall'"),
        ({}, {"failures": FAILURES | {"repairs": 1}}, "'m2', failures: unknown key 'repairs'"),
        ({}, {"failures": FAILURES | {"up": qc.Geometric(mean=9)}}, "'m2', failures: .*slotted"),
        (
            {},
            {"failures": FAILURES | {"up": qc.BMAP([[[-1]], [[0]], [[1]]])}},
            "'m2', failures: up: a batch",
        ),
    ],
)
def test_a_fault_is_located(first, second, message):
    with pytest.raises(qc.ModelError, match=message):
        line(first, second)


def test_a_closed_network_has_no_saturated_station():
    with pytest.raises(qc.ModelError, match="'m1', arrivals"):
        line(population=2)


def test_jmt_refuses_both_by_name(tmp_path):
    with pytest.raises(qc.QcoreError, match=r"(?s)saturated arrivals.*has failures"):
        qc.save(line(), tmp_path / "line.jsimg")


def test_studies_vary_the_periods_and_pass_over_a_saturated_capacity():
    network = line()
    names = ("m*.failures.repair.mean", "m2.failures.up.scv", "m*.capacity")
    parameters = [parameter(network, name) for name in names]
    assert [each.stations for each in parameters] == [("m2",)] * 3
    assert parameters[0].value_in(network) == 2
    failures = {"up": {"mean": 20, "scv": 3}, "repair": {"mean": 5, "scv": 0.5}}
    expected = line({}, {"failures": failures, "capacity": 7})
    assert with_values(network, parameters, [5, 3, 7]) == expected
    with pytest.raises(qc.ModelError, match="'m1' has no failures"):
        parameter(network, "m1.failures.up.mean")
