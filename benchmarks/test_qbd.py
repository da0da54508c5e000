"""The QBD solvers beside line-solver, SciPy's sparse LU, dgemm, and one another."""

from functools import partial

import numpy as np
import pytest
import scipy.sparse
from scipy.linalg.blas import dgemm
from scipy.sparse.linalg import spsolve
from threadpoolctl import threadpool_limits

from benchmarks.timing import best_time, versus
from qcore.qbd import fundamental_matrices, solve_finite
from qcore.studies.bench_problems import generate

TOPIC = "QBD solvers"
pytestmark = pytest.mark.benchmark(max_time=0.3)


def problem(family, size, levels=None, load=0.95):
    return generate(family, size, load, levels, seed=0)


@pytest.mark.parametrize("family", ["dense", "map-ph"])
@pytest.mark.parametrize(("size", "target"), [(4, 20), (16, 8), (64, 2), (256, 1.3)])
def test_g_and_r_against_line_solver(benchmark, figure, family, size, target):
    smc = pytest.importorskip("line_solver.lib.thirdparty.smc")
    blocks = problem(family, size)
    peer = partial(smc.qbd_cr, blocks["down"], blocks["local"], blocks["up"])
    found = benchmark(fundamental_matrices, **blocks)
    np.testing.assert_allclose(found.G, peer()["G"], atol=1e-10)
    ours, theirs = benchmark.stats.stats.min, best_time(peer, budget=0.3, least=5)
    name = f"G and R against line-solver's `qbd_cr`, {family}, m = {size}"
    figure(name, theirs / ours, at_least=target, detail=versus(ours, theirs))


def test_share_of_the_dgemm_rate(benchmark, figure):
    size, blocks = 256, problem("dense", 256)
    steps = benchmark(fundamental_matrices, **blocks).iterations
    # A step is an inverse and six products, and the last has two. Then come one solve, G, R, the
    # residual's two products and the stationary vector.
    operations = (14 * (steps - 1) + 6 + 8 / 3 + 8 + 2 / 3) * size**3
    A, B, C = (np.asfortranarray(block) for block in blocks.values())
    peak = 2 * size**3 / best_time(partial(dgemm, 1, A, B, c=C, overwrite_c=True), budget=0.3)
    rate = operations / benchmark.stats.stats.min
    detail = f"{rate / 1e9:.1f} against {peak / 1e9:.1f} Gflop/s"
    name = "G and R at m = 256, share of the `dgemm` rate"
    figure(name, 100 * rate / peak, unit="%", at_least=60, detail=detail)


def test_residual_near_load_one(benchmark, figure):
    found = benchmark(fundamental_matrices, **problem("map-ph", 64, load=0.99999))
    detail = f"m = 64, {found.iterations} steps"
    figure("Residual of G at load 0.99999", found.residual, unit="", at_most=1e-13, detail=detail)


@pytest.mark.parametrize(
    ("function", "levels", "name", "target"),
    [(solve_finite, 1601, "PH/PH/1/1600", 20), (fundamental_matrices, None, "PH/PH/1", None)],
)
def test_low_rank_against_the_general_solver(benchmark, figure, function, levels, name, target):
    blocks = problem("ph-ph", 400, levels)
    assert benchmark(function, **blocks).method == "low-rank"
    ours = benchmark.stats.stats.min
    general = best_time(partial(function, **blocks, method="cyclic-reduction"), least=3)
    name = f"{name}, 20 phases each: low rank against cyclic reduction"
    figure(name, general / ours, at_least=target, detail=versus(ours, general))


def balance_equations(blocks):
    """The generator's transpose without its first state, and the flow out of that state."""
    down, local, up, length = blocks["down"], blocks["local"], blocks["up"], blocks["levels"] - 1
    eye, kron = scipy.sparse.eye, scipy.sparse.kron
    first, last = eye(1, length), eye(1, length, k=length - 1)
    body = kron(eye(length, k=-1), down) + kron(eye(length), local) + kron(eye(length, k=1), up)
    Q = scipy.sparse.bmat(
        [
            [blocks["boundary_local"], kron(first, blocks["boundary_up"])],
            [kron(first.T, blocks["boundary_down"]), body + kron(last.T @ last, up)],
        ],
        format="csr",
    )
    Q.eliminate_zeros()
    return Q[1:, 1:].T.tocsc(), -Q[:1, 1:].toarray().ravel()


@pytest.mark.parametrize(
    ("size", "capacity", "target"), [(20, 1600, 50), (20, 20000, 100), (4, 20000, 50)]
)
def test_finite_chain_against_spsolve(benchmark, figure, size, capacity, target):
    blocks = problem("map-ph", size, capacity + 1, load=0.999)
    pi = benchmark(solve_finite, **blocks).probabilities
    peer = partial(spsolve, *balance_equations(blocks))
    np.testing.assert_allclose(peer() * pi[0], pi[1:], atol=1e-9)
    ours, theirs = benchmark.stats.stats.min, best_time(peer)
    name = f"`solve_finite` against `spsolve`, MAP/PH/1/{capacity}, m = {size}"
    figure(name, theirs / ours, at_least=target, detail=versus(ours, theirs))


@pytest.mark.default_threads
def test_default_threads_cost_nothing(benchmark, figure):
    calls = {
        f"G and R, m = {size}": partial(fundamental_matrices, **problem("dense", size))
        for size in (4, 64, 128, 256)
    } | {
        f"finite {family}, m = {size}": partial(solve_finite, **problem(family, size, 1601))
        for family, size in (("map-ph", 20), ("map-ph", 100), ("ph-ph", 400))
    }
    benchmark(calls["G and R, m = 128"])
    ratios = {}
    for name, call in calls.items():
        one, default = [], []
        for _ in range(3):
            with threadpool_limits(1):
                one.append(best_time(call, budget=0.1, least=2))
            default.append(best_time(call, budget=0.1, least=2))
        ratios[name] = min(default) / min(one)
    worst = max(ratios, key=ratios.get)
    name = "QBD solvers with default BLAS threads, time over that with one"
    figure(name, ratios[worst], at_most=1.2, detail=f"the worst of {len(calls)}: {worst}")
