"""What a study can vary in a model, and the model with other values in those places."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from qcore import _checks as check
from qcore.errors import ModelError
from qcore.network import Network
from qcore.network.classes import StationClass
from qcore.network.fields import class_fault, fault
from qcore.network.station import Station, build_station
from qcore.processes.no_time import BY_CLASS, INSTANT
from qcore.studies.addresses import CLASSES, class_splits, matching, no_class, no_station, splits
from qcore.studies.changes import SPEEDS, changed_links, changed_process, fields_of, shares_the_rest

_COUNTS = ("capacity", "servers")
_PROCESSES = ("arrivals", "service", "patience", "failures.up", "failures.repair")
_LINKS = ("routes", "overflow", "abandon", "becomes")
_OF_A_STATION = (*_COUNTS, "multiplier", *_PROCESSES, *_LINKS[:-1])
_OF_A_CLASS = ("arrivals", "population", "priority")
_OF_A_CLASS_AT_A_STATION = ("arrivals", "service", "patience", "routes", "becomes")
_FORMS = "population, or a station's name and then .capacity, .servers, .service.rate, " + (
    ".arrivals.scv, .failures.repair.mean, .routes.TARGET, .classes.NAME.service.mean or the "
    "like, or classes.NAME and then .arrivals.rate or .population"
)
_PLAIN = StationClass()

Place = tuple[str | None, str | None]
"""A station, a class, or a class at a station."""


@dataclass(frozen=True)
class Parameter:
    """``key`` is one of a station's, or "population". ``field`` is a process's key, or a target.

    With ``classes`` the key is one of theirs: at the ``stations``, or else in their own tables.
    """

    name: str
    stations: tuple[str, ...]
    key: str
    field: str | None = None
    classes: tuple[str, ...] = ()

    @property
    def whole(self) -> bool:
        if self.field is None:
            return self.key != "multiplier"
        return self.key in _PROCESSES and self.field == "phases"

    def places(self, network: Network) -> list[Place]:
        """Those that hold its key. A class that is named alone may take over its station's."""
        if not self.classes:
            places: list[Place] = [(name, None) for name in self.stations] or [(None, None)]
            if (self.key, self.field) == ("service", "speed"):  # the servers' pace, for any class
                places += self._own_tables(network, None)
        elif not self.stations:
            places = [(None, name) for name in self.classes]
        elif len(self.classes) == 1:
            places = [(name, self.classes[0]) for name in self.stations]
        else:
            places = list(self._own_tables(network, set(self.classes)))
        if self.field is None:
            return places
        return [place for place in places if _held(network, place, self.key) is not None]

    def _own_tables(self, network: Network, among: set[str] | None) -> Iterator[Place]:
        for station in self.stations:
            for name, table in network.stations[station].classes.items():
                if (among is None or name in among) and getattr(table, self.key):
                    yield station, name

    def value_in(self, network: Network) -> Any:
        """Its present value, at the first of its places."""
        held = _held(network, self.places(network)[0], self.key)
        if self.field is None:
            return held
        if self.key in _LINKS:
            return held.get(self.field, 0.0)
        if self.field == "speed":
            return 1.0
        return held.table[self.field] if self.field in held.table else getattr(held, self.field)

    def notes(self, network: Network) -> list[str]:
        """What else changes with it."""
        stations = [network.stations[name] for name in self.stations]
        if self.key == "servers" and any(map(has_no_waiting_room, stations)):
            return [f"{self.name}: with no waiting room, the capacity follows the servers"]
        if self.key in _LINKS and any(
            shares_the_rest(_held(network, place, self.key), [self.field])
            for place in self.places(network)
        ):
            return [f"{self.name}: the other targets share the rest, so that the sum stays 1"]
        return []


def _held(network: Network, place: Place, key: str) -> Any:
    name, job_class = place
    if name is None:
        return getattr(network if job_class is None else network.classes[job_class], key)
    station = network.stations[name]
    if job_class is not None:
        held = getattr(station.classes.get(job_class, _PLAIN), key)
        if held is not None or key == "arrivals":
            return held
    table, _, period = key.partition(".")
    held = getattr(station, table)
    if held is INSTANT or held is BY_CLASS:
        return None
    return getattr(held, period) if period and held is not None else held


def has_no_waiting_room(station: Station) -> bool:
    return station.capacity == station.servers


