"""Random networks whose stations cannot be taken apart, for scoring on unseen cases.

``python -m benchmarks.cluster_networks`` prints the errors of ``auto``. unseen_clusters.jsonl comes
from ``--write FILE``, whose seeds had no part in the design of the method.
"""

import argparse
import json
from collections import defaultdict
from pathlib import Path

import numpy as np

import qcore as qc
from benchmarks.accuracy import FIELD, read_cases
from qcore.report.tables import text_table

UNSEEN = Path(__file__).with_name("unseen_clusters.jsonl")
SCVS = (0.25, 0.5, 1.0, 2.0, 4.0)
MEASURES = ("mean_jobs", "throughput", "loss_probability", "mean_wait")


def _pick(rng, *options):
    return options[rng.integers(len(options))]


def _source(rng, rate):
    if rng.random() < 0.75:
        return {"rate": rate, "scv": _pick(rng, *SCVS, 8.0)}
    share, contrast = rng.uniform(0.15, 0.5), rng.uniform(3, 6)
    switching = rate * np.exp(rng.uniform(np.log(0.05), np.log(0.5)))
    calm = rate / (1 + share * (contrast - 1))
    down, up = switching * (1 - share), switching * share
    return {"type": "mmpp", "Q": [[-down, down], [up, -up]], "rates": [calm * contrast, calm]}


def _station(rng, rate, load, servers=1, room=None, scvs=SCVS):
    station = {"service": {"mean": load * servers / rate, "scv": _pick(rng, *scvs)}}
    station["servers"] = servers
    return station if room is None else {**station, "capacity": servers + room}


def _orbit(mean, routes, scv=1.0):
    return {"service": {"mean": mean, "scv": scv}, "servers": "infinite", "routes": routes}


def _loaded(rng, routes, servers):
    """Stations for a routing matrix, with traffic into the first."""
    flows = np.linalg.solve(np.eye(len(routes)) - routes.T, np.eye(len(routes))[0])
    finite = rng.random() < 0.5
    stations = {}
    for i, row in enumerate(routes):
        room = _pick(rng, 19, 49) if finite else None
        station = _station(rng, flows[i], rng.uniform(0.45, 0.85), _pick(rng, *servers), room)
        stations[f"s{i}"] = {**station, "routes": {f"s{j}": row[j] for j in np.flatnonzero(row)}}
    stations["s0"]["arrivals"] = _source(rng, 1.0)
    return stations


def central_server(rng):
    routes = np.zeros((size := rng.integers(4, 7), size))
    shares = rng.uniform(0.3, 1, size - 1)
    routes[0, 1:] = _pick(rng, 0.75, 0.85, 0.9, 0.97) * shares / shares.sum()
    routes[1:, 0] = 1
    return _loaded(rng, routes, [1])


def ring(rng):
    """A ring with chords and several servers, between a station before and one after it."""
    size, back = _pick(rng, 2, 2, 3, 4, 6, 10), rng.uniform(0.6, 0.95)
    routes = np.eye(size + 2, k=1)
    for i in range(1, size - 1):
        if rng.random() < 0.4:
            routes[i, i + 1] = 0.6
            routes[i, _pick(rng, *(j for j in range(1, size + 1) if j not in (i, i + 1)))] = 0.4
    routes[size, [1, size + 1]] = back, 1 - back
    return _loaded(rng, routes, [1, 1, 1, 2, 4])


def retries(rng):
    """Pools in series, each with an orbit of its own."""
    stations, count = {}, rng.integers(1, 4)
    for i in range(count):
        servers, room = _pick(rng, 1, 4, 16), _pick(rng, 0, 2, 10)
        pool = _station(rng, 0.9**i, rng.uniform(0.6, 1.05), servers, room, (0.5, 1.0, 2.0))
        pool["overflow"] = {f"orbit{i}": _pick(rng, 0.5, 0.8, 0.9)}
        pool["routes"] = {f"pool{i + 1}": 1.0} if i + 1 < count else {}
        delay = pool["service"]["mean"] / servers * _pick(rng, 0.3, 2, 10)
        stations |= {f"pool{i}": pool, f"orbit{i}": _orbit(delay, {f"pool{i}": 1.0})}
    stations["pool0"]["arrivals"] = _source(rng, 1.0)
    return stations


