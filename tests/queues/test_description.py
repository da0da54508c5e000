"""Rates that depend on the level, and the exits, against closed forms and a dense solve."""

import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import qcore as qc
from qcore.network.results import StationResult
from qcore.queues.chain import solve_chain
from qcore.queues.description import Exit, StationChain
from qcore.queues.measures import MEASURES, station_measures

E = qc.Exponential
BURSTY = qc.MMPP([[-0.3, 0.3], [0.2, -0.2]], [0.4, 1.6])


def birth_and_death(birth, deaths):
    weights = np.cumprod([1, *(birth / np.asarray(deaths))])
    return weights / weights.sum()


@pytest.mark.parametrize("capacity", [1, 2, 4, 5, 40, None])
def test_a_load_dependent_server(capacity):
    speeds = [1, 0.5, 2, 1.5]
    chain, sums, _ = solve_chain(StationChain(E(2), E(3), capacity, 1, speeds=speeds))
    true = birth_and_death(2, 3 * np.array([*speeds, *[1.5] * 200])[:capacity])
    jobs, refused = np.arange(len(true)), 2 * true[-1]
    mean, busy = true @ jobs, 1 - true[0]
    expected = [refused, 2 - refused, busy, mean - busy, true @ (jobs - mean) ** 2, 0]
    assert_allclose(sums, expected, rtol=1e-12, atol=1e-15)
    assert_allclose(chain.jobs_distribution()[:30], true[:30], rtol=1e-12)
    for n in range(1, min(len(true), 8)):
        assert chain.tail(n).sum() == pytest.approx(true[n:].sum(), rel=1e-12)


@pytest.mark.parametrize(("servers", "capacity"), [(1, 2), (3, 12), (20, 200)])
def test_erlang_a_with_a_capacity(servers, capacity):
    rate, impatience = 1.3 * servers, 0.4
    jobs = np.arange(capacity + 1)
    busy = np.minimum(jobs, servers)
    giving_up = impatience * (jobs - busy)
    station = StationChain(E(rate), E(1), capacity, servers, abandonment=giving_up[servers + 1 :])
    chain, sums, _ = solve_chain(station)
    true = birth_and_death(rate, (busy + giving_up)[1:])
    assert_allclose(chain.mass, true, rtol=1e-11)
    assert sums[-1] == pytest.approx(true @ giving_up, rel=1e-11)
    found = dict(zip(MEASURES, station_measures(rate, 1, servers, *sums), strict=True))
    assert found["loss_probability"] == pytest.approx(true[-1], rel=1e-11, abs=0)
    assert found["throughput"] == pytest.approx(true @ busy, rel=1e-11)
    # A waiting job gives up at a constant rate, so P(abandon) = impatience × E[wait].
    assert impatience * found["mean_wait"] == pytest.approx(sums[-1] / (rate * (1 - true[-1])))


def test_patience_as_long_as_service_makes_the_number_of_jobs_poisson():
    chain, _, _ = solve_chain(StationChain(E(5), E(1), None, 2, abandonment=np.arange(1, 60)))
    poisson = [math.exp(-5) * 5**n / math.factorial(n) for n in range(25)]
    assert_allclose(chain.jobs_distribution()[:25], poisson, rtol=1e-11)


def test_one_speed_is_a_faster_service():
    law = qc.Erlang(3, mean=3)
    chain, _, _ = solve_chain(StationChain(BURSTY, law, 9, 2, speeds=[2.5]))
    faster = qc.solve_queue(BURSTY, qc.Erlang(3, mean=1.2), 9, 2)
    assert_allclose(chain.mass, faster.jobs_distribution, rtol=1e-11)
    assert chain.gap_moment(2, losses=True) == pytest.approx(faster.gap_moment(2, losses=True))


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.sampled_from([E(0.7), qc.Erlang(3, mean=2), BURSTY]),
    st.integers(1, 3),
    st.sampled_from([0, 1, 2, 5, 20]),
    st.lists(st.floats(0.1, 5), max_size=6),
    st.lists(st.floats(0, 5), max_size=6),
)
def test_the_kernel_solves_the_chain_that_is_described(service, servers, room, speeds, giving_up):
    top = servers + room
    station = StationChain(BURSTY, service, top, servers, None, speeds, giving_up)
    chain, (refused, served, *_, abandoned), _ = solve_chain(station)
    edges = np.cumsum([0, *map(station.order, range(top + 1))])
    at = [slice(*edges[n : n + 2]) for n in range(top + 1)]
    Q = np.zeros((edges[-1], edges[-1]))
    for n in range(top + 1):
        Q[at[n], at[n]] = station.local(n)
        if n:
            Q[at[n], at[n - 1]], Q[at[n - 1], at[n]] = station.down(n), station.up(n - 1)
    assert_allclose(Q.sum(axis=1), 0, atol=1e-12)
    Q[:, 0] = 1
    pi = np.linalg.solve(Q.T, np.eye(len(Q))[0])
    assert_allclose(chain.pi, pi, atol=1e-10)
    assert chain.residual() < 1e-12
    for way, rate in {
        Exit.SERVED: served,
        Exit.REFUSED: refused,
        Exit.ABANDONED: abandoned,
    }.items():
        flow = sum((pi[at[n]] @ station.leaving(n, way)).sum() for n in range(1, top + 1))
        assert rate == pytest.approx(flow, abs=1e-9)
    assert refused + served + abandoned == pytest.approx(BURSTY.rate, rel=1e-11)


def test_no_capacity_is_the_limit_of_large_ones():
    rates = {"speeds": [1, 0.6, 0.9], "abandonment": [0.1, 0.5, 0.8]}
    (endless, sums, _), (long, true, _) = (
        solve_chain(StationChain(BURSTY, qc.Erlang(2, mean=2), capacity, 2, **rates))
        for capacity in (None, 600)
    )
    assert_allclose(sums, true, rtol=1e-10, atol=1e-20)
    assert_allclose(endless.level(11), long.level(11), rtol=1e-10)
    assert endless.residual() < 1e-13


def test_a_last_speed_that_is_too_slow_is_unstable():
    with pytest.raises(qc.UnstableError):
        solve_chain(StationChain(E(1), E(2), None, 1, speeds=[1, 0.4]))


def test_formulas_for_constant_rates_are_not_applied_to_others():
    chain, _, _ = solve_chain(StationChain(E(1), E(2), 5, 1, abandonment=[1]))
    with pytest.raises(qc.UnsupportedError, match="abandonment"):
        chain.time_in_queue(with_service=False)
    with pytest.raises(qc.UnsupportedError, match="abandonment"):
        chain.gap_moment(2, losses=False)


def test_a_result_pickled_with_fewer_fields_gets_the_defaults_of_the_others():
    class Older:
        def __reduce__(self):
            return object.__new__, (StationResult,), [*range(8)]

    result = pickle.loads(pickle.dumps(Older()))
    assert (result.mean_response, result.detail) == (7, None)
