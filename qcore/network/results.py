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
    """One station's measures. Times are those of accepted jobs, for one visit.

    ``arrival_rate`` is the offered rate, refused jobs included. ``utilization`` is per server,
    and so 0 with infinitely many. It is the share of a server's time spent serving;
    ``blocked_share`` is that spent holding a finished job, and ``down_share`` that under repair.
    ``abandon_probability`` is the share of accepted jobs whose patience ends; throughput and times
    are those of the others. ``optional_measures`` names those of the three that the model uses,
    and that tables show. ``classes`` has the same measures for each class that comes here.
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
        return required_detail(self.detail).departure_scv

    def wait_quantile(self, p: float) -> float:
        return required_detail(self.detail).wait_quantile(check.quantile_level(p))

    def response_quantile(self, p: float) -> float:
        return required_detail(self.detail).response_quantile(check.quantile_level(p))

    @property
    def wait_probability(self) -> float:
        """The share of accepted jobs that have to wait, those that abandon included."""
        known = getattr(self.detail, "wait_probability", None)
        return 1 - self.wait_cdf(0.0) if known is None else float(known)

    def wait_cdf(self, time: float) -> float:
        """The share of served jobs that wait at most this long."""
        return self._cdf("wait", time)

    def response_cdf(self, time: float) -> float:
        """The share of served jobs that leave the station within this time."""
        return self._cdf("response", time)

    def _cdf(self, kind: str, time: float) -> float:
        detail = required_detail(self.detail)
        if (time := check.number(time, "time")) < 0:
            return 0.0
        if cdf := getattr(detail, f"{kind}_cdf", None):
            return float(cdf(time))
        return level_of(getattr(detail, f"{kind}_quantile"), time)

    def to_dict(self) -> dict[str, float]:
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
    """The network as a whole. ``throughput`` and ``mean_response`` are those of jobs that finish.

    In a closed network they are the first station's throughput, and the time between a job's
    visits to it.
    """

    throughput: float
    loss_probability: float
    mean_jobs: float
    mean_response: float
    detail: ResponseDetail | None = field(default=None, repr=False, compare=False)

    def response_quantile(self, p: float) -> float:
        """A quantile of the end-to-end time; a ``QcoreWarning`` says when it is approximate."""
        time = end_to_end_quantile(self, check.quantile_level(p))
        for note in self.caveats:
            warnings.warn(note, QcoreWarning, stacklevel=2)
        return time

    @property
    def caveats(self) -> tuple[str, ...]:
        """What ``response_quantile`` warns of."""
        return getattr(self.detail, "caveats", ())

    def to_dict(self) -> dict[str, float]:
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
    """A number for every measure of every station and of the network.

    ``classes`` has the network's measures by the class in which a job entered or started.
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
    """The measures of a network, with their evidence.

    ``iterations`` counts the sweeps over the slowest loop, or a simulation's replications.
    ``half_width`` holds a simulation's 95% half-widths, and is None for analysis.
    ``low`` and ``high`` have the same shape, and bound the true values; see docs/errors.md.
    ``steps`` says what ``solve`` did to reach a precision, in order.
    ``own_loads`` ranks the stations as bottlenecks where failures or saturated arrivals make
    ``utilization`` a poor guide: each one's flow over the most that it could pass on its own.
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
        """One flat record for each "station", each "class", or each "station-class" that occurs.

        Any half-widths, and then the intervals, are further columns.
        """
        return _rows(self._table(by))

    def to_pandas(self, by: str = "station") -> Any:
        """A data frame with one row for each "station", "class" or "station-class"."""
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
