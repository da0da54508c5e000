"""Where the keys, values and comments of valid TOML stand in its text."""

import re
import tomllib
from collections.abc import Iterator
from typing import NamedTuple

KeyPath = tuple[str, ...]

_STRING = (
    r'"""(?:[^"\\]|\\[\s\S]|"(?!""))*+"{3,5}'
    r"|'''[\s\S]*?'{3,5}"
    r'|"(?:[^"\\]|\\.)*+"'
    r"|'[^']*+'"
)
_KEY = re.compile(rf"[ \t]*([\w-]+|{_STRING})[ \t]*(\.)?")
# An array of bare numbers, which may be very long, is not taken apart.
_ATOM = re.compile(rf"""{_STRING}|\[[^][{{}}"'#]*+\]|(?![{{[])[^,\]}}#\n]*[^,\]}}#\s]""")
_GAP = re.compile(r"(?:[\s,]|#.*)*+")
_BLANK_LINES = re.compile(r"(?:[ \t]*\n)*+")
_COMMENT_LINES = re.compile(r"(?:[ \t]*#.*\n)*+")
_STRING_OR_COMMENT = re.compile(rf"{_STRING}|(#.*)")


class Key(NamedTuple):
    """One part of a dotted key."""

    name: str
    start: int
    end: int


class Value(NamedTuple):
    start: int
    end: int
    keys: tuple[Key, ...] = ()
    """Those before its equals sign, if it has one."""
    parts: tuple["Value", ...] = ()
    """The items of an array, or the entries of an inline table."""

    @property
    def path(self) -> KeyPath:
        return tuple(key.name for key in self.keys)


class Statement(NamedTuple):
    """A header, or a key with its value. The offsets are those of whole lines."""

    table: KeyPath
    """That of the header above it; nothing for a header."""
    keys: tuple[Key, ...]
    value: Value | None
    lead: int
    """Where the comments directly above it start. Those that open the file are not its own."""
    start: int
    end: int
    after: int
    """Where the blank lines below it end."""

    @property
    def path(self) -> KeyPath:
        return (*self.table, *(key.name for key in self.keys))

    @property
    def section(self) -> KeyPath:
        return self.table if self.value else self.path


def _match(pattern: re.Pattern[str], text: str, at: int) -> re.Match[str]:
    if (found := pattern.match(text, at)) is None:
        raise ValueError(f"no TOML at offset {at}")
    return found


def _keys(text: str, at: int) -> tuple[tuple[Key, ...], int]:
    keys = []
    while True:
        found = _match(_KEY, text, at)
        name = tomllib.loads(f"k = {found[1]}")["k"] if found[1][0] in "\"'" else found[1]
        keys.append(Key(name, *found.span(1)))
        at = found.end()
        if not found[2]:
            return tuple(keys), at


def _value(text: str, at: int, *, keyed: bool) -> Value:
    keys: tuple[Key, ...] = ()
    if keyed:
        keys, equals = _keys(text, at)
        at = _match(_GAP, text, equals + 1).end()
    if atom := _ATOM.match(text, at):
        return Value(at, atom.end(), keys)
    parts, end = [], at + 1
    while text[end := _match(_GAP, text, end).end()] not in "]}":
        parts.append(_value(text, end, keyed=text[at] == "{"))
        end = parts[-1].end
    return Value(at, end + 1, keys, tuple(parts))


def statements(text: str) -> list[Statement]:
    """Those of a text that ends in a newline."""
    found: list[Statement] = []
    table: KeyPath = ()
    at = top = _match(_BLANK_LINES, text, 0).end()
    while at < len(text):
        start = _match(_COMMENT_LINES, text, at).end()
        if (skipped := _match(_BLANK_LINES, text, start).end()) > start or start == len(text):
            at = skipped
            continue
        lead, first = start if at == top else at, _match(_GAP, text, start).end()
        if text[first] == "[":
            value, (keys, last) = None, _keys(text, first + 1 + (text[first + 1] == "["))
            table = tuple(key.name for key in keys)
        else:
            value = _value(text, first, keyed=True)
            keys, last = value.keys, value.end
        end = text.index("\n", last) + 1
        at = _match(_BLANK_LINES, text, end).end()
        found.append(Statement(table if value else (), keys, value, lead, start, end, at))
    return found


def keys_in(statement: Statement) -> Iterator[tuple[KeyPath, Key]]:
    """Every key that it spells, with the path of the table that holds that key."""

    def walk(
        path: KeyPath, keys: tuple[Key, ...], value: Value | None
    ) -> Iterator[tuple[KeyPath, Key]]:
        for key in keys:
            yield path, key
            path = (*path, key.name)
        for part in value.parts if value else ():
            if part.keys:
                yield from walk(path, part.keys, part)

    return walk(statement.table, statement.keys, statement.value)


def comments(text: str) -> list[str]:
    return [found[1].rstrip() for found in _STRING_OR_COMMENT.finditer(text) if found[1]]
