import json

import pytest

import qcore as qc
from qcore.cli.main import main
from qcore.examples.catalogue import EXAMPLES
from qcore.network.model import graph_of


@pytest.mark.parametrize("suffix", ["toml", "json"])
@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_is_written_and_solved_from_its_file(name, suffix, tmp_path, capsys):
    path = str(tmp_path / f"model.{suffix}")
    assert main(["example", name, "--output", path]) == 0
    assert qc.load(path) == qc.example(name)
    assert main(["solve", path, "--format", "json"]) == 0
    assert json.loads(capsys.readouterr().out)["network"]["throughput"] > 0


def test_the_examples_are_the_thesis_models():
    feedback = qc.solve(qc.example("feedback"), "fifiqueues")
    assert feedback.stations["a"].mean_jobs == pytest.approx(6.47340669)
    server = qc.solve(qc.example("web-server", rate=1500), "fifiqueues")
    assert server.stations["nic"].mean_jobs == pytest.approx(48.42585484)
    group = qc.solve(qc.example("server-group", rate=10), "fifiqueues").stations
    assert group["main_cpu"].throughput == pytest.approx(40, rel=1e-3)
    assert group["data5_disk"].throughput == pytest.approx(2, rel=1e-3)


def test_the_list_names_every_example(capsys):
    assert main(["example", "--format", "json"]) == 0
    assert [row["name"] for row in json.loads(capsys.readouterr().out)] == list(EXAMPLES)


@pytest.mark.parametrize("feedback", [False, True])
@pytest.mark.parametrize("stations", [1, 2, 300])
def test_generated_networks_reach_every_station(stations, feedback):
    network = qc.example("generated", stations=stations, feedback=feedback)
    components = graph_of(network).components
    assert sum(map(len, components)) == stations
    assert (max(map(len, components)) > 1) == (feedback and stations > 1)


def test_the_seed_fixes_the_network():
    first, again, other = (qc.example("generated", seed=seed) for seed in (5, 5, 6))
    assert first == again
    assert first.stations != other.stations


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("feedbak", "did you mean 'feedback'"),
        ("feedback --stations 4", "no option 'stations'"),
        ("feedback --rate -1", "must be positive"),
        ("feedback --format csv", "not as csv"),
        ("generated --stations 1000000000", "the limit is"),
        ("--seed 3", "name an example"),
    ],
)
def test_mistakes_are_explained(words, message, capsys):
    assert main(["example", *words.split()]) == 2
    assert message in capsys.readouterr().err
