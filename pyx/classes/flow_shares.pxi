# Loops over a station's stages that each of its visits makes.


cdef inline double place_of(grid, Py_ssize_t n, double frequency) except? -2:
    cdef const double* s = data_of(grid, n)
    return log(s[0] / frequency) / log(s[0] / s[1])


def at_frequency(rows, grid, double frequency):
    """Each row's value there, by a Catmull-Rom spline in its logarithm."""
    cdef Py_ssize_t k, n = len(grid), count = len(rows)
    cdef const double* given = data_of(rows, count * n)
    cdef double place = place_of(grid, n, frequency)
    cdef cnp.ndarray values = empty(count)
    for k in range(count):
        values_of(values)[k] = interpolate(given + k * n, n, place)
    return values


def count_copies(weights, rates, excess, own, grid, double frequency):
    """How many equal and independent streams would burst as these stages do (7)."""
    cdef Py_ssize_t k, n = len(grid), count = len(rates)
    cdef const double* w = data_of(weights, count)
    cdef const double* rate = data_of(rates, count)
    cdef cnp.ndarray shared = at_frequency(excess, grid, frequency)
    cdef cnp.ndarray alone = at_frequency(own, grid, frequency)
    cdef double* x = values_of(shared)
    cdef double whole = 0, squares = 0, part, kin
    for k in range(count):
        whole += w[k] * rate[k] * fmax(x[k], 0)
    for k in range(count if whole > 0 else 0):
        part = w[k] * rate[k] * fmax(x[k], 0) / whole
        kin = fmax(x[k] / fmax(w[k] * values_of(alone)[k], 1e-100 * x[k]), 1) if part else 1
        squares += part * clip(part * kin)
    return 1 / clip(squares) if squares > 0 else 1.0


def balance_odds(excess, shares, double odds):
    """The shares of each stage that are refused and accepted (10).

    Their odds rise with the ``excess``; weighted by the ``shares``, they are the given ``odds``.
    """
    cdef Py_ssize_t k, count = len(shares)
    cdef const double* x = data_of(excess, count)
    cdef const double* share = data_of(shares, count)
    cdef cnp.ndarray lost = empty(count), kept = empty(count)
    cdef double* each = values_of(lost)
    cdef double accepted, refused, factor
    for k in range(count):
        each[k] = 1 + x[k] if x[k] > 0 else exp(fmax(x[k], -30))
    dense.scale(count, odds / dense.dot(count, share, each), each)
    for _ in range(100):
        accepted = refused = 0
        for k in range(count):
            accepted += share[k] / (1 + each[k])
            refused += share[k] * each[k] / (1 + each[k])
        factor = odds * accepted / refused
        dense.scale(count, factor, each)
        if not fabs(factor - 1) > 1e-13:
            break
    for k in range(count):
        values_of(kept)[k] = 1 / (1 + each[k])
        each[k] /= 1 + each[k]
    return lost, kept
