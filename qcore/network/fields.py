"""Readers of the values that the tables of stations and of classes have in common."""

import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NoReturn, TypeVar

from qcore import _checks as check
from qcore.errors import ModelError
from qcore.network.process_schema import as_process, check_keys, process_table
from qcore.processes import Process

MAX_STATIONS = 1_000_000
MAX_NAME_LENGTH = 1_000
# Probabilities that sum to within this of 1 are rounded ones: nothing leaves.
ROUNDING = 1e-9
SATURATED = "saturated"

Reader = Callable[[Any, Path | None], Any]
Value = TypeVar("Value")


class Frozen(dict[str, Value]):
    """A table by name that cannot be changed."""

    _advice = "this table is read-only; use Network.update_station"

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError(self._advice)

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (dict(self),)


class Routes(Frozen[float]):
    """Probabilities by name. Read-only: change them through the network."""

    _advice = "routes are read-only; use Network.add_route or Network.update_station"


NO_ROUTES = Routes()


def valid_name(name: Any, owner: str = "station") -> str:
    if not isinstance(name, str) or not name.strip() or len(name) > MAX_NAME_LENGTH:
        raise ModelError(
            f"a {owner}'s name must be text of 1 to {MAX_NAME_LENGTH:,} characters, "
            f"not {check.show(name)}"
        )
    return valid_unicode(name)


def are_plain_names(names: list[Any]) -> bool:
    """Whether ``valid_name`` is sure to take them all."""
    if set(map(type, names)) != {str} or max(map(len, names)) > MAX_NAME_LENGTH:
        return False
    return all(map(str.strip, names)) and "".join(names).isprintable()


def valid_unicode(name: str) -> str:
    """JSON can spell half a character, which no file or terminal would take."""
    if not name.isascii() and any("\ud800" <= letter <= "\udfff" for letter in name):
        raise ModelError(f"the name {name[:80]!a} is not valid Unicode")
    return name


def read_arrivals(value: Any, folder: Path | None) -> Process | str:
    if not isinstance(value, str):
        return as_process(value, folder)
    if value != SATURATED:
        raise ModelError(
            f'expected a process, such as {{ rate = 1.5 }}, or "saturated", not {check.show(value)}'
        )
    return SATURATED


def read_times(value: Any, folder: Path | None) -> Process:
    """A process that gives each job a time of its own."""
    process = as_process(value, folder)
    if process.has_batches:
        raise ModelError("a batch process can only be arrivals; jobs are served one at a time")
    return process


def read_shares(value: Any, _: Path | None = None, owner: str = "station") -> Routes:
    if not isinstance(value, Mapping):
        raise ModelError(f"expected a table such as {{ b = 1.0 }}, not {check.show(value)}")
    routes = Routes(
        (valid_name(target, owner), check.probability(share, f"the probability of {target!r}"))
        for target, share in value.items()
    )
    total = math.fsum(routes.values())
    if total > 1 + ROUNDING:
        raise ModelError(f"the probabilities sum to {total:.12g}; the sum must be at most 1")
    return routes


def read_names(value: Any, most: int) -> tuple[str, ...]:
    """A list of stations."""
    if not isinstance(value, list | tuple):
        raise ModelError(f'expected a list of stations such as ["a", "b"], not {check.show(value)}')
    check.count(len(value), "the number of its stations", least=0, most=most)
    return tuple(map(valid_name, value))


def written(value: Any) -> Any:
    """The value as a model file has it."""
    if isinstance(value, Process):
        return process_table(value)
    if isinstance(value, Mapping):
        return {key: written(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return list(value)
    if hasattr(value, "to_dict"):
        return value.to_dict()
    return "infinite" if value == math.inf else value


def read_table(
    table: Any,
    readers: Mapping[str, Reader],
    values: dict[str, Any],
    folder: Path | None,
    locate: Callable[[str | None, ModelError], ModelError],
) -> dict[str, Any]:
    """``values``, with what the table gives laid over them. None takes a key out.

    ``locate`` makes the error to raise from the key, if one was being read, and the problem.
    """
    key = None
    try:
        if type(table) is not dict and not isinstance(table, Mapping):
            raise ModelError(f"expected a table of keys, not {check.show(table)}")
        check_keys(table, readers)
        for key, value in table.items():
            if value is None:
                values.pop(key, None)
            else:
                values[key] = readers[key](value, folder)
    except ModelError as error:
        located = locate(key, error)
        located.key, located.job_class = key or error.key, located.job_class or error.job_class
        raise located from None
    return values


def fault(station: str, key: str | None, problem: object) -> ModelError:
    """An error that says where in the model it lies."""
    place = f"station {station!r}" + (f", {key}" if key else "")
    return ModelError(f"{place}: {problem}", station, key)


def class_fault(name: str, key: str | None, problem: object) -> ModelError:
    """The same, for a class's own table."""
    error = ModelError(f"class {name!r}{f', {key}' if key else ''}: {problem}", key=key)
    error.job_class = name
    return error
