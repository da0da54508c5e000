"""``solve_queue`` with a discipline, a patience or speeds."""

import math
import pickle

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

import qcore as qc
from qcore import Deterministic, Exponential, solve_queue

approx = pytest.approx
BURSTS = qc.MMPP([[-0.1, 0.1], [0.3, -0.3]], [0.4, 2.0])
UNEVEN = qc.HyperExponential([0.8, 0.2], [2.0, 1 / 3])


@pytest.mark.parametrize("load", [0.01, 0.7, 0.97])
def test_response_variances_of_mm1(load):
    shared, stacked = (
        solve_queue(Exponential(load), Exponential(1), discipline=d) for d in ("ps", "lcfs")
    )
    idle = 1 - load
    assert shared.response_moment(2) == approx((1 + (2 + load) / (2 - load)) / idle**2, rel=1e-7)
    assert shared.wait_probability == approx(1 - idle / (1 + load), rel=1e-7)
    assert stacked.wait_moment(2) == approx(2 * load / idle**3, rel=1e-7)
    assert stacked.response_moment(2) == approx(2 * load / idle**3 + 2 / idle, rel=1e-7)


def test_the_wait_under_lcfs_is_a_busy_period():
    from scipy.special import ive

    def density(t):
        return ive(1, 2 * t * 0.8**0.5) * math.exp(-t * (1 - 0.8**0.5) ** 2) / (t * 0.8**0.5)

    queue = solve_queue(Exponential(0.8), Exponential(1), discipline="lcfs")
    for time in (0.1, 3, 200):
        expected = 0.2 + 0.8 * scipy.integrate.quad(density, 0, time)[0]
        assert queue.wait_cdf(time) == approx(expected, abs=1e-6)


def test_lcfs_with_any_service():
    queue = solve_queue(Exponential(0.6), UNEVEN, discipline="lcfs")
    in_order = solve_queue(Exponential(0.6), UNEVEN)
    assert queue.wait_moment(2) == approx(in_order.wait_moment(2) / 0.4, rel=1e-7)


@pytest.mark.parametrize("service", [Deterministic(1), qc.Lognormal(mean=1, scv=9), UNEVEN])
@pytest.mark.parametrize(("servers", "capacity"), [(1, None), (3, 7)])
def test_sharing_is_insensitive(service, servers, capacity):
    arrivals = Exponential(0.8 * servers)
    queue = solve_queue(arrivals, service, capacity, servers, discipline="ps")
    markovian = solve_queue(arrivals, Exponential(1), capacity, servers)
    assert queue.to_dict() == approx(markovian.to_dict())


def test_sharing_with_constant_service():
    queue = solve_queue(Exponential(0.3), Deterministic(1), discipline="ps")
    square = 2 / 0.7**2 - 2 * (math.exp(0.3) - 1.3) / (0.3**2 * 0.7)
    assert queue.response_moment(2) == approx(square, rel=0.04)


@pytest.mark.parametrize("discipline", ["priority", "preemptive"])
def test_one_class_has_no_priorities(discipline):
    queue, plain = (solve_queue(BURSTS, UNEVEN, 9, discipline=d) for d in (discipline, "fcfs"))
    assert queue.wait_quantile(0.9) == plain.wait_quantile(0.9)
    assert queue.discipline == discipline


