# A job's way from one server to the next, in a model with stages.

cpdef enum:
    ROUND_ROBIN, SHORTEST_QUEUE, POWER_OF_TWO

cdef enum:
    NOBODY = -1
    # So many hops in one instant mean that the job will never come to rest.
    MOST_HOPS = 1 << 25


cdef inline int32_t below(World *world, int32_t count) noexcept nogil:
    return <int32_t> (uniform(&world.random.scalar) * count)


cdef inline int32_t pick(World *world, Table table) noexcept nogil:
    return choose(&world.random.scalar, table.columns, table.size) if table.size else OUT


cdef bint more_ends(World *world, Ranking *ranking) noexcept nogil:
    cdef uint32_t level, levels = 2 * ranking.levels + 8
    cdef int32_t *ends = <int32_t *> realloc(ranking.ends, levels * sizeof(int32_t))
    if not ends:
        return stop(world, OUT_OF_MEMORY, 0)
    for level in range(ranking.levels, levels):
        ends[level] = ranking.count
    ranking.ends, ranking.levels = ends, levels
    return True


cdef void rank_again(World *world, int64_t number, int32_t step) noexcept nogil:
    # The station changes places with the one at the edge of its old level.
    cdef Staging *staging = &world.staging
    cdef Ranking *ranking
    cdef uint32_t jobs = world.stations[number].jobs, level = jobs - (step > 0)
    cdef int32_t i, member, place, edge
    for i in range(staging.first_memberships[number], staging.first_memberships[number + 1]):
        ranking = staging.rankings + staging.memberships[i].ranking
        member = staging.memberships[i].member
        if world.status != RUNNING or (jobs == ranking.levels and not more_ends(world, ranking)):
            return
        place, edge = ranking.places[member], ranking.ends[level] - (step > 0)
        ranking.order[place] = ranking.order[edge]
        ranking.places[ranking.order[place]] = place
        ranking.order[edge], ranking.places[member] = member, edge
        ranking.ends[level] -= step
        ranking.lowest = min(ranking.lowest + (ranking.ends[ranking.lowest] == 0), jobs)


cdef inline uint32_t jobs_at(World *world, int32_t stage, int64_t held_at) noexcept nogil:
    cdef int64_t number = world.staging.stages[stage].station
    return world.stations[number].jobs - (number == held_at)


cdef bint is_ranked(World *world, int64_t number, const Ranking *ranking) noexcept nogil:
    cdef Staging *staging = &world.staging
    cdef int32_t i
    for i in range(staging.first_memberships[number], staging.first_memberships[number + 1]):
        if staging.rankings + staging.memberships[i].ranking == ranking:
            return True
    return False


cdef int32_t balance(World *world, const Balancer *balancer, int64_t held_at) noexcept nogil:
    # The job is still at station `held_at`, unless that is NOBODY, but does not count there.
    cdef const int32_t *targets = balancer.targets
    cdef const Ranking *ranking = balancer.ranking
    cdef int32_t i, other, ties = 0, count = balancer.count
    cdef uint32_t jobs, fewest = <uint32_t> -1
    if balancer.rule == ROUND_ROBIN:
        i = balancer.turn[0]
        balancer.turn[0] = i + 1 if i + 1 < count else 0
        return targets[i]
    if balancer.rule == POWER_OF_TWO:
        i, other = below(world, count), below(world, count - 1)
        other += other >= i
        jobs = jobs_at(world, targets[i], held_at)
        return targets[other if jobs_at(world, targets[other], held_at) < jobs else i]
    if ranking and (held_at == NOBODY or not is_ranked(world, held_at, ranking)):
        return targets[ranking.order[below(world, ranking.ends[ranking.lowest])]]
    world.work_left -= count // 16
    for i in range(count):
        jobs = jobs_at(world, targets[i], held_at)
        ties = 1 if jobs < fewest else ties + (jobs == fewest)
        fewest = min(fewest, jobs)
    ties, i = below(world, ties), -1
    while ties >= 0:
        i += 1
        ties -= jobs_at(world, targets[i], held_at) == fewest
    return targets[i]


