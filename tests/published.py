"""The papers' cases, as qcore models."""

import json
from pathlib import Path

import numpy as np

import qcore as qc

CASES = {
    case["id"]: case
    for case in json.loads((Path(__file__).parent / "data" / "published.json").read_text())
}


def case_ids(*prefixes):
    return [name for name in CASES if name.startswith(prefixes)]


def process(spec):
    if "D0" in spec:
        return qc.MAP(spec["D0"], spec["D1"])
    if "D" in spec:
        return qc.BMAP(spec["D"])
    if "alpha" in spec:
        return qc.PhaseType(spec["alpha"], spec["T"])
    if "erlang" in spec:
        return qc.Erlang(spec["erlang"], mean=spec["mean"])
    if "superposition" in spec:
        return qc.merge(*map(process, spec["superposition"]))
    if "mmbp" in spec:
        return qc.MMBP(**spec["mmbp"])
    if "geometric_sigma" in spec:
        return qc.Geometric(mean=1 / (1 - spec["geometric_sigma"]))
    return qc.fit.moments(rate=spec["rate"], scv=spec["scv"])


def network(model, **keywords):
    """The case's network. Its stations are "1", "2", … unless the case names them."""
    count = len(model["nodes"])
    names = model.get("names") or [str(number + 1) for number in range(count)]
    arrivals = model.get("arrivals") or [None] * count
    routing = model.get("routing") or np.zeros((count, count))
    result = qc.Network(population=model.get("population"), **keywords)
    for name, node, source, row in zip(names, model["nodes"], arrivals, routing, strict=True):
        result.add_station(
            name,
            arrivals=source and process(source),
            service=process(node["service"]),
            capacity=node.get("capacity"),
            routes={target: float(p) for target, p in zip(names, row, strict=True) if p},
        )
    return result


def matches(case, key, computed):
    """Whether a value is within the case's tolerance of the recomputed one."""
    tolerance = case["tolerance"]
    rtol = tolerance.get("rtol_by_key", {}).get(key, tolerance["rtol"])
    return np.allclose(computed, case["recomputed"][key], rtol=rtol, atol=tolerance["atol"])
