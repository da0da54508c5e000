# Loops over a station's stages that each of its visits makes. `feed` and `solved` are a `Feed` and
# a `Solution` of qcore/analysis/classes, and `constants` is that package's module.


cdef inline double place_of(grid, Py_ssize_t n, double frequency) except? -2:
    cdef const double* s = data_of(grid, n)
    return log(s[0] / frequency) / log(s[0] / s[1])


def at_frequency(rows, grid, double frequency):
    """Each row's value there, by a Catmull-Rom spline in its logarithm."""
    cdef Py_ssize_t k, n = len(grid), count = len(rows)
    cdef const double* given = data_of(rows, count * n)
    cdef double place = place_of(grid, n, frequency)
    cdef cnp.ndarray values = empty(count)
    for k in range(count):
        values_of(values)[k] = interpolate(given + k * n, n, place)
    return values


def count_copies(weights, rates, excess, own, grid, double frequency):
    """How many equal and independent streams would burst as these stages do (7)."""
    cdef Py_ssize_t k, n = len(grid), count = len(rates)
    cdef const double* w = data_of(weights, count)
    cdef const double* rate = data_of(rates, count)
    cdef cnp.ndarray shared = at_frequency(excess, grid, frequency)
    cdef cnp.ndarray alone = at_frequency(own, grid, frequency)
    cdef double* x = values_of(shared)
    cdef double whole = 0, squares = 0, part, kin
    for k in range(count):
        whole += w[k] * rate[k] * fmax(x[k], 0)
    for k in range(count if whole > 0 else 0):
        part = w[k] * rate[k] * fmax(x[k], 0) / whole
        kin = fmax(x[k] / fmax(w[k] * values_of(alone)[k], 1e-100 * x[k]), 1) if part else 1
        squares += part * clip(part * kin)
    return 1 / clip(squares) if squares > 0 else 1.0


cpdef double memory(feed, solved, constants) except? -1:
    """How far back the arrivals lie that a job still finds the work of (8)."""
    cdef double servers = feed.servers, scv = feed.scv, step = step_of(feed, solved)
    cdef double load = <double>feed.rate * step, stay = <double>solved.wait + step * (1 + scv) / 2
    cdef double room = <double>solved.capacity - servers + sqrt(servers)
    return stay / hypot(1 - load, <double>constants.WALL * stay / (step * room * room) + 1e-9)


cdef inline double step_of(feed, solved) except? -1:
    return <double>feed.mean * <double>solved.stretch / <double>feed.servers


cdef inline double slope(double gap, double excess, double prior, double faint) noexcept:
    # gap / excess, drawn towards the prior where the excess is too faint to divide by.
    cdef double doubt = faint * faint
    cdef double value = (gap * excess + doubt * prior) / (excess * excess + doubt)
    return fmin(fmax(value, prior / 10), 10 * prior)


def wait_offsets(feed, solved, kept, constants):
    """How much longer than the mean each stage's jobs wait, in order of arrival (9)."""
    cdef Py_ssize_t k, count = len(kept)
    cdef double wait = solved.wait
    if count == 1 or not wait > 0:
        return np.zeros(count)
    cdef double step = step_of(feed, solved), frequency = 1 / memory(feed, solved, constants)
    cdef cnp.ndarray excess = at_frequency(feed.excess, feed.grid, frequency)
    cdef cnp.ndarray own = at_frequency(feed.own, feed.grid, frequency)
    cdef const double* w = data_of(feed.weights, count)
    cdef const double* rate = data_of(feed.rates, count)
    cdef const double* accepted = data_of(kept, count)
    cdef double* x = values_of(excess)
    cdef double curve = <double>constants.WAIT_CURVE * step / (wait + step), mean = 0, total = 0
    for k in range(count):
        x[k] *= 1 + curve * fmax(values_of(own)[k] * w[k], 0)
        mean += w[k] * rate[k] * accepted[k] * x[k]
        total += w[k] * rate[k] * accepted[k]
    mean /= total
    # The wait of a job that comes at a random time, and finds room.
    cdef double servers = feed.servers, scv = feed.scv, full = solved.full, busy = solved.busy
    cdef double waiting = <double>feed.rate * <double>solved.kept * wait
    if full:
        waiting -= full * (<double>solved.capacity - servers)
    waiting += (busy - full) * (1 + (scv - 1) / (servers + 1))
    cdef double prior = pow(fmax(busy, 0.05), 1 - 1 / servers) * <double>solved.kept
    step *= slope(wait / step - waiting / fmax(1 - full, 1e-9), mean, prior, constants.FAINT_EXCESS)
    for k in range(count):
        x[k] = step * (x[k] - mean)
    return excess


def positive_waits(double mean, offsets, shares):
    """mean + offsets, bent where that would near zero. ``shares`` weigh them to that mean."""
    cdef Py_ssize_t k, count = len(offsets)
    cdef const double* offset = data_of(offsets, count)
    cdef const double* share = data_of(shares, count)
    cdef cnp.ndarray waits = empty(count)
    cdef double* x = values_of(waits)
    for k in range(count):
        x[k] = 1 + offset[k] / mean if mean > 0 else 1
        if x[k] < 0.25:
            x[k] = 0.0625 / (0.5 - x[k])
    cdef double weighed = dense.dot(count, share, x)
    dense.scale(count, mean * (dense.total(count, share) / weighed if weighed > 0 else 1), x)
    return waits


