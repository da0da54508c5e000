# Tickets, and what is measured by class. A large model has more accounts than the cache holds, so
# their updates are put off and made together, as those of the stations' histograms are.

cdef enum:
    PLACES_OF_A_TICKET = 4


cdef inline Job labelled(int32_t stage, int32_t ticket, double now) noexcept nogil:
    # With stages, a job carries its stage and its ticket in the bits of `born`.
    return Job(from_bits(<uint64_t> ticket << 32 | <uint32_t> stage), now)


cdef inline int32_t stage_of(Job job) noexcept nogil:
    return <int32_t> to_bits(job.born)


cdef inline int32_t ticket_of(Job job) noexcept nogil:
    return <int32_t> (to_bits(job.born) >> 32)


cdef bint more_tickets(World *world) noexcept nogil:
    cdef Staging *staging = &world.staging
    cdef int64_t number, fullest = 0, more = staging.ticket_size // 2 + 16
    world.places_left -= PLACES_OF_A_TICKET * more
    if world.places_left < 0:
        for number in range(world.station_count):
            if world.stations[number].jobs > world.stations[fullest].jobs:
                fullest = number
        return stop(world, TOO_MANY_JOBS, fullest)
    cdef void *larger = realloc(staging.tickets, (staging.ticket_size + more) * sizeof(Ticket))
    if not larger:
        return stop(world, OUT_OF_MEMORY, 0)
    staging.tickets = <Ticket *> larger
    memset(staging.tickets + staging.ticket_size, 0, more * sizeof(Ticket))
    staging.ticket_size += more
    return True


cdef inline int32_t new_ticket(World *world, int32_t origin, double born) noexcept nogil:
    # -1 if there is no room. Pointers to other tickets do not outlast the call.
    cdef Staging *staging = &world.staging
    cdef int32_t ticket = staging.free_ticket
    if ticket >= 0:
        staging.free_ticket = staging.tickets[ticket].below
    elif staging.ticket_count < staging.ticket_size or more_tickets(world):
        ticket = staging.ticket_count
        staging.ticket_count += 1
        staging.tickets[ticket].copies = 0
    else:
        return -1
    staging.tickets[ticket].born, staging.tickets[ticket].origin = born, origin
    return ticket


cdef inline void free_ticket(Staging *staging, int32_t ticket) noexcept nogil:
    staging.tickets[ticket].origin, staging.tickets[ticket].below = -1, staging.free_ticket
    staging.free_ticket = ticket


cdef inline Origin *count_age(Staging *staging, int32_t ticket, double sign,
                              double now) noexcept nogil:
    # With sign 1 the job stops counting among those of its class, and with -1 it starts to.
    cdef Origin *origin = staging.origins + staging.tickets[ticket].origin
    origin.area += sign * (now - staging.tickets[ticket].born)
    return origin


cdef inline void end_journey(World *world, int32_t ticket, double now) noexcept nogil:
    cdef Staging *staging = &world.staging
    cdef Origin *origin = count_age(staging, ticket, 1, now)
    cdef double time = now - staging.tickets[ticket].born
    cdef Binning binning = world.class_journey_binning
    note_journey(world, time)
    if staging.account_count:
        origin.finished += 1
        origin.journeys += time
        staging.journey_bins[
            staging.tickets[ticket].origin * (binning.last + 1)
            + bin_of(binning, origin.first_bin, time)
        ] += 1


cdef inline void finish(World *world, int32_t ticket, double now) noexcept nogil:
    end_journey(world, ticket, now)
    free_ticket(&world.staging, ticket)


cdef void lose(World *world, int32_t ticket, int64_t number, double now) noexcept nogil:
    cdef Origin *origin = count_age(&world.staging, ticket, 1, now)
    if origin.reference >= 0:
        stop(world, POPULATION_LEAKS, number)
    origin.lost += 1
    world.staging.lost += 1
    free_ticket(&world.staging, ticket)


