# Streams, and what can be done with them outside a station. A stream's profile is c2 at each of
# the `size` frequencies of the network's grid, and then c3 at each pair of them (1).


# A `Stream` without its objects. The profile lies in the block.
cdef struct Flow:
    double rate, share
    const double* profile
    Block* block


# A MAP whose clock runs at `pace`.
cdef struct Process:
    Py_ssize_t phases
    const double* D0
    const double* D1
    double pace


@cython.final
@cython.no_gc
cdef class Stream:
    """A rate, and a profile that has been thinned by ``share`` (4). Without one it is Poisson."""

    cdef readonly double rate
    # The MAP itself, as long as the stream is a lone external one.
    cdef readonly object process
    # None, the `Batches` that it had before it was thinned, or the streams merged into it if any
    # of those has some.
    cdef public object batches
    cdef readonly double share
    cdef const double* profile
    cdef object owner

    def split(self, double probability):
        cdef Stream part = stream_of(self.rate * probability, self.owner, self.profile)
        part.share, part.batches = self.share * probability, self.batches
        return part


cdef Stream stream_of(double rate, owner, const double* profile):
    cdef Stream stream = Stream.__new__(Stream)
    stream.rate, stream.share, stream.owner, stream.profile = rate, 1, owner, profile
    return stream


cdef Stream stream_from(const Flow* flow):
    cdef Stream stream = stream_of(flow.rate, holder_of(flow.block), flow.profile)
    stream.share = flow.share
    return stream


def poisson(double rate):
    return stream_of(rate, None, NULL)


def profiled(double rate, cnp.ndarray profile not None, Py_ssize_t size, process=None):
    """The stream with this rate, and c2 and then c3 in one flat array; ``process`` is its MAP."""
    cdef Stream stream = stream_of(rate, profile, data_of(profile, size * (size + 1)))
    stream.process = process
    return stream


def source(process, D0, D1, pi, const double[::1] grid):
    """The stream of a MAP with this stationary vector (3)."""
    cdef Py_ssize_t m = len(pi), size = len(grid)
    cdef Process given = Process(m, data_of(D0, m * m), data_of(D1, m * m), 1)
    cdef cnp.ndarray profile = empty(size * (size + 1))
    cdef double rate = describe_source(&given, data_of(pi, m), size, &grid[0], values_of(profile))
    cdef Stream stream = stream_of(rate, profile, values_of(profile) if m > 1 else NULL)
    stream.process = process
    return stream


cdef double describe_source(
    const Process* process, const double* phase, Py_ssize_t size, const double* grid, double* c2
) except? -1 nogil:
    # The answer is its rate.
    cdef Py_ssize_t i, j, k, m = process.phases
    cdef Block* work = new_block(m * (2 * m + 3 + 2 * size))
    cdef double* events = numbers_in(work)
    cdef double* inverse = events + m * m
    cdef double* before = inverse + m * m
    cdef double* after = before + m
    cdef double* left = after + m
    cdef double* rows = left + m
    cdef double* columns = rows + size * m
    cdef double spent = 0, steady
    for i in range(m * m):
        events[i] = process.pace * process.D1[i]
    dense.vecmat(m, m, phase, events, before)
    dense.row_sums(m, m, events, after)
    cdef double rate = dense.total(m, before)
    for i in range(m):
        before[i] -= rate * phase[i]
        after[i] -= rate
    try:
        for k in range(size):
            for i in range(m):
                left[i] = grid[k]
                for j in range(m):
                    inverse[i * m + j] = process.pace * process.D0[i * m + j] + events[i * m + j]
            if dense.invert_generator(m, inverse, left):
                out_of_memory()
            # Without the stationary part, which would drown the rest at low frequencies.
            dense.vecmat(m, m, before, inverse, left)
            dense.axpy(m, -dense.total(m, left), phase, left)
            dense.matvec(m, m, inverse, after, rows + k * m)
            steady = dense.dot(m, phase, rows + k * m)
            for i in range(m):
                columns[i * size + k] = rows[k * m + i] - steady
            c2[k] = dense.dot(m, left, after)
            dense.vecmat(m, m, left, events, rows + k * m)
            dense.axpy(m, -rate, left, rows + k * m)
            dense.tick(&spent, 2.0 * m * m * m)
        if size:
            dense.multiply(size, size, m, rows, columns, c2 + size)
    finally:
        replace(&work, NULL)
    return rate


