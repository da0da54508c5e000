# Newton's step for the rates of a loop. Where jobs wander back and forth over n stations, sweeps
# alone need some n² of themselves to carry a change from one end to the other.

# From this sweep on, a loop gets these steps once a sweep leaves this share of its change in rates.
cdef Py_ssize_t FIRST_CORRECTED = 4
cdef double SLOW = 0.5


cdef double passing_slope(double load, double loss) noexcept nogil:
    # The share of a little more traffic that passes, in the M/M/1/K queue with this load and loss.
    if not loss > 1e-12:
        return 1
    cdef double power = loss / (1 - load * (1 - loss))  # load to the power of K
    cdef double places = log(power) / log(load) if fabs(load - 1) > 1e-6 else 1 / loss - 1
    if not 0 < places < INFINITY:
        return 0 if load > 1 else 1 - loss
    cdef double more = 1.001 * load
    cdef double gain = more * (1 - markovian_loss(more, places)) - load * (1 - loss)
    return fmin(fmax(gain / (more - load), 0), 1 - loss)


cdef inline double rate_in(Operations ops, Py_ssize_t slot) except? -1 nogil:
    return ops.rate(slot) if ops.filled[slot] else 0


cdef int correct_rates(
    Operations ops, const Plan* plan, const Loop* loop, Guesses* g
) except -1 with gil:
    # Moves the rates of the latest image to where the loop, linearised there, is in balance.
    cdef Py_ssize_t i, k, at, outlet
    cdef double inflow, read, passed
    pushes, slopes = empty(loop.size), empty(2 * loop.size)
    cdef double* push = values_of(pushes)
    cdef double* slope = values_of(slopes)
    for k in range(loop.size):
        i, inflow, push[k] = loop.members[k], loop.entering[k], 0
        for at in range(plan.inlets.starts[i], plan.inlets.starts[i + 1]):
            outlet = plan.inlets.ends[at]
            if plan.task[outlet >> 1] == loop.task:
                read = rate_in(ops, outlet + GUESSES * plan.count * closes(plan, outlet, i))
                inflow += plan.inlets.shares[at] * read
                push[k] += plan.inlets.shares[at] * (rate_in(ops, outlet) - read)
        passed = rate_in(ops, 2 * i) / inflow if inflow and ops.filled[2 * i] else 1
        slope[2 * k], slope[2 * k + 1] = passed, 0
        if plan.capacity[i] < INFINITY and passed < 1:
            slope[2 * k] = passing_slope(ops.offered[i] / plan.max_rate[i], 1 - passed)
            slope[2 * k + 1] = 1 - slope[2 * k]
    members = np.array(members_of(loop), np.intp)
    changes = ops.method.wiring.loop_changes(members, pushes, slopes)
    cdef const double* change = data_of(changes, loop.size)
    for k in range(g.rows):
        at, outlet = k * g.width, local(plan, g.outlets[k])
        g.image[at] = fmax(
            g.image[at] + slope[outlet] * change[outlet >> 1] / g.unit, g.image[at] / 10)
    return 0
