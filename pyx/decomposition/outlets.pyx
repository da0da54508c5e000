"""The outlets of a network's stations, and where they lead. Outlet 2 i + kind is station i's."""

cimport numpy as cnp
from libc.math cimport INFINITY, fmin

from arena cimport Rows, flags_in, indices_in, new_zeros, rows_in
from arrays cimport data_of, empty, values_of

cnp.import_array()

DEPARTURES, REFUSALS = 0, 1


def connect(arrays, bint absorb):
    """The inlets in compressed rows, the share of each outlet that is absorbed, and ``max_rates``.

    To ``absorb`` an outlet's link to its own station is to share it out among its other links.
    """
    cdef Py_ssize_t count = len(arrays), reached = len(arrays.components.stations)
    cdef Py_ssize_t i, j, k, at, kind
    cdef const Py_ssize_t* order = indices_in(arrays.components.stations, reached)
    cdef Rows[2] links = [rows_in(arrays.routes, count), rows_in(arrays.overflow, count)]
    cdef cnp.ndarray starts = new_zeros(count + 2, cnp.NPY_INTP)
    cdef cnp.ndarray absorbed = new_zeros(2 * count, cnp.NPY_DOUBLE), max_rates = empty(count)
    cdef Py_ssize_t* ends = indices_in(starts, count + 2) + 1
    cdef double* own = values_of(absorbed)
    for k in range(reached):
        i = order[k]
        for kind in range(2):
            for at in range(links[kind].starts[i], links[kind].starts[i + 1]):
                if absorb and links[kind].ends[at] == i:
                    own[2 * i + kind] = links[kind].shares[at]
                else:
                    ends[links[kind].ends[at] + 1] += 1
    for i in range(count):
        ends[i + 1] += ends[i]
    cdef cnp.ndarray outlets = new_zeros(ends[count], cnp.NPY_INTP), shares = empty(ends[count])
    cdef Py_ssize_t* outlet = indices_in(outlets, ends[count])
    for k in range(reached):
        i = order[k]
        for kind in range(2):
            for at in range(links[kind].starts[i], links[kind].starts[i + 1]):
                j = links[kind].ends[at]
                if j != i or not absorb:
                    outlet[ends[j]] = 2 * i + kind
                    values_of(shares)[ends[j]] = links[kind].shares[at] / (1 - own[2 * i + kind])
                    ends[j] += 1
    cdef const double* capacity = data_of(arrays.capacity, count)
    cdef const double* servers = data_of(arrays.servers, count)
    cdef const double* mean = data_of(arrays.service_mean, count)
    for i in range(count):
        values_of(max_rates)[i] = (
            fmin(servers[i], capacity[i]) / mean[i] * (1 - own[2 * i]) if mean[i] else INFINITY)
    return (starts[:count + 1], outlets, shares), absorbed, max_rates


def unreached_stations(components, inlets, earlier, unchanged):
    """Unmark the ``unchanged`` stations whose ``inlets`` are not the ``earlier`` ones, and then all
    that lie downstream of one that is not marked. No station of a loop may be marked."""
    cdef Py_ssize_t i, k, at, shift, count = len(unchanged), reached = len(components.stations)
    cdef const Py_ssize_t* order = indices_in(components.stations, reached)
    cdef Rows now = rows_in(inlets, count), then = rows_in(earlier, count)
    cdef char* same = flags_in(unchanged, count)
    for k in range(reached):
        i = order[k]
        shift = then.starts[i] - now.starts[i]
        same[i] &= then.starts[i + 1] - now.starts[i + 1] == shift
        for at in range(now.starts[i], now.starts[i + 1] if same[i] else 0):
            same[i] &= (
                same[now.ends[at] >> 1] and now.ends[at] == then.ends[at + shift]
                and now.shares[at] == then.shares[at + shift])
