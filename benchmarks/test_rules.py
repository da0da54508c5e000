import pytest

import qcore as qc
from benchmarks.rule_networks import corpus
from benchmarks.test_multiscale import COMPLETIONS, simulation_time
from benchmarks.timing import versus

TOPIC = "Time-outs and balancers"


@pytest.mark.parametrize("family", ["impatient", "balanced"])
def test_against_simulation(benchmark, figure, family):
    networks = [network for name, _, network, _ in corpus() if name.startswith(family)]
    benchmark.pedantic(lambda: [qc.solve(network) for network in networks], rounds=5)
    ours, baseline = benchmark.stats["min"], sum(map(simulation_time, networks))
    figure(
        f"The corpus's `{family}`, against simulating {COMPLETIONS:,} completions a station",
        baseline / ours,
        at_least=5,
        detail=versus(ours, baseline),
    )