cdef inline void add_thinned(
    Py_ssize_t size, double share, const double* profile, bint begun, double* total
) noexcept nogil:
    # (4). Unless the total is `begun`, it is not read.
    cdef Py_ssize_t k
    cdef double square = share * share, cube = square * share
    if begun:
        dense.axpy(size, square, profile, total)
        dense.axpy(size * size, cube, profile + size, total + size)
        return
    for k in range(size):
        total[k] = square * profile[k]
    for k in range(size, size * (size + 1)):
        total[k] = cube * profile[k]


cpdef Stream merge(list streams, Py_ssize_t size):
    """Independent streams together (4)."""
    cdef Stream part
    cdef double rate = 0
    cdef cnp.ndarray profile = empty(size * (size + 1))
    cdef double* total = values_of(profile)
    cdef bint batches = False, begun = False
    for part in streams:
        rate += part.rate
        batches |= part.batches is not None
        if part.profile:
            add_thinned(size, part.share, part.profile, begun, total)
            begun = True
    if not begun:
        dense.zero(size * (size + 1), total)
    part = stream_of(rate, profile, total)
    if batches:
        part.batches = list(streams)
    return part


cdef cnp.ndarray copy_of(Py_ssize_t count, const double* values):
    cdef cnp.ndarray result = empty(count)
    dense.copy(count, values, values_of(result))
    return result


def cumulants(Stream stream not None, Py_ssize_t size):
    """c2 at each frequency, and c3 at each pair of them."""
    profile = merge([stream], size).owner
    return profile[:size], profile[size:].reshape(size, size)


cdef void log_dispersions(const Flow* flow, Py_ssize_t size, double* values) noexcept nogil:
    cdef Py_ssize_t k
    cdef double factor = 2 * flow.share * flow.share / flow.rate
    for k in range(size):
        values[k] = 0
        if flow.profile:
            values[k] = log(fmax(1 + factor * flow.profile[k], QC_LEAST_LOGGED_DISPERSION))


def dispersions(Stream stream not None, Py_ssize_t size):
    """The logarithm of the index of dispersion (2) at each frequency."""
    cdef Flow flow = Flow(stream.rate, stream.share, stream.profile, NULL)
    cdef cnp.ndarray result = empty(size)
    log_dispersions(&flow, size, values_of(result))
    return result


cdef void reshape(
    const Flow* like, double rate, Py_ssize_t size, const double* dispersions, double weight,
    double* c2,
) noexcept nogil:
    # The `dispersions` have been multiplied by the `weight`.
    cdef Py_ssize_t k
    cdef double index, wanted
    if like.profile:
        add_thinned(size, like.share, like.profile, False, c2)
    else:
        dense.zero(size * (size + 1), c2)
    for k in range(size):
        index = fmax(1 + 2 * c2[k] / like.rate, QC_LEAST_LOGGED_DISPERSION)
        wanted = fmax(exp(dispersions[k] / weight), index / QC_LONGEST_LEAP)
        c2[k] = (fmin(wanted, QC_LONGEST_LEAP * index) - 1) * rate / 2


def reshaped(Stream like not None, double rate, const double[::1] dispersions):
    """A stream with this rate and these ``dispersions``, and the c3 of another (34)."""
    cdef Py_ssize_t size = len(dispersions)
    cdef Flow flow = Flow(like.rate, like.share, like.profile, NULL)
    cdef cnp.ndarray profile = empty(size * (size + 1))
    reshape(&flow, rate, size, &dispersions[0], 1, values_of(profile))
    return stream_of(rate, profile, values_of(profile))
