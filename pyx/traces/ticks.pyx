"""Timestamps that are whole numbers."""

from libc.stdint cimport int64_t


cdef extern from "traces/ticks.h" nogil:
    bint ticks_within(const int64_t *ticks, Py_ssize_t count, int64_t low, int64_t high)
    void ticks_to_gaps(int64_t *ticks, Py_ssize_t count, double unit)


def all_within(const int64_t[::1] ticks, int64_t low, int64_t high):
    """Whether all lie from ``low`` ≤ 0 to ``high`` ≥ 0, which are less than 2⁶³ apart."""
    return not ticks.shape[0] or ticks_within(&ticks[0], ticks.shape[0], low, high)


def to_gaps(int64_t[::1] ticks, double unit):
    """Overwrite all but the last of these sorted times with the gaps, as floats in this unit."""
    if ticks.shape[0]:
        with nogil:
            ticks_to_gaps(&ticks[0], ticks.shape[0], unit)
