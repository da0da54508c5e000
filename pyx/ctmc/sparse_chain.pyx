"""Stationary distributions of large sparse chains: elimination, aggregation and an error bound.

A chain is held by columns: entries bounds[j] to bounds[j + 1] are the sources and rates of the
moves into state j. The solvers never subtract, so small probabilities keep their digits.
"""

cimport cython
from libc.math cimport fabs, frexp, ldexp
from libc.stdint cimport int32_t, int64_t, uint64_t
from libc.string cimport memcpy

cimport dense

import numpy as np

cdef extern from * nogil:
    """
    #include "linalg/dense.h"
    /* Adds factor[i] * pivot_row to each of `rows` rows; a row's factor is its last entry. */
    static QCORE_CLONES void qc_censor(ptrdiff_t rows, ptrdiff_t stride, const double *pivot_row,
                                       double inverse, double *block) {
        for (ptrdiff_t i = 0; i < rows; i++) {
            double *row = block + i * stride, factor = row[rows] *= inverse;
            if (factor != 0) qc_axpy(rows, factor, pivot_row, row);
        }
    }
    """
    void censor "qc_censor"(Py_ssize_t, Py_ssize_t, const double*, double, double*)

# Iterates stay above this, so that every state keeps a weight in its aggregate.
cdef double FLOOR = 1e-290
# A move is strong if it carries this share of the largest flow into or out of a state.
cdef double STRONG = 0.25
cdef double MOST_GROWTH = 20


def transpose(const int64_t[::1] bounds, const int32_t[::1] heads, const double[::1] rates):
    """Turn rows into columns, or back."""
    cdef Py_ssize_t n = bounds.shape[0] - 1, i, e, at
    cdef int64_t[::1] ends = np.zeros(n + 2, np.int64)
    cdef int32_t[::1] tails = np.empty(heads.shape[0], np.int32)
    cdef double[::1] values = np.empty(heads.shape[0])
    with nogil:
        for e in range(heads.shape[0]):
            ends[heads[e] + 2] += 1
        for i in range(n):
            ends[i + 2] += ends[i + 1]
        for i in range(n):
            for e in range(bounds[i], bounds[i + 1]):
                at = ends[heads[e] + 1]
                ends[heads[e] + 1] += 1
                tails[at], values[at] = i, rates[e]
    return np.asarray(ends[:n + 1]), np.asarray(tails), np.asarray(values)


def reach(const int64_t[::1] bounds, const int32_t[::1] heads, int32_t start):
    """Which states can be reached from ``start``."""
    cdef Py_ssize_t n = bounds.shape[0] - 1, done = 0, found = 1, e
    cdef unsigned char[::1] seen = np.zeros(n, np.uint8)
    cdef int32_t[::1] line = np.empty(n, np.int32)
    line[0], seen[start] = start, 1
    with nogil:
        while done < found:
            for e in range(bounds[line[done]], bounds[line[done] + 1]):
                if not seen[heads[e]]:
                    seen[heads[e]], line[found] = 1, heads[e]
                    found += 1
            done += 1
    return np.asarray(seen).view(bool)


cdef inline void two_sum(double* total, double x) noexcept nogil:
    # total[1] collects what rounding takes from total[0].
    cdef double rounded = total[0] + x, taken = rounded - total[0]
    total[1] += (total[0] - (rounded - taken)) + (x - taken)
    total[0] = rounded


cdef inline int32_t root_of(int32_t* parent, int32_t i) noexcept nogil:
    while parent[i] != i:
        parent[i] = parent[parent[i]]
        i = parent[i]
    return i


cdef inline int size_class(double flow) noexcept nogil:
    # 0 for the largest flows, and one more for each halving.
    cdef uint64_t bits
    memcpy(&bits, &flow, 8)
    return 2047 - <int>(bits >> 52)


