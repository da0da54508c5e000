"""What solving or simulating a network gives."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol, SupportsIndex, TypeVar, cast

import numpy as np

from qcore import _checks as check
from qcore._checks import Array
from qcore._providers import Viewable
from qcore.errors import ModelError, QcoreWarning, UnsupportedError
from qcore.network.features import OPTIONAL_MEASURES, Feature
from qcore.network.fields import Frozen
from qcore.network.levels import level_of
from qcore.queues.measures import MEASURES
from qcore.queues.result import QueueResult

if TYPE_CHECKING:
    from qcore.network.graph import Graph

STATION_MEASURES = MEASURES
NETWORK_MEASURES = ("throughput", "loss_probability", "mean_jobs", "mean_response")
ENDS = ("low", "high")


class ResponseDetail(Protocol):
    def response_quantile(self, p: float) -> float: ...


class StationDetail(ResponseDetail, Protocol):
    """The distributions behind a station's means. It pickles, and may compute on demand.

    One from analysis also has ``response_transform()``: the Laplace transform of the response
    time, or of a law much like it, and that law's mean. One may have ``wait_probability``,
    ``wait_cdf`` and ``response_cdf``; otherwise they are found from its quantiles.
    """

    @property
    def jobs_distribution(self) -> Array: ...

    @property
    def departure_scv(self) -> float: ...

    def wait_quantile(self, p: float) -> float: ...


def required_detail(detail: Any) -> Any:
    if detail is None:
        raise UnsupportedError(
            "this result holds means only; for distributions and quantiles use "
            "method='multiscale', or simulate"
        )
    return detail


Part = TypeVar("Part")


class ByClass(Frozen[Part]):
    """Results by the name of a class, in the order of the model."""

    _advice = "a result is read-only"

    def __missing__(self, name: str) -> Part:
        hint = check.suggestion(name, self) if self else "there are none"
        raise KeyError(f"there is no class {check.show(name)} here; {hint}")


NO_CLASSES = ByClass[Any]()


@dataclass(frozen=True, slots=True, repr=False)
class StationResult:
    """One station's measures, as in ``result.stations[name]``.

    Times are those of served jobs, for one visit. Distributions are computed when they are first
    asked for; a method that has only means raises `UnsupportedError` for them.

    Attributes
    ----------
    arrival_rate : float
        The jobs offered in a unit of time, refused ones included.
    throughput : float
        The jobs served in a unit of time.
    loss_probability : float
        The share of offered jobs that are refused.
    utilization : float
        The share of time that a server is serving; 0 with infinitely many.
    mean_jobs, var_jobs : float
        The mean and variance of the number of jobs at a random time, those in service included.
    mean_wait : float
        A served job's mean time without a server's attention.
    mean_response : float
        Its mean time at the station, with its service and any repairs and blocking.
    blocked_share, down_share : float
        The shares of time that a server holds a finished job, and that it is under repair. It is
        idle for what these and ``utilization`` leave.
    abandon_probability : float
        The share of accepted jobs whose patience ends.
    optional_measures : tuple of str
        Those of the last three that the model uses, and that tables show.
    classes : mapping of str to StationResult
        The same measures for each class that comes here.

    Examples
    --------
    >>> import qcore as qc
    >>> net = qc.Network()
    >>> net.add_station("q", arrivals={"rate": 1}, service={"rate": 2})
    >>> station = qc.solve(net).stations["q"]
    >>> station.utilization, station.mean_jobs, station.mean_wait
    (0.5, 1.0, 0.5)
    """

    arrival_rate: float
    throughput: float
    loss_probability: float
    utilization: float
    mean_jobs: float
    var_jobs: float
    mean_wait: float
    mean_response: float
    detail: StationDetail | None = field(default=None, repr=False, compare=False)
    blocked_share: float = 0.0
    down_share: float = 0.0
    optional_measures: tuple[str, ...] = field(default=(), compare=False)
    abandon_probability: float = 0.0
    classes: Mapping[str, "StationResult"] = NO_CLASSES

    @property
    def jobs_distribution(self) -> Array:
        """P(n jobs) for n = 0, 1, …, at a random time, to the capacity or until negligible."""
        return required_detail(self.detail).jobs_distribution

    @property
    def departure_scv(self) -> float:
        """The SCV of the gaps between its completions."""
        return required_detail(self.detail).departure_scv

    def wait_quantile(self, p: float) -> float:
        """Give the time that a share of the served jobs wait at most.

        Parameters
        ----------
        p : float
            The level, at least 0 and below 1.

        Returns
        -------
        float
            The quantile. It is 0 if at least that share does not wait.

        Examples
        --------
        >>> import qcore as qc
        >>> net = qc.Network()
        >>> net.add_station("q", arrivals={"rate": 1}, service={"rate": 2})
        >>> station = qc.solve(net).stations["q"]
        >>> round(station.wait_quantile(0.95), 3)
        2.303
        """
        return required_detail(self.detail).wait_quantile(check.quantile_level(p))

    def response_quantile(self, p: float) -> float:
        """Give the time within which a share of the served jobs leave the station.

        Parameters
        ----------
        p : float
            The level, at least 0 and below 1.

        Returns
        -------
        float
            The quantile of the response time.

        Examples
        --------
        >>> import qcore as qc
        >>> net = qc.Network()
        >>> net.add_station("q", arrivals={"rate": 1}, service={"rate": 2})
        >>> station = qc.solve(net).stations["q"]
        >>> round(station.response_quantile(0.5), 3)
        0.693
        """
        return required_detail(self.detail).response_quantile(check.quantile_level(p))

    @property
    def wait_probability(self) -> float:
        """The share of accepted jobs that have to wait, those that abandon included."""
        known = getattr(self.detail, "wait_probability", None)
        return 1 - self.wait_cdf(0.0) if known is None else float(known)

    def wait_cdf(self, time: float) -> float:
        """Give the share of served jobs that wait at most a time.

        Parameters
        ----------
        time : float
            The time.

        Returns
        -------
        float
            P(wait ≤ time), the jobs that do not wait included.

        Examples
        --------
        >>> import qcore as qc
        >>> net = qc.Network()
        >>> net.add_station("q", arrivals={"rate": 1}, service={"rate": 2})
        >>> station = qc.solve(net).stations["q"]
        >>> round(station.wait_cdf(1), 3)
        0.816
        """
        return self._cdf("wait", time)

    def response_cdf(self, time: float) -> float:
        """Give the share of served jobs that leave the station within a time.

        Parameters
        ----------
        time : float
            The time.

        Returns
        -------
        float
            P(response ≤ time).

        Examples
        --------
        >>> import qcore as qc
        >>> net = qc.Network()
        >>> net.add_station("q", arrivals={"rate": 1}, service={"rate": 2})
        >>> station = qc.solve(net).stations["q"]
        >>> round(station.response_cdf(1), 3)
        0.632
        """
        return self._cdf("response", time)

    def _cdf(self, kind: str, time: float) -> float:
        detail = required_detail(self.detail)
        if (time := check.number(time, "time")) < 0:
            return 0.0
        if cdf := getattr(detail, f"{kind}_cdf", None):
            return float(cdf(time))
        return level_of(getattr(detail, f"{kind}_quantile"), time)

    def to_dict(self) -> dict[str, float]:
        """Give the measures that tables show.

        Returns
        -------
        dict of str to float
            The eight usual measures, and then the ``optional_measures``.

        Examples
        --------
        >>> import qcore as qc
        >>> net = qc.Network()
        >>> net.add_station("q", arrivals={"rate": 1}, service={"rate": 2})
        >>> station = qc.solve(net).stations["q"]
        >>> station.to_dict()["mean_response"]
        1.0
        """
        return {key: float(getattr(self, key)) for key in STATION_MEASURES + self.optional_measures}

    def __repr__(self) -> str:
        keys = STATION_MEASURES + self.optional_measures
        return f"StationResult({', '.join(f'{key}={getattr(self, key)!r}' for key in keys)})"


def result_of_queue(queue: QueueResult, detail: StationDetail) -> StationResult:
    """The result of a station that was solved as this queue."""
    values: dict[str, Any] = queue.to_dict()
    return StationResult(**values, detail=detail)


def _restore_in_order(result: Any, values: list[Any]) -> None:
    type(result).__init__(result, *values)


# A pickle lists the fields in order, so a new one goes last, and older pickles get its default.
# This is set from outside since, before Python 3.11.4, the decorator overwrites the method.
StationResult.__setstate__ = _restore_in_order  # type: ignore[attr-defined]


class _Unvisited:
    jobs_distribution = check.frozen(np.ones(1))
    departure_scv = 0.0

    def wait_quantile(self, p: float) -> float:
        return 0.0

    def response_quantile(self, p: float) -> float:
        return 0.0


UNVISITED = StationResult(0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, _Unvisited())
"""The result of a station that no job reaches."""


def absent_classes(graph: "Graph") -> list[str]:
    """A warning for each class that no job ever has."""
    present = set(graph.stages.job_class) if graph.classes else ()
    absent = (each for c, each in enumerate(graph.classes) if c not in present)
    return [f"class {each.name!r}: no job has it" for each in absent]


def as_reported(graph: "Graph", results: Sequence[StationResult]) -> Sequence[StationResult]:
    """One result a station, each showing the optional measures that the model uses."""
    if not (shown := graph.optional_measures):
        return results
    reported = []
    for station, result in zip(graph.stations, results, strict=True):
        failures, down = station.failures, result.down_share
        if result is UNVISITED and failures and failures.up.can_be_analysed:
            down = failures.down_share(0.0) if failures.repair.can_be_analysed else 0.0
        own = {c: replace(x, optional_measures=shown) for c, x in result.classes.items()}
        reported.append(
            replace(result, down_share=down, optional_measures=shown, classes=ByClass(own))
        )
    return reported


def own_loads(graph: "Graph", results: Iterable[StationResult], loss: float) -> tuple[float, ...]:
    """For ``Result.own_loads``; ``loss`` is the network's."""
    if graph.features.keys().isdisjoint((Feature.SATURATED, Feature.FAILURES)):
        return ()
    loads = []
    for station, result in zip(graph.stations, results, strict=True):
        load, down = result.utilization, result.down_share
        if station.failures:
            load = load / (1 - down) if station.failures.always and down < 1 else load + down
        # A saturated station is busy even with jobs that a slower one will refuse.
        loads.append(load * (1 - loss) if station.saturated else load)
    return tuple(loads)


