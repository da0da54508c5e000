"""Chains that go down one level at a time and up by several: the M/G/1 type.

A level's blocks are stacked as down, local, up by 1, ..., up by b. The diagonal of `local` is
ignored, so they may hold rates or probabilities. Nothing is subtracted unless an entry is negative.
"""

import numpy as np

from libc.math cimport fabs, frexp, isfinite, ldexp, pow
from libc.stdlib cimport free, realloc

cimport dense

cdef enum:
    FULL = 100

SINGULAR = dense.SINGULAR
TOO_LARGE = FULL

# Two matrices this close, entry by entry, differ by rounding alone.
cdef double SETTLED = 2e-15
cdef double RESCALE_ABOVE = 1e60


cdef Py_ssize_t largest_step(const double[:, :, ::1] blocks) except -1:
    if blocks.shape[0] < 3 or blocks.shape[1] != blocks.shape[2] or not blocks.shape[1]:
        raise ValueError("expected the square blocks down, local, up, ...")
    return blocks.shape[0] - 2


cdef inline bint settled(Py_ssize_t n, const double* x, const double* y) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        if not fabs(x[i] - y[i]) <= SETTLED * fabs(y[i]):
            return False
    return True


cdef void fold(
    Py_ssize_t m, Py_ssize_t b, const double* blocks, const double* G, double* S
) noexcept nogil:
    """S[k] = up[k] + S[k + 1] G for k = b, ..., 0, where up[0] is the local block."""
    cdef Py_ssize_t k, mm = m * m
    dense.copy((b + 1) * mm, blocks + mm, S)
    for k in range(b - 1, -1, -1):
        dense.add_product(m, m, m, S + (k + 1) * mm, G, S + k * mm)


def folded(const double[:, :, ::1] blocks, const double[:, ::1] G):
    """The rates S[k] at which a level's moves first come down to k levels above it."""
    cdef Py_ssize_t b = largest_step(blocks), m = blocks.shape[1]
    if G.shape[0] != m or G.shape[1] != m:
        raise ValueError("G does not fit the blocks")
    cdef double[:, :, ::1] S = np.empty((b + 1, m, m))
    with nogil:
        fold(m, b, &blocks[0, 0, 0], &G[0, 0], &S[0, 0, 0])
    return np.asarray(S)


def iterate(const double[:, :, ::1] blocks, double[:, ::1] G, double tol, Py_ssize_t max_iter):
    """Repeat G := (-S[0])^-1 down in place, from a stochastic G. Returns (steps, converged).

    It gives up as soon as its progress shows that `max_iter` steps will not do.
    """
    cdef Py_ssize_t b = largest_step(blocks), m = blocks.shape[1], mm = m * m, step = 0, i
    if G.shape[0] != m or G.shape[1] != m:
        raise ValueError("G does not fit the blocks")
    cdef double[::1] work = np.empty((b + 1) * mm + m)
    cdef double* S = &work[0]
    cdef double* exits = S + (b + 1) * mm
    cdef double* g = &G[0, 0]
    cdef double spent = 0, change = 0, earlier = 0
    cdef bint converged = False
    with nogil:
        dense.row_sums(m, m, &blocks[0, 0, 0], exits)
        while step < max_iter and not converged:
            dense.tick(&spent, (b + 2.0) * mm * m + 50 * b)
            fold(m, b, &blocks[0, 0, 0], g, S)
            if dense.invert_generator(m, S, exits):
                break
            dense.multiply(m, m, m, S, &blocks[0, 0, 0], S + mm)
            change = 0
            for i in range(mm):
                change = max(change, fabs(S[mm + i] - g[i]))
            if not isfinite(dense.norm(mm, S + mm)):
                break
            dense.copy(mm, S + mm, g)
            step += 1
            converged = change <= tol
            if step % 8 == 0:
                if step > 8 and change * pow(change / earlier, (max_iter - step) / 8.0) > tol:
                    break
                earlier = change
    return step, converged


