"""Random networks with time-outs, speeds, balancers, backups and multipliers, and their truths.

    python -m benchmarks.rule_networks FAMILY FIRST COUNT >> benchmarks/rules.jsonl

simulates those with the seeds from FIRST on. Seeds below ``UNSEEN`` served to design the methods
and to fit their weights; the others only to score them.
"""

import json
import math
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import qcore as qc

TRUTHS = Path(__file__).with_name("rules.jsonl")
# The corpus's families ``impatient`` and ``balanced``, each model with its truth.
CORPUS = Path(__file__).with_name("rules_corpus.jsonl")
UNSEEN = 1000
MEASURES = ("mean_jobs", "mean_wait", "throughput", "loss_probability", "abandon_probability")
Stations = dict[str, dict[str, Any]]


def _pick(rng: np.random.Generator, *values: Any) -> Any:
    return values[rng.integers(len(values))]


def _between(rng: np.random.Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def _arrivals(rng: np.random.Generator) -> dict[str, Any]:
    """At the rate 1."""
    if rng.random() < 0.65:
        return {"rate": 1.0, "scv": _pick(rng, 0.25, 0.5, 1.0, 1.0, 2.0, 4.0, 8.0, 16.0)}
    share, ratio, pace = rng.uniform(0.1, 0.5), _between(rng, 2, 10), _between(rng, 0.01, 1)
    low, up, down = 1 / (1 - share + share * ratio), pace * share, pace * (1 - share)
    return {"type": "mmpp", "Q": [[-down, down], [up, -up]], "rates": [low * ratio, low]}


def _service(rng: np.random.Generator, mean: float) -> dict[str, Any]:
    if (kind := rng.random()) < 0.08:
        return {"type": "deterministic", "value": mean}
    if kind < 0.45:
        return {"type": "lognormal", "mean": mean, "scv": _pick(rng, 0.3, 0.5, 1.0, 2.0, 4.0)}
    return {"mean": mean, "scv": _pick(rng, 0.25, 0.5, 1.0, 1.0, 2.0, 3.0, 6.0)}


def _patience(rng: np.random.Generator, service: float) -> dict[str, Any]:
    mean = service * _between(rng, 0.1, 10)
    return _pick(
        rng,
        {"type": "deterministic", "value": mean},
        {"type": "lognormal", "mean": mean, "scv": 1.5},
        {"type": "uniform", "low": 0.0, "high": 2 * mean},
        *({"mean": mean, "scv": scv} for scv in (0.5, 1.0, 1.0, 4.0)),
    )


def _queue(rng: np.random.Generator, rate: float, load: float, *servers: int) -> dict[str, Any]:
    count = _pick(rng, *servers)
    return {"service": _service(rng, load * count / rate), "servers": count}


def _impatient(rng: np.random.Generator, rate: float, *servers: int) -> dict[str, Any]:
    station = _queue(rng, rate, rng.uniform(0.6, 1.4), *servers)
    service = station["service"]
    station["patience"] = _patience(rng, service.get("mean") or service["value"])
    if rng.random() < 0.25:
        station["capacity"] = station["servers"] + _pick(rng, 2, 5, 20)
    return station


def _onward(rng: np.random.Generator, make: Callable[[float], dict[str, Any]]) -> Stations:
    """Each station feeds later ones, and now and then an earlier one."""
    size = int(rng.integers(2, 7))
    rates, stations = [1.0] + [0.0] * (size - 1), {}
    for i in range(size):
        stations[f"s{i}"] = station = make(rates[i])
        later = sorted({i + 1, *rng.integers(i + 1, size + 1, 2).tolist()} - {size, size + 1})
        shares = rng.dirichlet(np.full(len(later), 3.0)) * _pick(rng, 0.6, 0.85) if later else ()
        station["routes"] = {f"s{j}": float(p) for j, p in zip(later, shares, strict=True)}
        for j, p in zip(later, shares, strict=True):
            rates[j] += p * rates[i] * station.get("multiplier", 1)
        earlier = f"s{max(i - 1, 0)}"
        if "patience" in stations[earlier] and "multiplier" not in station and rng.random() < 0.2:
            station["routes"][earlier] = 0.14
    stations["s0"]["arrivals"] = _arrivals(rng)
    return stations


def impatient(rng: np.random.Generator) -> Stations:
    stations = _onward(rng, lambda rate: _impatient(rng, rate, 1, 1, 2, 4, 20, 80, 200))
    if rng.random() < 0.3:
        stations["s0"]["abandon"] = {list(stations)[-1]: 0.6}
    return stations


def retries(rng: np.random.Generator) -> Stations:
    desk = _impatient(rng, 1.0, 1, 2, 5, 20, 60)
    service, back = desk["service"], rng.uniform(0.3, 0.9)
    pause = (service.get("mean") or service["value"]) * _between(rng, 0.1, 20)
    desk |= {"arrivals": _arrivals(rng), "abandon": {"orbit": back}, "routes": {"after": 0.7}}
    if "capacity" in desk and rng.random() < 0.6:
        desk["overflow"] = {"orbit": back}
    orbit = {"service": _service(rng, pause), "servers": "infinite", "routes": {"desk": 1.0}}
    return {"desk": desk, "orbit": orbit, "after": _queue(rng, 0.7, 0.7, 1, 2)}


def speeds(rng: np.random.Generator) -> Stations:
    def make(rate: float) -> dict[str, Any]:
        last, count = _between(rng, 0.5, 3), _pick(rng, 2, 4, 8, 20)
        station = _queue(rng, rate, rng.uniform(0.4, 0.85) * last, 1, 1, 2, 8)
        station["speeds"] = np.geomspace(1, last, count).tolist()
        if rng.random() < 0.3:
            station["patience"] = _patience(rng, 3 / rate)
        if rng.random() < 0.3:
            station["capacity"] = station["servers"] + _pick(rng, 3, 10)
        return station

    return _onward(rng, make)


def multipliers(rng: np.random.Generator) -> Stations:
    def make(rate: float) -> dict[str, Any]:
        station = _queue(rng, rate, rng.uniform(0.3, 0.85), 1, 1, 2, 5)
        if rng.random() < 0.3:
            station["capacity"] = station["servers"] + _pick(rng, 3, 10, 30)
        return station | {"multiplier": _pick(rng, 0.1, 0.25, 0.4, 0.5, 1, 1.5, 2, 2.5, 4)}

    return _onward(rng, make)


def balanced(rng: np.random.Generator) -> Stations:
    count, load = _pick(rng, 2, 3, 4, 6, 8, 16, 32, 64), rng.uniform(0.45, 0.93)
    room = _pick(rng, None, None, 20, 20, 5, 2, 0)
    load *= 1 if room is None else _pick(rng, 1, 1, 1.2)
    replica = _queue(rng, 1 / count, load, 1, 1, 1, 2, 4, 4, 16) | {"routes": {"db": 0.5}}
    if room is not None:
        replica["capacity"] = replica["servers"] + room
    if rng.random() < 0.15:
        replica["patience"] = _patience(rng, load * replica["servers"] * count)
    rule = _pick(rng, "round-robin", *["shortest-queue", "power-of-two"] * 2)
    names = [f"r{k}" for k in range(count)]
    balancer = {"service": "instant", "routing": rule, "routes": dict.fromkeys(names, 1 / count)}
    if rng.random() < 0.2:
        balancer["service"] = _service(rng, rng.uniform(0.2, 0.7))
    database = _queue(rng, 0.5, rng.uniform(0.4, 0.85), 1, 1, 3) | {"capacity": 30}
    stations = {"lb": balancer | {"arrivals": _arrivals(rng)}, **dict.fromkeys(names, replica)}
    return stations | {"db": database}


def backups(rng: np.random.Generator) -> Stations:
    names = [f"p{k}" for k in range(_pick(rng, 2, 2, 3, 4, 6))]
    stations: Stations = {}
    for name in names:
        pool = _queue(rng, 1.0, rng.uniform(0.6, 1.1), 1, 3, 8, 20, 50)
        others = rng.permutation([other for other in names if other != name]).tolist()
        pool |= {"capacity": pool["servers"] + _pick(rng, 0, 0, 2, 5), "routes": {"after": 0.5}}
        stations[name] = pool | {"overflow": others[: _pick(rng, 1, 2, 3)]}
        stations[name]["arrivals"] = _pick(rng, {"rate": 1.0}, _arrivals(rng))
    return stations | {"after": _queue(rng, len(names) / 2, 0.75, 1, 4)}


FAMILIES = {f.__name__: f for f in (impatient, retries, speeds, multipliers, balanced, backups)}


def network(family: str, seed: int) -> qc.Network:
    rng = np.random.default_rng([seed, *family.encode()])
    return qc.Network.from_dict({"stations": FAMILIES[family](rng)})


def truth_of(net: qc.Network, completions: float, seed: int = 1) -> dict[str, list[list[float]]]:
    """Each measure and its half-width, by station; ``r0`` has the mean of all replicas."""
    result = qc.simulate(net, seed=seed, completions=int(completions), progress=False)
    assert result.half_width is not None
    rows: dict[str, list[Any]] = {}
    for name, station in result.stations.items():
        parts = station, result.half_width.stations[name]
        row = [[getattr(part, key) for part in parts] for key in MEASURES]
        rows.setdefault("r0" if name[0] == "r" and name[1:].isdigit() else name, []).append(row)
    means = {name: np.mean(each, axis=0).tolist() for name, each in rows.items()}
    return {
        name: [[float(f"{x:.5g}"), float(f"{width:.2g}")] for x, width in row]
        for name, row in means.items()
    }


def cases() -> Iterator[tuple[str, int, qc.Network, dict[str, Any]]]:
    for line in TRUTHS.read_text().splitlines():
        family, seed, truth = json.loads(line)
        yield family, seed, network(family, seed), truth


def corpus() -> Iterator[tuple[str, int, qc.Network, dict[str, Any]]]:
    for number, line in enumerate(CORPUS.read_text().splitlines()):
        family, model, truth = json.loads(line)
        yield f"{family} (corpus)", number, qc.Network.from_dict(model), truth


if __name__ == "__main__":
    family, first, count = sys.argv[1], *map(int, sys.argv[2:4])
    for seed in range(first, first + count):
        truth = truth_of(network(family, seed), 3e6, seed)
        print(json.dumps([family, seed, truth], separators=(",", ":")), flush=True)