@dataclass(frozen=True, slots=True)
class NetworkResult:
    """The measures from end to end, as in ``result.network`` and ``result.classes[name]``.

    Attributes
    ----------
    throughput : float
        The jobs that finish in a unit of time. In a closed network it is the first station's
        throughput, and for a closed class that at its reference station.
    loss_probability : float
        The share of external arrivals that never finish.
    mean_jobs : float
        The mean number of jobs at all stations together.
    mean_response : float
        The mean time in the network of the jobs that finish. For closed jobs it is the time between
        two visits to that station.

    Examples
    --------
    >>> import qcore as qc
    >>> net = qc.Network()
    >>> net.add_station("q", arrivals={"rate": 1}, service={"rate": 2})
    >>> total = qc.solve(net).network
    >>> total.throughput, total.mean_response
    (1.0, 1.0)
    """

    throughput: float
    loss_probability: float
    mean_jobs: float
    mean_response: float
    detail: ResponseDetail | None = field(default=None, repr=False, compare=False)

    def response_quantile(self, p: float) -> float:
        """Give the time within which a share of the jobs that finish do so.

        Parameters
        ----------
        p : float
            The level, at least 0 and below 1.

        Returns
        -------
        float
            The quantile of the end-to-end time.

        Warns
        -----
        QcoreWarning
            If it is approximate: most methods take the times of a job's visits as independent.

        Examples
        --------
        >>> import qcore as qc
        >>> net = qc.Network()
        >>> net.add_station("q", arrivals={"rate": 1}, service={"rate": 2})
        >>> round(qc.solve(net).network.response_quantile(0.5), 3)
        0.693
        """
        time = end_to_end_quantile(self, check.quantile_level(p))
        for note in self.caveats:
            warnings.warn(note, QcoreWarning, stacklevel=2)
        return time

    @property
    def caveats(self) -> tuple[str, ...]:
        """What ``response_quantile`` warns of."""
        return getattr(self.detail, "caveats", ())

    def to_dict(self) -> dict[str, float]:
        """Give the four measures by name.

        Returns
        -------
        dict of str to float
            The attributes.

        Examples
        --------
        >>> import qcore as qc
        >>> net = qc.Network()
        >>> net.add_station("q", arrivals={"rate": 1}, service={"rate": 2})
        >>> qc.solve(net).network.to_dict()
        {'throughput': 1.0, 'loss_probability': 0.0, 'mean_jobs': 1.0, 'mean_response': 1.0}
        """
        return {key: float(getattr(self, key)) for key in NETWORK_MEASURES}


