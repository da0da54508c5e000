"""A station's visit in the multiscale method: correct and fit its arrivals, solve, pass on.

Numbers in brackets are the equations of docs/multiscale.md.
"""

import numpy as np

cimport cython
cimport numpy as cnp
from libc.math cimport exp, fabs, fmax, fmin, isfinite, log
from libc.stdlib cimport calloc, free

cimport dense
cimport time_scales as ts
from arrays cimport data_of, empty, values_of
from padded cimport Padded, pad, padded_size
from qcore._kernels.servers cimport Servers

include "multiscale_constants.pxi"
include "multiscale_streams.pxi"
include "multiscale_chain.pxi"

cnp.import_array()

GROWTH, MODES = ts.GROWTH, ts.MODES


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
        cdef int i, j, block, n = self.data.order
        cdef cnp.ndarray result = empty(2 * n * n)
        cdef double* D
        for block in range(2):
            D = values_of(result) + block * n * n
            dense.copy(n * n, &self.data.D1[0] if block else &self.data.D0[0], D)
            for i in range(n - 1, -1, -1):
                for j in range(n if i else 0):
                    D[i * n + j] += D[j]
                D[i * n] -= dense.total(n - 1, D + i * n + 1)
        return result

    cdef take(self, Stream stream, int size):
        self.stream = stream if stream.share == 1 else merge([stream], size)
        self.data.rate, self.data.profile = stream.rate, self.stream.profile


