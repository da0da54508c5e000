import subprocess
import sys
import time
import warnings
from functools import partial

import numpy as np
import pytest
from scipy.sparse.linalg import spsolve

import qcore as qc
from benchmarks.line_models import line_model
from benchmarks.test_qbd import balance_equations
from benchmarks.timing import best_time, duration, in_turns, peak_memory, versus

TOPIC = "Single queues and two-moment networks"


def bursty(phases, rate):
    cycle = np.roll(np.eye(phases), 1, axis=1) - np.eye(phases)
    return qc.MMPP(0.1 * cycle, np.linspace(0.5, 1.5, phases)).scaled(rate=rate)


def blocks_of(arrivals, service, capacity):
    ours, theirs = np.eye(arrivals.phases), np.eye(service.phases)
    return {
        "down": np.kron(ours, service.D1),
        "local": np.kron(arrivals.D0, theirs) + np.kron(ours, service.T),
        "up": np.kron(arrivals.D1, theirs),
        "boundary_down": np.kron(ours, service.D1.sum(axis=1, keepdims=True)),
        "boundary_local": arrivals.D0,
        "boundary_up": np.kron(arrivals.D1, service.alpha),
        "levels": capacity + 1,
    }


@pytest.mark.parametrize(
    ("phases", "stages", "capacity", "target"),
    [(4, 5, 1600, 50), (4, 5, 20000, 100), (2, 2, 20000, 50)],
)
def test_solve_queue_against_spsolve(benchmark, figure, phases, stages, capacity, target):
    model = bursty(phases, 0.999), qc.Erlang(stages, mean=1), capacity
    queue = benchmark(qc.solve_queue, *model)
    peer = partial(spsolve, *balance_equations(blocks_of(*model)))
    pi = np.append(1, peer())
    levels = pi[phases:].reshape(capacity, -1).sum(axis=1) / pi.sum()
    np.testing.assert_allclose(queue.jobs_distribution[1:], levels, atol=1e-9)
    ours, theirs = benchmark.stats.stats.min, best_time(peer)
    name = f"`solve_queue` against `spsolve`, MAP/PH/1/{capacity}, m = {phases * stages}"
    figure(name, theirs / ours, at_least=target, detail=versus(ours, theirs))


def test_renewal_queue_against_the_general_solver(benchmark, figure):
    model = qc.Erlang(20, rate=0.999), qc.Erlang(20, mean=1), 1600
    queue = benchmark(qc.solve_queue, *model)
    general = partial(qc.qbd.solve_finite, **blocks_of(*model), method="cyclic-reduction")
    assert general().mean_level == pytest.approx(queue.mean_jobs)
    ours, theirs = benchmark.stats.stats.min, best_time(general, least=2)
    name = "`solve_queue` against cyclic reduction, PH/PH/1/1600, 20 phases each"
    figure(name, theirs / ours, at_least=20, detail=versus(ours, theirs))


@pytest.mark.parametrize("scv", [4, 0.25])
def test_500_servers(benchmark, figure, scv):
    law = qc.fit.moments
    benchmark(qc.solve_queue, law(rate=480, scv=4), law(mean=1, scv=scv), 600, 500)
    figure(f"500 servers, service SCV {scv}", 1e3 * benchmark.stats.stats.min, unit=" ms")


def test_response_quantile(benchmark, figure):
    queue = qc.solve_queue(bursty(4, 0.95), qc.Erlang(5, mean=1), 1600)
    benchmark(queue.response_quantile, 0.99)
    figure("A response-time quantile, MAP/PH/1/1600", 1e3 * benchmark.stats.stats.min, unit=" ms")


def first_solve(stations):
    """Arguments for ``solve``, with a network that has nothing cached yet."""
    return (qc.example("generated", stations=stations), "fifiqueues"), {}


def line_solver_time(network, method):
    solver = pytest.importorskip("line_solver").SolverMAM
    model = line_model(network)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        start = time.perf_counter()
        solver(model, method=method, verbose=False).getAvgQLen()
    return time.perf_counter() - start


def test_fifiqueues_against_line_solver(benchmark, figure):
    # Its other analytic solvers refuse finite stations.
    small = qc.example("generated", stations=20)
    fastest = min(("default", "dec.poisson", "mna"), key=partial(line_solver_time, small))
    benchmark.pedantic(qc.solve, setup=partial(first_solve, 1000), rounds=7)
    ours = benchmark.stats.stats.min
    theirs = line_solver_time(qc.example("generated", stations=1000), fastest)
    name = "`fifiqueues` against line-solver's fastest method, 1,000 feed-forward stations"
    figure(name, theirs / ours, at_least=200, detail=f"{versus(ours, theirs)} ({fastest})")


def test_fifiqueues_scales_linearly(figure):
    small, large = (qc.example("generated", stations=count) for count in (1000, 10_000))
    slow, quick = in_turns(*(partial(qc.solve, net, "fifiqueues") for net in (large, small)))
    name = "`fifiqueues`, 10,000 stations against 1,000"
    figure(f"{name}: time", slow / quick, at_most=12, detail=versus(slow, quick))
    little, much = (peak_memory(partial(qc.solve, net, "fifiqueues")) for net in (small, large))
    detail = f"{much / 1e6:.1f} MB against {little / 1e6:.1f} MB"
    figure(f"{name}: memory", much / little, at_most=12, detail=detail)


def test_server_group(benchmark, figure):
    result = benchmark(qc.solve, qc.example("server-group"), "fifiqueues")
    seconds = benchmark.stats.stats.min
    detail = f"{result.iterations} sweeps, {duration(seconds / len(result.stations))} a station"
    figure("`fifiqueues` on the server group", 1e3 * seconds, unit=" ms", detail=detail)


def import_time(module):
    code = f"import time; t = time.perf_counter(); import {module}; print(time.perf_counter() - t)"
    return float(subprocess.check_output([sys.executable, "-c", code]))


def test_import_cost(benchmark, figure):
    times = []

    def both():
        times.append((import_time("qcore"), import_time("scipy.linalg")))

    benchmark.pedantic(both, rounds=5)
    ours, theirs = np.min(times, axis=0)
    name = "`import qcore` against `import scipy.linalg`"
    figure(name, ours / theirs, at_most=1.5, detail=versus(ours, theirs))
