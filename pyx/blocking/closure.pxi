# From a chain's steady state to the tables with which its neighbours stand in for it.

# Every move keeps this share of the likeliest one of its kind, so that no state is cut off.
cdef double FLOOR = 1e-14
# A pair that is rarer than this keeps its row.
cdef double RAREST = 1e-250


cdef void tally(Shape shape, const double* pi, Scratch* s) noexcept nogil:
    cdef const int32_t* first = shape.first_tally.at
    cdef const int32_t* source = shape.source.at
    cdef const int32_t* term = shape.term.at
    cdef Py_ssize_t i, k
    cdef double flow
    dense.zero(shape.term_count, s.weights)
    dense.zero(shape.tally_count, s.tallies)
    for i in range(shape.move_count):
        s.weights[term[i]] += pi[source[i]]
    for i in range(shape.still_source.size):
        s.weights[shape.still_term.at[i]] += pi[shape.still_source.at[i]]
    for i in range(shape.term_count):
        flow = s.weights[i] * s.rates[i]
        for k in range(first[i], first[i + 1]):
            s.tallies[shape.tallies.at[k]] += flow


cdef inline double added(const double* row, int32_t first, int32_t end) noexcept nogil:
    cdef double total = 0
    for first in range(first, end):
        total += row[first]
    return total


cdef inline void share_out(
    const double* flows, int32_t first, int32_t end, double total, double weight,
    double* row, double* weights,
) noexcept nogil:
    # These entries come to sum to `total`, in proportion to their flows if they have any.
    cdef double flow = added(flows, first, end)
    cdef double least = FLOOR * total + TINY
    cdef int32_t move
    if first == end:
        return
    if not flow > RAREST:
        flows, flow = row, added(row, first, end)
    flow = total / flow if flow > 0 else 0
    for move in range(first, end):
        row[move] = flows[move] * flow + least
        weights[move] = weight


cdef void condition(
    Interface interface, bint sender, const double* flows, const double* mass, double unit,
    double* table, double* weights,
) noexcept:
    # Equation (2). A weight turns a change of its entry into one of a flow, in this unit.
    cdef const int32_t* first = (interface.sender if sender else interface.receiver).first.at
    cdef const int32_t* states = (interface.sender_state if sender else interface.receiver_state).at
    cdef const int32_t* rows = (interface.sender_row if sender else interface.receiver_row).at
    cdef const int32_t* at
    cdef const double* flow
    cdef double* row
    cdef double* weight
    cdef double hidden, sent, released, scale = 1 / unit
    cdef Py_ssize_t pair
    for pair in range(interface.pairs):
        at = first + KINDS * states[pair]
        flow, row, weight = flows + rows[pair], table + rows[pair], weights + rows[pair]
        if not mass[pair] > RAREST:
            dense.zero(at[KINDS] - at[0], weight + at[0])
            continue
        hidden, sent = added(flow, at[HIDDEN], at[PASS]), added(flow, at[PASS], at[RELEASE])
        released = added(flow, at[RELEASE], at[KINDS])
        share_out(flow, at[HIDDEN], at[PASS], hidden / mass[pair], mass[pair] * scale, row, weight)
        if sender:
            sent /= mass[pair]
            share_out(flow, at[PASS], at[BLOCK], sent, mass[pair] * scale, row, weight)
            share_out(flow, at[BLOCK], at[RELEASE], sent, mass[pair] * scale, row, weight)
            share_out(flow, at[RELEASE], at[KINDS], 1, released * scale, row, weight)
        else:
            share_out(flow, at[PASS], at[RELEASE], 1, sent * scale, row, weight)
            released /= mass[pair]
            share_out(flow, at[RELEASE], at[KINDS], released, mass[pair] * scale, row, weight)


cdef void quicken(Interface interface, double factor, double* table) noexcept nogil:
    # The sender's rates times this factor; what follows a release is a probability.
    cdef Py_ssize_t pair
    cdef int32_t move, state, end
    for pair in range(interface.pairs):
        state = interface.sender_state.at[pair]
        end = interface.sender.begin(state, RELEASE)
        for move in range(interface.sender.begin(state, HIDDEN), end):
            table[interface.sender_row.at[pair] + move] *= factor


def first_table(Interface interface not None, bint sender):
    """A table to begin with, in which rates are about 1 and blocking and stalls are rare.

    It comes with a mask of the entries that are rates, and not probabilities.
    """
    cdef Port port = interface.sender if sender else interface.receiver
    cdef Py_ssize_t pair, size = interface.sender_entries if sender else interface.receiver_entries
    cdef cnp.ndarray table = np.ones(size + 1), flows = empty(size + 1), timed = empty(size + 1)
    cdef cnp.ndarray mass = np.ones(interface.pairs), weights = empty(size + 1)
    cdef int32_t state, row, move, kind, first, end
    for pair in range(interface.pairs):
        state = (interface.sender_state if sender else interface.receiver_state).at[pair]
        row = (interface.sender_row if sender else interface.receiver_row).at[pair]
        for kind in range(KINDS):
            first, end = port.begin(state, kind), port.begin(state, kind + 1)
            for move in range(first, end):
                values_of(timed)[row + move] = kind == HIDDEN or (kind == RELEASE) != sender
                values_of(flows)[row + move] = (0.1 if kind == BLOCK else 1.0) / (end - first)
                if port.slow.at[port.target.at[move]] > port.slow.at[state]:
                    values_of(flows)[row + move] *= 0.01
    condition(
        interface, sender, values_of(flows), values_of(mass), 1, values_of(table),
        values_of(weights))
    return table[:size], timed[:size] > 0
