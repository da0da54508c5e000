"""Writing an edited model into the TOML that it came from, keeping comments and layout.

Each step splices the text where it must change, and the outcome is read back as a check.
"""

import contextlib
import tomllib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import groupby
from typing import Any, NamedTuple

from qcore.io import toml_text
from qcore.io.toml_layout import KeyPath, Statement, Value, comments, keys_in, statements

Table = Mapping[str, Any]
Successors = Mapping[str, Mapping[str, str | None]]
"""For "stations" and "classes", the new name of each that was renamed, or None if deleted."""
Splice = tuple[int, int, str]

GROUPS = ("classes", "stations")
_PROCESSES = ("arrivals", "service", "patience", "up", "repair")
_PACES = ("rate", "mean", "value")


class Edited(NamedTuple):
    text: str
    lost: list[str]
    """The comments that could not be kept, although what they stood beside is still there."""


def apply_model(text: str, model: Table) -> str:
    """TOML that reads as ``model``, and differs from ``text`` only where the model does."""
    return edit_model(text, model).text


def edit_model(text: str, model: Table, successors: Successors | None = None) -> Edited:
    """As ``apply_model``, with the comments that this loses.

    Without ``successors``, a new name in the place of an old one is a renaming. If ``text`` is
    invalid, or laid out in a way that cannot be edited, the model is written afresh.
    """
    wanted = _without_none(model)
    plain = text.removeprefix("\ufeff").replace("\r\n", "\n")
    plain += "" if plain.endswith("\n") else "\n"
    if plain.strip():
        with contextlib.suppress(ValueError, LookupError, TypeError, RecursionError):
            present = tomllib.loads(plain)
            if successors is None:
                successors = guessed_successors(present, wanted)
            if _same_model(present, wanted) and not any(successors.values()):
                return Edited(text, [])
            edited, lost = _edit(plain, wanted, successors)
            if _same_model(tomllib.loads(edited), wanted):
                return Edited(edited.replace("\n", "\r\n") if "\r\n" in text else edited, lost)
    return Edited(toml_text.dumps(wanted), comments(plain))


def guessed_successors(present: Table, wanted: Table, deleted: Iterable[str] = ()) -> Successors:
    """Renamings, told by their places once the ``deleted`` stations are gone."""
    successors: dict[str, dict[str, str | None]] = {
        "classes": {},
        "stations": dict.fromkeys(deleted),
    }
    for group, known in successors.items():
        olds = dict.fromkeys(name for name in _names(present, group) if name not in known)
        news = dict.fromkeys(_names(wanted, group))
        pairs = zip(olds, news, strict=False)
        known.update({old: new for old, new in pairs if old not in news and new not in olds})
    return successors


def _names(model: Table, group: str) -> list[str]:
    return list(model[group]) if isinstance(model.get(group), Mapping) else []


def _without_none(table: Table) -> dict[str, Any]:
    return {
        key: _without_none(value) if isinstance(value, Mapping) else value
        for key, value in table.items()
        if value is not None
    }


def _same_model(one: Table, other: Table) -> bool:
    """The order of the stations and of the classes counts too."""
    ones, others = ({"stations": {}, "classes": {}, **model} for model in (one, other))
    return _same(ones, others) and all(_names(one, g) == _names(other, g) for g in GROUPS)


def _same(one: Any, other: Any) -> bool:
    """Equality, under which a model with a NaN is still itself."""
    if isinstance(one, Mapping) and isinstance(other, Mapping):
        return one.keys() == other.keys() and all(_same(x, other[key]) for key, x in one.items())
    return bool(one == other) or repr(one) == repr(other)


def _at(table: Any, path: KeyPath) -> Any:
    for key in path:
        table = table.get(key) if isinstance(table, Mapping) else None
    return table


def _spliced(text: str, splices: Iterable[Splice], start: int = 0, end: int | None = None) -> str:
    parts = []
    for first, last, new in sorted(splices, key=lambda splice: splice[:2]):
        parts += [text[start:first], new]
        start = last
    return "".join([*parts, text[start:end]])


def _group_named_in(path: KeyPath) -> str | None:
    """Whether the keys of this table are the names of "stations", or of "classes"."""
    match path:
        case ("stations",) | ("stations", _, "routes" | "overflow" | "abandon"):
            return "stations"
        case ("stations", _, "classes", _, "routes"):
            return "stations"
        case ("classes",) | ("stations", _, "classes") | ("stations", _, "classes", _, "becomes"):
            return "classes"
    return None


