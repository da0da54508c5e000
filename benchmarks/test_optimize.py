"""``optimize`` against exhaustive search, a greedy search by simulation, and single solves."""

import json
import time

import numpy as np
import pytest

import qcore as qc
from benchmarks import allocation_lines as lines
from benchmarks.timing import versus

TOPIC = "Optimising"
STORED = json.loads(lines.STORE.read_text())


def timed(function, *arguments, **options):
    start = time.process_time()
    return function(*arguments, **options), time.process_time() - start


def solve_time(network):
    """Of a solve from nothing, with none of its measures read."""
    return min(timed(qc.solve, network.with_stations(network.stations.values()))[1] for _ in "123")


def test_short_lines(figure):
    gaps, proven = [], 0
    for number, greatest in enumerate(STORED["exhaustive"]):
        best = lines.optimized(*lines.short_line(number))
        exact = best.result if best.result.method == "exact" else qc.solve(best.network, "exact")
        gaps.append(100 * max(1 - exact.network.throughput / greatest - 1e-10, 0))
        proven += best.optimality == "proven"
    detail = f"{gaps.count(0)} are optimal, and {proven} are proven so"
    name = f"{len(gaps)} lines of 4 and 5 machines: the worst shortfall from exhaustive search"
    figure(name, max(gaps), unit="%", at_most=0.3, detail=detail)


def test_against_greedy_simulation(figure):
    network, places = lines.long_line(), lines.PLACES
    solve_time(network)
    best, ours = timed(lines.optimized, network, places)
    even, greedy = (lines.with_buffers(network, x) for x in ([places // 19] * 19, STORED["greedy"]))
    # Another seed judges all three.
    judged = [
        lines.simulated(x, lines.JUDGING_COMPLETIONS, 2) for x in (even, greedy, best.network)
    ]
    gains = [100 * (each / judged[0] - 1) for each in judged[1:]]
    label, detail = "A line of 20 machines", f"{gains[1]:.2f}% against {gains[0]:.2f}%"
    figure(
        f"{label}: share of the greedy search's gain",
        100 * gains[1] / gains[0],
        unit="%",
        at_least=80,
        detail=detail,
    )
    runs = 19 * places
    baseline = runs * min(timed(lines.simulated, even, lines.COMPLETIONS, 1)[1] for _ in "123")
    figure(
        f"{label}: speed against it", baseline / ours, at_least=20, detail=versus(ours, baseline)
    )


@pytest.mark.parametrize(
    ("name", "build", "each"),
    [
        ("1,000 dropping stations", lambda: qc.example("generated", stations=1000), 12),
        ("A line of 200 machines", lambda: lines.line(np.random.default_rng(103), 200), 3),
    ],
)
def test_large_networks(figure, name, build, each):
    network = build()
    queues = [station.name for station in network.stations.values() if station.capacity]
    for station in queues:
        network.update_station(station, capacity=each)
    cold = solve_time(network)
    options = {"budget": each * len(queues), "maximize": "network.throughput"}
    best, ours = timed(qc.optimize, network, "*.capacity", **options)
    gain = best.gain / (best.result.network.throughput - best.gain)
    even, found = (
        lines.simulated(x, lines.JUDGING_COMPLETIONS, 2) for x in (network, best.network)
    )
    detail = f"{versus(ours, cold)}; it gains {gain:.1%}, and {found / even - 1:.1%} in simulation"
    figure(f"{name}: time, in solves from nothing", ours / cold, at_most=300, detail=detail)


@pytest.mark.parametrize(
    ("name", "build", "station"),
    [
        ("a line with breakdowns", lambda: qc.example("production-line"), "weld"),
        ("200 dropping stations", lambda: qc.example("generated", stations=200), "s150"),
    ],
)
def test_sweep_against_separate_solves(figure, name, build, station):
    network, sizes, measure = build(), range(4, 24), f"{station}.mean_jobs"

    def by_hand():
        for size in sizes:
            network.update_station(station, capacity=size)
            assert qc.solve(network).warnings is not None

    grid = {f"{station}.capacity": sizes}
    ours = min(timed(qc.sweep, network, grid, measures=measure)[1] for _ in "12")
    baseline = min(timed(by_hand)[1] for _ in "12")
    figure(
        f"Sweeping a capacity of {name}, against separate solves",
        baseline / ours,
        detail=versus(ours, baseline),
    )
