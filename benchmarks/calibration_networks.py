"""The random networks on which the intervals are calibrated, beside other generators' corpora.

``python -m benchmarks.calibration_networks FILE`` simulates them, which takes some four minutes.
"""

import argparse
import json
import zlib

import numpy as np

import qcore as qc
from benchmarks import blocking_networks, closed_networks, random_networks

MEASURES = ("throughput", "loss_probability", "mean_jobs", "mean_wait", "var_jobs")
COMPLETIONS, MOST_COMPLETIONS = 2_000_000, 20_000_000


def _pick(rng, *options):
    return options[rng.integers(len(options))]


def _network(stations, **keys):
    return qc.Network.from_dict({"stations": stations, **keys})


def _mild(rng):
    family = _pick(rng, *random_networks.FAMILIES)
    return random_networks.random_model(family, rng)["stations"]


def _on_off(rng, rate):
    share, length = rng.uniform(0.1, 0.5), np.exp(rng.uniform(1, 4.5)) / rate
    down, up = 1 / length, share / (1 - share) / length
    calm = _pick(rng, 0.0, 0.3) * rate
    burst = (rate - (1 - share) * calm) / share
    return {"type": "mmpp", "Q": [[-down, down], [up, -up]], "rates": [burst, calm]}


def long_tails(rng):
    """The mild topologies, with very variable laws."""
    stations = _mild(rng)
    for station in stations.values():
        if rng.random() < 0.6:
            kind = _pick(rng, {}, {}, {"type": "lognormal"}, {"type": "weibull"})
            station["service"] |= {"scv": _pick(rng, 4, 8, 16, 30), **kind}
        if "scv" in station.get("arrivals", ()):
            station["arrivals"]["scv"] = _pick(rng, 1, 10, 30)
        station.setdefault("capacity", 100)
    return _network(stations)


def unreliable(rng):
    stations = _mild(rng)
    for station in stations.values():
        if rng.random() < 0.4:
            repair = rng.uniform(2, 10) / station["service"]["rate"]
            station["failures"] = {"up": {"mean": 15 * repair}, "repair": {"mean": repair}}
    return _network(stations)


def switches(rng):
    """Layers of ports with short buffers, each of which feeds all of the next layer."""
    width, depth = int(rng.integers(2, 5)), int(rng.integers(2, 5))
    capacity, scv, stations = _pick(rng, 8, 16, 32, 64), _pick(rng, 0, 0, 0.3, 1), {}
    for layer in range(depth):
        for port in range(width):
            station = {"service": {"mean": rng.uniform(0.5, 0.9), "scv": scv}, "capacity": capacity}
            if not layer:
                station["arrivals"] = _on_off(rng, 1.0)
            if layer + 1 < depth:
                station["routes"] = {f"p{layer + 1}-{k}": 1 / width for k in range(width)}
            stations[f"p{layer}-{port}"] = station
    return _network(stations)


def tiers(rng):
    """Pools of many servers with lognormal times, which call later ones."""
    count, stations = int(rng.integers(4, 11)), {}
    rates = np.eye(count)[0]
    for i in range(count):
        later = {i + 1, *rng.integers(i + 1, count + 1, 2).tolist()} - {count}
        shares = rng.uniform(0.75, 1) * rng.dirichlet(np.full(len(later), 5.0))
        rates[sorted(later)] += rates[i] * shares
        servers = _pick(rng, 1, 2, 4, 8, 16, 32, 64)
        mean = rng.uniform(0.45, 0.9) * servers / rates[i]
        stations[f"s{i}"] = {
            "service": {"type": "lognormal", "mean": mean, "scv": _pick(rng, 0.3, 1, 2, 4)},
            "servers": servers,
            "capacity": _pick(rng, None, servers + 5, 2 * servers + 20),
            "routes": {f"s{j}": p for j, p in zip(sorted(later), shares, strict=True)},
        }
    stations["s0"]["arrivals"] = _pick(rng, {"rate": 1}, {"rate": 1, "scv": 4}, _on_off(rng, 1.0))
    return _network(stations)


