"""Where the jobs are when a run begins."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qcore import _checks as check
from qcore._checks import Array
from qcore.errors import ModelError
from qcore.network.results import Measures
from qcore.simulation.plan import CAPACITY, SATURATED, SERVERS, Plan
from qcore.simulation.stages import FED, INSTANT, StageLayout
from qcore.simulation.traffic import Traffic, spread

# A closed chain with more jobs would take long to spread out from its reference stations.
_SMALL_POPULATION = 100


def place_jobs(plan: Plan, start: Measures | None) -> None:
    """Set the plan's first jobs: the mean numbers of an earlier result, if one is given."""
    means = None if start is None else _given(plan, start)
    if plan.stages is not None:
        _place_in_stages(plan, plan.stages, start)
    elif means is not None:
        plan.first_jobs = _given_start(plan, means)
    elif plan.population is not None:
        plan.first_jobs = _closed_start(plan, plan.population)


def _rounded(jobs: Array) -> NDArray[np.int64]:
    """Whole numbers with nearly the same running total."""
    return np.diff(np.round(np.cumsum(jobs)), prepend=0).astype(np.int64)


def _seat(capacities: NDArray[np.int64], wanted: Array, population: int) -> NDArray[np.int64]:
    """``population`` jobs if there is room, placed as wanted where the capacities allow."""
    if wanted.sum() > population:
        wanted = wanted * (population / wanted.sum())
    jobs = np.minimum(_rounded(wanted), capacities)
    fullest = np.argsort(-wanted, kind="stable")
    rooms = np.minimum(np.cumsum((capacities - jobs)[fullest]), population - jobs.sum())
    jobs[fullest] += np.diff(rooms, prepend=0)
    return jobs


def _as_if_open(plan: Plan, demands: Array, population: int) -> Array:
    """The jobs where open queues would hold them, at the throughput that makes them add up."""
    if not demands.any():
        return demands
    servers = np.minimum(plan.stations[:, SERVERS], population)
    demands = demands / (demands / servers).max()
    low, high = 0.0, math.log(2 * population + 2)
    for _ in range(16):
        middle = (low + high) / 2
        busy = -math.expm1(-middle) * demands
        loads = busy / servers
        wanted = busy + loads ** (servers + 1) / (1 - loads)
        low, high = (middle, high) if wanted.sum() < population else (low, middle)
    return wanted


def _closed_start(plan: Plan, population: int) -> NDArray[np.int64]:
    count, first = len(plan.order), plan.cycle_station
    waiting = np.zeros(count)
    routes = slice(*plan.table_starts[2 * first : 2 * first + 2])
    waiting[plan.outcomes[routes]] = plan.weights[routes]
    demands = spread(plan, np.arange(count) != first, waiting) * plan.means / plan.availability
    return _seat(plan.stations[:, CAPACITY], _as_if_open(plan, demands, population), population)


def _given(plan: Plan, start: Measures) -> Array:
    if not isinstance(start, Measures):
        raise ModelError(f"start must be a result of solve or simulate, not {check.show(start)}")
    for name in plan.names:
        if name not in start.stations:
            raise ModelError(f"start is the result of another model: it has no station {name!r}")
    return check.array([start.stations[name].mean_jobs for name in plan.names], "start")


def _given_start(plan: Plan, means: Array) -> NDArray[np.int64]:
    """Each station with its mean number of jobs in an earlier result (Sadre 2006, 8.3.2)."""
    capacities = plan.stations[:, CAPACITY]
    wanted = np.clip(means, 0, capacities)
    if plan.population is not None:
        return _seat(capacities, wanted, plan.population)
    jobs = np.minimum(_rounded(wanted), capacities)
    return np.where(plan.stations[:, SATURATED], plan.stations[:, SERVERS], jobs)


def _given_to_stages(plan: Plan, layout: StageLayout, start: Measures) -> Array:
    """A class's jobs at a station are shared evenly among its stages there."""
    parts: list[Any] = [start.stations[plan.names[n]] for n in layout.station]
    for k, c in enumerate(layout.job_class.tolist() if layout.class_names else ()):
        if (part := parts[k].classes.get(layout.class_names[c])) is None:
            name, job_class = plan.names[layout.station[k]], layout.class_names[c]
            raise ModelError(
                f"start is the result of another model: it has no class {job_class!r} at {name!r}"
            )
        parts[k] = part
    pairs = layout.job_class * len(plan.order) + layout.station
    _, which, sharers = np.unique(pairs, return_inverse=True, return_counts=True)
    return np.maximum(check.array([part.mean_jobs for part in parts], "start"), 0) / sharers[which]


