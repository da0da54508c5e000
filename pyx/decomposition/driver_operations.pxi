# A method's operations as the driver calls them. These call the methods of a `Decomposition`, with
# the GIL. A subclass in another kernel can do without, and fall back on them for any one station.


cdef class Operations:
    """The streams and visits of one run of a ``Decomposition``."""

    def __init__(self, method):
        self.method, self.count = method, len(method.graph.arrays)
        self.streams, self.visits = {}, {}
        self.filled = <char*>zeros(&self.arena, SLOTS * self.count, 1)
        self.rough = <char*>zeros(&self.arena, self.count, 1)
        self.offered = numbers(&self.arena, 2 * self.count)
        self.tol = self.offered + self.count
        self.next_member = indices_in(method.wiring.next_member, self.count)

    def __dealloc__(self):
        give_back(&self.arena)

    cdef object stream_at(self, Py_ssize_t slot):
        return self.streams.get(slot)

    cdef int put(self, Py_ssize_t slot, stream) except -1:
        self.filled[slot] = stream is not None
        if stream is None:
            self.streams.pop(slot, None)
        else:
            self.streams[slot] = stream
        return 0

    cdef int record(self, Py_ssize_t i, visit) except -1:
        self.put(2 * i, visit.departures)
        self.put(2 * i + 1, visit.refused)
        self.offered[i] = visit.result.arrival_rate
        self.visits[i] = Report(visit.result, visit.warnings, visit.evidence)
        if self.post is not None:
            self.post.collect(i, visit.message)
        return 0

    cdef int clear(self, Py_ssize_t slot) except -1 nogil:
        with gil:
            return self.put(slot, None)

    cdef int copy(self, Py_ssize_t slot, Py_ssize_t to) except -1 nogil:
        with gil:
            return self.put(to, self.stream_at(slot))

    cdef int source(self, Py_ssize_t i) except -1 nogil:
        with gil:
            return self.put(SOURCES * self.count + i, self.method.source(i))

    cdef int poisson(self, double rate, Py_ssize_t to) except -1 nogil:
        with gil:
            return self.put(to, self.method.poisson(rate))

    cdef double rate(self, Py_ssize_t slot) except? -1 nogil:
        with gil:
            return self.method.rate(self.stream_at(slot))

    cdef int merge(self, Py_ssize_t i, const Part* parts, Py_ssize_t count) except -1 nogil:
        # One or more parts become the station's arrivals.
        cdef Py_ssize_t k
        with gil:
            streams = []
            for k in range(count):
                stream = self.stream_at(parts[k].slot)
                streams.append(
                    stream if parts[k].share == 1 else self.method.split(stream, parts[k].share))
            stream = streams[0] if count == 1 else self.method.merge(i, streams)
            return self.put(ARRIVALS * self.count + i, stream)

    cdef int thin(self, Py_ssize_t slot, double share) except -1 nogil:
        with gil:
            return self.put(slot, self.method.split(self.stream_at(slot), share))

    cdef int serve(self, Py_ssize_t i) except -1 nogil:
        # From the station's arrivals, which are used up, to its outlets.
        cdef Py_ssize_t slot = ARRIVALS * self.count + i
        with gil:
            if self.post is not None:
                self.post.deliver(i)
            self.record(i, self.method.serve(i, self.stream_at(slot)))
            return self.put(slot, None)

    cdef int rough_sweeps(self, const Py_ssize_t* loop, Py_ssize_t count) noexcept nogil:
        # So many first sweeps, whose guesses are poor anyway, save work. None of them is the last.
        return 0

    cdef int pass_over(self, Py_ssize_t i) except -1 nogil:
        # Nothing reaches the station.
        self.offered[i] = 0
        with gil:
            self.visits.pop(i, None)
            self.put(2 * i, None)
            return self.put(2 * i + 1, None)

    cdef int conclude(self, const Py_ssize_t* stations, Py_ssize_t count) except -1 nogil:
        # Other stations may now see what these did. A group's first member stands for it.
        cdef Py_ssize_t i, k
        with gil:
            members = []
            for k in range(count):
                i = stations[k]
                while i >= 0:
                    members.append(i)
                    i = self.next_member[i]
            self.method.conclude(members)
        return 0

    cdef int retire(self, Py_ssize_t i) except -1 nogil:
        # The station will not be visited again.
        return 0

    cdef Py_ssize_t width(self, Py_ssize_t slot) except -1 nogil:
        with gil:
            return len(self.method.coordinates(self.stream_at(slot)))

    cdef int coordinates(self, Py_ssize_t slot, Py_ssize_t width, double* values) except -1 nogil:
        with gil:
            found = np.ascontiguousarray(self.method.coordinates(self.stream_at(slot)), float)
            dense.copy(width, data_of(found, width), values)
        return 0

    cdef int restore(
        self, double rate, Py_ssize_t width, const double* values, Py_ssize_t like, Py_ssize_t to
    ) except -1 nogil:
        with gil:
            wanted = empty(width)
            dense.copy(width, values, values_of(wanted))
            return self.put(to, self.method.restore(rate, wanted, self.stream_at(like)))


@cython.final
@cython.no_gc
cdef class Report:
    """What is kept of a ``Visit``. Without its streams, those can be freed."""

    cdef readonly object result, warnings, evidence

    def __cinit__(self, result, warnings, evidence):
        self.result, self.warnings, self.evidence = result, warnings, evidence
