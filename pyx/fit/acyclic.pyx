"""The EM step for an acyclic phase-type law in Cumani's canonical form.

A time starts in phase i with probability start[i], and passes that phase and all later ones. With
f(x) = start exp(T x) exits, the expected number of starts in phase i is start[i] times the
derivative of the log-likelihood by start[i], and the expected time there is its derivative by
T[i, i] (Asmussen, Nerman and Olsson 1996). Both come from running the evaluation of f backwards.

Time is counted in means of the fastest phase. The whole part of a point is crossed by repeated
squares of exp(T), and the rest by a uniformised series, so stiff rates cost only their logarithm.
The decay of the slowest phase is taken out of the squares, which therefore cannot underflow.
"""

from libc.math cimport exp, floor, frexp, ldexp, log, modf, sqrt
from libc.stdlib cimport free, malloc

cimport dense

import numpy as np


cdef enum:
    # The series needs a term for each phase that a time can pass, and these for eleven digits.
    SPARE_TERMS = 13


cdef struct Work:
    Py_ssize_t m, n, terms, levels
    double slowest  # the least rate, as a share of the greatest
    double* onward  # m: the rates as such shares. N = T + I has 1 - onward on its diagonal.
    double* series  # terms x (m + 1) x m: [I; start] N^k / k!
    double* powers  # levels x m x m
    double* monomials  # terms x n: the powers of the points' fractional parts
    double* whole  # n: the whole parts, less the bits already used
    double* rows  # n x m: each point's distribution of the phase; on the way back, its derivative
    double* before  # levels x n x m: the rows that entered each level
    Py_ssize_t* counts  # levels: how many those were
    Py_ssize_t* members  # levels x n: and which
    double* packed  # 2 x n x m
    double* slopes  # 3 x (m + 1) x m, then terms x m


cdef void expand(Work* w, const double* start) noexcept nogil:
    """The series, and the squares of their sum."""
    cdef Py_ssize_t m = w.m, mm = m * m, size = mm + m, i, j, k
    cdef const double* last
    cdef double* term
    cdef double share
    dense.identity(m, w.series)
    dense.copy(m, start, w.series + mm)
    dense.identity(m, w.powers)
    for k in range(1, w.terms):
        share = 1.0 / k
        for i in range(m + 1):
            term = w.series + k * size + i * m
            last = term - size
            term[0] = share * last[0] * (1 - w.onward[0])
            for j in range(1, m):
                term[j] = share * (last[j] * (1 - w.onward[j]) + last[j - 1] * w.onward[j - 1])
        dense.axpy(mm, 1, w.series + k * size, w.powers)
    dense.scale(mm, exp(w.slowest - 1), w.powers)
    for k in range(1, w.levels):
        term = w.powers + k * mm
        dense.multiply(m, m, m, term - mm, term - mm, term)
        for i in range(m):  # squaring would double the diagonal's error each time
            term[i * m + i] = exp(ldexp(w.slowest - w.onward[i], k))


cdef inline void gather(
    Work* w, Py_ssize_t count, const Py_ssize_t* members, double* packed
) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(count):
        dense.copy(w.m, w.rows + members[j] * w.m, packed + j * w.m)


cdef inline void scatter(
    Work* w, Py_ssize_t count, const Py_ssize_t* members, const double* packed
) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(count):
        dense.copy(w.m, packed + j * w.m, w.rows + members[j] * w.m)


