import qcore as qc


def lone(rate=0.9, service=1.0, name="q", **keys):
    network = qc.Network()
    network.add_station(name, arrivals={"rate": rate}, service={"rate": service}, **keys)
    return network


def cycle(population, rates=(1.0, 1.0)):
    network = qc.Network(population=population)
    network.add_station("a", service={"rate": rates[0]}, routes={"b": 1})
    network.add_station("b", service={"rate": rates[1]}, routes={"a": 1})
    return network


def finite_loss(load, capacity):
    return load**capacity / sum(load**n for n in range(capacity + 1))
