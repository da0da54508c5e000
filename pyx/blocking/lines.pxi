# The coarse level of a line: each buffer as an M/M/1/K queue, with K fitted to its chain.
#
# Such a buffer starves its receiver for the share a of the time, and blocks its sender for the
# share b, where a (1 - a)^K = b (1 - b)^K. That is equation (6).

cdef double LEAST_SHARE = 1e-200
# Of the flow through a line, and the buffers on either side of a bottleneck that first count.
cdef double FLOW_PRECISION = 1e-7
cdef Py_ssize_t FIRST_REACH = 32


cdef inline double room_of(double a, double b) noexcept nogil:
    if fabs(a - b) < 1e-7 * a:
        return (1 - a) / a
    return log(b / a) / (log1p(-a) - log1p(-b))


cdef double other_share(double share, double room) noexcept nogil:
    # Newton's method on z = log(x / (1 - x)), in which the equation's side is concave.
    cdef double peak = 1 / (1 + room), top = -log(room), z = log(share / (1 - share))
    cdef double level = log(share) + room * log1p(-share), x, step
    if fabs(z - top) < 1e-5:
        return 2 * peak - share
    z = 2 * top - z
    for _ in range(60):
        x = 1 / (1 + exp(-z))
        step = (z - (1 + room) * (log1p(exp(z)) if z < 30 else z) - level) / (1 - x / peak)
        z -= step
        if fabs(step) < 1e-7 * fmin(fabs(z - top), 1) or z < -600:
            break
    return fmin(fmax(1 / (1 + exp(-z)), LEAST_SHARE), 1 - 1e-15)


cdef Py_ssize_t shoot(
    Py_ssize_t count, Py_ssize_t stride, const double* work, const double* room, double flow,
    double* near, double* far,
) noexcept nogil:
    # From one end, at this flow: how many buffers are passed before a machine has no time left.
    cdef Py_ssize_t k
    cdef double spare = 1 - flow * work[0]
    for k in range(count):
        if not spare > 0:
            return k
        near[k * stride], far[k * stride] = spare, other_share(spare, room[k * stride])
        spare = 1 - flow * work[(k + 1) * stride] - far[k * stride]
    return count + (spare > 0)


cdef double largest_flow(
    Py_ssize_t count, const double* work, const double* room, double* near, double* far
) noexcept nogil:
    # A stretch alone passes at least as much as the line. So only the stretch where a shot fails
    # is bisected, until a shot passes the whole line; its shares are left in `near` and `far`.
    cdef Py_ssize_t k, first = 0, end = 0, reach = FIRST_REACH
    cdef double low, high = 0, flow
    for k in range(count + 1):
        high = fmax(high, work[k])
    low = high = 1 / high
    while True:
        k = shoot(count, 1, work, room, low, near, far)
        if k > count or end - first == count:
            return low
        reach *= 1 + (end > 0 and first <= k < end + reach)
        first, end = max(k - reach, 0), min(k + reach, count)
        low, high = 0, low
        for _ in range(60):
            flow = (low + high) / 2
            if shoot(end - first, 1, work + first, room + first, flow, near, far) > end - first:
                low = flow
            else:
                high = flow
            if high - low < FLOW_PRECISION * low:
                break
        low *= 1 - FLOW_PRECISION


def buffer_sizes(const double[::1] starved, const double[::1] blocked):
    """The K of the M/M/1/K queues that have these shares."""
    cdef double[::1] sizes = np.empty(starved.shape[0])
    cdef Py_ssize_t k
    for k in range(min(starved.shape[0], blocked.shape[0])):
        sizes[k] = room_of(
            fmin(fmax(starved[k], LEAST_SHARE), 1 - 1e-15),
            fmin(fmax(blocked[k], LEAST_SHARE), 1 - 1e-15))
    return np.asarray(sizes)


def balance_line(const double[::1] work, const double[::1] sizes):
    """Each buffer's shares of starving and of blocking, when one flow passes the whole line, and
    the machine that limits it.

    ``work`` is the time that each machine spends on a job.
    """
    cdef Py_ssize_t k, bottleneck = 0, count = sizes.shape[0]
    if not 0 < count == work.shape[0] - 1:
        raise ValueError("a line has one machine more than it has buffers")
    table = np.empty((5, count))
    table[0] = sizes
    cdef double[:, ::1] t = table
    cdef double flow, gap, least = 1e300
    with nogil:
        # Forwards is stable up to the bottleneck, and backwards beyond it; there the two agree.
        flow = largest_flow(count, &work[0], &t[0, 0], &t[1, 0], &t[2, 0])
        k = count - 1
        shoot(count, -1, &work[count], &t[0, k], flow, &t[4, k], &t[3, k])
        for k in range(count + 1):
            gap = 1 - flow * work[k] - (t[2, k - 1] if k else 0) - (t[3, k] if k < count else 0)
            if gap < least:
                least, bottleneck = gap, k
        for k in range(bottleneck, count):
            t[1, k], t[2, k] = t[3, k], t[4, k]
    return table[2], table[1], bottleneck