cdef double forward(
    Work* w, const double* points, const double* weights, double fastest
) noexcept nogil:
    """The log-likelihood. It leaves its derivatives by the final rows in their place."""
    cdef Py_ssize_t m = w.m, n = w.n, mm = m * m, j, k, count
    cdef Py_ssize_t* members
    cdef double likelihood = 0, half, last
    for j in range(n):
        # A subtraction would be fused with the product, and leave far more than 1 beyond 2^53.
        w.monomials[n + j] = modf(points[j] * fastest, w.whole + j)
        w.monomials[j] = 1
        likelihood -= weights[j] * (w.slowest * w.whole[j] + w.monomials[n + j])
    for k in range(2, w.terms):
        for j in range(n):
            w.monomials[k * n + j] = w.monomials[(k - 1) * n + j] * w.monomials[n + j]
    for k in range(w.terms):
        for j in range(m):
            w.slopes[j * w.terms + k] = w.series[k * (mm + m) + mm + j]
    dense.multiply(m, n, w.terms, w.slopes, w.monomials, w.packed)
    dense.transpose(m, n, w.packed, w.rows)
    for k in range(w.levels):
        members, count = w.members + k * n, 0
        for j in range(n):
            half = floor(w.whole[j] / 2)
            members[count] = j
            count += w.whole[j] != 2 * half
            w.whole[j] = half
        w.counts[k] = count
        if count:
            gather(w, count, members, w.before + k * n * m)
            dense.multiply(count, m, m, w.before + k * n * m, w.powers + k * mm, w.packed)
            scatter(w, count, members, w.packed)
    for j in range(n):
        last = w.rows[j * m + m - 1] + 1e-300
        likelihood += weights[j] * log(last * w.onward[m - 1] * fastest)
        dense.zero(m, w.rows + j * m)
        w.rows[j * m + m - 1] = weights[j] / last
    return likelihood


cdef void back_through_squares(Work* w) noexcept nogil:
    """Leaves the transposed derivative by the first square at the head of ``slopes``."""
    cdef Py_ssize_t m = w.m, n = w.n, mm = m * m, k, count
    cdef const Py_ssize_t* members
    cdef double* slope = w.slopes
    cdef double* spare = w.slopes + mm
    cdef double* other = w.packed + n * m
    cdef const double* power
    dense.zero(mm, slope)
    for k in range(w.levels - 1, -1, -1):
        power, members, count = w.powers + k * mm, w.members + k * n, w.counts[k]
        dense.copy(mm, slope, spare)
        dense.multiply(m, m, m, power, spare, slope)
        dense.add_product(m, m, m, spare, power, slope)
        if count:
            gather(w, count, members, w.packed)
            dense.transpose(count, m, w.packed, other)
            dense.add_product(m, m, count, other, w.before + k * n * m, slope)
            dense.transpose(m, m, power, spare)
            dense.multiply(count, m, m, w.packed, spare, other)
            scatter(w, count, members, other)


cdef void back_through_series(Work* w, double* starts, double* times) noexcept nogil:
    cdef Py_ssize_t m = w.m, mm = m * m, size = mm + m, i, j, k
    cdef double* direct = w.slopes + size
    cdef double* slope = w.slopes + 2 * size
    cdef double* by_start = w.slopes + 3 * size
    cdef const double* term
    cdef double* row
    cdef double share
    dense.transpose(m, m, w.slopes, direct)
    dense.scale(mm, exp(w.slowest - 1), direct)
    dense.multiply(w.terms, m, w.n, w.monomials, w.rows, by_start)
    dense.zero(size, slope)
    dense.zero(m, times)
    for k in range(w.terms - 1, 0, -1):
        dense.axpy(mm, 1, direct, slope)
        dense.axpy(m, 1, by_start + k * m, slope + mm)
        share = 1.0 / k
        for i in range(m + 1):
            row, term = slope + i * m, w.series + (k - 1) * size + i * m
            for j in range(i if i < m else 0, m - 1):
                times[j] += share * term[j] * row[j]
                row[j] = share * (row[j] * (1 - w.onward[j]) + row[j + 1] * w.onward[j])
            times[m - 1] += share * term[m - 1] * row[m - 1]
            row[m - 1] *= share * (1 - w.onward[m - 1])
    for j in range(m):
        starts[j] = w.series[mm + j] * (slope[mm + j] + by_start[j])


