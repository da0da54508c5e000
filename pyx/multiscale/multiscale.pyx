"""A station's visit in the multiscale method: correct and fit its arrivals, solve, pass on.

Numbers in brackets are the equations of docs/multiscale.md.
"""

import numpy as np

cimport cython
cimport numpy as cnp
from cpython.mem cimport PyMem_RawCalloc, PyMem_RawFree, PyMem_RawMalloc
from libc.math cimport INFINITY, ceil, exp, fabs, fmax, fmin, isfinite, log, pow, sqrt
from libc.string cimport memcpy, memset

cimport dense
cimport threads
cimport time_scales as ts
from arena cimport (
    Arena, Rows, flags_in, give_back, indices_in, new_zeros, numbers, out_of_memory, rows_in, zeros)
from arrays cimport data_of, empty, values_of
from padded cimport Padded, pad, padded_size
from qcore._kernels.driver cimport ARRIVALS, SLOTS, SOURCES, Operations, Part
from qcore._kernels.servers cimport Pool, Servers

include "multiscale_constants.pxi"
include "multiscale_blocks.pxi"
include "multiscale_streams.pxi"
include "multiscale_chain.pxi"
include "multiscale_neighbourhoods.pxi"
include "multiscale_table.pxi"
include "multiscale_grid.pxi"

cdef extern from *:
    enum:
        # An outflow's gains and profiles, at most.
        OWN_NUMBERS "(QC_POINTS * (2 + QC_ROWS * (QC_POINTS + 1)))"

cdef enum:
    FEW_TIES = 128

cnp.import_array()

MODES = ts.MODES


@cython.final
@cython.no_gc
cdef class Inflow:
    """What one station is solved for: an external MAP (``process``), or else a fit."""

    cdef ts.Inflow data
    cdef Stream stream
    cdef readonly object process
    cdef tuple chain  # the last one solved for it: its mass, what leaves it, and the two rates

    @property
    def rate(self):
        return self.data.target.rate

    @property
    def feedback(self):
        """The share of the station's departures that is taken to return at once."""
        return self.data.feedback

    @property
    def loop_gain(self):
        """The share that returns in the end."""
        return self.data.loop_gain

    @property
    def misfit(self):
        return self.data.misfit

    @property
    def negative(self):
        """How far below zero the probabilities, or the rate of refusals, of its chain went."""
        return self.data.negative

    def matrices(self):
        """The fit's D0 and D1 in one flat array, in a basis whose rows sum as a MAP's do."""
        return as_map(self.data.order, self.data.D0, self.data.D1)

    cdef int solve(
        self, Servers servers, Py_ssize_t levels, double loop, double tol, ts.Outflow* out
    ) except -1:
        cdef Process given = Process(0, NULL, NULL, 1)
        if levels < 1:
            raise ValueError("a station has room for at least one job")
        if self.process is not None:
            D0, D1 = np.ascontiguousarray(self.process.D0), np.ascontiguousarray(self.process.D1)
            given.phases = len(D0)
            given.D0, given.D1 = data_of(D0, len(D0) ** 2), data_of(D1, len(D0) ** 2)
        with nogil:
            return solve_chain(
                &self.data, &given if given.phases else NULL, &servers.pool, servers.states, 1,
                levels, loop, tol, out)

    cdef take(self, Stream stream, int size):
        self.stream = stream if stream.share == 1 else merge([stream], size)
        self.data.rate, self.data.profile = stream.rate, self.stream.profile


cdef cnp.ndarray as_map(int n, const double* D0, const double* D1):
    cdef int i, j, block
    cdef cnp.ndarray result = empty(2 * n * n)
    cdef double* D
    for block in range(2):
        D = values_of(result) + block * n * n
        dense.copy(n * n, D1 if block else D0, D)
        for i in range(n - 1, -1, -1):
            for j in range(n if i else 0):
                D[i * n + j] += D[j]
            D[i * n] -= dense.total(n - 1, D + i * n + 1)
    return result


# The numbers behind a station's response, and a newer one that other stations may not see yet.
cdef struct Latest:
    Block* published
    Block* pending
    int primary


