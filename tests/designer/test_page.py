"""The page in a real browser."""

import itertools
import json
import re

import pytest

import qcore as qc
from qcore.cli.main import main
from tests.designer.clients import QUEUE

expect = pytest.importorskip("playwright.sync_api").expect


def numbers(table):
    return {name: {key: float(text) for key, text in row.items()} for name, row in table.items()}


def rounded(result):
    rows = {"Network": result["network"], **result["stations"]}
    return {name: pytest.approx(row, rel=6e-4) for name, row in rows.items()}


def test_three_queues_with_feedback_from_a_blank_page(design, folder, capsys):
    ui = design()
    page, queue = ui.page, {"service rate": 1.5, "service scv": 0.2, "capacity": 10}
    page.mouse.dblclick(220, 300)
    ui.rename("a")
    ui.fill({"arrivals rate": 1.3, **queue})
    ui.connect("a", (480, 300))
    ui.rename("b")
    ui.fill(queue)
    ui.click("Add station")
    ui.rename("c")
    ui.fill(queue)
    ui.connect("b", "c")
    ui.connect("c", "a")
    page.keyboard.type("0.25")
    shown = ui.table()
    assert numbers(shown) == rounded(qc.solve(qc.example("feedback")).to_dict())
    busy, lost = (float(shown["a"][key]) for key in ("utilization", "loss_probability"))
    assert ui.drawn()["a"]["caption"] == f"{busy:.0%} busy\n{lost:.0%} lost"
    expect(page.locator("#distribution rect")).to_have_count(11)

    ui.click("Simulate")
    expect(page.locator("#distribution circle")).to_have_count(11)
    estimate, half_width = map(float, ui.table("simulation")["a"]["mean_jobs"].split(" ± "))
    computed = float(shown["a"]["mean_jobs"])
    assert 0 < half_width < 0.02 * estimate
    assert estimate == pytest.approx(computed, rel=0.05)
    difference = ui.table("difference")["a"]["mean_jobs"].replace("−", "-").rstrip("%")
    assert float(difference) == pytest.approx(100 * (computed / estimate - 1), abs=0.08)

    ui.save()
    assert main(["solve", str(folder / "model.toml"), "--format", "json"]) == 0
    assert numbers(shown) == rounded(json.loads(capsys.readouterr().out))

    places = {name: station["position"] for name, station in ui.drawn().items()}
    ui.click("Open")
    ui.click("New model")
    expect(page.locator("#welcome")).to_be_visible()
    ui.click("Open")
    ui.click("model.toml")
    expect(page.locator("#welcome")).to_be_hidden()
    assert ui.table() == shown
    assert {name: station["position"] for name, station in ui.drawn().items()} == places


def test_a_slider_solves_while_it_is_held_and_is_undone_at_once(design, folder):
    (folder / "a.toml").write_text(QUEUE)
    ui = design("a.toml")
    ui.select("a")
    slider = ui.field("service rate slider").bounding_box()
    colours = set()
    ui.field("service rate slider").hover()
    ui.page.mouse.down()
    for share in (0.6, 0.8):
        ui.page.mouse.move(slider["x"] + share * slider["width"], slider["y"] + 14)
        rate = float(ui.field("service rate").input_value())
        assert numbers(ui.table())["a"]["mean_jobs"] == pytest.approx(1 / (rate - 1), rel=1e-3)
        colours.add(ui.drawn()["a"]["colour"])
    ui.page.mouse.up()
    assert len(colours) == 2
    ui.page.keyboard.press("Control+z")
    assert ui.table()["a"]["mean_jobs"] == "1"
    expect(ui.page.locator("#undo")).to_be_disabled()
    ui.click("Redo")
    assert float(ui.field("service rate").input_value()) == rate


def test_errors_appear_where_they_arise(design, folder):
    (folder / "a.toml").write_text(QUEUE + "capacty = 3\n[stations.b]\nservice = { rate = 1 }\n")
    ui = design("a.toml")
    faulty = ui.page.locator("#inspector .faulty")
    assert [station["faulty"] for station in ui.drawn().values()] == [True, False]
    ui.click("Show")
    expect(faulty).to_contain_text("'capacity'")
    ui.click("Remove capacty")
    ui.fill({"service rate": "fast"})
    expect(faulty).to_contain_text(re.compile("^Service.*'fast'"))
    ui.fill({"service rate": 0.5})
    assert ui.drawn()["a"]["faulty"]
    expect(ui.page.locator("#messages .error")).to_contain_text("'a'")
    ui.fill({"service rate": 4})
    assert ui.drawn()["a"]["caption"] == "25% busy"
    expect(ui.page.locator(".faulty, .error")).to_have_count(0)
    ui.rename("b")
    expect(ui.page.locator("#inspector")).to_contain_text("already a station called b")
    assert list(ui.drawn()) == ["a", "b"]


