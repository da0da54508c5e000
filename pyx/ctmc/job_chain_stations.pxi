# What happens inside a station as a job comes or goes.
#
# An event is written as a simulator would write it, with `choose` in place of a random number.
# It is run again and again until every sequence of choices has been taken.
#
# A SERVING record has the phase of the service and the state of the server. A WAITING one has the
# phase of the patience; or, if `server` is 1, that of a service which was preempted.

# The columns of the tables; analysis/ctmc/jobs/tables.py describes them.
cdef enum:
    SERVERS, CAPACITY, RULE, BLOCKS, HOLDS, SATURATED, CYCLE, PERIODS, WORKING, ALWAYS, TRACKED
    SPEEDS, GAIN, PER, COUNTER, TOTAL

cdef enum:
    STATION, LEVEL, ORDERED, MOVES, ENDS, STARTS, STRIDE, MEMORY, COPY, PATIENCE, BRANCHES
    OVERFLOW, BACKUPS, ABANDON, ARRIVALS, SOURCE, CLOSED, GROUP

cdef enum:
    FCFS, LCFS, SHARING, PRIORITY, PREEMPTIVE, INSTANT

cdef enum:
    # The columns of the tally: rates of jobs, and then mean numbers of them
    ACCEPTED, REFUSED, SPILLED, DECLINED, SERVED, ABANDONED, FINISHED, LOST
    JOBS, QUEUED, PAUSED, BUSY, BLOCKED
    COLUMNS

cdef enum:
    # What is left to do in an instant; the `phase` of a record on the agenda or in a LINE
    HOLDER  # a finished job that is still on its server
    EMIT  # jobs that have yet to draw their routes; `server` is 1 if a HOLDER lies below
    SEND  # one that has drawn it; likewise
    ARRIVE  # jobs from outside
    OFFER  # jobs that overflowed or abandoned
    UNBLOCK  # a place may be free at the station in `stage`

cdef enum:
    # How far a tagged job is followed, and how that can end
    NOBODY, WAIT, VISIT, JOURNEY, DEPARTURE

cdef enum:
    GOING = -1
    DONE, GIVEN_UP, COMBINED

cdef enum:
    MOST_STEPS = 1024
    MOST_CHOICES = 16 * MOST_STEPS


