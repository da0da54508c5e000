"""A class of jobs, and what a station does differently for one."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from qcore import _checks as check
from qcore.errors import ModelError
from qcore.network.fields import (
    NO_ROUTES,
    SATURATED,
    Frozen,
    Reader,
    class_fault,
    read_arrivals,
    read_names,
    read_shares,
    read_table,
    read_times,
    valid_name,
    written,
)
from qcore.network.process_schema import as_process
from qcore.processes import Process

MAX_CLASSES = 1_000_000
MAX_POPULATION = 10**7
MAX_HOPS = 100_000
MAX_PRIORITY = 10**9


@dataclass(frozen=True)
class JobClass:
    """Jobs of one kind. A ``path`` makes it a flow, and a ``population`` makes it closed."""

    name: str
    priority: int = 0
    """Higher goes first, at stations with a priority discipline."""
    arrivals: Process | None = None
    path: tuple[str, ...] = ()
    population: int | None = None
    reference: str | None = None
    """Where the jobs of a closed class start, and its throughput counts."""
    _written: tuple[str, ...] = field(default=(), compare=False, repr=False)

    def given_keys(self) -> dict[str, Any]:
        """The keys of its table, with their values in the form that ``build_class`` takes."""
        values = {key: getattr(self, key) for key in _CLASS_READERS}
        return {
            key: value
            for key, value in values.items()
            if value is not None and (value not in (0, ()) or key in self._written)
        }

    def to_dict(self) -> dict[str, Any]:
        return {key: written(value) for key, value in self.given_keys().items()}


@dataclass(frozen=True)
class StationClass:
    """A class's table at a station. Where a key is None, the station's own holds."""

    arrivals: Process | None = None
    service: Process | None = None
    patience: Process | None = None
    becomes: Mapping[str, float] = NO_ROUTES
    routes: Mapping[str, float] | None = None
    saturated: bool = False

    @property
    def processes(self) -> tuple[Process, ...]:
        return tuple(p for p in (self.arrivals, self.service, self.patience) if p is not None)

    def to_dict(self) -> dict[str, Any]:
        values = {key: getattr(self, key) for key in _STATION_READERS}
        table = {k: written(x) for k, x in values.items() if x is not None and x is not NO_ROUTES}
        return {"arrivals": SATURATED, **table} if self.saturated else table


def _path(value: Any, _: Path | None) -> tuple[str, ...]:
    if not (path := read_names(value, MAX_HOPS)):
        raise ModelError("it is empty; name at least one station, or leave it out")
    return path


def _flow_arrivals(value: Any, folder: Path | None) -> Process:
    if isinstance(value, str) and value == SATURATED:
        raise ModelError(
            "a class's own arrivals must be a process; give a station a saturated class without "
            "a path, which becomes this one"
        )
    return as_process(value, folder)


_CLASS_READERS: dict[str, Reader] = {
    "priority": lambda value, _: check.count(value, "it", least=-MAX_PRIORITY, most=MAX_PRIORITY),
    "arrivals": _flow_arrivals,
    "path": _path,
    "population": lambda value, _: check.count(value, "it", most=MAX_POPULATION),
    "reference": lambda value, _: valid_name(value),
}
_STATION_READERS: dict[str, Reader] = {
    "arrivals": read_arrivals,
    "service": read_times,
    "patience": read_times,
    "becomes": lambda value, _: read_shares(value, owner="class") or NO_ROUTES,
    "routes": read_shares,
}


def build_class(
    name: str, table: Mapping[str, Any], *, folder: Path | None = None, base: JobClass | None = None
) -> JobClass:
    """A checked class from a table, laid over ``base``. None stands for a key's default."""
    name = valid_name(name, "class")
    values = {} if base is None else base.given_keys()
    read_table(table, _CLASS_READERS, values, folder, partial(class_fault, name))
    built = JobClass(name, **values, _written=tuple(values))
    if built.arrivals is not None and built.population is not None:
        raise class_fault(name, "arrivals", "a class with a population has none")
    if built.arrivals is not None and not built.path:
        where = f"[stations.NAME.classes.{name}]"
        raise class_fault(name, "arrivals", f"they need a path; without one, put them in {where}")
    if built.reference is not None and built.population is None:
        raise class_fault(name, "reference", "only a class with a population has one")
    if built.reference is not None and built.path and built.reference not in built.path:
        raise class_fault(name, "reference", f"{built.reference!r} is not on its path")
    return built


def _key_fault(key: str | None, problem: ModelError) -> ModelError:
    return ModelError(f"{key}: {problem}" if key else str(problem))


def _station_class(table: Any, folder: Path | None) -> StationClass:
    if isinstance(table, StationClass):
        return table
    values = read_table(table, _STATION_READERS, {}, folder, _key_fault)
    if values.get("arrivals") is SATURATED:
        values.update(arrivals=None, saturated=True)
    return StationClass(**values)


def read_station_classes(value: Any, folder: Path | None) -> Frozen[StationClass]:
    """The ``classes`` table of a station."""
    if not isinstance(value, Mapping):
        raise ModelError(f"expected a table for each class, by name, not {check.show(value)}")
    tables = {}
    for name, table in value.items():
        valid_name(name, "class")
        try:
            tables[name] = _station_class(table, folder)
        except ModelError as error:
            located = ModelError(f"{name!r}: {error}")
            located.job_class = name
            raise located from None
    return Frozen(tables)
