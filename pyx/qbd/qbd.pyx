"""The QBD solvers of chains.pxd, for qcore.qbd.

Shapes are always checked, and values if ``row_sum`` is given. A fault is reported as the status
INVALID, and Python then finds its words.
"""

cimport numpy as cnp
from libc.math cimport fabs, isfinite
from libc.stdlib cimport free, malloc

cimport chains
cimport dense
from chains cimport Iteration, Level

cnp.import_array()


cdef extern from "qbd/relaxation.h" nogil:
    enum:
        QC_FULL_RANK

    ctypedef struct qc_sweeps:
        double relaxation
        double tol
        int max_iter
        int iterations

    int qc_choose_and_solve(Py_ssize_t, const Level*, int* method, double*, double*) except -1
    int qc_relax(Py_ssize_t, const Level*, int embedded, qc_sweeps*, double*, double*) except -1
    int qc_imbalance(Py_ssize_t, const Level*, double, const double*, double*, double*) except -1
    int qc_any_negative(Py_ssize_t, const double*)
    double qc_row_norm(Py_ssize_t, const double*)


AUTO = chains.AUTO
ELIMINATION = chains.ELIMINATION
CYCLIC = chains.CYCLIC
LOW_RANK = chains.LOW_RANK
LOGARITHMIC = chains.LOGARITHMIC
SUBSTITUTION = chains.SUBSTITUTION

SINGULAR = dense.SINGULAR
NOT_CONVERGED = dense.NOT_CONVERGED
FULL_RANK = QC_FULL_RANK
INVALID = QC_FULL_RANK + 1

# A row's sum may be off by these shares of its own rate, and of the largest rate of all.
cdef double row_tolerance = 1e-8, row_rounding = 1e-15
ROW_TOLERANCE, ROW_ROUNDING = row_tolerance, row_rounding


cdef inline double* data(array) noexcept:
    return <double*>cnp.PyArray_DATA(<cnp.ndarray>array)


cdef inline bint is_packed(value, int ndim) noexcept:
    return (
        cnp.PyArray_CheckExact(value)
        and cnp.PyArray_TYPE(value) == cnp.NPY_DOUBLE
        and cnp.PyArray_NDIM(value) == ndim
        and cnp.PyArray_ISCARRAY_RO(value)
    )


cdef inline Py_ssize_t order_of(value) noexcept:
    return cnp.PyArray_DIM(value, 0) if is_packed(value, 2) else 0


cdef inline bint is_block(value, Py_ssize_t rows, Py_ssize_t columns) noexcept:
    return rows > 0 and order_of(value) == rows and cnp.PyArray_DIM(value, 1) == columns


cdef empty(int ndim, cnp.npy_intp length):
    cdef cnp.npy_intp[2] shape = [length, length]
    cdef cnp.ndarray result = cnp.PyArray_EMPTY(ndim, shape, cnp.NPY_DOUBLE, 0)
    cnp.PyArray_CLEARFLAGS(result, cnp.NPY_ARRAY_WRITEABLE)
    return result


cdef double largest_rate(local) noexcept:
    cdef Py_ssize_t i, m = order_of(local)
    cdef double fastest = 0
    for i in range(m if is_block(local, m, m) else 0):
        fastest = max(fastest, fabs(data(local)[i * m + i]))
    return fastest


cdef bint rows_are_valid(
    const Level* level, Py_ssize_t lower, Py_ssize_t upper, double row_sum, double slack
) noexcept nogil:
    cdef Py_ssize_t i, m = level.order
    cdef const double* row
    cdef double total, diagonal
    cdef double[3] parts
    if qc_any_negative(m * lower, level.down) or qc_any_negative(m * upper, level.up):
        return False
    for i in range(m):
        row = level.local + i * m
        diagonal = row[i]
        if i + 1 < m and qc_any_negative(m, row + i + 1):
            return False
        parts[0] = parts[2] = 0
        dense.row_sums(1, m, row, &parts[1])
        if lower:
            dense.row_sums(1, lower, level.down + i * lower, &parts[0])
        if upper:
            dense.row_sums(1, upper, level.up + i * upper, &parts[2])
        total = parts[0] + parts[1] + parts[2] - row_sum
        if not isfinite(total) or fabs(total) > slack + row_tolerance * (row_sum or fabs(diagonal)):
            return False
        if row_sum and diagonal < -row_tolerance:
            return False
    return True


cdef double g_residual(
    const Level* level, double row_sum, const double* G, double* work
) noexcept nogil:
    cdef Py_ssize_t i, m = level.order
    cdef double* left = work + m * m
    cdef double fastest = row_sum
    # down + (local + up G) G
    dense.copy(m * m, level.local, left)
    for i in range(m):
        fastest = max(fastest, fabs(left[i * m + i]))
        left[i * m + i] -= row_sum
    dense.add_product(m, m, m, level.up, G, left)
    dense.copy(m * m, level.down, work)
    dense.add_product(m, m, m, left, G, work)
    return qc_row_norm(m, work) / (fastest or 1)


cpdef bint is_level(down, local, up, row_sum) except -1:
    """Whether these are the packed blocks of a level that repeats."""
    cdef Py_ssize_t m = order_of(local)
    if not (is_block(down, m, m) and is_block(local, m, m) and is_block(up, m, m)):
        return False
    cdef Level level = Level(m, 1, data(down), data(local), data(up))
    cdef double slack = row_rounding * largest_rate(local)
    return row_sum is None or rows_are_valid(&level, m, m, row_sum, slack)


