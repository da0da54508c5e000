import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qcore as qc
from benchmarks.closed_networks import closed_network, hard_network
from qcore.analysis.closed.phases import nodal_law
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


def test_random_networks_against_their_chains():
    nets = [closed_network(10**6 + k, stations=3 + k % 2, population=9) for k in range(12)]
    found = np.concatenate([errors(net) for net in nets])
    assert found.mean() < 0.005
    assert found.max() < 0.02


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


@settings(max_examples=40, deadline=None, derandomize=True)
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


def test_a_fixed_point_that_does_not_settle_is_refined_all_the_same():
    net = cycle(101, (law(0.5, 1e4), 1), (30.0, "infinite"))
    assert "did not settle" in qc.solve(net, "marie").warnings[0]
    assert errors(net).max() < 0.15


def test_equal_smooth_pools_share_their_jobs():
    result = qc.solve(cycle(150, (law(2.2, 0.1), 2), (law(1.1, 0.1), 1)), method="marie")
    assert means(result) == pytest.approx([75, 75], rel=0.03)


def test_bursts_reach_a_light_station():
    # The true value is the exact chain's.
    net = cycle(100, (law(1, 30), 1), (law(0.8, 30), 1), (0.5, 1))
    assert qc.solve(net).stations["2"].mean_jobs == pytest.approx(4.77915, rel=0.02)


@pytest.mark.parametrize("population", [12, 300])
def test_two_very_variable_stations(population):
    assert errors(cycle(population, (law(1, 100), 1), (law(0.9, 10), 1))).max() < 0.02


def test_a_ring_of_very_variable_servers():
    scvs = zip((0.92, 0.98, 0.69, 0.85), (10, 30, 10, 10), strict=True)
    assert errors(cycle(10, *((law(*pair), 1) for pair in scvs))).max() < 0.01


@pytest.mark.parametrize(("population", "jobs"), [(2, [0.5, 2 / 3, 5 / 6]), (9, [0.6, 0.8, 7.6])])
def test_constant_servers_queue_only_at_the_slowest(population, jobs):
    net = cycle(population, *((qc.Deterministic(time), 1) for time in (0.6, 0.8, 1.0)))
    assert means(qc.solve(net)) == pytest.approx(jobs, rel=1e-3)


@pytest.mark.parametrize("population", [4, 12])
def test_a_smooth_ring_against_its_chain(population):
    net = cycle(population, *((qc.Erlang(8, mean=time), 1) for time in (0.8, 1.0, 0.7)))
    assert errors(net).max() < 0.04


def test_light_smooth_servers_behind_a_long_delay_hardly_queue():
    queues = [(qc.Deterministic(1.0), 1)] * 4
    result = qc.solve(cycle(5, (1000.0, "infinite"), *queues))
    assert result.stations["1"].mean_wait < 0.004


@pytest.mark.parametrize(
    ("scvs", "population", "longest"),
    [
        ((0.1, 0.05, 0.1, 0.1), 20, 1e-2),
        ((0.1, 0.05, 0.1, 0.1), 200, 1e-2),
        ((4, 0.5, 2, 1), 200, 1e-2),
        ((10, 0.5, 30, 1), 20, 1e-2),
        # Here the method's own error, of a few percent, changes within a step of 1e-2.
        ((10, 0.5, 30, 1), 200, 1e-3),
    ],
)
def test_results_are_smooth_in_the_rates(scvs, population, longest):
    def jobs(scale):
        times = (0.9 * scale, 0.9, 1.0, 0.8)
        net = cycle(population, *((law(*pair), 1) for pair in zip(times, scvs, strict=True)))
        return qc.solve(net, "marie").stations["0"].mean_jobs

    slopes = [(jobs(1 + h) - jobs(1 - h)) / (2 * h) for h in (longest, 1e-4, 1e-6)]
    assert slopes == pytest.approx([slopes[1]] * 3, rel=0.05)


def test_equal_stations_get_equal_answers():
    found = means(qc.solve(cycle(42, *[(law(1, 10), 1)] * 7), "marie"))
    assert found == pytest.approx([6] * 7, rel=1e-4)


def test_a_doubtful_answer_says_so():
    assert "in doubt" in qc.solve(hard_network(0, "ring", "mixed")).warnings[-1]
    assert not qc.solve(cycle(30, (law(1, 4), 1), (law(0.9, 0.5), 1), (0.8, 1)), "marie").warnings


def test_the_nodal_law_keeps_four_moments():
    moments = np.cumprod([1, *(1 + 0.05 * np.arange(8))])
    alpha, T = nodal_law(moments)
    powers = [np.linalg.matrix_power(np.linalg.inv(-T), k) for k in range(5)]
    found = [math.factorial(k) * (alpha @ power).sum() for k, power in enumerate(powers)]
    assert found == pytest.approx(moments[:5], rel=1e-8)


def test_too_few_sweeps_are_reported():
    with pytest.raises(qc.ConvergenceError, match="did not settle"):
        qc.solve(closed_network(1), method="marie", max_iter=1, tol=1e-12)


@pytest.mark.parametrize("seed", range(2))
def test_closed_fifiqueues_with_forks_and_servers(seed):
    net = closed_network(seed, stations=4, population=20, servers=(1, 2))
    result = qc.solve(net, method="fifiqueues")
    assert means(result).sum() == pytest.approx(20, rel=1e-6)
    assert result.network.throughput == pytest.approx(qc.solve(net).network.throughput, rel=0.1)


def test_closed_fifiqueues_counts_all_servers_in_the_utilization():
    net = cycle(5, (3.0, "infinite"), (law(1, 2), 1), (2.0, 10))
    delay, _, pool = qc.solve(net, method="fifiqueues").stations.values()
    assert delay.utilization == 0
    # Utilizations are those of the cut network, whose flows do not quite balance.
    assert pool.utilization == pytest.approx(pool.throughput * 2.0 / 10, rel=0.1)
