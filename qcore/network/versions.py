"""Versions of the file format. A file gets the lowest one that can hold it.

The tables below say what version 1 has, and never change: whatever they lack needs version 2.
"""

from collections.abc import Iterator, Mapping
from typing import Any

from qcore import _checks as check
from qcore.errors import ModelError

FORMAT_VERSION = 2

_MODEL_KEYS = {"version", "name", "population", "time", "stations", "process"}
_PROCESS_TABLES = {"arrivals", "service"}
_LINK_TABLES = {"routes", "overflow"}
_PLAIN_KEYS = {"capacity", "servers", "when_full", "position"}
_STATION_KEYS = _PLAIN_KEYS | _PROCESS_TABLES | _LINK_TABLES
_MOMENTS = {"rate", "mean", "scv"}
_PROCESS_KEYS = {
    *("type", "rate", "mean", "scv", "skewness", "phases", "probabilities", "rates", "value"),
    *("low", "high", "alpha", "beta", "p", "q", "T", "D", "D0", "D1", "Q"),
    *("path", "column", "kind", "values", "resolution"),
}
_WORDS = {
    "type": (
        *("exponential", "erlang", "hyperexponential", "hypoexponential", "ph", "map", "mmpp"),
        *("bmap", "mmbp", "geometric", "mep", "deterministic", "uniform", "gamma", "lognormal"),
        *("weibull", "pareto", "normal", "trace", "file"),
    ),
    "kind": ("timestamps", "gaps"),
}


def _new_in_process(table: Mapping[str, Any]) -> Iterator[str]:
    for key, value in table.items():
        if key not in _PROCESS_KEYS:
            yield f"the key {key!r}"
        elif key in _WORDS and value not in _WORDS[key]:
            yield f"the {key} {check.show(value)}"
        elif key in ("path", "column") and isinstance(value, list):
            yield f"a list as {key!r}"
        elif key == "path" and getattr(value, "is_pattern", False):
            yield f"the pattern {check.show(str(value))}"


def _novelties(document: Mapping[str, Any]) -> Iterator[str]:
    """What a valid document uses that version 1 lacks."""
    yield from (f"the key {key!r}" for key in document if key not in _MODEL_KEYS)
    yield from _new_in_process(document.get("process", {}))
    for name, table in document.get("stations", {}).items():
        for key, value in table.items():
            if key in _PLAIN_KEYS:
                continue
            if type(value) is dict and (
                key in _LINK_TABLES or (key in _PROCESS_TABLES and _MOMENTS.issuperset(value))
            ):
                continue  # most of a large model
            if key not in _STATION_KEYS:
                yield f"the key {key!r} of station {name!r}"
            elif key in _PROCESS_TABLES and isinstance(value, Mapping):
                yield from (f"{what} at station {name!r}" for what in _new_in_process(value))
            elif key in _PROCESS_TABLES | _LINK_TABLES and not isinstance(value, Mapping | None):
                yield f"{key} = {check.show(value)} at station {name!r}"


def versioned(document: Mapping[str, Any]) -> dict[str, Any]:
    """A valid document, headed by the lowest version that can hold it."""
    version = 1 if next(_novelties(document), None) is None else FORMAT_VERSION
    return {"version": version} | {key: x for key, x in document.items() if key != "version"}


def check_version(document: Mapping[str, Any]) -> None:
    """Refuse a document from a later release."""
    try:
        version = check.count(document.get("version", FORMAT_VERSION), "version")
    except ModelError as error:
        raise ModelError(str(error), key="version") from None
    if version > FORMAT_VERSION:
        raise ModelError(
            f"the file has version {check.show(version)}, but this qcore reads up to "
            f"{FORMAT_VERSION}; upgrade qcore",
            key="version",
        )


def check_version_suffices(document: Mapping[str, Any]) -> None:
    """Refuse a valid file that claims version 1, though release 1.0 could not open it."""
    if document.get("version") == 1 and (novelty := next(_novelties(document), None)):
        raise ModelError(
            f"version is 1, but {novelty} needs version 2; write that, or leave the version out",
            key="version",
        )
