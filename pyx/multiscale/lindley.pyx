"""Lindley's recursion: a fixed sequence of jobs through one station after another."""

from libc.stdint cimport uint8_t

cdef enum:
    CELLS = 256
    # Overlaps are summed for one job in so many, and ever more coarsely beyond so many jobs ahead.
    OVERLAP_STRIDE = 32
    FINE_OVERLAPS = 16

SERVICE_CELLS = CELLS


cdef inline double larger(double a, double b) noexcept nogil:
    return a if a > b else b


cdef inline double overlap(const double* ends, Py_ssize_t n, double arrival) noexcept nogil:
    # The time that job n shares with earlier ones, if jobs left in the order in which they came.
    cdef Py_ssize_t step, k = 1
    cdef double total = 0
    while k <= n and ends[n - k] > arrival:
        step = 1 + k // FINE_OVERLAPS
        total += step * larger(ends[n - min(k + step // 2, n)] - arrival, 0)
        k += step
    return total


def serve(
    double[::1] times, const double[::1] services, const uint8_t[::1] cells, Py_ssize_t servers,
    Py_ssize_t capacity, double margin, double stretch, double[::1] waits, double[:, ::1] jobs=None,
):
    """Turn the sorted ``times`` of arrivals into those of departures.

    Job n takes ``services[cells[n]]``. If the station is full, all later arrivals are put off: the
    next comes ``margin`` after a place is free, or without a margin after its whole gap, which
    grows by the share ``stretch`` of the time that was lost. ``waits`` takes the mean waits of
    equally long runs of jobs, and the rows of ``jobs`` each one's arrival, wait and service.

    The answer is the time by which arrivals were put off, and the mean time that a job shares with
    earlier ones.
    """
    cdef Py_ssize_t n, k, run, count = times.shape[0], length = count // max(waits.shape[0], 1)
    cdef bint keep = jobs is not None
    if not (
        services.shape[0] == CELLS and cells.shape[0] >= count == length * waits.shape[0] > 0
        and 0 < servers <= capacity
        and (not keep or (jobs.shape[0] == 3 and jobs.shape[1] == count))
    ):
        raise ValueError("the arrays do not fit one another")
    cdef double* ends = &times[0]
    cdef double given, start, end, lost, total
    cdef double before = 0, arrival = 0, delay = 0, shared = 0, latest = 0
    with nogil:
        for run in range(waits.shape[0]):
            total = 0
            for n in range(run * length, (run + 1) * length):
                given = ends[n]
                if n >= capacity and margin > 0:
                    delay = larger(delay, ends[n - capacity] + margin - given)
                elif n >= capacity and ends[n - capacity] > arrival:
                    lost = ends[n - capacity] - arrival
                    delay += lost * larger(1 + stretch * (given - before), 0)
                arrival, before = given + delay, given
                if servers == 1:
                    start = larger(arrival, latest)
                    latest = ends[n] = start + services[cells[n]]
                else:
                    start = larger(arrival, ends[n - servers]) if n >= servers else arrival
                    end, k = start + services[cells[n]], n
                    while k and ends[k - 1] > end:
                        ends[k] = ends[k - 1]
                        k -= 1
                    ends[k] = end
                total += start - arrival
                if not n % OVERLAP_STRIDE:
                    shared += overlap(ends, n, arrival)
                if keep:
                    jobs[0, n], jobs[1, n] = arrival, start - arrival
                    jobs[2, n] = services[cells[n]]
            waits[run] = total / length
    return delay, shared * OVERLAP_STRIDE / count


def wait_alone(
    const double[::1] gaps, const double[::1] services, const uint8_t[::1] cells, double[::1] waits,
):
    """The same runs' mean waits at one server without a capacity, after these ``gaps``."""
    cdef Py_ssize_t n, run, count = gaps.shape[0], length = count // max(waits.shape[0], 1)
    cdef double work = 0, total
    if not (services.shape[0] == CELLS and cells.shape[0] >= count == length * waits.shape[0] > 0):
        raise ValueError("the arrays do not fit one another")
    with nogil:
        for run in range(waits.shape[0]):
            total = 0
            for n in range(run * length, (run + 1) * length):
                work = larger(work - gaps[n], 0)
                total += work
                work += services[cells[n]]
            waits[run] = total / length


def refusals(
    const double[::1] times, const double[::1] services, const uint8_t[::1] cells,
    Py_ssize_t servers, Py_ssize_t capacity, double width, double[::1] ends,
):
    """How many jobs find the station full, if those are dropped. ``ends`` is working space.

    A job that is less than ``width`` too early counts in part, which keeps the count from stepping.
    """
    cdef Py_ssize_t n, k, taken = 0, count = times.shape[0]
    cdef double early, end, total = 0
    if not (
        services.shape[0] == CELLS and min(cells.shape[0], ends.shape[0]) >= count
        and 0 < servers <= capacity and width > 0
    ):
        raise ValueError("the arrays do not fit one another")
    with nogil:
        for n in range(count):
            if taken >= capacity and ends[taken - capacity] > times[n]:
                early = (ends[taken - capacity] - times[n]) / width
                total += early if early < 1 else 1
                if early > 0.5:
                    continue
            end = larger(times[n], ends[taken - servers]) if taken >= servers else times[n]
            end, k = end + services[cells[n]], taken
            while k and ends[k - 1] > end:
                ends[k] = ends[k - 1]
                k -= 1
            ends[k] = end
            taken += 1
    return total
