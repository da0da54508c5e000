"""How the character of traffic, doubts and errors of flow pass along a solved network's links."""

cimport cython
cimport numpy as cnp
from libc.math cimport INFINITY, exp, fmax, fmin, hypot, log, log1p, sqrt

from arrays cimport data_of, empty, values_of
from tables cimport Figures, Rows, figures_of, rows_of, zeros

cnp.import_array()

# The share of a stream's character that is taken to survive a station.
cdef double SURVIVING = 0.75
# The share of a sender's doubt that its receivers inherit.
cdef double INHERITED = 0.4
# Errors of flow go round a loop, which is swept so often.
cdef Py_ssize_t LOOP_SWEEPS = 3
# A long loop gets more sweeps while each adds over half of what the last one added. If that lasts
# for so many, its jobs wander, and it is swept to the end, or for so many visits.
cdef Py_ssize_t LONG_LOOP = 10, WANDERING = 10, MOST_VISITS = 1000000
cdef double WIDEST = 100.0
# Simulation cannot calibrate losses below this one. Each further decade widens them by so many.
cdef double CALIBRATED = 3e-4, DECADES = 1.0


cdef struct Widths:  # half-widths of logarithms: a value x lies between x / e^w and x e^w
    double offered
    double flow
    double loss
    double jobs
    double wait


cdef struct Character:
    double regular
    double rough
    double bursty


cdef inline double capped(double width) noexcept nogil:
    return width if width < WIDEST else WIDEST


