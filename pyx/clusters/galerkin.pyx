"""A cluster's balance equations on products of its members' basis functions.

Numbers in brackets are the equations of docs/multiscale.md.
"""

import numpy as np

cimport cython
from libc.limits cimport INT_MAX
from libc.math cimport INFINITY, exp, fabs, fmax, fmin, log, sqrt
from libc.stdint cimport uint64_t
from libc.stdlib cimport free, realloc

cimport dense

# Smaller weights would underflow in products.
cdef double LEAST_LOG_WEIGHT = -500
# A function is left out if less than this share of its norm is new, or if that is below the second.
cdef double LEAST_NEW = 1e-7, LEAST_NORM = 1e-14


def tilt(const double[::1] logs, double mean, double slope):
    """The distribution exp(``logs[n]`` + θ n) / Z with this mean, and θ; ``slope`` is a guess."""
    cdef Py_ssize_t n, size = len(logs), _
    result = np.empty(size)
    cdef double[::1] w = result
    cdef double low = -INFINITY, high = INFINITY, peak, total, found, room, variance, step
    cdef double spent = 0
    for _ in range(100):
        peak, total, found, room, variance = -INFINITY, 0, 0, 0, 0
        for n in range(size):
            w[n] = logs[n] + slope * n
            peak = w[n] if w[n] > peak else peak
        for n in range(size):
            w[n] = exp(w[n] - peak if w[n] - peak > LEAST_LOG_WEIGHT else LEAST_LOG_WEIGHT)
            total += w[n]
        for n in range(size):
            w[n] /= total
            found += n * w[n]
            room += (size - 1 - n) * w[n]
        for n in range(size):
            variance += (n - found) * (n - found) * w[n]
        # Newton's step for the logarithm of the distance from the nearer end.
        if found < room:
            step = log(mean / found) * found / variance
        else:
            step = log(room / (size - 1 - mean)) * room / variance
        if not fabs(step) * sqrt(fmax(variance, 1)) > 1e-11:
            break
        if step > 0:
            low = slope
        else:
            high = slope
        step = fmin(fmax(step, -30), 30)
        slope = slope + step if low < slope + step < high else (low + high) / 2
        dense.tick(&spent, 30.0 * size)
    return result, slope


def orthonormalise(double[:, ::1] functions, const int[::1] states, const double[::1] weights):
    """Make the rows that have the same server state orthonormal, and zero those that add nothing.

    A row has one value more than there are ``weights``. The answer says which rows are kept.
    """
    cdef Py_ssize_t i, j, n, size = len(weights), count = len(states), _
    if functions.shape[0] != count or functions.shape[1] != size + 1:
        raise ValueError("the functions do not match the weights")
    kept = np.zeros(count)
    cdef double[::1] flags = kept, weighted = np.empty(size)
    cdef double before = 0, after = 0
    cdef double* f
    for i in range(count):
        f = &functions[i, 0]
        for _ in range(3):
            for n in range(size):
                weighted[n] = weights[n] * f[n]
            after = sqrt(dense.dot(size, &weighted[0], f))
            if _ == 0:
                before = after
            for j in range(i if _ < 2 else 0):
                if states[j] == states[i]:
                    dense.axpy(
                        size + 1, -dense.dot(size, &weighted[0], &functions[j, 0]),
                        &functions[j, 0], f)
        flags[i] = after > LEAST_NEW * before and (after > LEAST_NORM or i < 2)
        dense.scale(size + 1, 1 / after if flags[i] else 0, f)
    return kept


