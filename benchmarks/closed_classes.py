"""Score and calibrate the approximation for closed classes.

    python -m benchmarks.closed_classes              # errors and intervals on the unseen networks
    python -m benchmarks.closed_classes calibrate    # fits the intervals' weights, and writes them
    python -m benchmarks.closed_classes simulate     # adds the true values that are missing

Networks with a product form need no simulation: they are scored against the exact solution.
"""

import json
import subprocess
import sys
import zlib
from pathlib import Path

import numpy as np
from scipy.optimize import minimize

import qcore as qc
from benchmarks.closed_class_networks import FAMILIES, closed_classes
from qcore.analysis.closed_classes import fitted
from qcore.analysis.closed_classes.result import approximate_result
from qcore.analysis.product_form.chains import Chains
from qcore.analysis.product_form.staged import exact_result
from qcore.network.model import graph_of

TRUTHS = Path(__file__).with_name("closed_classes.jsonl")
DESIGN, UNSEEN = range(20), range(1000, 1012)
COMPLETIONS, POINTS = 1_000_000, 300_000
# In the order of the package's ``Widths``.
MEASURES = ("throughput", "mean_wait", "mean_jobs", "var_jobs")
# The share of true values to hold. Linearizer serves larger networks than can be solved exactly.
LEVEL, LINEARIZER_LEVEL = 0.95, 0.99
# A network is left out if the simulation knows some class's throughput less well than this.
SETTLED = 0.15
FACTORS = ("inherited", "brought", "flow", "pinned", "load", "jobs", "flow in jobs")
FACTORS += ("variance", "jobs in variance", "wait in variance")
HEADER = '''"""Fitted and written by ``python -m benchmarks.closed_classes calibrate``."""

'''


def table(measures):
    """A row for each class at each station."""
    parts = (x for station in measures.stations.values() for x in station.classes.values())
    return np.array([[getattr(x, key) for key in MEASURES] for x in parts])


def counted(true):
    """Which values are large enough to be scored."""
    flow, wait, jobs, _ = true.T
    return np.column_stack([flow > 0, flow * wait >= 0.05, jobs >= 0.01, jobs >= 0.01])


def digest(model):
    return zlib.crc32(json.dumps(model).encode())


def stored():
    lines = TRUTHS.read_text().splitlines() if TRUTHS.exists() else []
    return {(case["family"], case["seed"]): case for case in map(json.loads, lines)}


def simulate(seeds):
    known = stored()
    for family, seed in ((f, s) for s in seeds for f in FAMILIES if (f, s) not in known):
        net = qc.Network.from_dict(model := closed_classes(seed, family))
        found = qc.simulate(
            net, completions=COMPLETIONS * len(net.stations), seed=1, progress=False
        )
        case = {"family": family, "seed": seed, "digest": digest(model)}
        for key, part, digits in (("true", found, 4), ("half_width", found.half_width, 2)):
            case[key] = [[float(f"{x:.{digits}g}") for x in row] for row in table(part)]
        with TRUTHS.open("a") as file:
            print(json.dumps(case, separators=(",", ":")), file=file)


def simulated_cases(seeds):
    """Each network's family, its model, the true values and their half-widths."""
    for (family, seed), case in stored().items():
        if seed in seeds:
            model = closed_classes(seed, family)
            assert digest(model) == case["digest"], "the generator has changed; simulate again"
            true, noise = np.array(case["true"]), np.array(case["half_width"])
            if (noise < SETTLED * true)[counted(true)[:, 2], 0].all():
                yield family, model, true, noise


def simulated(seeds):
    """The same, with the result in place of the model."""
    for family, model, true, noise in simulated_cases(seeds):
        yield family, qc.solve(qc.Network.from_dict(model), "marie"), true, noise


def shared(seeds):
    """The same for Linearizer, with processor sharing everywhere and Poisson arrivals.

    Every other network has its populations and delays grown, as far as the exact solution is quick.
    """
    for family, seed in ((f, s) for s in seeds for f in FAMILIES):
        model = closed_classes(seed, family)
        closed = {name: x for name, x in model["classes"].items() if "population" in x}
        points = np.prod([x["population"] + 1 for x in closed.values()])
        growth = max(int((POINTS / points) ** (1 / len(closed))), 1) if seed % 2 else 1
        for keys in closed.values():
            keys["population"] *= growth
        for station in model["stations"].values():
            station["discipline"] = "ps"
            for own in station["classes"].values():
                own["service"]["mean"] *= growth if station["servers"] == "infinite" else 1
                own.get("arrivals", {})["scv"] = 1
        chains = Chains(graph_of(qc.Network.from_dict(model)))
        with np.errstate(all="ignore"):
            if exact := exact_result(chains, "mva"):
                result = approximate_result(chains, "mva", product_form=True)
                yield family, result, table(exact), 0 * table(exact)