def followed(arrivals, service, capacity, servers, discipline, giving_up, speeds):
    """The mean number of jobs, and the tail of a served job's response, from a chain that keeps
    every job's phase in a list. A waiting job has the phase -1.
    """
    exits = service.D1.sum(axis=1)

    def started(jobs):
        waiting = [k for k, (phase, _) in enumerate(jobs) if phase < 0]
        if not waiting or (discipline != "ps" and len(jobs) - len(waiting) == servers):
            return [(1.0, jobs)]
        k = waiting[-1 if discipline == "lcfs" else 0]
        return [
            (p, (*jobs[:k], (x, jobs[k][1]), *jobs[k + 1 :])) for x, p in enumerate(service.alpha)
        ]

    def joining(a, jobs, tag):
        ways = started((*jobs, (-1, tag))) if len(jobs) < capacity else [(not tag, jobs)]
        return [(rate * p, (b, new)) for b, rate in enumerate(arrivals.D1[a]) for p, new in ways]

    def moves(a, jobs):
        yield from ((rate, (b, jobs)) for b, rate in enumerate(arrivals.D0[a]) if b != a)
        yield from joining(a, jobs, False)
        for k, (x, tag) in enumerate(jobs):
            pace = speeds[min(len(jobs), len(speeds)) - 1]
            pace *= min(1, servers / len(jobs)) if discipline == "ps" else 1
            rest = jobs[:k] + jobs[k + 1 :]
            if x < 0:
                yield giving_up, "gone" if tag else (a, rest)
                continue
            for p, new in started(rest):
                yield pace * exits[x] * p, "served" if tag else (a, new)

    def generator(states):
        index, entries = {s: k for k, s in enumerate(states)}, []
        for state in states:
            for rate, target in moves(*state) if isinstance(state, tuple) else ():
                if target not in index:
                    index[target] = len(states)
                    states.append(target)
                entries.append((index[state], index[target], rate))
        Q = np.zeros((len(states), len(states)))
        for i, j, rate in entries:
            Q[i, j] += rate
        return Q - np.diag(Q.sum(axis=1))

    Q = generator(states := [(0, ())])
    pi = scipy.linalg.null_space(Q.T)[:, 0]
    pi /= pi.sum()
    entering = dict.fromkeys(["served", "gone"], 0.0)
    for chance, state in zip(pi, states, strict=True):
        for rate, target in joining(*state, True):
            entering[target] = entering.get(target, 0) + chance * rate
    T = generator(list(entering))[2:]
    start = np.pad(list(entering.values())[2:], (0, len(T) + 2 - len(entering)))
    served = np.linalg.solve(-T[:, 2:], T[:, 0])
    tail = start @ scipy.linalg.expm(2.5 * T[:, 2:]) @ served / (start @ served)
    return pi @ [len(jobs) for _, jobs in states], tail


@pytest.mark.parametrize(
    ("discipline", "servers", "giving_up", "speeds"),
    [
        ("ps", 1, 0, [1]),
        ("ps", 2, 0, [1, 0.6, 0.9]),
        ("lcfs", 2, 0, [1]),
        ("lcfs", 1, 0.4, [1, 1.5, 0.7]),
        ("fcfs", 2, 0.4, [1]),
        ("fcfs", 2, 0.4, [1, 0.5, 0.8, 2]),
    ],
)
def test_against_a_chain_of_lists(discipline, servers, giving_up, speeds):
    patience = Exponential(giving_up) if giving_up else None
    rules = {"discipline": discipline, "patience": patience, "speeds": speeds}
    queue = solve_queue(BURSTS, UNEVEN, 4, servers, **rules)
    jobs, tail = followed(BURSTS, UNEVEN, 4, servers, discipline, giving_up, speeds)
    assert queue.mean_jobs == approx(jobs, rel=1e-9)
    assert 1 - queue.response_cdf(2.5) == approx(tail, rel=1e-6)
    assert not queue.warnings


@pytest.mark.parametrize(
    ("rate", "servers", "patience", "expected"),
    [
        (48, 50, Exponential(0.5), (0.03091224916, 0.4677740686, 0.06026500399, 2.96757592)),
        (102, 100, Deterministic(1), (0.02190721776, 0.9690271298, 0.635727963, 65.65823128)),
    ],
)
def test_call_centres(rate, servers, patience, expected):
    queue = solve_queue(Exponential(rate), Exponential(1), servers=servers, patience=patience)
    waiting = queue.mean_jobs - queue.throughput
    found = queue.abandon_probability, queue.wait_probability, queue.mean_wait, waiting
    assert found == approx(expected, rel=1e-7)


@pytest.mark.parametrize("servers", [1, 3])
def test_the_offered_wait_agrees_with_the_chain(servers):
    nearly = qc.Gamma(mean=2, scv=1 + 1e-7)
    arrivals = BURSTS.scaled(rate=servers)
    chained, fluid = (
        solve_queue(arrivals, UNEVEN, servers=servers, patience=law)
        for law in (Exponential(mean=2), nearly)
    )
    assert fluid.to_dict() == approx(chained.to_dict(), rel=1e-4)
    assert fluid.wait_quantile(0.9) == approx(chained.wait_quantile(0.9), rel=1e-3)
    assert fluid.response_cdf(2) == approx(chained.response_cdf(2), rel=1e-4)


def test_a_constant_patience_with_any_service():
    # The work in M/G/1 with a constant patience is that of M/G/1, given that it is at most so long.
    below = solve_queue(Exponential(0.8), UNEVEN).wait_cdf(2)
    queue = solve_queue(Exponential(0.8), UNEVEN, patience=Deterministic(2))
    assert 1 - queue.abandon_probability == approx(below / (0.2 + 0.8 * below), rel=1e-6)


