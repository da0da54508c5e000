import numpy as np
import pytest

import qcore as qc

GAPS = np.random.default_rng(1).exponential(1, 2000)


@pytest.mark.parametrize(
    ("load", "capacity", "warned"), [(0.95, None, True), (0.9, None, False), (0.95, 20, False)]
)
def test_a_trace_at_a_nearly_full_unlimited_queue_gets_a_warning(load, capacity, warned):
    service = qc.Exponential(mean=load * GAPS.mean())
    network = qc.Network()
    network.add_station("a", arrivals=GAPS, service=service, capacity=capacity)
    for result in (qc.solve_queue(GAPS, service, capacity), qc.solve(network)):
        assert any("above 0.9" in note for note in result.warnings) == warned


def test_a_law_gets_none():
    assert not qc.solve_queue(qc.Exponential(0.95), qc.Exponential(1)).warnings