def scores(cases):
    """For each measure, rows of the error, the half-width, and whether the truth is inside."""
    rows = {key: [] for key in MEASURES}
    for _, result, true, noise in cases:
        value, low, high = table(result), table(result.low), table(result.high)
        for k, key in enumerate(MEASURES):
            x, lower, upper, t, d = (
                a[counted(true)[:, k], k] for a in (value, low, high, true, noise)
            )
            exact = upper == lower
            inside = (lower - d * exact <= t * (1 + 1e-9)) & (t * (1 - 1e-9) <= upper + d * exact)
            rows[key] += zip(abs(x / t - 1), (upper - lower) / 2 / t, inside, strict=True)
    return {key: np.array(found).T for key, found in rows.items()}


def report(title, cases):
    print(f"\n| {title} | Networks | `mean_jobs`: mean | Worst | Inside | Half-width | ", end="")
    print("`mean_wait`: mean | Inside | `throughput`: mean | Inside | `var_jobs`: mean | Inside |")
    for family in (*FAMILIES, "all"):
        own = [case for case in cases if family in (case[0], "all")]
        found = scores(own)
        errors, widths, inside = found["mean_jobs"]
        cells = [f"{errors.mean():.1%}", f"{errors.max():.0%}", f"{inside.mean():.0%}"]
        cells.append(f"{np.median(widths):.1%}")
        for key in ("mean_wait", "throughput", "var_jobs"):
            cells += [f"{found[key][0].mean():.1%}", f"{found[key][2].mean():.0%}"]
        print(f"| {family} | {len(own)} | {' | '.join(cells)} |")


def calibrated(cases, level):
    """The weights, by a quantile regression of the errors' logarithms."""
    scales, orders, errors, kept = [], [], [], []
    for _, result, true, _ in cases:
        if hasattr(result.error_model, "scales"):
            stages = result.error_model.point.queues.chains.graph.stages
            scales.append(result.error_model.scales)
            orders.append(np.lexsort((stages.job_class, stages.station)))
            with np.errstate(all="ignore"):
                errors.append(np.abs(np.log(table(result) / true)))
            kept.append(counted(true))
    names = [*scales[0].signs, *FACTORS]
    errors, kept = np.concatenate(errors).clip(1e-5, 10), np.concatenate(kept)
    start = np.log([0.5 if name in FACTORS else 0.03 for name in names])

    def widths_at(logs):
        weights = dict(zip(names, np.exp(logs), strict=True))
        pairs = zip(scales, orders, strict=True)
        return np.concatenate([np.array(x.widths(weights)).T[order] for x, order in pairs])

    kept &= widths_at(start) > 0

    def cost(logs):
        excess = np.log(errors[kept] / widths_at(logs)[kept])
        pinball = 0.1 * np.logaddexp(0, excess / 0.1) - (1 - level) * excess
        return pinball.mean() + 5e-4 * np.mean((logs - start) ** 2)

    best = minimize(cost, start, method="BFGS", options={"maxiter": 40, "gtol": 5e-4}).x
    return {name: float(f"{x:.2g}") for name, x in zip(names, np.exp(best), strict=True)}


def calibrate():
    weights = {
        "product form": calibrated(shared(DESIGN), LINEARIZER_LEVEL),
        "other": calibrated(simulated(DESIGN), LEVEL),
    }
    Path(fitted.__file__).write_text(f"{HEADER}WEIGHTS = {weights}\n")
    subprocess.run([sys.executable, "-m", "ruff", "format", fitted.__file__], check=True)


if __name__ == "__main__":
    if sys.argv[1:] == ["simulate"]:
        simulate([*DESIGN, *UNSEEN])
    elif sys.argv[1:] == ["calibrate"]:
        calibrate()
    else:
        report("`marie`", list(simulated(UNSEEN)))
        report("Linearizer", list(shared(UNSEEN)))