def reflect(outward, local, inward, double row_sum):
    """local + outward, with a diagonal that owes nothing to cancellation."""
    if not is_level(outward, local, inward, None):
        raise ValueError("the blocks must be square, and of one order")
    cdef Py_ssize_t i, m = order_of(local)
    result = empty(2, m)
    cdef double* block = data(result)
    dense.copy(m * m, data(local), block)
    dense.axpy(m * m, 1, data(outward), block)
    for i in range(m):
        block[i * m + i] = 0
        block[i * m + i] = (
            row_sum - dense.total(m, block + i * m) - dense.total(m, data(inward) + i * m)
        )
    return result


def fundamental(down, local, up, row_sum, int method, double tol, int max_iter,
                Py_ssize_t max_order):
    """(status, G, R, residual, iterations, method, rise, fall)"""
    cdef Py_ssize_t m = order_of(local)
    if m > max_order or not is_level(down, local, up, row_sum):
        return INVALID, None, None, 0.0, 0, method, 0.0, 0.0
    cdef Level level = Level(m, 1, data(down), data(local), data(up))
    cdef Iteration it = Iteration(method, max_iter, tol, 0, 0, 0, 0)
    cdef double target = row_sum or 0, residual = 0
    cdef int status
    G, R = empty(2, m), empty(2, m)
    cdef double* g = data(G)
    cdef double* r = data(R)
    cdef double* work = NULL
    with nogil:
        status = chains.fundamental(m, level.down, level.local, level.up, &it, g, r)
        if status == dense.OK or status == dense.NOT_CONVERGED:
            work = <double*>malloc(2 * m * m * sizeof(double))
            if work:
                residual = g_residual(&level, target, g, work)
            else:
                status = dense.NO_MEMORY
            free(work)
    if status == dense.NO_MEMORY:
        raise MemoryError
    return status, G, R, residual, it.iterations, it.used, it.rise, it.fall


cdef class Chain:
    """A finite QBD, from a tuple (repeat, down, local, up) for each run of equal levels."""

    cdef Level* levels
    cdef Py_ssize_t count, largest
    cdef tuple blocks
    cdef readonly Py_ssize_t states, length
    cdef readonly double fastest
    cdef readonly bint valid

    def __cinit__(self, blocks, row_sum):
        cdef Py_ssize_t n, m, lower, upper, repeat
        self.blocks = tuple([tuple(entry) for entry in blocks])
        self.count = len(self.blocks)
        self.levels = <Level*>malloc((self.count + 1) * sizeof(Level))
        if not self.levels:
            raise MemoryError
        cdef bint checks = row_sum is not None
        for entry in self.blocks:
            self.fastest = max(self.fastest, largest_rate(entry[2]))
        cdef double slack = row_rounding * self.fastest
        for n in range(self.count):
            repeat, down, local, up = self.blocks[n]
            m = order_of(local)
            lower = order_of(self.blocks[n - 1][2]) if n else 0
            upper = order_of(self.blocks[n + 1][2]) if n + 1 < self.count else 0
            if not (is_block(local, m, m) and 0 < repeat < (<long long>1 << 40) // m):
                return
            if (lower and not is_block(down, m, lower)) or (upper and not is_block(up, m, upper)):
                return
            if repeat > 1 and not lower == m == upper:
                return
            self.levels[n] = Level(m, repeat, NULL, data(local), NULL)
            if lower:
                self.levels[n].down = data(down)
            if upper:
                self.levels[n].up = data(up)
            if checks and not rows_are_valid(&self.levels[n], lower, upper, row_sum, slack):
                return
            self.states += repeat * m
            self.length += repeat
            self.largest = max(self.largest, m)
        self.valid = self.count > 0

    def __dealloc__(self):
        free(self.levels)

    cdef tuple outputs(self):
        if not self.valid:
            raise ValueError("the blocks do not make a chain")
        return empty(1, self.states), empty(1, self.length)

    def solve(self, int method):
        """(status, probabilities, level totals, method)"""
        pi, mass = self.outputs()
        cdef double* p = data(pi)
        cdef double* totals = data(mass)
        cdef int status
        with nogil:
            status = qc_choose_and_solve(self.count, self.levels, &method, p, totals)
        if status == dense.NO_MEMORY:
            raise MemoryError
        return status, pi, mass, method

    def relax(self, bint embedded, double relaxation, double tol, int max_iter):
        """(status, probabilities, level totals, sweeps)"""
        pi, mass = self.outputs()
        cdef double* p = data(pi)
        cdef double* totals = data(mass)
        cdef qc_sweeps sweeps = qc_sweeps(relaxation, tol, max_iter, 0)
        cdef int status
        with nogil:
            status = qc_relax(self.count, self.levels, embedded, &sweeps, p, totals)
        if status == dense.NO_MEMORY:
            raise MemoryError
        return status, pi, mass, sweeps.iterations

    def imbalance(self, const double[::1] pi, double row_sum):
        """The sum of |pi Q|, as a share of the total flow."""
        if not self.valid or pi.shape[0] != self.states:
            raise ValueError("the vector does not fit the chain")
        work = empty(1, self.largest)
        cdef double* inflow = data(work)
        cdef double result = 0
        with nogil:
            qc_imbalance(self.count, self.levels, row_sum, &pi[0], inflow, &result)
        return result
