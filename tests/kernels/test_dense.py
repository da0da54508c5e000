import itertools
import os
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

from qcore._kernels import dense

ORDERS = [1, 2, 3, 4, 5, 7, 8, 9, 12, 13, 16, 17, 25, 40, 67, 130]


def test_products_of_every_small_shape_and_some_large_ones():
    rng = np.random.default_rng(1)
    small = itertools.product([1, 3, 4, 9], range(1, 30), [1, 2, 7])
    for m, n, k in [*small, (64, 64, 64), (150, 70, 90), (17, 300, 201), (333, 49, 33)]:
        A, B, C = rng.normal(size=(m, k)), rng.normal(size=(k, n)), rng.normal(size=(m, n))
        expected = 2 * A @ B - 3 * C
        dense.gemm(2, A, B, -3, C)
        assert_allclose(C, expected, atol=1e-12)
        C.fill(np.nan)
        dense.gemm(1, A, B, 0, C)
        assert_allclose(C, A @ B, atol=1e-12)


@pytest.mark.parametrize("n", ORDERS)
def test_inverse_and_solves_pivot(n):
    rng = np.random.default_rng(n)
    A, b = rng.normal(size=(n, n)), rng.normal(size=n)
    if n > 1:
        np.fill_diagonal(A, 0)
    assert_allclose(dense.inverse(A), np.linalg.inv(A), atol=1e-9)
    assert_allclose(dense.solve(A, b), np.linalg.solve(A, b), atol=1e-9)
    assert_allclose(dense.solve(A, b, left=True), np.linalg.solve(A.T, b), atol=1e-9)


@pytest.mark.parametrize("lowest", [0, -0.2])
@pytest.mark.parametrize("n", ORDERS)
def test_generator_routines_match_numpy(n, lowest):
    rng = np.random.default_rng(n)
    Q, exits = rng.uniform(lowest, 1, (n, n)), rng.random(n)
    Q -= np.diag(Q.sum(axis=1))
    assert_allclose(
        dense.generator_inverse(Q, exits), np.linalg.inv(np.diag(exits) - Q), atol=1e-12
    )
    pi = dense.stationary(Q)
    assert_allclose(pi @ Q, 0, atol=1e-13)
    assert pi.sum() == pytest.approx(1, rel=1e-13)


def test_generator_inverse_survives_exits_far_below_rounding():
    rates = np.ones((20, 20))
    assert_allclose(dense.generator_inverse(rates, np.full(20, 1e-40)), 1e40 / 20, rtol=1e-13)


@pytest.mark.parametrize("ratio", [1e-5, 1e5])
def test_stationary_vector_keeps_tiny_entries_and_does_not_overflow(ratio):
    pi = dense.stationary(ratio * np.eye(100, k=1) + np.eye(100, k=-1))
    falling = pi if ratio < 1 else pi[::-1]
    assert_allclose(falling[:50], (1 - 1e-5) * 1e-5 ** np.arange(50), rtol=1e-12)


def test_transient_states_get_nothing():
    Q = [[0, 1, 0, 0], [0, 0, 2, 0], [0, 1, 0, 0], [1, 0, 0, 0]]
    assert_allclose(dense.stationary(Q), [0, 1 / 3, 2 / 3, 0])


def test_singular_input_has_no_answer():
    assert dense.stationary(np.zeros((2, 2))) is None
    assert dense.inverse(np.ones((3, 3))) is None
    assert dense.solve(np.ones((3, 3)), np.ones(3)) is None
    assert dense.generator_inverse(np.ones((3, 3)), np.zeros(3)) is None


@pytest.mark.parametrize("core", [None, "Nehalem"])
def test_mid_sized_products_with_several_blas_threads(core):
    # OpenBLAS reads these as it loads, and its choice of kernels decides how products are cut.
    script = """if True:
        import itertools, numpy as np
        from qcore._kernels import dense
        random = np.random.default_rng(1)
        for m, n, k in itertools.product((17, 67, 301), (33, 49, 64, 130), (35, 129, 270)):
            A, B, C = random.random((m, k)), random.random((k, n)), random.random((m, n))
            for beta, start in ((0.5, C.copy()), (0, np.full((m, n), np.nan))):
                dense.gemm(-2, A, B, beta, start)
                np.testing.assert_allclose(start, beta * C - 2 * A @ B, rtol=1e-12)
    """
    settings = {"OPENBLAS_NUM_THREADS": "2"} | ({"OPENBLAS_CORETYPE": core} if core else {})
    subprocess.run([sys.executable, "-c", script], env=os.environ | settings, check=True)
