# For each station, the part of the network upstream in which its traffic's paths branch. These are
# the stations over which (8) is solved.

cdef extern from "multiscale/constants.h":
    enum:
        MORE_STATIONS "QC_MORE_STATIONS"
        LINKS_PER_INLET "QC_LINKS_PER_INLET"
        MORE_LINKS "QC_MORE_LINKS"
    const double FAINTEST "QC_FAINTEST_PATH"


# A link as it is kept: its number among all inlets, and its receiver's place in the neighbourhood.
# They are sorted by the senders' places, which therefore need not be kept.
cdef struct Tie:
    int inlet, receiver


cdef struct Ties:
    Tie* first
    int count


cdef struct Step:
    int sender, outlet, receiver, inlet


# Walks upstream from one station after another, along the strongest paths first.
cdef struct Search:
    Rows inlets
    int* place
    int* found
    int* marks
    int* open  # the places whose inlets may still be followed
    double* gain
    Step* steps
    Step* sorted
    int stations, count


cdef inline Py_ssize_t degree(const Search* s, int k) noexcept nogil:
    return s.inlets.starts[s.found[k] + 1] - s.inlets.starts[s.found[k]]


cdef inline void follow_inlets(Search* s, int receiver) noexcept nogil:
    cdef Py_ssize_t at, sender, station = s.found[receiver]
    cdef int k
    for at in range(s.inlets.starts[station], s.inlets.starts[station + 1]):
        sender = s.inlets.ends[at] >> 1
        k = s.place[sender] - 1
        if k < 0:
            k, s.stations = s.stations, s.stations + 1
            s.place[sender], s.found[k], s.gain[k] = k + 1, sender, 0
        if k:
            s.gain[k] += s.inlets.shares[at] * s.gain[receiver]
        s.steps[s.count] = Step(k, s.inlets.ends[at] & 1, receiver, at)
        s.count += 1


cdef void explore(Search* s, int station) noexcept nogil:
    s.place[station], s.found[0], s.gain[0], s.stations, s.count = 1, station, 1, 1, 0
    follow_inlets(s, 0)
    cdef int k, at, best, kept, listed = s.stations, waiting = 0
    cdef Py_ssize_t budget = LINKS_PER_INLET * degree(s, 0) + MORE_LINKS
    cdef double most
    for k in range(1, listed):
        if s.gain[k] >= FAINTEST and s.count + degree(s, k) <= budget:
            follow_inlets(s, k)
    for _ in range(MORE_STATIONS):
        for k in range(listed, s.stations):
            s.open[waiting], waiting = k, waiting + 1
        listed, best, kept, most = s.stations, 0, 0, 0
        for at in range(waiting):
            k = s.open[at]
            if k:
                s.open[kept], kept = k, kept + 1
                if s.gain[k] > most and s.count + degree(s, k) <= budget:
                    best, most = kept, s.gain[k]
        if most < FAINTEST:
            break
        waiting, k = kept, s.open[best - 1]
        s.open[best - 1] = 0
        follow_inlets(s, k)
    for k in range(s.stations):
        s.place[s.found[k]] = 0


cdef void prune(Search* s) noexcept nogil:
    # Only what lies downstream of a fork, or of the station itself, needs its gain.
    cdef int at, k, kept = 0
    cdef int* ends = s.open
    cdef Step step
    cdef bint growing = True
    memset(ends, 0, (s.stations + 1) * sizeof(int))
    for at in range(s.count):
        ends[s.steps[at].sender + 1] += 1
    for k in range(s.stations):
        s.marks[k] = k == 0 or ends[k + 1] > 1
        ends[k + 1] += ends[k]
    for at in range(s.count):
        k = s.steps[at].sender
        s.sorted[ends[k]], ends[k] = s.steps[at], ends[k] + 1
    for at in range(1, s.count):
        step, k = s.sorted[at], at
        while k and s.sorted[k - 1].sender == step.sender and (
            (s.sorted[k - 1].outlet - step.outlet) or (s.sorted[k - 1].receiver - step.receiver)
        ) > 0:
            s.sorted[k], k = s.sorted[k - 1], k - 1
        s.sorted[k] = step
    while growing:
        growing = False
        for at in range(s.count - 1, -1, -1):
            if s.marks[s.sorted[at].sender] and not s.marks[s.sorted[at].receiver]:
                s.marks[s.sorted[at].receiver] = growing = True
    for k in range(s.stations):
        kept += s.marks[k]
        s.marks[k] *= kept
    kept = 0
    for at in range(s.count):
        step = s.sorted[at]
        if s.marks[step.sender]:
            s.steps[kept].inlet, s.steps[kept].receiver = step.inlet, s.marks[step.receiver] - 1
            kept += 1
    s.count = kept


