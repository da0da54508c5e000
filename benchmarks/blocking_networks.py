"""Random networks with blocking, in families shaped like applications."""

import numpy as np

import qcore as qc

SMOOTH, MIXED, ROUGH = (0.1, 0.25), (0.25, 0.5, 1.0), (0.25, 0.5, 1.0, 2.0)


def _pick(rng, options):
    return options[rng.integers(len(options))]


def _model(stations, population=None):
    tables = {f"s{i}": {"when_full": "block", **table} for i, table in enumerate(stations)}
    closed = {"population": population} if population else {}
    return qc.Network.from_dict({"stations": tables, **closed})


def _machines(rng, count, scvs, capacities):
    machines = [
        {
            "service": {"mean": rng.uniform(0.8, 1.1), "scv": _pick(rng, scvs)},
            "capacity": int(rng.integers(*capacities, endpoint=True)),
            "routes": {f"s{i + 1}": 1},
        }
        for i in range(count)
    ]
    del machines[-1]["routes"]
    return machines


def line(rng, count=None, scvs=None):
    """Small buffers. The first machine is overloaded, or fed near what the line can take."""
    scvs = scvs or _pick(rng, (SMOOTH, MIXED, ROUGH))
    machines = _machines(rng, count or _pick(rng, (6, 10, 20, 40)), scvs, (1, 4))
    near = {SMOOTH: 0.75, MIXED: 0.58, ROUGH: 0.5}.get(scvs, 0.5) * rng.uniform(0.85, 1.1)
    machines[0].update(arrivals={"rate": _pick(rng, (2.0, near))}, capacity=7)
    return _model(machines)


def breakdowns(rng):
    """A saturated line of machines that fail, with buffers of the order of a repair."""
    machines = _machines(rng, int(rng.integers(4, 13)), _pick(rng, ((0,), (0.25,), (1,))), (2, 20))
    for machine in machines:
        repair = rng.uniform(3, 15)
        up = repair * rng.uniform(5, 20)
        machine["failures"] = {"up": {"mean": up}, "repair": {"mean": repair}}
    machines[0].update(arrivals="saturated", capacity=None)
    return _model(machines)


def teams(rng):
    """A saturated line of stations with several servers."""
    machines = _machines(rng, int(rng.integers(4, 10)), ROUGH, (0, 5))
    for machine in machines:
        servers = _pick(rng, (1, 2, 3, 4, 8, 16))
        machine["service"]["mean"] *= servers
        machine.update(servers=servers, capacity=machine["capacity"] + servers)
    machines[0].update(arrivals="saturated", capacity=None)
    return _model(machines)


def pallet_loop(rng):
    machines = _machines(rng, int(rng.integers(5, 16)), ROUGH, (2, 6))
    machines[-1]["routes"] = {"s0": 1}
    return _model(machines, round(rng.uniform(0.25, 0.8) * sum(m["capacity"] for m in machines)))


def _forward(rng, count, sources, staying):
    """Routes to later stations only, and the rate that each station is offered."""
    stations, rates = [{} for _ in range(count)], np.zeros(count)
    for i, station in enumerate(stations):
        if not rates[i] or rng.random() < sources:
            station["arrivals"] = {"rate": rng.uniform(0.5, 1.4)}
            rates[i] += station["arrivals"]["rate"]
        later = np.arange(i + 1, min(i + 5, count))
        targets = rng.permutation(later)[: rng.integers(1, 4)]
        shares = staying * rng.dirichlet(np.full(len(targets), 5.0))
        station["routes"] = {f"s{j}": p for j, p in zip(targets, shares, strict=True)}
        rates[targets] += rates[i] * shares
    return stations, rates


def job_shop(rng, rules=("block",)):
    stations, rates = _forward(rng, int(rng.integers(6, 20)), 0.0, 1.0)
    for station, rate in zip(stations, rates, strict=True):
        if "arrivals" in station:
            station["arrivals"]["scv"] = _pick(rng, (0.5, 1.0, 2.0, 8.0))
        rule = _pick(rng, rules)
        load = rng.uniform(0.5, 0.9) if rule else rng.uniform(0.3, 0.5)
        station["service"] = {"mean": load / rate, "scv": _pick(rng, ROUGH)}
        station.update(capacity=rule and _pick(rng, (2, 3, 5, 10)), when_full=rule or "drop")
    return _model(stations)


