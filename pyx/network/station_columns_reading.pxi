# From tables to columns, and the screening of their values.


cdef inline double plain_number(value) except? -1:
    # NaN, which screening refuses, for anything but a float or an integer that a float holds.
    if isinstance(value, float):
        return value
    if type(value) is int and -1000000000000000 <= value <= 1000000000000000:
        return value
    return NAN


cdef int read_law(law, double* speed, double* scv) except -1:
    # Its flags, or 0 unless it is a rate or a mean, and perhaps an SCV.
    cdef int flags = 0
    if type(law) is not dict:
        return 0
    for key, value in (<dict>law).items():
        if type(key) is not str:
            return 0
        if key == "scv":
            flags |= SCV if flags else SCV | SCV_FIRST
            scv[0] = plain_number(value)
        elif (key == "rate" or key == "mean") and not flags & (RATE | MEAN):
            flags |= RATE if key == "rate" else MEAN
            speed[0] = plain_number(value)
        else:
            return 0
    return flags if flags & (RATE | MEAN) else 0


cdef bint read_links(links, dict index, Rows* rows, Py_ssize_t i, Py_ssize_t room) except -1:
    cdef Py_ssize_t k = rows.starts[i]
    if type(links) is not dict or k + len(<dict>links) > room:
        return False
    for name, share in (<dict>links).items():
        target = index.get(name) if type(name) is str else None
        if target is None:
            return False
        rows.targets[k], rows.shares[k] = target, plain_number(share)
        k += 1
    rows.starts[i + 1] = k
    return True


cdef npy_intp read_row(dict table, dict index, Table* t, Py_ssize_t i, Py_ssize_t* room) except -1:
    # Its keys, or 0 if the columns cannot hold it.
    cdef npy_intp keys = 0, flags
    for key, value in table.items():
        if type(key) is not str:
            return 0
        if value is None and key in _KEYS:
            continue
        flags = 0
        if key == "service":
            flags = read_law(value, t.speed + i, t.scv + i)
        elif key == "arrivals":
            flags = read_law(value, t.speed + t.count + i, t.scv + t.count + i) << LAW_BITS
        elif key == "routes":
            flags = ROUTES * read_links(value, index, &t.routes, i, room[0])
        elif key == "capacity":
            t.capacity[i] = plain_number(value)
            continue
        elif key == "servers":
            infinite = type(value) is str and value == "infinite"
            flags, t.servers[i] = SERVERS, INFINITY if infinite else plain_number(value)
        elif key == "overflow":
            flags = OVERFLOW * read_links(value, index, &t.overflow, i, room[1])
        elif key == "position" and type(value) in (list, tuple) and len(value) == 2:
            flags = POSITION
            t.position[2 * i] = plain_number(value[0])
            t.position[2 * i + 1] = plain_number(value[1])
        if not flags:
            return 0
        keys |= flags
    return keys


cdef frozenset _KEYS = frozenset(
    ("service", "arrivals", "routes", "capacity", "servers", "overflow", "position")
)


def read_tables(list tables, dict index, columns):
    """Fill blank ``columns``, and return their routes and overflow. An unread row gets no keys."""
    cdef Table t = table_of(columns)
    cdef Py_ssize_t i
    cdef Py_ssize_t[2] room = [0, 0]
    if len(tables) != t.count:
        raise ValueError("the columns need a row for each table")
    for table in tables:
        if type(table) is dict:
            links = (<dict>table).get("routes")
            room[0] += len(<dict>links) if type(links) is dict else 0
            links = (<dict>table).get("overflow")
            room[1] += len(<dict>links) if type(links) is dict else 0
    routes = new_links(t.count, room[0], &t.routes)
    overflow = new_links(t.count, room[1], &t.overflow)
    for i in range(t.count):
        t.routes.starts[i + 1] = t.routes.starts[i]
        t.overflow.starts[i + 1] = t.overflow.starts[i]
        if type(tables[i]) is dict:
            t.keys[i] = read_row(tables[i], index, &t, i, room)
    return trimmed(routes, &t.routes), trimmed(overflow, &t.overflow)


cdef struct Limits:
    double least_scv
    double most_scv
    double most_capacity
    double most_servers
    double rounding


cdef inline bint is_sure_law(double speed, double scv, const Limits* limits) noexcept nogil:
    # So far inside the limits of a mean that the rates of all its phases are inside them too.
    return 1e-30 <= speed <= 1e30 and (scv == 0 or limits.least_scv <= scv <= limits.most_scv)


cdef inline bint is_count(double value, double most) noexcept nogil:
    return value == INFINITY or (1 <= value <= most and value == floor(value))


cdef bint are_shares(const Rows* rows, Py_ssize_t i, double rounding) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(rows.starts[i], rows.starts[i + 1]):
        if not 0 <= rows.shares[k] <= 1:
            return False
    return total_of(rows.shares, rows.starts[i], rows.starts[i + 1]) <= 1 + rounding


cdef bint is_sure(const Table* t, Py_ssize_t i, const Limits* limits) noexcept nogil:
    cdef Py_ssize_t source = t.count + i
    if t.keys[i] >> LAW_BITS & (RATE | MEAN):
        if not is_sure_law(t.speed[source], t.scv[source], limits):
            return False
    if t.keys[i] & POSITION:
        if not (isfinite(t.position[2 * i]) and isfinite(t.position[2 * i + 1])):
            return False
    return (
        t.keys[i] & (RATE | MEAN) != 0
        and is_sure_law(t.speed[i], t.scv[i], limits)
        and is_count(t.capacity[i], limits.most_capacity)
        and is_count(t.servers[i], limits.most_servers)
        and not t.capacity[i] < t.servers[i] < INFINITY
        and are_shares(&t.routes, i, limits.rounding)
        and are_shares(&t.overflow, i, limits.rounding)
    )


def doubtful_rows(columns, Limits limits):
    """The rows that ``build_station`` might refuse."""
    cdef Table t = table_of(columns)
    cdef Py_ssize_t i
    return [i for i in range(t.count) if not is_sure(&t, i, &limits)]
