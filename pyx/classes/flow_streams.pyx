"""The streams of a network's stages: what reaches a station, and each stage's part of what leaves.

Numbers in brackets are the equations of docs/class-analysis.md, which also explains the words
port, edge, bundle, tie and family. Whatever is kept between visits is divided by its rate, so that
a change of rate alone keeps the index of dispersion.
"""

import numpy as np

cimport cython
cimport numpy as cnp
from libc.math cimport INFINITY, exp, fabs, fmin, hypot, log, log1p, pow, sqrt
from libc.string cimport memcmp

cimport dense
from arrays cimport data_of, empty, values_of

cnp.import_array()


cdef extern from "multiscale/delay.h" nogil:
    enum:
        LARGEST_GRID "256"
        MOST_ORDER "24"

    void blur "qc_blur"(int size, const double* grid, double spread, int stride, double* c)
    double interpolate "qc_interpolate"(const double* values, int count, double position)


include "flow_algebra.pxi"
include "flow_copies.pxi"
include "flow_shares.pxi"
include "flow_arrivals.pxi"


@cython.final
cdef class FlowStreams(Arrivals):
    """Adds what leaves the station whose arrivals were gathered last."""

    def pass_on(self, Py_ssize_t kind, table, leaving, gains, bint ordered):
        """Write what leaves by the served (0) or the refused (1) ports; the refused go first.

        ``table`` has rows of the stages' weights, the shares that leave this way, the paces, the
        spreads, the mean and variance of the stay, and the drifts. ``leaving`` is the profile of
        the weighted sum that leaves, and ``gains`` that outlet's; without them the stages do not
        interact. ``ordered`` says that a long job holds up the others.
        """
        if not 0 <= kind <= 1:
            raise IndexError(kind)
        cdef const double* w = data_of(table, 7 * self.count)
        cdef const double* whole = NULL
        cdef const double* H = NULL
        if leaving is not None:
            whole, H = data_of(leaving, self.width), data_of(gains, self.n)
        cdef double[LARGEST_GRID] shared
        with nogil:
            self.displace(w + 3 * self.count)
            self.find_excess(w)
            self.respond(kind, w, whole, H, ordered, shared)
            dense.copy(self.n, shared, &self.shared[self.station, 0])
            self.write_ports(kind, w, shared, H)
            self.write_bundles(kind, w, shared)

    def pass_rates(self, kept, lost):
        """Write only the rates that leave, from each stage's shares that are served and refused."""
        cdef Py_ssize_t kind, k
        cdef const double* shares
        for kind in range(2):
            shares = data_of(lost if kind else kept, self.count)
            for k in range(self.count):
                if self.ports[kind, self.first + k] >= 0:
                    self.port_rate[self.ports[kind, self.first + k]] = self.rate[k] * shares[k]

    cdef void displace(self, const double* spread) noexcept nogil:
        # Jobs that overtake one another blur the fast fluctuations of their stage (14).
        cdef Py_ssize_t n = self.n, k, t, j, m, base = self.tie_starts[self.station]
        cdef double[LARGEST_GRID] before
        cdef double kept
        cdef const double* grid = &self.grid[0]
        for k in range(self.count):
            if not spread[k] > 0:
                continue
            dense.copy(n, &self.own[k, 0], before)
            blur(n, grid, spread[k], 1, &self.own[k, 0])
            blur(n, grid, spread[k], 1, &self.kin_cross[k, 0])
            blur_third(n, grid, spread[k], &self.own[k, n])
            for t in range(self.stage_ties[self.first + k], self.stage_ties[self.first + k + 1]):
                blur(n, grid, spread[k], 1, &self.tie_cross[t - base, 0])
            for j in range(n if self.slots else 0):
                kept = sqrt(clip(self.own[k, j] / before[j])) if before[j] != 0 else 1
                for m in range(self.slots):
                    self.own_amplitude[k, m * n + j] *= kept

    cdef void respond(
        self, Py_ssize_t kind, const double* w, const double* whole, const double* H, bint ordered,
        double* shared,
    ) noexcept nogil:
        # Each stage's gains, and what they leave unexplained of the sum: `shared` and `rest`.
        cdef Py_ssize_t n = self.n, count = self.count, k, j
        cdef const double* kept = w + count
        cdef const double* pace = w + 2 * count
        cdef double[LARGEST_GRID] cut, warps, drives, parts, arriving
        cdef double offered = 0, passed = 0, paced = 0, mean, c2, h
        cdef double extra, own, most, drift, direct, share
        for k in range(count):
            offered += w[k] * self.rate[k]
            passed += w[k] * self.rate[k] * kept[k]
            paced += w[k] * self.rate[k] * kept[k] * pace[k]
        mean = ratio(passed, offered)
        for j in range(n):  # (15)
            cut[j] = warps[j] = drives[j] = parts[j] = 0
            shared[j] = whole[j] if whole else 0
            c2 = 0
            for k in range(count):
                c2 += w[k] * self.excess[k, j] * mean * mean
            arriving[j] = c2
            if whole and kind == 0:
                h = clip(ratio(H[j], mean)) ** 2
                if c2 > 0:
                    h += (whole[j] - h * c2) / (c2 + self.attribution * passed * passed / c2)
                cut[j] = 1 - sqrt(clip(h))
        for k in range(count):  # (16)
            share = ratio(self.rate[k] * kept[k], passed)
            self.portion[k] = ratio(self.rate[k] * kept[k] * pace[k], paced) if whole else 0
            own, most = ratio(1, self.rate[k] * offered), 0
            for j in range(n):
                most = fmax(most, self.excess[k, j])
            drift = w[6 * count + k] * ratio(1, own * most)
            for j in range(n):
                extra = self.grid[j] * fmax(self.excess[k, j], 0) * own
                h = pace[k] * cut[j] / (1 + (pace[k] - 1) * cut[j])
                direct = h * extra / (1 + extra)
                self.power[k, j] = kept[k] * kept[k] * (1 - self.own_cut * direct) / (
                    1 + drift * extra)
                self.warp[k, j] = share * h
                self.drive[k, j] = kept[k] * (
                    mean * self.excess[k, j] + ordered * self.rate[k] * (w[k] - 1) / 2)
                self.gain[k, j] = kept[k] * fmax(1 - direct - w[k] * share * h / (1 + extra), 0)
                self.part[k, j] = self.portion[k] * (1 + self.burst_share * extra)
                shared[j] -= w[k] * self.power[k, j] * self.excess[k, j]
                warps[j] += w[k] * self.warp[k, j]
                drives[j] += w[k] * self.drive[k, j]
                parts[j] += w[k] * self.part[k, j]
        for j in range(n):
            shared[j] = ratio(shared[j] + 2 * warps[j] * drives[j], parts[j] * parts[j])
        for k in range(count):  # (17)
            own = self.rate[k] * kept[k] * kept[k]
            for j in range(n):
                self.third[k, j] = self.flattening(
                    kind, own, kept[k] * kept[k] * self.own[k, j], self.leaving_c2(k, j, shared[j]))
        dense.zero(n * n, &self.rest[0])
        if whole:
            self.add_third(w, &self.rest[0])
            for j in range(n):
                cut[j] = self.flattening(kind, passed * mean, arriving[j], whole[j])
            filtered(n, -mean * mean * mean, cut, &self.rest[0], False, &self.rest[0])
            dense.axpy(n * n, 1, whole + n, &self.rest[0])

    cdef inline double leaving_c2(self, Py_ssize_t k, Py_ssize_t j, double shared) noexcept nogil:
        return (self.power[k, j] * self.own[k, j] - 2 * self.warp[k, j] * self.drive[k, j]
                + self.part[k, j] * self.part[k, j] * shared)

    cdef inline double major(self, Py_ssize_t k, Py_ssize_t kind, const double* w) noexcept nogil:
        # What a queue does to c3 lies mostly among its stages, unless one of them dominates.
        return 1 if kind else pow(w[k] * self.portion[k], self.major_power)

    cdef void write_ports(
        self, Py_ssize_t kind, const double* w, const double* shared, const double* H
    ) noexcept nogil:
        cdef Py_ssize_t n = self.n, count = self.count, k, j, m, port
        cdef double scale, gain, stay, portion, offered = dense.dot(count, w, &self.rate[0])
        cdef double* out
        for k in range(count):
            port = self.ports[kind, self.first + k]
            if port < 0:
                continue
            self.port_rate[port], self.shown[port] = self.rate[k] * w[count + k], port
            scale, out = ratio(1, self.port_rate[port]), &self.profile[port, 0]
            portion = self.portion[k]
            for j in range(n):
                out[j] = fmax(scale * self.leaving_c2(k, j, shared[j]), -0.5)
            filtered(
                n, scale * w[count + k] ** 3, &self.third[k, 0], &self.own[k, n], False, out + n)
            dense.axpy(n * n, scale * portion ** 3 * self.major(k, kind, w), &self.rest[0], out + n)
            if kind == 0:
                dense.copy(n, &self.warp[k, 0], &self.traces[port, 0])
                dense.copy(n, &self.drive[k, 0], &self.traces[port, n])
                dense.copy(n, &self.part[k, 0], &self.traces[port, 2 * n])
                for j in range(n):
                    self.traces[port, 3 * n + j] = sqrt(self.power[k, j])
            stay = w[4 * count + k]
            self.age[port, 0] = self.own_age[k, 0] + stay
            self.age[port, 1] = (
                self.own_age[k, 1] + stay * (2 * self.own_age[k, 0] + stay) + w[5 * count + k])
            for j in range(n if self.slots else 0):
                gain = self.gain[k, j]
                if kind and H:
                    gain = clip(H[j] * portion * ratio(offered, self.rate[k]))
                for m in range(self.slots):
                    self.amplitude[port, m * n + j] = (
                        scale * gain * self.own_amplitude[k, m * n + j])

    cdef void write_bundles(
        self, Py_ssize_t kind, const double* w, const double* shared
    ) noexcept nogil:
        cdef Py_ssize_t begin = self.sent_starts[2 * self.station + kind], end
        cdef Py_ssize_t last = self.sent_starts[2 * self.station + kind + 1]
        while begin < last:
            end = begin + 1
            while end < last and self.bundle[self.sent[end]] == self.bundle[self.sent[begin]]:
                end += 1
            if end > begin + 1:
                self.write_bundle(kind, begin, end, w, shared)
            begin = end

    cdef inline Py_ssize_t sender(self, Py_ssize_t e) noexcept nogil:
        return self.ports[2, self.port[e]] - self.first

    cdef void write_bundle(
        self, Py_ssize_t kind, Py_ssize_t begin, Py_ssize_t end, const double* w,
        const double* shared,
    ) noexcept nogil:
        # What the edges of one bundle have in common (18).
        cdef Py_ssize_t n = self.n, at, e, k, t, b, j, row
        cdef Py_ssize_t base = self.tie_starts[self.station]
        cdef Py_ssize_t first_bundle = self.bundle_starts[self.station], bundles = self.bundles()
        cdef double[LARGEST_GRID] warps, drives, parts, inherited, before, after
        cdef double portions = 0, senders = 0, cubes = 0, rate = 0, spacing = 0, offered = 0
        cdef double share, whole, flow, scale, kept, own
        cdef double* common = &self.common[self.common_row[self.bundle[self.sent[begin]]], 0]
        dense.zero(n, warps)
        dense.zero(n, drives)
        dense.zero(n, parts)
        dense.zero(n, before)
        dense.zero(n, after)
        dense.zero(n * n, common)
        for at in range(begin, end):
            e = self.sent[at]
            k, share = self.sender(e), self.share[e]
            dense.axpy(n, share, &self.warp[k, 0], warps)
            dense.axpy(n, share, &self.drive[k, 0], drives)
            dense.axpy(n, share, &self.part[k, 0], parts)
            senders += w[k] * self.portion[k] * share / self.bundle_share[e]
            portions += share * self.portion[k]
            cubes += (share * self.portion[k]) ** 3 * self.major(k, kind, w)
            rate += self.edge_rate(e)
            for t in range(self.stage_ties[self.first + k], self.stage_ties[self.first + k + 1]):
                b, flow = self.tie_bundle[t] - first_bundle, share * self.tie_rate[t - base]
                self.going[b] += flow
                self.going_cubes[b] += flow * flow * flow
            if self.group[self.first + k] >= 0:
                b = bundles + self.group[self.first + k] - self.first
                self.going[b] += share * self.rate[k]
        for at in range(begin, end):
            e = self.sent[at]
            k, whole = self.sender(e), self.bundle_share[e]
            dense.zero(n, inherited)
            for t in range(self.stage_ties[self.first + k], self.stage_ties[self.first + k + 1]):
                b = self.tie_bundle[t] - first_bundle
                dense.axpy(n, others(self.going[b], whole, self.total[b], self.tie_rate[t - base]),
                           &self.tie_cross[t - base, 0], inherited)
            if self.group[self.first + k] >= 0:
                b = bundles + self.group[self.first + k] - self.first
                dense.axpy(n, others(self.going[b], whole, self.total[b], self.rate[k]),
                           &self.kin_cross[k, 0], inherited)
            scale, share = ratio(1, self.port_rate[self.port[e]]), self.share[e]
            kept = w[self.count + k]
            for j in range(n):
                own = self.leaving_c2(k, j, shared[j])
                flow = (
                    self.power[k, j] * inherited[j]
                    - self.warp[k, j] * (drives[j] - whole * self.drive[k, j])
                    - self.drive[k, j] * (warps[j] - whole * self.warp[k, j])
                    + self.part[k, j] * (parts[j] - whole * self.part[k, j]) * shared[j])
                self.cross[e, j] = scale * (flow + (whole - share) * own)
                before[j] += share * kept * kept * (inherited[j] + whole * self.own[k, j])
                after[j] += share * (flow + whole * own)
            spacing += share * whole * kept * kept * self.rate[k]
            offered += share * self.rate[k]
            dense.axpy(n * n, share * whole * whole * kept ** 3, &self.own[k, n], common)
        kept = ratio(rate, offered)
        for at in range(begin, end):
            k = self.sender(self.sent[at])
            for t in range(self.stage_ties[self.first + k], self.stage_ties[self.first + k + 1]):
                b = self.tie_bundle[t] - first_bundle
                row, flow = self.common_row[first_bundle + b], self.going[b] ** 3
                if row >= 0 and flow > self.going_cubes[b] * (1 + 1e-9):
                    share = clip(
                        ratio(flow - self.going_cubes[b], self.total[b] ** 3 - self.cubes[b]))
                    dense.axpy(
                        n * n, share * self.total[b] * kept ** 3, &self.common[row, 0], common)
                self.going[b] = self.going_cubes[b] = 0
            if self.group[self.first + k] >= 0:
                self.going[bundles + self.group[self.first + k] - self.first] = 0
        # The bundle is taken as one stream (17); its edges' own parts are then taken away.
        for j in range(n):
            before[j] = self.flattening(kind, spacing, before[j], after[j])
        scale = ratio(1, rate)
        filtered(n, scale, before, common, False, common)
        portions = portions ** 3 * (1 if kind else pow(senders, self.major_power))
        dense.axpy(n * n, scale * (portions - cubes), &self.rest[0], common)
        for at in range(begin, end):
            e = self.sent[at]
            k = self.sender(e)
            filtered(n, -scale * (self.share[e] * w[self.count + k]) ** 3, &self.third[k, 0],
                     &self.own[k, n], True, common)
