"""The reachable states of a finite network, and the rates between them."""

from libc.stdint cimport int32_t, int64_t, uint64_t
from libc.stdlib cimport free, realloc
from libc.string cimport memcpy, memset

cimport cython

cimport dense
from interrupt cimport check_interrupt

import numpy as np

include "edges.pxi"
include "state_space_states.pxi"
include "state_space_events.pxi"


@cython.final
cdef class Explorer(Events):
    """Walks the chain from one state."""

    cdef Py_ssize_t max_states
    cdef bint drifts
    cdef Edges edges

    def __dealloc__(self):
        discard_edges(&self.edges)

    cdef int record(self, const uint64_t* key, double rate) except -1 nogil:
        if self.tallying:
            return 0
        add_edge(&self.edges, -1 if key[self.words] else self.number(key), rate)
        if self.count > self.max_states:
            with gil:
                raise TooLarge
        return 0

    cdef int finish(self, const uint64_t* before, int64_t served) except -1 nogil:
        cdef Py_ssize_t k
        cdef uint64_t* key
        self.start_services(before, served)
        for k in range(self.outcomes.count):
            key = self.outcomes.keys + k * self.stride
            if not same(key, before, self.stride):
                self.record(key, self.outcomes.weights[k])
        self.outcomes.count = 0
        return 0

    cdef int serve(self, const uint64_t* state, int64_t i, int64_t phase) except -1 nogil:
        cdef int64_t busy = self.table[i, BUSY], servers = self.get(state, busy + phase)
        cdef int64_t row = self.table[i, MOVES] + phase
        cdef uint64_t* key = self.keys + 2 * self.stride
        cdef Py_ssize_t e
        for e in range(self.starts[row], self.starts[row + 1]):
            self.add(self.copy(state, key), busy + phase, -1)
            self.add(key, busy + self.targets[e], 1)
            self.record(key, servers * self.values[e])
        row = self.table[i, ENDS] + phase
        for e in range(self.starts[row], self.starts[row + 1]):
            self.add(self.copy(state, key), busy + phase, -1)
            self.route(key, i, self.targets[e], servers * self.values[e])
            self.finish(state, i)
        return 0

    cdef int drift_idle(self, const uint64_t* state, int64_t i) except -1 nogil:
        # Idle servers fail and are repaired; a job that waits then takes the server.
        cdef int64_t phase, servers, row, idle = self.table[i, IDLE]
        cdef uint64_t* key = self.keys + 2 * self.stride
        cdef Py_ssize_t e
        for phase in range(self.table[i, RESTING]):
            servers, row = self.get(state, idle + phase), self.table[i, DRIFT] + phase
            for e in range(self.starts[row], self.starts[row + 1] if servers else 0):
                self.add(self.copy(state, key), idle + phase, -1)
                self.add(key, idle + self.targets[e], 1)
                self.push(key, servers * self.values[e])
                self.finish(state, i)
        return 0

    cdef int drift_held(self, const uint64_t* state, int64_t slot) except -1 nogil:
        # So do those that hold a job, in the line that starts at this slot.
        cdef int64_t sender, phase, row
        cdef uint64_t* key = self.keys + 2 * self.stride
        cdef Py_ssize_t e
        while self.get(state, slot):
            sender = self.sender_in(self.get(state, slot))
            phase, row = self.get(state, slot) >> self.sender_bits, self.table[sender, DRIFT]
            if self.tallying and phase >= self.table[sender, READY]:
                self.flows[sender, HELD_WHILE_DOWN] += self.weight
            if row >= 0:
                for e in range(self.starts[row + phase], self.starts[row + phase + 1]):
                    self.copy(state, key)
                    self.add(key, slot, (self.targets[e] - phase) * (1 << self.sender_bits))
                    self.record(key, self.values[e])
            slot += 1
        return 0

    cdef int arrive(self, const uint64_t* state, int64_t i) except -1 nogil:
        cdef int64_t phase = self.get(state, self.table[i, SOURCE])
        cdef int64_t row = self.table[i, ARRIVALS] + phase, _job
        cdef uint64_t* key = self.keys + 2 * self.stride
        cdef Outcomes* earlier
        cdef Py_ssize_t e, k
        for e in range(self.starts[row], self.starts[row + 1]):
            self.add(self.copy(state, key), self.table[i, SOURCE], self.targets[e] - phase)
            self.push(key, self.values[e])
            for _job in range(self.sizes[e]):
                earlier = self.turn()
                for k in range(earlier.count):
                    self.offer(earlier.keys + k * self.stride, i, -1, earlier.weights[k])
            self.finish(state, -1)
        return 0

    cdef int expand(self, Py_ssize_t s) except -1 nogil:
        cdef uint64_t* state = self.keys + 3 * self.stride
        cdef int64_t i, phase
        if s % 1024 == 1023:
            check_interrupt()
        memcpy(state, self.states + s * self.words, self.words * sizeof(uint64_t))
        state[self.words] = 0
        for i in range(self.stations):
            if self.table[i, SOURCE] >= 0:
                self.arrive(state, i)
            for phase in range(self.table[i, PHASES]):
                if self.get(state, self.table[i, BUSY] + phase):
                    self.serve(state, i, phase)
            if self.table[i, DRIFT] >= 0:
                self.drift_idle(state, i)
            if self.drifts and self.table[i, BLOCKS]:
                self.drift_held(state, self.table[i, LINE])
        return 0

    def begin(self, const int64_t[::1] contents, Py_ssize_t max_states, Py_ssize_t max_edges):
        """Make state 0 from a value for each field, with no service started."""
        cdef uint64_t* key = self.keys + 3 * self.stride
        cdef Py_ssize_t field, i, _job
        cdef Outcomes* earlier
        self.max_states, self.edges.most = max_states, max_edges
        self.drifts = np.max(self.table[:, <int> DRIFT]) >= 0
        memset(key, 0, self.stride * sizeof(uint64_t))
        for field in range(self.fields.shape[0]):
            self.add(key, field, contents[field])
        for i in range(self.stations):
            for _job in range(self.unstarted(key, i)):
                self.start_one(key, i, 1)
                earlier = self.turn()
                self.copy(earlier.keys, key)
        self.number(key)

    def transitions(self, Py_ssize_t watched=-1):
        """Rows of (target, rate) by state. A departure from ``watched`` has the target -1."""
        cdef Py_ssize_t s = 0
        cdef int64_t[::1] bounds = np.zeros(1024, np.int64)
        self.watched, self.tallying, self.edges.count = watched, False, 0
        while s < self.count:
            bounds = np.resize(bounds, max(bounds.shape[0], 2 * self.count))
            with nogil:
                while s < self.count and s + 1 < bounds.shape[0]:
                    self.expand(s)
                    s += 1
                    bounds[s] = self.edges.count
        heads, rates = take_edges(&self.edges)
        return np.array(bounds[:self.count + 1]), heads, rates

    def tally(self, const double[::1] pi, double[:, ::1] flows, double[::1] seen):
        """Add up the columns of each station's ``flows``, and what accepted jobs find there."""
        cdef Py_ssize_t s
        self.watched, self.tallying, self.flows, self.seen = -1, True, flows, seen
        with nogil:
            for s in range(self.count):
                self.weight = pi[s]
                self.expand(s)
