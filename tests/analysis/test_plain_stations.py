"""The kernel's own visits against Python's, on any number of threads."""

import pickle
import signal
import threading
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qcore as qc
from qcore.analysis.decomposition.driver import decompose
from qcore.analysis.multiscale.grid import EFFORTS
from qcore.analysis.multiscale.method import Multiscale
from qcore.network.model import graph_of
from qcore.network.result_table import table_of

BURSTS = qc.MMPP([[-0.05, 0.05], [0.02, -0.02]], [2.0, 0.4])


def mixed_network(seed, count=9):
    """With overflow, loops, pools, smooth laws and a few stations that need Python."""
    rng, network = np.random.default_rng(seed), qc.Network()

    def law(mean):
        scv = float(rng.choice([0.1, 0.3, 0.5, 1, 3]))
        return qc.Gamma(mean=mean, scv=scv) if rng.random() < 0.2 else {"mean": mean, "scv": scv}

    for i in range(count):
        routes = {f"s{j}": 0.35 for j in i + 1 + rng.integers(3, size=2) if j < count}
        if rng.random() < 0.3:
            routes[f"s{rng.integers(i + 1)}"] = 0.15
        servers, spills = int(rng.choice([1, 1, 1, 3])), i + 1 < count and rng.random() < 0.25
        source = BURSTS.scaled(rate=rng.uniform(0.5, 1)) if rng.random() < 0.3 else law(1.3)
        network.add_station(
            f"s{i}",
            arrivals=source if not i or rng.random() < 0.3 else None,
            service=law(servers * rng.uniform(0.4, 1)),
            servers=servers,
            capacity=int(rng.choice([3, 4, 7, 12, 12, 140])),
            routes=routes or None,
            overflow={f"s{count - 1}": 0.6} if spills else None,
        )
    return network


def values(result):
    return table_of(result.stations).values


@settings(max_examples=12)
@given(st.integers(0, 10**6))
def test_the_kernel_visits_as_python_does(seed):
    graph = graph_of(mixed_network(seed))
    in_python = Multiscale(graph, EFFORTS[1])
    in_python.unusual = set(range(len(graph.names)))
    ours, theirs = (decompose(x, tol=1e-8) for x in (Multiscale(graph, EFFORTS[1]), in_python))
    assert values(ours) == pytest.approx(values(theirs), rel=1e-5, abs=1e-9)
    assert ours.given_warnings == theirs.given_warnings
    evidence = [x.error_model.stations for x in (ours, theirs)]
    assert evidence[0] == pytest.approx(evidence[1], rel=1e-4, abs=1e-6)
    for name, station in pickle.loads(pickle.dumps(ours.stations)).items():
        expected = theirs.stations[name].jobs_distribution
        assert station.jobs_distribution == pytest.approx(expected, abs=1e-7)


def test_a_plain_network_makes_no_solver_and_its_distributions_have_its_means():
    method = Multiscale(graph_of(qc.example("generated", stations=60, feedback=True)), EFFORTS[1])
    result = decompose(method, tol=1e-4)
    assert not method.solvers
    for station in result.stations.values():
        mass = station.jobs_distribution
        assert mass @ np.arange(len(mass)) == pytest.approx(station.mean_jobs, rel=1e-3)


def test_stations_that_are_not_solved_again_keep_their_balance_and_their_digits():
    graph = graph_of(qc.example("generated", stations=200, feedback=True))
    quick, full = (values(decompose(Multiscale(graph, EFFORTS[1]), tol=x)) for x in (1e-4, 1e-7))
    assert quick == pytest.approx(full, rel=3e-3, abs=1e-5)
    offered, served, loss, _, jobs, _, _, response = quick.T[:8]
    assert served == pytest.approx(offered * (1 - loss), rel=1e-12)
    assert jobs == pytest.approx(served * response, rel=1e-12)


def test_threads_change_no_digit():
    generated = qc.example("generated", stations=1100, feedback=True)
    for network, workers in (generated, 2), (mixed_network(1, 25), 2), (mixed_network(2, 25), 5):
        alone, together = (qc.solve(network, "multiscale", workers=n) for n in (1, workers))
        assert np.array_equal(values(alone), values(together))
        assert alone.given_warnings == together.given_warnings


@pytest.mark.parametrize("method", ["multiscale", "fifiqueues"])
@pytest.mark.parametrize("workers", [1, 3])
def test_the_worst_overload_of_the_first_stage_is_named(method, workers):
    network = qc.Network()
    network.add_station("late", service={"rate": 0.01, "scv": 2})
    for k, rate in enumerate([2, 0.9, 2, 0.5, 0.8, 2, 2]):
        routes = {"late": 1} if rate == 2 else None
        network.add_station(f"s{k}", arrivals={"rate": 1}, service={"rate": rate}, routes=routes)
    with pytest.raises(qc.UnstableError, match="'s3' is unstable: its load is 2,"):
        qc.solve(network, method, workers=workers)


def test_streams_are_freed_behind_the_sweep():
    network = qc.example("generated", stations=2000)
    qc.solve(network)
    tracemalloc.start()
    qc.solve(network, workers=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # One stream has 19 x 20 numbers.
    assert peak < 2000 * 19 * 20 * 8


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="there is no timer")
@pytest.mark.parametrize("workers", [1, 2])
def test_ctrl_c_stops_the_run_and_its_threads(workers):
    class Watched(Multiscale):
        def operations(self):
            self.run = super().operations()
            signal.setitimer(signal.ITIMER_VIRTUAL, 0.01)
            return self.run

    method = Watched(graph_of(qc.example("generated", stations=20_000)), EFFORTS[2])
    threads, handler = threading.active_count(), signal.getsignal(signal.SIGVTALRM)
    signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            decompose(method, workers=workers)
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, handler)
    assert 0 < method.run.solved.mean() < 0.9
    assert threading.active_count() == threads
