"""In a real browser: classes, service rules, blocking and intervals."""

import math
import tomllib

import pytest

import qcore as qc
from tests.designer.clients import QUEUE

expect = pytest.importorskip("playwright.sync_api").expect
pytestmark = pytest.mark.slow

TANDEM = QUEUE + "routes = { b = 1 }\n[stations.b]\nservice = { rate = 4, scv = 2 }\n"


def saved_stations(ui, file):
    ui.save()
    qc.load(file)
    stations = tomllib.loads(file.read_text())["stations"]
    return {n: {k: x for k, x in t.items() if k != "position"} for n, t in stations.items()}


def test_classes_are_made_and_have_their_results(design, folder):
    file = folder / "a.toml"
    file.write_text("version = 1\n" + TANDEM.replace(", scv = 2", ""))
    ui = design("a.toml")
    ui.click("Add class")
    ui.field("Class name").fill("web")
    ui.page.keyboard.press("Enter")
    responses = ui.page.locator(".class [data-measure=mean_response]")
    expect(responses).to_have_text(["1.333"])
    ui.page.get_by_role("rowheader", name="Network").click()
    ui.click("Add class")
    for stop in "ab":
        ui.choose({"Add stop": stop})
    ui.click("Move stop 2 up")
    ui.choose({"arrivals type": "exponential"})
    ui.fill({"arrivals rate": 0.5, "priority": "high"})
    expect(ui.page.locator("#inspector .faulty")).to_contain_text("'high'")
    ui.fill({"priority": 1})
    assert float(ui.table()["Network"]["mean_jobs"]) == pytest.approx(3 + 0.6)
    assert ui.links()["b", "a", "classes"]["near"]
    visits = ui.page.locator(".visit [data-measure=utilization]")
    expect(visits).to_have_text(["0.25", "0.125"])
    expect(responses).to_have_text(["2.4", "2.4"])

    ui.select("b")
    ui.unfold("Class web")
    ui.choose({"web service type": "exponential", "web routes": "its own"})
    ui.choose({"web Add switch": "c2"})
    ui.page.keyboard.type("0.25")
    ui.fill({"web service rate": 8})
    assert saved_stations(ui, file)["b"]["classes"] == {
        "web": {
            "service": {"type": "exponential", "rate": 8},
            "routes": {},
            "becomes": {"c2": 0.25},
        }
    }
    assert qc.load(file).classes["c2"].path == ("b", "a")
    for name in "c2", "web":
        ui.page.locator(".class", has_text=name).click()
        ui.click("Delete")
    assert ui.table()["b"]["utilization"] == "0.125"


def test_service_rules_are_folded_away_until_used(design, folder):
    file = folder / "a.toml"
    file.write_text(TANDEM + "[stations.c]\nservice = { rate = 3 }\n")
    ui = design("a.toml")
    ui.select("a")
    expect(ui.page.locator("#inspector details[open]")).to_have_count(0)
    ui.choose({"service type": "instant", "Add route": "c"})
    expect(ui.field("capacity")).to_have_count(0)
    ui.fill({"routes to b": 0.3})
    ui.choose({"routing": "shortest-queue"})
    ui.fill({"routes to c": 0.5})
    expect(ui.field("routes to b")).to_have_value("0.5")
    ui.select("b")
    for title in "Discipline", "Patience":
        ui.unfold(title)
    ui.choose({"discipline": "last come, first served", "patience type": "deterministic"})
    ui.choose({"Add target": "c", "Add overflow": "c", "overflow rule": "each in turn"})
    ui.fill({"speeds": "1, 2", "multiplier": 2, "capacity": 2})
    a, b, _ = saved_stations(ui, file).values()
    assert (a["service"], a["routing"]) == ("instant", "shortest-queue")
    assert b == {
        "service": {"rate": 4, "scv": 2},
        "capacity": 2,
        "discipline": "lcfs",
        "patience": {"type": "deterministic", "value": 1},
        "abandon": {"c": 1},
        "overflow": ["c"],
        "speeds": [1, 2],
        "multiplier": 2,
    }
    assert ui.links()["b", "c", "overflow"]["label"] == "backup 1"

    ui.page.select_option("#method", "qna")
    expect(ui.page.locator("#messages .error")).to_contain_text("qna cannot take this model")
    ui.page.select_option("#precision", "0.05")
    ui.click("Run a simulation")
    ui.page.wait_for_selector("tr.simulation")
    assert "abandon_probability" in ui.table("simulation")["b"]
    assert "% abandon" in ui.drawn()["b"]["caption"]


def test_intervals_and_blocking_are_shown(design, folder):
    file = folder / "a.toml"
    file.write_text(TANDEM.replace("rate = 1.0", "rate = 1.0, scv = 4") + "capacity = 2\n")
    ui = design("a.toml")
    ui.page.select_option("#method", "multiscale")
    ui.settle()
    result = qc.solve(qc.load(file), "multiscale")
    low, value, high = (r.stations["b"].mean_jobs for r in (result.low, result, result.high))
    cell = ui.page.locator("tbody:last-child [data-measure=mean_jobs]")
    shown = float(cell.get_attribute("data-margin").strip("±%"))
    side = 100 * max(high - value, value - low) / value
    assert side <= shown <= math.ceil(side)
    ends = map(float, cell.get_attribute("title").split(" to "))
    assert list(ends) == pytest.approx([low, high], rel=1e-3)

    assert not ui.links()["a", "b", "routes"]["blocks"]
    ui.page.select_option("#method", "auto")
    ui.select("b")
    ui.choose({"when full": "block its sender"})
    assert ui.links()["a", "b", "routes"]["blocks"]
    assert "% blocked" in ui.drawn()["a"]["caption"]