def _key_and_field(text: str) -> tuple[str, str]:
    key, _, field = text.partition(".")
    if key == "failures":
        period, _, field = field.partition(".")
        key = f"failures.{period}".rstrip(".")
    return key, field


def _readings(network: Network, text: str) -> Iterator[tuple[int, Parameter | str]]:
    """Each way to read the text: a parameter, or what is amiss, with a rank for how near it is."""
    for at, rest in class_splits(text.rstrip()):
        stations = () if at is None else matching(at, network.stations)
        keys = _OF_A_CLASS if at is None else _OF_A_CLASS_AT_A_STATION
        for head, tail in splits(rest):
            (key, field), classes = _key_and_field(tail), matching(head, network.classes)
            if key not in keys:
                if classes and "*" not in tail:
                    yield (
                        2,
                        f"a class has no {check.show(key)} to vary; {check.suggestion(key, keys)}",
                    )
            elif at is not None and not stations:
                yield 1, no_station(at, network.stations)
            elif not classes:
                yield 1, no_class(head, network.classes)
            else:
                yield 0, Parameter(text, stations, key, field or None, classes)
    for head, tail in splits(text.rstrip()):
        (key, field), names = _key_and_field(tail), matching(head, network.stations)
        if key not in _OF_A_STATION:
            if names and "*" not in tail:
                hint = check.suggestion(key, (*_OF_A_STATION, CLASSES))
                if key == "replicas":
                    hint = "build a model for each number of replicas, or vary their servers"
                yield 2, f"a station has no {check.show(key)} to vary; {hint}"
        elif not names:
            yield 1, no_station(head, network.stations)
        else:
            yield 0, Parameter(text, names, key, field or None)


def parameter(network: Network, text: Any) -> Parameter:
    """The place in the model that the text names."""
    if not isinstance(text, str):
        raise ModelError(f"a parameter is text such as 'cpu.capacity', not {check.show(text)}")
    if text.strip() == "population":
        if network.classes:
            raise ModelError("a population belongs to a class; vary classes.NAME.population")
        if network.population is None:
            raise ModelError("the network is open, so it has no population to vary")
        return Parameter("population", (), "population")
    problems = []
    for rank, reading in _readings(network, text):
        try:
            if isinstance(reading, Parameter):
                return _able(network, reading)
            problems.append((rank, reading))
        except ModelError as error:
            problems.append((rank, str(error)))
    problem = min(problems, key=lambda item: item[0])[1] if problems else f"expected {_FORMS}"
    raise ModelError(f"cannot vary {check.show(text)}: {problem}")


def _owner(place: Place) -> str:
    station, name = place
    words = [f"class {name!r}"] * (name is not None) + [f"station {station!r}"] * bool(station)
    return " at ".join(words)


def _able(network: Network, wanted: Parameter) -> Parameter:
    """The parameter, with only those stations and classes that have its key."""
    key, field = wanted.key, wanted.field or ""
    first = next(iter(wanted.stations), None), next(iter(wanted.classes), None)
    if field and key not in (*_PROCESSES, *_LINKS):
        raise ModelError(f"nothing may follow {key!r}")
    if key == "becomes" and field not in network.classes:
        raise ModelError(no_class(field, network.classes) if field else "add .CLASS")
    if key in _LINKS and key != "becomes" and field not in network.stations:
        raise ModelError(no_station(field, network.stations) if field else "add .TARGET")
    places = replace(wanted, field=field if key in _PROCESSES else wanted.field).places(network)
    places = [place for place in places if not _obstacle(network, place, key)]
    if not places:
        lacks = f"has no {key.partition('.')[0]}"
        raise ModelError(
            f"{_owner(first)} {_obstacle(network, first, key) or lacks}{_hint(network, wanted)}"
        )
    for place in places if key in _PROCESSES else ():
        if field not in (fields := fields_of(_held(network, place, key))):
            hint = check.suggestion(field, fields) if fields else "a sampler has no parameters"
            owner = _owner(place) if place[1] else repr(place[0])
            raise ModelError(f"the {key} of {owner} has no {check.show(field)}; {hint}")
    stations = tuple(dict.fromkeys(name for name, _ in places if name is not None))
    if wanted.classes and not wanted.stations:
        return replace(wanted, classes=tuple(name for _, name in places if name is not None))
    return replace(wanted, stations=stations)


