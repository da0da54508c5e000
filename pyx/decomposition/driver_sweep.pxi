# A visit, and the settling of a loop.

# While a loop settles, an overloaded station is fed at this load instead.
cdef double RELIEVED_LOAD = 0.999
# A loop that brings back less than this share of what enters settles too soon for rough sweeps.
cdef double ROUGH_RETURNS = 0.15
cdef enum:
    FEW_PARTS = 16
    ROUGH_FROM = 10  # a smaller `max_iter` has no sweep to spare


cdef class Sweep:
    """What is done with each strong component. A subclass says when, and on which thread."""

    cdef Operations ops
    cdef object words
    cdef Arena arena
    cdef Plan plan
    cdef double tol, full_load
    cdef double least_rate  # of the traffic at a station that is solved
    cdef Py_ssize_t max_iter
    cdef double* overload  # of each station, or 0
    cdef char* whole  # whether the method takes the loop that starts with this station
    cdef char* messenger
    cdef bint knows_rates
    cdef long lock
    cdef readonly Py_ssize_t sweeps
    cdef readonly double residual

    cdef int visit_wave(self, const Py_ssize_t* stations, Py_ssize_t count) except -1 nogil:
        return 0

    cdef int gather(self, Py_ssize_t i, bint whole_loop) except -1 nogil:
        # Whether anything reaches a station from outside its group, or else its unsolved loop.
        cdef const Plan* plan = &self.plan
        cdef Py_ssize_t at, slot, count = 0, source = SOURCES * plan.count + i
        cdef Py_ssize_t start = plan.inlets.starts[i], end = plan.inlets.starts[i + 1]
        cdef bint once = plan.has_source[i] and not self.ops.filled[source]
        cdef Part[FEW_PARTS] few
        cdef Part* parts = few
        cdef Arena arena = Arena(NULL)
        if end - start >= FEW_PARTS:
            parts = <Part*>zeros(&arena, end - start + 1, sizeof(Part))
        try:
            if once:
                self.ops.source(i)
            if self.ops.filled[source]:
                parts[0], count = Part(source, 1), 1
            for at in range(start, end):
                slot = plan.inlets.ends[at]
                if in_one_group(plan, i, slot >> 1) and not whole_loop:
                    continue
                if closes(plan, slot, i):
                    slot += GUESSES * plan.count
                if self.ops.filled[slot]:
                    parts[count], count = Part(slot, plan.inlets.shares[at]), count + 1
            if count:
                self.ops.merge(i, parts, count)
                if self.ops.rate(ARRIVALS * plan.count + i) < self.least_rate:
                    self.ops.clear(ARRIVALS * plan.count + i)
                    count = 0
            if once:
                self.ops.clear(source)
        finally:
            give_back(&arena)
        return count > 0

    cdef int visit(self, Py_ssize_t i) except -1 nogil:
        cdef Py_ssize_t slot = ARRIVALS * self.plan.count + i
        cdef double load
        if self.plan.group[i] >= 0:
            return self.visit_group(i)
        if not self.gather(i, False):
            return self.ops.pass_over(i)
        if self.plan.capacity[i] == INFINITY:
            load = self.ops.rate(slot) / self.plan.max_rate[i]
            self.overload[i] = load if load >= self.full_load else 0
            if self.overload[i] and self.plan.wave[i] < 0:
                return 0
            if self.overload[i]:
                self.ops.thin(slot, RELIEVED_LOAD / load)
        self.ops.serve(i)
        return self.drop_trickle(i)

    cdef int drop_trickle(self, Py_ssize_t i) except -1 nogil:
        if self.ops.filled[2 * i + 1]:
            if not self.ops.rate(2 * i + 1) * self.plan.mean[i] > NEGLIGIBLE:
                self.ops.clear(2 * i + 1)
        return 0

    cdef list take_arrivals(self, members, bint whole_loop):
        cdef Py_ssize_t i, offset = ARRIVALS * self.plan.count
        streams = []
        for i in members:
            streams.append(self.ops.stream_at(offset + i) if self.gather(i, whole_loop) else None)
            self.ops.clear(offset + i)
        return streams

    cdef int record_all(self, members, visits) except -1:
        for i, visit in zip(members, visits, strict=True):
            self.ops.record(i, visit)
            self.drop_trickle(i)
        return 0

    cdef int visit_group(self, Py_ssize_t first) except -1 with gil:
        members = self.ops.method.wiring.group_of[first]
        streams = self.take_arrivals(members, False)
        if all([stream is None for stream in streams]):
            for i in members:
                self.ops.pass_over(i)
            return 0
        for i in members if self.ops.post is not None else ():
            self.ops.post.deliver(i)
        return self.record_all(members, self.ops.method.serve_group(members, streams))

    cdef int refuse_overload(self, const Py_ssize_t* stations, Py_ssize_t count) except -1 nogil:
        cdef Py_ssize_t i, k, worst = stations[0]
        for k in range(count):
            i = stations[k]
            if self.overload[i] > self.overload[worst] or (
                self.overload[i] == self.overload[worst] and i < worst
            ):
                worst = i
        return self.overloaded(worst, self.overload[worst], False) if self.overload[worst] else 0

    cdef int overloaded(self, Py_ssize_t i, double load, bint at_least) except -1 with gil:
        raise self.words.overloaded(i, load, at_least)

    cdef int settle(
        self, Py_ssize_t task, const Py_ssize_t* members, Py_ssize_t size
    ) except -1 nogil:
        cdef Loop loop = Loop(Arena(NULL), task, size, 0, members, NULL, NULL, NULL, NULL)
        cdef Py_ssize_t k
        try:
            if self.find_rates(&loop):  # or only overflow leads here, and there is none
                if self.whole[members[0]]:
                    self.hand_over(&loop)
                else:
                    self.sweep(&loop)
            for k in range(size):
                if self.ops.filled[SOURCES * self.plan.count + members[k]]:
                    self.ops.clear(SOURCES * self.plan.count + members[k])
        finally:
            give_back(&loop.arena)
        return 0

    cdef int find_rates(self, Loop* loop) except -1 nogil:
        # Whether anything enters the loop.
        cdef const Plan* plan = &self.plan
        cdef Py_ssize_t i, k, at, unlimited = 0
        cdef double load
        cdef bint entered = False, plain = True
        loop.entering = numbers(&loop.arena, 3 * loop.size)
        loop.rates = loop.entering + loop.size
        for k in range(loop.size):
            i = loop.members[k]
            if plan.has_source[i]:
                self.ops.source(i)
                loop.entering[k] = self.ops.rate(SOURCES * plan.count + i)
            for at in range(plan.inlets.starts[i], plan.inlets.starts[i + 1]):
                if self.ops.filled[plan.inlets.ends[at]]:
                    loop.entering[k] += plan.inlets.shares[at] * self.ops.rate(plan.inlets.ends[at])
            entered |= loop.entering[k] != 0
            unlimited += plan.capacity[i] == INFINITY
            plain &= plan.group[i] < 0 and not self.messenger[i]
        if not entered:
            return False
        if self.knows_rates or unlimited == loop.size:
            self.ask_for_rates(loop)
        else:
            estimate_rates(plan, loop)
        # Spare the sweeps where the rates are known, or what enters is already too much. Groups and
        # messages can change the flows in ways that the estimate does not know.
        if plain and unlimited == loop.size:
            for k in range(loop.size):
                i = loop.members[k]
                if loop.rates[2 * k] / plan.max_rate[i] >= self.full_load:
                    self.overload[i] = loop.rates[2 * k] / plan.max_rate[i]
            self.refuse_overload(loop.members, loop.size)
        for k in range(loop.size if plain else 0):
            i = loop.members[k]
            load = loop.entering[k] / plan.max_rate[i]
            if plan.capacity[i] == INFINITY and load >= self.full_load:
                self.overloaded(i, load, True)
        return True

    cdef int ask_for_rates(self, Loop* loop) except -1 with gil:
        entering = empty(loop.size)
        dense.copy(loop.size, loop.entering, values_of(entering))
        rates = self.ops.method.wiring.loop_rates(np.array(members_of(loop), np.intp), entering)
        dense.copy(2 * loop.size, data_of(rates, 2 * loop.size), loop.rates)
        return 0

    cdef int hand_over(self, Loop* loop) except -1 with gil:
        cdef Settling settle = Settling.__new__(Settling)
        members, settle.run, settle.loop = members_of(loop), self, loop
        try:
            streams = self.take_arrivals(members, True)
            return self.record_all(members, self.ops.method.serve_loop(members, streams, settle))
        finally:
            settle.loop = NULL

    cdef int sweep(self, Loop* loop) except -1 nogil:
        cdef Guesses g
        cdef Py_ssize_t k, sweep = 0
        cdef int rough = self.ops.rough_sweeps(loop.members, loop.size)
        cdef double change = 0, before = INFINITY
        cdef bint listening = False, settled = False, slow = False
        for k in range(loop.size):
            listening |= self.messenger[loop.members[k]]
        if listening:
            self.open_post(loop)
        find_waves(&self.plan, loop)
        guess_first(self.ops, &self.plan, loop, &g)
        for k in range(loop.size):
            self.ops.tol[loop.members[k]] = self.tol / fmax(loop.rates[2 * k] / g.unit, 1)
        rough *= self.max_iter >= ROUGH_FROM and returns(&self.plan, loop) >= ROUGH_RETURNS * g.unit
        while not settled and sweep < self.max_iter and g.residual < INFINITY:
            if not slow and sweep >= FIRST_CORRECTED and g.rows > MEMORY and not listening:
                slow = g.in_rate > fmax(SLOW * before, self.tol)
                g.history.seen *= not slow
            if slow:
                correct_rates(self.ops, &self.plan, loop, &g)
            if sweep:
                before = g.in_rate
                advance(self.ops, &g, sweep > 1)
            for k in range(loop.size if rough and sweep <= rough else 0):
                self.ops.rough[loop.members[k]] = rough - sweep
            sweep += 1
            for k in range(loop.waves):
                self.visit_wave(
                    loop.order + loop.wave_starts[k], loop.wave_starts[k + 1] - loop.wave_starts[k])
            settled = agree(self.ops, &self.plan, loop, &g, self.tol) and sweep > rough
            if listening:
                change = self.turn_post()
                settled &= change <= self.tol
        self.refuse_overload(loop.members, loop.size)
        if not settled:
            self.unsettled(sweep, g.outlets[g.worst] >> 1, g.residual, change)
        if listening:
            self.open_post(NULL)
        for k in range(g.rows):
            self.ops.clear(GUESSES * self.plan.count + g.outlets[k])
        threads.lock(&self.lock)
        self.sweeps = max(self.sweeps, sweep)
        self.residual = fmax(self.residual, fmax(g.residual, change))
        threads.unlock(&self.lock)
        return 0

    cdef int open_post(self, Loop* loop) except -1 with gil:
        self.ops.post = self.words.post(members_of(loop)) if loop else None
        return 0

    cdef double turn_post(self) except -1 with gil:
        return self.ops.post.turn()

    cdef int unsettled(
        self, Py_ssize_t sweeps, Py_ssize_t station, double residual, double change
    ) except -1 with gil:
        if change > residual:
            raise self.words.unsettled(sweeps, "the message of", self.ops.post.worst, change, False)
        raise self.words.unsettled(
            sweeps, "the traffic that leaves", station, residual, residual == INFINITY)


cdef double returns(const Plan* plan, const Loop* loop) noexcept nogil:
    # The estimated rate on the links that close the loop.
    cdef Py_ssize_t i, k, at
    cdef double rate = 0
    for k in range(loop.size):
        i = loop.members[k]
        for at in range(plan.inlets.starts[i], plan.inlets.starts[i + 1]):
            if closes(plan, plan.inlets.ends[at], i):
                rate += plan.inlets.shares[at] * loop.rates[local(plan, plan.inlets.ends[at])]
    return rate


cdef list members_of(const Loop* loop):
    return [loop.members[k] for k in range(loop.size)]


@cython.final
cdef class Settling:
    """Sweeps a loop that the method was given whole, and gives its visits."""

    cdef Sweep run
    cdef Loop* loop

    def __call__(self):
        cdef Operations ops = self.run.ops
        cdef Loop* loop = self.loop
        cdef Py_ssize_t i
        if not loop:
            raise RuntimeError("a loop can be settled once, and only from within serve_loop")
        self.loop = NULL
        with nogil:
            self.run.sweep(loop)
        return [
            self.run.words.visit(ops.visits.get(i), ops.stream_at(2 * i), ops.stream_at(2 * i + 1))
            for i in members_of(loop)]
