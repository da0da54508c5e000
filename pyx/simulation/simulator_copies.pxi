# Copies of a world's state, for splitting. No station is plain here, so nothing is drawn in advance
# but the ends of the times in progress, and every chain is walked one time at a time. A copy holds
# what decides the future: no measurements, no times of waiting jobs and no blocks of variates.


cdef inline bint is_chain(const Stream *stream) noexcept nogil:
    return stream.law.kind == CHAIN or stream.law.kind == SLOTTED_CHAIN


cdef double tracked_gap(World *world, Source *source, double now) noexcept nogil:
    cdef Law *law = &source.gaps.law
    cdef int64_t steps = 0
    cdef double gap
    source.began, source.first_phase = now, source.phase
    if not is_chain(source.gaps):
        return draw(world, source.gaps, True)
    if source.pending:
        source.pending -= 1
        return 0
    law.pending = 0
    gap = walk(&world.random.scalar, law, &source.phase, &steps)
    source.pending = law.pending
    return gap


cdef inline char *carry(char *copy, void *live, size_t size, bint saving) noexcept nogil:
    if size and saving:
        memcpy(copy, live, size)
    elif size:
        memcpy(live, copy, size)
    return copy + size


cdef size_t copy_size(World *world) noexcept nogil:
    # At least what `carry_state` writes.
    cdef size_t size = sizeof(double) + 2 * world.events.leaves * sizeof(uint64_t)
    cdef Extra *extra
    cdef int64_t number
    size += world.source_count * sizeof(Source) + world.stream_count * sizeof(double *)
    for number in range(world.station_count):
        extra = world.extras + number
        size += sizeof(double) + 4 * sizeof(uint32_t) + sizeof(int64_t)
        size += (extra.busy + extra.blocked) * sizeof(Visit)
        if extra.phases:
            size += extra.servers * sizeof(int32_t)
        if extra.crew:
            size += sizeof(Crew) + extra.servers * (sizeof(Server) + sizeof(int32_t))
            size += 2 * extra.crew.events.leaves * sizeof(uint64_t)
    return size + (stages_size(world) if world.staged else 0)


cdef char *carry_blocked(World *world, char *copy, bint saving) noexcept nogil:
    # For each station, the number of jobs that wait for a place there, and then those jobs.
    cdef Extra *extra
    cdef int64_t number, entry, count, _
    cdef char *start
    if not saving:
        for entry in range(world.held_size):
            world.held[entry].behind = entry - 1
        world.free_held = world.held_size - 1
    for number in range(world.station_count):
        extra, count = world.extras + number, 0
        if not extra.blocks:
            continue
        if saving:
            start, entry = copy, extra.first_blocked
            copy += sizeof(count)
            while entry >= 0:
                copy = carry(copy, world.held + entry, sizeof(Visit), True)
                entry, count = world.held[entry].behind, count + 1
            carry(start, &count, sizeof(count), True)
            continue
        copy = carry(copy, &count, sizeof(count), False)
        extra.first_blocked = -1
        for _ in range(count):
            entry = take_held(world)
            copy = carry(copy, world.held + entry, sizeof(Visit), False)
            line_up(world, extra, entry)
    return copy


cdef inline char *carry_state(World *world, char *copy, bint saving) noexcept nogil:
    # Save or restore, and return the copy's end. Containers only grow, so what was saved fits.
    cdef Station *station
    cdef Extra *extra
    cdef Crew *crew
    cdef int64_t number
    copy = carry(copy, &world.now, sizeof(double), saving)
    copy = carry(copy, world.events.keys, 2 * world.events.leaves * sizeof(uint64_t), saving)
    copy = carry(copy, world.sources, world.source_count * sizeof(Source), saving)
    for number in range(world.stream_count):
        if world.streams[number].law.kind == REPLAY:
            copy = carry(copy, &world.streams[number].next, sizeof(double *), saving)
    for number in range(world.station_count):
        station, extra = world.stations + number, world.extras + number
        copy = carry(copy, &station.departed, sizeof(double), saving)
        copy = carry(copy, &station.jobs, sizeof(uint32_t), saving)
        copy = carry(copy, &extra.busy, sizeof(uint32_t), saving)
        copy = carry(copy, &extra.blocked, sizeof(uint32_t), saving)
        copy = carry(copy, &extra.freed, sizeof(uint32_t), saving)
        if extra.phases:
            copy = carry(copy, extra.phases, extra.servers * sizeof(int32_t), saving)
        crew = extra.crew
        if crew:
            copy = carry(copy, crew, sizeof(Crew), saving)
            copy = carry(copy, crew.servers, extra.servers * sizeof(Server), saving)
            copy = carry(copy, crew.ready, extra.servers * sizeof(int32_t), saving)
            copy = carry(copy, crew.events.keys, 2 * crew.events.leaves * sizeof(uint64_t), saving)
        if not crew or (world.staged and not has_own_servers(world, number)):
            copy = carry(copy, extra.serving, extra.busy * sizeof(Visit), saving)
    if world.staged:
        copy = carry_stages(world, copy, saving)
    return carry_blocked(world, copy, saving)


