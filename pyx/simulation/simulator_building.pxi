# From the arrays of qcore/simulation/stages.py to the records of a model with stages.


cdef Times times_of(World *world, const int64_t *row, double scale) noexcept nogil:
    cdef Stream *stream = world.streams + row[0] if row[0] >= 0 else NULL
    return Times(stream, scale, row[1], world.staging.marks + row[2])


cdef Table table_of(const Column *columns, const int64_t *starts) noexcept nogil:
    return Table(columns + starts[0], starts[1] - starts[0])


cdef int build_stages(Replication owner, layout) except -1:
    cdef World *world = &owner.world
    cdef Staging *staging = &world.staging
    cdef const int64_t[:, ::1] rows = layout.rows, services = layout.services
    cdef const int64_t[:, ::1] patiences = layout.patiences
    cdef const double[:, ::1] scales = layout.scales
    cdef const int64_t[::1] starts = layout.table_starts
    cdef const uint64_t[:, ::1] words = layout.columns
    cdef const int32_t[::1] lists = layout.lists, marks = layout.marks
    cdef const Column *columns = <const Column *> &words[0, 0]
    cdef int64_t k, count = rows.shape[0]
    cdef int32_t *account_numbers = <int32_t *> owner.zeros(count * sizeof(int32_t))
    cdef Detail *detail
    cdef Station *station
    world.staged, staging.free_ticket = True, -1
    staging.deadline_leaf = world.station_count + len(owner.plan.sources)
    if owner.plan.source_leaves:
        owner.build_events(&world.arrivals, owner.plan.source_leaves)
        staging.deadline_leaf = world.station_count + 1
    staging.account_numbers = account_numbers
    staging.hops = <Hop *> owner.zeros(count * sizeof(Hop))
    staging.stages = <Stage *> owner.zeros(count * sizeof(Stage))
    staging.details = <Detail *> owner.zeros(count * sizeof(Detail))
    staging.mark_count = marks.shape[0]
    staging.marks = <int32_t *> owner.zeros(marks.shape[0] * sizeof(int32_t))
    memcpy(staging.marks, &marks[0], marks.shape[0] * sizeof(int32_t))
    build_rules(owner, layout)
    build_balancers(owner, layout)
    build_ledger(owner, layout)
    for k in range(count):
        detail, station = staging.details + k, world.stations + rows[k, 0]
        detail.routes = table_of(columns, &starts[3 * k])
        detail.overflow = table_of(columns, &starts[3 * k + 1])
        detail.abandon = table_of(columns, &starts[3 * k + 2])
        detail.service = times_of(world, &services[k, 0], scales[k, 0])
        detail.patience = times_of(world, &patiences[k, 0], scales[k, 1])
        detail.rank, detail.job_class, detail.frees = rows[k, 4], rows[k, 5], rows[k, 6]
        detail.backups, detail.backup_count = &lists[rows[k, 7]], rows[k, 8]
        detail.usage = staging.usages + rows[k, 1]
        detail.usage.station = rows[k, 0]
        staging.stages[k] = Stage(detail.service.stream, scales[k, 0], rows[k, 0], rows[k, 3])
        staging.hops[k] = Hop(rows[k, 2], rows[rows[k, 2], 0] if rows[k, 2] >= 0 else rows[k, 2])
        account_numbers[k] = rows[k, 1]
        staging.has_cycles |= rows[k, 3]
        station.by_class |= detail.service.stream != station.service
        station.by_class |= scales[k, 0] != station.scale
    return 0


cdef int build_rules(Replication owner, layout) except -1:
    cdef World *world = &owner.world
    cdef const int64_t[:, ::1] rows = layout.rules
    cdef const double[::1] speeds = layout.speeds, multipliers = layout.multipliers
    cdef int64_t number, i
    cdef Rules *rules
    world.staging.rules = <Rules *> owner.zeros(world.station_count * sizeof(Rules))
    for number in range(world.station_count):
        rules = world.staging.rules + number
        rules.instant, rules.can_be_held = rows[number, 0], rows[number, 1]
        rules.discipline, rules.last_rank = rows[number, 2], rows[number, 3]
        rules.fed, rules.paced = rows[number, 4], rows[number, 5]
        rules.speeds, rules.speed_count = &speeds[rows[number, 6]], rows[number, 7]
        rules.multiplier = multipliers[number]
        rules.motion.speed = rules.motion.share = 1
        rules.motion.crew_is_next = True
        for i in range(world.extras[number].servers if world.extras[number].phases else 0):
            world.extras[number].phases[i] = i
    return 0


