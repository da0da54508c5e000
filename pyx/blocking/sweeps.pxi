# The stations' chains with their numbers, and the visits that solve them one after the other.

cpdef enum:
    # What a visit leaves in its station's row of `readings`. Rates of jobs:
    FLOW = 0  # that leave the station
    OFFERED = 1
    REFUSED = 2
    # Mean numbers of servers, and of jobs:
    IDLE = 3
    WORKING = 4
    HELD_UP = 5  # that are blocked on it
    MEAN_JOBS = 6
    OVERLOADED = 7  # 1 if an endless queue cannot keep up
    CROWDED = 8  # the chance that a pool which is cut short is full
    # What a visit is told. Factors on the rates of all its inlets, and of its source:
    TILT = 9
    PACE = 10
    # In a line, the load that the tilt aims for, and the share of that tilt that is applied:
    LOAD = 11
    TRUST = 12
    INFLOW_SHARE = 13  # of the jobs that leave the station before it
    # In a line, how far the chain and its neighbours have moved since it was last solved:
    STIRRED = 14
    READINGS = 15

# Of the logarithm of a tilt in a line.
cdef double LARGEST_TILT = 1


@cython.final
@cython.no_gc
cdef class Chain:
    """One station. ``tables`` is shared by all: its second half holds the entries' weights.

    ``places`` has, for each link, where the far end's table and this end's lie. ``pools`` maps
    links to the pools behind them. ``feeds`` are the places of the rates that add up to inlet
    ``fed``, and inlet ``source`` is the source. ``outflows`` lists (place, share, whether of
    refusals) of such rates that it sends.
    """

    cdef readonly Shape shape
    cdef readonly cnp.ndarray pi, inlet_flows, folded, R
    cdef cnp.ndarray constants, tables, outflow_shares
    cdef Integers far_at, own_at, feeds, outflow_at, outflow_refused
    cdef Py_ssize_t source, fed, inward_link, outward_link, weights
    cdef Pool inward, outward
    cdef Fold fold

    def __init__(
        self, Shape shape not None, fold, constants, tables, places, pools, source, fed, feeds,
        outflows,
    ):
        self.shape, self.tables, self.weights = shape, tables, len(tables) // 2
        self.fold.level, self.fold.levels = fold or (-1, 0)
        self.constants = np.ascontiguousarray(constants, dtype=float)
        if len(self.constants) != shape.constant_count or len(places) != shape.link_count:
            raise ValueError("the numbers do not fit the shape")
        self.far_at = integers([place[0] for place in places])
        self.own_at = integers([place[1] for place in places])
        self.inward_link = self.outward_link = -1
        for link, pool in pools.items():
            if link < shape.inlet_count:
                self.inward_link, self.inward = link, pool
            else:
                self.outward_link, self.outward = link, pool
        self.source, self.fed, self.feeds = source, fed, integers(feeds)
        self.outflow_at = integers([outflow[0] for outflow in outflows])
        self.outflow_shares = np.array([outflow[1] for outflow in outflows], dtype=float)
        self.outflow_refused = integers([outflow[2] for outflow in outflows])
        self.pi = np.full(shape.size, 1.0 / shape.size)
        self.inlet_flows = np.zeros((shape.inlet_count, 2))

    @property
    def fold_level(self):
        return self.fold.level

    cdef int gather(self, double tilt, double pace, double* values) except -1:
        cdef Shape shape = self.shape
        cdef double* tables = values_of(self.tables)
        cdef Py_ssize_t k, end
        cdef double factor
        dense.copy(shape.constant_count, values_of(self.constants), values)
        for k in range(shape.link_count):
            end = shape.value_at[k + 1] if k + 1 < shape.link_count else shape.value_count
            if k == self.inward_link:
                self.inward.offer(values + shape.value_at[k])
            elif k == self.outward_link:
                self.outward.answer(values + shape.value_at[k])
            elif k == self.fed:
                values[shape.value_at[k]] = TINY
                for end in range(self.feeds.size):
                    values[shape.value_at[k]] += tables[self.feeds.at[end]]
            else:
                dense.copy(
                    end - shape.value_at[k], tables + self.far_at.at[k], values + shape.value_at[k])
            factor = tilt * pace if k == self.source else tilt
            if k < shape.inlet_count and factor != 1:
                quicken(<Interface>shape.interfaces[k], factor, values + shape.value_at[k])
        return 0

    cdef int publish(self, Scratch* s, double* readings) except -1:
        cdef Shape shape = self.shape
        cdef double* tables = values_of(self.tables)
        cdef const double* pi = values_of(self.pi)
        cdef const int32_t* pair
        cdef Interface interface
        cdef double* table
        cdef double jobs = 0, working = 0, idle = 0, level = 0, offered = 0, refused = 0
        cdef double unit = s.tallies[DEPARTURES] + TINY
        cdef Py_ssize_t i, k
        for i in range(shape.size):
            jobs += pi[i] * shape.jobs.at[i]
            working += pi[i] * shape.working.at[i]
            idle += pi[i] * max(shape.servers - shape.jobs.at[i], 0)
            level += pi[i] * max(shape.level.at[i] - shape.jobs.at[i], 0)
        dense.copy(2 * shape.inlet_count, s.tallies + INLET_TALLIES, values_of(self.inlet_flows))
        for k in range(shape.inlet_count):
            offered += s.tallies[INLET_TALLIES + 2 * k]
            refused += s.tallies[INLET_TALLIES + 2 * k + 1]
        readings[FLOW], readings[IDLE], readings[WORKING] = unit, idle, working
        readings[HELD_UP], readings[OFFERED], readings[MEAN_JOBS] = level, offered, jobs
        readings[REFUSED], readings[CROWDED] = refused, 0
        for k in range(shape.link_count):
            if not shape.tally_at[k]:
                continue
            interface, pair = <Interface>shape.interfaces[k], shape.pair.at + k * shape.size
            dense.zero(interface.pairs, s.masses)
            for i in range(shape.size):
                s.masses[pair[i]] += pi[i]
            table = tables + self.own_at.at[k]
            condition(
                interface, k >= shape.inlet_count, s.tallies + shape.tally_at[k], s.masses, unit,
                table, table + self.weights)
            if k == self.inward_link:
                self.inward.tell_senders(table, s.masses, unit, self.weights)
                readings[CROWDED] += self.inward.cut_short * s.masses[self.inward.most]
            elif k == self.outward_link:
                self.outward.tell_receivers(table, s.masses, unit, self.weights)
                readings[CROWDED] += self.outward.cut_short * s.masses[self.outward.most]
        for k in range(self.outflow_at.size):
            table = tables + self.outflow_at.at[k]
            table[0] = values_of(self.outflow_shares)[k] * (
                refused if self.outflow_refused.at[k] else unit) + TINY
            table[self.weights] = 1 / unit
        return 0

    cdef int visit(
        self, Scratch* s, double* readings, double tol, int cycles, double step
    ) except -1:
        cdef Shape shape = self.shape
        cdef double* pi = values_of(self.pi)
        cdef bint overloaded = False
        cdef int status
        self.gather(readings[TILT], readings[PACE], s.values)
        with nogil:
            multiply_out(shape, s.values, s.rates)
            dense.copy(shape.size, pi, s.before)
            if shape.exact:
                status = solve_exactly(shape, self.fold, pi, s, &overloaded)
            else:
                status = improve(shape, pi, s, tol, cycles)
            if step < 1:
                dense.scale(shape.size, step, pi)
                dense.axpy(shape.size, 1 - step, s.before, pi)
            dense.axpy(shape.size, -1, pi, s.before)
            readings[STIRRED] = dense.norm(shape.size, s.before)
            tally(shape, pi, s)
        if status == dense.NO_MEMORY:
            raise MemoryError
        if status or not s.tallies[DEPARTURES] >= 0:
            raise FloatingPointError
        readings[OVERLOADED] = overloaded
        return self.publish(s, readings)

    cdef profile(self, Scratch* s):
        # After a visit: the probabilities and the rates of departures, by state.
        cdef Shape shape = self.shape
        cdef cnp.ndarray rates = np.zeros(shape.size)
        cdef Py_ssize_t i, m, first
        cdef const int32_t* first_tally = shape.first_tally.at
        for i in range(shape.term_count):
            s.weights[i] = 0
            if first_tally[i] < first_tally[i + 1]:
                s.weights[i] = s.rates[i] * (shape.tallies.at[first_tally[i]] == DEPARTURES)
        for i in range(shape.move_count):
            values_of(rates)[shape.source.at[i]] += s.weights[shape.term.at[i]]
        for i in range(shape.still_source.size):
            values_of(rates)[shape.still_source.at[i]] += s.weights[shape.still_term.at[i]]
        if self.fold.level >= 0:
            m, first = shape.width(self.fold.level), shape.first_cell.at[self.fold.level]
            self.folded = np.empty((max(self.fold.levels, 1), m))
            dense.copy(self.folded.size, s.cells + first, values_of(self.folded))
            if not self.fold.levels:
                self.R = np.empty((m, m))
                dense.copy(m * m, s.R, values_of(self.R))
        return rates


