"""Names of stations, from the labels of arrays, data frames and graphs."""

import numbers
from collections.abc import Iterable, Mapping
from typing import Any

from qcore import _checks as check
from qcore.errors import ModelError
from qcore.network.fields import are_plain_names, fault, valid_name


def name_of(label: Any) -> Any:
    """Text as it is; a whole number or a tuple of labels as text; anything else unchanged."""
    if isinstance(label, str):
        return str.__str__(label)
    if isinstance(label, tuple):
        parts = list(map(name_of, label))
        return f"({', '.join(parts)})" if all(isinstance(part, str) for part in parts) else label
    # pandas makes floats of whole numbers whenever a column has had a gap.
    if isinstance(label, numbers.Real) and not isinstance(label, bool):
        value: Any = label
        if abs(value) < 2**64 and value == int(value):
            return str(int(value))
    return label


def names_of(labels: Any, what: str) -> list[str]:
    """Valid and distinct names."""
    is_list = isinstance(labels, Iterable) and not isinstance(labels, str | bytes | Mapping)
    if not is_list or isinstance(labels, set | frozenset) or getattr(labels, "ndim", 1) != 1:
        raise ModelError(f"{what} must be a list, in order, not {check.show(labels)}")
    given = labels.tolist() if hasattr(labels, "tolist") else list(labels)
    names = given
    if not are_plain_names(names):
        names = list(map(name_of, given))
        for place, name in enumerate(() if are_plain_names(names) else names):
            try:
                valid_name(name)
            except ModelError as error:
                raise ModelError(f"{what}, at position {place}: {error}") from None
    if len(set(names)) < len(names):
        first: dict[str, int] = {}
        for place, name in enumerate(names):
            if (earlier := first.setdefault(name, place)) != place:
                problem = "there is already a station of this name"
                if given[earlier] != given[place]:
                    both = f"{check.show(given[earlier])} and {check.show(given[place])}"
                    problem += f"; {both} are the same as text"
                raise fault(name, None, problem)
    return names
