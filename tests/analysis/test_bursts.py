"""Bursts and batches in the default method, against exact queues, chains and long simulations."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import qcore as qc
from qcore._kernels import multiscale as kernel
from qcore.analysis.multiscale.sources import source_stream


def batches(size, rate):
    """Poisson batches of one size; ``rate`` is that of the jobs."""
    D = np.zeros((size + 1, 1, 1))
    D[0], D[size] = -rate / size, rate / size
    return qc.BMAP(D)


def solve(method="multiscale", **stations):
    return qc.solve(qc.Network.from_dict({"stations": stations}), method).stations


RELAYS = {
    "a fast server": {"service": {"rate": 1e4}},
    "fast servers with room": {"service": {"rate": 1e4, "scv": 3}, "servers": 3, "capacity": 200},
    "a short delay": {"service": {"mean": 1e-3}, "servers": "infinite"},
    "a long constant delay": {"service": qc.Deterministic(50), "servers": "infinite"},
}
SOURCES = {
    "batches": batches(10, 0.5),
    "large batches": batches(80, 0.5),
    "very variable gaps": qc.fit.moments(rate=0.5, scv=30),
}


@pytest.mark.parametrize("relay", RELAYS)
@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize(("servers", "capacity"), [(1, None), (1, 6), (3, 3)])
def test_bursts_survive_a_station_that_hardly_spreads_them(relay, source, servers, capacity):
    service = qc.Exponential(mean=servers)
    first = {**RELAYS[relay], "arrivals": SOURCES[source], "routes": {"b": 1}}
    ours = solve(a=first, b={"service": service, "servers": servers, "capacity": capacity})["b"]
    exact = qc.solve_queue(SOURCES[source], service, capacity, servers)
    assert ours.mean_jobs == pytest.approx(exact.mean_jobs, rel=0.05)
    assert ours.loss_probability == pytest.approx(exact.loss_probability, rel=0.03)


def test_overflowing_bursts_survive_a_short_delay():
    smooth = {"scv": 0.04}
    ours = solve(
        a={"arrivals": qc.Gamma(mean=1, scv=30), "service": {"mean": 0.3, **smooth}}
        | {"capacity": 2, "overflow": {"d": 1}},
        d={"service": qc.Uniform(0.045, 0.055), "servers": "infinite", "routes": {"b": 1}},
        b={"service": {"mean": 1.5, **smooth}, "capacity": 1},
    )
    assert ours["b"].mean_jobs == pytest.approx(0.111781, rel=0.05)  # simulated, ± 0.0001


@pytest.mark.parametrize("size", [3, 20, 150])
@pytest.mark.parametrize(("servers", "capacity"), [(2, 2), (4, 12)])
@pytest.mark.parametrize("others", [{"rate": 0.01}, {"rate": 0.6, "scv": 4}])
def test_batches_at_a_pool_that_another_station_feeds(size, servers, capacity, others):
    pool = {"service": {"mean": 0.5}, "servers": servers, "capacity": capacity}
    stations = {
        "u": {"arrivals": others, "service": {"rate": 1}, "capacity": 8, "routes": {"a": 1}},
        "a": {**pool, "arrivals": batches(size, 1)},
    }
    exact = solve("exact", **stations)["a"]
    assert solve(**stations)["a"].to_dict() == pytest.approx(exact.to_dict(), rel=0.01)


def test_batches_that_part_and_meet_again_are_whole():
    relay = {"service": {"rate": 1e4}, "routes": {"d": 1}}
    first = {**relay, "arrivals": batches(12, 0.5), "routes": {"b": 0.4, "c": 0.6}}
    ours = solve(a=first, b=relay, c=relay, d={"service": {"rate": 1}, "capacity": 4})["d"]
    exact = qc.solve_queue(batches(12, 0.5), qc.Exponential(rate=1), 4)
    assert ours.to_dict() == pytest.approx(exact.to_dict(), rel=0.01)


def test_large_batches_through_two_stations_are_near_their_fluid_limit():
    size, load = 3000, 0.625
    first = {"arrivals": batches(size, 0.5), "service": {"rate": 1}, "routes": {"b": 1}}
    ours = solve(a=first, b={"service": {"rate": 0.5 / load}})
    assert ours["a"].mean_jobs == pytest.approx((size + 1) / 2)
    # Both together hold the work of an M/D/1 queue at the slower rate.
    both = size * load / (2 * (1 - load))
    assert ours["b"].mean_jobs == pytest.approx(both - size / 2, rel=0.1)


def test_a_trace_of_scheduled_batches():
    trace = {"type": "trace", "values": [0, 0, 0, 20]}
    server = {"service": qc.Deterministic(3)}
    assert solve(q={**server, "arrivals": trace})["q"].mean_wait == pytest.approx(4.5, rel=0.01)
    relayed = solve(a={"arrivals": trace, "service": {"rate": 1e4}, "routes": {"q": 1}}, q=server)
    assert relayed["q"].mean_wait == pytest.approx(4.5, rel=0.01)


def test_the_profile_of_batches_is_that_of_jobs_in_quick_succession():
    D = np.random.default_rng(1).exponential(size=(5, 3, 3)) ** 2
    D[0] -= np.diag(D.sum(axis=(0, 2)))
    grid = 30 * 3.0 ** -np.arange(9)
    stream = source_stream(0, qc.BMAP(D), grid, 1e4)
    unrolled = source_stream(0, stream.process, grid, None)
    for ours, limit in zip(kernel.cumulants(stream, 9), kernel.cumulants(unrolled, 9), strict=True):
        assert_allclose(ours, limit, rtol=1e-5)


def test_a_delay_that_spreads_bursts_keeps_their_number():
    source = qc.MMPP([[-20, 20], [0.1, -0.1]], [201, 0])
    delay = {"service": {"mean": 0.1362, "scv": 0.3}, "servers": "infinite", "routes": {"b": 1}}
    last = {"service": {"mean": 1.7856, "scv": 3}, "capacity": 1}
    ours = solve(d={**delay, "arrivals": source}, b=last)["b"]
    assert ours.mean_jobs == pytest.approx(0.1617, rel=0.1)  # simulated, ± 0.002
