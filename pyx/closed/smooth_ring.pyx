"""One round of the fixed point for a ring of nearly constant servers.

The equations are (4) to (6) of docs/closed.md. A job's lead Y is the time from its
arrival to its predecessor's departure: it waits for Y+, and the server idles for Y-. Y is taken as
a shifted lognormal, Y = deviation (g(Z) - g(z)), where Z is standard normal, and g(Z) has mean 0
and variance 1.
"""

cimport cython
from libc.math cimport asinh, atan, cos, erfc, exp, expm1, fabs, log, log1p, sin, sqrt

cimport dense

import numpy as np

# Beyond this z a server is always idle, or always busy, to the last digit.
cdef double FARTHEST = 7.5
cdef double LEAST_LOG_GAP = -33
# The share of a wait's third cumulant that the next job's lead inherits. The two are not
# independent, so this is fitted: of 0, 0.5 and 1, it did best on 47 simulated rings.
cdef double INHERITED = 0.5
# A normal lead lets jobs arrive out of order, which overstates a light station's wait. So waits
# are held softly below this multiple of Pollaczek and Khinchine's for Poisson arrivals.
cdef double POISSON = 1.1

cdef double[20] NODES
cdef double[20] WEIGHTS
NODES[:] = np.polynomial.legendre.leggauss(20)[0].tolist()
WEIGHTS[:] = np.polynomial.legendre.leggauss(20)[1].tolist()

# The first three moments of the wait and of the idle time, over the lead's deviation.
cdef struct Split:
    double wait[3]
    double idle[3]
    double slope  # of the mean idle time, in z
    double empty  # the chance that a job need not wait


cdef inline double standard(double z, double shape) noexcept nogil:
    if fabs(shape) < 1e-100:
        return z
    return expm1(shape * (z - shape / 2)) / (shape * sqrt(expm1(shape * shape) / (shape * shape)))


cdef Split split(double z, double shape) noexcept nogil:
    # The rarer side is integrated, and the other follows from the moments of the whole.
    cdef Split parts
    cdef double* rare = &parts.wait[0] if z > 0 else &parts.idle[0]
    cdef double* common = &parts.idle[0] if z > 0 else &parts.wait[0]
    cdef double side = 1 if z > 0 else -1, cut = standard(z, shape), spread = expm1(shape * shape)
    cdef double half = (sqrt(z * z + 64) - fabs(z)) / 2, at, y, chance
    cdef double skewness = (spread + 3) * sqrt(spread) * (1 if shape > 0 else -1)
    cdef int k
    rare[0] = rare[1] = rare[2] = 0
    for k in range(20):
        at = z + side * half * (1 + NODES[k])
        y = side * (standard(at, shape) - cut)
        chance = half * WEIGHTS[k] * exp(-at * at / 2) * 0.3989422804014327
        rare[0] += chance * y
        rare[1] += chance * y * y
        rare[2] += chance * y * y * y
    common[0] = rare[0] + side * cut
    common[1] = 1 + cut * cut - rare[1]
    common[2] = rare[2] - side * (skewness - 3 * cut - cut * cut * cut)
    parts.empty = erfc(-z * 0.7071067811865476) / 2
    parts.slope = parts.empty * (1 + cut * sqrt(spread) * (1 if shape > 0 else -1))
    if spread > 0:
        parts.slope *= fabs(shape) / sqrt(spread)
    return parts


cdef Split split_for_idle(double idle, double shape, double* z) noexcept nogil:
    # Newton's method within a bracket, from the last z.
    cdef double low = -FARTHEST, high = FARTHEST, miss, step
    cdef Split parts
    cdef int _attempt
    for _attempt in range(60):
        parts = split(z[0], shape)
        miss = log(idle / parts.idle[0])
        low, high = (z[0], high) if miss > 0 else (low, z[0])
        step = min(max(z[0] + miss * parts.idle[0] / parts.slope, -FARTHEST), FARTHEST) - z[0]
        if fabs(step) < 1e-11:
            break
        z[0] = z[0] + step if low <= z[0] + step <= high else (low + high) / 2
    return parts


cdef inline double variance_of(const double* m) noexcept nogil:
    return max(m[1] - m[0] * m[0], 0)


cdef inline double third_cumulant(const double* m) noexcept nogil:
    return m[2] - 3 * m[1] * m[0] + 2 * m[0] * m[0] * m[0]


cdef inline double squared(double complex x) noexcept nogil:
    return x.real * x.real + x.imag * x.imag