@cython.final
cdef class LinearisedNetwork:
    """The network's grid, and each station's latest linear response (26) on it."""

    cdef ts.Network network
    cdef Py_ssize_t count
    cdef object kept
    # The arrays behind the responses, and the newer ones that other stations may not see yet.
    cdef list published, pending

    def __init__(self, grid, span, effort, stations, near):
        """``span`` bounds all windows, as places on the grid.

        ``stations`` is a ``StationTable``, and ``near`` holds their neighbourhoods.
        """
        cdef ts.Network* network = &self.network
        cdef Py_ssize_t i
        cdef int window = effort.window, modes = effort.modes
        network.size, network.window, network.modes = len(grid), window, modes
        (network.ceiling, network.floor), network.tol = span, effort.tol
        if not (
            3 <= window < ts.POINTS and window <= network.size <= ts.LARGEST_GRID
            and 0 <= modes <= ts.MODES and -1 <= network.ceiling < network.floor <= network.size
            and (network.size >= ts.POINTS or network.size % ts.GROWTH == ts.GROWTH - 1)
        ):
            raise ValueError("the grid or the fit has a size that the kernel cannot take")
        network.grid = data_of(grid, network.size)
        network.step, self.count = log(network.grid[0] / network.grid[1]), len(near)
        self.kept, self.published, self.pending = (grid, near), [], [None] * self.count
        network.stations = <ts.Station*>calloc(self.count, sizeof(ts.Station))
        network.responses = <ts.Response*>calloc(self.count, sizeof(ts.Response))
        if not (network.stations and network.responses):
            raise MemoryError
        cdef list speed = stations.speed, mean = stations.mean, scv = stations.scv
        cdef list room = stations.room, top = stations.top, outlets = stations.outlets
        cdef dict primaries = stations.primaries
        cdef ts.Station* station
        for column in speed, mean, scv, room, top, outlets:
            if len(column) != self.count:
                raise ValueError("the station table needs an entry for each station")
        for i in range(self.count):
            station = network.stations + i
            station.speed, station.mean, station.scv = speed[i], mean[i], scv[i]
            station.room, station.top, station.outlets = room[i], top[i], outlets[i]
            station.primary, station.overflow_share = primaries.get(i, (-1, 0.0))
            station.accepted = 1
            self.set_up(i, near[i])

    cdef set_up(self, Py_ssize_t index, near):
        cdef ts.Station* station = self.network.stations + index
        cdef int k, size = self.network.size
        if not self.network.ceiling <= station.top <= size - self.network.window:
            raise ValueError("a station's window lies off the grid")
        if near is not None:
            members, links = near
            station.near.stations = len(members) // sizeof(int)
            station.near.links = len(links) // sizeof(ts.Link)
            station.near.station = <const int*><const char*>members
            station.near.link = <const ts.Link*><const char*>links
        # Until its first visit, a station delays its jobs by its mean and some more services (28).
        cdef double delay = station.mean + (QC_FIRST_RELAXATION - 1) / station.speed
        cdef cnp.ndarray gains = empty(2 * size)
        for k in range(size):
            values_of(gains)[k] = 1 / (1 + self.network.grid[k] * delay)
            values_of(gains)[size + k] = 0
        self.published.append(gains)
        self.network.responses[index] = ts.Response(values_of(gains), NULL, 0, -1)

    def __dealloc__(self):
        free(self.network.stations)
        free(self.network.responses)

    def publish(self, stations):
        """Let the other stations see what these did at their latest visit."""
        cdef Py_ssize_t i
        cdef double* gains
        for i in stations:
            if self.pending[i] is not None:
                self.published[i], primary = self.pending[i]
                self.pending[i], gains = None, values_of(self.published[i])
                self.network.responses[i] = ts.Response(
                    gains, gains + 2 * self.network.size, self.network.stations[i].outlets, primary)

    def adopt(self, Py_ssize_t index, LinearisedNetwork other not None):
        """Take over what a station did in a network with the same grid, in place of a visit."""
        if not (0 <= index < min(self.count, other.count)
                and self.network.size == other.network.size):
            raise IndexError(index)
        self.network.stations[index].accepted = other.network.stations[index].accepted
        if other.network.responses[index].profiles:
            self.pending[index] = other.published[index], other.network.responses[index].primary

    def fade(self, Py_ssize_t index, double share, gains):
        """Take this share of a station's response away, and put these ``gains`` in its place."""
        cdef Py_ssize_t size = self.network.size
        if not 0 <= index < self.count:
            raise IndexError(index)
        self.published[index] *= 1 - share
        dense.axpy(2 * size, share, data_of(gains, 2 * size), values_of(self.published[index]))

    def inflow(self, Py_ssize_t index, Stream stream not None, bint as_given, double caution):
        """The arrivals of a station: its external MAP ``as_given``, or else a fit.

        A ``caution`` up to 1 shrinks the fit (20), and one of 2 gives a Poisson process.
        """
        if not 0 <= index < self.count:
            raise IndexError(index)
        cdef Inflow inflow = Inflow.__new__(Inflow)
        cdef int status
        inflow.data.station, inflow.process = index, stream.process if as_given else None
        inflow.take(stream, self.network.size)
        with nogil:
            status = ts.set_target(&self.network, not as_given, &inflow.data)
            if not (status or as_given):
                ts.fit_inflow(&self.network, caution, &inflow.data)
        if status:
            raise MemoryError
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
        if ts.set_target(&self.network, True, &inflow.data):
            raise MemoryError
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
        if not 0 <= index < self.count:
            raise IndexError(index)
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
        cdef ts.Station* station = self.network.stations + arriving.station
        cdef ts.Outflow out
        cdef int n = arriving.target.count
        out.outlets, out.count, out.frequency = station.outlets, n, arriving.target.frequency
        out.carried, out.within_burst = NULL, arriving.within_burst
        if arriving.has_carried and out.outlets and servers is not None:
            out.carried = arriving.carried
            out.within_burst = fmax(out.within_burst, QC_WITHIN_BURST)
        cdef cnp.ndarray mass = empty(levels + 1)
        cdef cnp.ndarray own = empty(2 * n + ts.rows_of(&out) * n * (n + 1))
        out.mass, out.gains, out.profiles = values_of(mass), values_of(own), values_of(own) + 2 * n
        cdef double floor = 0
        if servers is None:
            ts.act_as_delay(station.mean, passed, refused, &out)
            return (mass, *self.pass_on(inflow, &out, spread))
        if again:
            mass, solved, out.rates[0], out.rates[1] = inflow.chain
            out.mass, levels = values_of(mass), len(mass) - 1
            own[:] = solved
        elif solve_chain(arriving, inflow.process, servers, levels, loop, self.network.tol, &out):
            inflow.chain = mass, own.copy(), out.rates[0], out.rates[1]
        else:
            return None
        arriving.negative = fmax(negative_share(mass), -out.rates[1] / out.rates[0])
        if inflow.process is None and arriving.order > 1:
            floor = arriving.target.rate * least_loss(mass, levels)
        if refused >= 0:
            set_rates(&out, passed, refused, out.rates[1] >= floor)
        elif out.rates[1] < floor:
            set_rates(&out, out.rates[0] + out.rates[1] - floor, floor, False)
        if out.outlets:
            ts.separate_own_part(&arriving.target, arriving.feedback, &out)
        if out.carried:
            ts.keep_nonlinear_part(arriving.carried_cross, &out)
        return (mass, *self.pass_on(inflow, &out, -1))

    cdef tuple pass_on(self, Inflow inflow, ts.Outflow* out, double spread):
        # `spread` is that of a delay, and otherwise negative.
        cdef ts.Inflow* arriving = &inflow.data
        cdef ts.Station* station = self.network.stations + arriving.station
        cdef Py_ssize_t size = self.network.size, row = size * (size + 1)
        # While a loop settles, the jobs taken to return need not yet be those that did (33).
        cdef double served = out.rates[0] / (1 - arriving.feedback), refused = fmax(out.rates[1], 0)
        station.accepted = served / (served + refused)
        cdef double passed = arriving.rate * station.accepted
        cdef double lost = arriving.rate * (refused / (served + refused))
        if not out.outlets:
            return passed, lost, None, None
        cdef cnp.ndarray response = empty(2 * size + ts.rows_of(out) * row)
        cdef double* profiles = values_of(response) + 2 * size
        ts.fade_ends(&arriving.target, out)
        ts.extend_response(
            out, size, arriving.first, self.network.grid, arriving.profile, values_of(response),
            profiles)
        if spread >= 0 and arriving.profile:
            ts.displace(
                size, self.network.grid, arriving.profile, station.accepted, spread, profiles)
        self.pending[arriving.station] = response, station.primary if out.carried else -1
        return passed, lost, stream_of(passed, response, profiles), (
            stream_of(lost, response, profiles + 3 * row) if out.outlets > 1 and lost > 0 else None)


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