def _edit(text: str, wanted: Table, successors: Successors) -> Edited:
    def successor(path: KeyPath, name: str) -> str | None:
        return successors.get(_group_named_in(path) or "", {}).get(name, name)

    def survivors(table: Table, path: KeyPath) -> Table:
        return {
            key: survivors(value, (*path, key)) if isinstance(value, Mapping) else value
            for key, value in table.items()
            if successor(path, key) is not None
        }

    def new_key(path: KeyPath, name: str) -> str | None:
        if (new := successor(path, name)) in (None, name):
            return name
        now = tuple(successor(path[:count], key) or key for count, key in enumerate(path))
        table = _at(wanted, now)
        return name if isinstance(table, Mapping) and name in table and new not in table else new

    lost: list[str] = []
    if any(successors.values()):
        # Deletions go first, since another station may have taken the name.
        text = _renamed(_pruned(text, survivors(tomllib.loads(text), ()), lost), new_key)
    text = _pruned(_with_paces_of(text, wanted), wanted, lost)
    text = _completed(text, wanted)
    for group in GROUPS:
        text = _reordered(text, group, _names(wanted, group))
    return Edited(text, lost)


def _renamed(text: str, successor: Callable[[KeyPath, str], str | None]) -> str:
    splices = (
        (key.start, key.end, toml_text.key_text(new))
        for statement in statements(text)
        for path, key in keys_in(statement)
        if (new := successor(path, key.name)) not in (None, key.name)
    )
    return _spliced(text, splices)


def _is_process(path: KeyPath) -> bool:
    return len(path) > 2 and path[-1] in _PROCESSES and _group_named_in(path[:-1]) is None


def _with_paces_of(text: str, wanted: Table) -> str:
    """A rate that has become a mean keeps its line, and so its comment."""
    present = tomllib.loads(text)

    def successor(path: KeyPath, name: str) -> str:
        if name not in _PACES or not _is_process(path):
            return name
        old, new = _at(present, path), _at(wanted, path)
        if not (isinstance(old, Mapping) and isinstance(new, Mapping)):
            return name
        olds, news = ([key for key in _PACES if key in table] for table in (old, new))
        return news[0] if len(olds) == len(news) == 1 else name

    return _renamed(text, successor)


def _pruned(text: str, wanted: Table, lost: list[str]) -> str:
    """The text with the wanted values, and without the keys that have none."""
    present = tomllib.loads(text)
    splices: list[Splice] = []
    for statement in statements(text):
        path, value = statement.path, statement.value
        old, new = _at(present, path), _at(wanted, path)
        if _under_same_array(present, wanted, path):
            continue
        if new is None or not (value or isinstance(new, Mapping)):
            splices.append(_removal(text, statement, wanted))
        elif value and not _same(old, new):
            spelled = _respelled(text, value, old, new)
            before = Counter(comments(text[value.start : value.end]))
            lost += (before - Counter(comments(spelled))).elements()
            splices.append((value.start, value.end, spelled))
    return _spliced(text, splices)


def _under_same_array(present: Table, wanted: Table, path: KeyPath) -> bool:
    """An array of tables is no part of a model, but stays until it is removed."""
    heads = (path[:count] for count in range(1, len(path) + 1))
    return any(isinstance(x := _at(present, h), list) and x == _at(wanted, h) for h in heads)


def _removal(text: str, statement: Statement, wanted: Table) -> Splice:
    """A station or a class takes its comments along, and a key the one at the end of its line."""
    path = statement.path
    for count in (2, 4):
        named = len(path) >= count and path[count - 2] in GROUPS
        if named and _at(wanted, path[:count]) is None:
            inner = statement.value and len(statement.table) < count and count > 2
            return statement.lead, statement.end if inner else statement.after, ""
    # A law that gives way to another is no reason to lose what was said of it.
    replaced = any(
        _is_process(head) and _at(wanted, head) is not None for head in (path, path[:-1])
    )
    notes = comments(text[statement.start : statement.end]) if replaced else []
    return statement.start, statement.end, "".join(f"{note}\n" for note in notes)


def _missing(present: Any, wanted: Any, path: KeyPath = ()) -> Iterator[tuple[KeyPath, Any]]:
    if isinstance(present, Mapping) and isinstance(wanted, Mapping):
        for key, value in wanted.items():
            if key in present:
                yield from _missing(present[key], value, (*path, key))
            else:
                yield (*path, key), value


def _dotted(path: KeyPath) -> str:
    return ".".join(map(toml_text.key_text, path))


def _pair(path: KeyPath, value: Any) -> str:
    return f"{_dotted(path)} = {toml_text.inline(value)}"


