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
    """The departures of a queue with a capacity: its own chain (Sadre 2006, section 9.1.4).

    The result is a MAP, or a process in slots for a slotted queue.
    """
    if isinstance(queue, SlottedQueueResult):
        return departure_process(queue)
    levels, capacity = _finite(queue, "no finite process is exact; use departures.truncated")
    chain = levels.unroll(capacity)
    return levels.process(chain.silent, chain.events, chain.probabilities)


def losses(queue: QueueResult) -> MatrixProcess:
    """The arrivals that a queue with a capacity refuses, exactly."""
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
    """Independent gaps with exactly the law of a gap between departures (Sadre 2006, section 9.6).

    It is a ``PhaseType``, unless the queue has a MEP.
    """
    return Levels.of(queue).renewal()


def _checked_level(levels: Levels, level: Any, name: str = "level") -> int:
    level = check.count(level, name, most=MAX_STATES)
    if level < levels.servers:
        raise ModelError(f"{name} is {level}; it must be at least the {levels.servers} servers")
    return level


def truncated(queue: QueueResult, level: int, *, method: str = "level-probability") -> Any:
    """A model of the departures in which ``level`` stands for that many jobs or more.

    With one server, all methods but "flat" keep the law of a gap and the first ``level - 1``
    autocorrelations; "etaqa" keeps one fewer if the arrivals come in batches.

    - "level-probability": a MAP (Sadre 2006, section 9.3; the MAP model of Zhang et al. 2009).
    - "etaqa": a MEP (Horváth et al. 2008, eq. 24; the MEP model of Zhang et al. 2009).
    - "coupling": a MEP for renewal arrivals and service (Kumaran et al. 2004).
    - "green": a MAP for renewal service, whose last level drops the arrival phase (Green 1999).
    - "flat": the departures of the same queue with ``level`` as its capacity.

    >>> from qcore.processes import Erlang, Exponential
    >>> queue = solve_queue(arrivals=Exponential(0.5), service=Erlang(2, mean=1))
    >>> truncated(queue, 10)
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
    """A model in which each group of levels ``(first, last)`` is one (Sadre 2006, section 9.4).

    The law of a gap stays exact. ``level`` is where the model is clipped, as in ``truncated``;
    a queue without a capacity needs one.

    >>> from qcore.processes import Erlang, Exponential
    >>> queue = solve_queue(arrivals=Exponential(0.5), service=Erlang(2, mean=1))
    >>> condensed(queue, [(2, 3), (4, 7), (8, 15)], level=16)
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
