# What one end of a link knows of the other: its few states, and the moves between them.

cpdef enum:
    # A move that the other end has no part in.
    HIDDEN = 0
    # A job is sent and gets in, or is dropped; it is sent and blocked; a blocked one gets in.
    PASS = 1
    BLOCK = 2
    RELEASE = 3

cpdef enum:
    KINDS = 4
    # The servers' moves are held in a port too: hidden ones, and these.
    FINISH = 1
    START = 2

cpdef enum:
    # How soon a station will next finish a job. The smaller numbers are stages of a service.
    WAITING = 4
    STALLED = 5
    UNKNOWN = 6

cpdef enum:
    # How much of an outlook a summary keeps.
    NOTHING = 0
    STALLS = 1
    EVERYTHING = 2


@cython.final
@cython.no_gc
cdef class Port:
    """A small automaton. ``moves`` are its (state, kind, target), sorted.

    Each state has its ``held`` jobs that are blocked on the link (for servers: the busy ones), its
    ``outlook``, whether it is ``slow`` to change, and its ``progress`` along the hidden moves.
    """

    cdef readonly Py_ssize_t size, move_count
    cdef Integers first, target, held, outlook, slow, progress
    cdef Numbering summaries
    cdef readonly object signature

    def __init__(self, moves, held, outlook, slow, progress):
        cdef Py_ssize_t row
        self.held, self.outlook = integers(held), integers(outlook)
        self.slow, self.progress = integers(slow), integers(progress)
        self.size = self.held.size
        if not self.size == self.outlook.size == self.slow.size == self.progress.size:
            raise ValueError("each state needs all its attributes")
        self.first, self.target = zeros(self.size * KINDS + 1), zeros(0)
        for state, kind, target in moves:
            if not (0 <= state < self.size and 0 <= target < self.size and 0 <= kind < KINDS):
                raise ValueError(f"there is no move {(state, kind, target)}")
            self.first.at[<Py_ssize_t>(state * KINDS + kind + 1)] += 1
            self.target.add(target)
        for row in range(self.size * KINDS):
            self.first.at[row + 1] += self.first.at[row]
        self.move_count = self.target.size

    @property
    def free_states(self):
        """How many states hold no job."""
        return sum([not self.held.at[i] for i in range(self.size)])

    cdef inline int32_t begin(self, int32_t state, int kind) noexcept nogil:
        # The moves of this kind run from here to the beginning of the next kind.
        return self.first.at[state * KINDS + kind]

    cdef int32_t move(self, int32_t state, int kind, int32_t target) except -1:
        cdef int32_t move
        for move in range(self.begin(state, kind), self.begin(state, kind + 1)):
            if self.target.at[move] == target:
                return move
        raise AssertionError("a chain makes a move that its outline lacks")


@cython.final
@cython.no_gc
cdef class Interface:
    """The pairs of a sender's and a receiver's state, which both their chains hold.

    Each end has a table with a row for each pair, and in it a rate or a probability for each
    move of its own state.
    """

    cdef readonly Port sender, receiver
    cdef readonly Py_ssize_t pairs, sender_entries, receiver_entries
    cdef Integers pair, sender_state, receiver_state, sender_row, receiver_row

    def __init__(self, Port sender not None, Port receiver not None):
        cdef int32_t u, v
        self.sender, self.receiver = sender, receiver
        self.pair = zeros(sender.size * receiver.size)
        self.sender_state, self.receiver_state = zeros(0), zeros(0)
        self.sender_row, self.receiver_row = zeros(0), zeros(0)
        for u in range(sender.size):
            for v in range(receiver.size):
                if sender.held.at[u] != receiver.held.at[v]:
                    continue
                self.pair.at[u * receiver.size + v] = self.pairs
                self.pairs += 1
                self.sender_state.add(u)
                self.receiver_state.add(v)
                # A move's number is added to these.
                self.sender_row.add(self.sender_entries - sender.begin(u, 0))
                self.receiver_row.add(self.receiver_entries - receiver.begin(v, 0))
                self.sender_entries += sender.begin(u + 1, 0) - sender.begin(u, 0)
                self.receiver_entries += receiver.begin(v + 1, 0) - receiver.begin(v, 0)


@cython.final
@cython.no_gc
cdef class Summary:
    """How a station sums itself up for one link.

    ``bands`` and ``sights`` go by the number of jobs, those blocked on the station included; the
    last value holds beyond. ``stages`` go by the servers' state.
    """

    cdef Integers bands, sights, stages
    cdef int held_sight

    def __init__(self, bands, sights, stages, int held_sight):
        self.bands, self.sights, self.stages = integers(bands), integers(sights), integers(stages)
        self.held_sight = held_sight
        if not 0 < self.bands.size == self.sights.size:
            raise ValueError("each number of jobs needs a band and a sight")
