import pytest

import qcore as qc
from benchmarks.timing import best_time, versus

TOPIC = "Small losses"


def test_sizing_every_buffer(benchmark, figure):
    network = qc.example("generated", stations=1000)
    arguments = network, "*.capacity", "*.loss_probability<=1e-9"
    sizing = benchmark.pedantic(qc.size, arguments, rounds=1)
    assert max(each.loss_probability for each in sizing.result.stations.values()) <= 1e-9
    ours = benchmark.stats["min"]
    for name, model in ("given", network), ("sized", sizing.network):
        baseline = best_time(lambda model=model: qc.solve(model), least=3)
        label = f"Sizing 1,000 buffers for 1e-9, against an ordinary solve of the {name} network"
        figure(label, ours / baseline, at_most=100, detail=versus(ours, baseline))


@pytest.mark.parametrize("stations", [5, 1000])
def test_reading_every_loss(benchmark, figure, stations):
    network = qc.example("generated", stations=stations)
    benchmark.pedantic(lambda: qc.solve(network).to_dict(), rounds=5, warmup_rounds=1)
    ours, baseline = benchmark.stats["min"], best_time(lambda: qc.solve(network), least=5)
    label = f"`solve` and `to_dict()` on {stations:,} generated stations, against `solve` alone"
    figure(label, ours / baseline, detail=versus(ours, baseline))
