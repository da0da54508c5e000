import pytest

import qcore as qc
from benchmarks.class_networks import fabric
from benchmarks.timing import best_time, peak_memory, versus

TOPIC = "Classes"


@pytest.mark.parametrize("layered", [True, False])
def test_flows_against_simulation(benchmark, figure, layered):
    network = qc.Network.from_dict(fabric(1000, 10_000, layered=layered))
    assert benchmark.pedantic(qc.solve, (network,), rounds=3).method == "multiscale"
    ours = benchmark.stats["min"]
    simulation = best_time(lambda: qc.simulate(network, completions=200_000 * 1000, seed=1))
    paths = "layered" if layered else "crossing"
    label = f"1,000 ports with 10,000 flows on {paths} paths, against 200,000 completions a port"
    figure(label, simulation / ours, at_least=20, detail=versus(ours, simulation))


def test_memory_goes_with_the_hops(figure):
    networks = (qc.Network.from_dict(fabric(n, 10 * n, layered=True)) for n in (250, 1000))
    small, large = (peak_memory(lambda network=network: qc.solve(network)) for network in networks)
    detail = f"{large / 1e6:.0f} MB against {small / 1e6:.0f} MB"
    figure("Memory for four times the ports and flows", large / small, at_most=6, detail=detail)
