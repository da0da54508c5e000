"""Elimination in a band matrix. docs/tails.md has the mathematics."""

import numpy as np

from interrupt cimport check_interrupt


cdef inline void add_multiple(Py_ssize_t n, double a, const double* x, double* y) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(n):
        y[j] += a * x[j]


cdef class Band:
    """The factors of -T, for a matrix T with these off-diagonal entries and ``exits`` = -T 1.

    States are eliminated from the last. Nothing is subtracted unless an entry or exit is negative.
    A zero pivot makes the answers infinite or NaN.
    """

    cdef double[:, ::1] rows
    cdef double[::1] pivots
    cdef Py_ssize_t size, reach

    def __init__(
        self, const Py_ssize_t[::1] origins, const Py_ssize_t[::1] targets,
        const double[::1] rates, const double[::1] exits
    ):
        cdef Py_ssize_t e, b = 0
        for e in range(len(rates)):
            b = max(b, abs(targets[e] - origins[e]))
        self.size, self.reach = len(exits), b
        self.rows, self.pivots = np.zeros((self.size, 2 * b + 1)), np.array(exits)
        for e in range(len(rates)):
            self.rows[origins[e], b + targets[e] - origins[e]] += rates[e]
        with nogil:
            self.eliminate()

    cdef inline double* row(self, Py_ssize_t i) noexcept nogil:
        # Indexed by the column.
        return &self.rows[i, self.reach] - i

    cdef int eliminate(self) except -1 nogil:
        cdef Py_ssize_t i, j, k, first
        cdef double pivot, leaving, share
        cdef double* own
        cdef double* other
        for k in range(self.size - 1, 0, -1):
            if k % 512 == 0:
                check_interrupt()
            own, first = self.row(k), max(k - self.reach, 0)
            while first < k and own[first] == 0:
                first += 1
            pivot = leaving = self.pivots[k]
            for j in range(first, k):
                pivot += own[j]
            self.pivots[k] = pivot
            pivot = 1 / pivot
            for i in range(max(k - self.reach, 0), k):
                other = self.row(i)
                if other[k] != 0:
                    share = other[k] = other[k] * pivot
                    self.pivots[i] += share * leaving
                    add_multiple(k - first, share, own + first, other + first)
        return 0

    cdef void spread(self, double* x) noexcept nogil:
        cdef Py_ssize_t i, n
        for i in range(self.size - 1):
            n = min(self.reach, self.size - 1 - i)
            add_multiple(n, x[i], self.row(i) + i + 1, x + i + 1)

    def stationary(self):
        """A multiple of the x with x T = 0, if there are no exits."""
        cdef double[::1] x = np.zeros(self.size)
        x[0] = 1
        self.spread(&x[0])
        return np.asarray(x)

    def left(self, vector):
        """vector (-T)^-1"""
        cdef double[::1] x = np.array(vector)
        cdef Py_ssize_t k, first
        for k in range(self.size - 1, -1, -1):
            x[k] /= self.pivots[k]
            first = max(k - self.reach, 0)
            add_multiple(k - first, x[k], self.row(k) + first, &x[first])
        self.spread(&x[0])
        return np.asarray(x)

    def right(self, vector):
        """(-T)^-1 vector"""
        cdef double[::1] x = np.array(vector)
        cdef Py_ssize_t j, k
        cdef double total
        cdef double* own
        for k in range(self.size - 1, -1, -1):
            own, total = self.row(k), x[k]
            for j in range(min(k + self.reach, self.size - 1), k, -1):
                total += own[j] * x[j]
            x[k] = total
        for k in range(self.size):
            own, total = self.row(k), x[k]
            for j in range(max(k - self.reach, 0), k):
                total += own[j] * x[j]
            x[k] = total / self.pivots[k]
        return np.asarray(x)
