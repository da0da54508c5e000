import numpy as np
import pytest

from qcore.qbd.reference import FiniteReference, InfiniteReference, _newton_step
from tests.qbd import chains


@pytest.mark.parametrize("load", [0.5, 0.99999, 1.5])
def test_the_newton_step_removes_an_error_from_g(load):
    blocks = chains.random_blocks(np.random.default_rng(0), 6, load)
    reference = InfiniteReference(blocks)
    spoilt = reference.answer + 1e-9 * np.random.default_rng(1).random((6, 6))
    assert reference.error(spoilt) > 1e-9
    step = _newton_step(*blocks.values(), spoilt, is_recurrent=load < 1)
    assert reference.error(spoilt + step) < 1e-15


def test_the_finite_reference_matches_high_precision():
    blocks = chains.queue_blocks(chains.erlang(2, 0.7), chains.erlang(3, 1))
    exact = chains.precise_stationary(chains.generator(**chains.listed(blocks, 5)), 40)
    reference = FiniteReference(blocks | {"levels": 5})
    assert reference.error(exact) < 1e-15
    assert reference.residual(exact) < 1e-15 < 0.1 < reference.residual(exact[::-1])
