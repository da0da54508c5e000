# Links of which a chain keeps only the total number of blocked jobs.
#
# Each is a birth-and-death process in its own number x of blocked jobs. Given their total, the
# numbers have a product form, equation (5). A counted link has these entries in the tables:
# the chance that a job is blocked when none is, and for each x the rates of offers and releases.
#
# Both ports of a pool count to its `most`. In the tables of such a port, count x has the entries
# pass, block and release from 3x - (x > 0) on; the last count cannot block.


cdef inline Py_ssize_t pass_entry(Py_ssize_t count) noexcept nogil:
    return 3 * count - (count > 0)


cdef inline Py_ssize_t release_entry(Py_ssize_t count, Py_ssize_t most) noexcept nogil:
    return pass_entry(count) + 1 + (count < most)


cdef struct Counted:
    Py_ssize_t most
    double share
    double* chance
    double* offers
    double* releases
    # The chance of each x, given the total of this link and those before it.
    double* given


@cython.final
@cython.no_gc
cdef class Pool:
    """``members`` holds each link's place in the tables, most blocked jobs, and share.

    The pool counts to ``most``, which is ``cut_short`` if more jobs than that can be blocked.
    """

    cdef Py_ssize_t most, count
    cdef bint cut_short
    cdef Counted* members
    cdef cnp.ndarray memory
    cdef double* births
    cdef double* blocking
    cdef double* work

    def __init__(self, double[::1] tables, members, Py_ssize_t most, bint cut_short):
        cdef Counted* link
        cdef Py_ssize_t k, totals = most + 1
        self.most, self.count = most, len(members)
        self.cut_short = cut_short
        self.members = <Counted*>calloc(self.count, sizeof(Counted))
        if not self.members:
            raise MemoryError
        self.memory = np.zeros(totals * (8 + sum([member[1] + 1 for member in members])))
        self.births = values_of(self.memory)
        self.blocking, self.work = self.births + totals, self.births + 2 * totals
        cdef double* given = self.births + 8 * totals
        for k in range(self.count):
            link = self.members + k
            place, link.most, link.share = members[k]
            if not (0 < link.most <= most and 0 <= place <= len(tables) - 3 - 2 * link.most):
                raise ValueError("a counted link does not fit")
            link.chance = &tables[<Py_ssize_t>place]
            link.offers, link.releases = link.chance + 1, link.chance + 2 + link.most
            link.given = given
            given += totals * (link.most + 1)

    def __dealloc__(self):
        free(self.members)

    cdef void combine(self, bint sending) noexcept nogil:
        # Adds the links one by one. For each total: its birth rate, and the chance of a block.
        cdef Py_ssize_t k, total, x, size, totals = self.most + 1
        cdef double* births = self.work
        cdef double* blocking = self.work + totals
        cdef double* own = self.work + 2 * totals
        cdef double* chance = self.work + 3 * totals
        cdef double* given
        cdef Counted* link
        dense.zero(2 * totals, self.births)
        for k in range(self.count):
            link, size = self.members + k, self.members[k].most + 1
            dense.copy(2 * totals, self.births, self.work)
            dense.zero(2 * totals, self.births)
            dense.zero(totals * size, link.given)
            for x in range(link.most):
                chance[x] = link.share * (1 if x else link.chance[0])
                own[x] = chance[x] * (x + 1) / link.releases[x + 1] if sending else link.offers[x]
            own[link.most] = chance[link.most] = 0
            link.given[0] = 1
            for total in range(totals):
                given = link.given + total * size
                for x in range(min(total + 1, size)):
                    self.births[total] += given[x] * (own[x] + births[total - x])
                    self.blocking[total] += given[x] * (chance[x] + blocking[total - x])
                if total == self.most or not self.births[total] > 0:
                    break
                for x in range(min(total + 1, size)):
                    given[size + x] += given[x] * births[total - x] / self.births[total]
                    if x < link.most:
                        given[size + x + 1] += given[x] * own[x] / self.births[total]

    cdef void divide(self, Py_ssize_t k, double* weights, double* own) noexcept nogil:
        # Weights on the total up to link k become those on its x, and on the total before it.
        cdef Py_ssize_t total, x, size = self.members[k].most + 1
        cdef double weight, part
        dense.zero(size, own)
        for total in range(self.most + 1):
            weight, weights[total] = weights[total], 0
            for x in range(min(total + 1, size)):
                part = weight * self.members[k].given[total * size + x]
                own[x] += part
                weights[total - x] += part

    cdef void offer(self, double* table) noexcept nogil:
        # The senders' table, for their receiver's chain.
        cdef Py_ssize_t total
        self.combine(False)
        for total in range(self.most + 1):
            table[pass_entry(total)] = table[pass_entry(total) + 1] = self.births[total] + TINY
            if total:
                table[release_entry(total, self.most)] = 1

    cdef void answer(self, double* table) noexcept nogil:
        # The receivers' table, for their sender's chain.
        cdef Py_ssize_t total
        self.combine(True)
        for total in range(self.most + 1):
            table[pass_entry(total)] = fmax(1 - self.blocking[total], FLOOR)
            if total < self.most:
                table[pass_entry(total) + 1] = self.blocking[total]
                table[release_entry(total + 1, self.most)] = (
                    (self.blocking[total] + TINY) * (total + 1) / (self.births[total] + TINY))

    cdef void tell_senders(
        self, const double* table, const double* mass, double unit, Py_ssize_t weights
    ) noexcept nogil:
        # From the receiver's table. Each entry's weight lies `weights` places after it.
        cdef Py_ssize_t k, x, totals = self.most + 1
        cdef double* left = self.work
        cdef double* own = self.work + totals
        cdef double full, room = mass[0] * table[0]
        cdef Counted* link
        dense.copy(totals, mass, left)
        left[0] *= table[1]
        if table[1] < 1e3 * FLOOR:  # the floor would pass for a flow, which releases must balance
            left[0] = mass[1] * table[release_entry(1, self.most)] / (self.births[0] + TINY)
        for k in range(self.count - 1, -1, -1):
            link = self.members + k
            self.divide(k, left, own)
            if own[0] + room > RAREST:
                link.chance[0] = fmax(own[0] / (own[0] + room), FLOOR)
            link.chance[weights] = (own[0] + room) * link.offers[0] / unit
            for x in range(1, link.most + 1):
                if own[x] > RAREST:
                    link.releases[x] = own[x - 1] * link.offers[x - 1] / own[x] + TINY
                link.releases[weights + x] = own[x] / unit

    cdef void tell_receivers(
        self, const double* table, const double* mass, double unit, Py_ssize_t weights
    ) noexcept nogil:
        cdef Py_ssize_t k, x, totals = self.most + 1
        cdef double* left = self.work
        cdef double* sent = self.work + totals
        cdef double* own = self.work + 2 * totals
        cdef double* own_sent = self.work + 3 * totals
        cdef Counted* link
        for x in range(totals):
            left[x], sent[x] = mass[x], mass[x] * table[pass_entry(x)]
        for k in range(self.count - 1, -1, -1):
            link = self.members + k
            self.divide(k, left, own)
            self.divide(k, sent, own_sent)
            for x in range(link.most + 1):
                if own[x] > RAREST:
                    link.offers[x] = link.share * own_sent[x] / own[x] + TINY
                link.offers[weights + x] = own[x] / unit
