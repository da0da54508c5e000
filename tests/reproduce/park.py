"""Park, Perros and Yamashita (1992): queues and tandems in slotted time."""

import numpy as np

import qcore as qc
from tests.published import network, process

LAGS = np.arange(1, 5001)


def statistics(stream):
    return {
        "rate": stream.rate,
        "scv": stream.scv,
        "psi1": stream.autocorrelation(1),
        "phi1": stream.count_autocorrelation(1),
    }


def solve_node(arrivals, node):
    return qc.solve_queue(arrivals, process(node["service"]), node["capacity"])


def one_queue(case):
    queue = solve_node(process(case["model"]["arrivals"][0]), case["model"]["nodes"][0])
    true = qc.departures.exact(queue)
    fit = qc.fit.mmbp(true).process

    def distance(name):
        return np.abs(getattr(true, name)(LAGS) - getattr(fit, name)(LAGS)).sum()

    values = statistics(true) | {
        "eps_psi": distance("autocorrelation"),
        "eps_phi": distance("count_autocorrelation"),
        "eps_D": distance("pdf"),
        "fit": {"p": fit.p, "q": fit.q, "alpha": fit.alpha, "beta": fit.beta},
        "mean_number": queue.mean_jobs,
        "loss_probability": queue.loss_probability,
    }
    return {key: values[key] for key in case["recomputed"]}


def tandem(case):
    stream = process(case["model"]["arrivals"][0])
    values = {f"input_{key}": value for key, value in statistics(stream).items()}
    stations = qc.solve(network(case["model"], time="slotted")).stations.values()
    rows = []
    for node in case["model"]["nodes"]:
        departures = qc.departures.exact(solve_node(stream, node))
        rows.append(statistics(departures))
        stream = qc.fit.mmbp(departures).process
    return values | {
        "rate": [station.throughput for station in stations],
        "scv": [station.departure_scv for station in stations],
        "psi1": [row["psi1"] for row in rows],
        "phi1": [row["phi1"] for row in rows],
        "p_empty": [station.jobs_distribution[0] for station in stations],
        "p_full": [station.jobs_distribution[-1] for station in stations],
        "loss_probability": [station.loss_probability for station in stations],
    }


RUNNERS = {"park1992": one_queue, "park1992-tandem": tandem}
