"""The outlets of a network's stations, and the driver's two passes over all its links."""

cimport cython

DEPARTURES, REFUSALS = 0, 1


@cython.final
@cython.no_gc
cdef class Outlet:
    """One of a station's two streams: ``kind`` is ``DEPARTURES`` or ``REFUSALS``.

    A wiring has one object for each, so they compare by identity. They are compiled since the
    garbage collector then skips them, and the dicts that they are keys of.
    """

    cdef readonly object station, kind

    def __repr__(self):
        return f"Outlet(station={self.station}, kind={self.kind})"


def connect(list components, list routes, list overflow):
    """Each station's inlets, from the stations of ``components``; and the outlets that feed their
    own station."""
    cdef list inlets = [{} for _ in routes], returning = [], links
    cdef Outlet outlet
    for component in components:
        for i in component:
            for kind in DEPARTURES, REFUSALS:
                links = routes[i] if kind == DEPARTURES else overflow[i]
                if not links:
                    continue
                outlet = Outlet.__new__(Outlet)
                outlet.station, outlet.kind = i, kind
                for j, share in links:
                    inlets[j][outlet] = share
                    if j == i:
                        returning.append(outlet)
    return inlets, returning


def stage_numbers(list components, list inlets):
    """For each component, in order, the first stage that comes after those of all its senders."""
    cdef list stages = [], ready = [0] * len(inlets)
    cdef Py_ssize_t stage
    cdef Outlet outlet
    for component in components:
        stage = 0
        for i in component:
            for outlet in <dict?>inlets[i]:
                stage = max(stage, <Py_ssize_t>ready[outlet.station])
        for i in component:
            ready[i] = stage + 1
        stages.append(stage)
    return stages
