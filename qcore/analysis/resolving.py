"""What one solve leaves for the next, when a study solves many models that are nearly alike.

A method asks ``remembered()`` for the study's memory, and works as usual if there is none.
"""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, TypeVar

Kept = TypeVar("Kept")


@dataclass(frozen=True, eq=False)
class Memory:
    """``kept`` holds what changes no digit of a result, so any solve may add to it.

    ``start`` holds a solution from which an iteration may begin, which does change the last
    digits. It is that of one known model, never of whichever came last, so that a result depends
    neither on the order of the solves nor on the workers. ``found`` receives such a solution.
    """

    kept: dict[Any, Any] = field(default_factory=dict)
    start: dict[Any, Any] = field(default_factory=dict)
    found: dict[Any, Any] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Memory, ()  # compiled structures do not travel; another process makes its own

    def part(self, kind: Callable[[], Kept]) -> Kept:
        """The one thing of this kind that is kept."""
        if (kept := self.kept.get(kind)) is None:
            kept = self.kept[kind] = kind()
        return kept

    def forget(self, kind: Callable[[], Any]) -> None:
        self.kept.pop(kind, None)

    def recording(self) -> "Memory":
        """For a solve that starts from nothing, and from which others will start."""
        return Memory(self.kept, found={})

    def resumed(self) -> "Memory":
        """For solves that start from the one that this recorded."""
        return Memory(self.kept, start=self.found or {})

    @contextlib.contextmanager
    def in_use(self) -> Iterator[None]:
        token = _IN_USE.set(self)
        try:
            yield
        finally:
            _IN_USE.reset(token)


_IN_USE: ContextVar[Memory | None] = ContextVar("memory", default=None)


def remembered() -> Memory | None:
    return _IN_USE.get()
