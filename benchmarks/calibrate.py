"""Fit the weights of the intervals to simulated networks, and write them into the package.

    python -m benchmarks.calibrate

corpus.jsonl and field.jsonl take no part, so that ``benchmarks.accuracy`` can score on them.
"""

import math
import subprocess
import sys
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np
from scipy.optimize import minimize

import qcore as qc
from benchmarks.accuracy import counts, read_cases
from qcore.analysis.intervals import fitted
from qcore.analysis.intervals.widths import WIDTHS, Weights
from qcore.analysis.tails import unrefined

CORPORA = [
    Path(__file__).with_name(f"{name}.jsonl")
    for name in ("calibration", "calibration_blocking", "unseen", "smooth", "unseen_clusters")
]
# The share of true values that the intervals are fitted to hold.
LEVEL = 0.95
# Pulls the weights of signs that the data hardly show towards a common value.
USUAL, PULL = 0.01, 2e-4
# Least weights, set by judgement: some signs are too rare in these networks to be fitted, and
# other networks will have errors that no sign shows.
LEAST = {"fed": 0.01, "any": 0.01, "misfit": 0.05, "loop": 0.2, "unrefined": 0.3}
# The signs that weigh more in a loss than in a mean.
LOSS_SIGNS = ("misfit", "loop", "change")
HEADER = '''"""The weights that ``python -m benchmarks.calibrate`` fitted. It writes this file."""

from qcore.analysis.intervals.widths import Weights

'''


def solved(cases):
    """By kind of weights: each case with its result, from ``auto`` and from its last resort."""
    found = defaultdict(list)
    for case in cases:
        network = qc.Network.from_dict(case["model"])
        # The smallest networks would otherwise go to ``exact``.
        for method in ("multiscale" if case["family"] == "short-buffers" else "auto", "fifiqueues"):
            try:
                errors = unrefined(qc.solve(network, method)).error_model
            except (qc.UnsupportedError, qc.ConvergenceError, qc.UnstableError):
                continue
            if errors.kind not in ("jackson", "mva", "exact"):
                found[errors.kind].append((case, errors.scales()))
    return found


def observed(pairs, key):
    """Where the measure counts, its error beyond the truth's standard error, and a weight."""
    places, errors, weights = [], [], []
    families = Counter(case["family"] for case, _ in pairs)
    for number, (case, scales) in enumerate(pairs):
        for i, name in enumerate(scales.graph.names):
            truth, value = case["truth"][name], getattr(scales.results[i], key)
            if counts(truth, key) and value > 0:
                true, width = truth[key]
                places.append((number, i))
                errors.append(max(abs(math.log(value / true)) - width / true / 2, 1e-6))
                weights.append(1 / len(case["truth"]) / math.sqrt(families[case["family"]]))
    return places, np.array(errors), np.array(weights)


def widths_at(widths, places, key):
    return np.array([widths[number][i, WIDTHS.index(key)] for number, i in places])


def all_widths(pairs, weights):
    return [scales.widths(weights, scales.doubts(weights.signs)) for _, scales in pairs]


def cost_of(errors, widths, shares):
    """The pinball loss of the logarithms, rounded, and more for a large error far outside."""
    excess = np.log(errors / widths)
    beyond = np.maximum(excess - math.log(1.5), 0) * (errors > 0.05)
    losses = 0.1 * np.logaddexp(0, excess / 0.1) - (1 - LEVEL) * excess + 2 * beyond**2
    return shares @ losses / shares.sum()


def flow_factor(pairs, weights):
    """By how much the widths of the throughputs should grow."""
    places, errors, shares = observed(pairs, "throughput")
    widths = widths_at(all_widths(pairs, weights), places, "flow")
    errors, widths, shares = (each[widths > 0] for each in (errors, widths, shares))
    return min(np.geomspace(0.05, 20, 200), key=lambda x: cost_of(errors, x * widths, shares))


def regress(pairs, weights, part, measures, floors):
    """The weights, with one part fitted by a quantile regression of the errors' logarithms."""
    step = 1e-3  # small enough for the widths to be linear in it
    names = list(getattr(weights, part))
    units = [all_widths(pairs, weights._replace(**{part: {name: step}})) for name in names]
    fixed, parts = all_widths(pairs, weights._replace(**{part: {}})), []
    for key, field in measures:
        places, errors, shares = observed(pairs, key)
        base = widths_at(fixed, places, field)
        slopes = np.array([widths_at(unit, places, field) - base for unit in units]).T / step
        parts.append((slopes.clip(0), base, errors, shares))
    slopes, base, errors, shares = (np.concatenate(each) for each in zip(*parts, strict=True))
    kept = slopes.any(axis=1)
    slopes, base, errors, shares = slopes[kept], base[kept], errors[kept], shares[kept]

    def cost(logs):
        pull = PULL * np.mean((logs - math.log(USUAL)) ** 2)
        return cost_of(errors, base + slopes @ np.exp(logs), shares) + pull

    least = np.log([floors.get(name, 1e-4) for name in names])
    start = np.maximum(least, np.log(list(getattr(weights, part).values())))
    best = minimize(cost, start, bounds=[(x, None) for x in least]).x
    return weights._replace(**{part: dict(zip(names, np.exp(best).tolist(), strict=True))})


def calibrate(pairs):
    signs = pairs[0][1].signs
    seen = [name for name in signs if any(any(scales.signs[name]) for _, scales in pairs)]
    weights = Weights({name: USUAL for name in signs if name in (*seen, *LEAST)}, {"doubt": 1}, 0.2)
    if lossy := bool(observed(pairs, "loss_probability")[0]):
        weights.loss.update((name, 0.1) for name in LOSS_SIGNS if name in seen)
    for _ in range(2):
        queues = ("mean_jobs", "jobs"), ("mean_wait", "wait")
        weights = regress(pairs, weights, "signs", queues, LEAST)
        if lossy:
            weights = regress(pairs, weights, "loss", [("loss_probability", "loss")], {})
        if pairs[0][1].coupled:
            sourceless = [(c, s) for c, s in pairs if not any(x.arrivals for x in s.graph.stations)]
            weights = weights._replace(flow=weights.flow * flow_factor(sourceless, weights))
    return weights


def _listed(weights):
    return "{" + ", ".join(f'"{name}": {weight:.2g}' for name, weight in weights.items()) + "}"


def write(found):
    text = HEADER + "WEIGHTS = {\n"
    for kind, pairs in sorted(found.items()):
        signs, loss, flow = calibrate(pairs)
        parts = [_listed(signs), f"loss={_listed(loss)}", f"flow={flow:.2g}" * pairs[0][1].coupled]
        text += f'# From {len(pairs)} networks.\n"{kind}": Weights({", ".join(parts)}),\n'
    Path(fitted.__file__).write_text(text + "}\n")
    subprocess.run([sys.executable, "-m", "ruff", "format", fitted.__file__], check=True)


if __name__ == "__main__":
    write(solved([case for path in CORPORA for case in read_cases(path)]))
