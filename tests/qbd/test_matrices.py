import pickle

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from qcore.errors import ConvergenceError, ModelError, UnsupportedError
from qcore.qbd import INFINITE_METHODS, fundamental_matrices
from qcore.qbd.matrices import signed_matrices
from tests.qbd import chains

FAST_METHODS = [name for name in INFINITE_METHODS if name != "successive-substitution"]
SCALAR = {"down": [[2.0]], "local": [[-3.0]], "up": [[1.0]]}


def blocks_at(load, m=5):
    return chains.random_blocks(np.random.default_rng(m), m, load)


def plain_g(down, local, up):
    G = np.zeros_like(local)
    for _ in range(2000):
        G = np.linalg.solve(-local - up @ G, down)
    return G


@pytest.mark.parametrize("load", [1e-6, 0.3, 0.8, 1.3, 1e3])
def test_every_method_finds_the_minimal_solutions(load):
    blocks = blocks_at(load)
    _, local, up = blocks.values()
    G = plain_g(**blocks)
    for method in INFINITE_METHODS:
        found = fundamental_matrices(**blocks, method=method)
        assert_allclose(found.G, G, atol=1e-12)
        assert_allclose(found.R, up @ np.linalg.inv(-local - up @ G), rtol=1e-9)
        assert found.converged
        assert method in ("auto", found.method)
        assert found.load == pytest.approx(load, rel=1e-9)


@pytest.mark.parametrize("method", ["auto", "cyclic-reduction", "logarithmic-reduction"])
@pytest.mark.parametrize("m", [1, 4, 16, 70])
@pytest.mark.parametrize("load", [0.99999, 1, 1.00001])
def test_the_shift_keeps_reduction_short_and_exact_near_load_one(method, m, load):
    down, local, up = blocks_at(load, m).values()
    found = fundamental_matrices(down=down, local=local, up=up, method=method)
    assert found.iterations <= 7
    assert found.residual < 1e-14
    assert abs(down + local @ found.G + up @ found.G @ found.G).max() < 1e-13
    assert abs(up + found.R @ local + found.R @ found.R @ down).max() < 1e-12


@pytest.mark.parametrize("method", FAST_METHODS)
@pytest.mark.parametrize(
    ("load", "recurrence"),
    [(0.999, "positive-recurrent"), (1, "null-recurrent"), (1.001, "transient")],
)
def test_recurrence_is_reported(method, load, recurrence):
    found = fundamental_matrices(**blocks_at(load), method=method)
    assert found.recurrence == recurrence
    assert [recurrence in text for text in found.warnings] == [True] * (load >= 1)
    assert np.allclose(found.G.sum(axis=1), 1, rtol=1e-10) == (load <= 1)


@settings(max_examples=80, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 10**6),
    m=st.integers(1, 14),
    load=st.floats(0.01, 3),
    density=st.sampled_from([0.1, 0.4, 1]),
)
def test_methods_agree_or_say_why_not(seed, m, load, density):
    blocks = chains.random_blocks(np.random.default_rng(seed), m, load, density)
    expected = fundamental_matrices(**blocks)
    for method in INFINITE_METHODS:
        try:
            found = fundamental_matrices(**blocks, method=method, max_iter=3000)
        except ConvergenceError:
            assert method in ("successive-substitution", "spectral-expansion")
        else:
            assert_allclose(found.G, expected.G, atol=1e-8)
            assert_allclose(found.R, expected.R, atol=1e-8)


@pytest.mark.parametrize("method", INFINITE_METHODS)
def test_discrete_time_and_other_units_give_the_same_matrices(method):
    blocks = blocks_at(0.7)
    expected = fundamental_matrices(**blocks)
    slotted = {name: block / 20 for name, block in blocks.items()}
    slotted["local"] += np.eye(5)
    variants = [{name: block * unit for name, block in blocks.items()} for unit in (1e-9, 1e9)]
    for variant in [*variants, slotted | {"time": "discrete"}]:
        found = fundamental_matrices(**variant, method=method)
        assert_allclose([found.G, found.R], [expected.G, expected.R], atol=1e-12)
        assert found.residual < 1e-13


@pytest.mark.parametrize("load", [1e-4, 0.9, 1, 1.5])
def test_the_default_uses_low_rank_where_it_pays(load):
    arrivals = chains.random_law(np.random.default_rng(1), 6, load)
    blocks = chains.repeating(chains.queue_blocks(arrivals, chains.erlang(5, 1)))
    found, general = (fundamental_matrices(**blocks, method=m) for m in INFINITE_METHODS[:2])
    assert (found.method, general.method) == ("low-rank", "cyclic-reduction")
    assert_allclose([found.G, found.R], [general.G, general.R], rtol=1e-10)
    assert found.recurrence == general.recurrence


