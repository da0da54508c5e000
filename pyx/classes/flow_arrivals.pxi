# What reaches a station: its stages' streams, the ties among them, and their weighted sum.


cdef class Arrivals:
    """``gather`` takes in a station's arrivals; ``combine`` then works on those."""

    cdef Py_ssize_t n, width, slots, stations, first, count, station
    cdef const double[::1] grid, share, bundle_share
    cdef const Py_ssize_t[::1] starts, inlets, port, stage, bundle, tie, group, bundle_starts
    cdef const Py_ssize_t[::1] tie_starts, tie_bundle, common_row, stage_ties, sent, sent_starts
    cdef const Py_ssize_t[:, ::1] ports, origins
    cdef Py_ssize_t[::1] shown
    cdef const Py_ssize_t[::1] reunions, members, met_stage, met_way, station_of
    cdef const Py_ssize_t[:, ::1] met_ports
    # For reunions: by port its warp, drive, part and gain; by station what the parts share.
    cdef double[:, ::1] traces, shared, met_cross, met
    # Kept: by port, by edge, and by bundle of several edges.
    cdef double[::1] port_rate
    cdef double[:, ::1] profile, amplitude, age, cross, common
    # Of the station at hand: by stage, by tie, and by bundle or family.
    cdef double[::1] rate, tie_rate, tie_cubes, total, cubes, going, going_cubes, weighted
    cdef double[:, ::1] own, own_amplitude, own_age, tie_cross, kin_cross, kin_amplitude, faded
    cdef double[:, ::1] strand, excess, gain, power, warp, drive, part, third
    cdef double[::1] rest, portion
    cdef double decoherence, attribution, own_cut, burst_share, third_power, major_power, parting

    def __init__(self, layout, reunions, grid, rates, profile, amplitude, shown, constants):
        """``profile`` has a row a port; ``shown`` names the one that stands for it so far."""
        self.grid, self.n, self.width = grid, len(grid), len(grid) * (len(grid) + 1)
        if self.n > LARGEST_GRID or profile.shape[1] != self.width:
            raise ValueError("the grid has a size that the kernel cannot take")
        self.port_rate, self.profile, self.amplitude, self.shown = rates, profile, amplitude, shown
        self.starts, self.inlets, self.ports = layout.starts, layout.inlets, layout.ports
        self.port, self.stage, self.share = layout.port, layout.stage, layout.share
        self.bundle, self.bundle_starts = layout.bundle, layout.bundle_starts
        self.tie, self.tie_starts = layout.tie, layout.tie_starts
        self.tie_bundle, self.origins = layout.tie_bundle, layout.origins
        self.stage_ties, self.common_row = layout.stage_ties, layout.common_row
        self.sent, self.sent_starts = layout.sent, layout.sent_starts
        self.bundle_share, self.group = layout.bundle_share, layout.group
        self.stations, self.slots, self.station = len(layout.starts) - 1, layout.slots, -1
        self.decoherence, self.attribution, self.own_cut = constants[:3]
        self.burst_share, self.third_power, self.major_power, self.parting = constants[3:]
        self.reunions, self.members, self.met_stage, self.met_way, self.met_ports = reunions
        self.station_of = layout.station
        n, wide = self.n, max(self.slots * self.n, 1)
        stages, ties, bundles = (
            np.diff(x).max() for x in (layout.starts, layout.tie_starts, layout.bundle_starts))
        self.age, self.cross = np.zeros((len(rates), 2)), np.zeros((len(layout.port), n))
        self.common = np.zeros((layout.common_row.max() + 1, self.width - n))
        self.rate, self.portion = np.zeros((2, stages))
        self.own, self.own_age = np.empty((stages, self.width)), np.empty((stages, 2))
        self.own_amplitude, self.kin_amplitude, self.faded = np.empty((3, stages, wide))
        self.kin_cross, self.excess, self.gain = np.zeros((3, stages, n))
        self.power, self.warp, self.drive, self.part, self.third = np.zeros((5, stages, n))
        self.tie_rate, self.tie_cubes = np.zeros((2, ties))
        self.tie_cross, self.strand = np.empty((ties, n)), np.empty((ties, wide))
        # The bundles come first, and then the families.
        self.total, self.cubes, self.going, self.going_cubes, self.weighted = np.zeros(
            (5, bundles + stages))
        self.rest, self.met_cross = np.empty(n * n), np.zeros((stages, n))
        self.traces, self.shared = np.zeros((len(rates), 4 * n)), np.zeros((self.stations, n))
        self.met = np.empty((np.diff(reunions.members).max(initial=1), 3 * n))

    @cython.final
    cdef inline Py_ssize_t bundles(self) noexcept nogil:
        return self.bundle_starts[self.station + 1] - self.bundle_starts[self.station]

    @cython.final
    cdef inline double edge_rate(self, Py_ssize_t e) noexcept nogil:
        return self.share[e] * self.port_rate[self.port[e]]

    def gather(self, Py_ssize_t station):
        """The rate that is offered to each of the station's stages (2)."""
        if not 0 <= station < self.stations:
            raise IndexError(station)
        cdef Py_ssize_t reunion
        self.station, self.first = station, self.starts[station]
        self.count = self.starts[station + 1] - self.first
        with nogil:
            self.add_rates()
            self.add_profiles()
            if self.slots:
                self.add_kinship()
            dense.zero(self.count * self.n, &self.met_cross[0, 0])
            for reunion in range(self.reunions[station], self.reunions[station + 1]):
                self.reunite(self.members[reunion], self.members[reunion + 1])
        cdef cnp.ndarray rates = empty(self.count)
        dense.copy(self.count, &self.rate[0], values_of(rates))
        return rates

    cdef void add_rates(self) noexcept nogil:
        cdef Py_ssize_t i = self.station, e, t, b
        cdef Py_ssize_t ties = self.tie_starts[i + 1] - self.tie_starts[i]
        cdef double rate
        dense.zero(self.count, &self.rate[0])
        dense.zero(ties, &self.tie_rate[0])
        dense.zero(self.bundles() + self.count, &self.total[0])
        dense.zero(self.bundles(), &self.cubes[0])
        for e in range(self.inlets[self.first], self.inlets[self.first + self.count]):
            rate, t = self.edge_rate(e), self.tie[e] - self.tie_starts[i]
            b = self.bundle[e] - self.bundle_starts[i]
            self.rate[self.stage[e] - self.first] += rate
            self.tie_rate[t] += rate
            self.total[b] += rate
            self.cubes[b] += rate * rate * rate
            if self.group[self.stage[e]] >= 0:
                self.total[self.bundles() + self.group[self.stage[e]] - self.first] += rate

    cdef void add_profiles(self) noexcept nogil:
        cdef Py_ssize_t i = self.station, n = self.n, k, e, t, begin, end
        cdef double rate, share, within
        cdef double* own
        cdef const double* given
        dense.zero((self.tie_starts[i + 1] - self.tie_starts[i]) * n, &self.tie_cross[0, 0])
        for k in range(self.count):
            own = &self.own[k, 0]
            begin, end = self.inlets[self.first + k], self.inlets[self.first + k + 1]
            self.own_age[k, 0] = self.own_age[k, 1] = 0
            if begin == end:
                dense.zero(self.width, own)
            for e in range(begin, end):
                rate, share = self.edge_rate(e), self.share[e]
                given = &self.profile[self.shown[self.port[e]], 0]
                mix(n, rate * share, given, e > begin, own)
                mix(n * n, rate * share * share, given + n, e > begin, own + n)
                # What an edge shares with others that lead to the same stage is that stage's own.
                t = self.tie[e] - self.tie_starts[i]
                within = part_of(
                    self.tie_rate[t], self.total[self.bundle[e] - self.bundle_starts[i]], rate)
                dense.axpy(n, rate * within, &self.cross[e, 0], own)
                dense.axpy(n, rate * (1 - within), &self.cross[e, 0], &self.tie_cross[t, 0])
                dense.axpy(2, ratio(rate, self.rate[k]), &self.age[self.port[e], 0],
                           &self.own_age[k, 0])

    cdef void add_kinship(self) noexcept nogil:
        # A source's fluctuations that come by several bundles add in amplitude (4).
        cdef Py_ssize_t i = self.station, n = self.n, wide = self.slots * n, k, e, t, g
        cdef Py_ssize_t base = self.tie_starts[i]
        dense.zero((self.tie_starts[i + 1] - base) * wide, &self.strand[0, 0])
        dense.zero(self.count * wide, &self.own_amplitude[0, 0])
        dense.zero(self.count * wide, &self.kin_amplitude[0, 0])
        dense.zero(self.count * n, &self.kin_cross[0, 0])
        for e in range(self.inlets[self.first], self.inlets[self.first + self.count]):
            k, t = self.stage[e] - self.first, self.tie[e] - base
            dense.axpy(
                wide, self.edge_rate(e), &self.amplitude[self.port[e], 0], &self.strand[t, 0])
            dense.axpy(
                wide, self.edge_rate(
                    e), &self.amplitude[self.port[e], 0], &self.own_amplitude[k, 0])
        for g in range(self.count):
            if self.group[self.first + g] == self.first + g:
                self.join_family(g)

    cdef void join_family(self, Py_ssize_t g) noexcept nogil:
        # `g` is the first of the family's stages here, which follow one another.
        cdef Py_ssize_t n = self.n, k, t, other, m, j, at, end = self.family_end(g)
        cdef Py_ssize_t base = self.tie_starts[self.station], source
        cdef double[LARGEST_GRID] c2, apart, alone
        cdef double mean = 0, square = 0, weight, beside, u
        cdef const double* given
        for k in range(g, end):
            weight = ratio(self.rate[k], self.total[self.bundles() + g])
            mean += weight * self.own_age[k, 0]
            square += weight * self.own_age[k, 1]
            dense.axpy(self.slots * n, 1, &self.own_amplitude[k, 0], &self.kin_amplitude[g, 0])
        for m in range(self.slots):
            source = self.origins[self.first + g, m]
            if source < 0:
                break
            given = &self.profile[source, 0]
            dense.copy(n, given, c2)
            if square > mean * mean:
                blur(n, &self.grid[0], self.decoherence * sqrt(square - mean * mean), 1, c2)
            for j in range(n):
                self.faded[g, m * n + j] = clip(c2[j] / given[j]) if given[j] != 0 else 0
                c2[j] = given[j] * self.port_rate[source] * self.faded[g, m * n + j]
            for k in range(g, end):
                dense.zero(n, alone)
                for t in range(
                    self.stage_ties[self.first + k], self.stage_ties[self.first + k + 1]
                ):
                    dense.copy(n, &self.kin_amplitude[g, m * n], apart)
                    for other in range(
                        self.stage_ties[self.first + g], self.stage_ties[self.first + end]
                    ):
                        if self.tie_bundle[other] == self.tie_bundle[t]:
                            dense.axpy(n, -1, &self.strand[other - base, m * n], apart)
                    for j in range(n):
                        at = m * n + j
                        u = self.strand[t - base, at]
                        beside = self.own_amplitude[k, at] - u
                        self.own[k, j] += u * beside * c2[j]
                        self.kin_cross[k, j] += u * (apart[j] - beside) * c2[j]
                        alone[j] += u * u * u
                for j in range(n):
                    u = self.own_amplitude[k, m * n + j]
                    alone[j] = sqrt(fmax(u * u * u - alone[j], 0)) * self.faded[g, m * n + j]
                filtered(n, self.port_rate[source], alone, given + n, True, &self.own[k, n])

    cdef void reunite(self, Py_ssize_t begin, Py_ssize_t end) noexcept nogil:
        # What an earlier station put between stages that have come by different ways (5).
        cdef Py_ssize_t n = self.n, at, last, m, hop, j, k, port = 0, row
        cdef double[3 * LARGEST_GRID] every, apart
        cdef double[LARGEST_GRID] gain
        cdef double delay = 0, rate = 0, share
        cdef double* own
        dense.zero(3 * n, every)
        for m in range(begin, end):
            k, own, share = self.met_stage[m], &self.met[m - begin, 0], 1
            for j in range(n):
                gain[j] = 1
            for hop in range(self.met_ports.shape[1]):
                if self.met_ports[m, hop] < 0:
                    break
                for j in range(n if hop else 0):
                    gain[j] *= self.traces[port, 3 * n + j]
                port, share = self.met_ports[m, hop], share * self.share[self.inlets[k]]
                k = self.ports[2, port]
            for row in range(3):
                for j in range(n):
                    own[row * n + j] = share * gain[j] * self.traces[port, row * n + j]
            dense.axpy(3 * n, 1, own, every)
            k = self.met_stage[m] - self.first
            rate += self.rate[k]
            delay += self.rate[k] * (self.own_age[k, 0] - self.age[port, 0])
        cdef const double* shared = &self.shared[self.station_of[self.ports[2, port]], 0]
        delay, at = self.parting * ratio(delay, rate), begin
        while at < end:
            dense.copy(3 * n, every, apart)
            last = at
            while last < end and self.met_way[last] == self.met_way[at]:
                dense.axpy(3 * n, -1, &self.met[last - begin, 0], apart)
                last += 1
            for m in range(at, last):
                own = &self.met[m - begin, 0]
                for j in range(n):
                    gain[j] = (own[2 * n + j] * apart[2 * n + j] * shared[j]
                               - own[j] * apart[n + j] - own[n + j] * apart[j])
                if delay > 0:
                    blur(n, &self.grid[0], delay, 1, gain)
                dense.axpy(n, 1, gain, &self.met_cross[self.met_stage[m] - self.first, 0])
            at = last

    cdef Py_ssize_t family_end(self, Py_ssize_t g) noexcept nogil:
        cdef Py_ssize_t end = g + 1
        while end < self.count and self.group[self.first + end] == self.first + g:
            end += 1
        return end

    def combine(self, weights):
        """The profile of the stages' weighted sum (3), and two arrays with a row for each stage.

        Those are its c2 with that sum, and its own, both divided by its rate.
        """
        cdef const double* w = data_of(weights, self.count)
        cdef Py_ssize_t n = self.n, k, b, row
        cdef cnp.ndarray whole = empty(self.width), parts = empty(2 * self.count * n)
        cdef double* total = values_of(whole)
        cdef double* rows = values_of(parts)
        cdef double mean
        with nogil:
            self.find_excess(w)
            dense.zero(self.width, total)
            for k in range(self.count):
                dense.axpy(n, w[k], &self.excess[k, 0], total)
                mix(n, ratio(1, self.rate[k]), &self.excess[k, 0], False, rows + k * n)
                mix(n, ratio(1, self.rate[k]), &self.own[k, 0], False, rows + (self.count + k) * n)
            self.add_third(w, total + n)
        return whole, *parts.reshape(2, self.count, n)

    cdef void add_third(self, const double* w, double* c3) noexcept nogil:
        cdef Py_ssize_t n = self.n, k, b, row
        cdef double mean
        for k in range(self.count):
            dense.axpy(n * n, w[k] * w[k] * w[k], &self.own[k, n], c3)
            if self.slots and self.group[self.first + k] == self.first + k:
                self.add_family_third(k, w, c3)
        for b in range(self.bundles()):
            row = self.common_row[self.bundle_starts[self.station] + b]
            if row >= 0:
                mean = ratio(self.weighted[b], self.total[b])
                dense.axpy(n * n, mean * mean * self.weighted[b], &self.common[row, 0], c3)
        if self.reunions[self.station] == self.reunions[self.station + 1]:
            return
        cdef double[LARGEST_GRID] c2, met
        cdef double rate = dense.dot(self.count, w, &self.rate[0])
        dense.zero(n, c2)
        dense.zero(n, met)
        for k in range(self.count):
            dense.axpy(n, w[k], &self.excess[k, 0], c2)
            dense.axpy(n, w[k] * w[k], &self.met_cross[k, 0], met)
        for k in range(n):
            c2[k] = self.flattening(0, rate, c2[k] - met[k], c2[k])
        filtered(n, 1, c2, c3, False, c3)

    cdef void find_excess(self, const double* w) noexcept nogil:
        cdef Py_ssize_t n = self.n, k, t, b, base = self.tie_starts[self.station]
        cdef Py_ssize_t first_bundle = self.bundle_starts[self.station], bundles = self.bundles()
        cdef double rate
        dense.zero(bundles + self.count, &self.weighted[0])
        for k in range(self.count):
            for t in range(self.stage_ties[self.first + k], self.stage_ties[self.first + k + 1]):
                self.weighted[self.tie_bundle[t] - first_bundle] += w[k] * self.tie_rate[t - base]
            if self.group[self.first + k] >= 0:
                b = bundles + self.group[self.first + k] - self.first
                self.weighted[b] += w[k] * self.rate[k]
        cdef double some = dense.dot(self.count, w, &self.rate[0])
        cdef double every = dense.total(self.count, &self.rate[0])
        for k in range(self.count):
            mix(n, w[k], &self.own[k, 0], False, &self.excess[k, 0])
            dense.axpy(
                n, others(
                    some, w[k], every, self.rate[k]), &self.met_cross[k, 0], &self.excess[k, 0])
            for t in range(self.stage_ties[self.first + k], self.stage_ties[self.first + k + 1]):
                b, rate = self.tie_bundle[t] - first_bundle, self.tie_rate[t - base]
                dense.axpy(n, others(self.weighted[b], w[k], self.total[b], rate),
                           &self.tie_cross[t - base, 0], &self.excess[k, 0])
            if self.group[self.first + k] >= 0:
                b = bundles + self.group[self.first + k] - self.first
                dense.axpy(n, others(self.weighted[b], w[k], self.total[b], self.rate[k]),
                           &self.kin_cross[k, 0], &self.excess[k, 0])

    cdef void add_family_third(self, Py_ssize_t g, const double* w, double* c3) noexcept nogil:
        # What (4) adds among different stages, less what their bundles already hold.
        cdef Py_ssize_t n = self.n, end = self.family_end(g), m, j, k, source
        cdef double[LARGEST_GRID] factor
        cdef double u, whole, cubes, shared, own
        for m in range(self.slots):
            source = self.origins[self.first + g, m]
            if source < 0 or end == g + 1:
                break
            for j in range(n):
                whole = cubes = shared = own = 0
                for k in range(g, end):
                    u = w[k] * self.own_amplitude[k, m * n + j]
                    whole, cubes = whole + u, cubes + u * u * u
                    own += u * u
                    shared += w[k] * w[k] * self.kin_cross[k, j]
                # The share of the pairs of stages that come by different bundles.
                u = (whole * whole - own) * self.port_rate[source] * self.profile[source, j]
                shared = clip(shared / u) if u != 0 else 0
                factor[j] = sqrt(fmax(whole * whole * whole - cubes, 0) * shared)
            filtered(n, self.port_rate[source], factor, &self.profile[source, n], True, c3)

    cdef double flattening(
        self, Py_ssize_t kind, double rate, double before, double after
    ) noexcept nogil:
        # The factor for each argument of c3, when a queue takes c2 from `before` to `after` (17).
        return 1 if kind else pow(
            clip(ratio(after + rate / 2, before + rate / 2)), self.third_power)
