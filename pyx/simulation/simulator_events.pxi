# Stations that serve one kind of job in order of arrival. A negative target is the way out.


cdef struct Rarely:
    # Calls through these pointers are not inlined, which would slow the models that make none.
    void (*assign_server)(World *, int64_t, Job, double) noexcept nogil
    void (*reuse_server)(World *, int64_t, int32_t, double) noexcept nogil
    bint (*change_crew)(World *, int64_t, Visit *, double) noexcept nogil
    double (*tracked_gap)(World *, Source *, double) noexcept nogil
    double (*own_time)(World *, int64_t, int32_t *, int32_t *) noexcept nogil


cdef Rarely rarely = Rarely(assign_server, reuse_server, change_crew, tracked_gap, own_time)


cdef void refill(World *world, Stream *stream) noexcept nogil:
    if stream.law.kind == SUPPLIED:
        with gil:
            (<Replication> world.owner).supply(stream - world.streams)
    elif stream.law.kind != REPLAY:
        world.work_left -= fill(&world.random, &stream.law, stream.block, stream.size) // 4
    stream.next = stream.block


cdef inline double draw(World *world, Stream *stream, bint used) noexcept nogil:
    # Reading a value that may go unused is cheaper than a branch that cannot be predicted.
    cdef double value = stream.next[0]
    stream.next += used
    if stream.next == stream.end:
        refill(world, stream)
    return value


cdef inline uint64_t key_of(World *world, int64_t leaf, double time) noexcept nogil:
    return rounded(&world.events, to_bits(time)) | <uint64_t> leaf


cdef inline void move_back(World *world, Job *job, double time) noexcept nogil:
    if not world.staged:
        job.born -= time
    job.arrived -= time


