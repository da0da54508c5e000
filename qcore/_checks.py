"""Conversion and validation of arguments, shared by every layer."""

import difflib
import importlib
import math
import numbers
import reprlib
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qcore.errors import MissingExtraError, ModelError

Array = NDArray[np.float64]

# The limits that several layers share.
MAX_CAPACITY = 10**9
MAX_SERVERS = 10**7
MAX_WORKERS = 1_024

_LONGEST_SCAN = 10_000

_SHORT = reprlib.Repr()
_SHORT.maxstring = _SHORT.maxother = 80


def show(value: object) -> str:
    """A value as it appears in a message: quoted, and cut short if it is long."""
    if isinstance(value, int) and value.bit_length() > 1000:
        return "a number of over 300 digits"
    return _SHORT.repr(value.item() if isinstance(value, np.generic) else value)


def number(value: Any, name: str) -> float:
    """A finite real number. Booleans and numeric strings are mistakes, not numbers."""
    if type(value) is not float:
        if isinstance(value, np.ndarray) and not value.ndim:
            value = value.item()
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            raise ModelError(f"{name} must be a number, not {show(value)}")
        try:
            value = float(value)
        except OverflowError:
            raise ModelError(f"{name} is too large for a floating-point number") from None
    if not math.isfinite(value):
        raise ModelError(f"{name} must be finite, not {value}")
    return value


def positive(value: Any, name: str) -> float:
    result = number(value, name)
    if result <= 0:
        raise ModelError(f"{name} must be positive, not {result:g}")
    return result


def nonnegative(value: Any, name: str) -> float:
    result = number(value, name)
    if result < 0:
        raise ModelError(f"{name} must not be negative, but is {result:g}")
    return result


def probability(value: Any, name: str) -> float:
    result = number(value, name)
    if not 0 <= result <= 1:
        raise ModelError(f"{name} must be between 0 and 1, not {result:.15g}")
    return result


def quantile_level(value: Any) -> float:
    result = number(value, "a quantile's level")
    if not 0 <= result < 1:
        raise ModelError(f"a quantile's level must be at least 0 and below 1, not {result:.15g}")
    return result


def count(value: Any, name: str, *, least: int = 1, most: int | None = None) -> int:
    """A whole number; 1e6 counts as one."""
    if type(value) is not int:
        if not number(value, name).is_integer():
            raise ModelError(f"{name} must be a whole number, not {show(value)}")
        value = int(value)
    if value < least:
        raise ModelError(f"{name} must be at least {least}, not {show(value)}")
    if most is not None and value > most:
        raise ModelError(f"{name} is {show(value)}; the limit is {most:,}")
    return value


def flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ModelError(f"{name} must be True or False, not {show(value)}")
    return bool(value)


def _holds_other_things(value: Any, given: NDArray[Any]) -> bool:
    """Whether NumPy would quietly take booleans, text or masked entries for numbers."""
    if hasattr(value, "recordmask"):
        return bool(np.any(value.mask))
    if given.dtype.kind != "O":
        if not isinstance(value, list | tuple) or given.size > _LONGEST_SCAN:
            return False
        given = np.array(value, dtype=object)
    return not set(map(type, given.flat)).isdisjoint((bool, np.bool_, str, np.str_, bytes))


def array(value: Any, name: str, *, ndim: int | None = None) -> Array:
    """A finite float64 copy in C order."""
    try:
        given = np.asarray(value)
        if given.dtype.kind not in "iufO" or _holds_other_things(value, given):
            raise TypeError
        result = np.array(given, dtype=np.float64, order="C")
    except (TypeError, ValueError, OverflowError):
        raise ModelError(
            f"{name} must be a rectangular array of real numbers, not {show(value)}"
        ) from None
    if ndim is not None and result.ndim != ndim:
        raise ModelError(f"{name} must have {ndim} dimension(s), but has shape {result.shape}")
    if not np.isfinite(result).all():
        reject_entries(~np.isfinite(result), result, name, "be finite")
    return result


def vector(value: Any, name: str) -> Array:
    result = array(value, name, ndim=1)
    if not result.size:
        raise ModelError(f"{name} is empty")
    return result


def square_matrix(value: Any, name: str, *, order: int | None = None) -> Array:
    result = array(value, name, ndim=2)
    rows, columns = result.shape
    if rows != columns or not rows:
        raise ModelError(f"{name} must be a square matrix, but has shape {result.shape}")
    if order is not None and rows != order:
        raise ModelError(f"{name} must be {order} × {order}, but is {rows} × {rows}")
    return result


def reject_entries(bad: NDArray[np.bool_], values: Array, name: str, rule: str) -> None:
    """Raise, naming the first entry of ``values`` that ``bad`` marks."""
    if bad.any():
        index = np.unravel_index(int(np.argmax(bad)), bad.shape)
        place = f"[{', '.join(map(str, index))}]" if index else ""
        raise ModelError(f"{name}{place} is {values[index]:g}; it must {rule}")


def frozen(values: Array) -> Array:
    """The same array, read-only, so that nothing cached from it can go stale."""
    values.flags.writeable = False
    return values


def suggestion(word: object, options: Iterable[str]) -> str:
    """The tail of a message about an unknown word: the nearest option, or the list of them."""
    names = list(options)
    near = difflib.get_close_matches(str(word)[:80].lower(), names, n=1)
    near = near or [name for name in names if name.lower() == str(word).lower()]
    if near:
        return f"did you mean {near[0]!r}?"
    return "choose from " + ", ".join(map(repr, names[:20])) + (", …" if len(names) > 20 else "")


def choice(value: Any, name: str, options: Iterable[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ModelError(f"unknown {name} {show(value)}; {suggestion(value, options)}")
    return value


def generator(rng: Any) -> np.random.Generator:
    """A NumPy generator from a generator, a seed or None."""
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise ModelError(f"rng must be a Generator or a seed, not {show(rng)}") from None


def extra(module: str, name: str) -> Any:
    """Import a module that only the extra called ``name`` installs."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise MissingExtraError(
            f"this needs {module.partition('.')[0]}; in the qcore folder, run "
            f'pip install ".[{name}]"'
        ) from None
