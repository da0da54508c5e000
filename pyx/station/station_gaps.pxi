# The moments of the gaps between departures, and between refused arrivals.

cdef enum:
    # The most numbers that the factors of the loss stream may take.
    MOST_FACTORS = 100_000_000


cdef void fold_phases(Py_ssize_t phases, Py_ssize_t size, double* row) noexcept nogil:
    # Sums a level's vector over the arrival phase, into its first `size` entries.
    cdef Py_ssize_t i
    for i in range(size):
        row[i] = dense.total(phases, row + i * phases)


cdef int departure_moments(Queue* q, int count, double* moments, double* work) except -1 nogil:
    # moments[k] = E[(X throughput)^(k + 1)] / (k + 1)! for the gap X between departures. Until
    # the next departure the level only rises, and from level c on only the servers matter.
    cdef Py_ssize_t n, k, size, a = q.phases, c = q.pool.servers, s = q.pool.sizes[c]
    cdef Py_ssize_t m = q.order, widest = widest_level(q)
    cdef double* sojourn = take(&work, widest * widest)
    cdef double* exits = take(&work, widest)
    cdef double* row = take(&work, widest)
    cdef double* previous = take(&work, widest)
    cdef double* rising = work  # for each moment, what the level below passes up
    cdef const double* pi = q.pi
    cdef const double* silent = q.pool.silent
    cdef chains.Level* level
    cdef double spent = 0
    cdef int status
    dense.zero(count * widest, rising)
    dense.zero(count, moments)
    for n in range(c + 1):
        level = &q.levels[n]
        size = level.order
        pi += size
        if n < c:
            dense.vecmat(level[1].order, size, pi, level[1].down, row)
            dense.row_sums(size, level[1].order, level.up, exits)
            if n:
                dense.row_sums(size, q.levels[n - 1].order, level.down, previous)
                dense.axpy(size, 1, previous, exits)
            dense.copy(size * size, level.local, sojourn)
            silent += q.pool.sizes[n] * q.pool.sizes[n]
        else:
            dense.zero(m, previous)
            for k in range(q.top - c):
                dense.axpy(m, 1, pi + k * m, previous)
            dense.vecmat(m, m, q.beyond if q.beyond else previous, level[1].down, row)
            size = s
            fold_phases(a, s, row)
            for k in range(count):
                fold_phases(a, s, rising + k * widest)
            dense.row_sums(s, s, q.pool.restart, exits)
            dense.copy(s * s, silent, sojourn)
        status = dense.invert_generator(size, sojourn, exits)
        if status:
            return status
        for k in range(count):
            dense.axpy(size, 1, rising + k * widest, row)
            dense.vecmat(size, size, row, sojourn, previous)
            moments[k] += dense.total(size, previous)
            if n < c:
                dense.vecmat(size, level[1].order, previous, level.up, rising + k * widest)
            dense.copy(size, previous, row)
            dense.scale(size, q.throughput, row)
        dense.tick(&spent, 2.0 * size * size * size)
    return dense.OK


cdef struct Factors:
    # For each level n up to `last`, the time spent in its states before the chain first rises
    # above it. Those of later levels equal the last one.
    double* values
    Py_ssize_t used
    Py_ssize_t last


cdef bint agree(Py_ssize_t count, const double* x, const double* y) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        if fabs(x[i] - y[i]) > 2e-15 * fabs(x[i]):
            return False
    return True


cdef int factor_upwards(Queue* q, Factors* factors, double* work) except -1 nogil:
    cdef Py_ssize_t n, size, below = 0, room = 0, widest = widest_level(q)
    cdef double* exits = take(&work, widest)
    cdef double* sojourn
    cdef chains.Level* level
    cdef double spent = 0
    cdef int status
    for n in range(q.top + 1):
        level = level_at(q, n)
        size = level.order
        if factors.used + size * size > room:
            if factors.used > MOST_FACTORS:
                return dense.NO_MEMORY
            room = factors.used + factors.used // 2 + 16 * size * size
            sojourn = <double*>realloc(factors.values, room * sizeof(double))
            if not sojourn:
                return dense.NO_MEMORY
            factors.values = sojourn
        sojourn = factors.values + factors.used
        dense.copy(size * size, level.local, sojourn)
        if n:
            dense.multiply(size, below, below, level.down, sojourn - below * below, work)
            dense.add_product(size, size, below, work, level_at(q, n - 1).up, sojourn)
        dense.row_sums(size, level_at(q, n + 1).order, level.up, exits)
        status = dense.invert_generator(size, sojourn, exits)
        if status:
            return status
        factors.used += size * size
        factors.last, below = n, size
        if n > q.last and agree(size * size, sojourn, sojourn - size * size):
            break
        dense.tick(&spent, 6.0 * size * size * size)
    return dense.OK


cdef int time_to_loss(Queue* q, Factors* factors, double* x, double* work) except -1 nogil:
    # x := (-L0)^-1 x, where L0 is the generator without the arrivals that are refused.
    cdef Py_ssize_t n, size, other = 0
    cdef double* row = take(&work, widest_level(q))
    cdef double* sojourn = factors.values
    cdef chains.Level* level
    cdef double spent = 0
    for n in range(q.top + 1):
        level = level_at(q, n)
        size = level.order
        x += other
        if n <= factors.last:
            sojourn += other * other
        dense.copy(size, x, row)
        if n:
            dense.matvec(size, other, level.down, x - other, work)
            dense.axpy(size, 1, work, row)
        dense.matvec(size, size, sojourn, row, x)
        other = size
        dense.tick(&spent, 8.0 * size * size)
    for n in range(q.top - 1, -1, -1):
        level = level_at(q, n)
        size = level.order
        if n < factors.last:
            sojourn -= size * size
        dense.matvec(size, other, level.up, x, row)
        dense.matvec(size, size, sojourn, row, work)
        x -= size
        dense.axpy(size, 1, work, x)
        other = size
    return dense.OK


cdef int loss_moments(Queue* q, int count, double* moments, double* work) except -1 nogil:
    # The same for the gaps between refused arrivals (Sadre 2006, eq. 5.13).
    cdef Factors factors = Factors(NULL, 0, 0)
    cdef double* x = <double*>malloc(q.states * sizeof(double))
    cdef Py_ssize_t i, k
    cdef int status
    try:
        status = factor_upwards(q, &factors, work) if x else dense.NO_MEMORY
        if status:
            return status
        for i in range(q.states):
            x[i] = 1
        moments[0] = 1
        for k in range(1, count):
            dense.scale(q.states, q.refused_rate, x)
            time_to_loss(q, &factors, x, work)
            moments[k] = dense.dot(q.states, q.pi, x)
        return dense.OK
    finally:
        free(x)
        free(factors.values)


cdef list with_factorials(int count, const double* moments):
    cdef list result = []
    cdef double factorial = 1
    cdef int k
    for k in range(count):
        factorial *= k + 1
        result.append(factorial * moments[k])
    return result
