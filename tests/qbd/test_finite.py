import pickle
import signal
from itertools import pairwise

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import poisson

from qcore.errors import ConvergenceError, ModelError, UnsupportedError
from qcore.qbd import FINITE_METHODS, solve_finite
from qcore.qbd.finite import solve_runs
from tests.qbd import chains

DIRECT = ["auto", "elimination", "cyclic-reduction", "low-rank"]


def birth_death(load, unit=1.0):
    return {"down": [[unit]], "local": [[-(1 + load) * unit]], "up": [[load * unit]]}


def random_queue(seed, outer, inner, load):
    rng = np.random.default_rng(seed)
    laws = chains.random_law(rng, outer, load), chains.random_law(rng, inner, 1)
    return chains.queue_blocks(*laws)


@pytest.mark.parametrize("unit", [1e-200, 1e-9, 1, 1e9])
@pytest.mark.parametrize("top", [1, 2, 3, 200, 10**6])
@pytest.mark.parametrize("load", [1e-6, 0.5, 0.9999, 1, 1.0001, 2, 1e3])
def test_birth_and_death_is_right_to_nine_digits(load, top, unit):
    found = solve_finite(**birth_death(load, unit), levels=top + 1).level_probabilities
    with mpmath.workdps(40):
        ratio = mpmath.mpf(load)
        total = top + 1 if load == 1 else (1 - ratio ** (top + 1)) / (1 - ratio)
        for n in {0, 1, min(40, top), top // 3, max(top - 40, 0), top - 1, top}:
            assert_allclose(found[n], float(ratio**n / total), rtol=1e-9, atol=1e-295)


@pytest.mark.parametrize("method", DIRECT)
@pytest.mark.parametrize("load", [1e-5, 1e4])
def test_tiny_probabilities_have_full_relative_accuracy(method, load):
    blocks = chains.queue_blocks(chains.erlang(2, load), chains.erlang(1, 1))
    expected = chains.precise_stationary(chains.generator(**chains.listed(blocks, 15)), 200)
    assert expected.min() < 1e-50
    found = solve_finite(**blocks, levels=15, method=method)
    assert_allclose(found.probabilities, expected, rtol=1e-13)


@pytest.mark.parametrize("method", FINITE_METHODS)
@pytest.mark.parametrize("levels", [3, 4, 5, 8])
def test_every_method_matches_a_dense_solve(method, levels):
    blocks = random_queue(1, 2, 3, 0.9)
    expected = chains.stationary(chains.generator(**chains.listed(blocks, levels)))
    for given_as in (blocks | {"levels": levels}, chains.listed(blocks, levels)):
        found = solve_finite(**given_as, method=method)
        assert_allclose(found.probabilities, expected, atol=1e-10)
        assert_allclose(found.level_probabilities, [found.level(n).sum() for n in range(levels)])
        assert found.residual < 1e-10
        assert method in ("auto", found.method)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 10**6),
    orders=st.tuples(st.integers(1, 5), st.integers(1, 5)),
    load=st.floats(0.01, 5),
    levels=st.integers(3, 40),
)
def test_methods_agree_or_say_why_not(seed, orders, load, levels):
    blocks = random_queue(seed, *orders, load)
    expected = solve_finite(**blocks, levels=levels, method="elimination").probabilities
    for method in FINITE_METHODS:
        try:
            found = solve_finite(**blocks, levels=levels, method=method).probabilities
        except ConvergenceError:
            assert method == "bocharov-naoumov"
        else:
            assert abs(found - expected).sum() < 1e-9
            assert method not in DIRECT or np.allclose(found, expected, rtol=1e-11, atol=0)


