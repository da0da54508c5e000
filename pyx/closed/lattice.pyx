"""Weights on the lattice of populations of several closed chains, and their convolution.

A station holds k jobs with the weight w[k], and each is of chain r with the chance shares[r]. With
(T g)(n) = sum of shares[r] g(n - e_r), joining it to g gives the sum of w[k] T^k g. Nothing is
subtracted, and as T is an average, nothing grows.
"""

cimport cython

cimport dense

import numpy as np


cdef struct Below:
    double factors[3]
    const double* rows[3]


cdef inline double from_below(const Below* b, Py_ssize_t j) noexcept nogil:
    return b.factors[0] * b.rows[0][j] + b.factors[1] * b.rows[1][j] + b.factors[2] * b.rows[2][j]


@cython.final
cdef class Lattice:
    """Arrays over it are flat, in C order. It is fastest with the largest population last."""

    cdef readonly Py_ssize_t size
    cdef Py_ssize_t last, width, rows
    cdef Py_ssize_t[::1] populations, strides, at
    cdef double[::1] zeros, extra
    cdef double spent

    def __init__(self, populations):
        self.populations = np.array(populations, np.intp)
        self.last = len(populations) - 1
        self.strides, self.at = np.zeros((2, self.last + 1), np.intp)
        self.size = 1
        for r in range(self.last, -1, -1):
            self.strides[r] = self.size
            self.size *= self.populations[r] + 1
        self.width = self.populations[self.last] + 1
        self.rows = self.size // self.width
        self.zeros, self.extra = np.zeros((2, self.width))

    cdef inline void next_row(self) noexcept nogil:
        # Both steps wrap round, so `at` is zero again after a whole pass.
        cdef Py_ssize_t r
        for r in range(self.last - 1, -1, -1):
            if self.at[r] < self.populations[r]:
                self.at[r] += 1
                return
            self.at[r] = 0

    cdef inline void previous_row(self) noexcept nogil:
        cdef Py_ssize_t r
        for r in range(self.last - 1, -1, -1):
            if self.at[r] > 0:
                self.at[r] -= 1
                return
            self.at[r] = self.populations[r]

    cdef inline Below below(self, const double* p, double q, double* h) noexcept nogil:
        # The last three rows below h that add to it. Any others are added at once.
        cdef Py_ssize_t r, j, kept = 0
        cdef Below b
        for j in range(3):
            b.factors[j], b.rows[j] = 0, &self.zeros[0]
        for r in range(self.last - 1, -1, -1):
            if self.at[r] and p[r]:
                if kept < 3:
                    b.factors[kept], b.rows[kept] = q * p[r], h - self.strides[r]
                    kept += 1
                else:
                    for j in range(self.width):
                        self.extra[j] += q * p[r] * h[j - self.strides[r]]
        return b

    cdef int geometric(
        self, const double* p, double q, double w, const double* g, double* h
    ) except -1 nogil:
        # h := w (I - q T)^-1 g, where g may be h
        cdef Py_ssize_t _row, j
        cdef double factor = q * p[self.last], value
        cdef double* extra = &self.extra[0]
        cdef Below b
        for _row in range(self.rows):
            b, value = self.below(p, q, h), 0
            for j in range(self.width):
                h[j] = value = (w * g[j] + extra[j] + from_below(&b, j)) + factor * value
            if self.last > 3:
                dense.zero(self.width, extra)
            g, h = g + self.width, h + self.width
            self.next_row()
        return dense.tick(&self.spent, 4.0 * self.size * (self.last + 1))

    cdef int horner(self, const double* p, double w, const double* g, double* h) except -1 nogil:
        # h := w g + T h
        cdef Py_ssize_t _row, j
        cdef double factor = p[self.last], before
        cdef double* extra = &self.extra[0]
        cdef Below b
        g, h = g + self.size, h + self.size
        for _row in range(self.rows):
            self.previous_row()
            g, h = g - self.width, h - self.width
            b, before = self.below(p, 1, h), 0
            for j in range(self.width):
                h[j], before = w * g[j] + extra[j] + from_below(&b, j) + factor * before, h[j]
            if self.last > 3:
                dense.zero(self.width, extra)
        return dense.tick(&self.spent, 4.0 * self.size * (self.last + 1))

    def join_queue(
        self, const double[::1] g, const double[::1] shares, const double[::1] w, double ratio,
        double[::1] h,
    ):
        """h := g with a station whose weights go on beyond ``w`` in this ratio."""
        cdef Py_ssize_t k, top = w.shape[0] - 1
        cdef size_t mode = dense.flush_subnormals()
        try:
            with nogil:
                self.geometric(&shares[0], ratio, w[top], &g[0], &h[0])
                for k in range(top - 1, -1, -1):
                    self.horner(&shares[0], w[k], &g[0], &h[0])
        finally:
            dense.restore_subnormals(mode)

    def join_chain(self, const double[::1] g, Py_ssize_t r, const double[::1] w, double[::1] h):
        """h := g with a station that holds k jobs of chain r alone, with the weight ``w[k]``."""
        cdef Py_ssize_t block, k, start, stride = self.strides[r]
        cdef Py_ssize_t length = stride * (self.populations[r] + 1)
        cdef size_t mode = dense.flush_subnormals()
        try:
            with nogil:
                dense.zero(self.size, &h[0])
                for block in range(self.size // length):
                    start = block * length
                    if not dense.total(length, &g[start]):
                        continue
                    for k in range(min(w.shape[0], self.populations[r] + 1)):
                        if w[k]:
                            dense.axpy(length - k * stride, w[k], &g[start], &h[start + k * stride])
                            dense.tick(&self.spent, length)
        finally:
            dense.restore_subnormals(mode)

    def marginals(
        self, const double[::1] others, const double[::1] shares, const double[::1] w,
        double[::1] joint,
    ):
        """Sums over a station's states n, given the weights of all ``others``; not normalised.

        They are: by the total k, the weight (in the last row) and each n[r] times it; by chain and
        by n[r], the weight; and each n[r] n[s] times it. ``joint`` is scratch.
        """
        cdef Py_ssize_t chains = self.last + 1, last = self.last, row, j, r, s, level
        cdef double mass, first, value, count
        sums = (
            np.zeros((chains + 1, w.shape[0])),
            np.zeros((chains, max(self.populations) + 1)),
            np.zeros((chains, chains)),
        )
        cdef double[:, ::1] by_total = sums[0], by_chain = sums[1], products = sums[2]
        cdef double[::1] counts = np.arange(<double>self.width)
        cdef double* x
        cdef const double* rest
        cdef size_t mode = dense.flush_subnormals()
        dense.zero(self.size, &joint[0])
        joint[0] = 1
        try:
            with nogil:
                self.geometric(&shares[0], 1, 1, &joint[0], &joint[0])
                for row in range(self.rows):
                    x, rest = &joint[row * self.width], &others[self.size - 1 - row * self.width]
                    level, mass, first = 0, 0, 0
                    for r in range(last):
                        level += self.at[r]
                    for j in range(self.width):
                        x[j] = value = x[j] * w[level + j] * rest[-j]
                        by_total[chains, level + j] += value
                        by_total[last, level + j] += counts[j] * value
                        by_chain[last, j] += value
                        mass += value
                        first += counts[j] * value
                    for r in range(last if mass else 0):
                        by_chain[r, self.at[r]] += mass
                        count = self.at[r]
                        if count:
                            for j in range(self.width):
                                by_total[r, level + j] += count * x[j]
                            products[last, r] += count * first
                            for s in range(r + 1):
                                products[r, s] += count * self.at[s] * mass
                    self.next_row()
        finally:
            dense.restore_subnormals(mode)
        sums[2][last, last] = sums[1][last, :self.width] @ np.square(counts)
        return sums[0], sums[1], sums[2] + np.tril(sums[2], -1).T
