"""Several traces in one model line up as the measured events did."""

import numpy as np
import pytest

import qcore as qc


def waits(arrivals, services):
    """Lindley's recursion."""
    found = np.zeros(len(services))
    for n, gap in enumerate(np.diff(arrivals)):
        found[n + 1] = max(found[n] + services[n] - gap, 0)
    return found


def test_the_classes_of_one_log_burst_together():
    rng = np.random.default_rng(1)
    gaps = np.where(np.arange(40_000) % 200, rng.exponential(1, 40_000), 300.0)
    times = gaps.cumsum()
    # The second class is the rarer at first, so equal shares of the rows are unequal times.
    second = rng.random(len(times)) < np.linspace(0.3, 0.6, len(times))
    net = qc.Network()
    net.add_station("q", service=qc.Deterministic(1.2))
    net.add_class("a", arrivals=np.diff(times[~second]), path=["q"])
    net.add_class("b", arrivals=np.diff(times[second]), path=["q"])
    found = qc.simulate(net, completions=10**6, seed=1).stations["q"].mean_wait
    assert found == pytest.approx(waits(times, np.full(len(times), 1.2)).mean(), rel=0.05)


def test_replicas_do_not_meet_the_same_long_job_at_once():
    def wait(services):
        net = qc.Network()
        routes = dict.fromkeys("ab", 0.5)
        net.add_station(
            "lb", arrivals={"rate": 1}, service="instant", routing="shortest-queue", routes=routes
        )
        for name, service in zip(routes, services, strict=True):
            net.add_station(name, service=service)
        return qc.simulate(net, completions=400_000, seed=1).network.mean_response

    slow_spell = np.random.default_rng(1).exponential(np.repeat([0.4, 1.7], [45_000, 5_000]))
    # A row more keeps the second trace out of the first one's group, so it is turned by hand.
    apart = wait([slow_spell, np.append(np.roll(slow_spell, 25_000), 0.4)])
    assert wait([slow_spell, slow_spell]) == pytest.approx(apart, rel=0.05)


def test_machines_with_one_log_of_failures_fail_apart():
    ups = np.random.default_rng(1).exponential(50, 5_000)
    failures = {"up": ups, "repair": qc.Deterministic(10), "clock": "always"}
    net = qc.Network()
    net.add_station(
        "a", arrivals="saturated", service={"mean": 0.1}, failures=failures, routes={"b": 1}
    )
    net.add_station("b", service={"mean": 0.001}, failures=failures, capacity=1, when_full="block")
    found = qc.simulate(net, completions=10**6, seed=1).network.throughput
    assert found == pytest.approx(10 * (5 / 6) ** 2, rel=0.03)


def test_a_job_keeps_its_size_along_a_line():
    sizes = np.random.default_rng(1).exponential(0.7, 20_000)
    gaps = np.random.default_rng(2).exponential(1, 20_000)
    net = qc.Network()
    net.add_station("a", arrivals=gaps, service=sizes, routes={"b": 1})
    net.add_station("b", service=sizes)
    found = qc.simulate(net, completions=400_000, seed=1).stations["b"].mean_wait
    times = gaps.cumsum()
    assert found == pytest.approx(
        waits(times + waits(times, sizes) + sizes, sizes).mean(), rel=0.03
    )
