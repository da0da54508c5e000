# A station's stationary probabilities, and the sums over them.

cdef enum:
    UNSTABLE = 100


cdef int find_stationary(Queue* q) except -1 nogil:
    cdef Py_ssize_t m = q.order, count = q.last + 3 if q.top > q.last else q.last + 1
    cdef chains.Level* repeating = &q.levels[q.last + 1]
    cdef chains.Iteration iteration
    memset(&iteration, 0, sizeof(iteration))
    iteration.method = chains.AUTO
    cdef int status
    if q.capacity:
        dense.axpy(m * m, 1, repeating.up, q.closing)
    else:
        status = chains.fundamental(
            m, repeating.down, repeating.local, repeating.up, &iteration, NULL, q.R)
        q.iterations = iteration.iterations
        if status:
            return status
        if iteration.rise >= iteration.fall:
            return UNSTABLE
        dense.add_product(m, m, m, q.R, repeating.down, q.closing)
    q.levels[count - 1].local = q.closing
    status = chains.solve_finite(count, q.levels, chains.AUTO, q.pi, q.mass)
    q.levels[count - 1].local = repeating.local
    return status


cdef int sum_tail(Queue* q, double* sums) noexcept nogil:
    # The sums of P(N = top + k) times 1, k and k^2 over k >= 1; pi is scaled to leave them room.
    cdef Py_ssize_t i, m = q.order
    cdef double* factors = q.closing
    cdef int* pivots = <int*>q.spare
    cdef double* row = q.spare + m
    cdef double* following = q.spare + 2 * m
    for i in range(m * m):
        factors[i] = -q.R[i]
    for i in range(m):
        factors[i * m + i] += 1
    if dense.lu_factor(m, factors, pivots):
        return UNSTABLE
    q.beyond = q.spare + 3 * m
    dense.vecmat(m, m, q.pi + q.states - m, q.R, q.beyond)
    dense.lu_solve_left(m, factors, pivots, q.beyond)
    dense.copy(m, q.beyond, row)
    dense.lu_solve_left(m, factors, pivots, row)
    dense.vecmat(m, m, row, q.R, following)
    dense.lu_solve_left(m, factors, pivots, following)
    sums[0], sums[1] = dense.total(m, q.beyond), dense.total(m, row)
    sums[2] = sums[1] + 2 * dense.total(m, following)
    cdef double share = 1 / (1 + sums[0])
    dense.scale(3, share, sums)
    dense.scale(m, share, q.beyond)
    dense.scale(q.states, share, q.pi)
    dense.scale(q.top + 1, share, q.mass)
    return dense.OK


cdef inline double power_sum(
    Py_ssize_t count, const double* weights, double first, bint squared,
) noexcept nogil:
    # The sum of weights[k] (first + k), or of its square; four sums, so that they overlap.
    cdef double[4] parts = [0, 0, 0, 0]
    cdef double[4] x = [first, first + 1, first + 2, first + 3]
    cdef Py_ssize_t j, k = 0
    while k + 4 <= count:
        for j in range(4):
            parts[j] += weights[k + j] * (x[j] * x[j] if squared else x[j])
            x[j] += 4
        k += 4
    for j in range(count - k):
        parts[j] += weights[k + j] * (x[j] * x[j] if squared else x[j])
    return dense.total(4, parts)


cdef int measure(Queue* q) noexcept nogil:
    cdef Py_ssize_t i, n, x, a = q.phases, c = q.pool.servers, s = q.pool.sizes[c]
    cdef double chance, gap
    cdef const double* full = q.pi + q.states - q.order
    cdef double[3] tail = [0, 0, 0]
    if q.capacity:
        for i in range(a):
            chance = 0
            for x in range(s):
                chance += full[x * a + i]
            q.refused_rate += chance * dense.total(a, q.D1 + i * a)
    elif sum_tail(q, tail):
        return UNSTABLE
    q.busy = power_sum(c, q.mass, 0, False) + c * (dense.total(q.top + 1 - c, q.mass + c) + tail[0])
    q.waiting = power_sum(q.top + 1 - c, q.mass + c, 0, False) + (q.top - c) * tail[0] + tail[1]
    q.mean = q.busy + q.waiting
    q.variance = power_sum(q.top + 1, q.mass, -q.mean, True)
    gap = q.top - q.mean
    q.variance += gap * (gap * tail[0] + 2 * tail[1]) + tail[2]
    if q.speeds:
        for n in range(q.top + 1):
            chance = q.mass[n] + (tail[0] if n == q.top else 0)
            q.throughput += chance * min(n, c) * speed_at(q, n) * q.pool.rate
            q.abandoned_rate += chance * abandonment_at(q, n)
    else:
        q.throughput = q.busy * q.pool.rate
    return dense.OK if isfinite(q.variance) and q.throughput > 0 else dense.SINGULAR
