"""How often ``solve(precision=...)`` is within its precision of a long simulation, by family.

    python -m benchmarks.precision [--precision 0.03] [--every N] [CORPUS ...]

The simulated values have half-widths of their own, about 0.5% on average.
"""

import argparse
import time
from collections import Counter, defaultdict

import numpy as np

import qcore as qc
from benchmarks.accuracy import CORPUS, FIELD, Score, read_cases
from qcore.report.tables import text_table


def within(errors, precision):
    return round(100 * float(np.mean(np.array(errors) <= 100 * precision)), 1) if errors else None


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("corpora", nargs="*", default=[CORPUS, FIELD])
    parser.add_argument("--precision", type=float, default=0.03)
    parser.add_argument("--every", type=int, default=1, help="take one in so many of a family")
    parser.add_argument("--max-completions", type=float)
    arguments = parser.parse_args()
    precision, options = arguments.precision, {"max_completions": arguments.max_completions}
    scores, ways, met = defaultdict(Score), defaultdict(Counter), Counter()
    for case in (case for path in arguments.corpora for case in read_cases(path)):
        met[case["family"]] += 1
        if (met[case["family"]] - 1) % arguments.every:
            continue
        start = time.process_time()
        result = qc.solve(
            qc.Network.from_dict(case["model"]), precision=precision, seed=1, **options
        )
        seconds = time.process_time() - start
        for family in (case["family"], "all"):
            scores[family].add(result, case["truth"], seconds)
            ways[family]["simulated"] += result.method == "simulation"
            ways[family]["in part"] += result.method.endswith("+simulation")
            ways[family]["unconverged"] += not result.converged
    rows = [
        {
            "family": family,
            "networks": score.networks,
            **ways[family],
            "jobs within %": within(score.jobs, precision),
            "waits": within(score.waits, precision),
            "losses": within(score.losses, precision),
            "throughputs": within(score.throughputs, precision),
            "seconds": round(score.seconds, 1),
        }
        for family, score in sorted(scores.items(), key=lambda pair: pair[0] == "all")
    ]
    print(text_table(rows))


if __name__ == "__main__":
    main()
