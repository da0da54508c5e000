"""Probe queues: one exponential server with room for 2, 4, 8, ... jobs, fed by a trace or a MAP.

A probe reports the mean number of jobs and the share of arrivals that it refuses.
"""

from libc.stdint cimport int32_t, uint64_t
from libc.string cimport memset

cimport dense
from interrupt cimport check_interrupt

import numpy as np


cdef extern from "fit/probes.h" nogil:
    enum:
        PROBE_SIZES

    ctypedef struct probe_queues:
        int32_t jobs[PROBE_SIZES]
        double seen[PROBE_SIZES]
        double refused[PROBE_SIZES]
        double next_end
        double ends
        uint64_t random

    void probe_replay(
        probe_queues* queues, Py_ssize_t size, const float* gaps, double service_mean,
        const float* quantiles)
    void probe_pairs(
        Py_ssize_t size, const float* gaps, Py_ssize_t count, const double* frequencies,
        double* memory, double* pairs)


cdef enum:
    CHUNK = 1 << 18
    QUANTILES = 1 << 12

SIZES = PROBE_SIZES


def exponential_quantiles():
    """The means of equally likely slices of the exponential law."""
    tail = np.arange(QUANTILES, 0, -1) / float(QUANTILES)
    beyond = np.append(tail * (1 - np.log(tail)), 0)
    return (-np.diff(beyond) * QUANTILES).astype(np.float32)


def replay(const float[::1] gaps, double load, Py_ssize_t warm_up, Py_ssize_t cycles):
    """The two measures at each capacity, for gaps of mean 1 that repeat ``cycles`` times.

    The last ``warm_up`` gaps of the cycle before are played first, and not measured.
    """
    cdef Py_ssize_t size = gaps.shape[0], start, count, left = warm_up + cycles * size
    if size == 0 or not load > 0 or warm_up < 0 or cycles < 1:
        raise ValueError("gaps must not be empty; load and cycles must be positive")
    cdef const float[::1] quantiles = exponential_quantiles()
    cdef probe_queues queues
    memset(&queues, 0, sizeof(queues))
    if load > 1:  # a long queue would take too long to fill
        for count in range(PROBE_SIZES):
            queues.jobs[count] = 2 << count
    with nogil:
        start = (size - warm_up % size) % size
        while left:
            if left == cycles * size:
                memset(queues.seen, 0, sizeof(queues.seen))
                memset(queues.refused, 0, sizeof(queues.refused))
                queues.ends = 0
            count = min(size - start, CHUNK)
            probe_replay(&queues, count, &gaps[start], load, &quantiles[0])
            start, left = (start + count) % size, left - count
            if count == CHUNK or left // CHUNK != (left + count) // CHUNK:
                check_interrupt()
    arrivals = float(cycles * size)
    loss = np.array(queues.refused) / arrivals
    if load > 1:  # most of the noise is in the number of services, whose mean is known
        loss = np.maximum(1 - (1 - loss) * arrivals / load / max(queues.ends, 1), 0)
    return np.array([np.array(queues.seen) / max(queues.ends, 1), loss])


def pair_sums(const float[::1] gaps, const double[::1] frequencies, double[::1] memory):
    """For each frequency s, the sum of e^(-s t) over the times t between all pairs of events.

    ``memory`` carries the earlier events from one call to the next.
    """
    cdef Py_ssize_t count = frequencies.shape[0], start = 0
    if count == 0 or memory.shape[0] != count:
        raise ValueError("memory must have one entry for each frequency")
    result = np.zeros(count)
    cdef double[::1] pairs = result
    with nogil:
        while start < gaps.shape[0]:
            probe_pairs(
                min(gaps.shape[0] - start, CHUNK), &gaps[start], count, &frequencies[0],
                &memory[0], &pairs[0])
            start += CHUNK
            check_interrupt()
    return result


# The levels between a bottom and a top level, censored. Index 0 is the bottom and 1 the top.
cdef struct Span:
    Py_ssize_t m
    double length
    double* across  # 2m x m: rates of crossing to the other end
    double* back  # 2m x m: rates of coming back to the same end
    double* time  # 2m: time inside, per unit of time in a phase at an end
    double* area  # 2m: the same, weighted by the height above the bottom


