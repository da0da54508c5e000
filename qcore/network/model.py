"""The network that a user builds."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import MappingProxyType
from typing import Any

from qcore import _checks as check
from qcore._providers import provider
from qcore.errors import ModelError
from qcore.network.classes import MAX_CLASSES, MAX_POPULATION, JobClass, build_class
from qcore.network.fields import Frozen, class_fault, fault, valid_unicode
from qcore.network.graph import Graph
from qcore.network.process_schema import check_keys
from qcore.network.station import Station, build_station
from qcore.network.versions import check_version, versioned

MAX_STATIONS = 1_000_000


@contextmanager
def _under_key(key: str) -> Iterator[None]:
    try:
        yield
    except ModelError as error:
        raise ModelError(str(error), key=key) from None


class Network:
    """Stations and the routes between them. A ``population`` makes the network closed.

    Each station is checked when it is added, and the whole when it is loaded, solved or simulated.

    >>> network = Network()
    >>> network.add_station("cpu", arrivals={"rate": 1.3}, service={"rate": 1.5}, capacity=10)
    >>> network.add_station("disk", service={"mean": 0.4, "scv": 4})
    >>> network.add_route("cpu", "disk", 0.8)
    >>> network
    <Network of 2 stations, open>
    """

    # A pickle from before there were classes has none of its own.
    _classes: dict[str, JobClass] = Frozen()

    def __init__(
        self, name: str | None = None, *, population: int | None = None, time: str = "continuous"
    ) -> None:
        self.name = name
        self._stations: dict[str, Station] = {}
        self._classes = {}
        self._checked: Graph | None = None
        with _under_key("time"):
            self._time = check.choice(time, "time", ("continuous", "slotted"))
        self._time_written = False
        self.population = population

    @property
    def name(self) -> str | None:
        return self._name

    @name.setter
    def name(self, value: str | None) -> None:
        with _under_key("name"):
            if value is not None and not isinstance(value, str):
                raise ModelError(f"the network's name must be text, not {check.show(value)}")
            self._name = value and valid_unicode(value)

    @property
    def stations(self) -> Mapping[str, Station]:
        return MappingProxyType(self._stations)

    @property
    def classes(self) -> Mapping[str, JobClass]:
        return MappingProxyType(self._classes)

    @property
    def time(self) -> str:
        return self._time

    @property
    def population(self) -> int | None:
        return self._population

    @population.setter
    def population(self, value: int | None) -> None:
        with _under_key("population"):
            jobs = None if value is None else check.count(value, "population", most=MAX_POPULATION)
        self._population, self._checked = jobs, None

    @property
    def features(self) -> frozenset[str]:
        """What the model uses, such as ``"blocking"``. A method refuses any that it lacks."""
        return frozenset(map(str, graph_of(self).features))

    def add_station(
        self,
        name: str,
        *,
        service: Any = None,
        arrivals: Any = None,
        capacity: int | None = None,
        servers: float | str | None = None,
        routes: Mapping[str, float] | None = None,
        overflow: Mapping[str, float] | Sequence[str] | None = None,
        when_full: str | None = None,
        position: tuple[float, float] | None = None,
        failures: Any = None,
        discipline: str | None = None,
        classes: Mapping[str, Mapping[str, Any]] | None = None,
        patience: Any = None,
        abandon: Mapping[str, float] | None = None,
        speeds: Sequence[float] | None = None,
        routing: str | None = None,
        multiplier: float | None = None,
        **unknown: Any,
    ) -> None:
        """Add a station; the arguments are the keys of its table in a model file.

        ``service`` and ``arrivals`` are processes, their tables, arrays to replay, or sampler
        functions. ``arrivals`` may also be ``"saturated"``. ``failures`` is a table with the
        processes ``up`` and ``repair``, and perhaps ``"clock": "always"``. ``service`` may
        be ``"instant"``, or be left out if each class that comes has its own in ``classes``.
        """
        table = {
            "arrivals": arrivals,
            "service": service,
            "capacity": capacity,
            "servers": servers,
            "failures": failures,
            "routes": routes,
            "overflow": overflow,
            "when_full": when_full,
            "position": position,
            "discipline": discipline,
            "classes": classes,
            "patience": patience,
            "abandon": abandon,
            "speeds": speeds,
            "routing": routing,
            "multiplier": multiplier,
        }
        station = build_station(name, {k: x for k, x in table.items() if x is not None} | unknown)
        if name in self._stations:
            raise fault(name, None, "there is already a station of this name")
        check.count(len(self._stations) + 1, "the number of stations", most=MAX_STATIONS)
        self._put(station)

    def update_station(self, name: str, /, **changes: Any) -> None:
        """Change some of what ``add_station`` set. None restores a default."""
        self._put(build_station(name, changes, base=self._station(name)))

    def add_class(
        self,
        name: str,
        *,
        priority: int | None = None,
        arrivals: Any = None,
        path: Sequence[str] | None = None,
        population: int | None = None,
        reference: str | None = None,
        **unknown: Any,
    ) -> None:
        """Add a class of jobs; the arguments are the keys of its table in a model file.

        A flow has ``arrivals`` and a ``path``. A closed class has a ``population``, which starts
        at its ``reference``. Any other class gets its jobs from a station's ``classes``.
        """
        table = {
            "priority": priority,
            "arrivals": arrivals,
            "path": path,
            "population": population,
            "reference": reference,
        }
        job_class = build_class(name, table | unknown)
        if name in self._classes:
            raise class_fault(name, None, "there is already a class of this name")
        check.count(len(self._classes) + 1, "the number of classes", most=MAX_CLASSES)
        self._put_class(job_class)

    def update_class(self, name: str, /, **changes: Any) -> None:
        """Change some of what ``add_class`` set. None restores a default."""
        base = self._classes[check.choice(name, "class", self._classes)]
        self._put_class(build_class(name, changes, base=base))

    def _put_class(self, job_class: JobClass) -> None:
        if isinstance(self._classes, Frozen):
            self._classes = {}
        self._classes[job_class.name] = job_class
        self._checked = None

    def add_route(self, source: str, target: str, probability: float = 1.0) -> None:
        """Send this share of the jobs that finish at ``source`` to ``target``."""
        self._link("routes", source, target, probability)

    def add_overflow(self, source: str, target: str, probability: float = 1.0) -> None:
        """Send this share of the jobs that ``source`` refuses to ``target``."""
        self._link("overflow", source, target, probability)

    def _link(self, key: str, source: str, target: str, probability: float) -> None:
        links = self._station(source).given(key)
        if isinstance(links, tuple):
            raise fault(source, key, "it is a list; use update_station to change it")
        if self._station(target).name in links:
            raise fault(
                source, key, f"{target!r} is already there; use update_station to change it"
            )
        self.update_station(source, **{key: {**links, target: probability}})

    def _station(self, name: str) -> Station:
        return self._stations[check.choice(name, "station", self._stations)]

    def _put(self, station: Station) -> None:
        self._stations[station.name] = station
        self._checked = None

    def with_stations(self, stations: Iterable[Station]) -> "Network":
        """A copy in which these stations, already checked, replace those of the same names."""
        twin = self.copy()
        for station in stations:
            twin._put(station)
        return twin

    def copy(self) -> "Network":
        twin = Network.__new__(Network)
        twin.__dict__.update(
            self.__dict__, _stations=dict(self._stations), _classes=dict(self._classes)
        )
        return twin

    __copy__ = copy

    def validate(self) -> None:
        """Raise ``ModelError`` unless the stations make a network."""
        graph_of(self)

    @classmethod
    def from_dict(
        cls, model: Mapping[str, Any], *, folder: str | os.PathLike[str] | None = None
    ) -> "Network":
        """A network from the schema of a model file. Traces' paths are relative to ``folder``."""
        if not isinstance(model, Mapping):
            raise ModelError(f"a model must be a table of keys, not {check.show(model)}")
        check_version(model)
        check_keys(model, ("version", "name", "population", "time", "classes", "stations"))
        network = cls(
            model.get("name"),
            population=model.get("population"),
            time=model.get("time", "continuous"),
        )
        network._time_written = "time" in model
        stations = model.get("stations", {})
        if not isinstance(stations, Mapping):
            raise ModelError(f"stations must be a table by name, not {check.show(stations)}")
        check.count(len(stations), "the number of stations", least=0, most=MAX_STATIONS)
        if not isinstance(folder, str | os.PathLike | None):
            raise ModelError(f"folder must be a path, not {check.show(folder)}")
        base = None if folder is None else Path(folder)
        classes = model.get("classes", {})
        if not isinstance(classes, Mapping):
            problem = f"classes must be a table by name, not {check.show(classes)}"
            raise ModelError(problem, key="classes")
        check.count(len(classes), "the number of classes", least=0, most=MAX_CLASSES)
        for name, table in classes.items():
            network._put_class(build_class(name, table, folder=base))
        for name, table in stations.items():
            network._put(build_station(name, table, folder=base))
        network.validate()
        return network

    def to_dict(self) -> dict[str, Any]:
        """The network in the schema of a model file."""
        model: dict[str, Any] = {}
        if self.name is not None:
            model["name"] = self.name
        if self.population is not None:
            model["population"] = self.population
        if self._time_written or self.time != "continuous":
            model["time"] = self.time
        if self._classes:
            model["classes"] = {name: each.to_dict() for name, each in self._classes.items()}
        model["stations"] = {name: station.to_dict() for name, station in self._stations.items()}
        return versioned(model)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_checked": None}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Network) and all(
            getattr(self, key) == getattr(other, key)
            for key in ("name", "population", "time", "_stations", "_classes")
        )

    def __repr__(self) -> str:
        name = "" if self.name is None else f" {self.name!r}"
        kind = "open" if self.population is None else f"closed with {self.population} jobs"
        if count := len(self._classes):
            kind = f"with {count} class{'es' * (count > 1)}"
        return f"<Network{name} of {len(self._stations)} stations, {kind}>"

    def _repr_html_(self) -> str:
        return provider("views").html(self)


def graph_of(network: Network) -> Graph:
    """The checked, indexed form that the solvers work on. It is kept until the next change."""
    if not isinstance(network, Network):
        raise ModelError(
            f"expected a Network, not {check.show(network)}; see qcore.load and Network.from_dict"
        )
    if network._checked is None:
        stations = tuple(network._stations.values())
        classes = tuple(network._classes.values())
        network._checked = Graph(stations, network.population, network.time, classes)
    return network._checked
