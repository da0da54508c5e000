"""Random stable models with extreme parameters, on which no answer may be impossible.

python -m benchmarks.extreme_models [FROM TO] [--method auto]
"""

import argparse
import time
import warnings
from collections import Counter

import numpy as np

import qcore as qc


def _wide(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _pick(rng, *options):
    return options[rng.integers(len(options))]


def _law(rng, mean):
    return _pick(
        rng,
        {"mean": mean},
        {"mean": mean, "scv": _wide(rng, 0.1, 10)},
        {"mean": mean, "scv": _wide(rng, 1, 1e4)},
        {"mean": mean, "scv": _wide(rng, 1e-4, 1)},
        {"type": "deterministic", "value": mean},
        {"type": _pick(rng, "gamma", "lognormal"), "mean": mean, "scv": _pick(rng, 0.01, 4, 100)},
    )


def _source(rng, rate):
    kind = rng.random()
    if kind < 0.65:
        return _law(rng, 1 / rate)
    if kind < 0.85:
        on, switching = _wide(rng, 1e-4, 0.9), rate * _wide(rng, 1e-6, 1e3)
        calm = rate * _pick(rng, 0, 0.5)
        Q = switching * np.array([[on - 1, 1 - on], [on, -on]])
        return qc.MMPP(Q, [calm + (rate - calm) / on, calm])
    size = int(_wide(rng, 2, 200))
    D = np.zeros((size + 1, 1, 1))
    D[size], D[0] = rate / size, -rate / size
    return qc.BMAP(D)


def _links(rng, size, i, total):
    """Mostly forwards, and now and then to any station."""
    targets = np.arange(size) if rng.random() < 0.25 else np.arange(i + 1, size)
    row = np.zeros(size)
    if len(targets):
        chosen = rng.choice(targets, min(len(targets), rng.integers(1, 3)), replace=False)
        row[chosen] = [_pick(rng, 1, 1, 1, _wide(rng, 1e-9, 1)) for _ in chosen]
        row *= (total if chosen.min() > i else min(total, _pick(rng, 0.3, 0.9, 0.999))) / row.sum()
    return row


def _closed(rng, size, unit):
    stations = {}
    for i in range(size):
        routes = {f"s{(i + 1) % size}": 1.0}
        if size > 2 and rng.random() < 0.4:
            share = _wide(rng, 1e-6, 0.99)
            routes = {f"s{(i + 1) % size}": 1 - share, f"s{(i + 2) % size}": share}
        stations[f"s{i}"] = {
            "service": _law(rng, unit * _wide(rng, 1e-3, 1e3)),
            "servers": _pick(rng, 1, 1, 1, 3, "infinite"),
            "routes": routes,
        }
    return {"population": _pick(rng, 1, 2, 10, 100), "stations": stations}


def extreme_model(seed):
    """A network of 1 to 6 stations that has a steady state."""
    rng = np.random.default_rng(seed)
    size, unit = int(rng.integers(1, 7)), _pick(rng, 1, 1, 1e-9, 1e9)
    if size > 1 and rng.random() < 0.1:
        return qc.Network.from_dict(_closed(rng, size, unit))
    room = [_pick(rng, None, None, 0, 1, 5, 30, 1000) for _ in range(size)]
    routes = np.array([_links(rng, size, i, _pick(rng, 1, 1, 0.5)) for i in range(size)])
    overflow = np.zeros((size, size))
    for i in range(size):
        if room[i] is not None and rng.random() < 0.3:
            overflow[i] = _links(rng, size, i, _pick(rng, 1, 0.5))
    # A job takes a route or overflows, so these visits bound the true ones.
    external = np.array([i == 0 or rng.random() < 0.3 for i in range(size)]) / unit
    external *= [_wide(rng, 1e-3, 1e3) for _ in range(size)]
    flows = np.zeros(size)
    for full in np.ndindex(*[1 + row.any() for row in overflow]):
        onward = np.where(np.array(full)[:, None], overflow, routes)
        flows = np.maximum(flows, np.linalg.solve(np.eye(size) - onward.T, external))
    stations = {}
    for i in range(size):
        servers = _pick(rng, 1, 1, 1, 1, 2, 8, 50)
        load = _pick(rng, _wide(rng, 1e-9, 0.1), rng.uniform(0.1, 0.95), 1 - _wide(rng, 1e-4, 0.1))
        if room[i] is not None and rng.random() < 0.35:
            load = _pick(rng, 1, _wide(rng, 1, 1e6))
        rate = flows[i] if flows[i] > 1e-13 * flows.max() else flows.max()
        station = {"service": _law(rng, load * servers / rate), "servers": servers}
        if room[i] is not None:
            station["capacity"] = servers + room[i]
        elif rng.random() < 0.2:
            station["servers"] = "infinite"
        if external[i]:
            station["arrivals"] = _source(rng, external[i])
        for key, row in (("routes", routes[i]), ("overflow", overflow[i])):
            station[key] = {f"s{j}": row[j] for j in np.flatnonzero(row)}
        stations[f"s{i}"] = station
    return qc.Network.from_dict({"stations": stations})


def check(network, method="auto"):
    """Solve it, and judge the answer apart from the library's own check."""
    with warnings.catch_warnings(action="error"):
        result = qc.solve(network, method)
    for name, station in result.stations.items():
        model = network.stations[name]
        assert all(0 <= value < np.inf for value in station.to_dict().values()), station
        assert max(station.loss_probability, station.utilization) <= 1 + 1e-9, station
        assert station.mean_jobs <= (model.capacity or np.inf) * (1 + 1e-9), station
        assert station.throughput * model.service.mean <= model.servers * 1.001, station
        little = station.throughput * station.mean_response
        assert abs(little - station.mean_jobs) <= 1e-3 * little, station
    if network.population is None:
        entering = sum(s.arrivals.rate for s in network.stations.values() if s.arrivals)
        leaving = result.network.throughput / entering + result.network.loss_probability
        assert abs(leaving - 1) < 0.02, result.network
    return result


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", type=int, nargs="*", default=(0, 2000), metavar="SEED")
    parser.add_argument("--method", default="auto")
    arguments = parser.parse_args()
    counts = Counter()
    for seed in range(*arguments.seeds):
        start = time.process_time()
        try:
            result = check(extreme_model(seed), arguments.method)
            fell_back = any("These figures come from" in note for note in result.warnings)
            counts[result.method + " as a fall-back" * fell_back] += 1
        except Exception as error:
            counts["failed"] += 1
            print(f"{seed}: {type(error).__name__}: {error}", flush=True)
        if (seconds := time.process_time() - start) > 1:
            print(f"{seed}: {seconds:.1f} s", flush=True)
    print(dict(counts))


if __name__ == "__main__":
    main()
