# The blocks of a station's generator, level by level.


cdef struct Queue:
    Py_ssize_t phases
    const double* D0
    const double* D1
    Pool pool
    Py_ssize_t capacity  # 0 is unlimited
    Py_ssize_t last  # the levels above this one are alike; at least c
    # For levels 0 to `last`, or NULL: the pace of service, and the rate of abandonments.
    const double* speeds
    const double* abandonment
    Py_ssize_t top  # the last level that pi holds
    Py_ssize_t order  # states in a level with all servers busy
    Py_ssize_t states
    # Levels 0 to `last`, the repeating levels, and the full one.
    chains.Level* levels
    double* blocks
    double* closing  # the local block of the top level
    double* spare  # four vectors of `order` numbers
    double* pi
    double* mass
    double* R
    double* beyond  # without a capacity, the sum of all levels above the top
    int iterations
    double refused_rate, abandoned_rate, throughput, busy, waiting, mean, variance


cdef void add_kron(
    double weight, Py_ssize_t rows, Py_ssize_t columns, const double* S, Py_ssize_t phases,
    const double* D, double* C,
) noexcept nogil:
    # C += weight S (x) D, where NULL is an identity matrix.
    cdef Py_ssize_t i, j, r, k, width = phases * columns
    cdef double entry
    cdef double* block
    for r in range(rows):
        for k in range(0 if S else r, columns if S else r + 1):
            entry = weight * S[r * columns + k] if S else weight
            if entry == 0:
                continue
            block = C + (r * width + k) * phases
            for i in range(phases):
                if D:
                    for j in range(phases):
                        block[i * width + j] += entry * D[i * phases + j]
                else:
                    block[i * width + i] += entry


cdef inline double* take(double** cursor, Py_ssize_t count) noexcept nogil:
    cursor[0] += count
    return cursor[0] - count


cdef inline double speed_at(Queue* q, Py_ssize_t n) noexcept nogil:
    return q.speeds[min(n, q.last)] if q.speeds else 1


cdef inline double abandonment_at(Queue* q, Py_ssize_t n) noexcept nogil:
    return q.abandonment[min(n, q.last)] if q.abandonment and n > q.pool.servers else 0


cdef int build(Queue* q) noexcept nogil:
    cdef Py_ssize_t n, s, below, above, a = q.phases, c = q.pool.servers, m = q.order
    cdef const Py_ssize_t* sizes = q.pool.sizes
    cdef Py_ssize_t needed = 2 * (q.last - c + 1) * m * m + 4 * m
    for n in range(c + 1):
        s = sizes[n]
        needed += a * a * s * (s + (sizes[n - 1] if n else 0) + sizes[min(n + 1, c)])
    q.blocks = <double*>calloc(needed, sizeof(double))
    q.levels = <chains.Level*>malloc((q.last + 3) * sizeof(chains.Level))
    if not q.blocks or not q.levels:
        return dense.NO_MEMORY
    cdef const double* silent = q.pool.silent
    cdef const double* finish = q.pool.finish
    cdef const double* start = q.pool.start
    cdef double* cursor = q.blocks
    cdef double* down
    cdef double* local = NULL
    cdef double* up = NULL
    cdef double leaving
    for n in range(q.last + 2):
        s, below, above = sizes[min(n, c)], sizes[min(n - 1, c)] if n else 0, sizes[min(n + 1, c)]
        leaving = abandonment_at(q, n)
        down = take(&cursor, a * a * s * below)
        add_kron(speed_at(q, n), s, below, finish if n <= c else q.pool.restart, a, NULL, down)
        if leaving:
            add_kron(leaving, s, s, NULL, a, NULL, down)
        if n <= q.last:
            local = take(&cursor, a * a * s * s)
            add_kron(speed_at(q, n), s, s, silent, a, NULL, local)
            add_kron(1, s, s, NULL, a, q.D0, local)
            if leaving:
                add_kron(-leaving, s, s, NULL, a, NULL, local)
        if n <= c:
            up = take(&cursor, a * a * s * above)
            add_kron(1, s, above, start if n < c else NULL, a, q.D1, up)
        q.levels[n] = chains.Level(a * s, 1, down, local, up)
        if n < c:
            silent += s * s
            finish += s * below
            start += s * above
    q.levels[q.last + 2] = q.levels[q.last + 1]
    q.levels[q.last + 1].repeat = max(q.capacity - q.last - 1, 0)
    q.closing = take(&cursor, m * m)
    dense.copy(m * m, local, q.closing)
    q.spare = cursor
    return dense.OK


cdef Py_ssize_t widest_level(Queue* q) noexcept nogil:
    cdef Py_ssize_t n, widest = 0
    for n in range(q.pool.servers + 1):
        widest = max(widest, q.levels[n].order)
    return widest


cdef inline chains.Level* level_at(Queue* q, Py_ssize_t n) noexcept nogil:
    return &q.levels[min(n, q.last + 1)]
