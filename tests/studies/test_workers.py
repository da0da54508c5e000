import multiprocessing
import subprocess
import sys
from concurrent import futures

import pytest

import qcore as qc
from qcore.studies import executors, workers

VARY = {"a.capacity": [2, 3]}
linux = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")
UNGUARDED = """
import os, threading
import qcore as qc
from qcore.studies import workers
workers._FORKING_WARNS = True
threading.Thread(target=threading.Event().wait, daemon=True).start()
os.register_at_fork(before=lambda: print("forked"))
print("started")
net = qc.Network()
net.add_station("a", arrivals={"rate": 1}, service={"rate": 1}, capacity=1)
table = qc.sweep(net, {"a.capacity": [1, 3]}, measures=["a.loss_probability"], workers=2)
print(*(round(row["a.loss_probability"], 9) for row in table))
"""


def with_lambda():
    net = qc.Network()
    service = qc.Sampler(lambda rng, n: rng.random(n))
    net.add_station("a", arrivals={"rate": 1}, service=service, capacity=2)
    return net


@linux
def test_a_script_with_threads_is_neither_forked_nor_run_again(tmp_path):
    (tmp_path / "script.py").write_text(UNGUARDED)
    words = [sys.executable, "-W", "error", tmp_path / "script.py"]
    done = subprocess.run(words, capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("started\n0.5 0.25\n", "")


@linux
def test_only_a_fork_takes_a_lambda_along(monkeypatch):
    monkeypatch.setattr(workers, "_FORKING_WARNS", True)
    monkeypatch.setattr(workers, "_other_threads_run", lambda: True)
    assert workers.context_for(with_lambda()).get_start_method() == "fork"
    assert workers.context_for(qc.example("feedback")).get_start_method() == "forkserver"


def test_a_lambda_cannot_be_spawned(monkeypatch):
    monkeypatch.setattr(workers, "_CAN_FORK", False)
    with pytest.raises(qc.ModelError, match=r"sampler.*lambda.*top level of a module"):
        qc.sweep(with_lambda(), VARY, method="simulation", workers=2)


def test_a_lambda_cannot_be_sent_to_a_pool_of_processes():
    pool = futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    with pool, pytest.raises(qc.ModelError, match="top level of a module"):
        qc.sweep(with_lambda(), VARY, method="simulation", executor=pool)


def test_windows_gets_no_more_workers_than_it_takes(monkeypatch):
    sizes, done = [], []

    def pool(size, *rest):
        sizes.append(size)
        return futures.ThreadPoolExecutor(1)

    monkeypatch.setattr(futures, "ProcessPoolExecutor", pool)
    monkeypatch.setattr(executors, "_inherited", [len])
    monkeypatch.setattr(sys, "platform", "win32")
    executors.on_processes(200, len, range(500), lambda part, count: done.append(count))
    assert (sizes, sum(done)) == ([61], 500)
