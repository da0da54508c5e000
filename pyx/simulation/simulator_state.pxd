"""What a replication of the simulator holds, and the upkeep of its containers."""

from libc.stdint cimport int16_t, int32_t, int64_t, uint32_t, uint64_t
from libc.stdlib cimport calloc, free, realloc
from libc.string cimport memcpy

from stage_state cimport ACTIVITIES, PUT_OFF, Staging, Usage
from variates cimport Column, Entries, Random, Stream, to_bits


cdef extern from "simulation/event_set.h" nogil:
    const uint64_t NEVER

    ctypedef struct EventSet:
        uint64_t *keys
        uint64_t leaves

    void prefetch(const void *address)
    uint64_t rounded(const EventSet *events, uint64_t time)
    void set_key(const EventSet *events, uint64_t leaf, uint64_t key)
    void lower_key(const EventSet *events, uint64_t leaf, uint64_t key)


cdef enum:
    RUNNING, OUT_OF_MEMORY, TOO_MANY_JOBS, SUPPLY_FAILED, STANDSTILL, POPULATION_LEAKS,
    ENDLESS_INSTANT


cdef struct Job:
    double born  # in a model with stages, a label in its place; see `labelled`
    double arrived


cdef struct Visit:
    # A job that holds a server. It is in its station's heap, or in the list of those blocked.
    double end
    double wait
    Job job
    int32_t phase
    int32_t sender
    int32_t behind
    int32_t first_phase  # of its own chain; `phase` is the one in which the service ends


cdef struct Station:
    # What every event reads, in two cache lines; an arrival needs only the first. A plain station
    # has one server and no part in blocking. The head of its queue is the job in service, and it
    # draws its next time and target in advance. At any other, the queue holds the waiting jobs.
    Job *queue
    Stream *service
    double scale
    double next_time
    double changed
    uint32_t jobs
    uint32_t room  # the lesser of the capacity and the places allocated
    uint32_t head
    uint32_t mask
    int16_t plain
    int16_t by_class  # whether the law of service depends on the stage
    int32_t next_target  # with stages, the `station` of the hop of the job in service
    const Column *routes
    int32_t route_count
    int32_t first_bin
    double departed
    int64_t departures
    double waits
    double responses
    double gaps
    double squared_gaps


cdef struct Timer:
    Stream *stream
    double scale
    bint own_chains  # whether each server keeps its own phase of the process


cdef struct Period:
    # The time that a timer last gave a server, and the phases in which it begins and ends.
    double length
    int32_t first_phase
    int32_t phase


cdef struct Server:
    # One that can fail. The `phase` of its visit is the server's number.
    Visit visit
    double work_left  # both as of `since`, the moment at which it last began to serve
    double up_left
    double since
    double changes  # when the repair ends, or the up time if that always runs
    int32_t task
    bint down
    int32_t place  # in the list of those ready
    Usage *usage  # of its job's class, in a model with stages
    Period service
    Period up
    Period repair


cdef struct Crew:
    # The servers of a station with failures.
    EventSet events
    Server *servers
    int32_t *ready  # those that are free and up
    int32_t ready_count
    bint always
    Timer service
    Timer up
    Timer repair
    int64_t failures
    double changed
    int32_t counts[<int> ACTIVITIES]
    double times[<int> ACTIVITIES]


cdef struct Extra:
    # The rest of a station.
    const Column *overflow
    Visit *serving  # a binary heap by end of service
    int32_t *phases  # of the servers' own chains; those of idle servers come after the held ones
    Crew *crew  # with failures; it takes the place of the two above
    int64_t refused
    double blocked_time
    double blocked_changed
    int32_t overflow_count
    uint32_t capacity
    uint32_t servers
    uint32_t busy
    uint32_t blocked
    uint32_t heap_size
    uint32_t freed  # places given up in the slot of the last departure
    int32_t blocks
    int32_t saturated
    int32_t own_chains
    int32_t first_blocked  # of the jobs that wait for a place here; -1 for none
    int32_t last_blocked


cdef struct Source:
    Stream *gaps
    double scale
    int32_t station
    int32_t stage
    int32_t origin
    int32_t first_phase  # the rest describes the gap in progress, if the world tracks it
    int32_t phase
    int32_t pending
    double began


cdef struct Stay:
    double *total
    double time


cdef struct Binning:
    int64_t shift
    int64_t last


cdef struct World:
    EventSet events
    Station *stations
    Extra *extras
    Source *sources
    Stream *streams
    Visit *held  # blocked jobs, and the free list that starts at `free_held`
    void *owner
    int64_t station_count
    int64_t cycle_station  # of a closed network; otherwise -1
    int64_t work_left
    int64_t places_left
    int64_t held_size
    int64_t free_held
    int64_t culprit
    int status
    bint keeps_freed_places
    bint has_blocking
    bint staged
    bint tracks_gaps  # as splitting needs
    double now
    double elapsed  # before the clock was last set back to 0
    uint64_t horizon  # the bits of the time at which it is set back
    Binning binning
    uint32_t *bins  # for each station, those of waiting times, then those of response times
    Binning journey_binning
    int64_t journey_first_bin
    uint32_t *journey_bins
    int64_t entered
    int64_t finished
    double journeys
    Random random
    int64_t source_count
    int64_t stream_count
    Entries entries
    # In a large network each update of a histogram misses the cache. They are put off and made
    # together, so that the misses overlap.
    int64_t stay_count
    int64_t tally_count
    Stay stays[PUT_OFF]
    uint32_t tallies[PUT_OFF]  # places in `bins`
    EventSet arrivals  # of sources that outnumber the stations; its first is the world's entry
    Binning class_binning
    Binning class_journey_binning
    Staging staging


