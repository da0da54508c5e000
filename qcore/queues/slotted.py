"""A queue in slotted time."""

import math
from dataclasses import dataclass
from typing import Any

from qcore import _checks as check
from qcore.errors import ModelError, UnsupportedError
from qcore.processes import Process
from qcore.processes.slotted import SlottedProcess
from qcore.qbd.mg1 import MAX_ENTRIES
from qcore.queues.chain import NEGLIGIBLE
from qcore.queues.measures import MEASURES, station_measures
from qcore.queues.result import QueueResult
from qcore.queues.slotted_chain import SlottedChain
from qcore.queues.stability import check_load


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SlottedQueueResult(QueueResult):
    """Jobs are counted between slots, and times in whole slots."""


def departure_process(queue: QueueResult, level: int | None = None) -> SlottedProcess:
    """The departures of a slotted queue, with the levels from ``level`` up made one."""
    chain: SlottedChain = queue.chain
    if chain.servers > 1:
        raise UnsupportedError(
            "several servers can finish in one slot, and a slotted process has one event at most"
        )
    highest = max(len(queue.jobs_distribution) - 1, 1)
    return chain.events(highest if level is None else min(check.count(level, "level"), highest))


def solve_slotted_queue(
    arrivals: Process, service: Process, capacity: int | None, servers: float
) -> QueueResult:
    """The station's steady state, for arguments that ``solve_queue`` has checked."""
    if not (isinstance(arrivals, SlottedProcess) and isinstance(service, SlottedProcess)):
        raise ModelError(
            f"arrivals are {arrivals!r} and service is {service!r}, but either both count in "
            "slots (MMBP, Geometric) or neither does"
        )
    if servers > 1 and service.phases > 1:
        raise UnsupportedError("in slots, several servers need geometric service; use simulate")
    if capacity is None:
        check_load(arrivals.rate * service.mean / servers)
        chain = _unlimited(arrivals, service, servers)
    else:
        chain = SlottedChain(arrivals, service, capacity, int(min(servers, capacity)))
    values: Any = station_measures(arrivals.rate, service.mean, servers, *chain.sums())
    return SlottedQueueResult(
        arrivals=arrivals,
        service=service,
        capacity=capacity,
        servers=servers,
        **dict(zip(MEASURES, values, strict=True)),
        chain=chain,
    )


def _unlimited(arrivals: SlottedProcess, service: SlottedProcess, servers: float) -> SlottedChain:
    """The chain with a capacity that is too large to matter."""
    busy = arrivals.rate * service.mean
    capacity = int(busy + 10 * math.sqrt(busy)) + 64
    most = MAX_ENTRIES // (arrivals.phases * service.phases) - 1
    while True:
        chain = SlottedChain(arrivals, service, capacity, int(min(servers, capacity)), True)
        if chain.mass[-(capacity // 16) :].sum() < NEGLIGIBLE * chain.mass[1:].sum():
            return chain
        larger = capacity * (4 if servers < capacity else 2)
        capacity = min(larger, most) if capacity < most else larger
