"""The default method's results can be differentiated by finite differences."""

import numpy as np
import pytest

import qcore as qc
from benchmarks.random_networks import FAMILIES, random_model
from qcore.analysis.tails import unrefined


def scan(network, name, key, factors):
    """The logarithms of the stations' means and losses, as one rate is scaled."""
    network, rows = network.copy(), []
    process = getattr(network.stations[name], key)
    for factor in factors:
        network.update_station(name, **{key: process.scaled(rate=process.rate * factor)})
        stations = unrefined(qc.solve(network, "multiscale")).stations.values()
        rows.append(
            [(s.mean_jobs, s.mean_wait + 1e-9, s.loss_probability + 1e-9) for s in stations]
        )
    return np.log(rows)


RATES = [("a", "arrivals"), ("a", "service"), ("b", "service"), ("c", "service")]


@pytest.mark.parametrize(("name", "key"), RATES)
def test_central_differences_agree(name, key):
    steps = np.array([1e-2, 1e-4, 1e-6])
    values = np.exp(scan(qc.example("feedback"), name, key, [*1 + steps, *1 - steps]))
    wide, middle, fine = (values[:3] - values[3:]) / (2 * steps[:, None, None])
    assert wide == pytest.approx(fine, rel=0.05)
    assert middle == pytest.approx(fine, rel=1e-3)


@pytest.mark.parametrize("factor", [1, 3**0.75, 3**1.5, 3**-1.5])
def test_nothing_jumps_where_a_window_moves(factor):
    below, above = scan(
        qc.example("feedback"), "a", "service", [factor * (1 - 1e-9), factor * (1 + 1e-9)]
    )
    assert below == pytest.approx(above, abs=1e-6)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_roughest_step_of_a_scan_is_no_jump(family):
    network = qc.Network.from_dict(random_model(family, np.random.default_rng(7)))
    places = np.linspace(0, 1.2, 25)
    for _ in range(5):  # a jump would keep its size as the scan closes in on it
        jobs = scan(network, "s0", "service", np.exp(places))[:, :, 0]
        bends = np.abs(np.diff(jobs, 2, axis=0)).max(axis=1)
        places = np.linspace(*places[[bends.argmax(), bends.argmax() + 2]], 9)
    assert bends.max() < 2e-4


@pytest.mark.parametrize("back", [0.2, 0.4])
def test_rough_first_sweeps_leave_no_trace(back):
    network = qc.example("feedback")
    network.update_station("c", routes={"a": back})
    # So few sweeps allow no rough ones.
    usual, exact = (qc.solve(network, "multiscale", tol=1e-7, max_iter=n) for n in (200, 9))
    for name, station in usual.stations.items():
        assert station.mean_jobs == pytest.approx(exact.stations[name].mean_jobs, rel=1e-6)
