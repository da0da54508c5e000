"""A model as tidy TOML: a table for each station, and a line for each of its keys."""

import json
import re
from collections.abc import Mapping
from typing import Any

LINE_WIDTH = 100
_TABLES = ("classes", "stations", "process")
_BARE_KEY = re.compile(r"[A-Za-z0-9_-]+")


def key_text(key: str) -> str:
    return key if _BARE_KEY.fullmatch(key) else inline(key)


def inline(value: Any) -> str:
    """A value on one line.

    >>> inline({"type": "erlang", "phases": 3, "rate": 1.5})
    '{ type = "erlang", phases = 3, rate = 1.5 }'
    """
    if isinstance(value, Mapping):
        return (
            f"{{ {', '.join(_pair(k, v, inline) for k, v in value.items())} }}" if value else "{}"
        )
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(inline, value))}]"
    if isinstance(value, float):
        return repr(float(value))
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _pair(key: str, value: Any, spell: Any) -> str:
    return f"{key_text(key)} = {spell(value)}"


def _folded(value: Any, indent: str = "") -> str:
    """A long array over several lines; a matrix has a row on each."""
    text = inline(value)
    if len(text) + len(indent) < LINE_WIDTH - 20 or not isinstance(value, list):
        return text
    inner = indent + "    "
    if isinstance(value[0], list):
        rows = [
            _folded(row, inner) if row and isinstance(row[0], list) else inline(row)
            for row in value
        ]
    else:
        rows = [inline(value[i : i + 4])[1:-1] for i in range(0, len(value), 4)]
    return "[\n" + "".join(f"{inner}{row},\n" for row in rows) + indent + "]"


def table_text(header: str, table: Mapping[str, Any]) -> str:
    """A table under its header. Inner tables with too much for a line follow it."""
    lines, below = [f"[{header}]"] if header else [], []
    for key, value in table.items():
        line = _pair(key, value, _folded)
        if isinstance(value, Mapping) and len(line) > LINE_WIDTH and "path" not in value:
            below.append(table_text(f"{header}.{key_text(key)}".lstrip("."), value))
        else:
            lines.append(line)
    return "\n".join(["".join(line + "\n" for line in lines), *below])


def station_text(name: str, table: Mapping[str, Any]) -> str:
    header, classes = f"stations.{key_text(name)}", table.get("classes")
    if not classes:
        return table_text(header, table)
    own = table_text(header, {key: value for key, value in table.items() if key != "classes"})
    below = (table_text(f"{header}.classes.{key_text(c)}", keys) for c, keys in classes.items())
    return "\n".join([own, *below])


def class_text(name: str, table: Mapping[str, Any]) -> str:
    return table_text(f"classes.{key_text(name)}", table)


def dumps(document: Mapping[str, Any]) -> str:
    """The text of a model file or a process file."""
    top = {key: value for key, value in document.items() if key not in _TABLES}
    parts = [table_text("", top)] if top else []
    if "process" in document:
        parts.append(table_text("process", document["process"]))
    parts += [class_text(*each) for each in document.get("classes", {}).items()]
    parts += [station_text(*station) for station in document.get("stations", {}).items()]
    return "\n".join(parts)
