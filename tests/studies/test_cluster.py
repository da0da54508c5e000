"""A real Dask cluster, on loopback."""

import os
import signal
import time

import pytest

import qcore as qc
from qcore.cli.main import main

distributed = pytest.importorskip("distributed")
NETWORK = qc.example("feedback")


@pytest.fixture(scope="module")
def client():
    local = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": None}
    quiet = {"scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local, **quiet) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.mark.parametrize(
    "words",
    [
        ["sweep", "--vary", "a.capacity=1:8"],
        ["simulate", "--completions", "3e5", "--seed", "1", "--quantile", "0.9"],
    ],
)
def test_commands_give_the_same_numbers(client, words, tmp_path, capsys):
    qc.save(NETWORK, tmp_path / "model.toml")
    words = [*words, str(tmp_path / "model.toml"), "--format", "json"]
    assert main(words) == 0
    alone = capsys.readouterr().out
    assert main([*words, "--scheduler", client.scheduler.address]) == 0
    assert capsys.readouterr().out == alone


def killer(client):
    """A progress function that kills one worker while the work is under way."""
    client.wait_for_workers(2)
    victims = [min(client.run(os.getpid).values())]

    def progress(share):
        if victims and 0 < share < 0.9:
            os.kill(victims.pop(), signal.SIGTERM)
            time.sleep(0.2)

    return progress, victims


def test_a_sweep_outlives_a_worker(client):
    grid = {"a.capacity": "1:60"}
    progress, spared = killer(client)
    table = qc.sweep(NETWORK, grid, executor=client, progress=progress)
    assert not spared
    assert table.rows == qc.sweep(NETWORK, grid).rows


def test_a_simulation_outlives_a_worker(client):
    progress, spared = killer(client)
    # Progress is reported at intervals, and a short run can end between two reports.
    options = {"completions": 5 * 10**7, "seed": 1}
    result = qc.simulate(NETWORK, executor=client.get_executor(), progress=progress, **options)
    assert not spared
    assert result.to_dict() == qc.simulate(NETWORK, **options).to_dict()
