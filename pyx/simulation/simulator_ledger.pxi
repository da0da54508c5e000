# Tickets, and what is measured by class. A large model has more accounts than the cache holds.
# Events are therefore written to journals, each for some of the stations, and posted in bulk.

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


cdef void post_journeys(World *world) noexcept nogil:
    cdef Staging *staging = &world.staging
    cdef Binning binning = world.class_journey_binning
    cdef Journey *journey
    cdef Origin *origin
    cdef uint32_t *tallies[AHEAD]
    cdef int64_t i, count = staging.journey_count
    for i in range(count + AHEAD):
        if i >= AHEAD:
            tallies[i % AHEAD][0] += 1
        if i < count:
            journey = staging.journeys + i
            origin = staging.origins + journey.origin
            origin.finished += 1
            origin.journeys += journey.time
            tallies[i % AHEAD] = staging.journey_bins + journey.origin * (binning.last + 1)
            tallies[i % AHEAD] += bin_of(binning, origin.first_bin, journey.time)
            prefetch(tallies[i % AHEAD])
    staging.journey_count = 0


cdef inline void end_journey(World *world, int32_t ticket, double now) noexcept nogil:
    cdef Staging *staging = &world.staging
    cdef double time = now - staging.tickets[ticket].born
    note_journey(world, time)
    if staging.account_count:
        staging.journeys[staging.journey_count] = Journey(staging.tickets[ticket].origin, time)
        staging.journey_count += 1
        if staging.journey_count == staging.journal_count * staging.journal_size:
            post_journeys(world)


cdef void take_exits(World *world) noexcept nogil:
    cdef Staging *staging = &world.staging
    cdef int64_t i
    for i in range(staging.exit_count):
        end_journey(world, staging.exits[i].ticket, staging.exits[i].time)
        free_ticket(staging, staging.exits[i].ticket)
    staging.exit_count = 0


cdef inline void finish(World *world, int32_t ticket, double now) noexcept nogil:
    # The ticket has not been read since the job entered, so it is fetched first.
    cdef Staging *staging = &world.staging
    prefetch(staging.tickets + ticket)
    staging.exits[staging.exit_count] = Exit(ticket, now)
    staging.exit_count += 1
    if staging.exit_count == AHEAD:
        take_exits(world)


cdef void lose(World *world, int32_t ticket, int64_t number, double now) noexcept nogil:
    cdef Origin *origin = count_age(&world.staging, ticket, 1, now)
    if origin.reference >= 0:
        stop(world, POPULATION_LEAKS, number)
    origin.lost += 1
    world.staging.lost += 1
    free_ticket(&world.staging, ticket)


cdef inline void end_cycle(World *world, int32_t stage, int64_t number, int32_t ticket,
                           double now) noexcept nogil:
    cdef Staging *staging = &world.staging
    if staging.has_cycles and staging.stages[stage].closes and (
        staging.origins[staging.tickets[ticket].origin].reference == number
    ):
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


cdef struct Departure:
    Account *account
    double time


cdef inline int64_t post_changes(World *world, const Change *changes, int64_t count,
                                 Departure *served) noexcept nogil:
    # Lists those that ended a service, and returns their number. Each pass finds the addresses
    # that the next writes to, so that the misses of the cache overlap.
    cdef Staging *staging = &world.staging
    cdef Account *accounts[PUT_OFF]
    cdef Stay stays[PUT_OFF]
    cdef Account *account
    cdef Change change
    cdef int64_t i, found = 0, waiting = 0
    for i in range(count):
        accounts[i] = staging.accounts + staging.account_numbers[changes[i].what >> 2]
        prefetch(accounts[i])
        prefetch(&accounts[i].departures)
        prefetch(changes + i + PUT_OFF)
    for i in range(count):
        account, change = accounts[i], changes[i]
        stays[waiting] = Stay(account.levels + account.jobs, change.time - account.changed)
        waiting += 1
        account.changed = change.time
        account.jobs += (change.what & ARRIVES) - 1
        served[found] = Departure(account, change.time)
        found += change.what & IS_SERVED
        if account.jobs == account.room:
            add_up(stays, waiting)
            waiting = 0
            if not more_levels(world, account):
                break
    add_up(stays, waiting)
    return found


