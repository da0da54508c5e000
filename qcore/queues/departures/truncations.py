"""Departure models that keep a queue's levels: all of them, the lowest, or groups of them."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from qcore import _checks as check
from qcore.errors import ModelError, UnsupportedError
from qcore.processes.banded import MAX_STATES, Placement, assemble, banded_process
from qcore.processes.markovian import MatrixProcess
from qcore.queues.departures.coupling import coupled_model, green_model
from qcore.queues.departures.levels import Levels, Unrolled
from qcore.queues.result import QueueResult
from qcore.queues.slotted import SlottedQueueResult, departure_process
from qcore.queues.solve import solve_queue

# The gaps between rarer losses are too ill-conditioned to give six digits.
MIN_LOSS_PROBABILITY = 1e-10


def _finite(queue: QueueResult, otherwise: str) -> tuple[Levels, int]:
    levels = Levels.of(queue)
    if levels.capacity is None:
        raise UnsupportedError(f"the queue has no capacity, so {otherwise}")
    return levels, levels.capacity


def exact(queue: QueueResult) -> Any:
    """Give the departures of a queue with a capacity, exactly.

    The process is the queue's own chain (Sadre 2006, section 9.1.4).

    Parameters
    ----------
    queue : QueueResult
        A queue from `solve_queue` that has a capacity.

    Returns
    -------
    Process
        A MAP; a MEP if the queue has one; or a slotted process for a slotted queue.

    Examples
    --------
    >>> import qcore as qc
    >>> queue = qc.solve_queue(qc.Exponential(1), qc.Exponential(1), capacity=3)
    >>> stream = qc.departures.exact(queue)
    >>> stream.phases, round(stream.rate, 9)
    (4, 0.75)
    """
    if isinstance(queue, SlottedQueueResult):
        return departure_process(queue)
    levels, capacity = _finite(queue, "no finite process is exact; use departures.truncated")
    chain = levels.unroll(capacity)
    return levels.process(chain.silent, chain.events, chain.probabilities)


def losses(queue: QueueResult) -> MatrixProcess:
    """Give the arrivals that a queue refuses, exactly.

    Parameters
    ----------
    queue : QueueResult
        A queue from `solve_queue` that has a capacity, and no batch arrivals.

    Returns
    -------
    MAP or MEP
        The stream of refused jobs.

    Raises
    ------
    UnsupportedError
        If the queue is not of that kind, or its losses are so rare that rounding swamps them.

    Examples
    --------
    >>> import qcore as qc
    >>> queue = qc.solve_queue(qc.Exponential(1), qc.Exponential(1), capacity=3)
    >>> round(qc.departures.losses(queue).rate, 9)
    0.25
    """
    levels, capacity = _finite(queue, "it refuses nothing")
    if len(levels.rises(capacity)) > 1:
        raise UnsupportedError("a queue with batch arrivals refuses jobs in batches, not as a MAP")
    if queue.loss_probability >= MIN_LOSS_PROBABILITY:
        chain = loss_chain(levels, capacity)
        stream = banded_process(
            chain.silent, chain.events, chain.probabilities, markovian=levels.markovian
        )
        if keeps_rate(stream, queue.arrival_rate * queue.loss_probability):
            return stream
    raise UnsupportedError(
        f"at a loss probability of {queue.loss_probability:.3g}, losses are so rare among the "
        "queue's events that rounding swamps this process; queue.loss_moment is still exact"
    )


def keeps_rate(stream: MatrixProcess, rate: float) -> bool:
    """Whether solving with D0 gives the rate that the flows give: a test of its conditioning."""
    try:
        return abs(stream.mean * rate - 1) < 1e-5
    except (ModelError, np.linalg.LinAlgError):
        return False


def loss_chain(levels: Levels, capacity: int) -> Unrolled:
    """The whole chain, with the refused arrivals as its events."""
    chain = levels.unroll(capacity)
    refused = assemble(chain.sizes, [(capacity, capacity, levels.rises(capacity)[0])])
    silent = chain.silent + chain.events - refused
    return Unrolled(chain.sizes, silent, refused, chain.probabilities, chain.shares)


def renewal(queue: QueueResult) -> MatrixProcess:
    """Give independent gaps that have exactly the law of a gap between departures.

    This is the model of Sadre (2006), section 9.6.

    Parameters
    ----------
    queue : QueueResult
        A queue from `solve_queue`.

    Returns
    -------
    PhaseType or MEP
        The law. It is a MEP only if the queue has one.

    Examples
    --------
    >>> import qcore as qc
    >>> queue = qc.solve_queue(qc.Exponential(0.5), qc.Erlang(2, mean=1))
    >>> round(qc.departures.renewal(queue).scv, 9)
    0.875
    """
    return Levels.of(queue).renewal()


def _checked_level(levels: Levels, level: Any, name: str = "level") -> int:
    level = check.count(level, name, most=MAX_STATES)
    if level < levels.servers:
        raise ModelError(f"{name} is {level}; it must be at least the {levels.servers} servers")
    return level


def truncated(queue: QueueResult, level: int, *, method: str = "level-probability") -> Any:
    """Model the departures by the queue's chain, cut off at a level.

    With one server, all methods but ``"flat"`` keep the law of a gap and the first ``level - 1``
    autocorrelations; ``"etaqa"`` keeps one fewer if the arrivals come in batches.

    Parameters
    ----------
    queue : QueueResult
        A queue from `solve_queue`.
    level : int
        The level that stands for so many jobs or more. It is at least the number of servers.
    method : str, default "level-probability"
        One of these:

        - ``"level-probability"``: a MAP (Sadre 2006, section 9.3; Zhang et al. 2009).
        - ``"etaqa"``: a MEP (Horváth et al. 2008, eq. 24; Zhang et al. 2009).
        - ``"coupling"``: a MEP, for renewal arrivals and service (Kumaran et al. 2004).
        - ``"green"``: a MAP for renewal service, whose last level drops the arrival phase.
        - ``"flat"``: the departures of the same queue with ``level`` as its capacity.

    Returns
    -------
    Process
        A MAP or a MEP, or a slotted process for a slotted queue.

    Raises
    ------
    UnsupportedError
        If the method cannot take the queue.

    See Also
    --------
    truncation_level : Choose the level.

    Examples
    --------
    >>> import qcore as qc
    >>> queue = qc.solve_queue(qc.Exponential(0.5), qc.Erlang(2, mean=1))
    >>> qc.departures.truncated(queue, 10)
    <MAP mean=2 scv=0.875 phases=21>
    """
    check.choice(method, "method", (*_METHODS, "flat"))
    if isinstance(queue, SlottedQueueResult) and method == "level-probability":
        return departure_process(queue, check.count(level, "level"))
    levels = Levels.of(queue)
    level = _checked_level(levels, level)
    if method != "flat":
        return _METHODS[method](levels, level)
    return exact(
        solve_queue(
            arrivals=levels.arrivals,
            service=levels.service,
            servers=levels.servers,
            capacity=levels.highest(level),
        )
    )


def _clipped(levels: Levels, level: int) -> MatrixProcess:
    starts = np.arange(levels.highest(level) + 1)
    return levels.process(*levels.unroll(level + 1).joined(starts))


def _etaqa(levels: Levels, top: int) -> MatrixProcess:
    """Zhang et al. (2009), eqs. 6 and 7. Without batches only the departures are adjusted."""
    levels.require_unlimited("the ETAQA model")
    chain, rises = levels.chain, levels.rises(top)
    sizes = levels.sizes(top)
    if top == levels.servers and len(rises) > 1:
        raise ModelError(f"level is {top}; with batch arrivals ETAQA needs at least {top + 1}")
    silent = levels.silent(top)
    for source in range(max(top + 1 - len(rises), 0), top):
        moved = sum(_folded(levels.rises(source), chain.G)[top - source :]) @ chain.G
        silent += [(source, top - 1, -moved), (source, top, moved)]
    # G is the time spent in a level, by phase, times the departures from it.
    sums = _folded(rises, chain.G)
    visits = np.linalg.solve(
        -(chain.local(top + 1) + sums[0] @ chain.G).T, np.sum(sums, axis=0).T
    ).T
    last: list[Placement] = [
        (top, top - 1, chain.down(top) - visits @ chain.down(top)),
        (top, top, visits @ chain.down(top + 1)),
    ]
    D0, D1 = assemble(sizes, silent), assemble(sizes, levels.departures(top) + last)
    return levels.process(D0, D1, np.concatenate(levels.vectors(top)), signed=True)


def _folded(rises: Any, G: Any) -> list[Any]:
    """S(j) = Σ F(i) G^(i - j) over i ≥ j, for j = 1, 2, …; valid where level j has G's order."""
    sums = [rises[-1]]
    for rise in rises[-2::-1]:
        fits = rise.shape == sums[0].shape
        sums.insert(0, rise + sums[0] @ G if fits else rise)
    return sums


