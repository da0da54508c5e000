"""The weights of the total of equal replicas, and a chain whose levels all differ."""

cimport numpy as cnp
from libc.math cimport exp, log, sqrt
from libc.stdlib cimport free, malloc

cimport chains
cimport dense
from arrays cimport data_of, empty, values_of

cnp.import_array()

# A term this far below the largest of its sum, in the logarithm, is left out.
cdef double NEGLIGIBLE = 25


cdef Py_ssize_t convolve(
    Py_ssize_t left, const double* a, Py_ssize_t right, const double* b, Py_ssize_t most,
    double* c, double* spent,
) except -1 nogil:
    # Logarithms of concave sequences, so that each sum has one peak, which moves up with n.
    cdef Py_ssize_t n, j, low, high, stride, peak = 0, count = min(left + right - 1, most)
    cdef double top, total, bend
    for n in range(count):
        low, high = max(n - right + 1, 0), min(n, left - 1)
        peak = max(peak, low)
        while peak < high and a[peak + 1] + b[n - peak - 1] > a[peak] + b[n - peak]:
            peak += 1
        top, total, stride = a[peak] + b[n - peak], 1, 1
        if low + 30 < peak < high - 30:  # a wide bell needs only some of its terms
            bend = 2 * top - a[peak + 8] - b[n - peak - 8] - a[peak - 8] - b[n - peak + 8]
            stride = max(<Py_ssize_t>(4 / sqrt(bend + 1e-3)), 1)
        j = peak + stride
        while j <= high and a[j] + b[n - j] > top - NEGLIGIBLE:
            total += exp(a[j] + b[n - j] - top)
            j += stride
        j = peak - stride
        while j >= low and a[j] + b[n - j] > top - NEGLIGIBLE:
            total += exp(a[j] + b[n - j] - top)
            j -= stride
        c[n] = top + log(total * stride)
        dense.tick(spent, 500)
    return count


def log_power(logs, Py_ssize_t power, Py_ssize_t most):
    """The logarithms of the first ``most`` coefficients of a power of a polynomial, from the
    concave ``logs`` of its own.
    """
    cdef Py_ssize_t size = len(logs), count = 1, bit = 1
    cdef const double* base = data_of(logs, size)
    if size < 1 or most < 1 or power < 0:
        raise ValueError("there must be a coefficient, and no negative power")
    cdef cnp.ndarray work = empty(2 * most)
    cdef double* now = values_of(work)
    cdef double* later = now + most
    cdef double spent = 0
    now[0] = 0
    with nogil:
        while 2 * bit <= power:
            bit *= 2
        while bit:
            count = convolve(count, now, count, now, most, later, &spent)
            if power & bit:
                count = convolve(count, later, size, base, most, now, &spent)
            else:
                now, later = later, now
            bit //= 2
    return work[now - values_of(work) :][:count]


def stationary(down, local, up):
    """The chances by level and phase, from three stacks of square blocks; or None.

    The diagonals of ``local`` are ignored, and so are the steps that would leave the levels.
    """
    cdef Py_ssize_t n, count = len(local), m = len(local[0]), square = m * m
    cdef const double* falls = data_of(down, count * square)
    cdef const double* stays = data_of(local, count * square)
    cdef const double* rises = data_of(up, count * square)
    cdef cnp.ndarray pi = empty(count * m)
    cdef chains.Level* levels = <chains.Level*>malloc(count * sizeof(chains.Level))
    if not levels:
        raise MemoryError
    cdef int status
    cdef size_t mode = dense.flush_subnormals()
    try:
        with nogil:
            for n in range(count):
                levels[n] = chains.Level(
                    m, 1, falls + n * square, stays + n * square, rises + n * square)
            status = chains.solve_finite(count, levels, chains.AUTO, values_of(pi), NULL)
    finally:
        dense.restore_subnormals(mode)
        free(levels)
    if status == dense.NO_MEMORY:
        raise MemoryError
    return None if status else pi.reshape(count, m)
