import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

from qcore.errors import ModelError, UnstableError
from qcore.qbd import INFINITE_METHODS, solve_infinite
from tests.qbd import chains


@pytest.mark.parametrize("load", [1e-12, 1e-6, 0.5, 0.99999])
def test_birth_and_death_is_geometric(load):
    found = solve_infinite(down=[[1]], local=[[-1 - load]], up=[[load]])
    assert found.mean_level == pytest.approx(load / (1 - load), rel=1e-9)
    for n in (0, 1, 2, 37):
        assert_allclose(found.level(n), (1 - load) * load**n, rtol=1e-9)
        assert_allclose(found.tail_probability(n), load**n, rtol=1e-9)
    assert found.level(10**30) == 0


@pytest.mark.parametrize("method", INFINITE_METHODS)
def test_a_boundary_of_its_own_order_matches_a_long_truncation(method):
    rng = np.random.default_rng(3)
    blocks = chains.queue_blocks(chains.random_law(rng, 2, 0.5), chains.random_law(rng, 3, 1))
    expected = chains.stationary(chains.generator(**chains.listed(blocks, 50)))
    found = solve_infinite(**blocks, method=method)
    assert_allclose(np.concatenate([found.level(n) for n in range(9)]), expected[:50], atol=1e-11)
    assert found.mean_level == pytest.approx(expected[2:] @ np.repeat(np.arange(1, 50), 6))


def test_several_boundary_levels_give_erlangs_delay_formula():
    servers, rate = 144, 143.0
    found = solve_infinite(
        down=[[servers]],
        local=[[-servers - rate]],
        up=[[rate]],
        boundary_local=[[[-rate - n]] for n in range(servers)],
        boundary_down=[[[n + 1]] for n in range(servers)],
    )
    assert found.tail_probability(servers) == pytest.approx(0.9012833014, abs=1e-10)
    assert found.mean_level == pytest.approx(rate + 0.9012833014 * rate)


def test_discrete_time():
    found = solve_infinite(down=[[0.5]], local=[[0.3]], up=[[0.2]], time="discrete")
    assert math.isclose(found.level(3)[0], 0.6 * 0.4**3)


@pytest.mark.parametrize(("rate", "words"), [(1, "null-recurrent"), (1.25, "transient .* 1.25 ")])
def test_a_chain_without_a_distribution_is_reported(rate, words):
    with pytest.raises(UnstableError, match=words):
        solve_infinite(down=[[1]], local=[[-1 - rate]], up=[[rate]])


@pytest.mark.parametrize(
    ("boundary", "message"),
    [
        ({"boundary_local": [[-2]]}, r"row 0 of boundary_local \+ up sums to -1"),
        ({"boundary_local": -np.eye(2)}, r"up has shape \(1, 1\), but leads from a level of 2"),
        ({"boundary_down": [[3]]}, r"boundary_down \+ local \+ up sums to 1"),
        ({"boundary_up": [[[1]], [[1]]]}, "they have 1, 1 and 2"),
    ],
)
def test_a_bad_boundary_is_named(boundary, message):
    with pytest.raises(ModelError, match=message):
        solve_infinite(down=[[2]], local=[[-3]], up=[[1]], **boundary)
