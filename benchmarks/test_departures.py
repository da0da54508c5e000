"""Departure models: block-banded statistics against dense ones, and the two network methods."""

import json
import time
from pathlib import Path

import numpy as np
import pytest

import qcore as qc
from benchmarks.timing import best_time, duration, peak_memory, versus
from tests.published import CASES, process

TOPIC = "Departure models"
FAMILIES = ("tandem", "split", "merge", "feedforward", "feedback", "overflow", "multiserver")


@pytest.fixture(scope="module")
def queue():
    """The batch queue of Table I in Zhang et al. (2009): six states a level."""
    model = CASES["zhang2009-I-map-util0.8"]["model"]
    return qc.solve_queue(process(model["arrivals"][0]), process(model["nodes"][0]["service"]))


def statistics(stream):
    return stream.moment(3), stream.autocorrelation(range(1, 101)), stream.index_of_dispersion()


def test_cost_is_linear_in_the_level(benchmark, figure, queue):
    def at(level):
        return lambda: statistics(qc.departures.truncated(queue, level))

    benchmark.pedantic(at(2000), rounds=3, warmup_rounds=1)
    long, short = best_time(at(2000)), best_time(at(200))
    name = "at level 2,000 (12,006 states) over level 200"
    figure(
        f"Time for a model and its statistics {name}",
        long / short,
        at_most=15,
        detail=versus(long, short),
    )
    large, small = peak_memory(at(2000)), peak_memory(at(200))
    figure(f"Memory of arrays {name}", large / small, at_most=15, detail=f"{large / 1e6:.1f} MB")


def test_banded_against_dense(benchmark, figure, queue):
    model = qc.departures.truncated(queue, 200)

    def banded():
        return statistics(qc.departures.truncated(queue, 200))

    benchmark.pedantic(banded, rounds=3)
    ours, dense = best_time(banded), best_time(lambda: statistics(qc.MAP(model.D0, model.D1)))
    figure(
        "Statistics at level 200, against dense formulas", dense / ours, detail=versus(ours, dense)
    )


@pytest.mark.parametrize("method", ["fifiqueues", "joint-moments", "truncation"])
def test_network_method(benchmark, figure, method):
    lines = (Path(__file__).parent / "corpus.jsonl").read_text().splitlines()
    cases = [case for case in map(json.loads, lines) if case["family"].startswith(FAMILIES)]
    networks = [qc.Network.from_dict(case["model"]) for case in cases]
    start = time.perf_counter()
    results = benchmark.pedantic(lambda: [qc.solve(network, method) for network in networks])
    seconds = time.perf_counter() - start
    errors = [
        abs(result.stations[name].mean_jobs / truth["mean_jobs"][0] - 1)
        for case, result in zip(cases, results, strict=True)
        for name, truth in case["truth"].items()
        if truth["mean_jobs"][0]
    ]
    figure(
        f"`{method}`: mean error in a station's jobs, on {len(cases)} small open corpus networks",
        100 * np.mean(errors),
        unit="%",
        detail=f"{duration(seconds / len(errors))} a station",
    )
