# A fit of a sum of streams, with states in which the bursts of several of them overlap.


def with_copies(matrices, double copies, const Py_ssize_t[:, ::1] states):
    """D0 and D1 of so many independent streams that add up to the fit with these matrices (7).

    A row of ``states`` says how many of the streams are in the fit's first mode, and how many in
    its second. The rows of the given and of the new matrices sum as a MAP's do.
    """
    cdef Py_ssize_t m = <Py_ssize_t>sqrt(len(matrices) // 2 + 0.5), size = m, i, j, a, z, to, block
    cdef const double* given = data_of(matrices, 2 * m * m)
    cdef double[2 * MOST_ORDER * MOST_ORDER] modal
    cdef Py_ssize_t[MOST_ORDER][MOST_ORDER] counts
    cdef Py_ssize_t[MOST_ORDER] moved
    cdef double* D
    if m + len(states) > MOST_ORDER:
        raise ValueError("the fit has too many states")
    dense.copy(2 * m * m, given, modal)
    for block in range(2):  # to the basis in which the first state is the mean
        D = modal + block * m * m
        for i in range(m):
            D[i * m] = dense.total(m, D + i * m)
        for i in range(1, m):
            dense.axpy(m, -1, D, D + i * m)
    for i in range(MOST_ORDER):
        for a in range(m):
            counts[i][a] = 0 < i == a
    for i in range(len(states)):
        if m > 1 + (states[i, 1] > 0):
            counts[size][1] = states[i, 0]
            if states[i, 1]:
                counts[size][2] = states[i, 1]
            size += 1
    cdef cnp.ndarray result = np.zeros((2, size, size))
    cdef double* D0 = values_of(result)
    cdef double* D1 = D0 + size * size
    cdef const double* E = modal + m * m
    cdef double weight, degree, rate
    for i in range(size):
        degree = 0
        for a in range(m):
            degree += counts[i][a]
        D1[i * size + i], D0[i * size + i] = E[0], -E[0]
        for a in range(m):  # one stream goes from mode a to mode z, where 0 is none
            weight = counts[i][a] if a else fmax(1 - degree / copies, 0)
            for z in range(m if weight > 0 else 0):
                for j in range(m):
                    moved[j] = counts[i][j] - (0 < j == a) + (0 < j == z)
                for to in range(size):
                    if not memcmp(moved, counts[to], m * sizeof(Py_ssize_t)):
                        rate = weight * (E[a * m + z] - (a == z) * E[0])
                        D1[i * size + to] += rate
                        D0[i * size + to] += weight * (modal[a * m + z] + E[a * m + z]) - rate
    for block in range(2):
        D = D0 + block * size * size
        for i in range(size - 1, -1, -1):
            if i:
                dense.axpy(size, 1, D, D + i * size)
            D[i * size] -= dense.total(size - 1, D + i * size + 1)
    return result


def write_modes(double[:, ::1] rows, const Py_ssize_t[::1] chosen, grid, mixing, second, third):
    """The chosen rows get c2 = second / (s + mixing) and c3 = third / (s + mixing)(t + mixing)."""
    cdef Py_ssize_t k, i, j, n = len(grid), count = len(chosen)
    cdef const double* s = data_of(grid, n)
    cdef const double* a = data_of(mixing, count)
    cdef const double* c2 = data_of(second, count)
    cdef const double* c3 = data_of(third, count)
    cdef double[LARGEST_GRID] decay
    cdef double* out
    if n > LARGEST_GRID or rows.shape[1] != n * (n + 1):
        raise ValueError("the rows do not fit the grid")
    for k in range(count):
        out = &rows[chosen[k], 0]
        for i in range(n):
            decay[i] = 1 / (s[i] + a[k])
            out[i] = c2[k] * decay[i]
        for i in range(n):
            for j in range(n):
                out[n + i * n + j] = c3[k] * decay[i] * decay[j]