def _wanted_by_chains(plan: Plan, layout: StageLayout) -> Array:
    wanted, traffic = np.zeros(len(layout.order)), None
    for members, classes in layout.chains:
        population = sum(jobs for _, _, jobs in classes)
        if population <= _SMALL_POPULATION:
            for _, first, jobs in classes:
                wanted[first] += jobs
            continue
        traffic = traffic or Traffic(plan, layout)
        work, stations = (traffic.visits(classes[0][1]) * traffic.work)[members], layout.station
        loads = np.bincount(stations[members], work, len(plan.order)).astype(float)
        totals = _as_if_open(plan, loads * plan.stations[:, SERVERS], population)
        wanted[members] = work * (totals / np.where(loads > 0, loads, 1))[stations[members]]
    return wanted


def _shared_out(layout: StageLayout, room: NDArray[np.int64]) -> list[NDArray[np.int64]]:
    """Places for every chain's jobs at its stations, where taking them in turn found none."""
    from scipy.sparse import csgraph, csr_array

    chains, count = len(layout.chains), len(room)
    sizes = [sum(jobs for _, _, jobs in classes) for _, classes in layout.chains]
    edges = [(2 + chains + n, 1, min(places, sum(sizes))) for n, places in enumerate(room)]
    for c, ((members, _), size) in enumerate(zip(layout.chains, sizes, strict=True)):
        edges += [
            (0, 2 + c, size),
            *((2 + c, 2 + chains + n, size) for n in {*layout.station[members]}),
        ]
    tails, heads, limits = np.array(edges, dtype=np.int32).T
    network = csr_array((limits, (tails, heads)), shape=(2 + chains + count,) * 2)
    found = csgraph.maximum_flow(network, 0, 1)
    if found.flow_value < sum(sizes):
        raise ModelError("the stations that the closed classes share cannot hold all their jobs")
    return list(found.flow[2 : 2 + chains, 2 + chains :].toarray().astype(np.int64))


def _among_stages(
    layout: StageLayout, members: NDArray[np.int64], wanted: Array, jobs: NDArray[np.int64]
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """These stages, and each station's ``jobs`` shared among them in the proportions wanted."""
    members = members[np.argsort(layout.station[members], kind="stable")]
    stations, weights = layout.station[members], wanted[members] + 1e-9
    return members, _rounded(jobs[stations] * weights / np.bincount(stations, weights)[stations])


def _place_in_stages(plan: Plan, layout: StageLayout, start: Measures | None) -> None:
    """``layout.first_jobs`` gets a stage, a class of origin and a number of jobs in each row."""
    count, fed = len(plan.order), layout.rules[:, FED]
    if start is None:
        wanted = _wanted_by_chains(plan, layout)
    else:
        wanted = _given_to_stages(plan, layout, start)
    room = np.where((layout.rules[:, INSTANT] > 0) | (fed >= 0), 0, plan.stations[:, CAPACITY])
    left, seated = room.copy(), []
    for members, classes in layout.chains:
        stations, population = layout.station[members], sum(jobs for _, _, jobs in classes)
        own = np.where(np.bincount(stations, minlength=count), left, 0)
        totals = np.bincount(stations, wanted[members], count).astype(float)
        seated.append(_seat(own, totals, population))
        left -= seated[-1]
    if (room - left).sum() < layout.populations.sum():
        seated = _shared_out(layout, room)
        left = room - sum(seated)
    rows = [
        (k, layout.job_class[k], plan.stations[n, SERVERS]) for n, k in enumerate(fed) if k >= 0
    ]
    entering = [*plan.sources[:, 3], *(origin for _, origin, _ in rows)]
    for (members, classes), jobs in zip(layout.chains, seated, strict=True):
        unplaced = [[c, size] for c, _, size in classes]
        for k, places in zip(*_among_stages(layout, members, wanted, jobs), strict=True):
            while places:
                taken = min(places, unplaced[-1][1])
                rows.append((k, unplaced[-1][0], taken))
                places, unplaced[-1][1] = places - taken, unplaced[-1][1] - taken
                if not unplaced[-1][1]:
                    unplaced.pop()
    if start is not None and entering:
        members = np.flatnonzero(~layout.closed)
        jobs = _rounded(
            np.minimum(np.bincount(layout.station[members], wanted[members], count), left)
        )
        members, jobs = _among_stages(layout, members, wanted, np.minimum(jobs, left))
        # A job's origin is not known. It only has to be an open class that jobs enter in.
        classes_now = layout.job_class[members]
        origins = np.where(np.isin(classes_now, entering), classes_now, entering[0])
        rows += zip(members, origins, jobs, strict=True)
    layout.first_jobs = table = np.array(rows, dtype=np.int64).reshape(-1, 3)
    plan.first_jobs = np.bincount(layout.station[table[:, 0]], table[:, 2], count).astype(np.int64)
