"""Networks at the edges of what the model allows."""

import numpy as np

import qcore as qc

EXP = qc.Exponential


def law(rate, scv):
    return {"rate": rate, "scv": scv}


def network(population=None, time="continuous", **stations):
    net = qc.Network(population=population, time=time)
    for name, station in stations.items():
        net.add_station(name, **station)
    return net


def tandem(arrivals, first, second, capacity=5, **second_station):
    return network(
        a={"arrivals": arrivals, "service": first, "capacity": capacity, "routes": {"b": 1}},
        b={"service": second, "capacity": capacity, **second_station},
    )


def ring(first, second, population=4, **second_station):
    return network(
        population,
        a={"service": first, "routes": {"b": 1}},
        b={"service": second, "routes": {"a": 1}, **second_station},
    )


def feedback(unit=1.0):
    bursty = qc.MMPP(unit * np.array([[-0.1, 0.1], [0.2, -0.2]]), [0.3 * unit, 1.5 * unit])
    return tandem(bursty, law(2 * unit, 0.5), law(1.5 * unit, 3), routes={"a": 0.3})


def lone(arrivals, service, **station):
    return network(a={"arrivals": arrivals, "service": service, **station})


def overflow_circle(onward, back):
    station = {"service": EXP(1), "capacity": 2}
    return network(
        a={**station, "arrivals": EXP(1.5), "overflow": {"b": onward}},
        b={**station, "overflow": {"a": back}},
    )


def slotted(arrivals, mean, capacity=4):
    station = {"service": qc.Geometric(mean=mean), "capacity": capacity}
    return network(
        time="slotted", a={**station, "arrivals": arrivals, "routes": {"b": 1}}, b=station
    )


PERIODIC = qc.MAP([[-1, 0], [0, -3]], [[0, 1], [3, 0]])
TRANSIENT_PHASE = qc.MAP([[-5, 1], [0, -1]], [[2, 2], [0, 1]])
STIFF = qc.MMPP([[-1e-12, 1e-12], [1e-12, -1e-12]], [0.2, 3.0])
BATCHES = qc.BMAP([[[-0.5]], [[0.2]], [[0.0]], [[0.3]]])
TRACE = qc.Trace(np.random.default_rng(1).gamma(0.5, 2.0, 3000))
CONSTANT = qc.Deterministic
IDLE = {"service": law(1, 2), "capacity": 3}

