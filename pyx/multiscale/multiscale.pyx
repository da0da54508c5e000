"""A station's visit in the multiscale method: correct and fit its arrivals, solve, pass on."""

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

include "multiscale_streams.pxi"
include "multiscale_chain.pxi"

cnp.import_array()

GROWTH = ts.GROWTH


@cython.final
@cython.no_gc
cdef class Inflow:
    """What one station is solved for: an external MAP (``process``), or else a fit."""

    cdef ts.Inflow data
    cdef Stream stream
    cdef readonly object process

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
cdef class Mesh:
    """The network's grid, and what each station last did on it."""

    cdef ts.Mesh mesh
    cdef Py_ssize_t count
    cdef object kept
    # The arrays behind the responses, and the newer ones that other stations may not see yet.
    cdef list published, pending

    def __init__(self, grid, int window, int modes, const double[:, ::1] stations, near):
        """``stations`` has a row for each: the fields of qc_station that are not its own."""
        cdef ts.Mesh* mesh = &self.mesh
        cdef Py_ssize_t i
        mesh.size, mesh.window, mesh.modes = len(grid), window, modes
        if not (
            3 <= window < ts.POINTS and window <= mesh.size <= ts.LARGEST_GRID
            and 0 <= modes <= ts.MODES
        ):
            raise ValueError("the grid or the fit has a size that the kernel cannot take")
        mesh.grid = data_of(grid, mesh.size)
        mesh.step, self.count = log(mesh.grid[0] / mesh.grid[1]), len(stations)
        self.kept, self.published, self.pending = (grid, near), [], [None] * self.count
        mesh.stations = <ts.Station*>calloc(self.count, sizeof(ts.Station))
        mesh.responses = <ts.Response*>calloc(self.count, sizeof(ts.Response))
        if not (mesh.stations and mesh.responses):
            raise MemoryError
        for i in range(self.count):
            self.set_up(i, &stations[i, 0], near[i])

    cdef set_up(self, Py_ssize_t index, const double* row, near):
        cdef ts.Station* station = self.mesh.stations + index
        cdef int k, size = self.mesh.size
        station.speed, station.mean, station.scv, station.room = row[0], row[1], row[2], row[3]
        station.top, station.outlets, station.accepted = row[4], <int>row[5], 1
        station.companion, station.companion_share = <int>row[6], row[7]
        if not 0 <= station.top < size - self.mesh.window:
            raise ValueError("a station's window lies off the grid")
        if near is not None:
            members, links = near
            station.near.stations = len(members) // sizeof(int)
            station.near.links = len(links) // sizeof(ts.Link)
            station.near.station = <const int*><const char*>members
            station.near.link = <const ts.Link*><const char*>links
        # Until its first visit, a station delays its jobs by some ten services.
        cdef cnp.ndarray gains = empty(2 * size)
        for k in range(size):
            values_of(gains)[k] = 1 / (1 + self.mesh.grid[k] * (station.mean + 9 / station.speed))
            values_of(gains)[size + k] = 0
        self.published.append(gains)
        self.mesh.responses[index] = ts.Response(values_of(gains), NULL, 0, -1)

    def __dealloc__(self):
        free(self.mesh.stations)
        free(self.mesh.responses)

    def publish(self, stations):
        """Let the other stations see what these did at their latest visit."""
        cdef Py_ssize_t i
        cdef double* gains
        for i in stations:
            if self.pending[i] is not None:
                self.published[i], companion = self.pending[i]
                self.pending[i], gains = None, values_of(self.published[i])
                self.mesh.responses[i] = ts.Response(
                    gains, gains + 2 * self.mesh.size, self.mesh.stations[i].outlets, companion)

    def inflow(self, Py_ssize_t index, Stream stream not None, bint as_given, int attempt):
        """The arrivals of a station: its external MAP ``as_given``, or else a fit.

        Each further ``attempt`` gives a tamer fit, and in the end a Poisson process.
        """
        if not 0 <= index < self.count:
            raise IndexError(index)
        cdef Inflow inflow = Inflow.__new__(Inflow)
        cdef int status
        inflow.data.station, inflow.process = index, stream.process if as_given else None
        inflow.take(stream, self.mesh.size)
        with nogil:
            status = ts.prepare_inflow(&self.mesh, not as_given, attempt, &inflow.data)
        if status:
            raise MemoryError
        return inflow

    def retime(self, Inflow inflow not None, Stream stream not None):
        """Let an earlier fit stand for a new stream, at that stream's rate."""
        inflow.take(stream, self.mesh.size)
        ts.retime_inflow(&self.mesh, &inflow.data)

    def respond(
        self, Inflow inflow not None, Servers servers, Py_ssize_t levels, double loop,
        double refused,
    ):
        """Solve the station with room for ``levels`` jobs, and describe what leaves it.

        ``loop`` is the share of jobs that return at once. The rate ``refused``, unless it is
        negative, replaces that of the chain, which then stands in for a longer one. Without
        ``servers`` the station is a mere delay. The answer is the distribution of the number of
        jobs, the rates that pass and are refused, and the two streams; or None if the fit fails.
        """
        cdef ts.Inflow* arriving = &inflow.data
        cdef ts.Station* station = self.mesh.stations + arriving.station
        cdef ts.Outflow out
        cdef int n = arriving.target.count
        out.outlets, out.count, out.frequency = station.outlets, n, arriving.target.frequency
        out.companion = NULL
        if arriving.accompanied and out.outlets and servers is not None:
            out.companion = arriving.companion
        cdef cnp.ndarray mass = empty(levels + 1)
        cdef cnp.ndarray own = empty(2 * n + ts.rows_of(&out) * n * (n + 1))
        out.mass, out.gains, out.profiles = values_of(mass), values_of(own), values_of(own) + 2 * n
        cdef double floor = 0
        if servers is None:
            ts.act_as_delay(station.mean, arriving.target.rate, refused, &out)
            return (mass, *self.pass_on(inflow, &out))
        if not solve_chain(arriving, inflow.process, servers, levels, loop, &out):
            return None
        if inflow.process is None and arriving.order > 1:
            floor = arriving.target.rate * least_loss(mass, levels)
        if refused >= 0 or out.rates[1] < floor:
            set_refusals(&out, refused if refused >= 0 else floor, out.rates[1] >= floor)
        if out.outlets:
            ts.separate_own_part(&arriving.target, arriving.feedback, &out)
        if out.companion:
            ts.keep_nonlinear_part(arriving.companion_cross, &out)
        return (mass, *self.pass_on(inflow, &out))

    cdef tuple pass_on(self, Inflow inflow, const ts.Outflow* out):
        cdef ts.Inflow* arriving = &inflow.data
        cdef ts.Station* station = self.mesh.stations + arriving.station
        cdef Py_ssize_t size = self.mesh.size, row = size * (size + 1)
        # While a loop settles, the jobs taken to return need not yet be those that did.
        cdef double served = out.rates[0] / (1 - arriving.feedback), refused = fmax(out.rates[1], 0)
        station.accepted = served / (served + refused)
        cdef double passed = arriving.rate * station.accepted
        cdef double lost = arriving.rate * (refused / (served + refused))
        if not out.outlets:
            return passed, lost, None, None
        cdef cnp.ndarray response = empty(2 * size + ts.rows_of(out) * row)
        cdef double* profiles = values_of(response) + 2 * size
        ts.spread_response(
            out, size, arriving.first, self.mesh.grid, arriving.profile, values_of(response),
            profiles)
        self.pending[arriving.station] = response, station.companion if out.companion else -1
        return passed, lost, stream_of(passed, response, profiles), (
            stream_of(lost, response, profiles + 3 * row) if out.outlets > 1 and lost > 0 else None)