cdef inline int64_t bin_of(Binning binning, int64_t first, double time) noexcept nogil:
    # The leading bits of a float grow as its logarithm. Bin 0 counts exact zeros.
    cdef uint64_t bits = to_bits(time)
    cdef int64_t index = <int64_t> (bits >> binning.shift) - first
    return min(max(index, <int64_t> (bits != 0)), binning.last)


cdef inline void add_up(const Stay *stays, int64_t count) noexcept nogil:
    cdef int64_t i
    for i in range(count):
        stays[i].total[0] += stays[i].time


cdef inline void add_stays(World *world) noexcept nogil:
    add_up(world.stays, world.stay_count)
    world.stay_count = 0


cdef inline void count_tallies(World *world) noexcept nogil:
    cdef int64_t i
    for i in range(world.tally_count):
        world.bins[world.tallies[i]] += 1
    world.tally_count = 0


cdef inline bint stop(World *world, int status, int64_t culprit) noexcept nogil:
    if world.status == RUNNING:
        world.status, world.culprit = status, culprit
    world.work_left = 0
    return False


cdef inline double *occupancy(const Station *station) noexcept nogil:
    # The time spent with 0, 1, ... jobs. It lies behind the queue.
    return <double *> (station.queue + station.mask + 1)


cdef inline uint32_t queued(const Station *station, const Extra *extra) noexcept nogil:
    return station.jobs if station.plain else station.jobs - extra.busy - extra.blocked


cdef inline bint allocate_places(World *world, int64_t number, uint32_t places) noexcept nogil:
    # `places` is a power of two.
    cdef Station *station = world.stations + number
    cdef Extra *extra = world.extras + number
    cdef uint32_t i, before = station.mask + 1 if station.queue else 0
    world.places_left -= places - before
    if world.places_left < 0:
        return stop(world, TOO_MANY_JOBS, number)
    cdef Job *queue = <Job *> calloc(1, places * sizeof(Job) + (places + 1) * sizeof(double))
    if not queue:
        return stop(world, OUT_OF_MEMORY, number)
    if before:
        add_stays(world)
        for i in range(queued(station, extra)):
            queue[i] = station.queue[(station.head + i) & station.mask]
        memcpy(queue + places, occupancy(station), (before + 1) * sizeof(double))
        free(station.queue)
    station.queue = queue
    station.head, station.mask, station.room = 0, places - 1, min(places, extra.capacity)
    return True


cdef inline Visit *new_visit(World *world, int64_t number, double end) noexcept nogil:
    # The place in the station's heap for a visit with this end, or NULL if there is no room.
    cdef Extra *extra = world.extras + number
    cdef Visit *heap = extra.serving
    cdef uint32_t at = extra.busy
    if at == extra.heap_size:
        world.places_left -= 2 * (at + 1)  # a visit takes the memory of two places
        if world.places_left < 0:
            stop(world, TOO_MANY_JOBS, number)
            return NULL
        heap = <Visit *> realloc(heap, (2 * at + 1) * sizeof(Visit))
        if not heap:
            stop(world, OUT_OF_MEMORY, number)
            return NULL
        extra.serving, extra.heap_size = heap, 2 * at + 1
    while at and heap[(at - 1) // 2].end > end:
        heap[at] = heap[(at - 1) // 2]
        at = (at - 1) // 2
    extra.busy += 1
    return heap + at


cdef inline void push_visit(World *world, int64_t number, Visit visit) noexcept nogil:
    cdef Visit *place = new_visit(world, number, visit.end)
    if place:
        place[0] = visit


cdef inline Visit pop_visit(Extra *extra) noexcept nogil:
    cdef Visit *heap = extra.serving
    cdef Visit first = heap[0]
    cdef uint32_t at = 0, child = 1, last = extra.busy - 1
    while child < last:
        child += heap[child + 1].end < heap[child].end
        if heap[child].end >= heap[last].end:
            break
        heap[at] = heap[child]
        at, child = child, 2 * child + 1
    heap[at] = heap[last]
    extra.busy = last
    return first


cdef inline int64_t take_held(World *world) noexcept nogil:
    # A free entry of `held`, or -1 if there is no memory.
    cdef int64_t entry, size = 2 * world.held_size + 16
    cdef Visit *held
    if world.free_held < 0:
        held = <Visit *> realloc(world.held, size * sizeof(Visit))
        if not held:
            return -1
        for entry in range(world.held_size, size):
            held[entry].behind = world.free_held
            world.free_held = entry
        world.held, world.held_size = held, size
    entry = world.free_held
    world.free_held = world.held[entry].behind
    return entry