@pytest.mark.parametrize("method", DIRECT)
@pytest.mark.parametrize("inner", [0, 1, 2, 3, 4, 21])
def test_boundary_and_top_of_several_levels_and_other_orders(method, inner):
    rng = np.random.default_rng(inner)
    body = chains.random_blocks(rng, 3, 1.2)
    orders = [1, 4, *[3] * inner, 2, 5]
    down = [rng.random((high, low)) for low, high in pairwise(orders)]
    up = [rng.random(block.shape[::-1]) for block in down]
    local = [rng.random((m, m)) for m in orders]
    for n in range(2, 2 + inner):
        if n > 2:
            down[n - 1], up[n - 1] = body["down"], body["up"]
        local[n] = body["local"]
    if inner:
        for steps, n, name in ((down, 1, "down"), (up, inner + 1, "up")):
            steps[n] *= (body[name].sum(axis=1) / steps[n].sum(axis=1))[:, None]
    Q = chains.generator(down, local, up)
    Q -= np.diag(Q.sum(axis=1))
    edges = {
        "boundary_down": down[:2],
        "boundary_local": [Q[:1, :1], Q[1:5, 1:5]],
        "boundary_up": up[:2],
        "top_down": down[-2:],
        "top_local": [Q[-7:-5, -7:-5], Q[-5:, -5:]],
        "top_up": up[-2:],
    }
    found = solve_finite(**body, **edges, levels=len(orders), method=method)
    assert_allclose(found.probabilities, chains.stationary(Q), atol=1e-13)


@pytest.mark.parametrize("load", [1e-3, 0.999, 40])
def test_low_rank_and_reduction_agree_on_a_long_chain(load):
    blocks = random_queue(4, 7, 8, load)
    found, general = (solve_finite(**blocks, levels=1601, method=m) for m in DIRECT[::2])
    assert (found.method, general.method) == ("low-rank", "cyclic-reduction")
    assert_allclose(found.probabilities, general.probabilities, rtol=1e-10, atol=1e-290)
    assert found.residual < 1e-14


def test_listed_levels_are_reduced_where_they_repeat():
    blocks = chains.random_blocks(np.random.default_rng(0), 3, 0.99)
    stacked = {name: np.array(items) for name, items in chains.listed(blocks, 300).items()}
    found = solve_finite(**stacked)
    assert found.method == "cyclic-reduction"
    assert_allclose(found.probabilities, solve_finite(**blocks, levels=300).probabilities)


def test_level_dependent_rates_with_a_mode_far_from_both_ends():
    rate, levels = 2000.0, 5000
    leaving = np.arange(levels) + np.append(np.full(levels - 1, rate), 0)
    blocks = {
        "down": np.arange(1.0, levels).reshape(-1, 1, 1),
        "local": -leaving.reshape(-1, 1, 1),
        "up": np.full((levels - 1, 1, 1), rate),
    }
    with pytest.raises(UnsupportedError, match="levels that repeat"):
        solve_finite(**blocks, method="cyclic-reduction")
    found = solve_finite(**blocks)
    assert_allclose(found.probabilities, poisson.pmf(range(levels), rate), rtol=1e-9, atol=1e-290)
    assert found.mean_level == pytest.approx(rate, rel=1e-12)


@pytest.mark.parametrize("method", FINITE_METHODS)
def test_discrete_time(method):
    found = solve_finite(
        down=[[0.2]], local=[[0.4]], up=[[0.4]], levels=4, time="discrete", method=method
    )
    assert_allclose(found.probabilities, np.array([1, 2, 4, 8]) / 15)
    assert found.residual < 1e-10


def test_a_diagonal_that_is_mostly_rounding_is_accepted():
    blocks = {name: np.array(block) for name, block in birth_death(1e-12).items()}
    found = solve_finite(**chains.listed(blocks, 3))
    assert_allclose(found.probabilities, [1, 1e-12, 1e-24], rtol=1e-11)


def test_transient_levels_at_either_end_get_nothing():
    found = solve_finite(
        down=[[[0]], [[1]], [[1]]], local=[[[-1]], [[-3]], [[-1]], [[-1]]], up=[[[1]], [[3]], [[0]]]
    )
    assert_allclose(found.probabilities, [0, 0.25, 0.75, 0])
    assert solve_finite(down=[[0]], local=[[-1]], up=[[1]], levels=99).level(98) == 1
    assert solve_finite(down=[], local=[[[0]]], up=[]).probabilities == 1


