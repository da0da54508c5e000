"""Sadre (2006), chapter 10: MAPs as traffic descriptors."""

import qcore as qc
from tests.published import network
from tests.reproduce.horvath import queue_at


def superposition(case):
    merged = qc.merge(*(qc.departures.truncated(queue_at(case, index), 3) for index in (0, 1)))
    return {
        "rate": merged.rate,
        "scv": merged.scv,
        "skewness": merged.skewness,
        "dispersion_index": merged.index_of_dispersion(),
        "N3": queue_at(case, 2, merged).mean_jobs,
    }


def _by_levels(queue, capacity, bounds):
    if capacity:
        return qc.departures.condensed(queue, [bounds])
    # Levels are joined in pairs up to the second bound, and in fours up to the third.
    stretches = zip(bounds, bounds[1:], (2, 4), strict=False)
    groups = [(n, n + size - 1) for low, high, size in stretches for n in range(low, high, size)]
    return qc.departures.condensed(queue, groups, level=bounds[-1])


def _departures(queue, capacity, key):
    if key == "Exact":
        return qc.departures.exact(queue)
    if key == "PH":
        return qc.departures.renewal(queue)
    if key == "3-moments":
        gap = qc.departures.renewal(queue)
        return qc.fit.moments(mean=gap.mean, scv=gap.scv, skewness=gap.skewness)
    if key == "fitted":
        return qc.departures.exponential_autocovariance(queue)
    if key.startswith("R("):
        lag = int(key[2])
        earlier, later = qc.departures.truncated(queue, lag + 1).autocorrelation([lag - 1, lag])
        return qc.departures.exponential_autocovariance(queue, decay=later / earlier)
    if key.isdigit():
        return qc.departures.truncated(queue, int(key))
    return _by_levels(queue, capacity, tuple(map(int, key.split("-"))))


def tandem(case):
    model, first = case["model"], queue_at(case, 0)

    def value(key):
        if key == "N1":
            return first.mean_jobs
        if key == "FiFiQueues":
            return qc.solve(network(model), "fifiqueues").stations["2"].mean_jobs
        stream = _departures(first, model["nodes"][0]["capacity"], key)
        return queue_at(case, 1, stream.split(model["routing"][0][1])).mean_jobs

    return {key: value(key) for key in case["recomputed"]}


RUNNERS = {
    "sadre2006-10.": tandem,
    "sadre2006-10.1-": superposition,
    "sadre2006-10.2-": superposition,
}
SLOW = tuple(f"sadre2006-10.{table}" for table in (3, 6, 8, 10))
