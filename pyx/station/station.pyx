"""One station: its chain is built, solved and measured in a single call, without the GIL.

A level is the number of jobs. Its states are (arrival phase, state of the servers), in that order.
"""

cimport numpy as cnp
from libc.math cimport fabs, isfinite
from libc.stdlib cimport calloc, free, malloc, realloc
from libc.string cimport memset

cimport chains
cimport dense
from arrays cimport data_of, values_of

cnp.import_array()

cdef enum:
    UNSTABLE = 100
    MOST_MOMENTS = 32
    # The most numbers that the factors of the loss stream may take.
    MOST_FACTORS = 100_000_000

FAILURES = {
    dense.SINGULAR: "singular",
    dense.NOT_CONVERGED: "not converged",
    UNSTABLE: "unstable",
}


cdef struct Pool:
    Py_ssize_t servers
    const Py_ssize_t* sizes
    const double* silent
    const double* finish
    const double* start
    double rate


cdef struct Queue:
    Py_ssize_t phases
    const double* D0
    const double* D1
    Pool pool
    Py_ssize_t capacity  # 0 is unlimited
    Py_ssize_t top  # the last level that pi holds
    Py_ssize_t order  # states in a level with all servers busy
    Py_ssize_t states
    # Levels 0 to c, the repeating levels, and the full one.
    chains.Level* levels
    double* blocks
    double* closing  # the local block of the top level
    double* spare  # four vectors of `order` numbers
    double* pi
    double* mass
    double* R
    double* beyond  # without a capacity, the sum of all levels above the top
    int iterations
    double refused_rate, throughput, busy, waiting, mean, variance


cdef cnp.ndarray empty(int ndim, Py_ssize_t side):
    cdef cnp.npy_intp[2] shape = [side, side]
    return cnp.PyArray_EMPTY(ndim, shape, cnp.NPY_DOUBLE, 0)


cdef class Servers:
    """The service side of a station, as packed matrices for 0, 1, ..., c busy servers.

    ``finish`` starts at one busy server. The last matrix of ``start`` is a completion at which a
    waiting job takes the server over.
    """

    cdef Pool pool
    cdef Py_ssize_t[2] two_sizes
    cdef Py_ssize_t* many_sizes
    cdef double* storage

    def __dealloc__(self):
        free(self.many_sizes)
        free(self.storage)

    cdef double* reserve(self, Py_ssize_t silent, Py_ssize_t finish, Py_ssize_t start) except NULL:
        self.storage = <double*>calloc(silent + finish + start, sizeof(double))
        if not self.storage:
            raise MemoryError
        self.pool.silent = self.storage
        self.pool.finish = self.storage + silent
        self.pool.start = self.storage + silent + finish
        return self.storage


def packed_servers(const Py_ssize_t[::1] sizes, silent, finish, start, double rate):
    cdef Servers result = Servers.__new__(Servers)
    cdef Py_ssize_t n, c = sizes.shape[0] - 1, squares = 0, steps = 0
    if c < 1:
        raise ValueError("there must be a server")
    result.many_sizes = <Py_ssize_t*>malloc((c + 1) * sizeof(Py_ssize_t))
    if not result.many_sizes:
        raise MemoryError
    for n in range(c + 1):
        if not 1 <= sizes[n] <= 100_000:
            raise ValueError(f"level {n} cannot have {sizes[n]} states")
        result.many_sizes[n] = sizes[n]
        squares += sizes[n] * sizes[n]
        steps += sizes[n] * sizes[n - 1] if n else 0
    cdef Py_ssize_t starts = steps + sizes[c] * sizes[c]
    cdef const double* given_silent = data_of(silent, squares)
    cdef const double* given_finish = data_of(finish, steps)
    cdef const double* given_start = data_of(start, starts)
    cdef double* storage = result.reserve(squares, steps, starts)
    dense.copy(squares, given_silent, storage)
    dense.copy(steps, given_finish, storage + squares)
    dense.copy(starts, given_start, storage + squares + steps)
    result.pool.servers, result.pool.sizes, result.pool.rate = c, result.many_sizes, rate
    return result


def one_server(S0, S1, alpha, double rate):
    """A single server. It starts each job from ``alpha``, or if that is None where it stopped."""
    cdef Servers result = Servers.__new__(Servers)
    cdef Py_ssize_t m = len(S0), idle = m if alpha is None else 1
    if not m:
        raise ValueError("there must be a phase")
    cdef const double* moves = data_of(S0, m * m)
    cdef const double* completions = data_of(S1, m * m)
    cdef double* silent = result.reserve(idle * idle + m * m, m * idle, idle * m + m * m)
    cdef double* finish = silent + idle * idle + m * m
    cdef double* start = finish + m * idle
    dense.copy(m * m, moves, silent + idle * idle)
    dense.copy(m * m, completions, start + idle * m)
    if alpha is None:
        dense.copy(m * m, completions, finish)
        dense.identity(m, start)
    else:
        dense.row_sums(m, m, completions, finish)
        dense.copy(m, data_of(alpha, m), start)
    result.two_sizes[0], result.two_sizes[1] = idle, m
    result.pool.servers, result.pool.sizes, result.pool.rate = 1, result.two_sizes, rate
    return result


