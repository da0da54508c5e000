"""What a replication holds for a model with stages: classes, disciplines or routing rules."""

from libc.stdint cimport int32_t, int64_t, uint32_t, uint64_t
from libc.stdlib cimport realloc

from variates cimport Column, Stream


cdef enum:
    PUT_OFF = 128
    AHEAD = 16  # the entries of a list by which fetching precedes reading


cdef enum:
    # What a server is doing. One under repair counts as that, whatever its task.
    FREE, WORKING, HOLDING, IN_REPAIR, ACTIVITIES


cdef enum:
    # Where a job goes, if not to a stage. Balancer b is FIRST_BALANCER - b.
    OUT = -1
    DRAWN = -2
    FIRST_BALANCER = -3


cdef enum:
    # The heaps that a waiting job is in.
    LINE, DEADLINES


cdef struct Ticket:
    # A job's own record. At a plain station nothing reads it.
    double born
    int32_t origin  # the class in which it entered; -1 if the ticket is free
    int32_t stage
    double arrived
    double wait  # while it waits: its wait so far, less the clock
    double work  # what remains of `length` when it next gets a server; negative before the first
    double length
    int64_t order  # in which it last took a server
    int32_t first_phase
    int32_t places[2]
    int32_t below  # the next ticket in a stack of jobs to be sent on, or in the free list
    int32_t copies  # the jobs that it stands for in such a stack
    bint loose  # whether those are refused, rather than blocked


cdef struct Entry:
    uint64_t key
    int32_t ticket


cdef struct Heap:
    Entry *entries
    int32_t count
    int32_t size


cdef struct Hop:
    # All that a departure from a plain station reads, so that many fit in the cache.
    int32_t next
    int32_t station  # of `next` if that is a stage, and otherwise the same as `next`


cdef struct Stage:
    Stream *service
    double scale
    int32_t station
    bint closes  # whether a departure may end a cycle of a closed class


cdef struct Times:
    Stream *stream
    double scale
    int32_t chains
    int32_t *phases


cdef struct Table:
    const Column *columns
    int64_t size


cdef struct Usage:
    # The rarer sums of a class at a station. A time is complete with its count times the clock.
    double times[<int> ACTIVITIES]
    int32_t counts[<int> ACTIVITIES]
    int64_t refused
    int64_t abandoned
    int64_t station


cdef struct Detail:
    # The rest of a stage.
    Table routes
    Table overflow
    Table abandon
    const int32_t *backups
    int32_t backup_count
    int32_t rank  # 0 is served first
    int32_t job_class
    bint leads  # whether its jobs can get to the station whose loss splitting is after
    bint frees  # whether a job that abandons may give up its place
    Times service
    Times patience
    Usage *usage


cdef struct Motion:
    # The state of a station, beyond its jobs. Services end by `clock`, which runs at their pace.
    double clock
    double attention  # the server time that a job would have got, had it always been here
    double lag  # and the rest of that time
    double wasted  # the server time that went to blocked jobs
    double changed
    double speed
    double share
    double counter  # of the multiplier
    bint crew_is_next


cdef struct Rules:
    # The rest of a station.
    bint instant
    bint can_be_held
    bint paced  # whether its jobs' pace depends on their number
    int32_t discipline
    double multiplier
    int32_t last_rank
    int32_t fed  # the stage of a saturated station, or -1
    const double *speeds
    int64_t speed_count
    int64_t abandoned
    Heap line
    Motion motion


cdef struct Ranking:
    # Stations in order of their jobs. The first `ends[n]` of them have at most n.
    int32_t *order
    int32_t *places
    int32_t *ends
    uint32_t levels
    uint32_t lowest
    int32_t count


cdef struct Membership:
    int32_t ranking
    int32_t member


cdef struct Balancer:
    const int32_t *targets
    int32_t *turn
    Ranking *ranking
    int32_t count
    int32_t rule


cdef enum:
    FIRST_LEVELS = 6


cdef struct Account:
    # A class at a station, in two cache lines.
    double changed
    double *levels  # the time spent with 0, 1, ... jobs
    uint32_t jobs
    uint32_t room
    double first_levels[FIRST_LEVELS]
    int64_t first_bin
    int64_t departures
    double departed
    double waits
    double responses
    double gaps
    double squared_gaps


