"""The reference lines, by the exact chain and by simulation."""

import pytest

import qcore as qc
from tests.reference import lines

CASES = {name: (network, figures) for name, network, figures in lines.cases()}


@pytest.mark.parametrize("name", CASES)
def test_simulation_agrees(name):
    network, figures = CASES[name]
    completions = 40_000 * len(network.stations) * (30 if "failures" in network.features else 1)
    result = qc.simulate(network, completions=completions, seed=1)
    assert result.half_width.network.throughput < 0.03 * result.network.throughput
    for figure in figures:
        assert figure.read(result) == figure.approx(width=2.5 * figure.read(result.half_width))


def test_an_unlimited_queue_before_a_slower_line_is_unstable():
    with pytest.raises(qc.UnstableError, match="'m1' is unstable"):
        qc.simulate(lines.unlimited_first(1.02 * lines.LARGEST_STABLE_RATE), seed=1)
