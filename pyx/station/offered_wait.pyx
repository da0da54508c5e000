"""The wait that an arrival is offered by a station whose jobs give up, as a fluid queue.

The offered wait falls with time, in the d *falling* states: those of c - 1 busy servers, as they
will be when the wait is over, with the arrival phase. A job whose patience is long enough makes it
rise until the next completion, in the u *rising* states of c busy servers, while time stands still.
Its range is cut into layers, in each of which the same share of the arrivals stays.

A layer is a matrix with a row for each way in: rising at the bottom, then falling at the top. Its
columns are the ways out, rising at the top and falling at the bottom; the number of arrivals on
the way; and the sum of their heights above the bottom. A thin layer is doubled to any width.
"""

cimport numpy as cnp
from libc.math cimport exp, fabs, fmax, isfinite, log
from libc.stdlib cimport calloc, free, malloc
from libc.string cimport memset

cimport chains
cimport dense
from arrays cimport data_of, empty, values_of
from qcore._kernels.servers cimport Pool, Servers

include "station_blocks.pxi"

cnp.import_array()


cdef struct Fluid:
    Py_ssize_t u, d, n, stride
    double* refusing  # the generator if no arrival stays
    double* staying  # what is added to it if all do
    double* arriving  # the rate of arrivals in each state
    double fastest
    double* layer
    double* doubled
    double* rises  # n x u
    double* falls  # n x d
    double* square  # n x n
    double* exits
    double spent


cdef void place(
    Py_ssize_t rows, Py_ssize_t columns, double weight, const double* A, Py_ssize_t lda,
    double* B, Py_ssize_t ldb,
) noexcept nogil:
    cdef Py_ssize_t i, j
    for i in range(rows):
        for j in range(columns):
            B[i * ldb + j] += weight * A[i * lda + j]


cdef void conserve(Py_ssize_t rows, Py_ssize_t columns, double* A, Py_ssize_t lda) noexcept nogil:
    # Each doubling would also double the rounding error in the rows' sums.
    cdef Py_ssize_t i
    for i in range(rows):
        dense.scale(columns, 1 / dense.total(columns, A + i * lda), A + i * lda)


