# The service side with equally many states at every level, for solvers that need that.

cimport dense
from qcore._kernels.servers cimport Pool


# Levels from kinds - 1 upwards are alike. Level n leads down by finish[n] restart.
cdef struct Padded:
    Py_ssize_t kinds, states, rank
    double* silent  # kinds x states x states
    double* finish  # kinds x states x rank
    double* restart  # rank x states
    double* start  # kinds x states x states, or NULL for identities


cdef inline Py_ssize_t padded_size(const Pool* pool, Py_ssize_t states) noexcept nogil:
    return (5 if pool.servers == 1 else 3 * pool.servers + 7) * states * states


cdef inline void place_block(
    Py_ssize_t rows, Py_ssize_t columns, const double* block, Py_ssize_t width, double* target,
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(rows):
        dense.copy(columns, block + i * columns, target + i * width)


cdef inline Padded pad(const Pool* pool, Py_ssize_t b, double* memory) noexcept nogil:
    # `b` is the most states of any level, and `memory` holds padded_size numbers.
    cdef Py_ssize_t i, n, size, below, above, c = pool.servers, square = b * b
    cdef Py_ssize_t kinds = 2 if c == 1 else c + 2, rank = pool.sizes[0] if c == 1 else b
    cdef Padded p = Padded(
        kinds, b, rank, memory, memory + kinds * square, memory + 2 * kinds * square, NULL)
    cdef const double* silent = pool.silent
    cdef const double* finish = pool.finish
    cdef const double* start = pool.start
    dense.zero(padded_size(pool, b), memory)
    if c == 1:
        # While the server idles, it keeps the phase in which its next job starts.
        dense.copy(square, silent + rank * rank, p.silent + square)
        dense.copy(b * rank, finish, p.finish + b * rank)
        dense.copy(rank * b, start, p.restart)
        return p
    p.start = p.restart + square
    dense.identity(b, p.restart)
    for n in range(kinds):
        size, below = pool.sizes[min(n, c)], pool.sizes[min(n - 1, c)] if n else 0
        place_block(size, size, silent, b, p.silent + n * square)
        for i in range(size, b):  # never entered, but a rate keeps the block regular
            p.silent[n * square + i * b + i] = -pool.rate
        place_block(size, below, finish if n <= c else pool.restart, b, p.finish + n * square)
        if n < c:
            above = pool.sizes[n + 1]
            place_block(size, above, start, b, p.start + n * square)
            silent += size * size
            finish += size * below
            start += size * above
        else:
            dense.identity(b, p.start + n * square)
    return p
