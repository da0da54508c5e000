"""The simulator and the exact chain, which share no code, on random models that mix every key."""

import random
from unittest import mock

import pytest

import qcore as qc
from tests.analysis.job_models import random_model
from tests.simulation.models import part_of


def mixed_model(seed):
    """One of the chain's own random models, with some of what those leave out."""
    model, rng = random_model(seed), random.Random(-seed)
    classes, stations = model["classes"], model["stations"]
    queues = [name for name, table in stations.items() if "capacity" in table]
    closed = "population" in classes["x"]
    for name in queues:
        station = stations[name]
        if rng.random() < 0.2:
            station["service"] = {
                "type": "map",
                "D0": [[-4.2, 0.2], [0.1, -1]],
                "D1": [[4, 0], [0, 0.9]],
            }
        if not closed and rng.random() < 0.15:
            station["multiplier"] = rng.choice([0.5, 1.5, 2])
        if rng.random() < 0.15:
            station["failures"] = {"up": {"rate": 0.5}, "repair": {"rate": 1}}
        if rng.random() < 0.1 and "failures" not in station:
            station["servers"] = "infinite"
    if rng.random() < 0.5:
        path = rng.choices([name for name in stations if name != "feeder"], k=rng.randint(1, 3))
        kind = {"population": 1} if rng.random() < 0.3 else {"arrivals": {"rate": 0.5}}
        classes["flow"] = {"path": path, "priority": rng.randint(0, 2), **kind}
    elif len(classes) == 1:  # the same without classes
        for station in stations.values():
            station.update(station.pop("classes").get("x", {}))
            station.pop("becomes", None)
        return {"stations": stations} | ({"population": 2} if closed else {})
    return model


def exactly(network):
    with mock.patch("qcore.analysis.ctmc.jobs.chain.MAX_STATES", 10_000):
        return qc.solve(network, "exact")


def distances(simulated, exact):
    """From each estimate to the exact value or its interval, in half-widths."""
    parts = [(None, None), *((None, c) for c in exact.classes)]
    parts += [(s, c) for s, station in exact.stations.items() for c in (None, *station.classes)]
    for place in parts:
        value, width, low, high = (
            part_of(each, *place)
            for each in (simulated, simulated.half_width, exact.low, exact.high)
        )
        if value.throughput < 1e-3 * simulated.network.throughput:
            continue
        for key, x in value.to_dict().items():
            gap = max(getattr(low, key) - x, x - getattr(high, key), 0)
            yield (
                gap / (getattr(width, key) + 1e-5),
                key,
                place,
                round(x, 5),
                round(getattr(low, key), 5),
            )


def compare(seeds, completions):
    """The distances over those models that are valid and small, and reach a steady state."""
    found = []
    for seed in seeds:
        try:
            network = qc.Network.from_dict(mixed_model(seed))
            exact = exactly(network)
        except (qc.ModelError, qc.UnsupportedError):
            continue
        except qc.DeadlockError:
            with pytest.raises(qc.DeadlockError):
                qc.simulate(network, completions=2 * 10**8, seed=seed)  # some are that rare
            continue
        simulated = qc.simulate(network, completions=completions, seed=seed)
        if simulated.converged:
            found += [(*row, seed) for row in distances(simulated, exact)]
    return found


@pytest.mark.parametrize(
    ("seeds", "completions"),
    [(range(30), 100_000), pytest.param(range(30, 600), 300_000, marks=pytest.mark.slow)],
    ids=["few", "many"],
)
def test_the_intervals_hold_the_exact_values(seeds, completions):
    found = compare(seeds, completions)
    assert len({row[-1] for row in found}) > len(seeds) / 2
    assert [row for row in found if row[0] > 3.5] == []
    # Measures that are 0 by design would flatter the coverage.
    inside = [row[0] <= 1 for row in found if row[0] > 1e-3]
    assert 0.9 < sum(inside) / len(inside) < 0.99
