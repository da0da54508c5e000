"""In a real browser: no work is lost, whatever happens to the file or the server."""

import tomllib

import pytest

import qcore as qc
from qcore.io.toml_layout import comments
from tests.designer.clients import EVERY_KEY, QUEUE

expect = pytest.importorskip("playwright.sync_api").expect

SHOP = """\
# Rates are per second.
[classes.c]
arrivals = { rate = 1 }
path = [
  "front", # first
  "db",
  "spare",
]
[stations]
# measured
front = { service = { rate = 2 } }
# the vendor's figure
db = { service = { rate = 3 } }
spare.service.rate = 4 # a guess

# NOTES
"""


def test_comments_are_kept_or_asked_about(design, folder):
    file = folder / "a.toml"
    file.write_text(SHOP)
    ui = design("a.toml")
    for old, new in ("db", "old"), ("spare", "db"):
        ui.select(old)
        ui.rename(new)
    ui.save()
    assert comments(file.read_text()) == comments(SHOP)
    assert "figure\nold = " in file.read_text()
    assert "db.service.rate = 4 # a guess" in file.read_text()

    saved = file.read_text()
    ui.select("old")
    ui.click("Delete")
    ui.click("Save")
    expect(ui.page.locator("dialog pre")).to_have_text("# first")
    assert file.read_text() == saved
    ui.click("Save without them")
    expect(ui.page.locator("#file-state")).to_have_text("saved")
    assert set(comments(SHOP)) - set(comments(file.read_text())) == {
        "# first",
        "# the vendor's figure",
    }
    ui.click("Undo")
    ui.save()
    assert file.read_text() == saved


def test_a_read_only_or_changed_file_is_left_alone(design, folder):
    file = folder / "a.toml"
    for name in "a.toml", "a-copy.toml":
        (folder / name).write_text(QUEUE)
    file.chmod(0o444)
    ui = design("a.toml")
    ui.select("a")
    ui.fill({"capacity": 3})
    ui.click("Save")
    expect(ui.page.locator("dialog")).to_contain_text("a.toml is read-only")
    expect(ui.field("File name")).to_have_value("a-copy2.toml")
    ui.page.keyboard.press("Enter")
    expect(ui.page.locator("#file-name")).to_have_text("a-copy2.toml")
    assert file.read_text() == QUEUE

    (folder / "a-copy2.toml").write_text(QUEUE.replace("2.0", "4.0"))
    expect(ui.page.locator("#notices")).to_contain_text("a-copy2.toml has changed on disk")
    ui.click("Save")
    ui.click("Save a copy")
    expect(ui.field("File name")).to_have_value("a-copy3.toml")
    ui.click("Cancel")
    ui.click("Reload")
    expect(ui.page.locator("#notices")).to_be_empty()
    assert ui.table()["a"]["utilization"] == "0.25"


def test_edits_outlive_the_server(design, folder):
    file = folder / "a.toml"
    matrices = '{ type = "map", D0 = [[-2.5]], D1 = [[2.5]] }\nservers = inf'
    text = EVERY_KEY.replace("{ mean = 0.3 }", matrices)
    file.write_text(text)
    ui = design("a.toml")
    ui.select("pool")
    ui.server.shutdown()
    ui.server.server_close()
    ui.rename('the "pool"')
    ui.fill({"capacity": 7})
    expect(ui.page.locator("#notices")).to_contain_text("The server has stopped")
    ui.click("Save")
    expect(ui.page.locator("dialog")).to_contain_text("Not saved")
    with ui.page.expect_download() as download:
        ui.click("Download")
    rescued = qc.Network.from_dict(tomllib.loads(download.value.path().read_text()))
    assert rescued.stations['the "pool"'].capacity == 7

    ui.page.on("dialog", lambda leaving: leaving.accept())
    ui = design("a.toml", ui.server.port)
    ui.click("Restore")
    ui.save()
    assert qc.load(file) == rescued
    assert comments(file.read_text()) == comments(text)
    ui.page.reload()
    ui.settle()
    expect(ui.page.locator("#notices")).to_be_empty()


def without_positions(file):
    model = tomllib.loads(file.read_text())
    for table in model["stations"].values():
        del table["position"]
    return model


def test_renaming_and_deleting_reach_every_mention(design, folder):
    file = folder / "a.toml"
    file.write_text(EVERY_KEY)
    ui = design("a.toml")
    renamed = EVERY_KEY
    for old, new in ("spare", "extra"), ("disk", "store"):
        ui.select(old)
        assert "Unknown keys" not in ui.page.locator("#inspector").text_content()
        ui.rename(new)
        renamed = renamed.replace(old, new)
    ui.save()
    assert without_positions(file) == tomllib.loads(renamed)
    assert comments(file.read_text()) == comments(EVERY_KEY)

    for name in "extra", "store":
        ui.select(name)
        ui.page.keyboard.press("Delete")
    ui.save()
    model = without_positions(file)
    gate, pool = model["stations"].values()
    assert model["classes"]["video"]["path"] == ["gate", "pool"]
    assert model["classes"]["batch"] == {"population": 2}
    assert gate["routes"] == {"pool": 1}
    assert pool["classes"]["web"]["routes"] == {}
    assert not {"abandon", "overflow"} & pool.keys()
