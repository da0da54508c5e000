# The traffic equations, for the checks that precede a run.


def spread_flows(const int64_t[::1] starts, const int32_t[::1] targets, const double[::1] shares,
                 const unsigned char[::1] passes, double[::1] waiting, int64_t work):
    """Push ``waiting`` along the routes of the stations that pass it on; return what each got.

    Each sweep adds to a lower bound on the solution of the traffic equations. What is left in
    ``waiting`` when the work runs out shows how far off the bound may be.
    """
    result = np.zeros(waiting.shape[0])
    cdef double[::1] flows = result
    cdef int64_t number, entry
    cdef double amount
    cdef bint moved = True
    with nogil:
        while moved and work > 0:
            moved = False
            work -= starts[2 * flows.shape[0]]
            for number in range(flows.shape[0] - 1, -1, -1):
                amount, waiting[number] = waiting[number], 0
                flows[number] += amount
                if passes[number] and amount > 1e-14 * flows[number]:
                    moved = True
                    for entry in range(starts[2 * number], starts[2 * number + 1]):
                        if targets[entry] >= 0:
                            waiting[targets[entry]] += amount * shares[entry]
    return result
