# The event loop.


cdef enum:
    FEW_STATIONS = 32  # so many stay in the first-level cache


cdef struct Small:
    char unused


cdef struct Large:
    char unused


cdef struct Staged:
    char unused


# The loop is compiled for each of these, so that a model without stages does not pay for them,
# nor a small one for fetching ahead.
ctypedef fused Model:
    Small
    Large
    Staged


cdef void set_stages_back(World *world, double now) noexcept nogil:
    # The part of `set_clock_back` that only a model with stages has.
    cdef Staging *staging = &world.staging
    cdef Rules *rules
    cdef Extra *extra
    cdef Usage *usage
    cdef int64_t number, i
    take_exits(world)
    post_journals(world)
    for i in range(staging.ticket_count):
        staging.tickets[i].born -= now
        staging.tickets[i].arrived -= now
        staging.tickets[i].wait += now
    for i in range(staging.deadlines.count):
        staging.deadlines.entries[i].key = to_bits(
            from_bits(staging.deadlines.entries[i].key) - now
        )
    for number in range(world.station_count):
        rules, extra = staging.rules + number, world.extras + number
        catch_up(world, number, now)
        for i in range(0 if has_own_servers(world, number) else extra.busy):
            extra.serving[i].end -= work_clock(rules, now)
            extra.serving[i].job.arrived -= now
        rules.motion.clock = rules.motion.changed = 0
    for number in range(staging.account_count):
        staging.accounts[number].changed -= now
        staging.accounts[number].departed -= now
        usage = staging.usages + number
        for i in range(ACTIVITIES if staging.rules[usage.station].discipline != SHARING else 0):
            usage.times[i] += usage.counts[i] * now
    world.work_left -= (staging.ticket_count + staging.account_count) // 8


cdef void set_clock_back(World *world, double now) noexcept nogil:
    # Keeps short times exact however long the run: every time held becomes relative to now.
    cdef Station *station
    cdef Extra *extra
    cdef int64_t number, i
    if world.staged:
        set_stages_back(world, now)
    for number in range(world.station_count):
        station, extra = world.stations + number, world.extras + number
        station.changed -= now
        station.departed -= now
        extra.blocked_changed -= now
        for i in range(queued(station, extra)):
            move_back(world, station.queue + ((station.head + i) & station.mask), now)
        if extra.crew:
            set_crew_back(world, extra.crew, extra.servers, now)
        for i in range(0 if extra.crew or world.staged else extra.busy):
            extra.serving[i].end -= now
            move_back(world, &extra.serving[i].job, now)
        i = extra.first_blocked
        while i >= 0:
            move_back(world, &world.held[i].job, now)
            i = world.held[i].behind
        world.work_left -= 1 + station.jobs // 8
    for number in range(world.source_count):
        world.sources[number].began -= now
    set_keys_back(&world.events, world.events.leaves, now)
    if world.arrivals.keys:
        set_keys_back(&world.arrivals, world.arrivals.leaves, now)
        schedule_arrivals(world)
    world.elapsed += now
    world.now = 0


cdef inline void schedule_arrivals(World *world) noexcept nogil:
    cdef uint64_t key = world.arrivals.keys[1] & -world.arrivals.leaves
    set_key(&world.events, world.station_count, key | <uint64_t> world.station_count)


cdef inline void schedule_source(World *world, int64_t number, double time) noexcept nogil:
    set_key(&world.arrivals, number, rounded(&world.arrivals, to_bits(time)) | <uint64_t> number)
    schedule_arrivals(world)


cdef inline Source *next_of_many(World *world, double now) noexcept nogil:
    # With an event set of their own, the next source is known early enough to fetch what it needs.
    cdef const EventSet *arrivals = &world.arrivals
    cdef int64_t level, number = arrivals.keys[1] & (arrivals.leaves - 1)
    cdef Source *source = world.sources + number
    schedule_source(world, number, now + source.scale * draw(world, source.gaps, True))
    number = arrivals.keys[1] & (arrivals.leaves - 1)
    prefetch(world.sources + number)
    prefetch(&world.sources[number].origin)
    for level in range(5):
        prefetch(arrivals.keys + ((arrivals.leaves + number) >> level))
    return source


cdef inline int64_t take_passes(World *world) noexcept nogil:
    cdef int64_t passes = world.staging.passes
    world.staging.passes = 0
    return passes


