import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import qcore as qc
from qcore._kernels import mg1 as kernel
from qcore.qbd import mg1
from qcore.qbd.mg1 import solve_mg1
from qcore.qbd.passage import MG1_METHODS


def random_blocks(seed, order, reach, load, mixing=1.0):
    rng = np.random.default_rng(seed)
    local = mixing * rng.random((order, order))
    np.fill_diagonal(local, 0)
    spread = np.eye(order) + mixing * rng.random((reach + 1, order, order))
    down, *up = spread * rng.random((reach + 1, order, 1))
    up = np.array(up)
    for _ in range(30):
        total = down + local + up.sum(axis=0)
        phases = stationary(total - np.diag(total.sum(axis=1)))
        rise = np.arange(1, reach + 1) @ up.sum(axis=2) @ phases
        up *= load * (phases @ down.sum(axis=1)) / rise
    local -= np.diag((down + local + up.sum(axis=0)).sum(axis=1))
    return {"down": down, "local": local, "up": up}


def stationary(Q):
    system = Q.T.copy()
    system[0] = 1
    return np.linalg.solve(system, np.eye(len(Q))[0])


def truncated(down, local, up, levels):
    """The distribution when steps past the last level end there, by a dense solve."""
    m = len(local)
    Q = np.zeros((levels, m, levels, m))
    for n in range(levels):
        Q[n, :, n] += local
        Q[n, :, max(n - 1, 0)] += down
        for k, block in enumerate(up, 1):
            Q[n, :, min(n + k, levels - 1)] += block
    return stationary(Q.reshape(levels * m, -1)).reshape(levels, m)


@pytest.mark.parametrize("method", MG1_METHODS)
@pytest.mark.parametrize(("order", "reach"), [(1, 1), (1, 4), (3, 1), (3, 3)])
def test_agrees_with_a_long_truncation(method, order, reach):
    blocks = random_blocks(order + reach, order, reach, 0.5)
    chain, expected = solve_mg1(**blocks, method=method), truncated(**blocks, levels=140)
    mass, n = expected.sum(axis=1), np.arange(140)
    assert method in ("auto", chain.method)
    assert_allclose([chain.level(k) for k in range(12)], expected[:12], atol=1e-13)
    assert_allclose(chain.tail(7), expected[7:].sum(axis=0), atol=1e-12)
    assert_allclose([chain.tail_probability(k) for k in range(5)], 1 - mass.cumsum()[:5] + mass[:5])
    assert_allclose([chain.mean_level, chain.var_level], [mass @ n, mass @ n**2 - (mass @ n) ** 2])
    assert chain.load == pytest.approx(0.5)


@pytest.mark.parametrize("mixing", [1, 1e-3, 1e-7])
@pytest.mark.parametrize("load", [1e-9, 0.9, 1 - 1e-6])
def test_methods_agree_on_slow_phases_and_full_loads(load, mixing):
    blocks = random_blocks(5, 4, 3, load, mixing)
    chains = [solve_mg1(**blocks, method=m) for m in ("cyclic-reduction", "newton", "auto")]
    for chain in chains:
        assert chain.residual < 1e-13
        assert chain.G.min() >= 0
        assert_allclose(chain.G.sum(axis=1), 1, rtol=1e-13)
        assert_allclose(chain.G, chains[0].G, atol=1e-8)
        assert chain.mean_level == pytest.approx(chains[0].mean_level, rel=1e-8 / mixing**0.85)


@pytest.mark.parametrize("size", [1, 7, 2000])
@pytest.mark.parametrize("load", [1e-12, 0.5, 0.99999])
def test_constant_batches_have_the_closed_form_mean(size, load):
    up = np.zeros((size, 1, 1))
    up[-1] = load / size
    chain = solve_mg1(down=[[1]], local=[[-1 - load / size]], up=up)
    assert chain.mean_level == pytest.approx(load * (size + 1) / (2 * (1 - load)), rel=1e-8)
    assert chain.level(0)[0] == pytest.approx(1 - load, rel=1e-8)


def test_long_steps_with_slow_phases_go_to_newton():
    chain = solve_mg1(**random_blocks(2, 3, 300, 0.95, 1e-6))
    assert chain.method == "newton"
    assert chain.residual < 1e-14


def test_tiny_probabilities_keep_their_digits():
    chain = solve_mg1(down=[[2]], local=[[-3]], up=[[1]])
    assert_allclose([chain.level(900)[0], chain.tail(900)[0]], [0.5**901, 0.5**900], rtol=1e-12)


