# The figures of each station, from those of its laws' shapes.

# The room of a queue without a capacity, which must be finite at a load of exactly 1.
cdef double UNLIMITED = 1e9
UNLIMITED_ROOM = UNLIMITED

cdef enum:
    FEW_PHASES = 5  # a law of so many is never replaced


# A law of mean 1 that is given by its SCV: exponentials in series, or two side by side.
cdef struct SmallLaw:
    int phases  # 0 if the shape is no such law
    bint parallel
    double[2] start
    double[FEW_PHASES] rates
    double mixing


# Its matrices: `hidden` is D0 and `events` D1.
cdef struct Unfolded:
    double[FEW_PHASES * FEW_PHASES] hidden, events
    double[FEW_PHASES] start, exits, pi


cdef void unfold(const SmallLaw* law, Unfolded* u) noexcept nogil:
    cdef int i, j, m = law.phases
    for i in range(m):
        u.start[i] = law.start[i] if i < 2 else 0
        u.exits[i] = law.rates[i] if law.parallel or i == m - 1 else 0
        u.pi[i] = (u.start[i] if law.parallel else 1) / law.rates[i]
    dense.scale(m, 1 / dense.total(m, u.pi), u.pi)
    for i in range(m):
        for j in range(m):
            u.events[i * m + j], u.hidden[i * m + j] = u.exits[i] * u.start[j], 0
        u.hidden[i * m + i] = -law.rates[i]
        if not u.exits[i]:
            u.hidden[i * m + i + 1] = law.rates[i]


# One server with such a law.
cdef struct SmallServer:
    Pool pool
    Py_ssize_t[2] sizes
    double[1 + FEW_PHASES * FEW_PHASES] silent
    Unfolded law


cdef const Pool* serve_with(const SmallLaw* law, SmallServer* s) noexcept nogil:
    unfold(law, &s.law)
    s.sizes[0], s.sizes[1], s.silent[0] = 1, law.phases, 0
    dense.copy(law.phases * law.phases, s.law.hidden, &s.silent[1])
    s.pool = Pool(
        1, &s.sizes[0], &s.silent[0], &s.law.exits[0], &s.law.start[0], &s.law.events[0], 1)
    return &s.pool


@cython.final
cdef class SmallLaws:
    """The shapes that need no object, so that each station can have an SCV of its own.

    ``phases_of`` is ``two_moment_phases``. ``covers`` marks them, and has a last entry for shape
    -1; ``whole`` says that there are no others.
    """

    cdef Arena arena
    cdef SmallLaw* laws
    cdef Py_ssize_t count
    cdef readonly cnp.ndarray covers
    cdef readonly bint whole

    def __init__(self, shapes, phases_of):
        cdef Py_ssize_t j, k, n = len(shapes)
        cdef SmallLaw* law
        cdef const double* scv = data_of(shapes.scv, n)
        marks, self.covers = shapes.by_moments, new_zeros(n + 1, cnp.NPY_BOOL)
        cdef const char* by_moments = flags_in(marks, n)
        cdef char* covers = flags_in(self.covers, n + 1)
        self.laws, self.count = <SmallLaw*>zeros(&self.arena, n, sizeof(SmallLaw)), n
        self.whole = covers[n] = True
        for k in range(n):
            covers[k] = by_moments[k] and scv[k] >= 1.0 / FEW_PHASES
            self.whole &= covers[k]
            if covers[k]:
                law = self.laws + k
                rates, start = phases_of(1.0, scv[k])
                law.phases, law.parallel = min(len(rates), <int>FEW_PHASES), start is not None
                law.start[0], law.start[1] = start or (1, 0)
                for j in range(law.phases):
                    law.rates[j] = rates[j]
                law.mixing = 1 / fmax(scv[k], 1)

    def __dealloc__(self):
        give_back(&self.arena)


def station_columns(
    arrays, absorbed, SmallLaws small not None, dict services, dict sources, dict special
):
    """A table with a column for each station; the slowest mixing rate; the fastest rate of a burst.

    For shapes that are not ``small``, ``services`` has the law's mean, and its stand-in's mean, SCV
    and mixing rate; ``special`` has those by station. ``sources`` has the rate, the mixing rate and
    the rate of a burst. The rows are the speed, mean, SCV, room and outlets of a ``StationTable``;
    the mean of one service; and the paces of the service and the source against their shapes.
    """
    cdef Py_ssize_t i, k, n = len(arrays), shapes = small.count
    cdef cnp.ndarray table = new_zeros(8 * n, cnp.NPY_DOUBLE)
    cdef cnp.ndarray figures = new_zeros(7 * (shapes + 1), cnp.NPY_DOUBLE)
    cdef double* row = values_of(table)
    cdef double* law
    cdef const SmallLaw* own
    cdef const double* scv = data_of(arrays.shapes.scv, shapes)
    cdef const double* capacity = data_of(arrays.capacity, n)
    cdef const double* given_servers = data_of(arrays.servers, n)
    cdef const double* given_mean = data_of(arrays.service_mean, n)
    cdef const double* given_rate = data_of(arrays.arrival_rate, n)
    cdef const double* back = data_of(absorbed, 2 * n)
    cdef const Py_ssize_t* service = indices_in(arrays.service_shape, n)
    cdef const Py_ssize_t* source = indices_in(arrays.arrival_shape, n)
    cdef Rows routes = rows_in(arrays.routes, n), overflow = rows_in(arrays.overflow, n)
    cdef double servers, room, pace, slowest = INFINITY, bursts = 0
    for k in range(shapes):
        law, own = values_of(figures) + 7 * k, small.laws + k
        law[0], law[1], law[2], law[3], law[4], law[5] = 1, 1, scv[k], own.mixing, 1, own.mixing
        law[6] = own.start[0] * own.rates[0] + own.start[1] * own.rates[1] if own.parallel else 1
    for key, values in services.items():
        law = values_of(figures) + 7 * <Py_ssize_t>range(shapes)[key]
        law[0], law[1], law[2], law[3] = values
    for key, values in sources.items():
        law = values_of(figures) + 7 * <Py_ssize_t>range(shapes)[key]
        law[4], law[5], law[6] = values
    for i in range(n):
        if special and i in special:
            law = values_of(figures) + 7 * shapes
            pace, law[1], law[2], law[3] = special[i]
        else:
            law = values_of(figures) + 7 * service[i]
            pace = law[0] / given_mean[i]
        servers, room = fmin(given_servers[i], capacity[i]), 1
        if servers < INFINITY:
            room = fmin(capacity[i] - servers + sqrt(servers), UNLIMITED)
        row[5 * n + i], row[6 * n + i] = law[1] / pace, pace
        row[n + i] = row[5 * n + i] / (1 - fmin(back[2 * i], 1 - 1e-16))
        row[i] = (servers if servers < INFINITY else 1) / row[n + i]
        row[2 * n + i], row[3 * n + i], slowest = law[2], room, fmin(slowest, law[3] * pace)
        k = overflow.starts[i + 1] - overflow.starts[i] > (back[2 * i + 1] > 0)
        row[4 * n + i] = 2 if k else routes.starts[i + 1] - routes.starts[i] > (back[2 * i] > 0)
        if source[i] >= 0:
            law = values_of(figures) + 7 * source[i]
            row[7 * n + i] = pace = given_rate[i] / law[4]
            slowest, bursts = fmin(slowest, law[5] * pace), fmax(bursts, law[6] * pace)
    return table.reshape(8, n), slowest, bursts