def project(
    const double[:, ::1] functions, const int[::1] states, const double[::1] weights,
    const double[:, :, ::1] blocks, int shift, Py_ssize_t stop, double[:, ::1] out,
):
    """The matrix (36) of the moves by ``shift`` levels, from the levels below ``stop``.

    ``blocks[a, b, n]`` is the rate from server state a to b; the last n holds for all above it.
    """
    cdef Py_ssize_t i, j, n, state, count = len(states), last = blocks.shape[2] - 1
    cdef Py_ssize_t first = shift < 0
    if not (
        functions.shape[0] == out.shape[0] == out.shape[1] == count
        and first <= stop <= len(weights) < functions.shape[1] and -1 <= shift <= 1
    ):
        raise ValueError("the functions do not match the weights")
    cdef double[::1] flow = np.empty(stop + 1)
    cdef const double* rates
    for i in range(count):
        state = -1
        for j in range(count):
            if states[j] != state:
                state = states[j]
                rates = &blocks[states[i], state, 0]
                for n in range(stop):
                    flow[n] = weights[n] * functions[i, n] * rates[n if n < last else last]
            out[i, j] = dense.dot(stop - first, &flow[first], &functions[j, first + shift])


cdef inline uint64_t scrambled(uint64_t x) noexcept nogil:
    x = (x + 1) * 0x9E3779B97F4A7C15ULL
    x = (x ^ (x >> 30)) * 0xBF58476D1CE4E5B9ULL
    x = (x ^ (x >> 27)) * 0x94D049BB133111EBULL
    return x ^ (x >> 31)


cdef inline double sparse_dot(
    const Py_ssize_t* bounds, const int* columns, const double* values, const double* x
) noexcept nogil:
    cdef Py_ssize_t k = bounds[0]
    cdef double s0 = 0, s1 = 0, s2 = 0, s3 = 0
    while k + 4 <= bounds[1]:
        s0 += values[k] * x[columns[k]]
        s1 += values[k + 1] * x[columns[k + 1]]
        s2 += values[k + 2] * x[columns[k + 2]]
        s3 += values[k + 3] * x[columns[k + 3]]
        k += 4
    while k < bounds[1]:
        s0 += values[k] * x[columns[k]]
        k += 1
    return s0 + s1 + s2 + s3


@cython.final
cdef class Products:
    """The products that are kept (37), each found by the sum of its functions' keys.

    Functions are numbered node by node, from ``starts[node]``, which is the constant. A row of
    ``table`` lists a product's other functions, and then −1. The rows are among those with at most
    ``ungraded`` functions, or with grades whose product is at most ``limit``.
    """

    cdef const int[:, ::1] table
    cdef const int[::1] starts, nodes, grades
    cdef int ungraded, limit
    cdef uint64_t[::1] keys, slot_keys
    cdef int[::1] slots
    cdef uint64_t mask

    def __init__(self, table, starts, nodes, grades, int ungraded, int limit):
        self.table, self.starts, self.nodes, self.grades = table, starts, nodes, grades
        self.ungraded, self.limit = ungraded, limit
        self.mask = (4 << len(table).bit_length()) - 1
        self.keys = np.empty(len(nodes), np.uint64)
        self.slot_keys = np.zeros(self.mask + 1, np.uint64)
        self.slots = np.full(self.mask + 1, -1, np.intc)
        cdef Py_ssize_t row, k
        cdef uint64_t key, slot
        for k in range(len(nodes)):
            self.keys[k] = 0 if k == self.starts[self.nodes[k]] else scrambled(k)
        for row in range(len(table)):
            key = 0
            for k in range(self.table.shape[1]):
                key += self.keys[self.table[row, k]] if self.table[row, k] >= 0 else 0
            slot = self.slot_of(key)
            self.slot_keys[slot], self.slots[slot] = key, row

    cdef inline uint64_t slot_of(self, uint64_t key) noexcept nogil:
        cdef uint64_t slot = key & self.mask
        while self.slots[slot] >= 0 and self.slot_keys[slot] != key:
            slot = (slot + 1) & self.mask
        return slot


