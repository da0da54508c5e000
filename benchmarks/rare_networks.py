"""Random networks whose last station has a small loss, small enough for an exact chain."""

import random

import qcore as qc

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