cdef void order_rates(Py_ssize_t m, double* start, double* rates) noexcept nogil:
    """The same law with rising rates, the form in which every acyclic law can be written."""
    cdef Py_ssize_t i, j
    cdef double ratio
    for i in range(1, m):
        j = i
        while j and rates[j - 1] > rates[j]:
            ratio = rates[j] / rates[j - 1]
            start[j - 1] += start[j] * (1 - ratio)
            start[j] *= ratio
            rates[j - 1], rates[j] = rates[j], rates[j - 1]
            j -= 1


def canonical(double[::1] start, double[::1] rates):
    """Rewrite phases in series, in place, as the same law with rising rates."""
    if not 0 < start.shape[0] == rates.shape[0]:
        raise ValueError("start and rates must have one entry for each phase")
    order_rates(start.shape[0], &start[0], &rates[0])


def step(const double[::1] points, const double[::1] weights, const double[::1] parameters,
         double least_mean, double most_mean):
    """The log-likelihood of rising, weighted points, and the parameters after one step of EM.

    The parameters are the logarithms of the phases' means, which are kept between the two bounds,
    and then the roots of the phases' weights as a start. The new means fall from phase to phase.
    """
    cdef Work w
    cdef Py_ssize_t m = parameters.shape[0] // 2, n = points.shape[0], i
    if not (m and n and weights.shape[0] == n and 0 < least_mean < most_mean):
        raise ValueError("expected phases, points, a weight for each, and positive bounds")
    result = np.empty(5 * m)
    cdef double[::1] out = result
    cdef double* times = &out[0]
    cdef double* starts = times + m
    cdef double* rates = times + 2 * m
    cdef double* start = times + 3 * m
    cdef double fastest = 0, passed = 0, likelihood
    cdef int levels
    w.onward, w.slowest = times + 4 * m, 1
    for i in range(m):
        rates[i] = 1 / min(most_mean, max(least_mean, exp(parameters[i])))
        start[i] = parameters[m + i] * parameters[m + i] + 1e-100
        fastest = max(fastest, rates[i])
    dense.scale(m, 1 / dense.total(m, start), start)
    for i in range(m):
        w.onward[i] = rates[i] / fastest
        w.slowest = min(w.slowest, w.onward[i])
    frexp(points[n - 1] * fastest, &levels)
    w.m, w.n, w.terms, w.levels = m, n, m + SPARE_TERMS, max(levels, 1)

    cdef Py_ssize_t size = (m + 1) * m
    w.series = <double*>malloc(sizeof(double) * (
        (w.terms + 3) * size + w.levels * (m * m + n * m + n + 1) + w.terms * (n + m)
        + n * (3 * m + 1)))
    if w.series == NULL:
        raise MemoryError
    w.powers = w.series + w.terms * size
    w.monomials = w.powers + w.levels * m * m
    w.whole = w.monomials + w.terms * n
    w.rows = w.whole + n
    w.before = w.rows + n * m
    w.packed = w.before + w.levels * n * m
    w.slopes = w.packed + 2 * n * m
    w.counts = <Py_ssize_t*>(w.slopes + 3 * size + w.terms * m)
    w.members = w.counts + w.levels
    cdef size_t mode
    with nogil:
        mode = dense.flush_subnormals()
        expand(&w, start)
        likelihood = forward(&w, &points[0], &weights[0], fastest)
        back_through_squares(&w)
        back_through_series(&w, starts, times)
        dense.restore_subnormals(mode)
    free(w.series)

    for i in range(m):
        passed += starts[i]
        if times[i] > 0 and passed > 0:
            rates[i] = 1 / min(most_mean, max(least_mean, times[i] / fastest / passed))
    order_rates(m, starts, rates)
    for i in range(m):
        out[i], out[m + i] = -log(rates[i]), sqrt(starts[i])
    return likelihood, result[: 2 * m]
