"""The reference lines, by the exact chain and by simulation."""

import pytest

import qcore as qc
from tests.reference import lines

CASES = {name: (network, figures) for name, network, figures in lines.cases()}

# Chains that take more than a moment, and those that no exact method could hold.
LARGE = (
    "line-exp-balanced-5-4",
    "line-exp-balanced-6-2",
    "line-exp-balanced-7-1",
    "line-long-8-0.5-0",
    "line-long-8-4-0",
    "line-long-8-1-2",
    "open-tandem-benchmark-5",
)
TOO_LARGE = ("line-long-20", "line-long-8-0.5-2", "line-long-8-4-2", "open-tandem-benchmark-20")


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] if name.startswith(LARGE) else [])
        for name in CASES
        if not name.startswith(TOO_LARGE)
    ],
)
def test_the_exact_chain_agrees(name):
    network, figures = CASES[name]
    network, first = network.copy(), network.stations["m1"]
    if first.capacity is None and not first.saturated:
        network.update_station("m1", capacity=400)  # less than 1e-20 lies beyond
    result = qc.solve(network, "exact")
    for figure in figures:
        assert figure.read(result) == figure.approx()


def test_the_bowl_beats_its_neighbours():
    def flow(shift):
        means = [lines.BOWL[0] + shift, lines.BOWL[1] - 2 * shift, lines.BOWL[2] + shift]
        return qc.solve(
            lines.line([{"mean": mean} for mean in means], 0), "exact"
        ).network.throughput

    assert flow(-2e-4) < flow(0) > flow(2e-4)


def test_a_lone_unreliable_machine_is_solved_exactly():
    network, figures = CASES["unreliable-mm1"]
    result = qc.solve(network, "multiscale")
    assert [figure.read(result) for figure in figures] == [figure.approx() for figure in figures]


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
