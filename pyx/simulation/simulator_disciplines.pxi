# Who is served, and how fast, at a station of a model with stages.
#
# Every change begins with `catch_up`, which brings the station's clocks to the present, and ends
# with `settle`, which sets their pace and the station's next event.

cpdef enum:
    FCFS, LCFS, SHARING, PRIORITY, PREEMPTIVE

cpdef enum:
    # How the times of a stage are drawn: from its stream, or by walking a chain that starts
    # afresh for each, that each server has a copy of, or that the station has one copy of.
    STREAMED, FRESH, PER_SERVER, PER_STATION

cdef enum:
    ORDER_BITS = 44  # of a key in a waiting line; the rank is above them


cdef inline double draw_time(World *world, const Times *times, int32_t server,
                             int32_t *first_phase) noexcept nogil:
    cdef int32_t fresh = -1
    cdef int32_t *phase = &fresh
    cdef int64_t steps = 0
    if times.chains == STREAMED:
        return times.scale * draw(world, times.stream, True)
    if times.chains != FRESH:
        phase = times.phases + (server if times.chains == PER_SERVER else 0)
    first_phase[0] = phase[0]
    cdef double time = walk(&world.random.scalar, &times.stream.law, phase, &steps)
    world.work_left -= steps // 4
    return times.scale * time


cdef inline bint has_own_servers(World *world, int64_t number) noexcept nogil:
    # Whether its jobs are on the servers of its crew, rather than in its heap.
    return world.extras[number].crew and world.staging.rules[number].discipline != SHARING


cdef inline double work_clock(const Rules *rules, double now) noexcept nogil:
    return rules.motion.clock if rules.paced else now


cdef inline double end_of(World *world, const Rules *rules, double work, double now) noexcept nogil:
    if rules.paced:
        return rules.motion.clock + work
    return from_bits(rounded(&world.events, to_bits(now + work)))


cdef inline double server_clock(const Rules *rules, double now) noexcept nogil:
    return rules.motion.attention if rules.discipline == SHARING else now


cdef inline void catch_up(World *world, int64_t number, double now) noexcept nogil:
    cdef Motion *motion = &world.staging.rules[number].motion
    cdef double time = now - motion.changed
    if world.staging.rules[number].paced:
        motion.clock += time * motion.share * motion.speed
        motion.attention += time * motion.share
        motion.lag += time * (1 - motion.share)
        motion.wasted += time * motion.share * world.extras[number].blocked
        motion.changed = now


cdef inline void pause(Server *server, double now) noexcept nogil:
    # Bring a server's two remainders to the present.
    if server.task == WORKING and not server.down:
        server.work_left = max(server.work_left - (now - server.since), 0)
        server.up_left = max(server.up_left - (now - server.since), 0)
    server.since = now


cdef void stand_down(World *world, Crew *crew, int32_t which, double now) noexcept nogil:
    pause(crew.servers + which, now)
    set_state(crew, crew.servers + which, FREE, False, now)
    make_ready(crew, which)
    schedule_server(world, crew, which, now)


cdef void keep_busy(World *world, Extra *extra, int32_t wanted, double now) noexcept nogil:
    # Under processor sharing a server has no job of its own, and works only to wear out.
    cdef Crew *crew = extra.crew
    cdef int32_t which
    while crew.counts[<int> WORKING] < wanted:
        put_to_work(world, crew, take_ready(world, crew), INFINITY, now)
    while crew.counts[<int> WORKING] > wanted:
        which = below(world, extra.servers)
        if crew.servers[which].task == WORKING:
            stand_down(world, crew, which, now)


cdef void change_speed(World *world, Extra *extra, double factor, double now) noexcept nogil:
    cdef Crew *crew = extra.crew
    cdef int32_t which
    for which in range(<int32_t> extra.servers):
        if crew.servers[which].task == WORKING:
            pause(crew.servers + which, now)
            crew.servers[which].work_left /= factor
            schedule_server(world, crew, which, now)
    world.work_left -= extra.servers // 4


