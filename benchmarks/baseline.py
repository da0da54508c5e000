"""This build beside an earlier one, whose built checkout ``QCORE_BASELINE`` names."""

import os
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest

_WORKER = """
import sys, time, qcore as qc
exec(sys.argv[1])
for _ in sys.stdin:
    start = time.process_time()
    exec(sys.argv[2])
    print(time.process_time() - start, flush=True)
"""


def earlier_build() -> str:
    return os.environ.get("QCORE_BASELINE") or pytest.skip("set QCORE_BASELINE to a built checkout")


def against_baseline(set_up: str, statement: str, rounds: int = 7) -> tuple[float, float]:
    """The least CPU time of the statement here, and there. Both find ``qc`` imported.

    The two take turns, so that other load on the machine weighs on them alike.
    """
    command = [sys.executable, "-c", _WORKER, set_up, statement]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
    with ExitStack() as stack:
        workers = [
            stack.enter_context(
                subprocess.Popen(command, cwd=top, env=os.environ | {"PYTHONPATH": top}, **pipes)
            )
            for top in (str(Path(__file__).parents[1]), earlier_build())
        ]
        now, before = np.min([list(map(_turn, workers)) for _ in range(rounds)], axis=0)
    return now, before


def memory_against_baseline(statement: str) -> tuple[int, int]:
    """The most bytes resident in a new process that runs the statement here, and there."""
    # `getrusage` would count this process too, from which the new one is forked.
    if not Path("/proc/self/status").exists():
        pytest.skip("the peak is read from Linux's /proc")
    peak = "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    command = [sys.executable, "-c", f"import qcore as qc\n{statement}\n{peak}"]
    now, before = (
        int(subprocess.check_output(command, cwd=top, env=os.environ | {"PYTHONPATH": top}))
        for top in (str(Path(__file__).parents[1]), earlier_build())
    )
    return 1024 * now, 1024 * before


def _turn(worker: subprocess.Popen) -> float:
    worker.stdin.write(b"\n")
    return float(worker.stdout.readline())
