"""Each method's error against simulation, by family of networks, its time, and its intervals.

    python -m benchmarks.accuracy [--methods auto,fifiqueues] [--effort N] [CORPUS ...]

corpus.jsonl has values from an independent simulator. unseen.jsonl comes from random_networks.py,
with seeds that had no part in choosing any constant. field.jsonl has networks shaped like
applications, and smooth.jsonl comes from smooth_networks.py; qcore simulated both.
"""

import argparse
import json
import time
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

import qcore as qc
from qcore.report.tables import text_table

CORPUS = Path(__file__).with_name("corpus.jsonl")
UNSEEN = Path(__file__).with_name("unseen.jsonl")
FIELD = Path(__file__).with_name("field.jsonl")
SMOOTH = Path(__file__).with_name("smooth.jsonl")
DEFAULT_METHODS = "auto,qna,fifiqueues,three-moments,joint-moments,truncation"
COVERED = ("mean_jobs", "mean_wait", "loss_probability", "throughput")
ALL = "(all)"
SINGLE_SERVER = "all open, one server"
# The simulations are too short to pin down smaller losses, or the waits of fewer jobs.
LEAST_LOSS, LEAST_JOBS, LEAST_WAITING = 1e-3, 0.01, 0.05


@dataclass
class Score:
    """Relative errors in percent, one a station."""

    jobs: list[float] = field(default_factory=list)
    waits: list[float] = field(default_factory=list)
    losses: list[float] = field(default_factory=list)
    throughputs: list[float] = field(default_factory=list)
    networks: int = 0
    seconds: float = 0.0

    def add(self, result, truth, seconds):
        self.networks += 1
        self.seconds += seconds
        for name, values in truth.items():
            station = result.stations[name]
            lists = self.jobs, self.waits, self.losses, self.throughputs
            for errors, key in zip(lists, COVERED, strict=True):
                if counts(values, key):
                    errors.append(100 * abs(getattr(station, key) / values[key][0] - 1))

    def row(self):
        return {
            "networks": self.networks,
            "jobs mean %": round(float(np.mean(self.jobs)), 2),
            "95th %": round(float(np.percentile(self.jobs, 95)), 1),
            "worst %": round(max(self.jobs), 1),
            "wait mean %": round(float(np.mean(self.waits)), 1) if self.waits else None,
            "loss mean %": round(float(np.mean(self.losses)), 1) if self.losses else None,
            "throughput %": round(float(np.mean(self.throughputs)), 2),
            "ms a station": round(1e3 * self.seconds / len(self.jobs), 2),
        }


def counts(truth, key):
    """Whether a station's true value is large enough to be scored."""
    waits = LEAST_WAITING / (truth["throughput"][0] or 1)
    least = {"mean_jobs": LEAST_JOBS, "mean_wait": waits, "loss_probability": LEAST_LOSS}
    return key in truth and truth[key][0] > least.get(key, 0)


@dataclass
class Coverage:
    """How the intervals of one measure fare. Each row is value, low, high, truth, half-width."""

    rows: list[tuple[float, ...]] = field(default_factory=list)

    def row(self):
        value, low, high, true, width = np.array(self.rows).T
        inside, error = (low <= true) & (true <= high), np.abs(value - true)
        near = (low <= true + width) & (true - width <= high)
        return {
            "values": len(value),
            "inside %": round(100 * near.mean(), 1),
            "strictly %": round(100 * inside.mean(), 1),
            "strictly, inexact %": round(100 * inside[low < high].mean(), 1)
            if (low < high).any()
            else None,
            "median half-width %": round(float(np.median(50 * (high - low) / true)), 1),
            "errors over 10%": int((error > 0.1 * true).sum()),
            "beyond the width": int(((error > 0.1 * true) & (error > high - low)).sum()),
        }


def coverage(cases, method="auto", **options):
    """By measure and family. A truth is inside if its own 95% interval meets the result's."""
    found = {key: defaultdict(Coverage) for key in COVERED}
    for case in cases:
        try:
            result = qc.solve(qc.Network.from_dict(case["model"]), method, **options)
        except (qc.UnsupportedError, qc.ConvergenceError):
            continue
        for name, truth in case["truth"].items() if result.low else ():
            for key in (key for key in COVERED if counts(truth, key)):
                ends = (getattr(x.stations[name], key) for x in (result, result.low, result.high))
                row = (*ends, *truth[key])
                for family in (case["family"], ALL):
                    found[key][family].rows.append(row)
    return found


def read_cases(path=CORPUS):
    return [json.loads(line) for line in Path(path).read_text().splitlines()]


def score(cases, method="auto", **options):
    """Scores by family, over the networks that the method takes and solves."""
    scores = defaultdict(Score)
    for case in cases:
        network = qc.Network.from_dict(case["model"])
        start = time.perf_counter()
        try:
            result = qc.solve(network, method, **options)
        except (qc.UnsupportedError, qc.ConvergenceError):
            continue
        seconds = time.perf_counter() - start
        scores[case["family"]].add(result, case["truth"], seconds)
        scores[ALL].add(result, case["truth"], seconds)
        # Only the corpora of mild laws have no waits.
        timed = any("mean_wait" in values for values in case["truth"].values())
        if case["family"] not in ("closed", "multiserver") and not timed:
            scores[SINGLE_SERVER].add(result, case["truth"], seconds)
    return dict(sorted(scores.items()))


def print_coverage(cases, title, **options):
    for key, families in coverage(cases, **options).items():
        rows = [{"family": name, **item.row()} for name, item in sorted(families.items())]
        if rows:
            print(f"\n{title}, intervals of {key}\n{text_table(rows)}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpora", nargs="*", default=[CORPUS, UNSEEN, FIELD, SMOOTH])
    parser.add_argument("--methods", default=DEFAULT_METHODS)
    parser.add_argument("--effort", type=int, help="for auto and multiscale")
    arguments = parser.parse_args()
    options = {} if arguments.effort is None else {"effort": arguments.effort}
    for path in arguments.corpora:
        cases = read_cases(path)
        for method in arguments.methods.split(","):
            score(cases[:10], method, **options)  # imports are not the method's time
            if not (scores := score(cases, method, **options)):
                continue
            print(f"\n{Path(path).name}, {method}")
            print(text_table([{"family": name, **item.row()} for name, item in scores.items()]))
    if "auto" in arguments.methods.split(","):
        # The intervals were calibrated on the other corpora.
        fresh = [path for path in arguments.corpora if Path(path) not in (UNSEEN, SMOOTH)]
        cases = [case for path in fresh for case in read_cases(path)]
        print_coverage(cases, " and ".join(Path(path).name for path in fresh), **options)


if __name__ == "__main__":
    main()