def end_to_end_quantile(part: NetworkResult, p: float) -> float:
    """Without its warnings. It is 0 for a class in which no job enters or starts."""
    if part.detail is None and not any(part.to_dict().values()):
        return 0.0
    return float(required_detail(part.detail).response_quantile(p))


class StationResults(dict[str, StationResult]):
    """Results by station name, in the order of the model."""

    def __missing__(self, name: str) -> StationResult:
        raise KeyError(f"there is no station {check.show(name)}; {check.suggestion(name, self)}")

    def columns(self) -> dict[str, Array]:
        """The measures that tables show, each for all stations."""
        return _columns(self.values())

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[Any, ...]:
        return StationResults, (), None, None, iter(self.items())


def _columns(parts: Iterable[StationResult | NetworkResult]) -> dict[str, Array]:
    rows = [part.to_dict() for part in parts]
    return {key: np.array([row[key] for row in rows]) for key in rows[0]}


def _rows(columns: Mapping[str, Any]) -> list[dict[str, Any]]:
    lists = (x if isinstance(x, list) else x.tolist() for x in columns.values())
    return [dict(zip(columns, row, strict=False)) for row in zip(*lists, strict=True)]


@dataclass(frozen=True, repr=False)
class Measures:
    """A number for every measure, as in a result's ``low``, ``high`` and ``half_width``.

    Attributes
    ----------
    stations : mapping of str to StationResult
        Each station's measures, in the order of the model.
    network : NetworkResult
        The measures from end to end.
    classes : mapping of str to NetworkResult
        The same by the class in which a job entered or started. It is empty without classes.

    Examples
    --------
    >>> import qcore as qc
    >>> result = qc.solve(qc.example("feedback"))
    >>> result.low.network.mean_jobs <= result.network.mean_jobs <= result.high.network.mean_jobs
    True
    """

    stations: Mapping[str, StationResult]
    network: NetworkResult
    classes: Mapping[str, NetworkResult] = NO_CLASSES

    def __post_init__(self) -> None:
        if not isinstance(self.stations, StationResults):
            object.__setattr__(self, "stations", StationResults(self.stations))
        if not isinstance(self.classes, ByClass):
            object.__setattr__(self, "classes", ByClass(self.classes))

    def to_dict(self) -> dict[str, Any]:
        """Give the numbers as nested dictionaries.

        Returns
        -------
        dict
            It has ``stations`` and ``network``, and ``classes`` if the model has any.

        Examples
        --------
        >>> import qcore as qc
        >>> net = qc.Network()
        >>> net.add_station("q", arrivals={"rate": 1}, service={"rate": 2})
        >>> qc.solve(net).high.to_dict()["stations"]["q"]["mean_jobs"]
        1.0
        """
        stations = dict(zip(self.stations, _rows(_columns_of(self, "station")), strict=True))
        table: dict[str, Any] = {"stations": stations, "network": self.network.to_dict()}
        if self.classes:
            for name, each in self.stations.items():
                stations[name]["classes"] = {c: x.to_dict() for c, x in each.classes.items()}
            table["classes"] = {name: each.to_dict() for name, each in self.classes.items()}
        return table

    def __repr__(self) -> str:
        return f"<Measures of {len(self.stations)} stations>"


