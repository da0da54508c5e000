import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qcore as qc
from benchmarks.closed_networks import closed_network
from tests.analysis.test_mva import cycle
from tests.published import CASES, network


def means(result):
    return np.array([station.mean_jobs for station in result.stations.values()])


def errors(net):
    return np.abs(means(qc.solve(net, method="marie")) / means(qc.solve(net, method="exact")) - 1)


def law(mean, scv):
    return qc.fit.moments(mean=mean, scv=scv)


def test_a_product_form_stays_exact():
    net = cycle(60, (1.0, 1), (2.5, 3), (law(20, 5), "infinite"))
    net.update_station("1", routes={"0": 0.3, "1": 0.2, "2": 0.5})
    pairs = zip(*(qc.solve(net, m).stations.values() for m in ("marie", "mva")), strict=True)
    for ours, true in pairs:
        assert ours.to_dict() == pytest.approx(true.to_dict(), rel=1e-7)
        assert ours.response_quantile(0.9) == pytest.approx(true.response_quantile(0.9))


def test_two_bottlenecks_where_the_thesis_is_twelve_percent_off():
    assert errors(network(CASES["sadre2006-7.3-two-bottlenecks"]["model"])).max() < 0.03


def test_networks_that_the_correction_was_not_fitted_to():
    nets = [closed_network(10**6 + k, stations=3 + k % 2, population=9) for k in range(12)]
    found = np.concatenate([errors(net) for net in nets])
    assert found.mean() < 0.02
    assert found.max() < 0.1


@pytest.mark.parametrize(
    ("service", "servers"),
    [
        (law(2.4, 4), 3),
        (law(4, 0.25), 5),
        (qc.Erlang(20, mean=0.9), 1),
        (qc.MMPP([[-0.5, 0.5], [0.5, -0.5]], [2.0, 0.4]), 1),
    ],
)
def test_other_kinds_of_station(service, servers):
    assert errors(cycle(10, (service, servers), (law(1, 2), 1), (0.7, 1))).max() < 0.06


def test_a_self_loop_is_one_long_service():
    looped = cycle(12, (law(0.3, 4), 1), (law(1, 0.5), 1), (0.8, 1))
    looped.update_station("0", routes={"0": 0.7, "1": 0.3})
    folded = cycle(12, (law(0.3, 4).split(0.3), 1), (law(1, 0.5), 1), (0.8, 1))
    assert means(qc.solve(looped, "marie")) == pytest.approx(means(qc.solve(folded, "marie")), 1e-3)


def test_quantiles_are_near_the_exact_ones():
    net = cycle(15, (law(1, 2), 1), (law(1.7, 0.5), 2), (law(0.9, 0.5), 1))
    result = pickle.loads(pickle.dumps(qc.solve(net, "marie")))
    true = qc.solve(net, "exact")
    for a, b in zip(result.stations.values(), true.stations.values(), strict=True):
        assert a.wait_quantile(0.9) == pytest.approx(b.wait_quantile(0.9), rel=0.1)
        assert a.response_quantile(0.9) == pytest.approx(b.response_quantile(0.9), rel=0.1)
        assert a.departure_scv == pytest.approx(b.departure_scv, rel=0.35)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.sampled_from([1, 2, 5, 30, 400]),
    st.lists(
        st.tuples(
            st.builds(
                law, st.sampled_from([1e-5, 0.5, 1, 1, 30]), st.sampled_from([0, 0.3, 1, 5, 60])
            ),
            st.sampled_from([1, 1, 1, 2, 40, math.inf]),
        ),
        min_size=2,
        max_size=5,
    ),
)
def test_jobs_and_work_are_conserved(population, stations):
    result = qc.solve(cycle(population, *stations), method="marie")
    # The means are scaled to the population, but the distributions are not.
    jobs = np.arange(population + 1)
    held = [station.jobs_distribution @ jobs for station in result.stations.values()]
    assert sum(held) == pytest.approx(population, rel=1e-5)
    for measures, (service, servers) in zip(result.stations.values(), stations, strict=True):
        busy = np.minimum(jobs, servers) @ measures.jobs_distribution
        assert busy == pytest.approx(measures.throughput * service.mean, rel=0.01, abs=1e-6)
        assert measures.throughput * service.mean <= servers * (1 + 1e-12)


def test_a_hundred_stations_hold_their_population_and_have_the_simulated_throughput():
    net = closed_network(1, stations=100, population=1000)
    result, true = qc.solve(net), qc.simulate(net, completions=5 * 10**6, seed=1, progress=False)
    assert result.method == "marie"
    assert result.network.throughput == pytest.approx(true.network.throughput, rel=0.02)
    held = [station.jobs_distribution @ np.arange(1001) for station in result.stations.values()]
    assert sum(held) == pytest.approx(1000, rel=1e-5)


def test_replaced_laws_are_listed():
    result = qc.solve(cycle(600, (qc.Deterministic(1.0), 1), (law(480, 3), 500), (0.9, 1)))
    assert [note[:11] for note in result.warnings] == ["station '0'", "station '1'"]


def test_a_fixed_point_that_does_not_settle_is_weakened_and_reported():
    result = qc.solve(cycle(150, (law(2.2, 0.1), 2), (law(1.1, 0.1), 1)), method="marie")
    assert "of its correction" in result.warnings[-1]
    assert means(result) == pytest.approx([75, 75], rel=0.1)


def test_too_few_sweeps_are_reported():
    with pytest.raises(qc.ConvergenceError, match="did not settle"):
        qc.solve(closed_network(1), method="marie", max_iter=1, tol=1e-12)


@pytest.mark.parametrize("seed", range(2))
def test_closed_fifiqueues_with_forks_and_servers(seed):
    net = closed_network(seed, stations=4, population=20, servers=(1, 2))
    result = qc.solve(net, method="fifiqueues")
    assert means(result).sum() == pytest.approx(20, rel=1e-6)
    assert result.network.throughput == pytest.approx(qc.solve(net).network.throughput, rel=0.1)