@cython.final
cdef class Solved:
    """A network with its stations' results.

    ``saturated`` and ``worn`` are 1 for the stations whose arrivals are saturated, and for those
    that fail only at work.
    """

    cdef tuple kept
    cdef Rows groups
    cdef Rows[2] inlets  # of served jobs, and of refused ones
    cdef Py_ssize_t count
    cdef const Figures* x
    cdef const double* capacity
    cdef const double* servers
    cdef const double* saturated
    cdef const double* worn
    cdef double population

    def __cinit__(self, arrays, values, double population, saturated, worn):
        self.kept, self.count = (arrays, values, saturated, worn), len(values)
        self.groups, self.population = rows_of(arrays.components), population
        self.inlets[0], self.inlets[1] = rows_of(arrays.routes_in), rows_of(arrays.overflow_in)
        self.x = figures_of(values, self.count)
        self.capacity = data_of(arrays.capacity, self.count)
        self.servers = data_of(arrays.servers, self.count)
        self.saturated, self.worn = data_of(saturated, self.count), data_of(worn, self.count)

    cdef inline double share(self, Py_ssize_t i, int refused, Py_ssize_t k) noexcept nogil:
        """That of an inlet in all that is offered to station i."""
        cdef const Figures* sender = self.x + self.inlets[refused].stations[k]
        cdef double rate = sender.arrival_rate * sender.loss if refused else sender.throughput
        cdef double offered = self.x[i].arrival_rate
        return fmin(self.inlets[refused].shares[k] * rate / offered, 1.0) if offered else 0.0

    cdef inline bint is_fed(self, Py_ssize_t i) noexcept nogil:
        return self.x[i].arrival_rate != 0 and (
            self.inlets[0].starts[i] < self.inlets[0].starts[i + 1]
            or self.inlets[1].starts[i] < self.inlets[1].starts[i + 1]
        )

    cdef inline double most(self, Py_ssize_t i) noexcept nogil:
        return self.capacity[i] if self.capacity[i] < INFINITY else self.population

    def traffic(self, smooth, long_tail, smooth_source, bursty_source):
        """Of the arrivals: how much is fed and overflow, and how regular, rough and bursty."""
        cdef Py_ssize_t c, turn, size, i, k, n = self.count
        cdef const double* even = data_of(smooth, n)
        cdef const double* uneven = data_of(long_tail, n)
        cdef const double* even_source = data_of(smooth_source, n)
        cdef const double* bursts = data_of(bursty_source, n)
        cdef cnp.ndarray table = zeros(5, n), leaving = zeros(n, 3)
        cdef double* out = values_of(table)
        cdef Character* passed_on = <Character*>values_of(leaving)
        cdef Character sent
        cdef const Rows* links
        cdef double share, fed, overflow, regular, rough, bursty
        cdef int refused
        for c in range(self.groups.count):
            size = self.groups.starts[c + 1] - self.groups.starts[c]
            for turn in range(size * min(size, 2)):
                i = self.groups.stations[self.groups.starts[c] + turn % size]
                fed = overflow = regular = rough = bursty = 0
                for refused in range(2):
                    links = self.inlets + refused
                    for k in range(links.starts[i], links.starts[i + 1]):
                        share, sent = self.share(i, refused, k), passed_on[links.stations[k]]
                        fed += share
                        overflow += share * refused
                        regular += share * sent.regular
                        rough += share * sent.rough
                        bursty += share * sent.bursty
                if fed < 1:
                    regular += (1 - fed) * even_source[i]
                    rough += (1 - fed) * bursts[i]
                    bursty += (1 - fed) * bursts[i]
                out[i], out[n + i], out[2 * n + i] = sqrt(fed), overflow, regular
                out[3 * n + i], out[4 * n + i] = rough, bursty
                passed_on[i].regular = fmax(even[i], SURVIVING * regular)
                passed_on[i].rough = fmax(uneven[i], SURVIVING * rough)
                passed_on[i].bursty = SURVIVING * bursty
        return table

    def inherit(self, doubts):
        """Add to each station's doubt, in place, a share of its senders'."""
        cdef double* doubt = <double*>data_of(doubts, self.count)
        cdef const Rows* links
        cdef Py_ssize_t turn, i, k
        cdef int refused
        for turn in range(self.groups.starts[self.groups.count]):
            i = self.groups.stations[turn]
            for refused in range(2):
                links = self.inlets + refused
                for k in range(links.starts[i], links.starts[i + 1]):
                    doubt[i] += INHERITED * self.share(i, refused, k) * doubt[links.stations[k]]

    def widths(self, doubts, loss_doubts, double unset, bint coupled):
        """A row of widths for each station. ``unset`` is that of a flow which no source sets."""
        cdef const double* doubt = data_of(doubts, self.count)
        cdef const double* in_loss = data_of(loss_doubts, self.count)
        cdef cnp.ndarray table = zeros(self.count, 5), own_losses = empty(self.count)
        cdef Widths* widths = <Widths*>values_of(table)
        cdef double* own = values_of(own_losses)
        cdef double loss
        cdef Py_ssize_t i
        for i in range(self.count):
            # A loss is about e^(-θ K), so a relative error in θ is multiplied by its logarithm.
            loss = self.x[i].loss
            own[i] = in_loss[i] * (1 - loss) * (1 - log(loss) / 2) if 0 < loss < 1 else 0.0
            widths[i].loss = own[i]
            if self.population < INFINITY:
                widths[i].offered = widths[i].flow = unset
        if self.population == INFINITY:
            self.pass_flows_on(widths, own, unset)
        for i in range(self.count):
            self.complete(i, widths + i, doubt[i], coupled or self.is_fed(i))
        return table

    cdef void pass_flows_on(self, Widths* widths, const double* own, double unset) noexcept nogil:
        cdef Py_ssize_t c, size, sweeps
        cdef double total, added, before
        cdef bint more
        for c in range(self.groups.count):
            size = self.groups.starts[c + 1] - self.groups.starts[c]
            total, added, sweeps, more = 0, 0, 0, True
            while more:
                before = added
                added = self.sweep_flows(c, widths, own, unset, sweeps >= WANDERING) - total
                total, sweeps = total + added, sweeps + 1
                if sweeps < LOOP_SWEEPS:
                    more = size > 1
                elif sweeps <= WANDERING:
                    more = size >= LONG_LOOP and added > before / 2
                else:
                    more = added > 1e-4 * total and sweeps * size < MOST_VISITS

    cdef double sweep_flows(
        self, Py_ssize_t c, Widths* widths, const double* own, double unset, bint wandering
    ) noexcept nogil:
        """Gives the sum of the widths of the flows in component c."""
        cdef Py_ssize_t turn, i, k
        cdef const Rows* links
        cdef const Widths* sender
        cdef double width, loss, steepness, error, total = 0
        cdef int refused
        for turn in range(self.groups.starts[c], self.groups.starts[c + 1]):
            i = self.groups.stations[turn]
            width, loss, steepness = unset * self.saturated[i], self.x[i].loss, 0
            for refused in range(2):
                links = self.inlets + refused
                for k in range(links.starts[i], links.starts[i + 1]):
                    sender = widths + links.stations[k]
                    width += self.share(i, refused, k) * (
                        sender.offered + sender.loss if refused else sender.flow
                    )
            if 0 < loss < 1:  # it changes about this many times as fast as the load
                steepness = 1 - log(loss)
                widths[i].loss = own[i] + width * (1 - loss) * steepness
            widths[i].offered = width = capped(width)
            if loss < 1:
                # The losses of different stations err more or less independently, but a job that
                # wanders meets the same errors again and again.
                error = own[i] * loss / (1 - loss)
                widths[i].flow = (
                    width * (1 - loss * steepness) + error
                    if wandering else hypot(width * (1 - loss), error))
            total += widths[i].flow
        return total

    cdef void complete(self, Py_ssize_t i, Widths* w, double doubt, bint fed) noexcept nogil:
        cdef const Figures* x = self.x + i
        cdef double waiting = x.mean_wait * x.throughput, held = 0, free
        w.wait = doubt
        if waiting > 0:
            # A wait is the more delicate the rarer it is, and cannot outgrow its buffer.
            free = fmax(1 - waiting / fmax(self.most(i) - self.servers[i], waiting), 0.0)
            w.wait *= free * (1 + log1p(1 / waiting) / 2)
        if x.mean_jobs > 0 and not self.saturated[i]:
            if x.blocked_share:
                held = x.blocked_share * self.servers[i]
            w.jobs = w.flow + (waiting * w.wait + held * doubt) / x.mean_jobs
        if fed and 0 < x.loss < CALIBRATED:  # otherwise its arrivals are known exactly
            w.loss += DECADES * log(CALIBRATED / x.loss)
        w.offered, w.flow, w.loss = capped(w.offered), capped(w.flow), capped(w.loss)
        w.jobs, w.wait = capped(w.jobs), capped(w.wait)

    def ends(self, table):
        """The lower and the upper end of every station's measures, from their widths."""
        cdef const Widths* widths = <const Widths*>data_of(table, 5 * self.count)
        cdef cnp.ndarray lows = self.kept[1].copy(), highs = lows.copy()
        cdef Figures* low
        cdef Figures* high
        cdef const Figures* x
        cdef double offered, flow, loss, jobs, wait, delay, down, rise
        cdef Py_ssize_t i
        for i in range(self.count):
            x, low, high = self.x + i, <Figures*>values_of(lows) + i, <Figures*>values_of(highs) + i
            offered, flow, loss = exp(widths[i].offered), exp(widths[i].flow), exp(widths[i].loss)
            jobs, wait = exp(widths[i].jobs), exp(widths[i].wait)
            # The part of the response time that is in doubt: the wait, and the time spent blocked.
            delay = x.mean_wait
            if x.blocked_share and x.throughput:
                delay += x.blocked_share * self.servers[i] / x.throughput
            down = flow if self.worn[i] else 1.0
            rise = fmin(flow, 1 / x.utilization) if x.utilization else flow
            low.arrival_rate /= offered
            low.throughput /= flow
            low.loss /= loss
            low.utilization /= flow
            low.mean_jobs /= jobs
            low.var_jobs /= jobs * wait
            low.mean_wait /= wait
            low.mean_response -= delay * (1 - 1 / wait)
            low.blocked_share /= jobs * wait
            low.down_share /= down
            high.arrival_rate *= offered
            high.throughput = fmax(fmin(x.throughput * rise, high.arrival_rate), x.throughput)
            high.loss = fmax(fmin(x.loss * loss, 1.0), x.loss)
            high.utilization = fmax(fmin(x.utilization * flow, 1.0), x.utilization)
            high.mean_jobs = fmax(fmin(x.mean_jobs * jobs, self.most(i)), x.mean_jobs)
            high.var_jobs *= jobs * wait
            high.mean_wait *= wait
            high.mean_response += delay * (wait - 1)
            high.blocked_share = fmin(x.blocked_share * jobs * wait, 1.0)
            high.down_share = fmin(x.down_share * down, 1.0)
        return lows, highs