def shared_orbit(rng):
    """One to three pools, some large, and an orbit of any law that is a delay or a queue."""
    stations, count, retry = {}, rng.integers(1, 4), _pick(rng, 0.7, 0.95, 1.0)
    for i in range(count):
        servers = _pick(rng, 1, 3, 10, 50, 200)
        load = 1 - rng.uniform(0.3, 0.6) / servers**0.4
        pool = _station(rng, 1.0, load, servers, _pick(rng, 0, 3))
        stations[f"pool{i}"] = {**pool, "arrivals": _source(rng, 1.0), "overflow": {"orbit": retry}}
    routes = dict.fromkeys(stations, 1 / count)
    stations["orbit"] = _orbit(_pick(rng, 0.5, 3, 20), routes, _pick(rng, 0.1, 0.5, 1.0, 3.0))
    if rng.random() < 0.3:
        stations["orbit"] |= {"servers": 1, "capacity": 40}
        stations["orbit"]["service"]["mean"] = 0.3 / count
    return stations


def overflow_circle(rng):
    """Pools that pass their overflow round, and all feed one station."""
    stations, count = {}, rng.integers(2, 5)
    for i in range(count):
        pool = _station(rng, 1.0, rng.uniform(0.6, 1.1), _pick(rng, 1, 3, 12), _pick(rng, 0, 4))
        pool["overflow"] = {f"pool{(i + 1) % count}": _pick(rng, 0.6, 0.9)}
        stations[f"pool{i}"] = {**pool, "arrivals": _source(rng, 1.0), "routes": {"last": 1.0}}
    return {**stations, "last": _station(rng, count, 0.8)}


FAMILIES = {
    make.__name__.replace("_", "-"): make
    for make in (central_server, ring, retries, shared_orbit, overflow_circle)
}


def random_model(family, seed):
    stations = FAMILIES[family](np.random.default_rng([list(FAMILIES).index(family), seed]))
    return json.loads(json.dumps({"stations": stations}, default=lambda number: number.item()))


def simulated_case(family, seed, completions, *, extend=True):
    """A corpus entry, from this many completions a station, or six times as many if it is noisy."""
    model = random_model(family, seed)
    total = completions * len(model["stations"])
    result = qc.simulate(qc.Network.from_dict(model), completions=total, seed=seed, progress=False)
    truth = {
        name: {
            key: [
                float(f"{getattr(r.stations[name], key):.6g}") for r in (result, result.half_width)
            ]
            for key in MEASURES
        }
        for name in result.stations
    }
    jobs = [values["mean_jobs"] for values in truth.values()]
    if extend and any(width > 0.025 * mean for mean, width in jobs if mean >= 0.01):
        return simulated_case(family, seed, 6 * completions, extend=False)
    return {"id": f"{family}-{seed}", "family": family, "model": model, "truth": truth}


def field_cases():
    return [case for case in read_cases(FIELD) if case["family"] in ("retries", "tight-loop")]


def errors(cases):
    """In percent, by family and measure. Values too small for a simulation are left out."""
    found = defaultdict(lambda: defaultdict(list))
    for case in cases:
        result = qc.solve(qc.Network.from_dict(case["model"]))
        for name, truth in case["truth"].items():
            true = {key: truth[key][0] for key in MEASURES}
            for key, counts in (
                ("mean_jobs", true["mean_jobs"] >= 0.01),
                ("mean_wait", true["mean_wait"] * true["throughput"] >= 0.05),
                ("loss_probability", true["loss_probability"] >= 0.001),
            ):
                if counts:
                    error = 100 * abs(getattr(result.stations[name], key) / true[key] - 1)
                    found[case["family"]][key].append(error)
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", metavar="FILE")
    parser.add_argument("--seeds", type=int, nargs=2, default=(1000, 1014), metavar=("FROM", "TO"))
    parser.add_argument("--completions", type=int, default=5_000_000, help="for each station")
    arguments = parser.parse_args()
    if arguments.write:
        with open(arguments.write, "w") as file:
            for seed in range(*arguments.seeds):
                for family in FAMILIES:
                    case = simulated_case(family, seed, arguments.completions)
                    print(json.dumps(case), file=file, flush=True)
        return
    for path, cases in ((FIELD, field_cases()), (UNSEEN, read_cases(UNSEEN))):
        rows = [
            {"family": family}
            | {f"{key} %": f"{np.mean(x):.2f} / {max(x):.1f}" for key, x in sorted(found.items())}
            for family, found in errors(cases).items()
        ]
        print(f"\n{path.name}, mean / worst\n{text_table(rows)}")


if __name__ == "__main__":
    main()
