# Small operations on profiles: c2 at each of n frequencies, and c3 at each pair of them.


cdef inline double fmax(double x, double least) noexcept nogil:
    # The library's is a call, which keeps a loop from being vectorised.
    return x if x > least else least


cdef inline double clip(double x) noexcept nogil:
    return (x if x < 1 else 1) if x > 0 else 0


cdef inline double ratio(double part, double whole) noexcept nogil:
    # A stream that has no jobs has no shape either.
    return part / whole if whole > 1e-290 else 0


cdef inline double others(double some, double weight, double total, double own) noexcept nogil:
    # The mean weight of a group's other members. `some` is the weighted rate of all its members.
    return fmax(some - weight * own, 0) / (total - own) if total - own > 1e-12 * total else 0


cdef inline double part_of(double some, double total, double own) noexcept nogil:
    return clip(others(some, 1, total, own))


cdef inline void mix(Py_ssize_t n, double a, const double* x, bint add, double* y) noexcept nogil:
    cdef Py_ssize_t i
    if add:
        dense.axpy(n, a, x, y)
    else:
        for i in range(n):
            y[i] = a * x[i]


cdef inline void filtered(
    Py_ssize_t n, double a, const double* factor, const double* c3, bint add, double* y
) noexcept nogil:
    cdef Py_ssize_t i, j
    cdef double row
    for i in range(n):
        row = a * factor[i]
        if add:
            for j in range(n):
                y[i * n + j] += row * factor[j] * c3[i * n + j]
        else:
            for j in range(n):
                y[i * n + j] = row * factor[j] * c3[i * n + j]


cdef void blur_third(int n, const double* grid, double spread, double* c3) noexcept nogil:
    cdef int i
    for i in range(n):
        blur(n, grid, spread, 1, c3 + i * n)
    for i in range(n):
        blur(n, grid, spread, n, c3 + i)
