"""The network that a user builds."""

import copy
import os
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import MappingProxyType
from typing import Any

from qcore import _checks as check
from qcore._memory import within_memory
from qcore._providers import provider
from qcore.errors import ModelError
from qcore.network.classes import MAX_CLASSES, MAX_POPULATION, JobClass, build_class
from qcore.network.columns import StationList, StationTable, from_tables
from qcore.network.fields import (
    MAX_STATIONS,
    Frozen,
    are_plain_names,
    class_fault,
    fault,
    valid_unicode,
)
from qcore.network.graph import Graph
from qcore.network.process_schema import check_keys
from qcore.network.station import Station, build_station
from qcore.network.versions import check_version, versioned

# With fewer stations, a model's are made at once, which costs little and makes each read faster.
_FEWEST_IN_COLUMNS = 100


@contextmanager
def _under_key(key: str) -> Iterator[None]:
    try:
        yield
    except ModelError as error:
        raise ModelError(str(error), key=key) from None


class Network:
    """Stations, the routes between them, and any classes of jobs.

    Each station is checked when it is added, and the whole when it is loaded, solved or simulated.

    Parameters
    ----------
    name : str, optional
        Any text, for titles.
    population : int, optional
        The number of jobs that circulate. It makes the network closed.
    time : {"continuous", "slotted"}, default "continuous"
        In slotted time, times are whole numbers of slots: see `Geometric` and `MMBP`.

    See Also
    --------
    load : Read a network from a file.
    example : The bundled networks.

    Examples
    --------
    >>> import qcore as qc
    >>> net = qc.Network()
    >>> net.add_station("cpu", arrivals={"rate": 1.3}, service={"rate": 1.5}, capacity=10)
    >>> net.add_station("disk", service={"mean": 0.4, "scv": 4})
    >>> net.add_route("cpu", "disk", 0.8)
    >>> net
    <Network of 2 stations, open>
    """

    # A pickle from before there were classes has none of its own.
    _classes: dict[str, JobClass] = Frozen()

    def __init__(
        self, name: str | None = None, *, population: int | None = None, time: str = "continuous"
    ) -> None:
        self.name = name
        self._stations: dict[str, Station] | StationTable = {}
        self._classes = {}
        self._checked: Graph | None = None
        with _under_key("time"):
            self._time = check.choice(time, "time", ("continuous", "slotted"))
        self._time_written = False
        self.population = population

    @property
    def name(self) -> str | None:
        """The network's name, or None. It can be set."""
        return self._name

    @name.setter
    def name(self, value: str | None) -> None:
        with _under_key("name"):
            if value is not None and not isinstance(value, str):
                raise ModelError(f"the network's name must be text, not {check.show(value)}")
            self._name = value and valid_unicode(value)

    @property
    def stations(self) -> Mapping[str, Station]:
        """The stations by name, read-only. `update_station` changes one.

        Each has the keywords of `add_station` as its attributes, and ``to_dict()``.
        """
        return MappingProxyType(self._stations)

    @property
    def classes(self) -> Mapping[str, JobClass]:
        """The classes of jobs by name, read-only. `update_class` changes one.

        Each has the keywords of `add_class` as its attributes, and ``to_dict()``.
        """
        return MappingProxyType(self._classes)

    @property
    def time(self) -> str:
        """Either ``"continuous"`` or ``"slotted"``."""
        return self._time

    @property
    def population(self) -> int | None:
        """The number of jobs in a closed network without classes, or None. It can be set."""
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
        """Add a station. The arguments are the keys of its table in a model file.

        Where a process is asked for, give a `Process`, its table such as ``{"mean": 2, "scv": 4}``,
        the result of a fit, a frozen SciPy distribution, an array to replay, or a sampler function.
        Routes may name stations that are added later.

        Parameters
        ----------
        name : str
            A name that no other station has.
        service : process or "instant"
            The service time at one server. ``"instant"`` makes a router, which holds no job. It may
            be left out if each class that comes has its own in ``classes``.
        arrivals : process or "saturated", optional
            The gaps between arrivals from outside. A saturated station always has a job ready.
        capacity : int, optional
            The most jobs that it holds, those in service included. The default is no limit.
        servers : int or "infinite", default 1
            The number of servers.
        routes : mapping of str to float, optional
            Where served jobs go, as probabilities by station. The remainder leaves.
        overflow : mapping of str to float, or list of str, optional
            Where refused jobs go: probabilities by station, or stations to try in order. The
            remainder is lost.
        when_full : {"drop", "block"}, default "drop"
            With ``"block"``, a job that another station sends waits on that station's server until
            there is room here.
        position : (float, float), optional
            Where the station is drawn.
        failures : mapping, optional
            The processes ``up`` and ``repair`` of each server. The up time runs only while the
            server serves, unless the mapping has ``"clock": "always"``.
        discipline : {"fcfs", "lcfs", "ps", "priority", "preemptive"}, default "fcfs"
            The order of service; ``"ps"`` is processor sharing.
        classes : mapping of str to mapping, optional
            What differs here for each class: ``arrivals``, ``service``, ``patience``, ``routes``,
            and ``becomes``, the probabilities of switching to other classes after service.
        patience : process, optional
            How long a job waits for its service to begin before it gives up.
        abandon : mapping of str to float, optional
            Where the jobs that give up go, as probabilities by station. The remainder is lost.
        speeds : list of float, optional
            With n jobs present, service runs at ``speeds[n - 1]`` times its normal pace. The last
            value holds for more jobs.
        routing : {"random", "round-robin", "shortest-queue", "power-of-two"}, default "random"
            How one of the ``routes`` is chosen. All but the first need equal shares.
        multiplier : float, default 1
            The jobs that leave for each one served: 3 splits a job, and 0.25 combines four.
        **unknown
            Any other keyword is a `ModelError` that suggests the nearest name.

        Raises
        ------
        ModelError
            If a value is invalid, or the name is taken.

        Examples
        --------
        >>> import qcore as qc
        >>> net = qc.Network()
        >>> net.add_station("web", arrivals={"rate": 5}, service={"mean": 0.1}, routes={"db": 0.4})
        >>> net.add_station("db", service=qc.Erlang(3, mean=0.5), servers=2, capacity=20)
        >>> net.stations["db"].capacity
        20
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
        """Change some of what `add_station` set.

        Parameters
        ----------
        name : str
            The station.
        **changes
            Keywords of `add_station`. Each replaces the old value whole, and None restores the
            default.

        Raises
        ------
        ModelError
            If there is no such station, or a value is invalid.

        Examples
        --------
        >>> import qcore as qc
        >>> net = qc.example("feedback")
        >>> net.update_station("a", servers=2, capacity=None)
        >>> net.stations["a"].servers, net.stations["a"].capacity
        (2, None)
        """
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
        """Add a class of jobs. The arguments are the keys of its table in a model file.

        A flow has ``arrivals`` and a ``path``, and a closed class has a ``population``. Any other
        class gets its jobs from the ``classes`` of a station.

        Parameters
        ----------
        name : str
            A name that no other class has.
        priority : int, default 0
            Higher goes first, at stations whose discipline is ``"priority"`` or ``"preemptive"``.
        arrivals : process, optional
            The gaps between its arrivals, at the first station of its ``path``.
        path : list of str, optional
            The stations that its jobs visit, in order. A closed class goes round it.
        population : int, optional
            The number of its jobs that circulate. It makes the class closed.
        reference : str, optional
            The station where a closed class starts and its throughput counts. The default is the
            first of its path, or else of the network.
        **unknown
            Any other keyword is a `ModelError` that suggests the nearest name.

        Raises
        ------
        ModelError
            If a value is invalid, or the name is taken.

        Examples
        --------
        >>> import qcore as qc
        >>> net = qc.Network()
        >>> net.add_station("edge", service={"rate": 2})
        >>> net.add_station("trunk", service={"rate": 3})
        >>> net.add_class("video", arrivals={"rate": 1}, path=["edge", "trunk"])
        >>> round(qc.solve(net).classes["video"].mean_response, 6)
        1.5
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
        """Change some of what `add_class` set.

        Parameters
        ----------
        name : str
            The class.
        **changes
            Keywords of `add_class`. None restores the default.

        Raises
        ------
        ModelError
            If there is no such class, or a value is invalid.

        Examples
        --------
        >>> import qcore as qc
        >>> net = qc.example("flows")
        >>> net.update_class("flow0", priority=1)
        >>> net.classes["flow0"].priority
        1
        """
        base = self._classes[check.choice(name, "class", self._classes)]
        self._put_class(build_class(name, changes, base=base))

    def _put_class(self, job_class: JobClass) -> None:
        if isinstance(self._classes, Frozen):
            self._classes = {}
        self._classes[job_class.name] = job_class
        self._checked = None

    def add_route(self, source: str, target: str, probability: float = 1.0) -> None:
        """Send a share of the jobs that finish at one station to another.

        Parameters
        ----------
        source, target : str
            Stations that have been added. They may be the same.
        probability : float, default 1
            The share. Those of one source sum to at most 1, and the remainder leaves.

        Raises
        ------
        ModelError
            If a station is unknown, the route exists already, or the shares pass 1.

        Examples
        --------
        >>> import qcore as qc
        >>> net = qc.Network()
        >>> net.add_station("a", arrivals={"rate": 1}, service={"rate": 2}, capacity=3)
        >>> net.add_station("b", service={"rate": 2})
        >>> net.add_route("a", "b", 0.8)
        >>> dict(net.stations["a"].routes)
        {'b': 0.8}
        """
        self._link("routes", source, target, probability)

    def add_overflow(self, source: str, target: str, probability: float = 1.0) -> None:
        """Send a share of the jobs that one station refuses to another.

        Parameters
        ----------
        source, target : str
            Stations that have been added.
        probability : float, default 1
            The share. Those of one source sum to at most 1, and the remainder is lost.

        Raises
        ------
        ModelError
            If a station is unknown, the link exists already, the shares pass 1, or the source has a
            list as its ``overflow``.

        Examples
        --------
        >>> import qcore as qc
        >>> net = qc.Network()
        >>> net.add_station("a", arrivals={"rate": 1}, service={"rate": 2}, capacity=3)
        >>> net.add_station("b", service={"rate": 2})
        >>> net.add_overflow("a", "b")
        >>> round(qc.solve(net).stations["b"].arrival_rate * 15, 4)
        1.0
        """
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
        """Make a network that can be changed without changing this one.

        Returns
        -------
        Network
            The copy. It shares the processes, which are immutable.

        Examples
        --------
        >>> import qcore as qc
        >>> net = qc.example("feedback")
        >>> twin = net.copy()
        >>> twin.update_station("a", servers=2)
        >>> net.stations["a"].servers
        1
        """
        twin = Network.__new__(Network)
        twin.__dict__.update(
            self.__dict__, _stations=copy.copy(self._stations), _classes=dict(self._classes)
        )
        return twin

    __copy__ = copy

    def validate(self) -> None:
        """Check that the stations make a network, as loading, solving and simulating do.

        Raises
        ------
        ModelError
            If they do not: a route leads to no station, say, or jobs can never leave.

        Examples
        --------
        >>> import qcore as qc
        >>> net = qc.Network()
        >>> net.add_station("a", arrivals={"rate": 1}, service={"rate": 2}, routes={"b": 1})
        >>> try:
        ...     net.validate()
        ... except qc.ModelError as error:
        ...     print(error.station, error.key)
        a routes
        """
        graph_of(self)

    @classmethod
    def from_dict(
        cls, model: Mapping[str, Any], *, folder: str | os.PathLike[str] | None = None
    ) -> "Network":
        """Build a network from the tables of a model file.

        Parameters
        ----------
        model : mapping
            It has ``stations``, and perhaps ``version``, ``name``, ``population``, ``time`` and
            ``classes``.
        folder : str or path, optional
            Where relative paths to traces and saved processes start. The default is the working
            directory.

        Returns
        -------
        Network
            The network, checked as a whole.

        Raises
        ------
        ModelError
            If a key is unknown, or a value invalid.

        Examples
        --------
        >>> import qcore as qc
        >>> station = {"arrivals": {"rate": 1}, "service": {"rate": 2}}
        >>> qc.Network.from_dict({"stations": {"q": station}})
        <Network of 1 stations, open>
        """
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
        if len(stations) >= _FEWEST_IN_COLUMNS and are_plain_names(list(stations)):
            network._stations = from_tables(stations, base)
        else:
            for name, table in stations.items():
                network._put(build_station(name, table, folder=base))
        network.validate()
        return network

    @classmethod
    @within_memory
    def from_arrays(
        cls,
        routing: Any,
        arrival_rate: Any = None,
        service_rate: Any = None,
        *,
        arrival_scv: Any = 1,
        service_scv: Any = 1,
        capacity: Any = None,
        servers: Any = 1,
        names: Iterable[Any] | None = None,
        overflow: Any = None,
        population: int | None = None,
        name: str | None = None,
        **unknown: Any,
    ) -> "Network":
        """A network from a routing matrix, and a number or a vector for each parameter.

        The arrays are copied, and a large network makes an object for a station only when asked.

        Parameters
        ----------
        routing : array_like or SciPy sparse matrix, shape (n, n)
            ``routing[i, j]`` is the share of the jobs served at i that go on to j. What a row
            lacks of 1 leaves the network.
        arrival_rate : float or array_like, optional
            The rate of arrivals from outside; 0 where there are none.
        service_rate : float or array_like
            The rate of one server.
        arrival_scv, service_scv : float or array_like, default 1
            The squared coefficients of variation.
        capacity : int or array_like, optional
            The most jobs present, those in service included. None or ``inf`` is no limit.
        servers : int or array_like, default 1
            The number of servers, which may be ``inf``.
        names : sequence of str, optional
            By default "0", "1" and so on, or the index of ``routing`` if that is a data frame.
        overflow : array_like or SciPy sparse matrix, shape (n, n), optional
            Like ``routing``, for the jobs that a full station refuses.
        population : int, optional
            The number of jobs in a closed network.
        name : str, optional
            The network's own name.
        **unknown
            Refused, with the nearest of the names above.

        Returns
        -------
        Network
            Checked as a model file is.

        Raises
        ------
        ModelError
            If shapes disagree or a value is wrong. It names the station and the value.

        Examples
        --------
        >>> import qcore as qc
        >>> network = qc.Network.from_arrays(
        ...     routing=[[0, 0.5], [0, 0]], arrival_rate=[1, 0], service_rate=2, names=["a", "b"]
        ... )
        >>> round(qc.solve(network).stations["b"].utilization, 6)
        0.25
        """
        from qcore.network.from_arrays import stations_from_arrays

        vectors = {
            "arrival_rate": arrival_rate,
            "arrival_scv": arrival_scv,
            "service_rate": service_rate,
            "service_scv": service_scv,
            "capacity": capacity,
            "servers": servers,
        }
        check_keys(unknown, ("routing", *vectors, "names", "overflow", "population", "name"))
        if service_rate is None:
            raise ModelError("service_rate is missing; give a number, or one for each station")
        network = cls(name, population=population)
        return with_table(network, stations_from_arrays(routing, overflow, names, vectors))

    @classmethod
    @within_memory
    def from_pandas(
        cls,
        stations: Any,
        routes: Any = None,
        *,
        population: int | None = None,
        name: str | None = None,
        **unknown: Any,
    ) -> "Network":
        """A network from a data frame of stations and one of routes.

        Parameters
        ----------
        stations : pandas.DataFrame
            A row for each station, named by a column ``name`` or ``station``, or else by the
            index. The other columns are ``arrival_rate``, ``arrival_scv``, ``service_rate``,
            ``service_scv``, the same with ``mean`` for ``rate``, and any argument of
            `Network.add_station`. An empty cell leaves the default.
        routes : pandas.DataFrame, optional
            A row for each link, with the columns ``source``, ``target`` and ``probability``.
            ``overflow`` and ``abandon`` are the shares of refused and of impatient jobs.
        population : int, optional
            The number of jobs in a closed network.
        name : str, optional
            The network's own name.
        **unknown
            Refused, with the nearest of the names above.

        Returns
        -------
        Network
            Checked as a model file is.

        Raises
        ------
        ModelError
            If a column is unknown, a station or a route is repeated, or a value is wrong.

        Examples
        --------
        >>> import pandas as pd
        >>> import qcore as qc
        >>> stations = pd.DataFrame(
        ...     {"name": ["cpu", "disk"], "arrival_rate": [1, None], "service_rate": [2, 3]}
        ... )
        >>> routes = pd.DataFrame({"source": ["cpu"], "target": ["disk"], "probability": [0.8]})
        >>> qc.Network.from_pandas(stations, routes).stations["cpu"].routes
        {'disk': 0.8}
        """
        from qcore.network.from_pandas import tables_from_frames

        check_keys(unknown, ("stations", "routes", "population", "name"))
        tables = tables_from_frames(stations, routes)
        return cls.from_dict({"name": name, "population": population, "stations": tables})

    @classmethod
    @within_memory
    def from_networkx(cls, graph: Any, *, ignore: Collection[str] = ()) -> "Network":
        """A network from a directed graph of NetworkX, with a station for each node.

        Parameters
        ----------
        graph : networkx.DiGraph or networkx.MultiDiGraph
            A node's attributes are the columns of `Network.from_pandas`. An edge has a
            ``probability`` (or else a ``weight``), an ``overflow`` or an ``abandon``; with none,
            it takes all served jobs. The graph may have a ``name``, ``population``, ``time`` and
            ``classes``. Nodes that are whole numbers or tuples are named by their text.
        ignore : collection of str, optional
            Attributes to pass over, such as ``"color"``. Any other unknown one is refused.

        Returns
        -------
        Network
            Checked as a model file is.

        Raises
        ------
        ModelError
            If the graph is undirected, two parallel edges are of one kind, or a value is wrong.

        Examples
        --------
        >>> import networkx as nx
        >>> import qcore as qc
        >>> graph = nx.DiGraph()
        >>> graph.add_node("cpu", arrival_rate=1, service_rate=2, capacity=10)
        >>> graph.add_node("disk", service_mean=0.4, service_scv=4)
        >>> graph.add_edge("cpu", "disk", probability=0.8)
        >>> qc.Network.from_networkx(graph)
        <Network of 2 stations, open>
        """
        from qcore.network.digraphs import model_from_digraph

        return cls.from_dict(model_from_digraph(graph, ignore))

    @within_memory
    def to_networkx(self) -> Any:
        """The network as a directed graph, from which `Network.from_networkx` makes its equal.

        Returns
        -------
        networkx.DiGraph
            A law that was given by its mean and SCV becomes numbers, such as ``service_rate``;
            any other stays a process. Class paths and an ordered overflow are attributes, and
            not edges.

        Examples
        --------
        >>> import qcore as qc
        >>> graph = qc.example("feedback").to_networkx()
        >>> graph.nodes["b"]
        {'service_rate': 1.5, 'service_scv': 0.2, 'capacity': 10}
        >>> graph.edges["c", "a"]
        {'probability': 0.25}
        """
        from qcore.network.digraphs import digraph_of

        self.validate()
        model = self._model(JobClass.given_keys, Station.given_keys)
        stations = model.pop("stations")
        return digraph_of(model, stations.items())

    def to_dict(self) -> dict[str, Any]:
        """Give the network as the tables of a model file.

        Returns
        -------
        dict
            What `from_dict` takes.

        Raises
        ------
        UnsupportedError
            If a process has no table, as a sampler function has none.

        Examples
        --------
        >>> import qcore as qc
        >>> net = qc.Network()
        >>> net.add_station("q", arrivals={"rate": 1}, service={"rate": 2})
        >>> net.to_dict()["stations"]
        {'q': {'arrivals': {'rate': 1.0}, 'service': {'rate': 2.0}}}
        >>> qc.Network.from_dict(net.to_dict()) == net
        True
        """
        return versioned(self._model(JobClass.to_dict, Station.to_dict))

    def _model(
        self,
        of_class: Callable[[JobClass], dict[str, Any]],
        of_station: Callable[[Station], dict[str, Any]],
    ) -> dict[str, Any]:
        model: dict[str, Any] = {}
        if self.name is not None:
            model["name"] = self.name
        if self.population is not None:
            model["population"] = self.population
        if self._time_written or self.time != "continuous":
            model["time"] = self.time
        if self._classes:
            model["classes"] = {name: of_class(each) for name, each in self._classes.items()}
        if isinstance(self._stations, StationTable):
            model["stations"] = self._stations.tables(of_station)
        else:
            model["stations"] = {name: of_station(each) for name, each in self._stations.items()}
        return model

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


def with_table(network: Network, stations: StationTable) -> Network:
    """The network, which was empty, with these stations and checked."""
    few = len(stations) < _FEWEST_IN_COLUMNS
    network._stations, network._checked = stations.copy() if few else stations, None
    network.validate()
    return network


def graph_of(network: Network) -> Graph:
    """The checked, indexed form that the solvers work on. It is kept until the next change."""
    if not isinstance(network, Network):
        raise ModelError(
            f"expected a Network, not {check.show(network)}; see qcore.load and Network.from_dict"
        )
    if network._checked is None:
        given = network._stations
        stations: Sequence[Station] = (
            tuple(given.values())
            if isinstance(given, dict)
            else StationList(given.columns, given.objects)
        )
        classes = tuple(network._classes.values())
        network._checked = Graph(stations, network.population, network.time, classes)
    return network._checked
