"""From the estimates of a run to its result."""

from typing import Any

import numpy as np

from qcore._checks import Array
from qcore.network.graph import Graph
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
from qcore.simulation.distributions import Histograms, JourneyHistogram, StationHistograms
from qcore.simulation.estimates import Classes, Estimates, Visits
from qcore.simulation.plan import Plan
from qcore.simulation.pool import Pool
from qcore.simulation.spreads import NoSpread, Spread
from qcore.simulation.stages import ACCOUNT, CAN_BE_HELD, StageLayout

_UNREACHED = StationResult(0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, NoSpread())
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


def _visits(
    plan: Plan,
    scales: Plan | StageLayout,
    pool: Pool,
    visits: Visits,
    details: list[tuple[int | None, float, Pair]],
) -> list[Pair]:
    """``details`` has the most jobs, the constant time of service and the classes of each."""
    histograms = Histograms(
        *(scales.binning, pool.bins, pool.occupancy, pool.starts),
        *(visits.departure_scvs, plan.tick, plan.whole_ticks),
    )
    none = np.zeros((2, len(details)))
    optional = ("blocked_share", "down_share", "abandon_probability")
    columns = [*visits.stations.values(), *(visits.optional.get(key, none) for key in optional)]
    rows, shown = np.array(columns).transpose(2, 1, 0).tolist(), plan.optional_measures
    pairs = []
    for number, ((x, width), (most, constant, own)) in enumerate(zip(rows, details, strict=True)):
        detail = StationHistograms(histograms, number, most, constant or None)
        spread = Spread(detail, pool.sections, number)
        pairs.append(
            (
                StationResult(*x[:8], detail, x[8], x[9], shown, x[10], own[0]),  # type: ignore[call-arg,arg-type]
                StationResult(*width[:8], spread, width[8], width[9], shown, width[10], own[1]),  # type: ignore[call-arg,arg-type]
            )
        )
    return pairs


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


def _by_class(names: list[str], pairs: list[Pair]) -> Pair:
    return tuple(ByClass(zip(names, part, strict=True)) for part in zip(*pairs, strict=True))  # type: ignore[return-value]


def _classes_of_stations(
    plan: Plan, layout: StageLayout, pool: Pool, classes: Classes, most: list[Any], constants: Array
) -> list[Pair]:
    accounts, common = (
        layout.accounts.tolist(),
        _common(layout.rows[:, ACCOUNT], constants).tolist(),
    )
    details = [(most[n], x, (NO_CLASSES,) * 2) for (n, _), x in zip(accounts, common, strict=True)]
    found: list[tuple[list[str], list[Pair]]] = [([], []) for _ in plan.order]
    for (n, c), pair in zip(accounts, _visits(plan, layout, pool, classes, details), strict=True):
        found[n][0].append(layout.class_names[c])
        found[n][1].append(pair)
    return [_by_class(*each) for each in found]


def result_of(
    graph: Graph, plan: Plan, pool: Pool, estimates: Estimates, converged: bool, notes: list[str]
) -> Result:
    most, constants = [_most_jobs(graph, i) for i in plan.order], _constants(graph, plan)
    classes: Pair = NO_CLASSES, NO_CLASSES
    own = [classes] * len(most)
    if (layout := plan.stages) is not None:
        if pool.classes is not None and estimates.classes is not None:
            parts = plan, layout, pool.classes
            own = _classes_of_stations(*parts, estimates.classes, most, constants)
            classes = _by_class(layout.class_names, _journeys(*parts, estimates.classes.network))
        constants = _common(layout.station, constants)
    details = list(zip(most, constants.tolist(), own, strict=True))
    stations, widths = {}, {}
    if len(plan.order) < len(graph.names):
        stations, widths = (
            dict(zip(graph.names, as_reported(graph, [unseen] * len(graph.names)), strict=True))
            for unseen in (UNVISITED, _UNREACHED)
        )
    for name, pair in zip(plan.names, _visits(plan, plan, pool, estimates, details), strict=True):
        stations[name], widths[name] = pair
    stations, widths = ({name: part[name] for name in graph.names} for part in (stations, widths))
    ((network, network_widths),) = _journeys(plan, plan, pool, estimates.network)
    return Result(
        stations,
        network,
        classes[0],
        method="simulation",
        converged=converged,
        iterations=pool.replications,
        warnings=tuple(notes),
        own_loads=own_loads(graph, stations.values(), network.loss_probability),
        half_width=Measures(widths, network_widths, classes[1]),
    )
