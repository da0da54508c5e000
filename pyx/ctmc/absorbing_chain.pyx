"""The time spent in each state of an absorbing chain, one strong component after another."""

from libc.stdint cimport int32_t, int64_t

from interrupt cimport check_interrupt

import numpy as np

cdef double TOLERANCE = 1e-14
cdef double NEGLIGIBLE = 1e-250


def stays(
    const int64_t[::1] bounds, const int32_t[::1] sources, const double[::1] rates,
    const double[::1] leaving, const double[::1] inflow, const int64_t[::1] order,
    const int64_t[::1] ends, double most_work,
):
    """By Gauss-Seidel sweeps, there and back; None if they need more than so many multiplications.

    The chain is held by columns. Component c is ``order[ends[c]:ends[c + 1]]``, upstream first.
    """
    cdef double[::1] x = np.zeros(leaving.shape[0])
    cdef Py_ssize_t c, k, j, e, first, size
    cdef double total, work = 0, polled = 0
    cdef bint moved, backward
    with nogil:
        for c in range(ends.shape[0] - 1):
            first, size, moved, backward = ends[c], ends[c + 1] - ends[c], True, False
            while moved and work <= most_work:
                moved = False
                for k in range(size):
                    j = order[first + (size - 1 - k if backward else k)]
                    total = inflow[j]
                    for e in range(bounds[j], bounds[j + 1]):
                        total += rates[e] * x[sources[e]]
                    total /= leaving[j]
                    moved |= total - x[j] > TOLERANCE * total + NEGLIGIBLE  # they only grow
                    x[j] = total
                    work += 1 + bounds[j + 1] - bounds[j]
                moved, backward = moved and size > 1, not backward
                if work > polled + 1e7:
                    polled = work
                    check_interrupt()
    return np.asarray(x) if work <= most_work else None