Bounds = tuple[Measures, Measures]
SHARES = frozenset({"loss_probability", "utilization", *OPTIONAL_MEASURES})


class ErrorModel(Protocol):
    """How far off a result may be. Both parts may be computed on demand."""

    @property
    def bounds(self) -> Bounds | None: ...

    @property
    def warnings(self) -> tuple[str, ...]: ...


@dataclass(frozen=True)
class KnownErrors:
    """An error model with nothing left to compute."""

    bounds: Bounds | None
    warnings: tuple[str, ...] = ()


_GROUPS = {"station": ("station",), "class": ("class",), "station-class": ("station", "class")}
GROUPINGS = tuple(_GROUPS)


def part_at(measures: Measures, station: str | None, job_class: str | None = None) -> Any:
    """The result of a station or else of the network, for one class or else for all."""
    if station is None:
        return measures.network if job_class is None else measures.classes[job_class]
    total = measures.stations[station]
    return total if job_class is None else total.classes.get(job_class, UNVISITED)


def parts_of(measures: Measures, by: str) -> dict[tuple[str, ...], Any]:
    """The results of one of the ``GROUPINGS``, by their names."""
    if by == "station-class":
        stations = measures.stations.items()
        return {(name, c): own for name, each in stations for c, own in each.classes.items()}
    group = measures.stations if by == "station" else measures.classes
    return {(name,): part for name, part in group.items()}