@cython.final
cdef class LinearisedNetwork:
    """The network's grid, and each station's latest linear response (26) on it."""

    cdef ts.Network network
    cdef Py_ssize_t count
    cdef object grid
    cdef Neighbourhoods near
    cdef Arena arena
    cdef Latest* latest
    cdef long lock

    def __init__(self, grid, span, effort, stations, Neighbourhoods near=None):
        """``stations`` is a ``StationTable``. No window passes the grid's places in ``span``."""
        cdef ts.Network* network = &self.network
        cdef Py_ssize_t i
        cdef int window = effort.window, modes = effort.modes
        network.size, network.window, network.modes = len(grid), window, modes
        (network.ceiling, network.floor), network.tol = span, effort.tol
        if not (
            7 <= window < ts.POINTS and window <= network.size <= ts.LARGEST_GRID
            and 0 <= modes <= ts.MODES and -1 <= network.ceiling < network.floor <= network.size
            and (network.size >= ts.POINTS or network.size % ts.GROWTH == ts.GROWTH - 1)
        ):
            raise ValueError("the grid or the fit has a size that the kernel cannot take")
        network.grid = data_of(grid, network.size)
        network.step, self.grid, self.near = log(network.grid[0] / network.grid[1]), grid, near
        cdef Py_ssize_t count = len(stations.speed)
        if near is not None and near.count != count:
            raise ValueError("each station needs a neighbourhood")
        network.stations = <ts.Station*>zeros(&self.arena, count, sizeof(ts.Station))
        network.responses = <ts.Response*>zeros(&self.arena, count, sizeof(ts.Response))
        self.latest, self.count = <Latest*>zeros(&self.arena, count, sizeof(Latest)), count
        table = np.array(stations[:6], float)
        cdef const double* column = data_of(table, 6 * count)
        cdef ts.Station* station
        for i in range(count):
            station = network.stations + i
            station.speed, station.mean = column[i], column[count + i]
            station.scv, station.room = column[2 * count + i], column[3 * count + i]
            station.top, station.outlets = column[4 * count + i], <int>column[5 * count + i]
            station.primary, station.accepted = -1, 1
            if not network.ceiling <= station.top <= network.size - window:
                raise ValueError("a station's window lies off the grid")
        for index, primary in stations.primaries.items():
            station = network.stations + self.checked(index)
            station.primary, station.overflow_share = self.checked(primary[0]), primary[1]

    def __dealloc__(self):
        cdef Py_ssize_t i
        for i in range(self.count):
            self.forget(i)
        give_back(&self.arena)

    cdef Py_ssize_t checked(self, Py_ssize_t index) except -1:
        if not 0 <= index < self.count:
            raise IndexError(index)
        return index

    cdef void forget(self, Py_ssize_t i) noexcept nogil:
        replace(&self.latest[i].published, NULL)
        replace(&self.latest[i].pending, NULL)
        self.network.responses[i] = ts.Response(NULL, NULL, 0, -1)

    cdef int prime(self, const int* stations, int count) except -1 nogil:
        # Until its first visit, a station delays its jobs by its mean and some more services (28).
        cdef int i, j, k, size = self.network.size
        cdef double delay
        cdef double* gains
        cdef Block* block = NULL
        threads.lock(&self.lock)
        for j in range(count):
            i = stations[j]
            if self.network.responses[i].gains:
                continue
            threads.unlock(&self.lock)  # while memory is traced, taking some takes the GIL
            block = new_block(2 * size)
            gains = numbers_in(block)
            delay = (QC_FIRST_RELAXATION - 1) / self.network.stations[i].speed
            delay += self.network.stations[i].mean
            for k in range(size):
                gains[k], gains[size + k] = 1 / (1 + self.network.grid[k] * delay), 0
            threads.lock(&self.lock)
            if self.network.responses[i].gains:
                replace(&block, NULL)
            else:
                self.latest[i].published = block
                self.network.responses[i] = ts.Response(gains, NULL, 0, -1)
        threads.unlock(&self.lock)
        return 0

    def publish(self, stations):
        """Let the other stations see what these did at their latest visit."""
        for i in stations:
            self.publish_one(self.checked(i))

    cdef void publish_one(self, Py_ssize_t i) noexcept nogil:
        cdef Latest* latest = self.latest + i
        cdef double* gains
        if latest.pending:
            replace(&latest.published, latest.pending)
            latest.pending, gains = NULL, numbers_in(latest.published)
            self.network.responses[i] = ts.Response(
                gains, gains + 2 * self.network.size, self.network.stations[i].outlets,
                latest.primary)

    def adopt(self, Py_ssize_t index, LinearisedNetwork other not None):
        """Take over what a station did in a network with the same grid, in place of a visit."""
        if self.network.size != other.network.size:
            raise ValueError("the grids differ")
        self.adopt_one(other.checked(self.checked(index)), other)

    cdef void adopt_one(self, Py_ssize_t i, LinearisedNetwork other) noexcept nogil:
        self.network.stations[i].accepted = other.network.stations[i].accepted
        if other.network.responses[i].profiles:
            replace(&self.latest[i].pending, shared(other.latest[i].published))
            self.latest[i].primary = other.network.responses[i].primary

    def fade(self, Py_ssize_t index, double share, gains):
        """Take this share of a station's response away, and put these ``gains`` in its place."""
        cdef int i = self.checked(index), size = self.network.size
        self.prime(&i, 1)
        cdef Block* block = self.latest[i].published
        dense.scale(block.count, 1 - share, numbers_in(block))
        dense.axpy(2 * size, share, data_of(gains, 2 * size), numbers_in(block))

    cdef int set_target(self, ts.Inflow* inflow, bint corrected) except -1 nogil:
        cdef int i = inflow.station
        cdef int count = self.near.ties[i].count if corrected and self.near is not None else 0
        cdef ts.Station* station = self.network.stations + i
        cdef ts.Link[FEW_TIES] few_links
        cdef int[FEW_TIES + 1] few_stations
        cdef ts.Link* links = few_links
        cdef int* stations = few_stations
        cdef Arena arena = Arena(NULL)
        try:
            if count > FEW_TIES:
                links = <ts.Link*>zeros(&arena, count, sizeof(ts.Link))
                stations = <int*>zeros(&arena, count + 1, sizeof(int))
            if count:
                station.near = self.near.spell_out(i, stations, links)
                self.prime(stations, station.near.stations)
            if ts.set_target(&self.network, corrected, inflow):
                out_of_memory()
        finally:
            station.near.links = 0
            give_back(&arena)
        return 0

    def inflow(self, Py_ssize_t index, Stream stream not None, bint as_given, double caution):
        """The arrivals of a station: its external MAP ``as_given``, or else a fit.

        A ``caution`` up to 1 shrinks the fit (20), and one of 2 gives a Poisson process.
        """
        cdef Inflow inflow = Inflow.__new__(Inflow)
        inflow.data.station = self.checked(index)
        inflow.process = stream.process if as_given else None
        inflow.take(stream, self.network.size)
        with nogil:
            self.set_target(&inflow.data, not as_given)
            if not as_given:
                ts.fit_inflow(&self.network, caution, &inflow.data)
        return inflow

    def fit_part(self, Inflow whole not None, Stream part not None, double caution):
        """A fit to part of a station's arrivals, on the time scales that the whole gives it."""
        cdef Inflow inflow = Inflow.__new__(Inflow)
        inflow.data.station, inflow.data.relaxation = whole.data.station, whole.data.relaxation
        inflow.take(part, self.network.size)
        with nogil:
            ts.read_stream(&self.network, &inflow.data)
            ts.fit_inflow(&self.network, caution, &inflow.data)
        return inflow

    @property
    def size(self):
        return self.network.size

    def target(self, Py_ssize_t index, Stream stream not None):
        """What the station's fit would aim at: the stream on its window, corrected (6 to 12)."""
        cdef Inflow inflow = self.inflow(index, stream, True, 0)
        cdef ts.Target* t = &inflow.data.target
        self.set_target(&inflow.data, True)
        return {
            "window": slice(inflow.data.first, inflow.data.first + t.count),
            "presence": copy_of(t.count, t.presence),
            "lowest": t.lowest,
            "relaxation": inflow.data.relaxation,
            "feedback": inflow.data.feedback,
            "rate": t.rate,
            "c2": copy_of(t.count, t.c2),
            "c3": copy_of(t.count * t.count, t.c3).reshape(t.count, t.count),
        }

    def gains(self, Py_ssize_t index):
        """The published gains of a station, in a row for each kind of outlet."""
        cdef int i = self.checked(index)
        self.prime(&i, 1)
        return copy_of(2 * self.network.size, self.network.responses[index].gains).reshape(2, -1)

    def rescale(self, Inflow inflow not None, Stream stream not None):
        """Let an earlier fit stand for a new stream, at that stream's rate."""
        inflow.take(stream, self.network.size)
        ts.rescale_inflow(&self.network, &inflow.data)

    def respond(
        self, Inflow inflow not None, Servers servers, Py_ssize_t levels, double loop,
        double refused=-1, double passed=-1, double spread=0, bint again=False,
    ):
        """Solve the station with room for ``levels`` jobs, and describe what leaves it.

        ``loop`` is the share of jobs that return at once. The rates ``refused`` and ``passed``,
        if given, replace those of the chain, which then stands in for a finer one. Without
        ``servers`` the station is a mere delay, whose times differ by ``spread`` on average. The
        answer is the distribution of the number of jobs, the rates that pass and are refused, and
        the two streams; or None if the chain has no solution. With ``again``, the chain is the last
        one that was solved for this inflow.
        """
        cdef ts.Inflow* arriving = &inflow.data
        cdef ts.Outflow out
        cdef Flow[2] leaving
        self.begin_outflow(arriving, servers is not None, &out)
        cdef Py_ssize_t n = out.count
        cdef cnp.ndarray mass = empty(levels + 1)
        cdef cnp.ndarray own = empty(2 * n + ts.rows_of(&out) * n * (n + 1))
        out.mass, out.gains, out.profiles = values_of(mass), values_of(own), values_of(own) + 2 * n
        if servers is None:
            ts.act_as_delay(self.network.stations[arriving.station].mean, passed, refused, &out)
        else:
            if again:
                mass, solved, out.rates[0], out.rates[1] = inflow.chain
                out.mass, levels = values_of(mass), len(mass) - 1
                own[:] = solved
            elif inflow.solve(servers, levels, loop, self.network.tol, &out):
                inflow.chain = mass, own.copy(), out.rates[0], out.rates[1]
            else:
                return None
            correct_outflow(arriving, inflow.process is None, levels, refused, passed, &out)
        cdef int streams = self.pass_on(arriving, &out, spread if servers is None else -1, leaving)
        return (
            mass, leaving[0].rate, leaving[1].rate, stream_from(leaving) if streams else None,
            stream_from(leaving + 1) if streams > 1 else None)

    cdef void begin_outflow(self, ts.Inflow* arriving, bint queue, ts.Outflow* out) noexcept nogil:
        memset(out, 0, sizeof(ts.Outflow))
        out.outlets = self.network.stations[arriving.station].outlets
        out.count, out.frequency = arriving.target.count, arriving.target.frequency
        out.within_burst = arriving.within_burst
        if arriving.has_carried and out.outlets and queue:
            out.carried = arriving.carried
            out.within_burst = fmax(out.within_burst, QC_WITHIN_BURST)

    cdef int pass_on(
        self, ts.Inflow* arriving, ts.Outflow* out, double spread, Flow* leaving
    ) except -1 nogil:
        # Sets both flows' rates, and says how many are streams. They do not own their block.
        # `spread` is that of a delay, and otherwise negative.
        cdef ts.Station* station = self.network.stations + arriving.station
        cdef Py_ssize_t size = self.network.size, row = size * (size + 1)
        # While a loop settles, the jobs taken to return need not yet be those that did (33).
        cdef double served = out.rates[0] / (1 - arriving.feedback), refused = fmax(out.rates[1], 0)
        station.accepted = served / (served + refused)
        leaving[0] = Flow(arriving.rate * station.accepted, 1, NULL, NULL)
        leaving[1] = Flow(arriving.rate * (refused / (served + refused)), 1, NULL, NULL)
        if not out.outlets:
            return 0
        cdef Block* response = new_block(2 * size + ts.rows_of(out) * row)
        cdef double* profiles = numbers_in(response) + 2 * size
        ts.fade_ends(&arriving.target, out)
        ts.extend_response(
            out, size, arriving.first, self.network.grid, arriving.profile, numbers_in(response),
            profiles)
        if spread >= 0 and arriving.profile:
            ts.displace(
                size, self.network.grid, arriving.profile, station.accepted, spread, profiles)
        replace(&self.latest[arriving.station].pending, response)
        self.latest[arriving.station].primary = station.primary if out.carried else -1
        leaving[0].profile, leaving[0].block = profiles, response
        if out.outlets < 2 or not leaving[1].rate > 0:
            return 1
        leaving[1].profile, leaving[1].block = profiles + 3 * row, response
        return 2


include "multiscale_plain.pxi"


def balanced_truncation(frequencies, c2, double rate, weights, int most):
    """A, b and c of at most so many modes, from (14) to (16) alone. ``weights`` are the v_i."""
    cdef ts.Target target
    cdef ts.Modes fit
    cdef double[ts.MODES] strengths
    cdef int i, n = len(frequencies)
    if not (1 < n < ts.POINTS and 0 <= most <= ts.MODES):
        raise ValueError("the window or the fit has a size that the kernel cannot take")
    target.count, target.rate, target.lowest = n, rate, n - 1
    for i in range(n):
        target.presence[i] = 1
    dense.copy(n, data_of(frequencies, n), target.frequency)
    dense.copy(n, data_of(c2, n), target.c2)
    if ts.find_modes(&target, data_of(weights, n), most, 0, &fit, strengths):
        raise ArithmeticError("the profile has no balanced truncation")
    cdef int k = fit.modes
    return copy_of(k * k, fit.A).reshape(k, k), copy_of(k, fit.b), copy_of(k, fit.c)
