/* Values between the points of the grid, with a continuous slope. */
#ifndef QCORE_INTERPOLATION_H
#define QCORE_INTERPOLATION_H

#include "linalg/dense.h"

/* S(x) of docs/multiscale.md: it rises from 0 to 1 as x does, and is level at both ends. */
QCORE_INLINE double qc_ramp(double x) { return x > 0 ? (x < 1 ? x * x * (3 - 2 * x) : 1) : 0; }

/* The Catmull-Rom spline through `count` values that lie `stride` apart, level beyond them. */
static double qc_spline(const double *values, int count, int stride, double position) {
    position = position > -1 ? (position < count ? position : count) : -1;
    const int below = (int)(position + 1) - 1;
    const double x = position - below;
    double y[4];
    for (int k = 0; k < 4; k++) {
        const int at = below + k - 1;
        y[k] = values[stride * (at < 0 ? 0 : at < count ? at : count - 1)];
    }
    const double cubic = 3 * (y[1] - y[2]) + y[3] - y[0], square = y[0] - 2 * y[1] + y[2] - cubic;
    return y[1] + x / 2 * (y[2] - y[0] + x * (square + x * cubic));
}

QCORE_INLINE double qc_interpolate(const double *values, int count, double position) {
    return qc_spline(values, count, 1, position);
}

#endif
