"""Fit and score the analysis of time-outs, speeds, balancers, backups and multipliers.

    python -m benchmarks.calibrate_rules          # writes both fitted.py, and then scores
    python -m benchmarks.calibrate_rules --score  # only scores

Only the networks with seeds below ``UNSEEN`` are fitted to, and only the others are scored.
"""

import math
import sys
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.optimize
import scipy.sparse as sp

import qcore as qc
from benchmarks.rule_networks import MEASURES, UNSEEN, cases, corpus
from qcore.analysis.balancers import fitted as powers
from qcore.analysis.balancers.group import combined
from qcore.analysis.multiscale.grid import EFFORTS
from qcore.analysis.station_rules import fitted as weights
from qcore.analysis.station_rules.intervals import SIGNS
from qcore.analysis.station_rules.solving import decomposed
from qcore.network.model import graph_of

COVERAGE = 0.96
# A true value counts only if it is known this well, as a share.
NOISIEST = {"mean_jobs": 0.04, "throughput": 0.04}
RIDGE = 0.02
# Set by judgement, for signs that few of the networks show.
LEAST = {"any": 0.005, "spilt": 0.25, "loop": 0.1}
HEADER = '"""Written by ``python -m benchmarks.calibrate_rules``; see docs/rule-analysis.md."""\n\n'


def values(truth: dict[str, Any]) -> Iterator[tuple[str, str, float, float]]:
    """Those that are large enough to score: each with its station, measure and half-width."""
    for name, row in truth.items():
        known = dict(zip(MEASURES, row, strict=True))
        waiting = known["mean_wait"][0] * known["throughput"][0]
        for key, (value, width) in known.items():
            large = {
                "mean_jobs": value > 0.01,
                "mean_wait": waiting > 0.05,
                "throughput": value > 0,
            }
            if large.get(key, value > 1e-3) and width <= NOISIEST.get(key, 0.15) * value:
                yield name, key, value, width


def fit_powers(design: list[Any]) -> None:
    groups = defaultdict(list)
    for family, _, net, truth in design:
        if family == "balanced" and net.stations["lb"].routing != "round-robin":
            method, _ = decomposed(graph_of(net), EFFORTS[1])
            (replicas,) = (solver.replicas for solver in method.ruled.values())
            groups[replicas.rule].append((replicas, dict(zip(MEASURES, truth["r0"], strict=True))))

    def errors(flat: Any, known: list[Any]) -> list[float]:
        found = list(RIDGE * flat[1:])
        for replicas, true in known:
            waiting, refused, abandoned = combined(replicas.parts, flat.reshape(2, -1))
            sums, (jobs, width) = replicas.parts.exponential, true["mean_jobs"]
            busy = true["throughput"][0] * sums.busy / sums.served
            found.append(
                math.log((waiting / replicas.count + busy) / jobs) / (1 + 30 * width / jobs)
            )
            gone = true["loss_probability"][0] + true["abandon_probability"][0]
            rate = sums.served + sums.refused + sums.abandoned
            found.append(math.log(((refused + abandoned) / rate + 3e-3) / (gone + 3e-3)) / 4)
        return found

    for rule, known in groups.items():
        start = np.zeros(2 * len(known[0][0].parts.signs))
        fit = scipy.optimize.least_squares(
            errors, start, args=(known,), loss="soft_l1", f_scale=0.03
        )
        powers.POWERS[rule] = tuple(map(tuple, fit.x.reshape(2, -1).round(3).tolist()))
    rows = "".join(
        f'    "{rule}": (\n        {waits},\n        {losses},\n    ),\n'
        for rule, (waits, losses) in sorted(powers.POWERS.items())
    )
    kind = "dict[str, tuple[tuple[float, ...], ...]]"
    Path(powers.__file__).write_text(f"{HEADER}POWERS: {kind} = {{\n{rows}}}\n")


def fit_weights(design: list[Any]) -> None:
    """A quantile regression of the errors on the coefficients of their widths."""
    rows, errors = [], []
    for _, _, net, truth in design:
        result = qc.solve(net, "multiscale")
        coefficients = dict(zip(result.stations, result.error_model.coefficients, strict=True))
        for name, key, value, width in values(truth):
            row, found = coefficients[name][key], max(getattr(result.stations[name], key), 1e-9)
            if (size := row[:-1].sum()) > 0.05:
                error = max(abs(math.log(found / value)) - width / value / 2 - row[-1], 0)
                rows.append(row[:-1] / size)
                errors.append(error / size)
    count, size = len(rows), 2 * len(SIGNS)
    costs = np.append((1 - COVERAGE) * np.sum(rows, axis=0), np.ones(count))
    limits = sp.hstack([sp.csr_array(np.array(rows)), sp.eye_array(count)])
    bounds = [(LEAST.get(sign, 0), None) for sign in SIGNS * 2] + [(0, None)] * count
    fit = scipy.optimize.linprog(costs, -limits, -np.array(errors), bounds=bounds).x[:size]
    text = ""
    for key, part in zip(("waits", "losses"), fit.reshape(2, -1).round(4).tolist(), strict=True):
        weights.WEIGHTS[key] = tuple(part)
        lines = "".join(f"        {x},  # {sign}\n" for x, sign in zip(part, SIGNS, strict=True))
        text += f'    "{key}": (\n{lines}    ),\n'
    kind = "dict[str, tuple[float, ...]]"
    Path(weights.__file__).write_text(f"{HEADER}WEIGHTS: {kind} = {{\n{text}}}\n")


def score(unseen: list[Any]) -> None:
    errors, inside, widths = defaultdict(list), defaultdict(list), defaultdict(list)
    for family, _, net, truth in unseen:
        result = qc.solve(net, "multiscale")
        for name, key, value, width in values(truth):
            found, low, high = (
                getattr(x.stations[name], key) for x in (result, result.low, result.high)
            )
            measure = "loss" if key.endswith("probability") else key
            alike = len(net.stations) - 2 if name == "r0" else 1
            errors[family, measure] += [abs(found / value - 1)] * alike
            if high > low:
                inside[key].append(
                    (low <= value + width and value - width <= high, low <= value <= high)
                )
                widths[key].append((high - low) / (2 * found))
    print("| Family | Networks | `mean_jobs` | At worst | `mean_wait` | Losses and abandonment |")
    print("|---|---|---|---|---|---|")
    for family in dict.fromkeys(case[0] for case in unseen):
        jobs, waits, losses = (errors[family, key] for key in ("mean_jobs", "mean_wait", "loss"))
        count = sum(case[0] == family for case in unseen)
        figures = np.mean(jobs), max(jobs), np.mean(waits), np.mean(losses)
        print(f"| {family} | {count} |", *(f"{x:.1%} |" for x in figures))
    print("\n| Measure | Values | Inside | Strictly inside | Median half-width |")
    print("|---|---|---|---|---|")
    for key in MEASURES:
        figures = *np.mean(inside[key], axis=0), np.median(widths[key])
        print(f"| `{key}` | {len(inside[key])} |", *(f"{x:.1%} |" for x in figures))


if __name__ == "__main__":
    every = list(cases())
    if "--score" not in sys.argv:
        fit_powers(design := [case for case in every if case[1] < UNSEEN])
        fit_weights(design)
    score([*corpus(), *(case for case in every if case[1] >= UNSEEN)])
