# A chain's structure without its numbers, which all stations of one shape share.
#
# Moves whose rate is the same product, and which count in the same tallies, form a term. The
# states are partitioned into cells, whose chain is solved exactly; it is block tridiagonal in the
# level, which is the number of jobs that are at the station or blocked on it.

cdef enum:
    FACTORS = 5
    # A term is its factors, its fraction, and then the tallies that it counts in, or 0.
    NUMERATOR = FACTORS
    DENOMINATOR = FACTORS + 1
    TALLIES = FACTORS + 2
    # The first tallies. Two for each inlet follow, of the jobs offered and refused, then tables.
    NO_TALLY = 0
    DEPARTURES = 1
    INLET_TALLIES = 2
    # Up to so many blocked servers, each number of them has its own cells.
    MOST_TOLD_APART = 60


cdef inline int32_t band_of(int32_t blocked, int32_t working) noexcept:
    # As wide as the root of the smaller number, which is how far that swings by itself.
    cdef int32_t least = min(blocked, working)
    cdef int32_t band = least if least < 9 else <int32_t>(3 + 2 * sqrt(least))
    return band if blocked <= working else -1 - band


@cython.final
@cython.no_gc
cdef class Shape(Explorer):
    """``links`` holds (role, far port, summary, interface). Without a summary the far end is told
    nothing. With ``exact``, every state is a cell. Raises ``OverflowError`` past ``most_states``.
    """

    cdef readonly Py_ssize_t size, move_count, constant_count, widest
    cdef Py_ssize_t value_count, tally_count, term_count, cell_count, level_count, block_size
    cdef readonly bint exact
    cdef list interfaces
    # Where each link's tables lie among the values and the tallies; 0 if it has none.
    cdef int32_t[MOST_LINKS] value_at, tally_at
    # By state, in the order of the Gauss-Seidel passes. `pair` has an entry for each link.
    cdef Integers jobs, working, blocked, level, cell, pair
    # The moves, by target.
    cdef Integers first_move, source, term
    # The moves that change the cell, and those that tally but change no state.
    cdef Integers crossing_source, crossing_term, crossing_entry, still_source, still_term
    cdef Integers factors, first_tally, tallies
    cdef cnp.ndarray fractions
    # By level: its first cell, and where its three blocks begin.
    cdef Integers first_cell, first_entry
    # While it is built:
    cdef Numbering terms
    cdef Integers own, target

    def __init__(self, layout, links, bint exact, Py_ssize_t most_states):
        self.prepare(layout, links, most_states)
        self.size, self.exact = self.states.count, exact
        self.interfaces = [link[3] for link in links]
        self.place_tables()
        self.find_pairs()
        self.terms = Numbering(TALLIES + 3 + self.link_count, min(6 * self.size, 16384))
        self.source, self.target, self.term = zeros(0), zeros(0), zeros(0)
        self.still_source, self.still_term = zeros(0), zeros(0)
        self.explore()
        self.store_terms()
        self.reorder()
        self.find_crossings()
        self.states = self.terms = self.own = self.target = None

    cdef int place_tables(self) except -1:
        cdef Interface interface
        cdef Py_ssize_t link, far, own
        self.constant_count = SHARES + self.link_count + self.machine.move_count
        self.value_count = self.constant_count
        self.tally_count = INLET_TALLIES + 2 * self.inlet_count
        for link in range(self.link_count):
            interface = self.interfaces[link]
            far, own = interface.sender_entries, interface.receiver_entries
            if link >= self.inlet_count:
                far, own = own, far
            self.value_at[link] = self.value_count
            self.value_count += far
            if self.summaries[link] is not None:
                self.tally_at[link] = self.tally_count
                self.tally_count += own
        return 0

    cdef inline Port own_port(self, Py_ssize_t link):
        cdef Interface interface = <Interface>self.interfaces[link]
        return interface.receiver if link < self.inlet_count else interface.sender

    cdef int find_pairs(self) except -1:
        cdef int32_t[FIELDS] fields
        cdef const int32_t* state
        cdef Interface interface
        cdef Port port
        cdef Py_ssize_t i, link
        cdef int32_t u, v
        self.own, self.pair = zeros(self.size * self.link_count), zeros(self.size * self.link_count)
        for link in range(self.link_count):
            interface, port = self.interfaces[link], self.own_port(link)
            for i in range(self.size):
                state = self.states.row(i)
                u, v = state[ENDS + link], self.held_on(state, link)
                if port.summaries is not None:
                    self.sum_up(state, link, fields)
                    v = port.summaries.find(fields)
                if not 0 <= v < port.size:
                    raise AssertionError("a chain has a summary that its outline lacks")
                self.own.at[i * self.link_count + link] = v
                if link >= self.inlet_count:
                    u, v = v, u
                self.pair.at[i * self.link_count + link] = interface.pair.at[
                    u * interface.receiver.size + v]
        return 0

    cdef inline int32_t entry(self, Py_ssize_t link, bint sender, int32_t move) noexcept:
        cdef int32_t pair = self.pair.at[self.current * self.link_count + link]
        if sender:
            return (<Interface>self.interfaces[link]).sender_row.at[pair] + move
        return (<Interface>self.interfaces[link]).receiver_row.at[pair] + move

    cdef inline int32_t factor(self, const Step* step, bint sender) noexcept:
        if step.link < 0:
            return ONE
        return self.value_at[step.link] + self.entry(step.link, sender, step.move)

    cdef int found(self, const Move* move) except -1:
        cdef int32_t[TALLIES + 3 + MOST_LINKS] row
        cdef int32_t before, after, target = self.states.find(move.state)
        cdef Py_ssize_t link
        cdef int kind
        row[0], row[1], row[2] = move.service, move.start, move.share
        row[3], row[4] = self.factor(&move.inward, True), self.factor(&move.outward, False)
        row[NUMERATOR], row[DENOMINATOR] = move.numerator, move.denominator
        row[TALLIES] = DEPARTURES if move.departs else NO_TALLY
        row[TALLIES + 1] = row[TALLIES + 2] = NO_TALLY
        if move.inward.link >= 0 and move.inward.kind in (PASS, BLOCK):
            row[TALLIES + 1] = INLET_TALLIES + 2 * move.inward.link
            row[TALLIES + 2] = (row[TALLIES + 1] + 1) * move.refuses
        for link in range(self.link_count):
            row[TALLIES + 3 + link] = NO_TALLY
            kind = kind_on(move, link)
            before = self.own.at[self.current * self.link_count + link]
            after = self.own.at[target * self.link_count + link]
            if self.tally_at[link] and (kind != HIDDEN or before != after):
                row[TALLIES + 3 + link] = self.tally_at[link] + self.entry(
                    link, link >= self.inlet_count, self.own_port(link).move(before, kind, after))
        if target == self.current:
            self.still_source.add(self.current)
            return self.still_term.add(self.terms.number(row))
        self.source.add(self.current)
        self.target.add(target)
        return self.term.add(self.terms.number(row))

    cdef int store_terms(self) except -1:
        cdef const int32_t* row
        cdef Py_ssize_t i, k
        self.term_count = self.terms.count
        self.factors, self.first_tally, self.tallies = zeros(0), zeros(1), zeros(0)
        self.fractions = empty(self.term_count)
        for i in range(self.term_count):
            row = self.terms.row(i)
            for k in range(FACTORS):
                self.factors.add(row[k])
            values_of(self.fractions)[i] = <double>row[NUMERATOR] / row[DENOMINATOR]
            for k in range(TALLIES, self.terms.width):
                if row[k] != NO_TALLY:
                    self.tallies.add(row[k])
            self.first_tally.add(self.tallies.size)
        return 0

    cdef int reorder(self) except -1:
        # A pass that follows the services' progress carries probability through a whole service.
        # One that lags behind a summary's makes its rare states last too long, and more so in each
        # chain down a line.
        # States with as many moves lie together, which keeps the processor's predictions right.
        cdef Integers keys = zeros(self.size), place = zeros(self.size), degree = zeros(self.size)
        cdef Integers order, pairs = self.pair, sources = self.source, terms = self.term
        cdef const int32_t* state
        cdef Py_ssize_t i, link, most = 0
        self.move_count = self.source.size
        for i in range(self.move_count):
            degree.at[self.target.at[i]] += 1
        for i in range(0 if self.exact else self.size):
            state = self.states.row(i)
            keys.at[i] = self.machine.progress.at[state[SERVERS]]
            for link in range(self.link_count):
                keys.at[i] += (<Port>self.far[link]).progress.at[state[ENDS + link]]
            keys.at[i] = 16 * keys.at[i] + min(degree.at[i], 15)
            most = max(most, keys.at[i])
        order = sorted_by(keys, most + 1, zeros(0))
        self.jobs, self.working, self.blocked, self.level = zeros(0), zeros(0), zeros(0), zeros(0)
        self.pair = zeros(self.size * self.link_count)
        for i in range(self.size):
            place.at[order.at[i]] = i
            state = self.states.row(order.at[i])
            self.jobs.add(state[JOBS])
            self.working.add(self.machine.held.at[state[SERVERS]])
            self.blocked.add(self.held(state, self.inlet_count, self.link_count))
            self.level.add(
                0 if self.saturated else state[JOBS] + self.held(state, 0, self.inlet_count))
            for link in range(self.link_count):
                self.pair.at[link * self.size + i] = pairs.at[order.at[i] * self.link_count + link]
        self.find_cells(order)
        for i in range(self.still_source.size):
            self.still_source.at[i] = place.at[self.still_source.at[i]]
        for i in range(self.move_count):
            self.target.at[i] = place.at[self.target.at[i]]
        self.first_move = zeros(0)
        order = sorted_by(self.target, self.size, self.first_move)
        self.source, self.term = zeros(self.move_count), zeros(self.move_count)
        for i in range(self.move_count):
            self.source.at[i] = place.at[sources.at[order.at[i]]]
            self.term.at[i] = terms.at[order.at[i]]
        return 0

    cdef int find_cells(self, Integers listed) except -1:
        # What changes slowly must not be left to the passes: the level, and whatever is stalled.
        cdef Numbering cells = Numbering(3)
        cdef Integers levels = zeros(0), order, place
        cdef int32_t[3] row
        cdef const int32_t* state
        cdef Py_ssize_t i, link
        cdef int32_t most = 0
        for i in range(self.size):
            most = max(most, self.blocked.at[i])
        self.cell = zeros(self.size)
        for i in range(self.size):
            state = self.states.row(listed.at[i])
            row[0], row[1] = self.level.at[i], self.blocked.at[i] * (self.servers > 2)
            if most > MOST_TOLD_APART:
                row[1] = band_of(self.blocked.at[i], self.working.at[i])
            row[2] = self.machine.slow.at[state[SERVERS]]
            for link in range(self.link_count):
                row[2] = 2 * row[2] + (<Port>self.far[link]).slow.at[state[ENDS + link]]
            if self.exact:
                row[2] = i
            self.cell.at[i] = cells.number(row)
            if cells.count > levels.size:
                levels.add(row[0])
                self.level_count = max(self.level_count, row[0] + 1)
        self.cell_count, self.first_cell = cells.count, zeros(0)
        order, place = sorted_by(levels, self.level_count, self.first_cell), zeros(cells.count)
        for i in range(self.cell_count):
            place.at[order.at[i]] = i
        for i in range(self.size):
            self.cell.at[i] = place.at[self.cell.at[i]]
        return 0

    cdef inline Py_ssize_t width(self, Py_ssize_t level) noexcept nogil:
        if not 0 <= level < self.level_count:
            return 0
        return self.first_cell.at[level + 1] - self.first_cell.at[level]

    cdef int find_crossings(self) except -1:
        cdef Py_ssize_t i, move, source, level, reached
        self.first_entry = zeros(0)
        for level in range(self.level_count):
            self.widest = max(self.widest, self.width(level))
            for reached in range(level - 1, level + 2):
                self.first_entry.add(self.block_size)
                self.block_size += self.width(level) * self.width(reached)
            if self.block_size > 64 * self.most_states:
                raise OverflowError
        self.crossing_source, self.crossing_term, self.crossing_entry = zeros(0), zeros(0), zeros(0)
        for i in range(self.size):
            for move in range(self.first_move.at[i], self.first_move.at[i + 1]):
                source = self.source.at[move]
                if self.cell.at[source] == self.cell.at[i]:
                    continue
                level, reached = self.level.at[source], self.level.at[i]
                self.crossing_source.add(source)
                self.crossing_term.add(self.term.at[move])
                self.crossing_entry.add(
                    self.first_entry.at[2 * level + 1 + reached]
                    + (self.cell.at[source] - self.first_cell.at[level]) * self.width(reached)
                    + self.cell.at[i] - self.first_cell.at[reached])
        return 0

    def columns(self):
        """By state: the jobs, the servers that work and those that are blocked."""
        return self.jobs.array(), self.working.array(), self.blocked.array()

    def widths(self):
        """By level: its cells."""
        return np.diff(self.first_cell.array()[: self.level_count + 1])

    def pairs(self):
        """For each link, each state's pair of its interface."""
        return self.pair.array().reshape(self.link_count, self.size)
