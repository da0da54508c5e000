"""A model solved over a grid of parameter values."""

import itertools
import math
import operator
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from qcore import _checks as check
from qcore._checks import Array
from qcore._providers import Viewable
from qcore._renamed import Restorable
from qcore.analysis.intervals import quick_warnings
from qcore.analysis.methods import METHODS
from qcore.analysis.resolving import Memory
from qcore.errors import ModelError, QcoreError, QcoreWarning
from qcore.network import Network
from qcore.network.features import OPTIONAL_MEASURES
from qcore.network.model import graph_of
from qcore.network.results import NETWORK_MEASURES, STATION_MEASURES, Measures
from qcore.precision import solve
from qcore.studies import executors
from qcore.studies.grid import MAX_SWEEP_POINTS, values_of
from qcore.studies.measures import SERVICE_LEVELS, Measure, class_measures, measures_named
from qcore.studies.parameters import Parameter, check_distinct, parameter, with_values
from qcore.studies.progress import counting
from qcore.studies.verification import SIMULATION, shared_options, with_study_advice

__all__ = ["Sweep", "sweep"]

MAX_SWEEP_NUMBERS = 10_000_000
MAX_SWEEP_WORKERS = 256
_MOST_LEADING = 10
_LEADING_KEYS = ("loss_probability", "utilization", "mean_jobs", *OPTIONAL_MEASURES)
_STATION_NUMBERS = operator.attrgetter(*STATION_MEASURES)
_NETWORK_NUMBERS = operator.attrgetter(*NETWORK_MEASURES)


class _Outcome(NamedTuple):
    """What is kept of a point: whole results would be large, and slow to send."""

    numbers: Sequence[float] = ()
    method: str | None = None
    converged: bool | None = None
    warnings: tuple[str, ...] = ()
    error: str | None = None
    invalid: bool = False


_NOT_RUN = _Outcome(error="not run: the sweep was interrupted")


def _has_width(measure: Measure) -> bool:
    return measure.key in (*STATION_MEASURES, *OPTIONAL_MEASURES, *SERVICE_LEVELS)


@dataclass(frozen=True)
class _Job:
    """Everything that a worker needs. Without ``measures`` it reads all the plain ones."""

    network: Network
    parameters: list[Parameter]
    axes: list[list[Any]]
    measures: list[Measure] | None
    method: str
    options: dict[str, Any]
    memory: Memory

    def __call__(self, part: range) -> list[_Outcome]:
        return list(map(self.outcome, part))

    def outcome(self, point: int) -> _Outcome:
        values = []
        for axis in reversed(self.axes):
            point, place = divmod(point, len(axis))
            values.append(axis[place])
        try:
            network = with_values(self.network, self.parameters, values[::-1])
            if self.method == SIMULATION:
                from qcore.simulation import simulate

                result = simulate(network, progress=False, **self.options)
            else:
                with self.memory.in_use():
                    result = solve(network, self.method, **self.options)
            numbers, notes = self._numbers(result, self.measures), quick_warnings(result)
            if self.method == SIMULATION and result.half_width is not None:
                widths = self.measures and list(filter(_has_width, self.measures))
                numbers += self._numbers(result.half_width, widths)
            for measure in self.measures or ():
                notes += measure.caveats(result)
        except QcoreError as error:
            reason = with_study_advice(str(error))
            return _Outcome(error=reason, invalid=isinstance(error, ModelError))
        except Exception as error:  # whatever goes wrong at one point, the others survive
            return _Outcome(error=f"{type(error).__name__}: {error}")
        return _Outcome(numbers, result.method, result.converged, notes)

    @staticmethod
    def _numbers(result: Measures, measures: list[Measure] | None) -> list[float]:
        if measures is not None:
            return [measure.read(result) for measure in measures]
        numbers: list[float] = []
        for station in result.stations.values():
            numbers += _STATION_NUMBERS(station)
        numbers += _NETWORK_NUMBERS(result.network)
        return numbers