def _obstacle(network: Network, place: Place, key: str) -> str:
    if place[0] is None:
        return (
            "has no population"
            if _held(network, place, key) is None and key == "population"
            else ""
        )
    station = network.stations[place[0]]
    if station.instant and key not in ("arrivals", "routes", "becomes", "multiplier"):
        return f"is instant, so it has no {key.partition('.')[0]}"
    if station.saturated and key in ("arrivals", "capacity"):
        lacking = "queue to limit" if key == "capacity" else "arrival process"
        return f"is saturated, so it has no {lacking}"
    return "has a list as its overflow" if key == "overflow" and station.backups else ""


def _hint(network: Network, wanted: Parameter) -> str:
    if wanted.classes or not network.classes or wanted.key not in _OF_A_CLASS_AT_A_STATION:
        return ""
    return f" of its own; name a class, as in {wanted.stations[0]}.{CLASSES}.NAME.{wanted.key}"


def check_distinct(parameters: Sequence[Parameter]) -> None:
    seen: dict[tuple[Any, ...], Parameter] = {}
    for each in parameters:
        field = "rate" if each.key in _PROCESSES and each.field in SPEEDS else each.field
        for station in each.stations or (None,):
            for name in each.classes or (None,):
                first = seen.setdefault((station, name, each.key, field), each)
                if first is not each:
                    raise ModelError(f"{first.name!r} and {each.name!r} vary the same thing")


def _changes(
    network: Network, parameters: Sequence[Parameter], values: Sequence[Any]
) -> dict[Place, dict[str, Any]]:
    """The new values of the keys at each place."""
    tables: dict[Place, dict[str, Any]] = {}
    for each, value in zip(parameters, values, strict=True):
        for place in each.places(network):
            table = tables.setdefault(place, {})
            if each.field is None:
                table[each.key] = math.inf if value == "infinite" else value
                continue
            fields = table.setdefault(each.key, {})
            if each.field in SPEEDS and each.key in _PROCESSES and fields.keys() & SPEEDS:
                raise ModelError(
                    f"{each.name!r} and another both set the {each.key} of {_owner(place)}"
                )
            fields[each.field] = value
    for place, table in tables.items():
        for key in table.keys() & {*_PROCESSES, *_LINKS}:
            change = changed_links if key in _LINKS else changed_process
            try:
                table[key] = change(_held(network, place, key), table[key])
            except ModelError as error:
                station, name = place
                if station is None:
                    raise class_fault(str(name), key, error) from None
                raise fault(station, key, f"class {name!r}: {error}" if name else error) from None
    return tables


def _changed_station(station: Station, table: dict[str, Any]) -> Station:
    periods = [key for key in table if key.startswith("failures.")]
    if periods and station.failures:
        changes = {key.removeprefix("failures."): table.pop(key) for key in periods}
        table["failures"] = replace(station.failures, **changes)
    if "servers" in table and has_no_waiting_room(station):
        table.setdefault("capacity", table["servers"])
    checked, room = {"arrivals", "service", "failures"}, table.get("capacity")
    if station.capacity and type(room) is int and station.servers <= room <= check.MAX_CAPACITY:
        checked.add("capacity")
    if not table.keys() <= checked:
        return build_station(station.name, table, base=station)
    twin = object.__new__(Station)  # these are checked already: half the cost
    twin.__dict__.update(station.__dict__, **table)
    return twin


def with_values(
    network: Network, parameters: Sequence[Parameter], values: Sequence[Any]
) -> Network:
    """A copy with these values. A station takes all its changes at once."""
    changes = _changes(network, parameters, values)
    tables: dict[str, dict[str, Any]] = {}
    for (name, job_class), table in changes.items():
        if name is not None and job_class is None:
            tables.setdefault(name, {}).update(table)
        elif name is not None and job_class is not None:
            classes = network.stations[name].classes
            kept = vars(classes.get(job_class, _PLAIN))
            own = {key: x for key, x in kept.items() if key != "saturated"} | table
            own |= {"arrivals": "saturated"} if kept["saturated"] else {}
            tables.setdefault(name, {}).setdefault(CLASSES, dict(classes))[job_class] = own
    copy = network.with_stations(
        _changed_station(network.stations[name], table) for name, table in tables.items()
    )
    for (name, job_class), table in changes.items():
        if name is None and job_class is None:
            copy.population = table["population"]
        elif name is None and job_class is not None:
            copy.update_class(job_class, **table)
    return copy
