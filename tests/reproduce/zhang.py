"""Zhang, Heindl, Smirni and Stathopoulos (2009): output models of the BMAP/MAP/1 queue."""

import qcore as qc
from tests.published import process

METHODS = {"map": "level-probability", "mep": "etaqa"}


def first_queue(case):
    model = case["model"]
    return qc.solve_queue(process(model["arrivals"][0]), process(model["nodes"][0]["service"]))


def tandem(case):
    queue, service = first_queue(case), process(case["model"]["nodes"][1]["service"])
    values = {
        "departure_moments": [queue.departure_moment(k) for k in (1, 2, 3)],
        "departure_acf": qc.departures.truncated(queue, 7).autocorrelation(range(1, 7)),
    }
    for key in case["recomputed"].keys() - values.keys():
        kind, level = key.split(" n=")
        model = qc.departures.truncated(queue, int(level), method=METHODS[kind])
        values[key] = qc.solve_queue(model, service).mean_jobs
    return {key: values[key] for key in case["recomputed"]}


def decay_rates(case):
    """Where the eigenvalue is complex, Table I gives its real part."""
    queue, method = first_queue(case), METHODS[case["id"].split("-")[2]]
    return {
        key: qc.departures.decay_eigenvalue(queue, int(key.removeprefix("n=")), method=method).real
        for key in case["recomputed"]
    }


RUNNERS = {"zhang2009-ex": tandem, "zhang2009-I-": decay_rates}
SLOW = ("zhang2009-ex2-util0.8",)
