# The states of a station's chain, and every move between them.
#
# A state is the number of jobs, the servers' state, and the far end's state on each link.

cpdef enum:
    # Links that bring jobs, which are dropped or blocked when the station is full.
    DROPPING = 0
    HOLDING = 1
    # Links that take served jobs, and refused ones.
    ROUTE = 2
    OVERFLOW = 3

cpdef enum:
    MOST_LINKS = 16

cdef enum:
    JOBS = 0
    SERVERS = 1
    ENDS = 2
    # The fields of a summary.
    HELD = 0
    BAND = 1
    STAGE = 2
    SEEN = 3
    FIELDS = 4

cpdef enum:
    # The first of a chain's numbers. A share for each link follows, then the servers' rates.
    ONE = 0
    LEAVING = 1
    REPEATING = 2
    DROPPED = 3
    SHARES = 4


cdef struct Step:
    # A link's part in a move.
    int link, kind, move


cdef struct Move:
    int32_t[ENDS + MOST_LINKS] state
    # Its rate is the product of these numbers, of the steps' entries, and of the fraction.
    int32_t service, start, share, numerator, denominator
    Step inward, outward
    bint departs, refuses


@cython.no_gc
cdef class Explorer:
    """Lists the states, and hands each move to ``found``.

    ``links`` holds (role, the far end's port, this end's summary), with inlets first. The first
    of them is the one whose outlook the station passes on.
    """

    cdef readonly Py_ssize_t capacity, servers, link_count, inlet_count
    cdef bint saturated, repeats
    cdef Port machine
    cdef list far, summaries
    cdef int[MOST_LINKS] roles
    cdef Numbering states
    cdef Py_ssize_t current, most_states

    cdef int prepare(self, layout, links, Py_ssize_t most_states) except -1:
        cdef int32_t[ENDS + MOST_LINKS] state
        cdef Py_ssize_t k
        self.capacity, self.servers = layout.capacity, layout.servers
        self.saturated, self.repeats = layout.saturated, layout.repeats
        self.machine = layout.machine
        self.link_count, self.most_states = len(links), most_states
        if self.link_count > MOST_LINKS:
            raise ValueError(f"a chain has at most {MOST_LINKS} links")
        self.far, self.summaries = [link[1] for link in links], [link[2] for link in links]
        for k in range(self.link_count):
            self.roles[k] = links[k][0]
            self.inlet_count += self.roles[k] < ROUTE
        self.states = Numbering(ENDS + self.link_count, 512)
        for k in range(self.capacity if self.saturated else 0, self.capacity + 1):
            state[JOBS] = k
            self.list_states(state, self.link_count - 1, min(k, self.servers))
        return 0

    cdef int list_states(self, int32_t* state, Py_ssize_t link, int32_t working) except -1:
        cdef int32_t end, held
        cdef Port port = self.machine if link < 0 else <Port>self.far[link]
        for end in range(port.size):
            held = port.held.at[end]
            if link < 0:
                if held == working:
                    state[SERVERS] = end
                    if self.states.number(state) >= self.most_states:
                        raise OverflowError
                continue
            state[ENDS + link] = end
            if link >= self.inlet_count:
                if held <= working:
                    self.list_states(state, link - 1, working - held)
            elif not held or state[JOBS] == self.capacity:
                self.list_states(state, link - 1, working)
        return 0

    cdef inline int32_t held_on(self, const int32_t* state, Py_ssize_t link) noexcept:
        return (<Port>self.far[link]).held.at[state[ENDS + link]]

    cdef int32_t held(self, const int32_t* state, Py_ssize_t first, Py_ssize_t end) noexcept:
        cdef int32_t total = 0
        cdef Py_ssize_t link
        for link in range(first, end):
            total += self.held_on(state, link)
        return total

    cdef int outlook(self, const int32_t* state) noexcept:
        # As its senders see the station.
        cdef Py_ssize_t link
        if not self.machine.held.at[state[SERVERS]]:
            for link in range(self.inlet_count, self.link_count):
                if self.held_on(state, link) and (<Port>self.far[link]).slow.at[state[ENDS + link]]:
                    return STALLED
        return self.machine.outlook.at[state[SERVERS]]

    cdef void sum_up(self, const int32_t* state, Py_ssize_t link, int32_t* fields) noexcept:
        cdef Summary summary = <Summary>self.summaries[link]
        cdef int32_t level = state[JOBS] + self.held(state, 0, self.inlet_count)
        cdef int32_t held = self.held_on(state, link)
        cdef int seen = UNKNOWN, sight
        cdef Port feeder
        level = min(level - held * (link < self.inlet_count), summary.bands.size - 1)
        sight = summary.held_sight if held else summary.sights.at[level]
        fields[HELD], fields[BAND] = held, summary.bands.at[level]
        fields[STAGE] = summary.stages.at[state[SERVERS]] if summary.stages.size else 0
        if sight != NOTHING and link < self.inlet_count:
            seen = self.outlook(state)
        elif sight != NOTHING and self.inlet_count:
            feeder = <Port>self.far[0]
            seen = STALLED if feeder.slow.at[state[ENDS]] else feeder.outlook.at[state[ENDS]]
        fields[SEEN] = seen if sight == EVERYTHING or seen == STALLED else UNKNOWN

    cdef int found(self, const Move* move) except -1:
        return 0

    cdef int explore(self) except -1:
        cdef Move move
        move.service = move.start = move.share = ONE
        move.numerator = move.denominator = 1
        move.inward.link = move.outward.link = -1
        move.departs = move.refuses = False
        for self.current in range(self.states.count):
            if self.current % 4096 == 4095:
                PyErr_CheckSignals()
            memcpy(move.state, self.states.row(self.current), self.states.width * sizeof(int32_t))
            self.move_servers(move)
            self.move_links(move)
        return 0

    cdef inline int32_t server_move(self, Move* move, int32_t number) noexcept:
        move.state[SERVERS] = self.machine.target.at[number]
        return SHARES + self.link_count + number

    cdef int move_servers(self, Move move) except -1:
        cdef int32_t number, servers = move.state[SERVERS]
        cdef Py_ssize_t link
        cdef int32_t first = self.machine.begin(servers, HIDDEN)
        for number in range(first, self.machine.begin(servers, START)):
            move.service, move.share = self.server_move(&move, number), ONE
            if number < self.machine.begin(servers, FINISH):
                self.found(&move)
                continue
            for link in range(self.inlet_count, self.link_count):
                if self.roles[link] == ROUTE:
                    move.share = SHARES + link
                    self.step(move, link, PASS)
                    self.step(move, link, BLOCK)
            if self.repeats:
                move.share = REPEATING
                self.begin_service(move)
            move.share = LEAVING
            self.depart(move)
        return 0

    cdef int move_links(self, Move move) except -1:
        cdef Py_ssize_t link
        for link in range(self.link_count):
            self.step(move, link, HIDDEN)
            if link >= self.inlet_count:
                self.step(move, link, RELEASE)
            elif self.roles[link] == HOLDING and move.state[JOBS] == self.capacity:
                self.step(move, link, BLOCK)
            else:
                self.step(move, link, PASS)
        return 0

    cdef int step(self, Move move, Py_ssize_t link, int kind) except -1:
        # Each of the far end's moves of this kind, and what follows from it here.
        cdef Port port = <Port>self.far[link]
        cdef int32_t number, end = move.state[ENDS + link]
        cdef Step* step = &move.inward if link < self.inlet_count else &move.outward
        for number in range(port.begin(end, kind), port.begin(end, kind + 1)):
            step.link, step.kind, step.move = link, kind, number
            move.state[ENDS + link] = port.target.at[number]
            if kind == HIDDEN or kind == BLOCK or self.roles[link] == OVERFLOW:
                self.found(&move)
            elif self.roles[link] == ROUTE:
                self.depart(move)
            elif move.state[JOBS] < self.capacity:
                move.state[JOBS] += 1
                self.begin_service(move)
                move.state[JOBS] -= 1
            else:
                self.refuse(move)
        return 0

    cdef int refuse(self, Move move) except -1:
        cdef Py_ssize_t link
        move.refuses = True
        for link in range(self.inlet_count, self.link_count):
            if self.roles[link] == OVERFLOW:
                move.share = SHARES + link
                self.step(move, link, PASS)
        move.share = DROPPED
        return self.found(&move)

    cdef int depart(self, Move move) except -1:
        # The place that is freed goes to any of the blocked jobs, with equal chances.
        cdef Py_ssize_t link
        move.departs = True
        move.state[JOBS] -= not self.saturated
        move.denominator = self.held(move.state, 0, self.inlet_count)
        if not move.denominator:
            move.denominator = 1
            return self.begin_service(move)
        for link in range(self.inlet_count):
            move.numerator = self.held_on(move.state, link)
            if move.numerator:
                self.step(move, link, RELEASE)
        return 0

    cdef int begin_service(self, Move move) except -1:
        cdef int32_t number, servers = move.state[SERVERS]
        cdef int32_t taken = self.held(move.state, self.inlet_count, self.link_count)
        if taken + self.machine.held.at[servers] == min(move.state[JOBS], self.servers):
            return self.found(&move)
        cdef int32_t first = self.machine.begin(servers, START)
        for number in range(first, self.machine.begin(servers, START + 1)):
            move.start = self.server_move(&move, number)
            self.found(&move)
        return 0


