"""The steps of Marie's method: a load-dependent product form, and each station on its own.

Station i has the entries bounds[i] to bounds[i + 1] of each table, one for 1, 2, … jobs; its last
rate holds for any more. Rates are per visit to the network's reference, so that flows are equal.
"""

cimport cython
from libc.math cimport exp, fabs, log, sqrt
from libc.stdint cimport int32_t, int64_t
from libc.stdlib cimport calloc, free

cimport dense
from product_form cimport Weights, allocate, combine, describe, discard, trim, weight
from qcore._kernels.servers cimport Servers

import numpy as np

cdef double CUTOFF = 1e-9
# Arrival rates are read off only where the probabilities stand clear of the cutoff.
cdef double RELIABLE = 1e-7
# Variability is traced through at most this many stations, repeats included.
cdef Py_ssize_t MOST_STEPS = 1000


@cython.final
cdef class Equivalent:
    """The closed network of exponential stations with load-dependent rates."""

    cdef Py_ssize_t count, population
    cdef const int64_t[::1] bounds
    cdef const double[::1] log_rates
    cdef double[::1] arrivals, chances
    cdef double[:, ::1] moments
    cdef double tilt, spent
    # A binary tree of convolutions: node k has the children 2k and 2k + 1, the stations come last.
    cdef Weights* nodes
    cdef Weights* outside
    cdef readonly double throughput

    def __init__(self, Py_ssize_t count, Py_ssize_t population, double throughput):
        self.count, self.population, self.tilt = count, population, log(throughput)
        self.nodes = <Weights*>calloc(4 * count, sizeof(Weights))
        if self.nodes == NULL:
            raise MemoryError
        self.outside = self.nodes + 2 * count

    def __dealloc__(self):
        cdef Py_ssize_t k
        if self.nodes != NULL:
            for k in range(4 * self.count):
                discard(self.nodes + k)
        free(self.nodes)

    cdef int weigh(self, Py_ssize_t i) except -1 nogil:
        cdef const double* rates = &self.log_rates[self.bounds[i]]
        cdef Py_ssize_t n = 0, known = self.bounds[i + 1] - self.bounds[i], low = -1, high = 1
        cdef double level = 0, peak = 0, depth = -log(CUTOFF)
        cdef Weights* w = self.nodes + self.count + i
        for n in range(1, self.population + 1):
            level += self.tilt - rates[min(n, known) - 1]
            peak = max(peak, level)
            if level >= peak - depth:
                high = n + 1
            elif n > known and self.tilt < rates[known - 1]:
                break
        dense.tick(&self.spent, 40.0 * n)
        level = -peak
        for n in range(high):
            if n:
                level += self.tilt - rates[min(n, known) - 1]
            if low < 0 and (level >= -depth or n == high - 1):
                low = n
                allocate(w, low, high)
            if low >= 0:
                w.at[n - low] = exp(level)
        return 0

    cdef int balance(self) except -1 nogil:
        # Tilt the weights until, taken as independent, they hold about the population.
        cdef double low = -1e300, high = 1e300, jobs, spread, mean, variance, step, longest = 0.5
        cdef Py_ssize_t i, _attempt
        for _attempt in range(200):
            jobs = spread = 0
            for i in range(self.count):
                self.weigh(i)
                describe(self.nodes + self.count + i, &mean, &variance)
                jobs += mean
                spread += variance
            if fabs(jobs - self.population) <= 0.5 * sqrt(spread):
                break
            low, high = (self.tilt, high) if jobs < self.population else (low, self.tilt)
            step = (self.population - jobs) / (spread + 1e-300)
            if fabs(step) > longest:
                step = longest if step > 0 else -longest
                longest *= 2
            self.tilt = self.tilt + step if low < self.tilt + step < high else (low + high) / 2
        return 0

    cdef int spread_out(self) except -1 nogil:
        # outside[k] at n weighs the rest of the network holding all but n jobs.
        cdef Py_ssize_t k, top = self.population + 1
        cdef Weights* left
        for k in range(self.count - 1, 1, -1):
            left = self.nodes + 2 * k
            allocate(self.nodes + k, min(left.low + left[1].low, top - 1),
                     min(left.high + left[1].high - 1, top))
            combine(left, left + 1, 1, self.nodes + k)
            trim(self.nodes + k, CUTOFF)
            dense.tick(&self.spent, <double>(left.high - left.low) * (left[1].high - left[1].low))
        allocate(self.outside + 1, top - 1, top)
        self.outside[1].at[0] = 1
        for k in range(2, 2 * self.count):
            allocate(self.outside + k, self.nodes[k].low, self.nodes[k].high)
            combine(self.nodes + (k ^ 1), self.outside + k // 2, -1, self.outside + k)
            trim(self.outside + k, 0)
            dense.tick(&self.spent, (self.nodes[k].high - self.nodes[k].low) * 1000.0)
        return 0

    cdef double read_off(self, Py_ssize_t i) noexcept nogil:
        # Turns the station's weights into its distribution, and returns its throughput.
        cdef Weights* p = self.nodes + self.count + i
        cdef const Weights* rest = self.outside + self.count + i
        cdef Py_ssize_t n, first = self.bounds[i], known = self.bounds[i + 1] - first, low, high
        cdef double flow = 0, scale = exp(self.tilt), total
        for n in range(p.low, p.high):
            flow += p.at[n - p.low] * weight(rest, n + 1)
            p.at[n - p.low] *= weight(rest, n)
        total = dense.total(p.high - p.low, p.at)
        flow *= scale / total
        dense.scale(p.high - p.low, 1 / total, p.at)
        describe(p, &self.moments[i, 0], &self.moments[i, 1])
        low, high = p.low, p.high - 1
        while low < high and weight(p, low) < RELIABLE:
            low += 1
        while high > low and weight(p, high) < RELIABLE:
            high -= 1
        self.moments[i, 2] = high
        high = min(max(high - 1, low), self.population - 1)
        low = min(low, high)
        for n in range(known):
            self.chances[first + n] = weight(p, n + 1)
            total = weight(rest, min(max(n, low), high) + 1) / weight(rest, min(max(n, low), high))
            self.arrivals[first + n] = scale * total if 1e-100 < total < 1e100 else scale
        return flow

    def solve(self, bounds, log_rates, arrivals, chances, moments):
        """Fill in the arrival rates at one job fewer, the probabilities, and for each station the
        mean, the variance and the most jobs that are not negligible."""
        cdef Py_ssize_t i
        self.bounds, self.log_rates = bounds, log_rates
        self.arrivals, self.chances, self.moments = arrivals, chances, moments
        with nogil:
            self.balance()
            self.spread_out()
            self.throughput = 0
            for i in range(self.count):
                self.throughput = max(self.throughput, self.read_off(i))

    def distribution(self, Py_ssize_t i):
        """The least number of jobs that matters, and the probabilities from there on."""
        cdef Weights* p = self.nodes + self.count + i
        return p.low, np.array(<double[:p.high - p.low]>p.at)


cdef inline void invert_small(Py_ssize_t k, double* W, double* exits) noexcept nogil:
    # W := (diag(W 1 + exits) - W)^-1 without subtraction; the diagonal of W is ignored.
    cdef Py_ssize_t p, i, j
    cdef double pivot, factor
    for p in range(k):
        pivot = exits[p]
        for j in range(p + 1, k):
            pivot += W[p * k + j]
        pivot = 1 / pivot
        W[p * k + p] = 1
        for j in range(k):
            W[p * k + j] *= pivot
        for i in range(k):
            if i != p:
                factor, W[i * k + p] = W[i * k + p], 0
                exits[i] += factor * exits[p] * pivot
                for j in range(k):
                    W[i * k + j] += factor * W[p * k + j]


cdef inline void times(
    Py_ssize_t m, Py_ssize_t n, Py_ssize_t k, const double* A, const double* B, double* C
) noexcept nogil:
    cdef Py_ssize_t i, j, q
    cdef double total
    for i in range(m):
        for j in range(n):
            total = 0
            for q in range(k):
                total += A[i * k + q] * B[q * n + j]
            C[i * n + j] = total


cdef inline void fold_level(
    Py_ssize_t k, Py_ssize_t below, const double* silent, const double* down, double arrivals,
    const double* returns, double* stay, double* exits, double* G
) noexcept nogil:
    # The time in each state of a level before the level below is reached, and where that is.
    cdef Py_ssize_t i, j
    for i in range(k):
        exits[i] = 0
        for j in range(below):
            exits[i] += down[i * below + j]
        for j in range(k):
            stay[i * k + j] = silent[i * k + j] + arrivals * returns[i * k + j]
    invert_small(k, stay, exits)
    times(k, below, k, stay, down, G)


def serve(
    Servers servers not None, double scale, double excess, bint capped,
    const double[::1] arrivals, const double[::1] lagged, double[::1] actual, double[::1] equivalent
):
    """Solve one station for its arrival rates.

    ``excess`` adds to the arrivals' variability: the share excess / 2 of the flow up through each
    level is put off to the next, which needs the ``lagged`` service rates of the last sweep. The
    outputs are the logarithms of the conditional service rates and of the product form's rates.
    """
    cdef const Py_ssize_t* sizes = servers.pool.sizes
    cdef Py_ssize_t c = servers.pool.servers, top = arrivals.shape[0], k = sizes[c], n, i, j
    cdef Py_ssize_t widest = servers.states, square = widest * widest, size, below
    cdef double[::1] storage = np.zeros(top * (square + 1) + 2 * square + 3 * widest)
    cdef double* stays = &storage[0]
    cdef double* rates = stays + top * square
    cdef double* G = rates + top
    cdef double* returns = G + square
    cdef double* exits = returns + square
    cdef double* x = exits + widest
    cdef double* y = x + widest
    cdef const double* restart = servers.pool.restart
    # The levels are read from the top down, and each kind of block ends where the next begins.
    cdef const double* local = servers.pool.finish - k * k
    cdef const double* up = restart
    cdef const double* down = servers.pool.start
    # At light loads, variable arrivals matter less than the heavy-traffic limit says.
    cdef double fading = 0.5 if excess > 0 else 1
    cdef double deferred = 0, share, load, rate, total
    with nogil:
        for n in range(top):
            share = 0
            if n >= c - 1 and not (capped and n == top - 1):
                load = arrivals[min(n + 1, top - 1)] * exp(-lagged[n])
                share = excess / 2 * min((1 + fading) * load / (1 + fading * load), 1)
            rates[n] = scale * (arrivals[n] + deferred) / (1 + share)
            deferred = share * exp(lagged[n])
        # Beyond an open top, the servers come back as they are after a typical completion.
        if not capped:
            total = dense.total(k * k, restart)
            for i in range(k * k):
                for j in range(k):
                    G[j * k + i % k] += restart[i] / total
        for n in range(top, c, -1):
            rate = rates[min(n, top - 1)]
            if k == 2:
                fold_level(2, 2, local, restart, rate, G, stays + (n - 1) * square, exits, G)
            elif k == 4:
                fold_level(4, 4, local, restart, rate, G, stays + (n - 1) * square, exits, G)
            else:
                fold_level(k, k, local, restart, rate, G, stays + (n - 1) * square, exits, G)
        dense.copy(k * k, G, returns)
        for n in range(c, 0, -1):
            size, below = sizes[n], sizes[n - 1]
            down -= size * below
            up -= size * below
            rate = rates[n]
            fold_level(size, below, local, down, rate, returns, stays + (n - 1) * square, exits, G)
            times(below, below, size, up, G, returns)
            local -= below * below
        dense.stationary(sizes[0], returns, x)
        for n in range(1, top + 1):
            size, below = sizes[min(n, c)], sizes[min(n - 1, c)]
            if n <= c:
                times(1, size, below, x, up, y)
                up += size * below
            else:
                dense.copy(k, x, y)
            times(1, size, size, y, stays + (n - 1) * square, x)
            # One entry is followed by this much time, which is one over the conditional rate.
            total = dense.total(size, x)
            dense.scale(size, 1 / total, x)
            actual[n - 1] = -log(total * scale)
            equivalent[n - 1] = log(arrivals[n - 1] / (total * rates[n - 1]))


def match(double[::1] chances, Py_ssize_t fewest, Py_ssize_t servers, double busy, double waiting):
    """Change the chances of ``fewest`` jobs and more as little as will give them these means.

    The least change, in relative entropy, is a factor exp(a busy + b waiting). Newton's method
    finds a and b; means that no such factor reaches are approached.
    """
    cdef Py_ssize_t size = chances.shape[0], n, _attempt
    cdef double x, y, p, mx, my, xx, xy, yy, a, b, det, length, peak
    with nogil:
        for _attempt in range(60):
            dense.scale(size, 1 / dense.total(size, &chances[0]), &chances[0])
            mx = my = xy = 0
            xx = yy = 1e-30
            for n in range(size):
                mx += chances[n] * min(fewest + n, servers)
                my += chances[n] * max(fewest + n - servers, 0)
            for n in range(size):
                x, y = min(fewest + n, servers) - mx, max(fewest + n - servers, 0) - my
                p = chances[n]
                xx, xy, yy = xx + p * x * x, xy + p * x * y, yy + p * y * y
            # Levenberg's damping keeps a mean that is out of reach from holding up the other.
            xx, yy = xx + fabs(busy - mx) / 2, yy + fabs(waiting - my) / 2
            xy *= 1 - 1e-9
            det = xx * yy - xy * xy
            a = (yy * (busy - mx) - xy * (waiting - my)) / det
            b = (xx * (waiting - my) - xy * (busy - mx)) / det
            length = sqrt(fabs(a * (busy - mx) + b * (waiting - my)))
            if length < 1e-7 or _attempt == 59:
                break
            # A step moves the distribution by at most half a deviation, and no tail by much.
            peak = fabs(a) * min(servers, size) + fabs(b) * size
            length = max(max(2 * length, peak / 50), 1)
            for n in range(size):
                x, y = min(fewest + n, servers) - mx, max(fewest + n - servers, 0) - my
                chances[n] *= exp((a * x + b * y) / length)


def trace_variability(
    const int64_t[::1] bounds, const int32_t[::1] senders, const double[::1] shares,
    const double[::1] flows, const double[::1] excess, const double[::1] times,
    const double[::1] bursts, double patience, double[::1] felt
):
    """Follow the flows into each station i upstream, over ``patience * times[i]``.

    Stations that forget faster than that pass on what they receive; slower ones send their own
    variability. ``felt`` gets the excess that arrives, with that of i's own departures that come
    straight back. Senders, with their routing shares, are listed by receiver.
    """
    cdef Py_ssize_t count = flows.shape[0], i, j, k, e, done, queued, found, work
    cdef double[::1] reached = np.zeros(count), pending = np.zeros(count), passed = np.empty(count)
    cdef int32_t[::1] line = np.empty(MOST_STEPS, np.int32), seen = np.empty(count, np.int32)
    cdef unsigned char[::1] waiting = np.zeros(count, np.uint8)
    cdef double amount, part, rough, smooth, total, back, spent = 0
    with nogil:
        for i in range(count):
            # reached[j] is the amplitude at station i of a change in j's departures.
            line[0], pending[i], done, queued, found, work = i, 1, 0, 1, 0, 0
            while done < queued and work < 2 * MOST_STEPS:
                k = line[done]
                amount, pending[k], waiting[k] = pending[k], 0, 0
                done += 1
                work += bounds[k + 1] - bounds[k]
                for e in range(bounds[k], bounds[k + 1]):
                    j = senders[e]
                    if reached[j] == 0:
                        seen[found] = j
                        found += 1
                        passed[j] = 0 if j == i else 1 / sqrt(1 + times[j] / (patience * times[i]))
                    reached[j] += amount * shares[e] + 1e-150
                    pending[j] += amount * shares[e] * passed[j]
                    if not waiting[j] and queued < MOST_STEPS and (
                        pending[j] * pending[j] * flows[j] > 1e-7 * flows[i]
                    ):
                        line[queued], waiting[j] = j, 1
                        queued += 1
            back, rough, smooth, total = min(reached[i], 0.999), 0, 0, 0
            for k in range(found):
                j = seen[k]
                part = flows[j] * (1 - passed[j] * passed[j]) * reached[j] * reached[j] * (j != i)
                total += part
                if excess[j] > 0:
                    # Bursts that outlast the station's own time are felt only in part.
                    rough += part * excess[j] / (1 + sqrt(bursts[j] / times[i]))
                else:
                    smooth += part * excess[j]
                reached[j], pending[j], waiting[j] = 0, 0, 0
            part = 1 / (flows[i] * (1 - back))
            part /= sqrt(1 + (part * total) * (part * total) / 4)
            felt[i] = part * (rough + smooth) + back * excess[i]
            dense.tick(&spent, 20.0 * work)
