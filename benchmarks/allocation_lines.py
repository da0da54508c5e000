"""Lines for ``optimize``, and the two slow baselines whose answers allocation_lines.json keeps.

``python -m benchmarks.allocation_lines`` works out whatever that file lacks.
"""

import itertools
import json
from pathlib import Path

import numpy as np

import qcore as qc

STORE = Path(__file__).with_suffix(".json")
SHORT_LINES = 50
# The waiting places of the line of 20 machines.
PLACES = 38
COMPLETIONS, JUDGING_COMPLETIONS = 3_000_000, 30_000_000


def line(rng, machines, scvs=(0.25, 0.5, 1.0, 2.0)):
    """A saturated line without buffers."""
    stations = {}
    for i in range(machines):
        table = {"service": {"mean": rng.uniform(0.7, 1.15), "scv": float(rng.choice(scvs))}}
        table |= {"capacity": 1, "when_full": "block"} if i else {"arrivals": "saturated"}
        stations[f"m{i}"] = table | ({"routes": {f"m{i + 1}": 1}} if i + 1 < machines else {})
    return qc.Network.from_dict({"stations": stations})


def with_buffers(network, buffers):
    network = network.copy()
    for i, places in enumerate(buffers, 1):
        network.update_station(f"m{i}", capacity=int(places) + 1)
    return network


def optimized(network, places):
    budget = places + len(network.stations) - 1
    return qc.optimize(network, "m*.capacity", budget=budget, maximize="network.throughput")


def short_line(number):
    rng, machines = np.random.default_rng([7, number]), 4 + number % 2
    scvs, most = ((0.25, 0.5, 1.0, 2.0), 12) if machines == 4 else ((0.5, 1.0, 2.0), 8)
    return line(rng, machines, scvs), int(rng.integers(3, most, endpoint=True))


def exhaustive(network, places):
    """The greatest throughput, by the exact chain."""
    designs = itertools.product(range(places + 1), repeat=len(network.stations) - 1)
    networks = (with_buffers(network, each) for each in designs if sum(each) == places)
    return max(qc.solve(each, "exact").network.throughput for each in networks)


def long_line():
    return line(np.random.default_rng(101), 20)


def simulated(network, completions, seed):
    return qc.simulate(
        network, completions=completions, seed=seed, progress=False
    ).network.throughput


def greedy_step(network, buffers):
    """One more place, where a simulation with common random numbers finds it best."""
    trials = np.array(buffers) + np.eye(len(buffers), dtype=int)
    found = [simulated(with_buffers(network, each), COMPLETIONS, 1) for each in trials]
    return trials[np.argmax(found)].tolist()


def main():
    store = (
        json.loads(STORE.read_text()) if STORE.exists() else {"exhaustive": [], "greedy": [0] * 19}
    )
    while len(store["exhaustive"]) < SHORT_LINES:
        store["exhaustive"].append(exhaustive(*short_line(len(store["exhaustive"]))))
        STORE.write_text(json.dumps(store) + "\n")
    while sum(store["greedy"]) < PLACES:
        store["greedy"] = greedy_step(long_line(), store["greedy"])
        STORE.write_text(json.dumps(store) + "\n")


if __name__ == "__main__":
    main()
