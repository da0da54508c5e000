# Streams under a tilt, and the rate at which their transform grows.


cdef extern from "tails/modes.h" nogil:
    bint tail_decays(Py_ssize_t n, Py_ssize_t width, double* M, double* work)
    double tail_growth(Py_ssize_t n, const double* M, double* work)
    int tail_mirror(Py_ssize_t n, const double* A, double* work, double* change)


cdef struct Phases:
    Py_ssize_t size, marks
    double* generator
    double* events


cdef Phases phases_of(generator, events) except *:
    cdef Py_ssize_t size = len(generator), marks = len(events)
    return Phases(
        size, marks, <double*>data_of(generator, size * size),
        <double*>data_of(events, marks * size * size))


cdef void tilted(const Phases* p, const double* z, double* out) noexcept nogil:
    cdef Py_ssize_t k, area = p.size * p.size
    dense.copy(area, p.generator, out)
    for k in range(p.marks):
        dense.axpy(area, z[k] - 1, p.events + k * area, out)


cdef double growth_at(const Phases* p, const double* z, double* work) noexcept nogil:
    # `work` has room for three matrices.
    cdef Py_ssize_t k
    for k in range(p.marks):
        if z[k] != 1:
            tilted(p, z, work)
            return tail_growth(p.size, work, work + p.size * p.size)
    return 0


cdef mirror_by_eigenvectors(int n, double* A, double* work, double* change):
    # As tail_mirror, for any number of modes. It destroys A, and takes 2 n² + 10 n of `work`.
    cdef double* rows = work
    cdef double* columns = rows + n * n
    cdef double* real = columns + n * n
    cdef int i, status, room = 8 * n
    dgeev("N", "V", &n, A, &n, real, real + n, columns, &n, rows, &n, real + 2 * n, &room, &status)
    check(status != 0)
    dense.copy(n * n, rows, columns)
    check(dense.invert(n, columns))
    for i in range(n):
        dense.scale(n, -2 * fmax(real[i], 0), rows + i * n)
    dense.multiply(n, n, n, columns, rows, change)


def growth(generator, events, tilts):
    """For each row z, the rate at which the mean of Π z^count grows."""
    cdef Phases p = phases_of(generator, events)
    cdef Py_ssize_t t, count = len(tilts)
    cdef const double* z = data_of(tilts, count * p.marks)
    cdef cnp.ndarray result = empty(count), work = empty(3 * p.size * p.size)
    for t in range(count):
        values_of(result)[t] = growth_at(&p, z + t * p.marks, values_of(work))
    return result


def add_beside(generator, events, places, Py_ssize_t before, Py_ssize_t after, cnp.ndarray stack):
    """Add I ⊗ M ⊗ I, with identities of these orders, to the matrices of a ``stack``.

    The generator goes to the first of them, and the events to those at their ``places`` after it.
    """
    cdef Phases p = phases_of(generator, events)
    cdef Py_ssize_t k, a, b, i, j, n = p.size, size = before * n * after, count = len(stack)
    cdef double* matrices = <double*>data_of(stack, count * size * size)
    cdef const double* given
    cdef double* out
    for k in range(p.marks + 1):
        a = 1 + places[k - 1] if k else 0
        if not 0 <= a < count:
            raise IndexError(a)
        given, out = p.events + (k - 1) * n * n if k else p.generator, matrices + a * size * size
        for a in range(before):
            for i in range(n):
                for j in range(n):
                    for b in range(after):
                        out[((a * n + i) * after + b) * size + (a * n + j) * after + b] += (
                            given[i * n + j])
