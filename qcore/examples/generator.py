"""Random networks of any size."""

import random

from qcore import _checks as check
from qcore.network import Network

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

    routes: list[dict[int, float]] = [{} for _ in range(count)]
    inlets: list[list[tuple[int, float]]] = [[] for _ in range(count)]
    external = []
    for i, shares in enumerate(routes):
        external.append(round(between(0.5, 1.5), 2) if draw() < 0.1 or not inlets[i] else 0.0)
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
        for j, share in shares.items():
            inlets[j].append((i, share))

    flows = list(external)
    for _ in range(40 if feedback else 1):
        for i, terms in enumerate(inlets):
            flows[i] = external[i]
            for j, share in terms:
                flows[i] += share * flows[j]

    kind = "with feedback" if feedback else "feed-forward"
    network = Network(f"{count} generated stations, {kind}, seed {seed}")
    for i, shares in enumerate(routes):
        speed = float(f"{flows[i] / between(0.5, 0.95):.4g}")
        source = {"rate": external[i], "scv": _SOURCE_SCVS[below(len(_SOURCE_SCVS))]}
        network.add_station(
            f"s{i + 1}",
            arrivals=source if external[i] else None,
            service={"rate": speed, "scv": _SERVICE_SCVS[below(len(_SERVICE_SCVS))]},
            capacity=5 + below(36),
            routes={f"s{j + 1}": share for j, share in shares.items()} or None,
        )
    return network
