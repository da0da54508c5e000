"""Linear flow equations by Gauss-Seidel sweeps, one strong component after another."""

cimport numpy as cnp
from libc.math cimport INFINITY, fabs

from arrays cimport data_of, empty, values_of
from interrupt cimport check_interrupt
from tables cimport Figures, Rows, figures_of, rows_of

cnp.import_array()

# A loop that needs more sweeps than this is better eliminated.
cdef int MOST_SWEEPS = 400
# No value may move by more than this share of it.
cdef double SETTLED = 4e-15
cdef Py_ssize_t WORK_BETWEEN_CHECKS = 1 << 20


cdef inline double solved(const Rows* terms, Py_ssize_t i, double known, double* x) noexcept nogil:
    cdef double own = 0
    cdef Py_ssize_t k
    for k in range(terms.starts[i], terms.starts[i + 1]):
        if terms.stations[k] == i:
            own += terms.shares[k]
        else:
            known += terms.shares[k] * x[terms.stations[k]]
    return known / (1 - own) if own < 1 else 0.0


cdef int settle(
    const Rows* terms, const Py_ssize_t* members, Py_ssize_t size, double* x, double* known
) except -1 nogil:
    """Whether the loop settles; if not, its values are left as they were."""
    cdef Py_ssize_t k, at, work = 0, links = 0
    cdef int sweep
    cdef double value
    cdef bint moved
    for k in range(size):
        known[k] = x[members[k]]
        links += terms.starts[members[k] + 1] - terms.starts[members[k]]
    for sweep in range(MOST_SWEEPS):
        moved = False
        for k in range(size):
            # Both ways in turn, since the members' order says nothing of where the flow goes.
            at = size - 1 - k if sweep & 1 else k
            value = solved(terms, members[at], known[at], x)
            moved |= not fabs(value - x[members[at]]) <= SETTLED * fabs(value) < INFINITY
            x[members[at]] = value
        if not moved:
            return True
        work += size + links
        if work > WORK_BETWEEN_CHECKS:
            work = check_interrupt()
    for k in range(size):
        x[members[k]] = known[k]
    return False


def relax(components, links, cnp.ndarray values not None, Py_ssize_t first, Py_ssize_t step):
    """Add to each value its row's shares of the others, from the component ``first`` on.

    The answer is the number of the first loop that does not settle, or -1.
    """
    cdef Rows groups = rows_of(components), terms = rows_of(links)
    cdef double* x = <double*>data_of(values, terms.count)
    cdef cnp.ndarray spare = empty(terms.count)
    cdef double* known = values_of(spare)
    cdef Py_ssize_t size, c = first
    cdef const Py_ssize_t* members
    with nogil:
        while 0 <= c < groups.count:
            members = groups.stations + groups.starts[c]
            size = groups.starts[c + 1] - groups.starts[c]
            if size == 1:
                x[members[0]] = solved(&terms, members[0], x[members[0]], x)
            elif not settle(&terms, members, size, x, known):
                break
            c += step
    return c if 0 <= c < groups.count else -1


def onward_links(routes, overflow, values):
    """Where a job offered to each station goes next, whether it is served or refused."""
    cdef Rows served = rows_of(routes), refused = rows_of(overflow)
    cdef const Figures* x = figures_of(values, served.count)
    cdef cnp.npy_intp size = served.starts[served.count] + refused.starts[served.count]
    cdef cnp.ndarray stations = cnp.PyArray_EMPTY(1, &size, cnp.NPY_INTP, 0), shares = empty(size)
    cdef Py_ssize_t* target = <Py_ssize_t*>cnp.PyArray_DATA(stations)
    cdef double* share = values_of(shares)
    cdef Py_ssize_t i, k, at = 0
    for i in range(served.count):
        for k in range(served.starts[i], served.starts[i + 1]):
            target[at], share[at] = served.stations[k], (1 - x[i].loss) * served.shares[k]
            at += 1
        for k in range(refused.starts[i], refused.starts[i + 1]):
            target[at], share[at] = refused.stations[k], x[i].loss * refused.shares[k]
            at += 1
    return routes[0] + overflow[0], stations, shares


def averaged_onward(routes, leaving, values):
    """For each station, the mean of the values at the other stations that its jobs go to.

    Leaving counts as 1. A job that a station routes to itself is never refused, so it is left out.
    """
    cdef Rows links = rows_of(routes)
    cdef const double* out = data_of(leaving, links.count)
    cdef const double* x = data_of(values, links.count)
    cdef cnp.ndarray means = empty(links.count)
    cdef double away, total
    cdef Py_ssize_t i, k
    for i in range(links.count):
        away = total = out[i]
        for k in range(links.starts[i], links.starts[i + 1]):
            if links.stations[k] != i:
                away += links.shares[k]
                total += links.shares[k] * x[links.stations[k]]
        values_of(means)[i] = total / away if away else 0.0
    return means
