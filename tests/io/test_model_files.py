import json
import pickle
import shutil
import tomllib
from pathlib import Path

import pytest

import qcore as qc
from qcore.io.model_files import MAX_MODEL_BYTES
from qcore.io.process_types import FILE_TYPES
from qcore.network.process_schema import PROCESS_TYPES

MODELS = Path(__file__).parents[1] / "data" / "models"
NAMES = ["open.toml", "closed.json", "slotted.toml", "scipy.toml"]
SMALL = """\
version = 1
name = "café"

[stations.a]
arrivals = { rate = 1.3 }
service = { rate = 1.5, scv = 0.2 }
capacity = 10
routes = { "b 2" = 1.0 }

[stations."b 2"]
service = { type = "erlang", phases = 2, mean = 0.5 }
capacity = 4
"""


def tables(name):
    return (json if name.endswith("json") else tomllib).loads((MODELS / name).read_text())


@pytest.mark.parametrize("name", NAMES)
def test_a_stored_model_opens_whole(name):
    network = qc.load(MODELS / name)
    assert network.to_dict() == tables(name)
    assert qc.Network.from_dict(network.to_dict()) == network
    assert pickle.loads(pickle.dumps(network)).to_dict() == tables(name)


def test_version_one_keeps_its_meaning():
    for station in qc.load(MODELS / "open.toml").stations.values():
        assert station.service.mean == pytest.approx(0.5), station.name
        assert station.arrivals is None or station.arrivals.rate == pytest.approx(0.2), station.name
    port = qc.load(MODELS / "slotted.toml").stations["port"]
    assert (port.arrivals.rate, port.service.mean) == pytest.approx((0.2, 2))
    assert qc.load_process(MODELS / "process.toml").mean == pytest.approx(2.5)


def test_fixtures_hold_every_type():
    stations = [table for name in NAMES for table in tables(name)["stations"].values()]
    used = {table.get(key, {}).get("type") for table in stations for key in ("arrivals", "service")}
    assert used == {None, *PROCESS_TYPES, *FILE_TYPES}


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("suffix", [".toml", ".JSON"])
def test_saving_elsewhere_keeps_the_model(name, suffix, tmp_path, monkeypatch):
    monkeypatch.chdir(MODELS)
    network = qc.load(name)
    monkeypatch.chdir(tmp_path)
    qc.save(network, "copy" + suffix)
    assert qc.load("copy" + suffix) == network


def test_paths_stay_relative_and_follow_links(tmp_path):
    shutil.copytree(MODELS, tmp_path / "project" / "models")
    (tmp_path / "project" / "out").mkdir()
    (tmp_path / "link").symlink_to(tmp_path / "project" / "out")
    network = qc.load(tmp_path / "project" / "models" / "open.toml")
    qc.save(network, tmp_path / "link" / "copy.toml")
    assert qc.load(tmp_path / "link" / "copy.toml") == network
    moved = (tmp_path / "project").rename(tmp_path / "moved")
    assert qc.load(moved / "out" / "copy.toml") == network


def test_trace_read_in_python_is_saved_by_reference(tmp_path, monkeypatch):
    monkeypatch.chdir(MODELS)
    trace = qc.read_trace("requests.csv", column="time").scaled(rate=1)
    network = qc.Network()
    network.add_station("a", arrivals=trace, service={"rate": 2})
    qc.save(network, tmp_path / "m.toml")
    assert "requests.csv" in (tmp_path / "m.toml").read_text()
    assert qc.load(tmp_path / "m.toml").stations["a"].arrivals.values == pytest.approx(
        [0.8, 1.2, 1]
    )


def test_changed_trace_is_read_again(tmp_path):
    model = {"stations": {"a": {"service": {"rate": 1}}}}
    model["stations"]["a"]["arrivals"] = {"type": "trace", "path": "logs\\t.txt"}
    (tmp_path / "logs").mkdir()
    held = []
    for text in ("3\n1\n", "30\n10\n"):
        (tmp_path / "logs" / "t.txt").write_text(text)
        held.append(qc.Network.from_dict(model, folder=tmp_path).stations["a"].arrivals)
    assert [trace.mean for trace in held] == [2, 20]


def test_saved_toml_is_tidy(tmp_path):
    qc.save(qc.Network.from_dict(tomllib.loads(SMALL)), tmp_path / "m.toml")
    assert (tmp_path / "m.toml").read_text("utf-8") == SMALL


