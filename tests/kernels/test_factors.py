import numpy as np
import pytest

from qcore._kernels.factors import Factors


@pytest.mark.parametrize("size", [1, 2, 7, 8, 9, 17, 64, 131, 300])
def test_both_sides_are_solved(size):
    rng = np.random.default_rng(size)
    matrix, vector = rng.normal(size=(size, size)), rng.normal(size=size)
    matrix[0, 0] *= size == 1  # which needs a pivot
    factors = Factors(matrix.copy())
    assert matrix @ factors.solve(vector) == pytest.approx(vector, abs=1e-9)
    assert factors.solve(vector, left=True) @ matrix == pytest.approx(vector, abs=1e-9)


def test_what_has_no_factors_is_refused():
    with pytest.raises(np.linalg.LinAlgError):
        Factors(np.ones((20, 20)))
    with pytest.raises(ValueError, match="square"):
        Factors(np.ones((2, 3)))
