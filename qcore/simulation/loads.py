"""What the traffic equations say before a run: overloads, and a good state to start from."""

import math

import numpy as np
from numpy.typing import NDArray

from qcore import _checks as check
from qcore._checks import Array
from qcore._kernels.simulator import spread_flows
from qcore.errors import ModelError, UnstableError
from qcore.network.graph import Graph
from qcore.network.results import Measures
from qcore.simulation.plan import CAPACITY, SATURATED, SERVERS, UNLIMITED, Plan

_ROUNDING = 1e-9
_MOST_WORK = 20_000_000


def _spread(plan: Plan, passes: NDArray[np.bool_], waiting: Array) -> Array:
    tables = plan.table_starts, plan.outcomes, plan.weights
    return spread_flows(*tables, passes.astype(np.uint8), waiting, _MOST_WORK)


def _external_rates(plan: Plan) -> Array:
    """By station. A rate that is not known counts as 0.

    That is a sampler's, and that of a saturated station which may be blocked.
    """
    count = len(plan.order)
    rates = np.zeros(count)
    rates[plan.sources[:, 1]] = np.where(plan.sampled[count:], 0, 1 / plan.means[count:])
    free = plan.unhindered & ~plan.sampled[:count]
    rates[free] = (plan.stations[:, SERVERS] * plan.availability)[free] / plan.means[:count][free]
    return rates


def _loads(plan: Plan, flows: Array) -> Array:
    return flows * plan.means[: len(flows)] / (plan.stations[:, SERVERS] * plan.availability)


def can_grow(plan: Plan) -> NDArray[np.bool_]:
    """The stations at which nothing limits the queue."""
    rows = plan.stations
    queues = (rows[:, SERVERS] < UNLIMITED) & (rows[:, SATURATED] == 0)
    return (rows[:, CAPACITY] == UNLIMITED) & queues & (not plan.closed)


def least_loads(plan: Plan) -> Array:
    """The loads from the jobs that no capacity can stop on their way."""
    unlimited = plan.stations[:, CAPACITY] == UNLIMITED
    return _loads(plan, _spread(plan, unlimited, _external_rates(plan)))


def refuse_overload(plan: Plan) -> None:
    """Raise if the jobs that surely get to an unlimited station are already too many for it."""
    growing = can_grow(plan) & ~plan.sampled[: len(plan.order)]
    if not growing.any():
        return
    unlimited = plan.stations[:, CAPACITY] == UNLIMITED
    loads = least_loads(plan)
    # Only clockwork is stable at a load of exactly 1.
    constant, saturated = plan.constant[: len(loads)], plan.stations[:, SATURATED] > 0
    clockwork = constant & plan.constant[len(loads) :].all() & constant[saturated].all()
    limits = np.where(clockwork, 1 + _ROUNDING, 1 - _ROUNDING)
    for number in np.flatnonzero(growing & (loads >= limits))[::-1]:
        bound = "" if unlimited.all() and not plan.sampled.any() else "at least "
        raise UnstableError(
            f"station {plan.names[number]!r} is unstable: its load is {bound}{loads[number]:.6g}, "
            "so its queue grows without bound; give it a capacity, or more or faster servers",
            plan.names[number],
        )


def surely_stable(plan: Plan, graph: Graph) -> NDArray[np.bool_]:
    """The stations that would keep up even if no job were lost before them."""
    count = len(plan.order)
    if graph.blocking or any(graph.overflow) or plan.sampled.any():
        return np.zeros(count, dtype=bool)
    waiting = _external_rates(plan)
    flows = _spread(plan, np.ones(count, dtype=bool), waiting)
    return (_loads(plan, flows) < 1) & (waiting.sum() <= _ROUNDING * flows.min())


def _rounded(jobs: Array) -> NDArray[np.int64]:
    """Whole numbers with nearly the same running total."""
    return np.diff(np.round(np.cumsum(jobs)), prepend=0).astype(np.int64)


def _seat(plan: Plan, wanted: Array, population: int) -> NDArray[np.int64]:
    """Exactly ``population`` jobs, placed as wanted where the capacities allow."""
    capacities = plan.stations[:, CAPACITY]
    if wanted.sum() > population:
        wanted = wanted * (population / wanted.sum())
    jobs = np.minimum(_rounded(wanted), capacities)
    fullest = np.argsort(-wanted, kind="stable")
    rooms = np.minimum(np.cumsum((capacities - jobs)[fullest]), population - jobs.sum())
    jobs[fullest] += np.diff(rooms, prepend=0)
    return jobs


def closed_start(plan: Plan, population: int) -> NDArray[np.int64]:
    """The jobs where open queues would hold them, at the throughput that makes them add up."""
    count, first = len(plan.order), plan.cycle_station
    waiting = np.zeros(count)
    routes = slice(*plan.table_starts[2 * first : 2 * first + 2])
    waiting[plan.outcomes[routes]] = plan.weights[routes]
    demands = _spread(plan, np.arange(count) != first, waiting) * plan.means / plan.availability
    if not demands.any():
        return _seat(plan, demands, population)
    servers = np.minimum(plan.stations[:, SERVERS], population)
    demands /= (demands / servers).max()
    low, high = 0.0, math.log(2 * population + 2)
    for _ in range(16):
        middle = (low + high) / 2
        busy = -math.expm1(-middle) * demands
        loads = busy / servers
        wanted = busy + loads ** (servers + 1) / (1 - loads)
        low, high = (middle, high) if wanted.sum() < population else (low, middle)
    return _seat(plan, wanted, population)


def given_start(plan: Plan, start: Measures, population: int | None) -> NDArray[np.int64]:
    """Each station with its mean number of jobs in an earlier result (Sadre 2006, 8.3.2)."""
    if not isinstance(start, Measures):
        raise ModelError(f"start must be a result of solve or simulate, not {check.show(start)}")
    for name in plan.names:
        if name not in start.stations:
            raise ModelError(f"start is the result of another model: it has no station {name!r}")
    means = check.array([start.stations[name].mean_jobs for name in plan.names], "start")
    wanted = np.clip(means, 0, plan.stations[:, CAPACITY])
    if population is not None:
        return _seat(plan, wanted, population)
    jobs = np.minimum(_rounded(wanted), plan.stations[:, CAPACITY])
    return np.where(plan.stations[:, SATURATED], plan.stations[:, SERVERS], jobs)