@cython.final
cdef class Chain:
    """An irreducible chain without self-loops, an iterate ``x``, and perhaps a coarser chain."""

    cdef readonly Py_ssize_t size
    cdef const int64_t[::1] bounds
    cdef const int32_t[::1] sources
    cdef double[::1] rates, x, stay, mass
    # The aggregate of each state, and the coarse move of each move (or one past the last).
    cdef int32_t[::1] group, image
    cdef Chain coarse
    cdef public bint backward

    def __init__(self, bounds, sources, rates):
        self.bounds, self.sources, self.rates = bounds, sources, rates
        self.size = self.bounds.shape[0] - 1
        self.x, self.stay = np.full(self.size, 1.0 / self.size), np.empty(self.size)
        self.refresh()

    @property
    def iterate(self):
        return np.asarray(self.x)

    cdef void refresh(self) noexcept nogil:
        cdef Py_ssize_t e
        dense.zero(self.size, &self.stay[0])
        for e in range(self.sources.shape[0]):
            self.stay[self.sources[e]] += self.rates[e]
        for e in range(self.size):
            self.stay[e] = 1 / max(self.stay[e], FLOOR)

    def bandwidth(self, const int64_t[::1] position):
        cdef Py_ssize_t j, e, widest = 0
        for j in range(self.size):
            for e in range(self.bounds[j], self.bounds[j + 1]):
                widest = max(widest, abs(position[j] - position[self.sources[e]]))
        return widest

    def eliminate(self, const int64_t[::1] position, Py_ssize_t width):
        """Solve by Grassmann, Taksar and Heyman's elimination, with the states in this order."""
        cdef Py_ssize_t n = self.size, stride = 2 * width, j, e, k, rows, low
        # Entry (i, j) is at band[i * stride + j].
        cdef double[::1] storage = np.zeros(n * (stride + 1) + 1), x = np.ones(n)
        cdef double* band = &storage[0]
        cdef double* corner
        cdef int64_t[::1] powers = np.zeros(n, np.int64)
        cdef double spent = 0, largest
        cdef int power
        with nogil:
            for j in range(n):
                for e in range(self.bounds[j], self.bounds[j + 1]):
                    band[position[self.sources[e]] * stride + position[j]] += self.rates[e]
            for k in range(n - 1, 0, -1):
                rows = min(k, width)
                low = k - rows
                largest = max(dense.total(rows, band + k * stride + low), 1e-200)
                corner = band + low * (stride + 1)
                censor(rows, stride, band + k * stride + low, 1 / largest, corner)
                dense.tick(&spent, rows * rows)
            # The probabilities can span more than a float does, so each has a power of two.
            for k in range(1, n):
                low = max(k - width, 0)
                x[k], largest, powers[k] = 0, 0, powers[k - 1]
                for j in range(low, k):
                    x[k] += x[j] * band[j * stride + k]
                    largest = max(largest, x[j])
                largest = max(largest, x[k])
                if not 1e-20 < largest < 1e20:
                    frexp(largest, &power)
                    for j in range(low, k + 1):
                        x[j] = ldexp(x[j], -power)
                        powers[j] += power
        fractions, own = np.frexp(x)
        own = own + np.asarray(powers)
        result = np.ldexp(fractions, np.maximum(own - own[fractions > 0].max(), -2000))
        self.x = result[np.asarray(position)] / result.sum()

    cdef void sweep(self) noexcept nogil:
        cdef Py_ssize_t k, j, e
        cdef double inflow
        cdef double* x = &self.x[0]
        cdef const double* rates = &self.rates[0]
        cdef const int32_t* sources = &self.sources[0]
        for k in range(self.size):
            j = self.size - 1 - k if self.backward else k
            inflow = 0
            for e in range(self.bounds[j], self.bounds[j + 1]):
                inflow += rates[e] * x[sources[e]]
            # Damping keeps a sweep against the direction of a cycle from going round it.
            x[j] = max(0.95 * inflow * self.stay[j] + 0.05 * x[j], FLOOR)

    def smooth(self, int sweeps):
        """Gauss-Seidel sweeps."""
        cdef int _sweep
        with nogil:
            for _sweep in range(sweeps):
                self.sweep()

    cdef Py_ssize_t pair_up(self, int32_t[::1] group):
        # Each state pairs with a free strong neighbour, or else joins its strongest one.
        cdef Py_ssize_t n = self.size, j, e, count = 0
        cdef int32_t i, mate
        cdef double flow, best
        cdef double[::1] largest = np.full(n, -1.0)
        cdef int32_t[::1] strongest = np.zeros(n, np.int32)
        for j in range(n):
            for e in range(self.bounds[j], self.bounds[j + 1]):
                i = self.sources[e]
                flow = self.rates[e] * self.x[i]
                if flow > largest[j]:
                    largest[j], strongest[j] = flow, i
                if flow > largest[i]:
                    largest[i], strongest[i] = flow, j
        group[:] = -1
        for j in range(n):
            if group[j] >= 0:
                continue
            mate, best = strongest[j], STRONG * largest[j]
            if group[mate] >= 0:
                for e in range(self.bounds[j], self.bounds[j + 1]):
                    i = self.sources[e]
                    if group[i] < 0 and self.rates[e] * self.x[i] >= best:
                        mate, best = i, self.rates[e] * self.x[i]
            if group[mate] < 0:
                group[mate] = count
                count += 1
            group[j] = group[mate]
        return count

    cdef void aggregate(self, int32_t[::1] group, Py_ssize_t count) except *:
        cdef Py_ssize_t g, k, e, moves = 0, total = self.sources.shape[0]
        cdef int32_t j, source
        cdef const int64_t[::1] ends
        cdef const int32_t[::1] members
        ends, members, _ = transpose(np.arange(self.size + 1), group, self.x)
        cdef int64_t[::1] bounds = np.zeros(count + 1, np.int64)
        cdef int32_t[::1] sources = np.empty(total, np.int32), image = np.empty(total, np.int32)
        cdef int32_t[::1] latest = np.full(count, -1, np.int32)
        for g in range(count):
            for k in range(ends[g], ends[g + 1]):
                j = members[k]
                for e in range(self.bounds[j], self.bounds[j + 1]):
                    source = group[self.sources[e]]
                    if source != g and latest[source] < bounds[g]:
                        latest[source], sources[moves] = moves, source
                        moves += 1
                    image[e] = -1 if source == g else latest[source]
            bounds[g + 1] = moves
        for e in range(total):
            if image[e] < 0:
                image[e] = moves
        self.group, self.image, self.mass = group, image, np.empty(count)
        self.coarse = Chain(bounds, np.array(sources[:moves]), np.ones(moves + 1))
        self.coarse.backward = self.backward
        self.__restrict()

    def coarsen(self, Py_ssize_t smallest):
        """Build ever smaller chains of aggregates, each by two rounds of pairing."""
        self.coarse = None
        if self.size <= smallest:
            return
        pairs = np.empty(self.size, np.int32)
        self.aggregate(pairs, self.pair_up(pairs))
        quads = np.empty(self.coarse.size, np.int32)
        if self.coarse.size > smallest:
            count = self.coarse.pair_up(quads)
            self.aggregate(quads[pairs], count)
        self.coarse.coarsen(smallest)

    cdef void __restrict(self) noexcept nogil:
        cdef Py_ssize_t e, count = self.coarse.size
        cdef double* lumped = &self.coarse.rates[0]
        dense.zero(count, &self.mass[0])
        dense.zero(self.coarse.rates.shape[0], lumped)
        for e in range(self.size):
            self.mass[self.group[e]] += self.x[e]
        dense.copy(count, &self.mass[0], &self.coarse.x[0])
        for e in range(self.sources.shape[0]):
            lumped[self.image[e]] += self.rates[e] * self.x[self.sources[e]]
        for e in range(self.coarse.sources.shape[0]):
            lumped[e] = max(lumped[e] / self.mass[self.coarse.sources[e]], 1e-305)
        self.coarse.refresh()

    cdef void solve_densely(self, double* square) noexcept nogil:
        cdef Py_ssize_t n = self.size, j, e
        dense.zero(n * n, square)
        for j in range(n):
            for e in range(self.bounds[j], self.bounds[j + 1]):
                square[self.sources[e] * n + j] += self.rates[e]
        if dense.stationary(n, square, square + n * n) == dense.OK:
            for j in range(n):
                self.x[j] = max(square[n * n + j], FLOOR)

    cdef void descend(self, double* square, int sweeps) noexcept nogil:
        cdef Py_ssize_t j, _sweep
        if self.coarse is None:
            self.solve_densely(square)
            return
        for _sweep in range(sweeps):
            self.sweep()
        self.__restrict()
        self.coarse.descend(square, sweeps)
        if self.coarse.coarse is not None:
            self.coarse.descend(square, sweeps)
        for j in range(self.coarse.size):
            # Too little is soon made up by the sweeps, but too much drains away slowly.
            self.mass[j] = min(self.coarse.x[j] / self.mass[j], MOST_GROWTH)
        for j in range(self.size):
            self.x[j] = max(self.x[j] * self.mass[self.group[j]], FLOOR)
        for _sweep in range(sweeps):
            self.sweep()

    def cycle(self, int sweeps):
        """One W-cycle of Horton and Leutenegger's multilevel method."""
        cdef Chain last = self
        while last.coarse is not None:
            last = last.coarse
        cdef double[::1] square = np.empty(last.size * (last.size + 1))
        with nogil:
            self.descend(&square[0], sweeps)
            dense.scale(self.size, 1 / dense.total(self.size, &self.x[0]), &self.x[0])

    def error_bound(self, double negligible):
        """A bound on the relative error of each probability, ignoring flows below ``negligible``.

        The imbalance of x is carried along a spanning tree of large flows. That makes x exact for
        slightly changed rates on the tree, and by the Markov chain tree theorem no probability
        moves by more than twice the sum of those relative changes.
        """
        cdef Py_ssize_t n = self.size, total = self.sources.shape[0], j, e, k
        cdef int32_t i, a, b, root = np.argmax(self.x)
        cdef double flow, changes = 0
        cdef double[:, ::1] excess = np.zeros((n, 2))
        cdef int64_t[::1] classes = np.zeros(2050, np.int64)
        cdef int32_t[:, ::1] moves = np.empty((total, 2), np.int32)
        cdef int32_t[::1] parent = np.arange(n, dtype=np.int32)
        # For each state: its number of tree moves, and the XOR of their places in `moves`.
        cdef int32_t[:, ::1] tree = np.zeros((n, 2), np.int32)
        with nogil:
            for j in range(n):
                for e in range(self.bounds[j], self.bounds[j + 1]):
                    flow = fabs(self.rates[e] * self.x[self.sources[e]])
                    classes[size_class(flow) + 1] += 1
                    two_sum(&excess[j, 0], flow)
                    two_sum(&excess[self.sources[e], 0], -flow)
            for k in range(2049):
                classes[k + 1] += classes[k]
            for j in range(n):
                for e in range(self.bounds[j], self.bounds[j + 1]):
                    k = size_class(fabs(self.rates[e] * self.x[self.sources[e]]))
                    moves[classes[k], 0], moves[classes[k], 1] = e, j
                    classes[k] += 1
            for k in range(total):
                i, j = self.sources[moves[k, 0]], moves[k, 1]
                a, b = root_of(&parent[0], i), root_of(&parent[0], j)
                if a != b:
                    parent[max(a, b)] = min(a, b)
                    tree[i, 0] += 1
                    tree[j, 0] += 1
                    tree[i, 1] ^= k
                    tree[j, 1] ^= k
            for j in range(n):
                a = j
                while a != root and tree[a, 0] == 1:
                    k = tree[a, 1]
                    i = self.sources[moves[k, 0]]
                    b = i ^ moves[k, 1] ^ a
                    flow = self.rates[moves[k, 0]] * self.x[i]
                    if not flow <= negligible:
                        changes += fabs(excess[a, 0] + excess[a, 1]) / flow
                    two_sum(&excess[b, 0], excess[a, 0])
                    excess[b, 1] += excess[a, 1]
                    tree[a, 0] = 0
                    tree[b, 0] -= 1
                    tree[b, 1] ^= k
                    a = b
        # Rounding each flow is itself a change of its rate.
        changes += n * 1.2e-16
        return 2 * changes / (1 - 2 * changes) if changes < 0.5 else float("inf")
