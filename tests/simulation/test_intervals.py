"""Whether the 95% intervals hold the truth 95% of the time. Run with -s to see the shares."""

import json
from pathlib import Path

import numpy as np
import pytest

import qcore as qc
from tests.simulation.models import queue

CORPUS = Path(__file__).parents[2] / "benchmarks" / "corpus.jsonl"
SEEDS = 200
BURSTY = {
    "arrivals": qc.MMPP([[-0.05, 0.05], [0.1, -0.1]], [0.4, 2.2]),
    "service": qc.fit.moments(rate=1.3, scv=3),
    "capacity": 20,
}


def coverage(network, exact, **length):
    results = [qc.simulate(network, seed=seed, **length) for seed in range(SEEDS)]
    shares = {}
    for key, truth in exact.items():
        errors = np.array([getattr(result.stations["q"], key) for result in results]) - truth
        widths = [getattr(result.half_width.stations["q"], key) for result in results]
        shares[key] = float(np.mean(abs(errors) <= widths))
    print(length, shares)
    return shares


LENGTHS = [{"completions": 200_000}, {"completions": 10**6}, {"precision": 0.05}]


@pytest.mark.slow
@pytest.mark.parametrize("length", LENGTHS, ids=str)
def test_coverage_of_mm1_at_high_load(length):
    exact = {"mean_jobs": 9, "mean_response": 10, "throughput": 0.9, "utilization": 0.9}
    assert all(0.92 <= share <= 0.98 for share in coverage(queue(0.9), exact, **length).values())


@pytest.mark.slow
@pytest.mark.parametrize("length", LENGTHS, ids=str)
def test_coverage_of_a_bursty_queue(length):
    solved = qc.solve_queue(**BURSTY)
    keys = ("mean_jobs", "mean_response", "throughput", "loss_probability")
    shares = coverage(queue(**BURSTY), {key: getattr(solved, key) for key in keys}, **length)
    assert all(0.92 <= share <= 0.98 for share in shares.values())


def agreement(cases, completions_a_station):
    """By measure, each estimate's distance from the reference in joint half-widths."""
    distances = {"mean_jobs": [], "throughput": [], "loss_probability": []}
    for seed, case in enumerate(map(json.loads, cases)):
        completions = completions_a_station * len(case["truth"])
        result = qc.simulate(
            qc.Network.from_dict(case["model"]), completions=completions, seed=seed
        )
        for name, truth in case["truth"].items():
            for key, (value, width) in truth.items():
                if value:  # where the reference saw no loss, it has no interval
                    joint = np.hypot(width, getattr(result.half_width.stations[name], key))
                    distances[key].append(abs(getattr(result.stations[name], key) - value) / joint)
    return {key: np.array(values) for key, values in distances.items()}


def test_one_network_of_each_family_agrees_with_the_corpus():
    distances = np.concatenate(
        list(agreement(CORPUS.read_text().splitlines()[:10], 150_000).values())
    )
    assert np.mean(distances <= 1) > 0.85
    assert distances.max() < 2.5


@pytest.mark.slow
def test_the_corpus_agrees_as_often_as_the_intervals_predict():
    for key, distances in agreement(CORPUS.read_text().splitlines(), 500_000).items():
        share = np.mean(distances <= 1)
        print(f"{key}: {share:.1%} of {len(distances)}, worst {distances.max():.2f} half-widths")
        assert 0.92 <= share <= 0.99
        assert distances.max() < 2.5