def _columns_of(measures: Measures, by: str) -> dict[str, Array]:
    if by == "station":
        return cast(StationResults, measures.stations).columns()
    return _columns(parts_of(measures, by).values())


def partwise(make: Callable[..., Any], first: Measures, *others: Measures) -> Measures:
    """What ``make`` gives for each station, class and total, from that part of all of these."""

    def station(*parts: StationResult) -> StationResult:
        made = make(*parts)
        if not parts[0].classes:
            return made
        own = {c: make(*(part.classes[c] for part in parts)) for c in parts[0].classes}
        return replace(made, classes=ByClass(own))

    every = first, *others
    return Measures(
        {name: station(*(each.stations[name] for each in every)) for name in first.stations},
        make(*(each.network for each in every)),
        {name: make(*(each.classes[name] for each in every)) for name in first.classes},
    )


def amended(result: "Result", **changes: Any) -> "Result":
    """Like ``dataclasses.replace``, which would compute the intervals to read the warnings."""
    twin = object.__new__(type(result))
    vars(twin).update(vars(result), **changes)
    vars(twin).pop("_bounds", None)
    twin.__post_init__()
    return twin


def _shifted(values: Measures, widths: Measures, sign: int) -> Measures:
    def moved(part: Any, by: Any) -> Any:
        ends = {key: max(x + sign * getattr(by, key), 0.0) for key, x in part.to_dict().items()}
        ends.update({key: min(ends[key], 1.0) for key in SHARES.intersection(ends)})
        return replace(part, detail=by.detail and by.detail.end(sign), **ends)

    return partwise(moved, values, widths)


class _Warnings:
    """The field ``warnings``: those given, and then the error model's, which wait until read."""

    def __get__(self, result: "Result | None", owner: type) -> tuple[str, ...]:
        if result is None:
            return ()
        given, errors = result.given_warnings, result.error_model
        return (
            given if errors is None else (*given, *(w for w in errors.warnings if w not in given))
        )

    def __set__(self, result: "Result", given: tuple[str, ...]) -> None:
        vars(result)["warnings"] = given


