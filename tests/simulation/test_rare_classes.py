"""Splitting with classes, disciplines, patience and balancers, against exact losses."""

import numpy as np
import pytest

import qcore as qc
from qcore.network.model import graph_of
from qcore.simulation.rare.part import part_of
from tests.simulation.models import POISSON, model, queue
from tests.simulation.test_classes import two_classes

BURSTY = qc.MMPP([[-0.2, 0.2], [0.4, -0.4]], [0.02, 0.5])
MOODY = qc.MMPP([[-0.2, 0.2], [0.4, -0.4]], [2, 0.7])
FAILURES = {"up": {"mean": 10}, "repair": {"mean": 0.5, "scv": 0.5}}


def birth_and_death(arrivals, departures):
    """The share of the time in the last state, given the rate down from each but the first."""
    weights = np.cumprod([1, *(arrivals / rate for rate in departures)])
    return weights[-1] / weights.sum()


def assert_found(network, loss=None, precision=0.25):
    loss = loss or qc.solve(network, "exact").stations["q"].loss_probability
    result = qc.simulate(network, rare="q", precision=precision, seed=1)
    value, width = (each.stations["q"].loss_probability for each in (result, result.half_width))
    assert loss < 1e-5
    assert result.converged
    assert abs(value - loss) <= 2 * width <= 2 * precision * value
    return result


@pytest.mark.slow
def test_priorities_leave_the_loss_of_equal_jobs_as_it_was():
    loss = birth_and_death(0.5, [1] * 29)
    result = assert_found(two_classes("preemptive", 0.2, 0.3, capacity=29), loss)
    high = (end.stations["q"].classes["high"].loss_probability for end in (result.low, result.high))
    assert next(high) <= loss < next(high) < 4 * loss
    assert result.half_width.classes["low"].mean_jobs > 0


def test_impatience_and_speeds():
    rates = [(1 if n == 1 else 1.5) + 0.1 * (n - 1) for n in range(1, 21)]
    network = queue(1, 1, capacity=20, patience={"rate": 0.1}, speeds=[1, 1.5], discipline="lcfs")
    assert_found(network, birth_and_death(1, rates))


def trunk():
    flows = {
        "one": {"arrivals": BURSTY, "path": ["trunk", "q", "after"]},
        "two": {"arrivals": BURSTY, "path": ["trunk", "other"]},
    }
    ports = {name: {"service": POISSON, "capacity": 1} for name in ("other", "after")}
    return model(
        classes=flows,
        trunk={"service": {"rate": 2}, "capacity": 4},
        q={"service": POISSON, "capacity": 16},
        **ports,
    )


def cluster(routing):
    router = {"arrivals": POISSON, "service": "instant", "routes": {"q": 0.5, "r": 0.5}}
    replica = {"service": POISSON, "capacity": 12}
    return model(lb={**router, "routing": routing}, q=replica, r=replica)


def test_a_part_has_the_stations_that_turn_jobs_to_the_target():
    def names(network):
        return set(part_of(graph_of(network), "q").names)

    assert names(trunk()) == {"trunk", "q"}
    assert names(cluster("round-robin")) == {"lb", "q"}
    assert names(cluster("power-of-two")) == {"lb", "q", "r"}
    pool = {"service": POISSON, "capacity": 1}
    first = {**pool, "arrivals": POISSON, "overflow": ["b", "q", "c"]}
    assert names(model(a=first, b=pool, q=pool, c=pool)) == {"a", "b", "q"}


SLOW_JOBS = {"arrivals": {"rate": 0.1}, "service": {"mean": 2, "scv": 0.5}}
CASES = {
    "flows": trunk(),
    "shortest queue": cluster("shortest-queue"),
    "round-robin": cluster("round-robin"),
    "sharing": queue(0.4, {"mean": 1, "scv": 2}, capacity=18, discipline="ps"),
    "sharing with failures": queue(
        0.6, 1, servers=2, capacity=18, discipline="ps", failures=FAILURES
    ),
    "speeds with failures": queue(
        0.6, MOODY, servers=2, capacity=16, speeds=[1, 1.2], failures=FAILURES
    ),
    "preemption": two_classes("preemptive", 0.1, SLOW_JOBS, capacity=14),
    "patience": queue(0.5, 1, capacity=9, patience={"mean": 2, "scv": 0.5}),
    "multiplier and blocking": model(
        a={
            "arrivals": {"rate": 0.2},
            "service": {"rate": 3},
            "capacity": 3,
            "multiplier": 1.5,
            "routes": {"b": 1},
        },
        b={"service": {"rate": 2}, "capacity": 1, "when_full": "block", "routes": {"q": 1}},
        q={"service": POISSON, "capacity": 18},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_against_the_exact_chain(name):
    assert_found(CASES[name], precision=0.15)
