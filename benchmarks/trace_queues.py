"""Compare `solve` with replayed queues: python -m benchmarks.trace_queues FOLDER.

The folder holds the traces and queues.json, which lists for each file the service_rate, capacity
and replayed mean_jobs of some single-server queues. Unlimited queues are replayed here.
"""

import argparse
import json
from pathlib import Path

import numpy as np

import qcore as qc
from qcore.processes.trace import untied

MEAN_TARGET, WORST_TARGET = 0.08, 0.25
HEAVY_LOAD, UNLIMITED_TARGET = 0.9, 0.1
LOADS = (0.5, 0.7, 0.8, HEAVY_LOAD, 0.95)


def replayed_jobs(gaps: np.ndarray, load: float, arrivals: int = 10_000_000) -> float:
    """The mean jobs at one unlimited exponential server, by Lindley's recursion on cycled gaps."""
    size = max(arrivals // len(gaps), 2) * len(gaps)
    work = np.random.default_rng(1).exponential(size=size)
    waits = np.cumsum(work * (load / work.mean()) - np.resize(gaps / gaps.mean(), size))
    waits -= np.minimum.accumulate(waits)
    return float(waits[len(gaps) :].mean() + load)


def unlimited_error(trace: qc.Trace, load: float) -> float:
    case = {"service_rate": trace.rate / load, "capacity": None}
    return error(trace, case | {"mean_jobs": replayed_jobs(untied(trace).values, load)})


def error(trace: qc.Trace, case: dict) -> float:
    network = qc.Network()
    service = qc.Exponential(case["service_rate"])
    network.add_station("a", arrivals=trace, service=service, capacity=case["capacity"])
    return qc.solve(network).stations["a"].mean_jobs / case["mean_jobs"] - 1


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    errors, unlimited = [], {}
    for name, cases in json.loads((folder / "queues.json").read_text()).items():
        trace = qc.read_trace(folder / name)
        found = [error(trace, case) for case in cases]
        print(f"{name:35}", *(f"{each:+7.1%}" for each in found))
        errors += found
        unlimited[name] = {load: unlimited_error(trace, load) for load in LOADS}
    mean, worst = np.abs(errors).mean(), np.abs(errors).max()
    print(f"mean {mean:.1%} (target {MEAN_TARGET:.0%}), worst {worst:.1%} ({WORST_TARGET:.0%})")
    print(f"{'unlimited, at load':35}", *(f"{load:7}" for load in LOADS))
    for name, by_load in unlimited.items():
        print(f"{name:35}", *(f"{each:+7.1%}" for each in by_load.values()))
    heavy = max(abs(by_load[HEAVY_LOAD]) for by_load in unlimited.values())
    print(f"worst at load {HEAVY_LOAD}: {heavy:.1%} (target {UNLIMITED_TARGET:.0%})")
    return int(mean > MEAN_TARGET or worst > WORST_TARGET or heavy > UNLIMITED_TARGET)


if __name__ == "__main__":
    raise SystemExit(main())