@pytest.mark.parametrize("suffix", [".toml", ".json"])
def test_process_file(suffix, tmp_path):
    rates = [1 / 3**i for i in range(7)]
    process = qc.MMPP([[-6 if i == j else 1 for j in range(7)] for i in range(7)], rates)
    path = tmp_path / f"p{suffix}"
    qc.save(process, path)
    assert qc.load_process(path) == process
    with pytest.raises(qc.ModelError, match='type = "file"'):
        qc.load(path)


def test_process_file_cannot_lead_in_a_circle(tmp_path):
    (tmp_path / "p.toml").write_text('[process]\ntype = "file"\npath = "p.toml"\n')
    with pytest.raises(qc.ModelError, match="line 2.*another"):
        qc.load_process(tmp_path / "p.toml")


def test_failed_save_leaves_the_old_file(tmp_path):
    path = tmp_path / "m.toml"
    path.write_text(SMALL, "utf-8")
    for content in (qc.Network(), "text"):
        with pytest.raises(qc.ModelError):
            qc.save(content, path)
    assert path.read_text("utf-8") == SMALL


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
@pytest.mark.parametrize("end", ["\r\n", "\r"])
def test_encodings_and_line_ends(encoding, end, tmp_path):
    model = tomllib.loads(SMALL)
    for text in (SMALL, json.dumps(model, indent=1, ensure_ascii=False)):
        (tmp_path / "m.txt").write_bytes(text.replace("\n", end).encode(encoding))
        assert qc.load(tmp_path / "m.txt").to_dict() == model


@pytest.mark.parametrize(
    ("old", "new", "line", "station", "key", "words"),
    [
        ("capacity = 4", "capacity = -4", 12, "b 2", "capacity", "-4"),
        ("capacity = 10", "capacty = 10", 7, "a", "capacty", "did you mean 'capacity'"),
        ("capacity = 4", "population = 4", 12, "b 2", "population", "above the first station"),
        ("rate = 1.3", "rate = nan", 5, "a", "arrivals", "finite"),
        ("phases", "fases", 11, "b 2", "service", "did you mean 'phases'"),
        ('"b 2" = 1.0', "b2 = 1.0", 8, "a", "routes", "did you mean 'b 2'"),
        ("service = { rate = 1.5, scv = 0.2 }", "", 4, "a", "service", "missing"),
        ("rate = 1.3", 'type = "trace", path = "x"', 5, "a", "arrivals", "no file"),
        ("rate = 1.3", 'type = "trace"', 5, "a", "arrivals", "'path'"),
        ("version = 1", "version = 3", 1, None, "version", "upgrade"),
        ("1.3", "1,3", 5, None, None, "decimal point"),
        ('"erlang"', "erlang", 11, None, None, "quotes"),
        ('"erlang"', "“erlang”", 11, None, None, "U+201C"),
        ('"b 2"]', "a]", 10, None, None, "twice"),
    ],
)
def test_error_names_its_place(old, new, line, station, key, words, tmp_path):
    path = tmp_path / "m.toml"
    path.write_text(SMALL.replace(old, new), "utf-8")
    with pytest.raises(qc.ModelError) as caught:
        qc.load(path)
    assert str(caught.value).startswith(f"{path}: line {line}: ")
    assert words in str(caught.value)
    assert (caught.value.station, caught.value.key) == (station, key)


REFUSED = [
    ("m.json", '{"stations": {\n"a": {"b": 1},\n"b": {},\n"a": {}}}', "line 4: the key 'a' is rep"),
    ("m.json", '{"stations": {\n"a": {\n"service": {"rate": NaN}}}}', "line 3.*finite"),
    ("m.json", '{"name": "\\ud800"}', "Unicode"),
    ("m.json", "[1]", "table of keys"),
    ("m.json", "[" * 100_000, "nested"),
    ("m.toml", "a = " + "[" * 100_000, "nested"),
    ("m.toml", "a." * 100_000 + "a = 1", "nested"),
    ("m.toml", "a = " + "9" * 5000, "digits"),
    ("m.toml", " \n", "empty"),
    ("m.toml", "PK\3\4\0\0\0\0\0\0", "not a text file"),
]


@pytest.mark.parametrize(("name", "text", "message"), REFUSED, ids=[case[2] for case in REFUSED])
def test_refusals(name, text, message, tmp_path):
    (tmp_path / name).write_text(text)
    with pytest.raises(qc.ModelError, match=message):
        qc.load(tmp_path / name)


def test_large_file_is_refused_unread(tmp_path):
    with open(tmp_path / "m.toml", "wb") as file:
        file.truncate(MAX_MODEL_BYTES + 1)
    with pytest.raises(qc.ModelError, match="limit of 128 MiB"):
        qc.load(tmp_path / "m.toml")
