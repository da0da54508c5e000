import copy
import pickle
import tomllib

import pytest
from hypothesis import given
from hypothesis import strategies as st

import qcore as qc
from qcore.io.model_files import file_text
from qcore.network.model import graph_of

EXP = {"rate": 1}
MODEL = {
    "classes": {
        "web": {"priority": 1},
        "video": {"arrivals": {"rate": 0.2, "scv": 4}, "path": ["cpu", "link", "cpu"]},
        "report": {"population": 2, "reference": "disk"},
    },
    "stations": {
        "cpu": {
            "service": {"mean": 0.4},
            "discipline": "priority",
            "classes": {
                "web": {"arrivals": EXP, "service": {"mean": 0.2}, "becomes": {"video": 0.1}},
                "report": {"routes": {"disk": 1.0}},
            },
        },
        "link": {"capacity": 20, "classes": {"video": {"service": EXP}}},
        "disk": {"service": EXP, "routes": {"cpu": 1.0}},
    },
}


def changed(changes, model=MODEL):
    model = copy.deepcopy(model)
    for place, value in changes.items():
        *tables, key = place.split(".")
        table = model
        for name in tables:
            table = table.setdefault(name, {})
        table.pop(key) if value is None else table.update({key: value})
    return model


def moves(network, kind="routes"):
    graph = graph_of(network)
    stages = graph.stages
    names = [
        f"{graph.classes[c].name}@{graph.names[i]}{'' if hop < 0 else hop}"
        for c, i, hop in zip(stages.job_class, stages.station, stages.hop, strict=True)
    ]
    links = getattr(stages, kind)
    return {name: {names[j]: p for j, p in links[k]} for k, name in enumerate(names)}


def test_paths_and_switches_unfold_into_stages():
    assert moves(qc.Network.from_dict(MODEL)) == {
        "video@cpu0": {"video@link1": 1},
        "video@link1": {"video@cpu2": 1},
        "video@cpu2": {},
        "web@cpu": {"video@cpu0": 0.1},
        "report@disk": {"report@cpu": 1},
        "report@cpu": {"report@disk": 1},
    }


@pytest.mark.parametrize(
    ("routes", "onward"),
    [({}, {"video@cpu2": 1}), ({"link": 0.75}, {"video@link1": 0.75, "video@cpu2": 0.25})],
)
def test_a_job_off_its_path_retries_or_goes_on(routes, onward):
    spare = {"service": EXP, "routes": routes}
    model = changed({"stations.link.overflow": {"spare": 1}, "stations.spare": spare})
    network = qc.Network.from_dict(model)
    assert moves(network, "overflow")["video@link1"] == {"video@spare1": 1}
    assert moves(network)["video@spare1"] == onward


def test_a_closed_path_is_a_ring():
    ring = {"population": 2, "path": ["cpu", "disk"], "reference": "disk"}
    network = qc.Network.from_dict(
        changed({"classes.report": ring, "stations.cpu.classes.report": None})
    )
    assert moves(network)["report@disk1"] == {"report@cpu0": 1}
    stages = graph_of(network).stages
    assert [stages.hop[k] for k in stages.starts.values()] == [1]


def test_stages_grow_with_the_hops():
    network = qc.Network()
    for i in range(200):
        network.add_station(f"s{i}", service=EXP)
    for c in range(500):
        network.add_class(f"c{c}", arrivals=EXP, path=[f"s{(c + 7 * k) % 200}" for k in range(3)])
    assert len(graph_of(network).stages) == 1500


@pytest.mark.parametrize("name", ["model.toml", "model.json"])
def test_classes_survive_a_file_and_a_pickle(tmp_path, name):
    network = qc.Network.from_dict(MODEL)
    assert network.to_dict() == {"version": 2, **MODEL}
    qc.save(network, tmp_path / name)
    assert qc.load(tmp_path / name) == network == pickle.loads(pickle.dumps(network))
    other = network.copy()
    other.update_class("web", priority=3)
    assert other != network
    assert network.classes["web"].priority == 1


def test_features_of_a_mixed_network():
    assert qc.Network.from_dict(MODEL).features == {
        *("open", "closed", "continuous time", "capacities"),
        *("classes", "class switching", "priority"),
    }


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"classes.video.path": ["cpu", "lnk"]}, "class 'video', path.*did you mean 'link'"),
        ({"classes.video.path": []}, "empty"),
        ({"classes.video.path": "cpu"}, "list of stations"),
        ({"classes.video.path": None}, "need a path"),
        ({"classes.video.population": 3}, "population has none"),
        ({"classes.web.priority": 0.5}, "whole number"),
        ({"classes.web.prority": 1}, "did you mean 'priority'"),
        ({"classes.web.reference": "cpu"}, "only a class with a population"),
        ({"classes.report.reference": "link"}, "class 'report' comes here, but has none"),
        ({"population": 3}, "belongs to a class"),
        ({"stations.cpu.arrivals": EXP}, "belong to a class"),
        ({"stations.cpu.classes.wb": {}}, "did you mean 'web'"),
        ({"stations.cpu.classes.web.becomes": {"vido": 1}}, "did you mean 'video'"),
        ({"stations.cpu.classes.web.capacity": 1}, "'web': unknown key 'capacity'"),
        ({"stations.cpu.classes.video.routes": {}}, "its path says"),
        ({"stations.cpu.classes.video.arrivals": EXP}, "in its own table"),
        ({"stations.cpu.classes.report.arrivals": EXP}, "population has none"),
        ({"stations.cpu.classes.report.routes": {"disk": 0.9}}, "sum to 0.9"),
        ({"stations.cpu.classes.web.becomes": {"report": 1}}, "open and closed classes apart"),
        ({"stations.cpu.classes.web": {"arrivals": EXP, "routes": {"cpu": 1}}}, "never leave"),
        ({"stations.disk.routes": {"link": 1}}, "class 'report' comes here"),
        ({"stations.cpu.classes.report.routes": {"cpu": 1}}, "never lead back to 'disk'"),
        ({"stations.cpu.capacity": 9}, "9 can fill, so jobs would be lost"),
        ({"stations.disk.patience": EXP}, "abandon.*need 1"),
        ({"stations.disk.multiplier": 2}, "closed population"),
        ({"stations.cpu.discipline": "fifo"}, "discipline"),
        ({"time": "slotted"}, "slotted"),
    ],
)
def test_a_bad_model_is_refused_with_its_place(changes, message):
    with pytest.raises(qc.ModelError, match=message):
        qc.Network.from_dict(changed(changes))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('"link", "cpu"]', '"lnk", "cpu"]'),
        ("priority = 1", "priority = 0.5"),
        ("[stations.cpu.classes.report]", "[stations.cpu.classes.reprt]"),
    ],
)
def test_an_error_names_its_line(tmp_path, old, new):
    text = file_text(qc.Network.from_dict(MODEL), "toml", tmp_path).replace(old, new)
    (tmp_path / "m.toml").write_text(text)
    line = text[: text.index(new)].count("\n") + 1
    with pytest.raises(qc.ModelError, match=f"line {line}: "):
        qc.load(tmp_path / "m.toml")


