"""Random open networks with classes, and their simulated values.

``python -m benchmarks.class_networks FIRST LAST`` simulates those seeds of every family, and adds
them to benchmarks/classes.jsonl. A model is stored as its family and seed only.
"""

import argparse
import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import qcore as qc
from qcore.analysis.classes.layout import Layout
from qcore.network.model import graph_of

Model = dict[str, Any]
Random = np.random.Generator
TRUTHS = Path(__file__).with_name("classes.jsonl")
KEYS = ("mean_jobs", "mean_wait", "loss_probability", "throughput")


def _between(rng: Random, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _pick(rng: Random, *options: Any) -> Any:
    return options[rng.integers(len(options))]


def on_off(rate: float, duty: float, burst: float) -> Model:
    """``burst`` jobs come in an average on-period, which takes the share ``duty`` of the time."""
    ending = rate / duty / burst
    starting = ending * duty / (1 - duty)
    Q = [[-ending, ending], [starting, -starting]]
    return {"type": "mmpp", "Q": Q, "rates": [rate / duty, 0.0]}


def _arrivals(rng: Random) -> Model:
    rate = _between(rng, 0.3, 2)
    if rng.random() < 0.65:
        return {"rate": rate, "scv": _pick(rng, 0.25, 0.5, 1, 1, 2, 4, 8)}
    source = on_off(
        rate * (share := rng.uniform(0.4, 0.9)), rng.uniform(0.2, 0.6), _between(rng, 2, 20)
    )
    source["rates"] = [x + rate * (1 - share) for x in source["rates"]]
    return source


def _path(rng: Random, stations: int, hops: int, *, ordered: bool = False) -> list[str]:
    chosen = rng.choice(stations, min(hops, stations), replace=False)
    return [f"s{i}" for i in (sorted(chosen) if ordered else chosen)]


def _loaded(model: Model, rng: Random, low: float, high: float) -> Model:
    """Drop the stations that no job visits, and scale the others' services to a random load."""
    graph = graph_of(qc.Network.from_dict(model))
    layout = Layout(graph)
    rates = np.array([source.rate for source in layout.arrivals])
    served = layout.offered(rates, 0.2 * (layout.dropped < 1)) @ layout.visits
    loads = np.bincount(layout.station, served * layout.moments[0], len(graph.names))
    for name, load in zip(graph.names, loads.tolist(), strict=True):
        station = model["stations"][name]
        servers, most = station.get("servers", 1), high if "capacity" in station else min(high, 0.8)
        factor = rng.uniform(low, most) * (4 if servers == "infinite" else servers) / (load or 1)
        for table in (station, *station.get("classes", {}).values()):
            if service := table.get("service"):
                service["value" if "value" in service else "mean"] *= factor
        if not load:
            del model["stations"][name]
    return model


def packets(rng: Random) -> Model:
    stations, ordered = int(rng.integers(5, 11)), rng.random() < 0.6
    classes = {
        f"c{c}": {
            "arrivals": on_off(
                _between(rng, 0.3, 1.2), rng.uniform(0.1, 0.5), _between(rng, 3, 25)
            ),
            "path": _path(rng, stations, int(rng.integers(2, 6)), ordered=ordered),
        }
        for c in range(rng.integers(5, 19))
    }
    law = _pick(rng, *[{"type": "deterministic", "value": 1.0}] * 3, {"mean": 1.0, "scv": 1})
    ports = {
        f"s{i}": {"service": dict(law), "capacity": _pick(rng, 8, 16, 16, 32, 64)}
        for i in range(stations)
    }
    return _loaded({"classes": classes, "stations": ports}, rng, 0.35, 0.85)


def _station(rng: Random, classes: list[str], disciplines: tuple[str, ...]) -> Model:
    servers, spread = _pick(rng, 1, 1, 1, 1, 2, 3, 6), _pick(rng, 2, 5, 12)
    station = {"servers": servers, "discipline": _pick(rng, *disciplines)}
    if room := _pick(rng, 5, 10, 10, 20, 40, 40, None):
        station["capacity"] = servers + room
    laws = (
        {"mean": _between(rng, 1, spread), "scv": _pick(rng, 0.25, 0.5, 1, 2, 3)} for _ in classes
    )
    return station | {"classes": {c: {"service": x} for c, x in zip(classes, laws, strict=True)}}


def _shop(rng: Random, disciplines: tuple[str, ...], *, revisits: bool = False) -> Model:
    stations, classes = int(rng.integers(3, 8)), {}
    for c in range(rng.integers(2, 7)):
        path = _path(rng, stations, int(rng.integers(2, 5)))
        path += [_pick(rng, *path) for _ in range(rng.integers(3) * revisits)]
        classes[f"c{c}"] = {
            "arrivals": _arrivals(rng),
            "path": path,
            "priority": int(rng.integers(3)),
        }
    machines = {
        name: _station(rng, visitors, disciplines)
        for name in (f"s{i}" for i in range(stations))
        if (visitors := [c for c in classes if name in classes[c]["path"]])
    }
    return _loaded({"classes": classes, "stations": machines}, rng, 0.4, 0.9)


_ALL = "fcfs", "fcfs", "lcfs", "ps", "priority", "preemptive"


def routed(rng: Random) -> Model:
    """Routes by class, with forks, loops, switching and a delay."""
    names, count = [f"c{c}" for c in range(rng.integers(2, 4))], int(rng.integers(4, 7))
    stations = {f"s{i}": _station(rng, names, _ALL) for i in range(count)}
    if rng.random() < 0.4:
        delay = stations[f"s{rng.integers(count)}"]
        delay.pop("capacity", None)
        delay |= {"servers": "infinite", "discipline": "fcfs"}
    for i, station in enumerate(stations.values()):
        for c, table in station["classes"].items():
            onward = rng.permutation(range(i + 1, count))[:2]
            shares = rng.dirichlet([2] * len(onward)) * 0.75 if len(onward) else []
            table["routes"] = {f"s{j}": float(p) for j, p in zip(onward, shares, strict=True)}
            if rng.random() < 0.3:
                table["routes"][f"s{rng.integers(i + 1)}"] = 0.25 if len(onward) else 0.5
            if rng.random() < 0.15:
                table["becomes"] = {
                    _pick(rng, *(x for x in names if x != c)): rng.uniform(0.2, 0.8)
                }
    for c in names:
        stations[f"s{rng.integers(2)}"]["classes"][c]["arrivals"] = _arrivals(rng)
    classes = {c: {"priority": int(rng.integers(3))} for c in names}
    return _loaded({"classes": classes, "stations": stations}, rng, 0.4, 0.85)


def troubled(rng: Random) -> Model:
    """A shop with batches, failures and overflow."""
    model = _shop(rng, _ALL)
    for each in model["classes"].values():
        if "scv" in each["arrivals"] and rng.random() < 0.4:
            size = int(rng.integers(2, 6))
            rate = each["arrivals"]["rate"] / size
            each["arrivals"] = {"type": "bmap", "D": [[[-rate]], *[[[0.0]]] * (size - 1), [[rate]]]}
    for name, station in list(model["stations"].items()):
        mean = float(np.mean([table["service"]["mean"] for table in station["classes"].values()]))
        if rng.random() < 0.3:
            repair = mean * _between(rng, 1, 10)
            station["failures"] = {"up": {"mean": 12 * repair}, "repair": {"mean": repair}}
        if "capacity" in station and rng.random() < 0.3:
            station["overflow"] = {f"{name}x": 1.0}
            model["stations"][f"{name}x"] = {"service": {"mean": 2 * mean}, "capacity": 8}
    return model


FAMILIES: dict[str, Callable[[Random], Model]] = {
    "packets": packets,
    "shop": lambda rng: _shop(rng, ("fcfs",)),
    "priorities": lambda rng: _shop(rng, ("ps", "priority", "preemptive")),
    "revisits": lambda rng: _shop(rng, _ALL, revisits=True),
    "routed": routed,
    "troubled": troubled,
}


def fabric(ports: int, flows: int, *, layered: bool, seed: int = 0) -> Model:
    """On-off flows over 2 to 5 ports with constant service. Unless ``layered``, paths cross."""
    rng, loads, classes = np.random.default_rng(seed), np.zeros(ports), {}
    for c in range(flows):
        rate, path = (
            rng.uniform(0.3, 1),
            _path(rng, ports, int(rng.integers(2, 6)), ordered=layered),
        )
        source = on_off(rate, rng.uniform(0.15, 0.5), rng.uniform(3, 15))
        classes[f"c{c}"] = {"arrivals": source, "path": path}
        loads[[int(name[1:]) for name in path]] += rate
    stations = {
        f"s{i}": {
            "service": {"type": "deterministic", "value": rng.uniform(0.5, 0.85) / (load or 1)},
            "capacity": _pick(rng, 16, 32, 64),
        }
        for i, load in enumerate(loads.tolist())
    }
    return {"classes": classes, "stations": stations}


def model_of(family: str, seed: int) -> Model:
    return FAMILIES[family](np.random.default_rng([list(FAMILIES).index(family), seed]))


def simulated(model: Model, completions: float) -> dict[str, dict[str, list[float]]]:
    """By station and class: the values of ``KEYS``, their half-widths, variance and 99% time."""
    result = qc.simulate(qc.Network.from_dict(model), completions=int(completions), seed=1)
    assert result.half_width is not None
    truth: dict[str, dict[str, list[float]]] = {}
    for name, station in result.stations.items():
        for c, own in station.classes.items():
            widths = result.half_width.stations[name].classes[c]
            values = [float(f"{getattr(own, key):.4g}") for key in KEYS]
            values += [float(f"{getattr(widths, key):.2g}") for key in KEYS]
            more = own.var_jobs, own.response_quantile(0.99) if own.throughput else 0.0
            truth.setdefault(name, {})[c] = values + [float(f"{x:.3g}") for x in more]
    return truth


def cases() -> Iterator[dict[str, Any]]:
    for line in TRUTHS.read_text().splitlines():
        case = json.loads(line)
        yield case if "model" in case else case | {"model": model_of(case["family"], case["seed"])}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", type=int, nargs=2)
    parser.add_argument("--completions", type=float, default=3e6, help="for each station")
    given = parser.parse_args()
    for seed in range(given.seeds[0], given.seeds[1] + 1):
        for family in FAMILIES:
            model = model_of(family, seed)
            truth = simulated(model, given.completions * len(model["stations"]))
            line = json.dumps(
                {"family": family, "seed": seed, "truth": truth}, separators=(",", ":")
            )
            with TRUTHS.open("a") as file:
                print(line, file=file)


if __name__ == "__main__":
    main()
