"""A network that is kept as columns is the one that its stations would make, one by one."""

import copy
import math
import pickle
import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qcore as qc
from qcore.network import columns
from qcore.network.model import graph_of

COUNT = 120
LISTS = ("names", "index", "routes", "overflow", "leaving", "dropped", "components", "features")
VECTORS = ("capacity", "servers", "service_mean", "arrival_rate", "service_shape", "arrival_shape")


def tables(seed=0):
    rng = random.Random(seed)

    def law(key, value):
        scv = {"scv": rng.choice([0.3, 1, 2.5])}
        return rng.choice([{key: value}, {key: value} | scv, scv | {key: value}])

    def shares():
        return {f"s{j}": rng.choice([0, 0.1, 0.25]) for j in rng.sample(range(COUNT), 2)}

    found = {}
    for i in range(COUNT):
        choices = {
            "arrivals": rng.choice([law("rate", 1), law("mean", 3.0)]),
            "capacity": rng.choice([3, 8.0, math.inf]),
            "servers": rng.choice([1, 2, "infinite"]),
            "routes": rng.choice([shares(), shares(), {}]),
            "overflow": shares(),
            "position": [i, 0.5],
            "discipline": None,
        }
        erlang = {"type": "erlang", "phases": 2, "rate": 9}
        service = erlang if i % 40 == 7 else rng.choice([law("rate", 9), law("mean", 0.1)])
        found[f"s{i}"] = {"service": service} | {
            key: x for key, x in choices.items() if rng.random() < (0.5 if x else 0.05)
        }
    return found


def one_by_one(stations):
    network = qc.Network()
    for name, table in stations.items():
        network.add_station(name, **table)
    network.validate()
    return network


def assert_same(first, second):
    assert repr(first.to_dict()) == repr(second.to_dict())
    a, b = graph_of(first), graph_of(second)
    for key in LISTS:
        assert getattr(a, key) == getattr(b, key)
    for key in VECTORS:
        assert getattr(a.arrays, key).tolist() == getattr(b.arrays, key).tolist()
    assert list(a.stations) == list(b.stations)
    assert first == second == first


@pytest.fixture
def pair():
    return qc.Network.from_dict({"stations": tables()}), one_by_one(tables())


@pytest.fixture
def made(monkeypatch):
    """The names of the stations that have been made from columns."""
    names, build = [], columns.build_station

    def noting(name, table, **options):
        names.append(name)
        return build(name, table, **options)

    monkeypatch.setattr(columns, "build_station", noting)
    return names


def test_columns_equal_objects(pair):
    assert_same(*pair)


def test_only_what_is_asked_for_is_made(made, tmp_path):
    network = qc.example("generated", stations=500, feedback=True)
    assert network.features == {"open", "continuous time", "capacities"}
    assert len(graph_of(network).arrays.shapes) == 5
    qc.save(network, tmp_path / "m.json")
    twin = pickle.loads(pickle.dumps(qc.load(tmp_path / "m.json").copy()))
    assert "s7" in twin.stations
    assert twin == network
    assert twin.to_networkx().number_of_nodes() == len(list(twin.stations)) == 500
    assert made == []
    assert twin.stations["s7"] is graph_of(twin).stations[6] is graph_of(twin).stations[-494]
    twin.update_station("s9", capacity=2)
    assert graph_of(twin).arrays.capacity[8] == 2
    assert made == ["s7", "s9"]


def test_edits_leave_copies_and_earlier_checks_alone(pair):
    before, graph = pair[0].copy(), graph_of(pair[0])
    for network in pair:
        network.add_station("new", service={"rate": 5}, capacity=1, when_full="block")
        network.update_station("s3", routes=None, arrivals={"rate": 0.5}, servers=None)
        network.add_route("s3", "new", 0.5)
        network.add_route("new", "s5", 0.5)
        with pytest.raises(qc.ModelError, match="already a station"):
            network.add_station("s4", service={"rate": 1})
    assert_same(*pair)
    assert_same(pickle.loads(pickle.dumps(pair[0])), copy.deepcopy(pair[0]))
    assert_same(before, one_by_one(tables()))
    assert before != pair[0]
    assert before != qc.Network.from_dict({"stations": tables(1)})
    assert list(graph.stations) == list(before.stations.values())


