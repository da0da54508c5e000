"""Sizing models with classes and patience, against closed forms."""

import itertools
import math

import pytest

import qcore as qc


def test_population_of_a_class():
    network = qc.Network()
    network.add_class("users", population=1)
    network.add_station("a", service={"rate": 1}, routes={"b": 1})
    network.add_station("b", service={"rate": 1}, routes={"a": 1})
    # Two like stations pass N / (N + 1).
    assert qc.size(network, "classes.users.population", "classes.users.throughput>=0.89").value == 9


def test_servers_where_service_is_by_class():
    network = qc.Network()
    network.add_class("calls")
    for name, rate in (("a", 3.5), ("b", 7.2)):
        tables = {"calls": {"arrivals": {"rate": rate}, "service": {"rate": 1}}}
        network.add_station(name, classes=tables)
    sizing = qc.size(network, "*.servers", "*.classes.calls.mean_wait<=0.1")

    def wait(load, servers):
        last = load**servers / math.factorial(servers) / (1 - load / servers)
        rest = sum(load**n / math.factorial(n) for n in range(servers))
        return last / (last + rest) / (servers - load)

    least = [next(c for c in itertools.count(int(x) + 1) if wait(x, c) <= 0.1) for x in (3.5, 7.2)]
    assert list(sizing.value.values()) == least


def test_least_patience():
    network = qc.Network()
    network.add_station(
        "q", arrivals={"rate": 1}, service={"rate": 1}, capacity=2, patience={"mean": 1}
    )
    sizing = qc.size(network, "q.patience.mean", "q.abandon_probability<=0.1")
    # Weights 1, 1 and 1 / (1 + θ), so θ / (1 + θ) of every two accepted jobs leave.
    assert (sizing.goal, sizing.value) == ("least", pytest.approx(4, rel=1e-4))


def test_impatience_lets_fewer_servers_than_the_load_suffice():
    network = qc.Network()
    network.add_station("a", arrivals={"rate": 10}, service={"rate": 1}, patience={"mean": 1})
    sizing = qc.size(network, "*.servers", "*.abandon_probability<=0.3")
    # With patience like the service, the number present is Poisson.
    chances = [math.exp(-10) * 10**n / math.factorial(n) for n in range(80)]
    waiting = (sum(max(n - c, 0) * p for n, p in enumerate(chances)) for c in itertools.count())
    least = next(c for c, mean in enumerate(waiting) if mean <= 3)
    assert sizing.value == {"a": least}
