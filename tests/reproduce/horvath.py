"""Horváth, Horváth and Telek (2008): Theorem 2 and Tables I to III."""

import qcore as qc
from tests.published import network, process


def queue_at(case, index, arrivals=None):
    """A node of the case, with its own arrivals unless others are given."""
    node = case["model"]["nodes"][index]
    return qc.solve_queue(
        arrivals=arrivals or process(case["model"]["arrivals"][index]),
        service=process(node["service"]),
        capacity=node["capacity"],
    )


def tandem(model):
    def run(case):
        first = queue_at(case, 0)
        streams = {key: model(first, int(key.removeprefix("n="))) for key in case["recomputed"]}
        return {key: queue_at(case, 1, stream).mean_jobs for key, stream in streams.items()}

    return run


def theorem(case):
    queue = queue_at(case, 0)
    exact = qc.departures.moments(queue, order=4)
    return {"mean_number": queue.mean_jobs, "moments": exact.moments[:5], "joint": exact.joint}


def superposition(case):
    order = int(case["id"][-1])
    outputs = [qc.departures.moment_matched(queue_at(case, index), order) for index in (0, 1)]
    streams = {"unreduced": qc.merge(*outputs)}
    streams["renewal"] = qc.merge(*(qc.PhaseType(output.alpha, output.D0) for output in outputs))
    for key in case["recomputed"].keys() - streams.keys():
        smaller = int(key.removeprefix("merged_n="))
        streams[key] = qc.fit.joint_moments(streams["unreduced"], smaller).process
    return {key: queue_at(case, 2, stream).mean_jobs for key, stream in streams.items()}


def whole_network(case):
    result = qc.solve(network(case["model"]), "joint-moments", order=int(case["id"][-1]))
    return {name: station.mean_jobs for name, station in result.stations.items()}


_MODELS = {
    "moments": lambda queue, n: qc.fit.joint_moments(qc.departures.moments(queue, n)).process,
    "etaqa": lambda queue, n: qc.departures.truncated(queue, n, method="etaqa"),
    "level": lambda queue, n: qc.departures.truncated(queue, n),
}
RUNNERS = {
    **{f"horvath2008-I-{x}-{name}": tandem(_MODELS[name]) for x in "abc" for name in _MODELS},
    "horvath2008-thm2": theorem,
    "horvath2008-II-": superposition,
    "horvath2008-III-": whole_network,
}
