"""What a sweep adds to its solves, what a second worker gives, and sizing a large network."""

import numpy as np

import qcore as qc
from benchmarks.timing import duration, in_turns, versus

TOPIC = "Sweeps and sizing"
CAPACITIES, RATES = range(5, 45), np.linspace(0.5, 1.3, 25).tolist()
GRID = {"s1.capacity": CAPACITIES, "s1.arrivals.rate": RATES}


def solve_by_hand(network):
    for capacity in CAPACITIES:
        for rate in RATES:
            network.update_station("s1", capacity=capacity, arrivals={"rate": rate})
            qc.solve(network).to_dict()


def test_sweep(figure):
    network = qc.example("generated", stations=5)
    network.update_station("s1", arrivals={"rate": 1.0})

    def sweep(workers):
        assert qc.sweep(network, GRID, workers=workers, progress=False).errors == (None,) * 1000

    one, two, loop = in_turns(
        lambda: sweep(1), lambda: sweep(2), lambda: solve_by_hand(network.copy()), rounds=2
    )
    figure(
        "Sweep of 1,000 points, over solving each and reading its losses",
        one / loop,
        at_most=1.1,
        detail=versus(one, loop),
    )
    figure("The same sweep, two workers over one", one / two, at_least=1.6, detail=versus(two, one))


def test_sizing_every_buffer(benchmark, figure):
    network = qc.example("generated", stations=1000)
    arguments = network, "*.capacity", "*.loss_probability<=1e-4"
    sizing = benchmark.pedantic(qc.size, arguments, rounds=1)
    seconds = duration(benchmark.stats["min"])
    figure("Sizing the buffers of 1,000 stations", sizing.solves, unit=" solves", detail=seconds)