def short_buffers(rng):
    """Few stations and few places, at any load, some with batches or with a way back."""
    count, stations = int(rng.integers(2, 5)), {}
    for i in range(count):
        servers, scv = _pick(rng, 1, 1, 1, 2), _pick(rng, 0, 0.1, 0.25, 0.5, 1, 1, 3, 10)
        stations[f"s{i}"] = {
            "service": {"mean": servers * rng.uniform(0.2, 1.2), "scv": scv},
            "servers": servers,
            "capacity": servers + _pick(rng, 0, 1, 2, 4, 8),
            "routes": {f"s{i + 1}": 1} if i + 1 < count else _pick(rng, {}, {}, {"s0": 0.3}),
        }
    batches = qc.BMAP([[[-1.0]], [[0.4]], [[0.3]], [[0.0]], [[0.3]]]).scaled(rate=1)
    gaps = {"rate": 1, "scv": _pick(rng, 0.1, 0.25, 0.5, 1, 4)}
    stations["s0"]["arrivals"] = _pick(rng, gaps, gaps, batches, _on_off(rng, 1.0))
    return _network(stations)


def slots(rng):
    p, q = 1 - np.exp(rng.uniform(-5, -1, 2))
    source = qc.MMBP(p, q, rng.uniform(0.5, 1), rng.uniform(0, 0.3))
    count, stations = int(rng.integers(3, 8)), {}
    for i in range(count):
        mean = max(rng.uniform(0.5, 1) / source.rate, 1.05)
        stations[f"s{i}"] = {
            "service": {"type": "geometric", "mean": mean},
            "capacity": _pick(rng, 4, 8, 16, 32),
            "routes": {f"s{i + 1}": _pick(rng, 1, 1, 0.8)} if i + 1 < count else {},
        }
    stations["s0"]["arrivals"] = source
    return _network(stations, time="slotted")


def _closed(laws):
    def make(rng):
        seed, shape = int(rng.integers(10**6, 10**9)), _pick(rng, *closed_networks.SHAPES)
        jobs = _pick(rng, 3, 10, 20, 40, 100)
        return closed_networks.hard_network(seed, shape, laws, population=jobs)

    return make


# How each family is made, and how many of it there are.
FAMILIES = {
    "long-tails": (long_tails, 20),
    "switches": (switches, 14),
    "tiers": (tiers, 16),
    "unreliable": (unreliable, 8),
    "short-buffers": (short_buffers, 60),
    "slots": (slots, 16),
    **{f"closed-{laws}": (_closed(laws), 14) for laws in closed_networks.SCVS},
    **{f"blocking-{name}": (make, 12) for name, make in blocking_networks.FAMILIES.items()},
}


def simulated_case(family, seed):
    network = FAMILIES[family][0](np.random.default_rng([zlib.crc32(family.encode()), seed]))
    completions = min(COMPLETIONS * len(network.stations), MOST_COMPLETIONS)
    result = qc.simulate(network, completions=completions, seed=seed, progress=False)

    def pairs(values, widths, keys):
        return {key: [float(f"{getattr(x, key):.6g}") for x in (values, widths)] for key in keys}

    widths = result.half_width
    return {
        "id": f"{family}-{seed}",
        "family": family,
        "model": network.to_dict(),
        "truth": {n: pairs(x, widths.stations[n], MEASURES) for n, x in result.stations.items()},
        "network": pairs(result.network, widths.network, result.network.to_dict()),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file")
    with open(parser.parse_args().file, "w") as file:
        for seed in range(max(count for _, count in FAMILIES.values())):
            for family in (name for name, (_, count) in FAMILIES.items() if seed < count):
                try:
                    print(json.dumps(simulated_case(family, seed)), file=file, flush=True)
                except (qc.UnstableError, qc.DeadlockError) as error:
                    print(f"{family}-{seed} is left out: {error}")


if __name__ == "__main__":
    main()
