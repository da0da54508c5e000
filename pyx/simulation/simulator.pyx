"""One replication of a network. qcore/simulation/plan.py lays out the arrays that it reads."""

import numpy as np

from libc.math cimport INFINITY, ceil
from libc.stdint cimport int32_t, int64_t, uint32_t, uint64_t
from libc.stdlib cimport calloc, free, realloc
from libc.string cimport memcpy, memset

from simulator_state cimport (
    ENDLESS_INSTANT, NEVER, OUT_OF_MEMORY, POPULATION_LEAKS, RUNNING, STANDSTILL, SUPPLY_FAILED,
    TOO_MANY_JOBS, Binning, Crew, EventSet, Extra, Job, Period, Server, Source, Station, Stay,
    Timer, Visit, World, add_stays, add_up, allocate_places, bin_of, count_tallies, lower_key,
    new_visit, occupancy, pop_visit, prefetch, push_visit, queued, rounded, set_key, stop,
    take_held,
)
from stage_state cimport (
    ABANDONS, ACTIVITIES, AHEAD, ARRIVES, DEADLINES, DRAWN, FIRST_BALANCER, FIRST_LEVELS, FREE,
    HOLDING, IN_REPAIR, IS_SERVED, LINE, OUT, PUT_OFF, WORKING, Account, Balancer, Change, Detail,
    Entry, Exit, Heap, Hop, Journal, Journey, Membership, Motion, Origin, Ranking, Rules, Service,
    Stage, Staging, Table, Ticket, Times, Usage, push, strike, switch_usage,
)
from variates cimport (
    CELLS, CHAIN, REPLAY, SERIES, SLOTTED_CHAIN, SUPPLIED, TRIES, Column, Entries, Law, Random,
    Stream, build_ziggurat, chain_residual, choose, fill, from_bits, residual, to_bits, uniform,
    walk,
)

include "simulator_events.pxi"
include "simulator_failures.pxi"
include "simulator_ledger.pxi"
include "simulator_disciplines.pxi"
include "simulator_routing.pxi"
include "simulator_loop.pxi"
include "simulator_copies.pxi"
include "simulator_stage_copies.pxi"

build_ziggurat()

cdef enum:
    FIRST_PLACES = 8
    CACHE_LINE = 64

cpdef enum:
    # The columns of a station's totals
    AREA, SQUARED_AREA, SERVING, STARVED, JOBS, DEPARTURES, REFUSED, WAITS, RESPONSES, GAPS,
    SQUARED_GAPS, BLOCKED, DOWN, FAILURES, ABANDONED, TOTALS


class Crowded(Exception):
    """The jobs outgrew their allowance of places. The argument is the station that asked last."""


class Leaking(Exception):
    """A job of a population was lost. The argument is the station."""


class Endless(Exception):
    """Jobs moved on and on while no time passed. The argument is one of the stations."""


