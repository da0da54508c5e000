"""What solves share in a study changes no digit, unless they are told to start from a solution."""

import numpy as np
import pytest

import qcore as qc
from benchmarks.blocking_networks import breakdowns, job_shop, line, pallet_loop, teams
from qcore.analysis.resolving import Memory
from qcore.studies.parameters import parameter, with_values

FAMILIES = {
    "line": lambda rng: line(rng, 10, (0.5, 1.0, 2.0)),
    "smooth": lambda rng: line(rng, 3, (0.0, 0.5)),
    "breakdowns": breakdowns,
    "teams": teams,
    "shop": job_shop,
    "loop": pallet_loop,
}


def variant(network, name, value):
    return with_values(network, [parameter(network, name)], [value])


def variants(network, rng, count):
    stations = [each for each in network.stations.values() if each.capacity]
    for k in rng.integers(len(stations), size=count):
        station = stations[k]
        key, value = [
            ("capacity", station.capacity + 1),
            ("capacity", station.capacity + 2),
            ("service.rate", station.service.rate * 1.05),
            ("service.scv", 1.5),
        ][rng.integers(4)]
        yield variant(network, f"{station.name}.{key}", value)


def figures(result):
    return [each.to_dict() for each in result.stations.values()], result.warnings


@pytest.mark.parametrize("family", FAMILIES)
def test_blocking(family):
    rng = np.random.default_rng(2)
    network, memory = FAMILIES[family](rng), Memory().recording()
    with memory.in_use():
        qc.solve(network, "blocking", effort=1, tol=1e-5)
    sweeps = []
    for each in variants(network, rng, 2):
        cold = qc.solve(each, "blocking", effort=1, tol=1e-4)
        with Memory(memory.kept).in_use():
            assert figures(qc.solve(each, "blocking", effort=1, tol=1e-4)) == figures(cold)
        with memory.resumed().in_use():
            warm = qc.solve(each, "blocking", effort=1, tol=1e-4)
        assert warm.network.throughput == pytest.approx(cold.network.throughput, rel=1e-3)
        assert warm.network.mean_jobs == pytest.approx(cold.network.mean_jobs, rel=5e-3)
        sweeps.append((warm.iterations, cold.iterations))
    assert np.less(*np.sum(sweeps, axis=0))
