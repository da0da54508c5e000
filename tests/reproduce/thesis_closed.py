"""Sadre (2006), Tables 7.3 and 7.4."""

import qcore as qc
from tests.published import network


def closed_cycle(case):
    stations = qc.solve(network(case["model"]), method="fifiqueues").stations
    return {
        **{f"N{name}": result.mean_jobs for name, result in stations.items()},
        **{f"util{name}": result.utilization for name, result in stations.items()},
    }


RUNNERS = {"sadre2006-7.": closed_cycle}
