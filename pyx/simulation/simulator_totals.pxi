# What is read from a world between events.


cdef void sum_levels(double[:, ::1] out, int64_t number, const double *levels, int64_t count,
                     int64_t servers) noexcept nogil:
    cdef double area = 0, squared_area = 0, serving = 0, starved = 0
    cdef int64_t jobs
    for jobs in range(count):
        area += levels[jobs] * jobs
        squared_area += levels[jobs] * jobs * jobs
        serving += levels[jobs] * min(jobs, servers)
        starved += levels[jobs] * (jobs < servers)
    out[<int> AREA, number] = area
    out[<int> SQUARED_AREA, number] = squared_area
    out[<int> SERVING, number] = serving
    out[<int> STARVED, number] = starved


cdef const double *levels_of(World *world, int64_t number, bint by_class,
                             int64_t *most) noexcept nogil:
    if by_class:
        most[0] = world.staging.accounts[number].room - 1
        return world.staging.accounts[number].levels
    most[0] = world.stations[number].room
    return occupancy(world.stations + number)


cdef void amend_totals(World *world, int64_t number, double[:, ::1] out) noexcept nogil:
    cdef Rules *rules = world.staging.rules + number
    out[<int> ABANDONED, number] = rules.abandoned
    if rules.discipline == SHARING:
        catch_up(world, number, world.now)
        out[<int> SERVING, number] += out[<int> BLOCKED, number] - rules.motion.wasted
        out[<int> BLOCKED, number] = rules.motion.wasted


cdef tuple class_totals(World *world):
    cdef Staging *staging = &world.staging
    accounts = np.zeros((TOTALS, staging.account_count))
    origins = np.zeros((4, staging.origin_count))
    cdef double[:, ::1] out = accounts, journeys = origins
    cdef int64_t number
    cdef Origin *origin
    cdef Ticket *job
    with nogil:
        post_journals(world)
        for number in range(staging.account_count if world.status == RUNNING else 0):
            sum_account(world, number, out)
        for number in range(world.station_count):
            if world.stations[number].plain and world.stations[number].jobs:
                add_service_in_progress(world, world.stations + number, out)
        for number in range(staging.origin_count):
            origin = staging.origins + number
            journeys[0, number], journeys[1, number] = origin.finished, origin.lost
            journeys[2, number] = origin.journeys
            journeys[3, number] = origin.journeys + origin.area
        for number in range(staging.ticket_count):
            job = staging.tickets + number
            if job.origin >= 0 and not job.copies:
                journeys[3, job.origin] += world.now - job.born
    return accounts, origins


cdef void sum_account(World *world, int64_t number, double[:, ::1] out) noexcept nogil:
    cdef Account *account = world.staging.accounts + number
    cdef const Usage *usage = world.staging.usages + number
    catch_up(world, usage.station, world.now)
    cdef double clock = server_clock(world.staging.rules + usage.station, world.now)
    account.levels[account.jobs] += world.now - account.changed
    account.changed = world.now
    sum_levels(out, number, account.levels, account.room, world.extras[usage.station].servers)
    out[<int> JOBS, number] = account.jobs
    out[<int> DEPARTURES, number] = account.departures
    out[<int> REFUSED, number] = usage.refused
    out[<int> ABANDONED, number] = usage.abandoned
    out[<int> WAITS, number] = account.waits
    out[<int> RESPONSES, number] = account.responses
    out[<int> GAPS, number] = account.gaps
    out[<int> SQUARED_GAPS, number] = account.squared_gaps
    out[<int> SERVING, number] = usage.times[<int> WORKING] + usage.counts[<int> WORKING] * clock
    out[<int> BLOCKED, number] = usage.times[<int> HOLDING] + usage.counts[<int> HOLDING] * clock
    if world.stations[usage.station].plain:
        out[<int> SERVING, number] = account.responses - account.waits


cdef void add_service_in_progress(World *world, const Station *station,
                                  double[:, ::1] out) noexcept nogil:
    cdef Job job = station.queue[station.head & station.mask]
    cdef int64_t account = world.staging.account_numbers[stage_of(job)]
    out[<int> SERVING, account] += world.now - max(station.departed, job.arrived)


cdef void forget_classes(World *world) noexcept nogil:
    # The other sums are read as differences.
    cdef Account *account
    cdef int64_t number
    for number in range(world.staging.account_count):
        account = world.staging.accounts + number
        memset(account.levels, 0, account.room * sizeof(double))
        account.changed = 0


cdef bint can_move(World *world, int64_t number) noexcept nogil:
    # Whether the station can free a place without help from any other.
    cdef Extra *extra = world.extras + number
    cdef uint32_t jobs = world.stations[number].jobs
    if not extra.blocked or extra.blocked < min(jobs, extra.servers):
        return True
    if not world.staged:
        return False
    cdef Rules *rules = world.staging.rules + number
    cdef Ticket *job
    cdef int32_t i
    for i in range(rules.line.count):
        job = world.staging.tickets + rules.line.entries[i].ticket
        if job.places[<int> DEADLINES] >= 0 and world.staging.details[job.stage].frees:
            return True
    return rules.discipline == SHARING and extra.blocked < jobs


def coarse_counts(const uint32_t[:, ::1] counts, int64_t step):
    """Each row's first count, and then the sums of the others, ``step`` at a time."""
    cdef int64_t row, part, i, size = counts.shape[1]
    sums = np.empty((counts.shape[0], 1 + (size + step - 2) // step), dtype=np.uint32)
    cdef uint32_t[:, ::1] out = sums
    cdef uint32_t total
    cdef const uint32_t *rest
    with nogil:
        for row in range(counts.shape[0]):
            out[row, 0] = counts[row, 0]
            for part in range(out.shape[1] - 1):
                total, rest = 0, &counts[row, 1 + part * step]
                for i in range(min(step, size - 1 - part * step)):
                    total += rest[i]
                out[row, part + 1] = total
    return sums
