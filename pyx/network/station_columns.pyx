"""Stations as columns: read from a model's tables, screened, and gathered for the solvers.

Nothing here words an error. A row that is not plainly right is left to ``build_station``.
"""

cimport numpy as cnp
from libc.math cimport INFINITY, NAN, fabs, floor, isfinite, isnan
from network_arrays cimport Rows, entries, indices, new_links, reals, rows_of, trimmed, zeros
from numpy cimport npy_intp

cnp.import_array()

# The keys that a row was written with. A law's flags are shifted by LAW_BITS for arrivals.
cdef enum:
    RATE = 1
    MEAN = 2
    SCV = 4
    SCV_FIRST = 8
    LAW_BITS = 4
    SERVERS = 256
    ROUTES = 512
    OVERFLOW = 1024
    POSITION = 2048

FLAGS = RATE, MEAN, SCV, SCV_FIRST, LAW_BITS, SERVERS, ROUTES, OVERFLOW, POSITION


cdef struct Table:
    # ``speed`` and ``scv`` have the services, and then the arrivals.
    Py_ssize_t count
    npy_intp* keys
    double* speed
    double* scv
    double* capacity
    double* servers
    double* position
    Rows routes
    Rows overflow


cdef Table table_of(columns) except *:
    cdef Table t
    t.count = len(columns.keys)
    t.keys = indices(columns.keys, t.count)
    t.speed, t.scv = reals(columns.speed, 2 * t.count), reals(columns.scv, 2 * t.count)
    t.capacity, t.servers = reals(columns.capacity, t.count), reals(columns.servers, t.count)
    t.position = reals(columns.position, 2 * t.count)
    t.routes, t.overflow = rows_of(columns.routes), rows_of(columns.overflow)
    if t.routes.count != t.count or t.overflow.count != t.count:
        raise ValueError("the links need a row for each station")
    return t


cdef double total_of(const double* shares, Py_ssize_t begin, Py_ssize_t end) noexcept nogil:
    # Neumaier's compensated sum.
    cdef double total = 0, lost = 0, x, grown
    cdef Py_ssize_t k
    for k in range(begin, end):
        x = shares[k]
        grown = total + x
        lost += (total - grown) + x if fabs(total) >= fabs(x) else (x - grown) + total
        total = grown
    return total + lost


include "station_columns_reading.pxi"
include "station_columns_gathering.pxi"
