"""The time until a Markov chain is absorbed: densities, probabilities, quantiles, likelihoods.

A time is a sum of powers of two and a short rest. Each power has its matrix exp(T 2^l h), made by
squaring, and the rest is a uniformised series. Nothing is subtracted, so tiny results keep their
digits, and the cost grows only with the logarithm of the spread of the rates.
"""

from libc.math cimport INFINITY, NAN, exp, fabs, frexp, ldexp, log
from libc.stdint cimport int64_t, uint64_t

cimport dense

import numpy as np


cdef extern from "vector_math.h" nogil:
    uint64_t vm_bits(double x)


cdef enum:
    # Near 0, the density of a chain of phases starts with the power of the chain's length.
    LONGEST_CHAIN = 48
    SPARE_TERMS = 10
    COEFFICIENTS = 12

POLYNOMIAL_COEFFICIENTS = COEFFICIENTS


cdef struct Point:
    double density
    double below
    double beyond


cdef class Absorption:
    """A chain with the sub-generator ``T`` and these ``exits``, for times up to ``horizon``.

    One thread at a time may use it.
    """

    cdef Py_ssize_t m, terms, levels
    cdef double step, pace, spent, horizon
    cdef const double[::1] exits
    # (T + I max rate) step, which has no negative entry.
    cdef double[:, ::1] moves
    # For each level: exp(T 2^l step) over e^log_scale, and the chance of absorption by then.
    cdef double[:, :, ::1] powers
    cdef double[::1] log_scales
    cdef double[:, ::1] absorbed
    # The series of the density, the chance of absorption and that of survival, from each phase.
    cdef double[:, :, ::1] series
    # Where a walk has got to: the phase is distributed as row e^log_scale, and ``ended`` is gone.
    cdef double[::1] row, spare, term, coefficients
    cdef double log_scale, ended

    def __init__(self, const double[:, ::1] T, const double[::1] exits, double horizon):
        cdef Py_ssize_t m = exits.shape[0], i
        cdef int exponent
        cdef double fastest = 0
        if not (m and T.shape[0] == m and T.shape[1] == m and 0 <= horizon < INFINITY):
            raise ValueError("T must be square and match exits, and the horizon must be finite")
        for i in range(m):
            fastest = max(fastest, -T[i, i])
        frexp(fastest, &exponent)
        self.m, self.exits, self.horizon = m, exits, horizon
        self.step = ldexp(1, -exponent - 4)
        self.pace = fastest * self.step
        self.terms = min(m, LONGEST_CHAIN) + SPARE_TERMS
        self.levels = 1
        while ldexp(self.step, self.levels) <= horizon:
            self.levels += 1
        self.moves = np.multiply(T, self.step)
        for i in range(m):
            self.moves[i, i] += self.pace
        self.powers = np.zeros((self.levels + 1, m, m))
        self.log_scales, self.absorbed = np.zeros(self.levels), np.zeros((self.levels, m))
        self.series = np.zeros((3, self.terms, m))
        self.row, self.spare, self.term = np.empty((3, m))
        self.coefficients = np.empty(3 * self.terms)
        with nogil:
            self.expand()
            for i in range(1, self.levels):
                self.square(i)
                dense.tick(&self.spent, 2.0 * m * m * m)

    cdef void expand(self) noexcept nogil:
        """The series, and from them the first level."""
        cdef Py_ssize_t m = self.m, i, k, kind
        cdef double weight = 1, decay = exp(-self.pace)
        cdef double* power = &self.powers[0, 0, 0]
        cdef double* work = &self.powers[self.levels, 0, 0]
        for i in range(m):
            self.series[0, 0, i], self.series[2, 0, i] = self.exits[i], 1
        for k in range(1, self.terms):
            for kind in range(3):
                dense.matvec(
                    m, m, &self.moves[0, 0], &self.series[kind, k - 1, 0], &self.series[kind, k, 0])
            dense.axpy(m, weight * self.step, &self.exits[0], &self.series[1, k, 0])
            for kind in range(3):
                dense.scale(m, 1.0 / k, &self.series[kind, k, 0])
            dense.axpy(m, decay, &self.series[1, k, 0], &self.absorbed[0, 0])
            weight *= self.pace / k
        dense.identity(m, power)
        for k in range(self.terms - 1, 0, -1):
            dense.gemm(m, m, m, 1.0 / k, &self.moves[0, 0], m, power, m, 0, work, m)
            dense.copy(m * m, work, power)
            for i in range(m):
                power[i * m + i] += 1
        dense.scale(m * m, decay, power)

    cdef void square(self, Py_ssize_t level) noexcept nogil:
        cdef Py_ssize_t m = self.m, i
        cdef const double* half = &self.powers[level - 1, 0, 0]
        cdef double* power = &self.powers[level, 0, 0]
        cdef double* absorbed = &self.absorbed[level, 0]
        cdef double log_scale = self.log_scales[level - 1], kept, most = 0
        dense.multiply(m, m, m, half, half, power)
        dense.matvec(m, m, half, &self.absorbed[level - 1, 0], absorbed)
        dense.scale(m, exp(log_scale), absorbed)
        dense.axpy(m, 1, &self.absorbed[level - 1, 0], absorbed)
        for i in range(m):
            kept = dense.total(m, power + i * m)
            most = max(most, kept)
            if log_scale == 0:  # rows that sum to exactly 1 save a stiff chain's slow rates
                dense.scale(m, 1 / (kept + absorbed[i]), power + i * m)
                absorbed[i] /= kept + absorbed[i]
        if most > 0 and (log_scale != 0 or most < 1e-3):
            dense.scale(m * m, 1 / most, power)
            self.log_scales[level] = 2 * log_scale + log(most)

    cdef inline void begin(self, const double* start) noexcept nogil:
        dense.copy(self.m, start, &self.row[0])
        self.log_scale = self.ended = 0

    cdef inline double ending(self, Py_ssize_t level) noexcept nogil:
        """The chance of absorption by the end of a leap of this level."""
        cdef double within = dense.dot(self.m, &self.row[0], &self.absorbed[level, 0])
        return self.ended + within * exp(self.log_scale)

    cdef inline void leap(self, Py_ssize_t level) noexcept nogil:
        dense.vecmat(self.m, self.m, &self.row[0], &self.powers[level, 0, 0], &self.spare[0])
        dense.copy(self.m, &self.spare[0], &self.row[0])
        if self.log_scales[level] != 0:
            self.log_scale += self.log_scales[level]
            self.normalise()

    cdef inline void normalise(self) noexcept nogil:
        cdef double mass = dense.total(self.m, &self.row[0])
        if mass > 0:
            dense.scale(self.m, 1 / mass, &self.row[0])
        self.log_scale += log(mass)

    cdef inline double walk(self, double time, bint counted) noexcept nogil:
        """Leap over the whole steps in ``time``, and return the part of a step that is left."""
        cdef Py_ssize_t level
        cdef double length = ldexp(self.step, self.levels)
        time = min(time, self.horizon)
        for level in range(self.levels - 1, -1, -1):
            length /= 2
            if time >= length:
                time -= length
                if counted:
                    self.ended = self.ending(level)
                self.leap(level)
        return time / self.step

    cdef inline void settle(self) noexcept nogil:
        """Make ready for ``within``."""
        dense.matvec(
            3 * self.terms, self.m, &self.series[0, 0, 0], &self.row[0], &self.coefficients[0])

    cdef inline Point within(self, double part, double factor) noexcept nogil:
        cdef Point sums = Point(0, 0, 0)
        cdef Py_ssize_t k, terms = self.terms
        for k in range(terms - 1, -1, -1):
            sums.density = sums.density * part + self.coefficients[k]
            sums.below = sums.below * part + self.coefficients[terms + k]
            sums.beyond = sums.beyond * part + self.coefficients[2 * terms + k]
        factor *= exp(-self.pace * part)
        return Point(sums.density * factor, self.ended + sums.below * factor, sums.beyond * factor)

    cdef int check_start(self, const double[::1] start) except -1:
        if start.shape[0] != self.m:
            raise ValueError("start must have one entry for each phase")
        return 0

    cdef inline int tick(self) except -1 nogil:
        return dense.tick(&self.spent, (self.levels + self.terms) * (self.m * self.m + 50.0))

    def evaluate(self, const double[::1] start, const double[::1] times):
        """Four rows: log f(x), f(x), P(X ≤ x) and P(X > x)."""
        self.check_start(start)
        result = np.empty((4, times.shape[0]))
        cdef double[:, ::1] out = result
        cdef Py_ssize_t j
        cdef double part
        cdef Point at
        with nogil:
            for j in range(times.shape[0]):
                self.begin(&start[0])
                part = self.walk(times[j], True)
                self.settle()
                out[0, j] = log(self.within(part, 1).density) + self.log_scale
                at = self.within(part, exp(self.log_scale))
                out[1, j] = at.density
                out[2, j] = at.below if at.below < 0.5 else 1 - at.beyond
                out[3, j] = at.beyond if at.beyond < 0.5 else 1 - at.below
                self.tick()
        return result

    cdef double invert(self, double chance, bint upper) noexcept nogil:
        cdef Py_ssize_t level, _
        cdef double time = 0, part = 0.5, low = 0, high = 1, reached, excess, factor
        cdef Point at
        for level in range(self.levels - 1, -1, -1):
            if upper:
                dense.vecmat(self.m, self.m, &self.row[0], &self.powers[level, 0, 0], &self.term[0])
                factor = exp(self.log_scale + self.log_scales[level])
                if dense.total(self.m, &self.term[0]) * factor <= chance:
                    continue
            else:
                reached = self.ending(level)
                if reached >= chance:
                    continue
                self.ended = reached
            self.leap(level)
            time += ldexp(self.step, level)
        self.settle()
        factor = exp(self.log_scale)
        for _ in range(100):  # Newton's method, kept inside a bracket
            at = self.within(part, factor)
            excess = chance - at.beyond if upper else at.below - chance
            if fabs(excess) <= 1e-15 * chance or high - low <= 1e-16 * (time / self.step + high):
                break
            low, high = (part, high) if excess < 0 else (low, part)
            if time == 0 and not upper:  # here the distribution function is nearly a power
                part *= exp(log(chance / at.below) * at.below / (at.density * self.step * part))
            else:
                part -= excess / (at.density * self.step)
            if not low < part < high:
                part = (low + high) / 2
        return time + part * self.step

    def quantiles(self, const double[::1] start, const double[::1] chances, bint upper):
        """The times with these chances of an end before them or, if ``upper``, after them."""
        self.check_start(start)
        result = np.zeros(chances.shape[0])
        cdef double[::1] out = result
        cdef Py_ssize_t j
        with nogil:
            for j in range(chances.shape[0]):
                if upper or chances[j] > 0:
                    self.begin(&start[0])
                    out[j] = self.invert(chances[j], upper)
                self.tick()
        return result

    cdef inline void creep(self, double part) noexcept nogil:
        """Go on for a part of a step, with as many terms as the density needs."""
        cdef Py_ssize_t m = self.m, k
        cdef double bound = dense.total(m, &self.row[0]) * self.pace / self.step
        cdef double* term = &self.term[0]
        cdef double* following = &self.spare[0]
        dense.copy(m, &self.row[0], term)
        for k in range(1, self.terms):
            bound *= self.pace * part / k
            if k > 3 and bound < 1e-11 * dense.dot(m, &self.row[0], &self.exits[0]):
                break
            dense.gemm(1, m, m, part / k, term, m, &self.moves[0, 0], m, 0, following, m)
            dense.axpy(m, 1, following, &self.row[0])
            term, following = following, term
        self.log_scale -= self.pace * part

    def log_likelihood(self, const double[::1] start, const double[:, ::1] restarts,
                       const double[::1] times):
        """The log-density of consecutive times, where ``restarts`` is D1 of the MAP (T, D1)."""
        self.check_start(start)
        cdef Py_ssize_t m = self.m, j
        if restarts.shape[0] != m or restarts.shape[1] != m:
            raise ValueError("restarts must have the shape of T")
        with nogil:
            self.begin(&start[0])
            for j in range(times.shape[0]):
                self.creep(self.walk(times[j], False))
                dense.vecmat(m, m, &self.row[0], &restarts[0, 0], &self.spare[0])
                dense.copy(m, &self.spare[0], &self.row[0])
                self.normalise()
                self.tick()
        return self.log_scale


