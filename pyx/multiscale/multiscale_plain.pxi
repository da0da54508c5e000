# The method's operations for the driver, without the GIL. They take the plain stations: those with
# a short chain, and nothing unusual about them or their arrivals. The rest go to the method itself.


# What else is known of a slot's stream.
cdef enum:
    ORDINARY
    LONE_SOURCE  # it is its station's own source
    FOREIGN  # it has a process or batches, so the object is kept too


# A service, or a source, up to its time scale.
cdef struct Kind:
    const Pool* pool
    Py_ssize_t states
    bint is_signed
    # A signed law in `FINE_STATES` and in two fewer, for lone sources of up to `widest` phases.
    const Pool* finer[2]
    Py_ssize_t widest


# What the finer law gives.
cdef struct Finer:
    double passed, refused, waiting, variance


cdef struct Origin:
    Process process
    const double* pi
    bint is_signed
    double least, most  # the lowest frequencies of a grid on which it can be described here


# What a station in a loop was last solved for.
cdef struct Aim:
    double rate, feedback
    double offered  # at its last visit, solved or not
    int first, count
    double[ts.POINTS] index  # of dispersion


cdef double drift(const Aim* aim, const ts.Inflow* inflow) noexcept nogil:
    # How far the target has moved from there, in the loop's coordinates (34).
    cdef const ts.Target* t = &inflow.target
    cdef int k
    cdef double index, shape = 0
    if inflow.first != aim.first or t.count != aim.count:
        return INFINITY
    for k in range(t.count):
        index = fmax(1 + 2 * t.c2[k] / t.rate, QC_LEAST_LOGGED_DISPERSION)
        shape = fmax(shape, fabs(index / aim.index[k] - 1))
    cdef double rates = fmax(fabs(t.rate / aim.rate - 1), fabs(inflow.feedback - aim.feedback))
    return fmax(QC_SHAPE_WEIGHT * shape, rates)


cdef struct Plain:
    int kind, origin  # a place in the list, or one of the two below
    int visits
    bint solved  # at its last visit, here
    ts.Inflow* kept
    Aim* aim


cdef enum:
    PYTHON = -1  # serves it, or makes its source
    SMALL = -2  # its law is one of the `SmallLaws`

IN_PYTHON, SMALL_LAW = PYTHON, SMALL


# A station's last solution is kept as these numbers, and its fit's D0 and D1.
cdef enum:
    LOOP
    ORDER  # 0 if it was solved for its source
    MATRICES


# The widths and some columns of a `ResultTable`, and of the evidence.
cdef enum:
    MEASURES = 11
    BUSY = 3
    JOBS = 4
    MISFIT = 0
    LOOP_GAIN = 1
    SIGNS = 7


@cython.final
cdef class Solutions:
    """What the plain stations' details can be made from."""

    cdef Py_ssize_t count
    cdef Block** blocks

    def __dealloc__(self):
        cdef Py_ssize_t i
        for i in range(self.count):
            replace(self.blocks + i, NULL)
        PyMem_RawFree(self.blocks)

    cdef const double* kept(self, Py_ssize_t i) except NULL:
        if not (0 <= i < self.count and self.blocks[i]):
            raise IndexError(i)
        return numbers_in(self.blocks[i])

    def of(self, Py_ssize_t i):
        """The station's fit, or None for its own source; and the share that returns at once."""
        cdef const double* kept = self.kept(i)
        cdef int n = <int>kept[<int>ORDER]
        cdef const double* D0 = kept + <int>MATRICES
        return as_map(n, D0, D0 + n * n) if n else None, kept[<int>LOOP]

    def mass(self, Py_ssize_t i, source, Servers servers not None, Py_ssize_t levels, double tol):
        """Solve its chain again, for the distribution of its number of jobs."""
        cdef const double* kept = self.kept(i)
        cdef Inflow inflow = Inflow.__new__(Inflow)
        cdef int n = <int>kept[<int>ORDER]
        cdef cnp.ndarray mass = empty(levels + 1)
        cdef ts.Outflow out
        memset(&out, 0, sizeof(ts.Outflow))
        out.mass, inflow.data.order, inflow.process = values_of(mass), n, None if n else source
        if not n and source is None:
            raise ValueError("the station was solved for its source")
        dense.copy(n * n, kept + <int>MATRICES, <double*>inflow.data.D0)
        dense.copy(n * n, kept + <int>MATRICES + n * n, <double*>inflow.data.D1)
        inflow.solve(servers, levels, kept[<int>LOOP], tol, &out)
        return mass


