# A weighted ensemble: copies of a network that take turns in one world. docs/rare-losses.md has
# the method.

cpdef enum:
    # What is read at a watched station. Ages and ranks of phases are summed over its servers and
    # sources. A job is bound if it can get to the target.
    READ_JOBS, READ_SERVICE_AGE, READ_SERVICE_PHASE, READ_DOWN, READ_REPAIR_AGE, READ_GAP_AGE,
    READ_GAP_PHASE, READ_BATCH, READ_BOUND_JOBS, READINGS

cpdef enum:
    BANDS = 128

cdef enum:
    MOST_SHELF_BYTES = 1 << 29


cdef struct Shelf:
    # Saved states, end to end.
    char *bytes
    size_t size
    size_t used


cdef struct Copy:
    size_t state  # its place on the shelf
    double weight
    double importance
    int32_t parent
    int32_t climb  # the steps since its line was last in the lowest band
    bint is_twin  # of the copy before it


cdef struct Ramp:
    # A term of the importance: clip((x - low) * slope, 0, 1) * (height + tilt * u + bend * u²),
    # where u goes from -1 to 1 as the target fills.
    double reading
    double low
    double slope
    double height
    double tilt
    double bend


cdef struct Tally:
    # Of one step. The first three are weighted.
    double refused
    double offered
    double climbs  # of the refused
    double squared_moves  # of importance, over the copies that began above the lowest band
    double movers
    double lowest  # the copies in the lowest band afterwards, which come first


cdef inline int band_of(double importance) noexcept nogil:
    return <int> min(max(importance, 0), BANDS - 1)