def interpolate(const double[::1] points, int shift, uint64_t first,
                const double[:, ::1] polynomials):
    """Piecewise polynomials at the points; NaN outside the pieces.

    A piece holds the numbers whose bits above ``shift`` are ``first`` plus its index. Its
    polynomial, lowest power first, has a variable that runs from -1 to 1.
    """
    if polynomials.shape[1] != COEFFICIENTS or not 0 < shift <= 52:
        raise ValueError(f"expected {COEFFICIENTS} coefficients, and a shift within the mantissa")
    result = np.empty(points.shape[0])
    cdef double[::1] out = result
    cdef uint64_t bits, piece, width = (<uint64_t>1) << shift, pieces = polynomials.shape[0]
    cdef double u, square, even, odd, unit = 2.0 / width
    cdef const double* c
    cdef Py_ssize_t j, k
    with nogil:
        for j in range(points.shape[0]):
            bits = vm_bits(points[j])
            piece = (bits >> shift) - first
            if piece >= pieces:
                out[j] = NAN
                continue
            c = &polynomials[piece, 0]
            u = <int64_t>(bits & (width - 1)) * unit - 1
            square, even, odd = u * u, c[COEFFICIENTS - 2], c[COEFFICIENTS - 1]
            for k in range(COEFFICIENTS // 2 - 2, -1, -1):
                even, odd = even * square + c[2 * k], odd * square + c[2 * k + 1]
            out[j] = even + u * odd
    return result
