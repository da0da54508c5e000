import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qcore import _checks as check
from qcore.errors import MissingExtraError, ModelError

scalars = st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=3)
anything = st.recursive(scalars, lambda inner: st.lists(inner, max_size=3), max_leaves=6)


@pytest.mark.parametrize("value", [2, 2.0, np.int8(2), np.float32(2), Fraction(2), np.array(2.0)])
def test_every_kind_of_real_number_is_taken(value):
    assert (type(check.number(value, "x")), check.number(value, "x")) == (float, 2)
    assert (type(check.count(value, "x")), check.count(value, "x")) == (int, 2)


@pytest.mark.parametrize(
    "value", [True, np.True_, "1", None, 1j, [1], np.ones(1), math.nan, -math.inf, 10**400]
)
def test_what_is_not_a_finite_number_is_refused_by_name(value):
    with pytest.raises(ModelError, match=r"^speed "):
        check.number(value, "speed")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: check.positive(0, "x"), "positive, not 0"),
        (lambda: check.nonnegative(-1e-300, "x"), "is -1e-300"),
        (lambda: check.probability(1.0000001, "x"), "not 1.0000001"),
        (lambda: check.quantile_level(1), "below 1"),
        (lambda: check.count(1.5, "x"), "whole number, not 1.5"),
        (lambda: check.count(0, "x"), "at least 1"),
        (lambda: check.count(10**5000, "x", most=1000), "the limit is 1,000"),
        (lambda: check.vector([], "x"), "empty"),
        (lambda: check.vector([[1]], "x"), r"shape \(1, 1\)"),
        (lambda: check.square_matrix([[1, 2]], "x"), "square"),
        (lambda: check.square_matrix([[1]], "x", order=2), "2 × 2"),
        (lambda: check.array([[1, 2], [math.inf, 4]], "x"), r"x\[1, 0\] is inf"),
        (lambda: check.choice("Erlnag", "type", ["erlang", "map"]), "did you mean 'erlang'"),
        (lambda: check.choice([], "type", {"erlang": 1}), "choose from 'erlang'"),
        (lambda: check.generator("seed"), "Generator or a seed"),
    ],
)
def test_messages_name_the_value(call, message):
    with pytest.raises(ModelError, match=message):
        call()


@pytest.mark.parametrize(
    "value",
    [
        [1, [2]],
        ["1", "2"],
        [True, 2.0],
        [[1.0], [False]],
        np.array(["1", 2.0], dtype=object),
        np.ma.array([1.0, 2.0], mask=[False, True]),
        np.array([1], dtype="timedelta64[s]"),
        [1j],
        [10**400],
        {"a": 1},
    ],
)
def test_arrays_hold_real_numbers_only(value):
    with pytest.raises(ModelError, match="real numbers"):
        check.array(value, "x")


def test_an_array_is_a_packed_copy_in_double_precision():
    given = np.full((4, 4), 100_000, dtype=np.int32).T[::2]
    result = check.array(given, "x")
    assert (result.flags.c_contiguous, (result**2).max()) == (True, 1e10)
    assert not np.shares_memory(result, check.array(result, "x"))
    assert check.array([Fraction(1, 2), 10**30], "x").tolist() == [0.5, 1e30]


@given(anything)
def test_any_value_gives_a_finite_answer_or_a_model_error(value):
    for convert in (check.number, check.array, check.vector, check.square_matrix):
        try:
            result = convert(value, "x")
        except ModelError:
            continue
        assert np.isfinite(result).all()


def test_long_values_are_cut_short():
    assert len(check.show("x" * 10**6)) < 100
    assert len(check.show(list(range(10**4)))) < 100


def test_a_missing_extra_says_how_to_install_it():
    with pytest.raises(MissingExtraError, match=r"needs no_such_module.*\[plot\]"):
        check.extra("no_such_module.part", "plot")
