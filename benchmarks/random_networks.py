"""Random open networks in the families of the accuracy corpus, for scoring on unseen cases.

``python -m benchmarks.random_networks FILE`` simulates some and writes them as a corpus.
"""

import argparse
import json

import numpy as np

import qcore as qc

FAMILIES = (
    "tandem",
    "tandem-unbounded",
    "split",
    "merge",
    "feedforward",
    "feedback",
    "feedback-unbounded",
    "overflow",
    "multiserver",
)
SERVICE_SCVS = (0.25, 0.5, 1.0, 2.0, 4.0)
SOURCE_SCVS = (0.25, 0.5, 1.0, 2.0, 4.0, 8.0)
CAPACITIES = (5, 10, 10, 20, 20, 50)


def _source(rng):
    rate = rng.uniform(0.5, 1.5)
    if rng.random() < 0.65:
        return {"rate": rate, "scv": float(rng.choice(SOURCE_SCVS))}
    burst_share, contrast = rng.uniform(0.15, 0.55), rng.uniform(3, 8)
    switching = rate * np.exp(rng.uniform(np.log(0.05), np.log(0.6)))
    calm = rate / (1 + burst_share * (contrast - 1))
    down, up = switching * (1 - burst_share), switching * burst_share
    return {"type": "mmpp", "Q": [[-down, down], [up, -up]], "rates": [calm * contrast, calm]}


def _shares(rng, count):
    weights = rng.uniform(0.2, 1, count)
    return weights / weights.sum()


def _topology(family, size, rng):
    """Routing and overflow matrices."""
    routes, overflow = np.zeros((size, size)), np.zeros((size, size))
    if family.startswith("tandem"):
        routes += np.eye(size, k=1)
    elif family == "split":
        parents = [rng.integers(max(0, child - 3), child) for child in range(1, size)]
        for parent in set(parents):
            children = 1 + np.flatnonzero(np.equal(parents, parent))
            routes[parent, children] = _shares(rng, len(children))
    elif family == "merge":
        for i in range(size - 1):
            routes[i, rng.integers(i + 1, size)] = 1
    elif family == "overflow":
        for i in range(0, size - 1, 2):
            overflow[i, i + 1] = 1
            if i + 2 < size:
                routes[i : i + 2, i + 2] = 1
    else:
        for i in range(size - 1):
            ahead = np.arange(i + 1, min(i + 6, size))
            targets = rng.choice(ahead, min(rng.integers(1, 4), len(ahead)), replace=False)
            routes[i, targets] = _shares(rng, len(targets))
    if family.startswith("feedback"):
        for i in rng.choice(np.arange(1, size), min(rng.integers(1, 4), size - 1), replace=False):
            back = rng.uniform(0.1, 0.4)
            routes[i] *= 1 - back
            routes[i, rng.integers(max(0, i - 6), i)] = back
    return routes, overflow


def random_model(family, rng):
    """A model of 3 to 10 stations, as a dictionary."""
    size = int(rng.integers(3, 11))
    routes, overflow = _topology(family, size, rng)
    unlimited = family.endswith("unbounded")
    meshed = family.startswith(("feed", "multi"))
    fed = np.triu(routes + overflow).any(axis=0)
    sources = {
        i: _source(rng) for i in range(size) if not fed[i] or (meshed and rng.random() < 0.2)
    }
    external = np.zeros(size)
    for i, source in sources.items():
        external[i] = source.get("rate") or qc.MMPP(source["Q"], source["rates"]).rate
    # Stations are sized for a rough guess of their traffic, so that loads vary.
    carried = 1.0 if unlimited else 0.72 if family == "overflow" else 0.95
    flows = np.linalg.solve(np.eye(size) - (carried * routes + 0.25 * overflow).T, external)
    stations = {}
    for i in range(size):
        load = rng.uniform(0.5, 0.9 if unlimited else 1.15)
        if overflow[i].any():
            load = rng.uniform(0.85, 1.3)
        servers = int(rng.choice([1, 2, 3, 5])) if family == "multiserver" else 1
        station = {
            "service": {"rate": flows[i] / load / servers, "scv": float(rng.choice(SERVICE_SCVS))}
        }
        if i in sources:
            station["arrivals"] = sources[i]
        if servers > 1:
            station["servers"] = servers
        if not unlimited:
            station["capacity"] = int(rng.choice(CAPACITIES)) + servers - 1
        for key, row in (("routes", routes[i]), ("overflow", overflow[i])):
            if row.any():
                station[key] = {f"s{j}": row[j] for j in np.flatnonzero(row)}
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
            key: [getattr(station, key), getattr(result.half_width.stations[name], key)]
            for key in ("mean_jobs", "throughput", "loss_probability")
        }
        for name, station in result.stations.items()
    }
    return {"id": f"{family}-{seed}", "family": family, "model": model, "truth": truth}


def main(description=__doc__, families=FAMILIES, case_of=simulated_case, count=10, jobs=5_000_000):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("file")
    parser.add_argument(
        "--seeds", type=int, nargs=2, default=(1000, 1000 + count), metavar=("FROM", "TO")
    )
    parser.add_argument("--completions", type=int, default=jobs, help="for each station")
    arguments = parser.parse_args()
    with open(arguments.file, "w") as file:
        for seed in range(*arguments.seeds):
            for family in families:
                case = case_of(family, seed, arguments.completions)
                print(json.dumps(case), file=file, flush=True)


if __name__ == "__main__":
    main()