def test_slow_phases_cost_no_accuracy():
    switch = 1e-11
    down, up = np.eye(2), np.diag([1.5, 0.25])
    local = switch * np.array([[-1, 1], [1, -1]]) - down - up
    with mpmath.workdps(60):
        D, U = mpmath.matrix(down.tolist()), mpmath.matrix(up.tolist())
        L = first = mpmath.mpf(switch) * mpmath.matrix([[-1, 1], [1, -1]]) - D - U
        for _ in range(60):
            X, Y = -U * L**-1, -D * L**-1
            first, L, U, D = first + X * D, L + X * D + Y * U, X * U, Y * D
        expected = np.array((-(first**-1)).tolist(), dtype=float)
    assert_allclose(fundamental_matrices(down=down, local=local, up=up).G, expected, rtol=1e-12)


def test_phases_that_never_meet_are_solved_class_by_class():
    blocks = {"down": np.eye(2), "local": -np.diag([1.5, 3]), "up": np.diag([0.5, 2])}
    found = fundamental_matrices(**blocks)
    assert_allclose([found.G, found.R], [np.diag([1, 0.5]), np.diag([0.5, 1])])
    assert (found.load, found.recurrence) == (None, "transient")
    with pytest.raises(UnsupportedError, match="one closed class"):
        fundamental_matrices(**blocks, method="invariant-subspace")


def test_chains_that_move_one_way():
    assert fundamental_matrices(down=[[1]], local=[[-1]], up=[[0]]).R == 0
    assert fundamental_matrices(down=[[0]], local=[[-1]], up=[[1]]).recurrence == "transient"
    with pytest.raises(ConvergenceError, match="singular"):
        fundamental_matrices(down=[[0]], local=[[0]], up=[[0]])


@pytest.mark.parametrize("load", [0.1, 0.99999, 2])
def test_negative_rates_are_solved_by_the_unchecked_entry(load):
    blocks = blocks_at(load, 12)
    similar, S = chains.disguised(blocks, np.random.default_rng(2))
    assert similar["down"].min() < 0 or similar["up"].min() < 0
    expected = S @ fundamental_matrices(**blocks).G @ np.linalg.inv(S)
    assert_allclose(signed_matrices(**similar).G, expected, atol=1e-12)


@pytest.mark.parametrize("method", INFINITE_METHODS[:-1])
def test_an_unfinished_iteration_is_an_error(method):
    with pytest.raises(ConvergenceError, match="not converged after 1 "):
        fundamental_matrices(**blocks_at(0.9), method=method, max_iter=1)


def test_a_loose_tolerance_saves_iterations_and_is_kept():
    blocks = blocks_at(0.9)
    loose, exact = (
        fundamental_matrices(**blocks, method="successive-substitution", tol=tol)
        for tol in (1e-5, None)
    )
    assert loose.iterations < exact.iterations / 2
    assert abs(loose.G - exact.G).max() < 1e-5


def test_a_rate_that_is_negative_by_rounding_counts_as_zero():
    blocks = chains.repeating(chains.queue_blocks(chains.erlang(2, 0.5), chains.erlang(2, 1)))
    expected = fundamental_matrices(**blocks)
    blocks["down"][0, 0] = -2e-16
    assert_allclose(fundamental_matrices(**blocks).G, expected.G, rtol=0)
    assert blocks["down"][0, 0] < 0


def test_any_layout_is_accepted_and_the_result_is_frozen():
    blocks = blocks_at(0.5)
    expected = fundamental_matrices(**blocks)
    for convert in (np.asfortranarray, np.ndarray.tolist, lambda block: block.astype(">f8")):
        found = fundamental_matrices(**{name: convert(block) for name, block in blocks.items()})
        assert_allclose(pickle.loads(pickle.dumps(found)).G, expected.G, rtol=0)
    assert not expected.G.flags.writeable


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"up": [[1.5]]}, r"row 0 of down \+ local \+ up sums to 0.5"),
        ({"up": np.array([[np.nan]])}, r"up\[0, 0\] is nan"),
        ({"local": np.array([[-np.inf]])}, r"local\[0, 0\] is -inf"),
        ({"down": [[-1.0]], "local": [[0.0]]}, r"down\[0, 0\] is -1"),
        ({"down": [[0.2]], "local": [[0.7]], "up": [[0.1]]}, "pass time='discrete'"),
        ({"time": "discrete"}, "pass time='continuous'"),
        ({"up": np.ones((2, 2))}, r"up has shape \(2, 2\)"),
        ({"local": np.ones((0, 0))}, "local must be a square matrix"),
        ({"down": "fast"}, "down must be a rectangular array"),
        ({"local": np.broadcast_to(0.0, (10**5, 10**5))}, "the limit is 3,000"),
        ({"method": "cyclic_reduction"}, "did you mean 'cyclic-reduction'"),
        ({"tol": -1}, "tol must be positive"),
        ({"max_iter": 0}, "max_iter must be at least 1"),
    ],
)
def test_bad_input_is_named(change, message):
    packed = {name: np.array(block) for name, block in SCALAR.items()}
    with pytest.raises(ModelError, match=message):
        fundamental_matrices(**packed | change)
