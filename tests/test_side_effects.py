"""Calls leave the process's settings alone, both afterwards and while they run."""

import gc
import os
import re
import signal
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from threadpoolctl import ThreadpoolController

import qcore as qc
from qcore import _warnings

JMT_MODEL = Path(__file__).parent / "data" / "releases" / "1.0" / "network-closed.jsimg"


def keeps_subnormals():
    return sys.float_info.min / 4 > 0


def settings(pools):
    return {
        "threads": [pool.num_threads for pool in pools.lib_controllers],
        "filters": (id(warnings.filters), list(warnings.filters), warnings.showwarning),
        "collector": (gc.isenabled(), gc.get_threshold(), gc.get_freeze_count()),
        "signals": [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)],
        "environment": dict(os.environ),
        "errors": np.geterr(),
        "path": list(sys.path),
    }


def wide_queue():
    source = qc.merge(*[qc.MMPP([[-0.1, 0.1], [0.2, -0.2]], [0.05, 0.2])] * 4)
    service = qc.merge(*[qc.MMPP([[-0.3, 0.3], [0.2, -0.2]], [0.5, 1.2])] * 3)
    return qc.solve_queue(source, service, 3000)


def many_flows():
    """Large enough for whatever only large networks get."""
    net = qc.Network()
    for k in range(120):
        net.add_station(f"port{k}", service=qc.Exponential(3.0), capacity=4)
        path = [f"port{k}", f"port{(k + 1) % 120}"]
        net.add_class(f"flow{k}", arrivals=qc.Exponential(1.0), path=path)
    return net


def test_threads_that_call_at_once_disturb_nothing(tmp_path):
    gaps = np.random.default_rng(1).exponential(size=2000)
    np.save(tmp_path / "gaps.npy", gaps)
    scipy.io.savemat(tmp_path / "gaps.mat", {"gaps": gaps})
    small, flows = qc.example("feedback"), many_flows()
    jobs = [
        wide_queue,
        lambda: qc.solve(qc.example("generated", stations=40), workers=2),
        lambda: qc.solve(flows, "multiscale"),
        lambda: qc.solve(small, "fifiqueues"),
        lambda: qc.simulate(small, completions=10**5, seed=1, progress=False),
        lambda: qc.fit.hyperexponential(gaps, 2),
        lambda: qc.load(JMT_MODEL),
        lambda: [qc.read_trace(tmp_path / name) for name in ("gaps.npy", "gaps.mat") * 10],
    ]

    def run(job):
        job()
        return keeps_subnormals()

    for job in jobs:
        job()  # libraries add filters of their own as they are imported
    pools = ThreadpoolController()
    with pools.limit(limits=2), ThreadPoolExecutor(4) as executor:
        before = settings(pools)
        running = [executor.submit(run, job) for job in jobs * 4]
        while wait(running, timeout=0.001).not_done:
            assert settings(pools) == before
        assert all(future.result() for future in running)
        assert settings(pools) == before


def test_only_code_that_owns_its_process_changes_shared_settings():
    # A change that lasts microseconds slips past a watching thread, so the source is read too.
    changes = re.compile(
        r"catch_warnings|simplefilter|filterwarnings|threadpool_limits|set_num_threads"
        r"|signal\.signal|gc\.(disable|freeze|set_)|np\.seterr|np\.random\.seed|os\.chdir"
        r"|os\.environ\[|rcParams|matplotlib\.use|set_cpu_count|setlocale|field_size_limit"
    )
    examples = re.compile(r"^ *(>>>|\.\.\.) .*", re.MULTILINE)
    root = Path(qc.__file__).parent
    found = {
        file.relative_to(root).as_posix()
        for file in root.rglob("*.py")
        if changes.search(examples.sub("", file.read_text(encoding="utf-8")))
    }
    # The command line, and the two that set up worker processes.
    command_line = {"cli/console.py", "cli/main.py"}
    assert found == {*command_line, "studies/bench_trial.py", "studies/executors.py"}


def test_the_bench_limits_the_threads_of_its_workers_only():
    pools = ThreadpoolController()
    seen = []

    def solver(down, local, up):
        assert {pool.num_threads for pool in pools.lib_controllers} == {1}
        return qc.qbd.fundamental_matrices(down=down, local=local, up=up).G

    with pools.limit(limits=2), ThreadPoolExecutor(1) as executor:
        before = settings(pools)["threads"]
        future = executor.submit(qc.bench, [solver], families=["dense"], sizes=[4], loads=[0.9])
        while wait([future], timeout=0.001).not_done:
            seen.append(settings(pools)["threads"])
    assert [row.status for row in future.result().rows] == ["ok"]
    assert all(threads == before for threads in seen)


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs interval timers")
def test_a_signal_handler_that_interrupts_a_kernel_has_full_arithmetic():
    seen = []
    previous = signal.signal(signal.SIGVTALRM, lambda *_: seen.append(keeps_subnormals()))
    signal.setitimer(signal.ITIMER_VIRTUAL, 0.002, 0.002)
    try:
        for _ in range(10):
            wide_queue()
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, previous)
    assert set(seen) == {True}


def test_a_thread_collects_only_its_own_warnings(recwarn):
    with _warnings.collected() as notes, ThreadPoolExecutor(1) as executor:
        _warnings.warn("ours")
        executor.submit(_warnings.warn, "theirs").result()
    assert notes == ["ours"]
    assert [str(warning.message) for warning in recwarn] == ["theirs"]
