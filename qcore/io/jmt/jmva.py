"""JMVA's models, which give visits and mean times in place of routes and laws."""

import math
from typing import Any
from xml.etree.ElementTree import Element

from qcore import _checks as check
from qcore._warnings import warn
from qcore.errors import ModelError
from qcore.io.jmt.elements import UntranslatableError, refuse, to_number
from qcore.io.jmt.laws import Table
from qcore.io.jmt.load_dependence import common_speeds, without_repeats
from qcore.network.versions import versioned

MAX_JMVA_ROUTES = 2_000_000
_LARGEST = 1e150  # so that sums and products stay finite
_KINDS = ("listation", "delaystation", "ldstation")


def _number(text: str | None, name: str) -> float:
    if (value := to_number(text, name)) < 0:
        raise ModelError(f"{name} must not be negative, not {value:g}")
    if value > _LARGEST:
        raise ModelError(f"{name} must be at most {_LARGEST:g}, not {value:g}")
    return value


def _named(parent: Element | None, what: str) -> dict[str, Element]:
    named: dict[str, Element] = {}
    for element in () if parent is None else parent:
        if named.setdefault(element.get("name", ""), element) is not element:
            raise ModelError(f"two {what} are called {check.show(element.get('name'))}")
    if not named:
        raise ModelError(f"the model has no {what}")
    return named


def _by_class(station: Element, group: str) -> dict[str, str]:
    return {
        each.get("customerclass", ""): each.text or "" for each in station.findall(f"{group}/*")
    }


def _read_station(
    element: Element, classes: list[str]
) -> tuple[Table, dict[str, tuple[float, float]]]:
    """Its keys, and the visits and mean time of each class that spends time there."""
    if element.tag not in _KINDS:
        raise UntranslatableError(f"a station of the kind <{element.tag[:40]}>")
    times, visits = _by_class(element, "servicetimes"), _by_class(element, "visits")
    demands, speeds = {}, []
    for c in classes:
        means = [
            _number(text, "a service time") for text in times.get(c, "").strip("; \n").split(";")
        ]
        if (count := _number(visits.get(c), "a number of visits")) and any(means):
            if not all(means):
                raise UntranslatableError("a service time of 0 at only some loads")
            demands[c] = count, means[0]
            speeds.append(without_repeats([means[0] / mean for mean in means]))
    servers = check.count(to_number(element.get("servers", "1"), "servers"), "servers")
    table: Table = {"servers": servers} if servers > 1 else {}
    if element.tag == "delaystation":
        table["servers"] = "infinite"
    elif len({mean for _, mean in demands.values()}) > 1:
        table["discipline"] = "ps"
    if speeds and (common := common_speeds(speeds)) != [1.0]:
        table["speeds"] = common
    return table, demands


def _add_router(stations: dict[str, Table], c: str, name: str) -> tuple[str, Table]:
    while name in stations and stations[name].get("service") != "instant":
        name += "_"
    table = stations.setdefault(name, {"service": "instant", "classes": {}})
    return name, table["classes"].setdefault(c, {})


def _route_closed(stations: dict[str, Table], c: str, visits: dict[str, float], wanted: str) -> str:
    """Give the class routes that have these visits. Its reference is one with a single visit."""
    singles = [name for name, count in visits.items() if count == 1]
    if not singles:
        singles.append(_add_router(stations, c, "cycle")[0])
        visits = {singles[0]: 1.0, **visits}
    names, total = list(visits), math.fsum(visits.values())
    for name, following in zip(names, names[1:] + names[:1], strict=True):
        in_a_ring = len(singles) == len(names)
        routes = {following: 1.0} if in_a_ring else {t: v / total for t, v in visits.items()}
        stations[name]["classes"][c]["routes"] = routes
    return wanted if wanted in singles else singles[0]


def _route_open(stations: dict[str, Table], c: str, visits: dict[str, float], rate: float) -> None:
    names, total = list(visits), math.fsum(visits.values())
    tables = [stations[name]["classes"][c] for name in names]
    if names and all(count == 1 for count in visits.values()):
        tables[0]["arrivals"] = {"rate": rate}
        for table, following in zip(tables, names[1:], strict=False):
            table["routes"] = {following: 1.0}
    elif total < 1:  # some jobs visit no station
        _add_router(stations, c, "entry")[1].update(arrivals={"rate": rate}, routes=visits)
    else:
        again = {name: count / total * (1 - 1 / total) for name, count in visits.items()}
        for table, count in zip(tables, visits.values(), strict=True):
            table.update(arrivals={"rate": rate * count / total}, routes=again if total > 1 else {})


def _without_classes(model: dict[str, Any]) -> dict[str, Any]:
    ((c, table),) = model["classes"].items()
    stations = {}
    for name in sorted(model["stations"], key=lambda name: name != table.get("reference")):
        own = dict(model["stations"][name])
        stations[name] = own.pop("classes")[c] | own
    return {key: table[key] for key in table if key == "population"} | {"stations": stations}


def read_jmva(root: Element) -> dict[str, Any]:
    classes = _named(root.find("parameters/classes"), "classes")
    elements = _named(root.find("parameters/stations"), "stations")
    check.count(len(elements) ** 2 * len(classes), "stations² times classes", most=MAX_JMVA_ROUTES)
    stations: dict[str, Table] = {}
    visits: dict[str, dict[str, float]] = {c: {} for c in classes}
    problems = []
    for name, element in elements.items():
        try:
            table, demands = _read_station(element, list(classes))
        except UntranslatableError as error:
            problems.append(f"station {name!r}: {error}")
            continue
        except ModelError as error:
            raise ModelError(f"station {check.show(name)}: {error}") from None
        stations[name] = table | {
            "classes": {c: {"service": {"mean": d[1]}} for c, d in demands.items()}
        }
        for c, (count, _) in demands.items():
            visits[c][name] = count
    refuse("this JMVA model uses what qcore does not support:", problems)
    references = {
        e.get("name"): e.get("refStation", "")
        for e in root.findall("parameters/ReferenceStation/*")
    }
    tables: dict[str, Table] = {c: {} for c in classes}
    for c, element in classes.items():
        if element.tag == "openclass":
            if rate := _number(element.get("rate"), f"the rate of {c!r}"):
                _route_open(stations, c, visits[c], rate)
        elif jobs := _number(element.get("population"), f"the population of {c!r}"):
            if not visits[c]:
                raise ModelError(f"class {c!r} spends no time at any station")
            reference = _route_closed(stations, c, visits[c], references.get(c, ""))
            tables[c] = {
                "population": check.count(jobs, f"the population of {c!r}"),
                "reference": reference,
            }
    warn("JMVA gives visits, not routes; those made up here keep its means, but not its quantiles")
    model = {
        "classes": tables,
        "stations": {n: table for n, table in stations.items() if table["classes"]},
    }
    return versioned(_without_classes(model) if len(classes) == 1 else model)