cdef inline int kind_on(const Move* move, Py_ssize_t link) noexcept:
    if move.inward.link == link:
        return move.inward.kind
    return move.outward.kind if move.outward.link == link else HIDDEN


@cython.final
@cython.no_gc
cdef class Outline(Explorer):
    """Finds every move that a station's summary for one link can make."""

    cdef Py_ssize_t link
    cdef Numbering seen, moves
    cdef Integers summary_of

    cdef int found(self, const Move* move) except -1:
        cdef int32_t[3] row
        row[0], row[1] = self.summary_of.at[self.current], kind_on(move, self.link)
        row[2] = self.summary_of.at[self.states.find(move.state)]
        if row[1] != HIDDEN or row[0] != row[2]:
            self.moves.number(row)
        return 0


cdef inline int32_t progress_of(const int32_t* fields) noexcept:
    # Left alone, a summary's outlook runs down to stage 0, and then its band rises.
    return WAITING * fields[BAND] + max(WAITING - 1 - fields[SEEN], 0)


def outline(layout, links, Py_ssize_t link, Py_ssize_t most_states):
    """The port that a station shows on one link, if its neighbours' ports are as given.

    Raises ``OverflowError`` past ``most_states``.
    """
    cdef Outline chain = Outline.__new__(Outline)
    cdef int32_t[FIELDS] fields
    cdef const int32_t* state
    cdef Py_ssize_t i
    cdef int own
    chain.prepare(layout, links, most_states)
    chain.link, chain.summary_of = link, zeros(0)
    chain.seen, chain.moves = Numbering(FIELDS), Numbering(3)
    cdef bint staged = (<Summary>chain.summaries[link]).stages.size > 0
    held, outlook, slow, progress = [], [], [], []
    for i in range(chain.states.count):
        state = chain.states.row(i)
        chain.sum_up(state, link, fields)
        chain.summary_of.add(chain.seen.number(fields))
        if chain.seen.count > len(held):
            own = chain.machine.outlook.at[state[SERVERS]] if staged else WAITING
            held.append(fields[HELD])
            outlook.append(own)
            slow.append(own == STALLED or fields[SEEN] == STALLED)
            progress.append(
                chain.machine.progress.at[state[SERVERS]] * staged + progress_of(fields))
    least = min(progress)
    progress = [each - least for each in progress]
    chain.explore()
    moves = sorted(chain.moves.rows.array().reshape(-1, 3).tolist())
    cdef Port port = Port(moves, held, outlook, slow, progress)
    port.summaries = chain.seen
    port.signature = chain.seen.rows.array().tobytes(), repr((moves, outlook, progress))
    return port