cdef int build_balancers(Replication owner, layout) except -1:
    cdef Staging *staging = &owner.world.staging
    cdef const int64_t[:, ::1] rows = layout.balancers
    cdef const int32_t[::1] lists = layout.lists, firsts = layout.first_memberships
    cdef const int32_t[:, ::1] memberships = layout.memberships
    cdef int64_t number, i
    cdef Ranking *ranking
    staging.balancers = <Balancer *> owner.zeros(rows.shape[0] * sizeof(Balancer))
    staging.rankings = <Ranking *> owner.zeros(len(layout.ranking_sizes) * sizeof(Ranking))
    staging.ranking_count = len(layout.ranking_sizes)
    for number in range(staging.ranking_count):
        ranking = staging.rankings + number
        ranking.count = layout.ranking_sizes[number]
        ranking.order = <int32_t *> owner.zeros(2 * ranking.count * sizeof(int32_t))
        ranking.places = ranking.order + ranking.count
        for i in range(ranking.count):
            ranking.order[i] = ranking.places[i] = i
        if not more_ends(&owner.world, ranking):
            owner.check()
    if staging.ranking_count:
        staging.memberships = <const Membership *> &memberships[0, 0]
        staging.first_memberships = &firsts[0]
    for number in range(rows.shape[0]):
        ranking = staging.rankings + rows[number, 4] if rows[number, 4] >= 0 else NULL
        staging.balancers[number] = Balancer(&lists[rows[number, 1]],
                                             staging.marks + rows[number, 3], ranking,
                                             rows[number, 2], rows[number, 0])
    return 0


cdef int build_ledger(Replication owner, layout) except -1:
    cdef World *world = &owner.world
    cdef Staging *staging = &world.staging
    cdef const int64_t[::1] references = layout.references
    cdef int64_t number, count = len(layout.accounts)
    staging.origin_count = references.shape[0]
    staging.origins = <Origin *> owner.zeros(staging.origin_count * sizeof(Origin))
    staging.usages = <Usage *> owner.zeros(max(count, 1) * sizeof(Usage))
    for number in range(staging.origin_count):
        staging.origins[number].reference = references[number]
    if not count:
        return 0
    binning, journeys = layout.binning, layout.journey_binning
    owner.class_bins = np.zeros((count, 2, binning.count), dtype=np.uint32)
    owner.class_journey_bins = np.zeros((staging.origin_count, journeys.count), dtype=np.uint32)
    cdef uint32_t[:, :, ::1] bins = owner.class_bins
    cdef uint32_t[:, ::1] journey_bins = owner.class_journey_bins
    cdef const int64_t[::1] firsts = binning.firsts, journey_firsts = journeys.firsts
    staging.bins, staging.journey_bins = &bins[0, 0, 0], &journey_bins[0, 0]
    world.class_binning = Binning(binning.shift, binning.count - 1)
    world.class_journey_binning = Binning(journeys.shift, journeys.count - 1)
    staging.accounts = <Account *> owner.zeros(count * sizeof(Account))
    for number in range(count):
        staging.accounts[number].levels = staging.accounts[number].first_levels
        staging.accounts[number].room = FIRST_LEVELS
        staging.accounts[number].first_bin = firsts[number]
    staging.account_count = count
    for number in range(staging.origin_count):
        staging.origins[number].first_bin = journey_firsts[number]
    return build_journals(owner)


cdef int build_journals(Replication owner) except -1:
    # Each covers about as many accounts as the cache holds, with a few entries for each.
    cdef Staging *staging = &owner.world.staging
    cdef int64_t number, size, last = owner.world.station_count - 1
    while last >> staging.journal_shift > min(staging.account_count // 1024, 63):
        staging.journal_shift += 1
    cdef int64_t count = (last >> staging.journal_shift) + 1
    size = min(max(12 * staging.account_count // count, PUT_OFF), 16384)
    staging.journal_count, staging.journal_size = count, size
    staging.journals = <Journal *> owner.zeros(count * sizeof(Journal))
    staging.journeys = <Journey *> owner.zeros(count * size * sizeof(Journey))
    size += AHEAD + 2  # the journals' ends then fall in different sets of the cache, too
    cdef Change *changes = <Change *> owner.zeros(2 * count * size * sizeof(Change))
    cdef Service *services = <Service *> owner.zeros(count * size * sizeof(Service))
    for number in range(count):
        staging.journals[number] = Journal(changes + 2 * number * size, services + number * size,
                                           0, 0)
    return 0


cdef int seat_jobs(World *world, const int64_t[:, ::1] rows) except -1:
    # A row is a stage, a class of origin and a number of jobs.
    cdef int64_t row, _
    with nogil:
        for row in range(rows.shape[0]):
            for _ in range(rows[row, 2]):
                if world.status == RUNNING:
                    feed(world, rows[row, 0], rows[row, 1], 0)
    return 0


cdef void free_stages(World *world) noexcept nogil:
    cdef Staging *staging = &world.staging
    cdef int64_t number
    free(staging.tickets)
    free(staging.deadlines.entries)
    for number in range(world.station_count if staging.rules else 0):
        free(staging.rules[number].line.entries)
    for number in range(staging.ranking_count):
        free(staging.rankings[number].ends)
    for number in range(staging.account_count):
        if staging.accounts[number].room > FIRST_LEVELS:
            free(staging.accounts[number].levels)