cdef int double_span(
    Span* span, const double* D0, double* work, double* vectors
) noexcept nogil:
    """Stack two copies of the span, and censor the level where they meet."""
    cdef Py_ssize_t m = span.m, mm = m * m, i
    cdef double* visits = work + mm
    cdef double* crossed = work + 3 * mm
    cdef double* time = vectors
    cdef double* area = vectors + m
    cdef double* gain = vectors + 2 * m
    for i in range(mm):
        work[i] = D0[i] + span.back[i] + span.back[mm + i]
    dense.row_sums(2 * m, m, span.across, gain)
    dense.axpy(m, 1, gain + m, gain)
    dense.copy(2 * mm, span.across, visits)
    if dense.solve_generator(m, 2 * m, work, gain):
        return 1
    for i in range(m):
        time[i] = 1 + span.time[i] + span.time[m + i]
        area[i] = span.length * (1 + span.time[i]) + span.area[i] + span.area[m + i]
    dense.axpy(m, span.length, span.time + m, span.area + m)
    dense.matvec(2 * m, m, visits, time, gain)
    dense.axpy(2 * m, 1, gain, span.time)
    dense.matvec(2 * m, m, visits, area, gain)
    dense.axpy(2 * m, 1, gain, span.area)
    for i in range(2):
        dense.add_product(
            m, m, m, visits + i * mm, span.across + (1 - i) * mm, span.back + i * mm)
        dense.multiply(m, m, m, visits + i * mm, span.across + i * mm, crossed + i * mm)
    dense.copy(2 * mm, crossed, span.across)
    span.length *= 2
    return 0


cdef int close_span(
    const Span* span, const double* D0, const double* D1, double* work, double* vectors,
    double* jobs, double* refused,
) noexcept nogil:
    """The measures of the queue whose empty and full levels are the ends of the span."""
    cdef Py_ssize_t m = span.m, mm = m * m, i
    cdef double* ends = vectors
    cdef double* rates = vectors + 2 * m
    for i in range(mm):
        work[i] = D0[i] + D1[i] + span.back[mm + i]
    dense.row_sums(m, m, span.across + mm, rates)
    dense.copy(mm, span.across, work + mm)
    if dense.solve_generator(m, m, work, rates):
        return 1
    for i in range(mm):
        work[i] = D0[i] + span.back[i]
    dense.add_product(m, m, m, work + mm, span.across + mm, work)
    if dense.stationary(m, work, ends):
        return 1
    dense.vecmat(m, m, ends, work + mm, ends + m)
    cdef double full = dense.total(m, ends + m)
    cdef double mass = 1 + full + dense.dot(2 * m, ends, span.time)
    dense.row_sums(m, m, D1, rates)
    jobs[0] = (span.length * full + dense.dot(2 * m, ends, span.area)) / mass
    refused[0] = dense.dot(m, ends + m, rates) / mass
    return 0


cdef int solve_sizes(
    Py_ssize_t m, const double* D0, const double* D1, double load, Py_ssize_t sizes,
    double* memory, double* jobs, double* refused,
) noexcept nogil:
    cdef Py_ssize_t mm = m * m, i, k
    cdef double* work = memory + 4 * mm + 4 * m
    cdef double* vectors = work + 5 * mm
    cdef Span span = Span(m, 1, memory, memory + 2 * mm, memory + 4 * mm, work - 2 * m)
    dense.zero(4 * mm + 4 * m, memory)
    dense.copy(mm, D1, span.across)
    for i in range(m):
        span.across[mm + i * m + i] = 1 / load
    for k in range(sizes):
        if k and refused[k - 1] < 1e-9:  # more room changes nothing
            jobs[k], refused[k] = jobs[k - 1], 0
        elif k and refused[k - 1] < 1 - 1 / load + 1e-9:  # more room just fills up
            jobs[k], refused[k] = jobs[k - 1] + (1 << k), refused[k - 1]
        elif double_span(&span, D0, work, vectors):
            return 1
        elif close_span(&span, D0, D1, work, vectors, jobs + k, refused + k):
            return 1
    return 0


def solve(const double[:, :, ::1] D0, const double[:, :, ::1] D1, double load, Py_ssize_t sizes):
    """The two measures at the first ``sizes`` capacities, for each MAP of rate 1, or NaN."""
    cdef Py_ssize_t count = D0.shape[0], m = D0.shape[1], index
    if not (m and (count, m, m, m) == (D1.shape[0], D0.shape[2], D1.shape[1], D1.shape[2])):
        raise ValueError("D0 and D1 must be like stacks of square matrices")
    if not (load > 0 and 1 <= sizes <= PROBE_SIZES):
        raise ValueError(f"load must be positive, and sizes from 1 to {PROBE_SIZES}")
    result = np.empty((count, 2, sizes))
    cdef double[:, :, ::1] out = result
    cdef double[::1] memory = np.empty(9 * m * m + 8 * m)
    cdef double failure = np.nan
    cdef size_t mode
    with nogil:
        mode = dense.flush_subnormals()
        for index in range(count):
            if solve_sizes(
                m, &D0[index, 0, 0], &D1[index, 0, 0], load, sizes, &memory[0],
                &out[index, 0, 0], &out[index, 1, 0],
            ):
                out[index, :, :] = failure
        dense.restore_subnormals(mode)
    return result
