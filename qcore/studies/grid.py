"""The values that a sweep gives to a parameter."""

import itertools
import math
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

import numpy as np

from qcore import _checks as check
from qcore.errors import ModelError
from qcore.studies.parameters import Parameter

MAX_SWEEP_POINTS = 1_000_000
UNLIMITED = "infinite"
_FORMS = "values such as 5,10,20, or FIRST:LAST:STEP, or FIRST:LAST:xFACTOR"


def _number(word: str) -> float:
    try:
        return check.number(float(word), "a value")
    except ValueError:
        raise ModelError(f"{check.show(word)} is not a finite number; expected {_FORMS}") from None


def _series(text: str) -> list[float]:
    words = text.split(":")
    if len(words) > 3:
        raise ModelError(f"expected {_FORMS}, not {check.show(text)}")
    step_word = words[2].strip() if len(words) == 3 else "1"
    first, last, step = map(_number, (*words[:2], step_word.removeprefix("x")))
    if step_word.startswith("x"):
        if min(first, last, step) <= 0:
            raise ModelError(f"{check.show(text)} needs positive numbers")
        span, stride = math.log(last) - math.log(first), math.log(step)
    else:
        span, stride = last - first, step
    if not stride or span / stride < 0:
        raise ModelError(f"the steps of {check.show(text)} never get from {first:g} to {last:g}")
    if span / stride >= MAX_SWEEP_POINTS:
        raise ModelError(f"{check.show(text)} has more values than the limit, {MAX_SWEEP_POINTS:,}")
    # In decimal arithmetic 0.1:0.3:0.1 ends at 0.3, not beside it.
    start, each = Decimal(repr(first)), Decimal(repr(step))
    counts = range(math.floor(span / stride + 1e-9) + 1)
    if step_word.startswith("x"):
        return [float(start * each**n) for n in counts]
    return [float(start + each * n) for n in counts]


def _listed(given: Any) -> list[Any]:
    if isinstance(given, str):
        given = itertools.chain.from_iterable(
            [math.inf]
            if word.strip() in ("inf", UNLIMITED)
            else _series(word)
            if ":" in word
            else [_number(word)]
            for word in given.split(",")
        )
    elif isinstance(given, Mapping | bytes):
        raise ModelError(f"expected a list of values, not {check.show(given)}")
    elif not np.iterable(given):
        given = [given]
    return list(itertools.islice(given, MAX_SWEEP_POINTS + 1))


def values_of(parameter: Parameter, given: Any) -> list[Any]:
    """Plain numbers, from a list or a text. Only a capacity or servers can be ``UNLIMITED``."""

    def plain(value: Any) -> Any:
        if parameter.key in ("capacity", "servers") and (
            value is None or (isinstance(value, str | float) and value in (UNLIMITED, math.inf))
        ):
            return UNLIMITED
        if parameter.whole:
            return check.count(value, "a value", least=-(2**63), most=2**63)
        return check.number(value, "a value")

    try:
        values = _listed(given)
        check.count(len(values), "the number of values", most=MAX_SWEEP_POINTS)
        return list(map(plain, values))
    except ModelError as error:
        raise ModelError(f"{parameter.name}: {error}") from None