@cython.final
cdef class Neighbourhoods:
    """Those of all stations, which ``inlets`` feed. They are empty until ``search`` finds them."""

    cdef object kept
    cdef Py_ssize_t count
    cdef Rows inlets
    cdef Arena arena
    cdef Ties* ties
    cdef long taken

    def __init__(self, inlets):
        self.kept, self.count = inlets, len(inlets[0]) - 1
        self.inlets = rows_in(inlets, self.count)
        if self.inlets.starts[self.count] > 2**28:
            raise MemoryError
        self.ties = <Ties*>zeros(&self.arena, self.count, sizeof(Ties))

    def __dealloc__(self):
        cdef Py_ssize_t i
        for i in range(self.count if self.ties else 0):
            self.forget(i)
        give_back(&self.arena)

    cdef void forget(self, Py_ssize_t i) noexcept nogil:
        PyMem_RawFree(self.ties[i].first)
        self.ties[i] = Ties(NULL, 0)

    def search(self):
        """Several threads may call this at once, and then share the stations."""
        cdef Arena scratch = Arena(NULL)
        try:
            with nogil:
                self.search_all(&scratch)
        finally:
            threads.swap(&self.taken, self.count)
            give_back(&scratch)

    cdef int search_all(self, Arena* scratch) except -1 nogil:
        cdef Py_ssize_t i, k, start, widest = 0, lot = 128, done = 0
        cdef Search s
        cdef Tie* ties
        for i in range(self.count):
            widest = max(widest, self.inlets.starts[i + 1] - self.inlets.starts[i])
        cdef Py_ssize_t room = LINKS_PER_INLET * widest + MORE_LINKS + 2
        s.inlets, s.gain = self.inlets, numbers(scratch, room)
        s.found = <int*>zeros(scratch, 3 * room + self.count, sizeof(int))
        s.marks, s.open, s.place = s.found + room, s.found + 2 * room, s.found + 3 * room
        s.steps = <Step*>zeros(scratch, 2 * room, sizeof(Step))
        s.sorted = s.steps + room
        while True:
            start, done = threads.add(&self.taken, lot) - lot, done + 1
            if start >= self.count:
                return 0
            if not done % 32:
                dense.poll()
            for i in range(start, min(start + lot, self.count)):
                explore(&s, i)
                prune(&s)
                if not s.count:
                    continue
                ties = <Tie*>PyMem_RawMalloc(s.count * sizeof(Tie))
                if not ties:
                    out_of_memory()
                self.ties[i] = Ties(ties, s.count)
                for k in range(s.count):
                    ties[k] = Tie(s.steps[k].inlet, s.steps[k].receiver)

    cdef inline int sender(self, Tie tie) noexcept nogil:
        return self.inlets.ends[tie.inlet] >> 1

    cdef ts.Neighbourhood spell_out(self, int i, int* stations, ts.Link* links) noexcept nogil:
        # There must be room for a link for each tie, and for one more station than that.
        cdef int k, place = 0
        cdef Tie tie
        cdef ts.Neighbourhood near
        stations[0] = i
        for k in range(self.ties[i].count):
            tie = self.ties[i].first[k]
            place += self.sender(tie) != stations[place]
            stations[place] = self.sender(tie)
            links[k].sender, links[k].outlet = place, self.inlets.ends[tie.inlet] & 1
            links[k].receiver, links[k].share = tie.receiver, self.inlets.shares[tie.inlet]
        near.stations, near.links = place + 1, self.ties[i].count
        near.station, near.link = stations, links
        return near
