import os
import tomllib

import pytest

import qcore as qc
from tests.designer.clients import QUEUE

ANNOTATED = """\
# Measured in March.
name = "shop"

# The way in.
[stations.door]
service = { rate = 5.0 }  # per minute
capacity = inf
routes = { 2 = 0.5, 1 = 0.5 }

[stations.door.arrivals]
type = "map"
D0 = [[-3.0, 1.0], [0.5, -1e0]]  # bursts
D1 = [[2.0, 0.0], [0.0, 0.5]]

# The second till.
[stations.2]
service = { type = "trace", values = [VALUES] }

# The first till.
[stations.1]
service = { mean = 0.25 }
""".replace("VALUES", ", ".join(["0.1, 0.30"] * 20))


@pytest.fixture
def shop(client, folder):
    (folder / "shop.toml").write_text(ANNOTATED)
    return client.call("open", name="shop.toml")


def test_a_save_changes_only_what_was_edited(client, folder, shop):
    door = shop["model"]["stations"][0]["table"]
    assert door["arrivals"]["D0"]["summary"] == "2 × 2 values"
    door["service"]["rate"] = 6.5
    client.save(shop)
    assert (folder / "shop.toml").read_text() == ANNOTATED.replace("rate = 5.0", "rate = 6.5")


def test_comments_follow_a_renamed_station_past_a_deleted_one(client, folder, shop):
    door, _, first = shop["model"]["stations"]
    door["table"]["routes"], first["name"] = {"till": 1}, "till"
    shop["model"]["stations"] = [door, first]
    client.save(shop, deleted=["2"])
    text = (folder / "shop.toml").read_text()
    assert "# The first till.\n[stations.till]" in text
    assert "second till" not in text


def test_a_file_that_changed_on_disk_is_left_alone(client, folder, shop):
    file = folder / "shop.toml"
    before, theirs = file.stat(), ANNOTATED.replace("March", "April")
    file.write_text(theirs)
    os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))  # the same size and time
    assert client.save(shop)["error"]["conflict"]
    assert file.read_text() == theirs
    client.save(shop, name="copy.toml", replace=False)
    assert (folder / "copy.toml").read_text() == ANNOTATED


def test_each_save_builds_on_the_last(client, shop):
    shop["model"]["settings"]["name"] = "market"
    revision = client.save(shop)["revision"]
    assert client.save(shop)["error"]["conflict"]
    assert client.save(shop, revision=revision) == {"revision": revision}


@pytest.mark.parametrize("replace", [False, True])
def test_a_new_model_replaces_no_file(client, folder, replace):
    new = client.call("open", name=None)
    (folder / new["name"]).write_text(QUEUE)
    assert client.save(new, replace=replace)["error"]["conflict"]
    assert (folder / new["name"]).read_text() == QUEUE


def test_a_failed_save_leaves_the_old_file(client, folder, shop, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    shop["model"]["settings"]["name"] = "market"
    assert "No space left" in client.save(shop)["error"]["message"]
    assert [file.read_text() for file in folder.iterdir()] == [ANNOTATED]


def test_json_stays_json(client, folder):
    qc.save(qc.example("feedback"), folder / "model.json")
    opened = client.call("open", name="model.json")
    opened["model"]["settings"]["name"] = "größer"
    client.save(opened)
    assert (folder / "model.json").read_bytes().startswith(b"{")
    saved = qc.load(folder / "model.json")
    assert (saved.name, saved.stations) == ("größer", qc.example("feedback").stations)


def test_a_jmt_model_is_saved_beside_it_as_toml(client, folder):
    qc.save(qc.example("feedback"), folder / "net.jsimg")
    (folder / "net.toml").write_text(QUEUE)
    original = (folder / "net.jsimg").read_bytes()
    client.save(client.call("open", name="net.jsimg"))
    assert qc.load(folder / "net-2.toml") == qc.load(folder / "net.jsimg")
    assert (folder / "net.jsimg").read_bytes() == original
    assert (folder / "net.toml").read_text() == QUEUE


def test_an_unfinished_model_opens_and_saves(client, folder):
    text = "[stations.a]\nservise = { rate = 1 }\nroutes = { nowhere = 1.5 }\nsince = 2024-03-01\n"
    (folder / "draft.toml").write_text(text)
    client.save(client.call("open", name="draft.toml"), name="copy.toml", replace=False)
    assert tomllib.loads((folder / "copy.toml").read_text()) == tomllib.loads(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[stations.a\n", "line 1"),
        ("[project]\nname = 'x'\n", "not a network"),
        ("stations = 3\n", "stations must be a table"),
        ("[stations]\na = 3\n", "station 'a'"),
        ("[stations.a]\nroutes = 3\n", "station 'a', routes"),
        ("version = 99\n", "upgrade"),
    ],
)
def test_what_cannot_be_drawn_is_refused(client, folder, text, message):
    (folder / "bad.toml").write_text(text)
    assert message in client.call("open", name="bad.toml")["error"]["message"]