cdef int64_t event_loop(World *world, int64_t completions, const Model *_) noexcept nogil:
    cdef const uint64_t *next_event = world.events.keys + 1
    cdef uint64_t key, unless_more, leaf_mask = world.events.leaves - 1
    cdef int64_t number, target, done = 0, last = world.station_count - 1
    cdef int32_t ticket
    cdef Hop hop
    cdef const Hop *following
    cdef double now = world.now, born, time, wait
    cdef Station *station
    cdef Station *likely_next
    cdef Source *source
    cdef Job job
    cdef bint more
    while done < completions and world.work_left > 0:
        key = next_event[0]
        if key >= world.horizon:
            if key == NEVER:
                stop(world, STANDSTILL, 0)
            else:
                set_clock_back(world, from_bits(key & ~leaf_mask))
                now = 0
            continue
        world.work_left -= 1
        number, now = key & leaf_mask, from_bits(key & ~leaf_mask)
        if number >= world.station_count:
            if Model is Staged and number == world.staging.deadline_leaf:
                abandon(world, now)
                continue
            if Model is Staged and world.arrivals.keys:
                source = next_of_many(world, now)
            else:
                source = world.sources + (number - world.station_count)
                if world.tracks_gaps:
                    time = source.scale * rarely.tracked_gap(world, source, now)
                else:
                    time = source.scale * draw(world, source.gaps, True)
                set_key(&world.events, number, key_of(world, number, now + time))
            world.entered += 1
            if Model is not Staged:
                target, born = source.station, now
            else:
                ticket = new_ticket(world, source.origin, now)
                hop = Hop(source.stage, source.station)
                if ticket < 0:
                    break
        else:
            station = world.stations + number
            if not station.plain:
                if Model is not Staged:
                    done += complete_slowly(world, number, now)
                else:
                    done += complete_stage(world, number, now)
                    done += take_passes(world)
                continue
            done += 1
            more = station.jobs > 1
            unless_more = <uint64_t> more - 1  # all ones, or none
            target = station.next_target
            if Model is not Small:
                prefetch(world.stations + max(target, 0))
            if Model is Large:
                prefetch(station.queue + (station.head & station.mask))
                prefetch(station.routes)
            elif Model is Staged:
                prefetch(world.staging.hops + stage_of(station.queue[station.head & station.mask]))
                job = station.queue[(station.head + more) & station.mask]
                following = world.staging.hops + stage_of(job)
                prefetch(following)
                if station.by_class:
                    serve_next(station, world.staging.stages + stage_of(job))
            set_key(&world.events, number,
                    key_of(world, number, now + station.next_time) | unless_more)
            if Model is not Small:
                likely_next = world.stations + min(<int64_t> (next_event[0] & leaf_mask), last)
                prefetch(likely_next)
                prefetch(&likely_next.routes)
            time = station.scale * draw(world, station.service, more)
            station.next_time = from_bits(
                to_bits(station.next_time) & unless_more | to_bits(time) & ~unless_more
            )
            if Model is not Staged:
                station.next_target = choose(&world.random.scalar, station.routes,
                                             station.route_count)
            job = station.queue[station.head & station.mask]
            station.head = (station.head + 1) & ~unless_more  # fewer cache lines stay in use
            wait = max(station.departed, job.arrived) - job.arrived
            if Model is not Staged:
                note_departure(world, number, now, wait, job.arrived)
                born = close_cycle(world, number, job.born, now)
                if target < 0:
                    note_journey(world, now - born)
                    continue
            else:
                note_served(world, number, job, wait, now)
                prefetch(likely_next.queue + (likely_next.head & likely_next.mask))
                prefetch(world.stations + max(likely_next.next_target, 0))
                station.next_target = following.station  # read late, when it has been fetched
                ticket, hop = ticket_of(job), Hop(world.staging.hops[stage_of(job)].next, target)
                if target < OUT:
                    hop = next_hop(world, stage_of(job))
        if Model is not Staged:
            offer(world, target, born, now)
        else:
            deliver(world, ticket, hop, now)
            done += take_passes(world)
    world.now = now
    if Model is Staged:
        take_exits(world)
    add_stays(world)
    count_tallies(world)
    return done


cdef int64_t run_events(World *world, int64_t completions) noexcept nogil:
    # Runs until so many services have ended or the allowance of work is spent. Returns the former.
    if world.staged:
        return event_loop(world, completions, <const Staged *> NULL)
    if world.station_count <= FEW_STATIONS:
        return event_loop(world, completions, <const Small *> NULL)
    return event_loop(world, completions, <const Large *> NULL)