def _respelled(text: str, value: Value, old: Any, new: Any) -> str:
    """The text of a new value. What it shares with the old one keeps its spelling."""
    if _same(old, new):
        return text[value.start : value.end]
    if value.parts and isinstance(old, Mapping) and isinstance(new, Mapping):
        parts = [(part, _at(old, part.path), _at(new, part.path)) for part in value.parts]
        kept = [(part, _respelled(text, part, was, x)) for part, was, x in parts if x is not None]
        pairs = [text[part.keys[0].start : part.start] + spelled for part, spelled in kept]
        left = tomllib.loads(f"k = {{ {', '.join(pairs)} }}")["k"]
        pairs += [_pair(path, x) for path, x in _missing(left, new)]
        if not len(pairs) == len(kept) == len(parts):
            return f"{{ {', '.join(pairs)} }}" if pairs else "{}"
    elif isinstance(old, list) and isinstance(new, list) and len(value.parts) == len(new) > 0:
        items = zip(value.parts, old, new, strict=True)
        kept = [(part, _respelled(text, part, was, x)) for part, was, x in items]
    else:
        return toml_text.inline(new)
    splices = ((part.start, part.end, spelled) for part, spelled in kept)
    return _spliced(text, splices, value.start, value.end)


def _sections(path: KeyPath, value: Any) -> str | None:
    """Stations and classes under headers of their own; None for any other value."""
    if not isinstance(value, Mapping):
        return None
    match path:
        case ("stations", name):
            return toml_text.station_text(name, value)
        case ("classes", _) | ("stations", _, "classes", _):
            return toml_text.table_text(_dotted(path), value)
        case ("stations" | "classes",) | ("stations", _, "classes") if value:
            parts = [_sections((*path, name), table) for name, table in value.items()]
            return None if None in parts else "\n".join(filter(None, parts))
    return None


def _completed(text: str, wanted: Table) -> str:
    """The text with the keys that it lacks, each written as its neighbours are."""
    found = statements(text)
    within: dict[KeyPath, list[Statement]] = {(): []}
    for statement in found:
        for count in range(len(statement.path) + 1):
            within.setdefault(statement.path[:count], []).append(statement)
    section_ends = {statement.section: statement.end for statement in found}
    lines: list[Splice] = []
    sections: list[Splice] = []
    bare: dict[KeyPath, dict[str, Any]] = {}  # tables that only the headers below them imply
    for path, value in _missing(tomllib.loads(text), wanted):
        if value == {} and path in (("stations",), ("classes",)):
            continue
        parent = path[:-1]
        family = within[parent]
        # A key can follow those of its table's own section, or dotted keys that pass through it.
        own = [each for each in family if len(each.section) <= len(parent)]
        dotted = own and own[-1] is family[-1] and own[-1].value
        in_line = dotted and (_group_named_in(parent) or own[-1].section != parent)
        if not in_line and (body := _sections(path, value)):
            headers = (each for each in family if each.value is None)
            if path == ("classes",) and (first := next(headers, None)):
                sections.append((first.lead, first.lead, body + "\n"))
            else:
                at = section_ends[family[-1].section] if family else len(text)
                sections.append((at, at, "\n" + body if at else body))
        elif own:
            at, key = own[-1].end, path[len(own[-1].section) :]
            spread = _group_named_in(parent) and len(own[-1].path) > len(path)
            if spread and value and isinstance(value, Mapping):
                lines += [(at, at, _pair((*key, k), x) + "\n") for k, x in value.items()]
            else:
                lines.append((at, at, _pair(key, value) + "\n"))
        elif parent:
            bare.setdefault(parent, {})[path[-1]] = value
        else:
            at = family[0].lead if family else len(text)
            lines.append((at, at, _pair(path, value) + "\n"))
    for parent, table in bare.items():
        at = within[parent][0].lead
        sections.append((at, at, toml_text.table_text(_dotted(parent), table) + "\n"))
    # At one place, keys go before the headers that would otherwise take them in.
    return _spliced(text, [*lines, *sections])


def _reordered(text: str, group: str, names: list[str]) -> str:
    if _names(tomllib.loads(text), group) == names:
        return text
    texts: dict[str, str] = {}
    places: list[tuple[int, int, bool]] = []
    for owner, run in groupby(statements(text), lambda statement: statement.path[:2]):
        if len(owner) == 2 and owner[0] == group:
            own = list(run)
            places.append((own[0].lead, own[-1].after, owner[1] not in texts))
            texts[owner[1]] = texts.get(owner[1], "") + text[own[0].lead : own[-1].after]
    wanted = [texts[name] for name in reversed(names)]
    return _spliced(text, [(start, end, wanted.pop() if new else "") for start, end, new in places])
