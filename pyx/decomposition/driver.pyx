"""The loop that every decomposition method shares, and its threads.

Each strong component is a task. Compiled operations take a task as soon as those that feed it are
done. Others go stage by stage, where a stage depends on earlier ones only. Either way, threads
without a task help with a wave: stations that do not read what the others of it write.
"""

import numpy as np

cimport cython
cimport numpy as cnp
from libc.math cimport INFINITY, expm1, fabs, fmax, fmin, log, pow, rint
from libc.stdint cimport int64_t

cimport dense
cimport threads
from acceleration cimport History, begin_history, propose
from arena cimport Arena, Rows, give_back, indices, indices_in, numbers, rows_in, zeros
from arrays cimport data_of, empty, values_of
from interrupt cimport check_interrupt

cnp.import_array()

include "driver_operations.pxi"
include "driver_order.pxi"
include "driver_guesses.pxi"
include "driver_rates.pxi"
include "driver_sweep.pxi"

cdef extern from "Python.h":
    unsigned long PyThread_get_thread_ident() nogil

# Seconds between two looks for Ctrl-C.
cdef double POLL = 0.02


# The stations up to `taken` have a thread, and so many as `finished` are done.
cdef struct Wave:
    const Py_ssize_t* stations
    Py_ssize_t count, taken
    long finished, failed


# Called through this type, a function leaves its exception for `caught` to take.
ctypedef int (*Step)(Run, Py_ssize_t) noexcept nogil


cdef int raise_pending() except -1:
    return -1


cdef object caught():
    try:
        raise_pending()
    except BaseException as error:
        return error


cdef int visit_step(Run run, Py_ssize_t i) except -1 nogil:
    run.poll()
    return run.visit(i)


cdef int task_step(Run run, Py_ssize_t task) except -1 nogil:
    return run.do_task(task)