cdef struct Origin:
    # The jobs that entered or started in a class. `area` lacks `journeys`, and the ages of
    # those still here.
    double area
    double journeys
    int64_t finished
    int64_t lost
    int32_t first_bin
    int32_t reference  # the station that ends a cycle; -1 in an open class


cdef enum:
    # How a job comes or goes. The two bits are read apart.
    ABANDONS, IS_SERVED, ARRIVES


cdef packed struct Change:
    uint32_t what  # four times the stage, plus one of those
    double time


cdef struct Service:
    # The rest of a change that ends a service.
    double wait
    double response


cdef struct Journal:
    # What has happened at some stations, and is not yet in their accounts.
    Change *changes
    Service *services
    int32_t change_count
    int32_t service_count


cdef struct Exit:
    int32_t ticket
    double time


cdef struct Journey:
    int32_t origin
    double time


cdef struct Staging:
    Hop *hops
    const int32_t *account_numbers  # by stage
    Stage *stages
    Detail *details
    Rules *rules
    Balancer *balancers
    Ranking *rankings
    const Membership *memberships
    const int32_t *first_memberships  # by station; NULL without rankings
    int32_t *marks  # the phases of chains, and the turns of balancers
    Ticket *tickets
    int32_t ticket_count  # those ever used
    int32_t ticket_size
    int32_t free_ticket
    int64_t arrivals
    Heap deadlines
    int64_t deadline_leaf
    bint has_cycles
    int64_t passes  # through instant stations, since the loop last counted them
    int64_t lost
    int64_t mark_count
    int64_t ranking_count
    int64_t account_count  # 0 if nothing is measured by class
    int64_t origin_count
    Origin *origins
    Account *accounts
    Usage *usages
    uint32_t *bins
    uint32_t *journey_bins
    Journal *journals
    int64_t journal_count
    int64_t journal_shift  # from a station's number to its journal's
    int64_t journal_size
    Journey *journeys
    int64_t journey_count
    int64_t exit_count
    Exit exits[AHEAD]


cdef inline void switch_usage(Usage *usage, int before, int after, double clock) noexcept nogil:
    usage.times[before] += clock
    usage.counts[before] -= 1
    usage.times[after] -= clock
    usage.counts[after] += 1


cdef inline void put(Heap *heap, Ticket *tickets, int kind, int32_t at, Entry entry) noexcept nogil:
    heap.entries[at] = entry
    tickets[entry.ticket].places[kind] = at


cdef inline void rise(Heap *heap, Ticket *tickets, int kind, int32_t at,
                      Entry entry) noexcept nogil:
    while at and heap.entries[(at - 1) // 2].key > entry.key:
        put(heap, tickets, kind, at, heap.entries[(at - 1) // 2])
        at = (at - 1) // 2
    put(heap, tickets, kind, at, entry)


cdef inline bint push(Heap *heap, Ticket *tickets, int kind, Entry entry) noexcept nogil:
    # Returns False if there is no memory.
    cdef Entry *larger
    if heap.count == heap.size:
        larger = <Entry *> realloc(heap.entries, (2 * heap.size + 4) * sizeof(Entry))
        if not larger:
            return False
        heap.entries, heap.size = larger, 2 * heap.size + 4
    heap.count += 1
    rise(heap, tickets, kind, heap.count - 1, entry)
    return True


cdef inline void strike(Heap *heap, Ticket *tickets, int kind, int32_t ticket) noexcept nogil:
    # Take a ticket out of the heap, if it is there.
    cdef int32_t child, at = tickets[ticket].places[kind], last = heap.count - 1
    if at < 0:
        return
    tickets[ticket].places[kind], heap.count = -1, last
    if at == last:
        return
    while 2 * at + 1 < last:
        child = 2 * at + 1
        child += (child + 1 < last) & (heap.entries[child + 1].key < heap.entries[child].key)
        put(heap, tickets, kind, at, heap.entries[child])
        at = child
    rise(heap, tickets, kind, at, heap.entries[last])
