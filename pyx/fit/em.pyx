"""The passes over samples that fitting needs: strata, ties and expectation steps."""

from libc.math cimport expm1, fabs, log1p
from libc.stdint cimport uint64_t
from libc.stdlib cimport free, malloc

import numpy as np


cdef extern from "fit/em.h" nogil:
    enum:
        EM_BLOCK
        EM_MAX_BRANCHES

    ctypedef struct em_branches:
        Py_ssize_t count
        const double* offset
        const double* power
        const double* rate
        double scale
        bint shaped

    uint64_t vm_bits(double x)
    double em_mixture(
        const em_branches* b, Py_ssize_t size, const double* values, const double* weights,
        double* work, double* totals)
    double em_chain(
        const em_branches* b, Py_ssize_t size, const double* values, const double* P,
        double* ahead, double* work, double* totals, double* moves, double* ends)


cdef em_branches read_branches(const double[:, ::1] table, double scale) except *:
    cdef em_branches b
    cdef Py_ssize_t i
    if table.shape[0] != 3 or not 1 <= table.shape[1] <= EM_MAX_BRANCHES:
        raise ValueError(f"branches must have 3 rows and 1 to {EM_MAX_BRANCHES} columns")
    b.count, b.scale, b.shaped = table.shape[1], scale, False
    b.offset, b.power, b.rate = &table[0, 0], &table[1, 0], &table[2, 0]
    for i in range(b.count):
        b.shaped |= b.power[i] != 0
    return b


cdef void* reserve(Py_ssize_t count) except NULL:
    cdef void* memory = malloc(count * sizeof(double) + 64)
    if memory == NULL:
        raise MemoryError
    return memory


cdef inline double* aligned(void* memory) noexcept nogil:
    return <double*>((<size_t>memory + 63) & ~<size_t>63)


def mixture_step(
    const double[::1] values, const double[::1] weights, double scale,
    const double[:, ::1] branches,
):
    """The log-likelihood, and each branch's sums of p, p x and p log x over the posteriors p.

    The rows of ``branches`` are a, b and c in the log-density a + b log x - c x, where x is a
    value times ``scale``. The sums of p log x are 0 if every b is. ``weights`` may be None.
    """
    cdef em_branches b = read_branches(branches, scale)
    cdef Py_ssize_t size = values.shape[0]
    if size == 0 or (weights is not None and weights.shape[0] != size):
        raise ValueError("values must not be empty, and each needs one weight")
    cdef const double* weight = NULL
    if weights is not None:
        weight = &weights[0]
    result = np.zeros((3, b.count))
    cdef double[:, ::1] totals = result
    cdef double likelihood
    cdef void* work = reserve(b.count * EM_BLOCK)
    with nogil:
        likelihood = em_mixture(&b, size, &values[0], weight, aligned(work), &totals[0, 0])
    free(work)
    return likelihood, result


def chain_work(Py_ssize_t size, Py_ssize_t count):
    """Scratch memory for ``chain_step`` on ``size`` values and ``count`` branches."""
    return np.empty((size + 4 * EM_BLOCK) * count + 8)


def chain_step(
    const double[::1] values, double scale, const double[:, ::1] branches,
    const double[:, ::1] P, double[::1] ahead, double[::1] work,
):
    """As ``mixture_step``, for branches chosen by a chain with the positive transitions ``P``.

    Also gives the expected numbers of moves, and the posteriors of the first and last branch.
    ``ahead`` is the law of the first branch, and becomes that of the branch after the last.
    """
    cdef em_branches b = read_branches(branches, scale)
    cdef Py_ssize_t size = values.shape[0], m = b.count
    if size == 0 or P.shape[0] != m or P.shape[1] != m or ahead.shape[0] != m:
        raise ValueError("values must not be empty, and P and ahead must match the branches")
    if work.shape[0] < (size + 4 * EM_BLOCK) * m + 8:
        raise ValueError("work is too short")
    result = np.zeros((5 + m, m))
    cdef double[:, ::1] out = result
    cdef double likelihood
    with nogil:
        likelihood = em_chain(
            &b, size, &values[0], &P[0, 0], &ahead[0], aligned(&work[0]),
            &out[0, 0], &out[5, 0], &out[3, 0])
    return likelihood, result[:3], result[5:] * P, result[3:5]


def tally_bins(const double[::1] values, int shift, uint64_t first, double[:, ::1] bins):
    """Add each value to the bin numbered by its bits above ``shift``, less ``first``.

    A bin sums 1, u and u², where u in [0, 1) is the value's place within it.
    """
    if bins.shape[1] != 3 or not 0 < shift <= 52:
        raise ValueError("bins must have 3 columns, and shift must lie in the mantissa")
    cdef uint64_t bits, key, width = (<uint64_t>1) << shift, count = bins.shape[0]
    cdef double place, unit = 1.0 / width
    cdef Py_ssize_t j
    with nogil:
        for j in range(values.shape[0]):
            bits = vm_bits(values[j])
            key = (bits >> shift) - first
            if key < count:
                place = <long long>(bits & (width - 1)) * unit
                bins[key, 0] += 1
                bins[key, 1] += place
                bins[key, 2] += place * place


def spread_ties(const double[::1] gaps, double tick, double[::1] result):
    """Move each event to a random place within its tick; return the most that share a tick.

    ``result`` comes in holding uniform random numbers, and goes out holding the new gaps.
    """
    cdef Py_ssize_t size = gaps.shape[0], start = 0, stop, j, most = 1
    cdef double room, step
    # The share of its tick that lies after the previous event.
    cdef double rest = 0.5
    if result.shape[0] != size:
        raise ValueError("result must be as long as gaps")
    with nogil:
        while start < size:
            stop = start + 1
            while stop < size and gaps[stop] < tick / 2:
                stop += 1
            most = max(most, stop - start)
            room = rest if gaps[start] < tick / 2 else 1
            for j in range(start, stop):
                # The least of the stop - j uniform places that are still to come.
                step = -room * expm1(log1p(-result[j]) / (stop - j))
                result[j] = fabs(gaps[j] + tick * (step + rest - room))
                room -= step
                rest = room
            start = stop
    return most
