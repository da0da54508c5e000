"""For each station, the part of the network upstream in which its traffic's paths branch.

These are the stations over which (8) of docs/multiscale.md is solved.
"""

import numpy as np

from libc.stdlib cimport qsort

from interrupt cimport check_interrupt
from time_scales cimport Link


cdef extern from "multiscale/constants.h":
    enum:
        MORE_STATIONS "QC_MORE_STATIONS"
        LINKS_PER_INLET "QC_LINKS_PER_INLET"
        MORE_LINKS "QC_MORE_LINKS"
    const double FAINTEST "QC_FAINTEST_PATH"


cdef int by_sender(const void* left, const void* right) noexcept nogil:
    cdef const Link* a = <const Link*>left
    cdef const Link* b = <const Link*>right
    return (a.sender - b.sender) or (a.outlet - b.outlet) or (a.receiver - b.receiver)


cdef class Search:
    """Walks upstream from one station after another, along the strongest paths first."""

    # The inlets of station i are those from starts[i] up to starts[i + 1].
    cdef Py_ssize_t[::1] starts
    cdef Link* inlets
    cdef int[::1] place, found, marks
    cdef double[::1] gain
    cdef unsigned char[::1] link_bytes
    cdef Link* links
    cdef int stations, count

    def __init__(self, list inlets):
        cdef Py_ssize_t station, at = 0, widest = 0
        cdef dict feeding
        self.starts = np.zeros(len(inlets) + 1, dtype=np.intp)
        for station in range(len(inlets)):
            widest = max(widest, len(inlets[station]))
            self.starts[station + 1] = self.starts[station] + len(inlets[station])
        cdef Py_ssize_t total = self.starts[len(inlets)]
        cdef Py_ssize_t room = LINKS_PER_INLET * widest + MORE_LINKS + 1
        self.link_bytes = np.zeros((room + total) * sizeof(Link), dtype=np.uint8)
        self.links = <Link*>&self.link_bytes[0]
        self.inlets = self.links + room
        for station in range(len(inlets)):
            feeding = inlets[station]
            for outlet, share in feeding.items():
                self.inlets[at] = Link(outlet.station, outlet.kind, station, share)
                at += 1
        self.place = np.full(len(inlets), -1, dtype=np.intc)
        self.found, self.marks = np.empty((2, room), dtype=np.intc)
        self.gain = np.empty(room)

    cdef void follow_inlets(self, int receiver) noexcept:
        cdef Py_ssize_t at, sender, station = self.found[receiver]
        self.marks[receiver] = 1
        for at in range(self.starts[station], self.starts[station + 1]):
            sender = self.inlets[at].sender
            if self.place[sender] < 0:
                self.place[sender], self.found[self.stations] = self.stations, sender
                self.gain[self.stations], self.marks[self.stations] = 0, 0
                self.stations += 1
            if self.place[sender]:
                self.gain[self.place[sender]] += self.inlets[at].share * self.gain[receiver]
            self.links[self.count] = Link(
                self.place[sender], self.inlets[at].outlet, receiver, self.inlets[at].share)
            self.count += 1

    cdef void explore(self, int station) noexcept:
        cdef int k, best, _
        cdef Py_ssize_t degree = self.starts[station + 1] - self.starts[station]
        self.place[station], self.found[0], self.gain[0] = 0, station, 1
        self.stations, self.count = 1, 0
        self.follow_inlets(0)
        cdef Py_ssize_t direct = self.stations, budget = LINKS_PER_INLET * degree + MORE_LINKS
        for k in range(1, direct):
            if self.gain[k] >= FAINTEST and self.count + self.degree(k) <= budget:
                self.follow_inlets(k)
        for _ in range(MORE_STATIONS):
            best = 0
            for k in range(direct, self.stations):
                if not self.marks[k] and (not best or self.gain[k] > self.gain[best]):
                    if self.count + self.degree(k) <= budget:
                        best = k
            if not best or self.gain[best] < FAINTEST:
                break
            self.follow_inlets(best)
        for k in range(self.stations):
            self.place[self.found[k]] = -1

    cdef Py_ssize_t degree(self, int k) noexcept:
        return self.starts[self.found[k] + 1] - self.starts[self.found[k]]

    cdef void prune(self) noexcept:
        # Only what lies downstream of a fork, or of the station itself, needs its gain.
        cdef int at, k, kept = 0
        cdef bint growing = True
        qsort(self.links, self.count, sizeof(Link), by_sender)
        for k in range(self.stations):
            self.marks[k] = k == 0
        for at in range(1, self.count):
            if self.links[at].sender == self.links[at - 1].sender:
                self.marks[self.links[at].sender] = 1
        while growing:
            growing = False
            for at in range(self.count - 1, -1, -1):
                if self.marks[self.links[at].sender] and not self.marks[self.links[at].receiver]:
                    self.marks[self.links[at].receiver] = growing = True
        for k in range(self.stations):
            if self.marks[k]:
                self.found[kept] = self.found[k]
                kept += 1
                self.marks[k] = kept
        self.stations, kept = kept, 0
        for at in range(self.count):
            if self.marks[self.links[at].sender]:
                self.links[kept] = self.links[at]
                self.links[kept].sender = self.marks[self.links[at].sender] - 1
                self.links[kept].receiver = self.marks[self.links[at].receiver] - 1
                kept += 1
        self.count = kept


def neighbourhoods(list inlets):
    """For each station, the bytes of its neighbours' numbers and of their links, or None.

    ``inlets`` has a dict for each station, from the outlets that feed it to their shares.
    """
    cdef Search search = Search(inlets)
    cdef int station
    result = []
    for station in range(len(inlets)):
        check_interrupt()
        search.explore(station)
        search.prune()
        result.append(
            (
                (<char*>&search.found[0])[:search.stations * sizeof(int)],
                (<char*>search.links)[:search.count * sizeof(Link)],
            )
            if search.count else None
        )
    return result