def test_the_stations_act_as_a_read_only_dictionary(pair):
    ours, plain = (network.stations for network in pair)
    for use in (repr, dict, lambda x: x.copy(), lambda x: x | {"z": 1}, lambda x: {"z": 1} | x):
        assert use(ours) == use(plain)
    for view in ("keys", "values", "items"):
        assert list(reversed(getattr(ours, view)())) == list(reversed(getattr(plain, view)()))
    assert next(reversed(ours)) == "s119"
    assert ours.get("z") is None
    with pytest.raises(TypeError):
        ours["z"] = ours["s1"]


def test_the_model_may_change_after_it_is_read():
    stations = tables()
    network = qc.Network.from_dict({"stations": stations})
    for table in stations.values():
        table["service"].clear()
    assert_same(network, one_by_one(tables()))


def test_solved_simulated_and_swept_alike():
    ours = qc.example("generated", stations=COUNT, seed=3)
    plain = one_by_one(ours.to_dict()["stations"])
    for run in (
        lambda net: qc.solve(net, "fifiqueues").network,
        lambda net: qc.simulate(net, seed=1, completions=20_000).network,
        lambda net: (
            qc.sweep(net, {"s2.capacity": [2, 3]}, method="fifiqueues").to_pandas().to_dict()
        ),
    ):
        assert run(ours) == run(plain)


NUMBERS = st.sampled_from(
    [0, -1, 0.5, 1, 1.5, 3, 1e-7, 1e-40, 1e60, 1e13, 10**400, math.nan, math.inf, True, "1", None]
)
LAWS = st.dictionaries(st.sampled_from(["rate", "mean", "scv", "rat"]), NUMBERS, max_size=2)
SHARES = st.dictionaries(st.sampled_from(["s1", "s2", "z", 3]), NUMBERS, max_size=2)
CHANGES = st.one_of(
    st.tuples(st.sampled_from(["service", "arrivals"]), LAWS | NUMBERS),
    st.tuples(st.sampled_from(["routes", "overflow"]), SHARES),
    st.tuples(st.sampled_from(["capacity", "servers", "capacty", "time"]), NUMBERS),
    st.tuples(st.just("position"), st.lists(NUMBERS, max_size=3)),
)


@settings(max_examples=150)
@given(CHANGES)
def test_a_value_fares_alike_in_a_small_and_a_large_model(change):
    def outcome(count):
        stations = {f"s{i}": {"service": {"rate": 2}} for i in range(count)}
        stations["s0"] |= {"arrivals": {"rate": 1}, "servers": 2, "capacity": 4} | dict([change])
        try:
            network = qc.Network.from_dict({"stations": stations})
        except qc.ModelError as error:
            return str(error).partition("choose from")[0], error.station, error.key
        return repr(network.to_dict()["stations"]["s0"]), graph_of(network).routes[0]

    assert outcome(COUNT) == outcome(3)


@pytest.mark.parametrize("scv", [0, 1e-6, 0.5 - 2e-9, 1 - 2e-9, 1 + 1e-9, 1 + 2e-9, 1e12])
def test_every_law_that_the_columns_take_can_be_fitted_later(scv):
    rates = [1e-30, 1e30] * (COUNT // 2)
    network = qc.Network.from_arrays([[0] * COUNT] * COUNT, 1, rates, service_scv=scv)
    for name, rate in zip("01", rates, strict=False):
        assert network.stations[name].service.rate == pytest.approx(rate, rel=1e-6, abs=0)
