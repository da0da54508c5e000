import numpy as np
import pytest
from scipy import linalg, stats

import qcore as qc
from qcore._kernels import em
from qcore.fit import markovian
from qcore.fit.branches import Branches

RATES = np.array([0.2, 2, 30])
MOVES = np.array([[0.9, 0.08, 0.02], [0.01, 0.95, 0.04], [0.02, 0.01, 0.97]])
TRUTH = qc.MAP(-np.diag(RATES), RATES[:, None] * MOVES)


def likelihood(process, values):
    row, total = process.alpha, 0.0
    for step in linalg.expm(process.D0 * values[:, None, None]) @ process.D1:
        row = row @ step
        total += np.log(row.sum())
        row = row / row.sum()
    return total / len(values)


@pytest.mark.parametrize("count", [1, 2, 3, 7, 8, 13])
@pytest.mark.parametrize("size", [1, 272, 273, 900])
def test_forward_backward_equals_the_plain_one(count, size):
    rng = np.random.default_rng(count)
    x, means, k = rng.lognormal(size=size), rng.lognormal(size=count), 1 + np.arange(count) % 3
    P, start = rng.dirichlet(np.ones(count), count), rng.dirichlet(np.ones(count))
    density = stats.gamma.pdf(x[:, None], k, scale=means / k)
    ahead, behind, scales = np.empty_like(density), np.ones_like(density), np.empty(size)
    for j in range(size):
        ahead[j] = (ahead[j - 1] @ P if j else start) * density[j]
        scales[j] = ahead[j].sum()
        ahead[j] /= scales[j]
    for j in range(size - 2, -1, -1):
        behind[j] = P @ (density[j + 1] * behind[j + 1]) / scales[j + 1]
    posterior = ahead * behind

    table = Branches(k, 1e-30).table(np.log(means))
    total, sums, moves, ends = em.chain_step(x, 1.0, table, P, start, em.chain_work(size, count))
    assert total == pytest.approx(np.log(scales).sum(), rel=1e-10)
    assert sums[:2] == pytest.approx(np.array([np.ones(size), x]) @ posterior, rel=1e-9)
    assert moves == pytest.approx(
        P * (ahead[:-1].T @ (density * behind / scales[:, None])[1:]), rel=1e-9
    )
    assert ends == pytest.approx(posterior[[0, -1]], rel=1e-9)


def test_a_known_map_is_recovered():
    values = TRUTH.sample(100_000, rng=1)
    fit = qc.fit.markovian_arrivals(values, states=3)
    assert fit.converged
    assert fit.process.mean == pytest.approx(values.mean(), rel=1e-9)
    assert np.sort(-np.diag(fit.process.D0)) == pytest.approx(RATES, rel=0.04)
    lags = [1, 5, 20]
    assert fit.process.autocorrelation(lags) == pytest.approx(TRUTH.autocorrelation(lags), abs=0.02)


def test_the_reported_likelihood_is_that_of_the_process():
    values = TRUTH.sample(2_000, rng=2)
    fit = qc.fit.markovian_arrivals(values, states=4)
    assert fit.process.phases == 4
    assert fit.mean_log_likelihood == pytest.approx(likelihood(fit.process, values), abs=1e-9)
    assert fit.mean_log_likelihood > likelihood(TRUTH, values)


def test_pieces_of_a_long_trace_join_up(monkeypatch):
    values = TRUTH.sample(20_000, rng=3)
    whole = qc.fit.markovian_arrivals(values)
    monkeypatch.setattr(markovian, "_WORK", 9_000)
    pieces = qc.fit.markovian_arrivals(values)
    assert pieces.mean_log_likelihood == pytest.approx(whole.mean_log_likelihood, abs=1e-5)
    assert pieces.process.mean == pytest.approx(values.mean(), rel=1e-9)


def test_regular_gaps_get_erlang_branches():
    fit = qc.fit.markovian_arrivals(qc.Erlang(3, mean=1).sample(5_000, rng=1), states=3)
    assert fit.process.scv == pytest.approx(1 / 3)


def test_a_trace_that_changes_regime_once_keeps_its_rate():
    values = np.random.default_rng(1).exponential(np.repeat([1, 100], 3_000))
    assert qc.fit.markovian_arrivals(values, 2).process.mean == pytest.approx(
        values.mean(), rel=1e-8
    )