cdef inline void post_services(World *world, const Departure *served, const Service *services,
                               int64_t count) noexcept nogil:
    cdef Staging *staging = &world.staging
    cdef Binning binning = world.class_binning
    cdef Account *account
    cdef Service service
    cdef uint32_t *bins
    cdef uint32_t *tallies[2 * PUT_OFF]
    cdef int64_t i, size = binning.last + 1
    cdef double gap
    for i in range(count):
        account, service = served[i].account, services[i]
        gap, account.departed = served[i].time - account.departed, served[i].time
        account.departures += 1
        account.waits += service.wait
        account.responses += service.response
        account.gaps += gap
        account.squared_gaps += gap * gap
        bins = staging.bins + 2 * size * (account - staging.accounts)
        tallies[2 * i] = bins + bin_of(binning, account.first_bin, service.wait)
        tallies[2 * i + 1] = bins + size + bin_of(binning, account.first_bin, service.response)
        prefetch(tallies[2 * i])
        prefetch(tallies[2 * i + 1])
        prefetch(services + i + PUT_OFF)
    for i in range(2 * count):
        tallies[i][0] += 1


cdef void post_journal(World *world, Journal *journal) noexcept nogil:
    cdef Departure served[PUT_OFF]
    cdef const Service *services = journal.services
    cdef int64_t count, done = 0
    while done < journal.change_count and world.status == RUNNING:
        count = min(journal.change_count - done, PUT_OFF)
        count = post_changes(world, journal.changes + done, count, served)
        post_services(world, served, services, count)
        services += count
        done += PUT_OFF
    journal.change_count = journal.service_count = 0


cdef void post_journals(World *world) noexcept nogil:
    cdef int64_t number
    for number in range(world.staging.journal_count):
        post_journal(world, world.staging.journals + number)
    post_journeys(world)


cdef inline void write_change(World *world, Journal *journal, int32_t stage, int how,
                              double now) noexcept nogil:
    cdef Change *change = journal.changes + journal.change_count
    change.what, change.time = <uint32_t> stage << 2 | how, now
    prefetch(change + 8)
    journal.change_count += 1
    if journal.change_count == 2 * world.staging.journal_size or (
        how == IS_SERVED and journal.service_count == world.staging.journal_size
    ):
        post_journals(world)


cdef inline void note_change(World *world, int32_t stage, int64_t number, int how,
                             double now) noexcept nogil:
    cdef Staging *staging = &world.staging
    if staging.account_count:
        write_change(world, staging.journals + (number >> staging.journal_shift), stage, how, now)


cdef inline void note_jobs(World *world, int32_t stage, int64_t number, int how,
                           double now) noexcept nogil:
    # The station has just gained a job, or lost one unserved.
    note_change(world, stage, number, how, now)
    if world.staging.first_memberships:
        rank_again(world, number, 1 if how == ARRIVES else -1)


cdef inline void note_service(World *world, int64_t number, Job job, double wait,
                              double now) noexcept nogil:
    cdef Staging *staging = &world.staging
    cdef Journal *journal
    note_departure(world, number, now, wait, job.arrived)
    if staging.account_count:
        journal = staging.journals + (number >> staging.journal_shift)
        journal.services[journal.service_count] = Service(wait, now - job.arrived)
        prefetch(journal.services + journal.service_count + 6)
        journal.service_count += 1
        write_change(world, journal, stage_of(job), IS_SERVED, now)
    end_cycle(world, stage_of(job), number, ticket_of(job), now)


cdef inline void note_served(World *world, int64_t number, Job job, double wait,
                             double now) noexcept nogil:
    note_service(world, number, job, wait, now)
    if world.staging.first_memberships:
        rank_again(world, number, -1)
