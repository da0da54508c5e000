"""What ``solve(precision=...)`` saves over simulating, where few stations are in doubt."""

import time

import numpy as np
import pytest

import qcore as qc
from benchmarks.accuracy import CORPUS, FIELD, read_cases
from benchmarks.timing import duration, versus
from qcore.precision.doubts import station_doubts

TOPIC = "Solving to a precision"
PRECISION = 0.03
# The baseline is extrapolated from a run of this length: a half-width falls as its root.
SAMPLE = 10**8


def mostly_easy_network(stations=1000, hard=10):
    """The generated routes, with Poisson sources and exponential service at loads up to 0.76.

    Every hundredth station has a lognormal service of SCV 6 and 15 places.
    """
    network = qc.example("generated", stations=stations)
    for number, (name, station) in enumerate(list(network.stations.items())):
        service, capacity = {"rate": 1.25 * station.service.rate}, None
        if number % (stations // hard) == stations // hard // 2:
            service, capacity = service | {"type": "lognormal", "scv": 6}, 15
        arrivals = station.arrivals and {"rate": station.arrivals.rate}
        network.update_station(name, arrivals=arrivals, service=service, capacity=capacity)
    return network


def test_ten_hard_stations_among_a_thousand(benchmark, figure):
    network = mostly_easy_network()
    options = {"precision": PRECISION, "seed": 1}
    result = benchmark.pedantic(qc.solve, (network,), options, rounds=1)
    assert result.converged
    assert result.method == "multiscale+simulation"
    assert max(station_doubts(result).values()) <= PRECISION
    start = time.perf_counter()
    run = qc.simulate(network, completions=SAMPLE, seed=1, progress=False)
    sample = time.perf_counter() - start
    # The very worst of 1,000 noisy half-widths would flatter us, so ten stations are let off.
    reached = sorted(station_doubts(run).values())[-11]
    ours, baseline = benchmark.stats["min"], sample * (reached / PRECISION) ** 2
    figure(
        "1,000 stations, ten of them hard, to 3%: simulate over solve",
        baseline / ours,
        at_least=10,
        detail=f"{versus(ours, baseline)}, extrapolated from a run of {duration(sample)}",
    )


def _cost_of_intervals(networks):
    """The time to read every measure's interval, and that to solve and read every measure."""
    reading = solving = 0.0
    for network in networks:
        times = []
        for _ in range(2):
            start = time.perf_counter()
            result = qc.solve(network)
            result.stations.columns()
            solved = time.perf_counter()
            result.low.stations.columns(), result.high.stations.columns()
            times.append((solved - start, time.perf_counter() - solved))
        solving, reading = np.min(times, axis=0) + np.array([solving, reading])
    return reading, solving


@pytest.mark.parametrize("which", ["mild corpus", "field corpus", "1,000 stations"])
def test_cost_of_intervals(figure, which):
    if which == "1,000 stations":
        networks = [qc.example("generated", stations=1000)]
    else:
        path = CORPUS if which == "mild corpus" else FIELD
        networks = [qc.Network.from_dict(case["model"]) for case in read_cases(path)]
    reading, solving = _cost_of_intervals(networks)
    figure(
        f"What the intervals add to solving and reading all measures, {which}",
        100 * reading / solving,
        unit="%",
        at_most=30,
        detail=versus(reading, solving),
    )
