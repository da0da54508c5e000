"""Stations and links as flat attributes, which data frames and graphs have in common."""

import math
from collections.abc import Mapping
from typing import Any

from qcore import _checks as check
from qcore.errors import ModelError
from qcore.network.fields import fault
from qcore.network.links import unknown
from qcore.network.station import KEYS
from qcore.processes import Process

Tables = dict[str, dict[str, Any]]
# An attribute that stands for a key within a law's table.
LAW_ATTRIBUTES = {
    f"{prefix}_{inner}": (key, inner)
    for prefix, key in (("arrival", "arrivals"), ("service", "service"))
    for inner in ("rate", "mean", "scv")
}
STATION_ATTRIBUTES = (*LAW_ATTRIBUTES, *KEYS)
# The table of its source that each attribute of a link goes into.
LINK_ATTRIBUTES = {
    "probability": "routes",
    "overflow": "overflow",
    "abandon": "abandon",
    "weight": "routes",
}
_FLAT = {place: attribute for attribute, place in LAW_ATTRIBUTES.items()}
_LINK_KEYS = {"routes": "probability", "overflow": "overflow", "abandon": "abandon"}


def station_table(name: str, attributes: Mapping[str, Any]) -> dict[str, Any]:
    """A station's table in a model file. An arrival rate of 0 stands for no arrivals."""
    table: dict[str, Any] = {}
    for attribute, value in attributes.items():
        if value is None:
            continue
        if (place := LAW_ATTRIBUTES.get(attribute)) is None:
            is_links = attribute in _LINK_KEYS and isinstance(value, Mapping)
            table[attribute] = dict(value) if is_links else value
        elif attributes.get(place[0]) is None:
            table.setdefault(place[0], {})[place[1]] = value
        elif attribute != "arrival_rate" or not _is_zero(value):
            raise fault(name, place[0], f"give either {place[0]} or {attribute}, not both")
    if attributes.get("arrivals") is None and (law := table.get("arrivals")):
        if _is_zero(law.get("rate")):
            del law["rate"]
        if law.keys() <= {"scv"}:
            del table["arrivals"]
    return table


def _is_zero(value: Any) -> bool:
    try:
        return value is not None and check.number(value, "rate") == 0
    except ModelError:
        return False


def add_link(tables: Tables, source: Any, target: Any, attributes: Mapping[str, Any]) -> None:
    """Enter a link in its source's table. One without attributes takes all served jobs."""
    if not isinstance(source, str) or source not in tables:
        problem = _no_station(source, tables)
        raise ModelError(f"the source of a route to {check.show(target)}: {problem}", key="routes")
    if not isinstance(target, str):
        raise fault(source, "routes", _no_station(target, tables))
    for attribute, share in (attributes or {"probability": 1.0}).items():
        if attribute == "weight" and "probability" in attributes:
            continue
        key = LINK_ATTRIBUTES[attribute]
        links = tables[source].setdefault(key, {})
        if not isinstance(links, dict):
            raise fault(source, key, f"it is {check.show(links)}, so it takes no link as well")
        if target in links:
            raise fault(source, key, f"{target!r} is listed twice; give it one probability")
        links[target] = share


def _no_station(name: Any, tables: Tables) -> str:
    if isinstance(name, str) and tables:
        return unknown(name, tables)
    return f"there is no station {check.show(name)}"


def flattened(values: Mapping[str, Any]) -> tuple[dict[str, Any], Tables]:
    """A station's attributes, and those of its link to each target, from the values of its keys."""
    attributes: dict[str, Any] = {}
    links: Tables = {target: {} for target in values.get("routes", ())}
    for key, value in values.items():
        if key in _LINK_KEYS and isinstance(value, Mapping) and value:
            for target, share in value.items():
                links.setdefault(target, {})[_LINK_KEYS[key]] = share
        elif key in ("arrivals", "service") and (moments := _moments(value)):
            attributes |= {_FLAT[key, inner]: x for inner, x in moments.items()}
        elif key == "servers" and value == "infinite":
            attributes[key] = math.inf
        elif isinstance(value, Mapping):
            attributes[key] = dict(value)
        else:
            attributes[key] = tuple(value) if key == "position" else value
    return attributes, links


def _moments(law: Any) -> Mapping[str, float] | None:
    if isinstance(law, Process):
        is_plain = law.given_by_moments and law.reference is None and "skewness" not in law.table
        return law.table if is_plain else None
    return law if isinstance(law, Mapping) else None
