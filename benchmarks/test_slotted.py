"""The slotted method on the ten-node tandems of Park et al. (1992), against the simulator."""

import numpy as np
import pytest

import qcore as qc
from benchmarks.timing import duration
from tests.published import CASES, network

TOPIC = "Slotted time"
pytestmark = pytest.mark.benchmark(max_time=0.3)

COMPLETIONS = 200_000_000


def column(measures, key):
    return np.array([getattr(station, key) for station in measures.stations.values()])


@pytest.mark.parametrize("example", [1, 2])
def test_tandem_against_the_simulator(benchmark, figure, example):
    net = network(CASES[f"park1992-tandem{example}"]["model"], time="slotted")
    found, run = benchmark(qc.solve, net), qc.simulate(net, completions=COMPLETIONS, seed=1)
    figure(f"Tandem {example}, time to solve", 1e3 * benchmark.stats.stats.min, unit=" ms")
    for key in ("throughput", "mean_jobs", "mean_response", "loss_probability"):
        true = column(run, key)
        # The faster stations lose too few jobs to count.
        kept = slice(None, None, 2 if key == "loss_probability" else 1)
        errors = 100 * np.abs(column(found, key)[kept] / true[kept] - 1)
        noise = 100 * np.mean(column(run.half_width, key)[kept] / true[kept])
        detail = f"worst station {errors.max():.2g}%; the simulation is within ±{noise:.2g}%"
        figure(f"Tandem {example}, mean error of `{key}`", errors.mean(), unit="%", detail=detail)


def test_fallback_fit(benchmark, figure):
    queue = qc.solve_queue(qc.MMBP(0.8, 0.02, 0.84, 0.05), qc.Geometric(rate=0.28), 4)
    fit = benchmark(qc.fit.mmbp, qc.departures.exact(queue))
    detail = f"{duration(benchmark.stats.stats.min)}; the paper's scan takes 1,000,000"
    assert not fit.exact
    figure("Evaluations for an MMBP that cannot match", fit.iterations, unit="", detail=detail)
