"""A queue with constant or nearly constant times, solved with signed laws in their place."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from qcore import _checks as check
from qcore._checks import Array
from qcore.errors import QcoreError, UnsupportedError
from qcore.fit.smooth_laws import NARROW
from qcore.fit.stand_in import compact_stand_in, is_smooth
from qcore.processes import PhaseType, Process
from qcore.processes.markovian import MatrixProcess
from qcore.processes.signed import SignedLaw, original
from qcore.queues.chain import MAX_STATES, NEGLIGIBLE
from qcore.queues.delays import Delay
from qcore.queues.infinite import DelayResult, true_chain
from qcore.queues.loss_bound import log_transform, loss_bound
from qcore.queues.many_servers import is_affordable
from qcore.queues.overrun import solve_overrun
from qcore.queues.result import QueueResult
from qcore.queues.same_waits import with_same_waits
from qcore.queues.signed_delays import TabulatedTime, WaitThenService
from qcore.queues.stability import FULL_LOAD, check_load
from qcore.queues.unhindered import solve_unhindered, time_range

Solver = Callable[[Process, Process, int | None, float], QueueResult]
"""Solves for arrivals, a service, a capacity and servers; it takes matrices as they are."""

# An odd number of states leaves a real slowest rate, and so a far tail of one sign.
_STATES, _FEWEST_STATES, _REDUCED_STATES = 11, 3, 5
# Several servers gain little from the last states. They get this share of the work, and so many.
_WORK_SHARE, _MOST_SERVER_STATES = 1 / 10, 130
# The most states for each number of jobs with which many phases are solved as they are.
_LARGEST_EXACT_ORDER = 500
# Laws that are no larger than a fit may be are always solved as they are at one server.
_FITTED_PHASES = 30
# A loss below the first is checked against that of laws with two states fewer. It is doubted from
# the second difference of their logarithms on, and at the third a bound has taken its place.
_SURE_LOSS, _AGREED, _DISAGREED = 1e-3, 0.3, 1.0
_MOST_STATES = 21
# Below this bound, it is not worth seeing whether phase-type laws give a lower one.
_FAINT_BOUND = 1e-12
# A queue without a capacity gives the waits if it is less likely than this to pass the real one.
_RARELY_FULL = 1e-3
BOUNDED_LOSS = "so small a loss is only an estimate from above, and may be far too high"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SmoothQueueResult(QueueResult):
    """``solved`` is the queue of the signed laws, and ``waiting`` one that has the same waits."""

    solved: QueueResult
    waiting: QueueResult

    @cached_property
    def waiting_time(self) -> Delay:
        longest = math.inf
        if self.capacity is not None and self.capacity > self.servers:
            rounds = math.ceil(self.capacity / self.servers) - 1
            longest = rounds * time_range(original(self.service))[1]
        return TabulatedTime(self.waiting.waiting_time, longest)

    @cached_property
    def response_time(self) -> Delay:
        if original(self.service) is not self.service:
            assert isinstance(self.waiting_time, TabulatedTime)
            return WaitThenService(self.waiting_time, original(self.service))
        return TabulatedTime(self.solved.response_time)

    def gap_moment(self, k: int, *, losses: bool) -> float:
        if losses and self.loss_probability != self.solved.loss_probability:
            return math.factorial(k)  # so rare that they come as a Poisson process
        return max(self.solved.gap_moment(k, losses=losses), 1.0)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class NarrowQueueResult(SmoothQueueResult):
    """One server, whose gaps and services vary too little for ``solved`` to resolve.

    From two jobs on, the chance of n or more falls by the factor ``decay``.
    """

    decay: float

    @cached_property
    def jobs_distribution(self) -> Array:
        length = math.ceil(math.log(NEGLIGIBLE) / math.log(max(self.decay, NEGLIGIBLE)))
        if (length := self.capacity - 1 if self.capacity else length) > MAX_STATES:
            raise UnsupportedError(
                f"the distribution of the number of jobs has over {MAX_STATES:,} entries"
            )
        with np.errstate(under="ignore"):
            later = self.mean_wait * self.throughput * self.decay ** np.arange(length)
        tail = np.minimum.accumulate([1, self.utilization, *(1 - self.decay) * later, 0])
        return check.frozen(-np.diff(tail))

    def gap_moment(self, k: int, *, losses: bool) -> float:
        if losses or k != 2:
            return super().gap_moment(k, losses=losses)
        load = self.utilization  # Marshall's formula
        smoothed = 2 * (1 - load) * self.mean_wait * self.throughput
        return 1 + self.arrivals.scv + 2 * load**2 * self.service.scv - smoothed


def with_phase_type_laws(queue: QueueResult, solve: Solver) -> QueueResult:
    """The same queue with phase-type laws in the place of signed and of smooth ones."""
    laws = true_chain(queue.arrivals), true_chain(queue.service, service=True)
    return solve(*laws, queue.capacity, queue.servers)


def needs_signed_laws(
    arrivals: Process, service: Process, capacity: int | None, servers: float, work: float
) -> bool:
    """Whether a law is smooth, and either has no phases or more than can be solved."""
    if isinstance(arrivals, SignedLaw) or isinstance(service, SignedLaw):
        return True
    smooth = [law for law in (arrivals, service) if is_smooth(law, _REDUCED_STATES)]
    if not smooth or not all(isinstance(law, PhaseType) for law in smooth):
        return bool(smooth)
    phases, stages = getattr(arrivals, "phases", 1), getattr(service, "phases", 1)
    if phases * stages > _LARGEST_EXACT_ORDER and any(
        getattr(law, "phases", 0) > _FITTED_PHASES for law in smooth
    ):
        return True
    servers = min(servers, capacity or math.inf)
    if servers in (1, math.inf) or not is_smooth(service, _REDUCED_STATES):
        return False
    return not is_affordable(stages, int(servers), phases, work)


def solve_smooth(
    arrivals: Process,
    service: Process,
    capacity: int | None,
    servers: float,
    work: float,
    solve: Solver,
) -> QueueResult:
    if capacity is None:
        check_load(arrivals.rate * service.mean / servers)
    if unhindered := solve_unhindered(arrivals, service, capacity, servers):
        return unhindered
    # A fit of a smooth stream can have no variance without being a constant.
    if capacity and not (arrivals.scv or service.scv or isinstance(arrivals, MatrixProcess)):
        return solve_overrun(arrivals, service, capacity, servers)
    places = min(servers, capacity or math.inf)
    with_states = partial(_solve_signed, arrivals, service, capacity, servers, solve)
    states = _affordable_states(arrivals, service, places, work)
    solved = with_states(*states)
    if isinstance(solved, DelayResult):
        return dataclasses.replace(solved, _given_service=service)
    loss, notes = solved.loss_probability, solved.warnings
    if capacity:
        loss, bounded = _checked_loss(solved, with_states, states, work, solve)
        notes += (BOUNDED_LOSS,) if bounded else ()
    waiting, share = _same_waits(arrivals, service, capacity, servers, work, solve) or (solved, 0.0)
    wait = share * waiting.mean_wait + (1 - share) * solved.mean_wait
    throughput = solved.throughput
    if loss != solved.loss_probability:
        throughput = solved.arrival_rate * (1 - loss)
    jobs = throughput * (wait + service.mean)
    fields: dict[str, Any] = {
        "arrival_rate": solved.arrival_rate,
        "throughput": throughput,
        "loss_probability": loss,
        "utilization": min(throughput * service.mean / servers, 1.0),
        "mean_jobs": jobs,
        "var_jobs": max(solved.var_jobs, jobs % 1 * (1 - jobs % 1)),
        "mean_wait": wait,
        "mean_response": wait + service.mean,
    }
    kind: Any = SmoothQueueResult
    if share > 0.5 and servers == 1:
        kind, decay = NarrowQueueResult, _decay(arrivals, waiting)
        square = jobs + 2 * wait * throughput / (1 - decay)
        fields |= {"decay": decay, "var_jobs": square - jobs**2}
    return kind(
        arrivals=solved.arrivals,
        service=solved.service,
        capacity=capacity,
        servers=servers,
        iterations=solved.iterations,
        warnings=notes,
        chain=solved.chain,
        solved=solved,
        waiting=waiting if share > 0.5 else solved,
        **fields,
    )


def _single_states(arrivals: Process, service: Process, work: float, most: int) -> int:
    """The states of each smooth law at one server."""

    def size(law: Process, states: int) -> int:
        return states if is_smooth(law, states) else getattr(law, "phases", 2)

    for states in range(most, _REDUCED_STATES, -2):
        if is_affordable(size(service, states), 1, size(arrivals, states), work):
            return states
    return _REDUCED_STATES


def _affordable_states(
    arrivals: Process, service: Process, places: float, work: float
) -> tuple[int, int]:
    """The states of the arrivals' law, and of the service's."""
    if places in (1, math.inf) or not is_smooth(service, _FEWEST_STATES):
        states = _single_states(arrivals, service, work, _STATES)
        return states, states
    phases = _REDUCED_STATES if is_smooth(arrivals, _STATES) else getattr(arrivals, "phases", 1)
    for states in range(_STATES, _FEWEST_STATES - 1, -2):
        few = math.comb(int(places) + states - 1, states - 1) <= _MOST_SERVER_STATES
        if few and is_affordable(states, int(places), phases, work * _WORK_SHARE):
            return max(phases, _REDUCED_STATES), states
    return max(phases, _REDUCED_STATES), _REDUCED_STATES


def _same_waits(
    arrivals: Process,
    service: Process,
    capacity: int | None,
    servers: float,
    work: float,
    solve: Solver,
) -> tuple[QueueResult, float] | None:
    """An easier queue with the same waits, and how far, from 0 to 1, the capacity lets it count."""
    room = ((capacity or math.inf) - servers) * service.mean / servers
    if not room > 0 or arrivals.rate * service.mean >= FULL_LOAD * servers:
        return None
    states = _single_states(service, service, work, _STATES)
    if not (laws := with_same_waits(arrivals, service, int(servers), states)):
        return None
    queue = _solve_signed(*laws, None, 1, solve, states, states)
    full = math.exp(-room / _typical_wait(queue)) if capacity else 0.0
    # A single server's own chain takes over gradually, as its laws grow wider.
    narrow = 1.0 if servers > 1 else min(2 - 2 * max(arrivals.scv, service.scv) / NARROW, 1.0)
    return queue, narrow * max(1 - full / _RARELY_FULL, 0.0)


def _typical_wait(queue: QueueResult) -> float:
    """The mean of the waits above 0."""
    return max(queue.mean_wait / max(queue.wait_probability, 1e-9), 1e-9 * queue.service.mean)


def _decay(arrivals: Process, queue: QueueResult) -> float:
    """The chance that a wait, if it is exponential, outlasts one more gap."""
    return math.exp(log_transform(arrivals)(np.array([1 / _typical_wait(queue)]))[0])


def _solve_signed(
    arrivals: Process,
    service: Process,
    capacity: int | None,
    servers: float,
    solve: Solver,
    arrival_states: int,
    service_states: int,
) -> QueueResult:
    gaps, first = _signed(arrivals, arrival_states, service=False)
    times, second = _signed(service, service_states, service=True)
    result = solve(gaps, times, capacity, servers)
    named = (f"{key}: {note}" for key, note in (("arrivals", first), ("service", second)) if note)
    return dataclasses.replace(result, warnings=(*named, *result.warnings))


def _signed(law: Process, states: int, *, service: bool) -> tuple[MatrixProcess, str | None]:
    if isinstance(law, MatrixProcess) and law.phases <= states:
        return law, None
    return compact_stand_in(law, states, service=service)


def _checked_loss(
    solved: QueueResult,
    with_states: Callable[[int, int], QueueResult],
    states: tuple[int, int],
    work: float,
    solve: Solver,
) -> tuple[float, bool]:
    """The loss, and whether a bound has had to take the place of what the signed laws give."""
    assert solved.capacity is not None
    loss, doubt, places = solved.loss_probability, 0.0, min(solved.servers, solved.capacity)
    laws = original(solved.arrivals), original(solved.service)

    def loss_with(more: int) -> float:
        try:
            return with_states(states[0] + more, states[1] + more).loss_probability
        except QcoreError:
            return 0.0

    if loss < _SURE_LOSS:
        doubt = _doubt(loss, loss_with(-2)) if states[1] > _FEWEST_STATES else float(loss <= 0)
    if (
        doubt
        and places == 1
        and (more := _single_states(*laws, work, _MOST_STATES) - states[1]) > 0
    ):
        loss = loss_with(more)
        doubt = _doubt(loss, loss_with(more - 2))
    narrow = places == 1 and max(law.scv for law in laws) < 1 / _STATES
    if not (doubt or narrow):
        return loss, False
    bound = loss_bound(*laws, solved.capacity, places)
    if doubt and (bound == 1 or not narrow) and bound > _FAINT_BOUND:
        # Those laws are the more variable, so where their loss underflows the true one does too.
        bound = min(bound, max(with_phase_type_laws(solved, solve).loss_probability, 1e-300))
    return min(loss ** (1 - doubt) * bound**doubt, bound), doubt > 0 or loss > bound


def _doubt(loss: float, other: float) -> float:
    if min(loss, other) <= 0:
        return 1.0
    return min(max((abs(math.log(loss / other)) - _AGREED) / (_DISAGREED - _AGREED), 0.0), 1.0)