cdef inline int32_t route(World *world, int32_t stage, int64_t held_at) noexcept nogil:
    cdef int32_t target = world.staging.hops[stage].next
    if target == DRAWN:
        target = pick(world, world.staging.details[stage].routes)
    if target <= FIRST_BALANCER:
        return balance(world, world.staging.balancers + (FIRST_BALANCER - target), held_at)
    return target


cdef inline int32_t multiplied(Rules *rules) noexcept nogil:
    # The jobs that leave for one completion. The margin lets three thirds make a whole.
    if rules.multiplier == 1:
        return 1
    cdef double counter = rules.motion.counter + rules.multiplier
    cdef int32_t copies = <int32_t> (counter + 1e-9)
    rules.motion.counter = max(counter - copies, 0)
    return copies


cdef int32_t stacked(Staging *staging, int32_t ticket, int32_t stage, int32_t copies, bint loose,
                     int32_t rest, double now) noexcept nogil:
    # Put so many copies of a job that has ended a stage on top of `rest`. Returns the new top.
    cdef Ticket *job = staging.tickets + ticket
    count_age(staging, ticket, 1, now)
    if not copies:
        free_ticket(staging, ticket)
        return rest
    job.stage, job.copies, job.loose, job.below = stage, copies, loose, rest
    return ticket


cdef int32_t unstacked(World *world, int32_t *top, double now) noexcept nogil:
    cdef Staging *staging = &world.staging
    cdef int32_t ticket = top[0]
    cdef Ticket *job = staging.tickets + ticket
    job.copies -= 1
    if job.copies:
        ticket = new_ticket(world, job.origin, job.born)
    else:
        top[0] = job.below
    if ticket >= 0:
        count_age(staging, ticket, -1, now)
    return ticket


cdef inline void pass_through(World *world, int32_t stage, int64_t number, int32_t ticket,
                              double now) noexcept nogil:
    note_change(world, stage, number, ARRIVES, now)
    note_service(world, number, labelled(stage, ticket, now), 0, now)
    world.stations[number].jobs = 0
    world.staging.passes += 1


cdef int32_t offer_to_stage(World *world, int32_t stage, int32_t ticket, double now) noexcept nogil:
    # Follow the overflow until a station has room or the job is lost, and then return OUT; or
    # until it comes to an instant stage, and return that.
    cdef Staging *staging = &world.staging
    cdef const Detail *detail
    cdef const int32_t *backups = NULL
    cdef int64_t number = 0, untried = 0
    while stage != OUT:
        number, detail = staging.stages[stage].station, staging.details + stage
        if staging.rules[number].instant:
            return stage
        if has_room(world, number, now):
            admit(world, stage, ticket, now)
            return OUT
        world.extras[number].refused += 1
        detail.usage.refused += 1
        world.work_left -= 1
        if not backups and detail.backup_count:
            backups, untried = detail.backups, detail.backup_count
        if not backups:
            stage = pick(world, detail.overflow)
        elif untried:
            stage, backups, untried = backups[0], backups + 1, untried - 1
        else:
            stage = OUT
    lose(world, ticket, number, now)
    return OUT


cdef bint travel(World *world, int32_t ticket, int32_t target, int32_t rest, Visit *holder,
                 int64_t home, double now) noexcept nogil:
    # Take a job to `target`, and then each of the stack `rest` to its own; `ticket` may be -1.
    # `holder` is the visit whose server waits for them, if any, and `home` the station in which
    # one of them has kept a place. Returns False if the server is blocked.
    cdef Staging *staging = &world.staging
    cdef bint loose = not holder, waits
    cdef int64_t number = home, hops = 0
    cdef int32_t copies, stage
    while world.status == RUNNING:
        hops += 1
        if hops == MOST_HOPS:
            stop(world, ENDLESS_INSTANT, max(number, 0))
        if ticket < 0:
            if rest < 0:
                break
            stage, loose = staging.tickets[rest].stage, staging.tickets[rest].loose
            ticket = unstacked(world, &rest, now)
            target = route(world, stage, home if holder else NOBODY)
            world.work_left -= 1
            continue
        if target != OUT:
            number = staging.stages[target].station
            if staging.rules[number].instant:
                pass_through(world, target, number, ticket, now)
                copies = multiplied(staging.rules + number)
                if copies == 1:
                    target = route(world, target, home if holder else NOBODY)
                else:
                    rest, ticket = stacked(staging, ticket, target, copies, loose, rest, now), -1
                world.work_left -= 1
                continue
        waits = not loose and target != OUT and number != home and world.extras[number].blocks
        if waits and world.stations[number].jobs >= world.extras[number].capacity:
            staging.tickets[ticket].stage, staging.tickets[ticket].below = target, rest
            holder.job = labelled(stage_of(holder.job), ticket, holder.job.arrived)
            hold(world, holder[0], number)
            return False
        if holder and rest < 0:
            vacate(world, holder[0], now)
            holder = NULL
        if target == OUT:
            finish(world, ticket, now)
        elif waits:
            admit(world, target, ticket, now)
        elif number == home and not holder and (
            world.stations[number].jobs < world.extras[number].capacity
        ):
            world.extras[number].freed -= world.extras[number].freed > 0
            admit(world, target, ticket, now)
        else:
            target, loose = offer_to_stage(world, target, ticket, now), True
            if target != OUT:
                continue
        ticket = -1
    if holder and world.status == RUNNING:
        vacate(world, holder[0], now)
    return True


