"""Sweeps of Linearizer (Chandy and Neuse), for queues of any discipline, and its tables.

The last chain is open, and counts as one job that is never taken out. Population p lacks one job
of chain p, so the last population is the whole. ``state[queue, p, chain]`` has the shares F of a
job's time in which it waits there, and is served. A job of chain s that arrives in population p
sees the others with the shares F(p) + F(s) - F(whole).
"""

cimport cython
from libc.math cimport exp, hypot, log, sqrt

cimport dense

import numpy as np

cdef enum:
    DELAY, SHARING, IN_TURN, PREEMPTIVE

# What an arrival sees of one queue.
cdef enum:
    WAITING, WAITING_WORK, BUSY, RESIDUAL_WORK, EXCESS_WORK, SUMS


cdef inline double look_up(
    const double* table, Py_ssize_t rows, double x, Py_ssize_t column
) noexcept nogil:
    # Linear in the first of three columns, and level beyond its ends.
    cdef Py_ssize_t low = 0, high = rows - 1, middle
    if not x > table[0]:
        return table[column]
    if x >= table[3 * high]:
        return table[3 * high + column]
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if table[3 * middle] <= x else (low, middle)
    table += 3 * low
    return table[column] + (table[3 + column] - table[column]) * (
        (x - table[0]) / (table[3] - table[0]))


cdef inline double softly_positive(double x, double least) noexcept nogil:
    # About x where that is well above `least`, which it is at 0.
    cdef double root = hypot(x, 2 * least)
    return (x + root) / 2 if x > 0 else 2 * least * least / (root - x)


