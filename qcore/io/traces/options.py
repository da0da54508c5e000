"""The arguments of ``read_trace``, which are also the keys of a trace in a model."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from qcore import _checks as check
from qcore.errors import ModelError

MAX_WANTED_VALUES = 1000
COUNTED = ("counts", "rates")
TIES = ("spread", "batches")


def _name_or_number(value: Any, what: str) -> str | int | None:
    if value is None or isinstance(value, str):
        return value
    return check.count(value, f"{what} (they are numbered from 1)", most=10**6)


def _wanted(key: Any, value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    finite = isinstance(value, int | float) and abs(value) < 1e40 and math.isfinite(value)
    if not (isinstance(value, str) or finite):
        raise ModelError(
            f"where: {check.show(key)} must be a text, a number, true or false, or a list of "
            f"those, not {check.show(value)}"
        )
    return value


def _conditions(where: Any) -> dict[str, Any] | None:
    if where is None:
        return None
    if not isinstance(where, Mapping):
        raise ModelError(
            f'where must map columns to values, such as {{"metric": "http_reqs"}}, '
            f"not {check.show(where)}"
        )
    conditions = {}
    for key, value in where.items():
        if isinstance(value, list | tuple | set | frozenset):
            check.count(
                len(value), f"where: the number of values for {key!r}", most=MAX_WANTED_VALUES
            )
            listed = [_wanted(key, item) for item in value]
            value = listed if isinstance(value, list | tuple) else sorted(listed, key=str)
        else:
            value = _wanted(key, value)
        conditions[str(_name_or_number(key, "a column in where"))] = value
    return conditions or None


@dataclass(frozen=True)
class Options:
    column: str | int | None = None
    kind: str | None = None
    where: dict[str, Any] | None = None
    since: str | int | None = None
    sheet: str | int | None = None
    ties: str | None = None

    @classmethod
    def checked(cls, **given: Any) -> Self:
        kind, ties = given.get("kind"), given.get("ties")
        if kind is not None:
            check.choice(kind, "kind", ("timestamps", "gaps", *COUNTED))
        if ties is not None:
            check.choice(ties, "ties", TIES)
        if kind == "timestamps" and given.get("since") is not None:
            raise ModelError("since gives durations, so it does not go with kind 'timestamps'")
        if kind in COUNTED and ties == "batches":
            raise ModelError(f"{kind} do not say which events came together; leave ties out")
        return cls(
            _name_or_number(given.get("column"), "column"),
            kind,
            _conditions(given.get("where")),
            _name_or_number(given.get("since"), "since"),
            _name_or_number(given.get("sheet"), "sheet"),
            ties if ties == "batches" else None,  # the default needs no key, nor a newer format
        )

    def table(self) -> dict[str, Any]:
        return {key: value for key in KEYS if (value := getattr(self, key)) is not None}


KEYS = tuple(field.name for field in fields(Options))