def renewal_matrices(list rates, list probabilities):
    """D0 and D1 of exponentials: side by side with these probabilities, or in series for None."""
    cdef Py_ssize_t i, j, n = len(rates)
    if not n or (probabilities is not None and len(probabilities) != n):
        raise ValueError("there must be one rate for each phase")
    cdef cnp.ndarray D0 = empty(2, n), D1 = empty(2, n)
    cdef double* silent = values_of(D0)
    cdef double* events = values_of(D1)
    cdef double rate
    dense.zero(n * n, silent)
    dense.zero(n * n, events)
    for i in range(n):
        rate = rates[i]
        silent[i * n + i] = -rate
        if probabilities is not None:
            for j in range(n):
                events[i * n + j] = rate * <double>probabilities[j]
        elif i + 1 < n:
            silent[i * n + i + 1] = rate
        else:
            events[i * n] = rate
    return D0, D1


cdef void add_kron(
    Py_ssize_t phases, const double* A, Py_ssize_t rows, Py_ssize_t columns, const double* B,
    double* C,
) noexcept nogil:
    # C += A (x) B, where NULL is an identity matrix.
    cdef Py_ssize_t i, j, r, k, width = phases * columns
    cdef double a
    cdef double* block
    for i in range(phases):
        for j in range(phases):
            a = A[i * phases + j] if A else <double>(i == j)
            if a == 0:
                continue
            block = C + i * rows * width + j * columns
            for r in range(rows):
                if B:
                    for k in range(columns):
                        block[r * width + k] += a * B[r * columns + k]
                else:
                    block[r * width + r] += a


cdef inline double* take(double** cursor, Py_ssize_t count) noexcept nogil:
    cursor[0] += count
    return cursor[0] - count


cdef int build(Queue* q) noexcept nogil:
    cdef Py_ssize_t n, s, below, above, a = q.phases, c = q.pool.servers, m = q.order
    cdef const Py_ssize_t* sizes = q.pool.sizes
    cdef Py_ssize_t needed = 2 * m * m + 4 * m
    for n in range(c + 1):
        s = sizes[n]
        needed += a * a * s * (s + (sizes[n - 1] if n else 0) + sizes[min(n + 1, c)])
    q.blocks = <double*>calloc(needed, sizeof(double))
    q.levels = <chains.Level*>malloc((c + 3) * sizeof(chains.Level))
    if not q.blocks or not q.levels:
        return dense.NO_MEMORY
    cdef const double* silent = q.pool.silent
    cdef const double* finish = q.pool.finish
    cdef const double* start = q.pool.start
    cdef double* cursor = q.blocks
    cdef double* down
    cdef double* local = NULL
    cdef double* up = NULL
    for n in range(c + 1):
        s, below, above = sizes[n], sizes[n - 1] if n else 0, sizes[min(n + 1, c)]
        down = take(&cursor, a * a * s * below)
        local = take(&cursor, a * a * s * s)
        up = take(&cursor, a * a * s * above)
        add_kron(a, NULL, s, below, finish, down)
        add_kron(a, NULL, s, s, silent, local)
        add_kron(a, q.D0, s, s, NULL, local)
        add_kron(a, q.D1, s, above, start if n < c else NULL, up)
        q.levels[n] = chains.Level(a * s, 1, down, local, up)
        silent += s * s
        finish += s * below
        if n < c:
            start += s * above
    down = take(&cursor, m * m)
    add_kron(a, NULL, sizes[c], sizes[c], start, down)
    q.levels[c + 1] = chains.Level(m, max(q.capacity - c - 1, 0), down, local, up)
    q.levels[c + 2] = chains.Level(m, 1, down, local, up)
    q.closing = take(&cursor, m * m)
    dense.copy(m * m, local, q.closing)
    q.spare = cursor
    return dense.OK


