"""Compiles a station's service side. Its layout is in qcore/_kernels/servers.pxd."""

cimport cython
cimport numpy as cnp
from libc.stdlib cimport calloc, free, malloc

cimport dense
from arrays cimport data_of, values_of

cnp.import_array()


cdef cnp.ndarray square(Py_ssize_t side):
    cdef cnp.npy_intp[2] shape = [side, side]
    return cnp.PyArray_EMPTY(2, shape, cnp.NPY_DOUBLE, 0)


@cython.final
cdef class Servers:
    """The matrices for 0, 1, ..., c busy servers, which have at most ``states`` states."""

    def __dealloc__(self):
        free(self.many_sizes)
        free(self.storage)

    cdef double* reserve(self, Py_ssize_t silent, Py_ssize_t finish, Py_ssize_t start) except NULL:
        self.storage = <double*>calloc(silent + finish + start, sizeof(double))
        if not self.storage:
            raise MemoryError
        self.pool.silent = self.storage
        self.pool.finish = self.storage + silent
        self.pool.start = self.storage + silent + finish
        return self.storage


def packed_servers(const Py_ssize_t[::1] sizes, silent, finish, start, double rate):
    cdef Servers result = Servers.__new__(Servers)
    cdef Py_ssize_t n, c = sizes.shape[0] - 1, squares = 0, steps = 0
    if c < 1:
        raise ValueError("there must be a server")
    result.many_sizes = <Py_ssize_t*>malloc((c + 1) * sizeof(Py_ssize_t))
    if not result.many_sizes:
        raise MemoryError
    for n in range(c + 1):
        if not 1 <= sizes[n] <= 100_000:
            raise ValueError(f"level {n} cannot have {sizes[n]} states")
        result.many_sizes[n] = sizes[n]
        result.states = max(result.states, sizes[n])
        squares += sizes[n] * sizes[n]
        steps += sizes[n] * sizes[n - 1] if n else 0
    cdef Py_ssize_t starts = steps + sizes[c] * sizes[c]
    cdef const double* given_silent = data_of(silent, squares)
    cdef const double* given_finish = data_of(finish, steps)
    cdef const double* given_start = data_of(start, starts)
    cdef double* storage = result.reserve(squares, steps, starts)
    dense.copy(squares, given_silent, storage)
    dense.copy(steps, given_finish, storage + squares)
    dense.copy(starts, given_start, storage + squares + steps)
    result.pool.servers, result.pool.sizes, result.pool.rate = c, result.many_sizes, rate
    result.pool.restart = result.pool.start + steps
    return result


def one_server(S0, S1, alpha, double rate):
    """A single server. It starts each job from ``alpha``, or if that is None where it stopped."""
    cdef Servers result = Servers.__new__(Servers)
    cdef Py_ssize_t m = len(S0), idle = m if alpha is None else 1
    if not m:
        raise ValueError("there must be a phase")
    cdef const double* moves = data_of(S0, m * m)
    cdef const double* completions = data_of(S1, m * m)
    cdef double* silent = result.reserve(idle * idle + m * m, m * idle, idle * m + m * m)
    cdef double* finish = silent + idle * idle + m * m
    cdef double* start = finish + m * idle
    dense.copy(m * m, moves, silent + idle * idle)
    dense.copy(m * m, completions, start + idle * m)
    if alpha is None:
        dense.copy(m * m, completions, finish)
        dense.identity(m, start)
    else:
        dense.row_sums(m, m, completions, finish)
        dense.copy(m, data_of(alpha, m), start)
    result.two_sizes[0], result.two_sizes[1] = idle, m
    result.pool.servers, result.pool.sizes, result.pool.rate = 1, result.two_sizes, rate
    result.pool.restart, result.states = start + idle * m, m
    return result


def renewal_matrices(list rates, list probabilities):
    """D0 and D1 of exponentials: side by side with these probabilities, or in series for None."""
    cdef Py_ssize_t i, j, n = len(rates)
    if not n or (probabilities is not None and len(probabilities) != n):
        raise ValueError("there must be one rate for each phase")
    cdef cnp.ndarray D0 = square(n), D1 = square(n)
    cdef double* silent = values_of(D0)
    cdef double* events = values_of(D1)
    cdef double rate
    dense.zero(n * n, silent)
    dense.zero(n * n, events)
    for i in range(n):
        rate = rates[i]
        silent[i * n + i] = -rate
        if probabilities is not None:
            for j in range(n):
                events[i * n + j] = rate * <double>probabilities[j]
        elif i + 1 < n:
            silent[i * n + i + 1] = rate
        else:
            events[i * n] = rate
    return D0, D1