cdef class Replication:
    """A network in motion. Only one thread may use it at a time.

    ``supplies`` maps the number of each stream that the kernel does not draw itself to a pair:
    an array, and either the index to start replaying it from or a function that refills it.
    """

    cdef World world
    cdef object plan, supplies, failure
    cdef list blocks
    cdef readonly object bins, journey_bins, class_bins, class_journey_bins

    def __init__(self, plan, const uint64_t[::1] seed, supplies, int64_t places):
        cdef World *world = &self.world
        self.plan, self.supplies, self.blocks = plan, supplies, []
        memcpy(&world.random, &seed[0], sizeof(Random))
        world.owner = <void *> self
        world.places_left, world.free_held = places, -1
        world.cycle_station = plan.cycle_station
        world.keeps_freed_places = plan.keeps_freed_places
        world.horizon = to_bits(plan.horizon)
        self.build_events(&world.events, plan.leaves)
        self.build_streams()
        self.build_stations()
        self.build_crews()
        self.build_bins()
        if plan.stages is not None:
            build_stages(self, plan.stages)
        self.start()
        self.check()

    def __dealloc__(self):
        cdef int64_t number
        for number in range(self.world.station_count):
            free(self.world.stations[number].queue)
            free(self.world.extras[number].serving)
        free(self.world.held)
        free_stages(&self.world)

    cdef void *zeros(self, size_t size) except NULL:
        # Zeroed memory with cache lines of its own, which lasts as long as this object.
        cdef unsigned char[::1] block = np.zeros(size + 2 * CACHE_LINE, dtype=np.uint8)
        self.blocks.append(block)
        return &block[(-<size_t> &block[0]) % CACHE_LINE]

    cdef int build_events(self, EventSet *events, int64_t leaves) except -1:
        events.leaves = leaves
        events.keys = <uint64_t *> self.zeros(2 * leaves * sizeof(uint64_t))
        memset(events.keys, 0xff, 2 * leaves * sizeof(uint64_t))
        return 0

    cdef int build_streams(self) except -1:
        cdef const int64_t[:, ::1] rows = self.plan.streams
        cdef const double[::1] parameters = self.plan.parameters, values
        cdef const int64_t[::1] tables = self.plan.table_starts
        cdef const uint64_t[:, ::1] columns = self.plan.columns
        cdef int64_t number, total = self.plan.streams[:, 3].sum()
        cdef double *blocks = <double *> self.zeros(total * sizeof(double))
        cdef Stream *stream
        self.world.streams = <Stream *> self.zeros(rows.shape[0] * sizeof(Stream))
        self.world.stream_count = rows.shape[0]
        for number in range(rows.shape[0]):
            stream = self.world.streams + number
            stream.law = Law(rows[number, 0], -1, 0, &parameters[rows[number, 1]],
                             &tables[rows[number, 2]], <const Column *> &columns[0, 0])
            stream.block, stream.size = blocks, rows[number, 3]
            blocks += stream.size
            if stream.law.kind == REPLAY or stream.law.kind == SUPPLIED:
                values = self.supplies[number][0]
                stream.block, stream.size = <double *> &values[0], values.shape[0]
            stream.end = stream.block + stream.size
            refill(&self.world, stream)
            if stream.law.kind == REPLAY:
                stream.next += <int64_t> self.supplies[number][1] % stream.size
        return 0

    cdef int build_stations(self) except -1:
        cdef World *world = &self.world
        cdef const int64_t[:, ::1] rows = self.plan.stations
        cdef const double[::1] scales = self.plan.scales
        cdef const int64_t[::1] tables = self.plan.table_starts
        cdef const uint64_t[:, ::1] words = self.plan.columns
        cdef const Column *columns = <const Column *> &words[0, 0]
        cdef int64_t number, count = rows.shape[0]
        cdef Station *station
        cdef Extra *extra
        world.stations = <Station *> self.zeros(count * sizeof(Station))
        world.extras = <Extra *> self.zeros(count * sizeof(Extra))
        world.station_count = count
        for number in range(count):
            # Table 2n holds the routes of station n, and the next its overflow.
            station, extra = world.stations + number, world.extras + number
            station.routes = columns + tables[2 * number]
            station.route_count = tables[2 * number + 1] - tables[2 * number]
            extra.overflow = columns + tables[2 * number + 1]
            extra.overflow_count = tables[2 * number + 2] - tables[2 * number + 1]
            station.service, station.scale = world.streams + rows[number, 0], scales[number]
            extra.capacity, extra.servers = rows[number, 1], rows[number, 2]
            station.plain, extra.blocks = rows[number, 3], rows[number, 4]
            extra.own_chains, extra.first_blocked = rows[number, 5] != 0, -1
            extra.saturated = rows[number, 6]
            world.has_blocking |= extra.blocks
            if rows[number, 5] > 0:
                extra.phases = <int32_t *> self.zeros(extra.servers * sizeof(int32_t))
                memset(extra.phases, 0xff, extra.servers * sizeof(int32_t))
            if not allocate_places(world, number, FIRST_PLACES):
                self.check()
        return 0

    cdef Timer timer(self, timer):
        return Timer(self.world.streams + <int64_t> timer.stream, timer.scale, timer.own_chains)

    cdef int build_crews(self) except -1:
        cdef World *world = &self.world
        cdef Extra *extra
        cdef Crew *crew
        cdef int64_t number
        for number, planned in self.plan.crews.items():
            extra = world.extras + number
            crew = extra.crew = <Crew *> self.zeros(sizeof(Crew))
            crew.servers = <Server *> self.zeros(extra.servers * sizeof(Server))
            crew.ready = <int32_t *> self.zeros(extra.servers * sizeof(int32_t))
            self.build_events(&crew.events, planned.leaves)
            crew.always, crew.service = planned.always, self.timer(planned.service)
            crew.up, crew.repair = self.timer(planned.up), self.timer(planned.repair)
            start_crew(world, crew, extra.servers, self.plan.counts_ticks)
            schedule_servers(world, number)
        return 0

    cdef int build_bins(self) except -1:
        cdef World *world = &self.world
        binning, journeys = self.plan.binning, self.plan.journey_binning
        self.bins = np.zeros((world.station_count, 2, binning.count), dtype=np.uint32)
        self.journey_bins = np.zeros(journeys.count, dtype=np.uint32)
        cdef uint32_t[:, :, ::1] bins = self.bins
        cdef uint32_t[::1] journey_bins = self.journey_bins
        cdef const int64_t[::1] firsts = binning.firsts
        cdef int64_t number
        world.bins, world.binning = &bins[0, 0, 0], Binning(binning.shift, binning.count - 1)
        world.journey_binning = Binning(journeys.shift, journeys.count - 1)
        world.journey_bins, world.journey_first_bin = &journey_bins[0], journeys.firsts[0]
        for number in range(world.station_count):
            world.stations[number].first_bin = firsts[number]
        return 0

    cdef int start(self) except -1:
        cdef World *world = &self.world
        cdef const int64_t[:, ::1] rows = self.plan.sources
        cdef const int64_t[::1] jobs = self.plan.first_jobs
        cdef const double[::1] scales = self.plan.scales
        cdef int64_t number, leaf
        cdef double gap
        cdef Source *source
        cdef Station *station
        world.sources = <Source *> self.zeros(rows.shape[0] * sizeof(Source))
        world.source_count = rows.shape[0]
        with nogil:
            for number in range(rows.shape[0]):
                leaf, source = world.station_count + number, world.sources + number
                source.gaps, source.scale = world.streams + rows[number, 0], scales[leaf]
                source.station, source.stage = rows[number, 1], rows[number, 2]
                source.origin, gap = rows[number, 3], source.scale * draw(world, source.gaps, True)
                if world.arrivals.keys:
                    schedule_source(world, number, gap)
                else:
                    set_key(&world.events, leaf, key_of(world, leaf, gap))
            for number in range(world.station_count):
                station = world.stations + number
                if station.plain and not station.by_class:
                    station.next_time = station.scale * draw(world, station.service, True)
                    station.next_target = choose(&world.random.scalar, station.routes,
                                                 station.route_count)
                while not world.staged and station.jobs < jobs[number] and world.status == RUNNING:
                    join(world, number, 0, 0)
        if world.staged:
            seat_jobs(world, self.plan.stages.first_jobs)
        return 0

    cdef void supply(self, int64_t number) noexcept:
        if self.failure is None:
            values, refill_values = self.supplies[number]
            try:
                refill_values(values)
            except BaseException as error:
                self.failure = error
                values[:] = 1  # the event in hand still reads one
                stop(&self.world, SUPPLY_FAILED, number)

    cdef int check(self) except -1:
        if self.world.status == SUPPLY_FAILED:
            raise self.failure
        if self.world.status == TOO_MANY_JOBS:
            raise Crowded(self.world.culprit)
        if self.world.status == OUT_OF_MEMORY:
            raise MemoryError
        if self.world.status == POPULATION_LEAKS:
            raise Leaking(self.world.culprit)
        if self.world.status == ENDLESS_INSTANT:
            raise Endless(self.world.culprit)
        return 0

    def advance(self, int64_t completions, int64_t work):
        """Run for so many completions, or about ``work`` events. Returns how many of each."""
        cdef int64_t done
        self.check()
        self.world.work_left = work
        with nogil:
            done = run_events(&self.world, completions)
        self.check()
        return done, work - self.world.work_left

    def totals(self):
        """Sums since ``forget``: a row a station, and (time, entered, finished, journeys, lost).

        The last is counted only in a model with stages.
        """
        cdef World *world = &self.world
        result = np.zeros((TOTALS, world.station_count))
        cdef double[:, ::1] out = result
        cdef int64_t number
        cdef Station *station
        cdef Extra *extra
        with nogil:
            for number in range(world.station_count):
                station, extra = world.stations + number, world.extras + number
                note_level(world, station, world.now)
                note_blocked(extra, world.now)
                add_stays(world)
                sum_levels(out, number, occupancy(station), station.room + 1, extra.servers)
                out[<int> SERVING, number] -= extra.blocked_time
                out[<int> JOBS, number] = station.jobs
                out[<int> DEPARTURES, number] = station.departures
                out[<int> REFUSED, number] = extra.refused
                out[<int> WAITS, number] = station.waits
                out[<int> RESPONSES, number] = station.responses
                out[<int> GAPS, number] = station.gaps
                out[<int> SQUARED_GAPS, number] = station.squared_gaps
                out[<int> BLOCKED, number] = extra.blocked_time
                if extra.crew:
                    note_activities(extra.crew, world.now)
                    out[<int> SERVING, number] = extra.crew.times[<int> WORKING]
                    out[<int> BLOCKED, number] = extra.crew.times[<int> HOLDING]
                    out[<int> DOWN, number] = extra.crew.times[<int> IN_REPAIR]
                    out[<int> FAILURES, number] = extra.crew.failures
                if world.staged:
                    amend_totals(world, number, out)
        time = world.elapsed + world.now
        return result, (time, world.entered, world.finished, world.journeys, world.staging.lost)

    def class_totals(self):
        """The same for each class at a station; and (finished, lost, journeys, area) by class."""
        totals = class_totals(&self.world)
        self.check()
        return totals

    def forget(self):
        """End the warm-up: drop what has been measured."""
        cdef World *world = &self.world
        cdef Station *station
        cdef Extra *extra
        cdef int64_t number
        with nogil:
            set_clock_back(world, world.now)
            for number in range(world.station_count):
                station, extra = world.stations + number, world.extras + number
                memset(occupancy(station), 0, (station.room + 1) * sizeof(double))
                station.departures = extra.refused = 0
                station.changed = station.waits = station.responses = 0
                station.gaps = station.squared_gaps = 0
                extra.blocked_time = extra.blocked_changed = 0
                if extra.crew:
                    memset(extra.crew.times, 0, ACTIVITIES * sizeof(double))
                    extra.crew.changed, extra.crew.failures = 0, 0
        world.entered = world.finished = 0
        world.elapsed = world.journeys = 0
        self.bins.fill(0)
        self.journey_bins.fill(0)
        if world.staging.account_count:
            forget_classes(world)
            self.class_bins.fill(0)
            self.class_journey_bins.fill(0)

    def level_times(self, bint by_class=False):
        """The time at each number of jobs, station after station, and the length of each part."""
        cdef World *world = &self.world
        cdef int64_t count = world.staging.account_count if by_class else world.station_count
        lengths = np.empty(count, dtype=np.int64)
        cdef int64_t[::1] length = lengths
        cdef int64_t number, jobs, at = 0
        cdef const double *levels
        for number in range(count):
            levels = levels_of(world, number, by_class, &jobs)
            while jobs and levels[jobs] == 0:
                jobs -= 1
            length[number] = jobs + 1
        times = np.empty(lengths.sum())
        cdef double[::1] out = times
        for number in range(count):
            levels = levels_of(world, number, by_class, &jobs)
            memcpy(&out[at], levels, length[number] * sizeof(double))
            at += length[number]
        return times, lengths

    def deadlocked(self):
        """The (sender, target) of each blocked job at a station that will never move again."""
        cdef World *world = &self.world
        cdef int64_t number, entry, sender, count = 0, seen = 0
        if not world.held_size:
            return []
        cdef int64_t[::1] found = np.empty(world.station_count, dtype=np.int64)
        cdef unsigned char[::1] moving = np.zeros(world.station_count, dtype=np.uint8)
        for number in range(world.station_count):
            if can_move(world, number):
                moving[number], found[count] = True, number
                count += 1
        while seen < count:  # whoever waits for a station that moves will move too
            entry = world.extras[found[seen]].first_blocked
            seen += 1
            while entry >= 0:
                sender, entry = world.held[entry].sender, world.held[entry].behind
                if not moving[sender]:
                    moving[sender], found[count] = True, sender
                    count += 1
        waits = []
        for number in range(world.station_count):
            entry = -1 if moving[number] else world.extras[number].first_blocked
            while entry >= 0:
                waits.append((world.held[entry].sender, number))
                entry = world.held[entry].behind
        return waits


include "simulator_building.pxi"
include "simulator_totals.pxi"
include "simulator_ensemble.pxi"
include "simulator_flows.pxi"