cdef void set_keys_back(EventSet *events, uint64_t unit, double now) noexcept nogil:
    # Times are rounded to this `unit` of their bits.
    cdef uint64_t *keys = events.keys
    cdef uint64_t bits
    cdef int64_t i, leaves = events.leaves
    for i in range(leaves):
        if keys[leaves + i] != NEVER:
            bits = to_bits(from_bits(keys[leaves + i] & -leaves) - now)
            keys[leaves + i] = (bits + unit // 2) & -unit | <uint64_t> i
    for i in range(leaves - 1, 0, -1):
        keys[i] = min(keys[2 * i], keys[2 * i + 1])


cdef inline void note_level(World *world, Station *station, double now) noexcept nogil:
    cdef int64_t at = world.stay_count
    world.stays[at].total = occupancy(station) + station.jobs
    world.stays[at].time = now - station.changed
    world.stay_count, station.changed = at + 1, now
    if at + 1 == PUT_OFF:
        add_stays(world)


cdef inline void note_blocked(Extra *extra, double now) noexcept nogil:
    extra.blocked_time += extra.blocked * (now - extra.blocked_changed)
    extra.blocked_changed = now


cdef inline void note_journey(World *world, double time) noexcept nogil:
    world.finished += 1
    world.journeys += time
    world.journey_bins[bin_of(world.journey_binning, world.journey_first_bin, time)] += 1


cdef inline void note_departure(World *world, int64_t number, double now, double wait,
                                double arrived) noexcept nogil:
    cdef Station *station = world.stations + number
    cdef Binning binning = world.binning
    cdef int64_t size = binning.last + 1, first = station.first_bin, at = world.tally_count
    cdef double gap = now - station.departed, response = now - arrived
    note_level(world, station, now)
    station.jobs -= 1
    station.departed = now
    station.departures += 1
    station.waits += wait
    station.responses += response
    station.gaps += gap
    station.squared_gaps += gap * gap
    world.tallies[at] = 2 * number * size + bin_of(binning, first, wait)
    world.tallies[at + 1] = (2 * number + 1) * size + bin_of(binning, first, response)
    world.tally_count = at + 2
    if at + 2 == PUT_OFF:
        count_tallies(world)


cdef inline int32_t take_idle(World *world, Extra *extra) noexcept nogil:
    # What `phases` has for one of the idle servers, at random.
    cdef uint32_t taken = extra.busy + extra.blocked
    cdef uint32_t at = taken + <uint32_t> (uniform(&world.random.scalar) * (extra.servers - taken))
    cdef int32_t phase = extra.phases[at]
    extra.phases[at] = extra.phases[taken]
    return phase


cdef double own_time(World *world, int64_t number, int32_t *first_phase,
                     int32_t *phase) noexcept nogil:
    # A time from the chain of one server. Without a limit on servers, it is always a new one.
    cdef int64_t steps = 0
    if world.extras[number].phases:
        first_phase[0] = phase[0] = take_idle(world, world.extras + number)
    cdef double time = walk(&world.random.scalar, &world.stations[number].service.law, phase,
                            &steps)
    world.work_left -= steps // 4
    return time


cdef inline void begin_service(World *world, int64_t number, Job job, double now) noexcept nogil:
    # The visit is written in place: to copy one just made would wait for its parts to be stored.
    cdef Station *station = world.stations + number
    cdef int32_t first_phase = -1, phase = -1
    cdef double time
    if world.extras[number].own_chains:
        time = rarely.own_time(world, number, &first_phase, &phase)
    else:
        time = draw(world, station.service, True)
    cdef double end = from_bits(rounded(&world.events, to_bits(now + station.scale * time)))
    cdef Visit *visit = new_visit(world, number, end)
    if visit:
        visit.end, visit.wait = end, now - job.arrived
        visit.job.born, visit.job.arrived = job.born, job.arrived
        visit.phase, visit.sender, visit.behind, visit.first_phase = phase, number, -1, first_phase


cdef inline Job dequeue(Station *station) noexcept nogil:
    station.head += 1
    return station.queue[(station.head - 1) & station.mask]


cdef inline void schedule_heap(World *world, int64_t number) noexcept nogil:
    cdef Extra *extra = world.extras + number
    cdef uint64_t if_idle = <uint64_t> (extra.busy > 0) - 1  # NEVER or 0, without a branch
    cdef double end = extra.serving[0].end if extra.serving else 0
    set_key(&world.events, number, key_of(world, number, end) | if_idle)


cdef inline void schedule_servers(World *world, int64_t number) noexcept nogil:
    if world.extras[number].crew:
        set_key(&world.events, number, first_key(world, world.extras[number].crew, number))
    else:
        schedule_heap(world, number)


cdef inline void join_plain(World *world, int64_t number, double born, double now) noexcept nogil:
    cdef Station *station = world.stations + number
    cdef uint32_t jobs = station.jobs
    note_level(world, station, now)
    station.queue[(station.head + jobs) & station.mask] = Job(born, now)
    station.jobs = jobs + 1
    if not jobs:
        lower_key(&world.events, number, key_of(world, number, now + station.next_time))
        station.next_time = station.scale * draw(world, station.service, True)


cdef void join_other(World *world, int64_t number, double born, double now) noexcept nogil:
    cdef Station *station = world.stations + number
    cdef Extra *extra = world.extras + number
    note_level(world, station, now)
    if station.jobs < extra.servers and not extra.crew:
        begin_service(world, number, Job(born, now), now)
        schedule_heap(world, number)
    elif extra.crew and extra.crew.ready_count:
        rarely.assign_server(world, number, Job(born, now), now)
        schedule_servers(world, number)
    else:
        station.queue[(station.head + queued(station, extra)) & station.mask] = Job(born, now)
    station.jobs += 1


cdef void join(World *world, int64_t number, double born, double now) noexcept nogil:
    # Add a job to a station that is not full.
    cdef Station *station = world.stations + number
    if station.jobs == station.room and not allocate_places(world, number, 2 * station.room):
        return
    if station.plain:
        join_plain(world, number, born, now)
    else:
        join_other(world, number, born, now)


cdef inline bint has_room(World *world, int64_t number, double now) noexcept nogil:
    cdef uint32_t taken = world.stations[number].jobs
    if world.keeps_freed_places and world.stations[number].departed == now:
        taken += world.extras[number].freed
    return taken < world.extras[number].capacity


cdef void offer_slowly(World *world, int64_t number, double born, double now) noexcept nogil:
    # Follow the overflow routes until a station has room, or the job is lost.
    cdef Extra *extra
    while number >= 0:
        extra = world.extras + number
        if has_room(world, number, now):
            join(world, number, born, now)
            return
        extra.refused += 1
        if not extra.overflow_count:
            return
        world.work_left -= 1
        number = choose(&world.random.scalar, extra.overflow, extra.overflow_count)


cdef inline void offer(World *world, int64_t number, double born, double now) noexcept nogil:
    cdef Station *station = world.stations + number
    if station.plain and station.jobs < station.room:
        join_plain(world, number, born, now)
    elif station.jobs < station.room and not world.keeps_freed_places:
        join_other(world, number, born, now)
    else:
        offer_slowly(world, number, born, now)


cdef inline double close_cycle(World *world, int64_t number, double born,
                               double now) noexcept nogil:
    # In a closed network a journey runs from one departure at the first station to the next.
    if number != world.cycle_station:
        return born
    note_journey(world, now - born)
    return now


cdef inline double release(World *world, const Visit *visit, double now) noexcept nogil:
    # Let a job go, and give its server to the next. Returns the job's time of birth.
    cdef Station *station = world.stations + visit.sender
    cdef Extra *extra = world.extras + visit.sender
    extra.freed = extra.freed + 1 if station.departed == now else 1
    note_departure(world, visit.sender, now, visit.wait, visit.job.arrived)
    if extra.phases:
        extra.phases[extra.busy + extra.blocked] = visit.phase
    if extra.crew or extra.saturated:
        rarely.reuse_server(world, visit.sender, visit.phase, now)
    else:
        if queued(station, extra):
            begin_service(world, visit.sender, dequeue(station), now)
        schedule_heap(world, visit.sender)
    return close_cycle(world, visit.sender, visit.job.born, now)


cdef inline void line_up(World *world, Extra *receiver, int64_t entry) noexcept nogil:
    if receiver.first_blocked < 0:
        receiver.first_blocked = entry
    else:
        world.held[receiver.last_blocked].behind = entry
    receiver.last_blocked = entry


cdef inline void hold(World *world, Visit visit, int64_t target) noexcept nogil:
    cdef int64_t entry = take_held(world)
    if entry < 0:
        stop(world, OUT_OF_MEMORY, target)
        return
    visit.behind = -1
    world.held[entry] = visit
    line_up(world, world.extras + target, entry)


cdef inline bint can_unblock(World *world, int64_t number) noexcept nogil:
    cdef Extra *extra = world.extras + number
    return extra.first_blocked >= 0 and world.stations[number].jobs < extra.capacity


cdef inline Visit unhold(World *world, int64_t number) noexcept nogil:
    cdef int64_t entry = world.extras[number].first_blocked
    cdef Visit visit = world.held[entry]
    world.extras[number].first_blocked = visit.behind
    world.held[entry].behind, world.free_held = world.free_held, entry
    return visit


cdef void block(World *world, Visit visit, int64_t target, double now) noexcept nogil:
    cdef Extra *sender = world.extras + visit.sender
    hold(world, visit, target)
    note_blocked(sender, now)
    sender.blocked += 1
    schedule_servers(world, visit.sender)


cdef void unblock(World *world, int64_t number, double now) noexcept nogil:
    # The job that has been blocked longest takes a freed place, and so frees one in its turn.
    cdef Extra *extra
    cdef Visit visit
    while can_unblock(world, number):
        visit = unhold(world, number)
        extra = world.extras + visit.sender
        note_blocked(extra, now)
        extra.blocked -= 1
        join(world, number, release(world, &visit, now), now)
        number = visit.sender


cdef bint complete_slowly(World *world, int64_t number, double now) noexcept nogil:
    # Returns False if the station's event was only a failure or a repair.
    cdef Station *station = world.stations + number
    cdef Visit visit
    if not world.extras[number].crew:
        visit = pop_visit(world.extras + number)
    elif not rarely.change_crew(world, number, &visit, now):
        return False
    cdef int64_t target = choose(&world.random.scalar, station.routes, station.route_count)
    # A branch on the target this early would have to wait for the draw.
    cdef bint blocks = world.has_blocking and target >= 0 and world.extras[target].blocks
    if blocks and target != number and (
        world.stations[target].jobs >= world.extras[target].capacity
    ):
        block(world, visit, target, now)
        return True
    cdef double born = release(world, &visit, now)
    if target < 0:
        note_journey(world, now - born)
    elif target == number:
        world.extras[number].freed -= 1
        join(world, number, born, now)
    elif blocks:
        join(world, target, born, now)
    else:
        offer(world, target, born, now)
    if world.extras[number].first_blocked >= 0:
        unblock(world, number, now)
    return True