cdef double new_rest(World *world, Stream *stream, double scale, double age, int32_t first_phase,
                     int32_t *phase) noexcept nogil:
    # What remains of a time of this age, or a value that is not positive if the old one stands.
    # Whether it stands never depends on it, so the law of the state is left as it was.
    cdef Law *law = &stream.law
    cdef double time
    cdef int _
    age = max(age, 0) / scale
    if is_chain(stream):
        return scale * chain_residual(&world.random.scalar, law, world.entries, age, first_phase,
                                      phase)
    if law.kind == SUPPLIED or law.kind == CELLS or (law.kind == SERIES and law.parameters[0] > 1):
        for _ in range(4 * TRIES):
            time = draw(world, stream, True)
            if time > age:
                return scale * (time - age)
    return scale * residual(&world.random.scalar, law, world.entries, age)


cdef inline double time_of(World *world, uint64_t key) noexcept nogil:
    return from_bits(key & -world.events.leaves)


cdef inline bint is_due(World *world, const EventSet *events, int64_t leaf) noexcept nogil:
    cdef uint64_t key = events.keys[events.leaves + leaf]
    return key != NEVER and time_of(world, key) <= world.now


cdef inline double age_of(World *world, const Visit *visit) noexcept nogil:
    return world.now - (visit.job.arrived + visit.wait)


cdef double renewed(World *world, Timer *timer, Period *period, double left) noexcept nogil:
    if left <= 0:
        return left
    cdef double rest = new_rest(world, timer.stream, timer.scale, period.length - left,
                                period.first_phase, &period.phase)
    if rest <= 0:
        return left
    period.length += rest - left
    return rest


cdef void redraw_server(World *world, Crew *crew, int32_t which) noexcept nogil:
    cdef Server *server = crew.servers + which
    cdef double now = world.now
    pause(server, now)
    if server.task == WORKING and not world.staged:
        server.work_left = renewed(world, &crew.service, &server.service, server.work_left)
    if server.down:
        server.changes = now + renewed(world, &crew.repair, &server.repair, server.changes - now)
    elif crew.always:
        server.changes = now + renewed(world, &crew.up, &server.up, server.changes - now)
    else:
        server.up_left = renewed(world, &crew.up, &server.up, server.up_left)
    schedule_server(world, crew, which, now)


cdef void redraw(World *world) noexcept nogil:
    # Give every time in progress a new end. One that ends at this very moment keeps it.
    cdef Station *station
    cdef Extra *extra
    cdef Source *source
    cdef Visit visit
    cdef int64_t number, leaf, i, busy
    cdef double rest, now = world.now
    for number in range(world.source_count):
        source, leaf = world.sources + number, world.station_count + number
        if not is_due(world, &world.events, leaf):
            rest = new_rest(world, source.gaps, source.scale, now - source.began,
                            source.first_phase, &source.phase)
            if rest > 0:
                source.pending = source.gaps.law.pending
                set_key(&world.events, leaf, key_of(world, leaf, now + rest))
    for number in range(world.station_count):
        station, extra = world.stations + number, world.extras + number
        if world.staged:
            redraw_work(world, number)
        if extra.crew:
            for i in range(extra.servers):
                if not is_due(world, &extra.crew.events, i):
                    redraw_server(world, extra.crew, i)
        elif not world.staged:
            busy, extra.busy = extra.busy, 0
            for i in range(busy):  # the heap is built again, in place
                visit = extra.serving[i]
                if visit.end > now:
                    rest = new_rest(world, station.service, station.scale, age_of(world, &visit),
                                    visit.first_phase, &visit.phase)
                    if rest > 0:
                        visit.end = time_of(world, key_of(world, 0, now + rest))
                push_visit(world, number, visit)
        if world.staged:
            settle(world, number, now)
        else:
            schedule_servers(world, number)
    if world.staged:
        redraw_deadlines(world)
