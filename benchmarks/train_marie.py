"""Fits the weights of qcore/analysis/closed/variability.py to simulated closed networks.

Run ``python -m benchmarks.train_marie CACHE.json``; it takes about six minutes the first time.
The cache keeps the simulated means. Scores come from seeds that are not used here.
"""

import json
import sys
from pathlib import Path

import numpy as np

import qcore as qc
from benchmarks.closed_networks import closed_network
from qcore.analysis.closed import marie, variability
from qcore.network.model import graph_of

SEEDS = [1000 * k + i for k, n in enumerate([440, 45, 100, 100, 80, 220, 70]) for i in range(n)]
MOST_STATIONS = 14
HIDDEN, DECAY, STEPS = 20, 0.04, 1500
NUDGE = 0.1


def training_network(seed):
    """By the thousands: like the corpus, long, nearly empty, varied, extreme, even, rings."""
    servers = (1,) if seed % 5 else (1, 1, 2, 4)
    if seed < 1000:
        return closed_network(seed, servers=servers)
    if seed < 2000:
        return closed_network(seed, stations=10 + seed % 5, population=[12, 30, 80][seed % 3])
    if seed < 3000:
        return closed_network(seed, population=[4, 6, 12, 15][seed % 4], servers=servers)
    if seed >= 6000:
        return closed_network(seed, population=[10, 25][seed % 2], lightest=0.3, forks=0.1)
    if seed >= 5000:
        return closed_network(seed, population=[20, 50, 50][seed % 3], lightest=0.72)
    if seed < 4000:
        jobs, servers, scvs = [8, 20, 35], (1, 1, 1, 1, 2, 3), [0.1, 0.33, 0.7, 1, 1.5, 3, 8]
    else:
        jobs, servers, scvs = [10, 40, 200], (1, 1, 1, 1, 2, 8), [0.05, 0.2, 0.5, 1, 2, 5, 16]
    model = closed_network(seed, population=jobs[seed % 3], servers=servers).to_dict()
    rng = np.random.default_rng(seed)
    for station in model["stations"].values():
        station["service"]["mean"] *= rng.uniform(0.4, 1)
        station["service"]["scv"] = float(rng.choice(scvs))
    if seed % 2:
        station["servers"] = "infinite"
        station["service"]["mean"] *= model["population"] * 0.4
    return qc.Network.from_dict(model)


def simulated(cache):
    known = json.loads(cache.read_text()) if cache.exists() else {}
    for seed in SEEDS:
        if str(seed) not in known:
            network = training_network(seed)
            length = len(network.stations) * min(network.population, 50) * 20_000
            result = qc.simulate(network, completions=length, seed=seed, progress=False)
            tables = result.stations, result.half_width.stations
            known[str(seed)] = [[s.mean_jobs for s in table.values()] for table in tables]
            cache.write_text(json.dumps(known))
    return known


def linearised(seed, means, half_widths, weights):
    """The inputs of one network, and its errors as a function of the added variability."""
    iteration = marie.Iteration(graph_of(training_network(seed)))
    terms, context = iteration.influences()
    iteration.add(variability.weighted(terms, context, *weights))
    iteration.settle(1e-5, 200)
    added, rates, logs = iteration.added, iteration.rates, np.log(iteration.moments[:, 0])
    slopes = []
    for nudge in NUDGE * np.eye(len(added)):
        iteration.added, iteration.rates = added + nudge, rates
        iteration.solve_network()
        iteration.settle(5e-5, 30)
        slopes.append((np.log(iteration.moments[:, 0]) - logs) / NUDGE)
    missing = np.array([servers.missing for servers in iteration.servers])
    spare = MOST_STATIONS - len(added)
    columns = {
        "present": np.ones(len(added), bool),
        "added": added,
        "missing": missing,
        "own": 2 + iteration.excess - missing,
        "error": logs - np.log(means),
        "trust": (0.3 if seed // 1000 == 4 else 1)
        / (1 + (np.divide(half_widths, means) / 0.04) ** 2),
    }
    padded = {key: np.pad(column, (0, spare))[None] for key, column in columns.items()}
    slopes = np.pad(np.transpose(slopes), (0, spare))[None]
    return padded | {"slopes": slopes, "terms": terms, "context": context}


def error_gradient(data, extra):
    """The errors, and the gradient of their squares. Means follow the log of the variability."""
    added = data["missing"].copy()
    added[data["present"]] += extra
    total = np.maximum(data["own"] + np.maximum(added, marie.LEAST_ADDED), 0.15)
    before = np.maximum(data["own"] + data["added"], 0.15)
    scale = before + NUDGE / 2
    errors = data["error"] + np.einsum("nij,nj->ni", data["slopes"], np.log(total / before) * scale)
    gradient = np.einsum("ni,nij->nj", errors * data["trust"], data["slopes"]) * scale / total
    gradient *= (added > marie.LEAST_ADDED) & (total > 0.15)
    return errors[data["present"]], gradient[data["present"]]


def fitted(data):
    """Adam, with weight decay, on standardised inputs."""
    terms, centre, spread = data["terms"], data["context"].mean(0), data["context"].std(0)
    ones = np.ones((len(terms), 1))
    inputs = np.hstack([(data["context"] - centre) / spread, ones])
    first = np.random.default_rng(0).normal(0, 0.1, (inputs.shape[1], HIDDEN))
    second = np.zeros((HIDDEN + 1, terms.shape[1]))
    state = [(layer, 0 * layer, 0 * layer) for layer in (first, second)]
    for step in range(1, STEPS + 1):
        hidden = np.hstack([np.tanh(inputs @ first), ones])
        errors, gradient = error_gradient(data, (hidden @ second * terms).sum(axis=1))
        outer = gradient[:, None] * terms
        inner = (outer @ second.T * (1 - hidden**2))[:, :-1]
        for (layer, mean, square), slope in zip(
            state, (inputs.T @ inner, hidden.T @ outer), strict=True
        ):
            slope += DECAY * layer
            mean += 0.1 * (slope - mean)
            square += 0.01 * (slope**2 - square)
            pace = 0.02 * min(1, 2.02 - 2 * step / STEPS)
            layer -= pace * mean / (np.sqrt(square / (1 - 0.99**step)) + 1e-9)
    print(f"mean error {np.abs(errors).mean():.2%}, worst {np.abs(errors).max():.1%}")
    first[-1] -= centre / spread @ first[:-1]
    first[:-1] /= spread[:, None]
    return first, second


def main(cache):
    known, weights = simulated(cache), variability.weights()
    for _ in range(2):
        parts = [linearised(seed, *known[str(seed)], weights) for seed in SEEDS]
        weights = fitted({key: np.concatenate([part[key] for part in parts]) for key in parts[0]})
    lines = ['"""Written by benchmarks/train_marie.py."""', "", "# ruff: noqa: E501"]
    for name, layer in zip(("FIRST", "SECOND"), weights, strict=True):
        lines += [f'{name} = """', *(" ".join(f"{x:.3f}" for x in row) for row in layer), '"""']
    path = Path(variability.__file__).with_name("variability_weights.py")
    path.write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
