# What copies of a world with stages hold besides, and how its times get new ends.


cdef size_t stages_size(World *world) noexcept nogil:
    # At least what `carry_stages` writes. A ticket is in two heaps at most.
    cdef Staging *staging = &world.staging
    return (
        4 * sizeof(int64_t) + staging.mark_count * sizeof(int32_t)
        + staging.ticket_count * (sizeof(Ticket) + 2 * sizeof(Entry))
        + world.station_count * (sizeof(Motion) + sizeof(int32_t))
    )


cdef inline char *carry_heap(char *copy, Heap *heap, bint saving) noexcept nogil:
    copy = carry(copy, &heap.count, sizeof(int32_t), saving)
    return carry(copy, heap.entries, heap.count * sizeof(Entry), saving)


cdef inline char *carry_stages(World *world, char *copy, bint saving) noexcept nogil:
    cdef Staging *staging = &world.staging
    cdef int64_t number
    copy = carry(copy, &staging.arrivals, sizeof(int64_t), saving)
    copy = carry(copy, &staging.ticket_count, sizeof(int32_t), saving)
    copy = carry(copy, &staging.free_ticket, sizeof(int32_t), saving)
    copy = carry(copy, staging.tickets, staging.ticket_count * sizeof(Ticket), saving)
    copy = carry(copy, staging.marks, staging.mark_count * sizeof(int32_t), saving)
    for number in range(world.station_count):
        if staging.rules[number].paced or staging.rules[number].multiplier != 1:
            copy = carry(copy, &staging.rules[number].motion, sizeof(Motion), saving)
        copy = carry_heap(copy, &staging.rules[number].line, saving)
    return carry_heap(copy, &staging.deadlines, saving)


cdef double new_work(World *world, int64_t number, int32_t ticket, int32_t server,
                     double left) noexcept nogil:
    # What now remains of a service that has begun.
    cdef Ticket *job = world.staging.tickets + ticket
    cdef const Times *times = &world.staging.details[job.stage].service
    cdef int32_t discipline = world.staging.rules[number].discipline, unused = -1
    cdef int32_t *phase = &unused
    # Where later jobs have drawn from the phase in which this time ends, it must stand.
    if left <= 0 or (times.chains == PER_STATION and discipline in (SHARING, PREEMPTIVE)):
        return left
    if times.chains >= PER_SERVER:
        phase = times.phases + (server if times.chains == PER_SERVER else 0)
    cdef double rest = new_rest(world, times.stream, times.scale, job.length - left,
                                job.first_phase, phase)
    if rest <= 0:
        return left
    job.length += rest - left
    return rest


cdef void redraw_work(World *world, int64_t number) noexcept nogil:
    cdef Extra *extra = world.extras + number
    cdef Rules *rules = world.staging.rules + number
    cdef Ticket *tickets = world.staging.tickets
    cdef Visit visit
    cdef int32_t ticket
    cdef int64_t i, places = visit_places(world, number)
    cdef double rest, now = world.now
    catch_up(world, number, now)
    for i in range(rules.line.count if rules.discipline == PREEMPTIVE else 0):
        ticket = rules.line.entries[i].ticket
        tickets[ticket].work = new_work(world, number, ticket, -1, tickets[ticket].work)
    if has_own_servers(world, number):
        for i in range(places):
            if visit_at(world, number, i) and not is_due(world, &extra.crew.events, i):
                ticket = ticket_of(extra.crew.servers[i].visit.job)
                rest = new_work(world, number, ticket, i, work_left(world, number, i, now))
                pause(extra.crew.servers + i, now)
                extra.crew.servers[i].work_left = max(rest, 0) / rules.motion.speed
        return
    extra.busy = 0
    for i in range(places):  # the heap is built again, in place
        visit = extra.serving[i]
        rest = new_work(world, number, ticket_of(visit.job), visit.phase,
                        work_left(world, number, i, now))
        visit.end = end_of(world, rules, rest, now)
        push_visit(world, number, visit)


cdef void redraw_deadlines(World *world) noexcept nogil:
    cdef Staging *staging = &world.staging
    cdef const Times *times
    cdef Ticket *job
    cdef Entry entry
    cdef int32_t i, phase, count = staging.deadlines.count
    cdef double rest
    staging.deadlines.count = 0
    for i in range(count):
        entry = staging.deadlines.entries[i]
        job = staging.tickets + entry.ticket
        times = &staging.details[job.stage].patience
        if from_bits(entry.key) > world.now and times.chains != PER_STATION:
            rest = new_rest(world, times.stream, times.scale, world.now - job.arrived, -1, &phase)
            if rest > 0:
                entry.key = rounded(&world.events, to_bits(world.now + rest))
        push(&staging.deadlines, staging.tickets, DEADLINES, entry)
    schedule_deadline(world)
