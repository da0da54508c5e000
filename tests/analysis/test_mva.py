import itertools
import math
import pickle
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import qcore as qc


def cycle(population, *stations):
    """Stations are (service or its mean, servers)."""
    net = qc.Network(population=population)
    for i, (service, servers) in enumerate(stations):
        service = service if isinstance(service, qc.Process) else {"mean": service}
        routes = {str((i + 1) % len(stations)): 1}
        net.add_station(str(i), service=service, servers=servers, routes=routes)
    return net


def enumerated(population, stations):
    """The stations' distributions in rational arithmetic."""
    chances = np.zeros((len(stations), population + 1), object)
    for state in itertools.product(range(population + 1), repeat=len(stations) - 1):
        if sum(state) <= population:
            jobs = (*state, population - sum(state))
            chances[range(len(stations)), jobs] += math.prod(
                Fraction(mean) / min(k + 1, servers)
                for n, (mean, servers) in zip(jobs, stations, strict=True)
                for k in range(n)
            )
    return (chances / chances[0].sum()).astype(float)


@pytest.mark.parametrize("think", [2.0, qc.Deterministic(2.0), qc.Lognormal(mean=2, scv=9)])
def test_many_servers_and_a_delay_of_any_law(think):
    result = qc.solve(cycle(100, (think, "infinite"), (1.0, 32)))
    assert (result.method, result.warnings) == ("mva", ())
    assert result.network.throughput == pytest.approx(31.26086745, abs=1e-8)
    assert result.stations["0"].wait_quantile(0.99) == 0


@settings(max_examples=50, deadline=None, derandomize=True)
@given(
    st.integers(1, 7),
    st.lists(
        st.tuples(
            st.sampled_from([1e-9, 0.25, 1, 3, 1e6]), st.sampled_from([1, 1, 2, 4, math.inf])
        ),
        min_size=1,
        max_size=4,
    ),
)
def test_matches_the_enumerated_product_form(population, stations):
    result = qc.solve(cycle(population, *stations), method="mva")
    jobs = np.arange(population + 1)
    for measures, true in zip(
        result.stations.values(), enumerated(population, stations), strict=True
    ):
        assert_allclose(measures.jobs_distribution, true, rtol=1e-11)
        assert measures.mean_jobs == pytest.approx(true @ jobs, rel=1e-12)
        assert measures.var_jobs == pytest.approx(true @ (jobs - true @ jobs) ** 2, rel=1e-9)


def test_matches_the_whole_chain_with_feedback():
    net = cycle(6, (1.0, 1), (2.0, 2), (3.0, "infinite"))
    net.update_station("1", routes={"0": 0.3, "1": 0.2, "2": 0.5})
    ours = pickle.loads(pickle.dumps(qc.solve(net, method="mva")))
    for a, b in zip(ours.stations.values(), qc.solve(net, "exact").stations.values(), strict=True):
        assert a.to_dict() == pytest.approx(b.to_dict())
        assert a.wait_quantile(0.9) == pytest.approx(b.wait_quantile(0.9))
        assert a.response_quantile(0.9) == pytest.approx(b.response_quantile(0.9))
        assert a.departure_scv == pytest.approx(b.departure_scv, rel=0.1)


def test_a_million_jobs_leave_open_queues_beside_the_bottleneck():
    result = qc.solve(cycle(10**6, (0.8, 1), (1.0, 1), (1000.0, "infinite")))
    assert result.network.throughput == pytest.approx(1, rel=1e-12)
    assert result.stations["0"].mean_jobs == pytest.approx(4, rel=1e-10)
    assert result.stations["1"].var_jobs == pytest.approx(20 + 1000, rel=1e-9)
    assert result.stations["0"].response_quantile(0.95) == pytest.approx(0.8 * 14.978661)
    assert result.stations["0"].wait_quantile(0.95) == pytest.approx(0.8 * 13.862944)


@pytest.mark.parametrize(("count", "population"), [(3, 10**5), (2000, 10), (2000, 5000)])
def test_equal_stations_share_the_jobs(count, population):
    result = qc.solve(cycle(population, *[(1.0, 1)] * count), method="mva")
    assert result.network.throughput == pytest.approx(population / (population + count - 1))
    assert_allclose([s.mean_jobs for s in result.stations.values()], population / count, rtol=1e-9)


def test_thousands_of_servers():
    result = qc.solve(cycle(20_000, (1.0, 5000), (3.0, "infinite"), (0.02, 101)))
    assert result.network.mean_jobs == pytest.approx(20_000, rel=1e-11)
    held = np.minimum(np.arange(20_001), 5000) @ result.stations["0"].jobs_distribution
    assert held == pytest.approx(result.network.throughput, rel=1e-11)


def test_a_queue_that_is_not_exponential_is_refused():
    with pytest.raises(qc.UnsupportedError, match=r"'1'.*not exponential.*marie"):
        qc.solve(cycle(3, (1.0, 1), (qc.Erlang(2, mean=1), 2)), method="mva")
