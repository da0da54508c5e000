"""Closed product-form networks, by convolution without subtraction.

The demands are scaled so that the stations, taken as open queues, hold the population on average.
Each station's weights are then a distribution, and nothing that matters can overflow or vanish.
"""

cimport cython
from libc.math cimport ceil, exp, fabs, log, sqrt

cimport dense
from product_form cimport Weights, allocate, combine, describe, discard, trim, weight

import numpy as np

cdef double CUTOFF = 1e-290


@cython.final
cdef class ProductForm:
    """Stations with these demands and servers; ``population`` servers make a delay."""

    cdef const double[::1] demands
    cdef const Py_ssize_t[::1] servers
    cdef Py_ssize_t count, population
    cdef double scale, spent
    # reach[i] is the most jobs that the stations before i can be found to hold.
    cdef double[::1] reach, means, variances

    def __init__(self, demands, servers, Py_ssize_t population):
        self.demands, self.servers, self.population = demands, servers, population
        self.count = self.demands.shape[0]
        self.reach = np.zeros(self.count + 1)
        self.balance()

    cdef double ratio(self, Py_ssize_t i, const Weights* head) noexcept nogil:
        # Of one weight to the one before it, beyond the head.
        if head.high <= self.servers[i] or self.servers[i] >= self.population:
            return 0
        return self.scale * self.demands[i] / self.servers[i]

    cdef int head(self, Py_ssize_t i, Weights* w) except -1 nogil:
        # The weights load^n / n!, up to the number of servers.
        cdef double load = self.scale * self.demands[i]
        cdef Py_ssize_t n, c = self.servers[i], mode = <Py_ssize_t>min(load, c)
        cdef Py_ssize_t half = 200 + 40 * <Py_ssize_t>sqrt(mode)
        allocate(w, max(mode - half, 0), min(mode + half, c) + 1)
        w.at[mode - w.low] = 1
        for n in range(mode + 1, w.high):
            w.at[n - w.low] = w.at[n - 1 - w.low] * load / n
        for n in range(mode, w.low, -1):
            w.at[n - 1 - w.low] = w.at[n - w.low] * n / load
        trim(w, CUTOFF)
        return 0

    cdef int balance(self) except -1:
        cdef Weights w = Weights(0, 0, NULL, NULL)
        cdef Py_ssize_t i, _step
        cdef double jobs, spread, mean, variance, r, tail, share, most = 0, total = 0
        for i in range(self.count):
            total += self.demands[i]
            if self.servers[i] < self.population:
                most = max(most, self.demands[i] / self.servers[i])
        # No station is more than saturated, and no job is faster than its demands.
        cdef double low = 0, high = 1 / max(most, total / self.population)
        try:
            for _step in range(60):
                self.scale = high if most == 0 else (low + high) / 2
                jobs = spread = 0
                for i in range(self.count):
                    self.head(i, &w)
                    describe(&w, &mean, &variance)
                    r = self.ratio(i, &w)
                    tail = w.at[w.high - 1 - w.low] * r / (1 - r)
                    share = tail / (tail + dense.total(w.high - w.low, w.at))
                    jobs += mean + share * (w.high - mean + r / (1 - r))
                    spread += variance + share * r / ((1 - r) * (1 - r))
                    self.reach[i + 1] = self.reach[i] + w.high
                    if r > 0:
                        self.reach[i + 1] += min(ceil(log(CUTOFF) / log(r)), self.population)
                if most == 0 or fabs(jobs - self.population) <= min(sqrt(spread), 0.3 * jobs):
                    break
                low, high = (self.scale, high) if jobs < self.population else (low, self.scale)
        finally:
            discard(&w)
        return 0

    cdef int join(self, Py_ssize_t i, const Weights* x, Weights* y) except -1 nogil:
        # y = the weights of x and station i together.
        cdef Weights w = Weights(0, 0, NULL, NULL)
        cdef Py_ssize_t n, top = self.population + 1, c
        cdef double r, last, tail = 0
        try:
            self.head(i, &w)
            r, last, c = self.ratio(i, &w), w.at[w.high - 1 - w.low], w.high - 1
            top = min(top, x.high + <Py_ssize_t>(self.reach[i + 1] - self.reach[i]))
            allocate(y, min(x.low + w.low, self.population), top)
            combine(&w, x, 1, y)
            if r > 0:
                for n in range(x.low + c + 1, top):
                    tail = r * tail + r * last * weight(x, n - c - 1)
                    if tail < CUTOFF:
                        tail = 0
                    y.at[n - y.low] += tail
            dense.tick(&self.spent, (y.high - y.low) * (w.high - w.low + 10.0))
            trim(y, CUTOFF)
        finally:
            discard(&w)
        return 0

    cdef int join_all(
        self, Py_ssize_t first, Py_ssize_t end, const Weights* x, double later, Weights* y
    ) except -1 nogil:
        # The same for a range of stations, where at most `later` jobs are yet to be added.
        cdef Weights spare = Weights(0, 0, NULL, NULL)
        cdef Py_ssize_t i, cut
        allocate(y, x.low, x.high)
        dense.copy(x.high - x.low, x.at, y.at)
        try:
            for i in range(first, end):
                self.join(i, y, &spare)
                y[0], spare = spare, y[0]
                cut = <Py_ssize_t>(self.population - later - self.reach[end] + self.reach[i + 1])
                cut = min(cut, y.high - 1) - y.low
                if cut > 0:
                    y.at += cut
                    y.low += cut
        finally:
            discard(&spare)
        return 0

    cdef int marginal(self, Py_ssize_t i, const Weights* others, Weights* p) except -1 nogil:
        cdef Weights w = Weights(0, 0, NULL, NULL)
        cdef Py_ssize_t n, c
        cdef double own = 0, r
        try:
            self.head(i, &w)
            r, c = self.ratio(i, &w), w.high - 1
            allocate(p, self.population + 1 - others.high, self.population + 1 - others.low)
            for n in range(p.low, p.high):
                if n <= c:
                    own = weight(&w, n)
                elif n == p.low and r > 0:
                    own = weight(&w, c) * exp((n - c) * log(r))
                else:
                    own = own * r if own > CUTOFF else 0
                p.at[n - p.low] = own * weight(others, self.population - n)
            trim(p, CUTOFF)
        finally:
            discard(&w)
        return 0

    cdef int divide(self, Py_ssize_t first, Py_ssize_t end, const Weights* others) except -1 nogil:
        # Each half of the stations takes its turn at being joined to the others.
        cdef Weights w = Weights(0, 0, NULL, NULL)
        cdef Py_ssize_t middle = (first + end) // 2
        try:
            if end - first == 1:
                self.marginal(first, others, &w)
                describe(&w, &self.means[first], &self.variances[first])
                return 0
            self.join_all(middle, end, others, self.reach[middle] - self.reach[first], &w)
            self.divide(first, middle, &w)
            self.join_all(first, middle, others, self.reach[end] - self.reach[middle], &w)
            self.divide(middle, end, &w)
        finally:
            discard(&w)
        return 0

    cdef void single_server(self, Py_ssize_t i, const Weights* whole) noexcept nogil:
        # P(at least k jobs) = load^k G(N - k) / G(N)
        cdef Py_ssize_t k
        cdef double load = self.scale * self.demands[i], first = 0, second = 0, term
        cdef double power = 1 / weight(whole, self.population)
        for k in range(1, self.population + 1 - whole.low):
            power *= load
            term = power * weight(whole, self.population - k)
            first += term
            second += (2 * k - 1) * term
            if power * k < 1e-20 * (1 - load) * first:
                break
        self.means[i], self.variances[i] = first, max(second - first * first, 0)

    def solve(self, Py_ssize_t singles):
        """The throughput for a demand of 1, and the means and variances of the jobs.

        The first ``singles`` stations, which are not all, have one server and are not the busiest.
        """
        cdef double one = 1, throughput
        cdef Weights empty = Weights(0, 1, &one, NULL), plain = empty, whole = empty
        cdef Py_ssize_t i, n = self.population
        self.means, self.variances = np.empty((2, self.count))
        try:
            with nogil:
                self.join_all(0, singles, &empty, n, &plain)
                self.divide(singles, self.count, &plain)
                self.join_all(singles, self.count, &plain, self.reach[singles] + 1, &whole)
                for i in range(singles):
                    self.single_server(i, &whole)
            throughput = self.scale * weight(&whole, n - 1) / weight(&whole, n)
        finally:
            discard(&plain)
            discard(&whole)
        return throughput, np.asarray(self.means), np.asarray(self.variances)

    def distribution(self, Py_ssize_t i):
        """The probabilities of 0 to ``population`` jobs at one station."""
        cdef double one = 1
        cdef Weights empty = Weights(0, 1, &one, NULL), w = empty, others = empty
        result = np.zeros(self.population + 1)
        try:
            with nogil:
                self.join_all(0, i, &empty, self.population, &w)
                self.join_all(i + 1, self.count, &w, self.reach[i + 1] - self.reach[i], &others)
                self.marginal(i, &others, &w)
            result[w.low:w.high] = <double[:w.high - w.low]>w.at
        finally:
            discard(&w)
            discard(&others)
        return result / result.sum()
