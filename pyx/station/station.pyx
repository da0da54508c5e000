"""One station: its chain is built, solved and measured in a single call, without the GIL.

The chain is the one that queues/description.py describes. A level is the number of jobs, and its
states are (state of the servers, arrival phase), in that order.
"""

cimport numpy as cnp
from libc.math cimport fabs, isfinite
from libc.stdlib cimport calloc, free, malloc, realloc
from libc.string cimport memset

cimport chains
cimport dense
from arrays cimport data_of, values_of
from qcore._kernels.servers cimport Pool, Servers

include "station_blocks.pxi"
include "station_steady_state.pxi"
include "station_gaps.pxi"

cnp.import_array()

cdef enum:
    MOST_MOMENTS = 32

FAILURES = {
    dense.SINGULAR: "singular",
    dense.NOT_CONVERGED: "not converged",
    UNSTABLE: "unstable",
}


cdef cnp.ndarray empty(int ndim, Py_ssize_t side):
    cdef cnp.npy_intp[2] shape = [side, side]
    return cnp.PyArray_EMPTY(ndim, shape, cnp.NPY_DOUBLE, 0)


def solve(
    D0, D1, Servers servers not None, Py_ssize_t capacity, int departures, int losses,
    by_level=None,
):
    """Solve a station; a capacity of 0 is none. A failure gives one of FAILURES' words.

    Otherwise the answer is ``(sums, departure moments, loss moments, pi, mass, R, iterations)``.
    The sums are the rates of refused and of served jobs, the mean numbers of busy servers and of
    waiting jobs, the variance of the number of jobs, and the rate of abandonments. There are
    ``departures`` and ``losses`` moments, from the first on, of gaps scaled to mean 1; but none
    for losses that never happen.

    The two rows of ``by_level`` are the pace of service and the rate of abandonments, from level 0
    to a last one, whose values hold beyond. ``pi`` and ``mass`` end at the capacity, or without
    one at that last level, which by default is the number of servers.
    """
    cdef Queue q
    cdef Py_ssize_t n, widest, a = len(D0), c = servers.pool.servers
    if not a or not c or (capacity and not c <= capacity <= 2**40):
        raise ValueError("there must be a phase and a server, and room for every server")
    if not (0 <= departures <= MOST_MOMENTS and 0 <= losses <= MOST_MOMENTS):
        raise ValueError("too many moments")
    memset(&q, 0, sizeof(q))
    q.phases, q.D0, q.D1, q.pool = a, data_of(D0, a * a), data_of(D1, a * a), servers.pool
    q.last = c
    if by_level is not None:
        q.last = len(by_level[0]) - 1
        if q.last < c or 0 < capacity < q.last or departures:
            raise ValueError("rates by level must reach c, fit the capacity, and go without gaps")
        q.speeds = data_of(by_level, 2 * (q.last + 1))
        q.abandonment = q.speeds + q.last + 1
    q.capacity, q.top, q.order = capacity, max(capacity, q.last), a * q.pool.sizes[c]
    q.states = (q.top - c) * q.order
    for n in range(c + 1):
        q.states += a * q.pool.sizes[n]
    cdef cnp.ndarray pi = empty(1, q.states), mass = empty(1, q.top + 1)
    cdef cnp.ndarray R = None if capacity else empty(2, q.order)
    q.pi, q.mass, q.R = values_of(pi), values_of(mass), NULL if capacity else values_of(R)
    q.iterations = 1
    cdef double[MOST_MOMENTS] leaving, lost
    cdef double* work = NULL
    cdef int status
    cdef size_t mode = dense.flush_subnormals()
    try:
        with nogil:
            status = build(&q)
            status = status or find_stationary(&q)
            status = status or measure(&q)
            if not q.refused_rate > 1e-280 * q.throughput:
                losses = 0
            if not status and (departures or losses):
                widest = widest_level(&q)
                work = <double*>malloc(widest * (widest + 3 + departures) * sizeof(double))
                status = dense.OK if work else dense.NO_MEMORY
            if not status and departures:
                status = departure_moments(&q, departures, leaving, work)
            if not status and losses:
                status = loss_moments(&q, losses, lost, work)
    finally:
        dense.restore_subnormals(mode)
        free(q.levels)
        free(q.blocks)
        free(work)
    if status == dense.NO_MEMORY:
        raise MemoryError
    if status:
        return FAILURES[status]
    return (
        (q.refused_rate, q.throughput, q.busy, q.waiting, q.variance, q.abandoned_rate),
        with_factorials(departures, leaving),
        with_factorials(losses, lost),
        pi,
        mass,
        R,
        q.iterations,
    )