MODELS = {
    "unreached": network(
        a={"arrivals": law(1, 2), "service": EXP(2)},
        b={**IDLE, "routes": {"a": 0.5, "c": 0.5}},
        c={**IDLE, "routes": {"b": 1}},
    ),
    "unreached by a route of chance 0": network(
        a={"arrivals": EXP(1), "service": EXP(2), "routes": {"b": 0}, "overflow": {"b": 1}}, b=IDLE
    ),
    "unreached, closed": network(
        3,
        a={"service": EXP(1), "routes": {"b": 1}},
        b={"service": law(2, 2), "routes": {"a": 1}},
        c={"service": EXP(1), "routes": {"a": 1}},
    ),
    "periodic arrivals": tandem(PERIODIC, EXP(2), EXP(2)),
    "periodic service": tandem(EXP(1), PERIODIC, PERIODIC, servers=2),
    "transient phase": tandem(TRANSIENT_PHASE, EXP(2), TRANSIENT_PHASE),
    "stiff arrivals": tandem(STIFF, EXP(2), EXP(2)),
    "stiff stations": tandem(law(1, 2), law(1e12, 0.5), law(2, 2), routes={"a": 0.5}),
    "stiff stations, closed": ring(law(1e12, 2), law(1, 0.5)),
    "rare route": network(
        a={"arrivals": law(1, 2), "service": EXP(2), "routes": {"b": 1e-12}},
        b={"service": law(2e-12, 2), "capacity": 5},
    ),
    "arrival scv 1e4": tandem(law(1, 1e4), EXP(3), EXP(3)),
    "service scv 1e4": tandem(EXP(1), law(2, 1e4), EXP(3), None),
    "service scv 1e4, closed": ring(law(1, 1e4), EXP(1)),
    "lognormal scv 1e4": tandem(EXP(1), qc.Lognormal(rate=2, scv=1e4), EXP(3)),
    "load 1e-9": tandem(EXP(1e-9), law(1, 0.5), law(1, 4)),
    "load 1e-9, unlimited": tandem(EXP(1e-9), law(1, 0.5), law(1, 4), None),
    "load 1e3": tandem(law(1e3, 2), law(1, 0.5), law(2, 4)),
    "load 1e3, long": tandem(law(1e3, 2), EXP(1), EXP(2), 500),
    "load 1e3, unlimited": tandem(law(1e3, 2), EXP(1), EXP(2), None),
    "load 1e3, unlimited, in a loop": network(
        a={"arrivals": law(1e3, 1e4), "service": law(1, 0.01), "routes": {"b": 1}},
        b={"service": law(1, 0.01), "servers": 7, "capacity": 30, "routes": {"a": 0.9}},
    ),
    "load 1e12": tandem(law(1e12, 2), EXP(1), EXP(2), 31),
    "load 1, unlimited": tandem(EXP(1), law(1, 2), EXP(2), None),
    "load 1 - 1e-6": tandem(EXP(1 - 1e-6), law(1, 2), EXP(2), None),
    "no way out": tandem(EXP(1), EXP(2), EXP(2), routes={"a": 1}),
    "no way out, unlimited": tandem(EXP(1), EXP(2), EXP(2), None, routes={"a": 1}),
    "no way out of a self-loop": tandem(EXP(1), EXP(2), EXP(2), routes={"b": 1}),
    "nearly no way out": tandem(EXP(1e-6), EXP(2), law(2, 2), None, routes={"a": 1 - 1e-6}),
    "overflow in a circle": overflow_circle(1, 1),
    "overflow in a leaking circle": overflow_circle(1, 0.5),
    "blocking in a circle": network(
        a={**IDLE, "arrivals": EXP(1), "routes": {"b": 1}, "when_full": "block"},
        b={**IDLE, "routes": {"a": 0.5}, "when_full": "block"},
    ),
    "feedback": feedback(),
    "rates times 1e9": feedback(1e9),
    "rates times 1e-9": feedback(1e-9),
    "capacity 1": tandem(EXP(1), law(1, 4), law(1, 0.5), 1),
    "capacity 1e6": tandem(EXP(1), law(2, 4), law(2, 0.5), 10**6),
    "capacity 1e6, overloaded": tandem(EXP(3), law(2, 0.5), law(4, 0.5), 10**6),
    "infinite servers": tandem(EXP(1), EXP(2), law(0.01, 4), None, servers="infinite"),
    "infinite servers first": network(
        a={"arrivals": law(1, 4), "service": EXP(1), "servers": "infinite", "routes": {"b": 1}},
        b={"service": EXP(2), "capacity": 5, "routes": {"a": 0.2}},
    ),
    "infinite servers, closed": ring(law(1, 2), CONSTANT(3.0), servers="infinite"),
    "constant service": tandem(EXP(1), CONSTANT(0.5), CONSTANT(0.25), None),
    "all constant": tandem(CONSTANT(1.0), CONSTANT(0.5), CONSTANT(0.25)),
    "all constant, closed": ring(CONSTANT(1.0), CONSTANT(0.5)),
    "trace arrivals": tandem(TRACE, EXP(2), EXP(2)),
    "trace service": tandem(EXP(0.5), EXP(2), TRACE),
    "batches": tandem(BATCHES, EXP(2), law(2, 0.5), routes={"a": 0.2}),
    "batches larger than the room": tandem(BATCHES, EXP(2), EXP(2), 1),
    "self-loop": lone(EXP(1), EXP(20), capacity=4, routes={"a": 0.9}),
    "self-loop, unlimited": lone(EXP(1), law(4, 2), routes={"a": 0.5}),
    "self-loop, closed": network(3, a={"service": law(2, 2), "routes": {"a": 1}}),
    "one job": ring(law(1, 4), law(1, 0.5), 1),
    "every slot": slotted(qc.Geometric(mean=1), 1),
    "alternate slots": slotted(qc.MMBP(0, 0, 1, 0), 1.5),
    "rare slots": slotted(qc.Geometric(mean=1e9), 2),
}


def line(stations, service, capacity=None, population=None):
    """Stations in series, or with a population in a ring."""
    net = qc.Network(population=population)
    for i in range(stations):
        onward = {str((i + 1) % stations): 1} if population or i + 1 < stations else None
        arrivals = None if population or i else EXP(1)
        net.add_station(
            str(i), arrivals=arrivals, service=service, capacity=capacity, routes=onward
        )
    return net


def dense_blocks(order):
    local, up = np.random.default_rng(0).random((2, order, order)) / order
    local -= np.diag(1 + (local + up).sum(axis=1))
    return {"down": np.eye(order), "local": local, "up": up}