def test_any_patience_with_a_capacity():
    def weight(k):
        def spent(x):
            return x - x * x / 6 if x < 3 else 1.5

        parts = (scipy.integrate.quad(lambda x: (2.5 * spent(x)) ** k * math.exp(-2 * x), *ends)[0]
                 for ends in ((0, 3), (3, 60)))  # fmt: skip
        return 2.5**2 * sum(parts) / math.factorial(k)

    mass = np.array([1, 2.5, *map(weight, range(4))])
    queue = solve_queue(Exponential(2.5), Exponential(1), 5, 2, patience=qc.Uniform(0, 3))
    assert queue.jobs_distribution == approx(mass / mass.sum(), rel=1e-5)


def test_heavy_overload_is_a_fluid():
    patience = qc.Uniform(0, 40)
    queue = solve_queue(Exponential(400), Exponential(1), servers=100, patience=patience)
    assert (queue.abandon_probability, queue.mean_wait) == approx((0.75, 30), rel=1e-3)


def test_batches_that_give_up():
    pairs = qc.BMAP([[[-0.4]], [[0.0]], [[0.4]]])
    queue = solve_queue(pairs, Exponential(1), patience=Exponential(1))
    # Every job leaves at the rate 1, served or not.
    assert (queue.mean_jobs, queue.var_jobs) == approx((0.8, 1.2), rel=1e-4)


def test_speeds_can_stand_for_servers():
    queue = solve_queue(BURSTS, Exponential(0.4), speeds=[1, 2, 3])
    pool = solve_queue(BURSTS, Exponential(0.4), servers=3)
    assert (queue.mean_jobs, queue.departure_scv) == approx((pool.mean_jobs, pool.departure_scv))


def test_quantiles_where_hardly_any_job_waits():
    queue = solve_queue(Exponential(0.01), Exponential(1), servers=40, speeds=[2, 2, 2, 2, 1])
    assert queue.response_quantile(0.5) == approx(math.log(2) / 2)


def test_the_last_speed_decides_stability():
    with pytest.raises(qc.UnstableError, match="load is 1.6"):
        solve_queue(BURSTS, UNEVEN, speeds=[2, 0.5])


@pytest.mark.parametrize(
    ("keys", "error", "words"),
    [
        ({"discipline": "random"}, qc.ModelError, "discipline"),
        ({"speeds": 2}, qc.ModelError, "speeds must be a list"),
        ({"speeds": [1, 0]}, qc.ModelError, r"speeds\[1\]"),
        ({"speeds": []}, qc.ModelError, "number of speeds"),
        ({"patience": "short"}, qc.ModelError, "patience must be a process"),
        ({"patience": Deterministic(1), "discipline": "lcfs"}, qc.UnsupportedError, "exponential"),
        (
            {"speeds": [2], "failures": {"up": UNEVEN, "repair": UNEVEN}},
            qc.UnsupportedError,
            "speeds",
        ),
    ],
)
def test_refusals(keys, error, words):
    with pytest.raises(error, match=words):
        solve_queue(BURSTS, UNEVEN, **keys)


def test_a_result_pickles():
    queue = solve_queue(BURSTS, UNEVEN, patience=Deterministic(2))
    assert pickle.loads(pickle.dumps(queue)).wait_quantile(0.9) == queue.wait_quantile(0.9)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(
    load=st.floats(0.05, 3),
    servers=st.integers(1, 4),
    room=st.none() | st.integers(1, 6),
    patience=st.floats(0.05, 20),
    scv=st.sampled_from([0.01, 0.5, 4]),
)
def test_impatient_queues_balance(load, servers, room, patience, scv):
    law, capacity = qc.Lognormal(mean=patience, scv=scv), room and servers + room
    arrivals = BURSTS.scaled(rate=load * servers)
    queue = solve_queue(arrivals, qc.Erlang(2, mean=1), capacity, servers, patience=law)
    kept = (1 - queue.loss_probability) * (1 - queue.abandon_probability)
    assert queue.throughput == approx(arrivals.rate * kept)
    assert queue.utilization * servers == approx(queue.throughput)
    mass = queue.jobs_distribution
    assert mass @ np.arange(len(mass)) == approx(queue.mean_jobs, rel=1e-6)
    assert queue.response_cdf(queue.response_quantile(0.9)) == approx(0.9)


@pytest.mark.parametrize(("servers", "rel"), [(1, 1e-6), (2, 1e-3)])
def test_only_the_first_jobs_behind_change_the_speed(servers, rel):
    arrivals, speeds = Exponential(0.55 * servers), [1, 0.9, 0.8, 0.7, 0.6]
    net = qc.Network()
    keys = {"servers": servers, "speeds": speeds, "capacity": 25}
    net.add_station("q", arrivals=arrivals, service=Exponential(1), **keys)
    true = qc.solve(net, "exact").stations["q"].response_quantile(0.99)
    queue = solve_queue(arrivals, Exponential(1), **keys)
    assert queue.response_quantile(0.99) == approx(true, rel=rel)
