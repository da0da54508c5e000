"""The text above the figures on the manual's performance page."""

import importlib.metadata
import os
import platform
from pathlib import Path

_PACKAGES = ("numpy", "scipy", "numba", "pandas", "line-solver", "simpy", "ciw")


def _processor() -> str:
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        return platform.processor()
    facts = {key.strip(): value.strip() for key, _, value in (x.partition(":") for x in lines)}
    flags = facts.get("flags", "").split()
    vectors = "AVX-512" if "avx512f" in flags else "AVX2" if "avx2" in flags else platform.machine()
    return f"{facts.get('model name', platform.machine())} ({vectors})"


def introduction() -> str:
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in _PACKAGES)
    return f"""# Performance

`make bench` measures every figure below in one run, and writes this page. The *baseline build* is a
built checkout of release 1.0, which `QCORE_BASELINE` names; without one, its rows are left out.

Each figure is a ratio of wall times in that run: qcore through its public API, against a peer or
the baseline named. Quick calls count their best of many repeats; slow ones run once. BLAS has one
thread unless the row says otherwise. Times on a shared machine vary by tens of percent between
runs, so trust the ratios more than the times. The problems are in `benchmarks/`. For errors, see
[choosing a method](methods.md).

- Hardware: {_processor()}, {os.cpu_count()} cores, {platform.system()}.
- Software: Python {platform.python_version()}, {versions}.
"""
