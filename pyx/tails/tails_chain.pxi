# One station's chain, together with the phases of the streams that reach or pass it.


cdef extern from "tails/levels.h" nogil:
    ctypedef struct tail_chain:
        Py_ssize_t phases, states, rank, kinds, top
        const double* silent
        const double* start
        const double* finish
        const double* restart
        const double* arriving

    ctypedef struct tail_factors:
        pass

    size_t tail_lay_out(const tail_chain*, double* memory, tail_factors*)
    int tail_stationary(tail_factors*, const double* below, const double* full, double*) except -1
    int tail_factor(
        tail_factors*, const double* below, const double* full, double served, double shift,
        bint steady) except -1
    void tail_solve_left(const tail_factors*, const double* given, double* x)
    void tail_solve_right(const tail_factors*, const double* given, double* x)
    void tail_project(
        const tail_chain*, const double* below, Py_ssize_t count, const double** passing,
        Py_ssize_t k, const double* rows, Py_ssize_t width, const double* columns, double* work,
        double* products)

cdef enum:
    BLENDS = 5

# A full buffer may add so much to the logarithm of a transform.
cdef double DRAINED = 5.0


@cython.final
cdef class Moves:
    """The servers' moves with n jobs present, on states of one number. The last n holds beyond.

    Diagonals are implied, and what a row of ``start`` lacks leads to the first state.
    """

    cdef tail_chain chain
    cdef cnp.ndarray memory

    def __init__(self, silent, finish, start):
        cdef Py_ssize_t i, kinds = len(start), s = len(start[0]), size = kinds * s * s
        self.memory = empty(3 * size + s)
        cdef double* own = values_of(self.memory)
        cdef double* begun = own + size
        cdef double* ends = own + 2 * size
        dense.copy(size, data_of(silent, size), own)
        dense.copy(size, data_of(start, size), begun)
        dense.copy(size, data_of(finish, size), ends)
        dense.zero(s * s, ends)
        for i in range(kinds * s):
            own[i * s + i % s] = 0
            own[i * s + i % s] = -dense.total(s, own + i * s) - dense.total(s, ends + i * s)
            begun[i * s] += 1 - dense.total(s, begun + i * s)
        self.chain = tail_chain(0, s, s, kinds, 0, own, begun, ends, NULL, NULL)
        if s > 1 and has_one_restart(kinds * s, s, ends, ends + size):
            self.chain.rank, self.chain.restart = 1, ends + size
            for i in range(kinds * s):
                ends[i] = dense.total(s, ends + i * s)


cdef bint has_one_restart(Py_ssize_t rows, Py_ssize_t s, const double* finish, double* restart):
    cdef Py_ssize_t i, j, largest = 0
    cdef double rate
    for i in range(rows):
        if fabs(dense.total(s, finish + i * s)) > fabs(dense.total(s, finish + largest * s)):
            largest = i
    dense.copy(s, finish + largest * s, restart)
    dense.scale(s, 1 / dense.total(s, restart), restart)
    for i in range(rows):
        rate = dense.total(s, finish + i * s)
        for j in range(s):
            if not fabs(finish[i * s + j] - rate * restart[j]) <= 1e-13 * fabs(rate):
                return False
    return True


cdef Moves NO_SERVER = Moves(np.zeros((1, 1, 1)), np.zeros((1, 1, 1)), np.ones((1, 1, 1)))


