"""Galerkin's equations over products of the stations' local functions; see galerkin.h."""

cimport cython
from libc.math cimport fabs, log
from libc.stdlib cimport calloc, free

cimport dense

import numpy as np

cdef extern from "closed/galerkin.h" nogil:
    enum:
        QC_BODIES
        QC_SUBSETS
        QC_LANES

    ctypedef struct qc_basis:
        Py_ssize_t stations
        Py_ssize_t points
        Py_ssize_t products
        const double* routing
        const double** tables
        const Py_ssize_t* widths
        const Py_ssize_t* members
        const Py_ssize_t* functions
        const Py_ssize_t* factors

    void qc_product_means(const qc_basis* b, double* means)
    void qc_equation(
        const qc_basis* b, Py_ssize_t test, const double* weights, const double* means,
        double discount, double* drifts, double* scratch, char* known, Py_ssize_t* slots,
        double* row)
    void qc_run_add(Py_ssize_t n, double scale, const double* x, double* y)
    int qc_bodies(const qc_basis* b, Py_ssize_t product)


@cython.final
cdef class Equations:
    """The equations for these products, each of which comes after all its factors."""

    cdef qc_basis basis
    cdef const double** tables
    cdef double[:, :, ::1] means
    cdef object kept

    def __init__(
        self, const double[:, ::1] routing, list tables, const Py_ssize_t[:, ::1] members,
        const Py_ssize_t[:, ::1] functions, const Py_ssize_t[:, ::1] factors
    ):
        cdef const double[:, :, :, ::1] table
        cdef Py_ssize_t i, count = len(tables)
        cdef Py_ssize_t[::1] widths = np.empty(count, np.intp)
        self.tables = <const double**>calloc(count, sizeof(double*))
        if self.tables == NULL:
            raise MemoryError
        for i in range(count):
            table = tables[i]
            self.tables[i], widths[i] = &table[0, 0, 0, 0], table.shape[1]
        if table.shape[3] % (2 * QC_LANES):
            raise ValueError(f"a run of {table.shape[3]} numbers does not fill whole vectors")
        self.kept = routing, tables, widths, members, functions, factors
        self.basis = qc_basis(
            count, table.shape[3] // 2, members.shape[0], &routing[0, 0], self.tables, &widths[0],
            &members[0, 0], &functions[0, 0], &factors[0, 0])
        self.means = np.empty((members.shape[0], 1 + QC_BODIES, table.shape[3]))
        qc_product_means(&self.basis, &self.means[0, 0, 0])

    def __dealloc__(self):
        free(self.tables)

    def fill(self, const double[::1] weights, double discount, double[:, ::1] matrix):
        """Entry (test, trial) is E[trial (Q - discount) test], for the contour's ``weights``."""
        cdef Py_ssize_t test, size = self.basis.products, run = weights.shape[0]
        cdef double[::1] drifts = np.empty(size * (1 + QC_BODIES) * run)
        cdef double[::1] scratch = np.empty((1 + 2 * QC_BODIES) * run)
        cdef char[::1] known = np.empty(size, np.int8)
        cdef Py_ssize_t[::1] slots = np.full(self.basis.stations, -1, np.intp)
        cdef double spent = 0
        with nogil:
            for test in range(size):
                qc_equation(
                    &self.basis, test, &weights[0], &self.means[0, 0, 0], discount, &drifts[0],
                    &scratch[0], &known[0], &slots[0], &matrix[test, 0])
                dense.tick(&spent, 4.0 * size * run)

    def cofactors(self, const double[::1] coefficients, double[:, :, ::1] out):
        """Add up, for each station and local function, the mean of all that multiplies it."""
        cdef const qc_basis* b = &self.basis
        cdef Py_ssize_t p, i, s, rest, count, n = b.points
        cdef double[::1] whole = np.zeros(2 * n)
        for p in range(b.products):
            count = qc_bodies(b, p)
            qc_run_add(n, coefficients[p], &self.means[p, 0, 0], &whole[0])
            for s in range(count):
                i = b.members[p * QC_BODIES + s]
                rest = b.factors[p * QC_SUBSETS + (1 << count) - 1 - (1 << s)]
                qc_run_add(
                    n, coefficients[p], &self.means[rest, 0, 0],
                    &out[i, b.functions[p * QC_BODIES + s], 0])
                qc_run_add(n, -coefficients[p], &self.means[p, 0, 0], &out[i, 0, 0])
        for i in range(b.stations):
            qc_run_add(n, 1, &whole[0], &out[i, 0, 0])


def open_station(
    const double[:, :, :, ::1] blocks, double arrivals, double[::1] log_levels,
    double[:, ::1] phases
):
    """A station with Poisson arrivals: the weight of each level, and its phases' chances.

    ``blocks`` has the silent moves, the completions and the starts for 0, 1, ... jobs; the last
    hold for any more. ``phases`` comes with the chances at level 0, and a guess at the top.
    """
    cdef Py_ssize_t top = phases.shape[0] - 1, m = phases.shape[1], last = blocks.shape[1] - 1
    cdef Py_ssize_t n, i, j, kind
    cdef double[:, :, ::1] stays = np.empty((top + 1, m, m))
    cdef double[:, ::1] G = np.empty((m, m)), returns = np.empty((m, m))
    cdef double* stay
    cdef double total, spent = 0
    with nogil:
        dense.vecmat(m, m, &phases[top, 0], &blocks[1, min(top, last), 0, 0], &G[0, 0])
        dense.scale(m, 1 / dense.total(m, &G[0, 0]), &G[0, 0])
        for i in range(m):
            dense.copy(m, &G[0, 0], &returns[i, 0])
        for n in range(top, 0, -1):
            kind, stay = min(n, last), &stays[n, 0, 0]
            for i in range(m):
                for j in range(m):
                    stay[i * m + j] = arrivals * ((i == j) - returns[i, j]) - blocks[0, kind, i, j]
            dense.invert(m, stay)
            dense.multiply(m, m, m, stay, &blocks[1, kind, 0, 0], &G[0, 0])
            dense.multiply(m, m, m, &blocks[2, min(n - 1, last), 0, 0], &G[0, 0], &returns[0, 0])
            dense.tick(&spent, 6.0 * m * m * m)
        log_levels[0] = 0
        for n in range(1, top + 1):
            dense.vecmat(m, m, &phases[n - 1, 0], &blocks[2, min(n - 1, last), 0, 0], &G[0, 0])
            dense.vecmat(m, m, &G[0, 0], &stays[n, 0, 0], &phases[n, 0])
            total = dense.total(m, &phases[n, 0])
            dense.scale(m, 1 / total, &phases[n, 0])
            log_levels[n] = log_levels[n - 1] + log(fabs(arrivals * total))