cdef class Stations(States):
    """List r of moves is entries starts[r] to starts[r + 1] of targets, sizes and values."""

    cdef const int64_t[:, ::1] stations, stages
    cdef const int64_t[::1] starts, targets, sizes, labels
    cdef const double[::1] values
    cdef int32_t agenda
    # The choices of this run. The first `replayed` are those of the last one.
    cdef int32_t picked[MOST_CHOICES]
    cdef int32_t options[MOST_CHOICES]
    cdef Py_ssize_t depth, replayed
    cdef double weight, spread
    cdef bint placing, tallying, seeking
    cdef int scope, outcome
    cdef int32_t last_tag
    # The places in the tally to which this run adds its weight.
    cdef int64_t* notes
    cdef Py_ssize_t noted, note_room

    def __dealloc__(self):
        free(self.notes)

    cdef inline Py_ssize_t choose(self, Py_ssize_t options) noexcept nogil:
        if options == 1 or self.placing:
            return 0
        if self.depth >= self.replayed:
            self.picked[self.depth], self.options[self.depth] = 0, options
        self.depth += 1
        self.spread *= options
        return self.picked[self.depth - 1]

    cdef inline bint another_run(self) noexcept nogil:
        while self.depth and self.picked[self.depth - 1] + 1 == self.options[self.depth - 1]:
            self.depth -= 1
        self.replayed = self.depth
        if self.depth:
            self.picked[self.depth - 1] += 1
        return self.depth > 0

    cdef inline Py_ssize_t draw(self, int64_t row) noexcept nogil:
        cdef Py_ssize_t e = self.starts[row] + self.choose(self.starts[row + 1] - self.starts[row])
        self.weight *= self.values[e]
        return e

    cdef inline int note_at(self, int64_t place) except -1 nogil:
        if self.tallying:
            if self.noted == self.note_room:
                self.note_room = 2 * self.note_room + 64
                grow(&self.notes, self.note_room * sizeof(int64_t))
            self.notes[self.noted] = place
            self.noted += 1
        return 0

    cdef inline int note(self, int64_t k, int column) except -1 nogil:
        return self.note_at(k * COLUMNS + column)

    cdef inline int note_entry(self, Py_ssize_t e) except -1 nogil:
        return self.note_at(self.stages.shape[0] * COLUMNS + e)

    cdef inline int32_t new_tag(self, int64_t k) noexcept nogil:
        # Besides the run that goes on as it was, there is one that follows this job.
        if not self.seeking or self.labels[k] < 0:
            return 0
        self.spread /= 2  # runs must pause where they did without tags
        if not self.choose(2):
            return 0
        self.seeking = False
        return self.labels[k] + 1

    cdef inline void end(self, int32_t tag, int outcome) noexcept nogil:
        if tag and self.outcome == GOING:
            self.outcome, self.last_tag = outcome, tag

    cdef inline bint is_holder(self, const Record* record) noexcept nogil:
        return record.slot % LISTS == LINE and record.phase == HOLDER

    cdef inline bint is_up(self, int64_t i, int32_t server) noexcept nogil:
        return self.stations[i, CYCLE] < 0 or (
            server % self.stations[i, PERIODS] < self.stations[i, WORKING])

    @cython.final
    cdef int64_t present(self, int64_t i, int last) noexcept nogil:
        # The jobs on servers if `last` is SERVING, and all if it is WAITING.
        cdef int64_t total = 0
        cdef Py_ssize_t at
        cdef Record* record
        for at in range(self.size):
            record = self.now + at
            if slot_of(i, SERVING) <= record.slot <= slot_of(i, last):
                total += record.count
            elif self.is_holder(record) and self.stages[record.stage, STATION] == i:
                total += 1
        return total

    cdef inline bint is_full(self, int64_t i) noexcept nogil:
        return self.stations[i, RULE] != INSTANT and (
            self.present(i, WAITING) >= self.stations[i, CAPACITY])

    @cython.final
    cdef int64_t count_up(self, int64_t i, int kind) noexcept nogil:
        cdef Py_ssize_t at = self.first(slot_of(i, kind))
        cdef int64_t total = 0
        while self.holds(at, slot_of(i, kind)):
            total += self.now[at].count * self.is_up(i, self.now[at].server)
            at += 1
        return total

    @cython.final
    cdef double share(self, int64_t i) noexcept nogil:
        # Of a server, for each job that has one.
        if self.stations[i, RULE] != SHARING:
            return 1
        cdef double up = self.stations[i, SERVERS]
        if self.stations[i, TRACKED]:
            up = self.count_up(i, FREE) + self.count_up(i, ENGAGED)
        return min(up / self.present(i, WAITING), 1.0)

    @cython.final
    cdef int32_t any_server(self, int64_t i, int kind) noexcept nogil:
        # Takes one that is up from a list, at random.
        cdef Py_ssize_t first = self.first(slot_of(i, kind)), at = first, runs = 0
        while self.holds(at, slot_of(i, kind)):
            runs += self.is_up(i, self.now[at].server)
            at += 1
        runs, at = self.choose(runs), first
        while runs or not self.is_up(i, self.now[at].server):
            runs -= self.is_up(i, self.now[at].server)
            at += 1
        self.weight *= self.now[at].count / <double>self.count_up(i, kind)
        return self.take(at).server

    cdef inline bint goes_before(self, const Record* a, const Record* b) noexcept nogil:
        # Order among the jobs in service matters only where it decides who is preempted.
        cdef int64_t higher = self.stages[a.stage, LEVEL] - self.stages[b.stage, LEVEL]
        if higher or self.stages[a.stage, ORDERED]:
            return higher > 0
        if a.stage != b.stage:
            return a.stage < b.stage
        if a.phase != b.phase:
            return a.phase < b.phase
        return a.server < b.server if a.server != b.server else a.tag < b.tag

    @cython.final
    cdef int put_serving(self, Record job) except -1 nogil:
        job.slot = slot_of(self.stages[job.stage, STATION], SERVING)
        cdef Py_ssize_t at = self.first(job.slot)
        while self.holds(at, job.slot) and not self.goes_before(&job, self.now + at):
            at += 1
        return self.insert(at, job)

    @cython.final
    cdef int put_server(self, int64_t i, int kind, int32_t server, int32_t count) except -1 nogil:
        cdef Py_ssize_t at = self.first(slot_of(i, kind))
        while self.holds(at, slot_of(i, kind)) and self.now[at].server <= server:
            at += 1
        return self.insert(at, Record(slot_of(i, kind), 0, 0, server, 0, count))

    @cython.final
    cdef int put_waiting(self, Record job, bint ahead) except -1 nogil:
        # At the head or the tail of its priority.
        cdef int64_t level = self.stages[job.stage, LEVEL] + ahead
        job.slot = slot_of(self.stages[job.stage, STATION], WAITING)
        cdef Py_ssize_t at = self.first(job.slot)
        while self.holds(at, job.slot) and self.stages[self.now[at].stage, LEVEL] >= level:
            at += 1
        return self.insert(at, job)

    cdef inline int32_t memory_of(self, int64_t k, int32_t server) noexcept nogil:
        # The phase in which this server's copy of the stage's service process was left.
        return server // self.stages[k, STRIDE] % self.stages[k, MEMORY]

    @cython.final
    cdef int start(self, Record job, int32_t server) except -1 nogil:
        cdef int64_t k = job.stage, copy = self.stages[k, COPY]
        cdef int32_t memory
        cdef Py_ssize_t e
        if not job.server:
            memory = self.memory_of(k, server) if copy < 0 else self.read(copy)
            e = self.draw(self.stages[k, STARTS] + memory)
            job.phase = self.targets[e]
            if copy < 0:
                server -= memory * self.stages[k, STRIDE]
            else:
                self.write(copy, self.sizes[e])
            if self.scope == WAIT:
                self.end(job.tag, DONE)
        job.server = server
        return self.put_serving(job)

    cdef inline bint has_free_server(self, int64_t i) noexcept nogil:
        if self.stations[i, TRACKED]:
            return self.count_up(i, FREE) > 0
        return self.present(i, SERVING) < self.stations[i, SERVERS]

    @cython.final
    cdef int32_t server_for(self, int64_t k) except -2 nogil:
        # Takes a free server, or that of a job of lower priority. -1 if there is neither.
        cdef int64_t i = self.stages[k, STATION]
        if self.has_free_server(i):
            return self.any_server(i, FREE) if self.stations[i, TRACKED] else 0
        if self.stations[i, RULE] != PREEMPTIVE:
            return -1
        cdef Py_ssize_t at = self.first(slot_of(i, WAITING)) - 1
        cdef Record victim
        cdef int32_t server
        while at >= 0 and self.now[at].slot == slot_of(i, SERVING):
            if self.stages[self.now[at].stage, LEVEL] >= self.stages[k, LEVEL]:
                break
            if self.is_up(i, self.now[at].server):
                victim = self.take(at)
                server, victim.server = victim.server, 1
                self.put_waiting(victim, True)
                return server
            at -= 1
        return -1

    @cython.final
    cdef int settle(self, int64_t i) except -1 nogil:
        # After a server has come free, failed or been repaired; or one job more or less shares.
        cdef Py_ssize_t at
        cdef int64_t engaged, jobs
        cdef int32_t server
        if self.stations[i, RULE] != SHARING:
            at = self.first(slot_of(i, WAITING))
            if self.holds(at, slot_of(i, WAITING)):
                server = self.server_for(self.now[at].stage)
                if server >= 0:
                    self.start(self.take(self.first(slot_of(i, WAITING))), server)
        elif self.stations[i, TRACKED] and not self.stations[i, ALWAYS]:
            engaged, jobs = self.count_up(i, ENGAGED), self.present(i, WAITING)
            if engaged > jobs:
                self.put_server(i, FREE, self.any_server(i, ENGAGED), 1)
            elif engaged < jobs and self.count_up(i, FREE):
                self.put_server(i, ENGAGED, self.any_server(i, FREE), 1)
        return 0

    @cython.final
    cdef int join(self, int64_t k, int32_t tag) except -1 nogil:
        # A job enters a station that has room for it.
        cdef int64_t i = self.stages[k, STATION]
        cdef Record job = Record(0, k, 0, 0, tag, 1)
        self.note(k, ACCEPTED)
        if self.scope != JOURNEY and not tag:
            job.tag = self.new_tag(k)
        if self.stations[i, RULE] == SHARING:
            self.start(job, 0)
            return self.settle(i)
        cdef int32_t server = self.server_for(k)
        if server >= 0:
            return self.start(job, server)
        if self.stages[k, PATIENCE] >= 0:
            job.phase = self.targets[self.draw(self.stages[k, PATIENCE])]
        return self.put_waiting(job, self.stations[i, RULE] == LCFS)

    cdef inline int depart(self, int64_t k) except -1 nogil:
        if self.scope == DEPARTURE:
            self.end(self.labels[k] + 1, DONE)
        return self.note(k, SERVED)

    @cython.final
    cdef int release(self, Record holder) except -1 nogil:
        # A finished job has left, and its server goes to the next.
        cdef int64_t k = holder.stage, i = self.stages[k, STATION]
        self.depart(k)
        self.end(holder.tag, DONE)
        if self.stations[i, SATURATED]:
            self.note(k, ACCEPTED)
            return self.start(Record(0, k, 0, 0, self.new_tag(k), 1), holder.server)
        if self.stations[i, TRACKED] and self.stations[i, RULE] != SHARING:
            self.put_server(i, FREE, holder.server, 1)
        return self.settle(i)