cdef class Elimination:
    """Censors a chain from its top level down, and then recovers its probabilities upwards."""

    cdef const double[:, :, :, ::1] blocks
    cdef const int[::1] kinds
    cdef Py_ssize_t m, b, levels, used, room, max_entries
    # Each slot holds G and N = (-S[0])^-1. Levels share one once these have settled.
    cdef double* slots
    cdef int[::1] slot
    cdef double[::1] work
    cdef double spent

    def __dealloc__(self):
        free(self.slots)

    cdef inline const double* block(self, Py_ssize_t n, Py_ssize_t k) noexcept nogil:
        return &self.blocks[self.kinds[n], k, 0, 0]

    cdef inline double* G(self, Py_ssize_t n) noexcept nogil:
        return self.slots + 2 * self.m * self.m * self.slot[n]

    cdef inline bint repeats(self, Py_ssize_t n) noexcept nogil:
        """Whether level n has the blocks, and sees the G, that level n + 1 does."""
        return (
            n + 1 < self.levels
            and self.kinds[n] == self.kinds[n + 1]
            and self.slot[n + 1] == self.slot[n + self.b + 1]
        )

    cdef int reserve(self) noexcept nogil:
        cdef Py_ssize_t size = 2 * self.m * self.m, most = self.max_entries // size
        if self.used < self.room:
            return dense.OK
        if self.used >= most:
            return FULL
        self.room = min(2 * self.room + 16, most, self.levels + 1)
        cdef double* larger = <double*>realloc(self.slots, self.room * size * sizeof(double))
        if not larger:
            return dense.NO_MEMORY
        self.slots = larger
        return dense.OK

    cdef double* censored(self, Py_ssize_t n) noexcept nogil:
        """The moves within level n when the levels above it are not watched."""
        cdef Py_ssize_t k, m = self.m, mm = m * m
        cdef double* S = &self.work[0]
        cdef double* lower = S + mm
        dense.copy(mm, self.block(n, self.b + 1), S)
        for k in range(self.b, 0, -1):
            dense.copy(mm, self.block(n, k), lower)
            dense.add_product(m, m, m, S, self.G(n + k), lower)
            S, lower = lower, S
        return S

    cdef int descend(self, const double* beyond, double* first) except -1 nogil:
        cdef Py_ssize_t n, m = self.m, mm = m * m
        cdef double* N
        cdef double* exits = &self.work[2 * mm]
        cdef int status = self.reserve()
        if status:
            return status
        dense.copy(mm, beyond, self.slots)
        self.used = 1
        for n in range(self.levels - 1, 0, -1):
            self.slot[n] = self.slot[n + 1]
            if self.repeats(n):
                continue
            dense.tick(&self.spent, (self.b + 2.0) * mm * m + 50 * self.b)
            N = self.censored(n)
            dense.row_sums(m, m, self.block(n, 0), exits)
            status = dense.invert_generator(m, N, exits) or self.reserve()
            if status:
                return status
            if n + 1 < self.levels and self.kinds[n] == self.kinds[n + 1]:
                if settled(mm, N, self.G(n) + mm):
                    continue
            self.slot[n] = self.used
            self.used += 1
            dense.multiply(m, m, m, N, self.block(n, 0), self.G(n))
            dense.copy(mm, N, self.G(n) + mm)
        return dense.stationary(m, self.censored(0), first)

    cdef int ascend(self, double* pi, int* exponents) except -1 nogil:
        # Until its turn comes, a level's row of pi gathers what flows in from the levels below.
        cdef Py_ssize_t n, k, i, m = self.m, b = self.b, mm = m * m
        cdef double* row
        cdef double* flow = &self.work[0]
        cdef double* spare = flow + m
        cdef double* S = &self.work[2 * mm + m]
        cdef double* wide = S + (b + 1) * mm
        cdef int shift, exponent = 0, cached = -1
        for n in range(self.levels):
            dense.tick(&self.spent, (b + 1.0) * mm + 20)
            row = pi + n * m
            if n:
                dense.copy(m, row, flow)
                dense.vecmat(m, m, flow, self.G(n) + mm, row)
            if dense.norm(m, row) > RESCALE_ABOVE:
                frexp(dense.norm(m, row), &shift)
                dense.scale((b + 1) * m, ldexp(1, -shift), row)
                exponent += shift
            exponents[n] = exponent
            if self.repeats(n):
                if cached != self.slot[n + 1]:
                    cached = self.slot[n + 1]
                    fold(m, b, self.block(n, 0), self.G(n + 1), S)
                    for k in range(b):
                        for i in range(m):
                            dense.copy(m, S + (k + 1) * mm + i * m, wide + (i * b + k) * m)
                for i in range(m):
                    dense.axpy(b * m, row[i], wide + i * b * m, row + m)
                continue
            for k in range(b, 0, -1):
                dense.vecmat(m, m, row, self.block(n, k + 1), spare)
                if k < b:
                    dense.add_product(1, m, m, flow, self.G(n + k + 1), spare)
                dense.axpy(m, 1, spare, row + k * m)
                flow, spare = spare, flow
        for n in range(self.levels):
            if exponents[n] != exponent:
                dense.scale(m, ldexp(1, exponents[n] - exponent), pi + n * m)
        return dense.OK


