"""Models with classes and service rules lose nothing in the designer."""

import pytest

import qcore as qc
from tests.designer.clients import EVERY_KEY, QUEUE


def test_every_key_is_simulated_and_saved(client, folder):
    (folder / "a.toml").write_text(EVERY_KEY)
    opened = client.call("open", name="a.toml")
    found = client.call("simulate", model=opened["model"], precision=0.5)
    truth = qc.simulate(qc.load(folder / "a.toml"), completions=100_000, seed=1).to_dict()
    for name, measures in truth["classes"].items():
        assert found["classes"][name]["throughput"] == pytest.approx(measures["throughput"], 0.15)
    for name in "copy.toml", "copy.json":
        client.save(opened, name=name, replace=False)
        assert qc.load(folder / name) == qc.load(folder / "a.toml")
    assert (folder / "copy.toml").read_text() == EVERY_KEY


@pytest.mark.slow
def test_a_round_robin_keeps_its_order_among_numbered_stations(design, folder):
    network = qc.Network()
    routes = dict.fromkeys("312", 1 / 3)
    network.add_station(
        "a", arrivals={"rate": 1}, service="instant", routing="round-robin", routes=routes
    )
    for name in "123":
        network.add_station(name, service={"rate": 1}, capacity=1)
    qc.save(network, folder / "a.json")
    ui = design("a.json")
    ui.select("1")
    ui.rename("one")
    ui.save()
    assert list(qc.load(folder / "a.json").stations["a"].routes) == ["3", "one", "2"]


@pytest.mark.parametrize(
    ("key", "value", "version"),
    [
        ("capacity", 3, 1),
        ("patience", {"mean": 1}, 2),
        ("service", {"type": "trace", "path": "t*.txt", "kind": "gaps"}, 2),
    ],
)
def test_a_new_key_raises_the_version(client, folder, key, value, version):
    (folder / "t1.txt").write_text("0.5\n0.2\n" * 20)
    (folder / "a.toml").write_text("version = 1\n" + QUEUE)
    opened = client.call("open", name="a.toml")
    opened["model"]["stations"][0]["table"][key] = value
    client.save(opened)
    assert (folder / "a.toml").read_text().startswith(f"version = {version}\n")
    assert key in qc.load(folder / "a.toml").to_dict()["stations"]["a"]


@pytest.mark.filterwarnings("ignore:JMVA gives visits")
def test_a_jmva_model_is_solved_and_saved_as_toml(client, folder):
    network = qc.Network()
    for name, jobs in ("few", 1), ("many", 3):
        network.add_class(name, population=jobs)
    for name, target, mean in ("cpu", "disk", 1), ("disk", "cpu", 2):
        network.add_station(name, service={"mean": mean}, discipline="ps", routes={target: 1})
    qc.save(network, folder / "net.jmva")
    opened = client.call("open", name="net.jmva")
    solved = client.call("solve", model=opened["model"])
    assert solved["network"]["throughput"] == pytest.approx(15 / 31)
    client.save(opened)
    assert qc.load(folder / "net.toml") == qc.load(folder / "net.jmva")