@dataclass(frozen=True, repr=False, kw_only=True)
class Result(Viewable, Measures):
    """The measures of a network with their evidence, as `solve` and `simulate` return them.

    A result is immutable, pickles, and prints as a table.

    Attributes
    ----------
    stations : mapping of str to StationResult
        Each station's measures, in the order of the model.
    network : NetworkResult
        The measures from end to end.
    classes : mapping of str to NetworkResult
        The same by the class in which a job entered or started. It is empty without classes.
    method : str
        The method that ran.
    converged : bool
        False if a simulation or a solve did not reach its precision, or cannot be trusted.
    iterations : int
        The sweeps over the slowest loop, or a simulation's replications.
    residual : float
        What the method's iteration left unsettled. From ``exact`` it bounds the relative error
        of every state's probability.
    warnings : tuple of str
        The inputs that were approximated, and the stations whose figures are in doubt.
    half_width : Measures or None
        A simulation's 95% half-widths. It is None for analysis.
    steps : tuple of str
        What `solve` did to reach a ``precision``, in order.
    own_loads : tuple of float
        Each station's flow over the most that it could pass on its own. It ranks the bottlenecks
        where failures or saturated arrivals make ``utilization`` a poor guide, and is otherwise
        empty.

    Examples
    --------
    >>> import qcore as qc
    >>> net = qc.Network()
    >>> net.add_station("q", arrivals={"rate": 1}, service={"rate": 2})
    >>> result = qc.solve(net)
    >>> result.method, result.stations["q"].mean_wait, result.network.throughput
    ('jackson', 0.5, 1.0)
    """

    method: str
    converged: bool = True
    iterations: int = 1
    residual: float = 0.0
    warnings: _Warnings = _Warnings()
    half_width: Measures | None = None
    own_loads: tuple[float, ...] = ()
    error_model: ErrorModel | None = field(default=None, compare=False)
    steps: tuple[str, ...] = ()

    @property
    def given_warnings(self) -> tuple[str, ...]:
        """The ``warnings`` that are known without computing the intervals."""
        return cast(tuple[str, ...], vars(self)["warnings"])

    @cached_property
    def _bounds(self) -> Bounds | None:
        if self.error_model is not None:
            return self.error_model.bounds
        if self.half_width is None:
            return None
        return _shifted(self, self.half_width, -1), _shifted(self, self.half_width, 1)

    @property
    def low(self) -> Measures | None:
        """The lower end of each measure's interval, or None if the method knows of none."""
        return self._bounds and self._bounds[0]

    @property
    def high(self) -> Measures | None:
        """The upper end of each measure's interval, or None if the method knows of none."""
        return self._bounds and self._bounds[1]

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the intervals, and not the model that they would be found from."""
        state = {key: value for key, value in vars(self).items() if key != "_bounds"}
        if (errors := self.error_model) is not None:
            state["error_model"] = KnownErrors(errors.bounds, errors.warnings)
        return state

    def to_dict(self) -> dict[str, Any]:
        """Give the means, their intervals and the evidence, as ``--format json`` does.

        Returns
        -------
        dict
            It has ``method``, ``converged``, ``iterations``, ``warnings``, ``stations``,
            ``network``, ``low`` and ``high``; and ``classes``, ``steps`` and ``half_width`` where
            there are any.

        Examples
        --------
        >>> import qcore as qc
        >>> net = qc.Network()
        >>> net.add_station("q", arrivals={"rate": 1}, service={"rate": 2})
        >>> qc.solve(net).to_dict()["stations"]["q"]["utilization"]
        0.5
        """
        table = {
            "method": self.method,
            "converged": self.converged,
            "iterations": self.iterations,
            "warnings": list(self.warnings),
            **super().to_dict(),
        }
        if self.steps:
            table["steps"] = list(self.steps)
        if self.half_width is not None:
            table["half_width"] = self.half_width.to_dict()
        for end, measures in zip(ENDS, self._bounds or (None, None), strict=True):
            table[end] = measures and measures.to_dict()
        return table

    def records(self, by: str = "station") -> list[dict[str, Any]]:
        """Give the measures as flat rows.

        Parameters
        ----------
        by : {"station", "class", "station-class"}, default "station"
            What a row is for: a station, a class from end to end, or a class at a station that it
            visits.

        Returns
        -------
        list of dict
            Each has the names and the measures, then any half-widths and intervals, such as
            ``mean_jobs_low``.

        Raises
        ------
        ModelError
            If it is by class, and the model has no classes.

        Examples
        --------
        >>> import qcore as qc
        >>> net = qc.Network()
        >>> net.add_station("q", arrivals={"rate": 1}, service={"rate": 2})
        >>> (row,) = qc.solve(net).records()
        >>> row["station"], row["mean_jobs"], row["mean_jobs_high"]
        ('q', 1.0, 1.0)
        """
        return _rows(self._table(by))

    def to_pandas(self, by: str = "station") -> Any:
        """Give the measures as a data frame.

        Parameters
        ----------
        by : {"station", "class", "station-class"}, default "station"
            What a row is for: a station, a class from end to end, or a class at a station that it
            visits.

        Returns
        -------
        pandas.DataFrame
            The rows of `records`, indexed by their names.

        Raises
        ------
        ModelError
            If it is by class, and the model has no classes.
        MissingExtraError
            If pandas is not installed.

        Examples
        --------
        >>> import qcore as qc
        >>> qc.solve(qc.example("feedback")).to_pandas().index.tolist()
        ['a', 'b', 'c']
        """
        frame = check.extra("pandas", "pandas").DataFrame(self._table(by))
        return frame.set_index(list(_GROUPS[by]))

    def _table(self, by: str) -> dict[str, Any]:
        keys = _GROUPS[check.choice(by, "grouping", _GROUPS)]
        if by != "station" and not self.classes:
            raise ModelError(f"there are no results by {by}: the model has no classes")
        names = [self.stations] if by == "station" else zip(*parts_of(self, by), strict=True)
        table: dict[str, Any] = dict(zip(keys, map(list, names), strict=True))
        table |= _columns_of(self, by)
        if self.half_width is not None:
            widths = _columns_of(self.half_width, by)
            table |= {f"{key}_half_width": x for key, x in widths.items()}
            # The optional measures go last, so that the usual columns keep their places.
            for suffix in ("", "_half_width"):
                for key in filter(OPTIONAL_MEASURES.__contains__, widths):
                    table[key + suffix] = table.pop(key + suffix)
        for end, measures in zip(ENDS, self._bounds or (), strict=False):
            table |= {f"{key}_{end}": x for key, x in _columns_of(measures, by).items()}
        return table