@dataclass(frozen=True, repr=False, eq=False)
class Sweep(Viewable, Restorable):
    """The table that `sweep` returns: a row for each point, the last parameter changing fastest.

    ``table["cpu.mean_jobs"]`` is a column as an array, with NaN where a point has no answer.
    Iterating gives the `rows`.

    Attributes
    ----------
    grid : mapping of str to tuple
        Each parameter's values.
    complete : bool
        False if the sweep was interrupted.

    Examples
    --------
    >>> import qcore as qc
    >>> net = qc.Network()
    >>> net.add_station("q", arrivals={"rate": 1}, service={"rate": 2})
    >>> table = qc.sweep(net, {"q.service.rate": [2, 3]}, measures="q.mean_jobs")
    >>> len(table), table["q.mean_jobs"].round(9)
    (2, array([1. , 0.5]))
    """

    grid: Mapping[str, tuple[Any, ...]]
    complete: bool
    _stations: tuple[str, ...]
    _measures: tuple[Measure, ...]
    picked: bool
    _focus: str | None
    _simulated: bool
    outcomes: tuple[_Outcome, ...]
    _notes: tuple[str, ...]

    @cached_property
    def columns(self) -> dict[str, int]:
        """The names of the measures' columns, each with its place among them."""
        names = set(self._stations)
        columns = [measure.name_among(names) for measure in self._measures]
        if self._simulated:
            pairs = list(zip(columns, self._measures, strict=True))
            columns += [f"{name}_half_width" for name, measure in pairs if _has_width(measure)]
        return {name: place for place, name in enumerate(columns)}

    def leading_columns(self) -> list[str]:
        """Those that were asked for, or else the network's and those of a varied station."""
        named = dict(zip(self.columns, self._measures, strict=False))
        if self.picked:
            return list(named)
        if any(each.job_class for each in self._measures):
            ends = ("loss_probability", "mean_response")
            few = [n for n, m in named.items() if not m.station and m.key in ends][:_MOST_LEADING]
            return ["network.throughput"] * ("network.throughput" in named) + few
        if len(self._stations) == 1:
            keys = ("throughput", *_LEADING_KEYS, "mean_wait", "mean_response")
            return [name for name, each in named.items() if each.station and each.key in keys]
        own = [n for n, m in named.items() if m.station == self._focus and m.key in _LEADING_KEYS]
        totals = [name for name, each in named.items() if each.station is None]
        return list(dict.fromkeys(own * (self._focus is not None) + totals))

    def points(self) -> list[dict[str, Any]]:
        points = itertools.product(*self.grid.values())
        return [dict(zip(self.grid, values, strict=True)) for values in points]

    @property
    def errors(self) -> tuple[str | None, ...]:
        """For each point, why it has no answer, or None."""
        return tuple(outcome.error for outcome in self.outcomes)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Those of all the points, each once."""
        notes = (note for outcome in self.outcomes for note in outcome.warnings)
        return tuple(dict.fromkeys(itertools.chain(self._notes, notes)))

    @property
    def rows(self) -> list[dict[str, Any]]:
        """The parameters, the measures (None where there is no answer) and the evidence."""
        rows, missing = self.points(), [None] * len(self.columns)
        # Optional measures that were not asked for go last, so the usual columns keep their places.
        endings = tuple(key + end for key in OPTIONAL_MEASURES for end in ("", "_half_width"))
        last = [] if self.picked else [name for name in self.columns if name.endswith(endings)]
        for row, outcome in zip(rows, self.outcomes, strict=True):
            row.update(zip(self.columns, [*map(float, outcome.numbers)] or missing, strict=True))
            row.update(method=outcome.method, converged=outcome.converged, error=outcome.error)
            row["warnings"] = "; ".join(outcome.warnings)
            for name in last:
                row[name] = row.pop(name)
        return rows

    def __len__(self) -> int:
        return len(self.outcomes)

    def __iter__(self) -> Any:
        return iter(self.rows)

    def __getitem__(self, column: str) -> Array:
        if column in self.grid:
            values = (point[column] for point in self.points())
            return np.array([math.inf if isinstance(x, str) else x for x in values], dtype=float)
        place = self.columns.get(column, self.columns.get(f"network.{column}"))
        if place is None:
            hint = check.suggestion(column, [*self.grid, *self.columns])
            raise KeyError(f"there is no column {check.show(column)}; {hint}")
        return np.array([each.numbers[place] if each.numbers else np.nan for each in self.outcomes])

    def to_dict(self) -> dict[str, Any]:
        """Give the table as ``--format json`` does.

        Returns
        -------
        dict
            It has ``parameters``, ``complete``, ``warnings`` and ``rows``.

        Examples
        --------
        >>> import qcore as qc
        >>> net = qc.Network()
        >>> net.add_station("q", arrivals={"rate": 1}, service={"rate": 2})
        >>> table = qc.sweep(net, {"q.service.rate": [2, 3]}, measures="q.mean_jobs")
        >>> table.to_dict()["parameters"]
        ['q.service.rate']
        """
        return {
            "parameters": list(self.grid),
            "complete": self.complete,
            "warnings": list(self.warnings),
            "rows": self.rows,
        }

    def to_pandas(self) -> Any:
        """Give the table as a data frame.

        Returns
        -------
        pandas.DataFrame
            The `rows`.

        Raises
        ------
        MissingExtraError
            If pandas is not installed.

        Examples
        --------
        >>> import qcore as qc
        >>> net = qc.Network()
        >>> net.add_station("q", arrivals={"rate": 1}, service={"rate": 2})
        >>> table = qc.sweep(net, {"q.service.rate": [2, 3]}, measures="q.mean_jobs")
        >>> table.to_pandas()["q.mean_jobs"].round(9).tolist()
        [1.0, 0.5]
        """
        return check.extra("pandas", "pandas").DataFrame(self.rows)


def _optional_keys(network: Network, parameters: list[Parameter]) -> list[str]:
    """The model's optional measures, and blocking if what is varied may bring it about."""
    graph = graph_of(network)
    keys = set(graph.optional_measures)
    if any(graph.stations[i].when_full == "block" for i in graph.arrays.specials) and any(
        each.key in ("capacity", "population", "routes") for each in parameters
    ):
        keys.add("blocked_share")
    return [key for key in OPTIONAL_MEASURES if key in keys]


