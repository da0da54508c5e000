import functools
import json
import tomllib

import pytest

from qcore.designer import server as server_module
from qcore.designer.page_model import MAX_DRAWN_STATIONS
from qcore.designer.server import MAX_REQUEST_BYTES
from tests.designer.clients import EVERY_KEY, QUEUE, page_model

MODEL = page_model(a={"arrivals": {"rate": 1}, "service": {"rate": 2}})
SAVE = {"name": "new.toml", "model": MODEL, "revision": None, "replace": False, "deleted": []}
SAVE_BODY = json.dumps(SAVE).encode()
TRACE = "0.5\n0.2\n0.9\n0.1\n" * 20


def test_it_listens_on_loopback_with_a_token_for_each_run(serve):
    one, other = serve(), serve()
    assert one.socket.getsockname()[0] == "127.0.0.1"
    assert one.token != other.token
    assert len(one.token) >= 32


@pytest.mark.parametrize("name", ["127.0.0.1", "localhost"])
def test_its_own_page_is_admitted(client, folder, name):
    host = f"{name}:{client.port}"
    headers = {"Host": host, "Origin": f"http://{host}"}
    assert client.send("api/save", SAVE_BODY, headers).status == 200
    assert (folder / "new.toml").exists()


@pytest.mark.parametrize("root", ["/", "//", "/wrong/", "/{short}/", "/{token}x/", "/%C3%A9/"])
def test_everything_needs_the_token(client, folder, root):
    token = client.root.strip("/")
    root = root.format(token=token, short=token[:-1])
    for path, body in (("", None), ("main.js", None), ("api/save", SAVE_BODY)):
        response = client.send(root + path, body)
        assert response.status == 403
        assert token.encode() not in response.read()
    assert not any(folder.iterdir())


@pytest.mark.parametrize(
    ("header", "value"),
    [
        ("Host", None),
        ("Host", "other.invalid:{port}"),
        ("Host", "127.0.0.1"),
        ("Host", "127.0.0.1:{port}.other.invalid"),
        ("Origin", "http://other.invalid"),
        ("Origin", "null"),
        ("Origin", "http://127.0.0.1"),
        ("Origin", "https://127.0.0.1:{port}"),
    ],
)
def test_other_hosts_and_origins_are_refused(client, folder, header, value):
    headers = {header: value and value.format(port=client.port)}
    assert client.send("", None, headers).status == 403
    assert client.send("api/save", SAVE_BODY, headers).status == 403
    assert not any(folder.iterdir())


@pytest.mark.parametrize(
    ("body", "headers", "status"),
    [
        (b"", {"Content-Length": str(MAX_REQUEST_BYTES + 1)}, 413),
        (b"", {"Content-Length": "9" * 5000}, 413),
        (b"{}", {"Content-Length": None}, 411),
        (b"{}", {"Content-Length": "-1"}, 411),
        (b"{}", {"Content-Type": "text/plain"}, 415),
        (b"{", {}, 400),
        (b"[]", {}, 400),
        (b"\xff", {}, 400),
        (b'{"model": NaN}', {}, 400),
        pytest.param(b"[" * 100_000, {}, 400, id="nested"),
    ],
)
def test_malformed_requests_are_refused(client, body, headers, status):
    assert client.send("api/solve", body, headers).status == status
    assert client.call("solve", model=MODEL)["stations"]["a"]["mean_jobs"] == pytest.approx(1)


def test_the_size_limit_is_exact(client, monkeypatch):
    monkeypatch.setattr(server_module, "MAX_REQUEST_BYTES", len(SAVE_BODY))
    assert client.send("api/save", SAVE_BODY + b" ").status == 413
    assert client.send("api/save", SAVE_BODY).status == 200


@pytest.mark.parametrize("call", ["open", "save", "solve", "distributions", "revision", "rate"])
@pytest.mark.parametrize("value", [3, [], [[]], {"stations": [3]}, "\0"])
def test_nonsense_in_a_request_is_an_ordinary_error(client, call, value):
    keys = (*SAVE, "method", "station", "results", "process")
    body = json.dumps(dict.fromkeys(keys, value)).encode()
    assert client.send(f"api/{call}", body).status == 422


@pytest.mark.parametrize(
    "path", ["../server.py", "%2e%2e/server.py", "vendor", "a.toml", "api/files"]
)
def test_only_the_page_is_served(client, folder, path):
    (folder / "a.toml").write_text(QUEUE)
    assert client.send(path).status == 404


def test_the_page_may_load_only_its_own_files(client):
    policy = client.send("").headers["Content-Security-Policy"]
    assert "default-src 'self'" in policy
    assert "frame-ancestors 'none'" in policy


@pytest.mark.parametrize("name", ["../outside.toml", "{outside}", "link.toml", "up/outside.toml"])
def test_models_outside_the_folder_are_out_of_reach(client, folder, name):
    outside = folder.parent / "outside.toml"
    outside.write_text(QUEUE)
    (folder / "link.toml").symlink_to(outside)
    (folder / "up").symlink_to(folder.parent)
    (folder / "inside.toml").write_text(QUEUE)
    same_text = client.call("open", name="inside.toml")
    name = name.format(outside=outside)
    for answer in client.call("open", name=name), client.save(same_text, name=name, model=MODEL):
        assert "in the model's folder" in answer["error"]["message"]
    assert outside.read_text() == QUEUE
    assert client.call("files")["names"] == ["inside.toml"]


