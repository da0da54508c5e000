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
    """Compute the exact moments, and joint moments of consecutive gaps, of a queue's departures.

    Parameters
    ----------
    queue : QueueResult
        A queue from `solve_queue`.
    order : int, default 3
        The order n of the set, which has 2n - 1 moments.

    Returns
    -------
    fit.JointMoments
        The basic moments set.

    Examples
    --------
    >>> import qcore as qc
    >>> queue = qc.solve_queue(qc.Exponential(0.5), qc.Erlang(2, mean=1))
    >>> qc.departures.moments(queue, order=2).moments.round(9)
    array([ 2. ,  7.5, 43.5])
    """
    return moments_and_products(*two_departures(Levels.of(queue)), checked_order(order))[0]


def moment_matched(queue: QueueResult, order: int = 3, *, markovian: bool = False) -> MatrixProcess:
    """Make a small process with the departures' moments and joint moments.

    It is built as by `fit.joint_moments`. Its size does not grow from one queue to the next.

    Parameters
    ----------
    queue : QueueResult
        A queue from `solve_queue`.
    order : int, default 3
        The number of phases.
    markovian : bool, default False
        Whether the result must be a MAP.

    Returns
    -------
    MAP or MEP
        A process with the departures' basic moments set of that order.

    Warns
    -----
    QcoreWarning
        If it has to step down to a lower order.

    Examples
    --------
    >>> import qcore as qc
    >>> bursty = qc.MMPP([[-0.9375, 0.9375], [0.0625, -0.0625]], rates=[6, 0.1333])
    >>> queue = qc.solve_queue(bursty, qc.Exponential(rate=1))
    >>> stream = qc.departures.moment_matched(queue, order=2)
    >>> stream.phases, round(stream.scv, 4), round(queue.departure_scv, 4)
    (2, 2.6692, 2.6692)
    """
    wanted, products = moments_and_products(*two_departures(Levels.of(queue)), checked_order(order))
    fit = step_down(products, wanted, search=True, markovian=markovian)
    for note in fit.warnings:
        warnings.warn(note, QcoreWarning, stacklevel=2)
    return fit.process


def exponential_autocovariance(queue: QueueResult, *, decay: float | None = None) -> MAP:
    """Make a small MAP with three moments of the departures, and geometric correlation.

    This is `fit.exponential_autocovariance` of the true departures.

    Parameters
    ----------
    queue : QueueResult
        A queue from `solve_queue` whose departures have a positive, falling correlation.
    decay : float, optional
        The factor from each lag to the next. The default is the true ratio of lag 2 to lag 1.

    Returns
    -------
    MAP
        It has the first three moments, and the correlation at lag 1.

    Raises
    ------
    ModelError
        If the correlation does not have that form.

    Examples
    --------
    >>> import qcore as qc
    >>> bursty = qc.MMPP([[-0.1, 0.1], [0.1, -0.1]], rates=[2, 0.5])
    >>> queue = qc.solve_queue(bursty, qc.Exponential(rate=10))
    >>> round(qc.departures.exponential_autocovariance(queue).rate, 9)
    1.25
    """
    level = Levels.of(queue).servers + 2
    return decaying.exponential_autocovariance(truncated(queue, level), decay=decay)