def _chosen(measures: Any, network: Network, optional: list[str]) -> list[Measure]:
    if measures is None:
        own = [Measure(name, key) for name in network.stations for key in STATION_MEASURES]
        more = [Measure(name, key) for name in network.stations for key in optional]
        by_class = class_measures(network, optional)
        return own + [Measure(None, key) for key in NETWORK_MEASURES] + more + by_class
    texts = measures if isinstance(measures, list | tuple) and measures else [measures]
    found = (measure for text in texts for measure in measures_named(text, network))
    return list(dict.fromkeys(found))


def _run(job: _Job, outcomes: list[_Outcome], workers: int, executor: Any, report: Any) -> None:
    def deliver(part: range, found: list[_Outcome]) -> None:
        outcomes[part.start : part.stop] = found
        if report:
            report(len(part))

    points = range(len(outcomes))
    if executor is not None:
        lost = executors.on_executor(executor, job, points, deliver)
    else:
        # One point solved here leaves its imports and its fits to every worker.
        here = len(points) if workers == 1 else int(len(points) >= 16 * workers)
        for point in points[:here]:
            outcomes[point] = job.outcome(point)
            if report:
                report(1)
        lost = executors.on_processes(workers, job, points[here:], deliver) if workers > 1 else {}
    for part, reason in lost.items():
        deliver(part, [_Outcome(error=f"the worker gave no answer: {reason}")] * len(part))


