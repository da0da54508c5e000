"""How much of the processor's arithmetic the default method's station kernel uses."""

import dataclasses
from functools import partial

import numpy as np
import pytest
from scipy.linalg.blas import dgemm

import qcore as qc
from benchmarks.timing import best_time
from qcore.analysis.decomposition.driver import decompose
from qcore.analysis.multiscale.grid import EFFORTS
from qcore.analysis.multiscale.method import Multiscale
from qcore.network.model import graph_of

TOPIC = "The default method"
# Below 1e-4 all arithmetic is in double precision, like that of dgemm.
TOL = 1e-6


def operations(a, service, levels, frequencies):
    """Twice the multiply-adds in a chain's products of blocks, if its phases are in series.

    docs/multiscale.md derives the count. ``a`` is the order of the arrivals.
    """
    b, links = service.phases, np.count_nonzero(np.diag(service.D0, 1))
    assert np.count_nonzero(service.D0) == b + links
    factors = (2 * b + links + 1) * a**3 * (frequencies + 1)
    solves = (7 * b + links + 2) * a**2 * frequencies
    return 2 * levels * (factors + solves + a * b * frequencies**2)


class Recorded(Multiscale):
    """Keeps each station's last call of the kernel, and its operations."""

    keeps_responses = True

    def __init__(self, network):
        super().__init__(graph_of(network), dataclasses.replace(EFFORTS[1], tol=TOL))
        self.calls, self.unusual = {}, set(range(len(network.stations)))
        decompose(self, tol=TOL)

    def serve(self, station, stream):
        visit, solver = super().serve(station, stream), self.solvers[station]
        inflow, capacity = solver.chained, solver.station.capacity
        if solver.outlets:
            a = (
                inflow.process.phases
                if inflow.process
                else round((len(inflow.matrices()) / 2) ** 0.5)
            )
            count = len(self.network.target(station, stream)["c2"])
            call = partial(self.network.respond, inflow, solver.blocks, capacity, inflow.feedback)
            self.calls[station] = call, operations(a, solver.service, capacity + 1, count)
        return visit


@pytest.mark.parametrize(("name", "options"), [("generated", {"stations": 1000}), ("feedback", {})])
def test_share_of_the_dgemm_rate(benchmark, figure, name, options):
    calls, counts = zip(*Recorded(qc.example(name, **options)).calls.values(), strict=True)
    times = []

    def run():  # in turn, as in a solve, so that no station finds its own data in the cache
        times.append([best_time(call, budget=0) for call in calls])

    benchmark.pedantic(run, rounds=30)
    rate = sum(counts) / np.min(times, axis=0).sum()
    A, B, C = (np.asfortranarray(x) for x in np.random.default_rng(0).random((3, 256, 256)))
    peak = 2 * 256**3 / best_time(partial(dgemm, 1, A, B, c=C, overwrite_c=True), budget=0.3)
    detail = f"{rate / 1e9:.1f} against {peak / 1e9:.1f} Gflop/s"
    label = f"The chains of the `{name}` example, share of the `dgemm` rate"
    figure(label, 100 * rate / peak, unit="%", detail=detail)