def mixed(rng):
    """Stations that block, that drop, and that have no capacity."""
    return job_shop(rng, ("block", "block", "drop", None))


def wards(rng):
    stations, rates = _forward(rng, int(rng.integers(4, 9)), 0.4, 0.7)
    for station, rate in zip(stations, rates, strict=True):
        beds = _pick(rng, (4, 8, 12, 20, 30, 60, 100))
        stay = {"type": "lognormal", "mean": rng.uniform(0.6, 1.0) * beds / rate}
        station.update(service=stay | {"scv": _pick(rng, (0.5, 1, 2))}, servers=beds, capacity=beds)
    return _model(stations)


FAMILIES = {
    family.__name__.replace("_", "-"): family
    for family in (line, job_shop, wards, pallet_loop, breakdowns, teams, mixed)
}


def _any_law(rng, mean):
    scv = _pick(rng, (0, 0.05, 0.2, 0.5, 1, 1, 1, 2, 10))
    kind = _pick(rng, (None, None, "gamma", "lognormal")) if scv else None
    return {"mean": mean, "scv": scv} | ({"type": kind} if kind else {})


def _any_source(rng, rate):
    kinds = (
        lambda: _any_law(rng, 1 / rate),
        lambda: qc.MMPP([[-0.02, 0.02], [0.05, -0.05]], [0.2, 3.0]).scaled(rate=rate),
        lambda: qc.BMAP([[[-1.0]], [[0.5]], [[0.0]], [[0.5]]]).scaled(rate=rate),
    )
    return kinds[_pick(rng, (0, 0, 0, 1, 2))]()


def anything(rng):
    """Any mixture of the keys, which may well be unstable or deadlock."""
    count, closed = int(rng.integers(2, 13)), rng.random() < 0.25
    stations = []
    for i in range(count):
        servers = _pick(rng, (1, 1, 1, 1, 2, 3, 6, 20, "infinite"))
        crew = 5 if servers == "infinite" else servers
        spare = _pick(rng, (0, 0, 1, 2, 5, 15, 200, None))
        station = {
            "service": _any_law(rng, crew * 10 ** rng.uniform(-1, 0.3)),
            "servers": servers,
            "capacity": None if spare is None else crew + spare,
            "when_full": "block" if closed else _pick(rng, ("block", "block", "block", "drop")),
        }
        others = np.arange(count) if rng.random() < 0.15 else np.arange(i + 1, count)
        targets = {*rng.permutation(others)[: rng.integers(0, 3)].tolist()}
        targets |= {(i + 1) % count} if closed or i + 1 < count else set()
        staying = 1.0 if closed or (i + 1 < count and rng.random() < 0.6) else 0.8
        shares = staying * rng.dirichlet(np.ones(len(targets)))
        station["routes"] = {f"s{j}": p for j, p in zip(sorted(targets), shares, strict=True)}
        if servers != "infinite" and rng.random() < 0.15:
            repair, clock = (
                _any_law(rng, 10 ** rng.uniform(-1, 1.5)),
                _pick(rng, ("serving", "always")),
            )
            up = {"mean": repair["mean"] * rng.uniform(3, 30)}
            station["failures"] = {"up": up, "repair": repair, "clock": clock}
        if not closed and (not i or rng.random() < 0.1):
            station["arrivals"] = _any_source(rng, 10 ** rng.uniform(-1, 0.4))
        if not closed and i + 1 < count and rng.random() < 0.1:
            station["overflow"] = {f"s{rng.integers(i + 1, count)}": rng.uniform(0.5, 1)}
        stations.append(station)
    if closed:
        places = sum(min(station["capacity"] or 30, 30) for station in stations)
        return _model(stations, max(round(rng.uniform(0.05, 0.9) * places), 1))
    fed = any("s0" in station["routes"] for station in stations)
    if not fed and stations[0]["servers"] != "infinite" and rng.random() < 0.3:
        stations[0].update(arrivals="saturated", overflow=None)
    return _model(stations)