cdef void settle(World *world, int64_t number, double now) noexcept nogil:
    cdef Rules *rules = world.staging.rules + number
    if not rules.paced:
        schedule_servers(world, number)
        return
    cdef Extra *extra = world.extras + number
    cdef Motion *motion = &rules.motion
    cdef int64_t jobs = world.stations[number].jobs, up = extra.servers
    cdef double left, speed = rules.speeds[min(max(jobs, 1), rules.speed_count) - 1]
    cdef uint64_t key = NEVER, failure
    if has_own_servers(world, number):
        if speed != motion.speed:
            change_speed(world, extra, speed / motion.speed, now)
        motion.speed = speed
        schedule_servers(world, number)
        return
    if extra.crew:
        up -= extra.crew.counts[<int> IN_REPAIR]
        keep_busy(world, extra, min(jobs, up), now)
    motion.speed = speed
    motion.share = <double> up / jobs if rules.discipline == SHARING and jobs > up else 1
    if not jobs:
        motion.clock = motion.attention = motion.lag = 0
    if extra.busy and up:
        left = max(extra.serving[0].end - motion.clock, 0)
        key = key_of(world, number, now + left / (motion.share * speed))
    if extra.crew:
        failure = first_key(world, extra.crew, number)
        # A job that has had all its work ends, even if the last server has just failed.
        if extra.busy and extra.serving[0].end <= motion.clock:
            key = key_of(world, number, now)
        motion.crew_is_next, key = failure < key, min(failure, key)
    set_key(&world.events, number, key)


cdef inline void schedule_deadline(World *world) noexcept nogil:
    cdef Heap *deadlines = &world.staging.deadlines
    cdef int64_t leaf = world.staging.deadline_leaf
    set_key(&world.events, leaf,
            key_of(world, leaf, from_bits(deadlines.entries[0].key)) if deadlines.count else NEVER)


cdef void join_line(World *world, int64_t number, int32_t ticket, bint ahead) noexcept nogil:
    # Ahead of all the jobs of its rank, or behind them.
    cdef Staging *staging = &world.staging
    cdef Ticket *job = staging.tickets + ticket
    cdef uint64_t key = <uint64_t> (2 * staging.details[job.stage].rank + 1) << (ORDER_BITS - 1)
    staging.arrivals += 1
    key += -staging.arrivals if ahead else staging.arrivals
    job.places[<int> LINE] = job.places[<int> DEADLINES] = -1
    if not push(&staging.rules[number].line, staging.tickets, LINE, Entry(key, ticket)):
        stop(world, OUT_OF_MEMORY, number)


cdef void set_deadline(World *world, int32_t ticket, double time) noexcept nogil:
    cdef Staging *staging = &world.staging
    cdef Entry entry = Entry(rounded(&world.events, to_bits(time)), ticket)
    if not push(&staging.deadlines, staging.tickets, DEADLINES, entry):
        stop(world, OUT_OF_MEMORY, 0)
    elif staging.tickets[ticket].places[<int> DEADLINES] == 0:
        schedule_deadline(world)


cdef void leave_line(World *world, int64_t number, int32_t ticket) noexcept nogil:
    cdef Staging *staging = &world.staging
    cdef bint was_due_first = staging.tickets[ticket].places[<int> DEADLINES] == 0
    strike(&staging.rules[number].line, staging.tickets, LINE, ticket)
    strike(&staging.deadlines, staging.tickets, DEADLINES, ticket)
    if was_due_first:
        schedule_deadline(world)


cdef inline bint has_free_server(const Extra *extra, const Rules *rules) noexcept nogil:
    if rules.discipline == SHARING:
        return True
    return extra.crew.ready_count > 0 if extra.crew else extra.busy + extra.blocked < extra.servers


cdef void serve(World *world, int64_t number, int32_t ticket, double now) noexcept nogil:
    # Give a free server to the job, to begin or to resume.
    cdef Extra *extra = world.extras + number
    cdef Rules *rules = world.staging.rules + number
    cdef Ticket *job = world.staging.tickets + ticket
    cdef const Detail *detail = world.staging.details + job.stage
    cdef bint crewed = has_own_servers(world, number)
    cdef int32_t server = -1
    if crewed:
        server = take_ready(world, extra.crew)
    elif extra.phases:  # here it lists the servers' numbers
        server = take_idle(world, extra)
    world.staging.arrivals += 1
    job.order = world.staging.arrivals
    if job.work < 0:
        job.first_phase = -1
        job.work = job.length = draw_time(world, &detail.service, server, &job.first_phase)
    cdef Visit visit = Visit(end_of(world, rules, job.work, now), job.wait + now - rules.motion.lag,
                             labelled(job.stage, ticket, job.arrived), server, number, -1, -1)
    if crewed:
        extra.crew.servers[server].visit, extra.crew.servers[server].usage = visit, detail.usage
        put_to_work(world, extra.crew, server, job.work / rules.motion.speed, now)
        extra.busy += 1
        return
    switch_usage(detail.usage, FREE, WORKING, server_clock(rules, now))
    push_visit(world, number, visit)