@pytest.mark.parametrize("method", FINITE_METHODS[:-1])
def test_several_closed_classes_are_refused(method):
    with pytest.raises(ModelError, match="several closed classes"):
        solve_finite(down=np.eye(2), local=-2 * np.eye(2), up=np.eye(2), levels=30, method=method)


@pytest.mark.parametrize("levels", [4, 500])
@pytest.mark.parametrize("load", [0.01, 1, 30])
def test_negative_rates_are_solved_by_the_unchecked_entry(load, levels):
    rng = np.random.default_rng(5)
    blocks = chains.random_blocks(rng, 12, load)
    similar, S = chains.disguised(blocks, rng)
    down, local, up = similar.values()
    runs = [(1, None, local + down, up), (levels - 2, down, local, up), (1, down, local + up, None)]
    found = solve_runs(runs).probabilities.reshape(levels, 12) @ S
    assert_allclose(found.ravel(), solve_finite(**blocks, levels=levels).probabilities, atol=1e-12)


def test_bocharov_naoumov_detects_its_instability_and_other_chains():
    blocks = chains.queue_blocks(chains.erlang(4, 0.9), chains.erlang(4, 1))
    with pytest.raises(ConvergenceError, match="unstable"):
        solve_finite(**blocks, levels=200, method="bocharov-naoumov")
    with pytest.raises(UnsupportedError, match="PH/PH/1/K"):
        solve_finite(
            **chains.random_blocks(np.random.default_rng(0), 3, 1),
            levels=9,
            method="bocharov-naoumov",
        )


def test_relaxation_speeds_sweeps_and_unfinished_ones_are_an_error():
    chain = birth_death(0.9) | {"levels": 40, "method": "gauss-seidel"}
    plain, relaxed = (solve_finite(**chain, relaxation=factor) for factor in (1, 1.7))
    assert relaxed.iterations < plain.iterations / 3
    assert_allclose(relaxed.probabilities, plain.probabilities, atol=1e-10)
    with pytest.raises(ConvergenceError, match="after 5 sweeps"):
        solve_finite(**chain, max_iter=5)


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs an interval timer")
def test_a_signal_stops_a_long_solve():
    previous = signal.signal(signal.SIGALRM, signal.default_int_handler)
    signal.setitimer(signal.ITIMER_REAL, 0.1)
    try:
        with pytest.raises(KeyboardInterrupt):
            solve_finite(**birth_death(0.9999), levels=10**5, method="gauss-seidel", max_iter=10**9)
    finally:
        signal.signal(signal.SIGALRM, previous)


def test_the_result_is_frozen_and_keeps_its_own_blocks():
    blocks = random_queue(1, 2, 2, 0.5)
    found = solve_finite(**blocks, levels=20)
    blocks["up"] *= 2
    assert pickle.loads(pickle.dumps(found)).residual < 1e-15
    assert not found.probabilities.flags.writeable
    assert np.array(5e-324) * 3 > 0, "subnormal numbers must come back after the kernel"


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"levels": None}, ModelError, "give levels"),
        ({"levels": 1}, ModelError, "levels must be at least 2"),
        ({"levels": 10**12}, ModelError, "the limit is 20,000,000"),
        ({"levels": 2 * 10**7, "method": "elimination"}, UnsupportedError, "GB"),
        ({"top_local": [[-2.0]]}, ModelError, r"down \+ top_local sums to -1"),
        ({"up": [[0.7]]}, ModelError, r"row 0 of down \+ local \+ up sums to 0.2"),
        ({"up": np.ones((2, 2))}, ModelError, "up has shape"),
        ({"relaxation": 1.2}, ModelError, "auto is direct"),
        ({"relaxation": 2, "method": "gauss-seidel"}, ModelError, "below 2"),
        ({"levels": None, "local": [[[-1]]] * 3}, ModelError, "fewer than local's 3"),
    ],
)
def test_bad_input_is_named(change, error, message):
    with pytest.raises(error, match=message):
        solve_finite(**birth_death(0.5) | {"levels": 5} | change)
