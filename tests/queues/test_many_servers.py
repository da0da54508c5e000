import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import poisson

import qcore as qc
from qcore.queues.many_servers import reduced_states
from qcore.queues.servers import server_states, state_count
from qcore.queues.solve import solve_station
from tests.queues.reference import random_law, random_map

E, law = qc.Exponential, qc.fit.moments


def test_mm3_with_ten_places():
    queue = qc.solve_queue(E(10), E(4), capacity=10, servers=3)
    assert queue.loss_probability == pytest.approx(0.0390401, abs=5e-8)
    assert queue.mean_jobs == pytest.approx(4.061425, abs=5e-7)


def test_mm144_near_saturation():
    queue = qc.solve_queue(E(143), E(1), servers=144)
    assert queue.wait_probability == pytest.approx(0.9012833014, abs=1e-10)
    assert queue.wait_quantile(0.9) == pytest.approx(math.log(9.012833014))
    assert queue.warnings == ()


@pytest.mark.parametrize("servers", [12, 500])
def test_erlangs_loss_formula_holds_for_any_service(servers):
    queue = qc.solve_queue(E(servers), law(mean=1, scv=0.4), servers, servers)
    loss = poisson.pmf(servers, servers) / poisson.cdf(servers, servers)
    assert queue.loss_probability == pytest.approx(loss, rel=1e-9)
    assert queue.mean_wait == queue.wait_quantile(0.99) == queue.wait_moment(2) == 0


@pytest.mark.parametrize("build", [random_law, random_map])
def test_states_are_counted_without_building_them(build):
    service = build(np.random.default_rng(1), 3, 1.0)
    assert list(server_states(service, 4).sizes) == [state_count(service, 4, n) for n in range(5)]


@pytest.mark.parametrize("most", [1, 3, 10, 40])
@pytest.mark.parametrize("servers", [2, 5, 60])
def test_reduced_states_conserve_probability(servers, most):
    states = reduced_states(law(mean=2, scv=0.22), servers, most)
    assert states.sizes.max() <= most
    for n in range(1, servers + 1):
        assert_allclose(states.start(n - 1).sum(axis=1), 1, rtol=1e-10)
        assert_allclose(states.silent(n).sum(axis=1), -states.finish(n).sum(axis=1), atol=1e-9)


@pytest.mark.parametrize(("load", "room"), [(0.92, None), (1.1, 15)])
@pytest.mark.parametrize("bursty", [False, True])
@pytest.mark.parametrize(("servers", "scv"), [(50, 4), (50, 0.5), (10, 1 / 3), (3, 1 / 6)])
def test_the_approximation_is_close_to_the_exact_chain(servers, scv, bursty, load, room):
    rate = load * servers
    arrivals = qc.MMPP([[-1, 1], [1, -1]], [0.7 * rate, 1.3 * rate]) if bursty else E(rate)
    model = arrivals, law(mean=1, scv=scv), room and servers + room, servers
    exact, reduced = qc.solve_queue(*model), solve_station(*model, work=3e6)
    assert not exact.warnings
    assert bool(reduced.warnings) == (reduced.chain.order(servers) < exact.chain.order(servers))
    assert reduced.to_dict() == pytest.approx(exact.to_dict(), rel=0.01)
    assert reduced.wait_quantile(0.95) == pytest.approx(exact.wait_quantile(0.95), rel=0.01)


@pytest.mark.parametrize("scv", [0.1, 4])
def test_500_servers_agree_with_a_simulation(scv):
    station = {"service": law(mean=1, scv=scv), "capacity": 530, "servers": 500}
    queue = qc.solve_queue(law(rate=495, scv=3), **station)
    assert "approximated" in queue.warnings[-1]
    network = qc.Network()
    network.add_station("a", arrivals=law(rate=495, scv=3), **station)
    simulated = qc.simulate(network, completions=3_000_000, seed=1)
    for key in ("mean_jobs", "var_jobs", "loss_probability", "mean_wait"):
        width = getattr(simulated.half_width.stations["a"], key)
        assert getattr(queue, key) == pytest.approx(
            getattr(simulated.stations["a"], key), abs=2 * width
        )


@pytest.mark.parametrize("servers", [60, 500])
def test_extreme_bursts_still_give_a_distribution(servers):
    arrivals = qc.MMPP([[-0.02, 0.02], [0.1, -0.1]], [0, 3 * servers])
    queue = solve_station(arrivals, law(mean=1, scv=25), 2 * servers, servers, work=2e7)
    assert queue.warnings
    assert queue.jobs_distribution.min() >= 0
    assert queue.jobs_distribution.sum() == pytest.approx(1)
    assert queue.throughput == pytest.approx(queue.utilization * servers, rel=1e-4)


@pytest.mark.parametrize("servers", ["infinite", math.inf, 10**7])
def test_poisson_arrivals_see_a_poisson_number_in_a_delay(servers):
    service = qc.Pareto(mean=2, scv=3)
    queue = qc.solve_queue(E(15), service, servers=servers)
    assert (queue.mean_jobs, queue.var_jobs, queue.departure_scv) == pytest.approx((30, 30, 1))
    assert_allclose(queue.jobs_distribution[:80], poisson.pmf(np.arange(80), 30), rtol=1e-9)
    assert queue.response_quantile(0.9) == service.quantile(0.9)
    assert (queue.wait_quantile(0.9), queue.wait_probability, queue.warnings) == (0, 0, ())


def test_a_delays_variance_is_that_of_its_chain():
    rng = np.random.default_rng(3)
    arrivals, service = random_map(rng, 3, 2.0), random_law(rng, 2, 1.0)
    delay, chain = (qc.solve_queue(arrivals, service, servers=c) for c in ("infinite", 25))
    assert delay.var_jobs == pytest.approx(chain.var_jobs, rel=1e-10)
    assert delay.departure_scv == pytest.approx(chain.departure_scv)
    assert delay.utilization == 0


def test_infinitely_many_servers_with_a_capacity_are_a_loss_system():
    queue = qc.solve_queue(E(1), E(1), capacity=2, servers="infinite")
    assert (queue.loss_probability, queue.utilization, queue.mean_wait) == pytest.approx(
        (0.2, 0, 0)
    )


def test_a_light_load_is_never_called_unstable():
    bursts = qc.MMPP(
        [
            [-12.188390201697391, 12.188390201697391],
            [0.0019647892113201075, -0.0019647892113201075],
        ],
        [4410218.509593755, 0],
    )
    service, model = qc.Deterministic(4.405889793584332e-10), qc.Network()
    model.add_station("a", arrivals=bursts, service=service, servers=8, routes={"b": 1})
    model.add_station("b", service={"mean": 0.001}, capacity=2)
    assert qc.solve(model).stations["a"].mean_jobs == pytest.approx(bursts.rate * service.mean)
