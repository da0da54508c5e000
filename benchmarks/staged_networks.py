"""Large models with flows or a balancer, and their like without."""

import collections
import itertools

import numpy as np

import qcore as qc


def fabric(ports=1_000, flows=10_000, *, one_class=False, scv=4):
    """Bursty flows over four tiers of ports, each at a load of 0.7 and with 32 places.

    With ``one_class``, the paths become routing probabilities and the flows one source a port.
    """
    tier, rng = ports // 4, np.random.default_rng(1)
    paths = (rng.integers(tier, size=(flows, 4)) + tier * np.arange(4)).tolist()
    paths = [[f"p{n}" for n in path] for path in paths]
    rates = collections.Counter(port for path in paths for port in path)
    network = qc.Network()
    tables = {
        port: {"service": {"rate": rate / 0.7}, "capacity": 32} for port, rate in rates.items()
    }
    if one_class:
        hops = collections.Counter(hop for path in paths for hop in itertools.pairwise(path))
        for (port, target), count in hops.items():
            tables[port].setdefault("routes", {})[target] = count / rates[port]
        for port in {path[0] for path in paths}:
            tables[port]["arrivals"] = {"rate": rates[port], "scv": scv}
    for port, table in tables.items():
        network.add_station(port, **table)
    for number, path in enumerate(() if one_class else paths):
        network.add_class(f"f{number}", path=path, arrivals={"rate": 1, "scv": scv})
    return network


def cluster(routing, replicas=1_000, dispatcher="instant"):
    """Equal replicas at a load of 0.9 behind one balancer."""
    network, names = qc.Network(), [f"r{n}" for n in range(replicas)]
    routes = dict.fromkeys(names, 1 / replicas)
    arrivals = {"rate": 0.9 * replicas}
    network.add_station("lb", arrivals=arrivals, service=dispatcher, routing=routing, routes=routes)
    for name in names:
        network.add_station(name, service={"rate": 1})
    return network
