# How jobs move between stations within one instant. What is left to do lies on the agenda, a stack
# at the end of the state. A job that is blocked takes its part of the agenda into the LINE of the
# station that it waits for.

cdef enum:
    # The `size` of a branch, unless that is the register of a round-robin's turn
    RANDOM = -1
    SHORTEST = -2
    TWO_CHOICES = -3

cdef enum:
    # An event pauses once it has branched into so many runs, and what is left becomes a state that
    # takes no time. So batches cost no more than their size, and loops are summed exactly.
    MOST_SPREAD = 16


class Deadlock(Exception):
    """The argument lists stations that wait for one another."""


class Leak(Exception):
    """A job of a population can be lost at the stage in the argument."""


cdef class Routes(Stations):
    cdef readonly bint branches  # whether a tagged job has had copies
    cdef int64_t[::1] scratch

    cdef inline int plan(
        self, int action, int64_t k, int32_t server, int32_t tag, int32_t count
    ) except -1 nogil:
        return self.insert(self.size, Record(self.agenda, k, action, server, tag, count))

    cdef inline bint is_busy(self) noexcept nogil:
        return self.size and self.now[self.size - 1].slot == self.agenda

    @cython.final
    cdef int64_t holding_station(self) noexcept nogil:
        cdef Py_ssize_t at = self.size - 1
        while self.now[at].phase != HOLDER:
            at -= 1
        return self.stages[self.now[at].stage, STATION]

    @cython.final
    cdef int32_t multiply(self, int64_t i, int32_t tag) except -1 nogil:
        # The number of jobs that leave for one that is done.
        cdef int64_t total = self.stations[i, GAIN], per = self.stations[i, PER]
        if per > 1:
            total += self.read(self.stations[i, COUNTER])
            self.write(self.stations[i, COUNTER], total % per)
            total //= per
        if not total:
            self.end(tag, COMBINED)
        return total

    @cython.final
    cdef int complete(self, Record job) except -1 nogil:
        cdef int64_t i = self.stages[job.stage, STATION]
        cdef int32_t onward = job.tag if self.scope == JOURNEY else 0
        cdef int32_t count = self.multiply(i, onward), holds = self.stations[i, HOLDS]
        job.tag -= onward
        if self.stations[i, BLOCKS]:
            self.plan(UNBLOCK, i, 0, 0, 1)
        if holds:
            self.plan(HOLDER, job.stage, job.server, job.tag, 1)
        else:
            self.release(job)
        return self.plan(EMIT, job.stage, holds, onward, count) if count else 0

    @cython.final
    cdef int lose(self, int64_t k, int32_t tag) except -1 nogil:
        if self.stages[k, CLOSED]:
            with gil:
                raise Leak(k)
        self.end(tag, GIVEN_UP)
        return self.note(k, LOST)

    @cython.final
    cdef int abandon(self, Record job) except -1 nogil:
        cdef int64_t k = job.stage, i = self.stages[k, STATION]
        self.note(k, ABANDONED)
        if self.scope != JOURNEY:
            self.end(job.tag, GIVEN_UP)
        if self.stations[i, BLOCKS]:
            self.plan(UNBLOCK, i, 0, 0, 1)
        cdef int64_t j = self.targets[self.draw(self.stages[k, ABANDON])]
        return self.lose(k, job.tag) if j < 0 else self.plan(OFFER, j, 0, job.tag, 1)

    @cython.final
    cdef int enter(self, int64_t k, int32_t backed, int32_t tag) except -1 nogil:
        cdef int64_t i = self.stages[k, STATION]
        if self.stations[i, RULE] != INSTANT:
            return self.join(k, tag)
        self.note(k, ACCEPTED)
        self.depart(k)
        cdef int32_t count = self.multiply(i, tag)
        return self.plan(EMIT, k, backed, tag, count) if count else 0

    @cython.final
    cdef int offer(self, int64_t k, int32_t tag) except -1 nogil:
        # The job has no server to wait on.
        cdef Py_ssize_t e
        cdef int64_t j, row = self.stages[k, BACKUPS]
        if not self.is_full(self.stages[k, STATION]):
            return self.enter(k, False, tag)
        self.note(k, REFUSED)
        for e in range(self.starts[row], self.starts[row + 1]):
            j = self.targets[e]
            if not self.is_full(self.stages[j, STATION]):
                self.note_entry(e)
                self.note(j, SPILLED)
                return self.enter(j, False, tag)
            self.note(j, DECLINED)
        j = self.targets[self.draw(self.stages[k, OVERFLOW])]
        return self.lose(k, tag) if j < 0 else self.plan(OFFER, j, 0, tag, 1)

    @cython.final
    cdef Py_ssize_t by_queues(self, int64_t row, int64_t rule, int64_t own) noexcept nogil:
        # The entry that a balancer picks. The job itself still counts at station `own`.
        cdef Py_ssize_t first = self.starts[row], count = self.starts[row + 1] - first, e, other
        cdef int64_t* jobs = &self.scratch[0]
        cdef int64_t i, least = INT64_MAX, ties = 0, longer = 0
        for e in range(count):
            i = self.stages[self.targets[first + e], STATION]
            jobs[e] = self.present(i, WAITING) - (i == own)
            least = min(least, jobs[e])
        if rule == SHORTEST:
            for e in range(count):
                if jobs[e] == least:
                    jobs[ties] = e
                    ties += 1
            self.weight /= ties
            return first + jobs[self.choose(ties)]
        # Of two, any queue can be the shorter, except one that is longer than all others.
        other = 0
        for e in range(count):
            if jobs[e] >= jobs[other]:
                ties = ties + 1 if jobs[e] == jobs[other] else 1
                other = e
        e = self.choose(count - (ties == 1))
        e += ties == 1 and e >= other
        ties = -1
        for other in range(count):
            longer += jobs[other] > jobs[e]
            ties += jobs[other] == jobs[e]
        self.weight *= (2.0 * longer + ties) / (count * (count - 1.0))
        return first + e

    @cython.final
    cdef int emit(self) except -1 nogil:
        cdef Record job = self.take(self.size - 1)
        cdef Record* others = self.now + self.size - 1
        if job.tag and self.is_busy() and others.tag:
            # One run follows this copy and another the rest, each with the whole weight.
            self.branches = True
            if self.choose(2):
                others.tag = 0
            else:
                job.tag = 0
        cdef Py_ssize_t e = self.draw(self.stages[job.stage, BRANCHES])
        cdef int64_t row = self.targets[e], rule = self.sizes[e]
        if row < 0:
            self.end(job.tag, DONE)
            return self.note(job.stage, FINISHED)
        if rule == RANDOM:
            e = self.draw(row)
        elif rule < 0:
            e = self.by_queues(row, rule, self.holding_station() if job.server else -1)
        else:
            e = self.starts[row] + self.read(rule)
            self.write(rule, 0 if e + 1 == self.starts[row + 1] else e + 1 - self.starts[row])
        self.note_entry(e)
        return self.plan(SEND, self.targets[e], job.server, job.tag, 1)

    @cython.final
    cdef int move_records(self, Py_ssize_t at, Py_ssize_t count, int32_t slot) except -1 nogil:
        # To the end of another list.
        cdef Py_ssize_t _each
        cdef Record record
        for _each in range(count):
            record = self.now[at]
            self.remove(at, 1)
            at += slot < record.slot
            record.slot = slot
            self.insert(self.first(slot + 1), record)
        return 0

    @cython.final
    cdef int send(self) except -1 nogil:
        cdef Record job = self.now[self.size - 1]
        cdef int64_t j = self.stages[job.stage, STATION]
        cdef Py_ssize_t at = self.size - 1
        if job.server and self.stations[j, BLOCKS] and j != self.holding_station():
            if self.is_full(j):
                while self.now[at].phase != HOLDER:
                    at -= 1
                return self.move_records(at, self.size - at, slot_of(j, LINE))
        self.size -= 1
        if self.stations[j, RULE] == INSTANT:
            return self.enter(job.stage, job.server, job.tag)
        if job.server and self.now[self.size - 1].phase == HOLDER:
            self.release(self.take(self.size - 1))
        return self.offer(job.stage, job.tag)

    @cython.final
    cdef int unblock(self, int64_t i) except -1 nogil:
        cdef Py_ssize_t at = self.first(slot_of(i, LINE)), count = 1
        if not self.holds(at, slot_of(i, LINE)) or self.is_full(i):
            return 0
        while self.now[at + count - 1].phase != SEND:
            count += 1
        self.plan(UNBLOCK, self.stages[self.now[at].stage, STATION], 0, 0, 1)
        return self.move_records(at, count, self.agenda)

    @cython.final
    cdef int work_off(self) except -1 nogil:
        cdef Py_ssize_t _step
        cdef int32_t action
        cdef Record job
        for _step in range(MOST_STEPS):
            if not self.is_busy() or self.outcome != GOING:
                break
            action = self.now[self.size - 1].phase
            if self.spread >= MOST_SPREAD and action in (EMIT, ARRIVE, OFFER):
                break
            if action == EMIT:
                self.emit()
            elif action == SEND:
                self.send()
            else:
                job = self.take(self.size - 1)
                if action == HOLDER:
                    self.release(job)
                elif action == UNBLOCK:
                    self.unblock(job.stage)
                elif action == ARRIVE and self.scope == JOURNEY:
                    self.offer(job.stage, self.new_tag(job.stage))
                else:
                    self.offer(job.stage, job.tag)
        return 0

    @cython.final
    cdef bint can_progress(self, int64_t i) noexcept nogil:
        # Whether a job here can yet finish or abandon while no blocked job moves.
        cdef Py_ssize_t at = self.first(slot_of(i, SERVING))
        if self.holds(at, slot_of(i, SERVING)):
            return True
        if self.holds(at, slot_of(i, WAITING)):
            if self.present(i, SERVING) < self.stations[i, SERVERS]:
                return True
        while self.holds(at, slot_of(i, WAITING)):
            if self.stages[self.now[at].stage, PATIENCE] >= 0 and not self.now[at].server:
                return True
            at += 1
        return False

    @cython.final
    cdef int check_deadlock(self) except -1 nogil:
        # Of the stations that block, strike out those that can move or that wait for one that can.
        cdef int64_t* stuck = &self.scratch[0]
        cdef Py_ssize_t at
        cdef int64_t i, left = 0, before = -1
        for at in range(self.size):
            if self.is_holder(self.now + at):
                stuck[self.stages[self.now[at].stage, STATION]] = False
        for at in range(self.size):
            if self.is_holder(self.now + at):
                i = self.now[at].slot // LISTS - 1
                stuck[i] = not self.can_progress(i)
        while left != before:
            before, left = left, 0
            for at in range(self.size):
                if self.is_holder(self.now + at):
                    if stuck[self.now[at].slot // LISTS - 1]:
                        left += 1
                    else:
                        stuck[self.stages[self.now[at].stage, STATION]] = False
            if not left:
                return 0
        with gil:
            blockers = [self.now[at].slot // LISTS - 1 for at in range(self.size)
                        if self.is_holder(self.now + at)]
            raise Deadlock(sorted({i for i in blockers if stuck[i]}))