cdef void describe(Queue* q, Fluid* f) noexcept nogil:
    cdef Py_ssize_t i, j, c = q.pool.servers, a = q.phases, u = f.u, d = f.d, n = f.n
    cdef const double* silent = q.pool.silent
    for i in range(c):
        silent += q.pool.sizes[i] * q.pool.sizes[i]
    dense.zero(u * u, f.square)
    add_kron(1, u // a, u // a, silent, a, NULL, f.square)
    place(u, u, 1, f.square, u, f.refusing, n)
    place(u, d, 1, q.levels[c].down, d, f.refusing + u, n)
    place(d, u, 1, q.levels[c - 1].up, u, f.staying + u * n, n)
    for j in range(d // a):
        i = u + j * a
        place(a, a, 1, q.D0, a, f.refusing + i * n + i, n)
        place(a, a, 1, q.D1, a, f.refusing + i * n + i, n)
        place(a, a, -1, q.D1, a, f.staying + i * n + i, n)
        dense.row_sums(a, a, q.D1, f.arriving + i)
    for i in range(n):
        j = i * n + i
        f.fastest = fmax(f.fastest, fabs(f.refusing[j]) + fabs(f.staying[j]))


cdef int thin_layer(Fluid* f, double width, double staying) noexcept nogil:
    # The midpoint rule: the mean of what enters and what leaves moves by the generator.
    cdef Py_ssize_t i, j, n = f.n
    cdef double* row
    for i in range(n * n):
        f.square[i] = -width / 2 * (f.refusing[i] + staying * f.staying[i])
    for i in range(n):
        f.square[i * n + i] += 1
    cdef int status = dense.invert(n, f.square)
    for i in range(n):
        row = f.layer + i * f.stride
        for j in range(n):
            row[j] = 2 * f.square[i * n + j] - (i == j)
        row[n] = width * dense.dot(n, f.square + i * n, f.arriving)
        row[n + 1] = row[n] * width / 2
    return status


cdef int crossings(Fluid* f, const double* back, Py_ssize_t ldb, bint closed) noexcept nogil:
    # `square` := how often the top of the layer is passed upwards, after a first time. Above it, a
    # rise turns `back`; unless that is `closed`, it may get away as from the layer itself.
    cdef Py_ssize_t i, u = f.u, d = f.d, s = f.stride
    dense.gemm(u, u, d, 1, back, ldb, f.layer + u * s, s, 0, f.square, u)
    for i in range(d):
        f.exits[u + i] = dense.total(d, f.layer + (u + i) * s + u)
    for i in range(u):
        f.exits[i] = dense.dot(d, back + i * ldb, f.exits + u)
        f.exits[i] += 0 if closed else dense.total(u, f.layer + i * s)
    return dense.invert_generator(u, f.square, f.exits)


cdef int double_layer(Fluid* f, double width) noexcept nogil:
    cdef Py_ssize_t i, u = f.u, d = f.d, n = f.n, s = f.stride
    cdef double* A = f.layer
    cdef double* below = A + u * s  # the rows of falls
    cdef double* B = f.doubled
    cdef int status = crossings(f, A + u, s, False)
    # The rises and the falls through the middle.
    dense.gemm(u, u, u, 1, A, s, f.square, u, 0, f.rises, u)
    dense.gemm(d, u, d, 1, below + u, s, below, s, 0, B, u)
    dense.multiply(d, u, u, B, f.square, f.rises + u * u)
    dense.gemm(n, d, u, 1, f.rises, u, A + u, s, 0, f.falls, d)
    place(d, d, 1, below + u, s, f.falls + u * d, d)
    # The upper half.
    dense.gemm(n, u, u, 1, f.rises, u, A, s, 0, B, s)
    dense.gemm(n, 2, u, 1, f.rises, u, A + n, s, 0, B + n, s)
    place(d, u, 1, below, s, B + u * s, s)
    place(d, 2, 1, below + n, s, B + u * s + n, s)
    for i in range(n):
        B[i * s + n + 1] += width * B[i * s + n]
        dense.zero(d, B + i * s + u)
    # The lower half.
    dense.gemm(n, d + 2, d, 1, f.falls, d, below + u, s, 1, B + u, s)
    place(u, d + 2, 1, A + u, s, B + u, s)
    conserve(n, n, B, s)
    f.layer, f.doubled = B, A
    return status


cdef int sweep_down(
    Fluid* f, Py_ssize_t count, const double* widths, const double* staying, double thin,
    double* back, double* kept,
) except -1 nogil:
    # Leaves in `back` the state in which a rise from 0 returns there. For each layer, `kept` gets
    # the rises through its top and its two sums, for each rise through its bottom.
    cdef Py_ssize_t j, doublings, u = f.u, d = f.d, n = f.n, s = f.stride
    cdef double width
    cdef double* own
    dense.zero(u * u, f.square)
    place(u, u, -1, f.refusing, n, f.square, u)
    cdef int status = dense.invert(u, f.square)
    dense.gemm(u, d, u, 1, f.square, u, f.refusing + u, n, 0, back, d)
    for j in range(count - 1, -1, -1):
        width, doublings, own = widths[j], 0, kept + j * u * (u + 2)
        while width * f.fastest > thin and doublings < 200:
            width, doublings = width / 2, doublings + 1
        dense.tick(&f.spent, 8.0 * n * n * n * (doublings + 1))
        status = status or thin_layer(f, width, staying[j])
        for _ in range(doublings):
            status = status or double_layer(f, width)
            width *= 2
        status = status or crossings(f, back, d, True)
        if status:
            return status
        dense.gemm(u, u, u, 1, f.layer, s, f.square, u, 0, own, u)
        dense.multiply(u, d, u, own, back, f.falls)
        dense.gemm(u, d + 2, d, 1, f.falls, d, f.layer + u * s + u, s, 1, f.layer + u, s)
        dense.zero(u * d, back)
        place(u, d, 1, f.layer + u, s, back, d)
        conserve(u, d, back, d)
        place(u, 2, 1, f.layer + n, s, own + u * u, 2)
    return dense.OK


cdef int sweep_up(
    Queue* q, Fluid* f, Py_ssize_t count, const double* back, const double* kept, double* out,
) except -1 nogil:
    cdef Py_ssize_t i, j, c = q.pool.servers, a = q.phases, u = f.u, d = f.d
    dense.copy(d * d, q.levels[c - 1].local, f.square)
    dense.add_product(d, d, u, q.levels[c - 1].up, back, f.square)
    q.levels[c - 1].local = f.square
    cdef int status = chains.solve_finite(c, q.levels, chains.AUTO, q.pi, NULL)
    if status:
        return status
    cdef double at_once = 0, size, height = 0, highest = 0
    cdef double* heights = out + 2 * count + 1
    for i in range(q.states // a):
        at_once += dense.dot(a, q.pi + i * a, f.arriving + u)
    dense.vecmat(d, u, q.pi + q.states - d, q.levels[c - 1].up, f.exits)
    dense.zero(3 * count, out + 1)
    for j in range(count):  # in overload the density can outgrow a float
        if not (size := dense.norm(u, f.exits)):
            break
        dense.scale(u, 1 / size, f.exits)
        height += log(size)
        heights[j], highest = height, fmax(height, highest)
        dense.vecmat(u, 2, f.exits, kept + j * u * (u + 2) + u * u, out + 1 + 2 * j)
        dense.vecmat(u, u, f.exits, kept + j * u * (u + 2), f.rises)
        dense.copy(u, f.rises, f.exits)
    out[0] = size = at_once * exp(-highest)
    for j in range(count):
        dense.scale(2, exp(heights[j] - highest), out + 1 + 2 * j)
        size += out[1 + 2 * j]
    dense.scale(2 * count + 1, 1 / size, out)
    return dense.OK if isfinite(dense.norm(2 * count + 1, out)) else dense.SINGULAR


def solve(D0, D1, Servers servers not None, widths, staying, double thin):
    """The share of the arrivals that find a free server, and a row for each layer; or None.

    A row has the share that are offered a wait in the layer, and that share times their mean
    height in it. ``thin`` bounds the width that is doubled, times the fastest rate.
    """
    cdef Queue q
    cdef Fluid f
    cdef Py_ssize_t i, count = len(widths), a = len(D0), c = servers.pool.servers
    if not (a and c and count and thin > 0):
        raise ValueError("there must be a phase, a server and a layer")
    memset(&q, 0, sizeof(q))
    memset(&f, 0, sizeof(f))
    q.phases, q.D0, q.D1, q.pool = a, data_of(D0, a * a), data_of(D1, a * a), servers.pool
    q.last, q.capacity, q.order = c, c, a * q.pool.sizes[c]
    for i in range(c):
        q.states += a * q.pool.sizes[i]
    cdef const double* width = data_of(widths, count)
    cdef const double* stays = data_of(staying, count)
    cdef Py_ssize_t u = q.order, d = a * q.pool.sizes[c - 1], n = u + d
    f.u, f.d, f.n, f.stride = u, d, n, n + 2
    cdef cnp.ndarray out = empty(3 * count + 1)
    cdef double* memory = <double*>calloc(
        6 * n * (n + 1) + u * d + q.states + count * u * (u + 2), sizeof(double))
    if not memory:
        raise MemoryError
    cdef double* cursor = memory
    f.refusing, f.staying = take(&cursor, n * n), take(&cursor, n * n)
    f.layer, f.doubled = take(&cursor, n * (n + 2)), take(&cursor, n * (n + 2))
    f.rises, f.falls, f.square = take(&cursor, n * u), take(&cursor, n * d), take(&cursor, n * n)
    f.arriving, f.exits, q.pi = take(&cursor, n), take(&cursor, n), take(&cursor, q.states)
    cdef double* back = take(&cursor, u * d)
    cdef int status
    cdef size_t mode = dense.flush_subnormals()
    try:
        with nogil:
            status = build(&q)
            if not status:
                describe(&q, &f)
                status = sweep_down(&f, count, width, stays, thin, back, cursor)
            if not status:
                status = sweep_up(&q, &f, count, back, cursor, values_of(out))
    finally:
        dense.restore_subnormals(mode)
        free(q.levels)
        free(q.blocks)
        free(memory)
    if status == dense.NO_MEMORY:
        raise MemoryError
    return None if status else (float(out[0]), out[1 : 2 * count + 1].reshape(count, 2))
