"""From the estimates of a run to its result."""

import itertools
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from qcore._checks import Array
from qcore.network.graph import Graph
from qcore.network.result_table import ResultTable
from qcore.network.results import (
    NO_CLASSES,
    UNVISITED,
    ByClass,
    Measures,
    NetworkResult,
    Result,
    StationResult,
    as_reported,
    own_loads,
)
from qcore.processes import Deterministic
from qcore.simulation.distributions import Binning, Histograms, JourneyHistogram, StationHistograms
from qcore.simulation.estimates import Classes, Estimates, Visits
from qcore.simulation.plan import Plan
from qcore.simulation.pool import Pool
from qcore.simulation.spreads import NoSpread, Spread
from qcore.simulation.stages import ACCOUNT, CAN_BE_HELD, StageLayout

_UNREACHED = StationResult(0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, NoSpread())
_OPTIONAL = "blocked_share", "down_share", "abandon_probability"
# A value, and its half-width.
Pair = tuple[Any, Any]


def _constants(graph: Graph, plan: Plan) -> Array:
    """How long each stage, or without any each station, holds a server; 0 if that varies."""
    stations, layout = [graph.stations[i] for i in plan.order], plan.stages
    if layout is None:
        laws, blocking = [station.service for station in stations], set(graph.blocking)
        held: Any = [not blocking.isdisjoint(graph.successors[i]) for i in plan.order]
    else:
        laws, held = layout.laws(graph, "service"), layout.rules[:, CAN_BE_HELD]
    varies = np.logical_or(held, [bool(each.failures or each.speeds) for each in stations])
    values = np.array([law.value if type(law) is Deterministic else 0.0 for law in laws])
    return np.where(varies[layout.station] if layout else varies, 0, values)


def _common(groups: Any, values: Array) -> Array:
    """The value that all of a group have, or 0."""
    least, most = np.full(groups.max() + 1, np.inf), np.zeros(groups.max() + 1)
    np.minimum.at(least, groups, values)
    np.maximum.at(most, groups, values)
    return np.where(least == most, most, 0)


def _most_jobs(graph: Graph, i: int) -> int | None:
    station = graph.stations[i]
    if station.instant:
        return 0
    most = int(station.servers) if station.saturated else station.capacity
    return most if graph.population is None else min(most or graph.population, graph.population)


class _Table:
    """The results of all stations, or of all classes at stations, each made when asked for.

    ``most`` is the most jobs that each can hold, and ``constants`` are as ``_constants`` gives.
    """

    def __init__(
        self, plan: Plan, binning: Binning, pool: Pool, visits: Visits, most: Any, constants: Array
    ) -> None:
        self.histograms = Histograms(
            *(binning, pool.bins, pool.occupancy, pool.starts),
            *(visits.departure_scvs, plan.tick, plan.whole_ticks),
        )
        none = np.zeros((2, len(constants)))
        optional = (visits.optional.get(key, none) for key in _OPTIONAL)
        self.rows = np.array([*visits.stations.values(), *optional]).transpose(2, 1, 0)
        self.sections, self.shown = pool.sections, plan.optional_measures
        self.most, self.constants = most, constants

    def result(self, number: int, part: int, classes: Any = NO_CLASSES) -> StationResult:
        """Part 0 has the values, and part 1 the half-widths."""
        constant, abandoned = float(self.constants[number]), float(self.rows[number, 0, -1])
        detail: Any = StationHistograms(
            self.histograms, number, self.most[number], constant or None, abandoned
        )
        if part:
            detail = Spread(detail, self.sections, number, 0, float(self.rows[number, 1, -1]))
        *usual, blocked, down, abandoned = self.rows[number, part].tolist()
        return StationResult(*usual, detail, blocked, down, self.shown, abandoned, classes)  # type: ignore[call-arg]


