# From a chain's products with its snapshots to a few phases that keep its transform.

cdef enum:
    WEIGHTINGS = 7

cdef Py_ssize_t REFERENCE_ROW = 3
cdef double FAILED_MISFIT = 3.0
REFERENCE, FAILED = REFERENCE_ROW, FAILED_MISFIT
# Where on the circle of each tilt no mode may outgrow the resolvent's shift.
cdef double[2] ANGLES = [0.5, 1.5707963267948966]


@cython.final
cdef class Reduction:
    """A snapshot is a power of the resolvent at one tilt. ``whole`` is the chain projected on its
    stationary distribution and then on all snapshots, whose own products are ``hankel``.
    """

    cdef Py_ssize_t count, powers, snapshots, marks, phases, attempts
    cdef double weakest, close
    cdef bint thorough
    cdef const double* tilts
    cdef double* shifts
    cdef double* known  # the factor by which each snapshot's transform exceeds the one before
    cdef double* hankel
    cdef double* weights
    cdef double* work
    cdef Phases whole, balanced, trial, best
    cdef double misfit
    cdef cnp.ndarray memory, pivots

    def __init__(self, cnp.ndarray tilts, effort):
        self.count, self.marks = len(tilts), tilts.shape[1]
        self.tilts = data_of(tilts, self.count * self.marks)
        self.powers, self.phases, self.attempts = effort.powers, effort.phases, effort.attempts
        self.weakest, self.close, self.thorough = effort.weakest, effort.close, effort.thorough
        if self.count <= REFERENCE_ROW or self.powers < 2 or self.phases < 1 or self.marks < 1:
            raise ValueError("a reduction needs more tilts, powers, phases or marks")
        self.snapshots = self.count * self.powers
        cdef Py_ssize_t n = self.snapshots + 1, stack = (self.marks + 1) * n * n
        self.memory = empty(3 * n + n * n + 4 * stack + 12 * n * n + 80 * n)
        self.pivots = np.empty(n, np.intc)
        self.shifts = values_of(self.memory)
        self.known, self.weights = self.shifts + n, self.shifts + 2 * n
        self.hankel = self.shifts + 3 * n
        cdef double* at = self.hankel + n * n
        self.whole = Phases(n, self.marks, at, at + n * n)
        self.balanced = Phases(n, self.marks, at + stack, at + stack + n * n)
        self.trial = Phases(n, self.marks, at + 2 * stack, at + 2 * stack + n * n)
        self.best = Phases(n, self.marks, at + 3 * stack, at + 3 * stack + n * n)
        self.work = at + 4 * stack

    cdef tuple result(self):
        """The generator, events and misfit of the closest phases."""
        cdef int attempt
        self.misfit = INFINITY
        for attempt in range(min(self.attempts, WEIGHTINGS)):
            self.weigh(attempt)
            self.balance()
            if not attempt:
                take_leading(&self.balanced, 1, &self.best)
            self.try_orders()
            if self.misfit < 7 * self.close:
                break
        cdef Py_ssize_t k, i, n = self.best.size
        cdef cnp.ndarray stack = np.empty((self.marks + 1, n, n))
        cdef double* M
        for k in range(self.marks + 1):
            M = values_of(stack) + k * n * n
            dense.copy(n * n, matrix_of(&self.best, k), M)
            # In this basis the phases' functions sum to 1, as those of a Markov chain do.
            for i in range(1, n):
                dense.axpy(n, 1, M, M + i * n)
            for i in range(n):
                M[i * n] -= dense.total(n - 1, M + i * n + 1)
        return stack[0], stack[1:], fmin(self.misfit, FAILED_MISFIT)

    cdef void weigh(self, int attempt) noexcept:
        # No choice of weights for the snapshots is certain to give stable phases.
        cdef Py_ssize_t k, tilt, power, n = self.snapshots
        cdef double alike
        cdef double[WEIGHTINGS] choices
        for k in range(n):
            tilt, power = k // self.powers, k % self.powers
            alike = 1 / sqrt(fabs(self.hankel[k * n + k]) + 1e-9)
            choices[:] = [
                1, alike, alike * (tilt <= REFERENCE_ROW), power == 0,
                alike * (power == self.powers - 1), tilt == 0 or tilt == REFERENCE_ROW,
                tilt < self.count - 1,
            ]
            self.weights[k] = choices[attempt]

    cdef int balance(self) except -1:
        cdef int n = self.snapshots, room = 64 * n, status
        cdef Py_ssize_t i, j, k, kept = 0, m = n + 1
        cdef double* matrix = self.work
        cdef double* left = matrix + m * m
        cdef double* right = left + m * m
        cdef double* rows = right + m * m
        cdef double* columns = rows + m * m
        cdef double* values = columns + m * m
        for i in range(n):
            for j in range(n):
                matrix[j * n + i] = self.weights[i] * self.hankel[i * n + j] * self.weights[j]
        dgesvd(
            "S", "S", &n, &n, matrix, &n, values, left, &n, right, &n, values + n, &room, &status)
        check(status != 0)
        while kept < min(self.phases - 1, n) and values[kept] > self.weakest * max(values[0], 1e-3):
            kept += 1
        cdef Py_ssize_t size = kept + 1
        cdef double scale
        dense.zero(size * m, rows)
        dense.zero(size * m, columns)
        rows[0] = columns[0] = 1
        for k in range(kept):
            scale = 1 / sqrt(values[k])
            for i in range(n):
                rows[(k + 1) * m + i + 1] = scale * self.weights[i] * left[k * n + i]
                columns[(i + 1) * size + k + 1] = scale * self.weights[i] * right[i * n + k]
        self.balanced.size = size
        for k in range(self.marks + 1):
            dense.multiply(size, m, m, rows, matrix_of(&self.whole, k), matrix)
            dense.multiply(size, size, m, matrix, columns, matrix_of(&self.balanced, k))
        return 0

    cdef try_orders(self):
        # Of the leading parts in which no mode outgrows a shift, the closest.
        cdef Py_ssize_t size
        cdef double misfit
        for size in range(self.balanced.size, 0, -1):
            take_leading(&self.balanced, size, &self.trial)
            self.steady()
            misfit = self.trial_misfit()
            if misfit < self.misfit and self.is_within():
                self.misfit = misfit
                take_leading(&self.trial, size, &self.best)
            if self.misfit < self.close:
                break

    cdef steady(self):
        # Mirror every growing mode, and keep the matrix at the reference tilt as it was.
        cdef Py_ssize_t i, k, size = self.trial.size, n = size - 1
        cdef double* inner = self.work
        cdef double* change = inner + n * n
        cdef double total = 0, share
        for i in range(n):
            dense.copy(n, self.trial.generator + (i + 1) * size + 1, inner + i * n)
        if not n or tail_decays(n, n, inner, change):
            return
        if tail_mirror(n, inner, change + n * n, change):
            mirror_by_eigenvectors(n, inner, change + n * n, change)
        cdef const double* z = self.tilts + REFERENCE_ROW * self.marks
        for k in range(self.marks):
            total += matrix_of(&self.trial, k + 1)[0] * (z[k] - 1)
        for k in range(self.marks + 1):
            share = -matrix_of(&self.trial, k)[0] / total if k else 1
            for i in range(n):
                dense.axpy(n, share, change + i * n, matrix_of(&self.trial, k) + (i + 1) * size + 1)

    cdef double trial_misfit(self) noexcept:
        # The mean error of the transforms' logarithms, or infinity if it cannot be the least.
        cdef Py_ssize_t t, i, n = self.trial.size
        cdef double* system = self.work
        cdef double* x = system + n * n
        cdef int* pivots = <int*>cnp.PyArray_DATA(self.pivots)
        cdef double total = 0, before, ratio
        for t in range(self.count):
            tilted(&self.trial, self.tilts + t * self.marks, system)
            for i in range(n):
                system[i * n + i] -= self.shifts[t]
                x[i] = i == 0
            if dense.lu_factor(n, system, pivots):
                return INFINITY
            for i in range(2):
                before = x[0]
                dense.lu_solve(n, system, pivots, x)
                ratio = -x[0] / before / self.known[t * self.powers + i]
                total += fabs(log(ratio)) / (2 * self.count) if ratio > 0 else INFINITY
            if not total < self.misfit:
                return INFINITY
        return total

    cdef bint is_within(self) noexcept:
        # Whether no mode outgrows a shift.
        cdef Py_ssize_t t, a, i, j, k, n = self.trial.size
        cdef double* M = self.work
        cdef const double* E
        cdef double z, real, imaginary
        for t in range(self.count - 1, -1, -1):
            tilted(&self.trial, self.tilts + t * self.marks, M)
            for i in range(n):
                M[i * n + i] -= self.shifts[t]
            if not tail_decays(n, n, M, M + n * n):
                return False
        for t in range(self.count - 1, -1, -1):
            for a in range(2 if self.thorough or t == REFERENCE_ROW else 0):
                dense.zero(2 * n * n, M)
                for k in range(self.marks + 1):
                    E, real, imaginary = matrix_of(&self.trial, k), 1, 0
                    if k:
                        z = self.tilts[t * self.marks + k - 1]
                        real, imaginary = z * cos(ANGLES[a]) - 1, z * sin(ANGLES[a])
                    for i in range(n):
                        for j in range(n):
                            M[2 * i * n + j] += real * E[i * n + j]
                            M[2 * i * n + n + j] += imaginary * E[i * n + j]
                for i in range(n):
                    M[2 * i * n + i] -= self.shifts[t]
                if not tail_decays(n, 2 * n, M, M + 4 * n * n):
                    return False
        return True


cdef inline double* matrix_of(const Phases* p, Py_ssize_t k) noexcept nogil:
    # The generator, and then the events.
    return p.events + (k - 1) * p.size * p.size if k else p.generator


cdef void take_leading(const Phases* p, Py_ssize_t size, Phases* out) noexcept nogil:
    cdef Py_ssize_t k, i
    out.size = size
    for k in range(p.marks + 1):
        for i in range(size):
            dense.copy(size, matrix_of(p, k) + i * p.size, matrix_of(out, k) + i * size)