PLAIN = {"stations": {"a": {"arrivals": EXP, "service": EXP}, "b": {"service": EXP}}}


@pytest.mark.parametrize(
    ("changes", "feature"),
    [
        ({"discipline": "lcfs"}, "lcfs"),
        ({"discipline": "ps"}, "processor sharing"),
        ({"patience": EXP, "abandon": {"b": 0.5}}, "patience"),
        ({"speeds": [1.0, 0.5]}, "speeds"),
        ({"service": "instant"}, "instant service"),
        ({"routing": "round-robin", "routes": {"a": 0.25, "b": 0.25}}, "round-robin"),
        ({"routing": "shortest-queue"}, "shortest-queue"),
        ({"routing": "power-of-two"}, "power-of-two"),
        ({"capacity": 3, "overflow": ["b"]}, "ordered overflow"),
        ({"multiplier": 2.5}, "multiplier"),
    ],
)
def test_each_new_key_is_a_feature_and_needs_version_2(changes, feature):
    model = changed({f"stations.a.{key}": value for key, value in changes.items()}, PLAIN)
    network = qc.Network.from_dict(model)
    assert feature in network.features
    assert tomllib.loads(file_text(network, "toml", ".")) == {"version": 2, **model}
    network.update_station("a", position=(1, 2))
    assert pickle.loads(pickle.dumps(network)).features >= {feature}
    network.update_station(
        "a", **({} if "service" in changes else {"service": {"rate": 2, "scv": 2}})
    )
    with pytest.raises(qc.UnsupportedError, match="station 'a'"):
        qc.solve(network, "three-moments")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"abandon": {"b": 1}}, "give it a patience"),
        ({"patience": EXP, "abandon": {"c": 1}}, "no station 'c'"),
        ({"speeds": []}, "at least 1"),
        ({"speeds": [1, 0]}, "speed with 2 present"),
        ({"speeds": 2}, "expected a list"),
        ({"multiplier": 0}, "positive"),
        ({"multiplier": 1e9}, "1e\\+09"),
        ({"overflow": ["b", "b"]}, "twice"),
        ({"overflow": ["c"]}, "no station 'c'"),
        ({"routing": "round-robin", "routes": {"a": 0.2, "b": 0.3}}, "'a' has 0.2 and 'b' has 0.3"),
        ({"service": "instant", "capacity": 3}, "capacity: an instant station"),
        ({"service": "instant", "arrivals": "saturated"}, "cannot be saturated"),
        ({"service": "instantly"}, '"instant"'),
        ({"classes": {"x": {}}}, "no class 'x'"),
    ],
)
def test_a_bad_key_of_a_station_is_named(changes, message):
    with pytest.raises(qc.ModelError, match=f"station 'a'.*{message}"):
        qc.Network.from_dict(changed({f"stations.a.{k}": x for k, x in changes.items()}, PLAIN))


def test_a_wrong_keyword_gets_a_suggestion():
    with pytest.raises(qc.ModelError, match="did you mean 'capacity'"):
        qc.Network().add_station("a", service=EXP, capcity=3)
    with pytest.raises(qc.ModelError, match="did you mean 'path'"):
        qc.Network().add_class("a", paths=["x"])


JUNK = st.sampled_from([None, True, -1, 0, 2.5, "x", "cpu", [], ["cpu"], [[]], {}, {"x": 1}, EXP])
PLACES = [f"classes.video.{key}" for key in ("path", "arrivals", "priority", "reference")] + [
    f"stations.cpu.{key}"
    for key in ("classes", "classes.web", "classes.web.becomes", "speeds", "overflow", "abandon")
]


@given(st.sampled_from(["classes", "classes.web", *PLACES]), JUNK)
def test_junk_is_refused_or_round_trips(place, junk):
    model = changed({place: 0})
    *tables, key = place.split(".")
    table = model
    for name in tables:
        table = table[name]
    table[key] = junk
    try:
        network = qc.Network.from_dict(model)
    except qc.ModelError:
        return
    assert qc.Network.from_dict(network.to_dict()) == network