@cython.final
cdef class Linearizer:
    """Station i has the queues ``first[i]`` up to ``first[i + 1]``, highest priority first."""

    cdef const Py_ssize_t[::1] first, kinds
    cdef const double[::1] servers, populations
    cdef const double[:, ::1] visits, service
    cdef const unsigned char[:, ::1] rivals
    cdef const double[:, ::1] residual, excess, own, extra, tables
    cdef const double[::1] backlog, least_free
    cdef const Py_ssize_t[:, :, ::1] crowding, pacing
    cdef double[:, :, ::1] totals
    cdef double[:, ::1] seen, cycles
    cdef double[:, :, :, ::1] state, times
    cdef Py_ssize_t chains
    cdef double spent

    def __init__(self, first, kinds, servers, populations, visits, service, rivals):
        """``rivals`` marks the closed chains whose jobs can keep a server from each queue."""
        self.first, self.kinds, self.servers, self.populations = first, kinds, servers, populations
        self.visits, self.service, self.rivals = visits, service, rivals
        self.chains = chains = len(populations)
        deepest = np.diff(first).max()
        self.totals, self.seen = np.zeros((deepest, chains, SUMS)), np.zeros((deepest, SUMS))
        self.cycles = np.zeros((chains, chains))
        self.times = np.zeros((len(visits), chains, chains, 2))

    def adjust(self, residual, excess, own, extra, backlog, least_free, tables, crowding, pacing):
        """Set what depends on the whole network.

        A service in progress has ``residual`` left, and the arrival's ``own`` share of ``excess``.
        ``crowding`` and ``pacing`` give a range of rows of ``tables``, by queue and by the number
        of rivals taken out. The one has the chance of waiting by the busy servers; the other, by
        the jobs, the factors by which speeds stretch the service and the wait.
        """
        self.residual, self.excess, self.own, self.extra = residual, excess, own, extra
        self.backlog, self.least_free, self.tables = backlog, least_free, tables
        self.crowding, self.pacing = crowding, pacing

    cdef inline void add(
        self, Py_ssize_t q, Py_ssize_t c, double waiting, double busy, double* sums
    ) noexcept nogil:
        sums[WAITING] += waiting
        sums[WAITING_WORK] += waiting * self.service[q, c]
        sums[BUSY] += busy
        sums[RESIDUAL_WORK] += busy * self.residual[q, c]
        sums[EXCESS_WORK] += busy * self.excess[q, c]

    cdef inline void take_out(
        self, Py_ssize_t q, Py_ssize_t p, Py_ssize_t s, Py_ssize_t c, double* sums
    ) noexcept nogil:
        cdef Py_ssize_t whole = self.chains - 1
        if c != whole and self.visits[q, c]:
            self.add(
                q, c,
                self.state[q, whole, c, 0] - self.state[q, p, c, 0] - self.state[q, s, c, 0],
                self.state[q, whole, c, 1] - self.state[q, p, c, 1] - self.state[q, s, c, 1],
                sums)

    cdef inline double tabled(
        self, const Py_ssize_t* rows, double x, Py_ssize_t column
    ) noexcept nogil:
        return look_up(&self.tables[rows[0], 0], rows[1] - rows[0], x, column)

    cdef void visit(self, Py_ssize_t i, Py_ssize_t p, Py_ssize_t s) noexcept nogil:
        # The times of chain s at station i, in population p.
        cdef Py_ssize_t top = self.first[i], end = self.first[i + 1], kind = self.kinds[i]
        cdef Py_ssize_t q, k, out, whole = self.chains - 1
        cdef double c = self.servers[i], busy, chance, residual, excess, work, own, load, power
        cdef double everyone[SUMS]
        cdef double higher[SUMS]
        cdef double stretch = 1, slowness = 1
        cdef double* seen
        for k in range(SUMS):
            everyone[k] = higher[k] = 0
        for q in range(top, end):
            seen = &self.seen[q - top, 0]
            for k in range(SUMS):
                seen[k] = (self.totals[q - top, p, k] + self.totals[q - top, s, k]
                           - self.totals[q - top, whole, k])
            self.take_out(q, p, s, p, seen)
            self.take_out(q, p, s, s, seen)
            for k in range(SUMS):
                if k != EXCESS_WORK:
                    seen[k] = max(seen[k], 0)
            if kind == PREEMPTIVE and q > top and seen[BUSY]:
                # The jobs that were interrupted are part way through a service too.
                load = min(everyone[BUSY] / c, 0.999) ** c
                seen[EXCESS_WORK] *= 1 + max(min(
                    load / (1 - load), seen[WAITING] / seen[BUSY], c / seen[BUSY] - 1), 0)
            for k in range(SUMS):
                everyone[k] += seen[k]
        out = self.rivals[end - 1, p] + self.rivals[end - 1, s]
        if self.pacing[top, out, 1]:
            stretch = self.tabled(&self.pacing[top, out, 0], everyone[WAITING] + everyone[BUSY], 1)
            slowness = self.tabled(&self.pacing[top, out, 0], everyone[WAITING] + everyone[BUSY], 2)
        for q in range(top, end):
            seen, own = &self.seen[q - top, 0], self.service[q, s]
            if self.visits[q, s]:
                busy, residual = everyone[BUSY], everyone[RESIDUAL_WORK]
                excess = everyone[EXCESS_WORK]
                if kind == PREEMPTIVE:
                    excess = higher[EXCESS_WORK] + seen[EXCESS_WORK]
                    busy = higher[BUSY] + seen[BUSY]
                    residual = higher[RESIDUAL_WORK] + seen[RESIDUAL_WORK]
                chance, out = busy, self.rivals[q, p] + self.rivals[q, s]
                if c > 1 and kind != DELAY:
                    chance = self.tabled(&self.crowding[q, out, 0], busy, 1) + max(busy - c, 0)
                if kind == DELAY:
                    work = 0
                elif kind == SHARING:
                    work = own * (seen[WAITING] + chance * max(1 + self.extra[q, s], 0))
                else:
                    residual -= (1 - self.backlog[q]) * higher[RESIDUAL_WORK]
                    excess -= (1 - self.backlog[q]) * higher[EXCESS_WORK]
                    residual += self.own[q, s] * excess
                    residual = max(residual / busy + self.extra[q, s], 0) if busy else 0
                    work = seen[WAITING_WORK] + self.backlog[q] * higher[WAITING_WORK]
                    work += chance * residual
                if q > top:
                    load = higher[BUSY] / c
                    if kind == PREEMPTIVE and c == 1:
                        work += own * load
                    elif kind == PREEMPTIVE and load and chance:
                        # The slope of the chance of waiting, taken as a power of the load.
                        power = max(log(min(chance, 0.999)) / log(min(busy / c, 0.999)), 1)
                        work += own * load * power * min((load + busy / c) / 2, 1) ** (power - 1)
                    work /= softly_positive(1 - load, self.least_free[q])
                self.times[q, p, s, 0] = self.visits[q, s] * work * slowness / c
                self.times[q, p, s, 1] = self.visits[q, s] * own * stretch
                self.cycles[p, s] += self.times[q, p, s, 0] + self.times[q, p, s, 1]
            for k in range(SUMS):
                higher[k] += seen[k]

    cdef void station(self, Py_ssize_t i) noexcept nogil:
        cdef Py_ssize_t top = self.first[i], q, p, s
        cdef bint comes
        dense.zero((self.first[i + 1] - top) * self.chains * SUMS, &self.totals[0, 0, 0])
        for q in range(top, self.first[i + 1]):
            for s in range(self.chains):
                for p in range(self.chains if self.visits[q, s] else 0):
                    self.add(
                        q, s, self.populations[s] * self.state[q, p, s, 0],
                        self.populations[s] * self.state[q, p, s, 1], &self.totals[q - top, p, 0])
        for s in range(self.chains):
            comes = False
            for q in range(top, self.first[i + 1]):
                comes |= self.visits[q, s] > 0
            for p in range(self.chains if comes else 0):
                self.visit(i, p, s)

    def sweep(self, double[:, :, :, ::1] state, Py_ssize_t count, double step):
        """Move ``state`` so many times by this share of the way to its image."""
        cdef Py_ssize_t _sweep, i, q, p, s, k, whole = self.chains - 1
        cdef double* x
        self.state = state
        with nogil:
            for _sweep in range(count):
                dense.zero(self.chains * self.chains, &self.cycles[0, 0])
                for i in range(self.kinds.shape[0]):
                    self.station(i)
                for p in range(self.chains):
                    for s in range(self.chains):
                        self.cycles[p, s] = 1 / self.cycles[p, s] if s < whole else 1
                for q in range(state.shape[0]):
                    for p in range(self.chains):
                        for s in range(self.chains):
                            x = &state[q, p, s, 0]
                            for k in range(2):
                                x[k] += step * (self.times[q, p, s, k] * self.cycles[p, s] - x[k])
                dense.tick(&self.spent, 50.0 * state.shape[0] * self.chains * self.chains)
        return np.array(self.times[:, whole])


