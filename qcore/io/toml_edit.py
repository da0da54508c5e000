"""Writing an edited model into the TOML that it came from, keeping comments and layout."""

import re
import tomllib
from collections.abc import Mapping, MutableMapping
from typing import Any

from qcore.io import toml_text
from qcore.io.model_text import key_pattern

# A station's header, with the comments directly above it.
_HEADER = re.compile(r"(?m)^(?:[ \t]*#.*\n)*+[ \t]*(\[[ \t]*stations[ \t]*\..*)")


def apply_model(text: str, model: Mapping[str, Any]) -> str:
    """TOML that reads as ``model``, and differs from ``text`` only where the model does.

    A new name in the place of an old one is a renamed station. If ``text`` is invalid, or laid out
    in a way that cannot be edited, the model is written afresh.
    """
    from tomlkit.exceptions import TOMLKitError

    wanted = _without_none(model)
    plain = text.removeprefix("\ufeff").replace("\r\n", "\n")
    for edit in (_edit_by_station, _edit) if plain.strip() else ():
        try:
            if _same_model(tomllib.loads(plain), wanted):
                return text
            edited = edit(plain, wanted)
            if _same_model(tomllib.loads(edited), wanted):
                return edited.replace("\n", "\r\n") if "\r\n" in text else edited
        except (ValueError, LookupError, TypeError, RecursionError, TOMLKitError):
            continue
    return toml_text.dumps(wanted)


def _without_none(table: Mapping[str, Any]) -> dict[str, Any]:
    return {
        key: _without_none(value) if isinstance(value, Mapping) else value
        for key, value in table.items()
        if value is not None
    }


def _same_model(one: Mapping[str, Any], other: Mapping[str, Any]) -> bool:
    """The order of the stations counts too."""
    ones, others = ({"stations": {}, **model} for model in (one, other))
    return ones == others and list(ones["stations"]) == list(others["stations"])


def _sections(text: str) -> tuple[str, dict[str, str]]:
    """The text above the stations, and each station's own."""
    headers = list(_HEADER.finditer(text))
    bounds = [*(header.start() for header in headers), len(text)]
    sections: dict[str, str] = {}
    for header, stop in zip(headers, bounds[1:], strict=True):
        (name,) = tomllib.loads(header[1])["stations"]
        sections[name] = sections.get(name, "") + text[header.start() : stop]
    return text[: bounds[0]], sections


def _edit_by_station(text: str, model: Mapping[str, Any]) -> str:
    top, sections = _sections(text if text.endswith("\n") else text + "\n")
    if tomllib.loads(top).get("stations"):
        return _edit(text, model)
    stations = model.get("stations", {})
    for old, new in zip(list(sections), stations, strict=False):
        if old not in stations and new not in sections:
            sections[new] = _renamed(sections.pop(old), old, new)
    result = [_edit(top, {key: value for key, value in model.items() if key != "stations"})]
    for name, table in stations.items():
        if name in sections:
            result.append(_edit(sections[name], {"stations": {name: table}}))
        else:
            gap = "" if result[-1].endswith("\n\n") or not result[-1] else "\n"
            result.append(gap + toml_text.station_text(name, table))
    return "".join(result)


def _renamed(section: str, old: str, new: str) -> str:
    header = rf"(?m)^([ \t]*\[[ \t]*stations[ \t]*\.[ \t]*){key_pattern(old)}(?=[ \t]*[.\]])"
    return re.sub(header, lambda found: found[1] + toml_text.key_text(new), section)


def _edit(text: str, wanted: Mapping[str, Any]) -> str:
    import tomlkit

    present = tomllib.loads(text)
    if present == wanted:
        return text
    body = text.rstrip("\n")  # new keys go above the blank lines at the end
    document = tomlkit.parse(body + "\n" if body else "")
    _merge(document, present, wanted)
    return tomlkit.dumps(document).rstrip("\n") + (text[len(body) :] or "\n")


def _merge(
    table: MutableMapping[str, Any], present: Mapping[str, Any], wanted: Mapping[str, Any]
) -> None:
    import tomlkit
    from tomlkit.items import InlineTable

    for key in present.keys() - wanted.keys():
        del table[key]
    for key, value in wanted.items():
        old = present.get(key)
        if old == value:
            continue
        if not (isinstance(old, Mapping) and isinstance(value, Mapping)):
            table[key] = tomlkit.value(toml_text.inline(value))
        elif isinstance(table[key], InlineTable) and old.keys() != value.keys():
            # Rebuilt, since tomlkit spaces added keys badly; kept values keep their spelling.
            kept = {k: table[key].item(k).as_string() for k in old if old[k] == value.get(k)}
            pairs = (
                f"{toml_text.key_text(k)} = {kept.get(k) or toml_text.inline(v)}"
                for k, v in value.items()
            )
            table[key] = tomlkit.value(f"{{ {', '.join(pairs)} }}" if value else "{}")
        else:
            _merge(table[key], old, value)
