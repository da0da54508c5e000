"""The circles that the simulator warns of, against the deadlocks in the exact chain."""

import pytest

import qcore as qc
from qcore.network.deadlock import blocking_circle
from qcore.network.model import graph_of

RATE = {"rate": 1}
QUEUE = {"service": RATE, "capacity": 2, "when_full": "block"}
FED = QUEUE | {"arrivals": RATE, "routes": {"b": 1}}
BACK = QUEUE | {"routes": {"a": 0.5}}
SHORTEST = {"routing": "shortest-queue", "routes": {"a": 0.4, "b": 0.4}}
IMPATIENT = {"patience": RATE}


def two_classes(x, y, **keys):
    tables = {"x": {"arrivals": RATE} | x, "y": {"arrivals": RATE} | y}
    stations = {"a": QUEUE | {"routes": {"b": 1}, "classes": tables} | keys, "b": BACK}
    return {"classes": {"x": {"priority": 1}, "y": {}}, "stations": stations}


def beside(other, population):
    """A population goes round the circle, and another class keeps to a station of its own."""
    classes = {"x": {"population": population, "path": ["a", "b"]}, "y": other | {"path": ["c"]}}
    return {"classes": classes, "stations": {"a": QUEUE, "b": QUEUE, "c": QUEUE}}


def plain(**stations):
    return {"stations": stations}


ROUTER = {"service": "instant", "routes": {"a": 0.5}}
CASES = {
    "through a router": (plain(a=FED, b=QUEUE | {"routes": {"r": 1}}, r=ROUTER), True),
    "back to itself": (plain(a=FED | {"routes": {"r": 1}}, r=ROUTER), False),
    "its own queue is shorter": (plain(a=FED | SHORTEST, b=BACK), False),
    "its own queue is as long": (plain(a=FED | SHORTEST | {"capacity": 3}, b=BACK), True),
    "impatience": (plain(a=FED | IMPATIENT, b=BACK), False),
    "abandoning in place": (plain(a=FED | IMPATIENT | {"abandon": {"a": 1}}, b=BACK), True),
    "one patient class": (two_classes(IMPATIENT, {}), True),
    "impatient classes": (two_classes(IMPATIENT, IMPATIENT), False),
    "preempted jobs stay": (two_classes(IMPATIENT, IMPATIENT, discipline="preemptive"), True),
    "too few, beside open jobs": (beside({"arrivals": RATE}, 3), False),
    "too few, beside closed jobs": (beside({"population": 2}, 3), False),
    "enough": (beside({"population": 2}, 4), True),
}


@pytest.mark.parametrize("case", CASES)
def test_a_circle_is_found_where_the_chain_deadlocks(case):
    model, deadlocks = CASES[case]
    network = qc.Network.from_dict(model)
    assert sorted(blocking_circle(graph_of(network))) == [0, 1] * deadlocks
    if deadlocks:
        with pytest.raises(qc.DeadlockError):
            qc.solve(network, "exact")
    else:
        assert qc.solve(network, "exact").stations["a"].throughput > 0
