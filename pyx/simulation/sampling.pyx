"""Alias tables, and samples of one law."""

import numpy as np

from libc.stdint cimport int32_t, int64_t, uint64_t
from libc.string cimport memcpy

from interrupt cimport check_interrupt
from variates cimport LANES, Column, Law, Random, build_ziggurat, fill

build_ziggurat()

SEED_WORDS = sizeof(Random) // sizeof(uint64_t)
BLOCK_MULTIPLE = LANES

cdef enum:
    BLOCK = 64
    WORK_BETWEEN_CHECKS = 1 << 20


cdef void build_table(const double *weights, const int32_t *outcomes, int64_t size,
                      double *heights, int64_t *stack, Column *table) noexcept nogil:
    # Vose's method. Short columns stack up from the front, tall ones from the back.
    cdef int64_t i, low, tall, lows = 0, talls = size
    cdef double total = 0
    for i in range(size):
        total += weights[i]
    for i in range(size):
        heights[i] = weights[i] / total * size
        table[i].outcome[0] = table[i].outcome[1] = outcomes[i]
        if heights[i] < 1:
            stack[lows] = i
            lows += 1
        else:
            talls -= 1
            stack[talls] = i
    while lows and talls < size:
        lows -= 1
        low, tall = stack[lows], stack[talls]
        table[low].threshold = <uint64_t> (heights[low] * 18446744073709551616.0)
        table[low].outcome[1] = outcomes[tall]
        heights[tall] -= 1 - heights[low]
        if heights[tall] < 1:
            talls += 1
            stack[lows] = tall
            lows += 1


def alias_tables(const double[::1] weights, const int32_t[::1] outcomes,
                 const int64_t[::1] starts):
    """The columns of the tables whose entries run from each start to the next, two words each."""
    columns = np.zeros((weights.shape[0] + 1, 2), dtype=np.uint64)
    cdef uint64_t[:, ::1] words = columns
    cdef int64_t[::1] stack = np.empty(weights.shape[0] + 1, dtype=np.int64)
    cdef double[::1] heights = np.empty(weights.shape[0] + 1)
    cdef Py_ssize_t table
    cdef int64_t first
    with nogil:
        for table in range(starts.shape[0] - 1):
            first = starts[table]
            if starts[table + 1] > first:
                build_table(&weights[first], &outcomes[first], starts[table + 1] - first,
                            &heights[0], &stack[0], <Column *> &words[first, 0])
    return columns


def sample(int kind, const double[::1] parameters, const int64_t[::1] starts,
           const uint64_t[:, ::1] columns, const uint64_t[::1] seed, double[::1] out):
    """Fill ``out`` with consecutive variates of one law."""
    cdef Law law = Law(kind, -1, 0, &parameters[0], &starts[0], <const Column *> &columns[0, 0])
    cdef Random random
    cdef double block[BLOCK]
    cdef int64_t done = 0, work = 0, length
    memcpy(&random, &seed[0], sizeof(Random))
    with nogil:
        while done < out.shape[0]:
            length = min(<int64_t> BLOCK, out.shape[0] - done)
            work += length + fill(&random, &law, block, (length + LANES - 1) // LANES * LANES)
            memcpy(&out[done], block, length * sizeof(double))
            done += length
            if work > WORK_BETWEEN_CHECKS:
                work = 0
                check_interrupt()
