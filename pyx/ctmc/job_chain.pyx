"""The reachable states of a finite network whose jobs differ, and the rates between them."""

from libc.stdint cimport INT64_MAX, int32_t, int64_t, uint8_t, uint32_t, uint64_t
from libc.stdlib cimport free, realloc
from libc.string cimport memcmp, memcpy, memmove, memset

cimport cython

from interrupt cimport check_interrupt

import numpy as np

include "edges.pxi"
include "job_chain_states.pxi"
include "job_chain_stations.pxi"
include "job_chain_routes.pxi"

cdef enum:
    # What begins an event
    RESUMING, ARRIVING, MOVING, ENDING, DRIFTING, TIRING


@cython.final
cdef class Explorer(Routes):
    """Walks the chain, or that of a tagged job.

    With a ``scope``, jobs are tagged at the stages whose ``labels`` are not negative. A target
    below 0 is then the end of the job's passage: -1 - 3 * tag - outcome. A tag is 1 + the label.
    """

    cdef const int64_t[::1] sources
    cdef double pace, outflow
    cdef Py_ssize_t runs, leaving
    cdef bint entering
    cdef Edges edges
    cdef double[::1] sums

    def __init__(self, tables, limits, int scope=NOBODY, labels=None):
        self.stations, self.stages, self.starts, self.targets, self.sizes, self.values = tables
        self.max_states, self.edges.most, self.max_bytes = limits
        self.scope, self.labels = scope, labels
        self.sources = np.flatnonzero(tables[1][:, <int>ARRIVALS] >= 0).astype(np.int64)
        self.scratch = np.zeros(max(len(tables[0]), np.diff(tables[2]).max()), np.int64)
        self.agenda = slot_of(len(tables[0]), LINE)
        self.pace = tables[5].max()
        self.reserve(1)

    def __dealloc__(self):
        discard_edges(&self.edges)

    cdef int record(self) except -1 nogil:
        cdef Py_ssize_t k
        if self.tallying:
            for k in range(self.noted):
                self.sums[self.notes[k]] += self.weight
        elif self.outcome != GOING:
            add_edge(&self.edges, -1 - 3 * self.last_tag - self.outcome, self.weight)
        elif not self.seeking and self.weight > 0:
            k = self.number()
            if k != self.leaving:
                add_edge(&self.edges, k, self.weight)
            else:
                self.outflow -= self.weight
        return 0

    cdef int change(self, Py_ssize_t at, int32_t position, Record one) except -1 nogil:
        if one.slot % LISTS == SERVING and not self.stages[one.stage, ORDERED]:
            self.take(at)
            return self.put_serving(one)
        return self.replace(at, position, one)

    cdef int drift(self, Py_ssize_t at, int32_t position, int64_t period) except -1 nogil:
        # A server moves on in its cycle of up times and repairs.
        cdef Record one = self.now[at]
        cdef int kind = one.slot % LISTS
        cdef int64_t i = self.station_of(&one)
        one.server += period - one.server % self.stations[i, PERIODS]
        one.count = 1
        if kind == FREE or kind == ENGAGED:
            self.take(at)
            self.put_server(i, kind if self.is_up(i, one.server) else FREE, one.server, 1)
        else:
            self.change(at, position, one)
        return self.settle(i)

    cdef int begin_event(
        self, int event, Py_ssize_t at, int32_t position, Py_ssize_t e
    ) except -1 nogil:
        cdef int64_t target = self.targets[e]
        if event == ARRIVING:
            self.write(self.stages[at, SOURCE], target)
            return self.plan(ARRIVE, at, 0, 0, self.sizes[e]) if self.sizes[e] else 0
        if event == DRIFTING:
            return self.drift(at, position, target)
        cdef Record job = self.now[at]
        if event == ENDING:
            job.server += target * self.stages[job.stage, STRIDE]
            self.take(at)
            return self.complete(job)
        if target < 0:
            return self.abandon(self.take(at))
        job.phase, job.count = target, 1
        return self.change(at, position, job)

    cdef int run(
        self, int event, Py_ssize_t at, int32_t position, Py_ssize_t e, double rate
    ) except -1 nogil:
        self.replayed = 0
        self.outflow += rate
        while True:
            self.depth, self.noted, self.weight, self.spread = 0, 0, rate, 1
            self.outcome, self.seeking = GOING, self.entering
            if event != RESUMING:
                self.begin_event(event, at, position, e)
            self.work_off()
            self.record()
            self.restore()
            self.runs += 1
            if self.runs % 4096 == 0:
                check_interrupt()
            if not self.another_run():
                return 0

    cdef int run_list(self, int event, Py_ssize_t at, int64_t row, double scale) except -1 nogil:
        # Each entry of the list, for each job or server of the record.
        cdef Record record = self.now[at]
        cdef int kind = record.slot % LISTS
        cdef bint ordered = kind == WAITING or (
            kind == SERVING and self.stages[record.stage, ORDERED])
        cdef int32_t position
        cdef Py_ssize_t e
        for e in range(self.starts[row], self.starts[row + 1] if scale else 0):
            if ordered and event != ENDING and self.targets[e] >= 0:
                for position in range(record.count):
                    self.run(event, at, position, e, scale * self.values[e])
            else:
                self.run(event, at, 0, e, scale * record.count * self.values[e])
        return 0

    cdef inline int64_t station_of(self, const Record* record) noexcept nogil:
        if self.is_holder(record):
            return self.stages[record.stage, STATION]
        return record.slot // LISTS - 1

    cdef inline bint has_server(self, const Record* record, int64_t i) noexcept nogil:
        cdef int kind = record.slot % LISTS
        if kind == FREE or kind == ENGAGED:
            return True
        return self.stations[i, RULE] != SHARING and (kind == SERVING or self.is_holder(record))

    cdef double speed(self, int64_t i) noexcept nogil:
        cdef int64_t row = self.stations[i, SPEEDS]
        if row < 0:
            return self.share(i)
        return self.share(i) * self.values[
            min(self.starts[row] + self.present(i, WAITING), self.starts[row + 1]) - 1]

    cdef int expand(self, double weight) except -1 nogil:
        # Every event of the state that has been loaded.
        cdef Py_ssize_t at, e
        cdef int64_t i, k, row
        cdef int kind
        cdef double speed
        cdef Record record
        if self.is_busy():
            return self.run(RESUMING, 0, 0, 0, weight * self.pace)
        for at in range(self.sources.shape[0]):
            k = self.sources[at]
            row = self.stages[k, ARRIVALS] + self.read(self.stages[k, SOURCE])
            for e in range(self.starts[row], self.starts[row + 1]):
                self.run(ARRIVING, k, 0, e, weight * self.values[e])
        for at in range(self.first(1), self.size):
            record = self.now[at]
            i, k, kind = self.station_of(&record), record.stage, record.slot % LISTS
            if kind == SERVING and self.is_up(i, record.server):
                speed = weight * self.speed(i)
                self.run_list(MOVING, at, self.stages[k, MOVES] + record.phase, speed)
                self.run_list(ENDING, at, self.stages[k, ENDS] + record.phase, speed)
            elif kind == WAITING and not record.server and self.stages[k, PATIENCE] >= 0:
                self.run_list(TIRING, at, self.stages[k, PATIENCE] + 1 + record.phase, weight)
            if self.stations[i, CYCLE] >= 0 and self.has_server(&record, i) and (
                self.stations[i, ALWAYS] or kind == SERVING or kind == ENGAGED
                or not self.is_up(i, record.server)
            ):
                row = self.stations[i, CYCLE] + record.server % self.stations[i, PERIODS]
                self.run_list(DRIFTING, at, row, weight)
        return 0

    def begin(self, registers, jobs):
        """Make state 0 from the registers' values, and pairs of a stage and a number of jobs."""
        cdef Py_ssize_t i, _job
        self.placing, self.outcome = True, GOING
        for i in range(self.stations.shape[0]):
            if self.stations[i, TRACKED]:
                self.put_server(i, FREE, 0, self.stations[i, SERVERS])
        for register, value in enumerate(registers):
            self.write(register, value)
        for k, count in jobs:
            for _job in range(count):
                self.join(k, 0)
        self.placing = False
        self.number()

    def entries(self, Explorer chain, const double[::1] pi):
        """The targets and rates with which tagged jobs begin, from the steady state of a chain."""
        cdef Py_ssize_t s
        self.entering, self.leaving = self.scope != DEPARTURE, -1
        with nogil:
            for s in range(chain.count):
                if pi[s] > 0:
                    self.load(chain, s)
                    if self.entering:
                        self.expand(pi[s])
                    elif not self.is_busy():
                        add_edge(&self.edges, self.number(), pi[s])
        self.entering = False
        return take_edges(&self.edges)

    def transitions(self):
        """Rows of (target, rate) by state, and the rates of leaving.

        Those are the rows' sums, unless a tagged job ``branches``.
        """
        cdef Py_ssize_t s = 0
        cdef int64_t[::1] bounds = np.zeros(1024, np.int64)
        cdef double[::1] outflows = np.zeros(1024)
        while s < self.count:
            bounds = np.resize(bounds, max(bounds.shape[0], 2 * self.count))
            outflows = np.resize(outflows, bounds.shape[0])
            with nogil:
                while s < self.count and s + 1 < bounds.shape[0]:
                    self.load(self, s)
                    if self.scope == NOBODY and not self.is_busy():
                        self.check_deadlock()
                    self.leaving, self.outflow = s, 0
                    self.expand(1)
                    outflows[s] = self.outflow
                    s += 1
                    bounds[s] = self.edges.count
        heads, rates = take_edges(&self.edges)
        return np.array(bounds[:self.count + 1]), heads, rates, np.array(outflows[:self.count])

    def column(self, const uint8_t[::1] counted):
        """For each state, the jobs at these stages; -1 if it takes no time."""
        cdef int64_t[::1] result = np.zeros(self.count, np.int64)
        cdef Py_ssize_t s, at
        cdef Record* record
        for s in range(self.count):
            self.load(self, s)
            for at in range(self.size):
                record = self.now + at
                if record.slot % LISTS in (SERVING, WAITING) or self.is_holder(record):
                    result[s] += record.count * counted[record.stage]
            if self.is_busy():
                result[s] = -1
        return np.asarray(result)

    def tagged(self):
        """For each state: its tag, whether it takes time, and the tagged job's share.

        That is its share of a server, or on a journey whether it stands for a job that is present.
        """
        cdef int32_t[::1] tags = np.ones(self.count, np.int32)
        cdef double[::1] timed = np.zeros(self.count), shares = np.zeros(self.count)
        cdef Py_ssize_t s, at
        cdef Record* job
        for s in range(self.count):
            self.load(self, s)
            timed[s] = not self.is_busy()
            for at in range(self.size):
                job = self.now + at
                if job.tag:
                    tags[s] = job.tag
                    if not timed[s]:
                        continue
                    if self.scope == JOURNEY:
                        shares[s] = job.slot % LISTS != LINE or self.is_holder(job - 1)
                    elif job.slot % LISTS != WAITING:
                        shares[s] = self.share(self.station_of(job))
        return np.asarray(tags), np.asarray(timed), np.asarray(shares)

    cdef void observe(self, double weight, double[::1] down, int64_t[::1] jobs) noexcept nogil:
        cdef Py_ssize_t at
        cdef Record* record
        cdef int64_t i
        cdef int kind
        cdef double share, mass
        cdef double* sums
        for at in range(self.first(1), self.size):
            record = self.now + at
            i, kind, mass = self.station_of(record), record.slot % LISTS, weight * record.count
            if self.has_server(record, i) and not self.is_up(i, record.server):
                down[i] += mass
            if not (kind == SERVING or kind == WAITING or self.is_holder(record)):
                continue
            jobs[self.stations[i, TOTAL]] += record.count
            jobs[self.stages[record.stage, GROUP]] += record.count
            sums = &self.sums[record.stage * COLUMNS]
            sums[<int>JOBS] += mass
            if kind == WAITING:
                sums[PAUSED if record.server else QUEUED] += mass
            elif self.is_up(i, record.server):
                share = self.share(i)
                sums[BUSY if kind == SERVING else BLOCKED] += mass * share
                sums[<int>PAUSED] += mass * (1 - share)

    def tally(self, const double[::1] pi, const int64_t[::1] groups):
        """The columns of each stage, the flow along each entry of a list, the servers that are down
        at each station, and the distribution of each group's jobs, from its place in ``groups``."""
        cdef Py_ssize_t s, g, count = groups.shape[0] - 1, split = self.stages.shape[0] * COLUMNS
        cdef double[::1] down = np.zeros(self.stations.shape[0]), chances = np.zeros(groups[count])
        cdef int64_t[::1] jobs = np.zeros(count, np.int64)
        sums = self.sums = np.zeros(split + self.values.shape[0])
        self.tallying = True
        with nogil:
            for s in range(self.count):
                self.load(self, s)
                self.expand(pi[s])
                if not self.is_busy():
                    self.observe(pi[s], down, jobs)
                    for g in range(count):
                        chances[groups[g] + jobs[g]] += pi[s]
                        jobs[g] = 0
        self.tallying = False
        flows = sums[:split].reshape(-1, COLUMNS)
        return flows, sums[split:], np.asarray(down), np.asarray(chances)
