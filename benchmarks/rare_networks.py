"""Random networks whose last station has a small loss, small enough for an exact chain.

    python -m benchmarks.rare_networks [FIRST_SEED [LAST_SEED]]

prints how the refined losses and the ordinary ones compare with that chain, by shape.
"""

import random
import sys
from collections import defaultdict

import numpy as np

import qcore as qc
from qcore.analysis.tails import unrefined
from qcore.report.tables import text_table

SHAPES = {
    "tandem": {"a": {"b": 1}, "b": {"c": 1}, "c": {"z": 1}},
    "diamond": {"a": {"b": 0.5, "c": 0.5}, "b": {"z": 1}, "c": {"z": 1}},
    "bypass": {"a": {"b": 0.6, "z": 0.3}, "b": {"z": 1}},
    "merge": {"a": {"z": 0.8}, "b": {"z": 1}},
    "pool": {"a": {"b": 1}, "b": {"z": 1}},
    "repeats": {"a": {"a": 0.3, "z": 0.7}, "z": {"z": 0.2}},
    "overflow": {"a": {"z": 0.5}, "b": {"z": 1}},
    "long": {"a": {"z": 1}},
}
# The shapes of ``hard_network``, with the station that has the feature of that name.
HARD = {
    "loop": ({"a": {"z": 1}, "z": {"a": 0.3}}, ""),
    "detour": ({"z": {"a": 0.5}, "a": {"z": 0.9}}, ""),
    "ring": ({"a": {"b": 1}, "b": {"z": 0.8}, "z": {"a": 0.25}}, ""),
    "behind a loop": ({"a": {"b": 1}, "b": {"a": 0.4, "z": 0.6}, "z": {}}, ""),
    "failures": ({"a": {"z": 1}, "z": {}}, "z"),
    "failures before": ({"a": {"z": 1}, "z": {}}, "a"),
    "batches": ({"a": {"z": 1}, "z": {}}, "z"),
    "batches before": ({"a": {"z": 0.7}, "z": {}}, "a"),
    "servers": ({"a": {"z": 1}, "z": {}}, "z"),
    "servers before": ({"a": {"z": 1}, "z": {}}, "a"),
    "five in a row": ({**{x: {y: 1} for x, y in zip("abcd", "bcdz", strict=True)}, "z": {}}, ""),
}


def rare_network(seed):
    """The shapes take turns. The small loss is that of the station "z"."""
    rng = random.Random(seed)
    shape = list(SHAPES)[seed % len(SHAPES)]
    routes = {**SHAPES[shape], "z": SHAPES[shape].get("z", {})}
    flows, stations = dict.fromkeys(routes, 0.0), {}
    for name, links in routes.items():
        table = {"routes": links}
        if not flows[name]:
            flows[name] = rate = rng.uniform(0.5, 1.5)
            table["arrivals"] = {"rate": rate, "scv": rng.choice([0.5, 1, 2, 6])}
        flows[name] /= 1 - links.get(name, 0)
        for target, share in links.items():
            flows[target] += share * flows[name] * (target != name)
        load = rng.uniform(0.35, 0.65) if name == "z" else rng.uniform(0.6, 0.95)
        servers = rng.choice([2, 3]) if shape == "pool" and name != "a" else 1
        scv = rng.choice([1, 1, 0.5, 2] if len(routes) > 3 or servers > 1 else [0.25, 0.5, 1, 3])
        room = {2: 40, 3: 12, 4: 5}[len(routes)]
        table["capacity"] = rng.randint(18, 36) if name == "z" else rng.randint(room // 2 + 1, room)
        table["service"] = {"mean": load * servers / flows[name], "scv": scv}
        stations[name] = table | {"servers": servers}
    if shape == "overflow":
        stations["a"]["overflow"] = {"z": 1}
    return qc.Network.from_dict({"stations": stations})


def hard_network(seed):
    """The same with loops, failures, batches, larger pools and a longer line."""
    rng = random.Random(seed)
    shape = list(HARD)[seed % len(HARD)]
    routes, special = HARD[shape]
    shares = np.array([[links.get(name, 0) for name in routes] for links in routes.values()])
    rates = np.eye(len(routes))[0] + 0.5 * (shape == "batches") * np.eye(len(routes))[-1]
    flows, stations = np.linalg.solve(np.eye(len(routes)) - shares.T, rates).tolist(), {}
    for name, flow, rate in zip(routes, flows, rates.tolist(), strict=True):
        feature, servers = shape.split()[0] * (name == special), 1
        table = {"routes": routes[name]}
        load = rng.uniform(0.4, 0.65) if name == "z" else rng.uniform(0.5, 0.9)
        scv = rng.choice({2: [0.25, 0.5, 1, 3], 3: [0.5, 1, 3], 5: [1, 1, 1, 3]}[len(routes)])
        if rate:
            table["arrivals"] = {"rate": rate, "scv": rng.choice([0.5, 1, 2, 6])}
        if feature == "batches":
            sizes = np.array([rng.random() for _ in range(rng.randint(2, 6))])
            sizes *= rate / (sizes @ np.arange(1, len(sizes) + 1))
            table["arrivals"] = qc.BMAP(np.append(-sizes.sum(), sizes)[:, None, None])
        elif feature == "servers":
            servers, scv = rng.choice([3, 6, 10]), rng.choice([0.5, 3])
        elif feature == "failures":
            servers, load, repair = rng.choice([1, 1, 2]), 0.85 * load, rng.uniform(1, 4)
            clock = rng.choice(["serving", "always"])
            periods = {"up": {"mean": 10 * repair}, "repair": {"mean": repair, "scv": 0.5}}
            table["failures"] = periods | {"clock": clock}
        room = {2: 30, 3: 12, 5: 4}[len(routes)]
        places = rng.randint(15, 32) if name == "z" else rng.randint(room // 2, room)
        table["service"] = {"mean": load * servers / flow, "scv": scv}
        stations[name] = table | {"servers": servers, "capacity": servers + places}
    return qc.Network.from_dict({"stations": stations})


def main(first=200, last=288):
    found = defaultdict(list)
    for make, shapes in (rare_network, list(SHAPES)), (hard_network, list(HARD)):
        for seed in range(first, last):
            network = make(seed)
            exact = qc.solve(network, "exact").stations["z"].loss_probability
            if 1e-15 < exact < 1e-5:
                result = qc.solve(network, "multiscale")
                ends = result.low, result, result.high, unrefined(result)
                ratios = [each.stations["z"].loss_probability / exact for each in ends]
                for shape in (shapes[seed % len(shapes)], "(all)"):
                    found[shape].append(ratios)
    rows = []
    for shape, ratios in sorted(found.items()):
        low, value, high, ordinary = np.array(ratios).T
        row = {"shape": shape, "losses": len(value), "inside": int(sum((low <= 1) & (high >= 1)))}
        for name, x in ("refined", value), ("ordinary", ordinary):
            row[f"{name} within 2"] = int(sum((x > 0.5) & (x < 2)))
            row[f"{name} least"], row[f"{name} most"] = float(x.min()), float(x.max())
        rows.append(row)
    print(text_table(rows))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