cdef class Ensemble(Replication):
    """``copies`` of a network, whose weights sum to 1. ``plan`` is a ``rare.part.Part``."""

    cdef Shelf shelf, spare
    cdef Copy *copies
    cdef Copy *moved
    cdef int32_t *members
    cdef double *readings
    cdef const int64_t[:, ::1] watched
    cdef const int64_t[::1] tables, next_sources
    cdef const double[::1] ranks
    cdef const double[:, ::1] ramps
    cdef double base
    cdef int64_t count, reserve, gathered, target

    def __init__(self, plan, seed, supplies, int64_t places, int64_t copies, int64_t reserve,
                 const double[:, ::1] ramps, double base):
        super().__init__(plan, seed, supplies, places)
        cdef const double[::1] weights = plan.weights
        cdef const int32_t[::1] outcomes = plan.outcomes
        cdef int64_t number
        self.world.entries = Entries(&weights[0], &outcomes[0])
        self.world.tracks_gaps, self.next_sources = True, plan.next_sources
        for number in range(len(plan.leads)):
            self.world.staging.details[number].leads = plan.leads[number]
        for number in range(self.world.source_count):
            self.world.sources[number].phase = self.world.sources[number].first_phase = -1
        self.watched, self.tables, self.ranks = plan.watched, plan.table_starts, plan.ranks
        self.ramps, self.base, self.count, self.target = ramps, base, copies, plan.target
        self.reserve = reserve
        self.copies = <Copy *> self.zeros(copies * sizeof(Copy))
        self.moved = <Copy *> self.zeros(copies * sizeof(Copy))
        self.members = <int32_t *> self.zeros(copies * sizeof(int32_t))
        self.readings = <double *> self.zeros(len(plan.watched) * READINGS * sizeof(double))

    def __dealloc__(self):
        free(self.shelf.bytes)
        free(self.spare.bytes)

    cdef size_t save(self, Shelf *shelf) noexcept nogil:
        cdef size_t start = shelf.used, needed = start + copy_size(&self.world)
        cdef char *larger = NULL
        if needed > shelf.size:
            if needed <= MOST_SHELF_BYTES:
                larger = <char *> realloc(shelf.bytes, 2 * needed)
            if not larger:
                return stop(&self.world, OUT_OF_MEMORY, 0)
            shelf.bytes, shelf.size = larger, 2 * needed
        shelf.used = carry_state(&self.world, shelf.bytes + start, True) - shelf.bytes
        return start

    cdef double rank(self, const Stream *stream, int32_t phase) noexcept nogil:
        return self.ranks[stream.law.tables - &self.tables[0] + phase] if phase >= 0 else 0

    cdef void read_servers(self, int64_t number, double *out) noexcept nogil:
        cdef World *world = &self.world
        cdef const Stream *service = world.stations[number].service
        cdef Extra *extra = world.extras + number
        cdef Server *server
        cdef int64_t i
        for i in range(extra.servers if extra.crew else 0):
            server = extra.crew.servers + i
            if server.task == WORKING:
                out[<int> READ_SERVICE_AGE] += server.service.length - server.work_left + (
                    0 if server.down else world.now - server.since
                )
            out[<int> READ_SERVICE_PHASE] += self.rank(
                service,
                server.service.first_phase if server.task == WORKING else server.service.phase,
            )
        for i in range(0 if extra.crew else extra.busy):
            out[<int> READ_SERVICE_AGE] += age_of(world, extra.serving + i)
            out[<int> READ_SERVICE_PHASE] += self.rank(service, extra.serving[i].first_phase)
        for i in range(extra.busy + extra.blocked, extra.servers if extra.phases else 0):
            out[<int> READ_SERVICE_PHASE] += self.rank(service, extra.phases[i])

    cdef void read_stages(self, int64_t number, double *out) noexcept nogil:
        cdef World *world = &self.world
        cdef Staging *staging = &world.staging
        cdef const Heap *line = &staging.rules[number].line
        cdef const Visit *visit
        cdef const Ticket *job
        cdef int64_t i
        catch_up(world, number, world.now)
        for i in range(visit_places(world, number)):
            visit = visit_at(world, number, i)
            if visit:
                job = staging.tickets + ticket_of(visit.job)
                out[<int> READ_SERVICE_AGE] += job.length - work_left(world, number, i, world.now)
                out[<int> READ_SERVICE_PHASE] += self.rank(staging.stages[job.stage].service,
                                                           job.first_phase)
                out[<int> READ_BOUND_JOBS] += staging.details[job.stage].leads
        for i in range(line.count):
            job = staging.tickets + line.entries[i].ticket
            out[<int> READ_BOUND_JOBS] += staging.details[job.stage].leads

    cdef void read(self, int64_t number, int64_t source_number, double *out) noexcept nogil:
        cdef World *world = &self.world
        cdef Extra *extra = world.extras + number
        cdef Server *server
        cdef Source *source
        cdef int64_t i
        memset(out, 0, READINGS * sizeof(double))
        out[<int> READ_JOBS] = world.stations[number].jobs
        if world.staged:
            self.read_stages(number, out)
        else:
            self.read_servers(number, out)
        for i in range(extra.servers if extra.crew else 0):
            server = extra.crew.servers + i
            if server.down:
                out[<int> READ_DOWN] += 1
                out[<int> READ_REPAIR_AGE] += server.repair.length - (server.changes - world.now)
        while source_number >= 0:
            source = world.sources + source_number
            out[<int> READ_GAP_AGE] += world.now - source.began
            out[<int> READ_GAP_PHASE] += self.rank(source.gaps, source.first_phase)
            if is_due(world, &world.events, world.station_count + source_number):
                out[<int> READ_BATCH] += source.pending + 1
            source_number = self.next_sources[source_number]

    cdef double importance(self) noexcept nogil:
        cdef const Ramp *ramps = <const Ramp *> &self.ramps[0, 0]
        cdef double rise, u, total = self.base
        cdef int64_t i
        for i in range(self.watched.shape[0]):
            self.read(self.watched[i, 0], self.watched[i, 1], self.readings + i * READINGS)
        u = 2 * self.readings[<int> READ_JOBS] / self.world.extras[self.target].capacity - 1
        for i in range(self.ramps.shape[0]):
            rise = (self.readings[<int64_t> ramps[i].reading] - ramps[i].low) * ramps[i].slope
            total += min(max(rise, 0), 1) * (
                ramps[i].height + u * (ramps[i].tilt + u * ramps[i].bend)
            )
        return total

    cdef void take_events(self, int64_t events) noexcept nogil:
        # One at a time: the loop's own count of work would betray times that are yet to end.
        while events and self.world.status == RUNNING:
            self.world.work_left = 1
            run_events(&self.world, 1)
            events -= 1

    cdef void move(self, int64_t i, int64_t events, Tally *tally, double *lost) noexcept nogil:
        cdef World *world = &self.world
        cdef Station *station = world.stations + self.target
        cdef Extra *extra = world.extras + self.target
        cdef Copy copy = self.copies[i]
        carry_state(world, self.shelf.bytes + copy.state, False)
        if copy.is_twin:
            redraw(world)
        extra.refused, station.departures = 0, -<int64_t> station.jobs
        if world.staged:
            world.staging.rules[self.target].abandoned = 0
        self.take_events(events)
        if world.staged:
            station.departures += world.staging.rules[self.target].abandoned
        cdef double importance = self.importance()
        lost[0] = copy.weight * extra.refused
        tally.refused += lost[0]
        tally.offered += lost[0] + copy.weight * (station.departures + station.jobs)
        tally.climbs += lost[0] * (copy.climb + 1)
        if band_of(copy.importance):
            tally.squared_moves += (importance - copy.importance) * (importance - copy.importance)
            tally.movers += 1
        self.moved[i] = Copy(self.save(&self.spare), copy.weight, importance, i,
                             copy.climb + 1 if band_of(importance) else 0, False)

    cdef void resample(self, Tally *tally) noexcept nogil:
        # Each band in use gets an equal number of copies, drawn by weight, which share its weight.
        # The first gets the reserve too.
        cdef int32_t ends[BANDS + 1]
        cdef int64_t i, band, at, extra, quota, chosen, last, used = 0, filled = 0, start = 0
        cdef double weight, passed, offset
        memset(ends, 0, sizeof(ends))
        for i in range(self.count):
            ends[band_of(self.moved[i].importance) + 1] += 1
        for band in range(BANDS):
            used += ends[band + 1] > 0
            ends[band + 1] += ends[band]
        for i in range(self.count):
            band = band_of(self.moved[i].importance)
            self.members[ends[band]] = i
            ends[band] += 1
        for band in range(BANDS):
            if ends[band] == start:
                continue
            extra, weight = 0 if filled else self.reserve, 0
            quota = extra + (self.count - filled - extra + used - 1) // used
            for at in range(start, ends[band]):
                weight += self.moved[self.members[at]].weight
            weight /= quota
            tally.lowest += 0 if band else quota
            at, last, passed = start, -1, self.moved[self.members[start]].weight
            offset = uniform(&self.world.random.scalar)
            for i in range(quota):
                while passed <= (i + offset) * weight and at + 1 < ends[band]:
                    at += 1
                    passed += self.moved[self.members[at]].weight
                chosen = self.members[at]
                self.copies[filled] = self.moved[chosen]
                self.copies[filled].weight, self.copies[filled].is_twin = weight, chosen == last
                filled, last = filled + 1, chosen
            start, used = ends[band], used - 1

    def wander(self, int64_t events):
        """Let the present state run on, before the ensemble is complete."""
        with nogil:
            self.take_events(events)
        self.check()

    def gather(self):
        """Make the present state one of the first copies."""
        if self.gathered == self.count:
            raise IndexError("the ensemble is complete")
        self.copies[self.gathered] = Copy(self.save(&self.shelf), 1.0 / self.count,
                                          self.importance(), self.gathered, 0, False)
        self.gathered += 1
        self.check()

    def step(self, int64_t events, double[:, ::1] tallies, int32_t[:, ::1] parents=None,
             double[:, ::1] losses=None, double[:, ::1] seen=None):
        """Take a step of so many events for each row of ``tallies``.

        ``losses`` gets each copy's weighted refusals in each step, and ``parents`` the copy that
        each of the next step's comes from. ``seen`` gets the weight, the importance and the
        readings of each copy at the end of the last step.
        """
        cdef int64_t step, i, size = self.watched.shape[0] * READINGS
        cdef double lost = 0
        if self.gathered < self.count:
            raise IndexError("the ensemble is not complete")
        with nogil:
            for step in range(tallies.shape[0]):
                self.spare.used = 0
                for i in range(self.count):
                    self.move(i, events, <Tally *> &tallies[step, 0], &lost)
                    if self.world.status != RUNNING:
                        break
                    if losses is not None:
                        losses[step, i] = lost
                    if seen is not None and step == tallies.shape[0] - 1:
                        seen[i, 0], seen[i, 1] = self.moved[i].weight, self.moved[i].importance
                        memcpy(&seen[i, 2], self.readings, size * sizeof(double))
                if self.world.status != RUNNING:
                    break
                self.shelf, self.spare = self.spare, self.shelf
                self.resample(<Tally *> &tallies[step, 0])
                for i in range(self.count if parents is not None else 0):
                    parents[step, i] = self.copies[i].parent
        self.check()

    def any_deadlocked(self):
        """What ``deadlocked`` says of the first copy that has a deadlock."""
        cdef int64_t i
        waits = self.deadlocked()
        for i in range(self.gathered if self.world.held_size else 0):
            if waits:
                break
            carry_state(&self.world, self.shelf.bytes + self.copies[i].state, False)
            waits = self.deadlocked()
        return waits