@cython.final
cdef class Chain:
    """A station with room for ``levels`` jobs, which takes the events at the place ``own``.

    Without ``servers`` it is the streams alone, which all pass. ``found`` is the rate of the
    arrivals that find each number of jobs. ``decay`` is by how much the logarithm of their tail
    falls a place, short of the full station.
    """

    cdef readonly cnp.ndarray found
    cdef readonly double decay
    cdef tail_chain chain
    cdef tail_factors factors
    cdef Phases streams
    cdef Py_ssize_t own, size
    cdef double* usual
    # The moves of the phases that leave the jobs as they are, below the top and at it.
    cdef double* below
    cdef double* full
    cdef double* rates  # of each of the streams
    cdef object kept

    def __init__(
        self, generator, events, Py_ssize_t own=-1, Moves servers=None, Py_ssize_t levels=0
    ):
        self.streams, self.own = phases_of(generator, events), own
        if servers is None:
            servers, self.own, levels = NO_SERVER, -1, 0
        elif not (0 <= own < self.streams.marks and levels > 0 and servers.chain.kinds > 1):
            raise ValueError("a station needs arrivals, a server and room for a job")
        cdef Py_ssize_t i, m = self.streams.size
        self.chain = servers.chain
        self.chain.phases, self.chain.top = m, levels
        self.size = (levels + 1) * m * self.chain.states
        cdef size_t room = tail_lay_out(&self.chain, NULL, &self.factors)
        cdef cnp.ndarray memory = empty(room + self.size + 2 * m * m + self.streams.marks + 2 * m)
        self.kept = generator, events, servers, memory
        tail_lay_out(&self.chain, values_of(memory), &self.factors)
        self.usual = values_of(memory) + room
        self.below = self.usual + self.size
        self.full, self.rates = self.below + m * m, self.below + 2 * m * m
        dense.copy(m * m, self.streams.generator, self.full)
        for i in range(m):
            self.full[i * m + i] = 0
            self.full[i * m + i] = -dense.total(m, self.full + i * m)
        dense.copy(m * m, self.full, self.below)
        if levels:
            self.chain.arriving = self.streams.events + own * m * m
            dense.axpy(m * m, -1, self.chain.arriving, self.below)
        cdef int status
        cdef size_t mode = dense.flush_subnormals()
        try:
            with nogil:
                status = tail_stationary(&self.factors, self.below, self.full, self.usual)
        finally:
            dense.restore_subnormals(mode)
        check(status)
        cdef double total = dense.total(self.size, self.usual)
        check(not isfinite(total) or total == 0)
        dense.scale(self.size, 1 / total, self.usual)
        self.count_arrivals(self.rates + self.streams.marks)

    cdef count_arrivals(self, double* work):
        cdef Py_ssize_t k, n, m = self.chain.phases, s = self.chain.states, top = self.chain.top
        cdef double* mass = work + m
        dense.zero(m, mass)
        for n in range((top + 1) * s):
            dense.axpy(m, 1, self.usual + n * m, mass)
        for k in range(self.streams.marks):
            dense.row_sums(m, m, self.streams.events + k * m * m, work)
            self.rates[k] = dense.dot(m, mass, work)
        if not top:
            return
        self.found = np.zeros(top + 1)
        cdef double* found = values_of(self.found)
        dense.row_sums(m, m, self.chain.arriving, work)
        for n in range((top + 1) * s):
            found[n // s] += dense.dot(m, self.usual + n * m, work)
        cdef Py_ssize_t last = max(top * 7 // 8, 1), first = min(top * 5 // 8, last - 1)
        cdef double far = fabs(dense.total(top + 1 - last, found + last)) + 1e-300
        cdef double near = fabs(dense.total(top + 1 - first, found + first)) + 1e-300
        self.decay = log(near / far) / (last - first)

    def outflow(self, ways, cnp.ndarray tilts, server, double servers, effort):
        """The generator, events and misfit of a few phases for all that goes on from the station.

        For each of its marks, ``ways`` has the shares of the departures and of the refusals, and
        the place of the stream that passes to it, or -1. ``server`` is one that never rests.
        """
        cdef Reduction reduction = Reduction(tilts, effort)
        cdef cnp.ndarray table = self.table_of(ways, reduction.marks)
        cdef const double* way = values_of(table)
        cdef Phases one = phases_of(server.generator, server.events)
        cdef Py_ssize_t t, j, b, marks = self.streams.marks
        cdef cnp.ndarray work = empty(marks + 3 * max(one.size, self.streams.size) ** 2)
        cdef double* inflow = values_of(work)
        cdef double leaving, refused, passed, rest, z, bound
        # Beyond the station's own decay, a blend holds only once a full buffer has drained.
        cdef double most = exp(fmax(self.decay, 0) + DRAINED / self.chain.top)
        for t in range(reduction.count):
            leaving = refused = 1
            for j in range(marks):
                inflow[j] = 1
            for j in range(reduction.marks):
                z = reduction.tilts[t * reduction.marks + j]
                leaving += (z - 1) * way[3 * j]
                refused += (z - 1) * way[3 * j + 1]
                if way[3 * j + 2] >= 0:
                    inflow[<Py_ssize_t>way[3 * j + 2]] = z
            # Departures are no more than the arrivals, nor than the services, nor than any blend.
            reduction.shifts[t] = INFINITY
            for b in range(BLENDS):
                passed = pow(fmin(leaving, most), b / (BLENDS - 1.0))
                inflow[self.own], rest = fmax(passed, refused), leaving / passed
                bound = growth_at(&self.streams, inflow, inflow + marks)
                bound += servers * growth_at(&one, &rest, inflow + marks)
                reduction.shifts[t] = fmin(reduction.shifts[t], bound)
        return self.reduce(reduction, way, effort.margin)

    def shrunk(self, cnp.ndarray tilts, bounds, effort):
        """The same for streams alone, whose growth rates at the tilts are ``bounds``."""
        cdef Reduction reduction = Reduction(tilts, effort)
        ways = [(0, 0, k) for k in range(self.streams.marks)]
        cdef cnp.ndarray table = self.table_of(ways, reduction.marks)
        dense.copy(reduction.count, data_of(bounds, reduction.count), reduction.shifts)
        return self.reduce(reduction, values_of(table), effort.margin)

    cdef cnp.ndarray table_of(self, ways, Py_ssize_t marks):
        if len(ways) != marks or not all([-1 <= way[2] < self.streams.marks for way in ways]):
            raise ValueError("the ways do not match the marks")
        cdef cnp.ndarray table = np.array(ways, float)
        data_of(table, 3 * marks)
        return table

    cdef tuple reduce(self, Reduction reduction, const double* way, double margin):
        cdef Py_ssize_t i, j, t, m = self.chain.phases, marks = reduction.marks
        cdef Py_ssize_t k = reduction.snapshots + 1, width = (k + 3) & ~3, area = k * width
        cdef Py_ssize_t level = m * self.chain.states * width
        cdef cnp.ndarray memory = empty(
            (2 * k + 2) * self.size + (4 + marks) * area + 6 * level + 2 * m * m)
        cdef cnp.ndarray pointers = np.zeros(marks, np.uintp)
        cdef const double** passing = <const double**>cnp.PyArray_DATA(pointers)
        cdef double* rows = values_of(memory)
        cdef double* columns = rows + k * self.size
        cdef double* products = columns + k * self.size
        cdef double* work = products + (4 + marks) * area
        cdef double refused = values_of(self.found)[self.chain.top] if self.chain.top else 0
        cdef double served = self.rates[self.own] - refused if self.chain.top else 0, rate, z
        for j in range(marks):
            rate, i = served * way[3 * j] + refused * way[3 * j + 1], <Py_ssize_t>way[3 * j + 2]
            if i >= 0:
                passing[j], rate = self.streams.events + i * m * m, rate + self.rates[i]
            for t in range(reduction.count):
                z = reduction.tilts[t * marks + j]
                reduction.shifts[t] += margin * (z - 1) * log(z) * rate
        cdef int status
        cdef size_t mode = dense.flush_subnormals()
        try:
            with nogil:
                status = self.snapshots(reduction, way, passing, rows, columns, work)
                if not status:
                    tail_project(
                        &self.chain, self.below, marks, passing, k, rows, width, columns, work,
                        products)
        finally:
            dense.restore_subnormals(mode)
        check(status)
        check(not isfinite(dense.norm((4 + marks) * area, products)))
        cdef double* out
        for i in range(k):
            if i:
                dense.copy(k - 1, products + i * width + 1, reduction.hankel + (i - 1) * (k - 1))
            dense.copy(k, products + area + i * width, reduction.whole.generator + i * k)
            reduction.whole.generator[i * k] = 0
            for j in range(marks):
                out = reduction.whole.events + (j * k + i) * k
                dense.copy(k, products + (4 + j) * area + i * width, out)
                dense.axpy(k, way[3 * j], products + 2 * area + i * width, out)
                dense.axpy(k, way[3 * j + 1], products + 3 * area + i * width, out)
        dense.zero(k, reduction.whole.generator)
        return reduction.result()

    cdef int snapshots(
        self, Reduction reduction, const double* way, const double** passing, double* rows,
        double* columns, double* work,
    ) except -1 nogil:
        # Where a tilted past leaves the chain, and what each state is worth to a tilted future.
        cdef Py_ssize_t t, j, i, power, k = 0, size = self.size, area = self.chain.phases ** 2
        cdef double* past = work
        cdef double* future = work + size
        cdef double* below = work + 2 * size
        cdef double* full = below + area
        cdef double* row
        cdef double* column
        cdef double served, refused, change, scale, total, worth
        cdef int status
        dense.copy(size, self.usual, rows)
        for i in range(size):
            columns[i] = 1
        for t in range(reduction.count):
            served = refused = 1
            dense.copy(area, self.below, below)
            for j in range(reduction.marks):
                change = reduction.tilts[t * reduction.marks + j] - 1
                served, refused = served + change * way[3 * j], refused + change * way[3 * j + 1]
                if passing[j]:
                    dense.axpy(area, change, passing[j], below)
            dense.copy(area, below, full)
            if self.chain.top:
                dense.axpy(area, refused, self.chain.arriving, full)
            status = tail_factor(&self.factors, below, full, served, reduction.shifts[t], False)
            if status:
                return status
            dense.copy(size, self.usual, past)
            dense.copy(size, columns, future)
            for power in range(reduction.powers):
                k += 1
                row, column = rows + k * size, columns + k * size
                tail_solve_left(&self.factors, past, row)
                tail_solve_right(&self.factors, future, column)
                reduction.known[k - 1] = dense.total(size, row)
                total, worth = 1 / reduction.known[k - 1], 1 / dense.dot(size, self.usual, column)
                for i in range(size):
                    past[i], future[i] = row[i] * total, column[i] * worth
                scale = 1 / sqrt(fabs(dense.dot(size, past, future)))
                for i in range(size):
                    row[i] = (past[i] - self.usual[i]) * scale
                    column[i] = (future[i] - 1) * scale
        return 0