def test_moving_overflow_renaming_and_deleting_reach_the_file(design, folder):
    text = (
        "# The front.\n[stations.a]\n"
        'arrivals = { type = "map", D0 = [[-1.0]], D1 = [[1.0]] }  # fitted\n'
        "service = { rate = 2.0 }\ncapacity = 2\nroutes = { b = 0.5, c = 0.5 }\n"
        "[stations.b]\nservice = { rate = 2.0 }\n"
        "# The spare.\n[stations.c]\nservice = { rate = 2.0 }\n"
    )
    (folder / "a.toml").write_text(text)
    ui = design("a.toml")
    ui.page.keyboard.down("Shift")
    ui.connect("a", "c")
    ui.page.keyboard.up("Shift")
    expect(ui.page.locator("#inspector")).to_contain_text("1 × 1 values, kept")
    ui.select("b")
    ui.page.keyboard.press("Delete")
    (x, y), (_, level) = ui.drawn()["c"]["at"], ui.drawn()["a"]["at"]
    assert abs(y - level) > 20
    ui.drag((x, y), (x, level))
    ui.rename("spare")
    ui.save()
    stations = qc.load(folder / "a.toml").stations
    assert list(stations) == ["a", "spare"]
    assert (stations["a"].routes, stations["a"].overflow) == ({"spare": 0.5}, {"spare": 1})
    assert stations["spare"].position[1] == pytest.approx(stations["a"].position[1], abs=4)
    saved = (folder / "a.toml").read_text()
    assert saved.startswith(text[: text.index("routes")])
    assert "# The spare.\n[stations.spare]" in saved

    (folder / "a.toml").write_text(QUEUE)
    ui.fill({"servers": 2})
    ui.click("Save")
    expect(ui.page.locator("dialog")).to_contain_text("changed on disk")
    ui.click("Save a copy")
    ui.page.keyboard.type("mine\n")
    expect(ui.page.locator("#file-name")).to_have_text("mine.toml")
    assert qc.load(folder / "mine.toml").stations["spare"].servers == 2
    assert (folder / "a.toml").read_text() == QUEUE


def test_a_name_is_only_text(design, folder):
    names = ["<b id=made>x</b>", "__proto__", "constructor", "10", "2", 'a"]#.b']
    network = qc.Network()
    for name in names:
        network.add_station(name, arrivals={"rate": 0.1}, service={"rate": 2})
    for source, target in itertools.pairwise(names):
        network.add_route(source, target, 0.5)
    qc.save(network, folder / "a.toml")
    ui = design("a.toml")
    assert numbers(ui.table()) == rounded(qc.solve(network).to_dict())
    ui.page.get_by_role("rowheader", name=names[0]).click()
    expect(ui.page.locator("figcaption")).to_have_text(f"Queue length at {names[0]}")
    ui.fill({"routes to __proto__": 2})
    expect(ui.page.locator("#messages")).to_contain_text(names[0])
    expect(ui.page.locator("#made")).to_have_count(0)
    ui.fill({"routes to __proto__": 0.75})
    ui.save()
    stations = qc.load(folder / "a.toml").stations
    assert list(stations) == names
    assert stations[names[0]].routes == {"__proto__": 0.75}


def test_choosing_a_law_keeps_the_rate(design, folder):
    (folder / "a.toml").write_text(QUEUE)
    ui = design("a.toml")
    ui.select("a")
    ui.page.select_option("#method", "qna")
    laws = ui.field("service type").locator("option").all_text_contents()
    for law in laws[1 : laws.index("geometric")]:
        ui.field("service type").select_option("exponential")
        ui.field("service type").select_option(law)
        assert not ui.drawn()["a"]["faulty"], law
        assert ui.table()["a"]["utilization"] == "0.5", law
    ui.field("service given by").select_option("mean")
    expect(ui.field("service mean")).to_have_value("0.5")


def test_a_simulation_ends_when_cancelled_or_outdated(design, folder):
    (folder / "a.toml").write_text(QUEUE.replace("2.0", "1.001"))
    ui = design("a.toml")
    ui.select("a")
    for stop in (lambda: ui.click("Cancel"), lambda: ui.fill({"capacity": 5})):
        with ui.page.expect_response("**/api/simulate"):
            ui.click("Simulate")
        with ui.page.expect_event("requestfailed"):
            stop()
        expect(ui.page.locator("#simulate")).to_have_text("Simulate")
        expect(ui.page.locator("tr.simulation, .error")).to_have_count(0)


def test_two_hundred_stations(design, folder):
    network = qc.example("generated", stations=200, feedback=True)
    qc.save(network, folder / "big.toml")
    ui = design("big.toml")
    places = {tuple(station["at"]) for station in ui.drawn().values()}
    assert len(places) == 200
    assert all(0 < x < 1020 and 40 < y < 570 for x, y in places)
    ui.field("Find a station").fill("s150")
    ui.page.keyboard.press("Enter")
    ui.fill({"capacity": 2})
    network.update_station("s150", capacity=2)
    assert numbers(ui.table()) == rounded(qc.solve(network).to_dict())
    ui.click("Loss")
    losses = [row["loss_probability"] for row in numbers(ui.table()).values()][1:]
    assert losses == sorted(losses, reverse=True)


def test_a_production_line_is_drawn_and_saved(design, folder):
    (folder / "line.toml").write_text(
        '[stations.a]\narrivals = "saturated"\nservice = { rate = 1 }\n'
        'failures = { up = { mean = 9 }, repair = { mean = 1 }, clock = "always" }\n'
    )
    ui = design("line.toml")
    assert numbers(ui.table())["a"]["down_share"] == pytest.approx(0.1)
    ui.select("a")
    expect(ui.field("arrivals type")).to_have_value("saturated")
    ui.fill({"repair mean": 3})
    ui.field("failures").select_option(label="while serving")
    assert numbers(ui.table())["a"]["throughput"] == pytest.approx(0.75)
    ui.save()
    saved = qc.load(folder / "line.toml").to_dict()["stations"]["a"]
    assert saved["arrivals"] == "saturated"
    assert saved["failures"] == {"up": {"mean": 9}, "repair": {"mean": 3}}
