"""A queue with Markovian arrivals and service, and finitely many servers."""

import numpy as np

from qcore.errors import UnstableError
from qcore.queues.chain import Chain, run_kernel
from qcore.queues.result import QueueResult
from qcore.queues.servers import one_server, server_states

# Rounding must not make a load of exactly 1 look stable.
FULL_LOAD = 1 - 1e-12


def measures(
    sums: tuple[float, ...], rate: float, mean_service: float, servers: int
) -> tuple[float, float, float, float, float, float, float, float]:
    """The eight measures of a station, in their order, from the kernel's sums."""
    refused, throughput, busy, waiting, variance = sums
    loss = refused / (refused + throughput) if refused > 0 else 0.0
    if loss < 0.5:
        throughput = rate * (1 - loss)
    wait = waiting / throughput if waiting > 0 else 0.0
    utilization = busy / servers if busy < servers else 1.0
    return rate, throughput, loss, utilization, busy + waiting, variance, wait, wait + mean_service


def check_load(load: float) -> None:
    if load >= FULL_LOAD:
        raise UnstableError(
            f"the queue is unstable: its load is {load:.6g}, and without a capacity it must be "
            "below 1; give it a capacity, more servers or faster service"
        )


def solve_markovian(arrivals, service, capacity, servers, notes=()):
    if capacity is None:
        check_load(arrivals.rate * service.mean / servers)
    states = None if servers == 1 else server_states(service, servers)
    compiled = one_server(service) if states is None else states.compiled()
    D0, D1 = np.ascontiguousarray(arrivals.D0), np.ascontiguousarray(arrivals.D1)
    sums, _, _, pi, mass, R, iterations = run_kernel(D0, D1, compiled, capacity)
    from qcore.queues.result import MEASURES

    return QueueResult(
        arrivals=arrivals,
        service=service,
        capacity=capacity,
        servers=servers,
        **dict(zip(MEASURES, measures(sums, arrivals.rate, service.mean, servers))),
        iterations=iterations,
        warnings=tuple(notes),
        _chain=Chain(arrivals, service, capacity, servers, pi, mass, R, states),
    )


def is_plain(order, capacity):
    return order * (capacity or 1) < 4_000_000 and order <= 2500
