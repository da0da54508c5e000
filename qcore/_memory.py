"""A clear error where the machine has less memory than the limits allow for."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from qcore.errors import UnsupportedError

P = ParamSpec("P")
T = TypeVar("T")


def within_memory(function: Callable[P, T]) -> Callable[P, T]:
    """The function, raising ``UnsupportedError`` if memory runs out."""

    @functools.wraps(function)
    def guarded(*args: P.args, **options: P.kwargs) -> T:
        try:
            return function(*args, **options)
        except MemoryError as error:
            wanted = f" ({error})" if str(error) else ""
        # Raised out here, so that no traceback keeps the arrays alive.
        raise UnsupportedError(
            f"there is not enough memory for {function.__qualname__}{wanted}; "
            "make the problem smaller"
        )

    return guarded
