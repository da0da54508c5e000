# Streams, and what can be done with them outside a station. A stream's profile is c2 at each of
# the `size` frequencies of the network's grid, and then c3 at each pair of them (1).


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


def poisson(double rate):
    return stream_of(rate, None, NULL)


def profiled(double rate, cnp.ndarray profile not None, Py_ssize_t size, process=None):
    """The stream with this rate, and c2 and then c3 in one flat array; ``process`` is its MAP."""
    cdef Stream stream = stream_of(rate, profile, data_of(profile, size * (size + 1)))
    stream.process = process
    return stream


def source(process, D0, D1, pi, const double[::1] grid):
    """The stream of a MAP with this stationary vector (3)."""
    cdef Py_ssize_t i, j, k, m = len(pi), size = len(grid)
    cdef const double* hidden = data_of(D0, m * m)
    cdef const double* events = data_of(D1, m * m)
    cdef const double* phase = data_of(pi, m)
    cdef cnp.ndarray profile = empty(size * (size + 1)), work = empty(m * (m + 3 + 2 * size))
    cdef double* inverse = values_of(work)
    cdef double* before = inverse + m * m
    cdef double* after = before + m
    cdef double* left = after + m
    cdef double* rows = left + m
    cdef double* columns = rows + size * m
    cdef double* c2 = values_of(profile)
    cdef double spent = 0, steady
    dense.vecmat(m, m, phase, events, before)
    dense.row_sums(m, m, events, after)
    cdef double rate = dense.total(m, before)
    for i in range(m):
        before[i] -= rate * phase[i]
        after[i] -= rate
    for k in range(size):
        for i in range(m):
            left[i] = grid[k]
            for j in range(m):
                inverse[i * m + j] = hidden[i * m + j] + events[i * m + j]
        if dense.invert_generator(m, inverse, left):
            raise MemoryError
        # Without the stationary part, which would drown the rest at low frequencies.
        dense.vecmat(m, m, before, inverse, left)
        dense.axpy(m, -dense.total(m, left), phase, left)
        dense.matvec(m, m, inverse, after, columns + k * m)
        steady = dense.dot(m, phase, columns + k * m)
        for i in range(m):
            columns[k * m + i] -= steady
        c2[k] = dense.dot(m, left, after)
        dense.vecmat(m, m, left, events, rows + k * m)
        dense.axpy(m, -rate, left, rows + k * m)
        dense.tick(&spent, 2.0 * m * m * m)
    for i in range(size):
        dense.matvec(size, m, columns, rows + i * m, c2 + size * (i + 1))
    cdef Stream stream = stream_of(rate, profile, c2 if m > 1 else NULL)
    stream.process = process
    return stream


cpdef Stream merge(list streams, Py_ssize_t size):
    """Independent streams together (4)."""
    cdef Stream part
    cdef double rate = 0, square
    cdef cnp.ndarray profile = empty(size * (size + 1))
    cdef double* total = values_of(profile)
    dense.zero(size * (size + 1), total)
    cdef bint batches = False
    for part in streams:
        rate += part.rate
        batches |= part.batches is not None
        if part.profile:
            square = part.share * part.share
            dense.axpy(size, square, part.profile, total)
            dense.axpy(size * size, square * part.share, part.profile + size, total + size)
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


def dispersions(Stream stream not None, Py_ssize_t size):
    """The logarithm of the index of dispersion (2) at each frequency."""
    cdef Py_ssize_t k
    cdef cnp.ndarray result = empty(size)
    cdef double index, factor = 2 * stream.share * stream.share / stream.rate
    for k in range(size):
        index = 1 + factor * stream.profile[k] if stream.profile else 1
        values_of(result)[k] = log(fmax(index, QC_LEAST_LOGGED_DISPERSION))
    return result


def reshaped(Stream like not None, double rate, const double[::1] dispersions):
    """A stream with this rate and these ``dispersions``, and the c3 of another (34)."""
    cdef Py_ssize_t k
    cdef Stream stream = merge([like], len(dispersions))
    cdef double* c2 = values_of(stream.owner)
    cdef double index
    for k in range(len(dispersions)):
        index = fmax(1 + 2 * c2[k] / like.rate, QC_LEAST_LOGGED_DISPERSION)
        index = fmin(fmax(exp(dispersions[k]), index / QC_LONGEST_LEAP), QC_LONGEST_LEAP * index)
        c2[k] = (index - 1) * rate / 2
    stream.rate, stream.batches = rate, None
    return stream
