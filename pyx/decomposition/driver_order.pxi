# The order in which the stations of a loop are visited, and the first estimate of its rates.

cdef int ESTIMATE_SWEEPS = 40
# The estimate only starts the iteration, so it may stop once no rate grows by more than this.
cdef double ESTIMATE_GROWTH = 1.003


# The network as the driver sees it. A task is a strong component. In the order of tasks and in
# waves, a group's first member stands for it.
cdef struct Plan:
    Py_ssize_t count
    Rows inlets  # their ends are outlets
    Rows[2] onward
    const double* capacity
    const double* mean
    const double* max_rate
    const Py_ssize_t* group  # its first member, or -1
    char* has_source
    Py_ssize_t* task  # -1 if no job gets there
    Py_ssize_t* place  # among the members of its task
    Py_ssize_t* wave  # -1 outside a loop that is being swept


cdef struct Loop:
    Arena arena
    Py_ssize_t task, size, waves
    const Py_ssize_t* members  # in ascending order
    double* entering  # from outside the loop
    double* rates  # of the members' outlets
    Py_ssize_t* wave_starts
    Py_ssize_t* order


cdef struct Heap:
    int64_t* keys
    Py_ssize_t size


cdef inline void push(Heap* heap, int64_t key) noexcept nogil:
    cdef Py_ssize_t at = heap.size
    heap.size += 1
    while at and heap.keys[(at - 1) // 2] > key:
        heap.keys[at], at = heap.keys[(at - 1) // 2], (at - 1) // 2
    heap.keys[at] = key


cdef inline int64_t pop(Heap* heap) noexcept nogil:
    heap.size -= 1
    cdef int64_t least = heap.keys[0], key = heap.keys[heap.size]
    cdef Py_ssize_t at = 0, child = 1
    while child < heap.size:
        child += child + 1 < heap.size and heap.keys[child + 1] < heap.keys[child]
        if heap.keys[child] >= key:
            break
        heap.keys[at], at, child = heap.keys[child], child, 2 * child + 1
    heap.keys[at] = key
    return least


cdef inline Py_ssize_t leader(const Plan* plan, Py_ssize_t i) noexcept nogil:
    return i if plan.group[i] < 0 else plan.group[i]


cdef inline bint in_one_group(const Plan* plan, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
    return plan.group[i] >= 0 and plan.group[i] == plan.group[j]


cdef inline bint closes(const Plan* plan, Py_ssize_t outlet, Py_ssize_t i) noexcept nogil:
    # Whether station i reads this outlet before its station is solved.
    cdef Py_ssize_t sender = outlet >> 1
    return (
        plan.task[sender] == plan.task[i] and 0 <= plan.wave[i] <= plan.wave[sender]
        and not in_one_group(plan, i, sender))


cdef inline Py_ssize_t local(const Plan* plan, Py_ssize_t outlet) noexcept nogil:
    return 2 * plan.place[outlet >> 1] + (outlet & 1)


cdef double markovian_loss(double load, double capacity) noexcept nogil:
    if capacity == INFINITY or load <= 0:
        return 0
    if fabs(load - 1) < 1e-9:
        return 1 / (capacity + 1)
    if load > 1:
        return (1 - 1 / load) / -expm1(-(capacity + 1) * log(load))
    cdef double power = pow(load, capacity)
    return (1 - load) * power / (1 - load * power)


cdef int estimate_rates(const Plan* plan, Loop* loop) except -1 nogil:
    # With the losses of M/M/1/K, and the stations taken by their distance from where jobs enter.
    cdef Py_ssize_t* order = indices(&loop.arena, 2 * loop.size)
    cdef Py_ssize_t* seen = order + loop.size
    cdef Py_ssize_t i, j, k, at, kind, found = 0, done = 0
    cdef double offered, loss
    cdef double* rates
    cdef bint settled
    for k in range(loop.size):
        if loop.entering[k] > 0:
            order[found], seen[k], found = loop.members[k], True, found + 1
    while done < found:
        i, done = order[done], done + 1
        for kind in range(2):
            for at in range(plan.onward[kind].starts[i], plan.onward[kind].starts[i + 1]):
                j = plan.onward[kind].ends[at]
                if plan.task[j] == loop.task and not seen[plan.place[j]]:
                    order[found], seen[plan.place[j]], found = j, True, found + 1
    for _ in range(ESTIMATE_SWEEPS):
        settled = True
        for k in range(found):
            i, offered = order[k], 0
            for at in range(plan.inlets.starts[i], plan.inlets.starts[i + 1]):
                j = plan.inlets.ends[at]
                if plan.task[j >> 1] == loop.task:
                    offered += plan.inlets.shares[at] * loop.rates[local(plan, j)]
            offered += loop.entering[plan.place[i]]
            loss = markovian_loss(offered / plan.max_rate[i], plan.capacity[i])
            rates = loop.rates + 2 * plan.place[i]
            settled = settled and offered <= ESTIMATE_GROWTH * (rates[0] + rates[1])
            rates[0], rates[1] = offered * (1 - loss), offered * loss
        if settled:
            break
    return 0


cdef inline int64_t priority(double known, double total, Py_ssize_t k) noexcept nogil:
    # In billionths, so that rounding does not break ties.
    cdef double share = fmax(fmin(known / total, 2), 0) if total else 0
    return (2000000000 - <int64_t>rint(share * 1e9)) << 32 | k


cdef int find_waves(Plan* plan, Loop* loop) except -1 nogil:
    # Sets of stations that can each be solved at once, in the order of the flow. Greedily, the next
    # station is the one with the largest share of its traffic accounted for.
    cdef Py_ssize_t i, j, k, at, sender, link = 0, n = loop.size, links = 0, taken = 0
    for k in range(n):
        links += plan.inlets.starts[loop.members[k] + 1] - plan.inlets.starts[loop.members[k]]
    cdef double* known = numbers(&loop.arena, 2 * n + links + 1)
    cdef double* total = known + n
    cdef double* flow = total + n
    # The links that leave a station are in a list, which starts at `first` and ends at link 0.
    cdef Py_ssize_t* first = indices(&loop.arena, 6 * n + 2 * links + 4)
    cdef Py_ssize_t* depth = first + n
    cdef Py_ssize_t* done = depth + n
    cdef Py_ssize_t* sequence = done + n
    cdef Py_ssize_t* following = sequence + n
    cdef Py_ssize_t* target = following + links + 1
    loop.order, loop.wave_starts = target + links + 1, target + links + 1 + n
    cdef Heap heap = Heap(<int64_t*>zeros(&loop.arena, n + links, sizeof(int64_t)), 0)
    for k in range(n):
        j = plan.place[leader(plan, loop.members[k])]
        known[j] += loop.entering[k]
        total[j] = known[j]
    for k in range(n):
        i = loop.members[k]
        j = plan.place[leader(plan, i)]
        for at in range(plan.inlets.starts[i], plan.inlets.starts[i + 1]):
            sender = plan.inlets.ends[at] >> 1
            if plan.task[sender] == loop.task and not in_one_group(plan, i, sender):
                link, sender = link + 1, plan.place[leader(plan, sender)]
                flow[link] = plan.inlets.shares[at] * loop.rates[local(plan, plan.inlets.ends[at])]
                target[link], following[link], first[sender] = j, first[sender], link
                total[j] += flow[link]
    for k in range(n):
        if leader(plan, loop.members[k]) == loop.members[k]:
            push(&heap, priority(known[k], total[k], k))
    while heap.size:
        k = pop(&heap) & 0x7FFFFFFF
        if done[k]:
            continue
        done[k], sequence[taken], taken, link = True, k, taken + 1, first[k]
        loop.waves = max(loop.waves, depth[k] + 1)
        loop.wave_starts[depth[k] + 2] += 1
        while link:
            j = target[link]
            if not done[j]:
                known[j] += flow[link]
                depth[j] = max(depth[j], depth[k] + 1)
                push(&heap, priority(known[j], total[j], j))
            link = following[link]
    for k in range(loop.waves):
        loop.wave_starts[k + 2] += loop.wave_starts[k + 1]
    for at in range(taken):
        k = sequence[at]
        loop.order[loop.wave_starts[depth[k] + 1]] = loop.members[k]
        loop.wave_starts[depth[k] + 1] += 1
    for k in range(n):
        plan.wave[loop.members[k]] = depth[plan.place[leader(plan, loop.members[k])]]
    return 0
