# The streams that close a loop: those that stations read before their senders are solved.

cdef Py_ssize_t MEMORY = 5
cdef double RUNAWAY = 1e15
# A stream this much thinner than what enters the loop need not settle to all its digits.
cdef double FAINT = 1e-7
# A stream this much slower than its station's service is no traffic at all.
cdef double NEGLIGIBLE = 1e-100


# The tables have a row for each closing outlet: its rate in units of `unit`, and then its shape.
cdef struct Guesses:
    Py_ssize_t rows, width
    Py_ssize_t* outlets
    Py_ssize_t* row_of  # for each outlet of the loop
    double unit  # the rate into the loop
    double* silent  # the row of an outlet without a stream
    double* point
    double* image
    double* weights
    double* proposal
    History history
    double residual  # the largest weighted change in the latest sweep; infinite if they diverge
    double in_rate  # the same, of the rates alone
    Py_ssize_t worst


cdef int tabulate(Operations ops, Guesses* g, Py_ssize_t offset, double* table) except -1 nogil:
    cdef Py_ssize_t row, slot
    for row in range(g.rows):
        slot = offset + g.outlets[row]
        if not ops.filled[slot]:
            dense.copy(g.width, g.silent, table + row * g.width)
            continue
        table[row * g.width] = ops.rate(slot) / g.unit
        if g.width > 1:
            ops.coordinates(slot, g.width - 1, table + row * g.width + 1)
    return 0


cdef int guess_first(Operations ops, const Plan* plan, Loop* loop, Guesses* g) except -1 nogil:
    cdef Py_ssize_t i, k, at, spare = ARRIVALS * plan.count + loop.members[0]
    g.row_of = indices(&loop.arena, 4 * loop.size)
    g.outlets, g.rows, g.unit, g.residual, g.worst = g.row_of + 2 * loop.size, 0, 0, 0, 0
    for k in range(loop.size):
        i = loop.members[k]
        g.unit += loop.entering[k]
        for at in range(plan.inlets.starts[i], plan.inlets.starts[i + 1]):
            if closes(plan, plan.inlets.ends[at], i):
                g.row_of[local(plan, plan.inlets.ends[at])] = True
    for k in range(2 * loop.size):
        if g.row_of[k]:
            i = loop.members[k >> 1]
            g.outlets[g.rows], g.row_of[k] = 2 * i + (k & 1), g.rows
            if loop.rates[k] * plan.mean[i] > NEGLIGIBLE:
                ops.poisson(loop.rates[k], GUESSES * plan.count + g.outlets[g.rows])
            g.rows += 1
    ops.poisson(g.unit, spare)
    g.width = 1 + ops.width(spare)
    cdef Py_ssize_t size = g.rows * g.width
    g.point = numbers(&loop.arena, 4 * size + g.width)
    g.image, g.weights, g.proposal = g.point + size, g.point + 2 * size, g.point + 3 * size
    g.silent = g.point + 4 * size
    ops.coordinates(spare, g.width - 1, g.silent + 1)
    ops.clear(spare)
    begin_history(&g.history, &loop.arena, size, MEMORY)
    return tabulate(ops, g, GUESSES * plan.count, g.point)


cdef int agree(
    Operations ops, const Plan* plan, const Loop* loop, Guesses* g, double tol
) except -1 nogil:
    # Whether the streams that a sweep gave are the guesses. A change counts as much as the stream
    # does where it arrives.
    cdef Py_ssize_t i, k, at, row
    cdef double rate, unit, move, in_rate = 0, rounds = 0
    cdef double* scales = g.proposal
    tabulate(ops, g, 0, g.image)
    for row in range(g.rows):
        scales[row] = INFINITY
    for k in range(loop.size):
        i = loop.members[k]
        for at in range(plan.inlets.starts[i], plan.inlets.starts[i + 1]):
            if reads_closing(plan, loop, g, plan.inlets.ends[at], i):
                row = g.row_of[local(plan, plan.inlets.ends[at])]
                scales[row] = fmin(scales[row], ops.offered[i] / plan.inlets.shares[at] / g.unit)
    g.residual, g.worst = 0, 0
    for row in range(g.rows):
        at = row * g.width
        rate = g.image[at]
        unit = 1 / fmax(fmax(scales[row], rate), FAINT)
        in_rate, rounds = fmax(in_rate, unit * fabs(rate - g.point[at])), fmax(rounds, rate)
        for k in range(at, at + g.width):
            if not fabs(g.image[k]) < RUNAWAY:
                g.residual, g.worst = INFINITY, row
                return False
            g.weights[k] = unit if k == at else unit * rate
            move = g.weights[k] * fabs(g.image[k] - g.point[k])
            if move > g.residual:
                g.residual, g.worst = move, row
    g.in_rate = in_rate
    # A loop that jobs go round many times magnifies what is left of a change in rate.
    return g.residual <= tol and in_rate * fmin(rounds, tol * 1e12) <= tol


cdef inline bint reads_closing(
    const Plan* plan, const Loop* loop, const Guesses* g, Py_ssize_t outlet, Py_ssize_t i
) noexcept nogil:
    # Whether the outlet is one of the closing ones, for this receiver or for another.
    return (
        g.rows and plan.task[outlet >> 1] == loop.task and not in_one_group(plan, i, outlet >> 1)
        and g.outlets[g.row_of[local(plan, outlet)]] == outlet)


cdef int advance(Operations ops, Guesses* g, bint extrapolate) except -1 nogil:
    # Makes the next guesses from the latest streams.
    cdef Py_ssize_t row, outlet, offset = GUESSES * ops.count
    cdef double rate
    cdef double* wanted
    propose(&g.history, g.point, g.image, g.weights, g.proposal)
    for row in range(g.rows):
        outlet, wanted = g.outlets[row], g.proposal + row * g.width
        rate = g.image[row * g.width] * g.unit
        if extrapolate and ops.filled[outlet]:
            # A leap may not change a rate by more than a factor of two.
            rate = fmin(fmax(wanted[0] * g.unit, rate / 2), rate * 2)
            ops.restore(rate, g.width - 1, wanted + 1, outlet, offset + outlet)
        elif extrapolate and rate > FAINT * g.unit:  # Newton's step is ahead of the traffic
            ops.poisson(rate, offset + outlet)
        else:
            ops.copy(outlet, offset + outlet)
    if extrapolate:
        return tabulate(ops, g, offset, g.point)
    dense.copy(g.rows * g.width, g.image, g.point)
    return 0