@given(st.integers(0, 10**6), st.integers(1, 3), st.integers(1, 4), st.integers(2, 6))
def test_etaqa_vector_solves_the_etaqa_system(seed, m, reach, n):
    blocks = random_blocks(seed, m, reach, 0.85)
    chain, (down, local, up) = solve_mg1(**blocks), blocks.values()
    power = np.linalg.matrix_power

    def returns(first):
        terms = (
            up[i - 1] @ power(chain.G, i - j + 1)
            for j in range(first, 9)
            for i in range(j, reach + 1)
        )
        return sum(terms, 0 * local)

    Q = np.zeros((n + 1, m, n + 1, m))
    for level in range(n + 1):
        Q[level, :, level] += local
        Q[level, :, max(level - 1, 0)] += down
        for k, block in enumerate(up, 1):
            Q[level, :, min(level + k, n)] += block
        Q[level, :, n - 1] -= returns(n - level + 1)
        Q[level, :, n] += returns(n - level + 1)
    vector = np.concatenate(chain.etaqa(n))
    assert_allclose(vector @ Q.reshape(len(vector), -1), 0, atol=1e-13)
    assert vector.sum() == pytest.approx(1, rel=1e-12)


@pytest.mark.parametrize("first_order", [1, 3])
def test_boundary_may_have_its_own_order(first_order):
    rng, blocks, levels = np.random.default_rng(1), random_blocks(1, 2, 2, 0.4), 90
    down, local, up = blocks.values()
    first_down = np.outer(down.sum(axis=1), np.full(first_order, 1 / first_order))
    first_up, first_local = rng.random((3, first_order, 2)), rng.random((first_order,) * 2)
    first_local -= np.diag(first_local.sum(axis=1) + first_up.sum(axis=(0, 2)))
    body = np.kron(np.eye(levels), local) + np.kron(np.eye(levels, k=-1), down)
    body += sum(np.kron(np.eye(levels, k=k), block) for k, block in enumerate(up, 1))
    Q = np.pad(body, (first_order, 0))
    Q[:first_order, : first_order + 6] = np.hstack([first_local, *first_up])
    Q[first_order : first_order + 2, :first_order] = first_down
    chain = solve_mg1(
        **blocks, boundary_down=first_down, boundary_local=first_local, boundary_up=first_up
    )
    found = np.concatenate([chain.level(n) for n in range(8)])
    assert_allclose(found, stationary(Q - np.diag(Q.sum(axis=1)))[: len(found)], atol=1e-12)


def test_discrete_time_gives_the_same_distribution():
    blocks = random_blocks(3, 3, 2, 0.7)
    steps = {name: block / 50 for name, block in blocks.items()}
    steps["local"] += np.eye(3)
    chain = pickle.loads(pickle.dumps(solve_mg1(**steps, time="discrete")))
    assert_allclose(chain.level(4), solve_mg1(**blocks).level(4), rtol=1e-11)


@given(st.integers(0, 10**6), st.integers(1, 3), st.integers(1, 5), st.integers(2, 80))
def test_finite_chain_agrees_with_a_dense_solve(seed, order, reach, levels):
    down, local, up = random_blocks(seed, order, reach, 0.2 + seed % 5 / 2).values()
    stack = np.array([[0 * down, local + down, *up], [down, local, *up]])
    found = mg1.solve_bounded(stack, np.minimum(np.arange(levels), 1))
    assert_allclose(found, truncated(down, local, up, levels), atol=1e-12)


@pytest.mark.parametrize("rate", [0.5, 0.6])
def test_chain_that_does_not_return_is_unstable(rate):
    with pytest.raises(qc.UnstableError, match=f"{2 * rate:g} times"):
        solve_mg1(down=[[1]], local=[[-1 - rate]], up=[[[0]], [[rate]]])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"up": [[[0.5]], [[-0.1]]]}, r"up\[1, 0, 0\] is -0.1"),
        ({"up": [[[0.3]], [[np.nan]]]}, "is nan"),
        ({"up": [[[0.3]], [[0.1, 0]]]}, r"up\[1\] has shape"),
        ({"up": [[[0.3]], [[0.2]]]}, "sums to 0.1"),
        ({"up": []}, "empty"),
        ({"down": np.ones((2, 2))}, "down has shape"),
        ({"local": "x"}, "local"),
        ({"boundary_local": -np.eye(2)}, "has shape"),
        ({"method": "newtn"}, "did you mean 'newton'"),
    ],
)
def test_bad_blocks_are_named(change, message):
    with pytest.raises(qc.ModelError, match=message):
        solve_mg1(**{"down": [[1]], "local": [[-1.4]], "up": [[[0.3]], [[0.1]]], **change})


def test_a_level_out_of_reach_is_refused():
    with pytest.raises(qc.UnsupportedError, match="limit"):
        solve_mg1(down=[[2]], local=[[-3]], up=[[1]]).level(10**10)


@pytest.mark.parametrize(
    "call",
    [
        lambda: kernel.folded(np.ones((2, 2, 2)), np.eye(2)),
        lambda: kernel.iterate(np.ones((3, 2, 2)), np.eye(3), 0, 1),
        lambda: kernel.solve(np.ones((1, 3, 2, 2)), np.ones(3, np.intc), np.eye(2), 100),
        lambda: kernel.solve(np.ones((1, 3, 2, 2)), np.ones(0, np.intc), np.eye(2), 100),
        lambda: kernel.ramaswami(np.ones((2, 3)), np.ones((5, 2))),
    ],
)
def test_kernel_checks_shapes(call):
    with pytest.raises(ValueError, match=r"blocks|fit"):
        call()
