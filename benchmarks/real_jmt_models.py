"""Check the JMT import on six public models: ``python -m benchmarks.real_jmt_models FOLDER``.

The files belong to others and are not in this repository.
"""

import argparse
import math
from pathlib import Path

import qcore as qc

# The arrival rate to set, if any, then a measure of the network and its exact value.
ANSWERS = {
    "line_mm1k.jsimg": (None, "mean_jobs", 4.276904),
    "berack_example1.jsimg": (None, "mean_response", 7.2769),
    "zyy_Network.jsimg": (0.8, "mean_response", 6.742081),
    "zyy_MM420.jsimg": (3.2, "mean_jobs", 5.321438),
}
REFUSALS = {
    "tiasirio_A18.jsimg": ("Preparing", "LCFS", "round robin"),
    "line_mm1_bursty.jsimg": ("3 job classes",),
}


def measured(path: Path, rate: float | None, measure: str) -> float:
    network = qc.load(path)
    for station in network.stations.values():
        if rate and station.arrivals:
            network.update_station(station.name, arrivals=station.arrivals.scaled(rate=rate))
    return getattr(qc.solve(network).network, measure)


def refusal(path: Path) -> str:
    try:
        qc.load(path)
    except qc.UnsupportedError as error:
        return str(error)
    return "accepted"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    outcomes = []
    for name, (rate, measure, exact) in ANSWERS.items():
        value = measured(folder / name, rate, measure)
        right = math.isclose(value, exact, rel_tol=1e-5)
        outcomes.append((right, f"{name}: {measure} {value:.7g}, exactly {exact}"))
    for name, words in REFUSALS.items():
        message = refusal(folder / name)
        outcomes.append((all(word in message for word in words), message))
    for right, text in outcomes:
        print("ok   " if right else "WRONG", text)
    return 0 if all(right for right, _ in outcomes) else 1


if __name__ == "__main__":
    raise SystemExit(main())
