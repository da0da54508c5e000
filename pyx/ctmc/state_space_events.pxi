# What an event does to a state. It maps it to a short list of weighted states, through four steps:
# a job leaves, it is offered, blocked jobs follow it, and free servers start.

# The columns of the table of stations; analysis/ctmc/layout.py describes them.
cdef enum:
    SERVERS, CAPACITY, BLOCKS, PHASES, JOBS, BUSY, IDLE, HELD, LINE, SOURCE
    MOVES, ENDS, STARTS, ROUTES, OVERFLOW, ARRIVALS, SEEN, RESTING, READY, DRIFT, SATURATED

cdef enum:
    # The columns of the tally: three rates of jobs, and a mean number of servers
    REFUSED, ACCEPTED, DELAYED, HELD_WHILE_DOWN


class Deadlock(Exception):
    """The argument lists stations that wait for one another."""


cdef struct Outcomes:
    # Each has `stride` words: the state, and last whether the watched station lost a job.
    Py_ssize_t count
    Py_ssize_t room
    uint64_t* keys
    double* weights


cdef class Events(States):
    """The network's rules. List r of moves is entries starts[r] to starts[r + 1]."""

    cdef const int64_t[:, ::1] table
    cdef const int64_t[::1] starts, targets, sizes
    cdef const double[::1] values
    cdef Py_ssize_t stations, watched
    cdef int sender_bits
    cdef uint64_t* keys
    cdef int64_t* members
    cdef int64_t* position
    cdef Outcomes lists[2]
    cdef Outcomes* outcomes
    # While tallying, `weight` is the probability of the state that is being left.
    cdef bint tallying
    cdef double weight
    cdef double[:, ::1] flows
    cdef double[::1] seen

    def __init__(self, table, fields, starts, targets, sizes, values):
        States.__init__(self, fields)
        self.table, self.stations = table, len(table)
        self.starts, self.targets, self.sizes, self.values = starts, targets, sizes, values
        self.sender_bits = len(table).bit_length()
        self.outcomes = &self.lists[0]
        grow(&self.keys, 4 * self.stride * sizeof(uint64_t))
        grow(&self.members, 2 * self.stations * sizeof(int64_t))
        self.position = self.members + self.stations
        memset(self.position, -1, self.stations * sizeof(int64_t))

    def __dealloc__(self):
        free(self.keys)
        free(self.members)
        for k in range(2):
            free(self.lists[k].keys)
            free(self.lists[k].weights)

    cdef inline int64_t jobs(self, const uint64_t* key, int64_t i) noexcept nogil:
        return self.get(key, self.table[i, JOBS])

    cdef inline bint full(self, const uint64_t* key, int64_t i) noexcept nogil:
        return self.jobs(key, i) >= self.table[i, CAPACITY]

    cdef inline int push(self, const uint64_t* key, double weight) except -1 nogil:
        cdef Outcomes* out = self.outcomes
        cdef Py_ssize_t k
        for k in range(out.count):
            if same(out.keys + k * self.stride, key, self.stride):
                out.weights[k] += weight
                return 0
        if out.count == out.room:
            out.room = 2 * out.room + 16
            grow(&out.keys, out.room * self.stride * sizeof(uint64_t))
            grow(&out.weights, out.room * sizeof(double))
        self.copy(key, out.keys + out.count * self.stride)
        out.weights[out.count] = weight
        out.count += 1
        return 0

    cdef inline Outcomes* turn(self) noexcept nogil:
        # Returns the outcomes so far, and begins an empty list.
        cdef Outcomes* earlier = self.outcomes
        self.outcomes = &self.lists[earlier == &self.lists[0]]
        self.outcomes.count = 0
        return earlier

    cdef inline int64_t sender_in(self, int64_t entry) noexcept nogil:
        return (entry & ((1 << self.sender_bits) - 1)) - 1

    cdef inline void rest(self, uint64_t* key, int64_t i, int64_t phase) noexcept nogil:
        if self.table[i, IDLE] >= 0:
            self.add(key, self.table[i, IDLE] + phase, 1)

    cdef inline int64_t usable_phases(self, int64_t i) noexcept nogil:
        # At a saturated station the next job takes the server even while it is down.
        return self.table[i, RESTING if self.table[i, SATURATED] else READY]

    cdef inline int64_t usable(self, const uint64_t* key, int64_t i) noexcept nogil:
        # The servers that have a job or could start one.
        cdef int64_t phase, count = self.table[i, SERVERS]
        for phase in range(self.usable_phases(i), self.table[i, RESTING]):
            count -= self.get(key, self.table[i, IDLE] + phase)
        return count

    cdef inline int64_t unstarted(self, const uint64_t* key, int64_t i) noexcept nogil:
        cdef int64_t phase, waiting = min(self.jobs(key, i), self.usable(key, i))
        for phase in range(self.table[i, PHASES]):
            waiting -= self.get(key, self.table[i, BUSY] + phase)
        return waiting - self.get(key, self.table[i, HELD])

    cdef inline int64_t first_phase(self, const uint64_t* key, int64_t i) noexcept nogil:
        # Of the first server: the resting phases are numbered after the busy ones.
        cdef int64_t phase, phases = self.table[i, PHASES]
        for phase in range(phases):
            if self.get(key, self.table[i, BUSY] + phase):
                return phase
        for phase in range(1, self.table[i, RESTING]):
            if self.get(key, self.table[i, IDLE] + phase):
                return phases + phase
        return phases

    @cython.final
    cdef void enter(self, uint64_t* key, int64_t i, double weight) noexcept nogil:
        cdef int64_t at, found = self.jobs(key, i)
        if self.tallying:
            self.flows[i, ACCEPTED] += self.weight * weight
            if found >= self.usable(key, i):
                self.flows[i, DELAYED] += self.weight * weight
            at = self.table[i, SEEN] + found * (self.table[i, PHASES] + self.table[i, RESTING])
            self.seen[at + self.first_phase(key, i)] += self.weight * weight
        self.add(key, self.table[i, JOBS], 1)

    cdef inline void leave(self, uint64_t* key, int64_t i) noexcept nogil:
        if not self.table[i, SATURATED]:  # there the next job comes at once
            self.add(key, self.table[i, JOBS], -1)
        if i == self.watched:
            key[self.words] = 1

    @cython.final
    cdef void release(self, uint64_t* key, int64_t i, double weight) noexcept nogil:
        # A place may be free at i. A line has a slot for each job held, and ends with a 0.
        cdef int64_t slot, sender, ahead, behind
        while self.table[i, BLOCKS] and not self.full(key, i):
            slot = self.table[i, LINE]
            ahead = self.get(key, slot)
            if ahead == 0:
                return
            sender = self.sender_in(ahead)
            self.rest(key, sender, ahead >> self.sender_bits)
            while ahead:
                behind = self.get(key, slot + 1)
                self.add(key, slot, behind - ahead)
                ahead = behind
                slot += 1
            self.enter(key, i, weight)
            self.add(key, self.table[sender, HELD], -1)
            self.leave(key, sender)
            i = sender

    @cython.final
    cdef int place(self, const uint64_t* key, int64_t i, int64_t sender, double w) except -1 nogil:
        # The job enters station i, or is gone if that is -1.
        cdef uint64_t* after = self.copy(key, self.keys)
        if i >= 0:
            self.enter(after, i, w)
        if sender >= 0:
            self.release(after, sender, w)
        return self.push(after, w)

    @cython.final
    cdef int offer(self, const uint64_t* key, int64_t i, int64_t sender, double w) except -1 nogil:
        if not self.full(key, i):
            return self.place(key, i, sender, w)
        # The full stations that overflow can lead through, and the visits to each.
        cdef Py_ssize_t size = 1, k = 0, e
        cdef int64_t j, row
        cdef bint loops = False
        cdef double once = 1
        cdef double* visits = &once
        cdef double* block = NULL
        self.members[0], self.position[i] = i, 0
        while k < size:
            row = self.table[self.members[k], OVERFLOW]
            for e in range(self.starts[row], self.starts[row + 1]):
                j = self.targets[e]
                if j >= 0 and self.full(key, j):
                    loops = True
                    if self.position[j] < 0:
                        self.members[size], self.position[j] = j, size
                        size += 1
            k += 1
        try:
            if loops:
                grow(&block, size * (size + 2) * sizeof(double))
                visits = self.count_visits(size, block)
            for k in range(size):
                self.refuse(key, self.members[k], sender, w * visits[k])
        finally:
            free(block)
            for k in range(size):
                self.position[self.members[k]] = -1
        return 0

    @cython.final
    cdef double* count_visits(self, Py_ssize_t size, double* block) except NULL nogil:
        cdef double* visits = block + size * size
        cdef double* exits = visits + size
        cdef Py_ssize_t k, e
        cdef int64_t j, row
        dense.zero(size * (size + 2), block)
        visits[0] = 1
        for k in range(size):
            row = self.table[self.members[k], OVERFLOW]
            for e in range(self.starts[row], self.starts[row + 1]):
                j = self.targets[e]
                if j >= 0 and self.position[j] >= 0:
                    block[k * size + self.position[j]] += self.values[e]
                else:
                    exits[k] += self.values[e]
        if dense.solve_generator(size, 1, block, exits):
            with gil:
                raise FloatingPointError
        return visits

    @cython.final
    cdef int refuse(self, const uint64_t* key, int64_t i, int64_t sender, double w) except -1 nogil:
        cdef Py_ssize_t e
        cdef int64_t j, row = self.table[i, OVERFLOW]
        if self.tallying:
            self.flows[i, REFUSED] += self.weight * w
        for e in range(self.starts[row], self.starts[row + 1]):
            j = self.targets[e]
            if j < 0 or self.position[j] < 0:
                self.place(key, j, sender, w * self.values[e])
        return 0

    @cython.final
    cdef int hold(
        self, const uint64_t* key, int64_t i, int64_t phase, int64_t j, double w
    ) except -1 nogil:
        cdef uint64_t* after = self.copy(key, self.keys)
        cdef int64_t slot = self.table[j, LINE]
        while self.get(after, slot):
            slot += 1
        self.add(after, slot, i + 1 + (phase << self.sender_bits))
        self.add(after, self.table[i, HELD], 1)
        self.check_deadlock(after, i)
        return self.push(after, w)

    @cython.final
    cdef int check_deadlock(self, const uint64_t* key, int64_t first) except -1 nogil:
        # Station `first` is stuck if it, and every station that it waits for, has no server left.
        cdef Py_ssize_t size = 1, k = 0, e
        cdef int64_t i, j, slot, row
        self.members[0], self.position[first] = first, 0
        while k < size:
            i = self.members[k]
            if self.get(key, self.table[i, HELD]) < self.table[i, SERVERS]:
                break
            row = self.table[i, ROUTES]
            for e in range(self.starts[row], self.starts[row + 1]):
                j = self.targets[e]
                if j >= 0 and self.table[j, BLOCKS] and self.position[j] < 0:
                    slot = self.table[j, LINE]
                    while self.get(key, slot) and self.sender_in(self.get(key, slot)) != i:
                        slot += 1
                    if self.get(key, slot):
                        self.members[size], self.position[j] = j, size
                        size += 1
            k += 1
        for e in range(size):
            self.position[self.members[e]] = -1
        if k == size:
            with gil:
                raise Deadlock(sorted([self.members[e] for e in range(size)]))
        return 0

    @cython.final
    cdef int route(self, const uint64_t* key, int64_t i, int64_t phase, double w) except -1 nogil:
        # A server of station i has ended a job, in this resting phase.
        cdef uint64_t* gone = self.copy(key, self.keys + self.stride)
        cdef Py_ssize_t e
        cdef int64_t j, row = self.table[i, ROUTES]
        self.leave(gone, i)
        self.rest(gone, i, phase)
        for e in range(self.starts[row], self.starts[row + 1]):
            j = self.targets[e]
            if j < 0:
                self.place(gone, -1, i, w * self.values[e])
            elif self.table[j, BLOCKS] and self.full(gone, j):
                self.hold(key, i, phase, j, w * self.values[e])
            else:
                self.offer(gone, j, i, w * self.values[e])
        return 0

    @cython.final
    cdef int start_one(self, const uint64_t* key, int64_t i, double w) except -1 nogil:
        cdef uint64_t* after
        cdef int64_t phase, idle = 0, busy = self.table[i, BUSY], rest = self.table[i, IDLE]
        cdef int64_t row = self.table[i, STARTS]
        cdef Py_ssize_t e
        if rest < 0:
            for e in range(self.starts[row], self.starts[row + 1]):
                after = self.copy(key, self.keys)
                self.add(after, busy + self.targets[e], 1)
                self.push(after, w * self.values[e])
            return 0
        for phase in range(self.usable_phases(i)):
            idle += self.get(key, rest + phase)
        for phase in range(self.usable_phases(i)):
            if self.get(key, rest + phase):
                for e in range(self.starts[row + phase], self.starts[row + phase + 1]):
                    after = self.copy(key, self.keys)
                    self.add(after, rest + phase, -1)
                    self.add(after, busy + self.targets[e], 1)
                    self.push(after, w * self.values[e] * self.get(key, rest + phase) / idle)
        return 0

    cdef inline bint touched(self, const uint64_t* a, const uint64_t* b, int64_t i) noexcept nogil:
        return self.jobs(a, i) != self.jobs(b, i) or self.get(a, self.table[i, HELD]) != self.get(
            b, self.table[i, HELD])

    @cython.final
    cdef int start_services(self, const uint64_t* before, int64_t served) except -1 nogil:
        # Starts one service in each outcome that needs one, until none does.
        cdef Outcomes* earlier
        cdef uint64_t* key
        cdef Py_ssize_t k
        cdef int64_t i, missing
        cdef bint again = not self.tallying
        while again:
            again = False
            earlier = self.turn()
            for k in range(earlier.count):
                key = earlier.keys + k * self.stride
                missing = 0
                for i in range(self.stations):
                    if before == NULL or i == served or self.touched(key, before, i):
                        if self.unstarted(key, i):
                            if missing == 0:
                                self.start_one(key, i, earlier.weights[k])
                            missing += self.unstarted(key, i)
                if missing == 0:
                    self.push(key, earlier.weights[k])
                again = again or missing > 1
        return 0