cdef inline void serve_line(World *world, int64_t number, double now) noexcept nogil:
    cdef Rules *rules = world.staging.rules + number
    cdef int32_t ticket
    if rules.line.count and has_free_server(world.extras + number, rules):
        ticket = rules.line.entries[0].ticket
        leave_line(world, number, ticket)
        serve(world, number, ticket, now)


cdef inline double work_left(World *world, int64_t number, uint32_t i, double now) noexcept nogil:
    # Of the job on server i of a crew, or at place i of a heap.
    cdef Extra *extra = world.extras + number
    cdef Rules *rules = world.staging.rules + number
    cdef Server *server
    if not has_own_servers(world, number):
        return extra.serving[i].end - work_clock(rules, now)
    server = extra.crew.servers + i
    return (server.work_left - (0 if server.down else now - server.since)) * rules.motion.speed


cdef inline Visit *visit_at(World *world, int64_t number, uint32_t i) noexcept nogil:
    # NULL if that server has no job to work on.
    cdef Extra *extra = world.extras + number
    if not has_own_servers(world, number):
        return extra.serving + i
    return &extra.crew.servers[i].visit if extra.crew.servers[i].task == WORKING else NULL


cdef inline uint32_t visit_places(World *world, int64_t number) noexcept nogil:
    cdef Extra *extra = world.extras + number
    return extra.servers if has_own_servers(world, number) else extra.busy


