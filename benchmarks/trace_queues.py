"""Compare `solve` with replayed queues: python -m benchmarks.trace_queues FOLDER.

The folder holds the traces and queues.json, which lists for each file the service_rate, capacity
and replayed mean_jobs of some single-server queues.
"""

import argparse
import json
from pathlib import Path

import numpy as np

import qcore as qc

MEAN_TARGET, WORST_TARGET = 0.08, 0.25


def error(trace: qc.Trace, case: dict) -> float:
    network = qc.Network()
    service = qc.Exponential(case["service_rate"])
    network.add_station("a", arrivals=trace, service=service, capacity=case["capacity"])
    return qc.solve(network).stations["a"].mean_jobs / case["mean_jobs"] - 1


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    errors = []
    for name, cases in json.loads((folder / "queues.json").read_text()).items():
        trace = qc.read_trace(folder / name)
        found = [error(trace, case) for case in cases]
        print(f"{name:35}", *(f"{each:+7.1%}" for each in found))
        errors += found
    mean, worst = np.abs(errors).mean(), np.abs(errors).max()
    print(f"mean {mean:.1%} (target {MEAN_TARGET:.0%}), worst {worst:.1%} ({WORST_TARGET:.0%})")
    return int(mean > MEAN_TARGET or worst > WORST_TARGET)


if __name__ == "__main__":
    raise SystemExit(main())
