"""A queue whose servers fail.

If the up time runs only while a server serves, a job's completion time takes the place of its
service time. If it always runs, the chain also follows the servers that rest.
"""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from qcore._checks import Array
from qcore.processes import BMAP, Process
from qcore.processes.batch import blocks_of
from qcore.queues import batch
from qcore.queues.delays import Delay, FiniteBacklog, TimeInQueue
from qcore.queues.failures import (
    FailingServers,
    Failures,
    MarkovianServer,
    PhaseNumbers,
    finest_server,
    spreads,
)
from qcore.queues.many_servers import MAX_EXACT_WORK, MAX_LEVEL_ORDER, check_order
from qcore.queues.markovian import solve_levels
from qcore.queues.measures import MEASURES, station_measures
from qcore.queues.result import QueueResult
from qcore.queues.solve import solve_station
from qcore.queues.stability import check_load

# The phases of one server, when some of its laws are fitted: it takes a tenth of a second or so.
MOST_FITTED_PHASES = 240
# The levels that repeat cost about as much as this many others.
_REPEATING = 20


def widest_level(numbers: PhaseNumbers, servers: int) -> int:
    """At least the states of the servers at any one level, if their up times always run."""
    down = numbers.resting - numbers.ready
    halves = spreads(servers // 2, numbers.busy) * spreads(servers - servers // 2, numbers.resting)
    return max(spreads(servers, numbers.busy + down), halves if servers > 1 else 0)


def _affordable(numbers: PhaseNumbers, servers: int, arrival_phases: int, work: float) -> bool:
    if servers == 1:
        return True
    if servers > MAX_LEVEL_ORDER:
        return False
    order = arrival_phases * widest_level(numbers, servers)
    return order <= MAX_LEVEL_ORDER and (_REPEATING + servers / 4) * order**3 <= work


def solve_unreliable(
    arrivals: Any,
    service: Process,
    failures: Failures,
    capacity: int | None,
    servers: int,
    *,
    notes: tuple[str, ...] = (),
    work: float = MAX_EXACT_WORK,
) -> QueueResult:
    """For checked arguments, and arrivals that are Markovian."""
    width = arrivals.phases * (len(arrivals.D) if isinstance(arrivals, BMAP) else 1) ** (1 / 3)

    def small(server: MarkovianServer) -> bool:
        phases = server.numbers.busy
        if server.notes:
            return phases <= MOST_FITTED_PHASES and phases * width <= 2 * MOST_FITTED_PHASES
        return phases * arrivals.phases <= MAX_LEVEL_ORDER

    def followed(server: MarkovianServer) -> bool:
        return small(server) and _affordable(server.numbers, servers, round(width), work)

    if failures.always:
        server = finest_server(service, failures, followed)
        check_order(arrivals.phases * server.numbers.busy)
        if _affordable(server.numbers, servers, round(width), work):
            return _solve_always(arrivals, server, capacity, servers, notes + server.notes)
        notes += (
            f"{servers:,} servers whose up times always run have too many states to solve "
            "exactly; they are taken to fail only while they serve, which shortens the waits",
        )
    server = finest_server(service, failures, small)
    check_order(arrivals.phases * server.numbers.busy)
    completion = server.phases.completion_process()
    if isinstance(arrivals, BMAP):
        result = batch.solve_batch_queue(arrivals, completion, capacity, servers)
    else:
        result = solve_station(arrivals, completion, capacity, servers, work=work)
    utilization = result.utilization * failures.availability
    return dataclasses.replace(
        result,
        utilization=utilization,
        down_share=failures.down_share(utilization),
        failures=server.failures,
        warnings=(*notes, *server.notes, *result.warnings),
    )


def _solve_always(
    arrivals: Any,
    server: MarkovianServer,
    capacity: int | None,
    servers: int,
    notes: tuple[str, ...],
) -> QueueResult:
    crew, mean = FailingServers(server.phases, servers), server.service.mean
    load = arrivals.rate * mean / (servers * server.failures.availability)
    if capacity is None:
        check_load(load)
    chain: Any
    if isinstance(arrivals, BMAP):
        chain, iterations = batch.solved_chain(arrivals, crew.states(), capacity), 1
        sums = chain.sums()
    else:
        chain, sums, iterations = solve_levels(
            arrivals, crew.completion, capacity, crew.states(), load
        )
    # The chain's own sums take every job up to the number of servers to be in service.
    refused, presumed, _, waiting, variance = sums[:5]
    served = holding = 0.0
    for n, level in enumerate(crew.levels):
        row = chain.level(n) if n < servers else chain.tail(n)
        chances = row.reshape(len(level), -1).sum(axis=1)
        served += float(chances @ crew.finishing[level])
        holding += float(chances @ crew.busy[level])
        waiting += float(chances @ (n - crew.busy[level]))
    values: Any = station_measures(
        *(arrivals.rate, holding / served, servers, refused, served, served * mean),
        *(waiting, variance),
        jobs=holding + waiting,
    )
    return AlwaysFailingResult(
        arrivals=arrivals,
        service=crew.completion,
        capacity=capacity,
        servers=servers,
        iterations=iterations,
        warnings=notes,
        chain=chain,
        down_share=server.failures.down_share(values[3]),
        failures=server.failures,
        crew=crew,
        presumed_throughput=presumed,
        **dict(zip(MEASURES, values, strict=True)),
    )


def time_with_failures(
    crew: FailingServers, lower: list[Array], upper: Array, *, with_service: bool
) -> TimeInQueue:
    """From the rates of accepted jobs that find each state of the servers.

    ``lower`` has an entry for each number of jobs below that of the servers, and ``upper`` a row
    for each from there on.
    """
    taken, c = crew.levels[-1], crew.servers
    unhindered = np.zeros(crew.completion.phases)
    rows = np.zeros((len(upper) + c + 1, len(taken)))
    for n, (level, found) in enumerate(zip(crew.levels, lower, strict=False)):
        unhindered += found @ crew.first_phases(level)
        waits = crew.ready[level] == 0
        rows[n - crew.busy[level[waits]], taken.searchsorted(level[waits])] += found[waits]
    for busy in range(c + 1):
        columns = crew.busy[taken] == busy
        rows[c - busy :][: len(upper), columns] += upper[:, columns]
    accepted = unhindered.sum() + rows.sum()
    backlog = FiniteBacklog(rows / accepted)
    return TimeInQueue(crew.backlogged(), unhindered / accepted, backlog, with_service)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AlwaysFailingResult(QueueResult):
    """``presumed_throughput`` is the rate by which the chain scales the gaps of departures."""

    crew: FailingServers
    presumed_throughput: float

    @cached_property
    def _found(self) -> tuple[list[Array], Array]:
        """What accepted jobs find; a job's batch mates ahead of it count as found."""
        chain, c = self.chain, self.crew.servers
        blocks = blocks_of(self.arrivals)  # type: ignore[arg-type]
        # Row k: the rate of batches of more than k jobs, in each arrival phase.
        beyond = np.cumsum(blocks[:0:-1].sum(axis=2), axis=0)[::-1]
        lower, coming = [], np.zeros((len(beyond), len(self.crew.levels[0])))
        for n in range(c):
            coming += beyond @ chain.level(n).reshape(-1, self.arrivals.phases).T  # type: ignore[attr-defined]
            lower.append(coming[0])
            coming = np.pad(coming[1:] @ chain.states.start(n), [(0, 1), (0, 0)])
        full = chain.busy_levels().reshape(-1, coming.shape[1], beyond.shape[1])
        upper = np.zeros((len(full) + len(beyond), coming.shape[1]))
        upper[: len(beyond)] = coming
        for k, rates in enumerate(beyond):
            upper[k : k + len(full)] += full @ rates
        return lower, upper if self.capacity is None else upper[: self.capacity - c]

    @cached_property
    def waiting_time(self) -> Delay:
        return time_with_failures(self.crew, *self._found, with_service=False)

    @cached_property
    def response_time(self) -> Delay:
        return time_with_failures(self.crew, *self._found, with_service=True)

    def gap_moment(self, k: int, *, losses: bool) -> float:
        scale = 1.0 if losses else self.throughput / self.presumed_throughput
        return self.chain.gap_moment(k, losses=losses) * scale ** (k - 1)
