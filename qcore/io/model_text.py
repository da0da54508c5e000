"""From the text of a TOML or JSON file to its tables, and from an error back to its line."""

import json
import re
import tomllib
from typing import Any

from qcore import _checks as check
from qcore.errors import ModelError
from qcore.io.toml_text import inline

# tomllib takes quadratic time in the parts of a dotted key.
MAX_KEY_PARTS = 32
_PART = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')"""
_LONG_KEY = re.compile(rf"(?:\.[ \t]*+{_PART}[ \t]*+){{{MAX_KEY_PARTS}}}")
_JSON_TOKEN = re.compile(r'("(?:[^"\\]|\\.)*+")\s*(:)?|[{}]')


def parse_model(text: str, syntax: str = "toml") -> dict[str, Any]:
    """The tables in "toml" or "json" text, not yet checked as a model."""
    text = re.sub(r"\r\n?", "\n", text.removeprefix("\ufeff"))
    if not text.strip():
        raise ModelError("the file is empty")
    try:
        document = _parse_json(text) if syntax == "json" else _parse_toml(text)
    except RecursionError:
        raise ModelError("its tables or arrays are nested far deeper than a model's") from None
    except ModelError:
        raise
    except ValueError:
        raise ModelError("it holds a number with too many digits") from None
    if not isinstance(document, dict):
        raise ModelError(f"a model must be a table of keys, not {check.show(document)}")
    return document


def _parse_toml(text: str) -> Any:
    if found := _LONG_KEY.search(text):
        line = _line_at(text, found.start())
        raise ModelError(f"line {line}: keys are nested more than {MAX_KEY_PARTS} deep")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        problem, _, place = str(error).rpartition(" (at ")
        numbers = [int(number) for number in re.findall(r"\d+", place)]
        line, column = numbers or (_line_at(text, len(text.rstrip())), 1)
        raise _syntax_error(text, "TOML", problem, line, column) from None


def _parse_json(text: str) -> Any:
    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        table = dict(pairs)
        if len(table) < len(pairs):
            raise _repeated_key(text)
        return table

    try:
        return json.loads(text, object_pairs_hook=unique)
    except json.JSONDecodeError as error:
        raise _syntax_error(text, "JSON", error.msg, error.lineno, error.colno) from None


def _repeated_key(text: str) -> ModelError:
    tables: list[set[str]] = []
    for token in _JSON_TOKEN.finditer(text):
        if token[0] == "{":
            tables.append(set())
        elif token[0] == "}":
            tables.pop()
        elif token[2]:
            key = json.loads(token[1])
            if key in tables[-1]:
                break
            tables[-1].add(key)
    return ModelError(
        f"line {_line_at(text, token.start())}: the key {check.show(key)} is repeated"
    )


def _syntax_error(text: str, syntax: str, problem: str, line: int, column: int) -> ModelError:
    content = text.split("\n", line)[line - 1]
    near = content[max(column - 40, 0) : column + 40].strip()
    letter = content[column - 1 : column]
    hint = ""
    if not letter.isascii():
        hint = f"; the character U+{ord(letter):04X} there is not a plain space, quote or digit"
    elif syntax == "TOML" and re.search(r"\d,\d", content[max(column - 8, 0) : column + 1]):
        hint = "; write numbers with a decimal point and no commas"
    elif problem == "Invalid value" and letter.isalpha():
        hint = "; text goes in quotes"
    elif "\\" in near and syntax == "TOML":
        hint = "; write a path with / or in single quotes"
    problem = problem[:1].lower() + problem[1:200]
    return ModelError(f"line {line}: invalid {syntax}: {problem}, near {near!r}{hint}")


def _line_at(text: str, position: int) -> int:
    return text.count("\n", 0, position) + 1


def key_pattern(name: str) -> str:
    """Matches the usual spellings of a key."""
    spellings = dict.fromkeys((inline(name), json.dumps(name), f"'{name}'", name))
    return f"(?:{'|'.join(map(re.escape, spellings))})"


def line_of(text: str, error: ModelError) -> int | None:
    """The line of the station and the key that an error names, as far as they can be found."""
    text = re.sub(r"(?m)^[ \t]*#.*", "", re.sub(r"\r\n?", "\n", text))
    start, stop, line = 0, len(text), None
    if (owner := error.station or error.job_class) is not None:
        name, group = key_pattern(owner), "stations" if error.station else "classes"
        header = rf"^[ \t]*\[[ \t]*{group}[ \t]*\.[ \t]*"
        found = re.search(rf"(?m){header}{name}[ \t]*[.\]]", text) or re.search(
            rf"(?m)(?:^[ \t]*(?:{group}\.)?|(?<=[{{,\s])){name}\s*(?:[=:]\s*\{{|\.)", text
        )
        if not found:
            return None
        start, line = found.end(), _line_at(text, found.start())
        other = rf"(?m)^[ \t]*\[[ \t]*(?:stations|classes)[ \t]*\.(?![ \t]*{name}[ \t]*[.\]])"
        following = re.compile(other).search(text, start)
        stop = following.start() if following else stop
    if error.station and error.job_class:
        inner = re.compile(rf"(?<![\w-]){key_pattern(error.job_class)}[ \t]*[=:.\]]")
        if found := inner.search(text, start, stop):
            return _line_at(text, found.start())
    if error.key is not None and "it is missing" not in str(error):
        key = re.compile(rf"(?<![\w-]){key_pattern(error.key)}[ \t]*[=:.\]]")
        if found := key.search(text, start, stop):
            return _line_at(text, found.start())
    return line
