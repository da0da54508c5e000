"""In a real browser: keys, links and figures do what they appear to do."""

import threading
import time

import pytest

import qcore as qc
from qcore.designer import session
from tests.designer.clients import QUEUE

expect = pytest.importorskip("playwright.sync_api").expect

FORK = QUEUE + "routes = { b = 0.7, c = 0.3 }\n"
FORK += "".join(f"[stations.{name}]\nservice = {{ rate = 2 }}\n" for name in "bcd")


def test_figures_of_another_model_are_never_current(design, folder, monkeypatch):
    started, stopped, solve = threading.Event(), threading.Event(), session.solve

    def endless_at_rate_9(network, method):
        try:
            while network.stations["a"].service.rate == 9:
                started.set()
                time.sleep(0.01)
        except SystemExit:
            stopped.set()
            raise
        return solve(network, method)

    monkeypatch.setattr(session, "solve", endless_at_rate_9)
    (folder / "a.toml").write_text(QUEUE)
    ui = design("a.toml")
    page = ui.page
    ui.select("a")
    ui.fill({"service rate": 9})
    expect(page.locator("#status")).to_contain_text("Solving…; the faded numbers are from before")
    expect(page.locator("#table")).to_have_class("outdated")
    expect(page.locator("#distribution rect")).to_have_count(0)
    ui.simulate()
    assert set(page.locator("tr.analysis td, tr.difference td").all_text_contents()) == {""}
    assert started.wait(60)
    assert not stopped.is_set()
    ui.click("Undo")
    assert ui.table()["a"]["utilization"] == "0.5"
    expect(page.locator("tr.simulation, .outdated")).to_have_count(0)
    assert stopped.wait(60)


def test_keys_in_the_name_box_stay_there(design, folder):
    (folder / "a.toml").write_text(QUEUE)
    ui = design("a.toml")
    keys, box = ui.page.keyboard, ui.field("Station name")
    ui.select("a")
    ui.rename("one")
    ui.rename("two")
    keys.press("Control+z")
    expect(box).to_have_value("one")
    keys.press("Backspace")
    expect(box).to_have_value("on")
    keys.press("Control+s")
    expect(ui.page.locator("#file-state")).to_have_text("saved")
    keys.press("Backspace")
    expect(box).to_have_value("o")
    assert list(qc.load(folder / "a.toml").stations) == ["on"]
    keys.press("Control+z")
    expect(box).to_have_value("on")

    ui.click("Add station")
    for key in "Control+z", "Control+Shift+z", "Backspace":
        keys.press(key)
    assert len(ui.drawn()) == 2


def test_links_and_laws_give_back_what_they_took(design, folder):
    (folder / "a.toml").write_text(FORK)
    ui = design("a.toml")

    def shares():
        return {target: link["label"] for (_, target, _), link in ui.links().items()}

    ui.connect("a", "d")
    assert shares() == {"b": "0.467", "c": "0.2", "d": "0.333"}
    ui.page.keyboard.press("Delete")
    assert shares() == {"b": "0.7", "c": "0.3"}
    ui.choose({"Add route": "d"})
    ui.page.keyboard.type("0.1")
    ui.click("Remove routes to d")
    expect(ui.field("routes to b")).to_have_value("0.7")

    ui.choose({"service type": "uniform"})
    ui.fill({"service low": 0.1, "service high": 0.3})
    ui.choose({"service type": "exponential"})
    expect(ui.field("service rate")).to_have_value("5")
    ui.choose({"service type": "hypoexponential"})
    ui.fill({"service rates": "8, 8"})
    ui.choose({"service type": "gamma"})
    expect(ui.field("service rate")).to_have_value("4")


def test_sorting_and_finding(design, folder):
    network = qc.Network()
    for number in range(16):
        network.add_station(f"s{number}", arrivals={"rate": 1}, service={"rate": 20 - number})
    qc.save(network, folder / "a.toml")
    ui = design("a.toml")
    page = ui.page
    ui.click("Utilization")
    ui.field("Find a station").fill("s0")
    page.keyboard.press("Enter")
    ui.fill({"service rate": 2})
    assert list(ui.table())[1:4] == ["s0", "s15", "s14"]
    expect(page.locator("[aria-sort]")).to_have_text("Utilization")
    ui.field("service rate slider").evaluate(
        "(held) => { held.value = held.max; held.dispatchEvent(new Event('input')); }"
    )
    assert list(ui.table())[1] == "s0"
    expect(page.locator("[aria-sort]")).to_have_count(0)

    for name in "s1", "s15":
        ui.field("Find a station").fill(name)
        page.keyboard.press("Enter")
    head, row = (page.locator(each).first.bounding_box() for each in ("thead th", ".selected"))
    assert row["y"] >= head["y"] + head["height"] - 1
    ui.field("Find a station").fill("nowhere")
    page.keyboard.press("Enter")
    expect(page.locator("#not-found")).to_have_text("No match")
