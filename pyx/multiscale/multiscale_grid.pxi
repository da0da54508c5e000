# The frequencies at which a network's streams are described: (5).


def lay_grid(
    speeds, rooms, double ratio, int window, double fastest_burst, double slowest, double spread
):
    """The grid, downwards; where on it each station's window starts; and the bounds of all windows.

    None if two speeds are further apart than the factor ``spread``.
    """
    cdef Py_ssize_t i, n = len(speeds)
    cdef const double* speed = data_of(speeds, n)
    cdef const double* room = data_of(rooms, n)
    cdef cnp.ndarray tops = empty(n)
    cdef double* height = values_of(tops)
    cdef double step = log(ratio), centre = 0, upper = -INFINITY, lower = INFINITY, places
    for i in range(n):
        height[i] = log(speed[i]) / step
        centre, upper, lower = centre + height[i], fmax(upper, height[i]), fmin(lower, height[i])
        # A queue of n places can take about n² services to relax.
        places = fmin(room[i], QC_MOST_PLACES)
        slowest = fmin(slowest, QC_QUEUE_MIXING * speed[i] / (places * places))
    if not (isfinite(centre) and (upper - lower) * step <= log(spread)):
        return None
    # Tied to the stations' rates, the grid follows any change of the unit of time.
    centre /= n
    upper, lower = upper - centre, lower - centre
    # Heights count steps above WINDOW_TOP times the mean rate. The bounds, unlike the ends of the
    # grid, are continuous in the rates.
    cdef double unit = log(QC_WINDOW_TOP) / step + centre
    cdef double bursts = log(fmax(QC_FAST_BURSTS * fastest_burst, 1e-300)) / step - unit
    cdef double ceiling = fmin(fmax(bursts, upper), upper + QC_UPWARD_GROWTH)
    cdef double mixed = log(fmax(slowest / QC_SLOW_MARGIN, 1e-300)) / step - unit - 1
    cdef double bottom = lower - window
    cdef double floor = fmax(fmin(mixed, bottom), bottom - QC_MOST_SLOW_POINTS)
    cdef double highest = ceil(ceiling) - 1, first = exp((unit + highest) * step)
    cdef Py_ssize_t size = <Py_ssize_t>ceil(highest - floor + 1e-9) // ts.GROWTH * ts.GROWTH
    cdef cnp.ndarray grid = empty(size + ts.GROWTH - 1)
    for i in range(size + ts.GROWTH - 1):
        values_of(grid)[i] = first * pow(ratio, -<double>i)
    for i in range(n):
        height[i] = highest - (height[i] - centre)
    return grid, tops, (highest - ceiling, highest - floor)
