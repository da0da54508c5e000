# A station's chain: its solution, and the checks on a fit's probabilities.


cdef bint solve_chain(
    const ts.Inflow* inflow, process, Servers servers, Py_ssize_t levels, double loop,
    double tol, ts.Outflow* out,
) except -1:
    # Whether the chain, with the fit or else the `process` as arrivals, has a solution.
    cdef ts.Queue queue
    cdef Py_ssize_t i, a = inflow.order, b = servers.states, size = padded_size(&servers.pool, b)
    if levels < 1:
        raise ValueError("a station has room for at least one job")
    queue.D0, queue.D1 = inflow.D0, inflow.D1
    if process is not None:
        D0, D1 = np.ascontiguousarray(process.D0), np.ascontiguousarray(process.D1)
        a = len(D0)
        queue.D0, queue.D1 = data_of(D0, a * a), data_of(D1, a * a)
    cdef cnp.ndarray work = empty(a + size)
    cdef Padded padded = pad(&servers.pool, b, values_of(work))
    queue.kinds, queue.states, queue.rank = padded.kinds, b, padded.rank
    queue.silent, queue.finish = padded.silent, padded.finish
    queue.restart, queue.start = padded.restart, padded.start
    cdef double* ones = values_of(work) + size
    for i in range(a):
        ones[i] = i == 0 or process is not None
    queue.phases, queue.ones, queue.capacity = a, ones, levels
    cdef size_t mode = dense.flush_subnormals()
    cdef int status
    try:
        with nogil:
            status = ts.describe_outflow(&queue, loop, tol, out)
    finally:
        dense.restore_subnormals(mode)
    if status == dense.NO_MEMORY:
        raise MemoryError
    return (
        not status
        and isfinite(dense.norm(ts.rows_of(out) * out.count * (out.count + 1), out.profiles))
        and out.rates[0] > 0
        and out.rates[0] + fabs(out.rates[1]) < 2 * inflow.target.rate
    )


cpdef double negative_share(cnp.ndarray mass) except -1:
    """The probabilities that are below zero, as a share of the time that the station is busy."""
    cdef Py_ssize_t n, levels = len(mass)
    cdef const double* p = data_of(mass, levels)
    cdef double negative = 0, busy = 1e-300
    for n in range(levels):
        negative += fabs(p[n]) - p[n]
        busy += fabs(p[n]) if n else 0
    negative /= 2 * fmin(busy, 1)
    return negative if negative < 1 else 1


cdef void set_rates(ts.Outflow* out, double passed, double refused, bint clustered) noexcept nogil:
    # Rarer or more frequent, jobs leave in the chain's clusters; refused ones only if those can be
    # trusted.
    cdef Py_ssize_t i, n = out.count, row = n * (n + 1)
    cdef double factor = refused / out.rates[1] if clustered and out.rates[1] > 0 else 0
    if out.outlets:
        dense.scale(row, passed / out.rates[0], out.profiles)
    if out.outlets > 1:
        dense.scale((ts.CARRIED_ROW - 1) * row, factor, out.profiles + row)
        for i in range(n):
            out.gains[n + i] *= factor
    out.rates[0], out.rates[1] = passed, refused


cpdef double least_loss(cnp.ndarray mass, double capacity) except -1:
    """A floor for the loss probability of a fit, whose far tail can swing below zero (32).

    It lets the tail fall faster than it does between two masses at which it is sound.
    """
    cdef Py_ssize_t n, levels = len(mass), found = 0
    cdef const double* p = data_of(mass, levels)
    cdef double[2] marks = [QC_TAIL_FROM, QC_TAIL_TO], places = [0, 0]
    cdef double tail = 1, beyond, decay, first
    for n in range(levels - 1):
        beyond = fmax(tail - p[n], 1e-15)
        while found < 2 and beyond < marks[found]:
            places[found] = n + log(tail / marks[found]) / log(tail / beyond)
            found += 1
        if found == 2:
            decay = QC_TAIL_STEEPENING * log(marks[0] / marks[1]) / (places[1] - places[0])
            first = QC_TAIL_DISCOUNT * marks[1] * (1 - exp(-decay))
            return first * exp(-decay * (capacity - places[1]))
        tail = beyond
    return 0


def occupancy(mass, double servers):
    """The mean number of waiting jobs, and the variance of the number of all jobs (33)."""
    cdef Py_ssize_t n, levels = len(mass)
    cdef const double* p = data_of(mass, levels)
    cdef double mean = 0, waiting = 0, variance = 0
    for n in range(levels):
        mean += n * p[n]
        waiting += fmax(n - servers, 0) * p[n]
    for n in range(levels):
        variance += (n - mean) * (n - mean) * p[n]
    return fmax(waiting, 0), fmax(variance, 0)


def tail_depth(R, pi, double unseen):
    """How many levels beyond the last one in ``pi`` hold all but ``unseen`` of the mass.

    It is infinite if the powers of ``R`` do not die out.
    """
    cdef Py_ssize_t m = len(R), k
    cdef const double* level = data_of(pi, len(pi)) + max(len(pi) - m, 0)
    cdef cnp.ndarray work = empty(2 * m * m + 2 * m)
    cdef double* power = values_of(work)
    cdef double* square = power + m * m
    cdef double* below = square + m * m
    cdef double* beyond = below + m
    cdef double steps = 1, depth = 1, stretch, before = 1
    if len(pi) < m:
        raise ValueError("pi is shorter than a level")
    dense.copy(m * m, data_of(R, m * m), power)
    for k in range(m):
        below[k] = 1
    # Levels `steps` to 2 `steps` hold `stretch`, which is nearly all of the tail once it is small.
    for _ in range(60):
        dense.matvec(m, m, power, below, beyond)
        stretch = fmax(fabs(dense.dot(m, level, beyond)), 1e-300)
        if before > unseen >= stretch:
            depth = steps / 2 * (1 + log(before / unseen) / log(before / stretch))
        if stretch <= unseen and dense.norm(m * m, power) < 0.5:
            return depth
        dense.axpy(m, 1, beyond, below)
        dense.multiply(m, m, m, power, power, square)
        power, square, steps, before = square, power, 2 * steps, stretch
    return float("inf")