@cython.final
cdef class Operator:
    """Some rows of the transpose of a sum of Kronecker products, among the products kept.

    Term t is ``weights[t]`` times the factors from ``bounds[t]`` to ``bounds[t + 1]``. A factor is
    a node and a kind, and ``matrices[node, kind]`` is its matrix. If ``balanced``, the last factor
    of each term takes constants to zero.
    """

    cdef Products products
    cdef const double[:, :, :, ::1] matrices
    cdef const int[:, ::1] factors
    cdef Py_ssize_t[::1] bounds
    cdef int* columns
    cdef double* values
    cdef Py_ssize_t used, room, size
    # For the row at hand: each node's function, and where each column's entry is.
    cdef int[::1] chosen
    cdef Py_ssize_t[::1] places
    cdef Py_ssize_t begun

    def __init__(
        self, Products products not None, matrices, const double[::1] weights,
        const int[::1] bounds, factors, const int[::1] rows, bint balanced,
    ):
        self.products, self.matrices, self.factors = products, matrices, factors
        self.size = products.table.shape[0]
        self.bounds = np.zeros(len(rows) + 1, np.intp)
        self.chosen = np.zeros(len(products.starts), np.intc)
        self.places = np.full(self.size, -1, np.intp)
        cdef Py_ssize_t row
        cdef double spent = 0
        with nogil:
            for row in range(rows.shape[0]):
                self.add_row(rows[row], weights, bounds, balanced)
                self.bounds[row + 1] = self.used
                dense.tick(&spent, 30.0 * (self.used - self.begun + weights.shape[0]))

    def __dealloc__(self):
        free(self.columns)
        free(self.values)

    cdef int make_room(self) except -1 nogil:
        self.room = 2 * self.room + self.size + 64 * self.bounds.shape[0]
        cdef void* columns = realloc(self.columns, self.room * sizeof(int))
        if columns:
            self.columns = <int*>columns
        cdef void* values = realloc(self.values, self.room * sizeof(double))
        if values:
            self.values = <double*>values
        if not (columns and values):
            with gil:
                raise MemoryError
        return 0

    cdef int add_row(
        self, Py_ssize_t row, const double[::1] weights, const int[::1] bounds, bint balanced
    ) except -1 nogil:
        cdef const int* functions = &self.products.table[row, 0]
        cdef const int* nodes = &self.products.nodes[0]
        cdef Py_ssize_t k, f, term, order = 0
        cdef int others, grade
        cdef uint64_t key
        if self.used + self.size > self.room:
            self.make_room()
        self.begun = self.used
        while order < self.products.table.shape[1] and functions[order] >= 0:
            k = nodes[functions[order]]
            self.chosen[k] = functions[order] - self.products.starts[k]
            order += 1
        for term in range(weights.shape[0]):
            if balanced and not self.chosen[self.factors[bounds[term + 1] - 1, 0]]:
                continue
            key, others, grade = 0, 0, 1
            for k in range(order):
                for f in range(bounds[term], bounds[term + 1]):
                    if self.factors[f, 0] == nodes[functions[k]]:
                        break
                else:
                    key += self.products.keys[functions[k]]
                    others, grade = others + 1, grade * self.products.grades[functions[k]]
            self.spread(bounds[term], bounds[term + 1], weights[term], key, others, grade)
        for k in range(order):
            self.chosen[nodes[functions[k]]] = 0
        return 0

    cdef void spread(
        self, int factor, int stop, double value, uint64_t key, int order, int grade
    ) noexcept nogil:
        # Every choice of functions for the nodes of the remaining factors.
        cdef int node = self.factors[factor, 0], first = self.products.starts[node], i
        cdef int count = self.products.starts[node + 1] - first, highest = INT_MAX
        cdef const double* column = &self.matrices[node, self.factors[factor, 1], 0, 0]
        cdef const int* grades = &self.products.grades[first]
        cdef const uint64_t* keys = &self.products.keys[first]
        cdef Py_ssize_t* places = &self.places[0]
        cdef Py_ssize_t stride = self.matrices.shape[3], place
        cdef double entry
        column += self.chosen[node]
        if order >= self.products.ungraded:
            highest = self.products.limit // grade if order < self.products.table.shape[1] else 0
        for i in range(count if highest else 1):
            entry = value * column[i * stride]
            if entry == 0 or (i and grades[i] > highest):
                continue
            if factor + 1 < stop:
                self.spread(
                    factor + 1, stop, entry, key + keys[i], order + (i > 0), grade * grades[i])
                continue
            place = self.products.slots[self.products.slot_of(key + keys[i])]
            if place < 0:
                continue
            if places[place] < self.begun:
                places[place] = self.used
                self.columns[self.used], self.values[self.used] = place, entry
                self.used += 1
            else:
                self.values[places[place]] += entry

    def times(self, const double[::1] x):
        if len(x) != self.size:
            raise ValueError("the vector needs an entry for each product")
        result = np.empty(len(self.bounds) - 1)
        cdef double[::1] y = result
        cdef Py_ssize_t row
        for row in range(len(y)):
            y[row] = sparse_dot(&self.bounds[row], self.columns, self.values, &x[0])
        return result

    def block(self, const int[::1] rows, const int[::1] columns):
        """These rows, counted among those that were built, and columns as a dense matrix."""
        result = np.zeros((len(rows), len(columns)))
        cdef double[:, ::1] out = result
        cdef Py_ssize_t i, k
        self.places[:] = -1
        for i in range(len(columns)):
            self.places[columns[i]] = i
        for i in range(len(rows)):
            for k in range(self.bounds[rows[i]], self.bounds[rows[i] + 1]):
                if self.places[self.columns[k]] >= 0:
                    out[i, self.places[self.columns[k]]] = self.values[k]
        return result