cdef inline void end_cycle(World *world, const Stage *stage, int32_t ticket,
                           double now) noexcept nogil:
    cdef Staging *staging = &world.staging
    if stage.closes and staging.origins[staging.tickets[ticket].origin].reference == stage.station:
        end_journey(world, ticket, now)
        staging.tickets[ticket].born = now


cdef bint more_levels(World *world, Account *account) noexcept nogil:
    cdef double *levels = <double *> calloc(2 * account.room, sizeof(double))
    if not levels:
        return stop(world, OUT_OF_MEMORY, 0)
    memcpy(levels, account.levels, account.room * sizeof(double))
    if account.room > FIRST_LEVELS:
        free(account.levels)
    account.levels, account.room = levels, 2 * account.room
    return True


cdef void post_changes(World *world) noexcept nogil:
    cdef Staging *staging = &world.staging
    cdef Account *account
    cdef Change *change
    cdef int64_t i
    for i in range(staging.change_count if world.status == RUNNING else 0):
        change = staging.changes + i
        account = staging.accounts + change.account
        account.levels[account.jobs] += change.time - account.changed
        account.changed = change.time
        account.jobs += change.step
        if account.jobs == account.room and not more_levels(world, account):
            break
    staging.change_count = 0


cdef void post_services(World *world) noexcept nogil:
    cdef Staging *staging = &world.staging
    cdef Binning binning = world.class_binning
    cdef Account *account
    cdef Service *service
    cdef uint32_t *bins
    cdef uint32_t *tallies[2 * PUT_OFF]
    cdef int64_t i, size = binning.last + 1
    cdef double gap
    for i in range(staging.service_count):
        service = staging.services + i
        account, bins = staging.accounts + service.account, staging.bins
        gap, account.departed = service.time - account.departed, service.time
        account.departures += 1
        account.waits += service.wait
        account.responses += service.response
        account.gaps += gap
        account.squared_gaps += gap * gap
        bins += 2 * size * service.account
        tallies[2 * i] = bins + bin_of(binning, account.first_bin, service.wait)
        tallies[2 * i + 1] = bins + size + bin_of(binning, account.first_bin, service.response)
        prefetch(tallies[2 * i])
        prefetch(tallies[2 * i + 1])
    for i in range(2 * staging.service_count):
        tallies[i][0] += 1
    staging.service_count = 0


cdef inline void note_class(World *world, const Stage *stage, int32_t step,
                            double now) noexcept nogil:
    cdef Staging *staging = &world.staging
    if staging.account_count:
        prefetch(staging.accounts + stage.account)
        staging.changes[staging.change_count] = Change(stage.account, step, now)
        staging.change_count += 1
        if staging.change_count == PUT_OFF:
            post_changes(world)


cdef inline void note_class_served(World *world, const Stage *stage, double now, double wait,
                                   double arrived) noexcept nogil:
    cdef Staging *staging = &world.staging
    if staging.account_count:
        prefetch(&staging.accounts[stage.account].departures)
        staging.services[staging.service_count] = Service(stage.account, now, wait, now - arrived)
        staging.service_count += 1
        if staging.service_count == PUT_OFF:
            post_services(world)


cdef inline void note_jobs(World *world, const Stage *stage, int32_t step,
                           double now) noexcept nogil:
    # The stage's station has just gained or lost a job.
    note_class(world, stage, step, now)
    if world.staging.first_memberships:
        rank_again(world, stage.station, step)


cdef inline void note_served(World *world, int64_t number, Job job, double wait,
                             double now) noexcept nogil:
    cdef const Stage *stage = world.staging.stages + stage_of(job)
    note_departure(world, number, now, wait, job.arrived)
    note_jobs(world, stage, -1, now)
    note_class_served(world, stage, now, wait, job.arrived)
    end_cycle(world, stage, ticket_of(job), now)
