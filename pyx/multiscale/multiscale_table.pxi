# The figures of each station, from those of its laws' shapes.

# The room of a queue without a capacity, which must be finite at a load of exactly 1.
cdef double UNLIMITED = 1e9
UNLIMITED_ROOM = UNLIMITED


def station_columns(arrays, absorbed, dict services, dict sources, dict special):
    """A table with a column for each station; the slowest mixing rate; the fastest rate of a burst.

    ``services`` has, by shape, the law's mean, and its stand-in's mean, SCV and mixing rate;
    ``special`` has those by station. ``sources`` has the rate, the mixing rate, the rate of a burst
    and two further rates. The rows are the speed, mean, SCV, room and outlets of a
    ``StationTable``; the mean of one service; the two paces; and the source's further rates.
    """
    cdef Py_ssize_t i, k, n = len(arrays), shapes = len(arrays.shapes)
    cdef cnp.ndarray table = new_zeros(10 * n, cnp.NPY_DOUBLE)
    cdef cnp.ndarray figures = new_zeros(9 * (shapes + 1), cnp.NPY_DOUBLE)
    cdef double* row = values_of(table)
    cdef double* law
    cdef const double* capacity = data_of(arrays.capacity, n)
    cdef const double* given_servers = data_of(arrays.servers, n)
    cdef const double* given_mean = data_of(arrays.service_mean, n)
    cdef const double* given_rate = data_of(arrays.arrival_rate, n)
    cdef const double* own = data_of(absorbed, 2 * n)
    cdef const Py_ssize_t* service = indices_in(arrays.service_shape, n)
    cdef const Py_ssize_t* source = indices_in(arrays.arrival_shape, n)
    cdef Rows routes = rows_in(arrays.routes, n), overflow = rows_in(arrays.overflow, n)
    cdef double servers, room, pace, slowest = INFINITY, bursts = 0
    for key, values in services.items():
        law = values_of(figures) + 9 * <Py_ssize_t>range(shapes)[key]
        law[0], law[1], law[2], law[3] = values
    for key, values in sources.items():
        law = values_of(figures) + 9 * <Py_ssize_t>range(shapes)[key]
        law[4], law[5], law[6], law[7], law[8] = values
    for i in range(n):
        if special and i in special:
            law = values_of(figures) + 9 * shapes
            pace, law[1], law[2], law[3] = special[i]
        else:
            law = values_of(figures) + 9 * service[i]
            pace = law[0] / given_mean[i]
        servers, room = fmin(given_servers[i], capacity[i]), 1
        if servers < INFINITY:
            room = fmin(capacity[i] - servers + sqrt(servers), UNLIMITED)
        row[5 * n + i], row[6 * n + i] = law[1] / pace, pace
        row[n + i] = row[5 * n + i] / (1 - fmin(own[2 * i], 1 - 1e-16))
        row[i] = (servers if servers < INFINITY else 1) / row[n + i]
        row[2 * n + i], row[3 * n + i], slowest = law[2], room, fmin(slowest, law[3] * pace)
        k = overflow.starts[i + 1] - overflow.starts[i] > (own[2 * i + 1] > 0)
        row[4 * n + i] = 2 if k else routes.starts[i + 1] - routes.starts[i] > (own[2 * i] > 0)
        if source[i] >= 0:
            law = values_of(figures) + 9 * source[i]
            row[7 * n + i] = pace = given_rate[i] / law[4]
            slowest, bursts = fmin(slowest, law[5] * pace), fmax(bursts, law[6] * pace)
            row[8 * n + i], row[9 * n + i] = law[7] * pace, law[8] * pace
    return table.reshape(10, n), slowest, bursts