cdef inline Hop next_hop(World *world, int32_t stage) noexcept nogil:
    cdef Hop hop = world.staging.hops[stage]
    if hop.next < OUT:
        hop.next = route(world, stage, NOBODY)
        hop.station = OUT if hop.next == OUT else world.staging.stages[hop.next].station
    return hop


cdef inline void deliver(World *world, int32_t ticket, Hop hop, double now) noexcept nogil:
    # For a job that no server can hold.
    if hop.station == OUT:
        finish(world, ticket, now)
        return
    cdef Station *station = world.stations + hop.station
    if station.plain and station.jobs < station.room:
        admit_plainly(world, hop.next, hop.station, ticket, now)
    else:
        travel(world, ticket, hop.next, -1, NULL, NOBODY, now)


cdef void unblock_stages(World *world, int64_t number, double now) noexcept nogil:
    # As `unblock`; but a server is free only when all of its copies have got in.
    cdef Staging *staging = &world.staging
    cdef Visit visit
    cdef int32_t ticket, target, rest
    while can_unblock(world, number) and world.status == RUNNING:
        visit = unhold(world, number)
        ticket, number = ticket_of(visit.job), visit.sender
        target, rest = staging.tickets[ticket].stage, staging.tickets[ticket].below
        if not travel(world, ticket, target, rest, &visit, number, now):
            return


cdef void send_on(World *world, Visit visit, double now) noexcept nogil:
    # The visit's service has just ended.
    cdef Staging *staging = &world.staging
    cdef int64_t number = visit.sender
    cdef Rules *rules = staging.rules + number
    cdef int32_t stage = stage_of(visit.job), ticket = ticket_of(visit.job)
    cdef int32_t copies = multiplied(rules), target = OUT, rest = -1
    cdef Visit *holder = &visit if rules.can_be_held else NULL
    if not holder:
        vacate(world, visit, now)
    if copies == 1:
        target = route(world, stage, number if holder else NOBODY)
    else:
        rest, ticket = stacked(staging, ticket, stage, copies, not holder, -1, now), -1
    if travel(world, ticket, target, rest, holder, number, now):
        unblock_stages(world, number, now)
    else:
        settle(world, number, now)


cdef void abandon(World *world, double now) noexcept nogil:
    # The first deadline has come.
    cdef Staging *staging = &world.staging
    cdef int32_t ticket = staging.deadlines.entries[0].ticket, stage = staging.tickets[ticket].stage
    cdef int64_t number = staging.stages[stage].station
    cdef Station *station = world.stations + number
    catch_up(world, number, now)
    leave_line(world, number, ticket)
    note_level(world, station, now)
    station.jobs -= 1
    note_jobs(world, stage, number, ABANDONS, now)
    staging.rules[number].abandoned += 1
    staging.details[stage].usage.abandoned += 1
    settle(world, number, now)
    cdef int32_t target = pick(world, staging.details[stage].abandon)
    if target == OUT:
        lose(world, ticket, number, now)
    elif staging.stages[target].station == number:
        admit(world, target, ticket, now)
    else:
        travel(world, ticket, target, -1, NULL, NOBODY, now)
    unblock_stages(world, number, now)
