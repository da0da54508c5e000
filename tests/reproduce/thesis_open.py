"""The open networks of Sadre (2006), chapters 5 and 6."""

import qcore as qc
from tests.published import network, process


def solved(case):
    return qc.solve(network(case["model"]), "fifiqueues")


def single_queue(case):
    return {"mean_number": solved(case).stations["1"].mean_jobs}


def mean_numbers(result):
    return {f"N{name}": station.mean_jobs for name, station in result.stations.items()}


def feedback(case):
    result = solved(case)
    first, second, third = result.stations.values()
    source, back = case["model"]["arrivals"][0], case["model"]["routing"][2][0]
    # A result has no SCV of the arrivals, so eq. 5.7 is applied to the streams that meet.
    share = source["rate"] / first.arrival_rate
    mixed = share * source["scv"] + (1 - share) * (back * third.departure_scv + 1 - back)
    load = first.arrival_rate * case["model"]["nodes"][0]["service"]["mean"]
    weight = 1 / (1 + 4 * (1 - load) ** 2 * (1 / (share**2 + (1 - share) ** 2) - 1))
    return {
        **mean_numbers(result),
        **{f"rate_in{name}": station.arrival_rate for name, station in result.stations.items()},
        "scv_in1": weight * mixed + 1 - weight,
        "scv_in2": first.departure_scv,
        "scv_in3": second.departure_scv,
        "rate_out": result.network.throughput,
        "scv_out": (1 - back) * third.departure_scv + back,
    }


def finite_queue(case):
    node = case["model"]["nodes"][0]
    arrivals = process(case["model"]["arrivals"][0])
    queue = qc.solve_queue(arrivals, process(node["service"]), node["capacity"])
    return {
        "mean_number": queue.mean_jobs,
        "loss_probability": queue.loss_probability,
        "throughput": queue.throughput,
        "departure_moments": [queue.departure_moment(k) for k in (1, 2, 3)],
        "interloss_moments": [queue.loss_moment(k) for k in (1, 2)],
        "wait_mean": queue.mean_wait,
        "wait_variance": queue.wait_moment(2) - queue.wait_moment(1) ** 2,
    }


RUNNERS = {
    "sadre2006-5.3": finite_queue,
    "sadre2006-6.1": single_queue,
    "sadre2006-6.2": feedback,
    "sadre2006-6.2.2": lambda case: mean_numbers(solved(case)),
    "sadre2006-6.3": feedback,
    "sadre2006-6.4": single_queue,
}