_METHODS = {
    "level-probability": _clipped,
    "etaqa": _etaqa,
    "coupling": coupled_model,
    "green": green_model,
}


def condensed(
    queue: QueueResult, groups: Iterable[tuple[int, int]], *, level: int | None = None
) -> MatrixProcess:
    """Model the departures by the queue's chain, with groups of levels joined.

    The law of a gap stays exact (Sadre 2006, section 9.4).

    Parameters
    ----------
    queue : QueueResult
        A queue from `solve_queue`.
    groups : list of (int, int)
        The first and last level of each group. They may not overlap.
    level : int, optional
        Where the chain is cut off, as in `truncated`. A queue without a capacity needs one.

    Returns
    -------
    MAP or MEP
        The model, in which each group is one level.

    Examples
    --------
    >>> import qcore as qc
    >>> queue = qc.solve_queue(qc.Exponential(0.5), qc.Erlang(2, mean=1))
    >>> qc.departures.condensed(queue, [(2, 3), (4, 7), (8, 15)], level=16)
    <MAP mean=2 scv=0.875 phases=11>
    """
    levels = Levels.of(queue)
    if level is None and levels.capacity is None:
        raise ModelError("the queue has no capacity; give the level at which to clip the model")
    top = levels.highest(_checked_level(levels, levels.capacity if level is None else level))
    try:
        pairs = [(first, last) for first, last in groups]
    except (TypeError, ValueError):
        raise ModelError(
            f"groups must be pairs (first level, last level), not {check.show(groups)}"
        ) from None
    free, starts = 0, np.ones(top + 1, dtype=bool)
    name = "a group's level"
    for first, last in sorted(tuple(_checked_level(levels, n, name) for n in p) for p in pairs):
        if not free <= first <= last <= top:
            raise ModelError(
                f"the group ({first}, {last}) must be in order, overlap no other, "
                f"and end at level {top} or below"
            )
        starts[first + 1 : last + 1] = False
        free = last + 1
    return levels.process(*levels.unroll(top + 1).joined(np.flatnonzero(starts)))
