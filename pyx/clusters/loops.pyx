"""How much of a station's traffic comes back to it, for all the loops of a network at once.

Links are compressed rows, as in ``graph.arrays``.
"""

import numpy as np

cimport dense


cdef int fill_returns(
    Py_ssize_t size, const Py_ssize_t* members, const Py_ssize_t[::1] starts,
    const Py_ssize_t[::1] targets, const double[::1] shares, double* system, double* returns,
) except -1:
    cdef Py_ssize_t a, b, e
    dense.identity(size, system)
    for a in range(size):
        for e in range(starts[members[a]], starts[members[a] + 1]):
            for b in range(size):
                if members[b] == targets[e]:  # jobs may leave only by being refused
                    system[a * size + b] -= shares[e] * (1 - 1e-12)
        returns[a] = system[a * size + a]
    if dense.invert(size, system):
        raise ArithmeticError("the routes of a loop are singular")
    for a in range(size):
        returns[a] = 1 - 1 / (system[a * size + a] * returns[a])
    return 0


def loop_returns(const Py_ssize_t[::1] members, starts, targets, shares):
    """For each member, the share of its jobs that these routes bring back through the others."""
    cdef Py_ssize_t size = len(members)
    result = np.empty(size)
    cdef double[::1] returns = result, system = np.empty(size * size)
    fill_returns(size, &members[0], starts, targets, shares, &system[0], &returns[0])
    return result


def tight_loops(groups, routes, overflow, Py_ssize_t most, double loose):
    """The strong components with overflow among their members, or with returns above ``loose``.

    Each is given as its number, its largest returns, and whether it has such overflow. The returns
    are 0 with over ``most`` members.
    """
    cdef const Py_ssize_t[::1] bounds = groups[0], members = groups[1]
    cdef const Py_ssize_t[::1] starts = routes[0], targets = routes[1]
    cdef const Py_ssize_t[::1] spill_starts = overflow[0], spill_targets = overflow[1]
    cdef const double[::1] shares = routes[2]
    cdef Py_ssize_t[::1] group_of = None
    cdef double[::1] work = np.empty(most * (most + 1))
    cdef Py_ssize_t k, a, e, i, size
    cdef double largest
    cdef bint retries
    if len(spill_targets):
        group_of = np.full(len(starts), -1, np.intp)
    found = []
    for k in range(len(bounds) - 1):
        size, largest, retries = bounds[k + 1] - bounds[k], 0, False
        if size == 1:
            continue
        if group_of is not None:
            for a in range(bounds[k], bounds[k + 1]):
                group_of[members[a]] = k
            for a in range(bounds[k], bounds[k + 1]):
                i = members[a]
                for e in range(spill_starts[i], spill_starts[i + 1]):
                    retries |= spill_targets[e] != i and group_of[spill_targets[e]] == k
        if size <= most:
            fill_returns(size, &members[bounds[k]], starts, targets, shares, &work[most], &work[0])
            for a in range(size):
                largest = max(largest, work[a])
        if retries or largest > loose:
            found.append((k, largest, retries))
    return found