cdef bint preempt(World *world, int64_t number, int32_t rank, double now) noexcept nogil:
    # Free a server for a job of this rank, if one serves a lower priority.
    cdef Staging *staging = &world.staging
    cdef Extra *extra = world.extras + number
    cdef Visit *visit
    cdef uint64_t key, last = <uint64_t> (rank + 1) << ORDER_BITS
    cdef int64_t i, victim = -1
    world.work_left -= extra.busy // 8
    for i in range(visit_places(world, number)):
        visit = visit_at(world, number, i)
        if not visit or (extra.crew and extra.crew.servers[i].down):
            continue
        key = <uint64_t> staging.details[stage_of(visit.job)].rank << ORDER_BITS
        key += staging.tickets[ticket_of(visit.job)].order
        if key >= last and work_left(world, number, i, now) > 0:
            last, victim = key, i
    if victim < 0:
        return False
    cdef Visit taken = visit_at(world, number, victim)[0]
    cdef Ticket *job = staging.tickets + ticket_of(taken.job)
    job.work, job.wait = work_left(world, number, victim, now), taken.wait - now
    if extra.crew:
        stand_down(world, extra.crew, victim, now)
        extra.busy -= 1
    else:
        while victim:
            extra.serving[victim] = extra.serving[(victim - 1) // 2]
            victim = (victim - 1) // 2
        pop_visit(extra)
        switch_usage(staging.details[job.stage].usage, WORKING, FREE, now)
    join_line(world, number, ticket_of(taken.job), True)
    return True


cdef inline void serve_next(Station *station, const Stage *stage) noexcept nogil:
    # A time that depends on the class cannot be drawn in advance. It is read here, and the draw
    # that would have been for the next job uses it up.
    station.service, station.scale = stage.service, stage.scale
    station.next_time = stage.scale * stage.service.next[0]


cdef inline void admit_plainly(World *world, int32_t stage, int64_t number, int32_t ticket,
                               double now) noexcept nogil:
    cdef Station *station = world.stations + number
    if not station.jobs:
        station.next_target = world.staging.hops[stage].station
        if station.by_class:
            serve_next(station, world.staging.stages + stage)
    join_plain(world, number, labelled(stage, ticket, now).born, now)
    note_jobs(world, stage, number, ARRIVES, now)


cdef void admit(World *world, int32_t stage, int32_t ticket, double now) noexcept nogil:
    # Add a job to a station that is not full.
    cdef Staging *staging = &world.staging
    cdef int64_t number = staging.stages[stage].station
    cdef Station *station = world.stations + number
    if station.jobs == station.room and not allocate_places(world, number, 2 * station.room):
        return
    if station.plain:
        admit_plainly(world, stage, number, ticket, now)
        return
    cdef Rules *rules = staging.rules + number
    cdef const Detail *detail = staging.details + stage
    cdef Ticket *job = staging.tickets + ticket
    cdef double patience = 0
    catch_up(world, number, now)
    note_level(world, station, now)
    station.jobs += 1
    note_jobs(world, stage, number, ARRIVES, now)
    job.stage, job.arrived, job.wait, job.work = stage, now, -now, -1
    if detail.patience.stream:  # every job draws one, so that a trace stays in step
        patience = draw_time(world, &detail.patience, 0, &job.first_phase)
    if has_free_server(world.extras + number, rules) or (
        rules.discipline == PREEMPTIVE and detail.rank < rules.last_rank
        and preempt(world, number, detail.rank, now)
    ):
        serve(world, number, ticket, now)
    else:
        join_line(world, number, ticket, rules.discipline == LCFS)
        if detail.patience.stream:
            set_deadline(world, ticket, now + patience)
        if not rules.paced:
            return
    settle(world, number, now)


cdef void feed(World *world, int32_t stage, int32_t origin, double now) noexcept nogil:
    cdef int32_t ticket = new_ticket(world, origin, now)
    if ticket >= 0:
        admit(world, stage, ticket, now)


cdef void vacate(World *world, Visit visit, double now) noexcept nogil:
    # Let a job go that has held its server since its service ended, and give that to the next.
    cdef Staging *staging = &world.staging
    cdef int64_t number = visit.sender
    cdef Extra *extra = world.extras + number
    cdef Rules *rules = staging.rules + number
    cdef const Detail *detail = staging.details + stage_of(visit.job)
    catch_up(world, number, now)
    note_blocked(extra, now)
    extra.blocked -= 1
    extra.freed = extra.freed + 1 if world.stations[number].departed == now else 1
    note_served(world, number, visit.job, visit.wait + rules.motion.lag, now)
    if has_own_servers(world, number):
        free_server(extra, visit.phase, now)
    else:
        switch_usage(detail.usage, HOLDING, FREE, server_clock(rules, now))
        if extra.phases:
            extra.phases[extra.busy + extra.blocked] = visit.phase
    if extra.saturated:
        world.entered += 1
        feed(world, rules.fed, detail.job_class, now)
    else:
        serve_line(world, number, now)
        settle(world, number, now)


cdef bint complete_stage(World *world, int64_t number, double now) noexcept nogil:
    # Returns False if the station's event was only a failure or a repair.
    cdef Extra *extra = world.extras + number
    cdef Rules *rules = world.staging.rules + number
    cdef Crew *crew = extra.crew
    cdef Server *server
    cdef Visit visit
    catch_up(world, number, now)
    if crew and (rules.discipline != SHARING or rules.motion.crew_is_next):
        server = crew.servers + (crew.events.keys[1] & (crew.events.leaves - 1))
        if not change_server(world, number, &visit, now):
            if rules.discipline == SHARING and server.down:
                set_state(crew, server, FREE, True, now)
            elif rules.discipline == PREEMPTIVE and rules.line.count and not crew.ready_count:
                # A job of low priority may have been safe only while its server was down.
                preempt(world, number, rules.line.entries[0].key >> ORDER_BITS, now)
            serve_line(world, number, now)
            settle(world, number, now)
            return False
    else:
        visit = pop_visit(extra)
        rules.motion.clock = visit.end  # so that the jobs which end together do
        switch_usage(world.staging.details[stage_of(visit.job)].usage, WORKING, HOLDING,
                     server_clock(rules, now))
    note_blocked(extra, now)
    extra.blocked += 1
    send_on(world, visit, now)
    return True