def losses(feed, solved, double place, constants):
    """The share of each stage's jobs that is refused, and that which is accepted (10).

    Any job takes a ``place``, which holds so many equivalent jobs.
    """
    cdef Py_ssize_t k, count = len(feed.rates)
    if count == 1 or not solved.loss > 1e-300:
        return np.full(count, solved.loss), np.full(count, solved.kept)
    cdef double odds = solved.loss / solved.kept, total = feed.rate
    cdef double frequency = 1 / (<double>constants.LOSS_MEMORY * memory(feed, solved, constants))
    cdef cnp.ndarray excess = at_frequency(feed.excess, feed.grid, frequency)
    cdef cnp.ndarray own = at_frequency(feed.own, feed.grid, frequency), shares = empty(count)
    cdef const double* w = data_of(feed.weights, count)
    cdef const double* rate = data_of(feed.rates, count)
    cdef double* x = values_of(excess)
    cdef double* share = values_of(shares)
    cdef double prior = (1 + log1p(1 / odds)) / <double>solved.capacity
    cdef double curve = <double>constants.LOSS_CURVE * prior * place
    for k in range(count):
        share[k] = w[k] * rate[k] / total
        x[k] += (place - w[k]) * values_of(own)[k]
        x[k] *= 1 + curve * fmax(values_of(own)[k], 0)
    cdef double full = fmin(fmax(solved.full, odds * 1e-3), 1 - 1e-12)
    cdef double mean = dense.dot(count, share, x), gap = odds * (1 - full) / full - 1
    dense.scale(count, slope(gap, mean, prior, constants.FAINT_EXCESS), x)
    return balance_odds(count, x, share, odds)


def leaving_table(unhindered, kept, double relief, wait, feed, solved, constants):
    """What ``pass_on`` takes for the served jobs, from that for jobs that do not wait."""
    cdef Py_ssize_t k, count = len(kept)
    cdef cnp.ndarray table = unhindered.copy(), excess
    cdef double* row = <double*>data_of(table, 7 * count)
    cdef const double* accepted = data_of(kept, count)
    cdef const double* waited = data_of(wait, count)
    cdef double drift
    for k in range(count):
        row[count + k] = accepted[k] * relief
        row[4 * count + k] += waited[k]
        row[5 * count + k] += waited[k] * waited[k]
    if feed is not None:
        dense.copy(count, data_of(feed.weights, count), row)
    if feed is not None and solved is not None and feed.servers < INFINITY:
        excess = at_frequency(
            feed.excess, feed.grid, 1 / memory(feed, solved, constants) / constants.DRIFT_MEMORY)
        drift = <double>constants.DRIFT * step_of(feed, solved) * sqrt(fmax(solved.busy, 0))
        for k in range(count):
            row[6 * count + k] = drift * fmax(values_of(excess)[k], 0)
    return table


def add_missed(cnp.ndarray profile, arriving, fitted, gains):
    """What the fit left out of the arriving profile passes through the linear response."""
    cdef Py_ssize_t i, j, at, n = len(gains)
    cdef const double* gain = data_of(gains, n)
    cdef const double* whole = data_of(arriving, n + n * n)
    cdef const double* part = data_of(fitted, n + n * n)
    cdef double* out = <double*>data_of(profile, n + n * n)
    cdef cnp.ndarray roots = empty(n)
    cdef double* root = values_of(roots)
    for i in range(n):
        root[i] = gain[i] * sqrt(gain[i])
        out[i] += (whole[i] - part[i]) * gain[i] * gain[i]
    for i in range(n):
        for j in range(n):
            at = n + i * n + j
            out[at] += (whole[at] - part[at]) * root[i] * root[j]


cdef tuple balance_odds(Py_ssize_t count, const double* x, const double* share, double odds):
    # Each stage's odds rise with its excess `x`; weighted by the shares, they are the given odds.
    cdef Py_ssize_t k
    cdef cnp.ndarray lost = empty(count), kept = empty(count)
    cdef double* each = values_of(lost)
    cdef double accepted, refused, factor
    for k in range(count):
        each[k] = 1 + x[k] if x[k] > 0 else exp(fmax(x[k], -30))
    dense.scale(count, odds / dense.dot(count, share, each), each)
    for _ in range(100):
        accepted = refused = 0
        for k in range(count):
            accepted += share[k] / (1 + each[k])
            refused += share[k] * each[k] / (1 + each[k])
        factor = odds * accepted / refused
        dense.scale(count, factor, each)
        if not fabs(factor - 1) > 1e-13:
            break
    for k in range(count):
        values_of(kept)[k] = 1 / (1 + each[k])
        each[k] /= 1 + each[k]
    return lost, kept


def full_and_busy(const double[:] mass, Py_ssize_t capacity, Py_ssize_t servers, double full):
    """The shares of the time with no free place and no free server; ``full`` if out of reach."""
    cdef Py_ssize_t k
    cdef double free = 0, busy = 0
    for k in range(len(mass)):
        if k < servers:
            free += fmax(mass[k], 0)
        else:
            busy += fmax(mass[k], 0)
    if 0 <= capacity < len(mass):
        full = fmax(mass[capacity], 0) / (free + busy)
    return full, busy / (free + busy)
