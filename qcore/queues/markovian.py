"""A queue with Markovian arrivals and service, and finitely many servers."""

from typing import Any

import numpy as np

from qcore.errors import ConvergenceError, QcoreError, UnstableError, UnsupportedError
from qcore.processes.markovian import MatrixProcess
from qcore.queues.chain import LONG_CHAIN, MAX_STATES, Chain, solve_chain
from qcore.queues.description import StationChain
from qcore.queues.many_servers import (
    MAX_LEVEL_ORDER,
    check_order,
    reduced_states,
    reduction_note,
    servers_for,
)
from qcore.queues.measures import MEASURES, station_measures
from qcore.queues.result import QueueResult
from qcore.queues.servers import ServerStates
from qcore.queues.stability import FULL_LOAD, check_load

# An approximation's negative probabilities: past the first sum its distribution is rough, and
# past the second its means suffer too.
_ROUGH, _BROKEN = 1e-3, 1e3
# Below this load, a chain that seems to drift upwards has lost its precision.
_NEARLY_FULL = 0.999


def is_plain(order: int, capacity: int | None) -> bool:
    """Whether one server's chain can go to the kernel with no thought for its size."""
    return order <= MAX_LEVEL_ORDER and order * (capacity or 1) < LONG_CHAIN


def solve_markovian(
    arrivals: MatrixProcess,
    service: MatrixProcess,
    capacity: int | None,
    servers: int,
    notes: tuple[str, ...],
    work: float,
) -> QueueResult:
    load = arrivals.rate * service.mean / servers
    if capacity is None:
        check_load(load)
    states, note = None, None
    if servers == 1:
        check_order(arrivals.phases * service.phases)
    else:
        states, note = servers_for(service, servers, arrivals.phases, work)
    if states is None or note is None:
        chain, sums, iterations = solve_levels(arrivals, service, capacity, states, load)
    else:
        chain, sums, iterations = _solve_reduced(arrivals, service, capacity, states, load)
        note = reduction_note(service, chain.states)
        rough = "; with arrivals so bursty, the distribution of the number of jobs is only rough"
        notes += (note + rough if _negative_mass(chain) > _ROUGH else note,)
    values: Any = station_measures(arrivals.rate, service.mean, servers, *sums)
    return QueueResult(
        arrivals=arrivals,
        service=service,
        capacity=capacity,
        servers=servers,
        iterations=iterations,
        warnings=notes,
        chain=chain,
        **dict(zip(MEASURES, values, strict=True)),
    )


def _negative_mass(chain: Chain) -> float:
    return -float(chain.mass[chain.mass < 0].sum())


def _solve_reduced(
    arrivals: MatrixProcess,
    service: MatrixProcess,
    capacity: int | None,
    states: ServerStates,
    load: float,
) -> tuple[Chain, tuple[float, ...], int]:
    """Far from equilibrium the expansion can swing wildly; then a shorter one does better."""
    while states.sizes[-1] > 1:
        try:
            solved = solve_levels(arrivals, service, capacity, states, load)
            chain, (_, _, _, _, variance, _), _ = solved
            if _negative_mass(chain) < _BROKEN and variance > 0:
                return solved
        except QcoreError:
            pass  # if the fault is not the expansion's, the last attempt reports it
        states = reduced_states(service, states.servers, (int(states.sizes[-1]) + 1) // 2)
    return solve_levels(arrivals, service, capacity, states, load)


def solve_levels(
    arrivals: MatrixProcess,
    service: MatrixProcess,
    capacity: int | None,
    states: ServerStates | None,
    load: float,
) -> tuple[Chain, tuple[float, ...], int]:
    servers = 1 if states is None else states.servers
    order = arrivals.phases * (service.phases if states is None else int(states.sizes[-1]))
    if capacity is not None and (count := order * (capacity - servers)) >= LONG_CHAIN:
        if load < FULL_LOAD:
            unlimited = solve_levels(arrivals, service, None, states, load)
            with np.errstate(under="ignore"):
                if np.abs(unlimited[0].level(capacity - 1)).sum() < 1e-310:
                    return unlimited
        if count > MAX_STATES:
            raise UnsupportedError(
                f"a capacity of {capacity:,} makes {count:,} states; the limit is {MAX_STATES:,}"
            )
    try:
        return solve_chain(StationChain(arrivals, service, capacity, servers, states))
    except UnstableError:
        if load > _NEARLY_FULL:
            raise
        raise ConvergenceError(
            f"at a load of {load:.3g} the queue is stable, but its rates lie too far apart for "
            "floating-point numbers to solve its chain"
        ) from None
