"""Random networks of any size."""

import random

import numpy as np

from qcore import _checks as check
from qcore._kernels.topology import relaxed
from qcore.network import Network
from qcore.network.columns import Columns
from qcore.network.from_arrays import filled
from qcore.network.links import SparseLinks
from qcore.network.model import with_table

MAX_GENERATED_STATIONS = 200_000
_SERVICE_SCVS = (0.25, 0.5, 1.0, 2.0, 4.0)
_SOURCE_SCVS = (0.5, 1.0, 2.0, 4.0)
# How many places ahead, or back, a route may lead.
_REACH = 8


def generated(*, stations: int = 100, seed: int = 1, feedback: bool = False) -> Network:
    """A random network of finite stations, feed-forward or with feedback.

    Each station sends most of its jobs to one or two of the next eight, and with ``feedback`` one
    in four also sends some back. Capacities run from 5 to 40, service SCVs from 0.25 to 4, and
    loads, before any loss, from 0.5 to 0.95. One seed gives one network, on any machine.
    """
    count = check.count(stations, "stations", most=MAX_GENERATED_STATIONS)
    check.flag(feedback, "feedback")
    # Of this generator's methods, only random() is promised to stay as it is.
    draw = random.Random(check.count(seed, "seed", least=0)).random

    def between(low: float, high: float) -> float:
        return low + (high - low) * draw()

    def below(bound: int) -> int:
        return int(draw() * bound)

    starts, targets, probabilities = [0], list[int](), list[float]()
    is_fed, external = [False] * count, []
    for i in range(count):
        shares: dict[int, float] = {}
        external.append(round(between(0.5, 1.5), 2) if draw() < 0.1 or not is_fed[i] else 0.0)
        onward = between(0.7, 0.95)
        if feedback and i and (draw() < 0.25 or i == count - 1):
            shares[i - 1 - below(min(i, _REACH))] = round(back := between(0.1, 0.3), 2)
            onward -= back
        if ahead := min(count - 1 - i, _REACH):
            first, second, part = i + 1 + below(ahead), i + 1 + below(ahead), between(0.3, 0.7)
            if first == second or draw() < 0.4:
                shares[first] = round(onward, 2)
            else:
                shares[first] = round(onward * part, 2)
                shares[second] = round(onward * (1 - part), 2)
        for j in shares:
            is_fed[j] = True
        targets += shares
        probabilities += shares.values()
        starts.append(len(targets))

    columns, rates = Columns([f"s{i + 1}" for i in range(count)]), np.array(external)
    columns.routes = SparseLinks(
        np.array(starts, np.intp), np.array(targets, np.intp), np.array(probabilities, float)
    )
    flows = relaxed(columns.routes.reversed(), rates, 40 if feedback else 1)
    load, source, service, room = np.fromiter(iter(draw, None), float, 4 * count).reshape(-1, 4).T
    speeds = flows / (0.5 + (0.95 - 0.5) * load)
    vectors = {
        "arrival_rate": rates,
        "arrival_scv": np.take(_SOURCE_SCVS, (source * len(_SOURCE_SCVS)).astype(int)),
        "service_rate": np.array([float(f"{speed:.4g}") for speed in speeds.tolist()]),
        "service_scv": np.take(_SERVICE_SCVS, (service * len(_SERVICE_SCVS)).astype(int)),
        "capacity": 5 + np.floor(room * 36),
        "servers": np.ones(count),
    }
    kind = "with feedback" if feedback else "feed-forward"
    network = Network(f"{count} generated stations, {kind}, seed {seed}")
    return with_table(network, filled(columns, vectors))
