"""Check the reader on five public traces: ``python -m benchmarks.real_traces FOLDER``.

The files belong to others and are not in this repository. They come from the KPC-Toolbox,
Microsoft's AzurePublicDataset and the SWIM project.
"""

import argparse
import math
from pathlib import Path

import qcore as qc

# The column, then the number of gaps, their mean, their SCV and their autocorrelation at lag 1.
EXPECTED = {
    "BCAUG89.zip": (None, 999_999, 0.003142824, 3.22361, 0.20005),
    "LIVEMAPS-1030.mat": (None, 170_659, 8967.78, 0.392698, 0.21862),
    "AzureLLMInferenceTrace_conv.csv": (None, 19_365, 0.1808274, 1.19721, 0.06162),
    "AzureLLMInferenceTrace_code.csv": (None, 8_818, 0.3896516, 172.956, -0.00280),
    "FB-2010_samples_24_times_1hr_0.tsv": (3, 24_442, 3.535226, 44.4707, 0.00823),
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    misses = 0
    for name, (column, count, mean, scv, lag_one) in EXPECTED.items():
        trace = qc.read_trace(folder / name, column=column)
        right = (
            len(trace) == count
            and math.isclose(trace.mean, mean, rel_tol=1e-6)
            and math.isclose(trace.scv, scv, rel_tol=1e-5)
            and math.isclose(trace.autocorrelation(1), lag_one, abs_tol=1e-5)
        )
        misses += not right
        print("ok   " if right else "WRONG", name, trace, f"lag 1: {trace.autocorrelation(1):.5f}")
    return min(misses, 1)


if __name__ == "__main__":
    raise SystemExit(main())
