"""Splitting against the ordinary simulation that a small loss would need."""

import qcore as qc
from benchmarks.timing import best_time, versus
from tests.simulation.models import tandem_with_a_rare_loss

TOPIC = "Simulation"
PRECISION, COMPLETIONS = 0.2, 10**7


def test_a_loss_of_one_in_a_billion(benchmark, figure):
    network = tandem_with_a_rare_loss()
    options = {"seed": 1, "progress": False}
    rare = {"rare": "q", "precision": PRECISION}
    result = benchmark.pedantic(qc.simulate, (network,), options | rare, rounds=2)
    loss = result.stations["q"].loss_probability
    exact = qc.solve(network, method="exact").stations["q"].loss_probability
    assert result.converged
    assert abs(loss / exact - 1) < 2 * PRECISION

    # Losses come in clusters. To count them as independent favours the ordinary run.
    seconds = best_time(lambda: qc.simulate(network, completions=COMPLETIONS, **options))
    arrivals = (1.96 / PRECISION) ** 2 / loss
    plain, ours = (
        seconds / COMPLETIONS * arrivals * len(network.stations),
        benchmark.stats.stats.min,
    )
    name = "A loss of 1e-9 in a tandem to ±20%, against an ordinary run, extrapolated"
    figure(name, plain / ours, at_least=1000, detail=versus(ours, plain))
