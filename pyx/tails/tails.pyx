"""Elimination in a band matrix. docs/tails.md has the mathematics."""

import numpy as np

from interrupt cimport check_interrupt


cdef extern from "tails/band.h" nogil:
    ctypedef struct band:
        double* rows
        double* pivots
        Py_ssize_t size, reach

    double* band_row(const band*, Py_ssize_t)
    void band_eliminate(const band*, Py_ssize_t, Py_ssize_t)
    void band_spread(const band*, double*)
    void band_gather(const band*, double*)
    void band_right(const band*, double*)
    void moves_apply(
        Py_ssize_t, const ptrdiff_t*, const ptrdiff_t*, const double*, double, Py_ssize_t,
        const double*, double*
    )

cdef enum:
    STATES_BETWEEN_POLLS = 2048


def applied(
    const Py_ssize_t[::1] origins, const Py_ssize_t[::1] targets, const double[::1] rates,
    const double[:, ::1] values, bint as_generator
):
    """M values, for the matrix M of these moves, or for the generator that they make."""
    cdef double[:, ::1] sums = np.zeros_like(values)
    with nogil:
        moves_apply(
            rates.shape[0], <const ptrdiff_t*> &origins[0], <const ptrdiff_t*> &targets[0],
            &rates[0], as_generator, values.shape[1], &values[0, 0], &sums[0, 0]
        )
    return np.asarray(sums)


cdef class Band:
    """The factors of -T, for a matrix T with these off-diagonal entries and ``exits`` = -T 1.

    States are eliminated from the last. Nothing is subtracted unless an entry or exit is negative.
    A zero pivot makes the answers infinite or NaN.
    """

    cdef double[::1] rows, pivots
    cdef band matrix

    def __init__(
        self, const Py_ssize_t[::1] origins, const Py_ssize_t[::1] targets,
        const double[::1] rates, const double[::1] exits
    ):
        cdef Py_ssize_t e, b = 0, size = exits.shape[0], top = size - 1
        for e in range(rates.shape[0]):
            b = max(b, targets[e] - origins[e], origins[e] - targets[e])
        self.rows, self.pivots = np.zeros(size * (2 * b + 1)), np.array(exits)
        self.matrix = band(&self.rows[0], &self.pivots[0], size, b)
        with nogil:
            for e in range(rates.shape[0]):
                band_row(&self.matrix, origins[e])[targets[e]] += rates[e]
            while top > 0:
                band_eliminate(&self.matrix, top, max(top - STATES_BETWEEN_POLLS, 0))
                top -= STATES_BETWEEN_POLLS
                check_interrupt()

    def stationary(self):
        """A multiple of the x with x T = 0, if there are no exits."""
        cdef double[::1] x = np.zeros(self.matrix.size)
        x[0] = 1
        band_spread(&self.matrix, &x[0])
        return np.asarray(x)

    def left(self, vector):
        """vector (-T)^-1"""
        cdef double[::1] x = np.array(vector)
        band_gather(&self.matrix, &x[0])
        band_spread(&self.matrix, &x[0])
        return np.asarray(x)

    def right(self, vector):
        """(-T)^-1 vector"""
        cdef double[::1] x = np.array(vector)
        band_right(&self.matrix, &x[0])
        return np.asarray(x)