@cython.final
cdef class PlainOperations(Operations):
    """``plain`` is a ``PlainStations``. Unless they ``keep`` all, the network serves one run."""

    cdef LinearisedNetwork network
    cdef object kept
    cdef Py_ssize_t size
    cdef Flow* flows
    cdef char* nature
    cdef Plain* stations
    cdef Kind* kinds
    cdef Origin* origins
    cdef const SmallLaw* small
    cdef const Py_ssize_t* service_shape
    cdef const Py_ssize_t* source_shape
    cdef const double* service_pace
    cdef const double* source_pace
    cdef const double* mean
    cdef const double* servers
    cdef const double* capacity
    cdef const double* absorbed
    # For each station, how many may still read its response or its streams. NULL if all are kept.
    cdef int* readers
    cdef long lock
    cdef PlainOperations before
    cdef const char* unreached
    cdef readonly Solutions solutions
    cdef readonly cnp.ndarray values, evidence

    def __init__(self, method, plain, bint keep):
        Operations.__init__(self, method)
        cdef Py_ssize_t i, k, m, n = self.count
        cdef Servers servers
        arrays, self.compiled, self.kept = method.graph.arrays, True, [plain]
        self.network, self.size = method.network, method.network.size
        self.nature = <char*>zeros(&self.arena, SLOTS * n, 1)
        self.stations = <Plain*>zeros(&self.arena, n, sizeof(Plain))
        self.flows = <Flow*>zeros(&self.arena, SLOTS * n, sizeof(Flow))
        self.kinds = <Kind*>zeros(&self.arena, len(plain.services), sizeof(Kind))
        self.origins = <Origin*>zeros(&self.arena, len(plain.sources), sizeof(Origin))
        for k, (servers, is_signed, (finer, widest)) in enumerate(plain.services):
            self.kinds[k].pool, self.kinds[k].states = &servers.pool, servers.states
            self.kinds[k].is_signed, self.kinds[k].widest = is_signed, widest
            for m in range(2 if widest else 0):
                self.kinds[k].finer[m] = &(<Servers?>finer[m]).pool
        place_of = {}
        for k, (shape, (D0, D1, pi, is_signed, least, most)) in enumerate(plain.sources.items()):
            m, place_of[shape] = len(pi), k
            self.origins[k] = Origin(
                Process(m, data_of(D0, m * m), data_of(D1, m * m), 1), data_of(pi, m), is_signed,
                least, most)
        cdef const Py_ssize_t* kind = indices_in(plain.service, n)
        cdef Py_ssize_t kinds = len(plain.services)
        self.small = (<SmallLaws?>plain.small).laws
        self.service_shape = indices_in(arrays.service_shape, n)
        self.source_shape = indices_in(arrays.arrival_shape, n)
        self.service_pace, self.source_pace = (
            data_of(plain.service_pace, n), data_of(plain.source_pace, n))
        self.mean, self.absorbed = data_of(plain.mean, n), data_of(method.wiring.absorbed, 2 * n)
        self.servers, self.capacity = data_of(arrays.servers, n), data_of(arrays.capacity, n)
        cdef double end
        for i in range(n):
            if kind[i] >= kinds or (kind[i] != PYTHON and self.capacity[i] > QC_SHORT_CHAIN):
                raise ValueError(f"station {i} is not plain")
            self.stations[i].kind, self.stations[i].origin = kind[i], PYTHON
            if kind[i] == PYTHON or self.source_shape[i] < 0:
                continue
            end = self.network.network.grid[self.size - 1] / self.source_pace[i]
            if self.small[self.source_shape[i]].phases:
                if end <= self.small[self.source_shape[i]].mixing / QC_LEAST_MIXING:
                    self.stations[i].origin = SMALL
            else:
                k = place_of[self.source_shape[i]]
                if self.origins[k].least <= end <= self.origins[k].most:
                    self.stations[i].origin = k
        self.values = new_zeros(MEASURES * n, cnp.NPY_DOUBLE).reshape(n, MEASURES)
        self.evidence = new_zeros(SIGNS * n, cnp.NPY_DOUBLE).reshape(n, SIGNS)
        self.solutions = Solutions.__new__(Solutions)
        self.solutions.blocks = <Block**>PyMem_RawCalloc(n, sizeof(Block*))
        if not self.solutions.blocks:
            raise MemoryError
        self.solutions.count = n
        if not keep:
            self.readers = <int*>zeros(&self.arena, self.network.count, sizeof(int))
            for i in range(self.network.count):
                self.count_reader(i, 1)

    def __dealloc__(self):
        cdef Py_ssize_t i
        for i in range(SLOTS * self.count if self.flows else 0):
            if self.filled[i]:
                replace(&self.flows[i].block, NULL)
        for i in range(self.count if self.stations else 0):
            self.forget_fit(i)

    @property
    def solved(self):
        """Which stations had their last visit here."""
        cdef Py_ssize_t i
        solved = new_zeros(self.count, cnp.NPY_BOOL)
        cdef char* flags = flags_in(solved, self.count)
        for i in range(self.count):
            flags[i] = self.stations[i].solved
        return solved

    def take_over(self, PlainOperations before not None, unreached):
        """Let the stations that are marked copy their visits from a run that has kept all."""
        if before.readers or before.count != self.count or before.size != self.size:
            raise ValueError("that run does not suit this one")
        self.before, self.unreached = before, flags_in(unreached, self.count)
        self.kept.append(unreached)

    def close(self):
        """Keep only what a later run takes over, so that no cycle of references holds it."""
        self.method = self.before = None

    cdef void count_reader(self, Py_ssize_t i, int change) noexcept nogil:
        cdef Py_ssize_t at, j, last = i
        self.count_reading(i, change)
        for at in range(self.network.near.inlets.starts[i], self.network.near.inlets.starts[i + 1]):
            self.count_reading(self.network.near.inlets.ends[at] >> 1, change)
        for at in range(self.network.near.ties[i].count):
            j = self.network.near.sender(self.network.near.ties[i].first[at])
            if j != last:
                self.count_reading(j, change)
            last = j

    cdef inline void count_reading(self, Py_ssize_t j, int change) noexcept nogil:
        self.readers[j] += change
        if not self.readers[j]:
            self.network.forget(j)
            self.set(2 * j, NULL)
            self.set(2 * j + 1, NULL)

    cdef void forget_fit(self, Py_ssize_t i) noexcept nogil:
        PyMem_RawFree(self.stations[i].kept)
        PyMem_RawFree(self.stations[i].aim)
        self.stations[i].kept, self.stations[i].aim = NULL, NULL

    cdef int retire(self, Py_ssize_t i) except -1 nogil:
        self.forget_fit(i)
        if self.readers:
            threads.lock(&self.lock)
            self.count_reader(i, -1)
            threads.unlock(&self.lock)
            self.network.near.forget(i)
        return 0

    cdef inline void set(self, Py_ssize_t slot, const Flow* flow) noexcept nogil:
        # The slot takes over an ownership of the flow's block.
        if self.filled[slot]:
            replace(&self.flows[slot].block, NULL)
        self.filled[slot], self.nature[slot] = flow != NULL, ORDINARY
        if flow:
            self.flows[slot] = flow[0]

    cdef object stream_at(self, Py_ssize_t slot):
        if not self.filled[slot]:
            return None
        if self.nature[slot] == FOREIGN:
            return self.streams[slot]
        if self.nature[slot] == LONE_SOURCE:
            return self.method.source(slot % self.count)
        return stream_from(self.flows + slot)

    cdef int put(self, Py_ssize_t slot, given) except -1:
        cdef Stream stream = given
        self.streams.pop(slot, None)
        if stream is None:
            self.set(slot, NULL)
            return 0
        cdef Flow flow = Flow(stream.rate, stream.share, NULL, NULL)
        cdef bint foreign = stream.process is not None or stream.batches is not None
        if foreign:
            self.streams[slot] = stream
        elif type(stream.owner) is Holder:
            flow.profile, flow.block = stream.profile, shared((<Holder>stream.owner).block)
        elif stream.profile:
            flow.block = new_block(self.size * (self.size + 1))
            flow.profile = numbers_in(flow.block)
            dense.copy(flow.block.count, stream.profile, numbers_in(flow.block))
        self.set(slot, &flow)
        self.nature[slot] = FOREIGN if foreign else ORDINARY
        return 0

    cdef int record(self, Py_ssize_t i, visit) except -1:
        self.stations[i].solved = False
        return Operations.record(self, i, visit)

    cdef int clear(self, Py_ssize_t slot) except -1 nogil:
        if self.nature[slot] == FOREIGN:
            return Operations.clear(self, slot)
        self.set(slot, NULL)
        return 0

    cdef int copy(self, Py_ssize_t slot, Py_ssize_t to) except -1 nogil:
        if self.nature[slot] == FOREIGN:
            return Operations.copy(self, slot, to)
        shared(self.flows[slot].block if self.filled[slot] else NULL)
        self.set(to, self.flows + slot if self.filled[slot] else NULL)
        self.nature[to] = self.nature[slot]
        return 0

    cdef Origin origin_of(self, Py_ssize_t i, Unfolded* room) noexcept nogil:
        cdef Origin origin
        cdef const SmallLaw* law = self.small + self.source_shape[i]
        if self.stations[i].origin == SMALL:
            unfold(law, room)
            origin.process = Process(law.phases, &room.hidden[0], &room.events[0], 1)
            origin.pi, origin.is_signed = &room.pi[0], False
        else:
            origin = self.origins[self.stations[i].origin]
        origin.process.pace = self.source_pace[i]
        return origin

    cdef int source(self, Py_ssize_t i) except -1 nogil:
        if self.stations[i].origin == PYTHON:
            return Operations.source(self, i)
        cdef Unfolded room
        cdef Origin origin = self.origin_of(i, &room)
        cdef Py_ssize_t slot = SOURCES * self.count + i
        cdef Flow flow = Flow(0, 1, NULL, new_block(self.size * (self.size + 1)))
        flow.profile = numbers_in(flow.block) if origin.process.phases > 1 else NULL
        self.set(slot, &flow)
        self.nature[slot] = LONE_SOURCE
        self.flows[slot].rate = describe_source(
            &origin.process, origin.pi, self.size if flow.profile else 0,
            self.network.network.grid, numbers_in(flow.block))
        return 0

    cdef int poisson(self, double rate, Py_ssize_t to) except -1 nogil:
        cdef Flow flow = Flow(rate, 1, NULL, NULL)
        self.set(to, &flow)
        return 0

    cdef double rate(self, Py_ssize_t slot) except? -1 nogil:
        return self.flows[slot].rate

    cdef int merge(self, Py_ssize_t i, const Part* parts, Py_ssize_t count) except -1 nogil:
        cdef Py_ssize_t k, to = ARRIVALS * self.count + i
        cdef const Flow* part = self.flows + parts[0].slot
        cdef bint foreign = self.stations[i].kind == PYTHON, begun = False
        for k in range(count):
            foreign |= self.nature[parts[k].slot] == FOREIGN
        if foreign:
            return Operations.merge(self, i, parts, count)
        if count == 1 and parts[0].share * part.share == 1:
            return self.copy(parts[0].slot, to)
        cdef Flow total = Flow(0, 1, NULL, new_block(self.size * (self.size + 1)))
        total.profile = numbers_in(total.block)
        for k in range(count):
            part = self.flows + parts[k].slot
            total.rate += part.rate * parts[k].share
            if part.profile:
                add_thinned(
                    self.size, part.share * parts[k].share, part.profile, begun,
                    numbers_in(total.block))
                begun = True
        if not begun:
            dense.zero(total.block.count, numbers_in(total.block))
        self.set(to, &total)
        return 0

    cdef int rough_sweeps(self, const Py_ssize_t* loop, Py_ssize_t count) noexcept nogil:
        # They could cost a sweep more, which is too dear if any station gains nothing.
        cdef Py_ssize_t k
        for k in range(count):
            if self.stations[loop[k]].kind == PYTHON:
                return 0
        return QC_ROUGH_SWEEPS

    cdef int pass_over(self, Py_ssize_t i) except -1 nogil:
        self.stations[i].solved = False
        return Operations.pass_over(self, i)

    cdef int conclude(self, const Py_ssize_t* stations, Py_ssize_t count) except -1 nogil:
        cdef Py_ssize_t i, k
        for k in range(count):
            i = stations[k]
            while i >= 0:
                self.network.publish_one(i)
                i = self.next_member[i]
        return 0

    cdef Py_ssize_t width(self, Py_ssize_t slot) except -1 nogil:
        return self.size

    cdef int coordinates(self, Py_ssize_t slot, Py_ssize_t width, double* values) except -1 nogil:
        if self.nature[slot] == FOREIGN:
            return Operations.coordinates(self, slot, width, values)
        log_dispersions(self.flows + slot, width, values)
        dense.scale(width, QC_SHAPE_WEIGHT, values)
        return 0

    cdef int restore(
        self, double rate, Py_ssize_t width, const double* values, Py_ssize_t like, Py_ssize_t to
    ) except -1 nogil:
        if self.nature[like] == FOREIGN:
            return Operations.restore(self, rate, width, values, like, to)
        cdef Flow flow = Flow(rate, 1, NULL, new_block(width * (width + 1)))
        flow.profile = numbers_in(flow.block)
        reshape(self.flows + like, rate, width, values, QC_SHAPE_WEIGHT, numbers_in(flow.block))
        self.set(to, &flow)
        return 0

    cdef int serve(self, Py_ssize_t i) except -1 nogil:
        cdef Py_ssize_t slot = ARRIVALS * self.count + i
        if self.before is not None and self.unreached[i] and self.before.stations[i].solved:
            self.adopt(i)
        elif not self.solve(i):
            return Operations.serve(self, i)
        self.stations[i].solved, self.offered[i] = True, values_of(self.values)[MEASURES * i]
        return self.clear(slot)

    cdef void adopt(self, Py_ssize_t i) noexcept nogil:
        cdef Py_ssize_t slot
        for slot in range(2 * i, 2 * i + 2):
            if self.before.filled[slot]:
                shared(self.before.flows[slot].block)
                self.set(slot, self.before.flows + slot)
        self.network.adopt_one(i, self.before.network)
        replace(self.solutions.blocks + i, shared(self.before.solutions.blocks[i]))
        dense.copy(
            MEASURES, values_of(self.before.values) + MEASURES * i,
            values_of(self.values) + MEASURES * i)
        dense.copy(
            LOOP_GAIN + 1, values_of(self.before.evidence) + SIGNS * i,
            values_of(self.evidence) + SIGNS * i)

    cdef int solve(self, Py_ssize_t i) except -1 nogil:
        # Whether a short chain did it. This is `StationSolver.visit` for a plain station.
        cdef Plain* plain = self.stations + i
        cdef Py_ssize_t slot = ARRIVALS * self.count + i
        if plain.kind == PYTHON or self.nature[slot] == FOREIGN or self.flows[slot].share != 1:
            return False
        cdef Py_ssize_t levels = <Py_ssize_t>self.capacity[i]
        cdef bint lone = self.nature[slot] == LONE_SOURCE, solved
        cdef Kind kind
        cdef Origin origin
        cdef SmallServer server
        cdef Unfolded room
        if plain.kind == SMALL:
            kind.pool = serve_with(self.small + self.service_shape[i], &server)
            kind.states, kind.is_signed = server.sizes[1], False
        else:
            kind = self.kinds[plain.kind]
        if lone:
            origin = self.origin_of(i, &room)
            if origin.is_signed or origin.process.phases * kind.states > QC_WIDEST_LEVEL:
                return False
            if kind.is_signed and (origin.process.phases > kind.widest or self.absorbed[2 * i]):
                return False
        cdef bint refined = lone and kind.is_signed
        cdef Finer finer = Finer(-1, -1, 0, 0)
        cdef ts.Inflow fresh
        cdef ts.Inflow* inflow
        cdef ts.Outflow out
        cdef double[QC_SHORT_CHAIN + 1] mass
        cdef double[OWN_NUMBERS] own
        cdef double loop, allowed, excess, step, caution = 0
        cdef Flow flow = self.flows[slot]
        cdef int attempt, rough = self.rough[i]
        cdef ts.Network settings = self.network.network
        if rough:
            settings.modes = min(settings.modes, QC_ROUGH_MODES[QC_ROUGH_SWEEPS - rough])
        plain.visits += 1
        for attempt in range(CAUTIONS + 1):
            step = QC_CAUTION_STEPS[attempt] if attempt < CAUTIONS else 0
            inflow = plain.kept if plain.kept and not caution and not lone else &fresh
            if inflow == &fresh:
                memset(inflow, 0, sizeof(ts.Inflow))
            inflow.station, inflow.rate, inflow.profile = i, flow.rate, flow.profile
            if inflow == &fresh:
                self.network.set_target(inflow, not lone)
                if self.tol[i] and not (attempt or lone or rough) and self.stands(inflow):
                    return True
                if not lone:
                    ts.fit_inflow(&settings, caution, inflow)
            else:
                ts.rescale_inflow(&self.network.network, inflow)
            loop = self.absorbed[2 * i] + (1 - self.absorbed[2 * i]) * inflow.feedback
            if refined and not self.refine(inflow, &origin.process, &kind, &finer):
                break
            self.network.begin_outflow(inflow, True, &out)
            out.mass, out.gains, out.profiles = mass, own, own + 2 * out.count
            solved = solve_chain(
                inflow, &origin.process if lone else NULL, kind.pool, kind.states,
                self.service_pace[i], levels, loop, settings.tol, &out)
            if solved:
                correct_outflow(inflow, not lone, levels, finer.refused, finer.passed, &out)
            allowed = QC_MOST_NEGATIVE * (1 + attempt / 4.0)
            excess = (inflow.negative if solved else 1) / allowed - 1
            if solved and (excess <= 0 or not step):
                if plain.visits >= QC_FREE_VISITS and inflow == &fresh and not lone:
                    self.keep_fit(plain, inflow)
                self.store(inflow, lone, loop)
                self.report(inflow, levels, &out, &finer if refined else NULL)
                return True
            if lone:
                break
            caution += step * fmin(excess, 1)
        return False

    cdef int refine(
        self, const ts.Inflow* inflow, const Process* source, const Kind* kind, Finer* finer
    ) except -1 nogil:
        # Whether the finer laws give measures that are beyond doubt.
        cdef Py_ssize_t k, i = inflow.station, levels = <Py_ssize_t>self.capacity[i]
        cdef double[QC_SHORT_CHAIN + 1] mass
        cdef double part
        cdef ts.Outflow out
        memset(&out, 0, sizeof(ts.Outflow))
        out.mass = mass
        for k in range(2):
            if not solve_chain(
                inflow, source, kind.finer[k], kind.finer[k].sizes[1], self.service_pace[i], levels,
                0, self.network.network.tol, &out
            ) or not out.rates[1] > 0:
                return False
            if not k:
                finer.passed, finer.refused = out.rates[0], out.rates[1]
                finer.waiting, finer.variance = waiting_and_variance(levels + 1, mass, 1)
                # No count with this mean varies less, whatever a signed law says.
                part = (finer.waiting + 1 - mass[0]) % 1
                finer.variance = fmax(finer.variance, part * (1 - part))
                if finer.refused >= QC_SURE_LOSS * inflow.rate:
                    return True
        return fabs(log(out.rates[1] / finer.refused)) <= QC_AGREED_LOSS

    cdef int stands(self, const ts.Inflow* inflow) except -1 nogil:
        # Whether the last solution will do. If so its flows follow the new rate, and so balance.
        cdef Py_ssize_t k, i = inflow.station
        cdef Aim* aim = self.stations[i].aim
        cdef double* row = values_of(self.values) + MEASURES * i
        cdef double factor
        if aim and self.stations[i].solved and drift(aim, inflow) <= QC_STANDING * self.tol[i]:
            factor, aim.offered = inflow.rate / aim.offered, inflow.rate
            if row[<int>BUSY] * factor < 1 and row[<int>JOBS] * factor < self.capacity[i]:
                dense.scale(2, factor, row)  # the rates
                row[<int>BUSY] *= factor
                row[<int>JOBS] *= factor
                self.flows[2 * i].rate *= factor
                self.flows[2 * i + 1].rate *= factor
                return True
        aim = self.stations[i].aim = aim if aim else <Aim*>PyMem_RawMalloc(sizeof(Aim))
        if not aim:
            out_of_memory()
        aim.rate, aim.feedback, aim.offered = inflow.target.rate, inflow.feedback, inflow.rate
        aim.first, aim.count = inflow.first, inflow.target.count
        for k in range(aim.count):
            aim.index[k] = fmax(1 + 2 * inflow.target.c2[k] / aim.rate, QC_LEAST_LOGGED_DISPERSION)
        return False

    cdef int keep_fit(self, Plain* plain, const ts.Inflow* inflow) except -1 nogil:
        plain.kept = plain.kept if plain.kept else <ts.Inflow*>PyMem_RawMalloc(sizeof(ts.Inflow))
        if not plain.kept:
            out_of_memory()
        memcpy(plain.kept, inflow, sizeof(ts.Inflow))
        return 0

    cdef int store(self, const ts.Inflow* inflow, bint lone, double loop) except -1 nogil:
        cdef Py_ssize_t order = 0 if lone else inflow.order, square = order * order
        cdef Block* block = new_block(MATRICES + 2 * square)
        cdef double* kept = numbers_in(block)
        kept[<int>LOOP], kept[<int>ORDER] = loop, order
        dense.copy(square, inflow.D0, kept + <int>MATRICES)
        dense.copy(square, inflow.D1, kept + <int>MATRICES + square)
        replace(self.solutions.blocks + inflow.station, block)
        return 0

    cdef int report(
        self, ts.Inflow* inflow, Py_ssize_t levels, ts.Outflow* out, const Finer* finer
    ) except -1 nogil:
        cdef Py_ssize_t k, i = inflow.station
        cdef double servers = fmin(self.servers[i], levels), mean = self.mean[i], waiting, variance
        cdef Flow[2] leaving
        cdef int streams = self.network.pass_on(inflow, out, -1, leaving)
        cdef double* row = values_of(self.values) + MEASURES * i
        if finer:
            waiting, variance = finer.waiting, finer.variance
        else:
            waiting, variance = waiting_and_variance(levels + 1, out.mass, servers)
        cdef double kept = measure(
            leaving[0].rate / (1 - self.absorbed[2 * i]),
            leaving[1].rate / (1 - self.absorbed[2 * i + 1]),
            waiting, variance, mean, servers / mean, self.servers[i], levels, row)
        leaving[0].rate, leaving[0].share = kept * leaving[0].rate, kept
        for k in range(2):
            shared(leaving[k].block if k < streams else NULL)
            self.set(2 * i + k, leaving + k if k < streams else NULL)
        row = values_of(self.evidence) + SIGNS * i
        row[<int>MISFIT], row[<int>LOOP_GAIN] = inflow.misfit, inflow.loop_gain
        return 0
