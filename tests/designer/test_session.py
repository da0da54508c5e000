import json
import signal
import subprocess
import sys
import threading

import numpy as np
import pytest

from qcore.cli import design
from qcore.cli.main import main
from qcore.designer import session
from tests.designer.clients import QUEUE, Client, page_model


def queue(load):
    return page_model(a={"arrivals": {"rate": load}, "service": {"rate": 1}})


ENDLESS = json.dumps({"model": queue(0.99), "precision": 1e-6}).encode()


@pytest.mark.parametrize("load", [0.5, 0.999])
def test_bars_sum_the_geometric_law(client, load):
    number = client.call("solve", model=queue(load))["number"]
    answer = client.call("distributions", station="a", results=[number])
    (bars,), width = answer["bars"], answer["width"]
    tails = load ** (width * np.arange(len(bars) + 1))
    assert bars == pytest.approx(-np.diff(tails))
    assert len(bars) <= 120
    assert sum(bars) > 0.999


def test_an_overloaded_station_is_named(client):
    assert client.call("solve", model=queue(2))["error"]["stations"] == ["a"]


def test_a_bug_is_reported_and_the_server_goes_on(client, monkeypatch, capsys):
    with monkeypatch.context() as patch:
        patch.setattr(session, "solve", lambda *_: 1 / 0)
        assert "ZeroDivisionError" in client.call("solve", model=queue(0.5))["error"]["message"]
    assert "Traceback" in capsys.readouterr().err
    assert client.call("solve", model=queue(0.5))["converged"]


def test_hanging_up_stops_a_simulation(client, monkeypatch):
    stopped, simulate = threading.Event(), session.simulate

    def watched(*args, **options):
        try:
            return simulate(*args, **options)
        except ConnectionError:
            stopped.set()
            raise

    monkeypatch.setattr(session, "simulate", watched)
    with client.send("api/simulate", ENDLESS) as response:
        assert "progress" in json.loads(response.readline())
    assert stopped.wait(60)


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
def test_the_command_serves_until_interrupted(folder):
    (folder / "a.toml").write_text(QUEUE)
    script = (
        "import signal, sys; signal.signal(signal.SIGINT, signal.default_int_handler); "
        "from qcore.cli.main import main; sys.exit(main())"
    )
    command = [sys.executable, "-c", script, "design", folder / "a.toml", "--no-browser"]
    process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    try:
        client = Client(process.stdout.readline().split()[-1])
        assert client.call("start")["name"] == "a.toml"
        with client.send("api/simulate", ENDLESS) as running:
            running.readline()
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=60)[1] == ""
        assert process.returncode == 0
    finally:
        process.kill()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["bad.toml"], "line 1"),
        (["missing/a.toml"], "no folder"),
        (["missing.jsimg"], "cannot read"),
        (["--port", "70000"], "--port"),
        (["--port", "{taken}"], "cannot listen"),
    ],
)
def test_the_command_refuses_bad_input(client, folder, capsys, words, message):
    (folder / "bad.toml").write_text("[stations.a\n")
    words = [word.format(taken=client.port) for word in words]
    assert main(["design", "--no-browser", *words]) == 2
    assert message in capsys.readouterr().err


def test_the_rate_of_a_law_is_told_within_the_folder(client, folder):
    for place in folder, folder.parent:
        (place / "gaps.txt").write_text("0.1\n0.4\n" * 20)
    trace = {"type": "trace", "path": "gaps.txt", "kind": "gaps"}
    assert client.call("rate", process=trace) == {"rate": pytest.approx(4)}
    refusal = client.call("rate", process={**trace, "path": "../gaps.txt"})
    assert "outside the model's folder" in refusal["error"]["message"]


def test_a_folder_gets_its_port_again_if_that_is_free(folder):
    file = folder / "a.toml"
    with design._server(file, None) as first, design._server(file, None) as second:
        assert second.port != first.port
    with design._server(file, None) as again:
        assert again.port == first.port
