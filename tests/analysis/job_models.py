"""Random small models that use every key, and their comparison with the plain chain."""

import random

import pytest

from tests.reference import job_chain


def _law(rng, phases=0.25):
    a, b = rng.uniform(0.5, 3), rng.uniform(0.5, 3)
    if rng.random() > phases:
        return {"rate": a}
    first = rng.choice([1.0, 0.4])
    return {"type": "ph", "alpha": [first, 1 - first], "T": [[-a, a * first], [0, -b]]}


def _routes(rng, targets, total):
    chosen = rng.sample(targets, rng.randint(1, len(targets)))
    return dict.fromkeys(chosen, total / len(chosen))


def _queue(rng, others, kinds, *, closed, blocking):
    servers = rng.choice([1, 1, 2])
    station = {"service": _law(rng), "servers": servers, "capacity": servers + rng.randint(1, 2)}
    station["discipline"] = rng.choice(["fcfs", "lcfs", "ps", "priority", "preemptive"])
    station["classes"] = {c: {"service": _law(rng, 0.1)} for c in kinds if rng.random() < 0.5}
    if rng.random() < 0.4:
        station["patience"] = _law(rng)
        if closed or rng.random() < 0.6:
            station["abandon"] = _routes(rng, others, 1 if closed else 0.7)
    if rng.random() < 0.3:
        station["speeds"] = [1, 0.7, 1.6]
    # With several servers, the plain chain orders jobs that a repair preempts in its own way.
    if rng.random() < 0.25 and (servers == 1 or station["discipline"] != "preemptive"):
        periods = {"up": _law(rng, 0), "repair": _law(rng, 0)}
        station["failures"] = periods | {"clock": rng.choice(["serving", "always"])}
    if blocking and (closed or rng.random() < 0.7):
        station["when_full"] = "block"
    return station


def random_model(seed):
    rng = random.Random(seed)
    closed, blocking = rng.random() < 0.25, rng.random() < 0.45
    kinds, names = (
        ["x", "y"][: rng.choice([1, 2, 2, 2])],
        ["a", "b", "c"][: rng.choice([1, 2, 2, 3])],
    )
    classes = {c: {"priority": rng.randint(0, 1) * (n + 1)} for n, c in enumerate(kinds)}
    stations = {s: _queue(rng, names, kinds, closed=closed, blocking=blocking) for s in names}
    if len(names) == 3 and rng.random() < 0.7:
        stations["c"] = {"service": "instant", "classes": {}}
    for n, (s, station) in enumerate(stations.items()):
        queue, total = station["service"] != "instant", 1 if closed else rng.uniform(0.2, 0.8)
        targets = names if queue else names[:2]
        station["routing"] = rng.choice(["random", "round-robin", "shortest-queue", "power-of-two"])
        if closed or rng.random() < 0.8:
            station["routes"] = _routes(rng, targets, total)
        for c in kinds:
            table = station["classes"].setdefault(c, {})
            if rng.random() < 0.2:
                table["routes"] = _routes(rng, targets, total)
            if rng.random() < 0.15 and not closed:
                table["becomes"] = {rng.choice(kinds): 0.5}
        if queue and len(names) > 1 and not closed and rng.random() < 0.4:
            later = [t for t in names[n + 1 :] if stations[t]["service"] != "instant"]
            others = [t for t in names[:2] if t != s]
            station["overflow"] = (
                _routes(rng, later, 0.8) if later and rng.random() < 0.5 else others
            )
        if not closed and not blocking and rng.random() < 0.25:
            station["multiplier"] = rng.choice([0.5, 1.5, 2]) if queue else 0.5
    for c in kinds:
        if closed:
            classes[c] |= {"population": 1 + (c == "x"), "reference": names[:2][c == "y" and -1]}
            continue
        batches = {"type": "bmap", "D": [[[-0.7]], [[0.4]], [[0.3]]]}
        arrivals = batches if rng.random() < 0.2 else _law(rng, 0)
        stations[rng.choice(names)]["classes"][c]["arrivals"] = arrivals
    if not closed and rng.random() < 0.15:
        feeder = {"classes": {"x": {"arrivals": "saturated"}}, "routes": {"a": 0.9}}
        stations["feeder"] = {"service": _law(rng), **feeder}
    return {"classes": classes, "stations": stations}


def assert_agrees(model, result, sums=None):
    sums = sums or job_chain.solve(model)
    for s, station in result.stations.items():
        servers = model["stations"][s].get("servers", 1)
        for c, x in station.classes.items():
            served, accepted, jobs = (sums[key, s, c] for key in ("served", "accepted", "jobs"))
            if accepted < 1e-13:
                continue
            offered = accepted + sums["refused", s, c]
            expected = {
                "arrival_rate": offered,
                "throughput": served,
                "loss_probability": sums["refused", s, c] / offered,
                "abandon_probability": sums["abandoned", s, c] / accepted,
                "utilization": sums["served share", s, c] / servers,
                "blocked_share": sums["held share", s, c] / servers,
                "mean_jobs": jobs,
                "var_jobs": sums["squares", s, c] - jobs**2,
                "mean_wait": sums["wait", s, c] / served,
                "mean_response": sums["response", s, c] / served,
            }
            found = {key: getattr(x, key) for key in expected}
            assert found == pytest.approx(expected, rel=1e-7, abs=1e-10), (s, c)
        if station.throughput:
            assert station.down_share == pytest.approx(sums["down", s, None] / servers, abs=1e-9)
    for c, x in result.classes.items():
        finished, lost = sums["finished", None, c], sums["lost", None, c]
        if finished:
            time = sums["response", None, c] / finished
            expected = finished, lost / (lost + finished), sums["jobs", None, c], time
            ends = (each.classes[c].to_dict().values() for each in (result.low, result.high))
            for true, low, high in zip(expected, *ends, strict=True):
                assert low * (1 - 1e-7) - 1e-10 <= true <= high * (1 + 1e-7) + 1e-10, (c, x)
