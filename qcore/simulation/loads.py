"""What the traffic equations say before a run about overloads."""

import numpy as np
from numpy.typing import NDArray

from qcore._checks import Array
from qcore.errors import UnstableError
from qcore.network.graph import Graph
from qcore.simulation.plan import CAPACITY, SATURATED, SERVERS, UNLIMITED, Plan
from qcore.simulation.stages import LAST_RANK, RANK, StageLayout
from qcore.simulation.traffic import ENDLESS, ROUNDING, Traffic, spread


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
    if (layout := plan.stages) is not None:
        queues &= layout.at_stations(~layout.closed & ~layout.sheds)
    return (rows[:, CAPACITY] == UNLIMITED) & queues & (not plan.closed)


def least_loads(plan: Plan) -> Array:
    """The loads from the jobs that no capacity can stop on their way."""
    if plan.stages is not None:
        traffic = Traffic(plan, plan.stages)
        return traffic.loads(traffic.sure_flows())
    unlimited = plan.stations[:, CAPACITY] == UNLIMITED
    return _loads(plan, spread(plan, unlimited, _external_rates(plan)))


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
    limits = np.where(clockwork, 1 + ROUNDING, 1 - ROUNDING)
    for number in np.flatnonzero(growing & (loads >= limits))[::-1]:
        known = unlimited.all() and not plan.sampled.any()
        starved = ""
        if (layout := plan.stages) is not None:
            known &= not len(layout.balancers) and not layout.impatient.any()
            starved = _starved(plan, layout, number)
        load = f"{'' if known else 'at least '}{loads[number]:.6g}"
        if loads[number] > ENDLESS**0.5:
            load = "infinite, since multipliers send more jobs round a loop than came"
        raise UnstableError(
            f"station {plan.names[number]!r} is unstable: its load is {load}, "
            f"so its queue grows without bound{starved}; give it a capacity, or more or faster "
            "servers",
            plan.names[number],
        )
    if plan.stages is not None and len(plan.stages.balancers):
        _refuse_overloaded_pool(plan, Traffic(plan, plan.stages), growing & ~clockwork)


def _starved(plan: Plan, layout: StageLayout, number: int) -> str:
    """A clause on the first class that the higher priorities leave too little time."""
    if not layout.rules[number, LAST_RANK]:
        return ""
    traffic, here = Traffic(plan, layout), np.flatnonzero(layout.station == number)
    here = here[np.argsort(layout.rows[here, RANK], kind="stable")]
    loads = np.cumsum(traffic.sure_flows()[here] * traffic.work[here])
    first = here[min(int(loads.searchsorted(1 - ROUNDING)), len(here) - 1)]
    return (
        f" for class {layout.class_names[layout.job_class[first]]!r} and any of no higher priority"
    )


def _refuse_overloaded_pool(plan: Plan, traffic: Traffic, growing: NDArray[np.bool_]) -> None:
    if found := traffic.overloaded_pool(growing):
        members, load = found
        names = [plan.names[n] for n in sorted(members, key=plan.order.__getitem__)]
        more = f" and {len(names) - 5:,} more" * (len(names) > 5)
        raise UnstableError(
            f"stations {', '.join(map(repr, names[:5]))}{more} are unstable: however their jobs "
            f"are balanced, their load is at least {load:.6g}, so their queues grow without bound; "
            "give them capacities, or more or faster servers",
            names[0],
        )


def surely_stable(plan: Plan, graph: Graph) -> NDArray[np.bool_]:
    """The stations that would keep up even if no job were lost before them."""
    count = len(plan.order)
    if graph.blocking or any(graph.overflow) or plan.sampled.any():
        return np.zeros(count, dtype=bool)
    if (layout := plan.stages) is not None:
        # Classes that go round can starve one another although every load is below 1.
        loops = graph.classes and any(len(part) > 1 for part in graph.components)
        turned = any(graph.backups) or any(graph.abandon) or len(layout.balancers)
        if loops or turned or layout.chains:
            return np.zeros(count, dtype=bool)
        traffic = Traffic(plan, layout)
        waiting = traffic.external_rates()
        flows = traffic.spread(np.ones(traffic.size, dtype=bool), waiting)
        return (traffic.loads(flows) < 1) & (waiting.sum() <= ROUNDING * flows.min())
    waiting = _external_rates(plan)
    flows = spread(plan, np.ones(count, dtype=bool), waiting)
    return (_loads(plan, flows) < 1) & (waiting.sum() <= ROUNDING * flows.min())