class _Stations(ResultTable):
    """One part of the table, in the order of the model. ``classes`` are in that of the plan."""

    def __init__(
        self, graph: Graph, plan: Plan, table: _Table, part: int, classes: list[Pair]
    ) -> None:
        self.table, self.part, self.classes = table, part, classes
        self.numbers = np.full(len(graph.names), -1)
        self.numbers[plan.order] = np.arange(len(plan.order))
        unseen = np.flatnonzero(self.numbers < 0).tolist()
        blank = _UNREACHED if part else UNVISITED
        blanks = as_reported(graph, [blank] * len(graph.names)) if unseen else []
        given = {i: blanks[i] for i in unseen}
        super().__init__(table.rows[self.numbers, part], None, given, table.shown)

    def make(self, i: int) -> StationResult:
        number = int(self.numbers[i])
        return self.table.result(number, self.part, self.classes[number][self.part])


class _Classes(Mapping[str, StationResult]):
    """A station's classes. With many flows most are never read, so they are made on demand."""

    def __init__(self, table: _Table, part: int, names: list[str], first: int) -> None:
        self.table, self.part, self.names, self.first = table, part, names, first

    @cached_property
    def made(self) -> ByClass[StationResult]:
        numbered = enumerate(self.names, self.first)
        return ByClass((name, self.table.result(number, self.part)) for number, name in numbered)

    def __getitem__(self, name: str) -> StationResult:
        return self.made[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)

    def __hash__(self) -> int:
        return hash(self.made)

    def __repr__(self) -> str:
        return repr(self.made)

    def __reduce__(self) -> tuple[Any, ...]:
        return self.made.__reduce__()


def _journeys(
    plan: Plan, scales: Plan | StageLayout, pool: Pool, network: dict[str, tuple[Array, Array]]
) -> list[Pair]:
    rows = np.array(list(network.values())).transpose(2, 1, 0).tolist()
    counts = pool.journey_bins.reshape(len(rows), -1)
    sections = pool.journey_sections.reshape(len(pool.journey_sections), len(rows), 1, -1)
    pairs = []
    for c, (values, widths) in enumerate(rows):
        detail = JourneyHistogram(scales.journey_binning, counts[c], plan.tick, plan.whole_ticks, c)
        spread = Spread(detail, sections, c)
        pairs.append((NetworkResult(*values, detail), NetworkResult(*widths, spread)))  # type: ignore[call-arg]
    return pairs


def _classes_of_stations(
    plan: Plan, layout: StageLayout, pool: Pool, classes: Classes, most: list[Any], constants: Array
) -> list[Pair]:
    stations, job_classes = layout.accounts.T.tolist()
    constants = _common(layout.rows[:, ACCOUNT], constants)
    table = _Table(plan, layout.binning, pool, classes, [most[n] for n in stations], constants)
    names = [layout.class_names[c] for c in job_classes]
    firsts = np.searchsorted(stations, np.arange(len(most) + 1)).tolist()
    return [
        (_Classes(table, 0, names[first:end], first), _Classes(table, 1, names[first:end], first))
        for first, end in itertools.pairwise(firsts)
    ]


def result_of(
    graph: Graph, plan: Plan, pool: Pool, estimates: Estimates, converged: bool, notes: list[str]
) -> Result:
    most, constants = [_most_jobs(graph, i) for i in plan.order], _constants(graph, plan)
    classes: Any = NO_CLASSES, NO_CLASSES
    own = [classes] * len(most)
    if (layout := plan.stages) is not None:
        if pool.classes is not None and estimates.classes is not None:
            parts = plan, layout, pool.classes
            own = _classes_of_stations(*parts, estimates.classes, most, constants)
            pairs = zip(*_journeys(*parts, estimates.classes.network), strict=True)
            classes = [ByClass(zip(layout.class_names, part, strict=True)) for part in pairs]
        constants = _common(layout.station, constants)
    table = _Table(plan, plan.binning, pool, estimates, most, constants)
    stations, widths = (_Stations(graph, plan, table, part, own) for part in (0, 1))
    ((network, network_widths),) = _journeys(plan, plan, pool, estimates.network)
    return Result(
        stations.named(graph.names),
        network,
        classes[0],
        method="simulation",
        converged=converged,
        iterations=pool.replications,
        warnings=tuple(notes),
        own_loads=own_loads(graph, stations, network.loss_probability),
        half_width=Measures(widths.named(graph.names), network_widths, classes[1]),
    )
