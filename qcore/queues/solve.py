"""``solve_queue``: checks its arguments, and picks the solver for their kind."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from qcore import _checks as check
from qcore._checks import MAX_CAPACITY, MAX_SERVERS
from qcore._memory import within_memory
from qcore._providers import provider
from qcore.errors import ModelError, UnsupportedError
from qcore.fit.heavy_load import heavy_load_note
from qcore.fit.stand_in import batch_stand_in, matrix_form, stand_in
from qcore.processes import BMAP, MEP, Process, Sampler
from qcore.processes.markovian import MatrixProcess
from qcore.processes.signed import original
from qcore.processes.slotted import SlottedProcess
from qcore.processes.trace import process_in
from qcore.queues.failures import PERIODS, Failures
from qcore.queues.infinite import never_fills, solve_delay
from qcore.queues.many_servers import MAX_EXACT_WORK
from qcore.queues.markovian import solve_markovian
from qcore.queues.result import QueueResult
from qcore.queues.rules import Rules
from qcore.queues.smooth import needs_signed_laws, solve_smooth


def _process(value: Any, name: str) -> Process:
    process = process_in(value)
    if process is None:
        raise ModelError(
            f"{name} must be a process, such as Exponential(rate=1.5), or an array of times, "
            f"not {check.show(value)}"
        )
    if isinstance(process, Sampler):
        raise UnsupportedError(
            f"{name} is a sampler function, which only simulate can use; "
            "give an array of its samples"
        )
    if not process.has_variance:
        raise UnsupportedError(f"{name} has an infinite variance, which only simulate can use")
    return process


def _patience(value: Any) -> Process:
    if isinstance(value, Mapping):
        value = provider("tables").as_process(value)
    law = process_in(value)
    if law is None or isinstance(law, Sampler):
        return _process(value, "patience")  # which says what is wrong
    if law.has_batches:
        raise ModelError("a BMAP can describe arrivals, but not patience")
    return original(law)


def _is_fcfs(discipline: Any) -> bool:
    return isinstance(discipline, str) and discipline == "fcfs"


def _failures(value: Any) -> Failures:
    if isinstance(value, Failures):
        value = vars(value)
    if not isinstance(value, Mapping):
        raise ModelError(
            "failures must be a dict such as {'up': Exponential(mean=100), 'repair': "
            f"Exponential(mean=5)}}, not {check.show(value)}"
        )
    for key in value:
        check.choice(key, "key of failures", (*PERIODS, "clock"))
    periods = (value.get(key) for key in PERIODS)
    up, repair = (
        _process(
            provider("tables").as_process(x) if isinstance(x, Mapping) else x, f"failures[{key!r}]"
        )
        for key, x in zip(PERIODS, periods, strict=True)
    )
    return Failures(up, repair, value.get("clock", "serving"))


def _solve_with_failures(
    arrivals: Process, service: Process, failures: Failures, capacity: int | None, servers: float
) -> QueueResult:
    from qcore.queues.unreliable import solve_unreliable

    if servers == math.inf:
        raise ModelError('a station with failures needs a number of servers, not "infinite"')
    if any(each.is_slotted for each in (arrivals, service, failures.up, failures.repair)):
        raise UnsupportedError("solve_queue cannot take failures in slotted time; use simulate")
    arrivals, note = stand_in(arrivals)
    notes = (f"arrivals: {note}",) if note else ()
    return solve_unreliable(arrivals, service, failures, capacity, int(servers), notes=notes)


def _is_infinite(value: Any) -> bool:
    return isinstance(value, str | float) and value in ("infinite", math.inf)


@within_memory
def solve_queue(
    arrivals: Any,
    service: Any,
    capacity: int | None = None,
    servers: float | str = 1,
    *,
    failures: Mapping[str, Any] | None = None,
    discipline: str = "fcfs",
    patience: Any = None,
    speeds: Sequence[float] | None = None,
) -> QueueResult:
    """Solve one station in its steady state.

    Markovian processes are solved exactly. Any other law, trace or array is replaced by a fit, and
    so are the servers' states if there are too many; the result's ``warnings`` then say so.

    Parameters
    ----------
    arrivals : process
        The gaps between arrivals: a `Process`, the result of a fit, a frozen SciPy distribution or
        an array. A `BMAP` brings batches, and an `MMBP` or `Geometric` slotted time.
    service : process
        The service time at one server, in the same forms.
    capacity : int, optional
        The most jobs, those in service included. The default is no limit.
    servers : int or "infinite", default 1
        The number of servers.
    failures : mapping, optional
        The processes ``up`` and ``repair`` of each server, and perhaps ``"clock": "always"``, as in
        `Network.add_station`. They cannot be combined with the next three.
    discipline : {"fcfs", "lcfs", "ps"}, default "fcfs"
        The order of service. With one class, ``"priority"`` and ``"preemptive"`` are ``"fcfs"``.
    patience : process, optional
        A job leaves if its service has not begun within this time.
    speeds : list of float, optional
        With n jobs present, service runs at ``speeds[n - 1]`` times its normal pace. The last value
        holds for more jobs.

    Returns
    -------
    QueueResult
        The means. It computes distributions when they are asked for.

    Raises
    ------
    ModelError
        If an argument is invalid.
    UnstableError
        If the queue grows without bound.
    UnsupportedError
        If the arguments cannot be combined, or the chain is too large.

    See Also
    --------
    solve : Analyse a network.

    Examples
    --------
    >>> import qcore as qc
    >>> queue = qc.solve_queue(qc.Exponential(rate=2), qc.Exponential(rate=1), capacity=2)
    >>> round(queue.throughput * 7, 9), round(queue.mean_jobs * 7, 9)
    (6.0, 10.0)
    """
    arrivals, service = _process(arrivals, "arrivals"), _process(service, "service")
    count = math.inf if _is_infinite(servers) else check.count(servers, "servers", most=MAX_SERVERS)
    if capacity is not None:
        unlimited = _is_infinite(capacity)
        capacity = None if unlimited else check.count(capacity, "capacity", most=MAX_CAPACITY)
    if capacity is not None and capacity < count < math.inf:
        raise ModelError(
            f"capacity is {capacity}, less than the {count} servers; it counts the jobs in "
            "service too"
        )
    arrivals, service = original(arrivals), original(service)
    if isinstance(service, BMAP):
        raise ModelError("a BMAP can describe arrivals, but not service")
    if isinstance(service, MEP) and isinstance(arrivals, BMAP):
        raise UnsupportedError("batch arrivals need a service that is not a MEP")
    rules = None
    if patience is not None or speeds is not None or not _is_fcfs(discipline):
        given = Rules.checked(discipline, None if patience is None else _patience(patience), speeds)
        rules = given.in_effect(count, capacity)
    if rules is not None and rules != Rules():
        from qcore.queues.ruled import solve_with_rules

        if failures is not None:
            raise UnsupportedError(f"solve_queue cannot take failures with {rules}; use simulate")
        result = solve_with_rules(arrivals, service, capacity, count, rules, solve_checked)
    elif failures is not None:
        unreliable = _failures(failures)
        if rules is not None and unreliable.always and given != Rules(speeds=given.speeds):
            raise UnsupportedError(f"solve_queue cannot take failures with {given}; use simulate")
        result = _solve_with_failures(arrivals, service, unreliable, capacity, count)
    else:
        result = solve_checked(arrivals, service, capacity, count)
    if rules is not None:
        result = dataclasses.replace(result, **vars(given))
    if capacity is None and (note := heavy_load_note(arrivals, result.utilization)):
        return dataclasses.replace(result, warnings=(*result.warnings, note))
    return result


def solve_checked(
    arrivals: Process,
    service: Process,
    capacity: int | None,
    servers: float,
    work: float = MAX_EXACT_WORK,
) -> QueueResult:
    """The same for checked arguments. ``work`` bounds the exact chain of several servers."""
    if isinstance(arrivals, SlottedProcess) or isinstance(service, SlottedProcess):
        from qcore.queues.slotted import solve_slotted_queue

        return solve_slotted_queue(arrivals, service, capacity, servers)
    arrivals, service = original(arrivals), original(service)
    if not isinstance(service, MEP) and (fitted := batch_stand_in(arrivals)):
        result = solve_checked(fitted[0], service, capacity, servers, work)
        return dataclasses.replace(result, warnings=(f"arrivals: {fitted[1]}", *result.warnings))
    if needs_signed_laws(arrivals, service, capacity, servers, work):
        solve = partial(solve_matrices, work=work)
        return solve_smooth(arrivals, service, capacity, servers, work, solve)
    return solve_matrices(arrivals, service, capacity, servers, work)


def solve_matrices(
    arrivals: Process,
    service: Process,
    capacity: int | None,
    servers: float,
    work: float = MAX_EXACT_WORK,
) -> QueueResult:
    """The same with given matrices as they are, and Markovian fits for all else."""
    if isinstance(arrivals, BMAP):
        from qcore.queues.batch import solve_batch_queue

        return solve_batch_queue(arrivals, service, capacity, servers)
    arrivals, note = matrix_form(arrivals)
    notes = (f"arrivals: {note}",) if note else ()
    return solve_station(arrivals, service, capacity, servers, notes=notes, work=work)


def solve_station(
    arrivals: MatrixProcess,
    service: Process,
    capacity: int | None,
    servers: float,
    *,
    notes: tuple[str, ...] = (),
    work: float = MAX_EXACT_WORK,
) -> QueueResult:
    """The same for arrivals that come singly."""
    if servers > 1 and isinstance(service, MEP) and not service.is_renewal:
        raise UnsupportedError("a MEP can describe the service of one server, but not of several")
    if servers > 1 and never_fills(arrivals, service, min(servers, capacity or math.inf)):
        return solve_delay(arrivals, service, capacity, servers, notes, work)
    markovian, note = matrix_form(service, service=True)
    notes += (f"service: {note}",) if note else ()
    if servers < math.inf:
        return solve_markovian(arrivals, markovian, capacity, int(servers), notes, work)
    assert capacity is not None
    result = solve_markovian(arrivals, markovian, capacity, capacity, notes, work)
    return dataclasses.replace(result, servers=servers, utilization=0.0)
