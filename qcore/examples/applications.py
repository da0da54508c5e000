"""Models with classes, impatience and balancers."""

from qcore import _checks as check
from qcore.network import Network
from qcore.network.classes import MAX_POPULATION
from qcore.processes import MMPP


def flows(*, rate: float = 0.4) -> Network:
    """Eight flows, each of this ``rate`` in packets for one packet time of a port.

    A flow sends for a quarter of the time, in bursts of 20 packet times.
    """
    bursts = MMPP([[-1 / 20, 1 / 20], [1 / 60, -1 / 60]], [4 * check.positive(rate, "rate"), 0])
    network = Network("flows through a trunk")
    network.add_station("trunk", service={"mean": 0.16}, capacity=100)
    for n in range(8):
        network.add_station(f"port{n}", service={"mean": 1}, capacity=30)
        network.add_class(f"flow{n}", arrivals=bursts, path=["trunk", f"port{n}"])
    return network


def time_sharing(*, users: int = 20) -> Network:
    """``users`` at terminals, and three batch jobs that never pause. Times are in seconds."""
    network = Network("time sharing")
    people = check.count(users, "users", most=MAX_POPULATION)
    network.add_class("interactive", population=people, reference="terminals")
    network.add_class("batch", population=3, reference="cpu")
    network.add_station("terminals", service={"mean": 10}, servers="infinite", routes={"cpu": 1})
    network.add_station(
        "cpu",
        discipline="ps",
        classes={
            "interactive": {"service": {"mean": 0.04}, "routes": {"disk": 0.8, "terminals": 0.2}},
            "batch": {"service": {"mean": 0.2, "scv": 4}, "routes": {"disk": 1}},
        },
    )
    network.add_station("disk", service={"mean": 0.03}, routes={"cpu": 1})
    return network


def call_centre(*, rate: float = 10.0) -> Network:
    """``rate`` calls a minute. Of the callers who hang up, 40% ring again ten minutes later."""
    network = Network("call centre")
    network.add_station(
        "agents",
        arrivals={"rate": check.positive(rate, "rate")},
        service={"type": "lognormal", "mean": 4, "scv": 0.8},
        servers=42,
        patience={"mean": 2},
        abandon={"redial": 0.4},
    )
    network.add_station("redial", service={"mean": 10}, servers="infinite", routes={"agents": 1})
    return network


def serving_cluster(*, rate: float = 24.0) -> Network:
    """``rate`` requests a second, for eight replicas. One that waits a second is given up."""
    network, replicas = Network("serving cluster"), [f"replica{n}" for n in range(8)]
    network.add_station(
        "balancer",
        arrivals={"rate": check.positive(rate, "rate"), "scv": 3},
        service="instant",
        routing="shortest-queue",
        routes=dict.fromkeys(replicas, 1 / len(replicas)),
    )
    for name in replicas:
        network.add_station(
            name,
            service={"mean": 0.25, "scv": 0.5},
            capacity=16,
            patience={"type": "deterministic", "value": 1},
        )
    return network
