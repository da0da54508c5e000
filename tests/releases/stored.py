"""What a release stores, and what can be read from it.

Run as a script with a release's own code on the path, it writes that release's fixtures:
``python stored.py tests/data/releases/1.1``. So it uses public names only.
"""

import json
import pickle
import sys
import warnings
import zipfile
from pathlib import Path

import numpy as np

import qcore as qc

MODELS = Path(__file__).resolve().parents[1] / "data" / "models"
EXAMPLES = ("production-line", "flows", "time-sharing", "call-centre", "serving-cluster")
OPEN_METHODS = ("multiscale", "fifiqueues", "three-moments", "joint-moments", "truncation", "exact")


def _pair(arrivals, first, second, **keys):
    network = qc.Network("pair")
    network.add_station("a", arrivals=arrivals, service=first, routes={"b": 0.9}, **keys)
    network.add_station("b", service=second, routes={"a": 0.1}, **keys)
    return network


def _networks():
    bursty, smooth = {"rate": 0.6, "scv": 3}, qc.Erlang(2, mean=0.8)
    blocking = _pair(bursty, smooth, {"rate": 1}, capacity=3)
    blocking.update_station("b", when_full="block", routes={})
    return {
        "finite": _pair(bursty, smooth, {"mean": 0.9, "scv": 2}, capacity=4),
        "pools": _pair(bursty, smooth, {"mean": 2, "scv": 2}, capacity=6, servers=2),
        "unlimited": _pair(bursty, smooth, {"rate": 1}),
        "product": _pair({"rate": 0.5}, {"rate": 1}, {"rate": 2}),
        "blocking": blocking,
        "closed": qc.load(MODELS / "closed.json"),
        "slotted": qc.load(MODELS / "slotted.toml"),
    }


def fits():
    values = np.random.default_rng(1).lognormal(0, 1.2, 400)
    return {
        "hyperexponential": qc.fit.hyperexponential(values, 3),
        "hyper_erlang": qc.fit.hyper_erlang(values, 4),
        "markovian_arrivals": qc.fit.markovian_arrivals(values, 2),
        "coxian": qc.fit.coxian(values, 3),
        "time_scales": qc.fit.time_scales(values, 4),
    }


def objects():
    networks = _networks()
    found = {f"network {name}": network for name, network in networks.items()}
    every = qc.load(MODELS / "open.toml")
    for name, station in every.stations.items():
        if name not in ("measured", "fitted"):  # these remember where their files were
            found[f"service {name}"], found[f"arrivals {name}"] = station.service, station.arrivals
    found["trace"] = qc.Trace([1.0, 0.5, 3.0, 0.25], notes=["a note"])
    found.update({f"fit {name}": fit for name, fit in fits().items()})
    runs = [("finite", method) for method in OPEN_METHODS]
    runs += [("pools", "multiscale"), ("unlimited", "multiscale"), ("unlimited", "qna")]
    runs += [("product", "jackson"), ("blocking", "exact"), ("slotted", "slotted")]
    runs += [("closed", method) for method in ("marie", "exact", "fifiqueues")]
    for name, method in runs:
        found[f"result {name} {method}"] = qc.solve(networks[name], method)
    product = networks["closed"].copy()
    product.update_station("server", service={"rate": 2})
    found["result closed mva"] = qc.solve(product, "mva")
    finite = networks["finite"]
    found["result simulated"] = qc.simulate(networks["blocking"], completions=20_000, seed=1)
    source, law = finite.stations["a"].arrivals, qc.Erlang(3, mean=1)
    batches, port = every.stations["batches"].arrivals, networks["slotted"].stations["port"]
    found["queue finite"] = qc.solve_queue(source, law, capacity=5)
    found["queue pool"] = qc.solve_queue(source, law, servers=2)
    found["queue delay"] = qc.solve_queue(source, law, servers="infinite")
    found["queue batches"] = qc.solve_queue(batches, law)
    found["queue finite batches"] = qc.solve_queue(batches, law, capacity=4)
    found["queue slotted"] = qc.solve_queue(port.arrivals, port.service, capacity=8)
    found["departures"] = qc.departures.exact(found["queue finite"])
    found["sweep"] = qc.sweep(finite, {"a.capacity": [2, 3]})
    found["sizing"] = qc.size(finite, "a.capacity", "a.loss_probability<=0.05")
    found["comparison"] = qc.compare(finite, ["fifiqueues"], completions=20_000, seed=1)
    found["optimum"] = qc.optimize(finite, "*.capacity", maximize="network.throughput", budget=8)
    # From 100 stations on, a network and its results are kept in columns.
    examples = {name: qc.example(name) for name in EXAMPLES}
    for name, network in (examples | {"large": qc.example("generated", stations=100)}).items():
        found[f"network {name}"], found[f"result {name}"] = network, qc.solve(network)
    found["result simulated classes"] = qc.simulate(examples["flows"], completions=20_000, seed=1)
    return {name: value for name, value in found.items() if value is not None}


def _station(station):
    try:
        times = [station.wait_quantile(0.9), station.response_quantile(0.9)]
        return [*times, station.departure_scv, station.jobs_distribution[:4].tolist()]
    except qc.UnsupportedError:
        return None


def reading(value):
    """Everything that a user can ask of a stored object, as plain data."""
    plain = {"table": value.to_dict(), "prints": bool(repr(value))}
    if isinstance(value, qc.Result):
        plain["stations"] = {name: _station(each) for name, each in value.stations.items()}
        if all(plain["stations"].values()):
            with warnings.catch_warnings(action="ignore", category=qc.QcoreWarning):
                plain["quantile"] = value.network.response_quantile(0.9)
    elif isinstance(value, qc.QueueResult):
        plain["times"] = [_station(value), value.wait_probability, value.response_moment(2)]
    elif isinstance(value, qc.Process):
        faster = value.scaled(mean=value.mean / 2)
        plain["law"] = [value.mean, value.scv, value.cdf(value.mean), faster.mean]
    elif isinstance(value, qc.Network):
        plain["stations"] = [each.service.mean for each in value.stations.values()]
    return json.loads(json.dumps(plain))


def write(folder):
    folder.mkdir(parents=True, exist_ok=True)
    stored = objects()
    readings = {}
    with zipfile.ZipFile(folder / "pickles.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        # Before and after it is read, since reading fills an object's caches.
        for name, value in stored.items():
            archive.writestr(f"{name}/fresh", pickle.dumps(value, protocol=4))
        for name, value in stored.items():
            readings[name] = reading(value)
            archive.writestr(f"{name}/read", pickle.dumps(value, protocol=4))
    files = {"finite": "toml", "blocking": "json", "closed": "jsimg", "flows": "json"}
    for name, suffix in (dict.fromkeys(EXAMPLES, "toml") | files).items():
        qc.save(stored[f"network {name}"], folder / f"network {name}.{suffix}".replace(" ", "-"))
    for name in fits():
        qc.save(stored[f"fit {name}"], folder / f"fit-{name}.toml")
    lines = (f"{json.dumps(name)}: {json.dumps(plain)}" for name, plain in readings.items())
    (folder / "readings.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    write(Path(sys.argv[1]))