@cython.final
@cython.no_gc
cdef class Sweeper:
    """Visits chains. In a line, ``before`` and ``after`` give each one's neighbours, or -1."""

    cdef list members
    cdef readonly cnp.ndarray readings
    cdef readonly Py_ssize_t visits
    cdef cnp.ndarray memory
    cdef Scratch scratch
    cdef Integers before, after

    def __init__(self, list members not None, before, after):
        cdef Chain chain
        cdef Shape shape
        cdef Py_ssize_t k, levels = 1, values = 0, terms = 0, tallies = 0, states = 0, blocks = 0
        cdef Py_ssize_t cells = 0, squares = 0, repeats
        self.members, self.before, self.after = members, integers(before), integers(after)
        for chain in members:
            shape = chain.shape
            levels, values = max(levels, shape.level_count), max(values, shape.value_count)
            terms, tallies = max(terms, shape.term_count), max(tallies, shape.tally_count)
            states = max(states, shape.size, shape.tally_count)
            blocks, squares = max(blocks, shape.block_size), max(squares, shape.widest**2)
            repeats = (chain.fold.levels or OVERLOADED_LEVELS) * (chain.fold.level >= 0)
            cells = max(cells, shape.size + repeats * shape.widest)
        cdef double** parts = <double**>&self.scratch
        # In the order of the structure's members.
        sizes = [values + 1, terms, terms, tallies, states, blocks, cells, states, squares]
        sizes += [states, states]
        self.memory = np.zeros(sum(sizes))
        parts[0] = values_of(self.memory)
        for k in range(1, len(sizes)):
            parts[k] = parts[k - 1] + <Py_ssize_t>sizes[k - 1]
        self.scratch.levels = <chains.Level*>calloc(levels, sizeof(chains.Level))
        if not self.scratch.levels:
            raise MemoryError
        self.readings = np.zeros((len(members), READINGS))
        self.readings[:, TILT] = self.readings[:, PACE] = 1

    def __dealloc__(self):
        free(self.scratch.levels)

    cdef double aim(self, Py_ssize_t k) noexcept:
        # Equation (7): the tilt that gives the buffer the load that the coarse level asks for.
        cdef double* own = values_of(self.readings) + k * READINGS
        cdef const double* other = values_of(self.readings) + self.before.at[k] * READINGS
        cdef double supply = (other[WORKING] + other[IDLE]) / (other[FLOW] * own[INFLOW_SHARE])
        cdef Py_ssize_t servers = (<Chain>self.members[k]).shape.servers
        cdef double demand = (servers - own[IDLE]) / own[FLOW]
        if self.after.at[k] >= 0:
            other = values_of(self.readings) + self.after.at[k] * READINGS
            demand = own[WORKING] / own[FLOW] + other[HELD_UP] * other[INFLOW_SHARE] / other[FLOW]
        supply /= (<Chain>self.members[self.before.at[k]]).shape.servers
        demand /= servers
        cdef double wanted = log(own[LOAD] * supply / demand)
        return exp(own[TRUST] * fmin(fmax(wanted, -LARGEST_TILT), LARGEST_TILT))

    cdef int visit(self, Py_ssize_t k, double tol, int cycles, double step, double calm) except -1:
        cdef double* readings = values_of(self.readings)
        cdef double* own = readings + k * READINGS
        cdef Py_ssize_t before = self.before.at[k], after = self.after.at[k]
        cdef double tilt
        if own[LOAD] > 0 and before >= 0:
            tilt = self.aim(k)
            if after >= 0 and own[STIRRED] + fabs(tilt - own[TILT]) < calm:
                return 0
            own[TILT] = tilt
        (<Chain?>self.members[k]).visit(&self.scratch, own, tol, cycles, step)
        self.visits += 1
        if before >= 0:
            readings[before * READINGS + STIRRED] += own[STIRRED]
        if after >= 0:
            readings[after * READINGS + STIRRED] += own[STIRRED]
        return 0

    def sweep(
        self, const Py_ssize_t[::1] order, double tol, int cycles, double step, double calm=0
    ):
        """Each chain's probabilities go this ``step`` of the way to its steady state.

        Within a line that is steered, a chain that is stirred by less than ``calm`` is passed over.

        Raises ``FloatingPointError``, with the chain's number, if one has no steady state.
        """
        cdef size_t mode = dense.flush_subnormals()
        cdef Py_ssize_t i, k = 0
        try:
            for i in range(order.shape[0]):
                PyErr_CheckSignals()
                k = order[i]
                self.visit(k, tol, cycles, step, calm)
        except FloatingPointError:
            raise FloatingPointError(k) from None
        finally:
            dense.restore_subnormals(mode)

    def departure_rates(self, Py_ssize_t k):
        """Visits a chain once more, and gives the rate of departures in each of its states."""
        self.sweep(np.array([k]), 1, 1, 1)
        return (<Chain>self.members[k]).profile(&self.scratch)
