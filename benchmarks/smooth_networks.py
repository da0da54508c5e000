"""Random networks with constant and nearly constant times.

``python -m benchmarks.smooth_networks FILE`` simulates some and writes them as a corpus.
"""

import numpy as np

import qcore as qc
from benchmarks.random_networks import main

FAMILIES = ("smooth-line", "periodic-line", "periodic-merge", "pools", "mixed-line", "mixed-mesh")
MEASURES = ("mean_jobs", "mean_wait", "throughput", "loss_probability")


def _smooth(rng, mean):
    kind = rng.choice(
        ["deterministic", "moments", "uniform", "lognormal"], p=[0.4, 0.3, 0.15, 0.15]
    )
    if kind == "deterministic":
        return {"type": "deterministic", "value": mean}
    if kind == "uniform":
        spread = rng.uniform(0.1, 0.6)
        return {"type": "uniform", "low": mean * (1 - spread), "high": mean * (1 + spread)}
    table = {"mean": mean, "scv": float(rng.choice([0.02, 0.05, 0.1]))}
    return table if kind == "moments" else {"type": "lognormal", **table}


def _bursty(rng, rate):
    if rng.random() < 0.7:
        return {"rate": rate, "scv": float(rng.choice([0.5, 1, 2, 8]))}
    switch = rate * rng.uniform(0.05, 0.3)
    Q = [[-switch, switch], [switch, -switch]]
    return {"type": "mmpp", "Q": Q, "rates": [1.7 * rate, 0.3 * rate]}


def _routes(family, rng):
    """The chances of going from each station to each later one."""
    if family == "periodic-merge":
        flows = int(rng.integers(2, 6))
        routes = np.eye(flows + 3, k=1)
        routes[:flows] = np.eye(flows + 3)[flows]
        return routes
    size = int(rng.choice([5, 8, 12]))
    routes = np.eye(size, k=1)
    for i in range(size - 2) if family == "mixed-mesh" else ():
        if rng.random() < 0.5:
            share = rng.uniform(0.3, 0.7)
            routes[i, i + 1], routes[i, rng.integers(i + 2, size)] = share, 1 - share
    return routes


def random_model(family, rng):
    routes = _routes(family, rng)
    external = np.where(routes.any(axis=0), 0, rng.uniform(0.5, 1.5, len(routes)))
    flows = np.linalg.solve(np.eye(len(routes)) - routes.T, external)
    room = rng.choice([None, 30, 4])
    stations = {}
    for i, flow in enumerate(flows.tolist()):
        servers = int(rng.choice([1, 2, 3, 8])) if family == "pools" else 1
        mean = rng.uniform(0.6, 0.9) * servers / flow
        station = {"service": _smooth(rng, mean), "servers": servers}
        if family.startswith("mixed") and rng.random() < 0.3:
            station["service"] = {"mean": mean, "scv": float(rng.choice([0.5, 1, 4]))}
        if external[i]:
            periodic = family.startswith("periodic") or (family == "pools" and rng.random() < 0.4)
            station["arrivals"] = _smooth(rng, 1 / flow) if periodic else _bursty(rng, flow)
        if room:
            station["capacity"] = room + servers - 1
        if routes[i].any():
            station["routes"] = {f"s{j}": routes[i, j] for j in np.flatnonzero(routes[i])}
        stations[f"s{i}"] = station
    return qc.Network.from_dict({"stations": stations}).to_dict()


def simulated_case(family, seed, completions):
    """A corpus entry, from this many completions a station."""
    model = random_model(family, np.random.default_rng([FAMILIES.index(family), seed]))
    result = qc.simulate(
        qc.Network.from_dict(model), completions=completions * len(model["stations"]), seed=seed
    )
    truth = {
        name: {
            key: [float(f"{getattr(each, key):.6g}") for each in (station, half_width)]
            for key in MEASURES
        }
        for (name, station), half_width in zip(
            result.stations.items(), result.half_width.stations.values(), strict=True
        )
    }
    return {"id": f"{family}-{seed}", "family": family, "model": model, "truth": truth}


if __name__ == "__main__":
    main(__doc__, FAMILIES, simulated_case, count=8, jobs=3_000_000)
