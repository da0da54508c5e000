# Products of tables of complex numbers, with a column for each frequency: equation (9).
# A factor is the row that each state takes, and the table.


cdef Py_ssize_t read_factors(
    list factors, Py_ssize_t states, const int32_t** rows, const double** tables
) except -1:
    cdef const int32_t[::1] chosen
    cdef const double[:, ::1] table
    cdef Py_ssize_t k, width = factors[0][1].shape[1]
    if len(factors) > MOST_LINKS + 1:
        raise ValueError("there are too many factors")
    for k in range(len(factors)):
        chosen, table = factors[k][0], factors[k][1].view(float)
        if len(chosen) != states or table.shape[1] != 2 * width or np.max(chosen) >= len(table):
            raise ValueError("a factor does not fit the states")
        rows[k], tables[k] = &chosen[0], &table[0, 0]
    return 2 * width


cdef inline void multiply_waves(
    Py_ssize_t count, Py_ssize_t width, const int32_t** rows, const double** tables,
    Py_ssize_t state, double* product,
) noexcept nogil:
    cdef const double* factor
    cdef Py_ssize_t k, j
    cdef double real
    memcpy(product, tables[0] + rows[0][state] * width, width * sizeof(double))
    for k in range(1, count):
        factor = tables[k] + rows[k][state] * width
        for j in range(0, width, 2):
            real = product[j] * factor[j] - product[j + 1] * factor[j + 1]
            product[j + 1] = product[j] * factor[j + 1] + product[j + 1] * factor[j]
            product[j] = real


def gather_waves(
    const double[::1] pi, list factors not None, const int32_t[::1] groups, Py_ssize_t size
):
    """The mean of the factors' product within each of ``size`` groups of states."""
    cdef const int32_t* rows[MOST_LINKS + 1]
    cdef const double* tables[MOST_LINKS + 1]
    cdef Py_ssize_t i, j, count = len(factors), width = read_factors(factors, len(pi), rows, tables)
    masses = np.bincount(groups, pi, size)
    sums = np.zeros((len(masses), width))
    cdef cnp.ndarray scratch = empty(width)
    cdef double* product = values_of(scratch)
    cdef double* total
    for i in range(pi.shape[0]):
        multiply_waves(count, width, rows, tables, i, product)
        total = values_of(sums) + groups[i] * width
        for j in range(width):
            total[j] += pi[i] * product[j]
    return (sums / (masses[:, None] + TINY)).view(complex)


def sum_waves(list factors not None):
    """For each state, the real part of the factors' product, summed over the frequencies."""
    cdef const int32_t* rows[MOST_LINKS + 1]
    cdef const double* tables[MOST_LINKS + 1]
    cdef Py_ssize_t i, j, count = len(factors), states = len(factors[0][0])
    cdef Py_ssize_t width = read_factors(factors, states, rows, tables)
    cdef cnp.ndarray sums = np.zeros(states), product = empty(width)
    for i in range(states):
        multiply_waves(count, width, rows, tables, i, values_of(product))
        for j in range(0, width, 2):
            values_of(sums)[i] += values_of(product)[j]
    return sums
