"""What solves share in a study changes no digit, unless they are told to start from a solution."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qcore as qc
from benchmarks.blocking_networks import breakdowns, job_shop, line, pallet_loop, teams
from qcore.analysis.multiscale.reuse import Remembering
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


@settings(max_examples=12)
@given(st.integers(0, 10**6))
def test_multiscale_keeps_every_digit(seed):
    rng = np.random.default_rng(seed)
    network = qc.Network()
    for i in range(8):
        later, sent = [f"s{j}" for j in range(i + 1, 8)], {}
        for key, chance in (("routes", 0.9), ("overflow", 0.2)):
            targets = later + [f"s{max(i - 1, 0)}"] * (key == "routes" and rng.random() < 0.2)
            if targets and rng.random() < chance:
                picked = rng.permutation(targets)[: rng.integers(1, 3)].tolist()
                sent[key] = dict.fromkeys(picked, 1 / len(picked) if picked[0] in later else 0.3)
        network.add_station(
            f"s{i}",
            arrivals={"rate": 0.5, "scv": 2} if i < 2 or rng.random() < 0.2 else None,
            service={"rate": rng.uniform(0.8, 2), "scv": rng.choice([0, 0.1, 0.5, 1, 1, 1, 2, 2])},
            capacity=20 if i == 7 else int(rng.integers(2, 6)),
            **sent,
        )
    memory = Memory()
    for each in variants(network, rng, 4):
        with memory.in_use():
            result = qc.solve(each, "multiscale")
        alone = qc.solve(each, "multiscale")
        for name, station in result.stations.items():
            assert station.mean_jobs == alone.stations[name].mean_jobs


def test_a_sweep_visits_only_what_its_change_reaches(monkeypatch):
    network, visited, let_go = qc.Network(), [], Remembering.let_go
    for i in range(6):
        network.add_station(
            f"s{i}",
            arrivals=None if i else {"rate": 1, "scv": 3},
            service={"rate": 1.1, "scv": 2},
            capacity=9,
            routes={f"s{i + 1}": 1} if i < 5 else None,
        )

    def note_visits(method):
        visited.extend(np.flatnonzero(~method.unreached))
        let_go(method)

    monkeypatch.setattr(Remembering, "let_go", note_visits)
    table = qc.sweep(network, {"s4.capacity": [3, 4, 5]}, measures="s5.mean_jobs")
    assert visited == [0, 1, 2, 3, 4, 5, 4, 5, 4, 5]
    alone = qc.solve(variant(network, "s4.capacity", 5))
    assert table["s5.mean_jobs"][-1] == alone.stations["s5"].mean_jobs
