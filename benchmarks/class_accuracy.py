"""The errors of multiscale with classes, and how often its intervals hold.

``python -m benchmarks.class_accuracy`` prints them. With ``--calibrate`` it first fits the weights
of the intervals on the networks used in design, and writes qcore/analysis/classes/fitted.py.
"""

import argparse
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

import qcore as qc
from benchmarks.class_networks import KEYS, cases
from qcore.analysis.classes import fitted, intervals
from qcore.analysis.classes.signs import SIGNS

FIRST_UNSEEN = 100
LEVEL = 0.93
# Every sign keeps some weight, so that an inexact answer never looks exact.
LEAST_WEIGHT = 0.005
# Less than this is not scored: jobs, waiting jobs at the station, and loss.
FLOORS = 0.01, 0.05, 1e-3, 0.0


def _solved(case: dict[str, Any]) -> qc.Result:
    return qc.solve(qc.Network.from_dict(case["model"]), "multiscale")


def _counts(key: int, truth: dict[str, list[float]], name: str) -> bool:
    waiting = sum(row[1] * row[3] for row in truth.values())
    return (waiting if KEYS[key] == "mean_wait" else truth[name][key]) > FLOORS[key]


def _quantile_regression(rows: list[Any]) -> dict[str, float]:
    table = np.array(rows)
    signs, errors, count = table[:, :-1], table[:, -1], len(rows)
    costs = np.concatenate([np.zeros(len(SIGNS)), [LEVEL] * count, [1 - LEVEL] * count])
    equations = sparse.hstack([signs, sparse.eye(count), -sparse.eye(count)])
    bounds = [(LEAST_WEIGHT, None)] * len(SIGNS) + [(0, None)] * (2 * count)
    weights = linprog(costs, A_eq=equations, b_eq=errors, bounds=bounds).x
    return {name: round(float(weight), 3) for name, weight in zip(SIGNS, weights, strict=False)}


def calibrate() -> None:
    rows: dict[int, list[Any]] = {1: [], 2: []}
    for case in (case for case in cases() if case["seed"] < FIRST_UNSEEN):
        result = _solved(case)
        errors: Any = result.error_model
        tally, graph = errors.tally, errors.tally.graph
        scales = {
            1: intervals.wait_scales(tally, errors.figures),
            2: intervals.loss_scales(errors.figures),
        }
        for k in tally.members[tally.pair_starts[:-1]]:
            station = graph.names[tally.layout.station[k]]
            name, truth = graph.classes[tally.layout.job_class[k]].name, case["truth"][station]
            for key, own in rows.items():
                value = getattr(result.stations[station].classes[name], KEYS[key])
                if _counts(key, truth, name) and value and truth[name][key]:
                    error = abs(np.log(value / truth[name][key])) / scales[key][k]
                    own.append([*errors.signs[0][:, k], error])
    lines = ['"""Written by ``python -m benchmarks.class_accuracy --calibrate``."""\n']
    for name, own in zip(("WAIT_WEIGHTS", "LOSS_WEIGHTS"), rows.values(), strict=True):
        getattr(fitted, name).update(weights := _quantile_regression(own))
        lines += [f"{name} = {{", *(f'    "{key}": {x},' for key, x in weights.items()), "}"]
    Path(fitted.__file__).write_text("\n".join(lines) + "\n")


def scores(case: dict[str, Any]) -> dict[str, list[tuple[float, ...]]]:
    """By measure: each value's error, whether it is inside, and strictly so, and the half-width."""
    result, found = _solved(case), defaultdict(list)
    for station, truth in case["truth"].items():
        for name, row in truth.items():
            own, low, high = (
                x.stations[station].classes[name] for x in (result, result.low, result.high)
            )
            for key, measure in enumerate(KEYS):
                if _counts(key, truth, name) and (true := row[key]):
                    value, least, most = (getattr(x, measure) for x in (own, low, high))
                    slack = row[len(KEYS) + key] + 1e-3 * true  # it is stored to four digits
                    inside = least - slack <= true <= most + slack
                    width = (most - least) / 2 / value if value else np.inf
                    found[measure].append(
                        (abs(value / true - 1), inside, least <= true <= most, width)
                    )
            if row[0] > FLOORS[0]:
                found["var_jobs"].append((abs(own.var_jobs / row[-2] - 1),))
                found["response_p99"].append((abs(own.response_quantile(0.99) / row[-1] - 1),))
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--calibrate", action="store_true")
    if parser.parse_args().calibrate:
        calibrate()
    groups: dict[str, dict[str, list[Any]]] = defaultdict(lambda: defaultdict(list))
    for case in cases():
        if 0 <= case["seed"] < FIRST_UNSEEN:
            continue
        names = [f"corpus {case['family']}"] if case["seed"] < 0 else [case["family"], "all unseen"]
        for measure, rows in scores(case).items():
            for name in names:
                groups[name][measure] += rows
    print("Mean / worst error in percent: jobs, wait, loss, variance, 99% response; jobs inside")
    groups["all unseen"] = groups.pop("all unseen")
    for name, found in groups.items():
        errors = (
            100 * np.array(found[key])[:, 0] for key in (*KEYS[:3], "var_jobs", "response_p99")
        )
        cells = " | ".join(f"{x.mean():.1f} / {x.max():.0f}" for x in errors)
        print(f"| {name} | {cells} | {np.array(found[KEYS[0]])[:, 1].mean():.0%} |")
    print("Unseen: values, inside, strictly inside, median half-width")
    for measure in KEYS:
        _, inside, strictly, widths = np.array(groups["all unseen"][measure]).T
        cells = f"{inside.mean():.1%} | {strictly.mean():.1%} | {np.median(widths):.1%}"
        print(f"| `{measure}` | {len(inside):,} | {cells} |")


if __name__ == "__main__":
    main()