def tilted(const double[::1] logs, const double[:, ::1] values, double most):
    """A table of the distributions in proportion to exp(logs[n] + t n), for rising t.

    Its columns are t, the mean and variance of n, and the mean of each row of ``values``. It goes
    from next to no jobs until the mean is ``most``, in steps of a tenth of a deviation.
    """
    cdef Py_ssize_t n, k, rows = 0, size = logs.shape[0], count = values.shape[0]
    cdef double t = 0, peak, mass, mean = 0, variance, spent = 0
    cdef double[::1] chances = np.empty(size)
    cdef double[:, ::1] table = np.empty((400 + 40 * int(sqrt(size)), count + 3))
    cdef double* row
    for n in range(1, size):
        t = min(t, (logs[0] - logs[n]) / n) if n > 1 else logs[0] - logs[1]
    t -= 8
    while not rows or mean < most and rows < table.shape[0]:
        row, peak, mass, mean, variance = &table[rows, 0], logs[0], 0, 0, 0
        rows += 1
        with nogil:
            for n in range(size):
                peak = max(peak, logs[n] + t * n)
            for n in range(size):
                chances[n] = exp(logs[n] + t * n - peak) if logs[n] + t * n > peak - 45 else 0
                mass += chances[n]
                mean += n * chances[n]
            mean /= mass
            for n in range(size):
                variance += (n - mean) * (n - mean) * chances[n]
            row[0], row[1], row[2] = t, mean, variance / mass
            for k in range(count):
                row[3 + k] = dense.dot(size, &chances[0], &values[k, 0]) / mass
            t += min(0.1 / sqrt(row[2]), 0.5)
            dense.tick(&spent, 20.0 * size)
    return np.array(table[:rows])
