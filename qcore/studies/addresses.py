"""Finding the stations and classes in a text such as ``cpu.service.rate`` or ``disk*.capacity``."""

import fnmatch
from collections.abc import Collection, Iterator

from qcore import _checks as check

CLASSES = "classes"


def matching(pattern: str, names: Collection[str]) -> tuple[str, ...]:
    """The station of this name, or else all that match it, with * for any text."""
    if pattern in names:
        return (pattern,)
    if "*" not in pattern:
        return ()
    literal = pattern.replace("[", "[[]").replace("?", "[?]")
    return tuple(name for name in names if fnmatch.fnmatchcase(name, literal))


def splits(text: str) -> Iterator[tuple[str, str]]:
    """Each way to cut the text at a dot, longest head first, since names may hold dots."""
    place = len(text)
    while (place := text.rfind(".", 0, place)) > 0:
        yield text[:place], text[place + 1 :]


def class_splits(text: str) -> Iterator[tuple[str | None, str]]:
    """Each way to read the text as ``STATION.classes.REST``, or with no station."""
    for head, tail in splits(text):
        if head == CLASSES:
            yield None, tail
        elif head.endswith(f".{CLASSES}"):
            yield head.removesuffix(f".{CLASSES}"), tail


def no_class(pattern: str, names: Collection[str]) -> str:
    if not names:
        return "the model has no classes"
    if "*" in pattern:
        return f"no class matches {check.show(pattern)}"
    return f"there is no class {check.show(pattern)}; {check.suggestion(pattern, names)}"


def no_station(pattern: str, names: Collection[str]) -> str:
    if "*" in pattern:
        return f"no station matches {check.show(pattern)}"
    return f"there is no station {check.show(pattern)}; {check.suggestion(pattern, names)}"
