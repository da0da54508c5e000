# A station's chain: its solution, and the checks on a fit's probabilities.


cdef int solve_chain(
    const ts.Inflow* inflow, const Process* process, const Pool* pool, Py_ssize_t b, double pace,
    Py_ssize_t levels, double loop, double tol, ts.Outflow* out,
) except -1 nogil:
    # Whether the chain, with the fit or else the `process` as arrivals, has a solution. The servers
    # have `b` states, and work at `pace`.
    cdef ts.Queue queue
    cdef Py_ssize_t i, a = process.phases if process else inflow.order, size = padded_size(pool, b)
    cdef Block* work = new_block(a + (2 * a * a if process else 0) + size)
    cdef double* ones = numbers_in(work)
    cdef double* spare = ones + a
    queue.D0, queue.D1 = inflow.D0, inflow.D1
    if process:
        for i in range(a * a):
            spare[i], spare[a * a + i] = process.pace * process.D0[i], process.pace * process.D1[i]
        queue.D0, queue.D1, spare = spare, spare + a * a, spare + 2 * a * a
    cdef Padded padded = pad(pool, b, spare)
    dense.scale(padded.kinds * b * b, pace, padded.silent)
    dense.scale(padded.kinds * b * padded.rank, pace, padded.finish)
    queue.kinds, queue.states, queue.rank = padded.kinds, b, padded.rank
    queue.silent, queue.finish = padded.silent, padded.finish
    queue.restart, queue.start = padded.restart, padded.start
    for i in range(a):
        ones[i] = i == 0 or process != NULL
    queue.phases, queue.ones, queue.capacity = a, ones, levels
    cdef size_t mode = dense.flush_subnormals()
    cdef int status
    try:
        status = ts.describe_outflow(&queue, loop, tol, out)
    finally:
        dense.restore_subnormals(mode)
        replace(&work, NULL)
    if status == dense.NO_MEMORY:
        out_of_memory()
    return (
        not status
        and isfinite(dense.norm(ts.rows_of(out) * out.count * (out.count + 1), out.profiles))
        and out.rates[0] > 0
        and out.rates[0] + fabs(out.rates[1]) < 2 * inflow.target.rate
    )


cdef void correct_outflow(
    ts.Inflow* inflow, bint fitted, Py_ssize_t levels, double refused, double passed,
    ts.Outflow* out,
) noexcept nogil:
    # From a chain's solution to the station's own part. Rates from 0 on replace the chain's.
    cdef double floor = 0
    inflow.negative = fmax(below_zero(levels + 1, out.mass), -out.rates[1] / out.rates[0])
    if fitted and inflow.order > 1:
        floor = inflow.target.rate * loss_floor(levels + 1, out.mass, levels)
    if refused >= 0:
        set_rates(out, passed, refused, out.rates[1] >= floor)
    elif out.rates[1] < floor:
        set_rates(out, out.rates[0] + out.rates[1] - floor, floor, False)
    if out.outlets:
        ts.separate_own_part(&inflow.target, inflow.feedback, out)
    if out.carried:
        ts.keep_nonlinear_part(inflow.carried_cross, out)


def negative_share(mass):
    """The probabilities that are below zero, as a share of the time that the station is busy."""
    return below_zero(len(mass), data_of(mass, len(mass)))


cdef double below_zero(Py_ssize_t levels, const double* p) noexcept nogil:
    cdef Py_ssize_t n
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


def least_loss(mass, double capacity):
    """A floor for the loss probability of a fit, whose far tail can swing below zero (32).

    It lets the tail fall faster than it does between two masses at which it is sound.
    """
    return loss_floor(len(mass), data_of(mass, len(mass)), capacity)


cdef double loss_floor(Py_ssize_t levels, const double* p, double capacity) noexcept nogil:
    cdef Py_ssize_t n, found = 0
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
    return waiting_and_variance(len(mass), data_of(mass, len(mass)), servers)


cdef (double, double) waiting_and_variance(
    Py_ssize_t levels, const double* p, double servers
) noexcept nogil:
    cdef Py_ssize_t n
    cdef double mean = 0, waiting = 0, variance = 0
    for n in range(levels):
        mean += n * p[n]
        waiting += fmax(n - servers, 0) * p[n]
    for n in range(levels):
        variance += (n - mean) * (n - mean) * p[n]
    return fmax(waiting, 0), fmax(variance, 0)


def measures(
    double served, double lost, double waiting, double variance, double mean, double most,
    double servers, double capacity,
):
    """A station's first eight measures, and the share of its departures that can be true.

    A job holds a server for the ``mean`` time, and no more than the rate ``most`` can be served.
    """
    cdef double[8] row
    kept = measure(served, lost, waiting, variance, mean, most, servers, capacity, row)
    return row, kept


cdef double measure(
    double served, double lost, double waiting, double variance, double mean, double most,
    double servers, double capacity, double* row,
) noexcept nogil:
    cdef double kept = 1
    # Under extreme overload, what passes is a small difference of large rates.
    if served > most:
        lost, kept, served = lost + (served - most), most / served, most
    # Where the queue is nearly always full, a fit's negative probabilities can overfill it.
    cdef double busy = served * mean, offered = served + lost
    if waiting + busy > capacity:
        waiting = fmax(capacity - busy, 0)
    cdef double loss = lost / offered if lost > 0 else 0
    if loss < 0.5:
        served = offered * (1 - loss)
    cdef double wait = waiting / served if waiting > 0 else 0
    row[0], row[1], row[2], row[3] = offered, served, loss, busy / servers if busy < servers else 1
    row[4], row[5], row[6], row[7] = busy + waiting, variance, wait, wait + mean
    return kept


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