@cython.final
cdef class Sweep:
    """Block Gauss–Seidel for an operator that has all its rows. The blocks may overlap.

    Block k is the ``rows`` from ``starts[k]`` to ``starts[k + 1]``.
    """

    cdef const int[::1] rows, starts
    cdef Py_ssize_t size
    # The rows' entries outside their blocks, and the inverses of the blocks.
    cdef Py_ssize_t[::1] bounds
    cdef int[::1] columns
    cdef double[::1] values, inverses, work

    def __init__(self, Operator operator not None, rows, starts):
        self.rows, self.starts, self.size = rows, starts, operator.size
        sizes, lengths = np.diff(starts).astype(np.intp), np.diff(operator.bounds)
        cdef Py_ssize_t entries = lengths[rows].sum()
        self.bounds = np.zeros(len(rows) + 1, np.intp)
        self.columns, self.values = np.empty(entries, np.intc), np.empty(entries)
        self.inverses, self.work = np.zeros(sizes @ sizes), np.empty(2 * sizes.max())
        cdef Py_ssize_t[::1] places = np.full(self.size, -1, np.intp)
        cdef Py_ssize_t block, first, size, i, k, place, used = 0
        cdef double* inverse = &self.inverses[0]
        cdef double spent = 0
        for block in range(len(sizes)):
            first, size = self.starts[block], self.starts[block + 1] - self.starts[block]
            for i in range(first, first + size):
                places[self.rows[i]] = i
            for i in range(first, first + size):
                for k in range(operator.bounds[self.rows[i]], operator.bounds[self.rows[i] + 1]):
                    place = places[operator.columns[k]] - first
                    if place >= 0:
                        inverse[(i - first) * size + place] = -operator.values[k]
                    else:
                        self.columns[used] = operator.columns[k]
                        self.values[used] = operator.values[k]
                        used += 1
                self.bounds[i + 1] = used
            if dense.invert(size, inverse):
                raise ArithmeticError("a block is singular")
            dense.tick(&spent, 2.0 * size * size * size)
            inverse += size * size

    def __call__(self, double[::1] x):
        """Improve x in place, as a solution of the equations without a right-hand side."""
        if len(x) != self.size:
            raise ValueError("the vector needs an entry for each product")
        cdef Py_ssize_t block, first, size, i
        cdef const double* inverse = &self.inverses[0]
        cdef double* work = &self.work[0]
        with nogil:
            for block in range(self.starts.shape[0] - 1):
                first, size = self.starts[block], self.starts[block + 1] - self.starts[block]
                for i in range(size):
                    work[i] = sparse_dot(
                        &self.bounds[first + i], &self.columns[0], &self.values[0], &x[0])
                dense.matvec(size, size, inverse, work, work + size)
                for i in range(size):
                    x[self.rows[first + i]] = work[size + i]
                inverse += size * size