def sweep(
    network: Network,
    vary: Mapping[str, Any],
    *,
    measures: Sequence[str] | str | None = None,
    method: str = "auto",
    workers: int = 1,
    executor: Executor | None = None,
    progress: Callable[[float], object] | bool | None = None,
    **options: Any,
) -> Sweep:
    """Solve a network for every combination of some parameters' values.

    Parameters
    ----------
    network : Network
        The model, which is not changed.
    vary : mapping of str to values
        Parameters such as ``"cpu.capacity"``, ``"cpu.service.rate"``, ``"cpu.routes.disk"`` or
        ``"population"``, in which ``*`` matches any text. The values are a list, or text:
        ``"5,10,20"``, ``"10:100:10"`` (100 included) or ``"1:64:x2"`` (doubling).
    measures : str or list of str, optional
        The columns, such as ``"cpu.loss_probability"`` or ``"network.response_quantile(0.99)"``.
        The default is all the means.
    method : str, default "auto"
        One of the methods of `solve`, or ``"simulation"``.
    workers : int, default 1
        The processes that solve. Outside Linux, a script that uses several needs an
        ``if __name__ == "__main__":`` guard. The answer does not depend on it.
    executor : concurrent.futures.Executor or Dask client, optional
        Runs the solves, in place of ``workers``.
    progress : callable or bool, optional
        A function that is called with the share done. By default a terminal shows a bar; False
        hides it.
    **options
        Keywords of `solve`, such as ``effort``, ``precision`` and ``seed``. For ``"simulation"``
        they are ``precision``, ``completions``, ``max_completions``, ``seed`` and ``start``. All
        points share one seed.

    Returns
    -------
    Sweep
        A row for each point. A point that fails is a row with its reason. After Ctrl-C the finished
        points are returned.

    Raises
    ------
    ModelError
        If a parameter or a measure is unknown, or no point is a valid model.

    See Also
    --------
    size, optimize, plot.sweep

    Examples
    --------
    >>> import qcore as qc
    >>> net = qc.Network()
    >>> net.add_station("q", arrivals={"rate": 1}, service={"rate": 1})
    >>> qc.sweep(net, {"q.capacity": [1, 3, 9]})["q.loss_probability"].round(9)
    array([0.5 , 0.25, 0.1 ])
    """
    graph_of(network)
    if not isinstance(vary, Mapping) or not vary:
        raise ModelError(
            "vary must map parameters to their values, as in {'cpu.capacity': [10, 20]}, "
            f"not {check.show(vary)}"
        )
    parameters = [parameter(network, name) for name in vary]
    check_distinct(parameters)
    axes = list(map(values_of, parameters, vary.values()))
    count = check.count(math.prod(map(len, axes)), "the number of points", most=MAX_SWEEP_POINTS)
    optional = _optional_keys(network, parameters)
    chosen = _chosen(measures, network, optional)
    if count * len(chosen) > MAX_SWEEP_NUMBERS:
        raise ModelError(
            f"{count:,} points of {len(chosen):,} measures pass the limit of "
            f"{MAX_SWEEP_NUMBERS:,} numbers; name the measures that you need"
        )
    options = shared_options(
        check.choice(method, "method", ("auto", *METHODS, SIMULATION)), options
    )
    workers, executor = executors.checked(workers, executor, MAX_SWEEP_WORKERS)

    picked = None if measures is None and not optional and not network.classes else chosen
    job = _Job(network.copy(), parameters, axes, picked, method, options, Memory())
    outcomes, complete = [_NOT_RUN] * count, True
    try:
        with ExitStack() as stack:
            _run(job, outcomes, min(workers, count), executor, counting(progress, count, stack))
    except KeyboardInterrupt:
        complete = False
        done = sum(outcome is not _NOT_RUN for outcome in outcomes)
        warnings.warn(f"interrupted after {done:,} of {count:,} points", QcoreWarning, stacklevel=2)
    if all(outcome.invalid for outcome in outcomes):
        raise ModelError(str(outcomes[0].error))
    return Sweep(
        {each.name: tuple(axis) for each, axis in zip(parameters, axes, strict=True)},
        complete,
        tuple(network.stations),
        tuple(chosen),
        measures is not None,
        next((each.stations[0] for each in parameters if len(each.stations) == 1), None),
        method == SIMULATION,
        tuple(outcomes),
        tuple(note for each in parameters for note in each.notes(network)),
    )
