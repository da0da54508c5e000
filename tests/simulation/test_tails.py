"""Runs that have not met the rare times of their laws, and the intervals of quantiles."""

import math
import pickle

import numpy as np
import pytest

import qcore as qc
from tests.simulation.models import model, queue, run

RARE_BRANCH = qc.HyperExponential([1 - 1e-7, 1e-7], [1, 1e-5])


def covers(result, key, truth, station="q"):
    low, high = (getattr(end.stations[station], key) for end in (result.low, result.high))
    return low <= truth <= high


def pollaczek_khinchine(rate, first, second):
    return rate * first + rate**2 * second / (2 * (1 - rate * first))


def test_a_branch_that_was_never_drawn_is_allowed_for():
    truth = pollaczek_khinchine(0.5, RARE_BRANCH.mean, RARE_BRANCH.moment(2))
    network = queue(0.5, RARE_BRANCH)
    for result in (run(network), qc.simulate(network, max_completions=10**6, seed=1)):
        assert result.stations["q"].mean_jobs < 2 < 500 < truth
        assert covers(result, "mean_jobs", truth)
        assert covers(result, "utilization", 0.505)
        assert result.high.network.mean_jobs > truth
        assert not result.converged
        assert any("too rare" in note for note in result.warnings)


def test_the_intervals_of_a_lognormal_queue_cover():
    law = qc.Lognormal(mean=1, scv=50)
    results = [run(queue(0.5, law), seed=seed) for seed in range(20)]
    assert sum(covers(each, "mean_jobs", pollaczek_khinchine(0.5, 1, 51)) for each in results) >= 18


def test_a_short_buffer_limits_what_a_rare_time_can_do():
    network = queue(0.5, RARE_BRANCH, capacity=5)
    result, exact = run(network), qc.solve(network).stations["q"]
    for key in ("mean_jobs", "loss_probability", "throughput", "mean_response"):
        assert covers(result, key, getattr(exact, key)), key


def test_many_servers_do_not_queue_behind_one_long_job():
    result = run(queue(2, qc.Lognormal(mean=1, scv=10), servers=8))
    assert result.converged
    assert result.half_width.stations["q"].mean_jobs < 0.1


def test_rare_long_repairs_are_allowed_for():
    repair = qc.HyperExponential([1 - 1e-6, 1e-6], [1, 1e-4])
    network = queue(0.5, 1, failures={"up": {"mean": 10}, "repair": repair})
    result = run(network)
    assert covers(result, "mean_jobs", qc.solve(network).stations["q"].mean_jobs)
    assert not result.converged


def test_a_rare_long_gap_is_allowed_for():
    gaps = qc.HyperExponential([1 - 1e-8, 1e-8], [0.5, 1e-8])
    assert covers(run(queue(gaps, 1)), "throughput", 1 / 3)


def test_stations_downstream_share_the_doubt():
    network = model(
        a={"arrivals": {"rate": 0.4}, "service": RARE_BRANCH, "routes": {"b": 1}},
        b={"service": {"rate": 0.6}},
        apart={"arrivals": {"rate": 0.4}, "service": {"rate": 1}},
    )
    widths = run(network).half_width.stations
    assert widths["b"].mean_jobs > 100
    assert widths["apart"].mean_jobs < 0.05


@pytest.mark.parametrize(
    "arrivals",
    [
        qc.MMPP([[-1e-8, 1e-8], [1e-4, -1e-4]], [0.5, 2]),
        qc.BMAP([[[-0.5]], [[0.5 - 5e-7]], *[[[0.0]]] * 998, [[5e-7]]]),
    ],
)
def test_a_phase_or_batch_that_never_came_is_reported(arrivals):
    result = run(queue(arrivals, 1))
    assert not result.converged
    assert "too few" in result.warnings[0]


def test_quantiles_and_shares_of_mm1_lie_in_their_intervals():
    truths = {
        lambda q: q.wait_quantile(0.9): math.log(7) / 0.3,
        lambda q: q.response_quantile(0.99): math.log(100) / 0.3,
        lambda q: q.wait_probability: 0.7,
        lambda q: q.wait_cdf(5): 1 - 0.7 * math.exp(-1.5),
        lambda q: q.response_cdf(2): 1 - math.exp(-0.6),
    }
    results = [run(queue(0.7, 1), 100_000, seed=seed) for seed in range(60)]
    for read, truth in truths.items():
        values, widths, low, high = np.array(
            [[read(x.stations["q"]) for x in (r, r.half_width, r.low, r.high)] for r in results]
        ).T
        assert ((low <= truth) & (truth <= high)).mean() >= 0.88
        assert 1.5 < widths.mean() / values.std() < 3


def test_the_end_to_end_quantile_has_an_interval_that_pickles():
    result = pickle.loads(pickle.dumps(run(queue(0.5, 1))))
    low, high = (end.network.response_quantile(0.9) for end in (result.low, result.high))
    assert 0.95 * high < low < math.log(10) / 0.5 < high
    assert result.high.network.response_quantile(1 - 1e-9) == math.inf