@cython.final
cdef class Ring:
    """Stations in the order of the ring, by the first three cumulants of their service times."""

    cdef Py_ssize_t count
    cdef const double[:, ::1] service
    cdef const unsigned char[::1] queues
    cdef const double[::1] frequencies, weights
    cdef double population, slowest, log_gap
    # For each station: z, then the filter's share of the arrival, and the variance of its noise.
    cdef double[::1] cuts, passed, noise
    # The variance and the third cumulant of the wait, and of the gaps between departures.
    cdef double[:, ::1] waiting, leaving
    cdef readonly double interval
    cdef readonly double[::1] waits

    def __init__(self, service, queues, double population, frequencies, weights):
        self.count, self.service, self.queues = len(service), service, queues
        self.population, self.frequencies, self.weights = population, frequencies, weights
        self.slowest, self.log_gap = service[queues > 0, 0].max(), -3
        self.cuts, self.passed, self.noise, self.waits = np.zeros((4, self.count))
        self.waiting, self.leaving = np.zeros((2, self.count, 2))

    cdef double surplus(self, const double[:, ::1] leads, double* slope) noexcept nogil:
        # By how much a lap outlasts the population's intervals, and the derivative in the interval.
        cdef double gap = exp(self.log_gap), lap = 0, deviation, cube, idle, q
        cdef double most, over, held
        cdef const double* own
        cdef Split parts
        cdef Py_ssize_t i
        self.interval, slope[0] = self.slowest + gap, -self.population
        for i in range(self.count):
            own = &self.service[i, 0]
            lap += own[0]
            if not self.queues[i]:
                # Jobs that overtake one another leave as if at random.
                cube = self.interval * self.interval * self.interval
                self.leaving[i, 0] = self.interval * self.interval
                self.leaving[i, 1] = 2 * cube * own[1] / (own[1] + self.leaving[i, 0])
                continue
            deviation, cube = exp(leads[0, i] / 2), exp(1.5 * leads[0, i])
            idle = self.slowest - own[0] + gap
            parts = split_for_idle(idle / deviation, asinh(leads[1, i] / 2) / 1.5, &self.cuts[i])
            most = POISSON * (own[0] * own[0] + own[1]) / (2 * idle)
            over = (deviation * parts.wait[0] / most) ** 8
            held = (1 + over) ** -0.125
            self.waits[i] = deviation * parts.wait[0] * held
            lap += self.waits[i]
            slope[0] -= (held * (1 / parts.empty - 1) + over * self.waits[i] / idle) / (1 + over)
            idle = variance_of(parts.idle)
            q = self.passed[i] = min(max(idle + parts.wait[0] * parts.idle[0], 1e-12), 1)
            self.noise[i] = own[1] + deviation * deviation * max(idle - q * q, 0)
            self.waiting[i, 0] = deviation * deviation * variance_of(parts.wait)
            self.waiting[i, 1] = cube * third_cumulant(parts.wait)
            self.leaving[i, 0] = own[1] + deviation * deviation * idle
            self.leaving[i, 1] = own[2] + cube * third_cumulant(parts.idle)
        return lap - self.population * self.interval

    cdef void close(self, const double[:, ::1] leads) noexcept nogil:
        # Find the interval between jobs with which the ring holds its population.
        cdef double low = LEAST_LOG_GAP, high = 700, miss = 0, slope, step
        cdef int _attempt
        for _attempt in range(100):
            miss = self.surplus(leads, &slope)
            low, high = (self.log_gap, high) if miss > 0 else (low, self.log_gap)
            step = min(max(-miss / (slope * exp(self.log_gap)), -8), 8)
            step = max(self.log_gap + step, LEAST_LOG_GAP) - self.log_gap
            if fabs(step) < 1e-10 or high - low < 1e-10:
                break
            if low <= self.log_gap + step <= high:
                self.log_gap += step
            else:
                self.log_gap = (low + high) / 2

    cdef void respond(
        self, Py_ssize_t i, double w, double complex z, double complex* gain, double* power
    ) noexcept nogil:
        # How the station's departure times follow its arrival times, and the noise that it adds.
        cdef double mean = self.service[i, 0], scv, x, fading, angle
        cdef double complex memory
        if self.queues[i]:
            memory = 1 - z + self.passed[i] * z
            x = 1 / squared(memory)
            gain[0], power[0] = self.passed[i] * x * memory.conjugate(), self.noise[i] * x
            return
        scv = self.service[i, 1] / (mean * mean)
        x = w * mean * scv / self.interval
        fading, angle = -log1p(x * x) / scv, (x - atan(x)) / scv
        gain[0] = exp(fading / 2) * (cos(angle) + 1j * sin(angle))
        power[0] = -expm1(fading) * self.interval * self.interval / squared(1 - z)

    def step(self, const double[:, ::1] leads, double[:, ::1] new):
        """From the logarithms of the leads' variances and their skewnesses to better ones."""
        cdef Py_ssize_t n = self.count, i, f, before
        # The gain and the noise of each station, and of all those after it.
        cdef double complex[:, ::1] gains = np.ones((2, n), complex)
        cdef double[:, ::1] powers = np.zeros((2, n))
        cdef double complex z, lap, rest
        cdef double w, so_far, reach, others, total, spent = 0
        new[:, :] = 0
        with nogil:
            self.close(leads)
            for f in range(self.frequencies.shape[0]):
                w = self.frequencies[f]
                z = cos(w) - 1j * sin(w)
                for i in range(n - 1, -1, -1):
                    self.respond(i, w, z, &gains[0, i], &powers[0, i])
                    if i:
                        gains[1, i - 1] = gains[1, i] * gains[0, i]
                        powers[1, i - 1] = powers[1, i] + squared(gains[1, i]) * powers[0, i]
                lap, so_far = cos(self.population * w) - 1j * sin(self.population * w), 0
                for i in range(n):
                    rest, reach = lap * gains[1, i], squared(lap)
                    others = so_far + reach * powers[1, i]
                    new[0, i] += self.weights[f] * (
                        squared(z - rest) * powers[0, i] + squared(z * gains[0, i] - 1) * others
                    ) / squared(1 - gains[0, i] * rest)
                    lap = lap * gains[0, i]
                    so_far = so_far * squared(gains[0, i]) + powers[0, i]
                dense.tick(&spent, 100.0 * n)
            for i in range(n):
                before = (i + n - 1) % n
                total = self.waiting[i, 0] + self.service[i, 1] + self.leaving[before, 0]
                w = INHERITED * self.waiting[i, 1] + self.service[i, 2] - self.leaving[before, 1]
                new[0, i] = log(new[0, i]) if self.queues[i] else leads[0, i]
                new[1, i] = min(max(w / (total * sqrt(total)), -3), 3) if self.queues[i] else 0
