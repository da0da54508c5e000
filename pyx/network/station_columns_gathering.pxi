# From columns and Station objects, in any mixture, to the arrays of a checked network.


cdef double settle(Rows* rows, Py_ssize_t i, Py_ssize_t end, double rounding) noexcept nogil:
    # End row i without its zeros, and return the share that it leaves over.
    cdef Py_ssize_t k, used = rows.starts[i]
    cdef double total = total_of(rows.shares, used, end)
    cdef bint is_whole = total >= 1 - rounding
    for k in range(rows.starts[i], end):
        if rows.shares[k] > 0:
            rows.targets[used] = rows.targets[k]
            rows.shares[used] = rows.shares[k] / total if is_whole else rows.shares[k]
            used += 1
    rows.starts[i + 1] = used
    return 0 if is_whole else 1 - total


cdef Py_ssize_t copy_row(const Rows* given, Rows* rows, Py_ssize_t i) noexcept nogil:
    cdef Py_ssize_t k, end = rows.starts[i]
    for k in range(given.starts[i], given.starts[i + 1]):
        rows.targets[end], rows.shares[end] = given.targets[k], given.shares[k]
        end += 1
    return end


cdef Py_ssize_t number_row(links, index, Rows* rows, Py_ssize_t i) except -1:
    cdef Py_ssize_t end = rows.starts[i]
    if links:
        for name, share in links.items():
            rows.targets[end], rows.shares[end] = index[name], share
            end += 1
    return end


cdef bint is_special(station) except -1:
    return bool(
        station.when_full != "drop"
        or station.discipline != "fcfs"
        or station.routing != "random"
        or station.multiplier != 1
        or station.failures is not None
        or station.patience is not None
        or station.classes
        or station.speeds
        or station.backups
        or station.saturated
    )


cdef bint read_process(law, bint as_rate, double* speed, double* scv) except -1:
    # Whether it is the fit to a rate or a mean, and an SCV.
    table = law.table
    if "type" in table or "skewness" in table:
        return False
    rate, mean = table.get("rate"), table.get("mean")
    if rate is None and mean is None:
        return False
    speed[0] = mean if rate is None else rate
    if (rate is None) == as_rate:
        speed[0] = 1 / speed[0]
    scv[0] = table.get("scv", 1.0)
    return True


def gather(arrays, columns, objects, index, double population, double rounding, instant):
    """Set the fields of ``arrays``, from ``objects[i]`` or, where that is None, from the columns.

    Returns the routes, the overflow, the service means and arrival rates, the SCVs of both in one
    array, the special stations, and the places in that array of the laws that are left to fill
    in. A link to a name that ``index`` lacks is a KeyError.
    """
    cdef Py_ssize_t n = len(objects), i, end, overflow_end, route_room = 0, overflow_room = 0
    cdef Py_ssize_t source_count = 0
    cdef Table t
    cdef Rows routes, overflow
    cdef bint is_source, saturated
    cdef list specials = [], others = []
    t.count = 0
    if columns is not None:
        t = table_of(columns)
        route_room, overflow_room = t.routes.starts[t.count], t.overflow.starts[t.count]
    for i in range(n):
        station = objects[i]
        if station is not None:
            route_room += len(station.routes)
            overflow_room += len(station.overflow)
        elif i >= t.count:
            raise ValueError(f"station {i} is neither an object nor a row")
    route_links = new_links(n, route_room, &routes)
    overflow_links = new_links(n, overflow_room, &overflow)
    arrays.capacity, arrays.servers = zeros(n, cnp.NPY_DOUBLE), zeros(n, cnp.NPY_DOUBLE)
    arrays.leaving, arrays.dropped = zeros(n, cnp.NPY_DOUBLE), zeros(n, cnp.NPY_DOUBLE)
    arrays.can_fill, arrays.special = zeros(n, cnp.NPY_BOOL), zeros(n, cnp.NPY_BOOL)
    means, rates = zeros(n, cnp.NPY_DOUBLE), zeros(n, cnp.NPY_DOUBLE)
    scvs, sources = zeros(2 * n, cnp.NPY_DOUBLE), zeros(n, cnp.NPY_INTP)
    cdef double* capacity = reals(arrays.capacity, n)
    cdef double* servers = reals(arrays.servers, n)
    cdef double* leaving = reals(arrays.leaving, n)
    cdef double* dropped = reals(arrays.dropped, n)
    cdef cnp.npy_bool* can_fill = <cnp.npy_bool*>entries(arrays.can_fill, cnp.NPY_BOOL, n)
    cdef cnp.npy_bool* special = <cnp.npy_bool*>entries(arrays.special, cnp.NPY_BOOL, n)
    cdef double* mean = reals(means, n)
    cdef double* rate = reals(rates, n)
    cdef double* scv = reals(scvs, 2 * n)
    cdef npy_intp* source = indices(sources, n)
    for i in range(n):
        station, saturated = objects[i], False
        scv[i] = scv[n + i] = NAN
        if station is None:
            capacity[i], servers[i] = t.capacity[i], t.servers[i]
            mean[i], scv[i] = t.speed[i] if t.keys[i] & MEAN else 1 / t.speed[i], t.scv[i]
            is_source = t.keys[i] >> LAW_BITS & (RATE | MEAN)
            if is_source:
                rate[i], scv[n + i] = t.speed[t.count + i], t.scv[t.count + i]
                if t.keys[i] >> LAW_BITS & MEAN:
                    rate[i] = 1 / rate[i]
            end = copy_row(&t.routes, &routes, i)
            overflow_end = copy_row(&t.overflow, &overflow, i)
        else:
            capacity[i], servers[i] = station.capacity or INFINITY, station.servers
            service, arrivals = station.service, station.arrivals
            if not read_process(service, False, mean + i, scv + i):
                others.append(i)
            if arrivals is not None and not read_process(arrivals, True, rate + i, scv + n + i):
                others.append(n + i)
            if service is instant or is_special(station):
                special[i], saturated = True, station.saturated
                specials.append(i)
            is_source = saturated or arrivals is not None
            end = number_row(station.routes, index, &routes, i)
            overflow_end = number_row(station.overflow, index, &overflow, i)
        can_fill[i] = capacity[i] < population and not saturated
        leaving[i] = settle(&routes, i, end, rounding)
        if not can_fill[i]:
            overflow_end = overflow.starts[i]
        dropped[i] = settle(&overflow, i, overflow_end, rounding)
        if is_source:
            source[source_count] = i
            source_count += 1
    arrays.sources = sources[:source_count]
    return (
        trimmed(route_links, &routes), trimmed(overflow_links, &overflow),
        means, rates, scvs, specials, others,
    )


def distinct(values):
    """The distinct values, rising, and the place of each value among them; -1 for NaN."""
    cdef Py_ssize_t i, low, high, middle, count = 0, n = len(values)
    cdef double* value = reals(values, n)
    ordered, places = cnp.PyArray_Copy(values), zeros(n, cnp.NPY_INTP)
    cnp.PyArray_Sort(ordered, 0, cnp.NPY_QUICKSORT)
    cdef double* kept = reals(ordered, n)
    cdef npy_intp* place = indices(places, n)
    for i in range(n):
        if not isnan(kept[i]) and (count == 0 or kept[i] != kept[count - 1]):
            kept[count] = kept[i]
            count += 1
    for i in range(n):
        low, high = 0, count - 1
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if kept[middle] < value[i] else (low, middle)
        place[i] = -1 if isnan(value[i]) else low
    return cnp.PyArray_Copy(ordered[:count]), places
