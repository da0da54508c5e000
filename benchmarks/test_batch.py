"""M/G/1-type chains and batch queues beside line-solver and SciPy's sparse LU."""

from functools import partial

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import spsolve

import qcore as qc
from benchmarks.timing import best_time, versus
from tests.published import CASES, process
from tests.reproduce.zhang import first_queue

TOPIC = "Batch arrivals"
pytestmark = pytest.mark.benchmark(max_time=0.3)

CASE = CASES["zhang2009-I-map-util0.8"]
BURSTY = process(CASE["model"]["arrivals"][0])


def blocks(service):
    """The chain of the bursty BMAP of Zhang et al. (2009) with this service."""
    arrivals, servers = np.eye(BURSTY.phases), np.eye(service.phases)
    return {
        "down": np.kron(arrivals, service.D1),
        "local": np.kron(BURSTY.D[0], servers) + np.kron(arrivals, service.D0),
        "up": np.array([np.kron(D, servers) for D in BURSTY.D[1:]]),
    }


@pytest.mark.parametrize("phases", [2, 8, 16])
def test_g_against_line_solver(benchmark, figure, phases):
    smc = pytest.importorskip("line_solver.lib.thirdparty.smc")
    chain = blocks(qc.Erlang(phases, mean=1.6))
    steps = np.array([chain["down"], chain["local"], *chain["up"]]) / -chain["local"].min()
    steps[1] += np.eye(len(steps[1]))
    peers = [partial(solver, np.hstack(list(steps))) for solver in (smc.mg1_cr, smc.mg1_fi)]
    found = benchmark(qc.qbd.solve_mg1, **chain)
    for peer in peers:
        np.testing.assert_allclose(found.G, peer(), atol=1e-7)
    ours, theirs = benchmark.stats.stats.min, min(best_time(peer, budget=0.2) for peer in peers)
    name = f"M/G/1-type chain against G alone by line-solver's best, m = {len(found.G)}"
    figure(name, theirs / ours, detail=versus(ours, theirs))


@pytest.mark.parametrize("capacity", [100, 5000])
def test_finite_queue_against_sparse_lu(benchmark, figure, capacity):
    service = qc.Erlang(4, mean=1.6)
    chain, levels = blocks(service), np.arange(capacity + 1)

    def moves(step, block):
        targets = np.clip(levels + step, 0, capacity)
        used = (levels > 0 if step < 0 else levels >= 0).astype(float)
        links = scipy.sparse.coo_array((used, (levels, targets)), shape=(capacity + 1,) * 2)
        return scipy.sparse.kron(links, block)

    Q = sum(
        moves(k, block) for k, block in enumerate([chain["down"], chain["local"], *chain["up"]], -1)
    )
    idle = scipy.sparse.coo_array(([1.0], ([0], [0])), shape=(capacity + 1,) * 2)
    Q = (Q - scipy.sparse.kron(idle, np.kron(np.eye(3), service.D0))).tocsr()
    Q.eliminate_zeros()
    # An empty queue has the first service phase only.
    kept = np.flatnonzero((np.arange(Q.shape[0]) >= 12) | (np.arange(Q.shape[0]) % 4 == 0))
    system, right = Q[kept[1:]][:, kept[1:]].T.tocsc(), -Q[[0]][:, kept[1:]].toarray()[0]
    queue = benchmark(qc.solve_queue, BURSTY, service, capacity)
    weights = spsolve(system, right)
    assert weights @ (kept[1:] // 12) / (1 + weights.sum()) == pytest.approx(queue.mean_jobs)
    ours, theirs = benchmark.stats.stats.min, best_time(partial(spsolve, system, right), budget=0.3)
    name = f"BMAP/E4/1/{capacity} against `spsolve` on its ready matrix"
    figure(name, theirs / ours, detail=versus(ours, theirs))


def test_decay_rate_is_linear_in_the_level(benchmark, figure):
    rate = partial(qc.departures.decay_rate, first_queue(CASE))
    found = benchmark.pedantic(rate, (2000,), rounds=2)
    assert found == pytest.approx(0.999614, abs=2e-6)
    long, short = benchmark.stats.stats.min, best_time(partial(rate, 500), least=2)
    name = "Decay rate at level 2,000 against level 500, time"
    figure(name, long / short, at_most=6, detail=versus(long, short))
