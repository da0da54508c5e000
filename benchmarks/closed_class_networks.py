"""Random closed and mixed networks with classes, as tables for ``Network.from_dict``."""

import math

import numpy as np

FAMILIES = ("rings", "routed", "variable", "few", "pools", "priorities", "switching", "mixed")
SCVS = {"rings": (0.5, 1, 2), "variable": (0.1, 0.25, 1, 4, 8, 16)}
USUAL_SCVS = (0.25, 0.5, 1, 2, 4)


def _between(rng, low, high):
    return float(f"{math.exp(rng.uniform(math.log(low), math.log(high))):.4g}")


def _routes(rng, count, shape):
    """A matrix in which every station that a job reaches leads back to the first."""
    order = [0, *(1 + rng.permutation(count - 1))[: rng.integers(max(count - 3, 2), count)]]
    order = list(range(count)) if shape == "ring" else order
    routes = np.zeros((count, count))
    routes[order, np.roll(order, -1)] = 1
    if shape == "central" and len(order) > 2:
        routes[order[1:]] = 0
        routes[order[2:], order[1]] = 1
        routes[order[1], [0, *order[2:]]] = rng.uniform(0.2, 1, len(order) - 1)
    for i in order if shape == "mesh" else ():
        routes[i, rng.choice(order)] += rng.uniform(0.2, 1.5) * (rng.random() < 0.6)
    routes = np.round(routes / np.maximum(routes.sum(axis=1, keepdims=True), 1e-9) * 64)
    routes[order, routes[order].argmax(axis=1)] += 64 - routes[order].sum(axis=1)
    return routes / 64


def _visits(routes):
    """For each visit to the first station."""
    onward = routes.copy()
    onward[:, 0] = 0
    return np.linalg.solve(np.eye(len(routes)) - onward.T, np.eye(len(routes))[0])


def _station(rng, family):
    disciplines = ["fcfs", "fcfs", "ps"] + ["lcfs"] * (family in ("routed", "mixed"))
    if family == "priorities" or (family in ("switching", "mixed") and rng.random() < 0.3):
        disciplines += ["priority", "preemptive"] * 2
    table = {"discipline": str(rng.choice(disciplines)), "servers": 1}
    if family != "rings" and rng.random() < (0.7 if family == "pools" else 0.2):
        table["servers"] = int(rng.choice([2, 3, 4, 8, 16] if family == "pools" else [2, 3, 4]))
    if family == "pools" and rng.random() < 0.25:
        table["speeds"] = (
            np.linspace(1, _between(rng, 0.7, 2.5), rng.integers(2, 9)).round(3).tolist()
        )
    return table


def closed_classes(seed, family):
    """The first station is usually a delay, which sets the busiest load to between 0.5 and 1.2."""
    rng = np.random.default_rng([seed, FAMILIES.index(family)])
    count, chains = int(rng.integers(3, 9)), int(rng.integers(2, 5))
    most = 4 if family == "few" else 24 if family == "rings" else rng.choice([6, 15, 40])
    populations = rng.integers(1, most + 1, chains)
    shape = "ring" if family == "rings" else rng.choice(["ring", "paths", "central", "mesh"])
    stations = [_station(rng, family) for _ in range(count)]
    power = np.array([x["servers"] * x.get("speeds", [1])[-1] for x in stations])
    routes = [_routes(rng, count, shape) for _ in range(chains + (family == "mixed"))]
    visits = np.array([_visits(x) for x in routes])
    spread = 5 if family == "rings" else rng.choice([2, 5, 20])
    means = spread ** -rng.random(visits.shape) * power / np.maximum(visits.mean(axis=0), 0.3)
    loads = visits * means / power
    classes = {f"c{c}": {"priority": int(rng.integers(3))} for c in range(len(routes))}
    for c, jobs in enumerate(populations.tolist()):
        classes[f"c{c}"]["population"] = jobs
    free = 1 - (family == "mixed") * rng.uniform(0.15, 0.5)
    # Open jobs of a low priority could starve.
    classes.get(f"c{chains}", {})["priority"] = 2
    if family == "rings" or rng.random() < 0.7:
        stations[0] = {"servers": "infinite"}
        think = rng.uniform(0.5, 1.5, chains)
        busiest = (populations / think @ loads[:chains, 1:]).max()
        means[:chains, 0] = think * busiest / rng.uniform(0.5, 1.2) / free
    for i, station in enumerate(stations):
        station["classes"] = {}
        for c in np.flatnonzero(visits[:, i] > 1e-9):
            scv = float(rng.choice(SCVS.get(family, USUAL_SCVS)))
            station["classes"][f"c{c}"] = {
                "service": {"mean": float(f"{means[c, i]:.4g}"), "scv": scv},
                "routes": {f"s{j}": p for j, p in enumerate(routes[c][i].tolist()) if p},
            }
    if family == "mixed":
        _open(stations, f"c{chains}", (1 - free) / loads[chains].max(), rng)
    if family == "switching":
        _switch(stations, classes, rng)
    named = {f"s{i}": station for i, station in enumerate(stations) if station["classes"]}
    return {"classes": classes, "stations": named}


def _open(stations, name, rate, rng):
    """The class enters at the first station, and leaves instead of going back."""
    arrivals = {"rate": float(f"{rate:.4g}"), "scv": float(rng.choice([0.5, 1, 1, 3]))}
    stations[0]["classes"][name]["arrivals"] = arrivals
    for station in stations:
        station["classes"].get(name, {}).get("routes", {}).pop("s0", None)


def _switch(stations, classes, rng):
    """At the first station the first class turns into a twin of other services, and back."""
    classes["twin"] = {"priority": int(rng.integers(3))}
    for i, station in enumerate(stations):
        if own := station["classes"].get("c0"):
            mean = float(f"{own['service']['mean'] * (_between(rng, 0.3, 2) if i else 1):.4g}")
            service = {"mean": mean, "scv": float(rng.choice(USUAL_SCVS))}
            station["classes"]["twin"] = {"service": service, "routes": dict(own["routes"])}
    for name, other in (("c0", "twin"), ("twin", "c0")):
        stations[0]["classes"][name]["becomes"] = {other: _between(rng, 0.1, 0.9)}
