"""Sums over the stations' results, and the search for one that is impossible."""

cimport numpy as cnp
from libc.math cimport INFINITY, fabs, fmax, fmin, isfinite

from arrays cimport data_of, values_of
from tables cimport Figures, Rows, figures_of, indices_of, rows_of, zeros

cnp.import_array()

ROUNDING = 1 + 1e-9
# What is left of a rate below this may underflow.
TINY = 1e-200
# Flows this far below the network's largest are beneath the notice of an iterative solver.
cdef double FAINT = 1e-8


def exit_rates(arrays, values):
    """The rates of jobs that finish and that are lost, and the number of jobs."""
    cdef Py_ssize_t i, count = len(values)
    cdef const Figures* x = figures_of(values, count)
    cdef const double* leaving = data_of(arrays.leaving, count)
    cdef const double* dropped = data_of(arrays.dropped, count)
    cdef double finished = 0, lost = 0, jobs = 0
    for i in range(count):
        finished += x[i].throughput * leaving[i]
        lost += x[i].arrival_rate * x[i].loss * dropped[i]
        jobs += x[i].mean_jobs
    return finished, lost, jobs


def first_not_finite(values):
    """The first station whose throughput, loss or number of jobs is not finite, or -1."""
    cdef Py_ssize_t i, count = len(values)
    cdef const Figures* x = figures_of(values, count)
    for i in range(count):
        if not isfinite(x[i].throughput + x[i].loss + x[i].mean_jobs):
            return i
    return -1


def impossible(arrays, values, double population, double slack):
    """The first station with a measure out of range, and the first that loses track of jobs.

    Either is -1 if there is none. Third come the stations that can fill, yet lose no job.
    """
    cdef Py_ssize_t i, count = len(values)
    cdef const Figures* figures = figures_of(values, count)
    cdef const Figures* x
    cdef const double* capacity = data_of(arrays.capacity, count)
    cdef double kept, one = ROUNDING, tiny = TINY
    cdef list lossless = []
    for i in range(count):
        x = figures + i
        # A NaN fails every comparison.
        if not (
            0 <= x.loss <= one
            and 0 <= x.utilization <= one
            and 0 <= x.mean_jobs <= fmin(capacity[i], population) * one
            and 0 <= x.abandoned <= one
            and x.var_jobs >= 0
            and 0 <= x.mean_wait <= x.mean_response * one
            and 0 <= x.throughput <= x.arrival_rate * one
            and (x.throughput > 0 or x.arrival_rate < tiny)
            and x.arrival_rate + x.mean_jobs + x.var_jobs + x.mean_response < INFINITY
        ):
            return i, -1, lossless
        kept = x.arrival_rate * (1 - x.loss) * (1 - x.abandoned)
        if fabs(kept - x.throughput) > slack * x.throughput + 1e-9 * x.arrival_rate:
            return -1, i, lossless
        if x.loss == 0 and capacity[i] < INFINITY and x.arrival_rate > 0:
            lossless.append(i)
    return -1, -1, lossless


def imbalance(arrays, values, double slack):
    """The first station that is offered another rate than is sent to it, or -1; and that rate."""
    cdef Rows routes = rows_of(arrays.routes), overflow = rows_of(arrays.overflow)
    cdef Py_ssize_t i, k, count = routes.count
    cdef const Figures* x = figures_of(values, count)
    cdef const double* outside = data_of(arrays.arrival_rate, count)
    cdef const Py_ssize_t* shape = indices_of(arrays.arrival_shape, count)
    cdef const Py_ssize_t* sources = indices_of(arrays.sources, len(arrays.sources))
    cdef cnp.ndarray rates = zeros(count, 1)
    cdef double* sent = values_of(rates)
    cdef double largest = 0
    for k in range(len(arrays.sources)):
        i = sources[k]
        sent[i] = outside[i] if shape[i] >= 0 else x[i].arrival_rate  # saturated
    for i in range(count):
        for k in range(routes.starts[i], routes.starts[i + 1]):
            sent[routes.stations[k]] += routes.shares[k] * x[i].throughput
        for k in range(overflow.starts[i], overflow.starts[i + 1]):
            sent[overflow.stations[k]] += overflow.shares[k] * x[i].arrival_rate * x[i].loss
    for i in range(count):
        largest = fmax(largest, sent[i])
    for i in range(count):
        if fabs(sent[i] - x[i].arrival_rate) > slack * sent[i] + FAINT * largest:
            return i, sent[i]
    return -1, 0.0
