import numpy as np
import pytest

import qcore as qc
from benchmarks.accuracy import FIELD, read_cases
from benchmarks.blocking_networks import MIXED, line
from benchmarks.timing import best_time, in_turns, peak_memory, versus

TOPIC = "Blocking"
COMPLETIONS = 200_000
FAMILIES = ("line", "blocking-network", "wards", "pallet-loop")


def simulation_time(network):
    completions = COMPLETIONS * len(network.stations)
    return best_time(
        lambda: qc.simulate(network, completions=completions, seed=1, progress=False), budget=0
    )


def long_line(machines):
    return line(np.random.default_rng(1), machines, MIXED)


def field_networks():
    cases = (case for case in read_cases(FIELD) if case["family"] in FAMILIES)
    return [qc.Network.from_dict(case["model"]) for case in cases]


@pytest.mark.parametrize(
    ("name", "networks", "target"),
    [
        ("Lines, job shops, wards and pallet loops", field_networks, 5),
        ("A line of 1,000 machines", lambda: [long_line(1000)], 10),
    ],
)
def test_against_simulation(benchmark, figure, name, networks, target):
    models = networks()
    results = benchmark.pedantic(lambda: [qc.solve(each) for each in models], rounds=3)
    assert {result.method for result in results} == {"blocking"}
    ours, baseline = benchmark.stats["min"], sum(map(simulation_time, models))
    label = f"{name}, against simulating {COMPLETIONS:,} completions a station"
    figure(label, baseline / ours, at_least=target, detail=versus(ours, baseline))


def test_scaling(figure):
    small, large = long_line(1000), long_line(10_000)
    ours, baseline = in_turns(lambda: qc.solve(large), lambda: qc.solve(small), rounds=3)
    label = "10,000 machines against 1,000"
    figure(f"{label}: time", ours / baseline, at_most=15, detail=versus(ours, baseline))
    peaks = peak_memory(lambda: qc.solve(large)), peak_memory(lambda: qc.solve(small))
    sizes = " against ".join(f"{peak / 1e6:.1f} MB" for peak in peaks)
    figure(f"{label}: memory", peaks[0] / peaks[1], at_most=12, detail=sizes)