@cython.final
cdef class Run(Sweep):
    """One run. ``lead`` does it, and up to ``workers`` - 1 other threads may call ``help``.

    ``words`` makes the errors and other objects, as ``driver.Words`` does.
    """

    cdef Py_ssize_t tasks, workers
    cdef const Py_ssize_t* starts
    cdef Py_ssize_t* members
    cdef Py_ssize_t* stage
    cdef char* is_loop
    # For each task, the links from other tasks that are not done, and the tasks that it feeds.
    cdef Py_ssize_t* waiting
    cdef Py_ssize_t* fed_starts
    cdef Py_ssize_t* fed
    cdef Heap ready
    cdef Py_ssize_t left
    cdef Wave* wave
    # `news` moves whenever there is new work. No task beyond the `last_stage` is begun.
    cdef long news, stopped
    cdef Py_ssize_t last_stage
    cdef unsigned long leader
    cdef double polled
    cdef dict errors, faults
    cdef object stopper

    def __init__(
        self, Operations ops not None, words, double tol, max_iter, double full_load,
        Py_ssize_t workers,
    ):
        cdef Plan* plan = &self.plan
        cdef Py_ssize_t i, k, n = ops.count
        method = ops.method
        arrays, wiring = method.graph.arrays, method.wiring
        self.ops, self.words, self.tol, self.full_load = ops, words, tol, full_load
        self.max_iter, self.workers, self.sweeps = min(max_iter, 2**31 - 1), workers, 1
        self.knows_rates, self.errors, self.faults = wiring.knows_rates, {}, {}
        plan.count, plan.inlets = n, rows_in(wiring.links, n)
        plan.onward[0], plan.onward[1] = rows_in(arrays.routes, n), rows_in(arrays.overflow, n)
        plan.capacity, plan.mean = data_of(arrays.capacity, n), data_of(arrays.service_mean, n)
        plan.max_rate, plan.group = data_of(wiring.max_rates, n), indices_in(wiring.first_member, n)
        plan.task, self.overload = indices(&self.arena, 4 * n), numbers(&self.arena, n)
        plan.place, plan.wave, self.members = plan.task + n, plan.task + 2 * n, plan.task + 3 * n
        plan.has_source = <char*>zeros(&self.arena, 4 * n, 1)
        self.whole, self.messenger = plan.has_source + n, plan.has_source + 2 * n
        self.is_loop = plan.has_source + 3 * n
        cdef const Py_ssize_t* source = indices_in(arrays.arrival_shape, n)
        for i in range(n):
            plan.task[i], plan.wave[i], plan.has_source[i] = -1, -1, source[i] >= 0
        # Traffic that thins out from station to station ends before it underflows.
        cdef const double* rate = data_of(arrays.arrival_rate, n)
        cdef double longest = 0
        for i in range(n):
            longest = fmax(longest, fmax(plan.mean[i], 1 / rate[i] if rate[i] > 0 else 0))
        self.least_rate = NEGLIGIBLE / longest if longest else 0
        for k in method.whole_loops:
            self.whole[<Py_ssize_t>range(n)[k]] = True
        for k in wiring.messengers:
            self.messenger[<Py_ssize_t>range(n)[k]] = True
        self.list_tasks(wiring.components.starts, wiring.components.stations)
        self.link_tasks()

    def __dealloc__(self):
        give_back(&self.arena)

    cdef int list_tasks(self, starts, stations) except -1:
        cdef Plan* plan = &self.plan
        cdef Py_ssize_t i, task, at
        self.tasks = self.left = self.last_stage = len(starts) - 1
        self.starts = indices_in(starts, self.tasks + 1)
        cdef const Py_ssize_t* given = indices_in(stations, self.starts[self.tasks])
        self.stage = indices(&self.arena, 3 * self.tasks + 2)
        self.waiting, self.fed_starts = self.stage + self.tasks, self.stage + 2 * self.tasks
        for task in range(self.tasks):
            for at in range(self.starts[task], self.starts[task + 1]):
                plan.task[given[at]] = task
        for i in range(plan.count):
            task = plan.task[i]
            if task >= 0:
                plan.place[i], self.waiting[task] = self.waiting[task], self.waiting[task] + 1
                self.members[self.starts[task] + plan.place[i]] = i
        return 0

    cdef int link_tasks(self) except -1:
        cdef Plan* plan = &self.plan
        cdef Py_ssize_t i, k, at, task, sender, before, first
        for task in range(self.tasks):
            self.waiting[task], first = 0, self.members[self.starts[task]]
            for k in range(self.starts[task], self.starts[task + 1]):
                i = self.members[k]
                self.is_loop[task] |= leader(plan, i) != leader(plan, first)
                for at in range(plan.inlets.starts[i], plan.inlets.starts[i + 1]):
                    sender = plan.inlets.ends[at] >> 1
                    before = plan.task[sender]
                    if before == task:
                        self.is_loop[task] |= not in_one_group(plan, i, sender)
                    else:
                        self.stage[task] = max(self.stage[task], self.stage[before] + 1)
                        self.waiting[task] += 1
                        self.fed_starts[before + 2] += 1
        if not self.ops.compiled:
            return 0
        for task in range(self.tasks):
            self.fed_starts[task + 2] += self.fed_starts[task + 1]
        self.fed = indices(&self.arena, self.fed_starts[self.tasks + 1])
        self.ready = Heap(<int64_t*>zeros(&self.arena, self.tasks, sizeof(int64_t)), 0)
        for k in range(self.starts[self.tasks]):
            i = self.members[k]
            for at in range(plan.inlets.starts[i], plan.inlets.starts[i + 1]):
                before = plan.task[plan.inlets.ends[at] >> 1]
                if before != plan.task[i]:
                    self.fed[self.fed_starts[before + 1]] = plan.task[i]
                    self.fed_starts[before + 1] += 1
        # The first station goes first, which keeps few streams alive if a model follows its flow.
        for task in range(self.tasks):
            if not self.waiting[task]:
                push(&self.ready, self.members[self.starts[task]])
        return 0

    def lead(self):
        self.leader, self.polled = PyThread_get_thread_ident(), threads.seconds()
        try:
            if self.ops.compiled:
                with nogil:
                    self.work()
            elif self.workers > 1:
                with nogil:
                    self.go_by_stages()
            else:
                self.go_by_stages()
        except BaseException:
            if self.stopper is None:
                raise
        finally:
            self.stop()
        if self.stopper is not None:
            raise self.stopper
        if self.faults:
            raise self.faults[min(self.faults)]

    def help(self):
        with nogil:
            self.work()

    def stop(self):
        threads.swap(&self.stopped, True)

    cdef int poll(self) except -1 nogil:
        if PyThread_get_thread_ident() == self.leader:
            if fabs(threads.seconds() - self.polled) > POLL:
                self.polled = threads.seconds()
                check_interrupt()
        return 0

    cdef int work(self) except -1 nogil:
        # Takes tasks, or else parts of a wave, until none is left.
        cdef Py_ssize_t task
        cdef long seen
        cdef int rounds
        cdef bint wanted
        while not threads.read(&self.stopped):
            self.poll()
            seen, task = threads.read(&self.news), -1
            threads.lock(&self.lock)
            if self.ready.size:
                task = self.plan.task[pop(&self.ready)]
                wanted = self.stage[task] <= self.last_stage
            threads.unlock(&self.lock)
            if task >= 0:
                if wanted and (<Step>task_step)(self, task):
                    self.note_fault(task)
                self.finish(task)
            elif not self.share_wave(NULL):
                rounds = 0
                while threads.read(&self.news) == seen and not threads.read(&self.stopped):
                    threads.wait(&rounds)
                    self.poll()
        return 0

    cdef void finish(self, Py_ssize_t task) noexcept nogil:
        cdef Py_ssize_t at, later
        threads.lock(&self.lock)
        for at in range(self.fed_starts[task], self.fed_starts[task + 1]):
            later = self.fed[at]
            self.waiting[later] -= 1
            if not self.waiting[later]:
                push(&self.ready, self.members[self.starts[later]])
        self.left -= 1
        if self.ready.size > 1:  # this thread takes one itself
            threads.add(&self.news, 1)
        if not self.left:
            threads.swap(&self.stopped, True)
        threads.unlock(&self.lock)

    cdef void note_fault(self, Py_ssize_t task) noexcept with gil:
        error, first = caught(), self.members[self.starts[task]]
        if not isinstance(error, self.words.faults):
            self.halt(error)
            return
        load = 0 if self.is_loop[task] else self.overload[first]
        self.faults[self.stage[task], self.is_loop[task], load > 0, -load, task] = error
        threads.lock(&self.lock)
        self.last_stage = min(self.last_stage, self.stage[task])
        threads.unlock(&self.lock)

    cdef void halt(self, error) noexcept:
        if self.stopper is None:
            self.stopper = error
        threads.swap(&self.stopped, True)

    cdef int do_task(self, Py_ssize_t task) except -1 nogil:
        cdef const Py_ssize_t* members = self.members + self.starts[task]
        cdef Py_ssize_t k, size = self.starts[task + 1] - self.starts[task]
        cdef Py_ssize_t first = leader(&self.plan, members[0])
        if self.is_loop[task]:
            self.settle(task, members, size)
        else:
            self.visit_wave(&first, 1)
            self.refuse_overload(&first, 1)
        for k in range(size):
            self.ops.retire(members[k])
        return 0

    cdef int go_by_stages(self) except -1 nogil:
        # Each stage has a list of its tasks, which ends at -1.
        cdef Py_ssize_t* first = indices(&self.arena, 3 * self.tasks)
        cdef Py_ssize_t* following = first + self.tasks
        cdef Py_ssize_t* singles = following + self.tasks
        cdef Py_ssize_t stage, task, count
        for task in range(self.tasks - 1, -1, -1):
            following[task], first[self.stage[task]] = first[self.stage[task]] - 1, task + 1
        for stage in range(self.tasks):
            task, count = first[stage] - 1, 0
            while task >= 0:
                if not self.is_loop[task]:
                    singles[count] = leader(&self.plan, self.members[self.starts[task]])
                    count += 1
                task = following[task]
            if count:
                self.visit_wave(singles, count)
                self.refuse_overload(singles, count)
            task = first[stage] - 1
            while task >= 0:
                if self.is_loop[task]:
                    self.do_task(task)
                task = following[task]
        return 0

    cdef int visit_wave(self, const Py_ssize_t* stations, Py_ssize_t count) except -1 nogil:
        cdef Wave wave = Wave(stations, count, 0, 0, False)
        cdef Py_ssize_t k
        cdef int rounds = 0
        cdef bint shared = False
        # Python's threads take turns, so they gain only on waves that are wide.
        if self.workers > 1 and count >= (2 if self.ops.compiled else 2 * self.workers):
            threads.lock(&self.lock)
            if not self.wave:
                self.wave, shared = &wave, True
                threads.add(&self.news, 1)
            threads.unlock(&self.lock)
        if shared:
            while self.share_wave(&wave):
                pass
            while threads.read(&wave.finished) < count:
                threads.wait(&rounds)
        else:
            for k in range(count):
                if not self.try_visit(stations[k]):
                    wave.failed = True
                    break
        if wave.failed:
            self.raise_first(stations, count)
        return self.ops.conclude(stations, count)

    cdef bint share_wave(self, Wave* own) noexcept nogil:
        # Whether there was a station left to visit, in this wave or else in any.
        cdef Py_ssize_t i = -1
        threads.lock(&self.lock)
        cdef Wave* wave = self.wave
        if wave and (wave == own or not own):
            i, wave.taken = wave.stations[wave.taken], wave.taken + 1
            if wave.taken == wave.count:
                self.wave = NULL
        cdef bint needless = i >= 0 and threads.read(&wave.failed)
        threads.unlock(&self.lock)
        if i < 0:
            return False
        if not (needless or self.try_visit(i)):
            threads.swap(&wave.failed, True)
        threads.add(&wave.finished, 1)
        return True

    cdef bint try_visit(self, Py_ssize_t i) noexcept nogil:
        if threads.read(&self.stopped):
            return False
        if (<Step>visit_step)(self, i):
            self.note_error(i)
            return False
        return True

    cdef void note_error(self, Py_ssize_t i) noexcept with gil:
        self.errors[i] = error = caught()
        if not isinstance(error, self.words.faults):
            self.halt(error)

    cdef int raise_first(self, const Py_ssize_t* stations, Py_ssize_t count) except -1 with gil:
        cdef Py_ssize_t k
        for k in range(count):
            if stations[k] in self.errors:
                raise self.words.located(self.errors[stations[k]], stations[k])
        raise InterruptedError("the run was stopped")
