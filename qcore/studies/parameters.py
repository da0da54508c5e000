"""What a study can vary in a model, and the model with other values in those places."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from qcore import _checks as check
from qcore.errors import ModelError
from qcore.network import Network
from qcore.network.fields import ROUNDING, fault
from qcore.network.process_schema import process_from_dict
from qcore.network.station import Station, build_station
from qcore.processes import Deterministic, Erlang, HyperExponential, HypoExponential, Process, Trace
from qcore.studies.addresses import matching, no_station, splits

_COUNTS = ("capacity", "servers")
_PROCESSES = ("arrivals", "service", "failures.up", "failures.repair")
_LINKS = ("routes", "overflow")
_SPEEDS = ("rate", "mean", "speed")
_FORMS = "population, or a station's name and then .capacity, .servers, .service.rate, " + (
    ".arrivals.scv, .failures.repair.mean, .routes.TARGET or the like"
)


@dataclass(frozen=True)
class Parameter:
    """``key`` is one of a station's, or "population". ``field`` is a process's key, or a target."""

    name: str
    stations: tuple[str, ...]
    key: str
    field: str | None = None

    @property
    def whole(self) -> bool:
        return self.field is None or (self.key in _PROCESSES and self.field == "phases")

    def value_in(self, network: Network) -> Any:
        """Its present value, at the first of its stations."""
        if not self.stations:
            return network.population
        held = _held(network.stations[self.stations[0]], self.key)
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
            _shares_the_rest(getattr(station, self.key), [self.field]) for station in stations
        ):
            return [f"{self.name}: the other targets share the rest, so that the sum stays 1"]
        return []


def _held(station: Station, key: str) -> Any:
    table, _, period = key.partition(".")
    held = getattr(station, table)
    return getattr(held, period) if period and held is not None else held


def has_no_waiting_room(station: Station) -> bool:
    return station.capacity == station.servers


def parameter(network: Network, text: Any) -> Parameter:
    """The place in the model that the text names."""
    if not isinstance(text, str):
        raise ModelError(f"a parameter is text such as 'cpu.capacity', not {check.show(text)}")
    if text.strip() == "population":
        if network.population is None:
            raise ModelError("the network is open, so it has no population to vary")
        return Parameter("population", (), "population")
    problems = []
    for head, tail in splits(text.rstrip()):
        key, _, field = tail.partition(".")
        if key == "failures":
            period, _, field = field.partition(".")
            key = f"failures.{period}".rstrip(".")
        names = matching(head, network.stations)
        if key not in (*_COUNTS, *_PROCESSES, *_LINKS):
            if names and "*" not in tail:
                hint = check.suggestion(key, (*_COUNTS, *_PROCESSES, *_LINKS))
                problems.append((2, f"a station has no {check.show(key)} to vary; {hint}"))
        elif not names:
            problems.append((1, no_station(head, network.stations)))
        else:
            try:
                return Parameter(text, _able(network, names, key, field), key, field or None)
            except ModelError as error:
                problems.append((0, str(error)))
    problem = min(problems, key=lambda item: item[0])[1] if problems else f"expected {_FORMS}"
    raise ModelError(f"cannot vary {check.show(text)}: {problem}")


def _able(network: Network, names: tuple[str, ...], key: str, field: str) -> tuple[str, ...]:
    """Those of the stations that have the key."""
    if key in _COUNTS and field:
        raise ModelError(f"nothing may follow {key!r}")
    if key in _LINKS and field not in network.stations:
        raise ModelError(no_station(field, network.stations) if field else "add .TARGET")
    if key in _PROCESSES:
        having = tuple(name for name in names if _held(network.stations[name], key) is not None)
        if not having and key == "arrivals" and network.stations[names[0]].saturated:
            raise ModelError(f"station {names[0]!r} is saturated, so it has no arrival process")
        if not having:
            raise ModelError(f"station {names[0]!r} has no {key.partition('.')[0]}")
        for name in having:
            fields = _fields(_held(network.stations[name], key))
            if field not in fields:
                hint = check.suggestion(field, fields) if fields else "a sampler has no parameters"
                raise ModelError(f"the {key} of {name!r} has no {check.show(field)}; {hint}")
        return having
    if key == "capacity":
        queueing = tuple(name for name in names if not network.stations[name].saturated)
        if not queueing:
            raise ModelError(f"station {names[0]!r} is saturated, so it has no queue to limit")
        return queueing
    return names


def _fields(process: Process) -> tuple[str, ...]:
    if not process.can_be_analysed:
        return ()
    if process.given_by_moments or _is_two_moment_fit(process):
        return (*_SPEEDS, "scv", "skewness")
    moments = ("scv", "skewness") if isinstance(process, Erlang | Deterministic) else ()
    return (*_SPEEDS, *moments, *process.shape_parameters)


def _is_two_moment_fit(process: Process) -> bool:
    """Whether it is a law that its mean and SCV describe, written out in phases."""
    if not isinstance(process, HyperExponential | HypoExponential):
        return False
    try:
        twin = process_from_dict({"mean": process.mean, "scv": process.scv})
    except ModelError:
        return False
    return math.isclose(twin.skewness, process.skewness, rel_tol=1e-9)


def _changed_process(process: Process, changes: dict[str, Any]) -> Process:
    if process.given_by_moments and changes.keys() <= process.table.keys():
        return process_from_dict(process.table | changes)
    speeds = {key: changes.pop(key) for key in _SPEEDS if key in changes}
    if "speed" in speeds:
        speeds = {"rate": process.rate * check.positive(speeds["speed"], "speed")}
    table = process.table
    if not changes.keys().isdisjoint(("scv", "skewness")) and "scv" not in table:
        table = {"mean": process.mean, "scv": process.scv}
    # A table that can say the new speed keeps the words in which it was written.
    if ("rate" in table or "mean" in table) and not isinstance(process, Trace):
        kept = {key: x for key, x in table.items() if not (speeds and key in _SPEEDS)}
        return process_from_dict({**speeds, **kept, **changes})
    reference = process.reference
    if changes:
        process, reference = process_from_dict({**table, **changes}), None
    if speeds:
        process = process.scaled(**speeds)
        if reference:
            kept = {key: x for key, x in reference.items() if key not in _SPEEDS}
            process = process.referred_to_as(kept | speeds)
    return process


def _shares_the_rest(links: Any, targets: Any) -> bool:
    others = any(share for target, share in links.items() if target not in targets)
    return others and math.fsum(links.values()) >= 1 - ROUNDING


def _changed_links(links: Any, changes: dict[str, Any]) -> dict[str, float]:
    if not _shares_the_rest(links, changes):
        return {**links, **changes}
    rest = 1 - math.fsum(check.probability(p, "the probability") for p in changes.values())
    scale = max(rest, 0) / math.fsum(p for target, p in links.items() if target not in changes)
    return {target: min(p * scale, 1.0) for target, p in links.items()} | changes


def check_distinct(parameters: Sequence[Parameter]) -> None:
    seen: dict[tuple[Any, ...], Parameter] = {}
    for each in parameters:
        field = "rate" if each.key in _PROCESSES and each.field in _SPEEDS else each.field
        for station in each.stations or (None,):
            first = seen.setdefault((station, each.key, field), each)
            if first is not each:
                raise ModelError(f"{first.name!r} and {each.name!r} vary the same thing")


def with_values(
    network: Network, parameters: Sequence[Parameter], values: Sequence[Any]
) -> Network:
    """A copy with these values. A station takes all its changes at once."""
    population, changed = network.population, []
    tables: dict[str, dict[str, Any]] = {}
    for each, value in zip(parameters, values, strict=True):
        if not each.stations:
            population = value
        for name in each.stations:
            table = tables.setdefault(name, {})
            if each.field is None:
                table[each.key] = math.inf if value == "infinite" else value
            else:
                table.setdefault(each.key, {})[each.field] = value
    for name, table in tables.items():
        station = network.stations[name]
        for key in table:
            if key not in _COUNTS:
                change = _changed_links if key in _LINKS else _changed_process
                try:
                    table[key] = change(_held(station, key), table[key])
                except ModelError as error:
                    raise fault(name, key, error) from None
        periods = [key for key in table if key.startswith("failures.")]
        if periods and station.failures:
            changes = {key.removeprefix("failures."): table.pop(key) for key in periods}
            table["failures"] = replace(station.failures, **changes)
        if "servers" in table and has_no_waiting_room(station):
            table.setdefault("capacity", table["servers"])
        if table.keys() <= {"arrivals", "service", "failures"}:  # checked already: half the cost
            twin = object.__new__(Station)
            twin.__dict__.update(station.__dict__, **table)
        else:
            twin = build_station(name, table, base=station)
        changed.append(twin)
    copy = network.with_stations(changed)
    copy.population = population
    return copy