def test_a_dangling_link_creates_nothing_outside(client, folder):
    (folder / "new.toml").symlink_to(folder.parent / "made.toml")
    assert "error" in client.call("save", **SAVE)
    assert not (folder.parent / "made.toml").exists()


@pytest.mark.parametrize("name", ["script.py", "model.jsimg", ".toml", ""])
def test_only_model_files_are_written(client, folder, name):
    assert "error" in client.call("save", **{**SAVE, "name": name})
    assert not any(folder.iterdir())


@pytest.fixture
def traces(folder):
    (folder / "data").mkdir()
    for place in folder.parent, folder / "data":
        (place / "gaps.txt").write_text(TRACE)
        (place / "law.toml").write_text('[process]\ntype = "trace"\npath = "gaps.txt"\n')
    (folder / "link.txt").symlink_to(folder.parent / "gaps.txt")
    (folder / "up").symlink_to(folder.parent)
    (folder / "relay.toml").write_text('[process]\ntype = "trace"\npath = "../gaps.txt"\n')


def served_by(kind, path):
    return page_model(a={"arrivals": {"rate": 1}, "service": {"type": kind, "path": path}})


@pytest.mark.usefixtures("traces")
@pytest.mark.parametrize("call", ["solve", "simulate"])
@pytest.mark.parametrize(
    ("kind", "path"),
    [
        ("trace", "../gaps.txt"),
        ("trace", "..\\gaps.txt"),
        ("trace", "{parent}/gaps.txt"),
        ("trace", "link.txt"),
        ("trace", "up/gaps.txt"),
        ("trace", "l*.txt"),
        ("trace", "u*/gaps.txt"),
        ("trace", "**/../gaps.txt"),
        ("trace", "up/models/../gaps.txt"),
        ("file", "../law.toml"),
        ("file", "relay.toml"),
    ],
)
def test_traces_outside_the_folder_are_not_read(client, folder, call, kind, path):
    error = client.call(call, model=served_by(kind, path.format(parent=folder.parent)))["error"]
    assert "outside the model's folder" in error["message"]
    assert (error["stations"], error["key"]) == (["a"], "service")
    failures = {
        "up": {"mean": 9},
        "repair": {"type": kind, "path": path.format(parent=folder.parent)},
    }
    model = page_model(a={"arrivals": {"rate": 1}, "service": {"rate": 9}, "failures": failures})
    assert "outside the model's folder" in client.call(call, model=model)["error"]["message"]


@pytest.mark.usefixtures("traces")
@pytest.mark.parametrize(("kind", "path"), [("trace", "data/gaps.txt"), ("file", "data/law.toml")])
def test_traces_inside_the_folder_are_read(client, kind, path):
    result = client.call("solve", model=served_by(kind, path), method="qna")
    assert result["stations"]["a"]["utilization"] == pytest.approx(0.425)


@pytest.mark.usefixtures("traces")
def test_each_of_several_files_must_be_inside_the_folder(client):
    inside = client.call("solve", model=served_by("trace", ["data/g*.txt"]), method="qna")
    assert inside["stations"]["a"]["utilization"] == pytest.approx(0.425)
    outside = client.call("solve", model=served_by("trace", ["data/gaps.txt", "../gaps.txt"]))
    assert "outside the model's folder" in outside["error"]["message"]


def test_too_many_stations_are_refused(client, folder):
    stations = {f"s{number}": {} for number in range(MAX_DRAWN_STATIONS + 1)}
    (folder / "huge.json").write_text(json.dumps({"stations": stations}))
    assert "draws at most 2,000" in client.call("open", name="huge.json")["error"]["message"]


@pytest.mark.usefixtures("traces")
@pytest.mark.parametrize("kind", ["trace", "file"])
@pytest.mark.parametrize(
    "place",
    [
        "classes.video.arrivals",
        "stations.pool.patience",
        "stations.pool.failures.up",
        *(f"stations.pool.classes.web.{key}" for key in ("arrivals", "service", "patience")),
    ],
)
def test_the_guard_covers_every_place_of_a_process(client, folder, place, kind):
    model = tomllib.loads(EVERY_KEY)
    model["stations"]["pool"]["failures"] = {"up": {"mean": 9}, "repair": {"mean": 1}}
    *tables, key = place.split(".")
    table = functools.reduce(dict.get, tables, model)
    name = "gaps.txt" if kind == "trace" else "law.toml"
    for path, refused in (f"../{name}", True), (f"data/{name}", False):
        table[key] = {"type": kind, "path": path}
        (folder / "a.json").write_text(json.dumps(model))
        opened = client.call("open", name="a.json")
        error = client.call("solve", model=opened["model"], method="qna")["error"]
        assert ("outside the model's folder" if refused else "qna cannot") in error["message"]
        assert (tables[1] in (*error["stations"], error["job_class"])) == refused
