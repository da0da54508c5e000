"""A log with a coarse clock gives the same answer by analysis and by replay."""

import numpy as np
import pytest

import qcore as qc
from qcore.processes.trace import untied
from qcore.report.fits import fit_rows

# Poisson arrivals at rate 20, stamped in whole seconds.
GAPS = np.diff(np.floor(qc.Exponential(20).sample(40_000, rng=1).cumsum()))
LOG = qc.Trace(GAPS, resolution=1)


def server(arrivals):
    network = qc.Network()
    network.add_station("web", arrivals=arrivals, service=qc.Exponential(25), capacity=8)
    return network


@pytest.mark.parametrize("method", ["simulation", "auto", "fifiqueues", "three-moments"])
def test_ties_are_spread_and_reported(method):
    if method == "simulation":
        result = qc.simulate(server(LOG), completions=400_000, seed=1)
    else:
        result = qc.solve(server(LOG), method)
    load = LOG.rate / 25
    exact = (1 - load) * load**8 / (1 - load**9)
    assert result.stations["web"].loss_probability == pytest.approx(exact, rel=0.1)
    assert any("within their tick" in warning for warning in result.warnings)


def test_zeros_without_a_resolution_are_replayed_as_batches():
    result = qc.simulate(server(GAPS), completions=50_000, seed=1)
    assert result.stations["web"].loss_probability > 0.5
    assert any("Trace(values, resolution=1)" in warning for warning in result.warnings)


def test_spreading_keeps_the_mean_and_leaves_the_trace_alone():
    spread = untied(LOG)
    assert spread.mean == pytest.approx(LOG.mean)
    assert spread.values.min() > 0
    assert np.array_equal(LOG.values, GAPS)


def test_fit_is_set_beside_the_spread_data():
    rows = {row["statistic"]: row for row in fit_rows(LOG, qc.fit.hyperexponential(LOG, 1))}
    assert rows["scv"]["data"] == pytest.approx(1, abs=0.05)
