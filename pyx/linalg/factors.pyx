"""LU factors of matrices with some hundreds of rows.

LAPACK wakes its threads for those, which then spin and slow the caller down. Here nearly all the
work is in ``dense.gemm``, which wakes them only where they pay.
"""

import numpy as np

cimport cython
from libc.float cimport DBL_MAX, DBL_MIN
from libc.math cimport fabs

cimport dense

cdef enum:
    PANEL = 8


@cython.final
cdef class Factors:
    """With partial pivoting. It takes over the ``matrix``; a singular one is a ``LinAlgError``."""

    cdef double[:, ::1] matrix
    cdef double[::1] panel
    cdef int[::1] pivots
    cdef Py_ssize_t n
    cdef double spent

    def __init__(self, double[:, ::1] matrix not None):
        if not 0 < matrix.shape[0] == matrix.shape[1]:
            raise ValueError("expected a square matrix")
        self.matrix, self.n = matrix, matrix.shape[0]
        self.panel, self.pivots = np.empty(PANEL * self.n), np.empty(self.n, np.intc)
        cdef bint singular
        with nogil:
            singular = self.factor(0, self.n)
        if singular:
            raise np.linalg.LinAlgError("Singular matrix")

    def solve(self, vector, bint left=False):
        """x with A x = b, or with x A = b."""
        result = np.array(vector, dtype=np.float64).reshape(self.n)
        cdef double[::1] x = result
        if left:
            dense.lu_solve_left(self.n, &self.matrix[0, 0], &self.pivots[0], &x[0])
        else:
            dense.lu_solve(self.n, &self.matrix[0, 0], &self.pivots[0], &x[0])
        return result

    cdef int factor(self, Py_ssize_t first, Py_ssize_t width) except -1 nogil:
        # These columns, by halves. The answer says whether a pivot is missing.
        if width <= PANEL:
            return self.factor_panel(first, width)
        cdef Py_ssize_t head = half(width), middle = first + head, tail = width - head
        if self.factor(first, head):
            return 1
        self.substitute(first, head, middle, tail)
        self.subtract(middle, self.n - middle, first, head, middle, tail)
        dense.tick(&self.spent, 2.0 * (self.n - first) * head * tail)
        return self.factor(middle, tail)

    cdef void substitute(
        self, Py_ssize_t first, Py_ssize_t height, Py_ssize_t column, Py_ssize_t width
    ) noexcept nogil:
        # Divide some rows by their block of the lower factor.
        cdef Py_ssize_t i, head = half(height)
        if height <= PANEL:
            for i in range(1, height):
                self.subtract(first + i, 1, first, i, column, width)
            return
        self.substitute(first, head, column, width)
        self.subtract(first + head, height - head, first, head, column, width)
        self.substitute(first + head, height - head, column, width)

    cdef void subtract(
        self, Py_ssize_t row, Py_ssize_t height, Py_ssize_t pivot, Py_ssize_t depth,
        Py_ssize_t column, Py_ssize_t width,
    ) noexcept nogil:
        dense.gemm(
            height, width, depth, -1, &self.matrix[row, pivot], self.n,
            &self.matrix[pivot, column], self.n, 1, &self.matrix[row, column], self.n)

    cdef bint factor_panel(self, Py_ssize_t first, Py_ssize_t width) noexcept nogil:
        # On a transposed copy, in which the columns are contiguous.
        cdef Py_ssize_t i, j, k, best, n = self.n, height = n - first
        cdef double* A = &self.matrix[0, 0]
        cdef double* panel = &self.panel[0]
        cdef double* own
        cdef double largest
        for i in range(height):
            for j in range(width):
                panel[j * height + i] = A[(first + i) * n + first + j]
        for k in range(width):
            own, best, largest = panel + k * height, k, 0
            for i in range(k, height):
                if fabs(own[i]) > largest:
                    best, largest = i, fabs(own[i])
            if not DBL_MIN <= largest <= DBL_MAX:
                return True
            self.pivots[first + k] = first + best
            if best != k:
                swap(n, 1, A + (first + k) * n, A + (first + best) * n)
                swap(width, height, panel + k, panel + best)
            dense.scale(height - k - 1, 1 / own[k], own + k + 1)
            for j in range(k + 1, width):
                dense.axpy(
                    height - k - 1, -panel[j * height + k], own + k + 1, panel + j * height + k + 1)
        for i in range(height):
            for j in range(width):
                A[(first + i) * n + first + j] = panel[j * height + i]
        return False


cdef inline Py_ssize_t half(Py_ssize_t count) noexcept nogil:
    return (count // 2 + PANEL - 1) // PANEL * PANEL


cdef inline void swap(Py_ssize_t count, Py_ssize_t stride, double* x, double* y) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        x[i * stride], y[i * stride] = y[i * stride], x[i * stride]
