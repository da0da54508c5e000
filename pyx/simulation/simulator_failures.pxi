# Servers that break down. Each has one pending event: the end of its job, a failure or a repair.
# A station's own event set orders them, and its first is the station's entry in the world's.


cdef double next_time(World *world, Timer *timer, Period *period) noexcept nogil:
    cdef int64_t steps = 0
    cdef double time
    if timer.own_chains:
        period.first_phase = period.phase
        time = walk(&world.random.scalar, &timer.stream.law, &period.phase, &steps)
        world.work_left -= steps // 4
    else:
        time = draw(world, timer.stream, True)
    period.length = timer.scale * time
    return period.length


cdef inline void note_activities(Crew *crew, double now) noexcept nogil:
    cdef int activity
    for activity in range(ACTIVITIES):
        crew.times[activity] += crew.counts[activity] * (now - crew.changed)
    crew.changed = now


cdef inline void set_state(Crew *crew, Server *server, int task, bint down,
                           double now) noexcept nogil:
    cdef int before = <int> IN_REPAIR if server.down else server.task
    cdef int after = <int> IN_REPAIR if down else task
    note_activities(crew, now)
    crew.counts[before] -= 1
    crew.counts[after] += 1
    if server.usage:
        switch_usage(server.usage, before, after, now)
    server.task, server.down = task, down


cdef inline void make_ready(Crew *crew, int32_t which) noexcept nogil:
    crew.ready[crew.ready_count], crew.servers[which].place = which, crew.ready_count
    crew.ready_count += 1


cdef inline void withdraw(Crew *crew, int32_t which) noexcept nogil:
    cdef int32_t place = crew.servers[which].place, last = crew.ready[crew.ready_count - 1]
    crew.ready[place], crew.servers[last].place = last, place
    crew.ready_count -= 1


cdef void schedule_server(World *world, Crew *crew, int32_t which, double now) noexcept nogil:
    cdef Server *server = crew.servers + which
    cdef uint64_t key = NEVER
    server.since = now
    if server.task == WORKING and not server.down:
        if crew.always:
            server.up_left = max(server.changes - now, 0)
        key = key_of(world, which, now + min(server.work_left, server.up_left))
    elif server.down or crew.always:
        key = key_of(world, which, max(server.changes, now))
    set_key(&crew.events, which, key)


cdef inline uint64_t first_key(World *world, Crew *crew, int64_t number) noexcept nogil:
    cdef uint64_t key = crew.events.keys[1]
    return key if key == NEVER else key & -world.events.leaves | <uint64_t> number


cdef inline int32_t take_ready(World *world, Crew *crew) noexcept nogil:
    # One of the ready servers, at random.
    cdef int32_t which = crew.ready[0]
    if crew.ready_count > 1:
        which = crew.ready[<int32_t> (uniform(&world.random.scalar) * crew.ready_count)]
    withdraw(crew, which)
    return which


cdef inline void put_to_work(World *world, Crew *crew, int32_t which, double work,
                             double now) noexcept nogil:
    cdef Server *server = crew.servers + which
    server.work_left = work
    set_state(crew, server, WORKING, server.down, now)
    schedule_server(world, crew, which, now)


cdef inline void free_server(Extra *extra, int32_t which, double now) noexcept nogil:
    cdef Crew *crew = extra.crew
    set_state(crew, crew.servers + which, FREE, crew.servers[which].down, now)
    # At a saturated station the next job takes the server even while it is down.
    if extra.saturated or not crew.servers[which].down:
        make_ready(crew, which)


cdef void assign_server(World *world, int64_t number, Job job, double now) noexcept nogil:
    cdef Extra *extra = world.extras + number
    cdef Crew *crew = extra.crew
    cdef int32_t which = take_ready(world, crew)
    cdef Server *server = crew.servers + which
    server.visit = Visit(now, now - job.arrived, job, which, number, -1, -1)
    put_to_work(world, crew, which, next_time(world, &crew.service, &server.service), now)
    extra.busy += 1


cdef inline void serve_waiting(World *world, int64_t number, double now) noexcept nogil:
    cdef Extra *extra = world.extras + number
    if extra.crew.ready_count and queued(world.stations + number, extra):
        assign_server(world, number, dequeue(world.stations + number), now)


cdef void reuse_server(World *world, int64_t number, int32_t which, double now) noexcept nogil:
    # A job has left a station that has failures or is saturated.
    cdef Extra *extra = world.extras + number
    cdef Crew *crew = extra.crew
    if crew:
        free_server(extra, which, now)
    if extra.saturated:
        if crew:
            assign_server(world, number, Job(now, now), now)
        else:
            begin_service(world, number, Job(now, now), now)
        world.stations[number].jobs += 1
        world.entered += 1
    else:
        serve_waiting(world, number, now)
    schedule_servers(world, number)


cdef inline bint change_server(World *world, int64_t number, Visit *finished,
                               double now) noexcept nogil:
    # Carry out the station's next event. Returns whether it ended a job, which is then `finished`.
    cdef Extra *extra = world.extras + number
    cdef Crew *crew = extra.crew
    cdef int32_t which = crew.events.keys[1] & (crew.events.leaves - 1)
    cdef Server *server = crew.servers + which
    cdef bint ends = False
    cdef double step
    if server.down:
        server.up_left = next_time(world, &crew.up, &server.up)
        server.changes = now + server.up_left
        set_state(crew, server, server.task, False, now)
        if server.task == FREE:
            make_ready(crew, which)
    else:
        if server.task == WORKING:
            ends, step = server.work_left <= server.up_left, min(server.work_left, server.up_left)
            server.work_left -= step
            server.up_left -= step
        if ends:
            finished[0] = server.visit
            extra.busy -= 1
            set_state(crew, server, HOLDING, False, now)
        if not ends or server.up_left == 0:
            if server.task == FREE:
                withdraw(crew, which)
            server.changes = now + next_time(world, &crew.repair, &server.repair)
            crew.failures += 1
            set_state(crew, server, server.task, True, now)
    schedule_server(world, crew, which, now)
    return ends


cdef bint change_crew(World *world, int64_t number, Visit *finished, double now) noexcept nogil:
    if change_server(world, number, finished, now):
        return True
    serve_waiting(world, number, now)
    schedule_servers(world, number)
    return False


cdef void start_crew(World *world, Crew *crew, int32_t servers, bint whole_ticks) noexcept nogil:
    # Each server starts at a random point of an up time, so that they do not fail in step.
    cdef int32_t which
    cdef Server *server
    crew.counts[<int> FREE] = servers
    for which in range(servers):
        server = crew.servers + which
        server.service = server.up = server.repair = Period(0, -1, -1)
        server.up_left = next_time(world, &crew.up, &server.up)
        server.up_left *= 1 - uniform(&world.random.scalar)
        server.changes = server.up_left = ceil(server.up_left) if whole_ticks else server.up_left
        make_ready(crew, which)
        schedule_server(world, crew, which, 0)


cdef void set_crew_back(World *world, Crew *crew, int32_t servers, double now) noexcept nogil:
    cdef int32_t which
    crew.changed -= now
    for which in range(servers):
        crew.servers[which].changes -= now
        crew.servers[which].since -= now
        move_back(world, &crew.servers[which].visit.job, now)
    set_keys_back(&crew.events, world.events.leaves, now)
    world.work_left -= servers // 8
