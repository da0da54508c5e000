"""Small departure models that match statistics of the true departures."""

import warnings
from typing import Any

from qcore._checks import Array
from qcore.errors import QcoreWarning
from qcore.fit import decaying
from qcore.fit.moment_sets import JointMoments, checked_order
from qcore.fit.realisation import moments_and_products
from qcore.fit.reduction import step_down
from qcore.processes import MAP
from qcore.processes.banded import assemble_small
from qcore.processes.markovian import MatrixProcess
from qcore.queues.departures.levels import Levels
from qcore.queues.departures.truncations import truncated
from qcore.queues.result import QueueResult


def two_departures(levels: Levels) -> tuple[Array, Any, Any]:
    """z, M0 and M1 of Theorem 2 in Horváth et al. (2008), for any servers and capacity.

    With one job waiting, later arrivals cannot change the next two gaps.
    """
    top = levels.highest(levels.servers + 1)
    sizes = levels.sizes(top)
    M0, M1 = (assemble_small(sizes, x) for x in (levels.silent(top), levels.departures(top + 1)))
    return levels.after_departure(top), M0, M1


def moments(queue: QueueResult, order: int = 3) -> JointMoments:
    """The exact moments, and joint moments of consecutive gaps, of a queue's departures.

    >>> from qcore.processes import Erlang, Exponential
    >>> from qcore.queues import solve_queue
    >>> queue = solve_queue(arrivals=Exponential(0.5), service=Erlang(2, mean=1))
    >>> moments(queue, order=2).moments.round(9)
    array([ 2. ,  7.5, 43.5])
    """
    return moments_and_products(*two_departures(Levels.of(queue)), checked_order(order))[0]


def moment_matched(queue: QueueResult, order: int = 3, *, markovian: bool = False) -> MatrixProcess:
    """The process with ``order`` phases that has the departures' basic moments set of that order.

    It is built as by ``fit.joint_moments``; a ``QcoreWarning`` tells of any step down in order.
    """
    wanted, products = moments_and_products(*two_departures(Levels.of(queue)), checked_order(order))
    fit = step_down(products, wanted, search=True, markovian=markovian)
    for note in fit.warnings:
        warnings.warn(note, QcoreWarning, stacklevel=2)
    return fit.process


def exponential_autocovariance(queue: QueueResult, *, decay: float | None = None) -> MAP:
    """``fit.exponential_autocovariance`` of the true departures."""
    level = Levels.of(queue).servers + 2
    return decaying.exponential_autocovariance(truncated(queue, level), decay=decay)