def solve(const double[:, :, :, ::1] blocks, const int[::1] kinds, const double[:, ::1] beyond,
          Py_ssize_t max_entries):
    """(status, pi), unnormalised, for the levels whose blocks are `blocks[kinds[n]]`.

    `beyond` is G for every level past the last: the identity for a finite chain. Rows for b of
    those follow in pi, with the rates at which the given levels feed them.
    """
    cdef Py_ssize_t levels = kinds.shape[0]
    if not levels or not 0 <= np.min(kinds) <= np.max(kinds) < blocks.shape[0]:
        raise ValueError("each level needs one of the kinds of blocks")
    cdef Py_ssize_t b = largest_step(blocks[0]), m = blocks.shape[2]
    if beyond.shape[0] != m or beyond.shape[1] != m:
        raise ValueError("G does not fit the blocks")
    cdef Elimination chain = Elimination()
    chain.blocks, chain.kinds, chain.max_entries = blocks, kinds, max_entries
    chain.m, chain.b, chain.levels = m, b, levels
    chain.slot = np.zeros(levels + b + 1, dtype=np.intc)
    chain.work = np.empty((2 * b + 3) * m * m + m)
    cdef double[:, ::1] pi = np.zeros((levels + b, m))
    cdef int[::1] exponents = np.empty(levels, dtype=np.intc)
    cdef int status
    cdef size_t mode = dense.flush_subnormals()
    try:
        with nogil:
            status = chain.descend(&beyond[0, 0], &pi[0, 0])
            if status == dense.OK:
                chain.ascend(&pi[0, 0], &exponents[0])
    finally:
        dense.restore_subnormals(mode)
    if status == dense.NO_MEMORY:
        raise MemoryError
    return status, np.asarray(pi)


def ramaswami(const double[:, ::1] R, double[:, ::1] pi):
    """Add pi[n] R to the b rows after n, for each n in turn; R is R[1], ..., R[b] side by side."""
    cdef Py_ssize_t n, i, m = R.shape[0], width = R.shape[1]
    if not m or not width or width % m or pi.shape[1] != m:
        raise ValueError("R does not fit the levels")
    cdef double spent = 0
    cdef size_t mode = dense.flush_subnormals()
    try:
        with nogil:
            for n in range(pi.shape[0] - width // m):
                dense.tick(&spent, m * width + 20)
                for i in range(m):
                    dense.axpy(width, pi[n, i], &R[i, 0], &pi[n + 1, 0])
    finally:
        dense.restore_subnormals(mode)