cdef int find_stationary(Queue* q) except -1 nogil:
    cdef Py_ssize_t c = q.pool.servers, m = q.order, count = c + 3 if q.top > c else c + 1
    cdef chains.Level* repeating = &q.levels[c + 1]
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
    # The sums of P(N = c + k) times 1, k and k^2 over k >= 1; pi is scaled to leave them room.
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
    cdef Py_ssize_t i, a = q.phases, c = q.pool.servers, s = q.pool.sizes[c]
    cdef const double* full = q.pi + q.states - q.order
    cdef double[3] tail = [0, 0, 0]
    if q.capacity:
        for i in range(a):
            q.refused_rate += dense.total(s, full + i * s) * dense.total(a, q.D1 + i * a)
    elif sum_tail(q, tail):
        return UNSTABLE
    q.busy = power_sum(c, q.mass, 0, False) + c * (dense.total(q.top + 1 - c, q.mass + c) + tail[0])
    q.waiting = power_sum(q.top + 1 - c, q.mass + c, 0, False) + tail[1]
    q.mean = q.busy + q.waiting
    q.variance = power_sum(q.top + 1, q.mass, -q.mean, True)
    q.variance += (c - q.mean) * ((c - q.mean) * tail[0] + 2 * tail[1]) + tail[2]
    q.throughput = q.busy * q.pool.rate
    return dense.OK if isfinite(q.variance) and q.throughput > 0 else dense.SINGULAR


cdef Py_ssize_t widest_level(Queue* q) noexcept nogil:
    cdef Py_ssize_t n, widest = 0
    for n in range(q.pool.servers + 1):
        widest = max(widest, q.levels[n].order)
    return widest


cdef void fold_phases(Py_ssize_t phases, Py_ssize_t size, double* row) noexcept nogil:
    # Sums a level's vector over the arrival phase, into its first `size` entries.
    cdef Py_ssize_t i
    for i in range(1, phases):
        dense.axpy(size, 1, row + i * size, row)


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
            dense.row_sums(s, m, level[1].down, exits)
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


cdef inline chains.Level* level_at(Queue* q, Py_ssize_t n) noexcept nogil:
    return &q.levels[min(n, q.pool.servers + 1)]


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
    cdef Py_ssize_t n, size, below = 0, room = 0, c = q.pool.servers, widest = widest_level(q)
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
        if n > c and agree(size * size, sojourn, sojourn - size * size):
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


def solve(D0, D1, Servers servers not None, Py_ssize_t capacity, int departures, int losses):
    """Solve a station; a capacity of 0 is none. A failure gives one of FAILURES' words.

    Otherwise the answer is ``(measures, departure moments, loss moments, pi, mass, R,
    iterations)``. The measures are the rate of refusals, the throughput, the mean numbers of busy
    servers and of waiting jobs, and the variance of the number of jobs. There are ``departures``
    and ``losses`` moments, from the first on, of gaps scaled to mean 1; but none for losses that
    never happen. ``pi`` and ``mass`` end at the capacity, or without one at the number of servers.
    """
    cdef Queue q
    cdef Py_ssize_t n, widest, a = len(D0), c = servers.pool.servers
    if not a or not c or (capacity and not c <= capacity <= 2**40):
        raise ValueError("there must be a phase and a server, and room for every server")
    if not (0 <= departures <= MOST_MOMENTS and 0 <= losses <= MOST_MOMENTS):
        raise ValueError("too many moments")
    memset(&q, 0, sizeof(q))
    q.phases, q.D0, q.D1, q.pool = a, data_of(D0, a * a), data_of(D1, a * a), servers.pool
    q.capacity, q.top, q.order = capacity, max(capacity, c), a * q.pool.sizes[c]
    q.states = (q.top - c) * q.order
    for n in range(c + 1):
        q.states += a * q.pool.sizes[n]
    cdef cnp.ndarray pi = empty(1, q.states), mass = empty(1, q.top + 1)
    cdef cnp.ndarray R = None if capacity else empty(2, q.order)
    q.pi, q.mass, q.R = values_of(pi), values_of(mass), NULL if capacity else values_of(R)
    q.iterations = 1
    cdef double[MOST_MOMENTS] leaving, lost
    cdef double* work = NULL
    cdef int status
    cdef size_t mode = dense.flush_subnormals()
    try:
        with nogil:
            status = build(&q)
            status = status or find_stationary(&q)
            status = status or measure(&q)
            if not q.refused_rate > 1e-280 * q.throughput:
                losses = 0
            if not status and (departures or losses):
                widest = widest_level(&q)
                work = <double*>malloc(widest * (widest + 3 + departures) * sizeof(double))
                status = dense.OK if work else dense.NO_MEMORY
            if not status and departures:
                status = departure_moments(&q, departures, leaving, work)
            if not status and losses:
                status = loss_moments(&q, losses, lost, work)
    finally:
        dense.restore_subnormals(mode)
        free(q.levels)
        free(q.blocks)
        free(work)
    if status == dense.NO_MEMORY:
        raise MemoryError
    if status:
        return FAILURES[status]
    return (
        (q.refused_rate, q.throughput, q.busy, q.waiting, q.variance),
        with_factorials(departures, leaving),
        with_factorials(losses, lost),
        pi,
        mass,
        R,
        q.iterations,
    )
